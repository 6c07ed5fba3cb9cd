"""Common noise: one shock that hits every agent in a step."""

import numpy as np
from numpy.typing import ArrayLike

from mfrl.support.checks import Floats, Ints, as_count, as_finite, as_floats, normalised, read_only, show


def _pick(cumulative: Floats, batch: int, rng: np.random.Generator) -> Ints:
    picked: Ints = (rng.random((batch, 1)) * cumulative[..., -1:] >= cumulative[..., :-1]).sum(axis=1)
    return picked


class Noise:
    """Finitely many `values`, [n] or [n, k]. Paths of noise are indices into them."""

    def __init__(self, values: ArrayLike) -> None:
        array = as_finite("values", values)
        if array.ndim not in (1, 2) or array.size == 0:
            raise ValueError(f"values must be a list of numbers or of vectors, not of shape {array.shape}")
        self.values: Floats = read_only(array)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({show(self.values)})"


class IIDNoise(Noise):
    """Noise drawn afresh at each step, after the planner has acted. `probs` default to equal chances."""

    def __init__(self, values: ArrayLike, probs: ArrayLike | None = None) -> None:
        super().__init__(values)
        count = len(self.values)
        chances = np.full(count, 1 / count) if probs is None else as_floats("probs", probs)
        if chances.shape != (count,):
            raise ValueError(f"probs must have one chance per value, shape ({count},), not {chances.shape}")
        self.probs: Floats = read_only(normalised(chances, lambda _: "probs"))


class MarkovNoise(Noise):
    """Noise that follows a chain of regimes, from the index `initial`.

    The planner sees the regime r, and z is `values[r]`. After the step the chain moves by `matrix[r]`.
    """

    def __init__(self, values: ArrayLike, matrix: ArrayLike, initial: int = 0) -> None:
        super().__init__(values)
        count = len(self.values)
        chances = as_floats("matrix", matrix)
        if chances.shape != (count, count):
            raise ValueError(
                f"matrix must have a row and a column per value, {(count, count)}, not {chances.shape}"
            )
        self.matrix: Floats = read_only(normalised(chances, lambda at: f"row {at[0]} of matrix"))
        self.initial = as_count("initial", initial, 0, count - 1)


def draw_noise(noise: Noise, batch: int, rng: np.random.Generator, last: Ints | None = None) -> Ints:
    """The indices of the first step's noise, or of the step after `last`."""
    if isinstance(noise, IIDNoise):
        return _pick(np.cumsum(noise.probs), batch, rng)
    assert isinstance(noise, MarkovNoise)
    if last is None:
        return np.full(batch, noise.initial)
    return _pick(np.cumsum(noise.matrix[last], axis=1), batch, rng)
