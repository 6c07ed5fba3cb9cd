"""Finds the best constant control, which is the baseline that a feedback policy has to beat.

A *constant control* uses the same kernel in every step and at every law. Only *pure* controls are searched, which give
one action to each group of states. (A group is a set of states that the planner cannot tell apart, and is usually a
single state.) So a control is a row of action indices [groups], and a batch of them is [controls, groups].

Each candidate is judged by simulation. The candidates are chosen in one of three ways:

- If there are few pure controls, all of them are tried.
- If there are many, a local search starts from the best *threshold control*, which takes one action in the groups
  before some index and another action in the rest. It then changes the action of one group at a time.
- With continuous actions, the candidates are linear in an agent's position, and come from `linear_controls.py`.

If the problem is random, the candidates are compared by *successive halving*. Each gets a few episodes, the worse ones
drop out, and the others get twice as many, until only a few *finalists* are left. Despite the method's name, a round
here keeps only about a quarter of them. In shapes, S counts states and A actions.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mfrl.evaluation.fixed_length import run_episodes
from mfrl.evaluation.linear_controls import linear_candidates
from mfrl.evaluation.long_run import run_whole_future
from mfrl.policies.actor import Actor
from mfrl.problems.constraints.caps import CAP_TOLERANCE
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import Dynamics
from mfrl.problems.dynamics.particles import ParticleDynamics
from mfrl.support.checks import Bools, Floats, Ints
from mfrl.support.logits import logits_of

# At most this many controls are listed in full and simulated together. It limits both the search of all pure controls,
# and the neighbours of a control in the local search.
_MOST_CONTROLS = 256

# The number of pure controls is computed as a sum of logarithms, which may be too large by this rounding error.
_LOG_ROUNDING = 1e-9

# If not all controls are tried and the problem has no horizon, an episode is cut off after this many times
# 1 / (1 - discount) steps. The steps after that have about 2% of the total weight.
_LOOKAHEADS = 4

# Successive halving stops when at most this many controls are left. So few can each be given a longer run of their own.
_FINALISTS = 4

# Each round of successive halving keeps at most one in this many controls. The episodes of each only double, so a round
# takes at most about half the work of the one before.
_REDUCTION_FACTOR = 4

# Successive halving drops a control that is clearly worse than the best, which means that their confidence intervals
# do not overlap. An interval reaches this many standard errors to either side of the mean.
_CONFIDENCE_SIGMAS = 3

# In the first round of successive halving, a control gets the problem's default number of episodes divided by this.
# That is usually 10 episodes, which are few because there are still many controls.
_FIRST_ROUND_DIVISOR = 100

# A finalist gets the problem's default number of episodes divided by this. That is usually 62 episodes, which are more
# than in the first round because the finalists' costs are close.
_FINAL_ROUND_DIVISOR = 16

# In a random problem, a control gets at least this many episodes in any round, so that it has a mean and a spread.
_FEWEST_EPISODES = 4

# Successive halving spends about this many episodes per control, over all its rounds. The figure is used to work out
# how many controls can be afforded.
_EPISODES_PER_CONTROL = 20

# The threshold controls use at most this many thresholds, and at most this many different actions. Beyond that, evenly
# spaced ones are taken, since the number of controls is thresholds · actions².
_MOST_THRESHOLDS = 16

# However long its episodes are, the local search aims to compare this many threshold controls, so that it has a choice
# of starts. Only the caller's `most_steps` can lower the number further.
_FEWEST_THRESHOLD_CONTROLS = 8

# The local search makes at most this many changes to its control, even if it has work to spare.
_MOST_ROUNDS = 50

# The local search stops once it has done this much work, which keeps it to a second or two. The unit is the *batch
# step*: one step of a full batch of episodes, which takes a few tenths of a millisecond.
_MOST_BATCH_STEPS = 4000

# Every simulated step counts as this many batch steps, on top of the work for its episodes. It stands for the overhead
# of the calls, which does not shrink with the batch.
_STEP_OVERHEAD = 0.2

# Under a budget a step counts as this many times more work, because its kernels must be cut back to keep the budget.
_BUDGET_SLOWDOWN = 5


def searches_every_control(problem: Dynamics) -> bool:
    """Return whether the problem has so few pure controls that all are tried."""
    spec = problem.spec
    # `mask` [S, A] marks the allowed actions, and `representatives` lists one state of each group.
    actions_per_group = spec.mask[spec.representatives].sum(axis=1)
    # The number of controls is the product of these, which could overflow.
    log_of_count = np.log2(actions_per_group).sum()
    return spec.box is None and bool(log_of_count <= np.log2(_MOST_CONTROLS) + _LOG_ROUNDING)


def best_constant_control(
    problem: Dynamics,
    mu0: Floats,
    steps: int,
    key: int,
    *,
    whole: bool = False,
    keep_caps: bool = False,
    most_steps: float = math.inf,
    local_effort: float = 1.0,
) -> Floats:
    """Return the kernel [S, A] of the cheapest pure constant control from the law `mu0`.

    If there are too many controls to try them all, the result is only a local optimum. With a Box of continuous
    actions, the result holds each bin's action under the best of some controls that are linear in the position.

    Args:
        mu0: the initial law [S], or several [laws, S] over which the cost is averaged.
        steps: the length of the episodes by which a control is judged.
        key: the number from which all random streams are made.
        whole: whether to judge a control by the whole future. The steps after about `steps` are then extrapolated.
        keep_caps: whether a control that keeps the caps is preferred to any that does not, whatever their costs.
        most_steps: a rough limit on the work, as the number of steps summed over all episodes.
        local_effort: a factor on the work after which a local search stops.
    """
    spec = problem.spec
    if isinstance(problem, ContinuousDynamics):
        problem = problem.for_a_rough_search()
    if problem.horizon is None and not searches_every_control(problem):
        steps = math.ceil(min(steps, _LOOKAHEADS * problem.objective.lookahead))
    first_laws = np.atleast_2d(mu0)
    episode_length = min(steps, problem.objective.length)
    most_episodes = most_steps / (episode_length * len(first_laws))

    def comparison_of(kernels_of: Callable[[Ints], Floats]) -> _ControlComparison:
        return _ControlComparison(
            problem, kernels_of, first_laws, steps, key, whole, keep_caps, most_episodes
        )

    if isinstance(problem, ParticleDynamics) and spec.box is not None:
        candidates = linear_candidates(problem, mu0, steps, key)
        # Here a control is a row with a single entry, which is its index among the candidates.
        comparison = comparison_of(lambda controls: candidates[controls[:, 0]])
        best, _ = comparison.cheapest(np.arange(len(candidates))[:, None])
        return np.asarray(candidates[best[0]])

    one_hot = np.eye(problem.n_actions)
    allowed = spec.mask[spec.representatives]  # [groups, A]
    # Each state takes the action of its group, and that action's one-hot vector is the state's row of the kernel.
    comparison = comparison_of(lambda controls: one_hot[controls[:, spec.groups]])
    if searches_every_control(problem) and allowed.sum(axis=1).prod() <= comparison.most_controls:
        actions_by_group = [np.flatnonzero(row) for row in allowed]
        every_control = np.array(list(itertools.product(*actions_by_group)))
        best, _ = comparison.cheapest(every_control)
    else:
        best = _local_search(comparison, allowed, local_effort * _MOST_BATCH_STEPS)
    # `groups` [S] is the group of each state.
    return one_hot.take(best[spec.groups], axis=0)


class _ControlComparison:
    """Simulates batches of controls, picks the cheapest of each batch, and counts the work that this takes.

    Args:
        kernels_of: turns a batch of controls into their kernels [controls, S, A].
        first_laws: [laws, S], the initial laws over which a control's cost is averaged.
        steps, key, whole, keep_caps: as in `best_constant_control`.
        most_episodes: about how many episodes may be run from each initial law, for all controls together.

    Attributes:
        most_controls: the number of controls that can be compared with that many episodes.
        batch_steps: the work done so far, in steps of a full batch of episodes.
    """

    def __init__(
        self,
        problem: Dynamics,
        kernels_of: Callable[[Ints], Floats],
        first_laws: Floats,
        steps: int,
        key: int,
        whole: bool,
        keep_caps: bool,
        most_episodes: float,
    ) -> None:
        self._problem = problem
        self._kernels_of = kernels_of
        self._first_laws = first_laws
        self._steps = steps
        self._key = key
        self._whole = whole
        self._keep_caps = keep_caps
        self._most_episodes = most_episodes
        self._episodes_per_control = _EPISODES_PER_CONTROL if problem.is_random else 1
        self.most_controls = max(_FINALISTS, most_episodes / self._episodes_per_control)
        self.batch_steps = 0.0

    @property
    def most_threshold_controls(self) -> int:
        """The number of threshold controls that the local search can afford to compare at its start."""
        most_single_steps = _MOST_BATCH_STEPS * self._problem.batch_size
        steps_per_control = self._steps * self._episodes_per_control
        affordable = max(_FEWEST_THRESHOLD_CONTROLS, int(most_single_steps / steps_per_control))
        return int(min(affordable, self.most_controls))

    def cheapest(self, controls: Ints) -> tuple[Ints, float]:
        """Return the cheapest of the controls, and its cost."""
        if not self._problem.is_random:
            costs = self._costs(controls)
            return controls[costs.argmin()], float(costs.min())
        finalists = self._successive_halving(controls)
        wanted_episodes = self._problem.default_episodes // _FINAL_ROUND_DIVISOR
        affordable_episodes = self._most_episodes / _FINALISTS
        episodes = int(max(_FEWEST_EPISODES, min(wanted_episodes, affordable_episodes)))
        # Each finalist gets a run of its own with the same key. So they all meet the same initial agents and common
        # noise, and luck has little effect on which one wins.
        costs = np.array([self._costs(np.tile(control, (episodes, 1))).mean() for control in finalists])
        return finalists[costs.argmin()], float(costs.min())

    def _successive_halving(self, controls: Ints) -> Ints:
        """Return the finalists among the controls.

        Each round keeps the cheapest quarter, but drops any of those that are clearly worse than the best.
        """
        episodes = max(_FEWEST_EPISODES, self._problem.default_episodes // _FIRST_ROUND_DIVISOR)
        while len(controls) > _FINALISTS:
            control_of_episode = np.repeat(controls, episodes, axis=0)
            samples = self._costs(control_of_episode).reshape(-1, episodes)  # [controls, episodes]
            means = samples.mean(axis=1)
            margins = _CONFIDENCE_SIGMAS * samples.std(axis=1, ddof=1) / episodes**0.5
            lower_ends = means - margins
            upper_ends = means + margins
            n_leading = max(_FINALISTS, len(controls) // _REDUCTION_FACTOR)
            leading = np.argsort(means)[:n_leading]
            may_be_best = lower_ends[leading] <= upper_ends[leading[0]]
            controls = controls[leading[may_be_best]]
            episodes *= 2
        return controls

    def _costs(self, controls: Ints) -> Floats:
        """Run one episode of each control from each initial law, and return each control's mean cost over the laws."""
        problem = self._problem
        slowdown = 1 if problem.spec.budgets is None else _BUDGET_SLOWDOWN
        self.batch_steps += self._steps * (_STEP_OVERHEAD + len(controls) / problem.batch_size) * slowdown
        # The episodes are in the order [laws, controls].
        starts = self._first_laws.repeat(len(controls), axis=0)
        control_of_episode = np.tile(controls, (len(self._first_laws), 1))

        def actor_of(episodes: slice) -> Actor:
            """Return the policy for one batch of the episodes, under which each keeps to its own control."""
            kernels = self._kernels_of(control_of_episode[episodes])
            spec = problem.spec
            if spec.budgets is None:
                return Actor.constant(kernels)
            # As logits, the kernels are an order of priority, which keeps a budget in a single pass.
            return Actor.of_logits(spec, logits_of(kernels[:, spec.representatives]))

        if self._whole:
            totals = run_whole_future(problem, actor_of, starts, self._key, self._steps)
        else:
            totals = run_episodes(problem, actor_of, starts, self._steps, self._key)
        costs = totals.costs
        if self._keep_caps:
            # With this penalty, even the least excess that counts as a breach outweighs the whole cost.
            excess = np.where(totals.peaks > CAP_TOLERANCE, totals.peaks, 0).sum(axis=1)
            costs = costs + excess / CAP_TOLERANCE * (1 + np.abs(costs))
        return np.asarray(costs.reshape(len(self._first_laws), -1).mean(axis=0))


