"""The solvers that a config can name."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mfrl.learning import learn as learning
from mfrl.problems.lq.model import LQModel, LQSolution
from mfrl.problems.statement.population import model_of
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.lq.policy_gradient import policy_gradient
from mfrl.solvers.neural.backprop import backprop
from mfrl.solvers.neural.ddpg import ddpg
from mfrl.solvers.planning.equilibrium import equilibrium
from mfrl.solvers.planning.pontryagin import pontryagin
from mfrl.solvers.solution import Solution
from mfrl.solvers.solve import solve
from mfrl.solvers.tabular.q_learning import q_learning
from mfrl.solvers.tabular.value_iteration import value_iteration


def riccati(model: LQModel, horizon: int | None = None) -> LQSolution:
    """Solves an LQ model exactly; with a horizon, which must be that of the evaluation, step by step."""
    if not isinstance(model, LQModel):
        raise TypeError(f"riccati needs an LQModel, not {type(model).__name__}")
    arguments_checked()
    return model.solve(horizon)


@dataclass(frozen=True)
class Rule:
    """Stands where a solver has its solution."""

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
    """Learns the moves by acting: in a world of your own, "my_model.py:MyWorld", or among n_agents of the model."""
    model: Any = model_of(problem)
    return learning.learn(model, world, episodes=episodes, horizon=horizon, seed=seed, progress=progress)


_SOLVERS: list[Callable[..., Any]] = [
    solve,
    value_iteration,
    q_learning,
    backprop,
    ddpg,
    pontryagin,
    equilibrium,
]
_SOLVERS += [learn, policy_gradient, riccati, rule]
METHODS = {solver.__name__: solver for solver in _SOLVERS}


def arguments_of(method: str) -> dict[str, inspect.Parameter]:
    """Those that a config can give."""
    _, *parameters = inspect.signature(METHODS[method]).parameters.values()
    return {each.name: each for each in parameters if each.name not in ("callback", "progress")}
