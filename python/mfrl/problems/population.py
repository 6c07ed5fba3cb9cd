"""A finite model with N real agents."""

from mfrl.problems.base import FiniteProblem
from mfrl.problems.dynamics import Dynamics, dynamics_of
from mfrl.support.checks import MOST_AGENTS, as_count


class Population(FiniteProblem):
    def __init__(self, model: FiniteProblem, n_agents: int) -> None:
        super().__init__(
            model.states, model.actions, model.discount, model.horizon, model.starts, model.common_noise
        )
        self._model, self._spec = model, dynamics_of(model).spec
        self.n_agents = as_count("n_agents", n_agents, high=MOST_AGENTS)

    def __repr__(self) -> str:
        return f"{self._model!r}.population({self.n_agents})"

    def _dynamics(self) -> Dynamics:
        return dynamics_of(self._model, self.n_agents)


def model_of(problem: FiniteProblem) -> FiniteProblem:
    """The model behind a population; any other problem itself."""
    return problem._model if isinstance(problem, Population) else problem  # noqa: SLF001
