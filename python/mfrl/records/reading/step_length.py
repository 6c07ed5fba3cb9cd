"""Infers the length of one time step from the times in a log, if the user has not stated it.

A *wait* is the time between two consecutive rows of one agent. The step is the shortest wait, give or take a
tolerance. For example, an agent with rows on the days 0, 7, 14 and 28 has a step of 7 days, two waits of one step and
one of two. A wait of under three steps that is no multiple of the step is *irregular*. Dates with such waits may still
be regular in the calendar, as fiscal months and a daily round at varying hours are, so that is tried next.

Where the number of steps in a wait is in doubt, it is not counted, and the user is told which `step=` would settle it.
"""

from typing import NamedTuple

import numpy as np

from mfrl.records.reading.dates import DATE_ADVICE, may_span_new_year
from mfrl.records.reading.options import SECONDS_PER_DAY, StatedStep
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.stated_steps import (
    MOST_STEPS_IN_A_WAIT,
    NEARLY_A_STEP,
    UNCOUNTED,
    StepCounts,
    count_stated_steps,
)
from mfrl.records.reading.times import LONGEST_SINGLE_STEP, Times
from mfrl.support.checks import Bools, Floats, Ints
from mfrl.support.notes import warn

# A wait may be off by this share of its length. Months differ in length, clocks change, and decimals are rounded.
_TOLERANCE = 0.15
# The mean step may be off by this share, and still count as whole units of the calendar.
_UNIT_TOLERANCE = 0.03

# If all waits are whole numbers and the shortest is below this, there is no tolerance. So waits of 7 and 8 differ,
# while waits of 28 to 31, as for months that are counted in days, are all one step.
_SHORTEST_INEXACT_STEP = 20

_LONG_WAIT = 3  # A wait of this many steps or more is rounded, whether or not it is a multiple of the step.
# If a smaller share of the waits is one step, the shortest may be a slip, and the user is warned.
_RARE_SHARE = 0.1
_REGULAR_SHARE = 0.7  # A unit of the calendar is the step if this share of the waits is one such unit.

_PERIODS_PER_YEAR = (12, 52, 53)
_MINUTES_PER_HOUR = 60  # The last two digits of a date or a clock are always below this.

# The mean length of each unit of the calendar, in seconds.
_UNIT_SECONDS = {
    "year": 365.25 * SECONDS_PER_DAY,
    "quarter": 91.3 * SECONDS_PER_DAY,
    "month": 30.44 * SECONDS_PER_DAY,
    "week": 7 * SECONDS_PER_DAY,
    "day": SECONDS_PER_DAY,
    "hour": 3600,
    "minute": 60,
    "second": 1,
}


class Waits(NamedTuple):
    """The waits of a log, whose rows are sorted by agent and time.

    Attributes:
        rows: the row before each wait. The row after it is the next one.
        earlier, later: the indices of those two rows' times among the log's sorted distinct times.
        origin: where the rows came from, for messages.
    """

    rows: Ints
    earlier: Ints
    later: Ints
    origin: Origin

    def describe(self, index: int) -> str:
        row = self.rows[index]
        return f"from {self.origin.name(row)} to {self.origin.name(row + 1)}"


def count_inferred_steps(times: Times, waits: Waits) -> StepCounts:
    """Infer the step from the sorted distinct `times`, and count the steps of the times and of the waits.

    It raises an error if the times have no regular step, and warns if the step that it found is in doubt.
    """
    if not len(waits.rows):
        return count_stated_steps(times, StatedStep(1, "rank"), waits.earlier, waits.later)
    lengths = times.values[waits.later] - times.values[waits.earlier]
    shortest = lengths.min()
    evidence = f"the shortest wait between an agent's rows is {waits.describe(int(lengths.argmin()))}"
    is_exact = shortest < _SHORTEST_INEXACT_STEP and (lengths == np.rint(lengths)).all()
    # Unless it is exact, the step is the median of the waits that are not much longer than the shortest.
    step = float(shortest if is_exact else np.median(lengths[lengths < LONGEST_SINGLE_STEP * shortest]))
    tolerance = 0.0 if is_exact else _TOLERANCE

    whole_steps = np.rint(lengths / step)
    deviations = np.abs(lengths / step - whole_steps)
    is_one_step = (whole_steps == 1) & (deviations <= tolerance)
    is_irregular = (deviations > tolerance * whole_steps) & (lengths < _LONG_WAIT * step)

    if is_irregular.any() and (counts := _count_by_the_calendar(times, waits, lengths)) is not None:
        return _without_doubtful_waits(counts, times, waits)
    # The times are refused if there is at least one irregular wait for every two waits of one step.
    if is_irregular.sum() >= is_one_step.sum() / 2:
        raise waits.origin.error(
            waits.rows[is_irregular.argmax()] + 1,
            f"the times have no regular step: {evidence}, and the wait before this row is no multiple of that. "
            'Give read_log the length of a step, as in step=0.25 or step="month", or step="rank" if each time is one '
            'step. If there are rows only where something changed, add rows="changes"',
        )

    mean_step = float(lengths[is_one_step].mean())
    in_units = _in_units(mean_step) if times.are_dates else StatedStep(float(f"{mean_step:.4g}"), times.unit)
    if times.are_dates and in_units.unit in ("month", "quarter") and np.ptp(lengths[is_one_step]) > 0:
        # Over a long wait, months have their mean length, whichever of them the log shows as single steps.
        mean_step = in_units.length * _UNIT_SECONDS[in_units.unit]
    n_steps = np.rint(lengths / mean_step).clip(1, MOST_STEPS_IN_A_WAIT).astype(np.int64)
    counts = StepCounts(
        steps=_number_steps(times.values, mean_step),
        positions=times.values / mean_step,
        waits=np.where(is_irregular, UNCOUNTED, n_steps),
        step=in_units,
    )
    has_times_in_between = is_exact and step > 1 and ((times.values - times.values[0]) % step).any()
    if is_irregular.any():
        doubt = (
            f"Some are no multiple of the step, as the one {waits.describe(int(is_irregular.argmax()))}. The step is "
            f"taken to be {counts.step}, since {evidence}. To round them, give read_log its length as step="
        )
        counts = counts._replace(doubt=doubt)
    elif has_times_in_between or is_one_step.mean() < _RARE_SHARE:
        objection = "other agents have times in between" if has_times_in_between else "most waits are longer"
        warn(
            f"the log's step is taken to be {counts.step}, though {objection}: {evidence}. Give read_log its length "
            "as step="
        )
    return _without_doubtful_waits(counts, times, waits)


