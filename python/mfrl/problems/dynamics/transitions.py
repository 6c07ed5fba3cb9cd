"""`Transitions`: one agent's probabilities P(s' | s, a) at each of a batch of laws, in the forms that C++ takes.

A full array has S² A numbers for each law, which is too many for a large model. So there are three forms:

    form          probabilities         targets      starts
    dense         [B, S, A, S]          None         None
    successors    [B, S, A, K]          [S, A, K]    None
    sparse        [B, 1, 1, entries]    [entries]    [S·A + 1]

`targets` holds the next state to which each probability leads. The sparse form is a matrix [S·A, S] in compressed
sparse row (CSR) format: the row i = s·A + a has the entries from `starts[i]` up to `starts[i + 1]`. All laws of a batch
share `targets` and `starts`. Any of the axes B, S and A of `probabilities` may have length 1, if the probabilities do
not vary along it.

Only the grid of a `ContinuousModel` has *moving* successors, [B, S, A, K], which differ from law to law.

Array axes: B laws in a batch, which are its *items*; S states; A actions; and K successors of a state under an action.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints, as_floats, read_only
from mfrl.support.labels import Axis, by_names, pair_axes

Targets = NDArray[np.int32]  # Indices of next states.


class Transitions(NamedTuple):
    """Transition probabilities for a batch of laws, in one of the three forms that the module's docstring lists."""

    probabilities: Floats
    targets: Targets | None = None
    starts: Ints | None = None

    def equals(self, other: "Transitions") -> bool:
        """Return whether both have the same form and the same numbers."""
        pairs: Any = zip(self, other, strict=True)
        return all(mine is theirs or np.array_equal(mine, theirs) for mine, theirs in pairs)

    @property
    def has_moving_successors(self) -> bool:
        return self.targets is not None and self.targets.ndim == 4

    def select(self, items: Ints) -> "Transitions":
        """Return the transitions of some items of the batch, by their indices."""
        targets = (
            self.targets[items] if self.targets is not None and self.has_moving_successors else self.targets
        )
        return Transitions(self.probabilities[items], targets, self.starts)

    def row(self, item: int, state: int, action: int, n_actions: int) -> Floats:
        """Return the stored probabilities of one state under one action, without saying where they lead."""
        # An index modulo the length is 0 on an axis of length 1, and is otherwise unchanged.
        probabilities = self.probabilities[item % len(self.probabilities)]
        if self.starts is None:
            return np.asarray(probabilities[state % probabilities.shape[0], action % probabilities.shape[1]])
        row = state * n_actions + action
        return np.asarray(probabilities[0, 0, self.starts[row] : self.starts[row + 1]])

    def matrix(self, item: int, shape: tuple[int, int]) -> Any:
        """Return one item's transition as a SciPy CSR matrix [S·A, S]. `shape` is (S, A)."""
        from scipy.sparse import csr_array

        n_states, n_actions = shape
        n_rows = n_states * n_actions
        (probabilities,), targets, starts = self.select(np.array([item % len(self.probabilities)]))
        if starts is None:
            row_length = probabilities.shape[-1]
            probabilities = np.broadcast_to(probabilities, (*shape, row_length)).reshape(n_rows, -1)
            starts = np.arange(n_rows + 1) * row_length
        if targets is None:
            return csr_array(probabilities)
        return csr_array(
            (probabilities.ravel(), targets.ravel(), starts), shape=(n_rows, n_states), copy=True
        )


def read_successors(value: object, spec: Spec) -> Targets | None:
    """Return a user's `successors=` as checked indices of states [S, A, K], or None if it was left out."""
    if value is None:
        return None
    n_states, n_actions = spec.kernel_shape
    axes = (*pair_axes(spec.states, spec.actions), Axis("successor"))
    successors = as_floats("successors", by_names("successors", value, axes))
    if successors.ndim != 3 or successors.shape[:2] != spec.kernel_shape or successors.size == 0:
        raise ValueError(
            f"successors must have shape [S, A, K] = ({n_states}, {n_actions}, K), not {successors.shape}"
        )
    # The successors under a forbidden action may be anything.
    successors = np.where(spec.mask[:, :, None], successors, 0)
    is_index = (successors >= 0) & (successors < n_states) & (successors == np.floor(successors))
    if not is_index.all():
        state, action, _ = np.argwhere(~is_index)[0]
        raise ValueError(
            f"successors of the state {spec.states[state]!r} under action {spec.actions[action]!r} has "
            f"{successors[~is_index][0]:g}, and must hold indices of states, from 0 to {n_states - 1}"
        )
    return read_only(successors.astype(np.int32))


def identity_transition(spec: Spec) -> dict[str, Any]:
    """Return a model's arguments `transition` and `successors` under which every agent stays in its state."""
    own_state = np.indices((*spec.kernel_shape, 1), np.int32)[0]  # The only successor, [S, A, 1].
    return {"transition": np.ones((1, 1, 1)), "successors": own_state}


def from_sparse(matrices: Iterable[Any], shape: tuple[int, int]) -> Transitions:
    """Return SciPy matrices [S·A, S], one for each item of a batch, in the sparse form. `shape` is (S, A).

    The items must share one pattern of entries, so the result lists each entry that any of the matrices has.
    """
    n_states, n_actions = shape
    n_rows = n_states * n_actions
    # An entry's position is its index in the flattened matrix: row · S + column.
    positions_by_item = []
    values_by_item = []
    for matrix in matrices:
        if matrix.shape != (n_rows, n_states):
            raise ValueError(
                f"a sparse transition must have shape [S·A, S] = {(n_rows, n_states)}, with the row s·A + a for "
                f"state s under action a, not {matrix.shape}. For a batch of laws, use successors= or batched=False"
            )
        entries = matrix.tocoo()
        positions_by_item.append(entries.row.astype(np.int64) * n_states + entries.col)
        values_by_item.append(as_floats("transition", entries.data).copy())

    # Position 0 is always listed, so the pattern is never empty.
    pattern = np.unique(np.concatenate([[0], *positions_by_item]))
    probabilities = np.zeros((len(values_by_item), len(pattern)))
    for item, (positions, values) in enumerate(zip(positions_by_item, values_by_item, strict=True)):
        # This also adds up an entry that a matrix lists more than once.
        probabilities[item] = np.bincount(pattern.searchsorted(positions), values, len(pattern))
    targets = (pattern % n_states).astype(np.int32)
    starts = pattern.searchsorted(np.arange(n_rows + 1) * n_states)
    return Transitions(probabilities[:, None, None], targets, starts)
