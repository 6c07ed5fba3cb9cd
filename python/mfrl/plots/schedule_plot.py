"""`plots.schedule`: where the population is over time, and which action the agents of each state take when.

A model may declare that its states are a product of named *state axes*, such as age group × stage of illness, each
with a list of *levels*. A model that declares none has one state axis, whose levels are the states.

The figure has two rows of panels. The upper row shows the share of the population at each level, with a panel for each
state axis. The lower row has heat maps with a column for each step and a row for each state, coloured by action.

Array axes: T steps, S states, A actions.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mfrl.plots.axes import action_colours, distinct_colours, escape_text, split_into_panels
from mfrl.plots.continuous_actions import draw_continuous_schedule, with_continuous_actions
from mfrl.plots.state_layout import TINY_MASS, PathsOnAxes, PathsOrPlan, is_empty
from mfrl.support.checks import Floats

_MAX_LINES = 8  # A state axis with more levels is drawn as a heat map, and not as a line for each level.
_MAX_LEGEND_ACTIONS = 20
# A state axis whose shares change by less, relative to the largest, gets no panel.
_MIN_RELATIVE_CHANGE = 1e-3
_NEGLIGIBLE_SHARE = 1e-6  # Of the population. It is below every logarithmic scale, and earns no legend entry.
# The scale is logarithmic if some level's peak is under this fraction of the highest peak.
_LOG_SCALE_RATIO = 0.1
_LOG_SCALE_MARGIN = 30  # A logarithmic scale reaches this factor below the lowest peak.
_WHITE = 1  # In each of the red, green and blue channels.


def schedule(paths: PathsOrPlan, *, ax: Axes | None = None) -> Axes:
    """Draw the population's shares over time, and below them which action each state takes at each step.

    Each of the model's state axes whose shares change gets a panel of shares. In the lower panels each action has a
    colour, a randomised decision mixes the colours of its actions, and an empty state is white. With continuous
    actions (a `Box`), it draws the density and the action over position and time.

    Args:
        paths: a result of `simulate`, `pontryagin` or `equilibrium`. Several episodes are averaged.
        ax: the Matplotlib axes to split into panels. By default a new figure is made.

    Returns:
        The first panel.

    Example:
        >>> import mfrl
        >>> plan = mfrl.pontryagin(mfrl.models.epidemic(), [0.9, 0.1, 0.0], horizon=10)
        >>> ax = mfrl.plots.schedule(plan)
        >>> [line.get_label() for line in ax.lines]
        ['S', 'I', 'R']
    """
    if continuous := with_continuous_actions(paths):
        return draw_continuous_schedule(*continuous, ax)

    layout = PathsOnAxes.of(paths)
    shares_by_axis = _changing_shares(layout)
    heat_map_axes = layout.axes_per_heat_map()
    share_panels, action_panels = split_into_panels(ax, [len(shares_by_axis), len(heat_map_axes)], (9, 6))

    for panel, (axis, shares) in zip(share_panels, shares_by_axis.items(), strict=True):
        _draw_shares(panel, layout, axis, shares)
        _set_time_axis(panel, layout.n_steps + 1)  # There is a law after the last action too.

    joint_laws = layout.mean_joint_laws()
    action_usage = joint_laws.sum(axis=(0, 1))
    palette = np.array([to_rgb(colour) for colour in action_colours(action_usage)])  # [A, 3]
    for panel, kept_axes in zip(action_panels, heat_map_axes, strict=True):
        _draw_actions(panel, layout.marginal_in_rows(joint_laws, kept_axes), palette)
        layout.label_heat_map(panel, kept_axes)
        _set_time_axis(panel, layout.n_steps)
    _add_action_legend(action_panels[-1], layout.actions, joint_laws, palette)
    return share_panels[0]


def _changing_shares(layout: PathsOnAxes) -> dict[int, Floats]:
    """Return the shares [T + 1, levels] of each state axis along which the population changes, by the axis's index.

    An axis such as the age group, which nobody leaves, is left out. If nothing changes, the first axis is returned.
    """
    laws = layout.mean_laws()
    changing = {}
    for axis in range(len(layout.state_axes)):
        shares = layout.marginal(laws, [axis])
        largest_change = np.ptp(shares, axis=0).max()
        if largest_change > _MIN_RELATIVE_CHANGE * shares.max():
            changing[axis] = shares
    return changing or {0: layout.marginal(laws, [0])}


def _draw_shares(ax: Axes, layout: PathsOnAxes, axis: int, shares: Floats) -> None:
    """Draw the `shares` [T + 1, levels] of one state axis, on a logarithmic scale if some are too small to read."""
    name, levels = layout.state_axes[axis]
    peaks = shares.max(axis=0)
    lowest_peak = peaks[peaks > 0].min()
    highest_peak = peaks.max()
    is_logarithmic = lowest_peak < _LOG_SCALE_RATIO * highest_peak
    log_floor = max(_NEGLIGIBLE_SHARE, lowest_peak / _LOG_SCALE_MARGIN)

    if len(levels) > _MAX_LINES:
        if is_logarithmic:
            norm = LogNorm(min(log_floor, highest_peak / 10), highest_peak)  # It spans at least one decade.
            values = shares.T.clip(log_floor)
        else:
            norm = None
            values = shares.T.clip(0)
        image = ax.imshow(values, aspect="auto", cmap="Blues", norm=norm, interpolation="nearest")
        ax.figure.colorbar(image, ax=ax, label="share of the population")
        layout.label_heat_map(ax, [axis])
        return

    for level, colour, level_shares in zip(levels, distinct_colours(len(levels)), shares.T, strict=True):
        ax.plot(level_shares, color=colour, label=escape_text(level))
    ax.set(xlabel="step", ylabel="share of the population")
    if is_logarithmic:
        ax.set(yscale="log", ylim=(log_floor, 1.3))
    ax.legend(title=escape_text(name), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _draw_actions(ax: Axes, joint_laws: Floats, palette: Floats) -> None:
    """Draw `joint_laws` [T, rows, A] as a heat map, in which each cell has the mean colour of its agents' actions."""
    masses = joint_laws.sum(axis=2)
    mean_colours = joint_laws @ palette / masses[:, :, None].clip(TINY_MASS)  # [T, rows, 3]
    image = np.where(is_empty(masses)[:, :, None], _WHITE, mean_colours)
    ax.imshow(image.swapaxes(0, 1).clip(0, 1), aspect="auto", interpolation="nearest")


def _add_action_legend(ax: Axes, actions: tuple[str, ...], joint_laws: Floats, palette: Floats) -> None:
    """Add a legend with the colours of those actions that somebody takes."""
    patches = [
        Patch(color=tuple(palette[action]), label=escape_text(name))
        for action, name in enumerate(actions[:_MAX_LEGEND_ACTIONS])
        if joint_laws[:, :, action].max() > _NEGLIGIBLE_SHARE
    ]
    ax.legend(handles=patches, title="action", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _set_time_axis(ax: Axes, n_columns: int) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set_xlim(-0.5, n_columns - 0.5)
