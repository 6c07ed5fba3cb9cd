"""An ordinary discounted LQ problem. A mean field one is two of them."""

import math
from dataclasses import dataclass

import numpy as np

from mfrl._core import native
from mfrl.linalg import solve_discrete_are, solve_discrete_lyapunov
from mfrl.support.checks import Floats


@dataclass(frozen=True)
class Half:
    """x' = A x + B u + noise, with the cost xᵀQx + uᵀRu and the control u = -gain x."""

    name: str
    A: Floats
    B: Floats
    Q: Floats
    R: Floats
    discount: float
    initial: Floats  # The second moment of the first state.
    noise: Floats  # The covariance of a step's noise.

    @property
    def weight(self) -> Floats:
        return self.initial + self.discount / (1 - self.discount) * self.noise

    def closed_loop(self, gain: Floats) -> Floats:
        """√discount (A - B gain)."""
        return math.sqrt(self.discount) * (self.A - self.B @ gain)

    def is_stabilised_by(self, gain: Floats) -> bool:
        return native.is_stable(self.closed_loop(gain))

    def step_cost(self, gain: Floats) -> Floats:
        return _symmetric(self.Q + gain.T @ self.R @ gain)

    def value(self, gain: Floats) -> Floats:
        """P = Q + KᵀRK + discount FᵀPF."""
        return solve_discrete_lyapunov(self.closed_loop(gain).T, self.step_cost(gain))

    def cost(self, gain: Floats) -> float:
        return float(np.vdot(self.value(gain), self.weight)) if self.is_stabilised_by(gain) else math.inf

    def cost_over(self, gain: Floats, horizon: int) -> float:
        """The cost of the first `horizon` steps, which is finite for any gain until it overflows."""
        loop, step_cost, moment, total = self.closed_loop(gain), self.step_cost(gain), self.initial, 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(1, horizon + 1):
                total += float(np.vdot(step_cost, moment))
                moment = loop @ moment @ loop.T + self.discount**t * self.noise
                if not math.isfinite(total) or np.abs(moment).max() < 1e-300:
                    break
        return total if math.isfinite(total) else math.inf

    def direction(self, gain: Floats, kind: str) -> Floats:
        """The "exact" gradient 2EΣ, the "natural" one 2E, or the "gauss_newton" one 2(R + discount BᵀPB)⁻¹E."""
        if not self.is_stabilised_by(gain):
            raise np.linalg.LinAlgError(
                f"{self.name} does not stabilise its half of the model, so the cost is infinite and has no gradient"
            )
        curvature, pull = self._quadratic(self.value(gain))
        natural = 2 * (curvature @ gain - pull)
        if kind == "gauss_newton":
            return np.asarray(np.linalg.solve(curvature, natural), np.float64)
        return (
            natural
            if kind == "natural"
            else natural @ solve_discrete_lyapunov(self.closed_loop(gain), self.weight)
        )

    def optimum(self) -> tuple[Floats, Floats]:
        """The best stabilising gain, and its P."""
        root = math.sqrt(self.discount)
        try:
            value = solve_discrete_are(root * self.A, root * self.B, self.Q, self.R)
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(
                f"there is no optimal {self.name}: its half of the model cannot be stabilised, or has a mode on the "
                "edge of stability that the cost does not see"
            ) from error
        return np.asarray(np.linalg.solve(*self._quadratic(value)), np.float64), value

    def _quadratic(self, value: Floats) -> tuple[Floats, Floats]:
        ahead = self.discount * self.B.T @ value
        return self.R + ahead @ self.B, ahead @ self.A


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
