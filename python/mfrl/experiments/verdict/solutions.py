"""Looks up the solutions that an experiment's solvers have produced.

An experiment has a list of solvers (the config's `[[solver]]` sections), and a list of *starts*, the initial laws from
which policies are evaluated. Most solvers give one feedback policy, which serves every start. `pontryagin` and
`equilibrium` give a *plan*, a fixed sequence of decisions for one start, and so are run once for each start.
"""

from collections.abc import Mapping
from typing import Any

from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.experiment import Experiment

# Each solver's solutions, by its label. The list has a single solution, or one for each start or for each repeat.
Solutions = Mapping[str, list[Any]]


def planner_of(experiment: Experiment, method: str = "pontryagin") -> Solver | None:
    """Return the first solver of that method that has a plan for each start, or None if there is none."""
    for solver in experiment.solvers:
        if solver.plans_each_start and solver.method == method and solver.cautious_of is None:
            return solver
    return None


def solution_for(solver: Solver, solutions: Solutions, start_index: int) -> Any:
    """Return the solver's solution that applies to one of the experiment's starts."""
    return solutions[solver.label][start_index if solver.plans_each_start else 0]


def has_value_function(solution: object) -> bool:
    """Return whether `solution.value` is a function of the law. That of a stationary equilibrium is an array."""
    return callable(getattr(solution, "value", None))


def benchmark_for(experiment: Experiment, solutions: Solutions, start_index: int) -> Any:
    """Return the `pontryagin` plan from one start, or None if there is no such plan or it has not converged."""
    planner = planner_of(experiment)
    if planner is None:
        return None
    plan = solution_for(planner, solutions, start_index)
    return plan if plan.converged else None
