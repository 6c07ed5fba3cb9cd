"""The method `grid` of `solve`, for a `ContinuousModel`: a plan on its grid, turned into a policy for real particles.

1. The planner of finite models solves the grid's model, on ever narrower menus of actions.
2. That plan gives a few policies, such as its best continuous actions, its mean actions, and its mixtures. Particles
   are simulated under each, and the cheapest stays.
3. If the population strays from the plan, feedback on its mean is added, and stays if it makes the policy cheaper.

Without a horizon, a policy cannot go by the step. It then takes the actions of the nearest planned law. The files of
`solvers/continuous/` have the parts. Arrays are for T steps, R regimes and S nodes.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mfrl.policies.base import Policy
from mfrl.policies.continuous import MeanFeedbackPolicy, MixedPolicy
from mfrl.policies.lookup import LookupPolicy
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics, dynamics_of
from mfrl.solvers.continuous.feedback import measure_gains, shifts_of
from mfrl.solvers.continuous.menus import Menu
from mfrl.solvers.continuous.particles import Trial, best_trial, run_trial, warn_of_faults_of_the_grid
from mfrl.solvers.continuous.polishing import GridSolution
from mfrl.solvers.continuous.refinement import ROUGH_TOLERANCE, Refined, refine
from mfrl.solvers.method import Method
from mfrl.solvers.planning.plan import ControlProblem
from mfrl.solvers.planning.search import Search
from mfrl.solvers.planning.search_state import softened
from mfrl.solvers.portfolio.context import Context
from mfrl.solvers.solution import PolicySolution, Solution
from mfrl.support.checks import Floats
from mfrl.support.deadline import offering
from mfrl.support.notes import collecting_warnings
from mfrl.support.seeds import draw_key, stream

# These three are for the effort 1. The first two are shares of the scale of the costs.
_TOLERANCE = 3e-5  # That of the last search.
_ACCURACY = 3e-4  # That of the last menu.
_PASSES = 60  # In each of a search's rounds.
_FEWEST_PASSES = 10
_ROUNDS = 4

_STRAYING = 0.25  # The mean has strayed from the plan if it is this many cells away.

# Without a horizon, a plan has this many times the steps that matter, 1 / (1 - discount), within the next two limits.
_LOOKAHEADS = 4
_FEWEST_STEPS = 20
_MOST_STEPS = 300
# A future that is longer ends in a stationary tail. If the transitions depend on the law, that takes a call of the model
# for each node, and is left out if those calls would return more than this many numbers.
_MOST_TAIL_ENTRIES = 5e6


def why_not(problem: Dynamics) -> str | None:
    """Return why this method does not suit the problem. If it does, return None, and `solve` may call `run`."""
    return None if isinstance(problem, ContinuousDynamics) else "grid needs a ContinuousModel"


def run(model: ContinuousDynamics, context: Context) -> Solution:
    """Return the policy that costs the particles least. Its notes are the warnings about the grid."""
    law = model.starts.mean(axis=0)
    key = draw_key(stream(context.key, 6))
    planner = _Planner(model, context.work.effort)
    plan = planner.plan(law)
    with offering(lambda: planner.as_solution(plan)):
        policies = {name: planner.lookup(plan, actions) for name, actions in plan.actions.items()}
        if plan.may_gain_from_mixing:
            menu = np.moveaxis(plan.menu.actions, 0, -1).copy()
            policies["mixed"] = MixedPolicy(
                model.spec, *planner.tables(plan, plan.solution.flow.kernels), menu
            )
        name, trial = best_trial(model, policies, law, key)

    with offering(lambda: PolicySolution(trial.policy)):
        if name != "mixed" and _may_gain_from_feedback(model, plan, trial):
            _, reacting = best_trial(model, planner.with_feedback(plan, trial), law, key)
            trial = min(trial, reacting, key=lambda each: each.cost.mean)
        # The grid stands for the mean field, so it must not be blamed for what a few agents pay beyond that.
        mean_field = dynamics_of(context.stated)
        assert isinstance(mean_field, ContinuousDynamics)
        checked = trial if model.is_mean_field else run_trial(mean_field, trial.policy, law, key)
        with collecting_warnings(UserWarning) as notes:
            warn_of_faults_of_the_grid(plan.grid_model.step, checked, law, plan.spread_per_step)
    return PolicySolution(trial.policy, notes=tuple(notes))


def _may_gain_from_feedback(model: ContinuousDynamics, plan: Refined, trial: Trial) -> bool:
    """Return whether the population's mean strays from the plan, and the agents care. On a circle, it says little.

    Without chance it may stray too: if the mean is unstable, the grid's small errors grow from step to step.
    """
    grid = model.grid
    if grid.boundary == "wrap" or not any(model.formulas.reads.values()):
        return False
    if model.noise is not None or not model.is_mean_field:
        return True
    steps = min(_trusted_steps(plan), trial.paths.laws.shape[1])
    errors = (trial.paths.laws[:, :steps].mean(axis=0) - plan.solution.flow.laws[:steps, 0]) @ grid.nodes.T
    return bool(model.formulas.reads["drift"]) and bool((np.abs(errors) > _STRAYING * grid.spacings).any())


def _trusted_steps(plan: Refined) -> int:
    """Return the steps of a plan that may be followed. Without a horizon, its artificial end distorts the last third."""
    flow = plan.solution.flow
    return flow.model.horizon or 2 * flow.scenario.steps // 3


class _Planner:
    """Makes plans for a continuous model with the work that an effort allows, and policies from those."""

    def __init__(self, model: ContinuousDynamics, effort: float) -> None:
        self._model = model
        self._effort = effort

    def plan(
        self,
        law: Floats,
        first_step: int = 0,
        first_actions: Floats | None = None,
        first_menu: Menu | None = None,
    ) -> Refined:
        """Return the plan from a law [S]. The other arguments are those of `refine`, for a plan that follows another."""

        def search(grid_model: ModelDynamics, first_kernels: Floats | None, tol: float) -> GridSolution:
            first_guess = 0 if first_kernels is None else softened(first_kernels)
            passes = max(math.ceil(_PASSES * self._effort), _FEWEST_PASSES)
            problem = _whole_future(grid_model, law)
            return GridSolution.of(
                Search(problem, tol, _ROUNDS, first_guess, passes_per_round=passes).run_quietly()
            )

        rough = refine(
            self._model,
            law,
            partial(search, tol=ROUGH_TOLERANCE),
            _ACCURACY / self._effort,
            first_actions=first_actions,
            first_menu=first_menu,
            first_step=first_step,
            as_result=self.as_solution,
        )
        with offering(lambda: self.as_solution(rough)):
            kernels = rough.solution.flow.kernels
            exact = replace(
                rough, solution=search(rough.grid_model.dynamics, kernels, _TOLERANCE / self._effort)
            )
            _ = exact.polished  # This takes time too, and must not be left until a time limit has passed.
        return exact

    def tables(self, plan: Refined, decisions: Floats) -> tuple[Floats, Floats]:
        """Return a plan's decisions [T, R, S, ...] and its laws, in the form that a `LookupPolicy` takes."""
        flow = plan.solution.flow
        laws = flow.laws[:-1]
        if self._model.horizon:
            return decisions[:, :, None].copy(), laws[:, :, None].copy()
        # A stationary tail is the plan's last step, and stands for all later laws.
        kept = [*range(_trusted_steps(plan)), *([-1] if flow.scenario.tail.is_stationary else [])]
        return decisions[kept].swapaxes(0, 1)[None].copy(), laws[kept].swapaxes(0, 1)[None].copy()

    def lookup(self, plan: Refined, actions: Floats) -> Policy:
        """Return the policy that takes these actions [k, T, R, S] along the plan."""
        return LookupPolicy(self._model.spec, *self.tables(plan, np.moveaxis(actions, 0, -1)))

    def as_solution(self, plan: Refined) -> Solution:
        return PolicySolution(self.lookup(plan, plan.polished.best))

    def with_feedback(self, plan: Refined, trial: Trial) -> dict[str, Policy]:
        """Return the plan's policies with feedback on the mean, for as far as chance has moved that in a trial."""
        gains_by_name = measure_gains(
            plan,
            shifts_of(self._model.grid, trial),
            lambda law, step, actions: self.plan(law, step, actions, plan.menu),
            _trusted_steps(plan),
            by_step=self._model.horizon is not None,
        )
        return {
            name: MeanFeedbackPolicy(
                self._model.spec, *self.tables(plan, np.moveaxis(plan.actions[name], 0, -1)), gains
            )
            for name, gains in gains_by_name.items()
        }


def _whole_future(grid_model: ModelDynamics, law: Floats) -> ControlProblem:
    """Return the problem of planning from a law to the horizon, or far enough that the later steps hardly matter."""
    if grid_model.horizon:
        return ControlProblem.over(grid_model, law, grid_model.horizon)
    wanted_steps = _LOOKAHEADS * grid_model.objective.lookahead
    if wanted_steps <= _MOST_STEPS:
        return ControlProblem.over(grid_model, law, max(math.ceil(wanted_steps), _FEWEST_STEPS))
    tail_entries = grid_model.n_states * grid_model.functions.entries
    if grid_model.structure.transitions_depend_on_law and tail_entries > _MOST_TAIL_ENTRIES:
        return ControlProblem.over(grid_model, law, _MOST_STEPS)
    return ControlProblem.endless(grid_model, law, _MOST_STEPS)


# This is the method's entry in `registry.py`.
METHOD = Method("grid", why_not, run)
