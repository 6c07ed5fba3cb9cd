"""Puts into words what was left out of a log, for its description and for the warnings of `fit` and `calibrate`.

A *wait* is the time between two consecutive rows of an agent. Leaving out the longer ones does little harm if visits
are missed at random. If their length depends on the state or the action, the transitions that remain are a biased
sample.
"""

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.reading.cells import EMPTY
from mfrl.records.reading.indexing import Reading
from mfrl.records.reading.ordering import NO_NEXT_ROW
from mfrl.records.reading.rates import find_excess
from mfrl.records.reading.stated_steps import UNCOUNTED

_SIGNIFICANCE_LEVEL = 0.005  # For each of the claims that dropping depends on the state, or on the action.


def describe_incomplete_rows(reading: Reading) -> str:
    """Return a sentence on the rows with an empty cell, or "" if there are none."""
    if not reading.n_incomplete:
        return ""
    return (
        f"left out {reading.n_incomplete:,} row(s) of the log with an empty cell, and the moves that need it. "
        f"{reading.first_incomplete}"
    )


def describe_dropped_waits(reading: Reading, spec: Spec) -> str:
    """Return sentences on how many waits are left out, on what that depends, and on how to use them. Or return ""."""
    waits = reading.rows.waits
    n_dropped = np.count_nonzero(reading.is_dropped)
    if not n_dropped:
        return ""
    n_waits = np.count_nonzero(waits != NO_NEXT_ROW)
    timing = reading.source.timing
    sentences = [
        f"only {n_waits - n_dropped:,} of {n_waits:,} waits between an agent's rows are used, and the other "
        f"{_percent(n_dropped / n_waits)} are left out, as they are not one step of {timing.step}",
    ]
    if (waits == UNCOUNTED).any():
        sentences.append(timing.doubt or "Some pass over a row that has an action but no state")
    sentences.append(_describe_dependence(reading, spec))
    if (waits[reading.is_dropped] > 1).any():
        commonest_action = spec.actions[int(reading.log.pair_counts().sum(axis=0).argmax())]
        sentences.append(
            reading.obstacle
            or f"If the visits were planned, give read_log the action of the steps without a row, as in "
            f'idle={commonest_action!r}; or give it step="rank" if each of the log\'s times is one step'
        )
    return ". ".join(sentences)


def _describe_dependence(reading: Reading, spec: Spec) -> str:
    rows = reading.rows
    is_wait = (rows.waits != NO_NEXT_ROW) & (rows.actions != EMPTY)
    is_dropped, states, actions = reading.is_dropped[is_wait], rows.states[is_wait], rows.actions[is_wait]

    # Each of the two is compared among waits that agree in the other, since actions follow from states.
    findings = {
        "the state": (find_excess(is_dropped, states, actions, _SIGNIFICANCE_LEVEL), spec.states),
        "the action": (find_excess(is_dropped, actions, states, _SIGNIFICANCE_LEVEL), spec.actions),
    }
    if not any(excess for excess, _ in findings.values()):  # Under a fixed rule the two cannot be told apart.
        overall = find_excess(is_dropped, states, np.zeros_like(states), _SIGNIFICANCE_LEVEL)
        findings = {"the state, or on the action that goes with it": (overall, spec.states)}
    clauses = [
        f"{cause} ({_percent(excess.rate)} after {names[excess.group]!r}, and {_percent(excess.other_rate)} otherwise)"
        for cause, (excess, names) in findings.items()
        if excess is not None
    ]
    if not clauses:
        return "They seem to be missing at random"
    return f"Their share depends on {' and on '.join(clauses)}, so the fit may be biased"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 or share == 0 else f"{100 * share:.1g}%"
