"""Helpers for laying out the report's figures: grids of panels, titles, and the choice of what a map shows.

A *panel* is one Matplotlib `Axes`. All widths and heights are in inches, and are those of a single panel.
"""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfrl.plots.axes import escape_text, shortened
from mfrl.problems.statement.base import FiniteProblem
from mfrl.support.checks import Floats

CaptionedFigure = tuple[Figure, str]

MAX_STARTS = 6  # A figure with panels for each start (initial law) shows only the first ones.
_MAX_TITLE_LENGTH = 44  # Characters in one line of a panel's title.
_MAX_HEADING_LENGTH = 100
_MIN_GRID_SIDE = 3  # A state axis with fewer levels is not taken for a spatial coordinate.
_SNAPSHOT_FRACTIONS = (0.3, 0.6, 0.95)  # Of the distance that the law travels.


def panel_grid(
    rows: int, columns: int, width: float = 3.4, height: float = 2.5, **options: Any
) -> tuple[Figure, Any]:
    """Return a new figure, and its panels as an array [rows, columns]. `options` go to `Figure.subplots`."""
    figure = Figure(figsize=(width * columns + 0.4, height * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def wrapped_panels(count: int, max_columns: int = 3, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a new figure, and a list of `count` panels in as few rows as possible. `options` go to `panel_grid`."""
    rows = math.ceil(count / max_columns)
    columns = math.ceil(count / rows)
    figure, grid = panel_grid(rows, columns, **options)
    for unused_panel in grid.flat[count:]:
        unused_panel.remove()
    return figure, list(grid.flat[:count])


def stacked_panels(headings: Sequence[str], width: float, height: float) -> tuple[Figure, list[Any]]:
    """Return a new figure, and a column of panels. Each is under its heading, which stays if the panel is split."""
    figure = Figure(figsize=(width, height * len(headings)), layout="constrained")
    subfigures = figure.subfigures(len(headings), 1, squeeze=False)[:, 0]
    for subfigure, heading in zip(subfigures, shortened(headings, _MAX_HEADING_LENGTH), strict=True):
        subfigure.suptitle(escape_text(heading), x=0.01, ha="left", fontweight="bold")
    return figure, [subfigure.subplots() for subfigure in subfigures]


def set_title(ax: Any, *lines: str) -> None:
    """Give a panel a title of one or more lines. Long lines are wrapped, since a cut could make two titles equal."""
    wrapped = [
        part
        for line in lines
        for part in textwrap.wrap(line, _MAX_TITLE_LENGTH, max_lines=3, placeholder="…")
    ]
    ax.set_title("\n".join(map(escape_text, wrapped)), fontsize="medium", y=1)


def add_legend_below(figure: Figure, ax: Any, columns: int) -> None:
    """Put one legend below all panels, with the entries of the panel `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def has_spatial_grid(problem: FiniteProblem) -> bool:
    """Return whether the states look like places on a map.

    A model may declare that its states are a product of named axes, each with a list of levels. They count as places
    if there are exactly two axes, and the levels of each are several numbers.
    """
    state_axes = problem.axes or {}
    return len(state_axes) == 2 and all(_is_coordinate(levels) for levels in state_axes.values())


def _is_coordinate(levels: Sequence[str]) -> bool:
    return len(levels) >= _MIN_GRID_SIDE and all(re.fullmatch(r"[-+.\d]+", level) for level in levels)


def informative_steps(laws: Floats) -> list[int]:
    """Return up to four steps at which to show the `laws` [steps + 1, states], beginning with step 0.

    They are about evenly spaced in the L1 distance that the law has travelled, and not in time. So a population that
    soon comes to rest is still shown on its way.
    """
    distance_per_step = np.abs(np.diff(laws, axis=0)).sum(axis=1)
    distance_so_far = distance_per_step.cumsum()
    later_steps = distance_so_far.searchsorted(distance_so_far[-1] * np.array(_SNAPSHOT_FRACTIONS))
    return sorted({0, *later_steps.tolist()})
