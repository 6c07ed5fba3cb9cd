"""Picks the one of a run's policies that its report recommends, and that `mfrl assign` hands out.

The choice is made from the *summary*, the dictionary in `summary.json`. Its "results" have a row for each solver, start
and size of population; see `row.py`. Its "open_loop" lists the solvers that return a plan and no feedback policy.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mfrl.experiments.folder import replaced_labels


def best_label(labels: Iterable[str], summary: dict[str, Any], n_agents: int) -> str:
    """Return the label of the best solver.

    Keeping all caps matters most. Next, feedback is preferred to a plan. The lowest total cost decides among the rest.
    """
    rows = rows_of_nearest_population(summary, n_agents)

    def rank(label: str) -> tuple[bool, bool, float]:
        solver_rows = [row for row in rows if row["solver"] == label]
        exceeds_a_cap = any(row.get("exceeded") for row in solver_rows)
        is_open_loop = label in summary.get("open_loop", ())
        # JSON has no infinity, so the summary holds None for a cost that is not finite.
        total_cost = sum(np.inf if row["cost"] is None else row["cost"] for row in solver_rows)
        return exceeds_a_cap, is_open_loop, total_cost

    # A policy that has a cautious counterpart is only on offer for a trial.
    return min((label for label in labels if label not in replaced_labels(summary)), key=rank)


def rows_of_nearest_population(summary: Mapping[str, Any], n_agents: int) -> list[dict[str, Any]]:
    """Return the results for the evaluated population whose size is nearest to `n_agents`.

    Sizes are compared by their ratio, and the smaller wins a tie. The mean field counts as infinitely large, so it is
    used only if no finite population was evaluated.
    """

    def size_of(row: dict[str, Any]) -> float:
        return np.inf if row["n_agents"] is None else float(row["n_agents"])

    def distance(size: float) -> float:
        return float(abs(np.log(size / max(n_agents, 1))))

    rows = summary["results"]
    ascending_sizes = sorted({size_of(row) for row in rows})
    nearest_size = min(ascending_sizes, key=distance)
    return [row for row in rows if size_of(row) == nearest_size]
