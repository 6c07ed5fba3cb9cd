"""Shares out a policy's actions among real agents, for `assign` and for the command `mfrl assign`.

A policy gives a kernel: for each state, the probabilities of the actions. If every agent drew from it independently,
the group could by chance exceed a *budget*, a limit on how much of a resource the actions use. So this works on whole
numbers of agents:

1. Count the agents in each state. The counts over the number of agents, N, are the law that the policy sees.
2. Ask the policy for its kernel at that law.
3. Round count[s] · kernel[s, a], at random, to whole numbers of agents that keep every budget.
4. Within each state, give the actions with more benefit to the agents with a higher priority. A lottery breaks ties.

A *stock* is a budget for all steps together. A *regime* is the present state of a Markov common noise. A `Spec` holds
what a policy must know of a problem: its states, actions, horizon, regimes and budgets. Array axes: N agents, S states
and A actions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mfrl._core import native
from mfrl.decisions.explain import Explanation, explain
from mfrl.decisions.hidden_axes import HiddenAxes
from mfrl.policies.actor import PolicyLike, as_actor
from mfrl.policies.observation import ObservationArrays
from mfrl.problems.dynamics.rounding import round_counts, warn_of_rounding
from mfrl.problems.spec import Spec
from mfrl.problems.statement.finite import FiniteModel
from mfrl.support.checks import Floats, Ints
from mfrl.support.seeds import Seed, as_generator, draw_key

# To see whose action is left to chance, the rounding is repeated so many times.
_N_TRIAL_ROUNDINGS = 32
# Two benefits are equal if they agree to so many digits of the largest.
_BENEFIT_DIGITS = 6


@dataclass(frozen=True)
class Agents:
    """The agents who are to get an action.

    Attributes:
        states: [N], the index of each agent's state. On a `hidden` axis it has the first level.
        absent: [S], the numbers of further agents, who count in the law but get no action.
        priority: [N], or None if all are equal.
        hidden: the axes of the state that the list of agents lacks, or None.
    """

    states: Ints
    absent: Ints
    priority: Floats | None = None
    hidden: HiddenAxes | None = None

    @property
    def population_size(self) -> int:
        return len(self.states) + int(self.absent.sum())


class Assignment:
    """An action for each agent in one step, and what is needed to give the reasons for it.

    Args:
        find_model: returns the policy's model, or None if there is none with a known transition and cost. It is called
            only if the benefits or the hidden axes need it.
        t, regime, seed, spent: as in `assign`.

    Attributes:
        action_counts: [S, A], how many agents of each state take each action.
        actions: [N], the index of each agent's action.
        rng: the random generator, after the draws for the actions.
    """

    def __init__(
        self,
        spec: Spec,
        policy: PolicyLike,
        agents: Agents,
        find_model: Callable[[], FiniteModel | None],
        *,
        t: int,
        regime: int | None,
        seed: Seed,
        spent: ArrayLike | None,
    ) -> None:
        if spec.box is not None:
            raise ValueError(
                "assign needs finitely many actions. With a Box, policy.at(x, mu) gives each particle its own, and so "
                "does mfrl.assign in Python for a ContinuousModel"
            )
        self.spec = spec
        self.agents = agents
        self.rng = as_generator(seed)
        self._policy = policy
        self._find_model = find_model
        self._t = spec.as_step(t)
        self._regime = spec.as_regime(regime)
        # An actor puts any kind of policy behind one interface. This also checks that the policy lasts until step t.
        self._actor = as_actor(policy, spec, steps=self._t + 1)
        # Policies and rounding work on batches of populations, so this has a first axis of length 1.
        self._spent = spec.as_spent(spent, np.array([self._t]))
        if len(agents.states) == 0:
            self.action_counts = np.zeros(spec.kernel_shape, np.int64)
            self.actions = np.zeros(0, np.int64)
            return

        self._counts = np.bincount(agents.states, minlength=len(spec.states))
        if agents.hidden is not None:
            self._counts = agents.hidden.spread(self._counts, self._kernel_at, self._forecast)
        self._kernel = self._kernel_at(self._counts, self.rng)
        # Warn if the kernel had to be cut back to keep a budget, or if the agents are too few to use most of a budget.
        self._actor.warn_of_cuts()
        warn_of_rounding(spec, agents.population_size)
        self.action_counts = self._rounded(1, self.rng)[0]
        self.actions = self._deal_actions()

    @cached_property
    def explanation(self) -> Explanation | None:
        """The benefits of the actions in this step, or None without a model."""
        model = self._find_model()
        if model is None:
            return None
        law = (self._counts + self.agents.absent) / self.agents.population_size
        spent = None if self._spent is None else self._spent[0]
        return explain(model, self._policy, law, t=self._t, regime=self._regime, spent=spent)

    def as_listed(self, values: Floats) -> Floats:
        """Average `values` [S, A] over the axes of the state that the list of agents lacks, if it lacks any."""
        return values if self.agents.hidden is None else self.agents.hidden.means(values, self._counts)

    def lottery_sizes(self) -> Ints:
        """Return how many agents of each state [S] could have got another action under another seed."""
        n_states = len(self.spec.states)
        if len(self.actions) == 0:
            return np.zeros(n_states, np.int64)
        trials = np.concatenate([self.action_counts[None], self._rounded(_N_TRIAL_ROUNDINGS, self.rng)])
        # The agents of a state stand in line, and each action goes to a stretch of it. These are the places
        # [trials, S, A] at which the stretches end.
        ends = np.take_along_axis(trials, self._action_order[None], axis=2).cumsum(axis=2)
        tie_states, tie_sizes = _ties(self.agents, n_states)
        state_sizes = self.action_counts.sum(axis=1)
        agents_in_earlier_states = state_sizes.cumsum() - state_sizes
        tie_ends = tie_sizes.cumsum() - agents_in_earlier_states[tie_states]
        tie_starts = tie_ends - tie_sizes
        # Chance decides for a tie if some stretch can end both before the tie's end and after its start.
        can_end_before = ends.min(axis=0)[tie_states] < tie_ends[:, None]
        can_end_after = ends.max(axis=0)[tie_states] > tie_starts[:, None]
        is_left_to_chance = (can_end_before & can_end_after).any(axis=1)
        return np.bincount(tie_states[is_left_to_chance], tie_sizes[is_left_to_chance], n_states).astype(
            np.int64
        )

    def _present_shares(self, counts: Ints) -> Floats | None:
        """Return the listed agents of each state [1, S] as shares of all agents, or None if nobody is absent."""
        return counts[None] / self.agents.population_size if self.agents.absent.any() else None

    def _kernel_at(self, counts: Ints, rng: np.random.Generator) -> Floats:
        """Return the policy's kernel [S, A] if the listed agents have these counts."""
        laws = (counts + self.agents.absent)[None] / self.agents.population_size
        times, regimes = np.array([self._t]), np.array([self._regime])
        observation = ObservationArrays(
            laws, times, regimes, spent=self._spent, present=self._present_shares(counts)
        )
        return np.asarray(self._actor.act(observation, rng)[0])

    def _forecast(self) -> Floats | None:
        """Return the law [S] that the model expects in this step, or None without a model."""
        model = self._find_model()
        return None if model is None else HiddenAxes.forecast(model, self._policy, self._t)

    def _rounded(self, n_draws: int, rng: np.random.Generator) -> Ints:
        """Round the policy's shares to whole agents `n_draws` times at random, and return the counts [draws, S, A]."""

        def repeated(batch: Floats | None) -> Floats | None:
            return None if batch is None else batch.repeat(n_draws, axis=0)

        # These are the limits in force in this step, given what is left of the stocks and who is present.
        remaining = self.spec.remaining_budgets(
            np.full(n_draws, self._t), repeated(self._spent), repeated(self._present_shares(self._counts))
        )
        counts, kernels = np.tile(self._counts, (n_draws, 1)), np.tile(self._kernel, (n_draws, 1, 1))
        action_counts = round_counts(self.spec, counts, kernels, draw_key(rng), remaining)
        return action_counts if self.agents.hidden is None else self.agents.hidden.sums(action_counts)

    @cached_property
    def _action_order(self) -> Ints:
        """The actions of each state [S, A], in the order in which they go to the agents with the highest priority.

        That is by their benefit. Where that is equal or unknown, it is by their use of the budgets, and lastly the
        later action comes first.
        """
        spec = self.spec
        benefit: Floats = np.zeros(spec.kernel_shape)
        is_any_state_split = (np.count_nonzero(self.action_counts, axis=1) > 1).any()
        if self.agents.priority is not None and is_any_state_split:
            explanation = self.explanation
            if explanation is not None:
                benefit = self.as_listed(np.where(spec.mask, explanation.benefit, 0))
                largest = np.abs(benefit[np.isfinite(benefit)]).max()
                benefit = (benefit / float(largest or 1)).round(_BENEFIT_DIGITS)
        use = np.zeros(spec.kernel_shape) if spec.budgets is None else spec.budgets.usage.sum(axis=0)
        return np.lexsort((use, benefit))[:, ::-1]

    def _deal_actions(self) -> Ints:
        """Return the index of each agent's action, so that the agents of each state have the `action_counts`."""
        states, priority = self.agents.states, self.agents.priority
        if priority is None:
            return native.deal_actions(states, self.action_counts, draw_key(self.rng))
        line = np.lexsort((self.rng.permutation(len(states)), -priority, states))
        counts_in_order = np.take_along_axis(self.action_counts, self._action_order, axis=1)
        actions = np.empty(len(states), np.int64)
        actions[line] = self._action_order.ravel().repeat(counts_in_order.ravel())
        return actions


def _ties(agents: Agents, n_states: int) -> tuple[Ints, Ints]:
    """Return the state and the size of each *tie*, which is the agents of one state who have the same priority.

    The ties are sorted by state, and within it from the highest priority to the lowest.
    """
    if agents.priority is None:
        return np.arange(n_states), np.bincount(agents.states, minlength=n_states)
    levels, level_of_agent = np.unique(-agents.priority, return_inverse=True)
    ties, sizes = np.unique(agents.states * len(levels) + level_of_agent, return_counts=True)
    return ties // len(levels), sizes
