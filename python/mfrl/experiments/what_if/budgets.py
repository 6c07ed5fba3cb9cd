"""Finds the price of each budget, and for the dearest ones a curve of the cost against the budget.

A budget need not be an argument of the model's function, and a whole run for each of its sizes could take minutes. So
each point of a curve is the cost of one open-loop plan, for infinitely many agents from the first start, with any
common noise averaged out. All amounts are per head.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mfrl.evaluation.evaluate import evaluate
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.logs.verdicts import fit_with_rows
from mfrl.experiments.verdict.random_streams import REPORT_STREAM
from mfrl.experiments.what_if.shadow_prices import prices_in_users_units
from mfrl.problems.constraints.budgets import Budget, Budgets, read_budgets
from mfrl.problems.constraints.caps import CAP_TOLERANCE
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import with_changes
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.population import model_of
from mfrl.records.fitted import spec_of, with_spec, without_budgets
from mfrl.records.untried import untried_pairs
from mfrl.solvers.planning.whole_future import PlanResult
from mfrl.support.seeds import stream

# A curve has a point at these multiples of the budget, and at the budget itself.
_FACTORS = (0.5, 0.75, 1.25, 1.5)
_MOST_CURVES = 2
_EPISODES_UNDER_NOISE = 200
_NEGLIGIBLE_FLOW = 1e-7
# A price counts as 0 if doubling the budget at that price would save less than this share of the cost.
_NEGLIGIBLE_WORTH = 1e-5


def summarise_budgets(run: FinishedRun) -> list[dict[str, Any]]:
    """Return an entry for each budget, with the one that is worth most first. Return [] if the model has none.

    An entry has the budget's "name" and its mean "limit". "price_now" is what one more unit in the first step would
    save, and "price" what one more unit in every step would. For a stock both are for one more unit in all. They are
    None if no good plan was found, and the first is so too unless the plan's first step is today's. "curve" has pairs
    of a limit and a cost, and "practice" the points of today's
    practice as it is and within the budgets. Both are None unless the figure "budget_curve" is wanted.
    """
    problem = run.experiment.problem
    budgets = dynamics_of(problem).spec.budgets if getattr(problem, "budgets", None) else None
    if budgets is None or run.first_plan is None:
        return []
    entries: list[dict[str, Any]] = [
        {
            "name": name,
            "is_stock": budget.over == "horizon",
            "limit": float(np.mean(budget.limit)),
            "is_for_mean_noise": problem.common_noise is not None,
        }
        | dict.fromkeys(("price_now", "price", "curve", "practice"))
        for name, budget in zip(budgets.names, budgets.given, strict=True)
    ]
    cost = _cost_of(run, run.first_plan)
    if cost is not None:
        _add_prices(run, run.first_plan, cost, entries)
    order = sorted(
        range(len(entries)), key=lambda index: -abs((entries[index]["price"] or 0) * entries[index]["limit"])
    )

    figures = run.experiment.config.report.figures
    if figures is None or "budget_curve" in figures:
        for index in [index for index in order if entries[index]["limit"] > 0][:_MOST_CURVES]:
            entries[index]["curve"] = _curve(run, budgets, index, cost)
            entries[index]["practice"] = _practice_points(run, budgets, index)
    return [entries[index] for index in order]


def _cost_of(run: FinishedRun, result: PlanResult) -> float | None:
    """Return a plan's cost, or None if it has not converged, exceeds a cap, or had to take a penalised action."""
    plan = result.plan
    excess_over_caps, cost = result.rank
    if not result.has_converged or excess_over_caps > CAP_TOLERANCE:
        return None
    if run.recommended_solver.cautious_of is not None:
        flow = np.einsum("tb,tbs,tbsa->sa", plan.weights, plan.laws, plan.kernels)
        if flow[untried_pairs(run.experiment.problem)].sum() > _NEGLIGIBLE_FLOW * flow.sum():
            return None
    return cost / _total_weight(run, result)


