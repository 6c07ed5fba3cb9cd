"""`read_log`, which reads a log of agents as people keep it, and `Log`, its result.

A log is read in two stages, which are both in `reading/`. The first needs no model: it loads the columns, sorts the
rows and counts the steps between them. `read_log` does that. The second puts the rows into the terms of a model's
states and actions. `fit` and `calibrate` do that, through `read_for_model`.
"""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.spec import Spec
from mfrl.records.reading.description import describe_log
from mfrl.records.reading.indexing import Reading, SortedLog, index_log
from mfrl.records.reading.options import LogOptions, StatedStep, read_options, require_known_axes
from mfrl.records.reading.ordering import sort_rows
from mfrl.records.reading.table import load_table
from mfrl.support.spellings import Names

Table = str | os.PathLike[str] | Mapping[str, Any] | Any  # Any stands for a data frame.


class Log:
    """A log that `read_log` has read, for `fit` or `calibrate`. Printing it says what is used and what is left out.

    `read_log` constructs it, and users do not.

    Example:
        >>> import mfrl
        >>> visits = {"agent": [1, 1, 1], "time": [0, 1, 4], "state": ["well", "well", "ill"]}
        >>> print(mfrl.read_log(visits))
        The log has 3 rows. Of them, 3 rows of 1 agent are used, and give 2 transitions.
        A step is 1.
        Of the transitions, 1 took more than one step, and the longest took 3.
        It has no column of actions, so every step counts as idle.
        Nothing is left out.
    """

    def __init__(self, _sorted: SortedLog) -> None:
        self._sorted = _sorted

    def __repr__(self) -> str:
        return describe_log(self._sorted)


def read_log(
    source: Table,
    *,
    columns: Mapping[str, str] | None = None,
    step: float | str | dt.timedelta | None = None,
    rows: str = "visits",
    idle: str | int | None = None,
    exits: str | int | None = None,
    exact: Iterable[str | int] | str | int = (),
    wide: Iterable[object] | Mapping[str, Iterable[object]] | None = None,
    bins: ArrayLike | Mapping[str, ArrayLike] | None = None,
    date_format: str | None = None,
) -> Log:
    """Read a log of agents that was kept in any of the usual ways, for `fit` or `calibrate`.

    A *wait* is the time between two consecutive rows of an agent. Waits of several steps are used if the `idle` action
    is known, or the model has only one action. Print the result to see what is used and what is left out.

    Args:
        source: the path of a CSV file, a data frame, or a dict of columns, with its rows in any order. Its columns are
            agent, time, state (or one for each of the model's axes) and action; episode if it has several; and regime,
            an index, under `MarkovNoise`. A column next_state, with the state one step later, is used if it is there.
        columns: other titles for those columns, such as `{"agent": "bus"}`.
        step: the length of a step. It is a number in the unit of the times; or "hour", "day", "business day", "week",
            "month", "quarter" or "year", also as "2 weeks" or "15 minutes"; or "rank", for which each distinct time is
            one step. Each wait is rounded to whole steps, and to at least one. By default it is the shortest wait.
        rows: with "visits", the state between two rows is unknown. With "changes", the state and the action hold until
            the next row, or until the log ends.
        idle: the action in steps without a row, in rows without an action, and in every step if the log has no column
            of actions.
        exits: the state that an agent enters in the step after its last row, if that row is before the log's end.
        exact: absorbing states whose row has the true time of entry, as a date of death does.
        wide: if each row is an agent, the columns that hold its state, in the order of time. Other columns are
            constant. A dict such as `{"state": [...], "action": [...]}` gives such columns for several roles.
        bins: rising edges that turn a measurement into the states 0, 1, ..., each from its lower edge up to the next.
            A value outside the edges counts in the nearest bin. A dict gives the edges for some of the model's axes.
        date_format: the form of dates that would otherwise be ambiguous, such as "%d/%m/%Y", as for `strptime`.

    Returns:
        The log, which `fit` and `calibrate` take in place of a table.

    Example:
        Patients are examined every year or two, but a death has its true date. The model has four steps a year.

        >>> import mfrl
        >>> visits = {
        ...     "patient": [1, 1, 1, 2, 2, 2],
        ...     "years": [0, 1.02, 2.98, 0, 2.05, 2.8],
        ...     "state": ["well", "well", "ill", "well", "ill", "dead"],
        ... }
        >>> log = mfrl.read_log(visits, columns={"agent": "patient", "time": "years"}, step=0.25, exact=["dead"])
        >>> model = mfrl.FiniteModel(["well", "ill", "dead"], ["wait"], None, 0, discount=0.99)
        >>> int(mfrl.fit(model, log).counts.sum())
        4
    """
    if isinstance(source, Log):
        raise TypeError("source is a Log already; give read_log the file or the table itself")
    options = read_options(columns, step, rows, idle, exits, exact, wide, bins, date_format)
    return Log(sort_log(source, options))


def sort_log(source: Table, options: LogOptions, state_names: Names | None = None) -> SortedLog:
    """Load a log and sort its rows by agent and time, which needs no model.

    The model's `state_names`, if they are known, help to find a file's header.
    """
    table = load_table(source, options, state_names)
    if not table.has_no_times:
        rows, timing = sort_rows(table.roles, table.origin, options)
    else:
        plain_counting = options._replace(step=StatedStep(1, None), date_format=None)
        rows, timing = sort_rows(table.roles, table.origin, plain_counting)
        timing = timing._replace(step="one column" if options.wide else "one row", first_times=np.empty(0))
    return SortedLog(table, options, rows, timing)


def require_times(reading: Reading, need: str) -> None:
    """Raise an error if the log has neither agents nor times. The message says that `need` requires the times."""
    table = reading.source.table
    if table.has_no_agents and table.has_no_times:
        raise table.missing_column_error(
            "time", f", since {need} needs the law and the time of each transition"
        )


def read_for_model(
    log: Log | Table, columns: Mapping[str, str] | None, spec: Spec, obstacle: str = ""
) -> Reading:
    """Read the arguments `log` and `columns` of `fit` or `calibrate`, in the terms of the model that `spec` describes.

    `obstacle` is the reason, if there is one, why the caller cannot use waits of more than one step. A user who has
    asked for them, through the options of `read_log`, then gets an error. Otherwise they are left out.
    """
    if isinstance(log, Log):
        if columns is not None:
            raise ValueError("columns cannot go with a Log; give it to read_log")
        source = log._sorted  # noqa: SLF001
    else:
        options = read_options(columns)
        require_known_axes(options, [axis for axis, _ in spec.axes or ()])
        source = sort_log(log, options, Names(spec.states))

    reading = index_log(source, spec, obstacle)
    has_asked_for_waits = source.options.idle is not None or source.options.step is not None
    n_longer_waits = np.count_nonzero(reading.rows.waits > 1)
    if reading.obstacle and has_asked_for_waits and n_longer_waits:
        raise ValueError(
            f"the log has {n_longer_waits:,} wait(s) of more than one step. {obstacle}. To leave those waits out, "
            "read the log without idle=, and if the model has only one action, also without step="
        )
    return reading
