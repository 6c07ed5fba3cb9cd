"""What `plots.schedule` and `plots.map` draw for a particle model whose actions are continuous (a `Box`).

In such a model each agent has a continuous position, with one or more coordinates. The positions are divided into a
grid of bins, and the bins play the part of states: the law is the share of particles in each bin. In place of action
probabilities, the paths record one action for each bin, a vector of k components. A `BinnedBox` holds the edges of the
bins along each coordinate, and the bounds of the action.

Array axes: E episodes, T steps, S bins, k components of the action.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.ticker import MaxNLocator

from mfrl.evaluation.paths import Paths
from mfrl.plots.axes import split_into_panels
from mfrl.plots.map_style import ARROW_COLOUR, MASS_COLOUR_MAP, MASS_GAMMA, add_colour_bar, snapshot_panels
from mfrl.plots.state_layout import TINY_MASS, PathsOnAxes, is_empty, snapshot_steps
from mfrl.problems.constraints.box import BinnedBox
from mfrl.solvers.planning.solution import Equilibrium, OpenLoopSolution
from mfrl.support.checks import Bools, Floats

_MAX_COORDINATES = 3  # Rows of panels in a schedule.
_MAX_COMPONENTS = 3  # Panels for the action in each row.
_LONGEST_ARROW_IN_BINS = 1.5  # About how long the arrow is for an action at the box's largest bound.


class _HeatMap(NamedTuple):
    """The contents of one panel of a schedule."""

    label: str
    values: Floats  # [T, bins along one coordinate]. NaN is drawn white.
    colour_map: str
    norm: Normalize


def with_continuous_actions(paths: object) -> tuple[Paths, BinnedBox] | None:
    """Return a plot's argument as paths with their bins if its actions are continuous, and otherwise None."""
    if isinstance(paths, OpenLoopSolution | Equilibrium):
        spec = paths.policy.spec
        no_costs = np.zeros((1, len(paths.kernels)))  # No plot shows them.
        paths = Paths(
            paths.laws[None], paths.kernels[None], no_costs, np.zeros(1), None, spec.states, _box=spec.box
        )
    if isinstance(paths, Paths) and (bins := paths._box) is not None:  # noqa: SLF001
        return paths, bins
    return None


def draw_continuous_schedule(paths: Paths, bins: BinnedBox, ax: Axes | None) -> Axes:
    """Draw heat maps over time and position, and return the first panel.

    Each coordinate of the position gets a row of panels. The first shows the particles' density along that coordinate,
    and the others show the mean of each component of the action.
    """
    layout = _paths_on_bins(paths, bins)
    n_rows = min(len(bins.edges), _MAX_COORDINATES)
    n_columns = 1 + min(len(layout.actions), _MAX_COMPONENTS)
    rows = split_into_panels(ax, [n_columns] * n_rows, (4.5 * n_columns, 3.2 * n_rows))
    step_edges = np.arange(layout.n_steps + 1) - 0.5

    for coordinate, panels in enumerate(rows):
        for panel, heat_map in zip(panels, _heat_maps(layout, bins, coordinate), strict=True):
            colour_map = colormaps[heat_map.colour_map].with_extremes(bad="white")
            mesh = panel.pcolormesh(
                step_edges, bins.edges[coordinate], heat_map.values.T, cmap=colour_map, norm=heat_map.norm
            )
            panel.figure.colorbar(mesh, ax=panel, label=heat_map.label)
            panel.set(xlabel="step", ylabel=layout.axis_names[coordinate])
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return rows[0][0]


