"""Counts the particles that leave their bins, for one warning per call."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_tally: ContextVar[list[int] | None] = ContextVar("tally", default=None)


def count_strays(outside: int, total: int) -> None:
    if (tally := _tally.get()) is not None:
        tally[0] += outside
        tally[1] += total


@contextmanager
def warning_of_strays() -> Iterator[None]:
    tally = [0, 0]
    token = _tally.set(tally)
    try:
        yield
    finally:
        _tally.reset(token)
    if tally[0]:
        warnings.warn(
            f"{100 * tally[0] / tally[1]:.3g}% of the particles were outside the bins, on average over the steps. "
            "The planner sees them in the nearest bin; widen the bins to cover them",
            stacklevel=4,
        )