def _local_search(comparison: _ControlComparison, allowed: Bools, most_batch_steps: float) -> Ints:
    """Return a control that is found by steepest descent from the best threshold control.

    A *neighbour* of a control differs from it in the action of one group. Each round moves to the cheapest neighbour,
    until none is better or the work is used up. `allowed` [groups, A] says which actions each group may take.
    """
    first_controls = _threshold_controls(allowed, comparison.most_threshold_controls)
    control, cost = comparison.cheapest(first_controls)
    n_neighbours = allowed.size
    # With too many neighbours to simulate in one round, the best threshold control is the result.
    if n_neighbours > _MOST_CONTROLS:
        return control
    affordable_rounds = comparison.most_controls / n_neighbours
    for _ in range(int(min(_MOST_ROUNDS, affordable_rounds))):
        if comparison.batch_steps > most_batch_steps:
            break
        neighbour, neighbour_cost = comparison.cheapest(_neighbours(control, allowed))
        if neighbour_cost >= cost:
            break
        control, cost = neighbour, neighbour_cost
    return control


def _neighbours(control: Ints, allowed: Bools) -> Ints:
    """Return the control itself, and all allowed controls that differ from it in the action of one group."""
    n_groups, n_actions = allowed.shape
    is_changed_group = np.eye(n_groups, dtype=bool)
    new_actions = np.arange(n_actions)[:, None, None]
    # neighbours[a, g] is the control in which group g takes the action a.
    neighbours = np.where(is_changed_group, new_actions, control)
    return _distinct_allowed_controls(neighbours.reshape(-1, n_groups), allowed)


