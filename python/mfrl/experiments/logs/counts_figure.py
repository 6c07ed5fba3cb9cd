"""The report's figure "data": a heat map of how often a log shows each pair of a state and an action.

A *log* is the table of observed transitions that a model was fitted to. The figure shows where the fit rests on little
data. Counts are grouped in bands, with shades of orange for rare pairs and shades of blue for the others.
"""

import itertools

import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from mfrl.experiments.logs.data_summary import RARE_PAIR_THRESHOLD, estimated_pairs
from mfrl.experiments.report.figures.layout import panel_grid
from mfrl.plots.axes import escape_text, shortened, tick_indices
from mfrl.records.fitted import FittedModel

_BAND_STARTS = (0, 1, RARE_PAIR_THRESHOLD, 20, 100, 1000)  # The smallest count in each band.
_BAND_COLOURS = ("#f3d9b1", "#e08a2e", "#c6dbef", "#7fb2d9", "#3579b8", "#12396b")
_MAX_TICKS = 30
_MAX_NAME_LENGTH = 20
# If the states' labels may be longer than this in all, they are turned by 90 degrees.
_MAX_HORIZONTAL_CHARACTERS = 90


def draw_pair_counts(fitted: FittedModel) -> tuple[Figure, str]:
    """Return the heat map, with a column for each state and a row for each action, and its caption."""
    n_bands = len(_BAND_STARTS)
    # [state, action], the index of each band.
    bands = np.searchsorted(_BAND_STARTS, fitted.counts, "right") - 1.0
    bands = np.where(estimated_pairs(fitted), bands, np.nan)  # NaN is drawn white.

    figure, grid = panel_grid(1, 1, width=9, height=min(1.5 + 0.25 * fitted.n_actions, 6))
    ax = grid[0, 0]
    one_colour_per_band = BoundaryNorm(np.arange(n_bands + 1) - 0.5, n_bands)
    image = ax.imshow(
        bands.T,
        cmap=ListedColormap(_BAND_COLOURS),
        norm=one_colour_per_band,
        aspect="auto",
        interpolation="nearest",
    )
    _label_side(ax.xaxis, "state", fitted.states)
    _label_side(ax.yaxis, "action", fitted.actions)
    longest_name = max(len(name) for name in fitted.states)
    if longest_name * min(fitted.n_states, _MAX_TICKS) > _MAX_HORIZONTAL_CHARACTERS:
        ax.tick_params(axis="x", labelrotation=90)
        figure.set_figheight(figure.get_figheight() + 1)

    middle_labels = [
        f"{start} to {next_start - 1}" for start, next_start in itertools.pairwise(_BAND_STARTS[1:])
    ]
    colour_bar = figure.colorbar(image, label="times seen", aspect=10, pad=0.02)
    colour_bar.set_ticks(range(n_bands), labels=["never", *middle_labels, f"{_BAND_STARTS[-1]} or more"])
    colour_bar.minorticks_off()

    caption = "How often the log has each state and action. Orange marks those that are rare"
    if np.isnan(bands).any():
        caption += ", and white those that are forbidden, have an assumed effect or are known to be absorbing"
    return figure, f"{caption}."


def _label_side(side: Axis, title: str, names: tuple[str, ...]) -> None:
    ticks = tick_indices(len(names), _MAX_TICKS)
    labels = shortened([names[tick] for tick in ticks], _MAX_NAME_LENGTH)
    side.set_ticks(ticks, list(map(escape_text, labels)))
    side.set_label_text(title)
