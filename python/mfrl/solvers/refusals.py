"""The reasons for which a solver may not take a problem, in the words of the error that the user gets.

Each solver has a function `why_not(problem)`, which returns such a reason, or None if the solver takes the problem. It
is built from the functions here, whose argument `solver` is the name to put in the message. That one function decides
whether the solver raises an error and whether `solve` runs it, and the manual's table of solvers is tested against it.
"""

import numpy as np

from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics


def refuse(reason: str | None) -> None:
    """Raise a `ValueError` with the reason, if there is one."""
    if reason is not None:
        raise ValueError(reason)


def needs_a_model(solver: str, problem: Dynamics) -> str | None:
    """Return a reason if the problem can only be sampled, so that one agent's transition and cost are unknown."""
    if isinstance(problem, ModelDynamics):
        return None
    if isinstance(problem, ContinuousDynamics):
        return f"{solver} needs the transition and the cost of a FiniteModel; give a ContinuousModel to solve"
    return f"{solver} needs the transition and the cost of a FiniteModel; ddpg learns from samples alone"


def needs_a_model_or_a_grid(solver: str, problem: Dynamics) -> str | None:
    """Do the same for a solver that also takes a `ContinuousModel`, whose grid is a finite model."""
    return None if isinstance(problem, ContinuousDynamics) else needs_a_model(solver, problem)


def no_average(solver: str, problem: Dynamics) -> str | None:
    """Return a reason if the objective is the long-run average."""
    if not problem.objective.is_average:
        return None
    return (
        f'{solver} takes no discount="average". Use solve or backprop, or give the model a discount under 1'
    )


def only_constant_budgets(solver: str, problem: Dynamics) -> str | None:
    """Return a reason if the problem has any limit other than budgets that are the same in every step.

    A *budget* limits what the population uses in a step, and its limit may vary by step. A *stock* is a budget for the
    whole horizon, and a *cap* is a limit on the law itself. Varying budgets, stocks and caps are all refused here.
    """
    budgets = problem.spec.budgets
    caps = problem.spec.caps
    if budgets is not None and budgets.vary:
        # Name the first budget that is to blame. `given` has the user's `Budget` objects. A limit that varies by step
        # is an array, and a stock has `over="horizon"`.
        name = next(
            name
            for name, budget in zip(budgets.names, budgets.given, strict=True)
            if np.ndim(budget.limit) > 0 or budget.over != "step"
        )
        limit = f"stock or limit that varies by step, such as the budget {name!r}"
    elif caps is not None:
        limit = f"caps, such as {caps.names[0]!r}"
    else:
        return None
    return f"{solver} takes no {limit}. Use solve, backprop or pontryagin on a FiniteModel"
