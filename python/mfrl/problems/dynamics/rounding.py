"""Turns a kernel into whole numbers of agents for each state and action, so that every budget is kept.

A *budget* limits the total of a resource that the agents' actions use, and an *exact* one must be used up. If N agents
draw their actions independently from a kernel, they keep a budget only on average. With the *exact assignment* the
planner rounds the wanted numbers, counts[s] · kernel[s, a], to whole ones instead:

1. C++ (`rounding.cpp`) does *dependent rounding*. It rounds up or down at random, so that each number is right on
   average and each state keeps its count. If that breaks a budget, a local search changes single agents' actions.
2. In the rare case that the search falls short, `rounding_repair.py` mends the counts by a slower method.

Whole agents may be unable to use all of a budget: 1% of 37 buses is no bus. `warn_of_rounding` tells the user of that.

Uses and limits are in the scaled units of `Budgets`, in which a usual use is about 1.
Array axes: B populations in a batch, S states, A actions and M budgets.
"""

import functools
import math

import numpy as np

from mfrl.problems.dynamics.rounding_repair import nearest_under_limit, within_budgets
from mfrl.problems.spec import RemainingBudgets, Spec
from mfrl.support.checks import Floats, Ints, as_choice
from mfrl.support.notes import warn
from mfrl.support.seeds import draw_key, stream

ASSIGNMENTS = ("independent", "exact")

# C++ gives each population's counts a verdict, the `Rounded` of rounding.hpp: 0 if all is well, 1 if they might come
# nearer to the limit of the problem's one exact budget, and 2 if they overspend.
_OVERSPENDS = 2

_NOTABLE_LOSS = 0.25  # The user is warned if rounding loses at least this share of a budget.
_TOLERANCE = 1e-9  # A use or a share up to this is taken for a rounding error.
_SAMPLED_SIZES = 100  # About the most different uses whose sums are searched.
_FINEST_UNIT = 1e-4  # A common divisor of the uses counts only if it is over this share of the largest use.


def is_exact(assignment: str | None, spec: Spec) -> bool:
    """Return whether a user's `assignment=` is the exact one. By default it is if the problem has budgets."""
    if assignment is None:
        return spec.budgets is not None
    return as_choice("assignment", assignment, ASSIGNMENTS) == "exact"


def round_counts(
    spec: Spec, counts: Ints, kernels: Floats, key: int, remaining: RemainingBudgets | None = None
) -> Ints:
    """Return how many agents of each state take each action, [B, S, A]. The time does not grow with their number.

    Args:
        spec: holds the problem's budgets and allowed actions.
        counts: [B, S], the agents in each state.
        kernels: [B, S, A], which must keep the budgets already.
        key: the seed of the random numbers.
        remaining: each population's limits in this step, or None for the problem's constant ones.
    """
    action_counts, verdicts = spec.rules_in(remaining).round_counts(units_of_use(spec), counts, kernels, key)
    if not verdicts.any():
        return action_counts
    assert spec.budgets is not None
    for item in np.flatnonzero(verdicts):
        rng = stream(key, int(item))
        limits = spec.budgets.limits[0] if remaining is None else remaining.limits[item]
        if verdicts[item] == _OVERSPENDS:
            mended = within_budgets(spec, limits, action_counts[item], kernels[item])
        else:
            unit = units_of_use(spec)[0]
            mended = nearest_under_limit(spec, limits[0], unit, action_counts[item], kernels[item], rng)
        # A repair may favour one of several states that are alike. This shares their actions out fairly again.
        action_counts[item] = spec.rules.even_out(mended, kernels[item], draw_key(rng))
    return action_counts


@functools.lru_cache(maxsize=8)
def units_of_use(spec: Spec) -> Floats:
    """Return for each budget [M] the unit in whose multiples its use changes when agents change actions, or else 0.

    For example, if the actions use 1, 5 and 7, then the total use changes in multiples of 2.
    """
    if spec.budgets is None:
        return np.empty(0)
    first_allowed_action = spec.mask.argmax(axis=1)[:, None]
    units = []
    for usage in spec.budgets.usage:
        first_action_use = np.take_along_axis(usage, first_allowed_action, axis=1)
        changes = np.unique(np.abs(usage - first_action_use)[spec.mask])
        unit = _greatest_common_divisor(changes.tolist())
        units.append(unit if unit > _FINEST_UNIT * np.abs(usage).max() else 0)
    return np.array(units, float)


