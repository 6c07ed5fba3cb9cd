"""Adds the rows that a log implies but does not have, and removes those that cannot be used.

People's logs leave things unsaid: that nothing changed between two rows, that an agent who vanished has failed, or
where the last row led. Each function here writes one such fact out as rows. Afterwards, every transition is a pair of
adjacent rows, and the estimators need not know how the log was kept.

A *trajectory* is the rows of one agent in one episode. A *wait* is the number of steps from a row to the next row of
its trajectory. The *idle* action is the one that agents take in steps without a row.
"""

from typing import NamedTuple

import numpy as np

from mfrl.records.reading.cells import EMPTY
from mfrl.records.reading.ordering import NO_NEXT_ROW
from mfrl.records.reading.stated_steps import UNCOUNTED
from mfrl.support.checks import Bools, Ints
from mfrl.support.memory import require_memory
from mfrl.support.notes import warn

_BYTES_PER_ROW = 300  # Enough for the arrays here, and for the work on them.

# The column next_state holds the state at the next visit, and not that one step later, if it agrees with the next row
# after this share of the longer waits in which the state changed, and there are so many of those.
_CONVINCING_SHARE = 0.9
_CONVINCING_COUNT = 10


class Rows(NamedTuple):
    """Rows in the order of trajectory and then time. Each array has an item for each of them.

    Attributes:
        sources: the index of the row in the user's log. For an added row it is that of the row which implies it.
        trajectories, episodes, steps, steps_left, waits: as in `SortedRows`.
        states, actions, regimes: their indices, or `EMPTY` where they are not known.
        is_added: whether the row is not in the user's log.
    """

    sources: Ints
    trajectories: Ints
    episodes: Ints
    steps: Ints
    steps_left: Ints
    waits: Ints
    states: Ints
    actions: Ints
    regimes: Ints
    is_added: Bools

    def take(self, indices: Ints) -> "Rows":
        return Rows._make(array[indices] for array in self)

    @property
    def is_last(self) -> Bools:
        """Whether each row is the last of its trajectory."""
        return np.asarray(np.diff(self.trajectories, append=-1) != 0)


def with_next_states(rows: Rows, next_states: Ints, idle: int | None) -> Rows:
    """Add a row for each cell of the column next_state, unless the log has that row already.

    `next_states` has an item for each row. If the `idle` action is given, the wait goes on from the added row.
    """
    following = np.roll(rows.states, -1)
    is_given = (next_states != EMPTY) & (rows.states != EMPTY)
    is_comparable = is_given & (following != EMPTY)
    # Only rows with the commonest action tell the two apart, since a repair has its whole effect in the first step.
    has_usual_action = rows.actions == np.bincount(rows.actions - EMPTY).argmax() + EMPTY
    has_changed = is_comparable & has_usual_action & (rows.waits > 1) & (following != rows.states)
    agrees = (next_states == following)[has_changed]
    if len(agrees) >= _CONVINCING_COUNT and agrees.mean() >= _CONVINCING_SHARE:
        return rows  # The column says nothing of where an agent was one step later.

    has_next_step = is_comparable & (rows.waits == 1)
    n_conflicts = np.count_nonzero(has_next_step & (next_states != following))
    if n_conflicts:
        warn(
            f"in {n_conflicts:,} row(s) of the log, next_state is not the state in the agent's next row. The "
            "transitions are taken from next_state, so the fit lacks whatever changed the state after that"
        )
    needs_row = is_given & ~(has_next_step & (next_states == following))
    result, is_new = _with_copies(rows, needs_row.astype(np.int64))
    goes_on = (rows.waits[needs_row] > 1) & (idle is not None)
    result.states[is_new] = next_states[needs_row]
    result.actions[is_new] = np.where(goes_on, idle or 0, EMPTY)
    result.waits[is_new] = np.where(goes_on, rows.waits[needs_row] - 1, NO_NEXT_ROW)
    return result


def with_exits(rows: Rows, exit_of_state: Ints, is_exact: Bools) -> Rows:
    """Add a row in which the agent has exited, after each record that ends before its episode does.

    `exit_of_state` gives the new state. A record that ends in a state which `is_exact` marks gets no such row.
    """
    exits = rows.is_last & (rows.steps_left > 0) & ~rows.is_added & (rows.states != EMPTY)
    exits &= ~is_exact[rows.states] & (rows.states != exit_of_state[rows.states])
    result, is_new = _with_copies(rows, exits.astype(np.int64))
    result.states[is_new] = exit_of_state[rows.states[exits]]
    result.actions[is_new] = EMPTY
    return result


def with_unchanged_steps(rows: Rows, idle: int | None) -> Rows:
    """Fill in the rows that a log of changes leaves out: each step repeats the state until the next row or the end.

    Its action is the `idle` one if that is given, and otherwise the same too.
    """
    n_copies = np.where(rows.waits == NO_NEXT_ROW, rows.steps_left, np.maximum(rows.waits - 1, 0))
    result, is_new = _with_copies(rows, n_copies)
    last_copies = np.cumsum(n_copies + 1) - 1
    result.waits[last_copies] = np.minimum(rows.waits, 1)
    result.steps_left[last_copies[rows.waits == NO_NEXT_ROW]] = 0
    if idle is not None:
        result.actions[is_new] = idle
    return result


def _with_copies(rows: Rows, n_copies: Ints) -> tuple[Rows, Bools]:
    """Follow each row with `n_copies` copies of it, one step apart. Return all rows, and which of them are new.

    The last copy of a row keeps its wait. The regime of a copy is not known.
    """
    n_rows = len(n_copies) + int(n_copies.sum())
    require_memory(
        f"a log of {n_rows:,} agents' steps", _BYTES_PER_ROW * n_rows, "Give read_log a longer step=."
    )
    originals = np.repeat(np.arange(len(n_copies)), n_copies + 1)
    first_copies = np.cumsum(n_copies + 1) - n_copies - 1
    steps_later = np.arange(n_rows) - first_copies[originals]
    is_new = steps_later > 0

    result = rows.take(originals)
    result.steps[:] += steps_later
    result.waits[steps_later < n_copies[originals]] = 1
    result.regimes[is_new] = EMPTY
    result.is_added[is_new] = True
    return result, is_new


def without_rows(rows: Rows, is_removed: Bools, idle: int | None) -> Rows:
    """Remove some rows, and join the waits on both sides of each into a longer one.

    That wait is left uncounted if a removed row has an action other than the `idle` one.
    """
    if not is_removed.any():
        return rows
    kept = np.flatnonzero(~is_removed)
    has_other_action = is_removed & (rows.actions != EMPTY) & (rows.actions != idle) & (idle is not None)
    # `reduceat` joins each kept row with the removed rows that follow it.
    is_last = np.logical_or.reduceat(rows.waits == NO_NEXT_ROW, kept)
    is_uncounted = np.logical_or.reduceat((rows.waits == UNCOUNTED) | has_other_action, kept)
    waits = np.select([is_last, is_uncounted], [NO_NEXT_ROW, UNCOUNTED], np.add.reduceat(rows.waits, kept))
    return rows.take(kept)._replace(waits=waits)
