"""The figures of a report."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from mfrl.experiments.report.figures.episodes import flows, panels
from mfrl.experiments.report.figures.layout import FinishedRun
from mfrl.experiments.report.figures.maps import simplex, slices
from mfrl.experiments.report.figures.outcomes import costs, training
from mfrl.problems.base import FiniteProblem

_FOR_ANY_PROBLEM = {"costs": costs, "training": training}
_FOR_FINITE_PROBLEMS = {"flows": flows, "panels": panels, "simplex": simplex, "slices": slices}


def draw_figures(run: FinishedRun) -> Iterator[tuple[str, Figure, str]]:
    """Each one's name, figure and caption."""
    problem, names = run.experiment.problem, run.experiment.config.report.figures
    if names is None:
        size = problem.n_states if isinstance(problem, FiniteProblem) else 0
        names = ["costs", "flows" if size <= 8 else "panels", "training", *["simplex"] * (size <= 3)]
    for name in dict.fromkeys(names):
        if name in _FOR_ANY_PROBLEM:
            drawn = _FOR_ANY_PROBLEM[name](run)
        else:
            drawn = _FOR_FINITE_PROBLEMS[name](run, problem) if isinstance(problem, FiniteProblem) else None
        if drawn is not None:
            yield name, drawn[0], drawn[1]
