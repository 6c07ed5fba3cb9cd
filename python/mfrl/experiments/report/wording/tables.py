"""Builds the tables of an experiment's results, which the terminal and the report both show.

Each public function takes the *summary*, the dictionary in `summary.json`. It returns a `Listing` (a table of formatted
cells), or None if the experiment has nothing to put in that table. The summary's "results" have a row for each solver,
start (initial law) and size of population; `verdict/row.py` explains a row's keys. A *cap* is a limit on the
population's law, and its *risk* is the share of paths on which it may be exceeded.

Keys are read with `get` where they are optional, or where a summary from an earlier release may lack them.
"""

from collections.abc import Callable
from typing import NamedTuple

from mfrl.experiments.report.wording.formatting import (
    ResultRow,
    Summary,
    cost_name,
    grouped,
    rounded_up,
    show_cost,
    show_percent,
    show_population,
    show_start,
)
from mfrl.support.digits import in_digits
from mfrl.support.listing import Listing

_LEAST_PERCENTAGE = 0.001  # A smaller gap is shown as this, which needs no exponent.


class _CostColumn(NamedTuple):
    """A column of the main table."""

    key: str  # In a result row.
    title: str
    format_cell: Callable[[ResultRow], str]
    is_optional: bool = True  # If not, every row has a value for it, and None stands for an infinite cost.

    def applies_to(self, row: ResultRow) -> bool:
        return not self.is_optional or row.get(self.key) not in (None, [])


def cost_listing(summary: Summary) -> Listing:
    """Return the main table: each policy's cost, beside whichever comparisons any row has."""
    names = summary["names"]
    possible_columns = [
        _CostColumn("cost", cost_name(summary), _cost_cell, is_optional=False),
        _CostColumn("exceeded", "exceeds", lambda row: ", ".join(row["exceeded"])),
        _CostColumn("gap", "proven gap", _gap_cell),
        _CostColumn("constant", names["constant"], _constant_cell, is_optional=False),
        _CostColumn("benchmark", names["benchmark"], lambda row: show_cost(row["benchmark"])),
        _CostColumn("estimate", "own estimate", _estimate_cell),
    ]
    columns = [column for column in possible_columns if any(map(column.applies_to, summary["results"]))]

    def cells_of(row: ResultRow) -> list[str]:
        return [column.format_cell(row) if column.applies_to(row) else "" for column in columns]

    return _results_listing(summary, [column.title for column in columns], cells_of)


def _cost_cell(row: ResultRow) -> str:
    return show_cost(row["cost"], row["stderr"])


def _gap_cell(row: ResultRow) -> str:
    """Format the most that any other policy could save, also as a percentage of the cost unless that is 0."""
    text = f"≤ {in_digits(rounded_up(row['gap']))}"
    if row["cost"]:
        percentage = 100 * row["gap"] / abs(row["cost"])
        text += f" ({in_digits(rounded_up(max(percentage, _LEAST_PERCENTAGE)))}%)"
    return text


def _constant_cell(row: ResultRow) -> str:
    """Format the cost of the best constant control, and name any caps that it exceeds."""
    text = show_cost(row["constant"])
    if exceeded_caps := ", ".join(row.get("constant_exceeded", ())):
        text += f" (exceeds {exceeded_caps})"
    return text


def _estimate_cell(row: ResultRow) -> str:
    """Format the solver's own estimate of its cost, with a "!" if it is far from the truth.

    If the estimate is for another discount or horizon than the table, add the true cost on those terms.
    """
    text = show_cost(row["estimate"])
    if row["disagrees"]:
        text = f"! {text}"
    if row["estimate_truth"] != row["cost"]:
        text += f" (of {show_cost(row['estimate_truth'])}, over all steps at discount {row['estimate_discount']:g})"
    return text


def outcome_listing(summary: Summary) -> Listing | None:
    """Return the table of the model's named outcomes, such as deaths, and of how often each cap is exceeded."""
    titles = list(summary["results"][0].get("outcomes", ()))
    for cap, risk in summary.get("risks", {}).items():
        titles.append(f"paths over {cap} (risk {show_percent(risk)})")
    return _results_listing(summary, titles, _outcome_cells) if titles else None


