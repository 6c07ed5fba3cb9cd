"""A `ContinuousModel` as a finite model, whose states are the grid's nodes and whose actions come from a *menu*.

A menu [k, S, A] lists A continuous actions with k components for each of the S nodes. The transition is the Markov
chain approximation of cpp/population/diffusion.cpp, which has the mean of the model's step. It has the
variance too, unless that is less than the grid can show.

The solvers plan for one flow. So the finite model has no i.i.d. common noise, and takes means over its values, the
*shocks*. Their variance may be added to that of each agent's own noise; see `Setting`. Markov noise stays as it is.

The externalities come from differences in the few statistics that a formula reads. A statistic such as the mean is a
sum Σ law(s) φ(s), so one more agent at s changes it by φ(s), and

    externality(s) = Σ over the statistics of φ(s) · (the derivative of all agents' results in that statistic)

That takes one call for each statistic, where differences in the law itself would take one for each node.

Arrays with five axes are those of `layout.py`: [components, Z shocks, B populations, S, A].

Reference: H. J. Kushner and P. Dupuis (2001), "Numerical Methods for Stochastic Control Problems in Continuous Time",
Springer.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mfrl._core import native
from mfrl.problems.continuous.formulas import Situation, by_population
from mfrl.problems.continuous.grid import BOUNDARIES, by_coordinate
from mfrl.problems.continuous.law import GridCrowd, Reading
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.finite import MeanField
from mfrl.problems.dynamics.functions import ModelFunctions
from mfrl.problems.dynamics.transitions import Transitions
from mfrl.problems.noise import IIDNoise, MarkovNoise
from mfrl.support.checks import Bools, Floats, Ints
from mfrl.support.memory import require_memory

_SPLINE_VARIANCE = 0.25  # In cells. The noise adds what a step's variance has beyond this; see the C++ file.
# By the number of dimensions, the squared reach of that noise, in its variances. A plane has the square of a line's
# successors, so it gets the least that keeps the fourth moment.
_SQUARED_REACH = {1: 16, 2: 3}
_MOST_REACH_IN_WIDTHS = 2  # The noise reaches at most this many widths of the domain.
_BYTES_PER_TRANSITION_ENTRY = 60
_DIFFERENCE_STEP = 3e-7  # A statistic is changed by this share of its scale.
_ALLOWED_OVERSHOOT = 1e-9  # In cells.


class Setting(NamedTuple):
    """The step and regime at which a grid's finite model begins, and how it treats i.i.d. common noise.

    Attributes:
        first_step: the continuous model's step at which it begins.
        first_regime: the regime in that step. By default it is as uncertain as it is from the continuous model's start.
        adds_shocks: whether the shocks count as each agent's own noise. Then agents beware of them, but the planned
            population also spreads, whereas a shock really shifts it as a whole.
    """

    first_step: int = 0
    first_regime: int | None = None
    adds_shocks: bool = True


PLAIN = Setting()


class GridStep:
    """One step of a continuous model from every node of its grid, under any actions.

    Attributes:
        least_variances: [d], in cells. A grid cannot move agents by a fraction of a cell without spreading them. All
            agents get at least this variance, so that the choice of an action does not change it.
    """

    def __init__(self, model: ContinuousDynamics, *, adds_shocks: bool) -> None:
        self.model = model
        self.grid = model.grid
        self._formulas = model.formulas
        self.least_variances = np.zeros(len(self.grid.counts))
        self._adds_shocks = adds_shocks

    def situation(
        self, laws: Floats, action_mean: Floats | None, actions: Floats, z: Floats | None, t: Ints
    ) -> Situation:
        """Return the arguments of the formulas for laws [B, S], and `actions` [k, 1, B or 1, S, A].

        `z` [B, ...] has each population's value of the common noise. If it is None, all shocks are tried.
        """
        noise = self.model.noise
        values = None if z is None else by_population(z)
        if z is None and noise is not None:
            values = by_population(noise.values).swapaxes(1, 2)
        return Situation(GridCrowd(self.grid, laws, action_mean), actions, values, by_population(t))

    def _over_shocks(self, array: Floats) -> Floats:
        if array.shape[1] == 1:
            return array
        assert isinstance(self.model.noise, IIDNoise)
        return np.asarray(np.einsum("z,cz...->c...", self.model.noise.probs, array)[:, None])

    def costs(self, situation: Situation) -> Floats:
        """Return the cost of the step, [B, S, A], in which any axis may have length 1."""
        return np.asarray(
            self._formulas.dt * self._over_shocks(self._formulas.evaluate("cost", situation))[0, 0]
        )

    def terminal_costs(self, situation: Situation) -> Floats:
        """Return the terminal cost, [B, S, 1], in which any axis may have length 1."""
        return np.asarray(self._formulas.evaluate("terminal_cost", situation)[0, 0])

    def moments(self, situation: Situation) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the next position, both [d, B, S, A], where an axis may have length 1."""
        by_shock, variances = self._formulas.step(situation)
        means, variances = self._over_shocks(by_shock), self._over_shocks(variances)
        if self._adds_shocks and by_shock.shape[1] > 1:
            variances = variances + self._over_shocks(np.square(by_shock - means))
        return means[:, 0], variances[:, 0]

    def _axes(self, moments: tuple[Floats, Floats]) -> list[Any]:
        """Return the description of a step that the C++ code takes."""
        grid = self.grid
        means = grid.in_cells(moments[0])
        variances = moments[1] / by_coordinate(grid.spacings, moments[1]) ** 2
        axes = []
        for axis, count in enumerate(grid.counts):
            noise_variance = max(float(variances[axis].max()) - _SPLINE_VARIANCE, 0)
            reach = min(
                math.sqrt(_SQUARED_REACH[len(grid.counts)] * noise_variance), _MOST_REACH_IN_WIDTHS * count
            )
            arrays = np.ascontiguousarray(means[axis]), np.ascontiguousarray(variances[axis])
            axes.append(
                (
                    count,
                    BOUNDARIES.index(grid.boundary),
                    math.ceil(reach),
                    self.least_variances[axis],
                    *arrays,
                )
            )
        return axes

    def transitions(self, situation: Situation) -> Transitions:
        """Return the probabilities of the next nodes, with moving successors."""
        axes = self._axes(self.moments(situation))
        shape = situation.shape[1:]
        n_entries = math.prod(shape) * math.prod(2 * radius + 3 for _, _, radius, *_ in axes)
        require_memory(
            f"the transitions on a grid of {self.grid.size:,} points",
            _BYTES_PER_TRANSITION_ENTRY * n_entries,
            "Lower points.",
        )
        return Transitions(*native.diffusion_transitions(axes, *shape))

    def expected(self, values: Floats, moments: tuple[Floats, Floats]) -> Floats:
        """Return the expectation [B, S, A] of `values` [B, S] after a step with these `moments`."""
        n_actions = max(moment.shape[3] for moment in moments)
        return native.diffusion_expect(self._axes(moments), values, n_actions)


