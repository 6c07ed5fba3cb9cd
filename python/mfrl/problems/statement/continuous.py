"""`ContinuousModel`: agents with continuous positions and actions, stated by a drift, a volatility and a cost.

This file checks the user's arguments, and chooses the size of the grid. `problems/continuous/` has the model's inside,
and `solvers/continuous/` solves it.

To the rest of the library it is a particle model with a `Box` of actions, whose bins are the cells of the grid. So a
law has a share for each of the S cells, and a policy has an action for each, which is interpolated between them.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.constraints.box import BinnedBox, Box
from mfrl.problems.continuous.formulas import Formulas
from mfrl.problems.continuous.grid import BOUNDARIES, Grid
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.continuous.start import Start, is_distribution
from mfrl.problems.noise import Noise
from mfrl.problems.objective import Discount, Objective
from mfrl.problems.statement.base import FiniteProblem, Problem, with_changes
from mfrl.problems.statement.particles import MAX_BINS, as_edges, bin_names
from mfrl.support.checks import (
    SUM_SLACK,
    Floats,
    as_choice,
    as_count,
    as_finite,
    as_flag,
    as_number,
    require_function,
)
from mfrl.support.errors import TooLargeError

_FEWEST_POINTS = 3  # Along an axis.
# By the number of dimensions: the default number of points along an axis for each standard deviation of a step's noise,
# and the limits of their total.
_POINTS_PER_DEVIATION = {1: 1.5, 2: 0.55}
_FEWEST_DEFAULT_POINTS = {1: 50, 2: 21}
_MOST_DEFAULT_POINTS = {1: 200, 2: 45}

# The particles that stand for the mean field. Under common noise, more episodes are worth more than more particles.
_PARTICLES = 4096
_PARTICLES_UNDER_NOISE = 512
_PARTICLES_PER_CELL_FOR_A_DENSITY = 32


class ContinuousModel(FiniteProblem):
    """Agents on a line or in a plane, who choose continuous actions, and move by a drift and a random noise.

        next x = x + drift · dt + volatility · √dt · (standard normal)

    A step costs `cost · dt`. The solvers work on a grid, but every cost that they report is that of particles which
    move by this equation.

    The drift, the volatility and the cost are functions of `(x, a, law, z, t)`, and are written as on paper. Their
    arguments are arrays that broadcast against each other. `x` is the position, `a` the action, `z` the step's common
    noise or None, and `t` the time, which is the step times `dt`. `law` has the population's `.mean`, `.variance` and
    `.action_mean`, its `.density` at `x`, and `.expect(function of the position)`. In two dimensions the coordinate is
    the first axis, as in `x[0]` and `law.mean[1]`. So it is in the drift's result, and in the volatility's if that
    differs by axis.

    Args:
        domain: a `Box` of positions, in one or two dimensions.
        actions: a `Box` of actions, with one or two components.
        drift: a function, for the mean change of the position in a unit of time.
        volatility: a function or a number; in two dimensions also a pair. The noises along the axes are independent.
        cost: a function, for the cost in a unit of time.
        start: the first positions, as an array [N] or [N, 2] from which agents draw theirs, or as a frozen SciPy
            distribution.
        discount: the discount for one step; or "average", for the cost per step in the long run.
        dt: the length of a step.
        horizon: the number of steps, or None for no end. Without one, the functions must not depend on `t`.
        terminal_cost: a function of `(x, law)`, which is paid at the horizon.
        common_noise: gives `z`. For a Brownian one, take `GaussianNoise(1)` and add `σ * z / √dt` to the drift.
            Agents see a `MarkovNoise`'s value before they act, and any other's only afterwards.
        boundary: "reflect" mirrors agents at the edges of the domain, and "wrap" joins opposite edges. With "open" they
            may leave it, and it only places the grid.
        points: the number of the grid's points along each axis. By default it follows from the volatility.
        convex: your promise that the planner's problem has no local optimum but the best, which saves a search for
            others. It proves no bound.

    Attributes:
        nodes: the positions of the grid's S points, [S] or [S, 2]. A law has a share for the cell around each.

    Example:
        Agents pay for their speed and for their distance from the crowd, so they gather.

        >>> import mfrl
        >>> herd = mfrl.ContinuousModel(
        ...     mfrl.Box(-3, 3), mfrl.Box(-4, 4),
        ...     drift=lambda x, a, law, z, t: a,
        ...     volatility=0.3,
        ...     cost=lambda x, a, law, z, t: a**2 + (x - law.mean) ** 2,
        ...     start=[-1, 1], discount=1, dt=0.2, horizon=10,
        ... )
        >>> policy = mfrl.solve(herd, seed=0).policy
        >>> mfrl.assign(herd, policy, [-1, 1]).round(1).tolist()
        [0.9, -0.9]
    """

    _FIXED = (
        *FiniteProblem._FIXED,  # noqa: SLF001
        *("domain", "drift", "volatility", "cost", "terminal_cost", "dt", "boundary", "points"),
        *("common_noise", "nodes", "n_particles", "batched"),
    )

    def __init__(
        self,
        domain: Box,
        actions: Box,
        drift: Callable[..., ArrayLike],
        volatility: Callable[..., ArrayLike] | ArrayLike,
        cost: Callable[..., ArrayLike],
        *,
        start: Any,
        discount: Discount,
        dt: float = 1.0,
        horizon: int | None = None,
        terminal_cost: Callable[..., ArrayLike] | None = None,
        common_noise: Noise | None = None,
        boundary: str = "open",
        points: int | Sequence[int] | None = None,
        convex: bool = False,
    ) -> None:
        self.domain = _as_small_box("domain", domain)
        _as_small_box("actions", actions)
        require_function("drift", drift)
        require_function("cost", cost)
        if terminal_cost is not None:
            require_function("terminal_cost", terminal_cost)
        if not (common_noise is None or isinstance(common_noise, Noise)):
            raise TypeError(
                f"common_noise must be IIDNoise, MarkovNoise, GaussianNoise or None, not {reprlib.repr(common_noise)}"
            )
        self.drift = drift
        self.volatility = volatility if callable(volatility) else _as_volatility(volatility, domain)
        self.cost = cost
        self.terminal_cost = terminal_cost
        self.dt = as_number("dt", dt, 0, above=True)
        self.boundary = as_choice("boundary", boundary, BOUNDARIES)
        self.convex = as_flag("convex", convex)
        self.batched = True

        by_name = {name: getattr(self, name) for name in ("drift", "volatility", "cost", "terminal_cost")}
        self._formulas = Formulas(by_name, domain, actions, common_noise, self.dt)
        self._grid = self._choose_grid(points)
        self._formulas.try_out(self._grid, Objective.read(discount, horizon).horizon)
        if self._formulas.depends_on_time:
            raise ValueError("the model's functions depend on t, which needs a horizon; give one")
        self.points = self._grid.counts if domain.low.ndim else self._grid.size
        self.nodes = self._grid.nodes.T.reshape(-1, *domain.low.shape).copy()
        self.n_particles = _PARTICLES if common_noise is None else _PARTICLES_UNDER_NOISE
        if self._formulas.any_reads("density"):
            self.n_particles = max(self.n_particles, _PARTICLES_PER_CELL_FOR_A_DENSITY * self._grid.size)

        self.start = start
        self._start, self._start_law = self._read_start("start", start)
        edges = [as_edges(axis_edges) for axis_edges in self._grid.edges]
        binned_box = BinnedBox(actions, tuple(edges), domain.low.shape)
        super().__init__(bin_names(edges), binned_box.names, discount, horizon, self._start_law, common_noise)
        self._spec = replace(self._spec, box=binned_box)

    def _choose_grid(self, points: object) -> Grid:
        """Return the grid with a user's `points=`, or by default one with cells about as wide as a step's noise."""
        low, high = np.atleast_1d(self.domain.low), np.atleast_1d(self.domain.high)
        dimensions = len(low)
        if points is None:
            fewest, most = _FEWEST_DEFAULT_POINTS[dimensions], _MOST_DEFAULT_POINTS[dimensions]
            trial = self._formulas.trial_situation(
                Grid(low, high, (fewest,) * dimensions, self.boundary), np.zeros(1)
            )
            volatilities = np.abs(self._formulas.evaluate("volatility", trial))
            deviations = math.sqrt(self.dt) * np.median(volatilities.reshape(len(volatilities), -1), axis=1)
            deviations = np.maximum(deviations, (high - low) / (10 * most))  # There may be no noise at all.
            wanted = _POINTS_PER_DEVIATION[dimensions] * (high - low) / deviations
            return Grid(
                low, high, tuple(np.ceil(wanted).clip(fewest, most).astype(int).tolist()), self.boundary
            )

        by_axis: Any = points if np.ndim(points) else [points] * dimensions  # type: ignore[arg-type]
        if len(by_axis) != dimensions:
            raise ValueError(
                f"points must be a number, or one for each of the {dimensions} axes, not {points!r}"
            )
        counts = tuple(as_count("points", count, _FEWEST_POINTS) for count in by_axis)
        if math.prod(counts) > MAX_BINS:
            raise TooLargeError(
                f"a grid of {math.prod(counts):,} points is too large, as at most {MAX_BINS:,} fit. Lower points"
                + (", which counts those along one axis." if dimensions > 1 else ".")
            )
        return Grid(low, high, counts, self.boundary)

    def _read_start(self, name: str, value: object) -> tuple[Start, Floats]:
        """Return a user's first positions, and their law [S] on the grid."""
        start = Start(name, value, self.domain.low.shape)
        grid = self._grid
        return start, grid.spread(grid.neighbours(grid.folded(start.sample[:, None])))[0]

    def _change(self, changes: dict[str, Any]) -> None:
        if "horizon" in changes and changes["horizon"] is None and self.horizon is not None:
            raise AttributeError("the horizon cannot be taken away; build a new ContinuousModel")
        if "start" in changes:
            start, law = self._read_start("start", changes["start"])
            changes = {"starts": law} | changes | {"_start": start, "_start_law": law}
        super()._change(changes)

    def _dynamics(self) -> ContinuousDynamics:
        return ContinuousDynamics(self, self._spec, self._formulas, self._grid, self._start, self._start_law)


