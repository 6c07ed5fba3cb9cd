"""The functions that a config's `[[solver]]` section can name as its `method`.

Most are the public solvers of `solvers/registry.py`. The few that are defined here have arguments that a config can
give. `mfrl list` prints the first line of each one's docstring.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mfrl.learning import learn as learning
from mfrl.problems.lq.model import LQModel
from mfrl.problems.lq.results import LQSolution
from mfrl.problems.statement.population import model_of
from mfrl.solvers import registry
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.lq.policy_gradient import policy_gradient
from mfrl.solvers.solution import Solution
from mfrl.solvers.solve import solve


def riccati(model: LQModel, horizon: int | None = None) -> LQSolution:
    """Solves an LQ model exactly; with a horizon, which must be that of the evaluation, step by step."""
    if not isinstance(model, LQModel):
        raise TypeError(f"riccati needs an LQModel, not {type(model).__name__}")
    arguments_checked()
    return model.solve(horizon)


@dataclass(frozen=True)
class Rule:
    """A user's own function as a policy. It takes the place of a solver's solution in a run's results."""

    policy: Callable[..., Any]


def rule(problem: object, name: str) -> None:
    """Judges a function of your own, "my_model.py:my_rule", beside the solvers."""


def learn(
    problem: Any,
    world: Any = None,
    n_agents: int | None = None,
    *,
    episodes: int = 20,
    horizon: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Learns by acting: in a world of your own, "my_model.py:MyWorld", or among n_agents of the model."""
    model: Any = model_of(problem)
    return learning.learn(model, world, episodes=episodes, horizon=horizon, seed=seed, progress=progress)


_SOLVERS: list[Callable[..., Any]] = [
    solve,
    *(method.solver for method in registry.METHODS if method.solver is not None),
    learn,
    policy_gradient,
    riccati,
    rule,
]
METHODS = {solver.__name__: solver for solver in _SOLVERS}

# A run sets the first two itself. In a config, a section with method = "rule" takes the place of the third.
# The last is an array of kernels, which is for programs.
_NOT_IN_CONFIGS = ("callback", "progress", "extra", "first")


def arguments_of(method: str) -> dict[str, inspect.Parameter]:
    """Return the parameters of a method that a config can give, by name. The first is always the problem."""
    _, *parameters = inspect.signature(METHODS[method]).parameters.values()
    return {parameter.name: parameter for parameter in parameters if parameter.name not in _NOT_IN_CONFIGS}
