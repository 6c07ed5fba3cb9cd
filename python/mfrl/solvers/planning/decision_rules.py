"""Turn a plan into tables of logits, from which a feedback policy can act or start to learn.

A plan is a kernel for each step, and its kernels keep the budgets only at the plan's own laws. A feedback policy meets
other laws too. There it lowers each action's logit by a price times what the action uses, and raises that price until
the budget is kept. So the logits must also say which agents give up an action first when a budget is short.

They say it through each action's *regret*, which is how much more the action costs than the best one in the same state,
counting the plan's future. The agents who lose least by changing their action are the first to change it.

`DecisionRules` gives three tables: `as_planned`, `priority` and `soft`. Arrays are for T steps, B paths (one for each
regime), S states and A actions. A *group* is a set of states that must act alike, and so share one row.

The methods of `solve` use `as_planned` and `priority` as policies. `neural/first_policy.py` uses all three to choose
where a network's training starts. A *limit* is a budget or a cap, and its *shadow price* is what one more unit would
save.
"""

from dataclasses import dataclass

import numpy as np

from mfrl.solvers.optimisers.iterate import LOGIT_RANGE, REJECTED_LOGIT
from mfrl.solvers.planning.plan import Plan
from mfrl.support.checks import Bools, Floats

# In the strict tables, one typical regret lowers a logit by this much. It is so large that, as a budget's price rises,
# the states give up an action strictly one after another.
_STRICT_LOGITS_PER_REGRET = 3000

# Above about this many typical regrets, a regret grows only by its logarithm. That keeps the order of ruinous actions
# without making their logits enormous.
_LARGE_REGRET = 100

# An action counts as planned only if its probability is above this. A search leaves some even to a rejected action.
_LEAST_PLANNED_PROBABILITY = np.exp(REJECTED_LOGIT)

# An action that is not planned has at most this logit, -50. That is far under the least of a planned action, -20.
_UNPLANNED_LOGIT = -2 * LOGIT_RANGE

# In the soft table, this is added to each probability, so that a network still tries every action and can learn.
SOFT_EXTRA_PROBABILITY = 0.05

# In the soft table, one typical regret lowers a logit by this much. That is mild enough for training to undo.
_SOFT_LOGITS_PER_REGRET = 8

# This is added to weights, so that a mean over steps or agents that have no weight is not 0 / 0.
_TINY_WEIGHT = 1e-300


@dataclass(frozen=True)
class DecisionRules:
    """A plan's decisions, as arrays [steps, regimes, groups, A]. The first axis has length 1 if steps were averaged.

    Attributes:
        probabilities: the plan's kernels.
        regrets: each action's regret, in units of a typical regret. It includes the shadow prices of all limits.
        unpriced_regrets: the same without the prices of the step's own budgets, which a policy finds anew at each law.
        regime_shares: [steps, regimes, 1, 1], the probability of each regime.
        has_budgets: whether the problem has any budgets.
    """

    probabilities: Floats
    regrets: Floats
    unpriced_regrets: Floats
    regime_shares: Floats
    has_budgets: bool

    @classmethod
    def of(cls, plan: Plan, by_step: bool) -> "DecisionRules":
        """Return the rules of a plan: one for each step if `by_step`, and otherwise one weighted mean of all steps."""
        spec = plan.problem.model.spec
        # The weight of each step is [T, B, 1, 1], and that of each group's agents in each step is [T, B, groups, 1].
        step_weights = plan.weights[..., None, None] + _TINY_WEIGHT
        agent_weights = step_weights * plan.by_group(plan.laws)[..., None] + _TINY_WEIGHT

        def merge_steps(rows: Floats, weights: Floats) -> Floats:
            if by_step:
                return rows
            mean = (weights * rows).sum(axis=0) / weights.sum(axis=0)
            return np.asarray(mean)[None]

        # An action's Q value assumes the best actions after it. But where states must act alike, no Bellman equation
        # gives those, so it assumes the plan's own. `observed` is None if the planner can tell all states apart.
        q = plan.response.hamiltonian if spec.observed is None else plan.gradient.hamiltonian
        unpriced_q = q - _prices_of_step_budgets(plan)
        regime_weights = step_weights if by_step else step_weights.sum(axis=0, keepdims=True)
        return cls(
            probabilities=merge_steps(plan.kernels.take(spec.representatives, axis=2), agent_weights),
            regrets=merge_steps(_relative_regrets(plan, q, agent_weights), step_weights),
            unpriced_regrets=merge_steps(_relative_regrets(plan, unpriced_q, agent_weights), step_weights),
            regime_shares=regime_weights / regime_weights.sum(axis=1, keepdims=True),
            has_budgets=spec.budgets is not None,
        )

    @property
    def is_planned(self) -> Bools:
        """Whether the plan gives each action a probability that is not negligible."""
        return np.asarray(self.probabilities > _LEAST_PLANNED_PROBABILITY)

    @property
    def as_planned(self) -> Floats:
        """Logits that give the plan's kernels. If a budget forces an unplanned action, it is that of least regret."""
        logits = _UNPLANNED_LOGIT - _STRICT_LOGITS_PER_REGRET * self.regrets
        # This overwrites the logits of the planned actions, and leaves the others.
        return np.log(self.probabilities, out=logits, where=self.is_planned)

    @property
    def priority(self) -> Floats:
        """The logits of a priority policy, which gives a budget first to the states in which it saves the most."""
        return -_STRICT_LOGITS_PER_REGRET * self.unpriced_regrets

    @property
    def soft(self) -> Floats:
        """Logits that are near the plan, but leave every action likely enough for a network to learn about it.

        Under budgets they are also lowered by the regrets, so that the agents who lose least give up an action first.
        """
        logits = np.log(self.probabilities + SOFT_EXTRA_PROBABILITY)
        if self.has_budgets:
            logits = logits - _SOFT_LOGITS_PER_REGRET * self.unpriced_regrets
        return np.asarray(logits)


def _relative_regrets(plan: Plan, q: Floats, agent_weights: Floats) -> Floats:
    """Return the regrets [T, B, groups, A] for the Q values `q` [T, B, S, A], in units of a typical regret.

    The typical regret is the geometric mean of the positive ones, weighted by `agent_weights`. Unlike the arithmetic
    mean, it is not dominated by one ruinous action. A forbidden action gets the regret 0.
    """
    spec = plan.problem.model.spec
    allowed = spec.mask[spec.representatives]
    # `pooled` takes the mean over the agents of each group.
    q_by_group = plan.pooled(q)
    least_q = np.where(allowed, q_by_group, np.inf).min(axis=3, keepdims=True)
    regrets = np.where(allowed, q_by_group - least_q, 0)
    is_positive = regrets > 0
    if is_positive.any():
        weights = np.broadcast_to(agent_weights, regrets.shape)[is_positive]
        typical_regret = np.exp(np.average(np.log(regrets[is_positive]), weights=weights))
        regrets = regrets / typical_regret
    return np.asarray(np.minimum(regrets, _LARGE_REGRET + np.log1p(regrets)))


def _prices_of_step_budgets(plan: Plan) -> Floats | float:
    """Return what the prices of each step's own budgets add to each action's cost, as [T, B, S, A].

    The prices of stocks and caps are left out. Without any limits, the result is 0.
    """
    if not plan.prices.size:
        return 0.0
    limits = plan.problem.limits
    step_budget_prices = np.where(limits.is_stock | limits.is_cap, 0, plan.prices)
    step_terms, _ = limits.lagrangian_terms(step_budget_prices)
    return step_terms