def _outcome_cells(row: ResultRow) -> list[str]:
    cells = [show_cost(outcome["mean"], outcome["stderr"]) for outcome in row["outcomes"].values()]
    for cap, share_of_paths in row["breaches"].items():
        mark = "! " if cap in row["exceeded"] else ""
        cells.append(mark + show_percent(share_of_paths))
    return cells


def _results_listing(
    summary: Summary, titles: list[str], cells_of: Callable[[ResultRow], list[str]]
) -> Listing:
    """Return a table with a line for each result, grouped by start and then by population.

    Each line has its labels, followed by `cells_of(row)` under the `titles`. A start or a population is named only on
    the first line of its group.
    """
    lines = []
    for number, rows_of_start in enumerate(grouped(summary["results"], "start"), 1):
        for rows_of_population in grouped(rows_of_start, "n_agents"):
            for row in rows_of_population:
                start = show_start(row["start"], number) if row is rows_of_start[0] else ""
                population = show_population(summary, row["n_agents"]) if row is rows_of_population[0] else ""
                lines.append([start, population, row["solver"], *cells_of(row)])

    header = ["start", "population", "policy", *titles]
    # A linear-quadratic problem has no starts, so drop that column.
    if summary["results"][0]["start"] is None:
        return Listing(header[1:], [line[1:] for line in lines], n_label_columns=2)
    return Listing(header, lines, n_label_columns=3)


def candidate_listing(summary: Summary) -> Listing | None:
    """Return the table of the candidate policies that each `solve` compared, with the cheapest first."""
    breaches = summary.get("candidate_breaches", {})
    caps = list(summary["risks"]) if breaches else []
    lines = []
    for label, candidates in summary.get("candidates", {}).items():
        # `candidates` maps each name to [mean cost, standard error].
        for rank, name in enumerate(sorted(candidates, key=candidates.get)):
            breach_cells = [show_percent(breaches[label][name][cap]) for cap in caps]
            lines.append([label if rank == 0 else "", name, show_cost(*candidates[name]), *breach_cells])
    header = ["policy", "candidate", cost_name(summary), *(f"paths over {cap}" for cap in caps)]
    return Listing(header, lines) if lines else None


def learning_listing(summary: Summary) -> Listing | None:
    """Return the table of what each policy from `learn` really cost, in the trials that ran it without exploring."""
    lines = []
    for entry in summary.get("learned", ()):
        has_trials = entry["trials"] > 0
        lines.append(
            [
                entry["solver"],
                show_cost(entry["cost"]) if has_trials else "",
                show_cost(entry["predicted_cost"]) if has_trials else "",
                f"{entry['trials']:,} of {entry['episodes']:,}",
                f"{entry['agent_steps']:,}",
            ]
        )
    header = ["policy", "real cost", "predicted", "episodes that tried it", "agent steps"]
    return Listing(header, lines, n_label_columns=1) if lines else None


def game_listing(summary: Summary) -> Listing | None:
    """Return the table that compares the cost of selfish agents with the planner's optimum, from each start."""
    games = summary.get("games", ())
    if not games:
        return None
    header = ["start", "equilibrium", "optimum", "saving"]
    has_ratios = any(game["ratio"] is not None for game in games)
    if has_ratios:
        header.append("ratio (price of anarchy)")

    lines = []
    for number, game in enumerate(games, 1):
        start = show_start(game["start"], number)
        if not game["converged"]:
            start += " (not converged)"
        line = [start, show_cost(game["equilibrium"]), show_cost(game["optimum"]), show_cost(game["saving"])]
        if has_ratios:
            line.append("" if game["ratio"] is None else f"{game['ratio']:.4f}")
        lines.append(line)
    return Listing(header, lines, n_label_columns=1)


def stationary_listing(summary: Summary) -> Listing | None:
    """Return the table of the stationary equilibria: their costs, how exact they are, and their mean outcomes."""
    equilibria = summary.get("stationary", ())
    if not equilibria:
        return None
    header = ["solver", "cost", "exploitability", *equilibria[0]["outcomes"]]
    lines = []
    for found in equilibria:
        label = found["solver"] + ("" if found["converged"] else " (not converged)")
        outcomes = map(show_cost, found["outcomes"].values())
        lines.append([label, show_cost(found["cost"]), f"{found['exploitability']:.2g}", *outcomes])
    return Listing(header, lines, n_label_columns=1)
