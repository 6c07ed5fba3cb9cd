"""The matrices from which expectation-maximisation starts, for a log with waits of several steps.

The likelihood of such waits can have several maxima. An agent who is in the same state two steps later may have stayed,
or gone away and back. Where the log has many single steps, they settle that, and the second of these guesses is
enough. Otherwise all are tried:

1. An agent jumped straight to its target and otherwise stayed, as in a slow process.
2. The shortest waits of odd length are like single steps, which suits agents who go back and forth.
3. The *idle* action's matrix Q takes the distribution of the targets after k steps to that after k + 1 steps. Finding
   such a Q is a concave problem, and so has no false maxima. It suits agents who move on in every step.

A *matrix* is a dense array [S·A, S] for S states and A actions, whose rows are the *pairs* state · A + action. The
guesses are matrices of counts, which the caller normalises.
"""

import numpy as np

from mfrl.records.estimation.long_waits import WaitLikelihood
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.numbering import numbered
from mfrl.support.checks import Bools, Floats

_EVEN_LENGTH_WEIGHT = 0.01
_FEW_SINGLE_STEPS = 0.05  # As a share of the transitions.
_SHIFT_ITERATIONS = 50
# The third guess uses the commonest waits, up to so many distributions × states.
_MOST_SHIFT_ENTRIES = 100_000


def count_as_single_steps(log: IndexedLog, weights: Floats | Bools) -> Floats:
    """Return a log's counts of transitions as a matrix [S·A, S], as if each had taken only one step.

    Each entry of the log's `transition_counts` is multiplied by its item of `weights`.
    """
    n_states, n_actions = log.shape
    observed = log.transition_counts
    entries = (observed.states * n_actions + observed.actions) * n_states + observed.targets
    counts = np.bincount(entries, observed.counts * weights, n_states**2 * n_actions)
    return counts.astype(float).reshape(-1, n_states)


def has_few_single_steps(log: IndexedLog) -> bool:
    """Return whether few of the transitions under the idle action take one step."""
    observed = log.transition_counts
    is_single_idle_step = (observed.n_steps == 1) & (observed.actions == log.idle)
    return bool(observed.counts[is_single_idle_step].sum() < _FEW_SINGLE_STEPS * observed.counts.sum())


def first_guesses(log: IndexedLog, waits: WaitLikelihood) -> list[Floats]:
    """Return up to three matrices of counts from which expectation-maximisation can start on this log."""
    n_states, n_actions = log.shape
    observed = log.transition_counts
    lengths = observed.n_steps
    idle_pairs = slice(log.idle, None, n_actions)

    is_odd = lengths % 2 == 1
    weights = np.where(is_odd, 1.0, _EVEN_LENGTH_WEIGHT) / lengths**4.0
    shortest_waits = count_as_single_steps(log, weights)
    if not has_few_single_steps(log):
        return [shortest_waits]

    slow = count_as_single_steps(log, np.ones(len(lengths)))
    resting_states = np.where(observed.actions == log.idle, observed.states, observed.targets)
    slow[idle_pairs] += np.diag(np.bincount(resting_states, (lengths - 1) * observed.counts, n_states))
    guesses = [slow, shortest_waits] if is_odd.any() else [slow]
    if (shift := _shift_between_lengths(waits, n_states)) is not None:
        moving = np.ones_like(slow)  # Given Q, the other actions' rows have no false maxima either.
        moving[idle_pairs] = shift
        guesses.append(moving)
    return guesses


def _shift_between_lengths(waits: WaitLikelihood, n_states: int) -> Floats | None:
    """Estimate the idle action's counts [S, S] by comparing where waits of k steps and of k + 1 steps end.

    Return None if no state and action has waits of two consecutive lengths.
    """
    from scipy.sparse import csr_array

    groups, examples = numbered(waits.pairs, waits.lengths)
    counts = csr_array((waits.counts, (groups, waits.targets)), shape=(len(examples), n_states))
    totals = counts.sum(axis=1)
    shorter = np.flatnonzero((np.diff(waits.pairs[examples]) == 0) & (np.diff(waits.lengths[examples]) == 1))
    if not len(shorter):
        return None
    commonest_first = np.argsort(-np.minimum(totals[shorter], totals[shorter + 1]))
    shorter = shorter[commonest_first[: max(_MOST_SHIFT_ENTRIES // n_states, 2 * n_states)]]
    before = counts[shorter].toarray() / totals[shorter, None]
    after = counts[shorter + 1].toarray()

    # This is EM too, for which the state after k steps is what is not seen.
    shift = np.ones((n_states, n_states))
    for _ in range(_SHIFT_ITERATIONS):
        matrix = shift / shift.sum(axis=1, keepdims=True)
        shift = matrix * (before.T @ (after / (before @ matrix))) + 1e-9
    return shift
