"""What the figures share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from mfrl.experiments.experiment import Experiment
from mfrl.experiments.verdict import Solutions
from mfrl.plots.axes import plain

MOST_STARTS = 6

# A figure and its caption, or None where the experiment has nothing to show.
Drawn = tuple[Figure, str] | None


@dataclass(frozen=True)
class FinishedRun:
    experiment: Experiment
    solutions: Solutions
    summary: Mapping[str, Any]


def panel_grid(
    rows: int, columns: int, width: float = 3.4, height: float = 2.5, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns + 0.4, height * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def wrapped_panels(count: int, most_columns: int = 3, **options: Any) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / most_columns)
    figure, grid = panel_grid(rows, math.ceil(count / rows), **options)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def title(ax: Any, *lines: str) -> None:
    ax.set_title(
        "\n".join(plain(line if len(line) < 45 else line[:43] + "…") for line in lines),
        fontsize="medium",
        y=1,
    )
