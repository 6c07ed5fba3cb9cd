"""Warns if a list has some agents more than once, as it does when a whole log is given in place of today's list.

The agents are told apart by the column that the model's log had for them, or by one with a title such as "id". If there
is none, but the list has several times, the column is guessed as `mfrl init --log` guesses it. Lastly a first
column is taken if its title suggests an identifier.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from mfrl.records.reading.column_roles import TIME_TITLES, complete_roles
from mfrl.records.reading.columns import empty_cells
from mfrl.support.notes import warn
from mfrl.support.sheets import Column
from mfrl.support.spellings import folded

Columns = Mapping[str, Column]  # By their folded titles.

_AGENT_TITLES = ("agent", "id")
_IDENTIFIER = re.compile(r"(?<![a-z])(id|no|nr|number)(?![a-z])")  # As in "Machine ID".


def titles_for_repeats(agent_title: str | None) -> list[str]:
    """Return the titles of the columns that `warn_of_repeats` looks for. `agent_title` is that of the model's log."""
    return [*_agent_titles(agent_title), *TIME_TITLES]


def _agent_titles(agent_title: str | None) -> list[str]:
    return list(_AGENT_TITLES) if agent_title is None else [folded(agent_title), *_AGENT_TITLES]


def warn_of_repeats(
    columns: Columns,
    agent_title: str | None,
    state_titles: Sequence[str],
    all_titles: Sequence[str],
    read_all: Callable[[], Columns],
) -> None:
    """Warn if an agent has several rows. `read_all` gives all of the list's columns, of which `columns` are some."""
    state_titles = [folded(title) for title in state_titles]
    titles = [title for title in _agent_titles(agent_title) if title in columns and title not in state_titles]
    if not titles and any(len(columns[title].values) > 1 for title in TIME_TITLES if title in columns):
        columns = {title: column for title, column in read_all().items() if title not in state_titles}
        with suppress(ValueError):  # No column is plainly that of the agents.
            titles = [complete_roles({}, columns, Path())["agent"]]
    first_title = folded(all_titles[0])
    if not titles and _IDENTIFIER.search(first_title) and first_title not in state_titles:
        columns = read_all()
        titles = [first_title] if first_title in columns else []
    if not titles:
        return

    column = columns[titles[0]]
    rows_per_agent = np.bincount(column.codes[~empty_cells(column)])
    if (rows_per_agent > 1).any():
        example = int(rows_per_agent.argmax())
        warn(
            f"{np.count_nonzero(rows_per_agent > 1):,} agent(s) appear more than once in the column {titles[0]!r}, "
            f"such as {str(column.values[example])!r} with {rows_per_agent[example]:,} rows. Each row counts as an "
            "agent, and has its share of the budgets. If this is the whole history, give only today's rows"
        )
