"""Formats the values of an experiment's summary as text, for tables, sentences and figures.

The *summary* is the dictionary in `summary.json`. Its "results" have a row for each solver, start and size of
population (see `verdict/row.py`). A *start* is an initial law: the share of the population in each state.
"""

from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from mfrl.support.checks import Floats
from mfrl.support.digits import in_digits

Summary = Mapping[str, Any]
ResultRow = Mapping[str, Any]

_ROUNDING_ERROR = 1e-12  # A relative standard error, or a difference between shares, that is treated as 0.
# A longer start is called by its number, and `page.html` describes it below the table.
_MAX_INLINE_STATES = 4
_MAX_DESCRIBED_STATES = 6
_SMALLEST_GROUPED = 10_000  # From this size on, a cost has commas and no decimals.


def show_cost(cost: float | None, stderr: float = 0) -> str:
    """Return a cost to five significant digits, with its standard error to two: "4.1462 ± 0.013". None is infinite."""
    if cost is None:
        return "inf"
    # "#" keeps the trailing zeros, but also the point of "1234.".
    text = in_digits(cost, 5) if abs(cost) >= _SMALLEST_GROUPED else f"{cost:#.5g}".rstrip(".")
    if stderr > _ROUNDING_ERROR * abs(cost):
        text += f" ± {in_digits(stderr, 2)}"
    return text


def rounded_up(number: float) -> float:
    """Round up to two significant digits, so that an upper bound stays one."""
    return float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(repr(float(number))))


def show_percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def show_start(law: Sequence[float] | None, number: int) -> str:
    """Return a short name for the `number`-th start: its shares, as "(0.9, 0.1, 0)", or "start 2" if they are many.

    `law` is None for a linear-quadratic problem, whose initial law is part of the model.
    """
    if law is None:
        return "the model's"
    if len(law) > _MAX_INLINE_STATES:
        return f"start {number}"
    shares = ", ".join(f"{share:.3g}" for share in law)
    return f"({shares})"


def describe_law(law: Floats, states: Sequence[str]) -> str:
    """Describe a law over many states in one line: as uniform if it is, or else by its largest shares."""
    occupied = np.flatnonzero(law)
    is_uniform = len(occupied) > 1 and np.ptp(law[occupied]) < _ROUNDING_ERROR
    if is_uniform:
        if len(occupied) == len(law):
            return "even over all states"
        return f"even over {len(occupied)} states, from {states[occupied[0]]} to {states[occupied[-1]]}"

    largest_first = occupied[np.argsort(-law[occupied], kind="stable")]
    parts = [f"{states[state]}: {law[state]:.3g}" for state in sorted(largest_first[:_MAX_DESCRIBED_STATES])]
    if len(occupied) > _MAX_DESCRIBED_STATES:
        parts.append("…")
    return "; ".join(parts)


def show_population(summary: Summary, n_agents: int | None) -> str:
    """Return a name such as "100 agents". For None it is the summary's own name, which is usually "mean field"."""
    if n_agents is None:
        return str(summary["names"]["population"])
    return f"{n_agents:,} agents" if n_agents > 1 else f"{n_agents} agent"


def cost_name(summary: Summary) -> str:
    """Return what to call the results' costs. Those of a model that was fitted to data are not called true."""
    is_fitted = summary.get("data") or summary.get("on_fit")
    name = "cost on the fit" if is_fitted else "true cost"
    return f"{name} per step" if summary.get("per_step") else name


def grouped(rows: Iterable[ResultRow], *keys: str) -> list[list[ResultRow]]:
    """Group the rows that have equal values under all `keys`, in the order in which the groups first appear."""
    groups: dict[str, list[ResultRow]] = {}
    for row in rows:
        # A start is a list, which cannot itself be a dictionary's key.
        group_key = repr([row[key] for key in keys])
        groups.setdefault(group_key, []).append(row)
    return list(groups.values())
