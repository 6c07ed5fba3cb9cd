"""The probabilities of waits of several steps under a model whose transitions change from step to step.

They may change with the time, the regime or the law. A *wait* begins with the agent's logged action, and goes on with
the *idle* action. Each of its steps then has its own matrix. So the log's steps are gone through in order, and the
distribution of every agent who is between two rows is moved on in each. `long_waits.py` does the same far more quickly
for transitions that do not change, and explains the exact states.

A *moment* is a step of an episode in which the log has rows. An *origin* is a distinct (moment, state, action) from
which a wait begins.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mfrl.records.estimation.long_waits import idle_rows
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.numbering import numbered
from mfrl.support.checks import Floats, Ints
from mfrl.support.memory import require_memory


class ChangingWaits:
    """A log's waits of several steps, under transition probabilities that may change from step to step.

    The argument `entries` says which entries of the log's `transition_counts` are such waits.

    Attributes:
        moments, times: for each step that some wait covers, the latest moment, and the steps since the episode began.
    """

    def __init__(self, log: IndexedLog, entries: Ints) -> None:
        n_states, n_actions = log.shape
        observed = log.transition_counts
        lengths = observed.n_steps[entries]
        self._targets = observed.targets[entries]
        self._idle_pairs = slice(log.idle, None, n_actions)
        self._may_idle = idle_rows(log).ravel()

        # One clock runs through all the episodes.
        clock_of_moment = log.episodes * (log.steps.max() + lengths.max()) + log.steps
        starts = clock_of_moment[observed.moments[entries]]
        pairs = (observed.states * n_actions + observed.actions)[entries]
        self._origin_of_entry, examples = numbered(observed.moments[entries], pairs)
        self._origin_pairs = pairs[examples]
        origin_starts = starts[examples]
        origin_ends = np.zeros_like(origin_starts)
        np.maximum.at(origin_ends, self._origin_of_entry, starts + lengths)

        # An origin's steps are new from where all the earlier origins have ended.
        new_from = np.maximum(origin_starts, np.maximum.accumulate(np.r_[0, origin_ends[:-1]]))
        n_new = np.maximum(origin_ends - new_from, 0)
        size = 8 * (len(examples) * n_states + 8 * int(n_new.sum()))
        require_memory("the log's longer waits", size, "Give read_log a longer step=.")
        clock = np.repeat(new_from - (n_new.cumsum() - n_new), n_new) + np.arange(n_new.sum())
        self.moments = clock_of_moment.searchsorted(clock, "right") - 1
        self.times = log.steps[self.moments] + clock - clock_of_moment[self.moments]

        # From here on, a step is its index in `clock`.
        self._first_origins = origin_starts.searchsorted(np.r_[clock, clock[-1] + 1])
        self._last_step_of_origin = clock.searchsorted(origin_ends - 1)
        last_steps = clock.searchsorted(starts + lengths - 1)
        order = np.argsort(last_steps)
        self._entries_by_last_step = np.split(order, last_steps[order].searchsorted(np.arange(1, len(clock))))

    def probabilities(self, matrices: Iterable[Any]) -> Floats:
        """Return the probability of each wait, given a sparse matrix [S·A, S] for each of the steps."""
        distributions = np.zeros((len(self._origin_pairs), len(self._may_idle)))
        probabilities = np.empty(len(self._targets))
        waiting = np.empty(0, np.int64)
        for step, sparse_matrix in enumerate(matrices):
            matrix = sparse_matrix.toarray()
            distributions[waiting] = (distributions[waiting] * self._may_idle) @ matrix[self._idle_pairs]
            beginning = np.arange(self._first_origins[step], self._first_origins[step + 1])
            distributions[beginning] = matrix[self._origin_pairs[beginning]]

            ending = self._entries_by_last_step[step]
            probabilities[ending] = distributions[self._origin_of_entry[ending], self._targets[ending]]
            waiting = np.concatenate([waiting, beginning])
            waiting = waiting[self._last_step_of_origin[waiting] > step]
        return probabilities
