"""Parses dates, months, quarters and clock times, as people write them, into seconds since 1970.

Each spelling is a regular expression whose named groups, such as `year` and `month`, are the date's *fields*. The
texts are already in lower case. A date such as 01/02/2024 has the fields `first_number` and `second_number` in place
of a day and a month, and the other dates in the log decide which is which.

`times.py` calls `read_dates` on the distinct values of a log's time column. It also builds patterns of its own from
the public pieces here, to test whether the same texts can be read in another way.
"""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mfrl.records.reading.numbers import ErrorAt
from mfrl.support.checks import Floats

Fields = dict[str, str]

DATE_ADVICE = "Write dates as 2024-01-05, and months as 2024-01"

# This follows `DATE_ADVICE` where the dates could be read in two ways.
FORMAT_ADVICE = 'or give read_log their form, as in date_format="%d/%m/%Y"'

# Dates without a year fall in this one. It is a leap year, so that 29 February is among them.
_BASE_YEAR = 1972

# Two-digit years up to this one are in the 2000s, and later ones in the 1900s, as for `strptime`.
_LAST_YEAR_IN_2000S = 68

_DWARFING_FACTOR = 3

_MINUTES_PER_DAY = 24 * 60
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)

# The pieces from which the spellings are built.
_YEAR = r"(?P<year>\d{4})"
_SHORT_OR_LONG_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
MONTH_NAME = r"(?P<month_name>[a-z]{3,9})\.?"
OPTIONAL_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
OPTIONAL_CLOCK = (
    r"(?:(?:t|,? )"
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<am_or_pm>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|(?P<zone_hour>[+-]\d\d):?(?P<zone_minute>\d\d)?)?"
    r")?"
)

_SPELLINGS = (
    # 2024-01-05, 2024-01-05t08:30:00z, or a period 2024-01-01/2024-01-07, which counts by its start.
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}{OPTIONAL_CLOCK}(?:/\d{{4}}-\d\d-\d\d)?",
    # 2024-01 or 2024m01
    rf"{_YEAR}[-/m](?P<month>\d\d?)",
    # 01/2024
    rf"(?P<month>\d\d?)[-/]{_YEAR}",
    # 05/01/2024 or 01/05/24
    rf"(?P<first_number>\d\d?)[-/.] ?(?P<second_number>\d\d?)(?:[/.] ?|-(?=\d{{4}}))"
    rf"{_SHORT_OR_LONG_YEAR}{OPTIONAL_CLOCK}",
    # january 2024 or jan-24
    rf"{MONTH_NAME},?[-/ ]?'?{_SHORT_OR_LONG_YEAR}",
    # 2024 jan or 2024-jan-05
    rf"{_YEAR}[-/ ]{MONTH_NAME}(?:[-/ ]{_DAY}{OPTIONAL_CLOCK})?",
    # 5 jan 2024
    rf"{_DAY}[-/ ]?{MONTH_NAME},?[-/ ]?{_SHORT_OR_LONG_YEAR}{OPTIONAL_CLOCK}",
    # january 5th, 2024
    rf"{MONTH_NAME}[-/ ]{_DAY},?[-/ ]{_SHORT_OR_LONG_YEAR}{OPTIONAL_CLOCK}",
    # 2024q1
    rf"{_YEAR}[-/ ]?q(?P<quarter>[1-4])",
    # q1 2024
    rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
    # 2024-w01
    rf"{_YEAR}[- ]?w(?P<week>\d\d?)",
    # 08:30, or a duration such as 2 days 08:30:00
    r"(?:(?P<days>\d+) days?,? )?(?P<hour>\d+):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?",
)
DATE_PATTERNS = [re.compile(OPTIONAL_WEEKDAY + spelling) for spelling in _SPELLINGS]


class Dates(NamedTuple):
    """The dates in a log's column of times, as numbers.

    Attributes:
        seconds: the seconds since 1970, in UTC if the dates name their zone.
        zones: the seconds by which each date's zone is ahead of UTC, or None if no date names its zone.
        unit: "month" or "quarter" if the dates name no days, and otherwise None.
    """

    seconds: Floats
    zones: Floats | None = None
    unit: str | None = None


def read_dates(texts: Iterable[str], patterns: Sequence[re.Pattern[str]], error_at: ErrorAt) -> Dates:
    """Return the dates, each read by the first of the patterns that matches it.

    It raises an error for a text that matches none, for a date that does not exist, and if it is unclear whether
    the day or the month comes first.
    """
    matched_texts = []
    dates = []
    for index, text in enumerate(texts):
        fields = _match_fields(text, patterns)
        if fields is None:
            advice = f"Write all as numbers, or as 1983-05 or 1983-05-31, {FORMAT_ADVICE}"
            raise error_at(index, f"cannot read the time {text[:40]!r}. {advice}")
        matched_texts.append(text)
        dates.append(fields)
    _assign_day_and_month(matched_texts, dates, error_at)

    seconds = np.empty(len(dates))
    for index, fields in enumerate(dates):
        try:
            seconds[index] = _to_seconds(fields)
        except ValueError:
            raise error_at(index, f"there is no date {matched_texts[index]!r}") from None

    names = {name for fields in dates for name in fields}
    zones = np.array([60.0 * _zone_minutes(fields) for fields in dates]) if "zone" in names else None
    if names & {"day", "hour", "week"}:
        return Dates(seconds, zones)
    return Dates(seconds, zones, "quarter" if "quarter" in names else "month")


