import os

import hypothesis
import matplotlib
import pytest

import mfrl

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def default_threads():
    mfrl.set_num_threads(int(os.environ.get("MFRL_NUM_THREADS") or 2))
