"""A population model given by an agent's transition and cost."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.base import INTERACTIONS, Crowds, FiniteProblem, Names, first_wild_cost, wild_cost_error
from mfrl.problems.noise import Noise
from mfrl.problems.population import Population
from mfrl.support.checks import (
    Floats,
    Ints,
    as_choice,
    as_finite,
    as_flag,
    as_floats,
    as_indices,
    as_laws,
    normalised,
    per_item,
    require_function,
    show,
)
from mfrl.support.memory import require_memory


class FiniteModel(FiniteProblem):
    """Agents with S states and A actions, who move by P(s' | s, a, law, z) and pay f(s, a, law, z).

    With the joint law nu[s, a] = mu[s] kernel[s, a], the population's next law is Σ nu P and its cost Σ nu f.

    Args:
        states, actions: names, or a count.
        transition: `(law, z) -> P [B, S, A, S]`, for a batch of B laws.
        cost: `(law, z) -> f [B, S, A]`. A result may leave out the batch axis, or have length 1 on any axis
            but the next state's.
        discount: under 1, unless there is a horizon.
        interaction: with "states" `law` is mu [B, S]; with "joint" it is nu [B, S, A].
        common_noise: gives `z`, [B] or [B, k]. Without it `z` is None.
        horizon: the number of steps, or None for no end.
        terminal_cost: `mu -> [B, S]`, paid at the horizon.
        time_dependent: whether `transition` and `cost` take `t` [B] as a third argument.
        starts: the laws of interest, [M, S]. The default is the uniform law.
    """

    _has_own_randomness = False

    def __init__(
        self,
        states: Names,
        actions: Names,
        transition: Callable[..., ArrayLike],
        cost: Callable[..., ArrayLike],
        *,
        discount: float,
        interaction: str = "states",
        common_noise: Noise | None = None,
        horizon: int | None = None,
        terminal_cost: Callable[[Floats], ArrayLike] | None = None,
        time_dependent: bool = False,
        starts: ArrayLike | None = None,
    ) -> None:
        super().__init__(states, actions, discount, horizon, starts, common_noise)
        require_function("transition", transition)
        require_function("cost", cost)
        self.transition, self.cost, self.terminal_cost = transition, cost, terminal_cost
        self.interaction = as_choice("interaction", interaction, INTERACTIONS)
        self.time_dependent = as_flag("time_dependent", time_dependent)
        if terminal_cost is not None:
            require_function("terminal_cost", terminal_cost)
        if horizon is None and (time_dependent or terminal_cost is not None):
            raise ValueError(
                f"{'time_dependent' if time_dependent else 'terminal_cost'} needs a horizon; give one"
            )
        self._probe()

    def step(self, mu: ArrayLike, kernel: ArrayLike, z: ArrayLike | None = None, t: ArrayLike = 0) -> Floats:
        """The next law, for one law and kernel or a batch. `z` is the noise's value, not its index."""
        return self._checked_flow(mu, kernel, z, t)[0]

    def stage_cost(
        self, mu: ArrayLike, kernel: ArrayLike, z: ArrayLike | None = None, t: ArrayLike = 0
    ) -> float | Floats:
        """The population's mean cost in one step, with the arguments of `step`."""
        return self._checked_flow(mu, kernel, z, t)[1]

    def population(self, n_agents: int) -> FiniteProblem:
        """The same problem with `n_agents` real agents, for a learner."""
        return Population(self, n_agents)

    def _with_agents(self, n_agents: int) -> FiniteProblem:
        return self.population(n_agents)

    def _move(
        self, crowds: Crowds, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Crowds, Floats]:
        return self._flow(crowds, kernels, z, t)

    def _flow(self, mu: Floats, kernels: Floats, z: Floats | None, t: Ints) -> tuple[Floats, Floats]:
        """The next laws and the costs of a batch of any size."""
        laws, costs = np.empty_like(mu), np.empty(len(mu))
        for first in range(0, len(mu), self._batch_size):
            part = slice(first, first + self._batch_size)
            nu = mu[part, :, None] * kernels[part]
            law = nu if self.interaction == "joint" else mu[part]
            transition, cost = self._coefficients(law, None if z is None else z[part], t[part])
            laws[part] = np.einsum("bsa,bsan->bn", nu, transition)
            costs[part] = np.einsum("bsa,bsa->b", nu, cost)
        laws /= np.einsum("bs->b", laws)[:, None]  # Rounding would otherwise add up over a long run.
        return laws, costs

    def _checked_flow(
        self, mu: ArrayLike, kernel: ArrayLike, z: ArrayLike | None, t: ArrayLike
    ) -> tuple[Floats, Floats]:
        noise = self.common_noise
        if z is None and noise is not None:
            raise ValueError(
                f"this model has common noise, so give z: a value such as {show(noise.values[0])}"
            )
        given = {
            "mu": (as_laws("mu", mu, self.n_states), (self.n_states,)),
            "kernel": (self._spec.as_kernels("kernel", kernel), self._spec.kernel_shape),
            "t": (as_indices("t", t, self.horizon or 2**53), ()),
        }
        if z is not None:
            given["z"] = (as_finite("z", z), () if noise is None else noise.values.shape[1:])
        sizes = [len(value) for value, tail in given.values() if value.ndim > len(tail)]
        size = next((size for size in sizes if size != 1), 1)
        batch = {name: per_item(name, value, size, tail) for name, (value, tail) in given.items()}
        laws, costs = self._flow(batch["mu"], batch["kernel"], batch.get("z"), batch["t"])
        return (laws, costs) if sizes else (laws[0], costs[0])

    def _final_costs(self, crowds: Crowds) -> Floats:
        costs = np.zeros(len(crowds))
        if self.terminal_cost is None:
            return costs
        for first in range(0, len(crowds), self._batch_size):
            mu = crowds[first : first + self._batch_size]
            cost = self._shaped("terminal_cost", self.terminal_cost(mu.copy()), len(mu), "S")
            if (at := first_wild_cost(cost)) is not None:
                what = f"terminal_cost in state {self.states[at[1]]!r}, at the law {show(mu[at[0]])},"
                raise wild_cost_error(what, cost[at])
            costs[first : first + len(mu)] = np.einsum("bs,bs->b", mu, cost)
        return costs

    def _coefficients(self, law: Floats, z: Floats | None, t: Ints) -> tuple[Floats, Floats]:
        """Checked P [B, S, A, S] and f [B, S, A]. An axis that the user left at length 1 stays so."""

        def call(function: Callable[..., ArrayLike]) -> ArrayLike:
            # Copies, so that a function that writes to its arguments harms nothing.
            times = [t.copy()] if self.time_dependent else []
            return function(law.copy(), None if z is None else z.copy(), *times)

        def place(at: tuple[int, ...]) -> str:
            item, state, action = at
            text = f"state {self.states[state]!r} under action {self.actions[action]!r}, at the law {show(law[item])}"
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

    def _probe(self) -> None:
        """Tries the user's functions on a batch whose size cannot pass for another axis."""
        noise = self.common_noise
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
        law, t = nu if self.interaction == "joint" else mu, np.arange(batch) % (self.horizon or 1)
        among_others = [np.array(result[-1]) for result in self._coefficients(law, z, t)]
        last = np.full(batch, -1)
        alone = self._coefficients(law[last], None if z is None else z[last], t[last])
        for name, first, second in zip(("transition", "cost"), among_others, alone, strict=True):
            if np.abs(first - second[-1]).max() > 1e-4 * np.abs(first).max():
                warnings.warn(
                    f"{name} gave two results for one law, so answers will be wrong. It must not be random, nor mix "
                    "the laws of a batch: look for a sum without axis=, or mu[i] for mu[:, i]",
                    stacklevel=3,
                )
        self._final_costs(mu)
