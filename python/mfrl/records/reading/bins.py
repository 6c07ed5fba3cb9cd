"""Turns a column of measurements into states, by the edges of bins.

With the edges 0, 75, 90 and 100, the state 0 is from 0 up to 75, the state 1 from 75 up to 90, and the state 2 from 90.
A value outside the edges counts in the nearest bin, so only the *inner* edges, here 75 and 90, decide anything.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfrl.records.reading.numbers import (
    ErrorAt,
    numbers_by_decimal_mark,
    plain_numbers,
    without_accounting_format,
)
from mfrl.support.checks import Floats, Ints
from mfrl.support.spellings import readings

NOT_A_NUMBER = -1


def bin_values(values: Any, inner_edges: Sequence[float], error_at: ErrorAt) -> Ints:
    """Return the bin of each value, which is a number or a text. It is `NOT_A_NUMBER` for a word, such as "failed"."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        # In single precision 0.7 is a little under 0.7, but it should still count from that edge.
        edges = np.array(inner_edges, values.dtype if values.dtype.kind == "f" else float)
        return np.searchsorted(edges, values, "right")

    texts = list(map(str, values))
    if (numbers := plain_numbers(texts)) is not None:
        return _bins_of(numbers, inner_edges)
    texts = list(map(without_accounting_format, texts))
    bins = np.full(len(texts), NOT_A_NUMBER)
    indices = [index for index, text in enumerate(texts) if readings(text)]
    if indices:
        bins[indices] = _bin_texts(
            [texts[index] for index in indices],
            inner_edges,
            lambda index, fault: error_at(indices[index], fault),
        )
    return bins


def _bins_of(numbers: Floats, inner_edges: Sequence[float]) -> Ints:
    return np.searchsorted(np.array(inner_edges, float), numbers, "right")


def _bin_texts(texts: list[str], inner_edges: Sequence[float], error_at: ErrorAt) -> Ints:
    """Bin texts that are numbers. If all could have either decimal mark, the reading that fills more bins is taken."""
    by_mark = numbers_by_decimal_mark(texts, "measurement", error_at)
    candidates = [_bins_of(numbers, inner_edges) for numbers in by_mark.values()]
    n_filled = [len(np.unique(bins)) for bins in candidates]
    differs = candidates[0] != candidates[-1]
    if n_filled[0] == n_filled[-1] and differs.any() and "," in texts[differs.argmax()]:
        index = int(differs.argmax())
        raise error_at(
            index,
            f"the measurement {texts[index].strip()!r} is ambiguous: its comma may be a decimal mark, or separate "
            "thousands. Save the numbers without thousands separators, and with a decimal point",
        )
    return candidates[int(np.argmax(n_filled))]


def describe_bins(edges: Sequence[float]) -> list[str]:
    """Return the range of each bin in words, such as "under 75", "75 to under 90" and "90 or more"."""
    inner = [f"{edge:.12g}" for edge in edges[1:-1]]
    if not inner:
        return ["any value"]
    between = [f"{low} to under {high}" for low, high in itertools.pairwise(inner)]
    return [f"under {inner[0]}", *between, f"{inner[-1]} or more"]
