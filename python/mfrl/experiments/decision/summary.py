"""Builds the object "decision" of `summary.json`: the recommended policy, and what it saves against today's practice.

The policy is the one that `mfrl assign` hands out. The *practice* is the logged policy if the model was fitted to a
log, and otherwise the first of the user's own rules, if there is one. Both are kept within the model's budgets. Costs
and outcomes are per agent, as the mean over the starts. `docs/decisions.md` describes the keys.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mfrl.decisions.explain import present_prices
from mfrl.evaluation.estimate import Estimate
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.decision.today import Today, find_today, summarise_today, write_rule
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.folder import RULE_TABLE, log_entry_of
from mfrl.experiments.logs.verdicts import fit_with_rows
from mfrl.experiments.verdict.best_policy import best_label, rows_of_nearest_population
from mfrl.experiments.verdict.finite_rows import StartEvaluator, exceeded_caps
from mfrl.experiments.verdict.solutions import Solutions, solution_for
from mfrl.problems.dynamics.interface import Dynamics, dynamics_of
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.population import Population
from mfrl.records.fitted import log_of, spec_of
from mfrl.records.untried import untried_pairs
from mfrl.support.notes import silencing_warnings

_NORMAL_QUANTILE = 1.645  # So many standard errors on both sides give a 90% interval.

Rows = list[dict[str, Any]]


def summarise_decision(
    experiment: Experiment, solutions: Solutions, summary: dict[str, Any], folder: Path
) -> dict[str, Any]:
    """Return which policy a run recommends and what that saves, and write today's rule into the run's folder."""
    n_agents = _population_size(experiment)
    labels = summary.get("files") or [solver.label for solver in experiment.solvers]
    label = best_label(labels, summary, n_agents or 1)
    solver = next(solver for solver in experiment.solvers if solver.label == label)
    population_rows = rows_of_nearest_population(summary, n_agents or 1)
    rows = [row for row in population_rows if row["solver"] == label]
    entry = log_entry_of(summary, label)
    if entry and solver.plans_each_start:
        rows = rows[:1]  # A plan is cross-validated from the first start alone.

    decision = {
        "solver": label,
        "n_agents": n_agents,
        "n_starts": len(rows),
        "objective": _describe_objective(experiment),
        **_mean_over_starts(rows),
        "practice": None,
        "saving": None,
        "today": None,
        "budgets": [],
        "has_choice": True,
    }
    if not isinstance(experiment.problem, FiniteProblem):
        return decision

    spec = dynamics_of(experiment.problem).spec
    decision["has_choice"] = bool(spec.box is not None or spec.mask.sum(axis=1).max() > 1)
    fitted = fit_with_rows(experiment)
    rules = [other.label for other in experiment.solvers if other.method == "rule" and other is not solver]
    if entry.get("mean") is not None:
        decision["cost"] = entry["mean"]
    with silencing_warnings():  # Evaluating the policies has given their warnings.
        if decision["has_choice"] and fitted is not None:
            decision |= _against_the_log(experiment, solutions, solver, rows, n_agents, entry)
        elif decision["has_choice"] and rules:
            decision |= _against_a_rule(rows, [row for row in population_rows if row["solver"] == rules[0]])
        if spec.box is None:
            policy = solution_for(solver, solutions, 0).policy
            # A cautious policy forgoes actions whose benefit is only a guess. And a benefit counts all later steps.
            has_true_benefits = solver.cautious_of is None and experiment.horizon is None
            has_use_for_benefits = decision["practice"] is not None or spec.budgets is not None
            today = find_today(
                experiment, policy, n_agents, with_benefits=has_true_benefits and has_use_for_benefits
            )
            write_rule(folder / RULE_TABLE, today)
            decision["today"] = summarise_today(today, None if fitted is None else untried_pairs(fitted))
            decision["budgets"] = _describe_budgets(today)
    return decision


def _population_size(experiment: Experiment) -> int | None:
    """Return the number of agents for which totals are given, or None if nothing says how many there are."""
    if experiment.config.evaluate.n_agents:
        return min(experiment.config.evaluate.n_agents)
    if isinstance(experiment.problem, Population):
        return experiment.problem.n_agents
    fitted = fit_with_rows(experiment)
    return None if fitted is None else int(log_of(fitted).final_counts().sum())


def _describe_objective(experiment: Experiment) -> dict[str, Any]:
    """Return the discount and the number of steps over which the experiment adds up its costs.

    "steps" is None for an endless future, and "per_step" marks the long-run average.
    """
    problem = experiment.problem
    is_average = isinstance(problem, FiniteProblem) and dynamics_of(problem).objective.is_average
    steps = experiment.horizon or getattr(problem, "horizon", None)
    return {
        "discount": 1.0 if is_average else problem.discount,
        "steps": steps,
        "per_step": is_average,
        "has_horizon": getattr(problem, "horizon", None) is not None,
    }


def _mean_over_starts(rows: Rows) -> dict[str, Any]:
    """Return the means of a policy's results. A figure is None if some row lacks it, or if it is infinite."""
    means: dict[str, Any] = {}
    for key in ("cost", "constant", "benchmark", "gap"):
        values = [row.get(key) for row in rows]
        means[key] = None if None in values else float(np.mean(np.array(values, float)))
    if any(row.get("constant_exceeded") for row in rows):  # It is cheap only because it breaks a cap.
        means["constant"] = None
    means["exceeded"] = list(dict.fromkeys(cap for row in rows for cap in row.get("exceeded", ())))
    means["stderr"] = math.hypot(*(row["stderr"] for row in rows)) / len(rows)
    means["outcomes"] = {
        name: float(np.mean([row["outcomes"][name]["mean"] for row in rows]))
        for name in rows[0].get("outcomes", ())
    }
    return means


