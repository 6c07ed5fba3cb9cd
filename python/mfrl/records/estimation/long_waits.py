"""The likelihood of transitions that take several steps, as between visits at uneven times.

An agent is seen in the state s, takes the action a, and is next seen k steps later in the state s'. In between it takes
the *idle* action, whose transition matrix is Q. So such a *wait* has the probability

    (P_a Q^(k-1))[s, s'].

If s' is an *exact* state, such as "dead", the agent entered it in the very last step. The same formula gives that
probability once Q's rows for the exact states are set to 0, as no path can then reach s' early and stay there.

The expected number of steps that go from one state to another, given the waits, is the matrix's entry times the
derivative of the log-likelihood in it. One backward pass through the powers of Q gives all those derivatives. Equal
waits are counted once, so the work does not grow with the number of rows.

Bruce A. Craig and Peter P. Sendi (2002), "Estimation of the transition matrix of a discrete-time Markov chain", Health
Economics 11(1).

Array axes: S states, A actions, W distinct waits, L distinct lengths. A *matrix* is a dense array [S·A, S], whose rows
are the *pairs* state · A + action.
"""

from typing import Any

import numpy as np

from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.numbering import numbered
from mfrl.support.checks import Floats, Ints
from mfrl.support.memory import require_memory

# Beyond these sizes, the dense powers of Q would take too long.
_MOST_STATES = 1000
_MOST_MATRIX_ENTRIES = 20_000_000

_DENSE_FROM_ONE_IN = 8  # Dense products are quicker if one in this many possible waits occurs.
_ENTRIES_PER_BLOCK = 2**15  # So that the rows which are gathered stay in the processor's cache.
_LEAST_PROBABILITY = 1e-200  # This keeps the logarithm of an impossible wait finite.


def size_obstacle(shape: tuple[int, int]) -> str:
    """Return a sentence that says that a model of this shape (S, A) is too large for longer waits, or else ""."""
    n_states, n_actions = shape
    if n_states <= _MOST_STATES and n_states**2 * n_actions <= _MOST_MATRIX_ENTRIES:
        return ""
    return (
        f"Longer waits can be used for at most {_MOST_STATES:,} states, and for states² × actions up to "
        f"{_MOST_MATRIX_ENTRIES:,}"
    )


def idle_rows(log: IndexedLog) -> Floats:
    """Return a column [S, 1] that is 1 for the states in which an agent can spend a step unseen, and otherwise 0."""
    assert log.idle is not None
    may_idle = np.broadcast_to(log.allowed, log.shape)[:, log.idle].astype(float)
    may_idle[list(log.exact_states)] = 0
    return may_idle[:, None]


class MatrixPowers:
    """Computes some powers of a matrix Q, and passes derivatives in them back to Q.

    The power n is the power n - 2^b times the square Q^(2^b), where b is the highest bit of n. So all powers with the
    same highest bit come from one product, and even a very long wait takes only a few.

    Attributes:
        exponents: the exponents of all the powers that are computed, in rising order from 0.
    """

    def __init__(self, wanted: Ints) -> None:
        n_bits = int(wanted.max()).bit_length()
        self.exponents = np.unique([wanted % 2**bit for bit in range(n_bits + 1)])
        # For each bit, the powers of which it is the highest, and the indices of those powers without it.
        self._levels = []
        for bit in range(n_bits):
            level = slice(*self.exponents.searchsorted([2**bit, 2 ** (bit + 1)]))
            self._levels.append((level, self.exponents.searchsorted(self.exponents[level] - 2**bit)))

    def forward(self, matrix: Floats) -> tuple[Floats, list[Floats]]:
        """Return the powers [exponents, S, S], and the squares Q, Q², Q⁴, ... that `backward` needs."""
        size = len(matrix)
        squares = [matrix]
        for _ in self._levels[1:]:
            squares.append(squares[-1] @ squares[-1])
        powers = np.empty((len(self.exponents), size, size))
        powers[0] = np.eye(size)
        for (level, lower), square in zip(self._levels, squares, strict=True):
            powers[level] = (powers[lower].reshape(-1, size) @ square).reshape(-1, size, size)
        return powers, squares

    def backward(self, powers: Floats, squares: list[Floats], slopes: Floats) -> Floats:
        """Return the derivative in Q of a function whose derivatives in the powers are `slopes`, which it changes."""
        size = powers.shape[1]
        square_slope = np.zeros((size, size))
        for (level, lower), square in zip(reversed(self._levels), reversed(squares), strict=True):
            # So far `square_slope` is the derivative in the square of this square.
            square_slope = square_slope @ square.T + square.T @ square_slope
            level_slopes = slopes[level].reshape(-1, size)
            square_slope += powers[lower].reshape(-1, size).T @ level_slopes
            slopes[lower] += (level_slopes @ square.T).reshape(-1, size, size)
        return square_slope


