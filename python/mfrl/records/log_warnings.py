"""The warnings of `fit` and `calibrate` about a log that may not mean what they take it to mean.

Each names the option of `read_log` that would put it right. Where chance could give the same picture, a test decides,
at a level so low that a sound log hardly ever gets a warning.

A *wait* is the number of steps between two consecutive rows of an agent.
"""

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.early_endings import warn_of_early_endings
from mfrl.records.estimation.overdispersion import Overdispersion
from mfrl.records.reading.indexing import Reading
from mfrl.records.reading.omissions import describe_dropped_waits, describe_incomplete_rows
from mfrl.records.reading.ordering import NO_NEXT_ROW
from mfrl.support.notes import warn

_LEAST_CHANGES = 10  # It takes so many rows without a repeat to suspect a log of changes.
_UNEVEN_SHARE = 0.1  # Waits count as uneven if this share of them is not one step.

# A state is *sudden* if it has this share and this number of the last step's agents, and this many times as many as
# all the transitions that leave from it.
_SUDDEN_SHARE = 0.02
_SUDDEN_COUNT = 30
_SUDDEN_FACTOR = 10

_MOST_NAMES = 5


def warn_of_log(reading: Reading, spec: Spec) -> list[int]:
    """Give the warnings that follow from how the log was kept. Return the states in which records end early."""
    for message in (describe_incomplete_rows(reading), describe_dropped_waits(reading, spec)):
        if message:
            warn(message)
    may_be_of_changes = _warn_of_missing_repeats(reading)
    _warn_of_uneven_waits(reading)
    _warn_of_unseen_states(reading, spec)
    _warn_of_sudden_states(reading, spec)
    # In a log of changes, a record seems to end early wherever agents stay long.
    return [] if may_be_of_changes else warn_of_early_endings(reading, spec)


def warn_of_differing_agents(overdispersion: Overdispersion) -> None:
    if overdispersion.agent_ratio == 1:
        return
    message = (
        f"agents differ by more than chance explains: their counts of moves have {overdispersion.agent_ratio:.3g} "
        "times the variance that the state accounts for. The fit has their average, so it may promise too much. Put "
        "what sets them apart into the state, as with axes="
    )
    if overdispersion.is_trend:
        message += (
            f". The chances also drift over time, with {overdispersion.ratio:,.1f} times the variance of chance, and "
            "such differences can be a cause of that"
        )
    warn(message)


def list_names(names: list[str]) -> str:
    """Return the first few of some texts, with commas between them, and say how many more there are."""
    shown = ", ".join(names[:_MOST_NAMES])
    return shown if len(names) <= _MOST_NAMES else f"{shown} and {len(names) - _MOST_NAMES:,} more"


def _has_uneven_waits(reading: Reading) -> bool:
    waits = reading.rows.waits[reading.rows.waits != NO_NEXT_ROW]
    return bool(np.mean(waits != 1) >= _UNEVEN_SHARE)


def _warn_of_missing_repeats(reading: Reading) -> bool:
    """Return whether the log seems to have a row only where the state or the action changed, and warn if so.

    Such a log has uneven waits, unlike that of a state which really changes in every step, such as an age. An agent's
    last row is not looked at, since it may only close the record.
    """
    rows = reading.rows
    pairs = np.flatnonzero((rows.waits != NO_NEXT_ROW) & ~np.roll(rows.is_last, -1))
    if (
        reading.source.options.holds_between_rows
        or len(pairs) < _LEAST_CHANGES
        or not _has_uneven_waits(reading)
    ):
        return False
    is_same_state = rows.states[pairs] == rows.states[pairs + 1]
    if (is_same_state & (rows.actions[pairs] == rows.actions[pairs + 1])).any():
        return False
    warn(
        "no row repeats the one before it, so the log may have rows only where the state or the action changed. "
        'The fit would then have agents change far too often. If so, give read_log rows="changes"'
    )
    return True


def _warn_of_uneven_waits(reading: Reading) -> None:
    log = reading.log
    if reading.source.options.exits is not None and _has_uneven_waits(reading):
        warn(
            "the visits are uneven, so an agent whose next visit was not yet due at the log's end counts as an exit "
            "too. If the times of the exits are known, give each a row, and use exact= in place of exits="
        )
    if log.waits is not None:
        common_divisor = np.gcd.reduce(log.transition_counts.n_steps)
        if common_divisor > 1:
            warn(
                f"every wait in the log is a multiple of {common_divisor:,} steps, so it does not show what happens in "
                f"a single one. The fit takes agents to change gradually; or give read_log a step= {common_divisor:,} "
                "times as long"
            )


def _warn_of_unseen_states(reading: Reading, spec: Spec) -> None:
    unseen = [repr(spec.states[state]) for state in np.flatnonzero(reading.log.visits() == 0)]
    if not unseen:
        return
    subject = (
        f"the state {unseen[0]} never occurs"
        if len(unseen) == 1
        else f"the states {list_names(unseen)} never occur"
    )
    message = f"{subject} in the log, so all that the fit says of that is a guess"
    if reading.source.options.exits is None:
        message += (
            ". If agents vanish from the log when they enter such a state, give it to read_log as exits="
        )
    warn(message)


def _warn_of_sudden_states(reading: Reading, spec: Spec) -> None:
    """Warn of a state that was rare until the log's last step, and is common there. Its meaning may have changed."""
    log = reading.log
    last_counts = np.bincount(
        log.states[log.steps[log.moments] == log.steps.max()], minlength=len(spec.states)
    )
    earlier_counts = log.pair_counts().sum(axis=1)
    least_count = max(_SUDDEN_COUNT, _SUDDEN_SHARE * last_counts.sum())
    is_sudden = (earlier_counts > 0) & (
        last_counts >= np.maximum(least_count, _SUDDEN_FACTOR * earlier_counts)
    )
    for state in np.flatnonzero(is_sudden).tolist():
        warn(
            f"the state {spec.states[state]!r} occurs only {earlier_counts[state]:,} time(s) before the log's last "
            f"step, and then holds {last_counts[state] / last_counts.sum():.0%} of the agents. So little is known of "
            "what follows it. Check whether the way of recording has changed"
        )