def _as_small_box(name: str, box: object) -> Box:
    if not isinstance(box, Box):
        raise TypeError(f"{name} must be a Box, such as mfrl.Box(-1, 1), not {reprlib.repr(box)}")
    if box.low.size > 2:
        raise ValueError(
            f"{name} has {box.low.size} dimensions, and a ContinuousModel takes one or two. A ParticleModel takes more"
        )
    return box


def _as_volatility(value: object, domain: Box) -> Floats:
    volatility = as_finite("volatility", value)
    if volatility.shape not in ((), domain.low.shape) or volatility.min() < 0:
        raise ValueError(
            "volatility must be a function, a number from 0 up, or one such number for each axis, "
            f"not {reprlib.repr(value)}"
        )
    return volatility


def starting_from(problem: Problem, mu0: object) -> tuple[Problem, Any]:
    """Return a problem and a first law for a user's `mu0`, which a `ContinuousModel` takes in more forms than others.

    For such a model, None is its own start. Positions or a distribution give a copy of the model that starts there. An
    array with a share for each cell is a law, as for any other problem.
    """
    if not isinstance(problem, ContinuousModel):
        if mu0 is None and isinstance(problem, FiniteProblem):
            raise TypeError("mu0 is needed: give the law at the start, such as model.starts[0]")
        return problem, mu0
    if mu0 is None:
        return problem, problem.starts[0]
    if not is_distribution(mu0):
        if hasattr(mu0, "keys"):
            return problem, mu0
        numbers = as_finite("mu0", mu0)
        if (
            numbers.shape == (problem.n_states,)
            and numbers.min() >= 0
            and abs(numbers.sum() - 1) <= SUM_SLACK
        ):
            return problem, numbers
    moved = with_changes(problem, start=mu0)
    return moved, moved.starts[0]
