"""Reads the roster for `mfrl assign`: a CSV file with a row for each agent, which gives the agent's state.

Usually one column has the names of the states. But a model's states may be all combinations of several *axes*, such as
an age group and a stage of illness. The file may then have a column for each axis instead. If the run's model was
fitted to a log, the roster may also have the log's own columns; see `log_columns.py`.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfrl.experiments.agents.log_columns import LogColumns, Titles
from mfrl.problems.spec import Spec
from mfrl.records.reading.bins import NOT_A_NUMBER
from mfrl.records.reading.cells import find_name
from mfrl.records.reading.columns import error_at_value
from mfrl.records.reading.origin import Origin
from mfrl.support.checks import Ints
from mfrl.support.sheets import Sheet
from mfrl.support.spellings import Names


class Roster(NamedTuple):
    """The parsed file, the index of each agent's state, and the titles of the columns that gave those."""

    sheet: Sheet
    states: Ints
    titles: list[str]


def read_roster(
    path: Path, spec: Spec, column: str | None, encoding: str | None, in_log: LogColumns
) -> Roster:
    """Read each agent's present state from a CSV file, or raise a ValueError that names the line at fault.

    Args:
        path: The CSV file.
        spec: The description of the problem, with the names of its states and axes.
        column: The title of the column with the states. None looks for a column "state", for a column for each
            axis, for the columns of the run's log, or for a bare list of states without a header.
        encoding: The file's encoding, or None to detect it.
        in_log: The columns of the run's log.
    """
    axes = dict(spec.axes or ())
    usual_choices = [{"state": "state"}, *([{axis: axis for axis in axes}] if axes else [])]
    if column:
        choices = [{"state": column}]
    elif in_log.are_wide_or_binned:
        choices = [*in_log.choices(), *usual_choices]
    else:
        choices = [*usual_choices, *in_log.choices()]

    def names_of(key: str, titles: Titles) -> Names:
        return Names(spec.states if list(titles) == ["state"] else axes[key])

    # A layout has the titles of the columns to look for, each with the names that its cells may hold.
    layouts = [{title: names_of(key, titles) for key, title in titles.items()} for titles in choices]
    advice = "name the one with the agents' states with --column"
    other_columns = None if in_log.are_wide_or_binned else ()  # None reads all.
    sheet = Sheet(path, layouts, advice, optional=other_columns, encoding=encoding, bare=column is None)
    titles = next(titles for titles, layout in zip(choices, layouts, strict=True) if layout is sheet.layout)
    if not column:
        titles = in_log.latest_filled(sheet, titles)

    # Combine the columns like the digits of a number: the last axis varies fastest.
    states = np.zeros(len(sheet.lines), np.int64)
    for key, title in titles.items():
        names = names_of(key, titles)
        levels = in_log.levels_of_values(sheet, key, title, names)
        states = len(names.names) * states + _read_column(sheet, title, names, levels)
    return Roster(sheet, states, list(titles.values()))


def _read_column(sheet: Sheet, title: str, names: Names, known: Ints) -> Ints:
    """Return, for each row, the position in `names` of its cell in this column. Raise a ValueError if one has none.

    `known` has the positions that are known already, for each of the column's distinct texts.
    """
    # A sheet stores each distinct text once: row i holds texts[text_indices[i]].
    texts, text_indices = column = sheet.column(title)
    positions = known.copy()
    for index in np.flatnonzero(known == NOT_A_NUMBER).tolist():
        text = texts[index]
        position = find_name(names, text)
        if position is None:
            # Windows-1252 is only a guess, for a file that is not Unicode.
            is_garbled = sheet.encoding == "cp1252" and not text.isascii()
            advice = " If it looks garbled, pass --encoding." if is_garbled else ""
            error_at = error_at_value(column, Origin(sheet.path, sheet.lines))
            raise error_at(index, names.complaint(text, "state") + advice)
        positions[index] = position
    return np.asarray(positions[text_indices])
