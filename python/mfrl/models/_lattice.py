"""A square of places, with the states i·side + j."""

import numpy as np

from mfrl.support.checks import Bools, Ints

ACTIONS = ("stay", "up", "down", "left", "right")


def lattice(side: int) -> tuple[Ints, Ints, Ints, Bools]:
    """Each state's row and column [S]; where each action leads [S, A]; and whether that is on the lattice.

    A move off the lattice leads to the state itself.
    """
    states = np.arange(side * side)
    row, column = np.divmod(states, side)
    to_row, to_column = row[:, None] + [0, -1, 1, 0, 0], column[:, None] + [0, 0, 0, -1, 1]
    inside = (np.minimum(to_row, to_column) >= 0) & (np.maximum(to_row, to_column) < side)
    return row, column, np.where(inside, to_row * side + to_column, states[:, None]), inside