def read_formatted_dates(texts: Sequence[str], date_format: str, error_at: ErrorAt) -> Dates:
    """Return the dates by the user's format, which has the codes of `datetime.strptime`."""
    seconds = np.empty(len(texts))
    zones = np.empty(len(texts))
    # `strptime` needs a year for 29 February, and a day of the week for the number of a week.
    has_year = any(code in date_format for code in ("%Y", "%y", "%G", "%c", "%x"))
    lacks_weekday = re.search("%[UWV]", date_format) and not re.search("%[uwaAd]", date_format)
    added_codes = ("" if has_year else " %Y") + (" %u" if lacks_weekday else "")
    added_text = ("" if has_year else f" {_BASE_YEAR}") + (" 3" if lacks_weekday else "")
    for index, text in enumerate(texts):
        try:
            moment = dt.datetime.strptime(text.strip() + added_text, date_format + added_codes)
        except (ValueError, re.error):
            raise error_at(
                index, f"the time {text[:40]!r} does not fit date_format={date_format!r}"
            ) from None
        seconds[index] = (moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)).timestamp()
        zones[index] = (moment.utcoffset() or dt.timedelta()).total_seconds()
    day_of_year = 1 + (seconds - _to_seconds({})) // (60 * _MINUTES_PER_DAY)
    if not has_year and may_span_new_year(day_of_year, 366):
        last = int(seconds.argmax())
        raise error_at(
            last,
            f"the time {texts[last]!r} is ambiguous: the log may go on into the next year. {DATE_ADVICE}",
        )
    return Dates(seconds, zones if "%z" in date_format else None)


def may_span_new_year(numbers: Floats, year_length: int) -> bool:
    """Return whether numbers of weeks or months that lack a year seem to run from one year into the next.

    Weeks 1 to 10 and 40 to 52 do: the gap from 10 to 40 dwarfs all others, including that over New Year.
    """
    distinct = np.unique(numbers)
    if len(distinct) < 3 or distinct[0] < 1 or distinct[-1] > year_length:
        return False
    gaps = np.sort(np.diff(distinct))
    gap_over_new_year = distinct[0] + year_length - distinct[-1]
    return bool(gaps[-1] > _DWARFING_FACTOR * gaps[-2] and gaps[-1] > 2 * gap_over_new_year)


def full_year(digits: str) -> int:
    """Return the year that two or four digits stand for."""
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (2000 if year <= _LAST_YEAR_IN_2000S else 1900)


def _match_fields(text: str, patterns: Sequence[re.Pattern[str]]) -> Fields | None:
    """Return the fields that the first matching pattern finds in the text, or None if none matches."""
    for pattern in patterns:
        if match := pattern.fullmatch(text):
            return {name: value for name, value in match.groupdict().items() if value is not None}
    return None


def _assign_day_and_month(texts: list[str], dates: list[Fields], error_at: ErrorAt) -> None:
    """Add the fields `day` and `month` to dates such as 01/02/2024.

    Only a number above 12 shows which of the two comes first. The first date that has one decides for all.
    """
    number_pairs = {
        index: (int(fields["first_number"]), int(fields["second_number"]))
        for index, fields in enumerate(dates)
        if "first_number" in fields
    }
    is_day_first = None
    for first, second in number_pairs.values():
        if max(first, second) > 12:
            is_day_first = first > 12
            break

    # If no date has decided, only those such as 03/03/2024 can be read, for which the order does not matter.
    for index, (first, second) in number_pairs.items():
        if is_day_first is None and first != second:
            fault = f"the date {texts[index]!r} is ambiguous: its day and month could be either way round"
            raise error_at(index, f"{fault}. {DATE_ADVICE}, {FORMAT_ADVICE}")
        day, month = (first, second) if is_day_first else (second, first)
        dates[index].update(day=str(day), month=str(month))


def _to_seconds(fields: Fields) -> float:
    """Return the seconds since 1970, in UTC. Raise a ValueError if there is no such date."""
    days = (_calendar_day(fields) - dt.date(1970, 1, 1)).days + int(fields.get("days", 0))

    hour = int(fields.get("hour", 0))
    if "am_or_pm" in fields:
        hour %= 12
        if fields["am_or_pm"] == "pm":
            hour += 12

    minutes = _MINUTES_PER_DAY * days + 60 * hour + int(fields.get("minute", 0)) - _zone_minutes(fields)
    return 60 * minutes + float(fields.get("second", 0))


def _zone_minutes(fields: Fields) -> int:
    """Return the minutes by which the date's zone is ahead of UTC. The sign of -03:30 applies to its minutes too."""
    zone_hour = fields.get("zone_hour", "+0")
    zone_sign = zone_hour[0]
    return 60 * int(zone_hour) + int(zone_sign + fields.get("zone_minute", "0"))


def _calendar_day(fields: Fields) -> dt.date:
    """Return the day that the fields name. A week, a month or a quarter counts as its first day."""
    year = full_year(fields.get("year", str(_BASE_YEAR)))
    if "week" in fields:
        return dt.date.fromisocalendar(year, int(fields["week"]), 1)

    if "month_name" in fields:
        month = _month_number(fields["month_name"])
    elif "quarter" in fields:
        month = 3 * int(fields["quarter"]) - 2
    else:
        month = int(fields.get("month", 1))
    return dt.date(year, month, int(fields.get("day", 1)))


def _month_number(abbreviation: str) -> int:
    for number, name in enumerate(MONTH_NAMES, start=1):
        if name.startswith(abbreviation):
            return number
    raise ValueError(f"there is no month {abbreviation!r}")
