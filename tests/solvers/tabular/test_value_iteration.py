import numpy as np
import pytest

import mfrl
from mfrl.models import cybersecurity, epidemic, planning
from reference import exact_q, grid_weights, random_model, true_costs

NOISY = epidemic(common_noise=True)
FINITE = mfrl.FiniteModel(
    3,
    2,
    NOISY.transition,
    NOISY.cost,
    discount=1,
    interaction="joint",
    common_noise=NOISY.common_noise,
    horizon=10,
    terminal_cost=lambda mu: [0, 20, 0],
    starts=NOISY.starts,
)


@pytest.mark.parametrize(
    ("model", "resolution", "regime", "expected"),
    [
        (
            cybersecurity(),
            30,
            None,
            [0.1043600272404708, 0.2051744491159166, 0.0015688642501557922, 0.14493246864272524],
        ),
        (
            cybersecurity(common_noise=True),
            30,
            0,
            [0.1041004202630427, 0.2051589109840575, 0.001117233400884664, 0.14476599784960945],
        ),
        (
            cybersecurity(common_noise=True),
            30,
            8,
            [0.10461772759241944, 0.20518987457035023, 0.002017240773774614, 0.14509772438874535],
        ),
        (
            epidemic(),
            50,
            None,
            [8.573627746577474, 30.215168638710878, 2.228806209229833, 52.423038554065755],
        ),
        (NOISY, 100, None, [9.218365925207651, 30.3001248740634, 2.2565161919724575, 52.16485386759926]),
        (FINITE, 50, None, [4.020854643946803, 32.54085567266376, 2.3444082318241843, 55.11948569712283]),
    ],
)
def test_reference_tables(model, resolution, regime, expected):
    values = mfrl.value_iteration(model, resolution).value(model.starts, regime=regime)
    assert values == pytest.approx(expected, abs=1e-7, rel=0)


def test_reference_table_under_the_nearest_projection():
    values = mfrl.value_iteration(epidemic(), 50, projection="nearest").value(epidemic().starts)
    assert values == pytest.approx([0, 33.1208, 1.9099, 52.978], abs=1e-4)


@pytest.mark.heavy
def test_the_epidemic_policy_is_near_the_best_known():
    solution = mfrl.value_iteration(epidemic(), 200, action_resolution=4)
    costs = true_costs(epidemic(), solution.policy, horizon=300)
    assert costs == pytest.approx([8.7419, 29.1735, 2.0989, 51.9062], rel=0.01)


@pytest.mark.parametrize("projection", ["barycentric", "nearest"])
@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize(
    ("noise", "joint"), [("none", False), ("iid", True), ("markov", False), ("markov", True)]
)
def test_q_matches_plain_sweeps(noise, joint, horizon, projection):
    model = random_model(noise=noise, joint=joint, horizon=horizon)
    solution = mfrl.value_iteration(model, 4, action_resolution=1 + (noise == "none"), projection=projection)
    expected = exact_q(model, 4, solution.controls, projection)
    assert solution.q.shape == (3,) * bool(horizon) + (2,) * (noise == "markov") + expected.shape[2:]
    assert np.abs(solution.q.ravel() - expected.ravel()).max() < 1e-8

    mu, t, regime = np.array([0.31, 0.17, 0.52]), len(expected) - 1, expected.shape[1] - 1
    weights = grid_weights(mu, 4, projection)
    assert solution.value(mu, t, regime) == pytest.approx(weights @ expected[t, regime].min(axis=1), abs=1e-8)
    chosen = (solution.controls == solution.policy(mu, t, regime)).all(axis=(1, 2))
    assert (weights @ expected[t, regime])[chosen] == pytest.approx((weights @ expected[t, regime]).min())


@pytest.mark.parametrize(("n_states", "n_actions", "joint"), [(7, 1, True), (7, 2, False), (2, 4, True)])
def test_other_sizes(n_states, n_actions, joint):
    model = random_model(n_states, n_actions, joint=joint)
    solution = mfrl.value_iteration(model, 1)
    assert np.allclose(
        solution.q, exact_q(model, 1, solution.controls, "barycentric")[0, 0], rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("tol", [1e-1, 1e-4])
def test_tol_bounds_the_error(tol):
    exact = mfrl.value_iteration(epidemic(), 30, tol=1e-11)
    assert np.abs(mfrl.value_iteration(epidemic(), 30, tol=tol).q - exact.q).max() <= tol


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]])
def test_a_population_that_never_mixes_converges_at_a_high_discount(order):
    moves, costs = np.eye(3)[order], np.array([1e6, 0, 3e6])
    model = mfrl.FiniteModel(3, 1, lambda mu, z: moves[:, None], lambda mu, z: costs[:, None], discount=0.999)
    expected = np.linalg.solve(np.eye(3) - 0.999 * moves, costs)
    assert mfrl.value_iteration(model, 5).value(np.eye(3)) == pytest.approx(expected, rel=1e-9, abs=1e-2)


def test_softmin_and_tied_policies_draw_whole_controls():
    costs = np.array([1.0, 1.0, 2.0])
    model = mfrl.FiniteModel(1, 3, lambda mu, z: np.ones((1, 1, 1)), lambda mu, z: costs[None], discount=0.5)
    solution, laws = mfrl.value_iteration(model, 1), np.ones((20_000, 1))
    for tau, weights in [(np.inf, np.array([1, 1, 0])), (1.5, np.exp(-1.5 * costs)), (0, np.ones(3))]:
        kernels = solution.softmin_policy(tau)(laws, rng=np.random.default_rng(0))
        assert set(kernels.ravel()) == {0, 1}
        assert kernels.mean(axis=0)[0] == pytest.approx(weights / weights.sum(), abs=0.015)


def test_a_model_of_the_state_law_is_called_once_per_point_in_bounded_batches():
    sizes, inner = [], cybersecurity()
    model = mfrl.FiniteModel(
        4, 2, lambda mu, z: sizes.append(len(mu)) or inner.transition(mu, z), inner.cost, discount=0.5
    )
    sizes.clear()
    points = len(mfrl.value_iteration(model, 40).grid)
    assert (
        max(sizes) < points <= sum(sizes) < 1.03 * points
    )  # The rest is the coarse grid of the first guess.


def test_a_table_that_cannot_fit_is_refused_with_advice():
    with pytest.raises(mfrl.TooLargeError, match=r"75,394,027,566 grid points.*would fit; ddpg"):
        mfrl.value_iteration(planning(), 50)


def test_a_sampled_problem_is_refused():
    with pytest.raises(TypeError, match="q_learning"):
        mfrl.value_iteration(epidemic().population(10), 5)
