"""Splits the lines of a CSV file into cells, for `sheets.py` and `csv_header.py`.

A *record* is one row of the table. It is usually one line of the file, but a cell in double quotes may hold line
breaks, and then its record spans several lines. Inside quotes, a separator is plain text and "" stands for one quote.

Python's `csv` module parses the same format faster. This parser is for the cases in which that is not enough: it
tells on which line a record ends, takes cells of any length, and reports a quote that is never closed.
"""

import re
from functools import cache
from typing import NamedTuple

# The characters that an empty cell may hold: a byte-order mark, DOS's end-of-file mark, spaces and tabs.
BLANKS = "\ufeff\x1a \t\u00a0"
BYTE_ORDER_MARK = "\ufeff"


class CsvRecord(NamedTuple):
    """A parsed record.

    Attributes:
        cells: the text of each cell, without its quotes. The list is empty only if a quote is left open.
        end: the index of the first line after the record.
    """

    cells: list[str]
    end: int


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip(BLANKS)


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line, taken alone. A quote that the line does not close counts as plain text."""
    return parse_record([line], 0, separator, allow_open_quote=True).cells


def parse_record(
    lines: list[str], start: int, separator: str, *, allow_open_quote: bool = False
) -> CsvRecord:
    """Parse the record that begins at `lines[start]`. The lines must still have their line breaks.

    If a cell opens a quote that its line does not close, the record goes on to the line that closes it. With
    `allow_open_quote` it does not, and the quote counts as plain text.
    """
    pattern = _cell_pattern(separator)
    cells = []
    text = lines[start].lstrip(BYTE_ORDER_MARK)
    position = 0  # Where the next cell begins in `text`.
    end = start + 1
    while match := pattern.match(text, position):
        quoted, unquoted = match.groups()
        if quoted is None:
            cell = unquoted.lstrip(" ")
            if cell.startswith('"') and not allow_open_quote:
                closing_line = _next_line_with_lone_quote(lines, end)
                if closing_line is None:
                    return CsvRecord([], end)
                # Parse this cell again, with the lines up to that one joined to it.
                text = text[position:] + "".join(lines[end : closing_line + 1])
                position = 0
                end = closing_line + 1
                continue
        elif unquoted.strip(BLANKS) and re.search("[\r\n]", quoted):
            # Text follows the closing quote of a cell of several lines. So that quote belongs to a cell of a later
            # row, as in `5" pipe`, and this cell's quote was never closed.
            return CsvRecord([], end)
        else:
            cell = quoted.replace('""', '"') + unquoted
        cells.append(cell)
        if not text.startswith(separator, match.end()):
            break
        position = match.end() + 1
    return CsvRecord(cells, end)


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    """Return a pattern for one cell, which may be empty. It has two groups.

    The first is the text inside the quotes with which the cell begins, or None if it begins with no closed quotes.
    The second is all the remaining text up to the separator or the end of the line.
    """
    # The possessive ++ and *+ never backtrack, so "" cannot close the quotes.
    quoted = ' *"((?:[^"]++|"")*+)"'
    unquoted = f"([^{re.escape(separator)}\r\n]*)"
    return re.compile(f"(?:{quoted})?{unquoted}")


def _next_line_with_lone_quote(lines: list[str], start: int) -> int | None:
    """Return the index of the first line from `start` on that has a quote which is not part of a "", or None."""
    for index in range(start, len(lines)):
        if '"' in lines[index].replace('""', ""):
            return index
    return None
