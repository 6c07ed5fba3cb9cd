"""Sorts the rows of a log by episode, agent and time, and counts the steps between them.

A *trajectory* is the rows of one agent in one episode, and a *wait* is the time between two consecutive rows of a
trajectory. `stated_steps.py` counts the steps if the user has stated their length, and `step_length.py` otherwise.

A `Column` stores each distinct value once: row i holds `values[codes[i]]`.
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from mfrl.records.reading.clock_changes import clock_shifts
from mfrl.records.reading.columns import empty_cells, error_at_value, select_rows
from mfrl.records.reading.options import LogOptions, StatedStep
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.stated_steps import NEARLY_A_STEP, StepCounts, count_stated_steps
from mfrl.records.reading.step_length import Waits, count_inferred_steps
from mfrl.records.reading.times import Times, read_times
from mfrl.support.checks import Floats, Ints
from mfrl.support.notes import warn
from mfrl.support.sheets import Column

NO_NEXT_ROW = -1

_ROUNDED_IDENTIFIER = re.compile(r"\d(?:[.,]\d{1,5})?E\+[1-9]\d")  # As a spreadsheet shortens a long number.
# The user is warned if whole steps lengthen the total time by a larger factor.
_LARGEST_LENGTHENING = 1.15


class SortedRows(NamedTuple):
    """Rows of a log, in the order of trajectory and then time. Each array has an item for each of them.

    Attributes:
        rows: the row's index in the user's log.
        trajectories, episodes: numbers that identify its trajectory and its episode.
        steps: the number of steps from the first time in its episode.
        steps_left: the number of steps from it to the last time in its episode.
        waits: the number of steps to the trajectory's next row, or else `NO_NEXT_ROW` or `UNCOUNTED`.
    """

    rows: Ints
    trajectories: Ints
    episodes: Ints
    steps: Ints
    steps_left: Ints
    waits: Ints


class Timing(NamedTuple):
    """How a log's times were turned into steps, for its description and its warnings.

    Attributes:
        step: the length of a step, in words.
        doubt: as in `StepCounts`.
        clock_changes: the days on which local times were found to change to or from summer time.
        first_times: each episode's first time if the times count 0, 1, 2, ..., as a model's t does. Otherwise empty.
    """

    step: str
    doubt: str
    clock_changes: list[str]
    first_times: Floats


def sort_rows(columns: dict[str, Column], origin: Origin, options: LogOptions) -> tuple[SortedRows, Timing]:
    """Sort the rows that have an agent, a time and, if there is such a column, an episode. Drop the others.

    `columns` has the log's columns by their roles, such as "agent" and "time".
    """
    roles = [role for role in ("agent", "time", "episode") if role in columns]
    is_sortable = ~np.any([empty_cells(columns[role]) for role in roles], axis=0)
    if not is_sortable.any():
        raise ValueError(f"the log has no row with all of: {', '.join(roles)}")
    columns = {role: select_rows(columns[role], is_sortable) for role in roles}
    origin = origin.select(is_sortable)

    agents = _number_identifiers(columns["agent"], "agent", origin)
    episodes = np.zeros_like(agents)
    if "episode" in columns:
        episodes = _number_identifiers(columns["episode"], "episode", origin)
    trajectories = episodes * (agents.max() + 1) + agents

    time_column = columns["time"]
    times, rank_of_code = read_times(
        time_column.values, options, error_at_value(time_column, origin)
    ).distinct()
    time_ranks = rank_of_code[time_column.codes]
    order = _order(trajectories, time_ranks)
    clock_changes: list[str] = []
    if times.has_clock_without_zone and (
        options.step is None or options.step.unit in ("second", "minute", "hour", "rank")
    ):
        row_times = times.values[time_ranks[order]]
        shifts, clock_changes = clock_shifts(row_times, trajectories[order], origin.select(order))
        if clock_changes:
            times, time_ranks[order] = times._replace(values=row_times + shifts).distinct()
            order = _order(trajectories, time_ranks)

    trajectories = trajectories[order]
    time_ranks = time_ranks[order]
    episodes = episodes[order]
    wait_rows = np.flatnonzero(trajectories[1:] == trajectories[:-1])
    waits = Waits(wait_rows, time_ranks[wait_rows], time_ranks[wait_rows + 1], origin.select(order))
    counts = _count_steps(times, waits, options)
    row_waits = np.full(len(order), NO_NEXT_ROW)
    row_waits[wait_rows] = counts.waits

    episode_first_rows = np.flatnonzero(np.diff(episodes, prepend=-1))
    first_ranks = np.minimum.reduceat(time_ranks, episode_first_rows)
    last_ranks = np.maximum.reduceat(time_ranks, episode_first_rows)[episodes]
    row_steps = counts.steps[time_ranks]
    steps = row_steps - np.minimum.reduceat(row_steps, episode_first_rows)[episodes]
    # Agents may be seen at different times within a step. One has no step left unless its next row would be due.
    is_due_again = counts.positions[last_ranks] - counts.positions[time_ranks] >= NEARLY_A_STEP
    steps_left = np.where(is_due_again, np.maximum(counts.steps[last_ranks] - row_steps, 1), 0)

    first_times = times.values[first_ranks] if counts.step == StatedStep(1, None) else np.empty(0)
    return (
        SortedRows(np.flatnonzero(is_sortable)[order], trajectories, episodes, steps, steps_left, row_waits),
        Timing(str(counts.step), counts.doubt, clock_changes, first_times),
    )


def _order(trajectories: Ints, time_ranks: Ints) -> Ints:
    """Return the order by trajectory and time. Rows that agree in both keep their order in the file."""
    keys = np.ravel_multi_index((trajectories, time_ranks), (trajectories.max() + 1, time_ranks.max() + 1))
    order = np.argsort(keys)
    has_ties = (np.diff(keys[order]) == 0).any()
    return np.argsort(keys, kind="stable") if has_ties else order  # A stable sort takes longer.


def _count_steps(times: Times, waits: Waits, options: LogOptions) -> StepCounts:
    is_duplicate = waits.earlier == waits.later
    if is_duplicate.any():
        row = waits.rows[is_duplicate.argmax()]
        advice = "If the log holds several runs, give it a column episode"
        if times.has_clock_without_zone:
            advice += "; if the clock went back, write the times with their zone"
        fault = f"this agent is there twice at one time; see {waits.origin.name(row)}. {advice}"
        raise waits.origin.error(row + 1, fault)
    if options.step is None:
        return count_inferred_steps(times, waits)

    counts = count_stated_steps(times, options.step, waits.earlier, waits.later)
    if counts.lengthening > _LARGEST_LENGTHENING:
        warn(
            f"many waits in the log are shorter than a step of {counts.step}, and each counts as a whole one. So "
            "agents seem to change more slowly than they do. Give a shorter step="
        )
    return counts


def _number_identifiers(column: Column, role: str, origin: Origin) -> Ints:
    """Return a number for each row's agent or episode. The spellings "17", " 17" and "17.0" get the same number.

    The numbers follow the sorted names, so they do not depend on the order of the rows.
    """
    texts = list(map(str, column.values))
    for code, (value, text) in enumerate(zip(column.values, texts, strict=True)):
        is_rounded_float = isinstance(value, float | np.floating) and abs(np.spacing(value)) > 1
        if is_rounded_float or ("E+" in text and _ROUNDED_IDENTIFIER.fullmatch(text.strip())):
            raise error_at_value(column, origin)(
                code,
                f"the {role} {text.strip()} is a long number that has lost its last digits, so that several may look "
                "alike. Load or save that column as text",
            )
    # NFKC turns variants of a character, such as full-width digits, into the plain one.
    texts = [unicodedata.normalize("NFKC", text).strip().removesuffix(".0") for text in texts]
    number_of = {text: number for number, text in enumerate(sorted(set(texts)))}
    return np.array([number_of[text] for text in texts])[column.codes]
