"""The report's figure "tolls": the charges under which selfish agents would follow the optimal plan.

A toll is an agent's externality at the optimum: what its state and action cost all the others. The figure shows the
tolls of the `pontryagin` plan from the experiment's first start (initial law), as heat maps. Red is a charge, blue a
reward, and white an empty state or a forbidden action. If the states form a spatial grid, the heat maps are snapshots
of that grid. Otherwise they have a row for each state, and a column for each step.

Array axes: T steps, S states, A actions.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import (
    CaptionedFigure,
    has_spatial_grid,
    informative_steps,
    panel_grid,
    set_title,
)
from mfrl.experiments.verdict.solutions import planner_of
from mfrl.plots.axes import escape_text
from mfrl.plots.state_layout import PathsOnAxes, is_empty
from mfrl.problems.statement.base import FiniteProblem
from mfrl.solvers.planning.solution import OpenLoopSolution
from mfrl.support.checks import Bools, Floats

_MAX_ACTIONS = 4
_SAME_TOLL_TOLERANCE = 1e-9  # Relative to the largest toll.
# The colour scale ends at this quantile of the tolls' sizes, and so ignores outliers.
_COLOUR_SCALE_QUANTILE = 0.995


class _ActionTolls(NamedTuple):
    action_name: str
    tolls: Floats  # [T, S], with NaN where nothing is to be drawn.


def draw_tolls(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure | None:
    """Return the figure, or None if the experiment has no plan with tolls."""
    planner = planner_of(run.experiment)
    if planner is None:
        return None
    plan = run.first_solution(planner)
    if plan.tolls is None:  # As in a plan that mfrl 0.1 saved.
        return None

    layout = PathsOnAxes.of(plan)
    tolls_by_action = _tolls_to_show(plan, plan.tolls)
    style = _heat_map_style(tolls_by_action)
    if has_spatial_grid(problem):
        figure, grid, image = _draw_on_grid(layout, tolls_by_action, informative_steps(plan.laws), style)
    else:
        figure, grid, image = _draw_over_time(layout, tolls_by_action, style)
    figure.colorbar(image, ax=grid, label="toll per step", shrink=0.85)
    caption = (
        "Tolls from start 1, under which selfish agents follow the plan. "
        "A negative one is a reward; white is nobody."
    )
    return figure, caption


def _tolls_to_show(plan: OpenLoopSolution, tolls: Floats) -> list[_ActionTolls]:
    """Split `tolls` [T, S, A] by action. If they do not depend on the action, return one entry for all actions."""
    spec = plan.policy.spec
    is_allowed = spec.mask  # [S, A]
    is_occupied = ~is_empty(plan.laws[:-1])  # [T, S]
    if not _depend_on_action(tolls, is_allowed):
        state_tolls = (plan.kernels * tolls).sum(axis=2)
        return [_ActionTolls("any action", np.where(is_occupied, state_tolls, np.nan))]
    return [
        _ActionTolls(name, np.where(is_occupied & is_allowed[:, action], tolls[:, :, action], np.nan))
        for action, name in enumerate(spec.actions[:_MAX_ACTIONS])
    ]


def _depend_on_action(tolls: Floats, is_allowed: Bools) -> bool:
    """Return whether the allowed actions of some state have different tolls, at any step but the last."""
    n_steps, n_states = tolls.shape[:2]
    if n_steps == 1:
        return True  # There is no step to test, so show the actions separately.
    # Give each forbidden action the toll of the state's first allowed one, so that it adds nothing to their range.
    first_allowed_tolls = tolls[:, np.arange(n_states), is_allowed.argmax(axis=1)]
    ranges = np.ptp(np.where(is_allowed, tolls, first_allowed_tolls[:, :, None]), axis=2)
    return bool(ranges[:-1].max() > _SAME_TOLL_TOLERANCE * np.abs(tolls).max())


def _heat_map_style(tolls_by_action: list[_ActionTolls]) -> dict[str, Any]:
    """Return the arguments of `imshow` that give all heat maps one colour scale, centred on 0."""
    sizes = np.abs([entry.tolls for entry in tolls_by_action])
    limit = float(np.nanquantile(sizes, _COLOUR_SCALE_QUANTILE))
    if limit == 0:
        limit = 1.0
    colour_map = colormaps["coolwarm"].with_extremes(bad="white")
    return {"cmap": colour_map, "vmin": -limit, "vmax": limit, "interpolation": "nearest"}


def _draw_on_grid(
    layout: PathsOnAxes, tolls_by_action: list[_ActionTolls], steps: list[int], style: dict[str, Any]
) -> tuple[Figure, Any, AxesImage]:
    """Draw a row of snapshots for each action. Return the figure, its panels, and one image for the colour bar."""
    figure, grid = panel_grid(len(tolls_by_action), len(steps), width=2.5, height=2.5)
    row_name, column_name = layout.axis_names
    for panels, (action_name, tolls) in zip(grid, tolls_by_action, strict=True):
        for ax, step in zip(panels, steps, strict=True):
            image = ax.imshow(tolls[step].reshape(layout.axis_sizes), **style)
            ax.set(ylabel=escape_text(row_name), xlabel=escape_text(column_name))
            ax.locator_params(integer=True, nbins=4)
            ax.label_outer()
            set_title(ax, f"step {step}, {action_name}")
    return figure, grid, image


def _draw_over_time(
    layout: PathsOnAxes, tolls_by_action: list[_ActionTolls], style: dict[str, Any]
) -> tuple[Figure, Any, AxesImage]:
    """Draw a heat map of states and steps for each action. Return the same as `_draw_on_grid`."""
    n_panels = len(tolls_by_action)
    figure, grid = panel_grid(1, n_panels, width=9.6 / max(n_panels, 1.5), height=3.2)
    # Every state needs its own row, however many there are, since a sum of tolls over states would mean nothing.
    n_states = layout.laws.shape[2]
    (row_axes,) = layout.axes_per_heat_map(max_rows=n_states)
    for ax, (action_name, tolls) in zip(grid[0], tolls_by_action, strict=True):
        image = ax.imshow(layout.marginal_in_rows(tolls, row_axes).T, aspect="auto", **style)
        layout.label_heat_map(ax, row_axes)
        ax.label_outer()
        set_title(ax, action_name)
    return figure, grid, image
