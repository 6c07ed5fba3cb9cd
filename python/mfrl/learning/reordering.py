"""Notices a world that returns its agents in another order than the one in which it got their actions.

`learn` takes the i-th state that `world.step` returns to be the next state of the agent who got the i-th action. If the
world shuffles or sorts its agents, the counts of transitions are wrong, though every law is right. Both leave a trace:

- After a shuffle, an agent's next state is independent of its state and its action, given the step. So the counts of
  each pair and next state are compared with what shuffling each step would give, as by a χ² test.
- After a sort, the next states are in order at every step, even among agents who had the same state and action.

A *pair* is a state with an action.
"""

from collections.abc import Sequence

import numpy as np

from mfrl.learning.episodes import Episode
from mfrl.support.notes import warn

_LEAST_VARIANCE = 3  # A count with less variance is too far from normal, and is left out.
_LEAST_TOTAL_VARIANCE = 100  # With less in all, even a strong dependence could stay hidden.
_STANDARD_DEVIATIONS = 3
_WEAK_DEPENDENCE = 0.1  # Counts that differ from those of a shuffle by a smaller share look like one.

_LEAST_SPLIT_AGENTS = (
    10  # A pair's agents who go to several states are in order by luck only if they are few.
)
_LEAST_SORTED_SPLITS = 5


def warn_of_reordered_agents(
    episodes: Sequence[Episode], shape: tuple[int, int], *, is_always_sorted: bool
) -> None:
    """Warn if the world seems to reorder its agents. `is_always_sorted` says that every step's states were in order."""
    if (
        is_always_sorted
        and sum(_count_splits(episode, shape) for episode in episodes) >= _LEAST_SORTED_SPLITS
    ):
        evidence = "it returns their states sorted"
    elif _look_shuffled(episodes, shape):
        evidence = "an agent's next state shows no relation to its own state and action"
    else:
        return
    warn(
        f"the world seems to reorder its agents: {evidence}. If so, the fit and the policy are wrong. world.step must "
        "return the agents in the order in which it got their actions"
    )


def _count_splits(episode: Episode, shape: tuple[int, int]) -> int:
    """Return how often many agents of one state went to several next states in one step."""
    steps, states, _, targets, counts = episode.table
    _, groups = np.unique(steps * shape[0] + states, return_inverse=True)
    totals = np.bincount(groups, counts)
    mean_targets = np.bincount(groups, counts * targets) / totals
    is_split = np.bincount(groups, targets != mean_targets[groups]) > 0
    return int(np.count_nonzero(is_split & (totals >= _LEAST_SPLIT_AGENTS)))


def _look_shuffled(episodes: Sequence[Episode], shape: tuple[int, int]) -> bool:
    from scipy.sparse import csr_array

    n_states, n_actions = shape
    observed = expected = variances = csr_array((n_states * n_actions, n_states))
    for episode in episodes:
        steps, states, actions, targets, counts = episode.table
        pairs = states * n_actions + actions
        n_agents = episode.n_agents
        # These have the shares of the agents in each pair, and in each next state, with a row for each step.
        before = csr_array((counts / n_agents, (steps, pairs)), shape=(episode.n_steps, n_states * n_actions))
        after = csr_array((counts / n_agents, (steps, targets)), shape=(episode.n_steps, n_states))
        observed = observed + csr_array((counts, (pairs, targets)), shape=observed.shape)
        # After a shuffle, each count is hypergeometric.
        expected = expected + n_agents * (before.T @ after)
        spreads = (before - before * before).T @ (after - after * after)
        variances = variances + n_agents**2 / max(n_agents - 1, 1) * spreads

    cells = (variances >= _LEAST_VARIANCE).nonzero()
    if not len(cells[0]):
        return False
    cell_variances = variances[cells]
    excess = np.sum((observed - expected)[cells] ** 2 / cell_variances - 1)
    allowance = _STANDARD_DEVIATIONS * np.sqrt(
        8 * len(cell_variances)
    )  # In a table of 2 × 2, four cells move as one.
    total_variance = cell_variances.sum()
    return bool(
        total_variance >= _LEAST_TOTAL_VARIANCE and excess < allowance + _WEAK_DEPENDENCE**2 * total_variance
    )
