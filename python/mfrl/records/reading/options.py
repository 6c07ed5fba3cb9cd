"""Checks the options of `read_log`, and holds them in one form.

The same options come from Python, from `mfrl init --log` and from a config, so they are all checked here. What can only
be checked against the log or the model, such as the name of the idle action, is checked when it is used.

A *role* is what a column of the log holds, such as "agent" or "state". If a model's states are a product of *axes*,
such as age and stage, then the name of an axis can stand wherever the role "state" can.
"""

import datetime as dt
import re
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfrl.support.checks import as_choice, as_floats, as_number, suggest
from mfrl.support.spellings import folded

ROLES = ("agent", "time", "state", "action", "episode", "regime", "next_state")
STEP_UNITS = ("second", "minute", "hour", "day", "business day", "week", "month", "quarter", "year")

_STEP_WITH_UNIT = re.compile(rf"(?P<length>\d+(?:\.\d+)?)? ?(?P<unit>{'|'.join(STEP_UNITS)})s?")
SECONDS_PER_DAY = 86_400


class StatedStep(NamedTuple):
    """The length of a step, as the user has stated it.

    Attributes:
        length: how many of the unit make one step.
        unit: one of `STEP_UNITS`; or "rank", if each distinct time is one step; or None for the unit of the times.
    """

    length: float
    unit: str | None

    def __str__(self) -> str:
        if self.unit == "rank":
            return "the interval from one of the log's times to the next"
        if self.unit is None:
            return f"{self.length:g}"
        return f"{self.length:g} {self.unit}{'' if self.length == 1 else 's'}"


class LogOptions(NamedTuple):
    """The options of `read_log`, whose docstring explains them.

    Attributes:
        columns: the titles that the user has given, by role.
        holds_between_rows: whether `rows="changes"` was given.
        wide: the titles of the wide columns, by role. It is empty unless a row is an agent.
        bins: the edges of the bins, by role.
    """

    columns: dict[str, str]
    step: StatedStep | None
    holds_between_rows: bool
    idle: str | None
    exits: str | None
    exact: tuple[str, ...]
    wide: dict[str, tuple[str, ...]]
    bins: dict[str, tuple[float, ...]]
    date_format: str | None

    def title_of(self, role: str) -> str:
        return self.columns.get(role, role)

    @property
    def named_axes(self) -> list[str]:
        """The axes that the options mention."""
        return [key for key in {**self.columns, **self.wide, **self.bins} if key not in ROLES]


def read_options(
    columns: object = None,
    step: object = None,
    rows: object = "visits",
    idle: object = None,
    exits: object = None,
    exact: object = (),
    wide: object = None,
    bins: object = None,
    date_format: object = None,
) -> LogOptions:
    """Check the user's options, and raise an error that names the first one at fault."""
    if not isinstance(date_format, str | None):
        raise TypeError(f'date_format must be text such as "%d/%m/%Y", not {reprlib.repr(date_format)}')
    options = LogOptions(
        columns=_read_titles(columns),
        step=_read_step(step),
        holds_between_rows=as_choice("rows", rows, ("visits", "changes")) == "changes",
        idle=None if idle is None else _read_name("idle", idle),
        exits=None if exits is None else _read_name("exits", exits),
        exact=tuple(_read_name("exact", state) for state in _as_list(exact)),
        wide={role: _read_wide_titles(titles) for role, titles in _by_role(wide).items()},
        bins={role: _read_edges(edges) for role, edges in _by_role(bins).items()},
        date_format=date_format,
    )
    _refuse_contradictions(options)
    return options


def require_known_axes(options: LogOptions, axes: Sequence[str]) -> None:
    """Raise an error if an option has a key that is neither a role nor one of the model's `axes`."""
    for name, keys in (("columns", options.columns), ("wide", options.wide), ("bins", options.bins)):
        for key in keys:
            if key not in (*ROLES, *axes):
                advice = suggest(key, (*ROLES, *axes))
                raise ValueError(f"{name} has the key {key!r}, which is no column that a log needs. {advice}")


