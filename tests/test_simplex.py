import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfrl import SimplexGrid, TooLargeError
from reference import grid_weights, lattice

sizes = st.tuples(st.integers(1, 9), st.integers(1, 7))


def laws_with_faces(seed, n_states, count=50):
    rng = np.random.default_rng(seed)
    laws = rng.dirichlet(np.ones(n_states), count) * (rng.random((count, n_states)) < 0.7)
    laws[laws.sum(axis=1) == 0, -1] = 1
    return laws / laws.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(("n_states", "resolution"), [(1, 3), (2, 1), (3, 5), (4, 4), (7, 2)])
def test_points_are_in_lexicographic_order(n_states, resolution):
    assert np.array_equal(
        SimplexGrid(n_states, resolution).points, lattice(n_states, resolution) / resolution
    )


@given(sizes)
def test_ranks_round_trip(size):
    grid = SimplexGrid(*size)
    assert len(grid) == math.comb(sum(size) - 1, size[1])
    assert np.array_equal(grid.project(grid.points), np.arange(len(grid)))
    assert np.allclose(grid.interpolate(np.arange(len(grid)), grid.points), np.arange(len(grid)))


@given(sizes, st.integers(0, 1000))
def test_weights_give_back_the_law(size, seed):
    grid = SimplexGrid(*size)
    laws = np.vstack([laws_with_faces(seed, size[0]), grid.points[::7], np.eye(size[0])])
    indices, weights = grid.barycentric(laws)
    assert indices.min() >= 0 and indices.max() < len(grid) and weights.min() >= 0
    assert np.allclose(np.einsum("bv,bvs->bs", weights, grid.points[indices]), laws, rtol=0, atol=1e-14)


@given(sizes, st.integers(0, 1000))
def test_no_point_is_nearer(size, seed):
    grid, laws = SimplexGrid(*size), laws_with_faces(seed, size[0], 20)
    distances = np.linalg.norm(laws[:, None] - grid.points, axis=2)
    assert np.allclose(
        distances[np.arange(20), grid.project(laws)], distances.min(axis=1), rtol=0, atol=1e-14
    )


@pytest.mark.parametrize(("n_states", "resolution"), [(3, 6), (5, 3), (8, 2)])
def test_interpolation_is_freudenthals(n_states, resolution):
    grid, laws = SimplexGrid(n_states, resolution), laws_with_faces(1, n_states, 8)
    values = np.random.default_rng(0).normal(size=(len(grid), 2, 3))
    expected = [np.tensordot(grid_weights(law, resolution, "barycentric"), values, 1) for law in laws]
    assert np.allclose(grid.interpolate(values, laws), expected)


def test_ties_go_to_the_lowest_index():
    grid = SimplexGrid(4, 2)
    assert grid.points[grid.project([0.25] * 4)].tolist() == [0.5, 0.5, 0, 0]


def test_a_grid_too_large_to_list_still_ranks():
    grid = SimplexGrid(11, 50)
    assert grid.project(np.eye(11)[0]) == math.comb(60, 10) - 1
    with pytest.raises(TooLargeError, match="75,394,027,566 points"):
        _ = grid.points
    with pytest.raises(TooLargeError, match="64-bit"):
        SimplexGrid(100, 1000)


@pytest.mark.parametrize(
    ("mu", "message"),
    [
        ([0.5, 0.6, 0], "sums to 1.1"),
        ([1.2, -0.2, 0], "negative"),
        ([np.nan, 1, 0], "NaN"),
        ([1, 0], "shape"),
    ],
)
def test_what_is_no_law_is_refused(mu, message):
    with pytest.raises(ValueError, match=message):
        SimplexGrid(3, 4).project(mu)
