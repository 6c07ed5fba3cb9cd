"""Mirror descent, which is better far from the optimum of a function that is not convex, and then L-BFGS."""

from collections.abc import Callable
from dataclasses import dataclass

from mfrl.solvers.optimisers import lbfgs, mirror_descent
from mfrl.solvers.optimisers.iterate import Iterate, P, Simplices
from mfrl.support.checks import Floats


@dataclass(frozen=True)
class Settings:
    mirror_steps: int = 30
    clip: float = 3.0  # The most that a logit moves in a step.
    least_spread: float = 0.1  # Under this, what had set the unit, such as a penalty, has died out.
    failures: int = 3  # Of plain steps in a row. After the second it tries mirror descent again.


SETTINGS = Settings()


class Descent(Iterate[P]):
    def __init__(self, function: Callable[[Floats], P], space: Simplices) -> None:
        super().__init__(function, space, lbfgs.SETTINGS.memory)

    def start(self, logits: Floats | float, mirror: bool = True) -> None:
        """Begins afresh at these logits."""
        self.hold(logits)
        self._restart(mirror)

    @property
    def is_stuck(self) -> bool:
        return self.at.failures >= SETTINGS.failures or self.at.gap == 0

    def step(self) -> bool:
        """Returns whether it found a cheaper point."""
        at, before = self.at, self.point.cost
        if at.momentum_left > 0:
            at.momentum_left -= 1
            if at.spread < SETTINGS.least_spread:
                self._rescale()
                at.rate = max(at.rate, 0.3)
            return mirror_descent.step(self, SETTINGS.clip)
        is_plain = not at.pairs
        if lbfgs.step(self, SETTINGS.clip):
            at.failures *= before - self.point.cost < 1e-3 * at.goal
            if not 1e-6 < at.spread < 1e3:  # Floats hold the advantages.
                self._restart(mirror=False)
            return True
        at.failures += is_plain
        if is_plain and at.failures == 2:
            self.refresh()
            self._restart(mirror=True)
        return False

    def _restart(self, mirror: bool) -> None:
        self._rescale()
        at = self.at
        at.rate = 1.0 if mirror else min(at.rate, 1.0) or 0.1
        at.pairs, at.pace, at.momentum_left = 0, 0, SETTINGS.mirror_steps * mirror

    def _rescale(self) -> None:
        """Takes the advantages' spread as their unit. The last trial must be the present point."""
        at = self.at
        if size := max(at.spread, 1e-3 * at.gap / (at.unit * self.weight)):
            at.unit, at.rate = at.unit * size, at.rate * size
            self.accept(self.point)
            at.spread = max(at.spread, SETTINGS.least_spread)