class GridFunction:
    """The finite model's transition, cost or terminal cost, as a function that also knows its externalities."""

    def __init__(self, name: str, step: GridStep, menu: Floats, first_step: int) -> None:
        """`first_step` is the model's step at which the finite model begins."""
        self._name = name
        self._step = step
        self._menu = menu
        self._first_step = first_step

    def situation(self, law: Floats, z: Floats | None = None, t: Ints | None = None) -> Situation:
        """Return the arguments of the formulas for laws [B, S], or for joint laws [B, S, A]."""
        steps = self._first_step + (np.zeros(len(law), np.int64) if t is None else t)
        action_mean = None
        if law.ndim == 3:
            action_mean = by_population(np.tensordot(law, self._menu, ((1, 2), (1, 2))))
            law = law.sum(axis=2)
        if self._name == "terminal_cost":
            return Situation(GridCrowd(self._step.grid, law), None, None, by_population(steps))
        return self._step.situation(law, action_mean, self._menu[:, None, None], z, steps)

    def __call__(self, law: Floats, z: Floats | None = None, t: Ints | None = None) -> Floats | Transitions:
        situation = self.situation(law, z, t)
        if self._name == "transition":
            return self._step.transitions(situation)
        return (
            self._step.costs(situation)
            if self._name == "cost"
            else self._step.terminal_costs(situation)[:, :, 0]
        )

    def externalities(
        self, law: Floats, z: Floats | None, t: Ints, joint_laws: Floats, values: Floats | None
    ) -> Floats:
        """Return the gradient in `law` of Σ joint_laws · result, shifted to have the mean 0 under that law.

        The `joint_laws` [B, S, A] are held fixed. For the transition, the result is the expectation of `values` [B, S].
        """

        def results(situation: Situation) -> Floats:
            if values is not None:
                return self._step.expected(values, self._step.moments(situation))
            return (
                self._step.costs(situation) if self._name == "cost" else self._step.terminal_costs(situation)
            )

        situation = self.situation(law, z, t)
        unchanged = results(situation)
        gradient = np.zeros((*law.shape[:2], law.shape[2] if law.ndim == 3 else 1))
        for key, reading in list(situation.readings.items()):
            lengths = _DIFFERENCE_STEP * self._scale_of(reading)
            for component in range(len(reading.value)):
                change = lengths * (np.arange(len(reading.value)) == component).reshape(-1, 1, 1, 1, 1)
                changed = results(replace(situation, readings={}, changes={key: change}))
                slopes = joint_laws * (changed - unchanged) / change[component, 0]
                gradient += self._externality_through(reading, component, slopes, situation)
        gradient = gradient.reshape(law.shape)
        by_law = (law * gradient).reshape(len(law), -1).sum(axis=1)
        return np.asarray(gradient - by_law.reshape(-1, *[1] * (law.ndim - 1)))

    def _scale_of(self, reading: Reading) -> Floats:
        """Return a positive size for a statistic, of which the step of its finite difference is a share."""
        grid, value = self._step.grid, reading.value
        if reading.name == "density":
            return value
        if reading.name == "mean":
            return np.abs(value) + by_coordinate(grid.spacings, value)
        if reading.name == "variance":
            return value + by_coordinate(grid.spacings, value) ** 2
        if reading.summand_at is not None:  # The sum itself may be about 0, although its terms are not.
            terms = np.abs(value) + np.abs(reading.summand_at(grid.nodes[:, None, None, :1, None]))
        else:
            terms = np.abs(self._menu if reading.summands is None else reading.summands)
        return np.full((1, 1, 1, 1, 1), terms.mean() or 1.0)

    def _externality_through(
        self, reading: Reading, component: int, slopes: Floats, situation: Situation
    ) -> Floats:
        """Return the externality [B, S, A or 1] through a statistic, from each agent's `slopes` [B, S, A] in it."""
        crowd = situation.crowd
        if reading.name == "density":
            return np.asarray(slopes.sum(axis=2, keepdims=True) / crowd.grid.cell_volume)
        if reading.summand_at is not None:
            return _pairwise_externality(reading.summand_at, component, slopes, situation)
        if reading.name == "action_mean":
            influence = self._menu[component]
        elif reading.summands is not None:
            influence = reading.summands[component, 0]
        else:
            power = 1 if reading.name == "mean" else 2
            influence = (crowd.positions - crowd.mean)[component, 0] ** power
        return np.asarray(slopes.sum(axis=(1, 2), keepdims=True) * influence)


