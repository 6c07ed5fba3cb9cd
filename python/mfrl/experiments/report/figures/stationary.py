"""The report's figure "stationary": where the agents are in each stationary equilibrium."""

import numpy as np

from mfrl import plots
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import CaptionedFigure, panel_grid, set_title
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import FiniteProblem


def draw_stationary(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure | None:
    """Draw a row for each equilibrium, with the shares of the agents along each axis of the states."""
    equilibria = run.summary.get("stationary", ())
    if not equilibria:
        return None
    spec = dynamics_of(problem).spec
    state_axes = spec.axes or (("state", spec.states),)
    figure, grid = panel_grid(len(equilibria), len(state_axes), width=9.5 / len(state_axes), height=3)
    for (row, axis), ax in np.ndenumerate(grid):
        law = np.reshape(equilibria[row]["law"], [len(levels) for _, levels in state_axes])
        name, levels = state_axes[axis]
        plots.law(np.moveaxis(law, axis, 0).reshape(len(levels), -1).sum(axis=1), states=levels, ax=ax)
        set_title(ax, equilibria[row]["solver"], f"by {name}")
    return figure, "The shares of the agents in the stationary equilibrium."
