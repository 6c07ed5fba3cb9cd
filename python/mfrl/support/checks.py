"""Turns the arguments that users pass into checked numbers and arrays, or raises an error that says what is wrong.

The public functions of mfrl check their input here, because the C++ core trusts its arguments. Each `as_...` function
takes the argument's `name`, which is used only in messages, and its `value`. It returns the value in a standard type,
and raises `TypeError` for a value of the wrong kind or `ValueError` for one out of range.

The file also defines the array types that annotations use throughout the library.
"""

import difflib
import math
import numbers
import pickle
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mfrl._core import native

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# A probability may be this far below 0, and still count as a rounded 0.
PROBABILITY_ROUNDING = 1e-6
# A row of probabilities may miss the sum 1 by this much. It is just over 1e-4, so that 0.3333 three times passes.
SUM_SLACK = 1.000001e-4
# The largest population that any function accepts.
MOST_AGENTS = 10**12

_LARGEST_EXACT_COUNT = 2**53  # Up to here, a float64 holds every whole number exactly.
_MOST_NUMBERED_NAMES = 100_000  # The largest count that `as_names` turns into names.
_MOST_LISTED_CHOICES = 30  # A message lists no more choices than this.
_MOST_PRINTED_ENTRIES = 40  # A message abbreviates an array with more entries.
_FLOAT64 = np.dtype(np.float64)


