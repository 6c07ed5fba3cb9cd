"""How often the log has each pair of state and action."""

import itertools

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from mfrl.experiments.logs.verdict import RARE
from mfrl.experiments.report.figures.layout import panel_grid
from mfrl.plots.axes import plain
from mfrl.records.fitted import FittedModel

_EDGES = (0, 1, RARE, 20, 100, 1000)
_COLOURS = ("#f3d9b1", "#e08a2e", "#c6dbef", "#7fb2d9", "#3579b8", "#12396b")
_MOST_NAMES = 15


def pair_counts(fitted: FittedModel) -> tuple[Figure, str]:
    figure, grid = panel_grid(1, 1, 9, min(1.5 + 0.25 * fitted.n_actions, 5))
    axes, counts = grid[0, 0], np.searchsorted(_EDGES, fitted.counts, "right") - 1.0
    shown = counts if fitted.allowed is None else np.where(fitted.allowed, counts, np.nan)
    bands = BoundaryNorm(np.arange(len(_EDGES) + 1) - 0.5, len(_EDGES))
    image = axes.imshow(
        shown.T, cmap=ListedColormap(_COLOURS), norm=bands, aspect="auto", interpolation="nearest"
    )
    for axis, names, title in ((axes.xaxis, fitted.states, "state"), (axes.yaxis, fitted.actions, "action")):
        ticks = range(0, len(names), -(-len(names) // _MOST_NAMES))
        axis.set_ticks(ticks, [plain(names[tick][:20]) for tick in ticks])
        axis.set_label_text(title)
    if max(map(len, fitted.states)) * min(fitted.n_states, _MOST_NAMES) > 90:
        axes.tick_params(axis="x", labelrotation=90)
        figure.set_figheight(figure.get_figheight() + 1)
    between = [f"{low} to {high - 1}" for low, high in itertools.pairwise(_EDGES[1:])]
    bar = figure.colorbar(image, label="times seen", aspect=10, pad=0.02)
    bar.set_ticks(range(len(_EDGES)), labels=["never", *between, f"{_EDGES[-1]} or more"])
    bar.minorticks_off()
    caption = "How often the log has each state and action. Orange marks those that are rare"
    return figure, caption + (", and white those that are forbidden." if np.isnan(shown).any() else ".")
