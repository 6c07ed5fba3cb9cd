"""`Formulas` calls the drift, the volatility and the costs of a `ContinuousModel`, and checks what they return.

Both the particles and the grid reach the user's code only through this class. Arrays have the five axes of `layout.py`,
[components, Z, B, n, A], of which any may have length 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfrl.problems.constraints.box import Box
from mfrl.problems.continuous.grid import Grid, by_coordinate
from mfrl.problems.continuous.law import Crowd, GridCrowd, Law, Reading
from mfrl.problems.continuous.layout import Layout, WrongShape
from mfrl.problems.dynamics.costs import LARGEST_COST, first_invalid_cost
from mfrl.problems.noise import Noise
from mfrl.support.checks import Floats, format_array
from mfrl.support.deadline import check_deadline

# The lengths (Z, B, A) at which new formulas are tried. They differ, so that a result with two swapped cannot pass.
_TRIAL_NOISES = 3
_TRIAL_BATCH = 4
_TRIAL_ACTIONS = 5
_TRIAL_NODES = 7  # Along each axis.
# Without a horizon, a formula must be the same at all these steps.
_TRIAL_STEPS = np.append(np.arange(1000.0), np.geomspace(1000, 1e6, 50).round())
# If a formula is not finite at a bound of the actions, as -log(a) is at 0, they stay inside by this share of the width.
_INSET = 1e-9
_ROUNDING = 1e-9  # Results are the same if they differ by less than this share of the largest.


@dataclass(frozen=True)
class Situation:
    """The arguments of one call of a formula.

    Attributes:
        crowd: the populations. The formula is evaluated at their positions.
        actions: the actions at each position, or None for the terminal cost.
        z: the values of the common noise, or None without any.
        steps: the number of each population's step.
        readings: the statistics that formulas have read in this situation, which each call adds to.
        changes: amounts that are added to some statistics, by their keys in `readings`, for finite differences.
    """

    crowd: Crowd
    actions: Floats | None
    z: Floats | None
    steps: Floats
    readings: dict[str, Reading] = field(default_factory=dict)
    changes: dict[str, Floats] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The full lengths (Z, B, n, A)."""
        n_noises = 1 if self.z is None else self.z.shape[1]
        n_actions = 1 if self.actions is None else self.actions.shape[4]
        return n_noises, self.steps.shape[2], self.crowd.positions.shape[3], n_actions


def by_population(values: Any) -> Floats:
    """Return a number [B] or a vector [B, components] for each population as an array with five axes."""
    array = np.asarray(values, float)
    return array.reshape(len(array), -1).T[:, None, :, None, None]


