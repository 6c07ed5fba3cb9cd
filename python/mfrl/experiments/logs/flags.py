"""Turns the options of `mfrl init --log`, which are texts, into the arguments of `mfrl.read_log`."""

import csv
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from mfrl.experiments.config.overrides import split_assignment
from mfrl.experiments.config.source import InputError
from mfrl.records.reading.options import ROLES


class LogFlags(NamedTuple):
    """The text of each option, by its name on the command line. One that may be repeated has a list."""

    column: Sequence[str] = ()
    step: str | None = None
    rows: str | None = None
    idle: str | None = None
    exits: str | None = None
    exact: Sequence[str] = ()
    wide: Sequence[str] = ()
    bins: Sequence[str] = ()
    date_format: str | None = None

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `read_log` for the options that were given."""
        arguments: dict[str, Any] = {
            "columns": dict(split_assignment("--column", option) for option in self.column),
            "step": None if self.step is None else _read_step(self.step),
            "rows": self.rows,
            "idle": self.idle,
            "exits": self.exits,
            "exact": [name for option in self.exact for name in _split_list(option)],
            "wide": _by_role(self.wide),
            "bins": _read_bins(self.bins),
            "date_format": self.date_format,
        }
        return {name: value for name, value in arguments.items() if value not in (None, [], {})}


def with_flag_names(message: str) -> str:
    """Return a message of `read_log` in which its arguments are written as options of the command."""
    message = message.replace('columns={"agent": "bus"}', "--column agent=bus").replace(
        "give read_log", "give"
    )
    message = message.replace("Give read_log", "Give").replace("date_format=", "date-format=")
    return re.sub(r"\b(step|rows|idle|exits|exact|wide|bins|date-format)=(?=(\S?))", _as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    has_value = match[2] not in ("", ".", ",", ";")
    return f"--{match[1]} " if has_value else f"--{match[1]}"


def _read_step(text: str) -> float | str:
    if re.fullmatch(r"\s*\d+,\d+\s*", text):
        raise InputError(f"--step {text}: write a number with a decimal point, and without other separators")
    try:
        return _number(text)
    except ValueError:
        return text


def _number(text: str) -> float:
    """Return the number, as an int if it is whole, so that the model's file has 1 and not 1.0."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _split_list(text: str) -> list[str]:
    """Return the items between the commas. One that holds a comma needs quotes, as in a CSV file."""
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True), []) if item.strip()]


def _by_role(options: Sequence[str]) -> Any:
    """Parse the texts of a repeated option, such as A,B,C for the states or action=A,B,C for another column.

    Return a plain list if all are for the states, and otherwise a dict with a list for each role.
    """
    lists: dict[str, list[str]] = {}
    for option in options:
        role, equals_sign, items = option.partition("=")
        if not equals_sign or (role.strip() not in ROLES and "," in role):
            role, items = "state", option
        lists.setdefault(role.strip(), []).extend(_split_list(items))
    return lists["state"] if list(lists) == ["state"] else lists


def _read_bins(options: Sequence[str]) -> Any:
    texts = _by_role(options)
    try:
        if isinstance(texts, list):
            return list(map(_number, texts))
        return {axis: list(map(_number, edges)) for axis, edges in texts.items()}
    except ValueError:
        raise InputError(
            f"--bins {' '.join(options)}: write rising numbers, as in --bins 0,75,90,100"
        ) from None
