"""Calls a finite model's functions, and checks what they return."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.costs import first_wild_cost, wild_cost_error
from mfrl.problems.noise import Noise
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints, as_floats, normalised, show
from mfrl.support.memory import require_memory


class Functions:
    def __init__(
        self,
        spec: Spec,
        transition: Callable[..., ArrayLike],
        cost: Callable[..., ArrayLike],
        terminal_cost: Callable[[Floats], ArrayLike] | None,
        joint: bool,
        time_dependent: bool,
    ) -> None:
        self.spec, self.joint, self.time_dependent = spec, joint, time_dependent
        self.transition, self.cost, self.terminal_cost = transition, cost, terminal_cost
        self.n_states, self.n_actions = spec.kernel_shape
        self.batch_size = min(8192, 1 + 2**18 // (self.n_states**2 * self.n_actions))

    def final_costs(self, crowds: Floats) -> Floats:
        costs = np.zeros(len(crowds))
        if self.terminal_cost is None:
            return costs
        for first in range(0, len(crowds), self.batch_size):
            mu = crowds[first : first + self.batch_size]
            cost = self._shaped("terminal_cost", self.terminal_cost(mu.copy()), len(mu), "S")
            if (at := first_wild_cost(cost)) is not None:
                what = f"terminal_cost in state {self.spec.states[at[1]]!r}, at the law {show(mu[at[0]])},"
                raise wild_cost_error(what, cost[at])
            costs[first : first + len(mu)] = np.einsum("bs,bs->b", mu, cost)
        return costs

    def coefficients(self, law: Floats, z: Floats | None, t: Ints) -> tuple[Floats, Floats]:
        """Checked P [B, S, A, S] and f [B, S, A]. An axis that the user left at length 1 stays so."""

        def call(function: Callable[..., ArrayLike]) -> ArrayLike:
            # Copies, so that a function that writes to its arguments harms nothing.
            times = [t.copy()] if self.time_dependent else []
            return function(law.copy(), None if z is None else z.copy(), *times)

        def place(at: tuple[int, ...]) -> str:
            item, state, action = at
            text = f"state {self.spec.states[state]!r} under action {self.spec.actions[action]!r}"
            text += f", at the law {show(law[item])}"
            text += "" if z is None else f", z={show(np.asarray(z[item]))}"
            return text + (f", t={t[item]}," if self.time_dependent else ",")

        transition = self._shaped("transition", call(self.transition), len(law), "SAS")
        transition = normalised(transition, lambda at: f"the transition from {place(at)}")
        cost = self._shaped("cost", call(self.cost), len(law), "SA")
        if (at := first_wild_cost(cost)) is not None:
            raise wild_cost_error(f"the cost in {place(at)}", cost[at])
        return transition, cost

    def _shaped(self, name: str, result: object, batch: int, axes: str) -> Floats:
        array = as_floats(f"the result of {name}", result)
        full = (batch, *(self.n_states if axis == "S" else self.n_actions for axis in axes))
        shape = (1,) * (len(full) - array.ndim) + array.shape
        if (
            array.ndim not in (0, len(axes), len(full))
            or any(found not in (1, wanted) for found, wanted in zip(shape, full, strict=True))
            or (axes == "SAS" and shape[-1] != self.n_states)
        ):
            raise ValueError(
                f"{name} returned shape {array.shape} for a batch of {batch} laws, and must return "
                f"[B, {', '.join(axes)}] = {full}. Only the batch axis may be left out; give an axis that does "
                "not matter length 1, as in by_state[:, None] or by_action[None, :]"
                + (", but for the next state's" if axes == "SAS" else "")
            )
        return array.reshape(shape)

    def probe(self, noise: Noise | None) -> None:
        """Tries the user's functions on a batch whose size cannot pass for another axis."""
        lengths = (self.n_states, self.n_actions, *(() if noise is None else noise.values.shape[1:]))
        batch = next(size for size in itertools.count(5) if size not in lengths)
        require_memory(
            f"a transition of {self.n_states} states and {self.n_actions} actions",
            32 * batch * self.n_states**2 * self.n_actions,
            "A Simulator needs no transition table.",
        )
        rng = np.random.default_rng(0)
        mu = rng.dirichlet(np.ones(self.n_states), batch)
        nu = mu[:, :, None] * rng.dirichlet(np.ones(self.n_actions), (batch, self.n_states))
        z = None if noise is None else noise.values[np.arange(batch) % len(noise.values)]
        law, t = nu if self.joint else mu, np.arange(batch) % (self.spec.horizon or 1)
        among_others = [np.array(result[-1]) for result in self.coefficients(law, z, t)]
        last = np.full(batch, -1)
        alone = self.coefficients(law[last], None if z is None else z[last], t[last])
        for name, first, second in zip(("transition", "cost"), among_others, alone, strict=True):
            if np.abs(first - second[-1]).max() > 1e-4 * np.abs(first).max():
                warnings.warn(
                    f"{name} gave two results for one law, so answers will be wrong. It must not be random, nor mix "
                    "the laws of a batch: look for a sum without axis=, or mu[i] for mu[:, i]",
                    stacklevel=3,
                )
        self.final_costs(mu)
