"""The two linear systems of one agent's Markov chain: for its values, and for its long-run law.

With the transition matrix P [S, S] of a kernel, and a factor β just under 1, they are

    values:  (I - β P) v = costs                    law:  (I - β P)ᵀ m = source

Both are nearly singular. The states fall into *types*, which are sets that no agent ever leaves or enters. A constant
on one type is almost a solution for v, and the type's total mass hardly shows in the equations for m. So one state of
each type is singled out, and its column of the matrix is replaced by the type's indicator. In the first system, that
state's unknown then stands for the constant, and v holds *relative* values. In the second, that state's equation gives
the type's mass. Both keep their digits however near to 1 the factor is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfrl.problems.dynamics.mdp import SparseMatrix
from mfrl.support.checks import Bools, Floats, Ints

# A chain with more states than this is kept and factorised as a sparse matrix, unless that is mostly full.
_MOST_DENSE_STATES = 600
_SPARSITY_FACTOR = 10  # A matrix is mostly full if more than one entry in this many is stored.


class Types(NamedTuple):
    """The sets of states that no agent leaves or enters, whatever it does.

    Attributes:
        labels: [S], the number of each state's type.
        first_states: the first state of each type.
    """

    labels: Ints
    first_states: Ints

    @classmethod
    def of(cls, transitions: SparseMatrix, allowed: Bools) -> "Types":
        """Find the types of the transitions [S·A, S], under the `allowed` actions [S, A]."""
        from scipy.sparse.csgraph import connected_components

        _, labels = connected_components(
            _mixed_rows(transitions, allowed.astype(float)) > 0, connection="weak"
        )
        return cls(labels, np.unique(labels, return_index=True)[1])

    def masses(self, law: Floats) -> Floats:
        """Return each type's share of a law [S]."""
        return np.bincount(self.labels, law).astype(float)


def _mixed_rows(transitions: SparseMatrix, kernel: Floats) -> SparseMatrix:
    """Return the matrix [S, S] whose row s is the sum of the rows s·A + a of `transitions`, weighted by the kernel."""
    from scipy.sparse import csr_array

    n_states, n_actions = kernel.shape
    pairs = np.flatnonzero(kernel)
    row_starts = pairs.searchsorted(n_actions * np.arange(n_states + 1))
    return csr_array((kernel.ravel()[pairs], pairs, row_starts), (n_states, kernel.size)) @ transitions


def chain_of(transitions: SparseMatrix, kernel: Floats) -> Floats | SparseMatrix:
    """Return the transition matrix P [S, S] of a kernel [S, A], as an array if that is quicker to factorise."""
    matrix = _mixed_rows(transitions, kernel)
    n_states = len(kernel)
    is_sparse = n_states > _MOST_DENSE_STATES and matrix.nnz < n_states**2 / _SPARSITY_FACTOR
    return matrix if is_sparse else matrix.toarray()


class ChainSystem:
    """The factorised matrix I - β P, with the types' indicators in place of their first states' columns.

    It is given 1 - β as `loss`, which keeps the digits of a β very near 1.
    """

    def __init__(self, chain: Floats | SparseMatrix, loss: float, types: Types) -> None:
        from scipy import linalg, sparse

        self._types = types
        self._solve: Callable[[Floats, bool], Floats]  # Its second argument asks for the transposed system.
        states = np.arange(len(types.labels))
        first_of_own_type = types.first_states[types.labels]
        # The diagonal comes from the rest of its row, since 1 - P[s, s] would round a tiny chance of leaving away.
        if isinstance(chain, np.ndarray):
            matrix = (loss - 1) * chain
            matrix[states, states] = 0
            matrix[states, states] = loss - matrix.sum(axis=1)
            matrix[:, types.first_states] = 0
            matrix[states, first_of_own_type] = 1
            # LAPACK wants columns to be contiguous, so it is given the transpose.
            factors = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
            self._solve = lambda b, transposed: linalg.lapack.dgetrs(*factors, b, trans=not transposed)[0]
        else:
            off_diagonal = (loss - 1) * (chain - sparse.diags_array(chain.diagonal()))
            whole = off_diagonal + sparse.diags_array(loss - off_diagonal.sum(axis=1))
            indicators = sparse.csr_array((np.ones(len(states)), (states, first_of_own_type)), whole.shape)
            sparse_factors = sparse.linalg.splu((whole * (first_of_own_type != states) + indicators).tocsc())
            self._solve = lambda b, transposed: sparse_factors.solve(b, "T" if transposed else "N")

    def relative_values(self, costs: Floats) -> Floats:
        """Return the values [S] of paying `costs` [S] in every step, less the value of each type's first state."""
        values: Floats = self._solve(costs, False)
        values[self._types.first_states] = 0
        return values

    def law(self, source: Floats, masses: Floats | float) -> Floats:
        """Return the solution m [S] of (I - β P)ᵀ m = source, whose types have these `masses`."""
        right_side = source.copy()
        right_side[self._types.first_states] = masses
        return np.asarray(self._solve(right_side, True))
