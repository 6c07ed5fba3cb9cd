"""Matplotlib helpers that all plots share: creating and splitting axes, labelling them, and choosing colours.

In this file "axes" always means a Matplotlib `Axes`, which is one panel of a figure. `pyplot` is imported only where a
new figure is needed, so a caller who passes its own axes, as the report does, never starts a graphical backend.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from mfrl.support.checks import Floats

_COLOUR_CYCLE_LENGTH = 10  # Matplotlib's default colours are "C0" to "C9".
_ACTION_COLOURS = ("C0", "C3", "C2", "C1", "C4", "C6")  # Blue, red, green, orange, purple and pink.
_LIGHT_GREY = "0.86"
_MAX_STATE_LABELS = 20
_MAX_HORIZONTAL_CHARACTERS = 30  # State labels that are longer than this in all are turned by 90 degrees.


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
    return ax


def split_into_panels(
    ax: Axes | None, panels_per_row: list[int], figure_size: tuple[float, float]
) -> list[list[Axes]]:
    """Divide the area of `ax` into rows of panels, and return the panels row by row.

    `ax` itself shrinks to become the first panel. If it is None, a new figure of `figure_size` inches is divided.
    """
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=figure_size, layout="constrained")[1]
    if not isinstance(ax, Axes) or (area := ax.get_subplotspec()) is None:
        raise TypeError(f"ax must be Matplotlib axes from subplots, not {type(ax).__name__}")

    # With this many columns, the panels of every row span a whole number of them.
    n_columns = int(np.lcm.reduce(panels_per_row))
    grid = area.subgridspec(len(panels_per_row), n_columns)
    rows = []
    for row, n_panels in enumerate(panels_per_row):
        span = n_columns // n_panels
        panels = []
        for first_column in range(0, n_columns, span):
            cell = grid[row, first_column : first_column + span]
            if row == 0 and first_column == 0:
                ax.set_subplotspec(cell)
                panels.append(ax)
            else:
                panels.append(ax.figure.add_subplot(cell))
        rows.append(panels)
    return rows


def escape_text(text: object) -> str:
    """Escape a user's text, so that Matplotlib shows it literally.

    Matplotlib would read text between dollar signs as mathematics, and would leave a label that starts with an
    underscore out of the legend.
    """
    escaped = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def tick_indices(count: int, max_ticks: int) -> range:
    """Return at most `max_ticks` evenly spaced indices into `count` items, beginning with 0."""
    stride = 1 + (count - 1) // max_ticks
    return range(0, count, stride)


def shortened(names: Sequence[str], length: int) -> list[str]:
    """Return the names, with "…" for the middle of those that are longer than `length`. They still differ.

    If two would become equal, all are allowed to be longer.
    """
    while True:
        head = (length - 1) // 2
        labels = [
            name if len(name) <= length else f"{name[:head]}…{name[head + 1 - length :]}" for name in names
        ]
        if len(set(labels)) == len(set(names)):
            return labels
        length += 4


def label_states(ax: Axes, names: Sequence[str]) -> None:
    """Label the x axis with the states' names, or with a selection of them if there are many."""
    ticks = tick_indices(len(names), _MAX_STATE_LABELS)
    is_crowded = sum(len(names[state]) + 1 for state in ticks) > _MAX_HORIZONTAL_CHARACTERS
    ax.set_xticks(ticks, [escape_text(names[state]) for state in ticks], rotation=90 if is_crowded else 0)
    ax.set_xlabel("state")


def distinct_colours(count: int) -> Sequence[Any]:
    """Return `count` different colours: the default ones if they suffice, or else samples of a rainbow."""
    if count <= _COLOUR_CYCLE_LENGTH:
        return [f"C{i}" for i in range(count)]
    return list(colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def action_colours(action_usage: Floats) -> Sequence[Any]:
    """Return a colour for each action. The most used action is light grey, so that the others stand out.

    `action_usage` has one number for each action, which says how much it is taken.
    """
    n_actions = len(action_usage)
    if n_actions <= len(_ACTION_COLOURS):
        palette = list(_ACTION_COLOURS[: n_actions - 1])
    else:
        palette = list(reversed(distinct_colours(n_actions + 1)[:n_actions]))
    palette.insert(int(action_usage.argmax()), _LIGHT_GREY)
    return palette[:n_actions]
