"""A user's log in the terms of a model: a table of integer indices, with a row for each agent and time.

A *trajectory* is the rows of one agent in one episode. The rows are sorted by trajectory and then by time, so a
transition is a pair of adjacent rows. A *moment* is one time step of one episode, and the rows at a moment make up
that moment's law.

The estimators see a log through its base class, `TransitionData`. A transition's *target* is its next state.

Array axes: N rows, M moments, S states, A actions.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.transition_data import TransitionCounts, TransitionData
from mfrl.support.checks import Bools, Floats, Ints
from mfrl.support.memory import require_memory

_BYTES_PER_LAW_ENTRY = 32  # Enough for four arrays of 8-byte numbers while `laws` runs.


class ListColumn(NamedTuple):
    """The column in which `mfrl assign` looks for each agent's present state, if its list has the form of the log.

    A state that is spread over several axes has such a column for each.

    Attributes:
        titles: the column's title. A wide log may have several, from its last column with values to its very last.
        inner_edges: the edges between its bins, or None if it holds names.
    """

    titles: tuple[str, ...]
    inner_edges: tuple[float, ...] | None


@dataclass(frozen=True)
class IndexedLog(TransitionData):
    """The rows of a log, as `index_log` returns them.

    Attributes:
        shape: (S, A).
        origin: where each row is in the user's file or frame.
        trajectories, moments, states, actions: [N], those of each row. The action is -1 where the log has none.
        transition_rows: the rows that begin a transition. For each such row i, row i + 1 is the same agent when it
            was next seen.
        episodes, steps, regimes: [M], each moment's episode, its number of steps since that began, and the state of
            the Markov common noise.
        allowed: [S, A], the actions that the model allows, or True for all.
        waits: [N], the number of steps from each row to the next. It is None if every transition takes one step.
        idle: the action in the steps without a row, or None if it is not known.
        exact_states: the absorbing states whose rows have the true time of entry.
        final_states: all the states that the user's options show to be absorbing.
        seen_changes: the result of `changes_of_state`, or None if there are no more than the transitions.
        list_columns: where the state was read from, under the key "state" or by axis. `mfrl assign` reads a list of
            agents in the same way.
        agent_title: the title of the column that names the agents, by which `mfrl assign` notices repeated ones.
        is_wide: whether the user's table had a row for each agent.
        exit_state: the state that agents enter when their rows end early, if that is one and the same for all.
    """

    shape: tuple[int, int]
    origin: Origin
    trajectories: Ints
    moments: Ints
    states: Ints
    actions: Ints
    transition_rows: Ints
    episodes: Ints
    steps: Ints
    regimes: Ints
    allowed: Bools | bool = True
    waits: Ints | None = None
    idle: int | None = None
    exact_states: tuple[int, ...] = ()
    final_states: tuple[int, ...] = ()
    seen_changes: tuple[Ints, Ints] | None = None
    list_columns: dict[str, ListColumn] | None = None
    is_wide: bool = False
    exit_state: int | None = None
    agent_title: str | None = None

    @cached_property
    def entry_of_transition(self) -> Ints:
        """For each of the `transition_rows`, the index of its entry in `transition_counts`."""
        rows = self.transition_rows
        keys = [self.states[rows], self.actions[rows], self.states[rows + 1]]
        # `numbered` is a GROUP BY, and its first result is each transition's group. It is quick if few keys are
        # possible, so the many combinations with a length are first narrowed down to those that occur.
        if self.waits is not None:
            keys = [numbered(*keys, self.waits[rows])[0]]
        return numbered(self.moments[rows], *keys)[0]

    @cached_property
    def transition_counts(self) -> TransitionCounts:
        """The number of transitions for each distinct (moment, state, action, target, length)."""
        entry_of_transition = self.entry_of_transition
        example_rows = np.full(entry_of_transition.max() + 1, len(self.states))
        np.minimum.at(example_rows, entry_of_transition, self.transition_rows)
        return TransitionCounts(
            moments=self.moments[example_rows],
            states=self.states[example_rows],
            actions=self.actions[example_rows],
            targets=self.states[example_rows + 1],
            counts=np.bincount(entry_of_transition),
            example_rows=example_rows,
            lengths=None if self.waits is None else self.waits[example_rows],
        )

    def laws(self, joint: bool) -> Floats:
        """Return the law of the rows at each moment: over states [M, S], or if `joint` also over actions [M, S, A].

        Agents without an action are taken to act like the others in their state at that moment. If there are none,
        they act like the agents in that state at all moments, and failing that uniformly among the allowed actions.
        An agent whose record ends in one of the `final_states` stays part of the law.
        """
        n_moments = len(self.steps)
        n_states, n_actions = self.shape
        n_entries = n_moments * (math.prod(self.shape) if joint else n_states)
        require_memory(
            f"the laws at {n_moments:,} times", _BYTES_PER_LAW_ENTRY * n_entries, "Take a part of the log."
        )

        state_keys = self.moments * n_states + self.states
        state_counts = np.bincount(state_keys, minlength=n_moments * n_states).reshape(n_moments, n_states)
        if self.final_states:
            state_counts += self._counts_after_last_rows()
        state_laws: Floats = state_counts / state_counts.sum(axis=1, keepdims=True)
        if not joint:
            return state_laws

        action_keys = (state_keys * n_actions + self.actions)[self.actions >= 0]
        action_counts = np.bincount(action_keys, minlength=n_entries).reshape(n_moments, n_states, n_actions)
        for fallback in (action_counts.sum(axis=0), self.allowed):
            has_actions = action_counts.any(axis=2, keepdims=True)
            action_counts = np.where(has_actions, action_counts, fallback)
        share_per_count = state_laws / action_counts.sum(axis=2)
        return np.asarray(action_counts * share_per_count[:, :, None])

    def _counts_after_last_rows(self) -> Ints:
        """Return how many agents are in each of the `final_states` at each moment after their last row, [M, S]."""
        last_rows = self.last_rows()
        last_rows = last_rows[np.isin(self.states[last_rows], self.final_states)]
        moments, states = self.moments[last_rows], self.states[last_rows]
        next_episodes = self.episodes.searchsorted(self.episodes[moments], "right")  # Their first moments.
        changes = np.zeros((len(self.steps) + 1, self.shape[0]), np.int64)
        np.add.at(changes, (moments + 1, states), 1)
        np.add.at(changes, (next_episodes, states), -1)
        return changes.cumsum(axis=0)[:-1]

    def changes_of_state(self) -> tuple[Ints, Ints]:
        return super().changes_of_state() if self.seen_changes is None else self.seen_changes

    def stated_absorbing(self) -> tuple[int, ...]:
        return self.final_states

    def visits(self) -> Ints:
        """Return the number of rows in each state, [S], including those that begin no transition."""
        return np.bincount(self.states, minlength=self.shape[0])

    def departures(self) -> Ints:
        """Return how many agents' records end in each state while their episode goes on, [S].

        A record has also ended if its rows go on in one state without actions, as those of a dead patient may.
        That is taken to be so if its last two rows have the same state, and the earlier one has no action. Many such
        endings are evidence that a state is absorbing.
        """
        last_rows = self.last_rows()
        next_has_same_state = np.diff(self.states, append=-1) == 0
        next_has_same_agent = np.diff(self.trajectories, append=-1) == 0
        stays_without_action = (self.actions < 0) & next_has_same_state & next_has_same_agent
        has_left = (self.steps_after_lasts() > 0) | stays_without_action[last_rows - 1]
        return np.bincount(self.states[last_rows[has_left]], minlength=self.shape[0])

    def first_rows(self) -> Ints:
        """Return the first row of each trajectory."""
        return np.flatnonzero(np.diff(self.trajectories, prepend=-1))

    def last_rows(self) -> Ints:
        """Return the last row of each trajectory."""
        return np.flatnonzero(np.diff(self.trajectories, append=-1))

    def final_counts(self) -> Ints:
        """Return the numbers of agents [S] with which the log's last episode ends.

        An agent counts in its last state, unless it has gone unseen for as long as the log's longest wait.
        """
        last_rows = self.last_rows()
        is_followed = self.steps_after_lasts() < self.transition_counts.n_steps.max()
        is_in_last_episode = self.episodes[self.moments[last_rows]] == self.episodes[-1]
        return np.bincount(self.states[last_rows[is_followed & is_in_last_episode]], minlength=self.shape[0])

    def ages(self) -> Ints:
        """Return, for each row, the number of steps since its agent's first row in that episode."""
        first_rows = self.first_rows()
        row_steps = self.steps[self.moments]
        first_steps = row_steps[first_rows].repeat(np.diff(first_rows, append=len(row_steps)))
        # An agent who changes its time zone can go back by a local day.
        return np.asarray(np.maximum(row_steps - first_steps, 0))

    def steps_after_lasts(self) -> Ints:
        """Return, for each trajectory, the number of steps for which its episode went on after its last row."""
        final_steps = np.zeros(self.episodes[-1] + 1, np.int64)
        np.maximum.at(final_steps, self.episodes, self.steps)
        steps_left = final_steps[self.episodes] - self.steps
        return np.asarray(steps_left[self.moments[self.last_rows()]])

    def without_times(self) -> "IndexedLog":
        """Return the log with all its rows at one moment. Its table of counts is far smaller."""
        first = np.zeros(1, np.int64)
        return replace(self, moments=np.zeros_like(self.moments), episodes=first, steps=first, regimes=first)

    def halves(self, rng: np.random.Generator) -> tuple["IndexedLog", "IndexedLog"]:
        """Split the trajectories at random into two halves, and return a log with the transitions of each.

        `cross_validate` fits a model to each. Both logs keep all rows, and differ only in `transition_rows`, because
        the law at a moment is made up of all agents.
        """
        trajectories, trajectory_of_transition = np.unique(
            self.trajectories[self.transition_rows], return_inverse=True
        )
        if len(trajectories) < 2:
            raise ValueError("the log has the moves of one agent alone, and it takes two to judge a policy")
        trajectory_is_in_first = rng.permutation(len(trajectories)) % 2 == 0
        is_in_first = trajectory_is_in_first[trajectory_of_transition]
        first_half = replace(self, transition_rows=self.transition_rows[is_in_first])
        second_half = replace(self, transition_rows=self.transition_rows[~is_in_first])
        return first_half, second_half
