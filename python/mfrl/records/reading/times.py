"""Reads the time column of a log, which may hold numbers or dates, and refuses times that are ambiguous.

Numbers stay as they are, labels of periods such as FY2015 are counted, and dates become seconds since 1970.

Some texts can be read in two ways. "Jan 05" is read as January 2005, but may mean the fifth of January. And 05012024 is
read as a number, but may be a date. The wrong reading would pair up the wrong rows as transitions, without any error.
So the times are also read in a list of *rival* formats. Under each reading, a *step* is a pair of consecutive times
that are about the shortest distance apart, and the reading with more steps is the more *regular*. The times are refused
if a rival fits all of them, has other steps, and is more regular. For some rivals a tie is enough.
"""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mfrl.records.reading.dates import (
    DATE_ADVICE,
    DATE_PATTERNS,
    FORMAT_ADVICE,
    MONTH_NAME,
    OPTIONAL_CLOCK,
    OPTIONAL_WEEKDAY,
    Dates,
    read_dates,
    read_formatted_dates,
)
from mfrl.records.reading.numbers import ErrorAt, numbers_by_decimal_mark, plain_numbers
from mfrl.records.reading.options import SECONDS_PER_DAY, LogOptions
from mfrl.records.reading.periods import count_periods
from mfrl.support.checks import Floats, Ints
from mfrl.support.spellings import folded, readings

# With more distinct times than this, numbers cannot be dates in disguise, and each is not examined by itself.
_MOST_DISTINCT_DATES = 50_000
_ISO_DATE_AND_CLOCK = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?")

# The time between two rows can be a single step if it is less than this multiple of the shortest such time.
LONGEST_SINGLE_STEP = 1.4

# Dates that are valid numbers too: 202401 or 20240105, and 01.2024. They count as dates only if all times match.
_COMPACT_DATE = re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>[0-2]\d|3[01])?(?:\.0)?")
_DOTTED_MONTH = re.compile(r"(?P<month>0?[1-9]|1[0-2])\.(?P<year>(?:19|20)\d\d)")

# The rival formats, for times that were read as dates and for times that were read as numbers. "Mon" is a month's name,
# "ww" a week and "q" a quarter. In a number, the fields follow each other without a separator.
_RIVALS_OF_DATES = ("yy mm dd", "Mon dd", "yy Mon dd")
_RIVALS_OF_NUMBERS = (
    *("dd mm", "mm yy", "mm yyyy", "ww yy", "ww yyyy", "q yy", "q yyyy"),
    *("dd mm yy", "mm dd yy", "dd mm yyyy", "mm dd yyyy"),
)

# The regular expression for each field of a rival format.
_FIELD_PATTERNS = {
    "dd": r"(?P<day>\d\d|\b\d\b)",
    "mm": r"(?P<month>\d\d|\b\d\b)",
    "ww": r"(?P<week>\d\d)",
    "yy": r"(?P<year>\d\d)",
    "yyyy": r"(?P<year>(?:19|20)\d\d)",
    "q": r"(?P<quarter>[1-4])",
    "Mon": MONTH_NAME,
}

IndexPairs = set[tuple[int, int]]


class Times(NamedTuple):
    """The times of a log, as floats.

    Attributes:
        values: the user's own numbers, counts of periods, or for dates the seconds since 1970.
        are_dates: whether they are dates.
        unit: what a step of 1 means, such as "week". It is None for plain numbers, and for dates with a clock.
        zones: the seconds by which each date's zone is ahead of UTC, or None if the dates name no zone.
    """

    values: Floats
    are_dates: bool
    unit: str | None = None
    zones: Floats | None = None

    @property
    def local_values(self) -> Floats:
        """The seconds since 1970 on the clock of each date's own zone."""
        return self.values if self.zones is None else self.values + self.zones

    @property
    def has_clock_without_zone(self) -> bool:
        return self.are_dates and self.unit is None and self.zones is None

    def distinct(self) -> tuple["Times", Ints]:
        """Return the sorted distinct times, and the index of each of these times among them."""
        if (self.values[1:] > self.values[:-1]).all():
            return self, np.arange(len(self.values))
        values, ranks = np.unique(self.values, return_inverse=True)
        zones = None
        if self.zones is not None:
            zones = np.empty(len(values))
            zones[ranks] = self.zones
        return self._replace(values=values, zones=zones), ranks


