"""A setting that changes over a run."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mfrl.support.checks import as_floats, as_number

ScheduleLike = float | Sequence[float]


class Schedule(NamedTuple):
    """At iteration i it is `first + slope * i`, or with a `decay` under 1 `first * decay**i`; but never past `last`."""

    first: float
    slope: float
    decay: float = 1.0
    last: float = 0.0

    def at(self, iterations: Any) -> Any:
        if self.decay < 1:
            return np.maximum(self.first * self.decay**iterations, self.last)
        return (np.maximum if self.slope <= 0 else np.minimum)(
            self.first + self.slope * iterations, self.last
        )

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
        return cls(first, (last - first) / max(total - 1, 1), 1.0, last)
