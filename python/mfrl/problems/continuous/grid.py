"""The grid of a `ContinuousModel`: equal cells that fill its domain, with a node at the centre of each.

The cells are also the bins in which particles are counted. So a law on the grid and a histogram of particles are the
same kind of array, with one entry for each of the S nodes. Nodes are numbered with the last axis fastest.

Positions are arrays [d, ...], whose first axis is the coordinate. There are d = 1 or 2 dimensions.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfrl.support.checks import Floats, Ints

BOUNDARIES = ("open", "reflect", "wrap")  # In the order in which the C++ code numbers them.


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid on a box.

    Attributes:
        low, high: [d], the corners of the domain.
        counts: the number of cells along each axis.
        boundary: one of `BOUNDARIES`.
    """

    low: Floats
    high: Floats
    counts: tuple[int, ...]
    boundary: str

    @property
    def size(self) -> int:
        return int(np.prod(self.counts))

    @cached_property
    def spacings(self) -> Floats:
        """The width of a cell along each axis, [d]."""
        return np.asarray((self.high - self.low) / np.array(self.counts))

    @property
    def cell_volume(self) -> float:
        return float(self.spacings.prod())

    @property
    def edges(self) -> list[Floats]:
        """The edges of the cells along each axis."""
        axes = zip(self.low, self.high, self.counts, strict=True)
        return [np.linspace(low, high, count + 1) for low, high, count in axes]

    @cached_property
    def nodes(self) -> Floats:
        """The positions of the nodes, [d, S]."""
        indices = np.indices(self.counts).reshape(len(self.counts), -1)
        return np.asarray(self.low[:, None] + (indices + 0.5) * self.spacings[:, None])

    def in_cells(self, positions: Floats) -> Floats:
        """Return positions in units of cells, so that the nodes along an axis are at 0, 1, 2 and so on."""
        return (positions - by_coordinate(self.low, positions)) / by_coordinate(
            self.spacings, positions
        ) - 0.5

    def folded(self, positions: Floats) -> Floats:
        """Return where agents arrive who head for these positions: mirrored at the edges, wrapped round, or there."""
        if self.boundary == "open":
            return positions
        low, width = by_coordinate(self.low, positions), by_coordinate(self.high - self.low, positions)
        period = width if self.boundary == "wrap" else 2 * width
        offsets = positions - low
        offsets -= period * np.floor(offsets / period)
        return low + (offsets if self.boundary == "wrap" else width - np.abs(width - offsets))

    def overshoot(self, positions: Floats) -> Floats:
        """Return by how many cells each position lies beyond the edge of an open domain. That is 0 for any other."""
        if self.boundary != "open":
            return np.zeros(positions.shape[1:])
        beyond = np.maximum(
            by_coordinate(self.low, positions) - positions, positions - by_coordinate(self.high, positions)
        )
        return np.asarray((beyond / by_coordinate(self.spacings, positions)).max(axis=0).clip(0))

    def neighbours(self, positions: Floats) -> list[tuple[Ints, Floats]]:
        """Return the 2^d nodes around each position, with the weights of linear interpolation between them.

        Each item of the list is one corner: the indices of its nodes and their weights, in the shape of the positions.
        """
        by_axis = []
        for coordinates, count in zip(self.in_cells(positions), self.counts, strict=True):
            coordinates = coordinates.clip(-1, count)
            floor = np.floor(coordinates)
            lower, fraction = floor.astype(np.int64), coordinates - floor
            # This table sends an index beyond an edge to the node that takes its place.
            table = np.arange(-1, count + 2)
            table = table % count if self.boundary == "wrap" else table.clip(0, count - 1)
            by_axis.append([(table[lower + 1], 1 - fraction), (table[lower + 2], fraction)])
        if len(by_axis) == 1:
            return by_axis[0]
        return [
            (rows * self.counts[1] + columns, row_weights * column_weights)
            for (rows, row_weights), (columns, column_weights) in itertools.product(*by_axis)
        ]

    def spread(self, neighbours: list[tuple[Ints, Floats]], masses: Floats | None = None) -> Floats:
        """Return the laws [B, S] that result if each of B · N positions gives its mass to its `neighbours`.

        The `masses` are [B, N], or equal by default. This keeps the mean of positions between the outermost nodes.
        """
        batch, n_positions = neighbours[0][0].shape
        first_nodes = self.size * np.arange(batch)[:, None]
        laws = np.zeros(batch * self.size)
        for nodes, weights in neighbours:
            shares = weights / n_positions if masses is None else weights * masses
            laws += np.bincount((first_nodes + nodes).ravel(), shares.ravel(), len(laws))
        return laws.reshape(batch, self.size)

    def shifted(self, law: Floats, shift: Floats) -> Floats:
        """Return the law [S] of a population whose agents have all been moved by `shift` [d]."""
        moved_nodes = self.folded(self.nodes + shift[:, None])
        return np.asarray(self.spread(self.neighbours(moved_nodes[:, None]), law[None])[0])


def by_coordinate(vector: Floats, like: Floats) -> Floats:
    """Return a vector [d] with further axes of length 1, so that it broadcasts against the array `like` [d, ...]."""
    return vector.reshape(-1, *[1] * (like.ndim - 1))
