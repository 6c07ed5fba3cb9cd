"""A setting that changes over a run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mfrl.support.checks import as_floats, as_number

ScheduleLike = float | Sequence[float]


class Schedule(NamedTuple):
    """At iteration i it is `first + slope * i`."""

    first: float
    slope: float

    @classmethod
    def of(
        cls, name: str, value: ScheduleLike, total: int, *, high: float = math.inf, above: bool = False
    ) -> "Schedule":
        """From a number, or from a pair for the first and the last of `total` iterations."""
        ends = as_floats(name, value)
        if ends.shape not in ((), (2,)):
            raise ValueError(f"{name} must be a number or a pair (first, last), not {value!r}")
        first = as_number(name, ends.flat[0], 0, high, above=above)
        last = as_number(name, ends.flat[-1], 0, high)
        return cls(first, (last - first) / max(total - 1, 1))
