"""`assign`, which turns a policy into one action for each real agent, given the state of each.

This file checks the user's arguments, and `assignment.py` shares out the actions. A *stock* is a budget for all steps
together. A *regime* is the present state of a Markov common noise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfrl.decisions.assignment import Agents, Assignment
from mfrl.decisions.log_columns import LogColumns, describe_columns
from mfrl.decisions.roster import Roster, RosterReader
from mfrl.policies.actor import PolicyLike, as_actor
from mfrl.policies.observation import ObservationArrays
from mfrl.problems.continuous.start import read_positions
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.spec import Spec
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.population import model_of
from mfrl.records.fitted import has_rows, log_of
from mfrl.records.log import Table
from mfrl.support.checks import (
    MOST_AGENTS,
    Floats,
    Ints,
    as_count,
    as_finite,
    as_indices,
    refuse_masks,
    suggest,
)
from mfrl.support.labelled_data import is_pandas
from mfrl.support.notes import warn
from mfrl.support.seeds import Seed, as_generator


def assign(
    problem: FiniteProblem,
    policy: PolicyLike,
    states: ArrayLike | Sequence[str] | Table,
    *,
    t: int = 0,
    regime: int | None = None,
    seed: Seed = None,
    spent: ArrayLike | None = None,
    absent: Mapping[str, int] | Mapping[int, int] | None = None,
    priority: ArrayLike | str | None = None,
    column: str | None = None,
) -> NDArray[Any]:
    """Return an action for each agent, from the state of each, so that together they follow a policy.

    The policy sees the agents' law. Its kernel is rounded at random to whole numbers that keep every budget, and
    those who take each action are drawn at random within their state, unless a `priority` decides. Agents with the same
    row of the kernel and the same usage of the budgets have the same probabilities. An exact budget is one that must be
    used in full. If this many agents cannot meet it, it gets the nearest count under it.

    Args:
        problem: a model with finitely many actions, or a `ContinuousModel`.
        policy: a policy, a function of the law or an array of kernels, as in `evaluate`.
        states: each agent's state, as a list of names or of indices. Numbers are always read as indices. Or a data
            frame or dict with a row for each agent, which is read as `mfrl assign` reads a file: by its column "state",
            a column for each axis that the policy sees, or the columns of the log that the model was fitted to. For
            a `ContinuousModel`, each agent's position, [N] or [N, 2].
        t: the present step, from 0.
        regime: the index of the present regime of a `MarkovNoise`. By default it is the initial one.
        seed: an integer or a NumPy Generator for the random draws, or None for fresh ones.
        spent: what the earlier steps have used of each stock, per head. With a stock it is needed after step 0.
        absent: by state, the number of agents who are not in the list. They count in the number of agents and in the
            law, and use no budget.
        priority: a number for each agent, or the title of a frame's column that has them. Among the agents of one
            state, those with the higher number get the action with more benefit; see `explain`. For a black box, whose
            benefits are unknown, that is the action that uses more of the budgets, or else the later one.
        column: the title of a frame's column with the states, if it is not "state".

    Returns:
        An array with each agent's action: indices if `states` is a list of indices, and otherwise names. For a
        `ContinuousModel` it has the continuous actions, [N] or [N, 2].

    Example:
        >>> import mfrl
        >>> model = mfrl.models.clinic(budget=0.2)  # At most one patient in five may be called.
        >>> call_level_1 = [[1, 0], [0, 1], [1, 0], [1, 0], [1, 0], [1, 0]]
        >>> mfrl.assign(model, call_level_1, ["4", "1", "5", "0", "3"], seed=0).tolist()
        ['rest', 'call', 'rest', 'rest', 'rest']

        Four patients are at that level, and the oldest gets the one call.

        >>> patients = {"state": ["1", "1", "1", "1", "0"], "age": [61, 85, 70, 44, 90]}
        >>> call_a_quarter = [[1, 0], [0.75, 0.25], [1, 0], [1, 0], [1, 0], [1, 0]]
        >>> mfrl.assign(model, call_a_quarter, patients, priority="age").tolist()
        ['rest', 'call', 'rest', 'rest', 'rest']
    """
    # For a `population(n)`, `model_of` gives its model. The number of agents comes from `states` and `absent`.
    model = model_of(problem)
    spec = dynamics_of(model).spec
    if isinstance(model, ContinuousModel):
        unsuited = {"spent": spent, "absent": absent, "priority": priority, "column": column}
        if given := [name for name, value in unsuited.items() if value is not None]:
            raise ValueError(
                f"assign takes no {given[0]}= for a ContinuousModel, whose agents each have their own action"
            )
        return _assign_continuous(
            spec, policy, states, spec.as_step(t), spec.as_regime(regime), as_generator(seed)
        )
    priority_title = priority if isinstance(priority, str) else None
    if isinstance(states, Mapping) or hasattr(states, "columns"):
        log_data = describe_columns(log_of(model)) if has_rows(model) else {}
        roster = RosterReader(spec, LogColumns(log_data), column, priority_title).read_frame(states)
        has_names = True
    elif column is not None or priority_title is not None:
        argument = "column" if priority_title is None else "priority"
        raise TypeError(
            f"{argument} is the title of a column, so states must be a data frame or a dict of columns"
        )
    else:
        roster, has_names = _read_list(states, spec)
    if priority is not None and priority_title is None:
        roster = roster._replace(priority=_checked_priority(priority, states, len(roster.states)))

    agents = Agents(roster.states, absent_counts(absent, spec.states), roster.priority, roster.hidden)
    known_model = model if isinstance(model, FiniteModel) else None
    assignment = Assignment(
        spec, policy, agents, lambda: known_model, t=t, regime=regime, seed=seed, spent=spent
    )
    return np.array(spec.actions)[assignment.actions] if has_names else assignment.actions


def _assign_continuous(
    spec: Spec, policy: PolicyLike, positions: object, t: int, regime: int, rng: np.random.Generator
) -> Floats:
    """Return the continuous action of each agent at a user's `positions`. The policy sees their histogram."""
    bins = spec.box
    assert bins is not None
    coordinates = read_positions("the positions", positions, bins.position_shape)
    actor = as_actor(policy, spec, steps=t + 1)
    if coordinates.size == 0:
        return bins.for_users(np.zeros((0, len(spec.actions))))
    # Policies act on batches of populations, so this one gets a first axis of length 1.
    populations = np.ascontiguousarray(coordinates.T).reshape(1, -1, *bins.position_shape)
    _, laws = bins.bins_and_laws(populations)
    chosen = actor.act(ObservationArrays(laws, np.array([t]), np.array([regime]), populations), rng)
    actor.warn_of_cuts()
    return bins.for_users((chosen if actor.by_particle else bins.at(populations, chosen))[0])


