"""Lists the states and the actions that a log shows, for its description and for the model file of `mfrl init --log`.

A log's cells are texts that people wrote, so one name may have several spellings, such as "Good" and "good ", or "20"
and "20,0". The order of the states matters: when the model is fitted, a state that was rarely seen borrows data from
its neighbours in the list.
"""

import itertools
import math
import re
from collections.abc import Hashable, Iterable
from decimal import Decimal

import numpy as np

from mfrl.problems.constraints.state_options import state_names_from
from mfrl.problems.spec import Spec
from mfrl.records.reading.cells import StateColumn, find_state_columns
from mfrl.records.reading.columns import means_nothing
from mfrl.records.reading.indexing import SortedLog
from mfrl.support.spellings import folded, meaning, readings

NO_ACTION = "none"  # The name of the only action of a log without actions, unless the user gives one.

# Gaps between whole numbers are filled only if the list grows to at most this many times its size.
_MAX_FILL_FACTOR = 5
_MAX_EXACT_INTEGER = 2**53  # From here on, a float cannot hold every whole number.


# A band is a range of a measurement, such as "<75", "75-85", "(75, 85]", "96+" or "96 or more".
_WORDS_FOR_BELOW = r"<=?|≤|under|below|less than|up to|at most"
_WORDS_FOR_ABOVE = r">=?|≥|over|above|more than|at least|from"
_BAND = re.compile(
    rf"(?:(?P<below>{_WORDS_FOR_BELOW}|[(\[]-inf(?:inity)?,)|(?P<above>{_WORDS_FOR_ABOVE}|[(\[]))?"
    r" ?[$€£]?(?P<number>-?\d+(?:,\d{3})*(?:[.,]\d+)?)(?P<thousands>k\b)?(?P<rest>.*)"
)
_ENDS_BELOW = re.compile(r".*\b(?:or|and) (?:less|under|below|fewer|younger)")
_HAS_RANGE = re.compile(r"[^\d]*(?:[-–—+]|\.\.|\bto\b|\bor\b|\band\b)")


def spec_shown_by(source: SortedLog) -> Spec:
    """Return the description of a model that has just the states and the actions of the log and its options."""
    table, options = source.table, source.options
    axes = options.named_axes if "state" not in table.roles or options.bins.keys() - {"state"} else []
    columns = find_state_columns(table, options, axes)
    if list(columns) == ["state"]:
        next_states = table.roles["next_state"].values if "next_state" in table.roles else ()
        named_states = [*options.exact, *([] if options.exits is None else [options.exits])]
        states = _levels_of(columns["state"], next_states, named_states)
        levels = None
    else:
        levels = tuple((axis, _levels_of(column, (), [])) for axis, column in columns.items())
        states = state_names_from(levels)

    logged_actions = table.roles["action"].values if "action" in table.roles else ()
    actions = distinct_names([*logged_actions, *([] if options.idle is None else [options.idle])])
    return Spec(states, actions or (NO_ACTION,), discount=1, horizon=None, axes=levels)


def _levels_of(
    source: StateColumn, further_cells: Iterable[object], further_names: list[str]
) -> tuple[str, ...]:
    """Return the names in a column of states, and in some further cells of the same kind, in their natural order."""
    values = source.column.values
    if source.inner_edges is None:
        return _with_bands_in_order(distinct_names([*values, *further_cells, *further_names]))
    cells = further_cells if isinstance(values, np.ndarray) else itertools.chain(values, further_cells)
    words = [
        cell for cell in cells if isinstance(cell, str) and not cell[-1:].isdigit() and not readings(cell)
    ]
    return distinct_names([*range(len(source.inner_edges) + 1), *words, *further_names])


def distinct_names(cells: Iterable[object]) -> tuple[str, ...]:
    """Return each name once: first the numbers in rising order, and then the words in the order of first appearance.

    Empty cells are left out. Gaps between whole numbers are filled, so that 10, 20 and 50 give 10, 20, 30, 40 and 50.
    """
    # `meaning` is what all spellings of a name have in common: its number, or else its text without case and spaces.
    first_spellings: dict[Hashable, str] = {}
    for text in map(str, cells):
        is_missing = means_nothing(text) and folded(text) != "none"  # "none" is a common name of an action.
        if not is_missing:
            first_spellings.setdefault(meaning(text), text.strip())

    numbers = sorted(key for key in first_spellings if isinstance(key, Decimal))
    words = [text for key, text in first_spellings.items() if not isinstance(key, Decimal)]
    if (
        numbers
        and not words
        and all(abs(number) < _MAX_EXACT_INTEGER and number % 1 == 0 for number in numbers)
    ):
        return tuple(str(number) for number in _with_gaps_filled([int(number) for number in numbers]))
    return (*(first_spellings[number] for number in numbers), *words)


def _with_bands_in_order(names: tuple[str, ...]) -> tuple[str, ...]:
    """Sort the names by value if some are bands. Those that begin with no number, such as "failed", come last."""
    matches = {name: match for name in names if (match := _BAND.fullmatch(folded(name)))}
    if not any(
        match["below"] or match["above"] or _HAS_RANGE.match(match["rest"]) for match in matches.values()
    ):
        return names

    def place(name: str) -> tuple[Decimal, int]:
        """Return the band's first number, and whether the band lies below, at or above that number."""
        match = matches[name]
        number = next(iter(readings(match["number"]).values()), Decimal(0)) * (
            1000 if match["thousands"] else 1
        )
        if match["below"] or _ENDS_BELOW.match(match["rest"]):
            return number, -1
        return number, 1 if match["above"] or match["rest"] else 0

    return (*sorted(matches, key=place), *(name for name in names if name not in matches))


def _with_gaps_filled(numbers: list[int]) -> list[int]:
    """Fill in the missing numbers of a sorted sequence, so that [0, 10, 30] becomes [0, 10, 20, 30].

    The numbers stay as they are if that would make the sequence far longer.
    """
    if len(numbers) == 1:
        return numbers
    spacing = math.gcd(*(number - numbers[0] for number in numbers))
    filled = range(numbers[0], numbers[-1] + 1, spacing)
    return list(filled) if len(filled) <= _MAX_FILL_FACTOR * len(numbers) else numbers
