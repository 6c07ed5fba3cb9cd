"""Loads the columns of a log from a CSV file, a data frame or a dict, and gives them all one form.

That form is a `Column`, which stores each distinct value once: row i holds `values[codes[i]]`. Later steps then parse
each distinct date or name once, however many rows have it. Numbers and dates stay in an array, in which NaN and NaT are
missing values. Anything else goes into a list, in which a missing value becomes "".

A *layout* is a set of column titles that is enough to read the log. There can be several, because a state may be in
one column, or in one column for each of the model's *axes*, such as age and stage. Titles are compared after `folded`
has removed their case and stray spaces. `Sheet` parses a CSV file, and this file handles the other forms.
"""

import datetime as dt
import itertools
import os
import reprlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.numbers import ErrorAt
from mfrl.records.reading.origin import Origin
from mfrl.support.checks import Bools, suggest
from mfrl.support.errors import MissingColumnError
from mfrl.support.labelled_data import is_pandas
from mfrl.support.notes import warn
from mfrl.support.sheets import Column, Layout, Sheet
from mfrl.support.spellings import Names, folded

TITLE_ADVICE = 'if it has another title, give that, as in columns={"agent": "bus"}'

# How R, pandas, databases and spreadsheets write an empty cell.
_SPELLINGS_OF_NOTHING = ("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none")

_LABELS_OF_TOTALS = ("total", "totals", "grand total", "sum")

# NumPy's `dtype.kind` for booleans, integers, floats, durations and dates.
_SORTABLE_KINDS = "biufmM"


class LoadedColumns(NamedTuple):
    """Some columns of a log by their titles, where their rows are in the file or frame, and all the log's titles."""

    by_title: dict[str, Column]
    origin: Origin
    all_titles: Sequence[str]


