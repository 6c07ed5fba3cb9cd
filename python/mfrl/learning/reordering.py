"""Notices a world that returns its agents in another order than the one in which it got their actions.

`learn` takes the i-th state that `world.step` returns to be the next state of the agent who got the i-th action. If the
world changes that order, the counts of transitions are wrong, though every law is right. There are three signs of it:

- After a sort, the agents in some state stand side by side at every step, though agents enter that state at random.
- After a shuffle, an agent's next state is independent of its state and its action, among the agents of one step.
- If agents are grouped by their actions, the population's next law follows the actions, but among the agents of one
  step and state, an agent's next state is independent of its own action.

Independence is tested as by χ²: the count of each *pair*, which is a state with an action, and each next state is
compared with what it would be if the next states were dealt out at random within each *stratum*, such as a step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfrl.learning.episodes import Episode
from mfrl.support.checks import Bools, Ints
from mfrl.support.notes import warn

_LEAST_VARIANCE = 3  # A count with less variance is too far from normal, and is left out.
_LEAST_TOTAL_VARIANCE = 100  # With less in all, even a strong dependence could stay hidden.
_STANDARD_DEVIATIONS = 3
_WEAK_DEPENDENCE = 0.1  # Counts that differ from those of a shuffle by a smaller share look like one.
_CLEAR_MULTIPLE = 3  # An excess is clear if it is so many times what chance can explain.

# Agents who enter a state stand side by side by luck only if they, or those who do not enter it, are few.
_LEAST_SPLIT_AGENTS = 3
_LEAST_SORTED_SPLITS = 5


class _Dependence(NamedTuple):
    """The result of a χ² test of whether agents' next states depend on their states and actions.

    Attributes:
        excess: χ² less its mean under independence.
        allowance: the excess that chance can explain.
        total_variance: the sum of the counts' variances. Counts that are off by the share c add c² times this.
    """

    excess: float
    allowance: float
    total_variance: float

    def is_below(self, share: float) -> bool:
        has_power = self.total_variance >= _LEAST_TOTAL_VARIANCE
        return has_power and self.excess < self.allowance + share**2 * self.total_variance


def warn_of_reordered_agents(
    episodes: Sequence[Episode], shape: tuple[int, int], *, is_always_together: Bools | None, is_joint: bool
) -> None:
    """Warn if the world seems to reorder its agents.

    `is_always_together` [S] is the attribute of a `UserWorld`. `is_joint` says that the model lets an agent's
    action change the others' transitions.
    """
    table = np.concatenate([episode.table for episode in episodes], axis=1)
    first_steps = np.cumsum([0, *(episode.n_steps for episode in episodes[:-1])])
    steps = table[0] + first_steps.repeat([episode.table.shape[1] for episode in episodes])
    states = table[1]
    _, steps_and_states = np.unique(steps * shape[0] + states, return_inverse=True)
    on_own_action = _measure_dependence(table, steps_and_states, shape)
    on_all_actions = _measure_dependence(table, states, shape)
    follows_only_the_others = (
        on_own_action.is_below(0) and on_all_actions.excess > _CLEAR_MULTIPLE * on_all_actions.allowance
    )

    if (
        is_always_together is not None
        and _count_splits(table, steps_and_states, is_always_together) >= _LEAST_SORTED_SPLITS
    ):
        evidence = "it returns them sorted or grouped by their states"
    elif _measure_dependence(table, steps, shape).is_below(_WEAK_DEPENDENCE):
        evidence = "an agent's next state shows no relation to its own state and action"
    elif follows_only_the_others and not is_joint:
        evidence = (
            "an agent's next state follows the population's actions but not its own, which is sound only under "
            'interaction="joint"'
        )
    else:
        return
    warn(
        f"the world seems to reorder its agents: {evidence}. If so, the fit and the policy are wrong. world.step must "
        "return the agents in the order in which it got their actions"
    )


def _count_splits(table: Ints, groups: Ints, is_counted: Bools) -> int:
    """Count the cases in which chance split a group of agents: several entered a state, and several others did not.

    Only the states that `is_counted` marks are considered.
    """
    _, states, _, targets, counts = table
    _, outcomes = np.unique(groups * len(is_counted) + targets, return_inverse=True)
    n_entering = np.bincount(outcomes, counts)[outcomes]
    n_others = np.bincount(groups, counts)[groups] - n_entering
    is_split = (
        is_counted[targets] & (targets != states) & (np.minimum(n_entering, n_others) >= _LEAST_SPLIT_AGENTS)
    )
    return len(np.unique(outcomes[is_split]))


def _measure_dependence(table: Ints, strata: Ints, shape: tuple[int, int]) -> _Dependence:
    """Test whether an agent's next state depends on its own state and action, within each stratum.

    `table` is as in an `Episode`, and `strata` has the stratum of each of its entries.
    """
    from scipy.sparse import csr_array, diags_array

    n_states, n_actions = shape
    _, states, actions, targets, counts = table
    pairs = states * n_actions + actions
    sizes = np.bincount(strata, counts)
    shares = counts / sizes[strata]
    # These have each stratum's shares of the agents in each pair, and in each next state.
    before = csr_array((shares, (strata, pairs)), shape=(len(sizes), n_states * n_actions))
    after = csr_array((shares, (strata, targets)), shape=(len(sizes), n_states))
    observed = csr_array((counts, (pairs, targets)), shape=(n_states * n_actions, n_states))
    # Under independence, each stratum's count is hypergeometric.
    expected = before.T @ diags_array(sizes.astype(float)) @ after
    scales = diags_array(sizes**2 / np.maximum(sizes - 1, 1))
    variances = csr_array((before - before * before).T @ scales @ (after - after * after))

    cells = (variances >= _LEAST_VARIANCE).nonzero()
    if not len(cells[0]):
        return _Dependence(0, 0, 0)
    cell_variances = variances[cells]
    excess = np.sum(csr_array(observed - expected)[cells] ** 2 / cell_variances - 1)
    # In a table of 2 × 2, four cells move as one.
    allowance = _STANDARD_DEVIATIONS * np.sqrt(8 * len(cell_variances))
    return _Dependence(float(excess), float(allowance), float(cell_variances.sum()))
