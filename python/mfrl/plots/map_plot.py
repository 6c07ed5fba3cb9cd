"""`plots.map`: snapshots of a population whose states form a grid, with marks for what the agents do in each cell.

A model may declare that its states are a product of named *state axes*, such as row × column. The map lays two of
them out as the rows and columns of an image, and sums over any others. A cell's colour is its share of the population.
A *regime* is a value of the common noise, which is the randomness that all agents share.

Array axes: T steps, S states, A actions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D

from mfrl.plots.axes import action_colours, escape_text, tick_indices
from mfrl.plots.continuous_actions import draw_continuous_map, with_continuous_actions
from mfrl.plots.map_style import ARROW_COLOUR, MASS_COLOUR_MAP, MASS_GAMMA, add_colour_bar, snapshot_panels
from mfrl.plots.state_layout import TINY_MASS, PathsOnAxes, PathsOrPlan, is_empty, snapshot_steps
from mfrl.support.checks import Bools, Floats, Ints, as_choice, as_indices

# Actions with these names are drawn as arrows. A direction is (right, down), since an image's rows go downwards.
_DIRECTIONS = {
    "up": (0, -1),
    "north": (0, -1),
    "down": (0, 1),
    "south": (0, 1),
    "left": (-1, 0),
    "west": (-1, 0),
    "right": (1, 0),
    "east": (1, 0),
}
_MIN_ARROW_PROBABILITY = 0.1  # A direction that is less likely gets no arrow.
_BASE_ARROW_LENGTH = 0.3  # In cells.
_ARROW_LENGTH_PER_PROBABILITY = 0.6  # In cells, so that even the longest arrow fits in one.
# A grid that is more elongated is stretched to fill its panel. Others get square cells.
_MAX_ASPECT_RATIO = 3
_MAX_TICKS = 5
_REGIME_LIMIT = 2**31  # Paths do not say how many regimes there are, so any index is accepted at first.


class _Snapshots(NamedTuple):
    """What the panels show, with one entry for each panel."""

    titles: list[str]
    laws: Floats  # [panel, S]
    joint_laws: Floats  # [panel, S, A]


def map(
    paths: PathsOrPlan,
    t: int | Sequence[int] | None = None,
    *,
    regimes: int | Sequence[int] | None = None,
    axes: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the population's law on a grid of two state axes, with a panel for each of a few steps or regimes.

    Wherever there are agents, a mark shows their most likely action. Actions that are named up, down, left and right,
    or north, south, west and east, are arrows, which are longer the more likely they are. Other actions are dots.
    With continuous actions (a `Box`), it draws the density over the first two coordinates of the position.

    Args:
        paths: a result of `simulate`, `pontryagin` or `equilibrium`. Several episodes are averaged.
        t: the step or steps to show. By default there are four, evenly spaced.
        regimes: in place of `t`, one or more regimes of the common noise. Each panel then shows the mean over the
            steps that the paths spent in its regime.
        axes: the names of the two state axes to use as rows and columns. By default they are the model's first two.
        ax: the Matplotlib axes to split into panels. By default a new figure is made.

    Returns:
        The first panel.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.crowd(side=4)
        >>> plan = mfrl.pontryagin(model, model.starts[0])
        >>> ax = mfrl.plots.map(plan, t=[0, 2, 4])
        >>> [panel.get_title() for panel in ax.figure.axes]
        ['step 0', 'step 2', 'step 4']
    """
    if continuous := with_continuous_actions(paths):
        if regimes is not None or axes is not None:
            raise ValueError(
                "with a Box, a map shows the first two axes at the steps t; leave regimes and axes out"
            )
        return draw_continuous_map(*continuous, t, ax)

    layout = PathsOnAxes.of(paths)
    grid_axes = _two_axis_indices(layout, axes)
    if regimes is None:
        snapshots = _snapshots_at_steps(layout, t)
    elif t is None and layout.noise is not None:
        snapshots = _snapshots_of_regimes(layout, regimes)
    else:
        raise ValueError("regimes needs paths with common noise, and goes without t")
    return _draw_snapshots(layout, snapshots, grid_axes, ax)


def _two_axis_indices(layout: PathsOnAxes, requested_names: Sequence[str] | None) -> list[int]:
    """Return the indices of the state axes for the rows and for the columns. None asks for the first two."""
    names = layout.axis_names
    chosen_names = names[:2] if requested_names is None else requested_names
    indices = [names.index(as_choice("an axis", name, names)) for name in chosen_names]
    if len(indices) != 2 or indices[0] == indices[1]:
        raise ValueError("a map needs two axes; give the model axes=, or draw plots.schedule")
    return indices


def _snapshots_at_steps(layout: PathsOnAxes, t: int | Sequence[int] | None) -> _Snapshots:
    steps = snapshot_steps(t, layout.n_steps)
    no_actions = np.zeros((1, *layout.kernels.shape[2:]))  # Nobody acts at step T, which has only a law.
    joint_laws = np.concatenate([layout.mean_joint_laws(), no_actions])
    return _Snapshots([f"step {step}" for step in steps], layout.mean_laws()[steps], joint_laws[steps])


