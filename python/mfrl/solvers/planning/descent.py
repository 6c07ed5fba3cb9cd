"""A local search over a plan's logits.

The mirror step, logits -= rate * advantage, moves nearly empty states and late steps as fast as the others.
It starts with momentum, which is better far from the optimum of a non-convex problem. Then L-BFGS takes over,
in the inner product that the discounted joint laws weigh.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np

from mfrl._core import native
from mfrl.solvers.planning.passes import Passes
from mfrl.support.checks import Floats
from mfrl.support.memory import require_memory

DEPTH = 25.0  # Logits stay within this of their row's largest, so that an action can come back.
NEVER = -1000.0  # The logit of a chance that is exactly 0.
_CLIP = 3.0
_PAIRS = 8
_MOMENTUM_STEPS = 20
_BACKTRACKS, _SHRINK = 5, 0.3


@dataclass
class Position:
    """Where the search stands. All fields are numbers, so that one array saves them."""

    cost: float = 0
    gap: float = 0  # What the best actions would save, to first order.
    goal: float = 0  # A saving that counts as none.
    unit: float = 1  # Of the advantages.
    spread: float = 0  # Their root mean square, in that unit.
    rate: float = 0
    momentum_left: float = 0
    pace: float = 0  # Steps since momentum last failed.
    pairs: float = 0
    failures: float = 0


class Descent:
    """`logits` are [T, groups, A]. All that changes is in the arrays of `state`, after `suspend`."""

    def __init__(self, passes: Passes) -> None:
        self.passes, self.at, spec = passes, Position(), passes.model.spec
        self._leaders, self._is_pooled = spec.leaders, len(spec.leaders) < len(spec.states)
        self._forbidden = np.where(spec.mask[self._leaders], 0, np.inf)
        shape = (passes.steps, *self._forbidden.shape)
        require_memory(
            f"a plan of {passes.steps:,} steps", (64 + 8 * _PAIRS) * math.prod(shape), "Shorten the horizon."
        )
        points, work = np.zeros((2, *shape)), np.zeros((4, *shape), np.float32)
        pairs, self._saved = np.zeros((2, _PAIRS, *shape), np.float32), np.array(astuple(self.at), float)
        self._native = native.Logits(passes.native, spec.groups, self._leaders, points, work, pairs)
        self.logits, self._advantages = points[0], work[0]
        self.state = {"logits": self.logits, "pairs": pairs, "position": self._saved}
        self._first_adjoint = np.empty(0)
        self.count = 0  # Of forward passes.

    def suspend(self) -> None:
        self._saved[:] = astuple(self.at)

    def resume(self) -> None:
        """Goes on from `state` alone, so that a run from a checkpoint has the same bits."""
        self.at = Position(*self._saved.tolist())
        self.passes.forget()
        self.refresh()

    def start(self, logits: Floats | float, momentum: bool = True) -> None:
        """Begins afresh at these logits."""
        self.hold(logits)
        self._restart(momentum)

    def hold(self, logits: Floats | float) -> None:
        self.logits[...], self.at.failures = logits, 0
        self.refresh()

    def refresh(self) -> None:
        """Makes the passes hold the current plan."""
        self._accept(self._try(0, 0))

    def best_actions(self) -> Floats:
        """The logits of a best response to the marginal costs that the passes hold."""
        if self._is_pooled:
            scores = self._advantages
        else:
            self.passes.sweep(best=True)
            scores = self.passes.hamiltonian[:, 0]
        best = (scores + self._forbidden).argmin(axis=2)
        return np.where(best[:, :, None] == np.arange(scores.shape[2]), 0, NEVER)

    def group_masses(self) -> Floats:
        """[T, groups]. None is quite 0."""
        return self._summed(self.passes.laws[:-1, 0] + 1e-100)

    def pooled(self, rows: Floats) -> Floats:
        """The mean of rows [T, S, A] over each group's agents."""
        return (
            self._summed((self.passes.laws[:-1, 0, :, None] + 1e-100) * rows)
            / self.group_masses()[:, :, None]
        )

    def _summed(self, by_state: Floats) -> Floats:
        if not self._is_pooled:
            return by_state
        sums = np.zeros((len(by_state), len(self._leaders), *by_state.shape[2:]))
        np.add.at(sums.swapaxes(0, 1), self.passes.model.spec.groups, by_state.swapaxes(0, 1))
        return sums

    def whole_gap(self) -> float:
        """What any other plan saves to first order, also one that changes several steps at once."""
        if self._is_pooled:
            return self.at.gap
        self.passes.sweep(best=True)
        return max(0.0, float(self.passes.laws[0, 0] @ (self._first_adjoint - self.passes.adjoint[0, 0])))

    @property
    def is_stuck(self) -> bool:
        return self.at.failures >= 3 or self.at.gap == 0

    def step(self) -> bool:
        """Returns whether it found a cheaper plan, which the passes then hold."""
        return self._step_with_momentum() if self.at.momentum_left > 0 else self._step_with_curvature()

    def shake(self, rate: float, count: int) -> None:
        """Adam's step number `count`, taken even uphill. Such steps cross the kinks at which the others stop."""
        self._native.aim_adaptively(rate, count)
        self._accept(self._try(1, _CLIP))

    def _step_with_momentum(self) -> bool:
        at = self.at
        at.momentum_left -= 1
        if at.spread < 0.1:  # What had set the rate, such as a penalty, has died out.
            self._rescale()
            at.rate = max(at.rate, 0.3)
        self._native.aim_with_momentum(at.rate, at.pace / (at.pace + 3), _CLIP)
        if (cost := self._try(1, 2 * _CLIP)) >= at.cost:
            at.rate, at.pace = at.rate / 2, 0
            return False
        self._accept(cost)
        at.rate, at.pace = 1.1 * at.rate, at.pace + 1
        return True

    def _step_with_curvature(self) -> bool:
        at, pairs = self.at, int(self.at.pairs)
        suggested = self._native.aim_with_curvature((pairs - 1) % _PAIRS, min(pairs, _PAIRS), at.rate)
        for share in _SHRINK ** np.arange(_BACKTRACKS):
            if (cost := self._try(share, _CLIP)) < at.cost:
                at.failures *= at.cost - cost < 1e-3 * at.goal
                self._accept(cost, pairs % _PAIRS)
                at.rate, at.pairs = suggested or 2 * share * at.rate, pairs + 1
                if not 1e-6 < at.spread < 1e3:  # Floats hold the advantages.
                    self._restart(momentum=False)
                return True
        if pairs:
            at.pairs, at.rate = 0, suggested or at.rate
        elif at.failures == 1:
            self.refresh()
            self._restart(momentum=True)
            at.failures = 2
        else:
            at.failures, at.rate = at.failures + 1, at.rate * _SHRINK**_BACKTRACKS
        return False

    def _restart(self, momentum: bool) -> None:
        self._rescale()
        at = self.at
        at.rate = 1.0 if momentum else min(at.rate, 1.0) or 0.1
        at.pairs, at.pace, at.momentum_left = 0, 0, _MOMENTUM_STEPS * momentum

    def _rescale(self) -> None:
        """Takes the advantages' spread as their unit. The passes must hold the current plan."""
        at = self.at
        if size := max(at.spread, 1e-3 * at.gap / (at.unit * self.passes.lookahead)):
            at.unit, at.rate = at.unit * size, at.rate * size
            at.gap, at.spread = self._native.accept(at.unit, -1)
            at.spread = max(at.spread, 0.1)

    def _try(self, share: float, clip: float) -> float:
        # At its usual floor, an action with a larger advantage than this would cost a share of the goal.
        ruinous = 0.01 * self.at.goal * math.exp(DEPTH) / (self.passes.lookahead * self.at.unit)
        limits = (DEPTH, max(ruinous, 1e3 * self.at.spread)) if share else (-NEVER, math.inf)
        self._native.move(share, clip, *limits)
        self.count += 1
        return float(self.passes.forward()[0])

    def _accept(self, cost: float, slot: int = -1) -> None:
        self.passes.backward()
        self.at.cost, self._first_adjoint = cost, self.passes.adjoint[0, 0].copy()
        self.at.gap, self.at.spread = self._native.accept(self.at.unit, slot)
