"""Runs the mfrl command, and makes small experiments for it."""

import signal
import subprocess
import sys
import time

from typer.testing import CliRunner

from mfrl.cli import app

CONFIG = """\
seed = 3

[model]
name = "epidemic"
args = { capacity = 0.08, discount = 0.8 }

[[solver]]
method = "value_iteration"
label = "café"
resolution = 10

[[solver]]
method = "q_learning"
resolution = 6
iterations = 1000

[evaluate]
starts = [[0.9, 0.1, 0.0]]
n_agents = [20]
horizon = 8
episodes = 10

[report]
figures = []
"""

MODEL = """\
import os
import time
from pathlib import Path

import mfrl


def build(capacity=0.1, discount=0.8):
    base = mfrl.models.epidemic(discount, capacity=capacity)

    def cost(nu, z):
        if len(nu) > 5:  # Past the probe.
            {action}
        return base.cost(nu, z)

    return mfrl.FiniteModel({states}, 2, base.transition, cost, discount=discount, interaction="joint")
"""


def mfrl_command(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def heed_ctrl_c():
    """A background job, and all that it starts, would ignore it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def start_command(*words, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "mfrl", *map(str, words)],
        stdout=subprocess.DEVNULL,
        preexec_fn=heed_ctrl_c,
        **options,
    )


def write_experiment(folder, action=None, states=3, config=CONFIG):
    """With an `action`, the model is a file of its own, whose cost does that."""
    if action is not None:
        (folder / "own.py").write_text(MODEL.format(action=action, states=states))
        config = config.replace('"epidemic"', '"own.py:build"')
    (folder / "small.toml").write_text(config, encoding="utf-8")
    return folder / "small.toml"


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found
