"""`explain`, which says what a policy does now, and what each action is worth.

The *benefit* of an action is a difference between two marginal costs. If agents neither interact nor share a limit,
those are one agent's Q values under the policy, which dynamic programming gives exactly. Otherwise they come from
`marginal_costs.py`, for as many steps as it takes until further ones change nothing.

Array axes: R regimes, S states, A actions and M budgets.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfrl.decisions.marginal_costs import MarginalCosts, Situation, simulate_marginal_costs
from mfrl.policies.actor import Actor, PolicyLike, as_actor
from mfrl.policies.base import Policy
from mfrl.policies.feedback import FeedbackPolicy
from mfrl.policies.neural import NeuralPolicy
from mfrl.policies.observation import ObservationArrays
from mfrl.problems.dynamics.derived import averaged_over_shocks
from mfrl.problems.dynamics.interface import ModelDynamics, mean_field_of
from mfrl.problems.dynamics.mdp import MDP, arguments_at_uniform_law
from mfrl.problems.spec import Spec
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.population import model_of
from mfrl.support.checks import Floats
from mfrl.support.digits import in_digits
from mfrl.support.laws import as_law
from mfrl.support.listing import Listing
from mfrl.support.notes import silencing_warnings, warn

# A future of up to so many steps is taken whole. A longer one is doubled from `_FIRST_STEPS` until the benefits settle.
_SHORT_FUTURE = 1024
_FIRST_STEPS = 256
_MOST_STEPS = 32_768
_MOST_RANDOM_STEPS = 2048
# The benefits have settled if doubling the steps changes them by less than this share of the largest.
_SETTLED = 1e-4
_SETTLED_UNDER_CHANCE = 0.02

# Under chance there are as many paths as keep the kernels of all steps and paths within so many entries.
_MOST_ENTRIES = 4e6
_FEWEST_PATHS = 16
_MOST_PATHS = 2048
_MOST_PATHS_WITH_REACTIONS = 128  # The policy is then called in each step of each path.

# A policy's reactions have fed on each other if they spread the marginal costs over so many times their range without.
_UNSTABLE_GROWTH = 30
# Finite differences leave an error of up to this share of the largest marginal cost, so no range counts as smaller.
_DIFFERENCE_ROUNDING = 1e-6
# Two long-run averages that differ by less than this share of the largest cost are equal.
_GAIN_ROUNDING = 1e-9
_MOST_PRINTED_ROWS = 60


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The result of `explain`, whose docstring has an example. Printing it gives a table.

    Attributes:
        kernel: [S, A], the probability with which the policy takes each action in each state now.
        benefit: [S, A], what the population saves from now on, if one agent in that state takes that action in place
            of its first allowed one. It is NaN for a forbidden action.
    """

    kernel: Floats
    benefit: Floats
    _spec: Spec
    _law: Floats
    _prices: Floats

    def __repr__(self) -> str:
        return "Explanation({} states, {} actions)".format(*self._spec.kernel_shape)

    def __str__(self) -> str:
        spec = self._spec
        pairs = np.argwhere(spec.mask).tolist()
        rows = []
        for state, action in pairs[:_MOST_PRINTED_ROWS]:
            is_first = action == spec.mask[state].argmax()
            label = f"{spec.states[state]} ({self._law[state]:.1%})" if is_first else ""
            share, benefit = f"{self.kernel[state, action]:.1%}", in_digits(self.benefit[state, action], 4)
            rows.append([label, spec.actions[action], share, benefit])
        table = str(Listing(["state (share of all)", "action", "taken by", "benefit"], rows))
        n_omitted = len(pairs) - len(rows)
        return f"{table}\nand {n_omitted:,} more rows; see .kernel and .benefit" if n_omitted else table


def present_prices(explanation: Explanation) -> Floats:
    """Return the prices [M] that the policy implies for the budgets in the present step, in the budgets' own scales."""
    return explanation._prices  # noqa: SLF001