def _against_the_log(
    experiment: Experiment,
    solutions: Solutions,
    solver: Solver,
    rows: Rows,
    n_agents: int | None,
    entry: dict[str, Any],
) -> dict[str, Any]:
    """Return the costs of the solver's policy and of the one that the log followed, and the saving between them.

    `rows` are the policy's results, and `entry` is its cross-validation, or empty.
    """
    fitted = experiment.problem
    # Under a cap, a number of agents that the config does not name may be one that the model refuses.
    if spec_of(fitted).caps is not None:
        n_agents = rows[0]["n_agents"]
    dynamics = dynamics_of(fitted, n_agents)
    own_rows, logged_rows = [], []
    for index, row in enumerate(rows):
        true_cost = StartEvaluator(experiment, fitted, solutions, index).true_cost
        policy = solution_for(solver, solutions, index).policy
        own_rows.append(
            row if row["n_agents"] == n_agents else _as_row(dynamics, true_cost(policy, n_agents))
        )
        logged_rows.append(_as_row(dynamics, true_cost(fitted.logged_policy, n_agents)))
    own, logged = _mean_over_starts(own_rows), _mean_over_starts(logged_rows)

    on_the_model = logged["cost"] - own["cost"]
    practice = _as_practice(None, logged)
    if entry.get("saving") is None:  # The simulation's error would be only a small part of the real one.
        cost = own["cost"]
        saving = {"mean": on_the_model, "low": None, "high": None, "source": "fit"}
    else:
        cost = entry["mean"]
        saving = entry["saving"] | {"source": "log"}
        practice |= {"cost": cost + saving["mean"], "cost_without_budgets": entry["logged"]}
    saving |= {"on_the_model": on_the_model, "model_stderr": math.hypot(own["stderr"], logged["stderr"])}
    return {"cost": cost, "outcomes": own["outcomes"], "practice": practice, "saving": saving}


def _against_a_rule(rows: Rows, rule_rows: Rows) -> dict[str, Any]:
    """Return what one of the user's rules costs, and what a policy saves against it, from the results of both."""
    own, rule = _mean_over_starts(rows), _mean_over_starts(rule_rows)
    saving = rule["cost"] - own["cost"]
    margin = _NORMAL_QUANTILE * math.hypot(own["stderr"], rule["stderr"])
    return {
        "practice": _as_practice(rule_rows[0]["solver"], rule),
        "saving": {"mean": saving, "low": saving - margin, "high": saving + margin, "source": "model"},
    }


def _as_practice(rule: str | None, means: dict[str, Any]) -> dict[str, Any]:
    """Return the description of today's practice, from its mean results. A `rule` of None is the logged policy."""
    return {"rule": rule, "cost": means["cost"], "outcomes": means["outcomes"], "exceeded": means["exceeded"]}


def _as_row(dynamics: Dynamics, estimate: Estimate) -> dict[str, Any]:
    outcomes = {name: {"mean": outcome.mean} for name, outcome in estimate.outcomes.items()}
    return {
        "cost": estimate.mean,
        "stderr": estimate.stderr,
        "outcomes": outcomes,
        "exceeded": exceeded_caps(dynamics, estimate),
    }


def _describe_budgets(today: Today) -> list[dict[str, Any]]:
    """Return each budget's "limit" per head today, and the "price" that the policy implies for it, if that is known."""
    budgets = today.spec.budgets
    if budgets is None:
        return []
    prices = None
    if today.explanation is not None:
        prices = present_prices(today.explanation) / budgets.scales
        # A budget that is not exact need not be used, so more of it can do no harm.
        prices = np.where(budgets.exact, prices, prices.clip(0))
    return [
        {
            "name": name,
            "is_stock": bool(budgets.is_stock[index]),
            "limit": float(budgets.scales[index] * budgets.limits[0, index]),
            "price": None if prices is None else float(prices[index]),
        }
        for index, name in enumerate(budgets.names)
    ]
