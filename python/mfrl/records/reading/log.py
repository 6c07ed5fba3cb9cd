"""A log in a model's terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfrl.records.reading.counts import Counts, Tally
from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.source import Origin
from mfrl.support.checks import Bools, Floats, Ints
from mfrl.support.memory import require_memory


@dataclass(frozen=True)
class Log(Counts):
    """Rows by track and time. A track is one agent in one episode.

    `moves` are the rows whose next row is the same track's, one step later. `episodes` are by moment. An action is
    -1 where the log has none.
    """

    shape: tuple[int, int]
    origin: Origin
    tracks: Ints
    moments: Ints
    states: Ints
    actions: Ints
    moves: Ints
    episodes: Ints
    steps: Ints
    regimes: Ints
    allowed: Bools | bool = True

    @cached_property
    def tally(self) -> Tally:
        parts = [each[self.moves] for each in (self.moments, self.states, self.actions, self.states[1:])]
        numbers, first = numbered(*parts)
        moments, states, actions, targets = (part[first] for part in parts)
        return Tally(moments, states, actions, targets, np.bincount(numbers), self.moves[first])

    def laws(self, joint: bool) -> Floats:
        count, shape = len(self.steps), self.shape[: 1 + joint]
        size = count * int(np.prod(shape))
        require_memory(f"the laws at {count:,} times", 32 * size, "Take a part of the log.")
        keys = self.moments * shape[0] + self.states
        agents = np.bincount(keys, minlength=count * shape[0]).reshape(count, -1)
        laws: Floats = agents / agents.sum(axis=1, keepdims=True)
        if not joint:
            return laws
        # Agents without an action count as the others in their state do: at that time, or else at all times.
        taken = np.bincount((keys * shape[1] + self.actions)[self.actions >= 0], minlength=size)
        taken = taken.reshape(count, *shape)
        for others in (taken.sum(axis=0), self.allowed):
            taken = np.where(taken.any(axis=2, keepdims=True), taken, others)
        return np.asarray(taken * (laws / taken.sum(axis=2))[:, :, None])

    def visits(self) -> Ints:
        return np.bincount(self.states, minlength=self.shape[0])

    def departures(self) -> Ints:
        """A record also ends where it goes on in one state without actions."""
        lasts, steps_left = self.lasts()
        stays = (np.diff(self.states, append=-1) == 0) & (np.diff(self.tracks, append=-1) == 0)
        has_left = (steps_left > 0) | ((self.actions < 0) & stays)[lasts - 1]
        return np.bincount(self.states[lasts[has_left]], minlength=self.shape[0])

    def firsts(self) -> Ints:
        """Each track's first row."""
        return np.flatnonzero(np.diff(self.tracks, prepend=-1))

    def lasts(self) -> tuple[Ints, Ints]:
        """Each track's last row, and the steps for which its episode went on without it."""
        rows, ends = (
            np.flatnonzero(np.diff(self.tracks, append=-1)),
            np.zeros(self.episodes[-1] + 1, np.int64),
        )
        np.maximum.at(ends, self.episodes, self.steps)
        return rows, (ends[self.episodes] - self.steps)[self.moments[rows]]

    def halves(self, rng: np.random.Generator) -> tuple["Log", "Log"]:
        """Each has the moves of half of the tracks. Both keep all rows, for those make up the laws."""
        tracks, owners = np.unique(self.tracks[self.moves], return_inverse=True)
        if len(tracks) < 2:
            raise ValueError("the log has the moves of one agent alone, and it takes two to judge a policy")
        is_first = (rng.permutation(len(tracks)) % 2 == 0)[owners]
        return replace(self, moves=self.moves[is_first]), replace(self, moves=self.moves[~is_first])