def _heat_maps(layout: PathsOnAxes, bins: BinnedBox, coordinate: int) -> list[_HeatMap]:
    """Return the density along one coordinate, followed by the mean of each component of the action along it."""
    masses = layout.marginal(layout.mean_laws()[:-1], [coordinate])
    densities = masses / np.diff(bins.edges[coordinate])
    heat_maps = [_HeatMap("density", densities, MASS_COLOUR_MAP, PowerNorm(MASS_GAMMA, 0))]

    weighted_actions = layout.marginal(layout.mean_joint_laws(), [coordinate])
    mean_actions = weighted_actions / masses[:, :, None].clip(TINY_MASS)
    mean_actions = np.where(is_empty(masses, threshold_factor=10)[:, :, None], np.nan, mean_actions)
    for component, name in enumerate(layout.actions[:_MAX_COMPONENTS]):
        values = mean_actions[:, :, component]
        takes_both_signs = np.ravel(bins.box.low)[component] < 0 < np.ravel(bins.box.high)[component]
        if takes_both_signs:
            heat_maps.append(_HeatMap(name, values, "coolwarm", CenteredNorm()))
        else:
            heat_maps.append(_HeatMap(name, values, "viridis", Normalize()))
    return heat_maps


def draw_continuous_map(
    paths: Paths, bins: BinnedBox, t: int | Sequence[int] | None, ax: Axes | None
) -> Axes:
    """Draw the density over the first two coordinates, with a panel for each step of `t`, and return the first panel.

    If the action has two components, each occupied bin also gets an arrow for its mean action.
    """
    if len(bins.edges) < 2:
        raise ValueError("a map needs positions with two axes; draw plots.schedule")
    layout = _paths_on_bins(paths, bins)
    steps = snapshot_steps(t, layout.n_steps)
    masses = layout.marginal(layout.mean_laws(), [0, 1])[steps]  # [panel, x bin, y bin]
    weighted_actions = layout.marginal(layout.mean_joint_laws(), [0, 1])  # [T, x bin, y bin, k]
    bin_areas = np.outer(np.diff(bins.edges[0]), np.diff(bins.edges[1]))
    densities = masses / bin_areas

    panels = snapshot_panels(ax, len(steps))
    is_occupied = ~is_empty(masses, threshold_factor=30)
    for i, (panel, step) in enumerate(zip(panels, steps, strict=True)):
        norm = PowerNorm(MASS_GAMMA, 0, densities.max())
        mesh = panel.pcolormesh(*bins.edges[:2], densities[i].T, cmap=MASS_COLOUR_MAP, norm=norm)
        if step < layout.n_steps and len(layout.actions) == 2:  # The final law has no action.
            _draw_action_arrows(panel, bins, masses[i], weighted_actions[step], is_occupied[i])
        panel.set(xlabel="position 0", ylabel="position 1" if i == 0 else "")
        panel.set_title(f"step {step}", fontsize="medium")
    add_colour_bar(panels, mesh, "density")
    return panels[0]


def _draw_action_arrows(
    ax: Axes, bins: BinnedBox, masses: Floats, weighted_actions: Floats, is_occupied: Bools
) -> None:
    """Draw the mean action of each occupied bin as an arrow from its centre. The arrays are by [x bin, y bin]."""
    x_bins, y_bins = np.nonzero(is_occupied)
    x_centres, y_centres = ((edges[1:] + edges[:-1]) / 2 for edges in bins.edges[:2])
    mean_actions = weighted_actions[x_bins, y_bins] / masses[x_bins, y_bins, None]
    largest_bound = np.abs([bins.box.low, bins.box.high]).max()
    arrows = mean_actions / largest_bound
    scale = max(masses.shape) / _LONGEST_ARROW_IN_BINS
    ax.quiver(x_centres[x_bins], y_centres[y_bins], *arrows.T, scale=scale, color=ARROW_COLOUR)


def _paths_on_bins(paths: Paths, bins: BinnedBox) -> PathsOnAxes:
    """Return the paths with one state axis for each coordinate of the position.

    The result's `kernels` hold the actions, [E, T, S, k]. Its `mean_joint_laws` are therefore each bin's mass times its
    action, called "weighted actions" in this file. Dividing a sum of them by the sum of the masses gives a mean action.
    """
    state_axes = []
    for coordinate, n_bins in enumerate(bins.counts):
        name = f"position {coordinate}" if bins.position_shape else "position"
        state_axes.append((name, ("",) * n_bins))  # Bins have no names.
    actions = paths.kernels.reshape(*paths.kernels.shape[:3], bins.box.low.size)
    return PathsOnAxes(paths.laws, actions, None, bins.names, tuple(state_axes))