class WaitLikelihood:
    """The waits of more than one step in a log, under transition probabilities that are the same at all times.

    Attributes:
        entries: the indices of the entries of the log's `transition_counts` that are such waits.
        wait_of_entry: for each of those, the index of its distinct wait.
        pairs, lengths, targets, counts: [W], those of each distinct wait.
    """

    def __init__(self, log: IndexedLog) -> None:
        n_states, n_actions = log.shape
        observed = log.transition_counts
        self.entries = np.flatnonzero(observed.n_steps > 1)
        distinct_lengths, length_indices = np.unique(observed.n_steps[self.entries], return_inverse=True)
        pairs = (observed.states * n_actions + observed.actions)[self.entries]
        targets = observed.targets[self.entries]
        self.wait_of_entry, examples = numbered(pairs, length_indices, targets)
        self.pairs = pairs[examples]
        self.lengths = distinct_lengths[length_indices[examples]]
        self.targets = targets[examples]
        self.counts = np.bincount(self.wait_of_entry, observed.counts[self.entries]).astype(float)

        self._idle_pairs = slice(log.idle, None, n_actions)
        self._may_idle = idle_rows(log)
        self._powers = MatrixPowers(distinct_lengths - 1)
        self._power_of_length = self._powers.exponents.searchsorted(distinct_lengths - 1)
        n_entries = len(self._powers.exponents) * n_states**2
        advice = "Give read_log a longer step=."
        require_memory(f"the waits of {len(distinct_lengths):,} different lengths", 48 * n_entries, advice)

        # The waits are entries of a table, with a row for each pair that begins one, and a column for each length and
        # target.
        self._first_pairs, self._table_rows = np.unique(self.pairs, return_inverse=True)
        self._table_columns = length_indices[examples] * n_states + self.targets
        self._table_shape = (len(self._first_pairs), len(distinct_lengths) * n_states)
        self._is_dense = np.prod(self._table_shape) <= _DENSE_FROM_ONE_IN * len(self.pairs)

    def probabilities(self, matrix: Floats) -> Floats:
        """Return the probability of each distinct wait, [W]."""
        powers, _ = self._powers.forward(self._transposed_idle_matrix(matrix))
        return self._products(matrix[self._first_pairs], self._arrivals(powers))

    def expected_counts(self, matrix: Floats, counts: Floats) -> tuple[Floats, float]:
        """Return the expected number of steps for each entry of the matrix, and the log-likelihood.

        `counts` [W] says how often each wait occurred.
        """
        n_states = matrix.shape[1]
        powers, squares = self._powers.forward(self._transposed_idle_matrix(matrix))
        first_steps = matrix[self._first_pairs]
        arrivals = self._arrivals(powers)
        probabilities = self._products(first_steps, arrivals) + _LEAST_PROBABILITY
        table = self._as_table(counts / probabilities)

        slopes = np.zeros_like(matrix)
        slopes[self._first_pairs] = table @ arrivals
        power_slopes = np.zeros_like(powers)
        power_slopes[self._power_of_length] = (table.T @ first_steps).reshape(-1, n_states, n_states)
        slopes[self._idle_pairs] += self._may_idle * self._powers.backward(powers, squares, power_slopes).T
        return matrix * slopes, float(counts @ np.log(probabilities))

    def _transposed_idle_matrix(self, matrix: Floats) -> Floats:
        return np.ascontiguousarray((self._may_idle * matrix[self._idle_pairs]).T)

    def _arrivals(self, transposed_powers: Floats) -> Floats:
        """Return, for each length and target, the probability of idling there from each state, [L·S, S]."""
        return transposed_powers[self._power_of_length].reshape(self._table_shape[1], -1)

    def _products(self, first_steps: Floats, arrivals: Floats) -> Floats:
        """Return the probability of each wait, from those of its first step and of its idle steps after that.

        These are entries of `first_steps @ arrivals.T`. If they are few, the whole product is not computed.
        """
        if self._is_dense:
            return np.asarray((first_steps @ arrivals.T)[self._table_rows, self._table_columns])
        n_blocks = 1 + len(self.pairs) * arrivals.shape[1] // _ENTRIES_PER_BLOCK
        blocks = zip(
            np.array_split(self._table_rows, n_blocks),
            np.array_split(self._table_columns, n_blocks),
            strict=True,
        )
        return np.concatenate([np.vecdot(first_steps[rows], arrivals[columns]) for rows, columns in blocks])

    def _as_table(self, values: Floats) -> Any:
        from scipy.sparse import csr_array

        if self._is_dense:
            table = np.zeros(self._table_shape)
            table[self._table_rows, self._table_columns] = values
            return table
        row_starts = self._table_rows.searchsorted(np.arange(self._table_shape[0] + 1))
        return csr_array((values, self._table_columns, row_starts), shape=self._table_shape)
