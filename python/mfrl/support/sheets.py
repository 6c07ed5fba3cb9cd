"""Reads a CSV file as spreadsheets and people save it, and can give it back with further columns.

Lists of agents, logs and records of noise all come in through `Sheet`. It detects the encoding, the separator and the
header (see `csv_header.py`), and skips blank rows. What is ambiguous is refused with its line number. The file's text
is kept, so that `mfrl assign` can add a column of actions and leave everything else as it was.

A *record* is a parsed row of the file (see `csv_records.py`). It spans several lines if a quoted cell holds a line
break. The *index* of a line counts from 0, and its *number*, which users see, from 1.
"""

import csv
import io
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfrl.support.checks import Ints
from mfrl.support.csv_header import Layout, find_header
from mfrl.support.csv_records import BLANKS, BYTE_ORDER_MARK, CsvRecord, is_blank, parse_record, split_line
from mfrl.support.files import as_cell, unicode_encoding
from mfrl.support.notes import warn
from mfrl.support.spellings import folded

__all__ = ["Column", "Layout", "Sheet"]

# Lines are parsed in batches so small that they never trigger the garbage collector, whose work grows with the file.
_LINES_PER_BATCH = 256
_MANY_VALUES = 100_000
_SIGNIFICANT_DIGITS = 6  # Of a number in an added column.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # The first bytes of .xlsx and of .xls files.
_LINE_ENDINGS = "\r\n\x1a"  # The last is DOS's end-of-file mark.
_QUOTE_ADVICE = 'Remove it, or put the cell in quotes and write its own as ""'


class Column(NamedTuple):
    """A column that stores each distinct value once, so that it is parsed once. Row i has `values[codes[i]]`."""

    values: Sequence[Any] | NDArray[Any]
    codes: Ints


class _RecordBatch(NamedTuple):
    """Some consecutive records. Record i has the cells `records[i]`, and the lines `edges[i]` to `edges[i + 1] - 1`."""

    records: list[list[str]]
    edges: Sequence[int]


class _ColumnBuilder:
    """Builds a `Column` from the cells at one position of the rows, batch by batch.

    If it `may_repeat` values, it stops looking for equal ones once it has very many. That saves much time.
    """

    def __init__(self, position: int, *, may_repeat: bool) -> None:
        self._position = position
        self._may_repeat = may_repeat
        # Looking up a new value gives it the next code: 0, 1, ...
        self._code_of_value: dict[str, int] = defaultdict(itertools.count().__next__)
        self._codes: list[int] = []
        self._later_cells: list[str] = []

    def add(self, rows: list[list[str]]) -> None:
        code_of_value = self._code_of_value
        position = self._position
        if self._may_repeat and len(code_of_value) > _MANY_VALUES:
            self._later_cells += [cells[position] for cells in rows]
        else:
            self._codes += [code_of_value[cells[position]] for cells in rows]

    def column(self) -> Column:
        later_codes = len(self._code_of_value) + np.arange(len(self._later_cells))
        codes = np.concatenate([np.array(self._codes, np.int64), later_codes])
        return Column([*self._code_of_value, *self._later_cells], codes)


