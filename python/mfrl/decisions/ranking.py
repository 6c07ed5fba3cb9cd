"""Gives each agent of an assignment a benefit and a rank, for the columns that `mfrl assign --explain` adds.

A state's *default* is its allowed action that uses least of the budgets, and among equals the first. An agent who gets
another action is *served*. The served agents have the first ranks, and the others follow as they are next in line. In
both parts the order is by the benefit for each unit of the budgets, then by priority, and then by lot.

Array axes: N agents, S states, A actions and M budgets.
"""

from typing import NamedTuple

import numpy as np

from mfrl.decisions.assignment import Assignment
from mfrl.decisions.explain import Explanation, present_prices
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints

# An action that uses nothing counts as using this share of the largest use. So it comes first if it helps at all.
_LEAST_USE = 1e-9


class Ranking(NamedTuple):
    """The reasons for each agent's action.

    Attributes:
        benefits: [N], what its action saves against the default. For an agent who gets the default, it is what the
            best other action would save, and 0 if there is none.
        ranks: [N], its place in line, from 1.
    """

    benefits: Floats
    ranks: Ints


def default_actions(spec: Spec) -> Ints:
    """Return each state's allowed action that uses least of the budgets, and among equals the first, [S]."""
    use = 0 if spec.budgets is None else spec.budgets.usage.sum(axis=0)
    return np.asarray(np.where(spec.mask, use, np.inf).argmin(axis=1))


def benefits_over_default(spec: Spec, explanation: Explanation) -> Floats:
    """Return what each action saves against its state's default, [S, A]. It is 0 for a forbidden action."""
    benefit = explanation.benefit
    of_default = np.take_along_axis(benefit, default_actions(spec)[:, None], axis=1)
    # Under the long-run average, two benefits may both be infinite.
    differs = spec.mask & (benefit != of_default)
    return np.asarray(np.subtract(benefit, of_default, out=np.zeros(benefit.shape), where=differs))


def _extra_use(spec: Spec, explanation: Explanation) -> Floats:
    """Return how much more of the budgets each action uses than its state's default, [S, A]. It is never 0.

    Several budgets are added up at their prices, or in their own scales if none has a price.
    """
    if spec.budgets is None:
        return np.ones(spec.kernel_shape)
    prices = present_prices(explanation).clip(0)
    use = np.tensordot(prices if prices.any() else np.ones(len(prices)), spec.budgets.usage, 1)
    extra_use = use - np.take_along_axis(use, default_actions(spec)[:, None], axis=1)
    return np.asarray(np.maximum(extra_use, _LEAST_USE * (np.abs(use).max() or 1)))


def rank_agents(assignment: Assignment, explanation: Explanation) -> Ranking:
    """Return each agent's benefit and rank."""
    spec = assignment.spec
    defaults = default_actions(spec)
    benefit = assignment.as_listed(benefits_over_default(spec, explanation))
    is_alternative = spec.mask & (np.arange(len(spec.actions)) != defaults[:, None])
    merit = np.where(is_alternative, benefit / _extra_use(spec, explanation), -np.inf)

    states, priority = assignment.agents.states, assignment.agents.priority
    is_served = assignment.actions != defaults[states]
    judged_actions = np.where(is_served, assignment.actions, merit.argmax(axis=1)[states])
    lots = assignment.rng.permutation(len(states))
    priority = np.zeros(len(states)) if priority is None else priority
    # `lexsort` sorts by its last key first.
    line = np.lexsort((lots, -priority, -merit[states, judged_actions], ~is_served))
    ranks = np.empty(len(states), np.int64)
    ranks[line] = np.arange(1, len(states) + 1)
    return Ranking(benefit[states, judged_actions], ranks)