def _read_titles(columns: object) -> dict[str, str]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise TypeError(f'columns must be a dict such as {{"agent": "bus"}}, not {reprlib.repr(columns)}')
    for role, title in columns.items():
        # The column "state" may well hold one axis, so that title is no sign of a mistake.
        if role not in ROLES and title in ("agent", "time", "action"):
            advice = f"Write {{{title!r}: {role!r}}}"
            raise ValueError(f"columns has the key {role!r}, which is no column that a log needs. {advice}")
    return {str(role): str(title) for role, title in columns.items()}


def _read_step(step: object) -> StatedStep | None:
    if step is None:
        return None
    if isinstance(step, dt.timedelta | np.timedelta64):
        seconds = as_number("step", float(np.timedelta64(step) / np.timedelta64(1, "s")), 0, above=True)
        if seconds % SECONDS_PER_DAY == 0:
            return StatedStep(seconds / SECONDS_PER_DAY, "day")
        return StatedStep(seconds, "second")
    if not isinstance(step, str):
        return StatedStep(as_number("step", step, 0, above=True), None)

    text = folded(re.sub("[-_](?=[a-zA-Z])", " ", step))
    if text == "rank":
        return StatedStep(1, "rank")
    if match := _STEP_WITH_UNIT.fullmatch(text):
        return StatedStep(as_number("step", float(match["length"] or 1), 0, above=True), match["unit"])
    raise ValueError(
        f'step cannot be {step!r}. It must be a number, "rank", or a unit such as "month" or "2 weeks". '
        f"{suggest(text, (*STEP_UNITS, 'rank'))}"
    )


def _read_name(option: str, name: object) -> str:
    if not isinstance(name, str | int | float | np.number):
        raise TypeError(f"{option} takes the name of a state or an action, not {reprlib.repr(name)}")
    return str(name)


def _as_list(value: object) -> list[object]:
    """Return the items of a collection, no items for None, and any other value as the only item."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _by_role(value: object) -> dict[str, Any]:
    """Return an option that may be given for each role as a dict. A plain value is for the state."""
    if value is None:
        return {}
    if isinstance(value, Mapping):
        return {str(role): item for role, item in value.items()}
    return {"state": value}


def _read_wide_titles(value: object) -> tuple[str, ...]:
    titles = tuple(map(str, _as_list(value)))
    if len(titles) < 2 or isinstance(value, set | frozenset):
        raise ValueError(
            f"wide must list two or more columns, in the order of time, not {reprlib.repr(value)}"
        )
    if len(set(map(folded, titles))) < len(titles):
        raise ValueError(f"wide names a column twice: {reprlib.repr(titles)}")
    return titles


def _read_edges(value: object) -> tuple[float, ...]:
    edges = as_floats("bins", value)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError(
            f"bins must be two or more rising edges, such as [0, 75, 90, 100] for three states, not "
            f"{reprlib.repr(value)}"
        )
    return tuple(edges.tolist())


def _refuse_contradictions(options: LogOptions) -> None:
    if options.holds_between_rows and options.exits is not None:
        raise ValueError(
            'exits cannot go with rows="changes", for which the last row holds until the log ends. '
            "Give the log a row for each exit, at its time"
        )
    if len(set(map(len, options.wide.values()))) > 1:
        raise ValueError("wide must list equally many columns for each of its keys")
    for role in options.wide:
        if role in ("agent", "time", "episode", "next_state"):
            raise ValueError(
                f"wide has the key {role!r}, and takes only the state, an axis, the action or the regime"
            )
    for role in options.bins:
        if role in ROLES and role != "state":
            raise ValueError(f"bins has the key {role!r}, and takes only the state or an axis")
    for role in (*options.wide, "time") if options.wide else ():
        if role in options.columns:
            raise ValueError(f"columns names the {role}, which wide gives already; leave it out of columns")