def _read_list(states: Any, spec: Spec) -> tuple[Roster, bool]:
    """Read a plain list of states. Return its agents, and whether it has names and not indices."""
    refuse_masks("states", states)
    agent_states = np.asarray(states)
    if agent_states.ndim != 1:
        raise ValueError(f"states must be a list with each agent's state, not of shape {agent_states.shape}")
    has_names = _holds_text(agent_states)
    read = _indices_of_names if has_names else _checked_indices
    return Roster(read(agent_states, spec.states), priority=None, hidden=None, titles=[]), has_names


def _checked_priority(priority: Any, states: Any, n_agents: int) -> Floats:
    """Return a user's priorities as an array with a number for each agent."""
    if is_pandas(priority) and is_pandas(states) and not priority.index.equals(states.index):
        raise ValueError("priority has another index than states; put it in their order, as with .reindex")
    numbers = as_finite("priority", priority)
    if numbers.shape != (n_agents,):
        raise ValueError(
            f"priority must have a number for each of the {n_agents:,} agents, not the shape {numbers.shape}"
        )
    return numbers


def _holds_text(array: NDArray[Any]) -> bool:
    """Return whether an array holds the names of states, and not their indices."""
    if array.dtype.kind == "O":  # An array of Python objects, such as a column of pandas gives.
        return any(isinstance(item, str) for item in array)
    return array.dtype.kind in "UST"  # These are NumPy's three kinds of strings.


def _indices_of_names(agent_states: NDArray[Any], state_names: Sequence[str]) -> Ints:
    """Return the index of each agent's state, from its name. Raise an error for an unknown name."""
    if agent_states.dtype.kind == "S":  # The names are bytes.
        agent_states = agent_states.astype(str)
    names = agent_states.tolist()
    index_of_name = {name: index for index, name in enumerate(state_names)}
    try:
        return np.fromiter(map(index_of_name.__getitem__, names), np.int64, len(names))
    except KeyError as error:
        (unknown,) = error.args
        hint = suggest(str(unknown), state_names)
        raise ValueError(
            f"states[{names.index(unknown)}] is {unknown!r}, which is no state. {hint}"
        ) from None


def _checked_indices(numbers: NDArray[Any], state_names: Sequence[str]) -> Ints:
    """Return `numbers` as indices of states. Raise an error for one that is not a valid index."""
    _warn_if_numbers_are_names(numbers, state_names)
    n_states = len(state_names)
    # Integers within the range skip the general check, which converts them to floats and back.
    if numbers.dtype.kind == "i" and numbers.size > 0 and numbers.min() >= 0 and numbers.max() < n_states:
        return numbers.astype(np.int64, copy=False)
    return as_indices("an index in states", numbers, n_states)


def _warn_if_numbers_are_names(numbers: NDArray[Any], state_names: Sequence[str]) -> None:
    """Warn if a number is also the name of a state with another index, as 1 is among the states "1", "2" and "3"."""
    misleading = [
        int(name) for index, name in enumerate(state_names) if name.isdecimal() and int(name) != index
    ]
    if not misleading:
        return
    ambiguous = numbers[np.isin(numbers, misleading)]
    if ambiguous.size > 0:
        warn(
            f"states has {ambiguous[0]}, which is also the name of a state. Numbers are read as indices, from 0; "
            "to go by name, pass text, as in np.asarray(states).astype(str)"
        )


def absent_counts(absent: Any, state_names: Sequence[str]) -> Ints:
    """Return the number of absent agents in each state, [S], from a dict by name or by index, or from None."""
    counts = np.zeros(len(state_names), np.int64)
    if absent is None:
        return counts
    if not hasattr(absent, "items"):
        raise TypeError(
            f"absent must be a dict of counts by state, such as {{{state_names[0]!r}: 45}}, not {absent!r}"
        )
    for state, count in absent.items():
        if not isinstance(state, str):
            index = _checked_indices(np.array([state]), state_names)[0]
        elif state in state_names:
            index = state_names.index(state)
        else:
            hint = suggest(state, state_names)
            raise ValueError(f"absent names the state {state!r}, and there is none. {hint}")
        counts[index] += as_count(f"absent[{state!r}]", count, 0, MOST_AGENTS)
    return counts
