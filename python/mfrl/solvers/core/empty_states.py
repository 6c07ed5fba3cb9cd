"""Get valid costs and transitions from a model for the states that nobody is in.

The backward pass asks what one more agent would pay in each state, even in an empty one. But a user's function need not
give a meaningful result there: it may take the logarithm of the state's share, or divide by it. So the function is
called a second time, at a law that has a *trace*, a tiny share of agents, in each empty state. The rows of the empty
states are taken from that second call, and all other rows from the first.

The first call does not fail, because the model's checks turn an invalid result into 0 wherever there are no agents. But
that 0 would make the state look free of cost. `flow.py` therefore gets its costs and transitions through this file.

Arrays are for a batch of B laws, which are called its *items*, and for S states and A actions.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mfrl.problems.dynamics.transitions import Transitions
from mfrl.support.checks import Bools, Floats, Ints

# This share of agents is put into each empty state. It is too small to change the results of any other state.
_TRACE = 1e-30

Result = TypeVar("Result", Floats, Transitions)


def call_with_traces(
    function: Callable[[Floats, Floats | None, Ints], Result],
    allowed: Bools,
    law: Floats,
    z: Floats | None,
    t: Ints,
) -> Result:
    """Return `function(law, z, t)`, with the rows of empty places computed at a trace of agents.

    A *place* is an entry of the law that agents can be in. For a law [B, S] that is a state. For a joint law [B, S, A]
    it is a state with one of its actions that are `allowed` [S, A]. The function returns either costs [B, S, A] or
    transitions; z is the common noise, and t the step.
    """
    result = function(law, z, t)
    numbers = result.probabilities if isinstance(result, Transitions) else result
    # A result that does not vary with the law may have a batch axis of length 1.
    is_the_same_for_all_laws = len(numbers) < len(law)
    # The grid of a continuous model gives valid transitions from every state.
    if is_the_same_for_all_laws or (isinstance(result, Transitions) and result.has_moving_successors):
        return result
    is_place = allowed if law.ndim == 3 else np.ones(law.shape[1], bool)
    is_every_place_occupied = np.count_nonzero(law) == len(law) * np.count_nonzero(is_place)
    if is_every_place_occupied:
        return result

    is_empty = (law == 0) & is_place
    if isinstance(result, Transitions) and result.starts is not None:
        # Only transitions in the form of a sparse matrix have `starts`, the offsets of their rows. Single rows of those
        # are not worth replacing, so take them all from the second call.
        return function(law + _TRACE * is_empty, z, t)

    # This has the shape [B, S, A] for a joint law, and otherwise [B, S, 1].
    is_empty_row = is_empty.reshape(len(law), len(allowed), -1)
    # Only the laws that have an empty place need the second call.
    items = np.flatnonzero(is_empty_row.any(axis=(1, 2)))
    traced_laws = law[items] + _TRACE * is_empty[items]
    traced = function(traced_laws, None if z is None else z[items], t[items])
    if isinstance(result, Transitions):
        probabilities = _with_traced_rows(
            numbers, items, is_empty_row[items, :, :, None], traced.probabilities
        )
        return result._replace(probabilities=probabilities)
    return _with_traced_rows(numbers, items, is_empty_row[items], traced)


def _with_traced_rows(numbers: Floats, items: Ints, is_empty: Bools, traced: Floats) -> Floats:
    """Return `numbers`, in which the entries of `numbers[items]` are replaced by `traced` wherever `is_empty` holds.

    The array `numbers` itself is not changed.
    """
    untraced = numbers[items]
    if untraced.shape == traced.shape and (untraced == traced).all():
        return numbers
    merged = np.where(is_empty, traced, untraced)
    # An axis of `numbers` may have length 1 where `merged` now varies along it, so the copy is broadcast first.
    result = np.array(np.broadcast_to(numbers, (len(numbers), *merged.shape[1:])), order="C")
    result[items] = merged
    return result
