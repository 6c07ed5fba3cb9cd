import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import mfrl

RNG = np.random.default_rng(0)
PARTS = {
    name: 0.4 * RNG.normal(size=(2, 1 + (name[0] == "A")))
    for name in ("A", "A_bar", "B", "B_bar", "N", "N_bar")
}
PARTS |= {"Q": np.eye(2) + 0.3, "Q_bar": 0.5 * np.eye(2), "R": np.eye(1), "R_bar": 0.5 * np.eye(1)}
NOISES = {"noise_cov": 0.1, "common_noise_cov": 0.05, "initial_cov": 0.5, "initial_mean": [1, -1]}
AGENTS = 3


def stacked(own, bar, scale=1):
    return scale * (np.kron(np.eye(AGENTS), own) + np.kron(np.full((AGENTS, AGENTS), 1 / AGENTS), bar))


A, B, Q, R, N = (
    stacked(PARTS[name], PARTS[f"{name}_bar"], 1 if name in "AB" else 1 / AGENTS) for name in "ABQRN"
)
START = 0.5 * np.eye(6) + np.outer([1, -1] * AGENTS, [1, -1] * AGENTS)
NOISE = stacked(0.1 * np.eye(2), 0.05 * AGENTS * np.eye(2))


@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 1000), st.sampled_from([1, 1e-9, 0]))
def test_s_is_scipys(n, m, seed, weight):
    rng, m = np.random.default_rng(seed), min(n, m)
    a, b, root = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(n + m, n + m + 2))
    root[n:] *= weight**0.5
    cost = root @ root.T
    q, r, s = cost[:n, :n], cost[n:, n:], cost[:n, n:]
    expected = scipy.linalg.solve_discrete_are(a, b, q, r, s=s)
    np.testing.assert_allclose(
        mfrl.linalg.solve_discrete_are(a, b, q, r, s=s), expected, atol=1e-7 * np.abs(expected).max()
    )


def test_cross_terms_against_a_stacked_model():
    model, root = mfrl.LQModel(**PARTS, **NOISES, discount=0.9), 0.9**0.5
    P = scipy.linalg.solve_discrete_are(root * A, root * B, Q, R, s=N)
    best = model.solve()
    np.testing.assert_allclose(
        stacked(best.K, best.L - best.K), np.linalg.solve(R + 0.9 * B.T @ P @ B, 0.9 * B.T @ P @ A + N.T)
    )
    assert model.cost(best.K, best.L, n_agents=AGENTS) == pytest.approx(np.vdot(P, START + 9 * NOISE))


def test_cross_terms_reach_every_method():
    model, K, L = (
        mfrl.LQModel(**PARTS, **NOISES, discount=0.8),
        np.array([[0.3, -0.2]]),
        np.array([[0.1, 0.4]]),
    )
    step = 1e-6 * np.array([[1, 2]])
    slope = (model.cost(K + step, L - step) - model.cost(K - step, L + step)) / 2
    assert np.vdot(np.subtract(*model.gradient(K, L)), step) == pytest.approx(slope, rel=1e-6)
    for n_agents in (None, AGENTS):
        costs = model.sample_costs(K, L, horizon=9, episodes=40_000, n_agents=n_agents, seed=0)
        assert abs(costs.mean() - model.cost(K, L, horizon=9, n_agents=n_agents)) < 4 * costs.std() / 200
    paths = model.simulate(K, L, horizon=2, n_agents=AGENTS, seed=0)
    x, u = paths.states[1].ravel(), paths.controls[1].ravel()
    assert paths.costs[1] == pytest.approx(x @ Q @ x + u @ R @ u + 2 * x @ N @ u)
    for gradient in ("gauss_newton", "natural", "two_point"):
        learned = mfrl.policy_gradient(model, gradient=gradient, iterations=400, seed=0)
        assert model.cost(learned.K, learned.L) == pytest.approx(model.solve().cost, rel=1e-3)


