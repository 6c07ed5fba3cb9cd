"""Turns the cells of a log into indices of a model's states, actions and regimes.

If the model's states are a product of *axes*, such as age and stage, the log may have a column for each axis, which
holds the state's *level* on that axis.

A `Column` stores each distinct value once: row i holds `values[codes[i]]`. A `Names` looks a text up among the model's
names, and allows for other spellings. Its `find` returns the index, or None.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.reading.bins import NOT_A_NUMBER, bin_values
from mfrl.records.reading.columns import empty_cells, error_at_value, select_rows
from mfrl.records.reading.numbers import without_accounting_format
from mfrl.records.reading.options import LogOptions
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.table import LogTable
from mfrl.support.checks import Ints
from mfrl.support.sheets import Column
from mfrl.support.spellings import Names, folded, readings

EMPTY = -1  # The index that stands for an empty cell.


class StateColumn(NamedTuple):
    """A column that holds the state, or its level on one axis.

    Attributes:
        titles: as in `ListColumn`.
        inner_edges: the edges between its bins, or None if it holds names and not measurements.
    """

    column: Column
    titles: tuple[str, ...]
    inner_edges: tuple[float, ...] | None


def find_state_columns(table: LogTable, options: LogOptions, axes: Sequence[str]) -> dict[str, StateColumn]:
    """Return the column of the state under the key "state", or else the column of each of the `axes`."""

    def described(key: str, column: Column) -> StateColumn:
        n_times = len(table.roles["time"].values)
        titles = options.wide[key][n_times - 1 :] if key in options.wide else (options.title_of(key),)
        return StateColumn(column, titles, options.bins[key][1:-1] if key in options.bins else None)

    titles = {axis: folded(options.title_of(axis)) for axis in axes}
    by_axis = {
        axis: described(axis, table.others[title]) for axis, title in titles.items() if title in table.others
    }
    missing_axes = [axis for axis in axes if axis not in by_axis]
    if "state" in options.wide and len(missing_axes) == 1 and (by_axis or options.named_axes):
        # The wide columns hold the one axis that is not constant.
        axis = missing_axes.pop()
        state = described("state", table.roles["state"])
        by_axis[axis] = state._replace(
            inner_edges=described(axis, state.column).inner_edges or state.inner_edges
        )
        return {axis: by_axis[axis] for axis in axes}

    prefers_axes = "state" not in table.roles or (bool(options.named_axes) and "state" not in options.columns)
    if prefers_axes and axes and not missing_axes:
        return by_axis
    if "state" not in table.roles or set(options.bins) - {"state"}:
        raise table.missing_column_error(missing_axes[0] if missing_axes and options.named_axes else "state")
    return {"state": described("state", table.roles["state"])}


def look_up_states(columns: dict[str, StateColumn], spec: Spec, origin: Origin) -> Ints:
    """Return the index of each log row's state, or `EMPTY` for a row in which a cell of the state is blank."""
    axes = dict(spec.axes or ())
    states = np.zeros(len(origin.lines), np.int64)
    is_empty = np.zeros(len(origin.lines), bool)
    for key, source in columns.items():
        names = Names(spec.states if list(columns) == ["state"] else axes[key])
        levels = look_up(source.column, names, key, origin, source.inner_edges)
        is_empty |= levels == EMPTY
        # As with the digits of a number, the last axis varies fastest.
        states = len(names.names) * states + levels
    return np.where(is_empty, EMPTY, states)


def look_up(
    column: Column, names: Names, noun: str, origin: Origin, inner_edges: Sequence[float] | None = None
) -> Ints:
    """Return each row's index among `names`, or `EMPTY`. Raise an error for an unknown name.

    With `inner_edges`, numbers are measurements, whose bins are the first of the names. `noun` is what a message calls
    a cell, such as "state".
    """
    is_empty = empty_cells(column, names)
    filled = select_rows(column, ~is_empty)
    error_at = error_at_value(filled, origin.select(~is_empty))
    if inner_edges is None:
        index_of_code = np.full(len(filled.values), NOT_A_NUMBER)
        names = names_or_indices(names, list(map(str, filled.values)))
    elif len(inner_edges) >= len(names.names):
        raise ValueError(
            f"bins has {len(inner_edges) + 2} edges, which make {len(inner_edges) + 1} bins, and the model has only "
            f"{len(names.names)} names for the {noun}"
        )
    else:
        index_of_code = bin_values(filled.values, inner_edges, error_at)

    for code in np.flatnonzero(index_of_code == NOT_A_NUMBER).tolist():
        index_of_code[code] = _require_name(
            names, str(filled.values[code]), noun, partial(error_at, code), inner_edges
        )

    indices = np.full(len(is_empty), EMPTY)
    indices[~is_empty] = index_of_code[filled.codes]
    return indices


def find_name(names: Names, text: str) -> int | None:
    """Return the index of the name that a cell holds, or None. A number may have a spreadsheet's format, as in "$5"."""
    index = names.find(text)
    return names.find(without_accounting_format(text)) if index is None else index


def _require_name(
    names: Names,
    text: str,
    noun: str,
    error: Callable[[str], ValueError],
    inner_edges: Sequence[float] | None,
) -> int:
    """Return the index of the name in a cell, or raise the `error` with advice on what the cell may be.

    `inner_edges` are those of the column's bins, if it has any.
    """
    if (index := find_name(names, text)) is not None:
        return index
    if inner_edges is not None and text.strip():
        raise error(f"{text.strip()[:40]!r} is neither a number to be binned nor the name of a {noun}")
    is_measurement = any(number % 1 for number in readings(text).values())
    advice = " If it is a measurement, give read_log bins=" if is_measurement else ""
    raise error(names.complaint(text, noun) + advice)


def look_up_option(option: str, text: str, names: Sequence[str], noun: str) -> int:
    """Return the index of the state or action that an option names, as it would be found in a cell."""
    lookup = names_or_indices(Names(names), [text])
    index = lookup.find(text)
    if index is None:
        raise ValueError(f"{option}={text!r} does not fit the model: {lookup.complaint(text, noun)}")
    return index


def states_named(option: str, text: str, spec: Spec) -> Ints:
    """Return the state that an option such as `exits` refers to, for an agent in each of the model's states, [S].

    The option may also name a level of one axis, such as "dead". An agent then keeps its levels on the other axes.
    """
    axes = spec.axes or ()
    levels = {axis: Names(names).find(text) for axis, (_, names) in enumerate(axes)}
    found = {axis: level for axis, level in levels.items() if level is not None}
    if not found or Names(spec.states).find(text) is not None:
        return np.full(len(spec.states), look_up_option(option, text, spec.states, "state"))
    if len(found) > 1:
        raise ValueError(
            f"{option}={text!r} is a level of several axes. Give them levels with different names"
        )
    ((axis, level),) = found.items()
    sizes = [len(names) for _, names in axes]
    coordinates = np.indices(sizes).reshape(len(sizes), -1)
    coordinates[axis] = level
    return np.asarray(np.ravel_multi_index(tuple(coordinates), sizes))


def index_names(count: int) -> Names:
    """Return the names "0", "1", "2", ..."""
    return Names(map(str, range(count)))


def names_or_indices(names: Names, texts: Sequence[str]) -> Names:
    """Return the names among which to look for the texts.

    If all texts are numbers and none of the model's names is, they are taken for indices: 0 and 1 then stand for "good"
    and "worn". `readings(text)` is empty unless the text is a number.
    """
    holds_indices = not any(map(readings, names.names)) and all(map(readings, texts))
    return index_names(len(names.names)) if holds_indices else names
