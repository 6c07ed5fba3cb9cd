"""The flow of a sequence of kernels, forwards, and its adjoint, backwards."""

from dataclasses import dataclass

import numpy as np

from mfrl.problems.dynamics import ModelDynamics
from mfrl.support.checks import Floats, Ints

_STEP = 1e-6


@dataclass(frozen=True)
class Sweep:
    """`hamiltonian[t, s, a]` is what the population pays, from t on, for one more agent in s who takes a.

    So ∂cost/∂kernels[t, s, a] = weights[t, s] hamiltonian[t, s, a], with weights = discount^t laws[t].
    """

    kernels: Floats
    cost: float
    laws: Floats
    adjoint: Floats
    hamiltonian: Floats
    weights: Floats
    magnitude: float  # The discounted sum of the steps' absolute costs.

    @property
    def gap(self) -> float:
        """What the best actions would save, to first order. It is 0 where Pontryagin's condition holds."""
        regret = (self.kernels * self.hamiltonian).sum(axis=2) - self.hamiltonian.min(axis=2)
        return max(0.0, float((self.weights * regret).sum()))


def forward_backward(model: ModelDynamics, mu0: Floats, kernels: Floats) -> Sweep:
    steps, discount = len(kernels), model.discount
    laws, costs = _flow(model, mu0, kernels)
    adjoint, hamiltonian = np.zeros_like(laws), np.empty_like(kernels)
    if steps == model.horizon:
        costs[-1] = model.final_costs(laws[-1:])[0]
        slopes = _slopes([model.final_costs(near[0]) - costs[-1] for near in _neighbours(laws[-1:])])
        adjoint[-1] = costs[-1] + slopes
    law_size = kernels[0].size if model.functions.joint else model.n_states
    block = max(1, model.batch_size // law_size)
    for first in reversed(range(0, steps, block)):
        times = np.arange(first, min(first + block, steps))
        moves, pays = _linearise(model, laws[times], kernels[times], times)
        for t in times[::-1]:
            hamiltonian[t] = pays[t - first] + discount * (moves[t - first] @ adjoint[t + 1])
            adjoint[t] = (kernels[t] * hamiltonian[t]).sum(axis=1)
    discounts = discount ** np.arange(steps + 1)
    weights = discounts[:-1, None] * laws[:-1]
    return Sweep(
        kernels,
        float((discounts * costs).sum()),
        laws,
        adjoint,
        hamiltonian,
        weights,
        float((discounts * np.abs(costs)).sum()),
    )


def _flow(model: ModelDynamics, mu0: Floats, kernels: Floats) -> tuple[Floats, Floats]:
    laws, costs = np.empty((len(kernels) + 1, len(mu0))), np.zeros(len(kernels) + 1)
    laws[0], times, rng = mu0, np.arange(len(kernels)), np.random.default_rng(0)
    for t in range(len(kernels)):
        now = slice(t, t + 1)
        laws[t + 1 : t + 2], costs[now] = model.move(laws[now], kernels[now], None, times[now], rng)
    return laws, costs


def _neighbours(laws: Floats) -> list[Floats]:
    """Laws [T, n] moved one and two steps toward each corner, [T, n, n]. They stay in the simplex."""
    toward = np.eye(laws.shape[1]) - laws[:, None]
    return [laws[:, None] + steps * _STEP * toward for steps in (1, 2)]


def _slopes(changes: list[Floats]) -> Floats:
    """The one-sided derivative, to second order, from the changes at the two neighbours."""
    slopes: Floats = (4 * changes[0] - changes[1]) / (2 * _STEP)
    return slopes


def _linearise(model: ModelDynamics, mu: Floats, kernels: Floats, times: Ints) -> tuple[Floats, Floats]:
    """An agent's effect on the next law [T, S, A, S] and on the cost [T, S, A]: its own, and that through the law."""
    nu, joint = mu[:, :, None] * kernels, model.functions.joint
    law = nu if joint else mu
    own = model.functions.coefficients(law, None, times)
    size = law[0].size
    nearby = [
        model.functions.coefficients(near.reshape(-1, *law.shape[1:]), None, np.repeat(times, size))
        for near in _neighbours(law.reshape(len(law), size))
    ]

    def with_effect_on_others(part: int) -> Floats:
        here = own[part]
        total: Floats = np.broadcast_to(here, nu.shape + here.shape[3:])
        if all(len(near[part]) == 1 for near in nearby):  # It does not depend on the law.
            return total
        slopes = _slopes(
            [near[part].reshape(len(law), size, *near[part].shape[1:]) - here[:, None] for near in nearby]
        )
        effect = np.einsum("tsa,tjsa...->tj...", nu, slopes)
        return np.asarray(total + effect.reshape(len(law), model.n_states, -1, *here.shape[3:]))

    return with_effect_on_others(0), with_effect_on_others(1)
