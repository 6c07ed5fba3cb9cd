"""The example that needs Stable-Baselines3, which only this environment has."""

import subprocess
import sys
from pathlib import Path


def test_stable_baselines_learns():
    printed = subprocess.check_output(
        [sys.executable, Path(__file__).parents[1] / "examples/stable_baselines.py", "8000"], text=True
    )
    untrained, learned, optimal = (float(line.split()[-1]) for line in printed.splitlines())
    assert optimal <= learned < untrained
