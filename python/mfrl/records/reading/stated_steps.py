"""Counts the steps between the rows of a log, for a length of the step that the user has stated.

Each time first gets its *position*: a number that goes up by 1 in each step. Days and longer steps follow the local
calendar, so a short February or a change of the clock does not disturb them. A *wait* is the time between two
consecutive rows of one agent. It is rounded to whole steps, and to at least one.

Rounding alone would misread a round whose hour varies: from Monday at 7 to Tuesday at 20 is one day, and not two.
So the calendar is also cut into *periods* of one step, either at its own boundaries, such as midnight, or at the time
at which nobody is visited. If most waits then lead from one period to the next, and none stays within a period, the
periods are counted instead.
"""

from typing import NamedTuple

import numpy as np

from mfrl.records.reading.options import SECONDS_PER_DAY, StatedStep
from mfrl.records.reading.times import Times
from mfrl.support.checks import Floats, Ints

UNCOUNTED = 0  # This stands for a wait whose number of steps is in doubt.

# Times that are this share of a step apart belong to different steps. February is a month, but six days are no week.
NEARLY_A_STEP = 0.88

# A longer wait counts as this many steps, so that the numbers of the steps fit in 64 bits.
MOST_STEPS_IN_A_WAIT = 2**31

_SECONDS = {"second": 1, "minute": 60, "hour": 3600}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS_FROM_A_MONDAY_TO_1970 = 3
_LEAST_PAUSE = 0.1  # Rounds are told apart if nobody is visited during this share of a step.
_LARGEST_POSITION = 2**52

# Plain numbers in these ranges can go with a step of the calendar. Spreadsheets count days from the end of 1899.
_YEARS = (1000, 3000)
_SERIAL_DAYS = (15_000, 75_000)
_SERIAL_DAY_OF_1970 = 25_569


class StepCounts(NamedTuple):
    """The times of a log in whole steps.

    Attributes:
        steps: for each distinct time, the number of its step.
        positions: for each distinct time, a number that has gone up by 1 when the agent's next row is due.
        waits: for each wait, its number of steps. It is `UNCOUNTED` for a wait that could not be counted.
        step: the length of a step.
        doubt: a sentence on why some waits could not be counted, and what to do about it.
        lengthening: the factor by which counting whole steps has lengthened the waits, on the whole.
    """

    steps: Ints
    positions: Floats
    waits: Ints
    step: StatedStep
    doubt: str = ""
    lengthening: float = 1.0


def count_stated_steps(times: Times, step: StatedStep, earlier: Ints, later: Ints) -> StepCounts:
    """Convert a log's times into whole steps of the length that the user has stated.

    `times` are sorted and distinct. `earlier` and `later` index those of each two consecutive rows of an agent.
    """
    times, step = _in_one_unit(times, step)
    positions = _positions(times, step)
    if not np.abs(positions).max() < _LARGEST_POSITION:
        raise ValueError(f"step is {step}, which is too short for the log's times")
    true_waits = positions[later] - positions[earlier]
    waits = np.rint(true_waits).clip(1, MOST_STEPS_IN_A_WAIT).astype(np.int64)

    middle_of_pause, length_of_pause = _longest_pause(positions)
    periods = np.floor(positions - middle_of_pause).astype(np.int64)
    if times.are_dates and step.unit != "rank":
        for candidate in (np.floor(positions).astype(np.int64), periods):
            candidate_waits = candidate[later] - candidate[earlier]
            n_single_steps = np.count_nonzero(candidate_waits == 1)
            is_a_round = candidate_waits.min(initial=1) > 0 and n_single_steps > len(waits) / 2
            if is_a_round and n_single_steps >= np.count_nonzero(waits == 1):
                waits = candidate_waits
                periods = candidate
    if length_of_pause >= _LEAST_PAUSE:
        positions = periods.astype(float)
    lengthening = (waits.sum() + 1) / (np.abs(true_waits).sum() + 1)
    return StepCounts(periods, positions, waits, step, lengthening=float(lengthening))


def _in_one_unit(times: Times, step: StatedStep) -> tuple[Times, StatedStep]:
    """Return times and a step that go together: dates with a unit of the calendar, or numbers with a number."""
    if step.unit == "rank" or (step.unit is None and times.unit is None and not times.are_dates):
        return times, step
    if step.unit is None:
        if times.unit is None:
            raise ValueError(
                f'step is {step}, and the times are dates with a clock. Name its unit, as in step="{step} hours"'
            )
        return times, step._replace(unit=times.unit)
    if times.are_dates or step.unit == times.unit:
        return times, step

    if times.unit is None:
        if step.unit == "year" and _all_within(times.values, _YEARS):
            return times, step
        if _all_within(times.values, _SERIAL_DAYS):
            seconds = np.rint((times.values - _SERIAL_DAY_OF_1970) * SECONDS_PER_DAY)
            return Times(seconds, are_dates=True), step
    kind = "numbers" if times.unit is None else f"{times.unit}s"
    raise ValueError(
        f"step is {step}, and the log's times are {kind}, not dates. Give step as a number in their unit, as in step=1"
    )


def _all_within(values: Floats, limits: tuple[int, int]) -> bool:
    return bool(limits[0] <= values.min() and values.max() <= limits[1])


def _positions(times: Times, step: StatedStep) -> Floats:
    if step.unit == "rank":
        return np.arange(len(times.values), dtype=float)
    if not times.are_dates:
        return np.asarray((times.values - times.values[0]) / step.length)
    if step.unit in _SECONDS:
        return times.values / (_SECONDS[step.unit] * step.length)

    days = times.local_values / SECONDS_PER_DAY
    dates = np.floor(days).astype("datetime64[D]")
    if step.unit == "day":
        units = days
    elif step.unit == "week":
        units = (days + _DAYS_FROM_A_MONDAY_TO_1970) / 7
    elif step.unit == "business day":  # A row on a weekend counts for the very start of the Monday after it.
        units = np.where(np.is_busday(dates), days % 1, 0.0) + np.busday_count(dates.min(), dates)
    else:
        months = dates.astype("datetime64[M]")
        first_day = months.astype("datetime64[D]").astype(float)
        next_first_day = (months + 1).astype("datetime64[D]").astype(float)
        share_of_month = (days - first_day) / (next_first_day - first_day)
        units = (months.astype(float) + share_of_month) / _MONTHS[str(step.unit)]
    return np.asarray(units / step.length)


def _longest_pause(positions: Floats) -> tuple[float, float]:
    """Return the middle and the length of the longest part of a step in which no time falls, as shares of a step."""
    phases = np.sort(positions - np.floor(positions))
    lengths = np.diff(phases, append=phases[0] + 1)
    longest = lengths.argmax()
    return float(phases[longest] + lengths[longest] / 2), float(lengths[longest])
