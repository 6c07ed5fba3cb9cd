"""The forward-backward benchmark: the best plan from one start."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfrl.policies.base import Policy
from mfrl.policies.open_loop import OpenLoopPolicy
from mfrl.problems.dynamics import ModelDynamics, mean_field_of
from mfrl.problems.finite import FiniteModel
from mfrl.problems.spec import Spec
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.loop import Arrays, Callback, History, Run
from mfrl.solvers.planning.adjoint import Sweep, forward_backward
from mfrl.support.chances import softmax
from mfrl.support.checks import Floats, as_count, as_law, as_number
from mfrl.support.memory import require_memory

_STEPS_PER_ROUND = 60
_ANNEALING_STEPS = 500
_KINK_GAP = 0.01  # On a smooth cost, the gap is far under this share after a few rounds.


@dataclass(frozen=True, repr=False, eq=False)
class OpenLoopSolution:
    """A plan from one start. The problem is not convex, so it is at best a local optimum.

    Attributes:
        cost: its true discounted cost.
        kernels: [T, S, A].
        laws: [T + 1, S].
        adjoint: [T + 1, S], the derivative of the cost from t on in the law; `adjoint[t] @ laws[t]` is that cost.
        converged: whether Pontryagin's condition holds to `tol`. At a kink of the cost it may never do.
    """

    cost: float
    kernels: Floats
    laws: Floats
    adjoint: Floats
    converged: bool
    history: Arrays
    _spec: Spec

    def __repr__(self) -> str:
        verdict = "converged to a local optimum" if self.converged else "not converged; the search is local"
        return f"OpenLoopSolution(cost={self.cost:.6g}, {verdict})"

    @property
    def policy(self) -> Policy:
        """Takes `kernels[t]`, whatever the law."""
        return OpenLoopPolicy(self._spec, self.kernels)


def pontryagin(
    model: FiniteModel,
    mu0: ArrayLike,
    horizon: int | None = None,
    *,
    iterations: int = 20,
    tol: float = 1e-5,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> OpenLoopSolution:
    """Finds a local optimum among sequences of kernels from `mu0`, for a model without common noise.

    The adjoint p_t = ∂stage/∂mu + discount (∂next/∂mu)ᵀ p_{t+1} includes the effect through the law, so this is
    the social optimum, and not the selfish equilibrium.

    Args:
        horizon: as in `evaluate`.
        iterations: the most rounds, of up to 60 L-BFGS-B steps each.
        tol: it has converged when, to first order, no other plan saves more than this share of the cost.

    The history has `cost`, and that saving as `gap`.
    """
    dynamics = mean_field_of(model, "ddpg learns from samples alone")
    if dynamics.noise is not None:
        raise ValueError(
            "pontryagin plans ahead, so the model must have no common noise. Build it without; a config does "
            "that for a function that takes common_noise=False"
        )
    steps = as_count("horizon", dynamics.run_length(horizon))
    size = dynamics.n_states * dynamics.n_actions
    require_memory(
        f"a plan of {steps:,} steps",
        600 * steps * size + 64 * size**2 * dynamics.n_states,
        "Shorten the horizon.",
    )
    run = _Search(
        dynamics, as_law("mu0", mu0, dynamics.n_states), steps, as_number("tol", tol, 0, above=True)
    )
    history, total = History(callback), as_count("iterations", iterations)
    arguments_checked()
    run.drive("pontryagin", total, history, progress, rows=total)
    best = run.current()
    return OpenLoopSolution(
        best.cost, best.kernels, best.laws, best.adjoint, run.is_optimal(), history.arrays(), dynamics.spec
    )


class _Search(Run):
    def __init__(self, model: ModelDynamics, mu0: Floats, steps: int, tol: float) -> None:
        self._model, self._mu0, self._tol = model, mu0, tol
        self._kernels = np.full((steps, *model.spec.kernel_shape), 1 / model.n_actions)
        self._sweep: Sweep | None = None
        self.state = {"kernels": self._kernels, "finished": np.array(False), "annealed": np.array(False)}

    def current(self) -> Sweep:
        if self._sweep is None:
            self._sweep = self._run(self._kernels.copy())
        return self._sweep

    def is_optimal(self) -> bool:
        return self.current().gap <= self._tol * self.current().magnitude

    def has_converged(self) -> bool:
        return bool(self.state["finished"])

    def report(self, done: int) -> Mapping[str, float]:
        return {"cost": self.current().cost, "gap": self.current().gap}

    def advance(self, first: int, count: int) -> None:
        before = self.current()
        after = self._settle(self._descend(self._settle(before) if first == 0 else before))
        stalled = before.cost - after.cost <= 1e-13 * before.magnitude
        if after.gap > _KINK_GAP * after.magnitude and (stalled or first >= 2) and not self.state["annealed"]:
            after, stalled = min(after, self._anneal(), key=lambda sweep: sweep.cost), False
            self.state["annealed"][...] = True
        elif self.state["annealed"]:
            stalled = before.cost - after.cost <= self._tol * before.magnitude
        self._sweep, self._kernels[...] = after, after.kernels
        self.state["finished"][...] = self.is_optimal() or stalled

    def _anneal(self) -> Sweep:
        """Starts afresh with Adam on logits and a falling rate. It steps across the kinks that stop L-BFGS-B."""
        logits, mean, square = np.zeros((3, *self._kernels.shape))
        best = sweep = self._run(softmax(logits))
        for step in range(_ANNEALING_STEPS):
            regret = sweep.hamiltonian - (sweep.kernels * sweep.hamiltonian).sum(axis=2, keepdims=True)
            slope = sweep.weights[:, :, None] * sweep.kernels * regret / (best.magnitude or 1)
            mean += 0.2 * (slope - mean)
            square += 0.05 * (slope**2 - square)
            rate = 0.3 * np.cos(np.pi / 2 * step / _ANNEALING_STEPS) ** 2
            logits -= rate * mean / (np.sqrt(square / (1 - 0.95 ** (step + 1))) + 1e-14)
            sweep = self._run(softmax(logits))
            best = sweep if sweep.cost < best.cost else best
        return best

    def _run(self, kernels: Floats) -> Sweep:
        return forward_backward(self._model, self._mu0, kernels)

    def _settle(self, sweep: Sweep) -> Sweep:
        """Takes the best action everywhere, or else where gradients cannot see: in empty states and late steps."""
        for negligible in (np.inf, 1e-9):
            for _ in range(3):
                best = np.eye(self._model.n_actions)[sweep.hamiltonian.argmin(axis=2)]
                kernels = np.where(sweep.weights[:, :, None] < negligible, best, sweep.kernels)
                if np.array_equal(kernels, sweep.kernels):
                    break
                trial = self._run(kernels)
                if trial.cost > sweep.cost + 1e-14 * sweep.magnitude:
                    break
                sweep = trial
        return sweep

    def _descend(self, start: Sweep) -> Sweep:
        """L-BFGS-B on stick-breaking shares: each action, from the worst on, takes a share of what is left.

        In that order, whatever an action gives up goes to better ones, so no corner traps the search.
        """
        from scipy.optimize import Bounds, minimize

        if start.gap == 0:
            return start
        order = np.argsort(-start.hamiltonian, axis=2, kind="stable")
        ordered = np.take_along_axis(start.kernels, order, axis=2)
        left = np.cumsum(ordered[:, :, ::-1], axis=2)[:, :, :0:-1]
        first_shares = np.divide(ordered[:, :, :-1], left, out=np.zeros_like(left), where=left > 0)
        # In these units, late steps and small states are about as curved as the others.
        discounts = np.maximum(self._model.discount ** np.arange(len(order)), 1e-20)
        units = np.sqrt(discounts[:, None] * (start.laws[:-1] + 0.01))[:, :, None] * np.ones_like(left)
        scale, best = start.magnitude + start.gap / 100, start

        def cost_and_gradient(point: Floats) -> tuple[float, Floats]:
            nonlocal best
            shares = np.concatenate(
                [np.clip(point.reshape(units.shape) / units, 0, 1), np.ones_like(units[:, :, :1])], 2
            )
            reaching = np.cumprod(1 - np.insert(shares[:, :, :-1], 0, 0, axis=2), axis=2)
            kernels = np.empty_like(shares)
            np.put_along_axis(kernels, order, shares * reaching, axis=2)
            sweep = self._run(kernels)
            best = sweep if sweep.cost < best.cost else best
            prices = np.take_along_axis(sweep.hamiltonian, order, axis=2)
            gradient, rest = np.empty_like(units), prices[:, :, -1]
            for a in reversed(range(units.shape[2])):
                gradient[:, :, a] = sweep.weights * reaching[:, :, a] * (prices[:, :, a] - rest)
                rest = rest + shares[:, :, a] * (prices[:, :, a] - rest)
            return (sweep.cost - start.cost) / scale, (gradient / units).ravel() / scale

        options = {
            "maxiter": _STEPS_PER_ROUND,
            "maxfun": 2 * _STEPS_PER_ROUND,
            "maxcor": 20,
            "ftol": 1e-15,
            "gtol": 1e-3 * self._tol,
        }
        minimize(
            cost_and_gradient,
            (first_shares * units).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, units.ravel()),
            options=options,
        )
        return best
