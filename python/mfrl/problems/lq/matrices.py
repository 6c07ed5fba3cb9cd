"""Converts and checks the matrices that a user gives for a linear-quadratic (LQ) problem.

An agent's state has d components and its control has l. Users do not state d and l, which are inferred from the
matrices' shapes. A plain number may stand for a matrix, and means that multiple of the identity.

Throughout, `name` is what an error message calls the matrix.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mfrl.support.checks import PROBABILITY_ROUNDING, Floats, as_finite, read_only

# The axes of each array that `LQModel` takes.
_AXES = {
    "A": ("d", "d"),
    "B": ("d", "l"),
    "Q": ("d", "d"),
    "R": ("l", "l"),
    "A_bar": ("d", "d"),
    "B_bar": ("d", "l"),
    "Q_bar": ("d", "d"),
    "R_bar": ("l", "l"),
    "N": ("d", "l"),
    "N_bar": ("d", "l"),
    "noise_cov": ("d", "d"),
    "common_noise_cov": ("d", "d"),
    "initial_cov": ("d", "d"),
    "common_initial_cov": ("d", "d"),
    "initial_mean": ("d",),
}

# The relative error that is put down to rounding in a user's matrix. It is the same as in a user's probabilities.
_INPUT_ROUNDING = PROBABILITY_ROUNDING
# For each row of a matrix with a unit diagonal: an eigenvalue under this cannot be told from 0.
_EIGENVALUE_ROUNDING = 1e-15
# In a semidefinite matrix, a diagonal entry under this share of the largest may be a rounded 0. It is scaled as if it
# were this large, so that the scaling does not magnify rounding errors without limit.
_SMALLEST_DIAGONAL_SHARE = 1e-9


def read_matrices(arguments: Mapping[str, ArrayLike]) -> dict[str, Floats]:
    """Return the arrays among the arguments of `LQModel`, by name, each read-only and in its full shape."""
    arrays = {name: as_finite(name, arguments[name]) for name in _AXES}
    sizes = _infer_sizes(arrays)
    matrices = {}
    for name, array in arrays.items():
        shape = tuple(sizes[axis] for axis in _AXES[name])
        matrices[name] = read_only(as_matrix(name, array, shape))
    return matrices


def _infer_sizes(arrays: Mapping[str, Floats]) -> dict[str, int]:
    """Return the sizes "d" and "l", each from the first array that has such an axis.

    If the arrays show only one of them, the other is the same. If all are plain numbers, both are 1.
    """
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        axes = _AXES[name]
        if array.size == 0:
            raise ValueError(f"{name} is empty, with shape {array.shape}")
        if array.ndim == 1 and len(axes) == 2:
            raise ValueError(
                f"{name} must be a matrix or a number, not of shape {array.shape}; a column is [[0], [1]]"
            )
        if array.ndim == len(axes):
            for axis, size in zip(axes, array.shape, strict=True):
                sizes.setdefault(axis, size)
    sizes.setdefault("d", sizes.get("l", 1))
    sizes.setdefault("l", sizes["d"])
    return sizes


def as_matrix(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Return the value as an array of the given shape, or raise an error.

    A number fills a vector, and gives that multiple of the identity for a square matrix. For a matrix that is not
    square, the only number allowed is 0.
    """
    array = as_finite(name, value)
    if array.shape == shape:
        return array
    if array.ndim > 0:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    if len(shape) == 1:
        return array * np.ones(shape)
    if len(shape) == 2 and shape[0] != shape[1] and array != 0:
        raise ValueError(
            f"{name} must have shape {shape}, which has no identity for the number {array} to multiply"
        )
    return array * np.eye(shape[0], shape[1])


def as_symmetric(name: str, matrix: Floats) -> Floats:
    """Return the matrix made exactly symmetric, after checking that it is symmetric up to rounding."""
    asymmetry = np.abs(matrix - matrix.T).max()
    if asymmetry > _INPUT_ROUNDING * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric, but differs from its transpose")
    return (matrix + matrix.T) / 2


def as_positive(name: str, matrix: Floats) -> Floats:
    """Return the matrix made exactly symmetric, after checking that it is symmetric and positive semidefinite."""
    symmetric = as_symmetric(name, matrix)
    if reason := why_not_positive(name, symmetric):
        raise ValueError(reason)
    return symmetric


def why_not_positive(name: str, symmetric: Floats, *, definite: bool = False) -> str | None:
    """Return a message if a symmetric matrix is not positive semidefinite up to rounding, and otherwise None.

    With `definite`, the matrix must be positive definite.
    """
    if definite:
        lowest = _lowest_scaled_eigenvalue(symmetric, smallest_diagonal_share=0)
        threshold = _EIGENVALUE_ROUNDING * len(symmetric)
    else:
        lowest = _lowest_scaled_eigenvalue(symmetric, _SMALLEST_DIAGONAL_SHARE)
        threshold = -_INPUT_ROUNDING
    if lowest > threshold:
        return None
    return (
        f"{name} must be positive {'definite' if definite else 'semidefinite'}, but has the eigenvalue "
        f"{np.linalg.eigvalsh(symmetric)[0]:.3g}"
    )


def _lowest_scaled_eigenvalue(symmetric: Floats, smallest_diagonal_share: float) -> float:
    """Return the lowest eigenvalue of the matrix, after its rows and columns are scaled to give a unit diagonal.

    The scaling keeps the eigenvalue's sign, and makes its size independent of the units of the state's components.
    """
    diagonal = np.abs(np.diag(symmetric))
    scales = np.sqrt(np.maximum(diagonal, smallest_diagonal_share * diagonal.max()))
    scales[scales == 0] = 1
    return float(np.linalg.eigvalsh(symmetric / np.outer(scales, scales))[0])


def square_root(covariance: Floats) -> Floats:
    """Return the symmetric square root of a covariance matrix, which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    standard_deviations = np.sqrt(np.maximum(eigenvalues, 0))
    root: Floats = (eigenvectors * standard_deviations) @ eigenvectors.T
    return root
