"""Moves, counted for each moment. It is all that `fit` needs, and its size does not grow with the agents."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mfrl.support.checks import Floats, Ints


class Tally(NamedTuple):
    """The distinct moves of each moment, how often each was made, and a row that made it if rows are kept."""

    moments: Ints
    states: Ints
    actions: Ints
    targets: Ints
    counts: Ints
    rows: Ints


class Counts(ABC):
    """A moment is one time in one episode. `steps` (since the episode began) and `regimes` are by moment."""

    shape: tuple[int, int]
    steps: Ints
    regimes: Ints

    @property
    @abstractmethod
    def tally(self) -> Tally: ...

    @abstractmethod
    def laws(self, joint: bool) -> Floats:
        """That of each moment's agents: [M, S], or [M, S, A] if `joint`."""

    def counts(self) -> Ints:
        """The moves from each state under each action."""
        counts = np.zeros(self.shape, np.int64)
        np.add.at(counts, (self.tally.states, self.tally.actions), self.tally.counts)
        return counts

    def visits(self) -> Ints:
        """How often an agent was seen in each state."""
        return np.asarray(self.counts().sum(axis=1))

    def departures(self) -> Ints:
        """How many agents' records end in each state, while their episode goes on."""
        return np.zeros(self.shape[0], np.int64)
