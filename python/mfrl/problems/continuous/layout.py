"""The shapes in which the formulas of a `ContinuousModel` get their arguments, and return their results.

Inside the library every argument and result has five axes, of which any may have length 1:

    [components, Z values of the common noise, B populations, n positions, A actions]

A formula gets no first axis if the quantity is a number. It gets the other four in one of two layouts:

- In the *flat* layout they are joined into one axis, and every argument has an entry for every case. That suits any
  formula, also one with `np.stack` or a product `matrix @ x`.
- In the *compact* layout they stay as they are, and NumPy broadcasts them. So `np.sin(x)` is computed once for each
  position, and not again for every step and action. It is used for a formula that has been seen to give the same
  results in both.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfrl.support.checks import Floats, as_result


class WrongShape(ValueError):
    """Raised if a result does not fit the layout. Its argument is the result's shape."""


class Layout(NamedTuple):
    """How the arguments of one call are laid out.

    Attributes:
        shape: the full lengths (Z, B, n, A).
        is_flat: whether the layout is flat, and not compact.
    """

    shape: tuple[int, ...]
    is_flat: bool

    def to_user(self, array: Floats, *, is_vector: bool) -> Floats:
        """Return a copy of an array with five axes, in the form that a formula gets."""
        if self.is_flat:
            copy = np.empty((len(array), *self.shape))
            copy[...] = array
            copy = copy.reshape(len(array), -1)
        else:
            copy = array.copy()
        return copy if is_vector else copy[0]

    def from_user(self, name: str, result: Any) -> tuple[Floats, bool]:
        """Return the result of the formula of that name with five axes, and whether it had an axis of components."""
        if isinstance(result, list | tuple) and 0 < len(result) <= 2:
            components = [self.from_user(name, component) for component in result]
            if any(is_vector for _, is_vector in components):
                raise WrongShape((len(result), *np.shape(result[0])))
            return np.concatenate(np.broadcast_arrays(*(array for array, _ in components))), True
        array = as_result(name, result)
        if array.ndim == 0:
            return array.reshape(1, 1, 1, 1, 1), False
        case_shape = (math.prod(self.shape),) if self.is_flat else self.shape
        if array.shape == (2,) and case_shape != (2,):  # One number for each coordinate.
            return array.reshape(2, 1, 1, 1, 1), True
        is_vector = array.ndim == 1 + len(case_shape)
        own_shape = array.shape[1:] if is_vector else array.shape
        fits = len(own_shape) == len(case_shape) and all(
            length in (1, full) for length, full in zip(own_shape, case_shape, strict=True)
        )
        if not fits or array.size == 0:
            raise WrongShape(array.shape)
        if self.is_flat:
            own_shape = self.shape if own_shape == case_shape else (1, 1, 1, 1)
        return array.reshape(-1, *own_shape), is_vector
