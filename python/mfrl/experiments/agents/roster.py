"""Reads the roster for `mfrl assign`: a CSV file with a row for each agent, which gives the agent's state.

Usually one column has the names of the states. But a model's states may be all combinations of several *axes*, such as
an age group and a stage of illness. The file may then have a column for each axis instead.

If the run's model was fitted to a log, the roster may also have the log's own columns. A measurement is then binned as
it was in the log, and of the columns of a wide log the last one counts.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.reading.bins import NOT_A_NUMBER, bin_values
from mfrl.records.reading.columns import ends_with_totals, error_at_value, means_nothing
from mfrl.records.reading.indexed_log import ListColumn
from mfrl.records.reading.numbers import without_accounting_format
from mfrl.records.reading.origin import Origin
from mfrl.support.checks import Ints
from mfrl.support.notes import warn
from mfrl.support.sheets import Sheet
from mfrl.support.spellings import Names, folded


def read_roster(
    path: Path, spec: Spec, column: str | None, encoding: str | None, log_data: Mapping[str, Any]
) -> tuple[Sheet, Ints]:
    """Return the parsed file, and the index of each agent's state, with shape [number of agents].

    Args:
        path: The CSV file.
        spec: The description of the problem, with the names of its states and axes.
        column: The title of the column with the states. None looks for a column "state", for a column for each
            axis, for the columns of the run's log, or for a bare list of states without a header.
        encoding: The file's encoding, or None to detect it.
        log_data: The object "data" of the run's summary. It is empty if the model was not fitted to a log.
    """
    axes = dict(spec.axes or ())
    in_log = {key: ListColumn(**fields) for key, fields in log_data.get("state_columns", {}).items()}
    choices = _choices_of_titles(list(axes), column, in_log)

    def names_of(key: str, titles: dict[str, str]) -> Names:
        return Names(spec.states if list(titles) == ["state"] else axes[key])

    def edges_of(key: str) -> tuple[float, ...] | None:
        return in_log[key].inner_edges if key in in_log else None

    # A layout has the titles of the columns to look for, each with the names that its cells may hold.
    layouts = [{title: names_of(key, titles) for key, title in titles.items()} for titles in choices]
    advice = "name the one with the agents' states with --column"
    is_binned = any(edges_of(key) is not None for key in in_log)
    sheet = Sheet(
        path, layouts, advice, optional=None if is_binned else (), encoding=encoding, bare=column is None
    )
    if is_binned and ends_with_totals(sheet.columns.values()):  # Any number would fall into some bin.
        raise ValueError(
            f"{path}, line {sheet.lines[-1]}: it seems to hold totals, and is no agent; remove it"
        )

    # Combine the columns of the layout that was found, like the digits of a number: the last axis varies fastest.
    titles = choices[[layout is sheet.layout for layout in layouts].index(True)]
    states = np.zeros(len(sheet.lines), np.int64)
    for key, title in titles.items():
        is_the_logs_column = key in in_log and folded(title) == folded(in_log[key].title)
        if_empty = log_data.get("state_of_empty_cell") if is_the_logs_column and len(titles) == 1 else None
        names = names_of(key, titles)
        levels = _read_column(sheet, title, names, edges_of(key), is_the_logs_column, if_empty)
        states = len(names.names) * states + levels
    return sheet, states


def _choices_of_titles(
    axes: list[str], column: str | None, in_log: dict[str, ListColumn]
) -> list[dict[str, str]]:
    """Return the sets of columns that can give the state, with the preferred one first. A key is "state" or an axis."""
    if column:
        return [{"state": column}]
    choices = [{"state": "state"}]
    if axes:
        choices.append({axis: axis for axis in axes})
    if in_log:
        of_log = {key: each.title for key, each in in_log.items()}
        # Beside the log's own measurements, a column "state" may well say where the agent lives.
        is_measured = any(each.inner_edges is not None for each in in_log.values())
        choices.insert(0 if is_measured else len(choices), of_log)
    return choices


def _read_column(
    sheet: Sheet,
    title: str,
    names: Names,
    inner_edges: tuple[float, ...] | None,
    is_the_logs_column: bool,
    if_empty: int | None,
) -> Ints:
    """Return, for each row, the position in `names` of its cell in this column. Raise a ValueError if one has none.

    With `inner_edges`, numbers are binned. But in a column that the log did not have, they may be the states' own
    names, and are taken for those if all of them are. `if_empty` is the position for an empty cell, if it has one.
    """
    # A sheet stores each distinct text once: row i holds texts[text_indices[i]].
    texts, text_indices = sheet.columns[title]
    error_at = error_at_value(sheet.columns[title], Origin(sheet.path, sheet.lines))
    positions = np.full(len(texts), NOT_A_NUMBER)
    if inner_edges is not None and len(texts):
        bins = bin_values(texts, inner_edges, error_at)
        by_name = [names.find(text) for text in texts]
        if is_the_logs_column or None in by_name:
            positions = bins
        elif ((bins != NOT_A_NUMBER) & (bins != by_name)).any():
            warn(
                f"the column {title!r} is read as the model's states, and not binned. If it holds measurements, give "
                "it the title that they have in the log"
            )

    for index in np.flatnonzero(positions == NOT_A_NUMBER).tolist():
        text = texts[index]
        position = names.find(text)
        if position is None:
            position = names.find(without_accounting_format(text))
        if position is None and means_nothing(text):
            position = if_empty
        if position is None:
            # Windows-1252 is only a guess, for a file that is not Unicode.
            is_garbled = sheet.encoding == "cp1252" and not text.isascii()
            advice = " If it looks garbled, pass --encoding." if is_garbled else ""
            raise error_at(index, names.complaint(text, "state") + advice)
        positions[index] = position
    return np.asarray(positions[text_indices])
