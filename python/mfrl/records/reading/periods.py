"""Reads times that are labels of periods, such as 2024-W05, FY2015, 2015/16, FY24-P03 or Week 1.

Such labels become whole numbers that count the periods, so that consecutive ones differ by 1. No dates are needed for
that, which is just as well: a label does not say in which month its fiscal year begins.

The weeks of a year are numbered by several rules, which disagree on whether a year has a week 53 or a week 0. The rule
that is taken is one under which all the log's weeks exist, and of those the one that leaves the fewest gaps.
"""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfrl.records.reading.dates import MONTH_NAMES, full_year, may_span_new_year
from mfrl.records.reading.numbers import ErrorAt
from mfrl.records.reading.options import STEP_UNITS, StatedStep
from mfrl.support.checks import Floats
from mfrl.support.notes import warn

_FISCAL = r"(?:fy|cy|ay|sy|fiscal year|fiscal|year)[-_ ]?'?"
# 2015/16, 2015-2016, FY15/16, FY2015 or FY15. A year such as 2015/16 counts as the first of the two.
_SPLIT_YEAR = rf"(?:{_FISCAL})?(?P<year>\d{{4}}|\d\d)[-/–](?P<end_year>\d{{4}}|\d\d)"
_YEAR = rf"(?:{_FISCAL})?(?P<year>\d{{4}}|(?<=\D)\d\d)"
_PART = r"(?P<word>w|wk|week|p|per|period|m|fm|month|q|h)[-_ .]?(?P<part>\d\d?)"
_BETWEEN = "[-_/, ]*"

_YEAR_PATTERNS = [re.compile(_SPLIT_YEAR), re.compile(rf"{_FISCAL}(?P<year>\d{{4}}|\d\d)")]
_PART_PATTERNS = [
    re.compile(pattern)
    for year in (_SPLIT_YEAR, _YEAR)
    for pattern in (year + _BETWEEN + _PART, _PART + "[-_/, ]+" + year)
] + [re.compile(rf"{_FISCAL}(?P<year>\d{{4}}|\d\d)(?P<word>[-_/ ])(?P<part>\d\d?)")]  # FY2015-03
_COMPACT_WEEK = re.compile(r"(?P<year>(?:19|20)\d\d)[-/]?(?P<word>)(?P<part>[0-5]\d)(?:\.0)?")  # 202405
_COUNTED = re.compile(r"(?P<word>[^\W\d_]+)[-_ .#]*?(?P<count>(?:(?<= )-)?\d+)")  # Week 1, or Day -7.
_COUNTED_WITH_UNIT = re.compile(rf"(?P<count>\d+) ?(?P<word>{'|'.join(STEP_UNITS)})s?")  # 3 months

_PARTS_PER_YEAR = {"q": 4, "h": 2}  # Any other part of a year is a month or one of 13 periods.
_ABBREVIATIONS = {"d": "day", "w": "week", "wk": "week", "m": "month", "q": "quarter", "y": "year"}
_PERIODS_PER_YEAR = {"week": 53, "month": 12}

_MONDAY, _SUNDAY = 0, 6


class _WeekRule(NamedTuple):
    """A convention for numbering the weeks of a year.

    Weeks begin on `first_weekday`, and week 1 is the one that contains the day `day_in_week_one` of January.
    """

    first_weekday: int
    day_in_week_one: int

    def number(self, year: int, week: int) -> int | None:
        """Return a number for this week that goes up by 1 from week to week, or None if there is no such week."""
        in_week_one = dt.date(year, 1, self.day_in_week_one)
        days_since_week_began = (in_week_one.weekday() - self.first_weekday) % 7
        first_day = in_week_one + dt.timedelta(7 * (week - 1) - days_since_week_began)
        # Under the rules with 4 January, a week belongs to the year of its middle day. Under the others, the week of
        # New Year has a label in both years.
        days = (3,) if self.day_in_week_one == 4 else (0, 6)
        exists = any((first_day + dt.timedelta(day)).year == year for day in days)
        is_week_zero_in_use = self.day_in_week_one == 7
        return first_day.toordinal() // 7 if exists and (week > 0 or is_week_zero_in_use) else None


_ISO_RULE = _WeekRule(_MONDAY, 4)
# Then come the epidemiological weeks of the US, those of a spreadsheet's WEEKNUM, and those of strftime's %U and %W.
_WEEK_RULES = (
    _ISO_RULE,
    _WeekRule(_SUNDAY, 4),
    _WeekRule(_SUNDAY, 1),
    _WeekRule(_MONDAY, 1),
    _WeekRule(_SUNDAY, 7),
    _WeekRule(_MONDAY, 7),
)


