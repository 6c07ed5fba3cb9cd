"""Arranges simulated paths, or a plan, along the model's state axes, for the plots of models with many states.

A model may declare that its states are a product of *state axes*, such as age group × stage of illness, or row ×
column. Each state axis has a name and a list of *levels*, and the states are numbered in C order (the last axis varies
fastest). A model that declares none is treated as having one state axis, whose levels are the states. A state axis is
not a Matplotlib `Axes`, which is always called `ax` here.

`plots.schedule` and `plots.map` use this file to sum the population over some state axes, and to draw the others.

Array axes: E episodes, T steps, S states, A actions.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mfrl.evaluation.paths import Paths
from mfrl.plots.axes import escape_text, shortened, tick_indices
from mfrl.problems.constraints.state_options import Axes as StateAxes
from mfrl.solvers.planning.solution import Equilibrium, OpenLoopSolution
from mfrl.support.checks import Floats, Ints, as_indices

# A result of `simulate`, `pontryagin` or `equilibrium`.
PathsOrPlan = Paths | OpenLoopSolution | Equilibrium

TINY_MASS = 1e-300  # A mass is raised to this before dividing by it, so that an empty state gives no 0 / 0.
_EMPTY_FRACTION = 1e-3  # A state is drawn as empty if it holds less than this fraction of a uniform share.
_MAX_ROW_LABELS = 30
_MAX_LARGE_LABELS = 14  # More labels than this are in a smaller font.
_MAX_LABEL_LENGTH = 30
_N_SNAPSHOTS = 4  # The steps that a map shows by default.


@dataclass(frozen=True)
class PathsOnAxes:
    """Episodes of a population, together with the state axes along which to draw them.

    Attributes:
        laws: [E, T + 1, S], the share of the population in each state.
        kernels: [E, T, S, A], each state's probabilities of the actions.
        noise: [E, T], the index of the common noise's value in each step, or None without common noise.
        actions: the actions' names.
        state_axes: for each state axis, its name and the names of its levels.
    """

    laws: Floats
    kernels: Floats
    noise: Ints | None
    actions: tuple[str, ...]
    state_axes: StateAxes

    @classmethod
    def of(cls, paths: PathsOrPlan) -> "PathsOnAxes":
        """Check and convert the argument of a plot. A plan or an equilibrium becomes a single episode."""
        if isinstance(paths, OpenLoopSolution | Equilibrium):
            spec = paths.policy.spec
            state_axes = spec.axes or (("state", spec.states),)
            return cls(paths.laws[None], paths.kernels[None], None, spec.actions, state_axes)
        if not isinstance(paths, Paths):
            raise TypeError(
                f"paths must be a result of simulate, pontryagin or equilibrium, not {type(paths).__name__}"
            )
        if paths.kernels.size == 0:
            raise ValueError("paths has no steps to draw; simulate at least one episode of one step")
        actions = paths.actions or tuple(map(str, range(paths.kernels.shape[3])))
        state_axes = paths.axes or (("state", paths.states),)
        return cls(paths.laws, paths.kernels, paths.noise, actions, state_axes)

    @property
    def axis_names(self) -> list[str]:
        return [name for name, _ in self.state_axes]

    @property
    def axis_sizes(self) -> list[int]:
        return [len(levels) for _, levels in self.state_axes]

    @property
    def n_steps(self) -> int:
        return int(self.kernels.shape[1])

    def mean_laws(self) -> Floats:
        """Return the law at each step, [T + 1, S], averaged over the episodes."""
        return np.asarray(self.laws.mean(axis=0))

    def mean_joint_laws(self) -> Floats:
        """Return the joint law of state and action at each step, [T, S, A], averaged over the episodes."""
        return np.asarray(np.einsum("ets,etsa->tsa", self.laws[:, :-1], self.kernels) / len(self.laws))

    def marginal(self, by_state: Floats, kept_axes: list[int]) -> Floats:
        """Sum an array [T, S, ...] over all state axes but those with the indices `kept_axes`.

        In the result, S is replaced by one dimension for each kept axis, in the order given. For example, with state
        axes of sizes (2, 4, 3), keeping [2, 0] turns [T, 24, A] into [T, 3, 2, A].
        """
        by_level = by_state.reshape(len(by_state), *self.axis_sizes, *by_state.shape[2:])
        n_kept = len(kept_axes)
        kept_first = np.moveaxis(by_level, [1 + axis for axis in kept_axes], range(1, 1 + n_kept))
        other_axes = tuple(range(1 + n_kept, 1 + len(self.state_axes)))
        return np.asarray(kept_first.sum(axis=other_axes))

    def marginal_in_rows(self, by_state: Floats, kept_axes: list[int]) -> Floats:
        """Return `marginal` with the kept axes flattened into the rows of a heat map: [T, rows, ...]."""
        return self.marginal(by_state, kept_axes).reshape(len(by_state), -1, *by_state.shape[2:])

    def axes_per_heat_map(self, max_rows: int = 130) -> list[list[int]]:
        """Decide which heat maps over time to draw, and return for each the state axes that make up its rows.

        If there are at most `max_rows` states, one heat map has a row for every state, with the shortest state axis
        outermost. Otherwise each state axis gets a heat map of its own.
        """
        n_axes = len(self.state_axes)
        n_states = self.laws.shape[2]
        if n_axes == 1 or n_states <= max_rows:
            shortest_first = sorted(range(n_axes), key=lambda axis: self.axis_sizes[axis])
            return [shortest_first]
        return [[axis] for axis in range(n_axes)]

    def label_heat_map(self, ax: Axes, kept_axes: list[int]) -> None:
        """Label a heat map whose columns are steps, and whose rows come from `marginal_in_rows`.

        Each level of the outermost state axis is a block of rows. Lines divide the blocks. A tick names its row by
        its levels on all the axes. If there are too many rows for a tick each, every block has the same ones.
        """
        outer_axis, *inner_axes = kept_axes
        _, levels = self.state_axes[outer_axis]
        block_size = int(np.prod([self.axis_sizes[axis] for axis in inner_axes]))

        row_names = list(map(", ".join, itertools.product(*(self.state_axes[axis][1] for axis in kept_axes))))
        blocks = tick_indices(len(levels), _MAX_ROW_LABELS)
        within_block = tick_indices(block_size, _MAX_ROW_LABELS // len(blocks))
        # A block's last tick must be as far from the next block's first as from the one before it.
        within_block = within_block[: block_size // within_block.step]
        rows = [block * block_size + row for block in blocks for row in within_block]
        labels = shortened([row_names[row] for row in rows], _MAX_LABEL_LENGTH)
        font_size = "medium" if len(rows) <= _MAX_LARGE_LABELS else "x-small"
        ax.set_yticks(rows, list(map(escape_text, labels)), fontsize=font_size)
        if block_size > 1:
            for first_row in range(block_size, block_size * len(levels), block_size):
                ax.axhline(first_row - 0.5, color="black", linewidth=0.6)

        y_label = ", ".join(self.axis_names[axis] for axis in kept_axes)
        ax.set(xlabel="step", ylabel=escape_text(y_label))


def is_empty(masses: Floats, threshold_factor: float = 1) -> Any:
    """Return a boolean array that marks the entries of `masses` that are too small to be worth drawing.

    `masses` is [T, ...], and sums to 1 in each step. A `threshold_factor` above 1 marks that many times larger masses.
    """
    n_cells = masses[0].size
    return masses / threshold_factor < _EMPTY_FRACTION / n_cells


def snapshot_steps(t: object, n_steps: int) -> Ints:
    """Return the steps that a map shows: the user's `t`, checked, or a few evenly spaced ones if it is None."""
    if t is None:
        return np.unique(np.linspace(0, n_steps - 1, _N_SNAPSHOTS).astype(int))
    return as_indices("t", t, n_steps + 1).ravel()
