"""A table of text cells. `str` lays it out for a terminal, and the template `page.html` renders it as HTML."""

import unicodedata
from dataclasses import dataclass


@dataclass(frozen=True)
class Listing:
    """A table whose cells are already formatted.

    Attributes:
        header: the columns' titles.
        rows: the cells of each row.
        n_label_columns: how many of the first columns say what a row is about. They are aligned left. The others hold
            numbers, and are aligned right.
    """

    header: list[str]
    rows: list[list[str]]
    n_label_columns: int = 2

    def __str__(self) -> str:
        all_rows = [self.header, *self.rows]
        widths = [max(_terminal_width(cell) for cell in column) for column in zip(*all_rows, strict=True)]
        return "\n".join(self._aligned(row, widths) for row in all_rows)

    def _aligned(self, row: list[str], widths: list[int]) -> str:
        """Return one line of the table, with each cell padded to the width of its column."""
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - _terminal_width(cell))
            cells.append(cell + padding if column < self.n_label_columns else padding + cell)
        return "  ".join(cells).rstrip()


def _terminal_width(text: str) -> int:
    """Return how many cells the text takes in a terminal. Wide ("W") and full-width ("F") characters take two."""
    return sum(2 if unicodedata.east_asian_width(character) in ("W", "F") else 1 for character in text)
