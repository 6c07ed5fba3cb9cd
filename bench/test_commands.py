"""The `mfrl` command from start to exit, on the cores that a user would get."""

import os
import subprocess
import sys
import tempfile

import pytest


def command(*words):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(
            [sys.executable, "-m", "mfrl", *words],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        ).stdout


@pytest.mark.parametrize(
    ("words", "seconds", "rounds"),
    [
        ("--help", 0.5, 5),
        ("run epidemic", 15, 2),
        ("run lq", 15, 2),
        ("run cybersecurity-q", 60, 1),
        ("run cybersecurity-q-noise", 60, 1),
    ],
)
def test_command(benchmark, note, words, seconds, rounds):
    assert "report" in benchmark.pedantic(command, words.split(), rounds=rounds)
    note(f"`mfrl {words}`", "mfrl", benchmark.stats["min"], ("seconds", seconds))


@pytest.mark.parametrize(("who", "workers"), [("one worker", "1"), ("mfrl", "2")])
def test_sweep(benchmark, note, who, workers):
    assert "0 failed" in benchmark.pedantic(
        command, ["sweep", "epidemic", "--seeds", "4", "--workers", workers]
    )
    note("A sweep on two workers", who, benchmark.stats["min"], ("ratio", 1.7))
