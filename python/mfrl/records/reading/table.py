"""Finds the columns of a log by their roles, and turns a wide table into one with a row for each agent and time.

A *role* is what a column holds: agent, time, state, action, and perhaps episode, regime and next_state. If a model's
states are a product of *axes*, such as age and stage, a column for each axis can take the place of the state's. The
model is not known yet when a log is read. So wherever axes may be meant, all other columns are kept too.

A `Column` stores each distinct value once: row i holds `values[codes[i]]`.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mfrl.records.reading.columns import (
    TITLE_ADVICE,
    empty_cells,
    ends_with_totals,
    read_columns,
    select_rows,
)
from mfrl.records.reading.options import ROLES, LogOptions
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.times import LONGEST_SINGLE_STEP, read_times
from mfrl.support.checks import suggest
from mfrl.support.errors import MissingColumnError
from mfrl.support.notes import silencing_warnings, warn
from mfrl.support.sheets import Column, Layout
from mfrl.support.spellings import Names, folded


class LogTable(NamedTuple):
    """The columns of a log, with an item for each agent and time.

    Attributes:
        roles: the columns by their roles. There is always one for the agent and one for the time.
        others: the columns that may hold axes, by their folded titles.
        titles: the titles of all the columns in the user's table, for messages.
        origin: where each row is in the user's file or frame.
        are_titles_times: for a wide table, whether its times are the titles of its columns, and not their order.
        are_rows_independent: whether the table has no agents or no times, so that each row counts as an agent.
    """

    roles: dict[str, Column]
    others: dict[str, Column]
    titles: Sequence[str]
    origin: Origin
    are_titles_times: bool = False
    are_rows_independent: bool = False

    def missing_column_error(self, title: str, advice: str = "") -> ValueError:
        subject = self.origin.path or "the log"
        return ValueError(
            f"{subject} has no column {title!r}; {TITLE_ADVICE}{advice}. {suggest(title, self.titles)}"
        )


def load_table(source: Any, options: LogOptions, state_names: Names | None) -> LogTable:
    """Load a CSV file, a data frame or a dict. The model's `state_names`, if known, help to find a file's header."""
    titles = {role: options.title_of(role) for role in ROLES}
    named = list(options.columns.values())
    in_use = [options.title_of(key) for key in {"agent": 0, "time": 0, "action": 0, **options.columns}]
    if not options.named_axes and "state" not in options.columns:
        in_use.append("state")
    if len(set(map(folded, in_use))) < len(in_use):
        raise ValueError(f"columns gives one column two roles: {options.columns}")
    # A role's usual title does not count if the user has given that column another role.
    optional = {
        role: title
        for role, title in titles.items()
        if role in options.columns or folded(title) not in map(folded, named)
    }

    def layout(*roles: str) -> Layout:
        required: dict[str, Names | None] = dict.fromkeys([*named, *(titles[role] for role in roles)])
        if "state" in roles and not options.bins:
            required[titles["state"]] = state_names
        return required

    if options.wide:
        wide_titles = [title for group in options.wide.values() for title in group]
        by_title, origin, all_titles = read_columns(source, [dict.fromkeys([*wide_titles, *named])], None)
        if ends_with_totals(by_title.values()):
            warn(f"{origin.name(-1)} of the log is left out, as it holds totals")
            is_agent = np.arange(len(origin.lines)) < len(origin.lines) - 1
            by_title = {title: select_rows(column, is_agent) for title, column in by_title.items()}
            origin = origin.select(is_agent)
    else:
        layouts = [layout("agent", "time", "state"), layout("state", "next_state")]
        found = None
        if not options.named_axes:
            with suppress(MissingColumnError):
                found = read_columns(source, layouts, list(optional.values()), titles["time"])
        by_title, origin, all_titles = found or read_columns(source, [layout("agent", "time")], None)

    others = {folded(title): column for title, column in by_title.items()}
    roles = {role: others[folded(title)] for role, title in optional.items() if folded(title) in others}
    table = LogTable(roles, others, all_titles, origin)
    if options.wide:
        return _as_long_table(table, options)
    if "agent" in roles and "time" in roles:
        return table
    n_rows = len(origin.lines)
    roles |= {"agent": _row_numbers(n_rows), "time": Column([0], np.zeros(n_rows, np.int64))}
    return table._replace(are_rows_independent=True)


def _row_numbers(n_rows: int) -> Column:
    return Column(np.arange(n_rows), np.arange(n_rows))


def _as_long_table(wide: LogTable, options: LogOptions) -> LogTable:
    """Return the table with a row for each agent and wide column, in which the other columns are repeated."""
    groups = {key: [wide.others[folded(title)] for title in titles] for key, titles in options.wide.items()}
    first_group = next(iter(groups.values()))
    n_times = len(first_group)
    while n_times > 1 and empty_cells(first_group[n_times - 1], Names(["none"])).all():
        n_times -= 1  # These columns are for times that are yet to come.
    n_agents = len(wide.origin.lines)

    def repeated(column: Column) -> Column:
        return Column(column.values, np.tile(column.codes, n_times))

    wide_titles = {folded(title) for titles in options.wide.values() for title in titles}
    constant_roles = {"agent": _row_numbers(n_agents)} | wide.roles
    roles = {
        role: repeated(column)
        for role, column in constant_roles.items()
        if role not in ("state", "next_state")
    }
    others = {title: repeated(column) for title, column in wide.others.items() if title not in wide_titles}
    for key, group in groups.items():
        if key in ROLES:
            roles[key] = _stacked(group[:n_times])
        else:
            others[folded(key)] = _stacked(group[:n_times])

    time_titles = next(iter(options.wide.values()))[:n_times]
    are_titles_times = _are_titles_times(time_titles, options)
    times = list(time_titles) if are_titles_times else np.arange(n_times)
    roles["time"] = Column(times, np.arange(n_times).repeat(n_agents))
    origin = wide.origin.select(np.tile(np.arange(n_agents), n_times))
    return LogTable(roles, others, wide.titles, origin, are_titles_times)


def _stacked(columns: list[Column]) -> Column:
    """Return one column with the rows of all. A value that several of them have is listed once for each."""
    first_codes = np.cumsum([0, *(len(column.values) for column in columns[:-1])])
    codes = np.concatenate([column.codes + first for column, first in zip(columns, first_codes, strict=True)])
    if all(isinstance(column.values, np.ndarray) for column in columns):
        return Column(np.concatenate([column.values for column in columns]), codes)
    return Column(["" if value != value else value for column in columns for value in column.values], codes)


def _are_titles_times(titles: Sequence[str], options: LogOptions) -> bool:
    """Return whether the titles of the wide columns give their times. Otherwise each column is one step.

    They do if they are rising times, and the user has stated the step. Without a step, uneven titles get a warning.
    """
    try:
        with silencing_warnings():
            times = read_times(list(titles), options, lambda index, fault: ValueError(fault))
    except ValueError:
        return False
    spacings = np.diff(times.values)
    if not len(spacings) or spacings.min() <= 0:
        return False
    is_even = spacings.max() < LONGEST_SINGLE_STEP * spacings.min()
    if options.step is None and not is_even:
        after = int(spacings.argmax())
        warn(
            f"each wide column counts as one step, though {titles[after]!r} and {titles[after + 1]!r} look further "
            "apart than others. To count by the titles, give read_log the length of a step as step=, or else give it "
            'step="rank"'
        )
    # Titles such as 1, 2, 3 with step="month" only say what a step is called.
    is_step_only_named = (
        is_even and not times.are_dates and options.step is not None and options.step.unit is not None
    )
    return options.step is not None and not is_step_only_named
