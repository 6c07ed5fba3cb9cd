"""Reads a *roster*: a CSV file or a data frame with a row for each agent, which gives the agent's present state.

Usually one column has the names of the states. But a model's states may be all combinations of several *axes*, such as
an age group and a stage of illness. The roster may then have a column for each axis instead, and may leave out those
that the policy cannot see. If the model was fitted to a log, it may also have the log's own columns; see
`log_columns.py`.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfrl.decisions.hidden_axes import HiddenAxes
from mfrl.decisions.log_columns import LogColumns, Titles
from mfrl.decisions.repeats import Columns, titles_for_repeats, warn_of_repeats
from mfrl.problems.spec import Spec
from mfrl.records.reading.bins import NOT_A_NUMBER
from mfrl.records.reading.cells import find_name, names_or_indices
from mfrl.records.reading.columns import by_folded_title, error_at_value, read_columns
from mfrl.records.reading.numbers import numbers_by_decimal_mark, without_accounting_format
from mfrl.records.reading.origin import Origin
from mfrl.support.checks import Floats, Ints, suggest
from mfrl.support.errors import MissingColumnError
from mfrl.support.notes import silencing_warnings
from mfrl.support.sheets import Column, Layout, Sheet
from mfrl.support.spellings import Names, folded


class Roster(NamedTuple):
    """What a list says of its agents.

    Attributes:
        states, priority, hidden: as in `assignment.Agents`.
        titles: those of the columns that gave the states.
    """

    states: Ints
    priority: Floats | None
    hidden: HiddenAxes | None
    titles: list[str]


class _Table(NamedTuple):
    """The columns of a file or a frame, whose values are text.

    Attributes:
        columns: those that were asked for.
        read_all: returns all of them.
        all_titles: the titles of all, for messages.
        encoding: the file's encoding, or None for a frame.
    """

    columns: Columns
    read_all: Callable[[], Columns]
    all_titles: Sequence[str]
    origin: Origin
    encoding: str | None


class RosterReader:
    """Reads each agent's state and priority, or raises a ValueError that names the row at fault.

    Args:
        spec: the description of the problem, with the names of its states and axes.
        in_log: the columns of the model's log.
        column: the title of the column with the states. None looks for a column "state", for a column for each axis,
            for the columns of the log, or in a file for a bare list of states without a header.
        priority: the title of the column with the priorities, or None.
    """

    def __init__(self, spec: Spec, in_log: LogColumns, column: str | None, priority: str | None) -> None:
        self._spec = spec
        self._in_log = in_log
        self._column = column
        self._priority = priority
        self._axes = dict(spec.axes or ())
        self._hidden = HiddenAxes.of(spec)
        self._choices = self._choices_of_titles()
        # A layout has the titles of the columns to look for, each with the names that its cells may hold.
        self._layouts: list[Layout] = [
            {title: Names(self._names_by_key(titles)[key]) for key, title in titles.items()}
            for titles in self._choices
        ]

    def read_file(self, path: Path, encoding: str | None) -> tuple[Roster, Sheet]:
        """Return the agents of a CSV file, and the parsed file, to which the caller can add columns.

        If `encoding` is None, it is detected from the file.
        """

        def read(optional: Sequence[str] | None) -> Sheet:
            advice = "name the one with the agents' states with --column"
            return Sheet(
                path, self._layouts, advice, optional=optional, encoding=encoding, bare=not self._column
            )

        def read_all() -> Columns:
            with silencing_warnings():
                return by_folded_title(read(None).columns)

        wanted = [
            *titles_for_repeats(self._in_log.agent_title),
            *([self._priority] if self._priority else []),
        ]
        sheet = read(None if self._in_log.are_wide_or_binned else wanted)
        columns = by_folded_title(sheet.columns)
        table = _Table(columns, read_all, sheet.titles, Origin(path, sheet.lines), sheet.encoding)
        choice = next(index for index, layout in enumerate(self._layouts) if layout is sheet.layout)
        return self._read(table, self._choices[choice]), sheet

    def read_frame(self, frame: Any) -> Roster:
        """Read a data frame, or a dict of columns."""
        try:
            loaded = read_columns(frame, self._layouts, optional=None)
        except MissingColumnError:
            wanted = " or ".join(" and ".join(map(repr, layout)) for layout in self._layouts)
            raise ValueError(
                f"the table of agents needs the column(s) {wanted}. Give any other title of the states as column="
            ) from None
        columns = by_folded_title(loaded.by_title)
        origin = Origin(None, loaded.origin.lines, "the table of agents")
        titles = next(
            titles for titles in self._choices if columns.keys() >= set(map(folded, titles.values()))
        )
        return self._read(_Table(columns, lambda: columns, loaded.all_titles, origin, None), titles)

    def _choices_of_titles(self) -> list[Titles]:
        """Return the titles under which the list may hold the agents' states, in the order in which they are tried."""
        if self._column:
            return [{"state": self._column}]
        usual = [{"state": "state"}, *([{axis: axis for axis in self._axes}] if self._axes else [])]
        of_the_log = self._in_log.choices()
        choices = [*of_the_log, *usual] if self._in_log.are_wide_or_binned else [*usual, *of_the_log]
        if self._hidden is not None:
            by_axis = [titles for titles in choices if list(titles) == list(self._axes)]
            choices += [
                {key: titles[key] for key in titles if key not in self._hidden.names} for titles in by_axis
            ]
        return choices

    def _names_by_key(self, titles: Titles) -> dict[str, tuple[str, ...]]:
        """Return the names that the columns with these titles may hold: the model's states, or each axis's levels."""
        return {"state": self._spec.states} if list(titles) == ["state"] else self._axes

    def _read(self, table: _Table, titles: Titles) -> Roster:
        if not self._column:
            titles = self._in_log.latest_filled(table.columns, table.origin, titles)
        warn_of_repeats(
            table.columns, self._in_log.agent_title, list(titles.values()), table.all_titles, table.read_all
        )

        names_by_key = self._names_by_key(titles)
        # Combine the columns like the digits of a number: the last axis varies fastest.
        states = np.zeros(len(table.origin.lines), np.int64)
        for key, names in names_by_key.items():
            states *= len(names)
            if key in titles:
                states += self._read_levels(table, key, titles[key], Names(names))
        hidden = self._hidden if len(titles) < len(names_by_key) else None
        priority = None if self._priority is None else _read_priority(table, self._priority)
        return Roster(states, priority, hidden, list(titles.values()))

    def _read_levels(self, table: _Table, key: str, title: str, names: Names) -> Ints:
        """Return, for each row, the position among `names` of its cell in the column with this title."""
        column = _as_text(table.columns[folded(title)])
        positions = self._in_log.levels_of_values(column, table.origin, key, title, names)
        if table.encoding is None:  # As everywhere in Python, numbers may be indices.
            names = names_or_indices(names, list(column.values))
        for index in np.flatnonzero(positions == NOT_A_NUMBER).tolist():
            text = column.values[index]
            position = find_name(names, text)
            if position is None:
                # Windows-1252 is only a guess, for a file that is not Unicode.
                is_garbled = table.encoding == "cp1252" and not text.isascii()
                advice = " If it looks garbled, pass --encoding." if is_garbled else ""
                raise error_at_value(column, table.origin)(index, names.complaint(text, "state") + advice)
            positions[index] = position
        return np.asarray(positions[column.codes])