class Sheet:
    """The rows of a CSV file, by column.

    Args:
        path: the file.
        layouts: the sets of columns that the caller can work with. The header must have all the titles of one.
        advice: what the error tells the user to do if the file has no such header.
        optional: the titles of further columns to read if they are there. None reads all whose title is unique.
        encoding: the file's encoding, or None to detect it.
        bare: whether a plain list of the first layout's names, one on each line, may do without a header.
        continuous: the title of a column whose values may hardly ever repeat, as exact times do. Its `Column` may then
            list a value more than once.

    Attributes:
        encoding: the encoding that was used.
        layout: the one of the `layouts` that the file has.
        columns: by title, the columns of that layout and the optional ones that the file has. Their values are text.
        titles: the folded titles of all the file's columns.
        lines: the number of the line on which each row begins.
    """

    def __init__(
        self,
        path: Path,
        layouts: Sequence[Layout],
        advice: str,
        *,
        optional: Sequence[str] | None = (),
        encoding: str | None = None,
        bare: bool = False,
        continuous: str | None = None,
    ) -> None:
        self.path = path
        self.encoding, text = _read_text(path, encoding)
        self._text_lines = io.StringIO(text, newline="").readlines()  # Each keeps its own line break.
        self._header = find_header(path, self._text_lines, layouts, advice, bare=bare)
        self.layout = self._header.layout
        self.titles = self._header.titles
        self._has_joined_files = text.find(BYTE_ORDER_MARK, 1) > 0
        if self._has_joined_files:
            self._separate_joined_files()
        titles = self._titles_to_read(optional)
        self._warn_of_rows_above_header()
        self._read_rows(titles, continuous)

    def _error(self, line_index: int, fault: str) -> ValueError:
        return ValueError(f"{self.path}, line {line_index + 1}: {fault}")

    def _separate_joined_files(self) -> None:
        """Restore the line breaks that were lost where several CSV files were joined into one.

        If a file had no final line break, its last line runs into the next one's byte order mark and header.
        """
        lines = []
        for line in self._text_lines:
            before, mark, after = line.rpartition(BYTE_ORDER_MARK)
            if (
                before.strip(BLANKS)
                and list(map(folded, split_line(after, self._header.separator))) == self.titles
            ):
                lines += [before + "\n", mark + after]
            else:
                lines.append(line)
        self._text_lines = lines

    def _titles_to_read(self, optional: Sequence[str] | None) -> list[str]:
        """Return the titles of the layout and the optional ones that are there. Raise an error if one is ambiguous."""
        in_file = self._header.titles
        if optional is None:
            optional = [title for title in in_file if in_file.count(title) == 1]
        titles = list(self.layout) + [title for title in optional if folded(title) in in_file]
        for title in titles:
            if in_file.count(folded(title)) > 1:
                raise self._error(self._header.start, f"there are two columns {title!r}; rename one")
        return titles

    def _warn_of_rows_above_header(self) -> None:
        header = self._header
        if all(names is None for names in self.layout.values()):
            return  # Without names to look for, a row cannot be told from a heading.
        for index, line in enumerate(self._text_lines[: header.start]):
            cells = split_line(line, header.separator)
            if len(cells) == len(header.titles) and header.looks_like_row(cells):
                warn(
                    f"{self.path}, line {index + 1} looks like a row, but is above the header, and is left out"
                )

    def _read_rows(self, titles: list[str], continuous: str | None) -> None:
        """Set `columns` and `lines`. For `with_columns`, also note each row's last line and its number of cells."""
        header = self._header
        header_cells = split_line("".join(self._text_lines[header.start : header.end]), header.separator)
        builders = {
            title: _ColumnBuilder(header.column_of(title), may_repeat=title == continuous) for title in titles
        }
        first_lines, last_lines, cell_counts = np.empty((3, len(self._text_lines)), np.int64)
        n_rows = 0
        for batch in self._batches():
            kept = self._indices_of_data_rows(batch.records, header_cells)
            rows = [batch.records[i] for i in kept]
            sizes = list(map(len, rows))

            new_rows = slice(n_rows, n_rows + len(rows))
            edges = np.array(batch.edges)
            first_lines[new_rows] = edges[:-1][kept]
            last_lines[new_rows] = edges[1:][kept] - 1
            cell_counts[new_rows] = sizes
            n_rows += len(rows)

            if set(sizes) != {len(header.titles)}:
                for i in kept:
                    self._pad_row(batch.records[i], batch.edges[i])
            for builder in builders.values():
                builder.add(rows)

        self.columns = {title: builder.column() for title, builder in builders.items()}
        self.lines: Ints = first_lines[:n_rows] + 1
        self._last_line_indices = last_lines[:n_rows]
        self._cell_counts = cell_counts[:n_rows]

    def _indices_of_data_rows(self, records: list[list[str]], header_cells: list[str]) -> list[int]:
        """Return the indices of the records that are neither blank nor a repeat of the header.

        The header repeats where files were joined end to end. In a file of one column, the same text counts as data.
        """
        has_one_column = len(self._header.titles) == 1
        return [
            i
            for i, cells in enumerate(records)
            # The first test is `not is_blank(cells)`, written out since it runs for every row.
            if "".join(cells).strip(BLANKS) and (cells != header_cells or has_one_column)
        ]

    def _pad_row(self, cells: list[str], line_index: int) -> None:
        """Append empty cells to a row that is too short. Raise an error if a row has text beyond the last column."""
        n_columns = len(self._header.titles)
        if not is_blank(cells[n_columns:]):
            raise self._error(
                line_index,
                f"it has more cells than the header's {n_columns}. "
                f"A cell that holds {self._header.separator!r} needs quotes",
            )
        cells.extend([""] * (n_columns - len(cells)))

    def _batches(self) -> Iterator[_RecordBatch]:
        """Yield all the records below the header, a batch at a time."""
        start = self._header.end
        while start < len(self._text_lines):
            stop = min(start + _LINES_PER_BATCH, len(self._text_lines))
            batch = self._parse_quickly(start, stop)
            if batch is None:
                batch = self._parse_carefully(start, stop)
            yield batch
            start = batch.edges[-1]

    def _parse_quickly(self, start: int, stop: int) -> _RecordBatch | None:
        """Parse these lines with the `csv` module. Return None unless each of them is one well-formed record."""
        lines = self._text_lines[start:stop]
        if self._has_joined_files:
            lines = [line.lstrip(BYTE_ORDER_MARK) for line in lines]
        with suppress(csv.Error):
            reader = csv.reader(lines, delimiter=self._header.separator, skipinitialspace=True, strict=True)
            records = list(reader)
            if len(records) == len(lines):
                return _RecordBatch(records, range(start, stop + 1))
        return None

    def _parse_carefully(self, start: int, stop: int) -> _RecordBatch:
        """Parse the records that begin in these lines, one by one. The last may end after `stop`."""
        records = []
        edges = [start]
        while edges[-1] < stop:
            record = self._checked_record(edges[-1])
            records.append(record.cells)
            edges.append(record.end)
        return _RecordBatch(records, edges)

    def _checked_record(self, start: int) -> CsvRecord:
        """Return the record that begins at a line. Raise an error if a stray quote seems to have spoilt it."""
        record = parse_record(self._text_lines, start, self._header.separator)
        if not record.cells:
            raise self._error(start, f"a quote is left open. {_QUOTE_ADVICE}")
        if record.end > start + 1 and self._look_like_separate_rows(self._text_lines[start : record.end]):
            fault = f"a quote is left open until line {record.end}, and takes in what looks like other rows"
            raise self._error(start, f"{fault}. {_QUOTE_ADVICE}")
        return record

    def _look_like_separate_rows(self, lines: list[str]) -> bool:
        """Return whether the lines of one record are more likely several rows that two stray quotes have joined.

        They are if the first and the last have a ditto mark (a lone quote) in the same column, or if at least two of
        them look like rows when read alone.
        """
        rows = [split_line(line, self._header.separator) for line in lines]
        first, last = rows[0], rows[-1]
        if len(first) == len(last) > 1 and ('"', '"') in zip(first, last, strict=True):
            return True
        plausible_rows = [cells for cells in rows if len(cells) > 1 and self._header.looks_like_row(cells)]
        return len(plausible_rows) > 1

    def with_columns(self, added: dict[str, Column]) -> bytes:
        """Return the file's content, in its own encoding, with the `added` columns to the right of all others.

        If the file has one of their titles already, the new column is called "title 2", or "title 3", and so on. Values
        that are not text are written as numbers, with a decimal comma if the file seems to use that.
        """
        header = self._header
        lines = self._text_lines.copy()
        n_old_columns = int(self._cell_counts.max(initial=len(header.titles)))

        def append_cell(line_index: int, n_cells: int, cell: str) -> None:
            """Put `cell` in the new column of the row that ends on this line and has `n_cells` cells."""
            line = lines[line_index]
            body = line.rstrip(_LINE_ENDINGS)
            separators = header.separator * (n_old_columns - n_cells + 1)
            lines[line_index] = body + separators + cell + line[len(body) :]

        rows = lines[header.end : header.end + _LINES_PER_BATCH]
        has_decimal_comma = header.separator == ";" and any(re.search(r"\d,\d", row) for row in rows)
        columns = []
        for column in added.values():
            cell_of_code = [_as_csv_cell(value, has_decimal_comma) for value in column.values]
            columns.append([cell_of_code[code] for code in column.codes.tolist()])
        for line_index, n_cells, *cells in zip(
            self._last_line_indices.tolist(), self._cell_counts.tolist(), *columns, strict=True
        ):
            append_cell(line_index, n_cells, header.separator.join(cells))
        if header.end > 0:  # A bare list has no header.
            titles = [_unused_title(title, header.titles) for title in added]
            append_cell(header.end - 1, len(header.titles), header.separator.join(titles))
        try:
            return "".join(lines).encode(self.encoding, "surrogateescape")
        except UnicodeError:
            raise ValueError(
                f"{self.path} is in {self.encoding}, which lacks the letters of an action's name; save it as UTF-8"
            ) from None


