"""Evaluates every policy of an experiment from one start (an initial law), for a problem with finitely many states.

There is one `Row` for each solver and each population: the mean field, and every N of the config's `evaluate.n_agents`.
A row holds the policy's *true cost*, which is measured by simulating the model itself, and these comparisons:

- the *best constant control*, the cheapest rule that gives each state one fixed action;
- the *benchmark*, a converged open-loop plan from `pontryagin`, if the experiment has one;
- the solver's *own estimate* of the cost, from its value function, if it has one.

An experiment may have a *record*: a recorded series that is replayed in place of the model's common noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mfrl.evaluation.constant_controls import best_constant_control, searches_every_control
from mfrl.evaluation.estimate import Estimate
from mfrl.evaluation.evaluate import evaluate
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.verdict.random_streams import CONSTANT_CONTROL_STREAM, TRUE_COST_STREAM
from mfrl.experiments.verdict.row import Row
from mfrl.experiments.verdict.solutions import (
    Solutions,
    benchmark_for,
    has_value_function,
    planner_of,
    solution_for,
)
from mfrl.problems.constraints.budgets import BudgetWarning
from mfrl.problems.dynamics.interface import Dynamics, dynamics_of
from mfrl.problems.statement.base import FiniteProblem, with_changes
from mfrl.solvers.tabular.solution import mean_value
from mfrl.support.checks import Floats
from mfrl.support.notes import collecting_warnings, warn
from mfrl.support.seeds import draw_key, stream

# The longest episode in the search for a constant control, where no horizon is given.
_MAX_SEARCH_STEPS = 4096
_NEGLIGIBLE_WEIGHT = 1e-3  # In checking a solver's estimate, steps with a smaller discount**t are left out.
# A smaller discount counts as this one in choosing how many steps that is, since log(0) fails.
_MIN_DISCOUNT = 0.1

# An estimate disagrees with the true cost if they differ by more than the sum of these two allowances.
_RELATIVE_TOLERANCE = 0.05
_STANDARD_ERRORS = 3

# Where the cost happens to be near 0, it is no measure of the error. So the relative tolerance applies to at least a
# fraction of the typical value, which is taken at a few corners of the simplex.
_MIN_SCALE_FRACTION = 0.02
_MAX_CORNERS = 16


class StartEvaluator:
    """Builds the result rows for the experiment's start number `start_index`."""

    def __init__(
        self, experiment: Experiment, problem: FiniteProblem, solutions: Solutions, start_index: int
    ) -> None:
        self._experiment = experiment
        self._config = experiment.config
        self._problem = problem
        self._solutions = solutions
        self._start_index = start_index
        self._start = experiment.starts[start_index]
        self._horizon = experiment.horizon  # The steps that are evaluated, or None for the whole future.

    def rows(self, tick: Callable[[int], object]) -> list[Row]:
        """Return a row for each population and solver. `tick(1)` advances the progress bar after each evaluation."""
        rows = []
        control = None
        for n_agents in (None, *self._config.evaluate.n_agents):  # None is the mean field.
            dynamics = dynamics_of(self._problem, n_agents, self._config.evaluate.assignment)
            # With too many constant controls to try them all, the search is a local one, and too slow to repeat.
            # N agents then keep the control that was found for the mean field.
            if control is None or searches_every_control(dynamics):
                control = self._best_constant_control(dynamics)
            # A constant control is expected to be cut back to the budgets.
            with collecting_warnings(BudgetWarning):
                constant_cost = self.true_cost(control, n_agents)
            tick(1)

            benchmark_cost = self._benchmark_cost() if n_agents is None else None
            for solver in self._experiment.solvers:
                rows.append(self._row(solver, n_agents, dynamics, constant_cost, benchmark_cost))
                tick(1)
        return rows

    def _row(
        self,
        solver: Solver,
        n_agents: int | None,
        dynamics: Dynamics,
        constant_cost: Estimate,
        benchmark_cost: float | None,
    ) -> Row:
        solution = solution_for(solver, self._solutions, self._start_index)
        with collecting_warnings(Warning) as messages:
            true_cost = self.true_cost(solution.policy, n_agents)
        for message in messages:
            warn(f"{solver.label}: {message}")

        outcomes = {
            name: {"mean": outcome.mean, "stderr": outcome.stderr}
            for name, outcome in true_cost.outcomes.items()
        }
        row = Row(
            solver=solver.label,
            start=self._start.tolist(),
            n_agents=n_agents,
            cost=true_cost.mean,
            stderr=true_cost.stderr,
            constant=constant_cost.mean,
            benchmark=benchmark_cost,
            outcomes=outcomes,
            breaches=dict(true_cost.breaches),
            exceeded=exceeded_caps(dynamics, true_cost),
            constant_exceeded=exceeded_caps(dynamics, constant_cost),
        )
        # A solver's estimate is for the mean field under the model's own noise, and can be compared only with that.
        if has_value_function(solution) and n_agents is None and self._experiment.record is None:
            return self._with_own_estimate(row, solution, true_cost)
        return row

    def _best_constant_control(self, dynamics: Dynamics) -> Floats:
        """Search for the best constant control, and return it in the form that `evaluate` takes as a policy."""
        objective = dynamics_of(self._problem).objective
        if self._horizon is not None:
            steps = self._horizon
        elif dynamics.horizon is not None:
            steps = dynamics.horizon
        else:
            steps = int(min(objective.length, _MAX_SEARCH_STEPS))
        counts_whole_future = self._horizon is None and objective.is_long
        key = draw_key(stream(self._config.seed, CONSTANT_CONTROL_STREAM, self._start_index))
        control = best_constant_control(dynamics, self._start, steps, key, whole=counts_whole_future)
        return dynamics.spec.for_users(control)

    def true_cost(
        self,
        policy: Any,
        n_agents: int | None = None,
        *,
        other_problem: FiniteProblem | None = None,
        horizon: int | None = None,
    ) -> Estimate:
        """Simulate a policy from the start. Every call has the same seed, so all policies meet the same noise.

        `other_problem` and `horizon` replace the experiment's own. Another problem never replays the record.
        """
        settings = self._config.evaluate
        record = self._experiment.record
        episodes = settings.episodes  # None lets `evaluate` choose.
        recorded_noise = None
        if record is not None and other_problem is None:
            recorded_noise = record.episodes
            if episodes is not None:
                # Round up, so that each recorded episode is replayed equally often.
                episodes = math.ceil(episodes / len(recorded_noise)) * len(recorded_noise)
        return evaluate(
            self._problem if other_problem is None else other_problem,
            policy,
            self._start,
            horizon=self._horizon if horizon is None else horizon,
            episodes=episodes,
            noise=recorded_noise,
            n_agents=n_agents,
            assignment=settings.assignment,
            seed=stream(self._config.seed, TRUE_COST_STREAM, self._start_index),
            progress=False,
        )

    def _benchmark_cost(self) -> float | None:
        """Return the benchmark plan's cost over the evaluated steps, or None if there is no converged plan."""
        planner = planner_of(self._experiment)
        plan = benchmark_for(self._experiment, self._solutions, self._start_index)
        if planner is None or plan is None:
            return None
        if len(plan.kernels) == self._config.evaluate.horizon:
            return float(plan.cost)
        # The plan has another length. Evaluate it on the model that it was made for, which may lack the common noise.
        planned_model = planner.calls[0].args[0]
        return self.true_cost(plan.policy, other_problem=planned_model).mean

    def _with_own_estimate(self, row: Row, solution: Any, true_cost: Estimate) -> Row:
        """Return the row with the solver's estimate of its cost, and with whether that disagrees with the truth."""
        problem = self._problem
        dynamics = dynamics_of(problem)
        discount = getattr(solution, "discount", dynamics.discount)
        estimate = mean_value(solution, self._start, dynamics.first_regimes)

        # The estimate covers all steps, under the solver's own discount. The true cost must be on the same terms.
        omits_steps = self._horizon is not None and discount**self._horizon > _NEGLIGIBLE_WEIGHT
        if discount != problem.discount or omits_steps:
            solvers_problem = with_changes(problem, discount=discount)
            steps = _steps_that_count(discount) if problem.horizon is None else problem.horizon
            true_cost = self.true_cost(solution.policy, other_problem=solvers_problem, horizon=steps)

        n_states = len(self._start)
        corner_laws = np.eye(min(n_states, _MAX_CORNERS), n_states)
        typical_value = np.abs(solution.value(corner_laws, 0, 0)).mean()
        scale = max(abs(estimate), abs(true_cost.mean), _MIN_SCALE_FRACTION * typical_value)
        tolerance = _RELATIVE_TOLERANCE * scale + _STANDARD_ERRORS * true_cost.stderr
        return replace(
            row,
            estimate=estimate,
            estimate_truth=true_cost.mean,
            estimate_discount=discount,
            disagrees=bool(abs(estimate - true_cost.mean) > tolerance),
        )


def _steps_that_count(discount: float) -> int:
    """Return the number of steps after which discount**t is negligible."""
    return 1 + int(math.log(_NEGLIGIBLE_WEIGHT) / math.log(max(discount, _MIN_DISCOUNT)))


def exceeded_caps(dynamics: Dynamics, evaluation: Estimate) -> list[str]:
    """Return the names of the caps that a policy exceeded on a larger share of paths than they allow.

    A cap is a limit on the population's law, and its *risk* is the share of paths on which it may be exceeded.
    Where nothing is random, no path may exceed it.
    """
    caps = dynamics.spec.caps
    if caps is None:
        return []
    allowed_shares = caps.risks if dynamics.is_random else np.zeros_like(caps.risks)
    return [
        name
        for name, allowed_share in zip(caps.names, allowed_shares, strict=True)
        if evaluation.breaches[name] > allowed_share
    ]