def _snapshots_of_regimes(layout: PathsOnAxes, regimes: int | Sequence[int]) -> _Snapshots:
    """Average the population over all episodes and steps in which each of the regimes holds."""
    titles = []
    joint_laws = []
    for regime in as_indices("regimes", regimes, _REGIME_LIMIT).ravel():
        is_in_regime = np.asarray(layout.noise == regime)  # [episode, T]
        if not is_in_regime.any():
            raise ValueError(f"the paths never visit regime {regime}; simulate more episodes")
        laws = layout.laws[:, :-1][is_in_regime]
        kernels = layout.kernels[is_in_regime]
        joint_laws.append(np.einsum("ns,nsa->sa", laws, kernels) / is_in_regime.sum())
        titles.append(f"regime {regime}")
    return _Snapshots(titles, np.sum(joint_laws, axis=2), np.array(joint_laws))


def _draw_snapshots(
    layout: PathsOnAxes, snapshots: _Snapshots, grid_axes: list[int], ax: Axes | None
) -> Axes:
    """Draw a panel for each snapshot, with one colour bar and one legend for all, and return the first panel."""
    laws = layout.marginal(snapshots.laws, grid_axes)  # [panel, row, column]
    joint_laws = layout.marginal(snapshots.joint_laws, grid_axes)  # [panel, row, column, A]
    panels = snapshot_panels(ax, len(snapshots.titles))

    kernels = joint_laws / laws[..., None].clip(TINY_MASS)
    kernels = np.where(is_empty(laws, threshold_factor=10)[..., None], 0, kernels)
    action_usage = joint_laws.sum(axis=(0, 1, 2))
    norm = PowerNorm(MASS_GAMMA, 0, laws.max())
    grid_shape = laws.shape[1:]
    has_square_cells = max(grid_shape) <= _MAX_ASPECT_RATIO * min(grid_shape)
    row_axis, column_axis = (layout.state_axes[axis] for axis in grid_axes)

    dots_by_action: dict[int, Line2D] = {}
    for panel, title, law, kernel in zip(panels, snapshots.titles, laws, kernels, strict=True):
        image = panel.imshow(
            law, cmap=MASS_COLOUR_MAP, norm=norm, aspect="equal" if has_square_cells else "auto"
        )
        dots_by_action |= _mark_actions(panel, layout.actions, kernel, action_usage)
        _label_side(panel.yaxis, *row_axis)
        _label_side(panel.xaxis, *column_axis)
        if panel is not panels[0]:
            panel.yaxis.set_label_text("")
        panel.set_title(title, fontsize="medium")

    add_colour_bar(panels, image, "share of the population")
    if dots_by_action:
        panels[0].legend(
            handles=list(dots_by_action.values()),
            loc="upper left",
            bbox_to_anchor=(0, -0.2),
            ncols=min(3, len(dots_by_action)),
            frameon=False,
        )
    return panels[0]


def _label_side(side: Axis, name: str, levels: Sequence[str]) -> None:
    """Label one side of a panel with a state axis's name, and with a few of its levels."""
    ticks = tick_indices(len(levels), _MAX_TICKS)
    side.set_ticks(ticks, [escape_text(levels[level]) for level in ticks])
    side.set_label_text(escape_text(name))


def _mark_actions(
    ax: Axes, actions: Sequence[str], kernel: Floats, action_usage: Floats
) -> dict[int, Line2D]:
    """Mark the cells' actions with arrows and dots. Return the dots of each action, for the legend.

    `kernel` is [row, column, A], and is all zero in empty cells. `action_usage` [A] decides the dots' colours.
    """
    directions = np.array([_DIRECTIONS.get(name.strip().lower(), (0, 0)) for name in actions])
    has_direction = np.asarray(directions.any(axis=1))
    if has_direction.any():
        _draw_arrows(ax, np.where(has_direction, kernel, 0), directions)
        if (~has_direction).sum() <= 1:
            return {}  # A single other action, such as "stay", needs no dot: it is what cells without an arrow do.
    return _draw_dots(ax, actions, kernel, action_usage, has_direction)


def _draw_arrows(ax: Axes, probabilities: Floats, directions: Ints) -> None:
    """Draw each cell's most likely direction, given the `probabilities` [row, column, A] of `directions` [A, 2]."""
    top_probabilities = probabilities.max(axis=2)
    rows, columns = np.nonzero(top_probabilities >= _MIN_ARROW_PROBABILITY)
    if len(rows) == 0:
        return
    lengths = _BASE_ARROW_LENGTH + _ARROW_LENGTH_PER_PROBABILITY * top_probabilities
    arrows = directions[probabilities.argmax(axis=2)] * lengths[:, :, None]
    rightward, downward = arrows[rows, columns].T
    ax.quiver(
        columns,
        rows,
        rightward,
        downward,
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="middle",
        units="xy",
        width=0.1,
        headwidth=4,
        headlength=4,
        headaxislength=3.6,
        color=ARROW_COLOUR,
    )


def _draw_dots(
    ax: Axes, actions: Sequence[str], kernel: Floats, action_usage: Floats, has_direction: Bools
) -> dict[int, Line2D]:
    """Put a coloured dot in each occupied cell whose most likely action has no direction. Return the dots by action."""
    likeliest_actions = kernel.argmax(axis=2)
    is_occupied = kernel.sum(axis=2) > 0
    dot_size = min(7, 80 / max(kernel.shape[:2]))  # In points. A finer grid gets smaller dots.
    dots_by_action = {}
    for action, colour in enumerate(action_colours(action_usage)):
        rows, columns = np.nonzero((likeliest_actions == action) & is_occupied)
        if has_direction[action] or len(rows) == 0:
            continue
        (dots,) = ax.plot(
            columns,
            rows,
            "o",
            color=colour,
            label=escape_text(actions[action]),
            markersize=dot_size,
            markeredgecolor="black",
            markeredgewidth=0.4,
        )
        dots_by_action[action] = dots
    return dots_by_action