def _count_by_the_calendar(times: Times, waits: Waits, lengths: Floats) -> StepCounts | None:
    """Count a log's dates in the unit of the calendar that they follow, such as months. Return None if none fits."""
    if not times.are_dates:
        return None
    usual_length = np.median(lengths)
    for unit, seconds in _UNIT_SECONDS.items():
        if abs(usual_length / seconds - 1) > _TOLERANCE:
            continue
        counts = count_stated_steps(times, StatedStep(1, unit), waits.earlier, waits.later)
        has_one_row_per_period = (counts.steps[waits.later] > counts.steps[waits.earlier]).all()
        if has_one_row_per_period and np.mean(counts.waits == 1) >= _REGULAR_SHARE:
            return counts
    return None


def _in_units(seconds: float) -> StatedStep:
    """Return a step between dates in the longest unit of which it is about a multiple."""
    for unit, unit_seconds in _UNIT_SECONDS.items():
        multiple = round(seconds / unit_seconds)
        if multiple and abs(seconds / unit_seconds / multiple - 1) < _UNIT_TOLERANCE:
            return StatedStep(multiple, unit)
    return StatedStep(seconds, "second")


def _number_steps(distinct_times: Floats, step: float) -> Ints:
    """Return, for each of the sorted times, the number of steps since the first.

    Times that are less than about a step apart get the same number, since agents may be seen at different times
    within a step, such as on different days of the week.
    """
    n_times = len(distinct_times)
    numbers = np.empty(n_times, np.int64)
    first_of_next_step = distinct_times.searchsorted(distinct_times + NEARLY_A_STEP * step)
    start = 0
    number = 0
    while start < n_times:
        end = max(int(first_of_next_step[start]), start + 1)
        numbers[start:end] = number
        if end < n_times:
            steps_between = round((distinct_times[end] - distinct_times[start]) / step)
            number += max(1, min(steps_between, MOST_STEPS_IN_A_WAIT))
        start = end
    return numbers


def _without_doubtful_waits(counts: StepCounts, times: Times, waits: Waits) -> StepCounts:
    """Leave uncounted the longer waits that may well be one step: over a weekend, or as from 202052 to 202101."""
    if times.are_dates:
        is_doubtful = _spans_empty_weekend(times, waits) & (counts.step == StatedStep(1, "day"))
        doubt = (
            "The log has no row on a weekend, so the transitions from Fridays are lost. Give read_log "
            'step="business day" if Monday is one step after Friday, or else step="day"'
        )
    else:
        is_doubtful = _may_roll_over(times, waits)
        first = is_doubtful.argmax()
        doubt = (
            f"The numbers may stand for dates or a clock, as no agent has a time between "
            f"{times.values[waits.earlier[first]]:.15g} and {times.values[waits.later[first]]:.15g}. {DATE_ADVICE}; or "
            'give read_log step="rank" if each time is one step, or step=1 if they are plain numbers'
        )
    is_doubtful &= counts.waits > 1
    if not is_doubtful.any():
        return counts
    doubts = ". ".join(filter(None, [counts.doubt, doubt]))
    return counts._replace(waits=np.where(is_doubtful, UNCOUNTED, counts.waits), doubt=doubts)


def _spans_empty_weekend(times: Times, waits: Waits) -> Bools:
    """Return which waits between an agent's rows pass over a weekend, in a log that is kept on weekdays only.

    If the log has any row on a weekend, no wait is marked.
    """
    dates = (times.local_values // SECONDS_PER_DAY).astype("datetime64[D]")
    if not np.is_busday(dates).all():
        return np.zeros(len(waits.rows), bool)
    weekends_so_far = np.busday_count(dates.min(), dates, weekmask="Sun")
    return np.asarray(weekends_so_far[waits.later] > weekends_so_far[waits.earlier])


def _may_roll_over(times: Times, waits: Waits) -> Bools:
    """Return which waits span a stretch without any row, at which the numbers seem to begin again.

    They do from 202052 to 202101. And in a log of the weeks 1 to 10 and 40 to 52, they did so before week 1.
    """
    values = times.values
    digits = np.rint(100 * values) if (values % 1).any() else values
    could_be_dates = times.unit is None and (digits % 100 < _MINUTES_PER_HOUR).all()
    spacings = np.diff(digits, prepend=digits[0])
    begins_again = could_be_dates & (digits % 100 <= 1) & (digits >= 100) & (spacings > 1)
    begins_again &= np.roll(spacings, 1) == 1  # Up to there, the numbers went up one by one.
    if times.unit is None and values[-1] in _PERIODS_PER_YEAR and may_span_new_year(values, int(values[-1])):
        begins_again[spacings.argmax()] = True
    roll_overs_so_far = np.cumsum(begins_again)
    return np.asarray(roll_overs_so_far[waits.later] > roll_overs_so_far[waits.earlier])
