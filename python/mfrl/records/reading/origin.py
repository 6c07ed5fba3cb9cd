"""Remembers where each row of a user's log came from, so that an error can name it after the rows were sorted."""

from dataclasses import dataclass
from pathlib import Path

from mfrl.support.checks import Bools, Ints


@dataclass(frozen=True)
class Origin:
    """The place of each row in the user's file or data frame.

    Attributes:
        path: the file, or None for a data frame or a dict.
        lines: for each row, its line in the file (from 1), or else its position in the frame (from 0).
        table: what a message calls a frame or a dict.
    """

    path: Path | None
    lines: Ints
    table: str = "the log"

    def name(self, row: int) -> str:
        """Return a short name for a row, such as "line 7"."""
        return f"{'line' if self.path else 'row'} {self.lines[row]}"

    def error(self, row: int, fault: str) -> ValueError:
        """Return an error whose message gives the row's full location, and then the fault."""
        location = (
            f"{self.path}, {self.name(row)}" if self.path else f"{self.name(row)} of {self.table} (from 0)"
        )
        return ValueError(f"{location}: {fault}")

    def select(self, rows: Ints | Bools) -> "Origin":
        """Return the origin of some of the rows, which are given by their indices or by a mask."""
        return Origin(self.path, self.lines[rows], self.table)

    def earliest(self, rows: Ints) -> int:
        """Return the one of these rows that comes first in the user's file or frame."""
        return int(rows[self.lines[rows].argmin()])
