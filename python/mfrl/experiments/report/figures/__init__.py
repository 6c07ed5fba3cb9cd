"""Chooses the figures of an experiment's report, and draws them.

Each figure has a name, which is its file's name and by which the config's `report.figures` can ask for it. Without that
key, the figures are chosen to suit the problem. The function that draws a figure returns it with its caption, or
returns None if the run has nothing to show in it.

A *finite* problem has finitely many states, or bins of particles. Any other is linear-quadratic.
"""

import sys
from collections.abc import Iterator

from matplotlib.figure import Figure

from mfrl.experiments.decision.units import Units
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.budget_curve import draw_budget_curve
from mfrl.experiments.report.figures.costs import draw_costs
from mfrl.experiments.report.figures.decisions import draw_decisions
from mfrl.experiments.report.figures.layout import CaptionedFigure, has_spatial_grid
from mfrl.experiments.report.figures.limits import draw_budgets
from mfrl.experiments.report.figures.simplex import draw_simplex, draw_slices
from mfrl.experiments.report.figures.stationary import draw_stationary
from mfrl.experiments.report.figures.tolls import draw_tolls
from mfrl.experiments.report.figures.training import draw_learning, draw_training
from mfrl.experiments.report.figures.trajectories import draw_flows, draw_map, draw_panels, draw_schedule
from mfrl.plots.axes import escape_text
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import FiniteProblem

_FIGURES_OF_ANY_PROBLEM = {
    "costs": draw_costs,
    "training": draw_training,
    "learning": draw_learning,
    "budget_curve": draw_budget_curve,
}
_FIGURES_OF_FINITE_PROBLEMS = {
    "flows": draw_flows,
    "panels": draw_panels,
    "simplex": draw_simplex,
    "slices": draw_slices,
    "schedule": draw_schedule,
    "map": draw_map,
    "budgets": draw_budgets,
    "tolls": draw_tolls,
    "stationary": draw_stationary,
    "decisions": draw_decisions,
}
_NEED_DISCRETE_ACTIONS = ("panels", "simplex", "decisions", "tolls")  # They show something for each action.
_MAX_SIMPLEX_STATES = 3  # With more states, the simplex of laws is no longer a triangle that can be drawn.


def draw_figures(run: FinishedRun) -> Iterator[tuple[str, Figure, str]]:
    """Yield the name, the figure and the caption of each figure. Warn of any that was asked for and cannot be drawn."""
    requested_names = run.experiment.config.report.figures
    names = _default_names(run) if requested_names is None else requested_names
    for name in dict.fromkeys(names):  # Each name once.
        drawing = _draw(name, run)
        if drawing is not None:
            figure, caption = drawing
            _name_the_time_axes(figure, Units.of(run.summary).step.singular)
            yield name, figure, caption
        elif requested_names is not None:
            print(f"warning: the figure {name} is left out: it does not suit this run", file=sys.stderr)


def _name_the_time_axes(figure: Figure, step: str) -> None:
    """Call the steps on the figure's axes by the user's own word, such as "year"."""
    for ax in figure.axes:
        if ax.get_xlabel() == "step":
            ax.set_xlabel(escape_text(step))


def _draw(name: str, run: FinishedRun) -> CaptionedFigure | None:
    if name in _FIGURES_OF_ANY_PROBLEM:
        return _FIGURES_OF_ANY_PROBLEM[name](run)
    problem = run.experiment.problem
    if not isinstance(problem, FiniteProblem):
        return None
    has_continuous_actions = dynamics_of(problem).spec.box is not None
    if has_continuous_actions and name in _NEED_DISCRETE_ACTIONS:
        return None
    return _FIGURES_OF_FINITE_PROBLEMS[name](run, problem)


def _default_names(run: FinishedRun) -> list[str]:
    """Return the names of the figures that may suit the run, in the order of the page."""
    problem = run.experiment.problem
    if not isinstance(problem, FiniteProblem):
        return ["costs", "training"]
    # The bins of the particles' positions, if their actions are continuous.
    bins = dynamics_of(problem).spec.box
    if bins is not None:
        is_planar = len(bins.edges) == 2
        return ["map", "schedule", "costs", "training"] if is_planar else ["schedule", "costs", "training"]

    if len(run.summary.get("stationary", ())) == len(run.experiment.solvers):
        return ["stationary", "costs"]  # Nothing changes over time.

    names = ["learning", "stationary"]
    if problem.n_states > _MAX_SIMPLEX_STATES:
        if not problem.horizon and not problem.axes:
            names.append("decisions")
        names.append("map" if has_spatial_grid(problem) else "schedule")
    elif run.solvers_with_values():
        names += ["flows", "simplex"]
    else:
        names.append("schedule")
    if run.experiment.config.report.target is not None:
        names.append("panels")
    names += ["budget_curve", "budgets"]
    if run.summary.get("games"):  # The experiment compares an equilibrium with a plan.
        names.append("tolls")
    return [*names, "costs", "training"]
