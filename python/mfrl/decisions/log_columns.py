"""Reads the states of a list of agents from the columns that the model's log had.

A measurement is binned as it was in the log. Of the columns of a wide log, the last one that has any value counts. A
run saves which columns those are in its summary, in the object "data", so that `mfrl assign` needs no model.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfrl.records.reading.bins import NOT_A_NUMBER, bin_values
from mfrl.records.reading.columns import empty_cells, ends_with_totals, error_at_value, has_no_values
from mfrl.records.reading.indexed_log import IndexedLog, ListColumn
from mfrl.records.reading.origin import Origin
from mfrl.support.checks import Ints
from mfrl.support.notes import warn
from mfrl.support.sheets import Column
from mfrl.support.spellings import Names, folded

# The title of a column for each key. A key is "state", or one of the model's axes.
Titles = dict[str, str]


def describe_columns(log: IndexedLog) -> dict[str, Any]:
    """Return what `LogColumns` needs to know of a log, in a form that JSON can hold."""
    return {
        "state_columns": {key: column._asdict() for key, column in (log.list_columns or {}).items()},
        "agent_column": log.agent_title,
        "is_wide": log.is_wide,
        "exit_state": log.exit_state,
    }


class LogColumns:
    """The columns from which a model's log got its states. There are none if the model was not fitted to a log."""

    def __init__(self, log_data: Mapping[str, Any]) -> None:
        self._columns = {
            key: ListColumn(**fields) for key, fields in log_data.get("state_columns", {}).items()
        }
        self.agent_title: str | None = log_data.get("agent_column")
        self._is_wide: bool = log_data.get("is_wide", False)
        self._exit_state: int | None = log_data.get("exit_state")

    @property
    def are_wide_or_binned(self) -> bool:
        """Whether the log had a column for each time, or measurements that were put into bins.

        A list of agents in that form may have a column "state" that means something else, such as a home state.
        """
        return self._is_wide or any(column.inner_edges is not None for column in self._columns.values())

    def choices(self) -> list[Titles]:
        """Return the titles under which a list of agents may hold their states. A wide log's latest come first."""
        n_times = max((len(column.titles) for column in self._columns.values()), default=0)
        return [
            {key: column.titles[min(time, len(column.titles) - 1)] for key, column in self._columns.items()}
            for time in reversed(range(n_times))
        ]

    def latest_filled(self, columns: Mapping[str, Column], origin: Origin, found: Titles) -> Titles:
        """Return the titles of the latest columns that hold states, in a list of agents with a column for each time.

        For any other list, return the titles that were `found`. `columns` has the list's, by their folded titles.
        """
        if not self.are_wide_or_binned:
            return found
        if ends_with_totals(columns.values()):  # Any number would fall into some bin.
            raise origin.error(-1, "it seems to hold totals, and is no agent; remove it")
        for titles in self.choices() if found in self.choices() else ():
            present = [columns[title] for title in map(folded, titles.values()) if title in columns]
            if len(present) == len(titles) and not any(map(has_no_values, present)):
                return titles
        return found

    def levels_of_values(self, column: Column, origin: Origin, key: str, title: str, names: Names) -> Ints:
        """Return the index among `names` of each distinct value in a column, by reading it as the model's log was read.

        It is `NOT_A_NUMBER` for a value that must be looked up by its name. In a column that the log did not have,
        numbers may be the states' own names, and are taken for those if all of them are.
        """
        levels = np.full(len(column.values), NOT_A_NUMBER)
        if key not in self._columns or not len(levels):
            return levels
        is_the_logs_own = folded(title) in map(folded, self._columns[key].titles)

        if (inner_edges := self._columns[key].inner_edges) is not None:
            bins = bin_values(column.values, inner_edges, error_at_value(column, origin))
            by_name = [names.find(text) for text in column.values]
            if is_the_logs_own or None in by_name:
                levels = bins
            elif ((bins != NOT_A_NUMBER) & (bins != by_name)).any():
                warn(
                    f"the column {title!r} is read as the model's states, and not binned. If it holds measurements, "
                    "give it the title that they have in the log"
                )

        is_empty = empty_cells(column, names)
        if (
            is_the_logs_own
            and self._is_wide
            and self._exit_state is not None
            and key == "state"
            and is_empty.any()
        ):
            levels[column.codes[is_empty]] = self._exit_state
            warn(
                f"{is_empty.sum():,} agent(s) have no {title!r}, and count as {names.names[self._exit_state]!r}"
            )
        return levels
