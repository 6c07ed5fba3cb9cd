import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from mfrl.linalg import solve_discrete_are, solve_discrete_lyapunov
from riccati_cases import KINDS, hard_case, judge, orthogonal


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_riccati_is_as_accurate_as_scipy_on_hard_cases(kind):
    compared = 0
    for seed in range(6):
        for n, m in [(3, 3), (4, 2), (8, 3), (13, 5)]:
            case = hard_case(kind, seed, n, m)
            try:
                theirs, their_radius = judge(scipy.linalg.solve_discrete_are(*case), *case)
            except (np.linalg.LinAlgError, ValueError):
                continue
            if their_radius < 1 and theirs < 1e-6:  # Otherwise the case may have no solution at all.
                ours, radius = judge(solve_discrete_are(*case), *case)
                assert radius < 1 and ours <= max(10 * theirs, 1e-14), (seed, n, m)
                compared += 1
    assert compared >= 12


@given(st.integers(1, 40), st.integers(1, 9), st.integers(0, 1000))
def test_riccati_residuals_are_small(n, m, seed):
    case = hard_case("plain", seed, n, m)
    x = solve_discrete_are(*case)
    residual, radius = judge(x, *case)
    assert residual < 1e-13 and radius < 1 and np.array_equal(x, x.T)


def test_large_equations_match_scipy():
    a, b, q, r = hard_case("plain", 0, 270, 135)
    assert judge(solve_discrete_are(a, b, q, r), a, b, q, r)[0] < 1e-13
    for scale in (0.5, 2):
        x = solve_discrete_lyapunov(scale * a, q)
        assert np.linalg.norm(scale**2 * a @ x @ a.T - x + q) < 1e-13 * np.linalg.norm(x)


def test_scalar_riccati_in_closed_form():
    assert solve_discrete_are(1, 1, 1, 1) == pytest.approx((1 + 5**0.5) / 2)
    assert solve_discrete_are(2, 1, 0, 1) == pytest.approx(3)  # 0 solves it too, but does not stabilise.
    assert solve_discrete_are(2, 1, 5, 0) == pytest.approx(5)


@pytest.mark.parametrize(
    "case",
    [
        (2, 0, 1, 1),
        (1, 0, 1, 1),
        (1, 1, 0, 1),
        (np.diag([0.5, 1.5]), [[1], [0]], np.eye(2), 1),
        (np.diag([0.5, 1.5]), [[1], [0]], np.diag([1, 0]), 1),
        (2 * np.eye(2), [[1], [1]], np.eye(2), 1),
        ([[0.6, -0.8], [0.8, 0.6]], [[0], [0]], np.eye(2), 1),
        (0.5, 1, -1, 1),
    ],
)
def test_riccati_without_a_stabilising_solution(case):
    with pytest.raises(np.linalg.LinAlgError, match="cannot be stabilised"):
        solve_discrete_are(*case)


@given(st.integers(1, 12), st.sampled_from([0, 0.5, 0.999999, 1.3, 40]), st.booleans(), st.integers(0, 1000))
def test_lyapunov_matches_the_kronecker_system(n, radius, symmetric, seed):
    rng = np.random.default_rng(seed)
    a, q = rng.normal(size=(2, n, n))
    a, q = a * radius / np.abs(np.linalg.eigvals(a)).max(), q + symmetric * q.T
    x = solve_discrete_lyapunov(a, q)
    expected = np.linalg.solve(np.eye(n * n) - np.kron(a, a), q.ravel()).reshape(n, n)
    assert np.linalg.norm(x - expected) <= 1e-7 * np.linalg.norm(expected)
    assert np.linalg.norm(a @ x @ a.T - x + q) <= 1e-14 * (1 + np.linalg.norm(a) ** 2) * np.linalg.norm(x)


@pytest.mark.parametrize("block", [np.eye(2), np.diag([2, 0.5]), [[0.6, -0.8], [0.8, 0.6]], [[1, 1], [0, 1]]])
def test_singular_lyapunov_equations(block):
    basis = orthogonal(np.random.default_rng(0), 3)
    with pytest.raises(np.linalg.LinAlgError):
        solve_discrete_lyapunov(basis @ scipy.linalg.block_diag(block, 0.3) @ basis.T, np.eye(3))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"a": np.ones((2, 3))}, ValueError, "matrix a must be square"),
        ({"b": np.ones((3, 1))}, ValueError, "matrix b must have 2 rows"),
        ({"r": np.eye(2)}, ValueError, "matrix r must have shape"),
        ({"q": [[1, 0], [0, np.nan]]}, ValueError, "matrix q must be finite"),
        ({"q": [[1, 1], [0, 1]]}, ValueError, "matrix q must be symmetric"),
        ({"a": 1j * np.eye(2)}, TypeError, "a must hold real numbers"),
    ],
)
def test_errors_name_the_matrix(change, error, message):
    with pytest.raises(error, match=message):
        solve_discrete_are(**{"a": np.eye(2) / 2, "b": [[1], [1]], "q": np.eye(2), "r": 1} | change)