def as_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a finite float from `low` to `high`. With `above`, it must not equal `low`."""
    if isinstance(value, np.ndarray) and value.ndim == 0 and not _is_masked(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {reprlib.repr(value)}")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {value}")
    if not low <= number <= high or (above and number == low):
        wanted = f"above {low:g}" if above else f"at least {low:g}"
        if high < math.inf:
            wanted += f" and at most {high:g}"
        raise ValueError(f"{name} must be {wanted}, not {value}")
    return number


def as_count(name: str, value: object, low: int = 1, high: int = _LARGEST_EXACT_COUNT) -> int:
    """Return `value` as an int from `low` to `high`. A whole float, such as 1e6, is accepted."""
    number = as_number(name, value, low)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    if number > high:
        raise ValueError(f"{name} must be at most {high:,}, not {int(number):,}")
    return int(number)


def as_flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Other values that Python would read as true or false, such as 1, are refused."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def as_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} cannot be {reprlib.repr(value)}. {suggest(str(value), choices)}")
    return value


def suggest(typed: str, choices: Collection[str]) -> str:
    """Return a sentence for an error message that names the choice nearest to `typed`, or else lists the choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(typed.lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    listed = ", ".join(list(choices)[:_MOST_LISTED_CHOICES]) or "none"
    ending = ", …" if len(choices) > _MOST_LISTED_CHOICES else "."
    return f"The choices are: {listed}{ending}"


def require_function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {reprlib.repr(value)}")


def can_be_pickled(value: object) -> bool:
    """Return whether pickle can save the value. It cannot save a lambda, for example."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _is_masked(value: object) -> bool:
    """Return whether `value` is a NumPy masked array with a masked entry, or a list that holds one."""
    if "numpy.ma" not in sys.modules:  # Then no masked array exists, and the import is saved.
        return False
    if isinstance(value, list | tuple):
        return any(_is_masked(item) for item in value if not isinstance(item, int | float))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.getmaskarray(value).any())


def refuse_masks(name: str, value: object) -> None:
    """Raise an error if `value` has masked entries, since `np.asarray` would silently drop the mask."""
    if _is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in; to forbid an action, use allowed=")


def is_sparse(value: object) -> bool:
    """Return whether `value` is a SciPy sparse matrix, without importing SciPy."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def as_result(name: str, value: object) -> Floats:
    """Return the result of the user's function `name` as an array of floats, with NaN for a masked entry.

    A mask is not refused here, because a model's function may return anything for states that hold no agents.
    """
    is_array_subclass = type(value) is not np.ndarray and isinstance(value, np.ndarray)
    if is_array_subclass and _is_masked(value):
        value = np.ma.filled(cast(Any, value).astype(np.float64), np.nan)
    return as_floats(f"the result of {name}", value)


def as_floats(name: str, value: object) -> Floats:
    """Return `value` as a C-contiguous, aligned float64 array, as the C++ core needs. It may share memory with `value`.

    NaNs and infinities pass. A sparse matrix becomes dense.
    """
    if type(value) is np.ndarray and value.dtype is _FLOAT64 and value.flags.carray:
        return value
    refuse_masks(name, value)
    try:
        array = np.asarray(cast(Any, value).toarray() if is_sparse(value) else value)
    except ValueError as error:
        raise ValueError(f"{name} must be an array of numbers, but its rows differ in length") from error
    if not _holds_real_numbers(array):
        function_returned_none = value is None and "result" in name  # See the name that `as_result` passes.
        hint = "; is a return missing?" if function_returned_none else ""
        raise TypeError(f"{name} must hold real numbers, not {reprlib.repr(value)}{hint}")
    floats = np.asarray(array, dtype=np.float64, order="C")
    return floats if floats.flags.aligned else floats.copy()


def _holds_real_numbers(array: NDArray[Any]) -> bool:
    if array.dtype.kind == "O":  # Python objects, such as fractions.
        return all(isinstance(item, numbers.Real) for item in array.flat)
    return array.dtype.kind in "biuf"  # Boolean, signed or unsigned integer, or float.


def first_non_finite(array: Floats) -> tuple[int, ...] | None:
    """Return the index of the first NaN or infinity in `array`, or None if there is none."""
    is_finite = np.isfinite(array)
    return None if is_finite.all() else _first_true(~is_finite)


def _first_true(mask: Bools) -> tuple[int, ...]:
    return tuple(np.argwhere(mask)[0].tolist())


def as_finite(name: str, value: object) -> Floats:
    """Return `value` as `as_floats` does, but refuse NaNs and infinities."""
    array = as_floats(name, value)
    if (index := first_non_finite(array)) is not None:
        where = f" at {list(index)}" if index else ""
        raise ValueError(f"{name} must be finite, but has {array[index]}{where}")
    return array


def as_indices(name: str, value: object, count: int) -> Ints:
    """Return `value` as an array, of any shape, of whole numbers from 0 to `count - 1`."""
    array = as_floats(name, value)
    is_index = (array >= 0) & (array < count) & (array == np.floor(array))
    if not is_index.all():
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {array[~is_index][0]:g}")
    return array.astype(np.int64)


def per_item(name: str, value: NDArray[Any], batch: int, tail: tuple[int, ...] = ()) -> NDArray[Any]:
    """Return an array of shape `(batch, *tail)`, with one value of shape `tail` for each item of a batch.

    `value` either has that shape already, or is a single value, which is repeated.
    """
    if value.shape == (batch, *tail):
        return value
    if value.shape not in (tail, (1, *tail)):
        raise ValueError(f"{name} must have shape {tail} or {(batch, *tail)}, not {value.shape}")
    return np.repeat(value.reshape(1, *tail), batch, axis=0)


def normalised(rows: Floats, describe: Callable[[tuple[int, ...]], str], advice: str = "") -> Floats:
    """Return rows of probabilities with their rounding errors removed: no entry is negative, and each row sums to 1.

    Raise an error if a row is off by more than rounding.

    Args:
        rows: probabilities along the last axis. If all rows are exact already, this array itself is returned.
        describe: gives the words by which the message names a row, from the row's index.
        advice: text for the end of the message.
    """
    if rows.shape[-1] > 0 and native.are_exact_laws(rows):
        return rows
    with np.errstate(invalid="ignore", over="ignore"):
        sums = rows.sum(axis=-1)
        minima = rows.min(axis=-1, initial=0)
    sums_to_one = np.abs(sums - 1) <= SUM_SLACK  # False for a NaN.
    is_faulty = ~sums_to_one | (minima < -PROBABILITY_ROUNDING)
    if is_faulty.any():
        index = _first_true(is_faulty)
        if not np.isfinite(rows[index]).all():
            fault = "has a NaN, an infinity or a masked entry"
        elif minima[index] < -PROBABILITY_ROUNDING:
            fault = f"has the negative chance {minima[index]:.6g}"
        else:
            fault = f"sums to {sums[index]:.9g}"
        raise ValueError(
            f"{describe(index)} {fault}: {format_array(rows[index])}. "
            f"Chances must be finite, at least 0, and sum to 1{advice}"
        )
    clipped = np.maximum(rows, 0)
    clipped /= clipped.sum(axis=-1, keepdims=True)
    return clipped


def as_names(name: str, value: object) -> tuple[str, ...]:
    """Return the distinct names of states, actions or the like, from a list of them. A count gives "0", "1", ..."""
    if isinstance(value, str | set | frozenset):  # A string is not a list of names, and a set has no order.
        raise TypeError(f"{name} must be a list of names or a count, not {reprlib.repr(value)}")
    if not isinstance(value, Iterable) or (isinstance(value, np.ndarray) and value.ndim == 0):
        count = as_count(name, value, high=_MOST_NUMBERED_NAMES)
        return tuple(map(str, range(count)))
    refuse_masks(name, value)
    names = tuple(map(str, value))
    if not names:
        raise ValueError(f"{name} is empty; give at least one name")
    if len(set(names)) < len(names):
        repeated = next(item for i, item in enumerate(names) if item in names[:i])
        raise ValueError(f"{name} has {repeated!r} twice; names must differ")
    return names


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only copy, which is safe to keep: later changes to `array` do not reach it."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def format_array(array: NDArray[Any]) -> str:
    """Return an array as one short line of text, for a message."""
    text = np.array2string(
        array, separator=", ", threshold=_MOST_PRINTED_ENTRIES, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())
