"""A CSV file of agents, as spreadsheets and people save it. Its text is kept, so that it comes back unchanged."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mfrl.experiments.config.source import InputError
from mfrl.problems.spec import Spec
from mfrl.support.checks import Ints, suggest
from mfrl.support.files import as_cell, unicode_encoding

_SEPARATORS = ",;\t|"
_MOST_TITLE_ROWS = 50


def _folded(text: str) -> str:
    """Without case or stray spaces, and with 3.0 as 3."""
    plain = " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").split())
    return re.sub(r"^0*(\d+)[.,]0*$", r"\1", plain.strip("\"' ").casefold())


class _Names:
    """Finds a name as it is, or else the only one that it is a variant of."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self._exact = names, {name: i for i, name in enumerate(names)}
        self._variants: dict[str, int | None] = {}
        for i, name in enumerate(names):
            self._variants[_folded(name)] = None if _folded(name) in self._variants else i
        self.find = cache(self._find)

    def _find(self, text: str) -> int | None:
        return self._exact.get(text, self._exact.get(text.strip(), self._variants.get(_folded(text))))


@dataclass
class _Record:
    line: int
    text: str
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not "".join(self.cells).strip("\ufeff\x1a \t\u00a0")


def _records(lines: list[str], separator: str) -> Iterator[_Record]:
    reader, done = (
        csv.reader((line.lstrip("\ufeff") for line in lines), delimiter=separator, skipinitialspace=True),
        0,
    )
    for cells in reader:
        yield _Record(done + 1, "".join(lines[done : reader.line_num]), cells)
        done = reader.line_num


class Roster:
    """The agents' `states`, from the column that `column` names, a column "state", or one for each of the axes."""

    def __init__(self, path: Path, spec: Spec, column: str | None, encoding: str | None) -> None:
        self._path, data = path, path.read_bytes()
        self._encoding, text = self._decoded(data, encoding)
        lines = io.StringIO(text, newline="").readlines()
        wanted: list[Any] = [
            [(column or "state", spec.states)],
            *([list(spec.axes)] if spec.axes and not column else []),
        ]
        try:
            self._separator, self._header, columns = self._find_header(lines, wanted, column is None)
            self._records = list(_records(lines, self._separator))
        except csv.Error as error:
            raise InputError(f"{path} is not a sound CSV file: {error}. Is a quote left open?") from None
        self._agents = [record for record in self._records[self._header + 1 :] if not record.is_empty]
        self._width = max(len(record.cells) for record in self._records[max(self._header, 0) :])
        self._check_rows()
        self.states: Ints = np.zeros(len(self._agents), np.int64)
        for place, names in columns:
            self.states = len(names.names) * self.states + self._read_column(place, names)

    def _decoded(self, data: bytes, encoding: str | None) -> tuple[str, str]:
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{self._path} is a workbook; save it as CSV")
        try:
            return (name := encoding or unicode_encoding(data)), data.decode(name)
        except LookupError:
            raise InputError(f"--encoding {encoding}: there is no such encoding") from None
        except UnicodeError:
            if encoding or unicode_encoding(data) != "utf-8":
                raise InputError(
                    f"{self._path} is not text in {encoding or 'Unicode'}; save it as UTF-8"
                ) from None
            # Every byte comes back as it was, so a wrong guess can only fail to match a state.
            return "cp1252", data.decode("cp1252", "surrogateescape")

    def _find_header(
        self, lines: list[str], wanted: list[list[tuple[str, Sequence[str]]]], may_guess: bool
    ) -> tuple[str, int, list[tuple[int, _Names]]]:
        """The separator, the header's index among the records, and each wanted column's place."""
        tops = {
            each: list(itertools.islice(_records(lines, each), 2 * _MOST_TITLE_ROWS)) for each in _SEPARATORS
        }
        found = []
        for (separator, top), titles in itertools.product(tops.items(), wanted):
            for index, record in enumerate(top[:_MOST_TITLE_ROWS]):
                cells = [*map(_folded, record.cells)]
                if all(_folded(title) in cells for title, _ in titles):
                    if twice := [title for title, _ in titles if cells.count(_folded(title)) > 1]:
                        raise InputError(
                            f"{self._path}, line {record.line}: there are two columns {twice[0]!r}; rename one"
                        )
                    columns = [(cells.index(_folded(title)), _Names(names)) for title, names in titles]
                    found.append((sum(map(bool, cells)), -index, separator, columns))
        if found:  # A title may hold the word too, but has fewer cells.
            _, index, separator, columns = max(found, key=lambda each: each[:2])
            return separator, -index, columns
        states, rows = _Names(wanted[0][0][1]), [record for record in tops[","] if not record.is_empty]
        if (
            may_guess
            and rows
            and all(len(row.cells) == 1 and states.find(row.cells[0]) is not None for row in rows)
        ):
            return ",", -1, [(0, states)]  # A bare list of states.
        seen = [
            cell.strip()
            for top in tops.values()
            for record in top[:5]
            for cell in record.cells
            if len(record.cells) > 1
        ]
        raise InputError(
            f"{self._path} has no column {wanted[0][0][0][:40]!r}; name the one with the agents' states with --column. "
            + (suggest(wanted[0][0][0], seen[:12]) if seen else "")
        )

    def _check_rows(self) -> None:
        """A separator inside a cell, or an open quote, would shift or swallow agents."""
        named = len(self._records[max(self._header, 0)].cells)
        for record in self._agents:
            if "".join(record.cells[named:]).strip():
                raise InputError(
                    f"{self._path}, line {record.line}: it has more cells than the header's {named}. "
                    f"A cell that holds {self._separator!r} needs quotes"
                )
        if self._agents and (last := self._agents[-1]).text.count('"') % 2 and "\n" in last.text.strip():
            raise InputError(f"{self._path}, line {last.line}: a quote is left open")

    def _read_column(self, place: int, names: _Names) -> list[int]:
        found = []
        for record in self._agents:
            cell = record.cells[place] if place < len(record.cells) else ""
            if (index := names.find(cell)) is None:
                what = (
                    f"there is no state {cell.strip()!r}. {suggest(cell.strip(), names.names)}"
                    if cell.strip()
                    else "the state is missing"
                )
                hint = " If it looks garbled, pass --encoding." * (
                    self._encoding == "cp1252" and not cell.isascii()
                )
                raise InputError(f"{self._path}, line {record.line}: {what}{hint}")
            found.append(index)
        return found

    def with_column(self, names: Sequence[str], chosen: Ints) -> bytes:
        """The file with one more column, which has `names[chosen]`."""
        quoted = cache(self._quoted)
        added = {
            record.line: quoted(names[index])
            for record, index in zip(self._agents, chosen.tolist(), strict=True)
        }
        if self._header >= 0:
            header = self._records[self._header]
            titles = itertools.chain(["action"], (f"action {number}" for number in itertools.count(2)))
            added[header.line] = next(title for title in titles if title not in map(_folded, header.cells))
        text = "".join(self._extended(record, added.get(record.line)) for record in self._records)
        try:
            return text.encode(self._encoding, "surrogateescape")
        except UnicodeError:
            raise InputError(
                f"{self._path} is in {self._encoding}, which lacks the letters of an action's name; save it as UTF-8"
            ) from None

    def _quoted(self, name: str) -> str:
        cell = str(as_cell(name))
        return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', cell) else cell

    def _extended(self, record: _Record, cell: str | None) -> str:
        if cell is None:
            return record.text
        body = record.text.rstrip("\r\n\x1a")
        return (
            body + self._separator * (self._width + 1 - len(record.cells)) + cell + record.text[len(body) :]
        )
