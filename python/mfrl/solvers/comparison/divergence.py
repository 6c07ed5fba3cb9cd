"""Keeps a network's divergence from costing `solve` its other candidates."""

from collections.abc import Callable

from mfrl.solvers.solution import Solution
from mfrl.support.errors import DivergenceError
from mfrl.support.notes import warn


def last_sound_result(train: Callable[[], Solution]) -> Solution:
    """Return what `train` does. If it diverges, warn, and return its last sound solution for the comparison."""
    try:
        return train()
    except DivergenceError as error:
        warn(
            "solve's network diverged in training, so its last sound policy was compared with the other candidates"
        )
        result: Solution = error.result
        return result
