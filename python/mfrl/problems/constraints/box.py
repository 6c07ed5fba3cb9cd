"""Continuous actions, which lie in a box between a lower and an upper bound.

A `ParticleModel` or a `ContinuousModel` has them. Its agents are particles with continuous positions, and the planner
sees the share of them in each of S *bins*. A control cannot list an action for every position. So it holds one action
for each bin, and a particle's own action is interpolated between the centres of the bins around it.

`Box` is what users write. `BinnedBox` joins it with the bins, and works on such controls.

Array axes: B populations in a batch, S bins, N particles, d dimensions of a position, and k components of an action.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfrl._core import native
from mfrl.support.checks import Floats, Ints, as_finite, format_array, read_only

# An action counts as outside the box if it is so by more than this share of the width.
_CLIP_TOLERANCE = 1e-9


class Box:
    """All numbers, or all vectors, from `low` to `high`: continuous actions, or the domain of a `ContinuousModel`.

    Args:
        low, high: the bounds, as numbers or as vectors [k]. A number beside a vector holds for every component.

    Example:
        Each particle chooses its velocity, and pays for its distance from 0. Heading for 0 beats standing still.

        >>> import mfrl
        >>> model = mfrl.ParticleModel(
        ...     [-1, 0, 1], mfrl.Box(-1, 1),
        ...     move=lambda x, action, mu, z, rng: x + 0.5 * action,
        ...     cost=lambda x, action, mu, z: x**2,
        ...     discount=1, horizon=5,
        ... )
        >>> for rule in (lambda x: -x, lambda x: 0 * x):
        ...     print(round(mfrl.evaluate(model, rule, [0.5, 0.5], seed=0).mean, 1))
        0.4
        1.7
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        lower = as_finite("low", low)
        upper = as_finite("high", high)
        array_shapes = {bound.shape for bound in (lower, upper) if bound.ndim > 0}
        if len(array_shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in array_shapes):
            raise ValueError(
                "low and high must be numbers, or vectors of one length, "
                f"not of shapes {lower.shape} and {upper.shape}"
            )
        self.low, self.high = map(read_only, np.broadcast_arrays(lower, upper))
        if (self.low >= self.high).any():
            raise ValueError(
                f"low must be under high, not {format_array(self.low)} against {format_array(self.high)}"
            )

    def __repr__(self) -> str:
        return f"Box({format_array(self.low)}, {format_array(self.high)})"


@dataclass(frozen=True, eq=False)
class BinnedBox:
    """A box of actions together with the bins of the positions.

    Inside the library a control is [..., S, k], with k = 1 if an action is a number. Users then see no axis k.

    Attributes:
        box: the range of the actions.
        edges: for each of the d dimensions, the rising edges of its bins.
        position_shape: the shape of one particle's position: (d,), or () if it is a number.
    """

    box: Box
    edges: tuple[Floats, ...]
    position_shape: tuple[int, ...]

    @property
    def has_vector_actions(self) -> bool:
        return self.box.low.ndim > 0

    @property
    def counts(self) -> Ints:
        """The number of bins along each dimension, [d]."""
        return np.array([len(edges) - 1 for edges in self.edges])

    @property
    def centres(self) -> Floats:
        """The position of each bin's centre, [S, d]."""
        midpoints = [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]
        grid = np.meshgrid(*midpoints, indexing="ij")
        return np.stack(grid, axis=-1).reshape(-1, len(self.edges))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of an action's components."""
        if not self.has_vector_actions:
            return ("action",)
        return tuple(f"action {component}" for component in range(self.box.low.size))

    def for_users(self, actions: Floats) -> Floats:
        """Return actions [..., k] as users see them, which is without the last axis if an action is a number."""
        return actions if self.has_vector_actions else actions[..., 0]

    def read(self, name: str, value: object, count: int, what: str) -> Floats:
        """Return a user's actions as a checked array [count, k] or [B, count, k].

        Args:
            name: what an error message calls the value.
            value: an action for each of `count` bins or particles, a batch of such, or one action for them all.
            what: "bin" or "particle", for the error message.
        """
        actions = as_finite(name, value)
        action_shape = self.box.low.shape
        expected = (count, *action_shape)
        if actions.shape == action_shape:
            actions = np.broadcast_to(actions, expected)
        if actions.shape[-len(expected) :] != expected or actions.ndim > len(expected) + 1:
            size = ", ".join(map(str, expected))
            raise ValueError(
                f"{name} must have shape [{size}] or [B, {size}], an action for each {what}, not {actions.shape}"
            )
        return actions if self.has_vector_actions else actions[..., None]

    def clipped(self, actions: Floats) -> tuple[Floats, int]:
        """Return controls [B, S, k] clipped to the box, and how many of the B had an action outside it."""
        inside = np.clip(actions, self.box.low, self.box.high)
        was_outside = np.abs(inside - actions) > _CLIP_TOLERANCE * (self.box.high - self.box.low)
        return inside, int(was_outside.any(axis=(1, 2)).sum())

    def from_unit(self, units: Floats) -> Floats:
        """Map each component linearly from [-1, 1] onto the box, and clip it to the box."""
        low, high = self.box.low, self.box.high
        centre = (low + high) / 2
        half_width = (high - low) / 2
        return np.asarray(np.clip(centre + half_width * units, low, high))

    def bins_and_laws(self, positions: Floats) -> tuple[Ints, Floats]:
        """Return the bins [B, N] of particles, and their laws [B, S]. A particle outside counts in the nearest bin."""
        return native.bin_particles(np.concatenate(self.edges), self.counts, positions)

    def at(self, positions: Floats, by_bin: Floats) -> Floats:
        """Return the actions [B, N, k] of particles, interpolated from those at the bins' centres, [B, S, k]."""
        return native.interpolate_actions(
            np.concatenate(self.edges), self.counts, positions, by_bin, self.box.low, self.box.high
        )


def sizes_in_words(states: int, actions: int, binned_box: BinnedBox | None) -> str:
    """Return a problem's size for a repr: "3 states, 2 actions", or with continuous actions "8 bins, Box(-1, 1)"."""
    if binned_box is None:
        return f"{states} states, {actions} actions"
    return f"{states} bins, {binned_box.box!r}"