def read_times(values: Any, options: LogOptions, error_at: ErrorAt) -> Times:
    """Return the times as floats.

    Args:
        values: the distinct values of the time column, as a list or an array.
        options: the user's `step` and `date_format` settle some doubts.
        error_at: gives the error to raise, from a value's index and what is wrong with it.
    """
    is_array = isinstance(values, np.ndarray)
    kinds = {type(values[0])} if is_array else set(map(type, values))
    if all(issubclass(kind, np.datetime64 | np.timedelta64 | dt.timedelta) for kind in kinds):
        return _times_of_dates(_read_numpy_dates(values))
    if len(values) > _MOST_DISTINCT_DATES and (times := _read_many_times(values)) is not None:
        return times
    if options.date_format is not None and not all(issubclass(kind, dt.date) for kind in kinds):
        # A date that became a number has lost its leading zero.
        width = len(dt.date(2024, 11, 11).strftime(options.date_format))
        texts = [value if isinstance(value, str) else str(value).removesuffix(".0") for value in values]
        texts = [text.zfill(width) if text.isdigit() else text for text in texts]
        return _times_of_dates(read_formatted_dates(texts, options.date_format, error_at))

    texts = [folded(str(value)) for value in values]  # In lower case, and without stray spaces.
    if (periods := count_periods(texts, options.step, error_at)) is not None:
        return Times(periods[0], are_dates=False, unit=periods[1])
    numeric_date_patterns = [_COMPACT_DATE]
    if isinstance(values[0], str):  # As a float, 05.2010 would have lost its last digit.
        numeric_date_patterns.append(_DOTTED_MONTH)
    for pattern in numeric_date_patterns:
        if all(map(pattern.fullmatch, texts)):
            # A number such as 20240231 matches the pattern but is no date. The times are then read as numbers below.
            with suppress(ValueError):
                return _times_of_dates(read_dates(texts, [pattern], error_at))

    # `readings` is empty if a text is no number. The majority decides between numbers and dates, so that an error names
    # the odd one out.
    if sum(bool(readings(text)) for text in texts) <= len(texts) / 2:
        dates = read_dates(texts, DATE_PATTERNS, error_at)
        _refuse_ambiguous_dates(texts, dates.seconds, error_at)
        return _times_of_dates(dates)
    is_stated_as_number = options.step is not None and options.step.unit is None
    has_numbers = all(issubclass(kind, int | float | np.number) for kind in kinds)
    numbers = np.array(values, float) if has_numbers else _parse_numbers(texts, options, error_at)
    if not np.isfinite(numbers).all():
        raise error_at(int(np.isfinite(numbers).argmin()), "the time is too large")
    if not is_stated_as_number:
        _refuse_ambiguous_numbers(texts, numbers, error_at)
    return Times(numbers, are_dates=False)


def _times_of_dates(dates: Dates) -> Times:
    times = Times(dates.seconds, are_dates=True, unit=dates.unit, zones=dates.zones)
    if dates.unit is None and not (times.local_values % SECONDS_PER_DAY).any():
        return times._replace(unit="day")
    return times


def _read_numpy_dates(values: Any) -> Dates:
    is_date = isinstance(values[0], np.datetime64)
    microseconds = np.array(values, "datetime64[us]" if is_date else "timedelta64[us]").astype(np.int64)
    unit = {"M": "month", "Y": "year"}.get(np.datetime_data(values[0].dtype)[0]) if is_date else None
    return Dates(microseconds / 1e6, unit=unit)


def _read_many_times(values: Any) -> Times | None:
    """Return the times if they are plain numbers or plain dates with a clock, which is quick. Otherwise return None."""
    if isinstance(values, np.ndarray):
        return Times(values.astype(float), are_dates=False) if np.isfinite(values).all() else None
    texts = list(map(str, values))
    if (numbers := plain_numbers(texts)) is not None:
        return Times(numbers, are_dates=False)
    if all(map(_ISO_DATE_AND_CLOCK.fullmatch, texts)):
        with suppress(ValueError):
            return _times_of_dates(_read_numpy_dates(np.array(texts, "datetime64[us]")))
    return None