def _pairwise_externality(
    summand_at: Callable[[Floats], Floats], component: int, slopes: Floats, situation: Situation
) -> Floats:
    """Return what one more agent at each node [B, S, 1] adds to the others' results, through a sum over pairs."""
    by_state = slopes.sum(axis=2, keepdims=True)
    columns = []
    for position, _ in situation.crowd.partners():
        summands = summand_at(position)[component].mean(axis=0)
        columns.append(((by_state if summands.shape[2] == 1 else slopes) * summands).sum(axis=(1, 2)))
    return np.stack(columns, axis=1)[:, :, None]


class GridModel:
    """The finite model for one menu of actions.

    Args:
        model: the continuous model.
        menu: [k, S, A].
        typical_law: [S], a law near the flow. Actions are forbidden if they lead off an open domain at that law.

    Attributes:
        dynamics: the finite model as the solvers take it.
        step: its `GridStep`, which also serves for actions that are not on the menu.
    """

    def __init__(
        self, model: ContinuousDynamics, menu: Floats, typical_law: Floats, setting: Setting = PLAIN
    ) -> None:
        self.menu = menu
        self.setting = setting
        self.step = GridStep(model, adds_shocks=setting.adds_shocks)
        first_step = setting.first_step
        formulas = model.formulas
        is_joint = formulas.any_reads("action_mean")
        regimes = None
        if isinstance(noise := model.noise, MarkovNoise):
            first_regimes = noise.start @ np.linalg.matrix_power(noise.matrix, first_step)
            if setting.first_regime is not None:
                first_regimes = np.eye(len(first_regimes))[setting.first_regime]
            regimes = MarkovNoise(noise.values, noise.matrix, first_regimes)
        horizon = None if model.horizon is None else model.horizon - first_step
        self.transition, cost, terminal_cost = (
            GridFunction(name, self.step, menu, first_step)
            for name in ("transition", "cost", "terminal_cost")
        )

        n_actions = menu.shape[2]
        law = (
            typical_law[None, :, None].repeat(n_actions, axis=2) / n_actions
            if is_joint
            else typical_law[None]
        )
        situations = [
            self.transition.situation(
                law, None if regimes is None else regimes.values[[regime]], np.array([t])
            )
            for t in range(horizon or 1)
            for regime in range(model.spec.n_regimes)
        ]
        allowed, is_always_the_same = self._try_all_steps(situations)
        first_transitions = self.step.transitions(situations[0])
        is_constant = is_always_the_same and not any(situation.readings for situation in situations)

        names = tuple(map(str, range(n_actions)))
        functions = ModelFunctions(
            spec=replace(model.spec, actions=names, box=None, allowed=allowed, horizon=horizon),
            transition=first_transitions if is_constant else self.transition,
            cost=cost,
            terminal_cost=terminal_cost if formulas.has("terminal_cost") else None,
            joint=is_joint,
            time_dependent=horizon is not None,
            batched=True,
            successors=None,
            convex=model.is_convex,
            entries=first_transitions.probabilities.size,
        )
        self.dynamics = MeanField(functions, regimes, typical_law[None])

    def _try_all_steps(self, situations: list[Situation]) -> tuple[Bools, bool]:
        """Move agents from every node in each time step and regime, to set the variance that the grid must add.

        Return the allowed actions [S, A], and whether the step was the same in all.
        """
        grid = self.step.grid
        first_means, first_variances = self.step.moments(situations[0])
        is_always_the_same = True
        overshoot = np.zeros(self.menu.shape[1:])
        longest_moves = np.zeros((len(grid.counts), *overshoot.shape))
        for situation in situations:
            means, variances = self.step.moments(situation)
            is_always_the_same &= np.array_equal(means, first_means) and np.array_equal(
                variances, first_variances
            )
            overshoot = np.maximum(overshoot, grid.overshoot(means[:, 0]))
            longest_moves = np.maximum(longest_moves, np.abs(means[:, 0] - grid.nodes[:, :, None]))
        # The edge would hold agents back at no cost, and a planner would make use of that. If all of a node's actions
        # lead off the domain, those that go least far stay allowed.
        allowed = overshoot <= overshoot.min(axis=1, keepdims=True) + _ALLOWED_OVERSHOOT
        # A move by the fraction f of a cell has a variance of at least f (1 - f), which is largest for half a cell.
        fractions = np.minimum(longest_moves[:, allowed].max(axis=1) / grid.spacings, 0.5)
        self.step.least_variances = fractions * (1 - fractions)
        return allowed, bool(is_always_the_same)