def read_columns(
    log: Any, layouts: Sequence[Layout], optional: Sequence[str] | None, time_title: str | None = None
) -> LoadedColumns:
    """Return the columns of the first layout that the log has, and those of the `optional` titles that it has.

    With `optional=None`, all the columns that can be read are returned. The column with the `time_title` may list a
    value more than once.
    """
    if isinstance(log, str | os.PathLike):
        sheet = Sheet(Path(log), layouts, TITLE_ADVICE, optional=optional, continuous=time_title)
        return LoadedColumns(sheet.columns, Origin(sheet.path, sheet.lines), sheet.titles)

    table = _as_table(log)
    # An Arrow table has its titles in `column_names`, and other frames have them in `columns`.
    keys = list(table if isinstance(table, Mapping) else getattr(table, "column_names", table.columns))
    needed = _find_keys(keys, layouts, optional or ())
    cells = {title: table[key] for title, key in needed.items()}
    if optional is None:
        cells |= {str(key): table[key] for key in keys if key not in needed.values() and keys.count(key) == 1}

    columns = {}
    for title, column_cells in _aligned(cells).items():
        try:
            columns[title] = _encode(_as_array(title, column_cells))
        except (ValueError, TypeError):
            if title in needed:  # A column that nobody has asked for may hold anything.
                raise
    lengths = {title: len(column.codes) for title, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the log's columns must be equally long, and have {lengths} rows")
    return LoadedColumns(columns, Origin(None, np.arange(max(lengths.values()))), list(map(str, keys)))


def by_folded_title(columns: Mapping[str, Column]) -> dict[str, Column]:
    """Return the columns under their titles in lower case and without stray spaces."""
    return {folded(title): column for title, column in columns.items()}


def select_rows(column: Column, is_kept: Bools) -> Column:
    """Return the column of the kept rows, without the values that only other rows had."""
    if is_kept.all():
        return column
    old_codes = column.codes[is_kept]
    is_used = np.bincount(old_codes, minlength=len(column.values)) > 0
    values = column.values
    used_values = (
        values[is_used] if isinstance(values, np.ndarray) else list(itertools.compress(values, is_used))
    )
    new_code_of = is_used.cumsum() - 1
    return Column(used_values, new_code_of[old_codes])


def empty_cells(column: Column, names: Names | None = None) -> Bools:
    """Return which rows have an empty cell. One of the `names` is never empty, so an action may be called "none"."""
    values = column.values
    if isinstance(values, np.ndarray):
        return np.asarray((values != values)[column.codes])  # Only NaN and NaT differ from themselves.
    is_empty = [
        isinstance(value, str)
        and not value[-1:].isdigit()  # This quick test settles most cells.
        and means_nothing(value)
        and (names is None or names.find(value) is None)
        for value in values
    ]
    return np.array(is_empty, bool)[column.codes]


def has_no_values(column: Column) -> bool:
    """Return whether all of a column's cells are empty. The word "none" counts as a value, since it may be a name."""
    return bool(empty_cells(column, Names(["none"])).all())


def ends_with_totals(columns: Iterable[Column]) -> bool:
    """Return whether the last row has a label such as "Total", as a spreadsheet's row of sums does."""
    last_cells = [column.values[column.codes[-1]] for column in columns if len(column.codes)]
    return any(folded(str(cell)).rstrip(":") in _LABELS_OF_TOTALS for cell in last_cells)


def error_at_value(column: Column, origin: Origin) -> ErrorAt:
    """Return the function that makes an error at the first row which has a given one of the column's values."""
    return lambda code, fault: origin.error(int(np.argmax(column.codes == code)), fault)


def means_nothing(value: object) -> bool:
    """Return whether the value is a usual way to write an empty cell, such as "NA"."""
    return folded(str(value)) in _SPELLINGS_OF_NOTHING


def _as_table(log: Any) -> Any:
    """Return the log as a data frame or mapping whose columns can be looked up by key, or raise a TypeError."""
    if hasattr(log, "reset_index"):  # In pandas, the agent or the time may be in the index.
        titles = {folded(str(title)) for title in getattr(log, "columns", ())}
        names = list(log.index.names)
        levels = [
            level
            for level, name in enumerate(names)
            if name is not None and folded(str(name)) not in titles and names.index(name) == level
        ]
        if levels:
            log = log.set_axis(
                log.index.droplevel(sorted(set(range(len(names))) - set(levels)))
            ).reset_index()
    # A lazy frame, as in Polars, has `columns` but holds no data until `collect` is called.
    is_lazy_frame = hasattr(type(log), "collect")
    has_columns = not is_lazy_frame and (isinstance(log, Mapping) or hasattr(log, "columns"))
    if not has_columns:
        raise TypeError(
            f"log must be the path of a CSV file, a data frame or a dict of columns, not {reprlib.repr(log)}"
        )
    return log


def _find_keys(keys: list[Any], layouts: Sequence[Layout], optional: Sequence[str]) -> dict[str, Any]:
    """Return the table's key for each title of the first layout that it has, and for its optional titles."""
    table_titles = Names(map(str, keys))
    present = {folded(str(key)) for key in keys}

    complete_layouts = [layout for layout in layouts if present.issuperset(map(folded, layout))]
    # If no layout is complete, the loop below names what the first one lacks.
    layout = complete_layouts[0] if complete_layouts else layouts[0]
    extra_titles = [title for title in optional if folded(title) in present]

    found = {}
    for title in (*layout, *extra_titles):
        if folded(title) not in present:
            suggestion = suggest(title, table_titles.names)
            raise MissingColumnError(f"the log has no column {title!r}; {TITLE_ADVICE}. {suggestion}")
        # The title is present, so `find` gives None only if several titles match it, as "Time" and "TIME" do.
        position = table_titles.find(title)
        if position is None or keys.count(keys[position]) > 1:
            raise ValueError(f"the log has two columns {title!r}; rename one")
        found[title] = keys[position]
    return found


def _aligned(cells: dict[str, Any]) -> dict[str, Any]:
    """Return the columns with their rows in one order. The Series of pandas in a dict may each have their own."""
    series = {title: column for title, column in cells.items() if is_pandas(column)}
    if not series:
        return cells
    first_title, first = next(iter(series.items()))
    unlike = {title: column for title, column in series.items() if not column.index.equals(first.index)}
    if not unlike or any(len(column) != len(first) for column in unlike.values()):
        return cells
    subject = (
        f"the log's columns {first_title!r} and {next(iter(unlike))!r} are Series with different indexes"
    )
    advice = "Give a data frame; or to match the rows by position, give each column as .to_numpy()"
    has_same_labels = [column.index.isin(first.index).all() for column in unlike.values()]
    if not any(has_same_labels):
        warn(f"{subject}, and their rows are matched by position. {advice}")
        return cells
    has_unique_labels = all(column.index.is_unique for column in series.values())
    if not all(has_same_labels) or not has_unique_labels or len(series) < len(cells):
        raise ValueError(f"{subject}, so it is unclear which of their rows belong together. {advice}")
    warn(f"{subject}, and their rows are matched by index, as pandas does. {advice}")
    return cells | {title: column.loc[first.index] for title, column in unlike.items()}


def _as_array(title: str, cells: Any) -> NDArray[Any]:
    """Return the cells of one column as a one-dimensional array."""
    if isinstance(cells, np.ma.MaskedArray):
        cells = cells.tolist()  # Masked cells become None.
    # A list keeps its objects, since NumPy would turn a None among strings into text.
    array = np.array(list(cells), object) if isinstance(cells, list | tuple) else np.asarray(cells)

    # NumPy has no missing integers, so it turns such a column into floats, which round long numbers. It has no time
    # zones either. The Series of a data frame can give both as Python's own objects.
    kind = getattr(cells, "dtype", getattr(cells, "type", None))
    may_be_rounded = (
        array.dtype == float and "float" not in str(kind).lower() and (np.abs(array) >= 2**53).any()
    )
    has_lost_zone = array.dtype.kind == "M" and any(getattr(kind, name, None) for name in ("time_zone", "tz"))
    if may_be_rounded or has_lost_zone:
        if is_pandas(cells):
            cells = cells.astype(object)
        array = np.array(cells.to_pylist() if hasattr(cells, "to_pylist") else list(cells), object)
    if array.ndim != 1:
        raise ValueError(
            f"the log's column {title!r} must have one value for each row, not shape {array.shape}"
        )
    return array


def _encode(array: NDArray[Any]) -> Column:
    """Split an array into its distinct values and each row's code, by the fastest way that its type allows."""
    if _holds_indices(array):
        # `numbered` gives each row's rank among the distinct values, and the first row that has each value.
        codes, first_rows = numbered(array)
        return Column(array[first_rows], codes)
    if array.dtype.kind in _SORTABLE_KINDS:
        return Column(*np.unique(array, return_inverse=True))

    cells = array.tolist()
    first_cell = next((cell for cell in cells if cell is not None), None)
    if isinstance(first_cell, bytearray | memoryview):
        cells = [cell if cell is None else bytes(cell) for cell in cells]
    elif type(first_cell) is dt.datetime and first_cell.tzinfo is not None:
        # Python takes the two times of an hour that the clock repeats to be equal.
        cells = [cell if cell is None else str(cell) for cell in cells]
    code_of: dict[object, int] = defaultdict(itertools.count().__next__)  # A new value gets the next code.
    codes = np.fromiter(map(code_of.__getitem__, cells), np.int64, len(cells))
    return Column(_cleaned(list(code_of)), codes)


def _holds_indices(array: NDArray[Any]) -> bool:
    """Return whether the array suits `numbered`: non-negative integers, to which 1 can be added without overflow."""
    if array.dtype.kind != "i" or array.size == 0:
        return False
    return bool(array.min() >= 0 and array.max() < np.iinfo(array.dtype).max)


def _cleaned(values: list[Any]) -> list[Any]:
    """Turn bytes into text, and a missing value into "". A string stays, because "none" may be an action's name.

    Bytes are decoded if all of them are text. Otherwise they are binary, as UUIDs may be, and become hexadecimal
    digits.
    """
    texts = (value.decode(errors="replace") for value in values if isinstance(value, bytes))
    is_binary = not all(text.isprintable() and "\ufffd" not in text for text in texts)

    def cleaned(value: object) -> object:
        if isinstance(value, bytes):
            return f"0x{value.hex()}" if is_binary else value.decode()
        return value if isinstance(value, str) or not means_nothing(value) else ""

    return list(map(cleaned, values))
