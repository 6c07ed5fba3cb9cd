"""The discounted linear-quadratic regulator: its cost, its policy gradient and its Riccati equation.

A mean field LQ model splits into two such ordinary problems, which `system.py` builds: one for an agent's deviation
from the population's mean, and one for that mean. Error messages call each of them a "half" of the model.

The state x has d components and the control u has l. With the discount γ and a gain K of shape [l, d]:

    x' = A x + B u + noise,    step cost = xᵀQx + uᵀRu + 2 xᵀNu,    u = -K x

**The cost of a gain** follows from a Lyapunov equation. It is finite if K *stabilises* the problem, which means that
all eigenvalues of the closed loop F lie inside the unit circle.

    F = √γ (A - B K)                                the discounted closed loop
    C = Q + KᵀRK - NK - KᵀNᵀ                        one step from x costs xᵀCx
    P = C + FᵀPF                                    the value matrix: without noise, all steps from x cost xᵀPx
    W = E[x₀x₀ᵀ] + γ / (1 - γ) Cov(noise)           the second moment that the start and the noise put in
    J(K) = trace(P W)

**The gradient** also needs the discounted sum of the state's second moments, Σ = W + FΣFᵀ:

    G = R + γ BᵀPB,    H = γ BᵀPA + Nᵀ              u enters the Q-function as uᵀGu + 2 uᵀHx
    ∇J(K) = 2 (G K - H) Σ

**The optimal gain** is K = G⁻¹H. With that K, the equation for P is the discrete algebraic Riccati equation.

**With a horizon** the step cost may be *indefinite*, that is, negative for some x and u. An optimum then still exists
if in each step the matrix G, the *pivot* of the recursion, is positive definite.

References:
    Carmona and Laurière, *Mean Field Reinforcement Learning*.
    Fazel, Ge, Kakade and Mesbahi (2018), "Global convergence of policy gradient methods for the linear quadratic
    regulator".
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfrl._core import native
from mfrl.linalg import solve_discrete_are, solve_discrete_lyapunov
from mfrl.problems.lq.matrices import why_not_positive
from mfrl.support.checks import Floats

_NEGLIGIBLE_MOMENT = 1e-300  # A second moment this small is about to underflow, so later steps add no cost.


@dataclass(frozen=True)
class Subproblem:
    """One discounted linear-quadratic regulator, in the notation of the module's docstring."""

    gain_name: str  # For messages: "K" in the deviation's problem, and "L" in the mean's.
    A: Floats  # [d, d]
    B: Floats  # [d, l]
    Q: Floats  # [d, d]
    R: Floats  # [l, l]
    discount: float
    initial_moment: Floats  # E[x₀x₀ᵀ], [d, d].
    noise_cov: Floats  # The covariance of one step's noise, [d, d].
    N: Floats | None = None  # [d, l], or None if the cost has no cross term.

    @property
    def cross_term(self) -> Floats:
        """N, or zeros if there is none."""
        return np.zeros(self.B.shape) if self.N is None else self.N

    @property
    def needs_horizon(self) -> bool:
        """Whether every gain has an infinite cost without a horizon, because noise is never discounted."""
        return self.discount == 1 and bool(self.noise_cov.any())

    @cached_property
    def why_indefinite(self) -> str | None:
        """A message that names the matrix to blame if the step cost is indefinite, and otherwise None."""
        Q, R, N = ("Q", "R", "N") if self.gain_name == "K" else ("Q + Q_bar", "R + R_bar", "N + N_bar")
        whole = np.block([[self.Q, self.cross_term], [self.cross_term.T, self.R]])
        return (
            why_not_positive(Q, self.Q)
            or why_not_positive(R, self.R, definite=True)
            or why_not_positive(f"the cost's matrix [[Q, N], [Nᵀ, R]], with {N} for N,", whole)
        )

    def require_definite_cost(self) -> None:
        """Raise an error if the step cost is indefinite, which only the methods with a horizon can take."""
        if self.why_indefinite:
            raise ValueError(
                f"{self.why_indefinite}. An indefinite cost needs a horizon, as in model.solve(horizon=...)"
            )

    def source_moment(self) -> Floats:
        """Return W, the second moment of the first state plus the discounted sum of the noises' covariances.

        Every cost without a horizon needs W, so this also raises the errors that ask for a horizon.
        """
        self.require_definite_cost()
        if self.needs_horizon:
            raise ValueError("with discount=1 and noise in every step the cost is infinite; give a horizon")
        if self.discount == 1:
            return self.initial_moment
        return self.initial_moment + self.discount / (1 - self.discount) * self.noise_cov

    def closed_loop(self, gain: Floats) -> Floats:
        """Return F = √γ (A - B K)."""
        return math.sqrt(self.discount) * (self.A - self.B @ gain)

    def is_stabilised_by(self, gain: Floats) -> bool:
        return native.is_stable(self.closed_loop(gain))

    def step_cost_matrix(self, gain: Floats) -> Floats:
        """Return the symmetric matrix C for which one step from x costs xᵀCx."""
        C = self.Q + gain.T @ self.R @ gain
        if self.N is not None:
            C = C - 2 * self.N @ gain  # Its symmetric part is NK + KᵀNᵀ.
        return _symmetric_part(C)

    def value_matrix(self, gain: Floats) -> Floats:
        """Return the solution P of P = C + FᵀPF, for a stabilising gain."""
        return solve_discrete_lyapunov(self.closed_loop(gain).T, self.step_cost_matrix(gain))

    def cost(self, gain: Floats) -> float:
        """Return J(K), the expected discounted cost of all steps. It is inf if the gain does not stabilise."""
        W = self.source_moment()
        if not self.is_stabilised_by(gain):
            return math.inf
        return float(np.vdot(self.value_matrix(gain), W))  # For symmetric matrices, vdot is trace(P W).

    def finite_horizon_cost(self, gains: Floats, horizon: int, terminal: Floats) -> float:
        """Return the expected discounted cost of `horizon` steps, plus the terminal cost xᵀ terminal x.

        `gains` is one gain [l, d] for all steps, or one for each step [horizon, l, d]. They need not stabilise: the
        result is inf only if it overflows.
        """
        varies_by_step = gains.ndim == 3
        moment = self.initial_moment  # At step t it is γ^t E[x xᵀ].
        total = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(horizon):
                if t == 0 or varies_by_step:
                    gain = gains[t] if varies_by_step else gains
                    F = self.closed_loop(gain)
                    C = self.step_cost_matrix(gain)
                total += float(np.vdot(C, moment))
                moment = F @ moment @ F.T + self.discount ** (t + 1) * self.noise_cov
                if not math.isfinite(total) or np.abs(moment).max() < _NEGLIGIBLE_MOMENT:
                    break
            if terminal.any():
                total += float(np.vdot(terminal, moment))
        return total if math.isfinite(total) else math.inf

    def gradient(self, gain: Floats, kind: str) -> Floats:
        """Return the gradient of J at a stabilising gain, or a preconditioned form of it. The shape is [l, d].

        The kinds are:
            "exact": 2 (G K - H) Σ, the gradient itself.
            "natural": 2 (G K - H), the natural policy gradient.
            "gauss_newton": 2 G⁻¹ (G K - H). A step of 1/2 against it gives G⁻¹H, which is policy iteration.
        """
        self.require_definite_cost()
        if not self.is_stabilised_by(gain):
            raise np.linalg.LinAlgError(
                f"{self.gain_name} does not stabilise its half of the model, so the cost is infinite and has no "
                "gradient"
            )
        G, H = self._q_function_terms(self.value_matrix(gain))
        natural_gradient = 2 * (G @ gain - H)
        if kind == "natural":
            return natural_gradient
        if kind == "gauss_newton":
            return np.asarray(np.linalg.solve(G, natural_gradient), np.float64)
        Sigma = solve_discrete_lyapunov(self.closed_loop(gain), self.source_moment())
        return natural_gradient @ Sigma

    def optimum(self) -> tuple[Floats, Floats]:
        """Return the best stabilising gain and its value matrix P, from the algebraic Riccati equation."""
        root = math.sqrt(self.discount)  # Scaling A and B by √γ gives the equation without a discount.
        try:
            P = solve_discrete_are(root * self.A, root * self.B, self.Q, self.R, s=self.N)
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(
                f"there is no optimal {self.gain_name}: its half of the model cannot be stabilised, or has a mode on "
                "the edge of stability that the cost does not see"
            ) from error
        return self._greedy_gain(P), P

    def finite_horizon_optimum(self, horizon: int, terminal: Floats) -> tuple[Floats, Floats]:
        """Return the best gains [horizon, l, d] and their value matrices [horizon + 1, d, d].

        This is the Riccati recursion. It starts from P = terminal, and goes from the last step to the first.
        """
        # With a definite cost every pivot is positive, and a test could fail only by rounding.
        needs_test = self.why_indefinite or why_not_positive("terminal", terminal)
        P = terminal
        gains = []
        value_matrices = [P]
        with np.errstate(over="ignore", invalid="ignore"):
            for step in reversed(range(horizon)):
                if needs_test:
                    self._require_positive_pivot(P, step)
                gain = self._greedy_gain(P)
                F = self.closed_loop(gain)
                P = _symmetric_part(self.step_cost_matrix(gain) + F.T @ P @ F)
                gains.append(gain)
                value_matrices.append(P)
        if not np.isfinite(P).all():
            raise np.linalg.LinAlgError(
                f"the cost overflows within horizon={horizon}, as {self.gain_name} cannot stabilise its half"
            )
        return np.array(gains[::-1]), np.array(value_matrices[::-1])

    def _require_positive_pivot(self, P: Floats, step: int) -> None:
        """Raise an error if a step that is followed by the value matrix P has no best control."""
        pivot, _ = self._q_function_terms(P)
        if not np.isfinite(pivot).all():  # The caller reports an overflow.
            return
        name = f"the pivot R + discount BᵀPB of {self.gain_name} in step {step}"
        if reason := why_not_positive(name, _symmetric_part(pivot), definite=True):
            raise ValueError(
                f"there is no single best control, and the cost may fall without limit: {reason}. "
                "Raise the weight on the control, or shorten the horizon"
            )

    def _greedy_gain(self, P: Floats) -> Floats:
        """Return G⁻¹H, the best gain for a step after which the value matrix is P."""
        G, H = self._q_function_terms(P)
        return np.asarray(np.linalg.solve(G, H), np.float64)

    def _q_function_terms(self, P: Floats) -> tuple[Floats, Floats]:
        """Return G = R + γ BᵀPB and H = γ BᵀPA + Nᵀ."""
        discounted_BP = self.discount * self.B.T @ P
        G = self.R + discounted_BP @ self.B
        H = discounted_BP @ self.A + self.cross_term.T
        return G, H


def _symmetric_part(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
