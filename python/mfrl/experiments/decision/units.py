"""Writes amounts in the units that a config's [report] table names: its currency, its agent and its step."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfrl.support.digits import in_digits

_SCALES = (("trillion", 1e12), ("billion", 1e9), ("million", 1e6))
_DIGITS = 3
_SMALLEST_WRITTEN_OUT = 1e-7
_IRREGULAR_PLURALS = {"person": "people", "child": "children", "woman": "women", "man": "men"}


class Noun(NamedTuple):
    singular: str
    plural: str

    @classmethod
    def of(cls, forms: list[str]) -> "Noun":
        """Return the noun with this singular and plural. Without a plural, it gets the regular English one."""
        singular = forms[0]
        if len(forms) > 1:
            return cls(singular, forms[1])
        if singular in _IRREGULAR_PLURALS:
            return cls(singular, _IRREGULAR_PLURALS[singular])
        if re.search(r"[^aeiou]y$", singular):
            return cls(singular, f"{singular[:-1]}ies")
        return cls(singular, singular + ("es" if re.search(r"(s|x|z|ch|sh)$", singular) else "s"))

    def counted(self, number: int) -> str:
        """Return a text such as "1 bridge" or "1,344 bridges"."""
        return f"{number:,} {self.singular if number == 1 else self.plural}"


@dataclass(frozen=True)
class Units:
    """The unit of the cost, which may be empty, and the words for an agent and a step."""

    currency: str
    agent: Noun
    step: Noun

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "Units":
        named = summary.get("units", {})
        return cls(
            named.get("currency", ""),
            Noun.of(named.get("agent", ["agent"])),
            Noun.of(named.get("step", ["step"])),
        )

    @property
    def a_step(self) -> str:
        """The words that make an amount a rate, such as "a year" or "an hour"."""
        step = self.step.singular
        if not step.isalpha():  # As in "6 months".
            return f"per {step}"
        return f"{'an' if re.match('[aeio]|hour', step.lower()) else 'a'} {step}"

    def money(self, amount: float, digits: int = _DIGITS) -> str:
        """Return a cost such as "$2.4 million" or "620,000 euros". A currency's sign goes first, and its name last."""
        size = in_words(abs(amount), digits)
        sign = "−" if amount < 0 else ""
        if not self.currency:
            return sign + size
        if any(character.isalpha() for character in self.currency) and not self.currency.endswith("$"):
            return f"{sign}{size} {self.currency}"
        if re.fullmatch(r"\d+\.\d", size):  # People write $2.50, and not $2.5.
            size += "0"
        return f"{sign}{self.currency}{size}"


def in_words(number: float, digits: int = _DIGITS) -> str:
    """Return a rounded number as one would say it, such as "2.4 million", "620,000" or "0.00012"."""
    rounded = float(f"{number:.{digits}g}") + 0.0  # Adding 0 turns -0 into 0.
    for name, scale in _SCALES:
        if abs(rounded) >= scale:
            return f"{in_digits(rounded / scale, digits)} {name}"
    if _SMALLEST_WRITTEN_OUT <= abs(rounded) < 1:
        return np.format_float_positional(rounded)
    return in_digits(rounded, digits)