class Formulas:
    """The user's formulas, by the names "drift", "volatility", "cost" and "terminal_cost".

    Attributes:
        dt: the length of a step.
        reads: for each formula, the names of the statistics that it has read in its trials.
        depends_on_time: whether the trials have shown that some formula depends on the time.
    """

    def __init__(
        self, formulas: dict[str, Any], domain: Box, actions: Box, noise: Noise | None, dt: float
    ) -> None:
        """A formula is a function, a constant array, or None if the model lacks it. Call `try_out` next."""
        self._formulas = formulas
        self._vectors = (domain.low.ndim > 0, actions.low.ndim > 0)
        self._dimensions = domain.low.size
        self._actions = actions
        self._noise = noise
        self.dt = dt
        self._is_flat = dict.fromkeys(formulas, True)
        self.reads: dict[str, set[str]] = {name: set() for name in formulas}
        self.depends_on_time = False

    def has(self, name: str) -> bool:
        return self._formulas[name] is not None

    def any_reads(self, statistic: str) -> bool:
        return any(statistic in names for names in self.reads.values())

    def step(self, situation: Situation) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the next position along each axis, before any boundary."""
        means = situation.crowd.positions + self.dt * self.evaluate("drift", situation)
        return means, self.dt * np.square(self.evaluate("volatility", situation))

    def evaluate(self, name: str, situation: Situation) -> Floats:
        """Return the result of a formula, or raise an error that says at which position and action it is faulty."""
        formula = self._formulas[name]
        if not callable(formula):
            return np.asarray(formula).reshape(-1, 1, 1, 1, 1)
        result = self._call(name, formula, situation, Layout(situation.shape, self._is_flat[name]))
        if (index := first_invalid_cost(result)) is not None:
            value = "NaN" if np.isnan(result[index]) else f"{result[index]:g}"
            raise ValueError(
                f"{name} is {value} {self._describe(situation, index[1:])}. It must be finite (under {LARGEST_COST:g}) "
                "for all actions, in the domain and wherever else agents go"
            )
        return result

    @np.errstate(all="ignore")
    def _call(self, name: str, formula: Callable[..., Any], situation: Situation, layout: Layout) -> Floats:
        """Return a formula's result, of which only the shape is checked."""
        check_deadline()
        has_vector_positions, has_vector_actions = self._vectors
        x = layout.to_user(situation.crowd.positions, is_vector=has_vector_positions)
        law = Law(situation.crowd, layout, self._vectors, situation.readings, situation.changes)
        if name == "terminal_cost":
            returned = formula(x, law)
        else:
            assert situation.actions is not None
            a = layout.to_user(situation.actions, is_vector=has_vector_actions)
            z = None
            if situation.z is not None and self._noise is not None:
                z = layout.to_user(situation.z, is_vector=self._noise.values.ndim > 1)
            returned = formula(x, a, law, z, layout.to_user(self.dt * situation.steps, is_vector=False))

        # A drift has a component for each coordinate, a cost has one, and a volatility may have either number.
        lengths = {"drift": [self._dimensions], "volatility": [1, self._dimensions]}.get(name, [1])
        for_each = x.shape[1:] if has_vector_positions else x.shape
        try:
            result, _ = layout.from_user(name, returned)
            if len(result) not in lengths:
                raise WrongShape((len(result), *for_each) if len(result) > 1 else np.shape(returned))
        except WrongShape as error:
            wanted = " or ".join(dict.fromkeys(str(for_each if n == 1 else (n, *for_each)) for n in lengths))
            raise ValueError(
                f"{name} returned shape {error} for x of shape {x.shape}, the first of them "
                f"{self._describe(situation, (0, 0, 0, 0))}. It must return shape {wanted}"
                + (", as the coordinate is the first axis" if has_vector_positions else "")
            ) from None
        return result

    def _describe(self, situation: Situation, index: tuple[int, ...]) -> str:
        """Return words for the arguments of one case, whose index is on the axes (Z, B, n, A)."""

        def text(array: Floats) -> str:
            components = np.moveaxis(np.broadcast_to(array, (len(array), *situation.shape)), 0, -1)[index]
            return f"{components[0]:.6g}" if len(components) == 1 else format_array(components)

        words = f"at the position x={text(situation.crowd.positions)}"
        if situation.actions is None:
            return words
        words += f" under the action a={text(situation.actions)}, with t={text(self.dt * situation.steps)}"
        return words if situation.z is None else f"{words} and z={text(situation.z)}"

    # Trying new formulas.

    def trial_situation(self, grid: Grid, steps: Floats) -> Situation:
        """Return a situation with random laws on the grid and random actions, with a population for each step."""
        rng = np.random.default_rng(0)
        low, high = np.atleast_1d(self._actions.low), np.atleast_1d(self._actions.high)
        shares = rng.random((len(low), 1, 1, grid.size, _TRIAL_ACTIONS))
        actions = by_coordinate(low, shares) + by_coordinate(high - low, shares) * shares
        laws = rng.dirichlet(np.ones(grid.size), len(steps))
        action_mean = by_population(rng.uniform(low, high, (len(steps), len(low))))
        z = None
        if self._noise is not None:
            chosen = np.linspace(0, len(self._noise.values) - 1, _TRIAL_NOISES).astype(int)
            z = by_population(self._noise.values[chosen]).swapaxes(1, 2)
        return Situation(GridCrowd(grid, laws, action_mean), actions, z, by_population(steps))

    def try_out(self, grid: Grid, horizon: int | None) -> None:
        """Call each formula on a coarse copy of the grid, so that a mistake shows at once, and note what it does."""
        coarse = replace(grid, counts=(_TRIAL_NODES,) * len(grid.counts))
        steps = np.linspace(0, (horizon or 1) - 1, _TRIAL_BATCH).round()
        for name, formula in self._formulas.items():
            if not callable(formula):
                continue
            situation = self.trial_situation(coarse, steps)
            if name == "terminal_cost":
                laws = np.random.default_rng(0).dirichlet(np.ones(coarse.size), len(steps))
                situation = Situation(GridCrowd(coarse, laws), None, None, situation.steps)
            try:
                result = self.evaluate(name, situation)
            except (ValueError, TypeError, IndexError) as error:
                arguments = "(x, law)" if name == "terminal_cost" else "(x, a, law, z, t)"
                error.add_note(
                    f"{name} is called as {name}{arguments}, with arrays. For a choice, use np.where."
                )
                raise
            self.reads[name] = {reading.name for reading in situation.readings.values()}
            self._require_independent_cases(name, formula, situation, result)
            self._is_flat[name] = not self._agrees_when_compact(name, formula, situation, result)
            if name != "terminal_cost" and horizon is None:
                self.depends_on_time |= self._differs_later(name, coarse)

    def _require_independent_cases(
        self, name: str, formula: Callable[..., Any], situation: Situation, result: Floats
    ) -> None:
        """Raise an error if a formula's result for one case depends on the other cases in the call."""
        half = math.prod(situation.shape) // 2

        def with_other_cases_altered(*arguments: Any) -> Any:
            for argument in arguments:
                if isinstance(argument, np.ndarray):
                    argument[..., half:] = argument[..., :1]
            x = arguments[0]
            x[..., -2:] += np.ptp(x) * np.array([-2, 2])  # This changes x.min() and x.max() too.
            return formula(*arguments)

        def first_half(array: Floats) -> Floats:
            return np.broadcast_to(array, (len(array), *situation.shape)).reshape(len(array), -1)[:, :half]

        altered = self._call(name, with_other_cases_altered, situation, Layout(situation.shape, is_flat=True))
        if not _are_close(first_half(altered), first_half(result)):
            raise ValueError(
                f"{name} gave two results for the same arguments. It must not be random, and must treat each entry of "
                "x and a alone: write law.mean for x.mean(), and axis=0 in a sum over the coordinates"
            )

    def _agrees_when_compact(
        self, name: str, formula: Callable[..., Any], situation: Situation, result: Floats
    ) -> bool:
        try:
            compact = self._call(name, formula, situation, Layout(situation.shape, is_flat=False))
        except Exception:
            # The formula has worked in the flat layout, so the layout is to blame for any error.
            return False
        return _are_close(compact, result)

    def _differs_later(self, name: str, grid: Grid) -> bool:
        situation = self.trial_situation(grid, _TRIAL_STEPS)
        at_the_start = replace(situation, steps=np.zeros_like(situation.steps), readings={})
        formula, layout = self._formulas[name], Layout(situation.shape, self._is_flat[name])
        assert callable(formula)
        # A function of t may overflow at a late step, so its result is not checked here.
        later = self._call(name, formula, situation, layout)
        return not _are_close(later, self.evaluate(name, at_the_start))

    def usable_actions(self, grid: Grid) -> tuple[Floats, Floats]:
        """Return the lowest and the highest action [k] to try: the bounds, unless a formula is not finite there."""
        low, high = np.atleast_1d(self._actions.low), np.atleast_1d(self._actions.high)
        situation = self.trial_situation(grid, np.zeros(1))
        assert situation.actions is not None
        usable = np.stack([low, high])
        for component, inset in enumerate(_INSET * (high - low)):
            for side, inwards in enumerate((inset, -inset)):
                actions = situation.actions.copy()
                actions[component] = usable[side, component]
                if not self._are_finite(replace(situation, actions=actions)):
                    usable[side, component] += inwards
        return usable[0], usable[1]

    def _are_finite(self, situation: Situation) -> bool:
        try:
            for name in ("drift", "volatility", "cost"):
                self.evaluate(name, situation)
        except ValueError:
            return False
        return True


def _are_close(one: Floats, other: Floats) -> bool:
    return bool(np.abs(one - other).max() <= _ROUNDING * np.abs(other).max())
