"""`LookupPolicy`, a nearest-neighbour policy: it stores decisions for some laws, and uses those of the nearest one.

The decisions are stored as logits, and not as kernels, so that they can be adapted to a budget at the present law. Each
action's logit is lowered by a price times what the action uses, with the least price at which the softmax keeps the
budget. Logits that are far apart then act as an order of priority: the budget goes to the largest first.

In shapes, T counts steps, R regimes, M stored laws, B the laws of a batch, S states and A actions. A *group* is a set
of states that the planner cannot tell apart, and which share a row of logits.
"""

from typing import Self

import numpy as np

from mfrl.policies.arrays import PolicyArrays
from mfrl.policies.base import Policy
from mfrl.problems.spec import RemainingBudgets, Spec
from mfrl.storage.contents import Contents
from mfrl.support.checks import Floats, Ints
from mfrl.support.logits import logits_of

# About this many distances between laws are computed at once, which limits their array to some 8 MB.
_MOST_DISTANCES = 2**20


class LookupPolicy(Policy):
    """A policy whose kernel is the softmax of the logits that are stored for the nearest of M laws.

    Nearness is the Hellinger distance, which compares the square roots of the shares. So an empty state counts as quite
    different from a nearly empty one.

    Each step and regime may have its own laws and logits. In either array, the axis of steps or of regimes has length 1
    if the array is the same for all of them.

    Args:
        logits: [T, R, M, groups, A]. With a Box of continuous actions, they are the actions themselves.
        laws: [T, R, M, S], the laws to which the logits belong.
    """

    def __init__(self, spec: Spec, logits: Floats, laws: Floats) -> None:
        super().__init__(spec)
        self._logits = logits
        self._laws = laws
        self._roots = np.sqrt(laws)
        self.ignores_law = laws.shape[2] == 1

    def _choose(
        self,
        laws: Floats,
        t: Ints,
        regimes: Ints,
        rng: np.random.Generator | None,
        remaining: RemainingBudgets | None,
    ) -> Floats:
        logits = of_step_and_regime(self._logits, t, regimes, self._nearest(laws, t, regimes))
        if self._spec.box is not None:
            return logits
        return self._spec.project(laws, logits, remaining)  # This is the softmax, within the budgets.

    def _nearest(self, laws: Floats, t: Ints, regimes: Ints) -> Ints:
        """Return for each of the `laws` [B, S] the index of the nearest stored law of its step and regime.

        The squared Hellinger distance is 1 - Σ √(law · stored law), so the nearest has the largest such sum.
        """
        n_steps, n_regimes, n_laws, _ = self._roots.shape
        if n_laws == 1:
            return np.zeros(len(laws), np.int64)
        # A *layer* is a pair of a step and a regime, numbered in a row. The laws of one layer are handled together.
        layers = (t % n_steps) * n_regimes + regimes % n_regimes
        nearest = np.zeros(len(laws), np.int64)
        batch_size = 1 + _MOST_DISTANCES // n_laws
        for layer in set(layers.tolist()):
            step, regime = divmod(layer, n_regimes)
            stored_roots = self._roots[step, regime]  # [M, S]
            in_layer = np.flatnonzero(layers == layer)
            for first in range(0, len(in_layer), batch_size):
                batch = in_layer[first : first + batch_size]
                similarities = np.sqrt(laws[batch]) @ stored_roots.T
                nearest[batch] = similarities.argmax(axis=1)
        return nearest

    def _as_arrays(self) -> PolicyArrays:
        return PolicyArrays(self._logits, roots=None if self.ignores_law else self._roots)

    def _contents(self) -> Contents:
        return Contents.of(self._spec).with_arrays(logits=self._logits, laws=self._laws)

    @classmethod
    def _from_contents(cls, saved: Contents) -> Self:
        return cls(saved.spec, *read_tables(saved, len(saved.spec.actions)))

    def _summary(self) -> str:
        if self.ignores_law:
            return "one rule for all laws"
        return f"a rule for each of {self._laws.shape[2]:,} laws"


def of_step_and_regime(table: Floats, t: Ints, regimes: Ints, *further_indices: Ints) -> Floats:
    """Return the entries of a table [T or 1, R or 1, ...] for a batch of steps and regimes."""
    n_steps, n_regimes = table.shape[:2]
    # On an axis of length 1, the remainder turns every index into 0. On a full axis it changes nothing.
    return np.asarray(table[t % n_steps, regimes % n_regimes, *further_indices])


def read_tables(saved: Contents, n_actions: int) -> tuple[Floats, Floats]:
    """Return the checked logits and laws of a saved `LookupPolicy`, whose rows of logits have that length."""
    spec = saved.spec
    laws = saved.array("laws", None, None, None, len(spec.states))
    logits = saved.array("logits", None, None, laws.shape[2], len(spec.representatives), n_actions)
    for array in (laws, logits):
        n_steps, n_regimes = array.shape[:2]
        fits_the_problem = n_steps in (1, spec.horizon) and n_regimes in (1, spec.n_regimes)
        if not fits_the_problem or laws.min() < 0:
            raise ValueError("its laws and logits do not fit its horizon and regimes")
    return logits, laws


def same_at_every_law(spec: Spec, logits: Floats) -> LookupPolicy:
    """Return the policy that takes the logits [T, R, groups, A] of each step and regime, whatever the law."""
    # A single stored law is always the nearest, so it does not matter which it is.
    any_law = np.full((1, 1, 1, len(spec.states)), 1 / len(spec.states))
    return LookupPolicy(spec, logits[:, :, None], any_law)


def constant_policy(spec: Spec, control: Floats) -> LookupPolicy:
    """Return the policy that uses one `control` at every law and step: a kernel [S, A], or with a Box the actions."""
    logits = logits_of(control[spec.representatives]) if spec.box is None else control
    return same_at_every_law(spec, logits[None, None])
