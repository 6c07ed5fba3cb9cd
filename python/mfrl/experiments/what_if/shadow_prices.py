"""Finds the shadow prices of a problem's budgets and caps, for the report's figure "budgets" and its prices.

A budget limits what the agents' actions use, and a cap limits the population's law. The *shadow price* of either is
its Lagrange multiplier in an optimal open-loop plan: the cost that one more unit of it would save. If the experiment
has a suitable plan from `pontryagin`, its prices are used. Otherwise a plan is computed here, with a small effort.
All prices are for the experiment's first start (initial law).

Array axes: T steps; K limits, which are the budgets followed by the caps.
"""

from typing import Any, NamedTuple

import numpy as np

from mfrl.experiments.finished_run import PLAN_TOLERANCE, FinishedRun
from mfrl.experiments.verdict.solutions import planner_of
from mfrl.problems.dynamics.interface import Dynamics, dynamics_of
from mfrl.problems.statement.base import FiniteProblem
from mfrl.solvers.planning.plan import Plan
from mfrl.solvers.planning.whole_future import PlanResult
from mfrl.support.checks import Floats

_TINY_WEIGHT = 1e-300  # It is added to the weights of a mean, so that they never sum to 0.
_MEANING = "The price is what one more unit would save in that step"


class ExplainedPrices(NamedTuple):
    prices: Floats | None  # [T, K], or None if none were found. T may be less than the steps in the figure.
    explanation: str  # For the caption: where the prices come from, or why there are none.


_NOT_CONVERGED = ExplainedPrices(None, "No prices are shown, as the search for them was far from converged.")


def find_shadow_prices(run: FinishedRun, problem: FiniteProblem, n_steps: int) -> ExplainedPrices:
    """Return the prices for a figure of `n_steps` steps."""
    model = dynamics_of(problem)
    planner = planner_of(run.experiment)
    if (
        planner is not None
        and model.horizon is not None
        and (model.noise is None or model.spec.caps is not None)
    ):
        return _prices_of_solved_plan(run.first_solution(planner), planner.ignores_noise, n_steps)
    if run.first_plan is None:  # A plan needs the exact mean field, which a particle model lacks.
        return ExplainedPrices(None, "")
    return _prices_of_new_plan(model, run.first_plan, n_steps)


def _prices_of_solved_plan(plan: Any, ignores_noise: bool, n_steps: int) -> ExplainedPrices:
    """Return the prices of the experiment's own plan. `ignores_noise` says that it is for the model without noise."""
    is_accurate = plan.converged or plan.history["gap"][-1] <= PLAN_TOLERANCE * abs(plan.cost)
    if not is_accurate:
        return _NOT_CONVERGED
    prices = np.hstack([block for block in (plan.prices, plan.cap_prices) if block is not None])
    source = "the plan without noise" if ignores_noise else "the plan"
    return ExplainedPrices(prices[:n_steps], f"{_MEANING}, along {source}.")


def _prices_of_new_plan(model: Dynamics, result: PlanResult, n_steps: int) -> ExplainedPrices:
    """Return the prices of a plan that was made for the report. Without a horizon, its last third is not shown."""
    if not result.has_converged:
        return _NOT_CONVERGED

    prices = prices_in_users_units(model, result.plan)
    if model.objective.is_average:
        explanation = (
            "The price is the long run's: what one more unit in every step would save per step. It is 0 for a limit "
            "that binds only on the way there."
        )
        return ExplainedPrices(prices.repeat(n_steps, axis=0), explanation)

    n_shown = min(n_steps, 2 * len(prices) // 3) if model.horizon is None else n_steps
    source = "the best plan found"
    if model.noise is not None:
        source += " for the mean over the model's noise"
    return ExplainedPrices(prices[:n_shown], f"{_MEANING}, along {source}.")


def prices_in_users_units(model: Dynamics, plan: Plan) -> Floats:
    """Convert a plan's Lagrange multipliers [T, regimes, K] to prices [T, K].

    The planner divides each limit by a scale, which is undone here. It also has a multiplier for each regime (state of
    a Markov common noise), and these are averaged with the regimes' weights.
    """
    budgets = model.spec.budgets
    caps = model.spec.caps
    limits = plan.problem.limits
    blocks = []
    if budgets is not None:
        blocks.append(limits.step_prices(plan.prices) / budgets.scales)
    if caps is not None:
        # A cap applies to the law after the step, which is one discount factor later.
        blocks.append(model.discount * plan.prices[..., limits.is_cap] / caps.scales)
    weights = plan.weights[:, :, None] + _TINY_WEIGHT
    return np.asarray((weights * np.concatenate(blocks, axis=2)).sum(axis=1) / weights.sum(axis=1))
