"""Writes the remarks and the warnings that go with an experiment's results, in the terminal and in the report.

A remark helps to read the results, and a warning says that something is wrong with them. Both come from the *summary*,
the dictionary in `summary.json`. Its "results" have a row for each solver, start (initial law) and size of population;
`verdict/row.py` explains a row's keys.

For a convex model, a row has a proven *bound* under the cost of every policy, and its own *gap* to that bound. A *cap*
is a limit on the population's law, and its *risk* is the share of paths on which it may be exceeded.
"""

import math
from collections.abc import Mapping
from typing import Any

from mfrl.experiments.folder import log_entry_of
from mfrl.experiments.report.wording.formatting import (
    ResultRow,
    Summary,
    grouped,
    show_cost,
    show_percent,
    show_population,
    show_start,
)
from mfrl.support.status import GAP_SIGMAS

# A policy loses to a baseline if it costs more by over this share, plus `GAP_SIGMAS` standard errors.
_RELATIVE_TOLERANCE = 1e-3
_ROUNDING = 1e-9  # A smaller difference does not count, even between costs of about 0.


def remarks_of(summary: Summary) -> list[str]:
    """Return the remarks: what `solve` picked, which recorded noise was replayed, and what the bound applies to."""
    remarks = []
    for label, choice in summary.get("picked", {}).items():
        remark = f"{label} picked {choice}."
        if label in summary.get("status", {}):
            remark += f" Its status is {summary['status'][label]}. {summary['verdict'][label]}"
        remarks.append(remark)
    has_bound = any(row.get("lower") for row in summary["results"])
    has_finite_population = any(row["n_agents"] for row in summary["results"])
    if summary.get("has_exact_budget") and has_bound and has_finite_population:
        remarks.append(
            "The bound does not hold for N agents, who may fall short of an exact budget and so cost less."
        )
    if replay := summary.get("replay"):
        remarks.append(_replay_remark(replay))
    # Either why no gap is proven, or the scope of the proof.
    if proof_remark := summary.get("no_proof") or _bound_scope_remark(summary):
        remarks.append(proof_remark)
    return remarks


def _replay_remark(replay: Mapping[str, Any]) -> str:
    """Say which recorded series took the place of the model's common noise."""
    sentences = [
        f"This is a replay of {', '.join(replay['column'])} in {replay['file']}, as {replay['episodes']:,} "
        f"episode(s) of {replay['steps']:,} steps."
    ]
    if replay["left_over"] > 0:
        sentences.append(f"The last {replay['left_over']:,} value(s) are left over.")
    sentences.append("The solvers knew only the model's own noise.")
    return " ".join(sentences)


def _bound_scope_remark(summary: Summary) -> str:
    """Say which budgets and caps the bound takes into account. The text is empty if the model has none."""
    scope = summary.get("bound") or {}
    sentences = []
    if scope.get("covers"):
        sentences.append(f"Limits that the bound counts: {', '.join(scope['covers'])}.")
    if scope.get("ignores"):
        sentences.append(f"Caps that it ignores: {', '.join(scope['ignores'])}.")
    has_caps = bool(summary.get("risks"))
    if has_caps:
        no_policy_keeps_caps = all(row["exceeded"] for row in summary["results"] if row["n_agents"] is None)
        if scope or no_policy_keeps_caps:
            sentences.append("No gap is proven for a policy that exceeds a cap, nor for N agents under one.")
    return " ".join(sentences)


def warnings_of(summary: Summary) -> list[str]:
    """Return the warnings that follow from the results, and then the "notes" that were collected during the run."""
    return [
        *_wrong_estimate_warnings(summary),
        *_exceeded_cap_warnings(summary),
        *_worse_than_baseline_warnings(summary),
        *summary["notes"],
    ]


