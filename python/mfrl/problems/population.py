"""A finite model with N real agents."""

from typing import TYPE_CHECKING

import numpy as np

from mfrl._core import native
from mfrl.problems.base import Crowds, FiniteProblem
from mfrl.support.checks import MOST_AGENTS, Floats, Ints, as_count
from mfrl.support.seeds import draw_key

if TYPE_CHECKING:
    from mfrl.problems.finite import FiniteModel


def draw_counts(laws: Floats, n_agents: int, rng: np.random.Generator) -> Ints:
    return native.split_counts(np.full((len(laws), 1), n_agents), laws[:, None], draw_key(rng))[:, 0]


class Population(FiniteProblem):
    """Keeps only the number of agents in each state, so the time of a step does not grow with N."""

    def __init__(self, model: "FiniteModel", n_agents: int) -> None:
        super().__init__(
            model.states, model.actions, model.discount, model.horizon, model.starts, model.common_noise
        )
        self._model = model
        self.n_agents = as_count("n_agents", n_agents, high=MOST_AGENTS)

    def __repr__(self) -> str:
        return f"{self._model!r}.population({self.n_agents})"

    def _with_agents(self, n_agents: int) -> FiniteProblem:
        return Population(self._model, n_agents)

    def _draw(self, laws: Floats, rng: np.random.Generator) -> Crowds:
        return draw_counts(laws, self.n_agents, rng)

    def _place(self, laws: Floats, rng: np.random.Generator) -> Crowds:
        return native.nearest_counts(laws, self.n_agents)

    def _laws(self, crowds: Crowds) -> Floats:
        return crowds / self.n_agents

    def _final_costs(self, crowds: Crowds) -> Floats:
        return self._model._final_costs(self._laws(crowds))

    def _move(
        self, crowds: Crowds, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Crowds, Floats]:
        acting = native.split_counts(crowds, kernels, draw_key(rng))
        nu = acting / self.n_agents
        law = nu if self._model.interaction == "joint" else self._laws(crowds)
        transition, cost = self._model._coefficients(law, z, t)
        return native.move_counts(acting, transition, draw_key(rng)), np.einsum("bsa,bsa->b", nu, cost)