def _total_weight(run: FinishedRun, result: PlanResult) -> float:
    """Return the divisor that turns a plan's total into a mean per step under the long-run average, or else 1."""
    return float(result.plan.weights.sum()) if run.summary.get("per_step") else 1.0


def _add_prices(run: FinishedRun, result: PlanResult, cost: float, entries: list[dict[str, Any]]) -> None:
    prices = prices_in_users_units(dynamics_of(run.planned_model), result.plan)  # [steps, limits]
    step_weights = result.plan.weights.sum(axis=1) / _total_weight(run, result)
    starts_today = (
        not run.summary["decision"]["today"]["is_from_log"] and run.experiment.problem.common_noise is None
    )
    for index, entry in enumerate(entries):
        price_now = float(prices[0, index])
        price = price_now if entry["is_stock"] else float(step_weights @ prices[:, index])
        for key, value in (("price_now", price_now), ("price", price)):
            is_negligible = entry["limit"] != 0 and abs(value * entry["limit"]) <= _NEGLIGIBLE_WORTH * abs(
                cost
            )
            entry[key] = 0.0 if is_negligible else value
        if not starts_today:
            entry["price_now"] = None


def _curve(run: FinishedRun, budgets: Budgets, index: int, present_cost: float | None) -> list[list[float]]:
    """Return the pairs of a mean limit and a cost for one budget. A size without a good plan is left out."""
    model = run.planned_model
    assert model is not None
    spec = spec_of(model)
    budget = budgets.given[index]
    costs = {1.0: present_cost}
    for factor in _FACTORS:
        resized = list(budgets.given)
        resized[index] = Budget(
            budget.usage, factor * budget.limit, exact=budget.exact, name=budget.name, over=budget.over
        )
        try:
            limits = read_budgets(resized, spec.states, spec.actions, spec.mask, spec.groups)
            costs[factor] = _cost_of(run, run.plan_for(with_spec(model, replace(spec, budgets=limits))))
        except ValueError:  # No policy can keep a budget of this size.
            continue
    limit = float(np.mean(budget.limit))
    return [[factor * limit, cost] for factor, cost in sorted(costs.items()) if cost is not None]


def _practice_points(run: FinishedRun, budgets: Budgets, index: int) -> dict[str, list[float]] | None:
    """Return the points that mark today's practice on a budget's curve, with and without the budgets enforced."""
    practice = run.summary["decision"]["practice"]
    if practice is None:
        return None
    model: Any = model_of(run.experiment.problem)
    fitted = fit_with_rows(run.experiment)
    policy = fitted.logged_policy if fitted is not None else run.solutions[practice["rule"]][0].policy
    points = {"within": _use_and_cost(run, model, policy, budgets, index)}
    if fitted is not None:  # A user's rule may read what is left of a stock, so it cannot run without one.
        points["as_it_is"] = _use_and_cost(run, without_budgets(fitted), policy, budgets, index)
    return points


def _use_and_cost(
    run: FinishedRun, model: FiniteModel, policy: Any, budgets: Budgets, index: int
) -> list[float]:
    """Return a policy's use of a budget and its cost, from the first start. A use per step is a weighted mean."""
    start = run.experiment.starts[0]
    objective = dynamics_of(model).objective
    episodes = 1 if model.common_noise is None else _EPISODES_UNDER_NOISE
    usage = budgets.scales[index] * budgets.usage[index]

    def cost_under(changed: FiniteModel) -> float:
        seed = stream(run.experiment.config.seed, REPORT_STREAM, 0)
        return evaluate(changed, policy, start, episodes=episodes, seed=seed, progress=False).mean

    if budgets.is_stock[index]:  # Its use is not discounted.
        use = cost_under(with_changes(model, cost=usage, terminal_cost=None, discount=1))
    else:
        use = cost_under(with_changes(model, cost=usage, terminal_cost=None)) / objective.weight_from(0)
    return [use, cost_under(model)]