def _threshold_controls(allowed: Bools, most: int) -> Ints:
    """Return the controls from which the local search picks its start.

    They are those that give all groups the same action, and an evenly spaced choice of up to `most` threshold controls.
    """
    n_groups, n_actions = allowed.shape
    thresholds = np.arange(0, n_groups, 1 + n_groups // _MOST_THRESHOLDS)
    is_above = thresholds[:, None] <= np.arange(n_groups)  # [thresholds, groups]
    actions = range(0, n_actions, 1 + n_actions // _MOST_THRESHOLDS)
    by_pair_of_actions = [
        np.where(is_above, action_above, action_below)
        for action_below, action_above in itertools.product(actions, repeat=2)
    ]
    with_threshold = _distinct_allowed_controls(np.concatenate(by_pair_of_actions), allowed)
    spacing = 1 + len(with_threshold) // most
    with_one_action = np.outer(actions, np.ones(n_groups, np.int64))
    return _distinct_allowed_controls(np.concatenate([with_one_action, with_threshold[::spacing]]), allowed)


def _distinct_allowed_controls(controls: Ints, allowed: Bools) -> Ints:
    """Return the controls without duplicates, after replacing each forbidden action by its group's first allowed."""
    groups = np.arange(len(allowed))
    is_allowed = allowed[groups, controls]  # [controls, groups]
    first_allowed_action = allowed.argmax(axis=1)
    return np.unique(np.where(is_allowed, controls, first_allowed_action), axis=0)
