"""Refuses a log that shows an action or a transition which the model rules out, and names the row at fault.

A model rules out actions by its argument `allowed`, which is `spec.mask` [states, actions]. It rules out transitions by
`successors` [states, actions, K], which lists the K states to which each pair may lead.

An `IndexedLog` is sorted by agent and time, so a transition that begins in row i ends in row i + 1. Its `origin` knows
where each row is in the user's file. Of several rows at fault, the error names the one that comes first there.
"""

import numpy as np

from mfrl.problems.dynamics.transitions import Targets
from mfrl.problems.spec import Spec
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.support.checks import Ints


def require_allowed_actions(log: IndexedLog, spec: Spec) -> None:
    """Raise an error if a row has an action that the model's `allowed` forbids in its state."""
    has_action = log.actions >= 0  # A missing action is -1.
    rows = np.flatnonzero(has_action & ~spec.mask[log.states, log.actions])
    if len(rows):
        row = log.origin.earliest(rows)
        action = spec.actions[log.actions[row]]
        state = spec.states[log.states[row]]
        raise log.origin.error(row, f"allowed= forbids the action {action!r} in the state {state!r}")


def require_staying(log: IndexedLog, spec: Spec, rows: Ints) -> None:
    """Raise an error if an agent leaves its state after one of these rows, whose states `exact` says are absorbing."""
    leaving_rows = rows[log.states[rows] != log.states[rows + 1]]
    if len(leaving_rows):
        row = log.origin.earliest(leaving_rows)
        raise log.origin.error(
            row,
            f"exact= is for absorbing states, but this agent leaves {spec.states[log.states[row]]!r} for "
            f"{spec.states[log.states[row + 1]]!r}, in {log.origin.name(row + 1)}",
        )


def require_listed_successors(log: IndexedLog, spec: Spec, successors: Targets) -> None:
    """Raise an error if an agent went to a state that is not among `successors[state, action]` in one step."""
    # This table lists each distinct transition once for each time, with one row of the log as its example.
    observed = log.transition_counts
    is_listed = (successors[observed.states, observed.actions] == observed.targets[:, None]).any(axis=1)
    is_forbidden = ~is_listed & (observed.n_steps == 1)
    refuse_transitions(log, spec, observed.example_rows[is_forbidden], "successors= forbids")


def refuse_transitions(log: IndexedLog, spec: Spec, rows: Ints, reason: str) -> None:
    """Raise an error for the earliest of the transitions that begin in `rows`, if there are any.

    The message puts the `reason` before the words "the move from ...". The estimators call this too, for transitions to
    which they can give no probability.
    """
    if len(rows):
        row = log.origin.earliest(rows)
        state = spec.states[log.states[row]]
        action = spec.actions[log.actions[row]]
        target = spec.states[log.states[row + 1]]
        transition = f"from {state!r} under {action!r} to {target!r}"
        raise log.origin.error(row, f"{reason} the move {transition}, in {log.origin.name(row + 1)}")
