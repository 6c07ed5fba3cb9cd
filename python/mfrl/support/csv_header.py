"""Finds the header of a CSV file and its separator, for `sheets.py`.

A file from a spreadsheet may have a heading or notes above its header, and may be separated by commas, semicolons,
tabs or bars. So every line near the top is tried with every separator. A line is a candidate if it has the titles of
all the columns that the caller needs. A heading or a row of data may hold those words too, so the best candidate is
the one under which most lines look like rows of data.

Titles are compared in their *folded* form (see `spellings.py`), which ignores letter case and stray spaces.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from mfrl.support.checks import suggest
from mfrl.support.csv_records import is_blank, parse_record, split_line
from mfrl.support.errors import MissingColumnError
from mfrl.support.spellings import Names, folded, readings

_SEPARATORS = ",;\t|"
_LINES_SEARCHED = 50  # The header must begin within so many lines.
_LINES_READ = 100  # The candidates are judged on so many lines, so that even the last has rows under it.
_MOST_SHOWN_CHARACTERS = 40  # A message cuts a longer title short.

# The columns that a caller needs. Each title maps to the names that its cells may hold, such as the model's states, or
# to None if they may hold anything.
Layout = Mapping[str, Names | None]

_Rows = list[list[str]]  # The cells of each line.


class Header(NamedTuple):
    """The header of a file, or a candidate for it.

    Attributes:
        separator: the character between cells.
        start, end: the index of its first line, and that of the line after it. Both are 0 if the file has no header.
        titles: the folded title of every column.
        layout: the layout whose titles it has.
    """

    separator: str
    start: int
    end: int
    titles: list[str]
    layout: Layout

    def column_of(self, title: str) -> int:
        return self.titles.index(folded(title))

    def looks_like_row(self, cells: list[str]) -> bool:
        """Return whether `cells` look like a row of data under this header.

        They do if some cell holds one of the names that the layout expects in its column. If the layout expects no
        names, they do if there is a cell for each column.
        """
        names_by_column = [
            (self.column_of(title), names) for title, names in self.layout.items() if names is not None
        ]
        if not names_by_column:
            return len(cells) == len(self.titles)
        return any(
            column < len(cells) and names.find(cells[column]) is not None for column, names in names_by_column
        )


class _HeaderScore(NamedTuple):
    """How good a candidate is. Scores compare as tuples: more is better, and a later field only breaks ties."""

    n_rows_below: int
    has_several_titles: bool
    has_no_numbers: bool
    n_titles: int
    earliness: int


def find_header(
    path: Path, lines: list[str], layouts: Sequence[Layout], advice: str, *, bare: bool
) -> Header:
    """Return the header of a file, which has all the titles of one of the `layouts`. Raise an error if there is none.

    Args:
        path, lines: the file's path, for the message, and its lines.
        layouts: the acceptable layouts, with the preferred one first.
        advice: what the message tells the user to do.
        bare: whether a plain list of the first layout's names, one on each line, may do without a header.
    """
    top_lines = lines[:_LINES_READ]
    rows_by_separator = {
        separator: [split_line(line, separator) for line in top_lines] for separator in _SEPARATORS
    }
    if candidates := _candidates(top_lines, layouts):
        return max(candidates, key=lambda header: _score(header, rows_by_separator[header.separator]))
    if bare and (header := _header_of_bare_list(rows_by_separator, layouts[0])) is not None:
        return header
    raise _missing_column_error(path, rows_by_separator, layouts[0], advice)


def _candidates(lines: list[str], layouts: Sequence[Layout]) -> list[Header]:
    """Return a header for each line and separator that give all the titles of some layout."""
    candidates = []
    for separator in _SEPARATORS:
        for start in range(min(len(lines), _LINES_SEARCHED)):
            record = parse_record(lines, start, separator)
            titles = [folded(cell) for cell in record.cells]
            for layout in layouts:
                if all(folded(title) in titles for title in layout):
                    candidates.append(Header(separator, start, record.end, titles, layout))
                    break
    return candidates


def _score(header: Header, rows: _Rows) -> _HeaderScore:
    n_rows_below = 0
    for cells in rows[header.end :]:
        extra_cells = cells[len(header.titles) :]
        if header.looks_like_row(cells) and not any(extra_cells):
            n_rows_below += 1
    n_titles = _count_filled(header.titles)
    return _HeaderScore(
        n_rows_below=n_rows_below,
        has_several_titles=n_titles > 1,
        has_no_numbers=not any(readings(title) for title in header.titles),
        n_titles=n_titles,
        earliness=-header.start,
    )


def _count_filled(cells: list[str]) -> int:
    return len([cell for cell in cells if cell])


def _header_of_bare_list(rows_by_separator: dict[str, _Rows], layout: Layout) -> Header | None:
    """Return a header of no lines if each line is blank or holds just one of the layout's names, or else None."""
    titles = [folded(title) for title in layout]
    for separator, rows in rows_by_separator.items():
        header = Header(separator, 0, 0, titles, layout)
        filled_rows = [cells for cells in rows if not is_blank(cells)]
        if filled_rows and all(len(cells) == 1 and header.looks_like_row(cells) for cells in filled_rows):
            return header
    return None


def _missing_column_error(
    path: Path, rows_by_separator: dict[str, _Rows], layout: Layout, advice: str
) -> ValueError:
    """Return an error that names a title which is missing from the line that comes closest to being the header."""
    wanted_titles = {folded(title) for title in layout}

    def closeness(cells: list[str]) -> tuple[int, int]:
        shared_titles = wanted_titles & {folded(cell) for cell in cells}
        return len(shared_titles), _count_filled(cells)

    searched = [cells for rows in rows_by_separator.values() for cells in rows[:_LINES_SEARCHED]]
    closest = max(searched, key=closeness, default=[])
    present_titles = {folded(cell) for cell in closest}
    missing = next(title for title in layout if folded(title) not in present_titles)
    shown_cells = [cell.strip()[:_MOST_SHOWN_CHARACTERS] for cell in closest if cell.strip()]
    hint = suggest(missing, shown_cells) if shown_cells else ""
    return MissingColumnError(f"{path} has no column {missing[:_MOST_SHOWN_CHARACTERS]!r}; {advice}. {hint}")
