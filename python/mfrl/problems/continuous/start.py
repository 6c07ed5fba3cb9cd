"""`Start`: the distribution of the first positions in a `ContinuousModel`, from an array or from SciPy.

Positions are [d, ...], with the coordinate first. Users give theirs as [N] or [N, d], as SciPy does.
"""

import reprlib
from typing import Any

import numpy as np

from mfrl.support.checks import Floats, as_finite

_SAMPLE_SIZE = 2**16  # A distribution is represented on the grid by a sample of this size.
_LEAST_QUANTILE = 1e-15  # The quantiles 0 and 1 may be infinite.


def read_positions(name: str, value: object, position_shape: tuple[int, ...]) -> Floats:
    """Return a user's positions [N] or [N, d] as a checked array [d, N]. `position_shape` is () or (d,)."""
    positions = as_finite(name, value)
    if positions.ndim != 1 + len(position_shape) or positions.shape[1:] != position_shape:
        wanted = ", ".join(map(str, ("N", *position_shape)))
        raise ValueError(
            f"{name} must have shape [{wanted}], a position for each agent, not {positions.shape}"
        )
    return positions.reshape(len(positions), int(np.prod(position_shape))).T.copy()


class Start:
    """The distribution from which agents draw their first positions.

    Attributes:
        sample: [d, M], positions that stand for the distribution. They are the user's own if an array was given.
    """

    def __init__(self, name: str, given: Any, position_shape: tuple[int, ...]) -> None:
        """`given` is the user's argument of that name: positions, one position, or a frozen SciPy distribution."""
        self._name = name
        self._position_shape = position_shape
        self._distribution = given if is_distribution(given) else None
        if self._distribution is None:
            if callable(given) or isinstance(given, str) or given is None:
                raise TypeError(
                    f"{name} must be an array of positions or a frozen SciPy distribution, such as "
                    f"scipy.stats.norm(0, 1), not {reprlib.repr(given)}"
                )
            positions = as_finite(name, given)
            is_one_position = positions.shape == position_shape
            sample = read_positions(name, positions[None] if is_one_position else positions, position_shape)
            if sample.size == 0:
                raise ValueError(f"{name} has no positions; give at least one")
            self.sample = sample[:, sample[0].argsort(kind="stable")]
        else:
            quantiles = (np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE
            self.sample = self.at(quantiles[None], np.random.default_rng(0))[:, 0]

    def at(self, quantiles: Floats, rng: np.random.Generator) -> Floats:
        """Return positions [d, B, N] for numbers [B, N] from 0 to 1, so that uniform numbers give the start's law.

        Evenly spaced numbers give evenly spread positions. Only a distribution without quantiles ignores them, and
        draws from `rng`.
        """
        distribution = self._distribution
        if distribution is None:
            n_positions = self.sample.shape[1]
            return self.sample[:, np.minimum(quantiles * n_positions, n_positions - 1).astype(np.int64)]
        if quantile_function := getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None):
            drawn = quantile_function(quantiles.ravel().clip(_LEAST_QUANTILE, 1 - _LEAST_QUANTILE))
        else:
            # SciPy drops the first axis of a single draw, so one more is taken.
            drawn = distribution.rvs(size=quantiles.size + 1, random_state=rng)[1:]
        if self._position_shape == (1,):
            drawn = np.reshape(drawn, (-1, 1))
        return read_positions(f"a sample of {self._name}", drawn, self._position_shape).reshape(
            -1, *quantiles.shape
        )


def is_distribution(value: object) -> bool:
    return hasattr(value, "rvs") or hasattr(value, "icdf")