def count_periods(
    texts: Sequence[str], step: StatedStep | None, error_at: ErrorAt
) -> tuple[Floats, str] | None:
    """Return a number for each label and the name of its unit, or None unless all texts are labels of one kind.

    The texts are in lower case. The `step` that the user has stated settles some doubts.
    """
    if years := _match_all(texts, _YEAR_PATTERNS):
        return np.array([full_year(match["year"]) for match in years], float), "year"
    if step is not None and step.unit == "week" and (weeks := _match_all(texts, [_COMPACT_WEEK])):
        return _count_weeks(weeks, step, error_at), "week"
    if parts := _match_all(texts, _PART_PATTERNS):
        return _count_parts_of_years(parts, step, error_at)
    if counted := _match_all(texts, [_COUNTED, _COUNTED_WITH_UNIT]):
        return _read_counted(counted, step, error_at)
    return None


def _match_all(texts: Sequence[str], patterns: Sequence[re.Pattern[str]]) -> list[re.Match[str]] | None:
    """Return the matches of the first pattern that fits all the texts, or None if there is no such pattern."""
    for pattern in patterns:
        matches = []
        for text in texts:
            match = pattern.fullmatch(text)
            if match is None or not _has_consecutive_years(match):
                break
            matches.append(match)
        else:
            return matches
    return None


def _has_consecutive_years(match: re.Match[str]) -> bool:
    """Return False for a match such as 2015/03, which looks like a split year but is none."""
    end_year = match.groupdict().get("end_year")
    return end_year is None or (int(end_year) - int(match["year"])) % 100 == 1


def _count_parts_of_years(
    matches: list[re.Match[str]], step: StatedStep | None, error_at: ErrorAt
) -> tuple[Floats, str] | None:
    letters = {match["word"][0] for match in matches}
    if len(letters) > 1:
        return None
    letter = letters.pop()
    if letter == "w":
        return _count_weeks(matches, step, error_at), "week"

    parts = np.array([int(match["part"]) for match in matches])
    has_thirteen_periods = letter != "m" and parts.max() == 13
    parts_per_year = _PARTS_PER_YEAR.get(letter, 13 if has_thirteen_periods else 12)
    does_not_exist = (parts < 1) | (parts > parts_per_year)
    if does_not_exist.any():
        index = int(does_not_exist.argmax())
        raise error_at(index, f"there is no date {matches[index].string!r}")
    years = np.array([full_year(match["year"]) for match in matches], float)
    return parts_per_year * years + parts - 1, {4: "quarter", 2: "half-year"}.get(parts_per_year, "month")


def _count_weeks(matches: list[re.Match[str]], step: StatedStep | None, error_at: ErrorAt) -> Floats:
    labels = [(max(full_year(match["year"]), 2), int(match["part"])) for match in matches]
    if step is not None and step.unit == "rank":  # Only the order matters.
        return np.array([100 * year + week for year, week in labels], float)

    spans = {}
    for rule in _WEEK_RULES:
        numbers = {rule.number(*label) for label in set(labels)}
        known = {number for number in numbers if number is not None}
        if len(known) == len(set(labels)):
            spans[rule] = max(known) - min(known)
    if not spans:
        index = [_ISO_RULE.number(*label) for label in labels].index(None)
        raise error_at(
            index,
            f"there is no week {matches[index].string!r} by the ISO rule, and no US rule fits all the weeks either. "
            'If each of the labels is one step, give step="rank"',
        )

    rule = min(spans, key=lambda rule: spans[rule])
    if rule != _ISO_RULE and _ISO_RULE in spans:
        warn(
            "the log goes from a week 52 to a week 1 where the ISO rule has a week 53 between them, so its weeks are "
            'read by a US rule. To confirm that, give step="rank". If week 53 is only missing, write the weeks as dates'
        )
    return np.array([rule.number(*label) for label in labels], float)


def _read_counted(
    matches: list[re.Match[str]], step: StatedStep | None, error_at: ErrorAt
) -> tuple[Floats, str] | None:
    """Read labels such as "week 1", which are all one word and a number."""
    words = {match["word"] for match in matches}
    word = words.pop()
    is_month_name = len(word) >= 3 and any(name.startswith(word) for name in MONTH_NAMES)
    if words or is_month_name:
        return None
    unit = _ABBREVIATIONS.get(word, word.removesuffix("s") if word.removesuffix("s") in STEP_UNITS else word)
    counts = np.array([float(match["count"]) for match in matches])

    is_confirmed = step is not None and step.unit is None
    if unit in _PERIODS_PER_YEAR and not is_confirmed and may_span_new_year(counts, _PERIODS_PER_YEAR[unit]):
        last = int(counts.argmax())
        raise error_at(
            last,
            f"the time {matches[last].string!r} is ambiguous: the lower numbers may be before it, or in the next year. "
            "Write the year too, as in 2024-W05 or 2024-03; or give step=1 if all are in one year",
        )
    return counts, unit
