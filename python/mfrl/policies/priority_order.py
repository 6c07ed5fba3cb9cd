"""An order of priority for one budget, and its translation to and from the logits that a policy stores.

Every state begins with the action that uses least of the budget. An *upgrade* changes a state's agents to an action
that uses more. The budget serves the upgrades in their order until it is spent. With two actions each state has one
upgrade, so this is the index policy of a restless bandit.

A policy lowers each logit by a price times what the action uses, and raises that price until the budget is kept. So an
upgrade's place in the order is given by the price at which both of its actions have the same logit. A budget that is
not exact never has a negative price, so it never serves an upgrade whose price is negative.

For example, let action 1 use one unit and action 0 none. The logits [[0, 200], [0, 100], [0, -100]] then serve state 0
before state 1, and state 2 only if the budget must be used up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mfrl._core import native
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints
from mfrl.support.logits import LOGIT_OF_ZERO

# With successive upgrades this far apart in their logits, they are served strictly one after another. The compiled
# simulation then needs a single pass; see cpp/population/priority.hpp.
STRICT_SPACING = 100.0
# In a *sequence* of states, this entry marks the end of the upgrades that are worth serving.
STOP = -1


def has_one_order(spec: Spec) -> bool:
    """Return whether the problem has a single budget, and a planner who can tell all states apart."""
    return spec.budgets is not None and len(spec.budgets.names) == 1 and spec.observed is None


@dataclass(frozen=True, eq=False)
class PriorityOrder:
    """The U upgrades of a problem, with their prices. Actions are flat indices s · A + a.

    Attributes:
        first_actions: [S], each state's action before any upgrade.
        new_actions: [U], the action to which each upgrade leads. They are sorted by state, and then by their use.
        prices: [U]. The upgrade with the highest price is served first, and equal ones are served in equal shares.
        extra_uses: [U], how much more an agent uses after each upgrade.
    """

    spec: Spec
    first_actions: Ints
    new_actions: Ints
    prices: Floats
    extra_uses: Floats

    @classmethod
    def of(cls, spec: Spec, logits: Floats) -> PriorityOrder:
        """Return the order in which these logits [S, A] take up the problem's one budget as its price falls."""
        assert spec.budgets is not None
        allowed_logits = np.where(spec.mask, logits, -np.inf)
        first, new, prices, extra_uses = native.list_upgrades(allowed_logits, spec.budgets.usage[0])
        return cls(spec, np.array(first), np.array(new, np.int64), np.array(prices), np.array(extra_uses))

    @property
    def states(self) -> Ints:
        """The state of each upgrade, [U]."""
        return self.new_actions // len(self.spec.actions)

    def sequence(self) -> Ints:
        """Return the states in the order of service, each once for each of its upgrades.

        Unless the budget is exact, the entry `STOP` stands before the first upgrade that is never served.
        """
        assert self.spec.budgets is not None
        states = self.states[np.argsort(-self.prices, kind="stable")]
        if self.spec.budgets.exact[0]:
            return states
        return np.insert(states, np.count_nonzero(self.prices > 0), STOP)

    def with_sequence(self, sequence: Ints) -> PriorityOrder:
        """Return the same upgrades in the order of a `sequence`, which is a permutation of this order's own."""
        is_upgrade = sequence != STOP
        # The price 0 lies at the stop. An exact budget has none, and then the middle keeps the logits small.
        place_of_stop = len(sequence) // 2 if is_upgrade.all() else np.flatnonzero(~is_upgrade)[0]
        prices_by_place = place_of_stop - np.flatnonzero(is_upgrade)
        # The stable sort gives a state's first place to its first upgrade, and so on.
        prices = prices_by_place[np.argsort(sequence[is_upgrade], kind="stable")]
        return replace(self, prices=prices.astype(float))

    def logits(self, spacing: float = STRICT_SPACING) -> Floats:
        """Return logits [S, A] for this order, in which successive prices change a logit by at least `spacing`."""
        # Only the prices' ranks matter. They are counted from the price 0, at which an upgrade is not yet served.
        distinct_prices, ranks = np.unique(self.prices, return_inverse=True)
        n_unserved = np.count_nonzero(distinct_prices <= 0)
        signed_ranks = ranks - n_unserved + (self.prices > 0)
        spaced_prices = signed_ranks * spacing / self.extra_uses.min(initial=np.inf)

        gains = np.zeros(self.spec.mask.size)
        gains[self.new_actions] = spaced_prices * self.extra_uses
        gains = gains.reshape(self.spec.kernel_shape)
        # An action's logit is the sum of the gains of its state's upgrades that use no more than it does.
        assert self.spec.budgets is not None
        usage = self.spec.budgets.usage[0]
        uses_no_more = usage[:, None, :] <= usage[:, :, None]  # [S, the action, the upgrade's new action]
        logits = (uses_no_more * gains[:, None, :]).sum(axis=2)
        # The actions that no upgrade passes through must lose at every price.
        is_used = np.zeros(self.spec.mask.size, bool)
        is_used[self.first_actions] = is_used[self.new_actions] = True
        far_below = logits.min(axis=1, keepdims=True) + LOGIT_OF_ZERO * spacing / STRICT_SPACING
        return np.asarray(np.where(is_used.reshape(logits.shape), logits, far_below))


def evenly_spaced(spec: Spec, logits: Floats) -> Floats:
    """Return logits [steps, regimes, S, A] that rank the actions as these do, with wide and equal gaps between them.

    A budget can then be shared out in one pass over the states.
    """
    return np.array([[PriorityOrder.of(spec, rows).logits() for rows in step] for step in logits])
