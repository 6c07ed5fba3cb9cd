"""The warnings of `fit` and `calibrate` about a log that may not mean what they take it to mean.

Each names the option of `read_log` that would put it right. Where chance could give the same picture, a test decides,
at a level so low that a sound log hardly ever gets a warning.

A *wait* is the number of steps between two consecutive rows of an agent.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.early_endings import warn_of_early_endings
from mfrl.records.reading.indexing import Reading
from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.omissions import describe_dropped_waits, describe_incomplete_rows
from mfrl.records.reading.ordering import NO_NEXT_ROW
from mfrl.support.notes import warn

_LEAST_CHANGES = 10  # It takes so many rows without a repeat to suspect a log of changes.
_STRAY_SHARE = 0.005  # So few repeats may be slips.
_UNEVEN_SHARE = 0.1  # Waits count as uneven if this share of them is not one step.

# A state is newly common if it has this share and this number of the last step's agents, and this many times as many as
# all the transitions that leave from it.
_NEWLY_COMMON_SHARE = 0.02
_NEWLY_COMMON_COUNT = 30
_NEWLY_COMMON_FACTOR = 10

# Exits are suspect if at one time there are so many, they take this share of the agents, and their rate is this many
# times that at other times.
_LEAST_MASS_EXIT = 10
_MASS_EXIT_SHARE = 0.5
_MASS_EXIT_FACTOR = 3

_MOST_NAMES = 5


def warn_of_log(reading: Reading, spec: Spec) -> list[int]:
    """Give the warnings that follow from how the log was kept. Return the states in which records end early."""
    for message in (describe_incomplete_rows(reading), describe_dropped_waits(reading, spec)):
        if message:
            warn(message)
    may_be_of_changes = _warn_of_missing_repeats(reading)
    _warn_of_uneven_waits(reading)
    _warn_of_mass_exits(reading)
    _warn_of_unseen_states(reading, spec)
    _warn_of_newly_common_states(reading, spec)
    # In a log of changes, a record seems to end early wherever agents stay long.
    return [] if may_be_of_changes else warn_of_early_endings(reading, spec)


def warn_of_differing_agents(agent_ratio: float, addition: str = "") -> None:
    """Warn if agents differ by more than their states explain, which an `agent_ratio` above 1 shows.

    The text `addition` goes at the end of the warning.
    """
    if agent_ratio > 1:
        warn(
            f"agents differ by more than chance explains: their counts of transitions have {agent_ratio:.3g} times the "
            "variance that the state accounts for. The fit has their average, so it may promise too much. Put what "
            f"sets them apart into the state, as with axes={addition}"
        )


def list_names(names: list[str]) -> str:
    """Return the first few of some texts, with commas between them, and say how many more there are."""
    shown = ", ".join(names[:_MOST_NAMES])
    return shown if len(names) <= _MOST_NAMES else f"{shown} and {len(names) - _MOST_NAMES:,} more"


def describe_pairs(pairs: Iterable[Sequence[str]]) -> str:
    """Return the first few of some pairs (state, action) in words, as in: 'run' in 'worn'."""
    return list_names([f"{action!r} in {state!r}" for state, action in pairs])


def _has_uneven_waits(reading: Reading) -> bool:
    waits = reading.rows.waits[reading.rows.waits != NO_NEXT_ROW]
    return bool(np.mean(waits != 1) >= _UNEVEN_SHARE)


def _warn_of_missing_repeats(reading: Reading) -> bool:
    """Return whether the log seems to have a row only where the state or the action changed, and warn if so.

    Such a log has uneven waits, unlike that of a state which really changes in every step, such as an age. Only rows
    with the usual action are looked at, since each repair may have its row. An agent's last row may only close the
    record.
    """
    rows, log = reading.rows, reading.log
    if reading.source.options.holds_between_rows or not _has_uneven_waits(reading):
        return False
    usual_action = log.pair_counts().sum(axis=0).argmax() if log.idle is None else log.idle
    is_usual = rows.actions == usual_action
    pairs = np.flatnonzero((rows.waits != NO_NEXT_ROW) & is_usual & np.roll(~rows.is_last, -1))
    n_repeats = np.count_nonzero((rows.states[pairs] == rows.states[pairs + 1]) & is_usual[pairs + 1])
    if len(pairs) < _LEAST_CHANGES or n_repeats > _STRAY_SHARE * len(pairs):
        return False
    exceptions = f", but for {n_repeats:,}" if n_repeats else ""
    warn(
        f"no row repeats the one before it{exceptions}, so the log may have rows only where the state or the action "
        'changed. The fit would then have agents change far too often. If so, give read_log rows="changes"'
    )
    return True


def _warn_of_mass_exits(reading: Reading) -> None:
    """Warn if most agents exit at the same time, or equally long after their first row.

    Their follow-up may only have ended.
    """
    rows, log = reading.rows, reading.log
    if reading.source.options.exits is None or "next_state" in reading.source.table.roles:
        return
    is_exit = rows.is_added[log.transition_rows + 1]
    ages = log.ages()[log.transition_rows]
    for numbers, words in (
        (log.moments[log.transition_rows], "at one and the same time"),
        (ages, "after as many steps"),
    ):
        numbers = numbered(numbers)[0]
        n_exits = np.bincount(numbers, is_exit)
        rates = np.where(n_exits >= _LEAST_MASS_EXIT, n_exits / np.bincount(numbers), 0)
        highest = rates.argmax()
        others = numbers != highest
        if others.any() and rates[highest] > max(
            _MASS_EXIT_SHARE, _MASS_EXIT_FACTOR * is_exit[others].mean()
        ):
            warn(
                f"{n_exits[highest]:,.0f} agents exit {words}, which is {rates[highest]:.0%} of those who could. If "
                "they were only no longer followed, the fit overstates the risk. Cut the log where the follow-up ends, "
                "or give each real exit a row and leave out exits="
            )
            return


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


def _warn_of_newly_common_states(reading: Reading, spec: Spec) -> None:
    """Warn of a state that was rare until the log's last step, and is common there. Its meaning may have changed."""
    log = reading.log
    last_counts = np.bincount(
        log.states[log.steps[log.moments] == log.steps.max()], minlength=len(spec.states)
    )
    earlier_counts = log.pair_counts().sum(axis=1)
    least_count = max(_NEWLY_COMMON_COUNT, _NEWLY_COMMON_SHARE * last_counts.sum())
    is_newly_common = (earlier_counts > 0) & (
        last_counts >= np.maximum(least_count, _NEWLY_COMMON_FACTOR * earlier_counts)
    )
    for state in np.flatnonzero(is_newly_common).tolist():
        warn(
            f"the state {spec.states[state]!r} occurs only {earlier_counts[state]:,} time(s) before the log's last "
            f"step, and then holds {last_counts[state] / last_counts.sum():.0%} of the agents. So little is known of "
            "what follows it. Check whether the way of recording has changed"
        )
