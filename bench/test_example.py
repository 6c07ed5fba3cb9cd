"""The examples that need Stable-Baselines3 and Starsim, which only this environment has."""

import math
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_stable_baselines_learns():
    printed = subprocess.check_output([sys.executable, EXAMPLES / "stable_baselines.py", "8000"], text=True)
    untrained, learned, optimal = (float(line.split()[-1]) for line in printed.splitlines())
    assert optimal <= learned < untrained


def test_a_policy_learned_in_starsim_beats_the_best_constant_control(capsys):
    printed = subprocess.check_output([sys.executable, EXAMPLES / "starsim_sis.py"], text=True)
    with capsys.disabled():
        print("", *printed.splitlines(), sep="; ")
    (learned, error), (constant, other) = (
        map(float, line.split(": ")[1].split(" ± ")) for line in printed.splitlines()
    )
    assert constant - learned > 3 * math.hypot(error, other)
