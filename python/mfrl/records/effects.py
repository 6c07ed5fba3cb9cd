"""The effects that a user assumes for actions which a log lacks, as in `fit(model, log, effects={"call": function})`.

An *effect* is a function from the idle action's fitted transition matrix [S, S] to that of another action. It is
applied again to every draw of the fit, so an interval has the error of the idle action's matrix, but none for the
effect itself.

A fit's transition is a sparse matrix [R·S·A, S], for R regimes, S states and A actions.
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.dynamics.transitions import Targets
from mfrl.problems.spec import Spec
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.support.checks import Floats, Ints, as_floats, can_be_pickled, normalised, require_function, suggest
from mfrl.support.labels import Axis, by_names
from mfrl.support.memory import require_memory

Effect = Callable[[Floats], ArrayLike]


class MatrixEntries(NamedTuple):
    """The entries of a sparse transition matrix. A row is (regime · S + state) · A + action."""

    rows: Ints
    targets: Ints
    probabilities: Floats


class Effects:
    """The user's assumptions about actions: for each, a function that turns the idle action's matrix into its own.

    Attributes:
        idle: the action whose matrix the functions get.
        functions: the function of each action, by its index. It is None if it was lost when the model was pickled.
    """

    def __init__(self, idle: int, functions: dict[int, Effect | None]) -> None:
        self.idle = idle
        self.functions = functions

    def __getstate__(self) -> dict[str, object]:
        """Leave out a function that cannot be pickled, such as a lambda. The model keeps the matrix that it gave."""
        functions = {
            action: function if can_be_pickled(function) else None
            for action, function in self.functions.items()
        }
        return {"idle": self.idle, "functions": functions}

    def __deepcopy__(self, memo: object) -> Effects:
        return self  # It never changes, and so a copy of the model keeps all the functions.

    def apply(self, entries: MatrixEntries, spec: Spec, successors: Targets | None) -> MatrixEntries:
        """Return the matrix in which the rows of the actions with an effect come from the idle action's."""
        n_states, n_actions = spec.kernel_shape
        regimes_and_states, actions = np.divmod(entries.rows, n_actions)
        is_kept = ~np.isin(actions, list(self.functions))
        parts = [[array[is_kept] for array in entries]]

        is_idle = actions == self.idle
        idle_rows = np.zeros((regimes_and_states.max() + 1, n_states))
        idle_rows[regimes_and_states[is_idle], entries.targets[is_idle]] = entries.probabilities[is_idle]
        for action in self.functions:
            by_regime = idle_rows.reshape(-1, n_states, n_states)
            rows = np.concatenate([self._matrix_of(action, matrix, spec, successors) for matrix in by_regime])
            new_rows, targets = np.nonzero(rows)
            parts.append([new_rows * n_actions + action, targets, rows[new_rows, targets]])
        return MatrixEntries._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def _matrix_of(self, action: int, idle_matrix: Floats, spec: Spec, successors: Targets | None) -> Floats:
        """Return the transition matrix [S, S] that the user assumes for an action, given the idle action's.

        Raise an error if the result of the user's function is not a transition matrix that the model permits.
        """
        name = f"effects[{spec.actions[action]!r}]"
        function = self.functions[action]
        if function is None:
            raise ValueError(
                f"{name} could not be pickled with this model, so it cannot be drawn or fitted again. Call fit again, "
                "or define the effect with def at the top level of a module"
            )
        result = by_names(
            name, function(idle_matrix.copy()), [Axis("state", spec.states)] * 2, probabilities=True
        )
        matrix = as_floats(f"the result of {name}", result)
        if matrix.shape != idle_matrix.shape:
            raise ValueError(
                f"{name} must return a matrix of shape [S, S] = {idle_matrix.shape}, not {matrix.shape}"
            )

        is_allowed = spec.mask[:, action, None]
        # The row of a forbidden action is never used.
        matrix = np.where(is_allowed, matrix, np.eye(len(matrix)))
        matrix = normalised(
            matrix, lambda index: f"the row of {name} for the state {spec.states[index[0]]!r}"
        )
        if successors is not None:
            is_unlisted = (matrix > 0) & is_allowed
            np.put_along_axis(is_unlisted, successors[:, action], False, axis=1)
            if is_unlisted.any():
                state, target = (spec.states[index] for index in np.argwhere(is_unlisted)[0])
                raise ValueError(f"{name} leads from {state!r} to {target!r}, which successors= forbids")
        return matrix


def read_effects(effects: Any, spec: Spec, log: IndexedLog, *, coupled: bool) -> Effects | None:
    """Check the user's argument `effects`. Return None if there are none."""
    if not isinstance(effects, Mapping | None):
        raise TypeError(f'effects must be a dict such as {{"call": function}}, not {reprlib.repr(effects)}')
    if not effects:
        return None
    if coupled:
        raise ValueError("effects cannot go with coupled=True, as the idle action then has no single matrix")
    counts = log.pair_counts().sum(axis=0)
    if log.idle is None and np.count_nonzero(counts) > 1:
        raise ValueError(
            "effects start from the idle action, and the log has several actions. Give read_log idle="
        )
    idle = int(counts.argmax()) if log.idle is None else log.idle

    functions: dict[int, Effect | None] = {}
    for key, function in effects.items():
        name = str(key)
        if name not in spec.actions:
            raise ValueError(
                f"effects names the action {name!r}, and there is none. {suggest(name, spec.actions)}"
            )
        action = spec.actions.index(name)
        if counts[action] or action == idle:
            raise ValueError(
                f"effects is for actions that the log lacks, and the log shows {name!r}; leave it out"
            )
        require_function(f"effects[{name!r}]", function)
        functions[action] = function
    n_states = len(spec.states)
    require_memory(f"effects on {n_states:,} states", 32 * spec.n_regimes * n_states**2, "Take fewer states.")
    return Effects(idle, functions)
