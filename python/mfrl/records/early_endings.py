"""Warns if agents' records end before the log does in one state, or after one action, more often than elsewhere.

Such agents have probably failed or died, and a fit that does not know of it finds no risk at all. Records also end for
harmless reasons, and three precautions keep those from being taken for a risk:

- A follow-up of fixed length ends among the old. So a row is compared only with others at the same *age*, which is the
  number of steps since its agent's first row.
- If visits are uneven, the next one may not be due yet. So a record has ended only once a very long wait has passed.
- An agent who is next due in a year has more time to drop out than one who is due in a month. So the rates must differ
  by more than the waits do.
"""

from typing import NamedTuple

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.reading.cells import EMPTY
from mfrl.records.reading.indexing import Reading
from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.rates import Excess, find_excess
from mfrl.support.checks import Bools, Ints
from mfrl.support.notes import warn

_SIGNIFICANCE_LEVEL = 1e-3  # Of each of the three tests: by state, by action, and by both.
_LEAST_RATE_RATIO = 1.3  # Records must also end so many times more often in one place than elsewhere.
_LONGEST_WAIT_QUANTILE = 0.999


class _Finding(NamedTuple):
    """A state or an action after which agents' records end more often than chance explains.

    `place` puts it into words, and `states` are the states that those words name.
    """

    excess: Excess
    place: str
    states: list[int]


class _ComparedRows(NamedTuple):
    """Rows after which a record could have been seen to end. `waits` is negative after a last row."""

    ends: Bools
    ages: Ints
    waits: Ints
    states: Ints
    actions: Ints

    def excess_in(self, groups: Ints) -> Excess | None:
        """Return the group of rows after which records end too often, if there is one."""
        excess = find_excess(self.ends, groups, self.ages, _SIGNIFICANCE_LEVEL)
        if excess is None:
            return None
        in_group = groups == excess.group
        own_waits, other_waits = (self.waits[part & (self.waits > 0)] for part in (in_group, ~in_group))
        wait_ratio = own_waits.mean() / other_waits.mean() if len(own_waits) and len(other_waits) else 1
        return excess if excess.rate > _LEAST_RATE_RATIO * max(wait_ratio, 1) * excess.other_rate else None


def warn_of_early_endings(reading: Reading, spec: Spec) -> list[int]:
    """Warn if agents' records end unusually often in some state or after some action. Return the states named."""
    rows = _compared_rows(reading)
    n_actions = len(spec.actions)
    findings = []
    # An agent's last row often has no action.
    if n_actions > 1 and (rows.actions[rows.ends] != EMPTY).any():
        acting = _ComparedRows._make(array[rows.actions != EMPTY] for array in rows)
        if excess := acting.excess_in(acting.states * n_actions + acting.actions):
            state, action = divmod(excess.group, n_actions)
            findings.append(
                _Finding(excess, f"in {spec.states[state]!r} under {spec.actions[action]!r}", [state])
            )
        if excess := acting.excess_in(acting.actions):
            findings.append(_Finding(excess, f"under {spec.actions[excess.group]!r}", []))
    if excess := rows.excess_in(rows.states):
        findings.append(_Finding(excess, f"in {spec.states[excess.group]!r}", [excess.group]))
    if not findings:
        return []

    clearest = max(findings, key=lambda finding: finding.excess.z)
    warn(
        f"records end early {clearest.place}: {clearest.excess.n_events:,} do, which is {clearest.excess.rate:.1%} of "
        f"such rows, against {clearest.excess.other_rate:.1%} of the others. If those agents failed, died or left, the "
        "fit lacks that risk. Give read_log the state that they entered as exits="
    )
    return clearest.states


def _compared_rows(reading: Reading) -> _ComparedRows:
    rows, log = reading.rows, reading.log
    # A record that ends in a state from which none goes on, such as "dead", has ended for a reason that it shows.
    goes_on = log.pair_counts().sum(axis=1) > 0
    goes_on[list(log.final_states)] = False
    longest_wait = np.quantile(rows.waits[rows.waits > 0], _LONGEST_WAIT_QUANTILE, method="higher")
    could_end = goes_on[rows.states] & (rows.steps_left >= longest_wait)

    is_last = rows.is_last
    ages = numbered(log.ages())[0]
    # An age at which no record ends says nothing.
    has_ending = np.bincount(ages[could_end & is_last], minlength=ages.max() + 1) > 0
    compared = np.flatnonzero(could_end & has_ending[ages])
    return _ComparedRows._make(
        array[compared] for array in (is_last, ages, rows.waits, rows.states, rows.actions)
    )
