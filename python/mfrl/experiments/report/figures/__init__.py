"""The figures of a report."""

import sys
from collections.abc import Iterator

from matplotlib.figure import Figure

from mfrl.experiments.report.figures.decisions import decisions
from mfrl.experiments.report.figures.episodes import flows, panels, places, schedule
from mfrl.experiments.report.figures.layout import FinishedRun, is_a_map
from mfrl.experiments.report.figures.limits import budgets
from mfrl.experiments.report.figures.maps import simplex, slices
from mfrl.experiments.report.figures.outcomes import costs, learning, training
from mfrl.experiments.report.figures.tolls import tolls
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import FiniteProblem

_FOR_ANY_PROBLEM = {"costs": costs, "training": training, "learning": learning}
_FOR_FINITE_PROBLEMS = {"flows": flows, "panels": panels, "simplex": simplex, "slices": slices}
_FOR_FINITE_PROBLEMS |= {
    "schedule": schedule,
    "map": places,
    "budgets": budgets,
    "tolls": tolls,
    "decisions": decisions,
}
_OF_CHANCES = ("panels", "simplex")


def draw_figures(run: FinishedRun) -> Iterator[tuple[str, Figure, str]]:
    """Each one's name, figure and caption."""
    problem, names = run.experiment.problem, run.experiment.config.report.figures
    for name in dict.fromkeys(_suitable(run) if names is None else names):
        drawn = None
        if name in _FOR_ANY_PROBLEM:
            drawn = _FOR_ANY_PROBLEM[name](run)
        elif isinstance(problem, FiniteProblem) and not (
            name in _OF_CHANCES and dynamics_of(problem).spec.box
        ):
            drawn = _FOR_FINITE_PROBLEMS[name](run, problem)
        if drawn is not None:
            yield name, drawn[0], drawn[1]
        elif names is not None:
            print(f"warning: the figure {name} is left out: it does not suit this run", file=sys.stderr)


def _suitable(run: FinishedRun) -> list[str]:
    problem = run.experiment.problem
    if not isinstance(problem, FiniteProblem):
        return ["costs", "training"]
    if (field := dynamics_of(problem).spec.box) is not None:
        return ["map"] * (len(field.edges) == 2) + ["schedule", "costs", "training"]
    names = ["flows", "simplex"] if problem.n_states <= 3 else ["map" if is_a_map(problem) else "schedule"]
    if problem.n_states <= 3 and not any(hasattr(found[0], "value") for found in run.solutions.values()):
        names = ["schedule"]
    names = ["decisions"] * (problem.n_states > 3 and not (problem.horizon or problem.axes)) + names
    names += ["panels"] * (run.experiment.config.report.target is not None) + ["budgets"]
    return ["learning", *names] + ["tolls"] * bool(run.summary.get("games")) + ["costs", "training"]
