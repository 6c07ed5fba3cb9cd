"""What the methods in one call of `solve` share: its settings, the candidates so far, and results that several need.

`solve` runs several methods, and compares their policies, the *candidates*. Shared results, such as the plans and the
best constant control, are computed when a method first asks for them. A *constant control* is one kernel [S, A] that
is used at every law and step. It is *pure* if it gives each state a single action.

This file also passes the methods' rows of progress on to the user's callback.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mfrl.evaluation.constant_controls import best_constant_control
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.derived import averaged_over_shocks, mean_field, shocks_of
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics
from mfrl.problems.dynamics.particles import ParticleDynamics
from mfrl.problems.statement.base import FiniteProblem
from mfrl.solvers.loop import Arrays, Callback, History, asks_to_stop
from mfrl.solvers.method import Claim, Method
from mfrl.solvers.portfolio.comparison import CLEAR_LEAD, NEAR_ENOUGH, Comparison
from mfrl.solvers.portfolio.shared_plans import SharedPlans
from mfrl.solvers.solution import Solution
from mfrl.solvers.step_time import StepTime, model_step_time, sample_step_time
from mfrl.solvers.tabular.sizes import first_table_size
from mfrl.solvers.work import Work
from mfrl.support.checks import Floats
from mfrl.support.errors import DivergenceError
from mfrl.support.notes import warn
from mfrl.support.seeds import draw_key, stream

# The next three constants estimate how many episodes the search for a constant control runs in one round.
# The search compares at most this many kernels at once.
_MOST_CONTROLS = 256
# Only this many groups of states are counted, since with two actions they already have `_MOST_CONTROLS` pure kernels.
_MOST_COUNTED_GROUPS = 8
# In a random model, the search spends about this many episodes on each kernel and start.
_EPISODES_PER_RANDOM_CONTROL = 21

# Without a horizon, that search simulates each kernel for at least this many steps, however slow the model is.
_FEWEST_SEARCH_STEPS = 128
# It simulates at most this many steps, however quick the model is. The cost of later steps is extrapolated.
_MOST_SEARCH_STEPS = 4096
# Among too many kernels to try, the local search gets this share of its usual work, as its result seldom wins here.
_LOCAL_SEARCH_SHARE = 0.25

# If a simple policy misses the lower bound only through the randomness of finitely many agents, no better one is sought
# once that gap is under this share of the spread. On random bandit problems, no network has won back such a small gap.
_LOSS_TO_CHANCE = 0.02


class Context:
    """The state of one call of `solve`, which each method gets as the second argument of its `run`.

    Attributes:
        stated: the problem object that the user has made. If that is `model.population(n)`, this is the `model`.
        problem: the same problem as solvers see it, for the number of agents that the user has asked for.
        key: the seed of all random streams. A method gets its generator from `stream(key, n)`, with a number n that
            no other method uses. So far 0 is the comparison's, 1 the constant control's, 2 the plans', 3 `switch`'s,
            4 `priority_search`'s, 5 `imitation`'s and 6 `grid`'s.
        progress: whether to show progress bars, as given to `solve`.
        work: how much each method may do, mostly in estimated seconds; see `work.py`.
        comparison: the candidates so far, with their costs.
        is_stopped: whether the user's callback has asked to stop.
        settled_table: the solution of `value_iteration`, if a finer grid brought it no saving. That method sets it.
        unfinished: a method that a time limit has interrupted, with its best result so far. It is usually empty.
    """

    def __init__(
        self,
        stated: FiniteProblem,
        problem: Dynamics,
        key: int,
        work: Work,
        callback: Callback | None = None,
        progress: bool | None = False,
    ) -> None:
        self.stated = stated
        self.problem = problem
        self.key = key
        self.work = work
        self.progress = progress
        self.comparison = Comparison(problem, key, work, lambda: self.step_time.forward)
        self.is_stopped = False
        self.settled_table: Solution | None = None
        self.unfinished: list[tuple[Method, Solution | Claim]] = []
        self._mean_field_costs: dict[str, float] = {}
        self._callback = callback
        self._history = History(None)

    @property
    def model(self) -> ModelDynamics:
        """The problem, for a method whose `why_not` has made sure that it has a model."""
        assert isinstance(self.problem, ModelDynamics)
        return self.problem

    @property
    def n_agents(self) -> int | None:
        """The number of agents or particles, or None for a mean field or a black box."""
        if isinstance(self.problem, ModelDynamics):
            return self.problem.n_agents
        if isinstance(self.problem, ContinuousDynamics) and self.problem.is_mean_field:
            return None
        return self.n_particles or None

    @property
    def n_particles(self) -> int:
        """The number of particles, or 0 if the problem has none."""
        return self.problem.n_particles if isinstance(self.problem, ParticleDynamics) else 0

    @cached_property
    def step_time(self) -> StepTime:
        """The estimated seconds for one step of the problem, by which methods size their work."""
        if isinstance(self.problem, ModelDynamics):
            return model_step_time(self.problem)
        return StepTime(forward=sample_step_time(self.n_particles, self.stated.batched), backward=0.0)

    @cached_property
    def plans(self) -> SharedPlans:
        """The plans for the model's mean field, from which several methods make their policies."""
        return SharedPlans(
            self.model, self.comparison, self.constant_control, self.key, self.work, self.step_time
        )

    @cached_property
    def constant_control(self) -> Floats:
        """The cheapest pure constant control [S, A]. For speed it is sought in the mean field, without shocks."""
        return self.search_constant_control(averaged_over_shocks(self.model), keep_caps=False)

    def search_constant_control(self, version: ModelDynamics, *, keep_caps: bool) -> Floats:
        """Return the cheapest pure constant control [S, A] that a search finds within the allowed work.

        Args:
            version: the model in which to search. It is `self.model`, or that model averaged over its shocks.
            keep_caps: whether a kernel that keeps the caps beats any that does not, whatever they cost.
        """
        seconds_per_step = self.step_time.forward
        steps = version.horizon
        # Without a horizon, the episodes are as long as one round of the search can afford. A round tries each kernel
        # once.
        if steps is None:
            n_groups = min(len(version.spec.representatives), _MOST_COUNTED_GROUPS)
            n_controls = min(_MOST_CONTROLS, version.n_actions**n_groups)
            episodes = n_controls * len(version.starts)
            if version.is_random:
                episodes *= _EPISODES_PER_RANDOM_CONTROL
            affordable_steps = self.work.constant_round_seconds / (episodes * seconds_per_step)
            steps = int(np.clip(affordable_steps, _FEWEST_SEARCH_STEPS, _MOST_SEARCH_STEPS))
        # A model that is averaged over the shocks has no noise left, but calls the user's functions for every shock.
        calls_per_step = len(shocks_of(self.model)) if version.noise is None else 1
        total_steps = self.work.constant_seconds / (seconds_per_step * calls_per_step)
        key = draw_key(stream(self.key, 1))
        # With `whole`, kernels are judged by the whole future. `most_steps` limits the steps of all episodes together.
        return best_constant_control(
            version,
            version.starts,
            steps,
            key,
            whole=True,
            keep_caps=keep_caps,
            most_steps=total_steps,
            local_effort=_LOCAL_SEARCH_SHARE * self.work.effort,
        )

    @cached_property
    def has_table(self) -> bool:
        """Whether `solve` runs `value_iteration`. Its result is called a *table*.

        That needs a model with few states, which has no budgets or caps, and does not ask for the long-run average.
        """
        if not isinstance(self.problem, ModelDynamics):
            return False
        return first_table_size(mean_field(self.problem)) is not None

    def has_settled_table_won(self) -> bool:
        """Return whether the winner so far is the `settled_table`, and may be taken as optimal.

        A table solves the mean field. So for finitely many agents the answer is always False.
        """
        if self.settled_table is None or self.model.n_agents is not None:
            return False
        return self.comparison.candidates[self.comparison.winner].solution is self.settled_table

    def has_little_to_gain(self) -> bool:
        """Return whether the candidates so far are so near the lower bound that a long search would not pay.

        Finitely many agents cannot reach the mean field's bound, so for them a wider gap is accepted.
        """
        comparison = self.comparison
        if self.model.n_agents is None:
            return comparison.is_within(NEAR_ENOUGH, as_proof=False)
        if comparison.is_within(CLEAR_LEAD, as_proof=False):
            return True
        name = comparison.best_simple
        if name is None or not comparison.is_within(
            _LOSS_TO_CHANCE, comparison.candidates[name], as_proof=False
        ):
            return False
        return self.is_gap_due_to_chance(name)

    def is_gap_due_to_chance(self, name: str) -> bool:
        """Return whether that candidate misses the lower bound mostly through the randomness of finitely many agents.

        The bound is for the mean field. So the policy is simulated in the mean field too, and the answer is True if
        that closes more than half of the gap, or nearly all of it. A better plan could not remove that part. The
        question is asked only for a model with a stationary plan.
        """
        comparison = self.comparison
        candidate = comparison.candidates[name]
        gap = comparison.gap_of(candidate)
        if not self.plans.is_stationary or self.model.n_agents is None or gap is None:
            return False
        if name not in self._mean_field_costs:
            self._mean_field_costs[name] = comparison.mean_cost(
                candidate.solution.policy, mean_field(self.model)
            )
        mean_field_gap = self._mean_field_costs[name] - comparison.lower
        return mean_field_gap < max(gap.mean / 2, NEAR_ENOUGH * comparison.spread)

    def callback_for(self, method: str, cost_key: str) -> Callback | None:
        """Return the callback to which a method should pass its rows, or None if the user has given no callback.

        It hands each row on to the user, and notes in `is_stopped` whether they ask to stop. `method` is the method's
        name, and `cost_key` is the key under which its rows have the policy's cost.
        """
        users_callback = with_common_keys(self._callback, method, cost_key)
        if users_callback is None:
            return None

        def callback(row: Mapping[str, Any]) -> bool:
            if not self.is_stopped:
                self.is_stopped = asks_to_stop(users_callback(row))
            return self.is_stopped

        return callback

    def record_candidate(self, name: str, cost: float) -> None:
        """Add a row to `solve`'s history, for a candidate whose method reports no progress itself.

        If `solve` runs `value_iteration` or `ddpg` on this problem, the row is not passed to the user's callback. A
        callback for such a problem may expect the keys of that solver in every row, and this row lacks them.
        """
        is_passed_on = isinstance(self.problem, ModelDynamics) and not self.has_table
        self._history.callback = self.callback_for(name, "validation_cost") if is_passed_on else None
        row_number = len(self._history.columns["iteration"]) + 1
        self._history.add(row_number, {"validation_cost": cost})

    def history(self) -> Arrays:
        """Return the history to give to a winner that has none of its own.

        It has the rows of `record_candidate`. For a problem that can only be sampled, it is that of `ddpg` instead.
        """
        if not isinstance(self.problem, ModelDynamics):
            for candidate in self.comparison.candidates.values():
                if candidate.solution.history:
                    return candidate.solution.history
        return self._history.arrays()


def with_common_keys(callback: Callback | None, method: str, cost_key: str) -> Callback | None:
    """Return a callback that passes a method's rows on, with the keys that all of `solve`'s rows share.

    Those are `iteration`, `method` and `policy_cost`. The last is a copy of the row's entry `cost_key`. That entry
    stays in the row too, as a user's callback may tell the methods apart by their keys.
    """
    if callback is None:
        return None
    return lambda row: callback({**row, "method": method, "policy_cost": row[cost_key]})


def last_sound_result(train: Callable[[], Solution]) -> Solution:
    """Return the solution of `train()`. If the training diverges, warn, and return its last solution before that."""
    try:
        return train()
    except DivergenceError as error:
        warn(
            "solve's network diverged in training, so its last sound policy was compared with the other candidates"
        )
        solution: Solution = error.result
        return solution