@pytest.mark.parametrize("discount", [1, 0.7])
def test_a_horizon_against_a_stacked_model(discount, tmp_path):
    model, ends = (
        mfrl.LQModel(**PARTS, **NOISES, discount=discount),
        {"terminal": np.eye(2) + 1, "terminal_bar": 2},
    )
    mfrl.save(model.solve(4, **ends), tmp_path / "timed.npz")
    best, P, noise_cost = (
        mfrl.load(tmp_path / "timed.npz"),
        stacked(np.eye(2) + 1, 2 * np.eye(2), 1 / AGENTS),
        0,
    )
    for t in reversed(range(4)):
        noise_cost, pull = discount * (noise_cost + np.vdot(P, NOISE)), discount * B.T @ P @ A + N.T
        gain = np.linalg.solve(R + discount * B.T @ P @ B, pull)
        P = Q + discount * A.T @ P @ A - pull.T @ gain
        np.testing.assert_allclose(stacked(best.K[t], best.L[t] - best.K[t]), gain, atol=1e-12)
    assert model.cost(best.K, best.L, horizon=4, n_agents=AGENTS, **ends) == pytest.approx(
        np.vdot(P, START) + noise_cost
    )
    assert best.cost == pytest.approx(model.cost(best.K, best.L, horizon=4, n_agents=10**12, **ends))


def test_no_discount_where_the_cost_is_finite():
    quiet, noisy = (mfrl.LQModel(**PARTS, discount=1, initial_mean=[1, -1], noise_cov=cov) for cov in (0, 1))
    assert quiet.solve().cost == pytest.approx(quiet.solve(200).cost)
    learned = mfrl.policy_gradient(quiet, iterations=400, seed=0)
    assert quiet.cost(learned.K, learned.L) == pytest.approx(quiet.solve().cost, rel=1e-2)
    assert np.isfinite(mfrl.policy_gradient(noisy, horizon=5, iterations=3, seed=0).history["cost"]).all()
    for call in (
        noisy.solve,
        lambda: noisy.cost(0, 0),
        lambda: noisy.gradient(0, 0),
        lambda: mfrl.policy_gradient(noisy),
    ):
        with pytest.raises(ValueError, match="give a horizon"):
            call()


def test_bad_terms_are_named():
    with pytest.raises(ValueError, match="with N for N, must be positive semidefinite"):
        mfrl.LQModel(1, 1, 1, 1, N=2, discount=0.5).solve()
    with pytest.raises(ValueError, match="need a horizon"):
        mfrl.models.scalar_lq().solve(terminal=1)
    with pytest.raises(ValueError, match="matrix s must have the shape of b"):
        mfrl.linalg.solve_discrete_are(1, 1, 1, 1, s=np.eye(2))


def test_an_indefinite_cost_is_solved_over_a_horizon_and_refused_without_one():
    dt = 1 / 16
    noises = {"noise_cov": 0.25 * dt, "initial_mean": 0.5, "initial_cov": 0.09}
    trader = mfrl.LQModel(1, dt, dt, dt / 2, discount=1, N_bar=-0.875 * dt, **noises)
    assert trader.solve(horizon=16, terminal=0.15).cost == pytest.approx(0.17593, abs=1e-5)
    discounted = mfrl.LQModel(0.5, 1, 1, 1, N_bar=2, discount=0.5)
    for call in (
        discounted.solve,
        lambda: discounted.cost(0, 0),
        lambda: discounted.gradient(0, 0),
        lambda: mfrl.solve(discounted),
        lambda: mfrl.policy_gradient(discounted, horizon=3),
    ):
        with pytest.raises(ValueError, match="N_bar for N.*indefinite cost needs a horizon"):
            call()


@pytest.mark.parametrize("seed", range(30))
def test_an_indefinite_cost_is_solved_exactly_if_it_is_convex_in_the_controls(seed):
    rng = np.random.default_rng(seed)
    A, B, Q, R, N, terminal = rng.uniform([-1, 0.5, -0.5, -0.2, -1, -0.3], [1, 1.5, 1, 1.5, 1, 2])
    model = mfrl.LQModel(A, B, Q, R, N=N, discount=0.9, initial_mean=1)
    # The cost is a quadratic form in (first state, u_0, u_1, u_2).
    x, *controls = np.eye(4)
    form = np.zeros((4, 4))
    for t, u in enumerate(controls):
        form += 0.9**t * (Q * np.outer(x, x) + R * np.outer(u, u) + N * (np.outer(x, u) + np.outer(u, x)))
        x = A * x + B * u
    form += 0.9**3 * terminal * np.outer(x, x)
    if np.linalg.eigvalsh(form[1:, 1:])[0] > 0:
        least = form[0, 0] - form[0, 1:] @ np.linalg.solve(form[1:, 1:], form[0, 1:])
        assert model.solve(3, terminal).cost == pytest.approx(least)
    else:
        with pytest.raises(ValueError, match="pivot .* in step"):
            model.solve(3, terminal)
