"""The plans from which `solve` makes its policy for a `ContinuousModel`, and those policies.

A plan comes from the search of finite models, on ever narrower menus of actions. Usually one plan covers the horizon,
or as much of an endless future as matters. But the population's mean may be unstable, so that a small change of an
early action has a huge effect later. The search then fails on a long plan. So the steps are planned in overlapping
*windows*, of which only the first half is kept. An unstable mean also makes the distant future matter little for the
best action.

Without a horizon, a policy cannot go by the step. It then takes the actions of the nearest planned law.

Arrays are for T steps, R regimes, S nodes, d dimensions, and k components of an action.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfrl.policies.base import Policy
from mfrl.policies.continuous import MeanFeedbackPolicy, MixedPolicy
from mfrl.policies.lookup import LookupPolicy
from mfrl.problems.continuous.grid_model import PLAIN, GridModel, Setting
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.solvers.continuous.feedback import FEEDBACKS, corrected_for_regimes, measure_gains
from mfrl.solvers.continuous.menus import Menu
from mfrl.solvers.continuous.polishing import GridSolution
from mfrl.solvers.continuous.refinement import ROUGH_TOLERANCE, Refined, refine
from mfrl.solvers.planning.plan import ControlProblem
from mfrl.solvers.planning.search import Search
from mfrl.solvers.planning.search_state import softened
from mfrl.solvers.solution import PolicySolution, Solution
from mfrl.support.checks import Floats
from mfrl.support.deadline import offering

# These three are for the effort 1. The first two are shares of the scale of the costs.
_TOLERANCE = 3e-5  # That of the last search.
_ACCURACY = 3e-4  # That of the last menu.
_PASSES = 60  # In each of a search's rounds.
_FEWEST_PASSES = 10
_ROUNDS = 4

# Without a horizon, a plan has this many times the steps that matter, 1 / (1 - discount), within the next two limits.
_LOOKAHEADS = 4
_FEWEST_STEPS = 20
_MOST_STEPS = 300
_MOST_STEPS_AT_A_LOW_EFFORT = 60  # A lower effort than 1 lowers the most steps, but no further than this.
# A future that is longer ends in a stationary tail. If the transitions depend on the law, that takes a call of the
# model for each node, and is left out if those calls would return more than this many numbers.
_MOST_TAIL_ENTRIES = 5e6

# Within one window, an unstable mean may grow by this factor. But a window has at least the next number of steps.
_MOST_GROWTH = 200
_FEWEST_WINDOW_STEPS = 6


class Window(NamedTuple):
    """A plan, and the indices of those of its steps that the policy follows."""

    plan: Refined
    kept: list[int]


class Planner:
    """Makes the plans for a continuous model with the work that an effort allows, and policies from them.

    Attributes:
        windows: the plans so far, in the order of time.
        growth: the factor by which one step magnifies a shift of the population's mean, if agents do not react.
    """

    def __init__(self, model: ContinuousDynamics, effort: float) -> None:
        self._model = model
        self._effort = effort
        self.windows: list[Window] = []
        self.growth = 0.0

    def plan_from(self, law: Floats) -> None:
        """Make the plans for a population that starts from the law [S], and keep them in `windows`."""
        horizon = self._model.horizon
        self.growth = _growth_of_the_mean(self._model, law)
        longest = math.inf
        if self.growth > 1:
            longest = max(math.log(_MOST_GROWTH, self.growth), _FEWEST_WINDOW_STEPS)
        if horizon is None:
            wanted = max(_LOOKAHEADS * self._model.objective.lookahead, _FEWEST_STEPS)
            most_steps = max(_MOST_STEPS * min(self._effort, 1), _MOST_STEPS_AT_A_LOW_EFFORT)
            steps = math.ceil(min(wanted, longest, most_steps))
            # The plan's artificial end distorts its last steps. A stationary tail comes after them, as the very last.
            kept = list(range(steps // 2 if longest < wanted else 2 * steps // 3))
            plan = self._plan(law, PLAIN, steps, kept, wants_tail=min(wanted, longest) > most_steps)
            self.windows = [
                Window(plan, [*kept, -1] if plan.solution.flow.scenario.tail.is_stationary else kept)
            ]
            return
        first = 0
        while first < horizon:
            steps = int(min(horizon - first, longest))
            kept = list(range(steps if first + steps == horizon else steps // 2))
            setting = Setting(first_step=first)
            self.windows.append(Window(self._plan(law, setting, steps, kept), kept))
            law = self.windows[-1].plan.mean_law(len(kept))
            first += len(kept)

    def without_shocks(self) -> "Planner":
        """Return a planner whose plans leave the common shocks out. Their searches start from this one's plans."""
        other = Planner(self._model, self._effort)
        other.growth = self.growth
        law = self.windows[0].plan.mean_law(0)
        for window in self.windows:
            setting = window.plan.grid_model.setting._replace(adds_shocks=False)
            plan = self._plan_like(window, law, setting)
            other.windows.append(Window(plan, window.kept))
            law = plan.mean_law(len(window.kept))
        return other

    def _plan(
        self,
        law: Floats,
        setting: Setting,
        steps: int,
        kept: list[int],
        *,
        wants_tail: bool = False,
        first_actions: Floats | None = None,
        first_menu: Menu | None = None,
    ) -> Refined:
        """Return the plan of so many steps from a law [S]. See `refine` for the other arguments."""

        def search(grid_model: ModelDynamics, first_kernels: Floats | None, tol: float) -> GridSolution:
            has_tail = wants_tail and _can_afford_a_tail(grid_model)
            problem = (ControlProblem.endless if has_tail else ControlProblem.over)(grid_model, law, steps)
            first_guess = 0 if first_kernels is None else softened(first_kernels)
            passes = max(math.ceil(_PASSES * self._effort), _FEWEST_PASSES)
            return GridSolution.of(
                Search(problem, tol, _ROUNDS, first_guess, passes_per_round=passes).run_quietly()
            )

        def as_solution(plan: Refined) -> Solution | None:
            """Return the result if a time limit passes now. It needs a plan for all steps."""
            if setting != PLAIN or len(kept) < (self._model.horizon or 0):
                return None
            return PolicySolution(self._lookup([Window(plan, kept)], "best"))

        rough = refine(
            self._model,
            law,
            partial(search, tol=ROUGH_TOLERANCE),
            _ACCURACY / self._effort,
            first_actions=first_actions,
            first_menu=first_menu,
            setting=setting,
            as_result=as_solution,
        )
        with offering(lambda: as_solution(rough)):
            solution = search(
                rough.grid_model.dynamics, rough.solution.flow.kernels, _TOLERANCE / self._effort
            )
            exact = replace(rough, solution=solution)
            _ = exact.polished  # This takes time too, and must not be left until a time limit has passed.
        return exact

    # Policies.

    def _tables(self, windows: list[Window], by_window: list[Floats]) -> tuple[Floats, Floats]:
        """Return the windows' decisions [T, R, S, ...] and their laws, in the form that a `LookupPolicy` takes."""
        decisions = np.concatenate([own[window.kept] for own, window in zip(by_window, windows, strict=True)])
        laws = np.concatenate([plan.solution.flow.laws[:-1][kept] for plan, kept in windows])
        if self._model.horizon:
            return decisions[:, :, None], laws[:, :, None]
        return decisions.swapaxes(0, 1)[None].copy(), laws.swapaxes(0, 1)[None].copy()

    def _tables_of_actions(self, windows: list[Window], name: str) -> tuple[Floats, Floats]:
        return self._tables(windows, [np.moveaxis(plan.actions[name], 0, -1) for plan, _ in windows])

    def _lookup(self, windows: list[Window], name: str) -> Policy:
        return LookupPolicy(self._model.spec, *self._tables_of_actions(windows, name))

    def policies(self) -> dict[str, Policy]:
        """Return a policy for each kind of the plans' `actions`, and perhaps one for their mixtures, by name."""
        first_plan = self.windows[0].plan
        policies = {name: self._lookup(self.windows, name) for name in first_plan.actions}
        if len(self.windows) == 1 and first_plan.may_gain_from_mixing:  # Each window has a menu of its own.
            tables = self._tables(self.windows, [first_plan.solution.flow.kernels])
            policies["mixed"] = MixedPolicy(self._model.spec, *tables, first_plan.menu.by_node)
        return policies

    def policies_with_feedback(self, shifts: Floats) -> dict[str, Policy]:
        """Return policies that also react to the mean, as measured by shifting the population by `shifts` [d]."""
        by_step = self._model.horizon is not None
        gains, corrected = [], []
        for window in self.windows:
            replan = partial(self._replan, window)
            n_kept = sum(step >= 0 for step in window.kept)  # A stationary tail does not count.
            gains.append(measure_gains(window.plan, shifts, replan, n_kept, by_step=by_step))
            if self._model.spec.has_regimes:
                corrected.append(np.moveaxis(corrected_for_regimes(window.plan, replan, n_kept), 0, -1))

        def with_feedback(tables: tuple[Floats, Floats], kind: str) -> Policy:
            all_gains = np.concatenate([of_window[kind] for of_window in gains])
            return MeanFeedbackPolicy(self._model.spec, *tables, all_gains, is_carried=kind == "carried")

        policies = {
            kind: with_feedback(self._tables_of_actions(self.windows, name), kind)
            for kind, name in FEEDBACKS.items()
        }
        if corrected:
            policies["corrected"] = with_feedback(self._tables(self.windows, corrected), "best")
        return policies

    def _replan(self, window: Window, law: Floats, step: int, regime: int | None) -> Refined:
        """Return a plan from another law at one of a window's steps, and perhaps from a known regime."""
        setting = window.plan.grid_model.setting
        return self._plan_like(
            window, law, setting._replace(first_step=setting.first_step + step, first_regime=regime)
        )

    def _plan_like(self, window: Window, law: Floats, setting: Setting) -> Refined:
        """Return a plan in another setting. Its search starts from the window's plan, and it ends where that does."""
        plan = window.plan
        scenario = plan.solution.flow.scenario
        has_tail = scenario.tail.is_stationary
        skipped = setting.first_step - plan.grid_model.setting.first_step
        return self._plan(
            law,
            setting,
            scenario.steps - int(has_tail) - skipped,
            window.kept,
            wants_tail=has_tail,
            first_actions=np.moveaxis(plan.polished.best[:, skipped:], 0, -1),
            first_menu=plan.menu,
        )