def _wrong_estimate_warnings(summary: Summary) -> list[str]:
    """Warn once for each solver whose own estimate of its cost is far from the truth, and cite its worst start."""
    warnings = []
    disagreeing_rows = [row for row in summary["results"] if row["disagrees"]]
    for rows in grouped(disagreeing_rows, "solver"):
        worst = max(rows, key=lambda row: abs(row["estimate"] - row["estimate_truth"]))
        how_many = f"{len(rows)} starts" if len(rows) > 1 else "one start"
        warnings.append(
            f"{worst['solver']}: its own estimate and the true cost disagree from {how_many}. From "
            f"{_start_name(summary, worst)} it expects {show_cost(worst['estimate'])}, and really costs "
            f"{show_cost(worst['estimate_truth'])}. Trust the true cost; a longer run, or a table's finer grid, may "
            "close the gap."
        )
    return warnings


def _exceeded_cap_warnings(summary: Summary) -> list[str]:
    """Warn once for each cap and each solver that exceeds it, and cite the row with the most breaches."""
    warnings = []
    for cap, risk in summary.get("risks", {}).items():
        exceeding_rows = [row for row in summary["results"] if cap in row["exceeded"]]
        for rows in grouped(exceeding_rows, "solver"):
            worst = max(rows, key=lambda row: row["breaches"][cap])
            share_of_paths = worst["breaches"][cap]
            warning = (
                f"{worst['solver']}: it exceeds the cap {cap!r} on {show_percent(share_of_paths)} of paths "
                f"({show_population(summary, worst['n_agents'])}, from {_start_name(summary, worst)})"
            )
            if share_of_paths > risk:
                warning += f", and the risk allowed is {show_percent(risk)}"
            warnings.append(f"{warning}.")
    return warnings


def _worse_than_baseline_warnings(summary: Summary) -> list[str]:
    """Warn once for each solver that loses to a baseline in any row, and cite the row in which it loses most.

    An equilibrium is exempt, as it seeks no optimum. So is a cautious policy, which forgoes what its log has not tried.
    """
    warnings = []
    for rows in grouped(summary["results"], "solver"):
        losses = [
            (row, name, cost)
            for row in rows
            for name, cost, stderr in _baselines_of(summary, row)
            if _is_clearly_more(row, cost, stderr)
        ]
        label = rows[0]["solver"]
        is_exempt = label in summary.get("selfish", ()) or log_entry_of(summary, label).get("cautious_of")
        if losses and not is_exempt:
            row, name, cost = max(losses, key=lambda loss: _cost_of(loss[0]) - loss[2])
            where = show_population(summary, row["n_agents"])
            if row["start"] is not None:
                where += f", from {_start_name(summary, row)}"
            warnings.append(
                f"{row['solver']}: it costs {show_cost(row['cost'])}, and {name} only {show_cost(cost)} ({where})."
            )
    return warnings


def _baselines_of(summary: Summary, row: ResultRow) -> list[tuple[str, float, float]]:
    """Return the name, the cost and the standard error of each baseline that keeps the caps, on the row's terms.

    The baselines are the best constant control, or no control for a linear-quadratic problem, and the user's rules.
    """
    baselines = []
    if row["constant"] is not None and not row.get("constant_exceeded"):
        # The constant control's standard error is not saved. It is about that of the row.
        baselines.append(
            ("no control" if row["start"] is None else "a constant control", row["constant"], row["stderr"])
        )
    rules = summary.get("rules", ())
    for other in summary["results"] if row["solver"] not in rules else ():
        has_same_terms = (other["start"], other["n_agents"]) == (row["start"], row["n_agents"])
        if other["solver"] in rules and has_same_terms and not other["exceeded"]:
            baselines.append((f"the rule {other['solver']!r}", other["cost"], other["stderr"]))
    return baselines


def _cost_of(row: ResultRow) -> float:
    return math.inf if row["cost"] is None else float(row["cost"])


def _is_clearly_more(row: ResultRow, cost: float, stderr: float) -> bool:
    """Return whether the row's policy costs more than `cost`, by more than rounding and chance explain."""
    tolerance = _ROUNDING + _RELATIVE_TOLERANCE * abs(cost) + GAP_SIGMAS * math.hypot(row["stderr"], stderr)
    return _cost_of(row) - cost > tolerance


def _start_name(summary: Summary, row: ResultRow) -> str:
    """Return the name that the tables give to the row's start."""
    starts = [rows[0]["start"] for rows in grouped(summary["results"], "start")]
    return show_start(row["start"], 1 + starts.index(row["start"]))
