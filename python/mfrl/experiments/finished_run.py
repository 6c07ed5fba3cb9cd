"""What a report is made from: an experiment with its solutions and its summary.

The summary holds only costs. A figure that shows what a policy does therefore simulates it again, here. If the
experiment has a *record*, that recorded series is replayed in place of the model's common noise.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mfrl.evaluation.paths import Paths
from mfrl.evaluation.simulate import simulate
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.report.wording import show_start
from mfrl.experiments.verdict.random_streams import REPORT_STREAM
from mfrl.experiments.verdict.solutions import Solutions, has_value_function, solution_for
from mfrl.problems.dynamics.interface import dynamics_of, mean_field_of
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.population import model_of
from mfrl.records.untried import penalised_model, untried_pairs
from mfrl.solvers.planning.whole_future import PlanningWork, PlanResult, plan_over_time, plan_stationary
from mfrl.support.checks import Floats
from mfrl.support.seeds import stream

_MAX_STEPS = 1000  # No figure shows a longer episode.
_MIN_STEPS = 10  # Nor a shorter one, unless the problem ends sooner.
_SHOWN_WEIGHT = 0.95  # Under a discount, a figure shows the steps that have this share of the cost's weight.
# Under the long-run average, it shows twice as many steps as the law needs to come this near to its last one.
_SETTLED_DISTANCE = 0.005

# A plan counts as converged if it leaves at most this fraction of its cost to be saved.
PLAN_TOLERANCE = 1e-3
_PLANNING_ROUNDS = 6


@dataclass(frozen=True)
class FinishedRun:
    """An experiment whose solvers have finished, and whose policies have been evaluated.

    Attributes:
        experiment: the config, the problem, the solvers, and the starts (initial laws).
        solutions: each solver's solutions by its label: a single one, or one for each start or for each repeat.
        summary: the contents of `summary.json`.
        what_if: those of `what_if.json`, which `full_run.py` fills in before the report is written.
    """

    experiment: Experiment
    solutions: Solutions
    summary: Mapping[str, Any]
    what_if: dict[str, Any] = field(default_factory=dict)

    def first_solution(self, solver: Solver) -> Any:
        return self.solutions[solver.label][0]

    def solvers_with_values(self) -> list[Solver]:
        """Return the solvers whose solution has a value function, such as value iteration, Q-learning and DDPG."""
        return [
            solver for solver in self.experiment.solvers if has_value_function(self.first_solution(solver))
        ]

    @property
    def recommended_solver(self) -> Solver:
        return next(
            solver for solver in self.experiment.solvers if solver.label == self.summary["decision"]["solver"]
        )

    @cached_property
    def shown_steps(self) -> int:
        """The number of steps that a figure shows: those that carry the weight, unless a horizon was given."""
        problem = self.experiment.problem
        objective = dynamics_of(problem).objective
        if (horizon := self.experiment.horizon or objective.horizon) is not None:
            return min(horizon, _MAX_STEPS)
        if objective.is_average:
            laws = self.simulate(problem, self.recommended_solver, 0, steps=_MAX_STEPS).laws[0]
            n_unsettled = np.flatnonzero(np.abs(laws - laws[-1]).sum(axis=1) > _SETTLED_DISTANCE).max(
                initial=0
            )
            steps = 2 * int(n_unsettled)
        else:
            steps = (
                math.ceil(math.log(1 - _SHOWN_WEIGHT, objective.discount)) if objective.discount > 0 else 1
            )
        return int(min(max(steps, _MIN_STEPS), _MAX_STEPS, objective.length))

    @cached_property
    def planned_model(self) -> FiniteModel | None:
        """The model on which the limits are priced, or None for a black box or particles.

        If the recommended policy keeps to what the model's log has tried, so must a plan.
        """
        model: Any = model_of(self.experiment.problem)
        if not isinstance(model, FiniteModel):
            return None
        is_cautious = self.recommended_solver.cautious_of is not None
        return penalised_model(model, untried_pairs(model)) if is_cautious else model  # type: ignore[arg-type]

    @cached_property
    def first_plan(self) -> PlanResult | None:
        """A plan from the first start, which gives the prices of the limits. It is None without a known model."""
        return None if self.planned_model is None else self.plan_for(self.planned_model)

    def plan_for(self, model: FiniteModel) -> PlanResult:
        """Return the best plan from the first start that a small effort finds, for the mean over any noise."""
        dynamics = mean_field_of(model, "")  # The text is for an error that a FiniteModel never raises.
        start = self.experiment.starts[0]
        # A problem without a horizon goes on after a figure ends, so the plan is half as long again.
        work = PlanningWork(tol=PLAN_TOLERANCE, rounds=_PLANNING_ROUNDS, longest=self.shown_steps * 3 // 2)
        if dynamics.objective.is_average:
            # This finds the best stationary population, which is a plan of one step.
            return plan_stationary(dynamics, start, work)
        return plan_over_time(dynamics, start, work, steps=dynamics.horizon)

    def start_name(self, start_index: int) -> str:
        """Return the name that the report's tables give to a start."""
        return show_start(self.experiment.starts[start_index].tolist(), start_index + 1)

    def simulate(
        self,
        problem: FiniteProblem,
        solver: Solver,
        start_index: int,
        episodes: int = 1,
        steps: int | None = None,
        law: Floats | None = None,
    ) -> Paths:
        """Simulate a solver's policy from one start, for the mean field. All solvers meet the same noise.

        With a record, there are at most as many episodes as it has. By default it takes the `shown_steps`.
        A `law` replaces that of the start.
        """
        config = self.experiment.config
        recorded_noise = None
        if self.experiment.record is not None:
            recorded_noise = self.experiment.record.episodes[:episodes]
            episodes = len(recorded_noise)
        return simulate(
            problem,
            solution_for(solver, self.solutions, start_index).policy,
            self.experiment.starts[start_index] if law is None else law,
            horizon=steps or self.shown_steps,
            episodes=episodes,
            seed=stream(config.seed, REPORT_STREAM, start_index),
            progress=False,
            noise=recorded_noise,
        )

    def noise_clause(self, episodes: int = 1) -> str:
        """Return a clause for a caption that says which noise the episodes met. It is empty if there is no noise."""
        if self.experiment.record is not None:
            which_episodes = "episode" if episodes == 1 else f"{episodes} episodes"
            return f", on the record's first {which_episodes}"
        if getattr(self.experiment.problem, "common_noise", None) is None:
            return ""
        which_paths = "one path" if episodes == 1 else f"{episodes} paths"
        return f", on {which_paths} of the common noise"