def can_meet_exact_budgets(spec: Spec, n_agents: int) -> bool:
    """Return whether `n_agents` agents, who cannot be divided, can spend each budget that must be spent in full.

    The limit, less what they use anyway, must be a whole number of the steps in which their use can change.
    If not, the agents must fall short of it, and so may cost less than a mean field can.
    """
    budgets = spec.budgets
    if budgets is None:
        return True
    for index in np.flatnonzero(budgets.exact):
        uses = np.unique(budgets.usage[index][spec.mask])
        if len(uses) == 1:
            continue
        unit = _greatest_common_divisor((uses - uses[0]).tolist())
        if unit <= _FINEST_UNIT * np.abs(uses).max():
            return False
        n_units = n_agents * (budgets.limits[:, index] - uses[0]) / unit
        if not np.allclose(n_units, n_units.round(), rtol=1e-12, atol=_TOLERANCE):
            return False
    return True


def _greatest_common_divisor(numbers: list[float]) -> float:
    """Return the largest number of which all are whole multiples up to rounding, by Euclid's algorithm."""
    divisor = 0.0
    for number in numbers:
        while number > _TOLERANCE:
            divisor, number = number, abs(math.remainder(divisor, number))
    return divisor


def warn_of_rounding(spec: Spec, n_agents: int) -> None:
    """Warn of each budget of which that many whole agents must leave a notable share unused."""
    for message in _rounding_warnings(spec, n_agents):
        warn(message)


@functools.lru_cache(maxsize=8)
def _rounding_warnings(spec: Spec, n_agents: int) -> tuple[str, ...]:
    budgets = spec.budgets
    if budgets is None:
        return ()
    median_limits = np.sort(budgets.limits, axis=0)[len(budgets.limits) // 2]  # Over the steps.
    messages = []
    for index, name in enumerate(budgets.names):
        limit = median_limits[index]
        uses = np.unique(budgets.usage[index][spec.mask])  # In rising order.
        # Every agent uses at least uses[0]. Only what lies beyond that is available to be shared out.
        available = n_agents * (limit - uses[0])
        if available <= _TOLERANCE or limit >= uses[-1]:
            continue  # There is nothing to share out, or there is enough for any actions.
        usable_share = _usable_share((uses[1:] - uses[0]) / available)
        if usable_share <= 1 - _NOTABLE_LOSS:
            scale = budgets.scales[index]
            period = "" if budgets.is_stock[index] else " in a step"
            messages.append(
                f"rounding to whole agents takes {1 - usable_share:.0%} of the budget {name!r}: it leaves {n_agents:,} "
                f"agents {available * scale:.3g} to use{period}, "
                f"of which they can use {usable_share * available * scale:.3g}. "
                "What is left is not carried over; set a limit that whole agents can use, or take longer steps"
            )
    return tuple(messages)


def _usable_share(sizes: Floats) -> float:
    """Return the largest sum up to 1 of whole multiples of the `sizes`, which are in rising order.

    This is an unbounded knapsack problem. Only a notable loss matters, so once it is clear that there is none, the
    result may be any number over 1 - _NOTABLE_LOSS.
    """
    if sizes[0] < _NOTABLE_LOSS:
        return 1.0  # Multiples of the smallest size alone leave less than that.
    sizes = sizes[sizes <= 1 + _TOLERANCE]
    # Of very many sizes, an evenly spaced sample from the largest down comes about as near.
    stride = 1 + len(sizes) // _SAMPLED_SIZES
    sizes = sizes[::-stride]
    sums = np.zeros(1)  # All that can be reached so far, in rising order.
    while True:
        with_one_more = np.add.outer(sums, sizes).ravel()
        new_sums = np.union1d(sums, with_one_more[with_one_more <= 1 + _TOLERANCE])
        if len(new_sums) == len(sums) or new_sums[-1] > 1 - _NOTABLE_LOSS:
            return float(new_sums[-1])
        sums = new_sums
