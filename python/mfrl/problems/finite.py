"""A population model given by an agent's transition and cost."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from mfrl.problems.base import INTERACTIONS, FiniteProblem, Names
from mfrl.problems.flows import MeanField
from mfrl.problems.functions import Functions
from mfrl.problems.noise import Noise
from mfrl.problems.population import Population
from mfrl.support.checks import (
    Floats,
    as_choice,
    as_finite,
    as_flag,
    as_indices,
    as_laws,
    per_item,
    require_function,
    show,
)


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
        self._dynamics().functions.probe(common_noise)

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

    def _dynamics(self) -> MeanField:
        functions = Functions(
            self._current_spec,
            self.transition,
            self.cost,
            self.terminal_cost,
            self.interaction == "joint",
            self.time_dependent,
        )
        return MeanField(functions, self.common_noise, self.starts)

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
        laws, costs = self._dynamics().flow(batch["mu"], batch["kernel"], batch.get("z"), batch["t"])
        return (laws, costs) if sizes else (laws[0], costs[0])
