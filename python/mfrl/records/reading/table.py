"""Loads a user's log as a table with a row for each agent and time, and finds which column holds what.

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
    LoadedColumns,
    by_folded_title,
    ends_with_totals,
    has_no_values,
    read_columns,
    select_rows,
)
from mfrl.records.reading.options import ROLES, LogOptions
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.wide_times import times_of_titles
from mfrl.support.checks import suggest
from mfrl.support.errors import MissingColumnError
from mfrl.support.notes import warn
from mfrl.support.sheets import Column, Layout
from mfrl.support.spellings import Names, folded


class LogTable(NamedTuple):
    """The columns of a log, with an item for each agent and time.

    Attributes:
        roles: the columns by their roles. There is always one for the agent and one for the time.
        others: the columns that may hold axes, by their folded titles.
        titles: the titles of all the columns in the user's table, for messages.
        origin: where each row is in the user's file or frame.
        has_no_agents: whether the user's table lacks the agents or the times, so that each row counts as an agent.
        has_no_times: whether the times are made up, as the order of the wide columns, or as 0 for all rows.
    """

    roles: dict[str, Column]
    others: dict[str, Column]
    titles: Sequence[str]
    origin: Origin
    has_no_agents: bool = False
    has_no_times: bool = False

    def missing_column_error(self, title: str, advice: str = "") -> ValueError:
        subject = self.origin.path or "the log"
        return ValueError(
            f"{subject} has no column {title!r}; {TITLE_ADVICE}{advice}. {suggest(title, self.titles)}"
        )


def load_table(source: Any, options: LogOptions, state_names: Names | None) -> LogTable:
    """Load a CSV file, a data frame or a dict. The model's `state_names`, if known, help to find a file's header."""
    _refuse_two_roles(options)
    # A role's usual title does not count if the user has given that column another role.
    given_titles = [folded(title) for title in options.columns.values()]
    title_of_role = {
        role: options.title_of(role) for role in ROLES if role in options.columns or role not in given_titles
    }
    if options.wide:
        loaded = _load_wide_columns(source, options)
    else:
        loaded = _load_long_columns(source, options, list(title_of_role.values()), state_names)

    others = by_folded_title(loaded.by_title)
    roles = {role: others[folded(title)] for role, title in title_of_role.items() if folded(title) in others}
    table = LogTable(roles, others, loaded.all_titles, loaded.origin)
    if options.wide:
        return _as_long_table(table, options)
    if "agent" in roles and "time" in roles:
        return table
    # Each row is a whole transition, by its column next_state.
    n_rows = len(loaded.origin.lines)
    roles = {"time": Column([0], np.zeros(n_rows, np.int64))} | roles | {"agent": _row_numbers(n_rows)}
    return table._replace(roles=roles, has_no_agents=True, has_no_times="time" not in table.roles)


def _refuse_two_roles(options: LogOptions) -> None:
    keys = {"agent", "time", "action", *options.columns}
    if not options.named_axes:
        keys.add("state")
    if len({folded(options.title_of(key)) for key in keys}) < len(keys):
        raise ValueError(f"columns gives one column two roles: {options.columns}")


def _load_long_columns(
    source: Any, options: LogOptions, titles_of_roles: list[str], state_names: Names | None
) -> LoadedColumns:
    """Load the columns of the roles. Load all columns if the state may be spread over axes."""

    def layout(*roles: str) -> Layout:
        titles = [*options.columns.values(), *map(options.title_of, roles)]
        required: dict[str, Names | None] = dict.fromkeys(titles)
        if "state" in roles and not options.bins:
            required[options.title_of("state")] = state_names
        return required

    if not options.named_axes:
        layouts = [layout("agent", "time", "state"), layout("state", "next_state")]
        with suppress(MissingColumnError):
            return read_columns(source, layouts, titles_of_roles, options.title_of("time"))
    return read_columns(source, [layout("agent", "time")], None)


def _load_wide_columns(source: Any, options: LogOptions) -> LoadedColumns:
    wide_titles = [title for group in options.wide.values() for title in group]
    loaded = read_columns(source, [dict.fromkeys([*wide_titles, *options.columns.values()])], None)
    if not ends_with_totals(loaded.by_title.values()):
        return loaded
    warn(f"{loaded.origin.name(-1)} of the log is left out, as it holds totals")
    n_rows = len(loaded.origin.lines)
    is_agent = np.arange(n_rows) < n_rows - 1
    columns = {title: select_rows(column, is_agent) for title, column in loaded.by_title.items()}
    return loaded._replace(by_title=columns, origin=loaded.origin.select(is_agent))


def _row_numbers(n_rows: int) -> Column:
    return Column(np.arange(n_rows), np.arange(n_rows))


def _as_long_table(wide: LogTable, options: LogOptions) -> LogTable:
    """Return the table with a row for each agent and wide column, in which the other columns are repeated."""
    groups = {key: [wide.others[folded(title)] for title in titles] for key, titles in options.wide.items()}
    first_group = next(iter(groups.values()))
    n_times = len(first_group)
    while n_times > 1 and has_no_values(first_group[n_times - 1]):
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
    times = times_of_titles(time_titles, options)
    roles["time"] = Column(times or np.arange(n_times), np.arange(n_times).repeat(n_agents))
    origin = wide.origin.select(np.tile(np.arange(n_agents), n_times))
    return LogTable(roles, others, wide.titles, origin, has_no_times=times is None)


def _stacked(columns: list[Column]) -> Column:
    """Return one column with the rows of all. A value that several of them have is listed once for each."""
    first_codes = np.cumsum([0, *(len(column.values) for column in columns[:-1])])
    codes = np.concatenate([column.codes + first for column, first in zip(columns, first_codes, strict=True)])
    if all(isinstance(column.values, np.ndarray) for column in columns):
        return Column(np.concatenate([column.values for column in columns]), codes)
    return Column(["" if value != value else value for column in columns for value in column.values], codes)