def explain(
    model: FiniteProblem,
    policy: PolicyLike,
    mu: ArrayLike,
    *,
    t: int = 0,
    regime: int | None = None,
    spent: ArrayLike | None = None,
) -> Explanation:
    """Say what a policy does at the law `mu`, and what the population would save by each action.

    The benefit counts the action's own cost, the agent's later costs under the policy, its effect on all other agents,
    and what it will take from later budgets. It does not charge for the budgets of the present step. So under a budget
    an action may have a benefit and still not be taken, because others bring more for each unit that they use.

    It is for the mean field. Where common noise or a random policy moves the law, it is a mean over simulated paths,
    which are the same in every call. Under `discount="average"` it is the total saving over all future steps.

    Args:
        model: a `FiniteModel`.
        policy: a policy, a function of the law or an array of kernels, as in `evaluate`.
        mu: the present share of the agents in each state.
        t, regime, spent: the present step, the present regime, and what has been used of each stock, as in `assign`.

    Returns:
        A result with the policy's present `.kernel` [S, A], and the `.benefit` [S, A] of each action over the first
        allowed action of its state. Printing it gives a table.

    Example:
        A broken machine costs 1 in every step, and a repair costs 3 once.

        >>> import mfrl
        >>> transition = [[[1, 0], [1, 0]], [[0, 1], [1, 0]]]
        >>> model = mfrl.FiniteModel(["sound", "broken"], ["run", "repair"], transition, [[0, 3], [1, 4]], discount=0.9)
        >>> never_repair = [[1, 0], [1, 0]]
        >>> print(mfrl.explain(model, never_repair, [0.8, 0.2]))
        state (share of all)  action  taken by  benefit
        sound (80.0%)         run       100.0%        0
                              repair      0.0%       -3
        broken (20.0%)        run       100.0%        0
                              repair      0.0%        6
    """
    dynamics = mean_field_of(model_of(model), "explain needs one agent's transition and cost")
    spec = dynamics.spec
    t = spec.as_step(t)
    law = as_law("mu", mu, spec.states)
    situation = Situation(law, t, spec.as_regime(regime), spec.as_spent(spent, np.array([t])))
    actor = as_actor(policy, spec, steps=t + 1)

    is_constant_kernel = not callable(policy) and actor.horizon is None
    policy_ignores_law = policy.ignores_law if isinstance(policy, Policy) else is_constant_kernel
    if policy_ignores_law and spec.budgets is None and spec.caps is None and dynamics.structure.ignores_law:
        marginal = _of_independent_agents(dynamics, actor, situation)
    else:
        # The library's other policies are piecewise constant in the law.
        is_users_function = callable(policy) and not isinstance(policy, Policy)
        is_smooth = is_users_function or isinstance(policy, FeedbackPolicy | NeuralPolicy)
        reacts = is_smooth and not policy_ignores_law and not actor.is_random
        marginal = _of_interacting_agents(dynamics, actor, situation, reacts=False)
        if reacts:
            marginal = _with_reactions(dynamics, actor, situation, without=marginal)
    return Explanation(marginal.kernel, _benefits(spec, marginal.costs), spec, law, marginal.prices)


def _benefits(spec: Spec, costs: Floats) -> Floats:
    """Return by how much each action's cost [S, A] lies under that of its state's first allowed action."""
    first_costs = np.take_along_axis(costs, spec.mask.argmax(axis=1)[:, None], axis=1)
    return np.where(spec.mask, first_costs - costs, np.nan)


def _of_independent_agents(dynamics: ModelDynamics, actor: Actor, situation: Situation) -> MarginalCosts:
    """Return one agent's Q values under a policy that ignores the law, in a model that does so too."""
    model = averaged_over_shocks(dynamics)
    spec = model.spec
    regimes = np.arange(spec.n_regimes)
    laws = np.tile(situation.law, (len(regimes), 1))

    def kernels_and_costs(t: int) -> tuple[Floats, Floats]:
        # A policy that ignores the law is not random, and draws nothing from the generator.
        kernels = actor.act(
            ObservationArrays(laws, np.full_like(regimes, t), regimes), np.random.default_rng(0)
        )
        costs = model.functions.costs(*arguments_at_uniform_law(model, t))
        return kernels, np.broadcast_to(np.where(spec.mask, costs, 0), kernels.shape)

    last_step = actor.horizon if spec.horizon is None else min(spec.horizon, actor.horizon or spec.horizon)
    if last_step is None:
        kernels, costs = kernels_and_costs(0)
        q = _stationary_q_values(MDP.of(model), kernels, costs)
    else:
        values = np.zeros(laws.shape)
        if last_step == spec.horizon:
            values += model.functions.terminal_costs(np.full((1, model.n_states), 1 / model.n_states))
        for t in reversed(range(situation.t, last_step)):
            kernels, costs = kernels_and_costs(t)
            q = costs + spec.discount * MDP.of(model, t).expected(values)
            values = (kernels * q).sum(axis=2)
    return MarginalCosts(np.array(kernels[situation.regime]), q[situation.regime], prices=np.empty(0))