def _can_afford_a_tail(grid_model: ModelDynamics) -> bool:
    tail_entries = grid_model.n_states * grid_model.functions.entries
    return tail_entries <= _MOST_TAIL_ENTRIES or not grid_model.structure.transitions_depend_on_law


def _growth_of_the_mean(model: ContinuousDynamics, law: Floats) -> float:
    """Return by what factor one step magnifies a shift of the whole population, while all take the middle action.

    Agents whose drift ignores the population correct such a shift on their own, and then the result is 0.
    """
    if not model.formulas.reads["drift"] or model.grid.boundary == "wrap":
        return 0.0
    grid = model.grid
    grid_model = GridModel(model, Menu.whole(model).middle, law)

    def means_before_and_after(law: Floats) -> Floats:
        z = model.noise.values[:1] if model.noise is not None and model.spec.has_regimes else None
        next_means, _ = grid_model.step.moments(grid_model.transition.situation(law[None, :, None], z))
        return np.stack([grid.nodes @ law, next_means[:, 0, :, 0] @ law])

    unshifted = means_before_and_after(law)
    changes = [
        means_before_and_after(grid.shifted(law, shift)) - unshifted for shift in np.diag(grid.spacings)
    ]
    before, after = np.stack(changes, axis=-1)
    return float(np.abs(np.linalg.eigvals(after @ np.linalg.pinv(before))).max())
