"""Decides whether the titles of a wide table's columns give their times, as 2010, 2012 and 2015 do.

By default each wide column is one step. The titles count only if the user has stated the length of a step, and they are
rising times. Wherever the titles suggest something else than what is done, the user is warned.
"""

import re
from collections.abc import Sequence

import numpy as np

from mfrl.records.reading.dates import MONTH_NAMES
from mfrl.records.reading.options import LogOptions
from mfrl.records.reading.times import LONGEST_SINGLE_STEP, Times, read_times
from mfrl.support.notes import silencing_warnings, warn
from mfrl.support.spellings import folded

_EARLIEST_YEAR = 1800  # Smaller numbers that fall, as in "6 months ago", may well be in the order of time.


def times_of_titles(titles: Sequence[str], options: LogOptions) -> list[str] | None:
    """Return the time of each wide column as a text, or None if each column is one step."""
    step = options.step
    if len(titles) < 2 or (step is not None and step.unit == "rank"):
        return None
    confirm = 'If each column is one step, give read_log step="rank"'
    texts, times = _read_titles(titles, options)
    if times is None:
        if step is not None:
            warn(f"step is not used, as the titles of the wide columns are not their times. {confirm}")
        return None

    spacings = np.diff(times.values)
    if spacings.min() <= 0:
        are_dates_or_years = times.are_dates or times.values.min() >= _EARLIEST_YEAR
        if are_dates_or_years:
            first = int(np.argmax(spacings <= 0))
            warn(
                f"wide must list its columns from the earliest to the latest, and {titles[first]!r} looks later than "
                f"{titles[first + 1]!r}. {confirm}"
            )
        return None

    is_even = spacings.max() < LONGEST_SINGLE_STEP * spacings.min()
    if step is None:
        if not is_even:
            first = int(spacings.argmax())
            warn(
                f"each wide column counts as one step, though {titles[first]!r} and {titles[first + 1]!r} look further "
                f"apart than others. To count by the titles, give the length of a step as step=. {confirm}"
            )
        return None
    # With titles such as 1, 2 and 3, step="month" only says what a step is called.
    is_step_only_named = is_even and not times.are_dates and step.unit is not None
    return None if is_step_only_named else texts


def _read_titles(titles: Sequence[str], options: LogOptions) -> tuple[list[str], Times | None]:
    """Return the first form of the titles that can be read as times, and those times. They are None if none can."""
    for texts in (list(titles), _differing_parts(titles), _numbered_months(titles)):
        try:
            with silencing_warnings():
                return texts, read_times(texts, options, lambda index, fault: ValueError(fault))
        except ValueError:
            continue
    return [], None


def _differing_parts(titles: Sequence[str]) -> list[str]:
    """Return the titles from their first digit to their last, if they agree in the rest, as "grade 2010" would."""
    matches = [re.fullmatch(r"(\D*)(.*\d)(\D*)", title) for title in titles]
    parts = [match[2] for match in matches if match is not None]
    surroundings = {(match[1], match[3]) for match in matches if match is not None}
    return parts if len(parts) == len(titles) and len(surroundings) == 1 else list(titles)


def _numbered_months(titles: Sequence[str]) -> list[str]:
    """Return labels that count the months if the titles are "Nov", "Dec", "Jan" and the like, or else the titles."""
    numbers: list[int] = []
    for title in map(folded, titles):
        months = [
            number for number, name in enumerate(MONTH_NAMES, 1) if len(title) >= 3 and name.startswith(title)
        ]
        if not months:
            return list(titles)
        numbers.append(months[0] if not numbers else numbers[-1] + (months[0] - numbers[-1]) % 12)
    return [
        f"month {number + 12}" for number in numbers
    ]  # From 13 on, they cannot be taken for months of one year.
