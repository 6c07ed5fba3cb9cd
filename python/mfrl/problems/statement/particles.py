"""`ParticleModel`: a problem whose agents have continuous states, which the planner sees as a histogram.

The population is simulated as N agents, the *particles*, which the user's function moves. Space is cut into a grid of
*bins*, and the share of the particles in each bin is the law. So to a solver this is a finite problem whose states are
the bins, although each particle keeps its exact position from step to step.

This file checks the user's arguments. `dynamics/particles.py` does the simulation.

Array axes: B populations in a batch, N particles, S bins, d dimensions of a position, and k components of an action.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.constraints.box import BinnedBox, Box
from mfrl.problems.dynamics.particles import ParticleDynamics, as_particle_count
from mfrl.problems.noise import Noise
from mfrl.problems.objective import Discount
from mfrl.problems.statement.base import FiniteProblem, Names
from mfrl.support.checks import (
    Floats,
    as_count,
    as_finite,
    as_flag,
    format_array,
    read_only,
    require_function,
)

_FUNCTIONS = ("move", "cost", "terminal_cost")  # The attributes that hold the user's functions.
MAX_BINS = 100_000  # The same limit as on the states of any finite problem.
# The significant digits of an edge in a bin's name, unless more are needed to tell edges apart.
_MIN_DIGITS = 4
_MAX_DIGITS = 17  # These tell any two floats apart.


class ParticleModel(FiniteProblem):
    """N particles with continuous states. The bins of their histogram are the S states of a finite problem.

    The functions get B populations at once. `x` is [B, N], or [B, N, d] with a list of edges per axis.
    `action` is [B, N] indices; with a `Box` it is floats, [B, N] or [B, N, k]. `law` and `z` are as in `FiniteModel`.

    Args:
        bins: rising edges, or a list of them per axis. A particle outside counts in the nearest bin.
        actions: names, a count, or a `Box`. With a `Box`, a control is one action for each bin, and a particle's own
            action is interpolated between them.
        move: `(x, action, law, z, rng) -> next x`.
        cost: `(x, action, law, z) -> [B, N]`, where an axis may have length 1.
        n_particles: N, unless `evaluate` or `simulate` is given `n_agents`. They start uniformly in their bins.
        terminal_cost: `(x, mu) -> [B, N]`, paid at the horizon.
        discount, interaction, common_noise, horizon, starts, allowed: as in `FiniteModel`.
        batched: False if the functions take one population, without the axis B.
        time_dependent: whether the functions take the step `t` [B] after `z`, as `move(x, action, law, z, t, rng)` and
            `cost(x, action, law, z, t)`. It needs a horizon. A `move` whose parameters end in `rng, t` is called so.

    Example:
        All particles start in the first bin and step to the right, by half the width of a bin.

        >>> import mfrl
        >>> model = mfrl.ParticleModel(
        ...     [0, 1, 2], ["stay", "right"],
        ...     move=lambda x, action, mu, z, rng: x + 0.5 * action,
        ...     cost=lambda x, action, mu, z: (x - 2) ** 2,
        ...     discount=0.9,
        ... )
        >>> model.states
        ('[0, 1)', '[1, 2)')
        >>> paths = mfrl.simulate(model, [[0, 1], [0, 1]], [1, 0], horizon=2, episodes=1, seed=0)
        >>> paths.laws[0].round(1).tolist()
        [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    """

    _FIXED = (*FiniteProblem._FIXED, "bins")  # noqa: SLF001

    def __init__(
        self,
        bins: ArrayLike | Sequence[ArrayLike],
        actions: Names | Box,
        move: Callable[..., ArrayLike],
        cost: Callable[..., ArrayLike],
        *,
        discount: Discount,
        n_particles: int = 1000,
        interaction: str = "states",
        common_noise: Noise | None = None,
        horizon: int | None = None,
        terminal_cost: Callable[[Floats, Floats], ArrayLike] | None = None,
        starts: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        batched: bool = True,
        time_dependent: bool = False,
    ) -> None:
        self._edges, self._state_shape = _read_bins(bins)
        binned_box = None
        if isinstance(actions, Box):
            if allowed is not None:
                raise _needs_finite_actions("allowed=")
            binned_box = BinnedBox(actions, tuple(self._edges), self._state_shape)
            actions = binned_box.names
        super().__init__(
            bin_names(self._edges), actions, discount, horizon, starts, common_noise, allowed=allowed
        )
        self._spec = replace(self._spec, box=binned_box)
        self.batched = as_flag("batched", batched)
        self.time_dependent = as_flag("time_dependent", time_dependent)
        self.move = move
        self.cost = cost
        self.terminal_cost = terminal_cost
        self.interaction = interaction
        self.n_particles = n_particles
        # The first assignment to an attribute is not checked, so check these five as if they had been changed.
        self._change({name: getattr(self, name) for name in (*_FUNCTIONS, "interaction", "n_particles")})
        self._dynamics().try_functions()

    def _change(self, changes: dict[str, Any]) -> None:
        for name in _FUNCTIONS:
            if name in changes:
                is_left_out = name == "terminal_cost" and changes[name] is None
                if not is_left_out:
                    require_function(name, changes[name])
        if self._spec.box is not None and changes.get("interaction") == "joint":
            raise _needs_finite_actions("interaction='joint'")
        if "n_particles" in changes:
            count = as_particle_count("n_particles", changes["n_particles"], len(self._edges))
            changes = changes | {"n_particles": count}
        super()._change(changes)

    def _dynamics(self) -> ParticleDynamics:
        return ParticleDynamics(self, self._spec, self._edges, self._state_shape)


def _needs_finite_actions(option: str) -> ValueError:
    return ValueError(
        f"{option} needs finitely many actions. With a Box, the functions see every particle's own"
    )


def _read_bins(bins: object) -> tuple[list[Floats], tuple[int, ...]]:
    """Return the edges along each axis, and the shape of one position: () for a plain list of edges, and else (d,)."""
    if not isinstance(bins, Sequence | np.ndarray) or len(bins) == 0 or np.ndim(bins[0]) > 1:
        raise TypeError(f"bins must be a list of edges, or one such list per axis, not {bins!r}")
    position_shape: tuple[int, ...]
    if np.ndim(bins[0]) == 0:
        edges_by_axis = [as_edges(bins)]
        position_shape = ()
    else:
        edges_by_axis = [as_edges(edges) for edges in bins]
        position_shape = (len(edges_by_axis),)
    as_count("the number of bins", math.prod(len(edges) - 1 for edges in edges_by_axis), high=MAX_BINS)
    return edges_by_axis, position_shape


def as_edges(value: object) -> Floats:
    """Return the edges of the bins along one axis as a checked array."""
    edges = as_finite("bins", value)
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins must be at least two rising edges per axis, not {format_array(edges)}")
    return read_only(edges)


def bin_names(edges_by_axis: list[Floats]) -> list[str]:
    """Return a name such as "[0, 1) × [2, 3)" for each bin. The last axis varies fastest."""
    intervals_by_axis = [_interval_names(edges) for edges in edges_by_axis]
    return [" × ".join(intervals) for intervals in itertools.product(*intervals_by_axis)]


def _interval_names(edges: Floats) -> list[str]:
    """Return a name for each interval between the edges, with enough digits that no two edges read alike."""
    for digits in range(_MIN_DIGITS, _MAX_DIGITS + 1):
        labels = [f"{edge:.{digits}g}" for edge in edges]
        if len(set(labels)) == len(labels):
            break
    return [f"[{low}, {high})" for low, high in itertools.pairwise(labels)]
