"""The interface through which the estimators see data: counts of transitions, and the law at each moment.

A *transition* is one agent's step from a state, under an action, to a next state, which is called its *target*.
In a log of uneven visits it may take several steps, in all but the first of which the agent takes the *idle* action.
A *moment* is one time step of one episode. All agents at a moment share one law and one *regime*, which is the state
of the model's Markov common noise, or 0 if it has none.

These counts are all that `fit` needs, and their size does not grow with the number of agents. They come from a user's
log, or from the episodes that `learn` has run.

Array axes: M moments, S states, A actions.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfrl.support.checks import Floats, Ints


class TransitionCounts(NamedTuple):
    """A table with one entry for each distinct (moment, state, action, target, length), sorted by moment.

    Attributes:
        counts: how many agents made that transition at that moment. An expected count may be a fraction.
        example_rows: a row of the log in which one of them made it, for error messages. It is empty for data that
            keep no rows.
        lengths: the number of steps that it took, or None if all took one.
    """

    moments: Ints
    states: Ints
    actions: Ints
    targets: Ints
    counts: Ints | Floats
    example_rows: Ints
    lengths: Ints | None = None

    @property
    def n_steps(self) -> Ints:
        """The number of steps that each transition took. Unlike `lengths`, it is never None."""
        return np.ones(len(self.counts), np.int64) if self.lengths is None else self.lengths


class TransitionData(ABC):
    """Observed transitions, from which a model can be estimated.

    Attributes:
        shape: (S, A).
        steps: [M], the number of steps from the start of its episode to each moment.
        regimes: [M], the regime at each moment.
    """

    shape: tuple[int, int]
    steps: Ints
    regimes: Ints

    @property
    @abstractmethod
    def transition_counts(self) -> TransitionCounts: ...

    @abstractmethod
    def laws(self, joint: bool) -> Floats:
        """Return the agents' law at each moment: over states [M, S], or if `joint` also over actions [M, S, A]."""

    def pair_counts(self) -> NDArray[Any]:
        """Return the number of transitions from each state under each action, [S, A]."""
        observed = self.transition_counts
        n_states, n_actions = self.shape
        counts = np.bincount(
            observed.states * n_actions + observed.actions, observed.counts, n_states * n_actions
        )
        return counts.astype(observed.counts.dtype).reshape(self.shape)

    def visits(self) -> Ints:
        """Return how often an agent was seen in each state, [S].

        By default this counts the transitions out of the state. An `IndexedLog` also counts its rows that begin none.
        """
        return np.asarray(self.pair_counts().sum(axis=1))

    def departures(self) -> Ints:
        """Return how many agents' records end in each state while their episode goes on, [S]. By default none do.

        A log often has no row for an agent after it has died, and so no transition from "dead" to "dead".
        `absorbing.py` recognises such a state by comparing its departures with the departures per visit elsewhere.
        """
        return np.zeros(self.shape[0], np.int64)

    def changes_of_state(self) -> tuple[Ints, Ints]:
        """Return the pairs of states that an agent was seen in one after the other, as two arrays.

        An `IndexedLog` also has those whose transitions were left out.
        """
        return self.transition_counts.states, self.transition_counts.targets

    def stated_absorbing(self) -> tuple[int, ...]:
        """Return the states that are known to be absorbing, whatever the counts show. By default there are none."""
        return ()
