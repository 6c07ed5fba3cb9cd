"""Parses a column of numbers that a spreadsheet may have written with a decimal comma or with thousands separators."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from mfrl.support.checks import Floats
from mfrl.support.spellings import readings

# Given the index of a value and what is wrong with it, this returns the error to raise.
ErrorAt = Callable[[int, str], ValueError]

_COULD_BE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d?\d?\.\d{3}\s*")  # Such as "1.250".
_CURRENCY = re.compile("[$€£¥]")
_ACCOUNTING_NEGATIVE = re.compile(r"\(([\d., ']+)\)|([\d., ']+)-")


def without_accounting_format(text: str) -> str:
    """Return a number that a spreadsheet shows as "$1,250", "(2)" or "2-" as "1,250" or "-2". Other text stays."""
    plain = _CURRENCY.sub("", text).strip()
    if match := _ACCOUNTING_NEGATIVE.fullmatch(plain):
        plain = f"-{(match[1] or match[2]).strip()}"
    return plain if plain != text and readings(plain) else text


def plain_numbers(texts: Sequence[str]) -> Floats | None:
    """Parse a column of plain numbers such as "3" and "0.5" all at once. Return None if any is in another form."""
    with suppress(ValueError):
        numbers = np.array(texts, float)
        point_is_decimal = any("." in text and not _COULD_BE_THOUSANDS.fullmatch(text) for text in texts)
        if np.isfinite(numbers).all() and (point_is_decimal or not any("." in text for text in texts)):
            return numbers
    return None


def numbers_by_decimal_mark(texts: Sequence[str], noun: str, error_at: ErrorAt) -> dict[str, Floats]:
    """Return the texts as numbers, under each decimal mark that fits all of them. The point comes first.

    Usually only one fits, or both give the same numbers. But "1,250" is 1250 under the point, and 1.25 under the comma.
    `noun` is what an error calls a value, such as "time".
    """
    if (numbers := plain_numbers(texts)) is not None:
        return {".": numbers}

    readings_of_texts = [readings(text) for text in texts]
    marks = [".", ","]
    for index, by_mark in enumerate(readings_of_texts):
        marks = [mark for mark in marks if mark in by_mark]
        if not marks:
            raise error_at(index, f"the {noun} {texts[index][:40]!r} is not a number like the others")

    result = {mark: np.array([float(by_mark[mark]) for by_mark in readings_of_texts]) for mark in marks}
    is_finite = np.isfinite(result[marks[0]])
    if not is_finite.all():
        raise error_at(int(is_finite.argmin()), f"the {noun} is too large")
    return result