def _parse_numbers(texts: list[str], options: LogOptions, error_at: ErrorAt) -> Floats:
    """Return the texts as numbers, under a decimal mark that fits all of them."""
    candidates = list(numbers_by_decimal_mark(texts, "time", error_at).values())
    # Where both marks fit, "1,000" is a thousand if other times are in the hundreds, and otherwise it is one. It is
    # also a thousand if all times would fall into a single step otherwise, as the years "2,015" and "2,016" would.
    small, large = min(candidates, key=_largest), max(candidates, key=_largest)
    has_hundreds = any(text.isdigit() and len(text) > 2 for text in texts)
    is_within_a_step = options.step is not None and np.ptp(small) < options.step.length / 2
    return large if has_hundreds or is_within_a_step else small


def _largest(numbers: Floats) -> float:
    return float(np.abs(numbers).max())


def _refuse_ambiguous_numbers(texts: list[str], times: Floats, error_at: ErrorAt) -> None:
    """Raise an error if the numbers are more regular as dates, and have a step that those dates do not have.

    Numbers that merely miss some steps of the dates pass here, and the missed steps become gaps that all agents share.
    `step_length.py` leaves those uncounted, and the user is warned.
    """
    steps = _pairs_one_step_apart(times)
    for rival in _RIVALS_OF_NUMBERS:
        pattern = "".join(_FIELD_PATTERNS[field] for field in rival.split())
        rival_steps = _steps_under_rival(_padded_digits(times, rival), pattern)
        if rival_steps is None:
            continue
        disputed = steps - rival_steps
        if disputed and len(rival_steps) > len(steps):
            raise _ambiguity_error(texts, disputed, rival, error_at)


def _refuse_ambiguous_dates(texts: list[str], times: Floats, error_at: ErrorAt) -> None:
    """Raise an error if the dates are as regular in a rival format, which puts other pairs one step apart."""
    steps = _pairs_one_step_apart(times)
    for rival in _RIVALS_OF_DATES:
        field_patterns = [_FIELD_PATTERNS[field] for field in rival.split()]
        pattern = OPTIONAL_WEEKDAY + "[-/. ]+".join(field_patterns) + OPTIONAL_CLOCK
        rival_steps = _steps_under_rival(texts, pattern)
        if rival_steps is None:
            continue
        # The twelve months "Jul 20" to "Jun 21" have eleven steps. Read as days of one year, from 21 January to 20
        # December, they have eleven too. Such a log must pass, so a rival of two fields needs more than a tie.
        steps_needed = len(steps) + 1 if len(field_patterns) == 2 else len(steps)
        disputed = steps ^ rival_steps
        if disputed and len(rival_steps) >= steps_needed:
            raise _ambiguity_error(texts, disputed, rival, error_at)


def _ambiguity_error(texts: list[str], disputed: IndexPairs, rival: str, error_at: ErrorAt) -> ValueError:
    earlier, later = min(disputed)
    return error_at(
        earlier,
        f"the time {texts[earlier]!r} is ambiguous: whether {texts[later]!r} is one step later "
        f"depends on whether they are dates of the form {rival}. {DATE_ADVICE}, {FORMAT_ADVICE}",
    )


def _steps_under_rival(texts: Iterable[str], pattern: str) -> IndexPairs | None:
    """Return the pairs of texts that are one step apart as dates of this pattern, or None if one is no such date."""
    try:
        dates = read_dates(texts, [re.compile(pattern)], lambda index, fault: ValueError(fault))
    except ValueError:
        return None
    return _pairs_one_step_apart(dates.seconds)


def _pairs_one_step_apart(times: Floats) -> IndexPairs:
    """Return the indices (earlier, later) of the consecutive times that are about the shortest distance apart."""
    distinct, indices = np.unique(times, return_index=True)
    distances = np.diff(distinct)
    is_step = distances < LONGEST_SINGLE_STEP * distances.min(initial=np.inf)
    earlier = indices[:-1][is_step].tolist()
    later = indices[1:][is_step].tolist()
    return set(zip(earlier, later, strict=True))


def _padded_digits(times: Floats, rival: str) -> Iterator[str]:
    """Yield each number's digits, with the zeros that a date of the rival format loses at both ends as a number.

    For "mm yyyy", 5.201 gives "052010". A number with too many decimals keeps its point, and so matches no format.
    """
    fields = rival.split()
    # If there are decimals, they are the format's last field, and the point is moved behind it.
    has_fractions = (times % 1).any()
    n_decimals = len(fields[-1]) if has_fractions else 0
    width = sum(map(len, fields)) + len(".00")
    for time in times:
        yield f"{time * 10**n_decimals:0{width}.2f}".removesuffix(".00")