def _as_text(column: Column) -> Column:
    """Return a frame's column as a file would have it, in which a missing value is empty."""
    return Column(["" if value != value else str(value) for value in column.values], column.codes)


def _read_priority(table: _Table, title: str) -> Floats:
    """Return the number that each row has in the column with this title."""
    subject = table.origin.path or table.origin.table
    if list(map(folded, table.all_titles)).count(folded(title)) > 1:
        raise ValueError(f"{subject} has two columns {title!r}; rename one")
    if folded(title) not in table.columns:
        raise ValueError(
            f"{subject} has no column {title!r} for the priority. {suggest(title, table.all_titles)}"
        )
    column = table.columns[folded(title)]
    error_at = error_at_value(column, table.origin)
    if all(isinstance(value, Real | np.bool_) and math.isfinite(value) for value in column.values):
        return np.asarray(np.array(column.values, float)[column.codes])
    texts = [without_accounting_format(text.strip().removesuffix("%")) for text in _as_text(column).values]
    if "" in texts:
        raise error_at(
            texts.index(""), f"the priority is missing from the column {title!r}; give every agent a number"
        )
    as_read, *other_readings = numbers_by_decimal_mark(texts, "priority", error_at).values()
    # Only the order matters. The two decimal marks give different orders to "900" and "1,250".
    if other_readings and (as_read.argsort(kind="stable") != other_readings[0].argsort(kind="stable")).any():
        index = int((as_read != other_readings[0]).argmax())
        raise error_at(
            index,
            f"the priority {texts[index]!r} is ambiguous: its mark may be a decimal one, or separate thousands. Save "
            "the numbers without thousands separators",
        )
    return np.asarray(as_read[column.codes])
