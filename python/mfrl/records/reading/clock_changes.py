"""Finds the changes to and from summer time in a log of local times without a zone, and takes them out.

This matters only for logs with a row every hour or more often. When the clock goes forward, such a log skips an hour,
which would look like a longer wait. When it goes back, the log has one hour twice, which would look like duplicate
rows.

Nearly everywhere, clocks change early on a Sunday in spring or autumn. So an hour of such a night is taken for a change
if no row at all falls in it, or if most of its rows are there twice. Of two such rows of an agent, the one that comes
first in the file is the earlier. That needs a file whose rows are in the order of time for each agent.

Times are seconds since 1970 here.
"""

import numpy as np

from mfrl.records.reading.origin import Origin
from mfrl.support.checks import Bools, Floats, Ints

_HOUR = 3600
_MONTHS_OF_CHANGES = (3, 4, 9, 10, 11)
_HOURS_OF_CHANGES = (1, 2, 3)
_LONGEST_USUAL_WAIT = 1.2 * _HOUR


def clock_shifts(times: Floats, trajectories: Ints, origin: Origin) -> tuple[Floats, list[str]]:
    """Return the seconds to add to each row's time for a clock that runs evenly, and the days on which it changed.

    The rows are sorted by trajectory, then by time, and then by their place in the file.
    """
    shifts = np.zeros(len(times))
    has_next = trajectories[1:] == trajectories[:-1]
    waits = np.diff(times)
    if not has_next.any() or np.median(waits[has_next]) > _LONGEST_USUAL_WAIT:
        return shifts, []

    hours = (times // _HOUR).astype(np.int64)
    is_second_copy = np.r_[False, has_next & (waits == 0)]
    changed_hours = []
    for hour in _skipped_hours(np.unique(hours)):
        shifts[hours > hour] -= _HOUR
        changed_hours.append(hour)

    hours_with_copies = np.unique(hours[is_second_copy])
    for hour in hours_with_copies[_may_be_a_change(hours_with_copies)]:
        is_in_hour = hours == hour
        if np.count_nonzero(is_second_copy[is_in_hour]) < np.count_nonzero(is_in_hour) / 4:
            continue  # Under half of the rows are there twice.
        _require_order_of_time(is_in_hour & is_second_copy, has_next & (waits > 0) & ~is_in_hour[1:], origin)
        shifts[(hours > hour) | (is_in_hour & is_second_copy)] += _HOUR
        changed_hours.append(hour)
    return shifts, [str(np.datetime64(int(hour // 24), "D")) for hour in sorted(changed_hours)]


def _may_be_a_change(hours: Ints) -> Bools:
    days = (hours // 24).astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.int64) % 12 + 1
    is_sunday = np.is_busday(days, weekmask="Sun")
    return np.asarray(
        is_sunday & np.isin(months, _MONTHS_OF_CHANGES) & np.isin(hours % 24, _HOURS_OF_CHANGES)
    )


def _skipped_hours(hours_with_rows: Ints) -> Ints:
    """Return the hours without a row that have rows just before and after them, and in which clocks may change."""
    empty_hours = hours_with_rows[:-1][np.diff(hours_with_rows) == 2] + 1
    return np.asarray(empty_hours[_may_be_a_change(empty_hours)])


def _require_order_of_time(is_second_copy: Bools, is_before_later_row: Bools, origin: Origin) -> None:
    """Raise an error unless the file has each agent's rows in the order of time."""
    if (np.diff(origin.lines)[is_before_later_row] < 0).any():
        raise origin.error(
            int(is_second_copy.argmax()),
            "this time is ambiguous: the clock seems to go back here, and the order of the rows does not show which "
            "of the two hours is which. List each agent's rows in the order of time, or write the times with their "
            "zone, as 2024-10-27 02:00+02:00",
        )
