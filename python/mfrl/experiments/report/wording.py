"""A summary in words and cells, for the terminal and the report alike."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from mfrl.support.checks import Floats

_SCOPES = {"covers": "Limits that the bound counts", "ignores": "Caps that it ignores"}
_Column = tuple[str, Callable[[Mapping[str, Any]], str]]  # A title, and a row's cell.


@dataclass(frozen=True)
class Listing:
    """The first `names` columns name a row, and the others hold numbers."""

    header: list[str]
    rows: list[list[str]]
    names: int = 2

    def __str__(self) -> str:
        widths = [max(map(_width, column)) for column in zip(self.header, *self.rows, strict=True)]
        return "\n".join(
            "  ".join(
                (cell.ljust if i < self.names else cell.rjust)(width + len(cell) - _width(cell))
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in (self.header, *self.rows)
        )


def _width(text: str) -> int:
    """In a terminal, where East Asian letters take two cells."""
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)


def show_cost(cost: float | None, stderr: float = 0) -> str:
    if cost is None:
        return "inf"
    return f"{cost:#.5g}".rstrip(".") + (
        f" ± {float(f'{stderr:.2g}'):g}" if stderr > 1e-12 * abs(cost) else ""
    )


def show_law(law: Sequence[float] | None) -> str:
    if law is None:
        return "the model's"
    return "(" + ", ".join([f"{share:.3g}" for share in law[:11]] + ["…"] * (len(law) > 11)) + ")"


def describe_law(law: Floats, states: Sequence[str]) -> str:
    held = np.flatnonzero(law)
    if len(held) > 1 and np.ptp(law[held]) < 1e-12:
        return (
            "even over all states"
            if len(held) == len(law)
            else f"even over {len(held)} states, from {states[held[0]]} to {states[held[-1]]}"
        )
    largest = sorted(held[np.argsort(-law[held], kind="stable")[:6]])
    return "; ".join([f"{states[state]}: {law[state]:.3g}" for state in largest] + ["…"] * (len(held) > 6))


def show_start(law: Sequence[float] | None, number: int) -> str:
    return show_law(law) if law is None or len(law) <= 4 else f"start {number}"


def show_population(summary: Mapping[str, Any], n_agents: int | None) -> str:
    return summary["names"]["population"] if n_agents is None else f"{n_agents:,} agent{'s' * (n_agents > 1)}"


def grouped(rows: Iterable[Mapping[str, Any]], *keys: str) -> list[list[Mapping[str, Any]]]:
    """In the order in which the groups first appear."""
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(repr([row[key] for key in keys]), []).append(row)
    return list(groups.values())


def cost_name(summary: Mapping[str, Any]) -> str:
    return (
        "cost on the fit" if summary.get("data") or summary.get("on_fit") else "true cost"
    ) + " per step" * bool(summary.get("per_step"))


def candidate_listing(summary: Mapping[str, Any]) -> Listing | None:
    """What each `solve` compared, the cheapest first."""
    breaches = summary.get("candidate_breaches", {})
    caps = summary["risks"] if breaches else ()
    rows = [
        [
            label * (place == 0),
            name,
            show_cost(*cost),
            *(_percent(breaches[label][name][cap]) for cap in caps),
        ]
        for label, candidates in summary.get("candidates", {}).items()
        for place, (name, cost) in enumerate(sorted(candidates.items(), key=lambda item: item[1]))
    ]
    titles = [cost_name(summary), *(f"paths over {cap}" for cap in caps)]
    return Listing(["policy", "candidate", *titles], rows) if rows else None


def learning_listing(summary: Mapping[str, Any]) -> Listing | None:
    """What each learned policy cost in its world."""
    rows = [
        [
            row["solver"],
            *(show_cost(row[key]) if row["trials"] else "" for key in ("cost", "predicted_cost")),
            f"{row['trials']:,} of {row['episodes']:,}",
            f"{row['agent_steps']:,}",
        ]
        for row in summary.get("learned", ())
    ]
    header = ["policy", "real cost", "predicted", "episodes that tried it", "agent steps"]
    return Listing(header, rows, 1) if rows else None


def cost_listing(summary: Mapping[str, Any]) -> Listing:
    results, names = summary["results"], summary["names"]
    columns: dict[str, _Column] = {
        "cost": (cost_name(summary), lambda row: show_cost(row["cost"], row["stderr"])),
        "exceeded": ("exceeds", lambda row: ", ".join(row["exceeded"])),
        "gap": ("proven gap", _gap),
        "constant": (names["constant"], _constant),
        "benchmark": (names["benchmark"], lambda row: show_cost(row["benchmark"])),
        "estimate": ("own estimate", _estimate),
    }

    def has(row: Mapping[str, Any], key: str) -> bool:
        return key in ("cost", "constant") or row.get(key) not in (None, [])

    def cells(row: Mapping[str, Any]) -> list[str]:
        return [columns[key][1](row) if has(row, key) else "" for key in shown]

    shown = [key for key in columns if any(has(row, key) for row in results)]
    return _by_policy(summary, [columns[key][0] for key in shown], cells)


def outcome_listing(summary: Mapping[str, Any]) -> Listing | None:
    """The named outcomes, and how often each cap is exceeded."""

    def cells(row: Mapping[str, Any]) -> list[str]:
        return [show_cost(each["mean"], each["stderr"]) for each in row["outcomes"].values()] + [
            "! " * (name in row["exceeded"]) + _percent(share) for name, share in row["breaches"].items()
        ]

    titles = [*summary["results"][0].get("outcomes", ())]
    titles += [
        f"paths over {name} (risk {_percent(risk)})" for name, risk in summary.get("risks", {}).items()
    ]
    return _by_policy(summary, titles, cells) if titles else None


def _by_policy(
    summary: Mapping[str, Any], titles: list[str], cells: Callable[[Mapping[str, Any]], list[str]]
) -> Listing:
    """A row per start, population and policy."""
    has_starts, rows = summary["results"][0]["start"] is not None, []
    for number, same_start in enumerate(grouped(summary["results"], "start"), 1):
        start = show_start(same_start[0]["start"], number)
        for group in grouped(same_start, "n_agents"):
            for row in group:
                population = show_population(summary, row["n_agents"]) * (row is group[0])
                rows.append([start * (row is same_start[0]), population, row["solver"], *cells(row)])
    header, *rows = (row[not has_starts :] for row in (["start", "population", "policy", *titles], *rows))
    return Listing(header, rows, 2 + has_starts)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _constant(row: Mapping[str, Any]) -> str:
    over = ", ".join(row.get("constant_exceeded", ()))
    return show_cost(row["constant"]) + f" (exceeds {over})" * bool(over)


def _gap(row: Mapping[str, Any]) -> str:
    """Rounded up, as it is a bound."""

    def upward(number: float) -> str:
        return f"{float(Context(2, ROUND_CEILING).create_decimal(number)):g}"

    return f"≤ {upward(row['gap'])}" + (
        f" ({upward(100 * row['gap'] / abs(row['cost']))}%)" if row["cost"] else ""
    )


def _estimate(row: Mapping[str, Any]) -> str:
    shown = ("! " if row["disagrees"] else "") + show_cost(row["estimate"])
    if row["estimate_truth"] == row["cost"]:
        return shown
    return f"{shown} (of {show_cost(row['estimate_truth'])}, over all steps at discount {row['estimate_discount']:g})"


def game_listing(summary: Mapping[str, Any]) -> Listing | None:
    """What steering gains, from each start."""
    rows = [
        [
            show_start(game["start"], number) + " (not converged)" * (not game["converged"]),
            *(show_cost(game[key]) for key in ("equilibrium", "optimum", "saving")),
            "" if game["ratio"] is None else f"{game['ratio']:.4f}",
        ]
        for number, game in enumerate(summary.get("games", ()), 1)
    ]
    header = ["start", "equilibrium", "optimum", "saving", "ratio (price of anarchy)"]
    width = 4 + any(row[4] for row in rows)
    return Listing(header[:width], [row[:width] for row in rows], 1) if rows else None


def remarks_of(summary: Mapping[str, Any]) -> list[str]:
    """What a reader needs to know, where nothing is amiss."""
    picks = [f"{label} picked {what}." for label, what in summary.get("picked", {}).items()]
    rows = summary["results"]
    if (
        summary.get("has_exact_budget")
        and any(row.get("lower") for row in rows)
        and any(row["n_agents"] for row in rows)
    ):
        picks.append(
            "The bound does not hold for N agents, who may fall short of an exact budget and so cost less."
        )
    if replay := summary.get("replay"):
        picks.append(
            f"This is a replay of {', '.join(replay['column'])} in {replay['file']}, as {replay['episodes']:,} "
            f"episode(s) of {replay['steps']:,} steps. "
            + f"The last {replay['left_over']:,} value(s) are left over. " * bool(replay["left_over"])
            + "The solvers knew only the model's own noise."
        )
    return [*picks, *filter(None, [summary.get("no_proof") or _scope(summary)])]


def _scope(summary: Mapping[str, Any]) -> str:
    """What the bound covers."""
    scope = summary.get("bound") or {}
    parts = [f"{words}: {', '.join(scope[key])}." for key, words in _SCOPES.items() if scope.get(key)]
    if summary.get("risks") and (
        scope or all(row["exceeded"] or row["n_agents"] for row in summary["results"])
    ):
        parts.append("No gap is proven for a policy that exceeds a cap, nor for N agents under one.")
    return " ".join(parts)


def warnings_of(summary: Mapping[str, Any]) -> list[str]:
    messages, starts = [], [rows[0]["start"] for rows in grouped(summary["results"], "start")]

    def start_of(row: Mapping[str, Any]) -> str:
        return show_start(row["start"], 1 + starts.index(row["start"]))

    for rows in grouped((row for row in summary["results"] if row["disagrees"]), "solver"):
        worst = max(rows, key=lambda row: abs(row["estimate"] - row["estimate_truth"]))
        count = f"{len(rows)} starts" if len(rows) > 1 else "one start"
        messages.append(
            f"{worst['solver']}: its own estimate and the true cost disagree from {count}. From "
            f"{start_of(worst)} it expects {show_cost(worst['estimate'])}, and really costs "
            f"{show_cost(worst['estimate_truth'])}. Trust the true cost; a longer run, or a table's finer grid, may "
            "close the gap."
        )
    for name, risk in summary.get("risks", {}).items():
        for rows in grouped((row for row in summary["results"] if name in row["exceeded"]), "solver"):
            worst = max(rows, key=lambda row: row["breaches"][name])
            messages.append(
                f"{worst['solver']}: it exceeds the cap {name!r} on {_percent(worst['breaches'][name])} of paths "
                f"({show_population(summary, worst['n_agents'])}, from {start_of(worst)})"
                + f", and the risk allowed is {_percent(risk)}" * (worst["breaches"][name] > risk)
                + "."
            )
    selfish = summary.get("selfish", ())
    for rows in grouped(
        (row for row in summary["results"] if _loses_to_constant(row) and row["solver"] not in selfish),
        "solver",
    ):
        messages.append(
            f"{rows[0]['solver']}: from {start_of(rows[0])} it costs {show_cost(rows[0]['cost'])}, and "
            f"a constant control only {show_cost(rows[0]['constant'])}."
        )
    return messages + list(summary["notes"])


def _loses_to_constant(row: Mapping[str, Any]) -> bool:
    if (
        row["n_agents"]
        or row.get("constant_exceeded")
        or None in (row["start"], row["cost"], row["constant"])
    ):
        return False
    return bool(row["cost"] - row["constant"] > 0.05 * abs(row["cost"]) + 5 * row["stderr"])