def _unused_title(title: str, taken: list[str]) -> str:
    candidate = title
    number = 2
    while candidate in taken:
        candidate = f"{title} {number}"
        number += 1
    return candidate


def _as_csv_cell(value: str | float, has_decimal_comma: bool) -> str:
    """Return the text of a cell. A name is in quotes if it holds a quote, any separator or a line break."""
    if isinstance(value, int):
        return str(value)
    if isinstance(value, float):
        number = np.format_float_positional(value, _SIGNIFICANT_DIGITS, fractional=False, trim="-")
        return number.replace(".", ",") if has_decimal_comma else number
    cell = str(as_cell(value))
    if re.search(r'[",;|\t\r\n]', cell):
        return '"' + cell.replace('"', '""') + '"'
    return cell


def _read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    """Return the encoding of a file and its text. Unless an `encoding` is given, try Unicode and then Windows-1252."""
    data = path.read_bytes()
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise ValueError(f"{path} is a workbook; save it as CSV")
    first_choice = encoding or unicode_encoding(data)
    try:
        return first_choice, data.decode(first_choice)
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeError:
        if encoding or first_choice != "utf-8":
            raise ValueError(f"{path} is not text in {encoding or 'Unicode'}; save it as UTF-8") from None
        # With "surrogateescape" every byte is written back as it was, so a wrong guess can only fail to match a name.
        return "cp1252", data.decode("cp1252", "surrogateescape")
