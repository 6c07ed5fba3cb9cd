"""The report's table "What to do now": each state with its agents, what they get, and what an action would save.

Its rows come from the object "today" of the decision; see `today.summarise_today`. If there are many states, those that
get the same actions share a line.
"""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from mfrl.experiments.decision.wording import MOST_NAMED, DecisionText, Row, in_a_series, quoted
from mfrl.records.log_warnings import list_names
from mfrl.support.listing import Listing

_MOST_TABLE_ROWS = 10


class StateTable:
    """The table of today's states for a run with this summary, and the sentences that go under it."""

    def __init__(self, summary: Mapping[str, Any]) -> None:
        self._decision = summary["decision"]
        self._text = DecisionText(summary)
        self._rows: list[Row] = (self._decision["today"] or {}).get("rows", [])

    def listing(self) -> Listing | None:
        """Return the table of the states, with the agents in each and what they get."""
        if not self._rows:
            return None
        groups = _grouped_states(self._rows)
        lines = [self._line_of_group(name, rows) for name, rows in groups]
        header = ["state", self._text.units.agent.plural, "what they get"]
        if len(groups) == len(self._rows) and any(row.get("benefit") for row in self._rows):
            actions = {action for row in self._rows for action in row["benefit"]}
            only_action = next(iter(actions)) if len(actions) == 1 else None
            header.append(f"one {quoted(only_action)} saves" if only_action else "one action saves")
            if self._has_uses:
                header.append("per unit of budget")
            for line, row in zip(lines, self._rows, strict=True):
                line += self._benefit_cells(row, names_action=only_action is None)
        return Listing(header, lines, n_label_columns=3)

    @property
    def _has_uses(self) -> bool:
        """Whether the actions use different amounts of the one budget, so that a benefit alone does not rank them."""
        return len({use for row in self._rows for use in row.get("use", {}).values()}) > 1

    def _line_of_group(self, name: str, rows: list[Row]) -> list[str]:
        gets: Counter[str] = Counter()
        for row in rows:
            gets.update(row["gets"])
        shares = [
            f"{action}:\N{NO-BREAK SPACE}{self._text.agents(amount)}" for action, amount in gets.most_common()
        ]
        return [
            name,
            self._text.agents(sum(gets.values())),
            next(iter(gets)) if len(gets) == 1 else list_names(shares),
        ]

    def _benefit_cells(self, row: Row, *, names_action: bool) -> list[str]:
        """Return the table cells that say what an action saves in one state, and how much per unit of budget.

        The action is the one that most of its agents get apart from the default, or else the one that saves most.
        """
        benefits = row["benefit"]
        if not benefits:
            return ["", ""] if self._has_uses else [""]
        action = max(benefits, key=lambda action: (row["gets"].get(action, 0), benefits[action]))
        benefit = self._text.without_rounding_error(benefits[action])
        amount = self._text.units.money(benefit) + (" (a guess)" if action in row.get("guessed", ()) else "")
        cells = [f"{action}: {amount}" if names_action else amount]
        if self._has_uses:
            use = row["use"][action]
            cells.append(self._text.units.money(benefit / use) if use > 0 else "")
        return cells

    def remarks(self) -> list[str]:
        """Return the sentences that go under the table of states."""
        today, agent = self._decision["today"], self._text.units.agent
        table = self.listing()
        remarks = []
        if table is not None and len(table.header) > 3:
            remarks.append(
                f"What an action saves counts its own cost, and all later {self._text.units.step.plural}."
            )
            if self._has_uses:
                remarks.append("A budget goes furthest where each unit of it saves most.")
        if today["is_from_log"]:
            remarks.append(f"These are the {agent.plural} as the records last show them.")
        elif self._decision["n_starts"] > 1:
            remarks.append("These are the states of the first start.")
        return remarks


def _grouped_states(rows: list[Row]) -> list[tuple[str, list[Row]]]:
    """Return a name and the rows for each line of the table. Many states are grouped by the actions that they get."""
    if len(rows) <= _MOST_TABLE_ROWS:
        return [(row["state"], [row]) for row in rows]
    runs = [list(run) for _, run in itertools.groupby(rows, key=lambda row: list(row["gets"]))]
    if len(runs) <= _MOST_TABLE_ROWS and "levels" not in rows[0]:
        return [(_name_of_run(run), run) for run in runs]

    by_actions: dict[tuple[str, ...], list[Row]] = {}
    for row in sorted(rows, key=lambda row: -sum(row["gets"].values())):
        by_actions.setdefault(tuple(row["gets"]), []).append(row)
    groups = list(by_actions.values())
    if len(groups) > _MOST_TABLE_ROWS:
        groups[_MOST_TABLE_ROWS - 1 :] = [list(itertools.chain(*groups[_MOST_TABLE_ROWS - 1 :]))]
    return [(_name_of_group(group, rows), group) for group in groups]


def _name_of_group(group: list[Row], all_rows: list[Row]) -> str:
    """Name some states by the levels that they share on the model's axes if that picks them out, or else one by one."""
    if len(group) == len(all_rows):
        return f"all {len(group):,} that have agents"
    shared = {}
    for axis in group[0].get("levels", ()):
        levels = list(dict.fromkeys(row["levels"][axis] for row in group))
        if len(levels) <= MOST_NAMED and any(row["levels"][axis] not in levels for row in all_rows):
            shared[axis] = levels
    n_matches = sum(all(row["levels"][axis] in levels for axis, levels in shared.items()) for row in all_rows)
    if n_matches == len(group):
        return "; ".join(f"{axis} {' or '.join(levels)}" for axis, levels in shared.items())
    return in_a_series([row["state"] for row in group])


def _name_of_run(rows: list[Row]) -> str:
    names = [row["state"] for row in rows]
    return in_a_series(names) if len(names) <= 2 else f"{names[0]} … {names[-1]} ({len(names):,} states)"
