"""The table and the sentences on a fitted model's data, which both the terminal and the report show.

The data are a *log*: a table of each agent's state and action at each time. `data_summary.py` computes the object
"data" of `summary.json` from it, and explains its keys. This file only puts those numbers into words.
"""

from collections.abc import Mapping
from typing import Any

from mfrl.experiments.folder import replaced_labels
from mfrl.experiments.logs.data_summary import RARE_PAIR_THRESHOLD
from mfrl.experiments.report.wording import Listing, show_cost
from mfrl.records.log_warnings import describe_pairs


def data_listing(summary: Mapping[str, Any]) -> Listing | None:
    """Return the table of each policy's cross-validated cost, or None if the summary has no such costs."""
    data = summary.get("data") or {}
    rows = []
    for policy in data.get("policies", ()):
        if policy["mean"] is None:  # It has no cross-validation.
            cost_cells = ["", "", ""]
        else:
            cost_cells = [
                show_cost(policy["mean"]),
                f"{show_cost(policy['low'])} to {show_cost(policy['high'])}",
                show_cost(policy["logged"], policy["logged_stderr"]),
            ]
        rows.append([policy["solver"], *cost_cells, f"{policy['rare_share']:.1%}"])
    header = ["policy", "cross-validated cost", "90% interval", "logged policy", "flow on rare pairs"]
    return Listing(header, rows, n_label_columns=1) if rows else None


def assumption_remarks(summary: Mapping[str, Any]) -> list[str]:
    """Return paragraphs on what the cross-validated costs take on trust: assumed effects, and untried pairs."""
    data = summary.get("data") or {}
    remarks = [
        f"The effect of {action!r} is assumed, and not shown by the log. Any saving from it holds only if that "
        "assumption does, and no interval allows for an error in it."
        for action in data.get("assumed", ())
    ]
    for policy in data.get("policies", ()):
        label = policy["solver"]
        untried = describe_pairs(policy.get("untried", ()))
        if replaced_label := policy.get("cautious_of"):
            remark = (
                f"Use {label} in place of {replaced_label}, as mfrl assign does. It keeps to what was tried"
            )
            if untried:
                remark += (
                    f" as far as the limits let it. They force it to rely on {untried}, which the log never shows, so "
                    "its real cost may be higher"
                )
            remarks.append(f"{remark}.")
        elif label in replaced_labels(summary):
            remarks.append(
                f"The policy {label} relies on {untried}, which the log never shows. So its cost is a guess, as are "
                "the gaps and the constant controls below. Try it on a few agents before you trust it."
            )
        elif untried:
            remarks.append(
                f"The policy {label} relies on {untried}, which the log never shows. What follows there is borrowed "
                "from similar states."
            )
    return remarks


def data_remarks(summary: Mapping[str, Any]) -> list[str]:
    """Return paragraphs on the log's size, on how well the fit reproduces its cost, and on what no log can show."""
    data = summary.get("data")
    if not data:
        return []
    size = f"The log has {data['moves']:,} moves of {data['agents']:,} agents."
    if data.get("longer_waits"):
        size += f" {data['longer_waits']:,} of the moves took more than one step."
    remarks = [
        f"{size} Of {data['pairs']:,} pairs of state and action, {data['rare_pairs']:,} are rare (seen under "
        f"{RARE_PAIR_THRESHOLD} times), and {data['unseen_pairs']:,} of those were never seen."
    ]
    if data["log_cost_per_step"] is not None:
        remarks.append(
            f"The log's own cost per agent and step is {show_cost(data['log_cost_per_step'])}. For the logged policy, "
            f"from the log's start and over its length, the fit gives {show_cost(data['fit_cost_per_step'])}."
        )
    remarks.append(
        "A log cannot show that an action caused what followed, if whoever chose it knew more than the state."
    )
    return remarks