def _stationary_q_values(mdp: MDP, kernels: Floats, costs: Floats) -> Floats:
    """Return the Q values [R, S, A] of the kernels over an endless future, up to a constant in each state."""
    gains, values = mdp.values(kernels, costs)
    if not mdp.objective.is_average:
        return costs + mdp.objective.discount * mdp.expected(values)
    # The relative values have a free constant in each recurrent class. A total needs their long-run mean to be 0.
    long_run_values, _ = mdp.values(kernels, np.broadcast_to(values[:, :, None], costs.shape))
    q = costs + mdp.expected(values - long_run_values)
    # An action that leads to another average per step than the first allowed one differs from it without end.
    next_gains = mdp.expected(gains)
    first_actions = mdp.allowed.argmax(axis=1)[None, :, None]
    extra_gains = next_gains - np.take_along_axis(next_gains, first_actions, axis=2)
    is_endless = np.abs(extra_gains) > _GAIN_ROUNDING * np.abs(costs).max()
    return np.where(is_endless, np.copysign(np.inf, extra_gains), q)


def _with_reactions(
    model: ModelDynamics, actor: Actor, situation: Situation, without: MarginalCosts
) -> MarginalCosts:
    """Return marginal costs that count how the policy responds to one more agent, or `without` if they blow up."""
    with np.errstate(over="ignore", invalid="ignore"), silencing_warnings():
        try:
            marginal = _of_interacting_agents(model, actor, situation, reacts=True)
        except ValueError:  # The costates have overflowed, and their finite differences have failed.
            marginal = without._replace(costs=np.full(without.costs.shape, np.nan))
        costs_without = without.costs[model.spec.mask]
        range_without = max(np.ptp(costs_without), _DIFFERENCE_ROUNDING * np.abs(costs_without).max())
        if np.ptp(marginal.costs[model.spec.mask]) <= _UNSTABLE_GROWTH * range_without:
            return marginal
    warn(
        "the policy reacts so sharply that the least change of the law grows from step to step. So the benefits leave "
        "its reactions out, and are only a guide"
    )
    return without


def _of_interacting_agents(
    model: ModelDynamics, actor: Actor, situation: Situation, *, reacts: bool
) -> MarginalCosts:
    """Return the marginal costs over the whole future, or over as much of it as makes a difference."""
    spec = model.spec
    all_steps = spec.objective.length if spec.horizon is None else spec.horizon - situation.t
    if actor.horizon is not None:  # A plan may end before the problem does.
        all_steps = min(all_steps, actor.horizon - situation.t)
    is_random = model.is_random or actor.is_random
    n_paths = 1
    if is_random:
        affordable = _MOST_ENTRIES / (min(all_steps, _SHORT_FUTURE) * spec.mask.size)
        n_paths = int(
            np.clip(affordable, _FEWEST_PATHS, _MOST_PATHS_WITH_REACTIONS if reacts else _MOST_PATHS)
        )

    def over(steps: float) -> MarginalCosts:
        return simulate_marginal_costs(model, actor, situation, int(steps), n_paths, reacts=reacts)

    if all_steps <= _SHORT_FUTURE or spec.horizon is not None:
        return over(all_steps)
    most_steps = min(all_steps, _MOST_RANDOM_STEPS if is_random else _MOST_STEPS)
    tolerance = _SETTLED_UNDER_CHANCE if is_random else _SETTLED
    # An effect may have to pass through every state before it costs anything.
    steps = min(max(_FIRST_STEPS, model.n_states), most_steps // 2)
    benefits = _benefits(spec, over(steps).costs)
    while steps < most_steps:
        # The odd step reveals a flow that cycles, whose sums would otherwise agree at every doubling.
        steps = min(2 * steps + 1, most_steps)
        marginal = over(steps)
        earlier_benefits, benefits = benefits, _benefits(spec, marginal.costs)
        if np.nanmax(np.abs(benefits - earlier_benefits)) <= tolerance * np.nanmax(np.abs(benefits)):
            return marginal
    if steps < all_steps:
        warn(
            f"the benefits had not settled after {int(steps):,} steps, and count only those. Later steps add to them"
        )
    return marginal
