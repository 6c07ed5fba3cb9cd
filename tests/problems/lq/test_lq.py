import numpy as np
import pytest
import scipy.stats

import mfrl
from mfrl.models import scalar_lq

MATRICES = {
    "A": [[0.9, 0.4], [0.0, 0.8]], "A_bar": [[0.1, 0.0], [0.2, 0.1]], "B": [[0.0], [1.0]], "B_bar": [[0.3], [0.0]],
    "Q": [[1.0, 0.2], [0.2, 0.5]], "Q_bar": [[0.5, 0.0], [0.0, 0.0]], "R": [[0.4]], "R_bar": [[0.2]], "discount": 0.95,
    "noise_cov": [[0.02, 0.01], [0.01, 0.03]], "common_noise_cov": np.eye(2) / 100, "initial_cov": np.eye(2) / 2,
    "common_initial_cov": np.eye(2) / 10, "initial_mean": [1.0, -0.5],
}  # fmt: skip
MODEL = mfrl.LQModel(**MATRICES)
K, L = np.array([[0.3, 0.6]]), np.array([[0.5, 0.7]])


@pytest.mark.parametrize(
    ("model", "gains", "costs", "probe", "probed"),
    [
        (
            scalar_lq(),
            [[0.21463468882903436], [0.5884033489985556]],
            [0.9295217602115341, 0.9710544010722584],
            0,
            [4.506451612903223, -0.15858, -76.2],
        ),
        (
            MODEL,
            [[0.5679947351113677, 0.831779705225366], [0.8584977703306689, 0.7659999946180617]],
            [7.374368467296954, 7.43908937297219],
            K,
            [10.393673365319987, -2.57925, -0.69845, -21.36914, 4.63536],
        ),
    ],
)
def test_reference_values(model, gains, costs, probe, probed):
    best = model.solve()
    assert np.allclose(np.vstack([best.K, best.L]), gains, rtol=1e-12, atol=0)
    assert [best.cost, model.cost(best.K, best.L, n_agents=10)] == pytest.approx(costs, rel=1e-12)
    assert model.cost(probe, probe) == pytest.approx(probed[0], rel=1e-12)
    assert np.ravel(model.gradient(probe, probe)) == pytest.approx(probed[1:], abs=1e-5)


@pytest.mark.parametrize("n_agents", [None, 1, 4])
def test_gradients_match_finite_differences(n_agents):
    gains = np.stack([K, L])
    steps = 1e-6 * np.eye(4).reshape(4, 2, 1, 2)
    slopes = [
        (MODEL.cost(*(gains + h), n_agents=n_agents) - MODEL.cost(*(gains - h), n_agents=n_agents)) / 2e-6
        for h in steps
    ]
    assert np.ravel(MODEL.gradient(K, L, n_agents=n_agents)) == pytest.approx(slopes, rel=1e-6)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_cost_of_n_agents_is_that_of_the_stacked_system(n):
    m = {name: np.array(value) for name, value in MATRICES.items()}
    each, mean = np.eye(n), np.full((n, n), 1 / n)
    gain = np.kron(each - mean, K) + np.kron(mean, L)
    a, b, q, r = (np.kron(each, m[name]) + np.kron(mean, m[name + "_bar"]) for name in "ABQR")
    loop, step_cost = a - b @ gain, (q + gain.T @ r @ gain) / n
    noise = np.kron(each, m["noise_cov"]) + np.kron(n * mean, m["common_noise_cov"])
    moment = np.kron(each, m["initial_cov"]) + np.kron(
        n * mean, m["common_initial_cov"] + np.outer(*[m["initial_mean"]] * 2)
    )
    costs = []
    for t in range(700):
        costs.append(0.95**t * np.trace(step_cost @ moment))
        moment = loop @ moment @ loop.T + noise
    assert MODEL.cost(K, L, n_agents=n) == pytest.approx(sum(costs), rel=1e-11)
    assert MODEL.cost(K, L, n_agents=n, horizon=7) == pytest.approx(sum(costs[:7]), rel=1e-12)


@pytest.mark.parametrize("n_agents", [None, 1, 3, 33])
@pytest.mark.parametrize(("dim", "law"), [(1, "uniform"), (3, "gaussian"), (9, "uniform")])
def test_sample_means_match_the_exact_cost(dim, law, n_agents):
    rng = np.random.default_rng(dim)
    own, common = rng.normal(size=(2, dim, 1))  # Covariances of rank one.
    model = mfrl.LQModel(
        rng.normal(size=(dim, dim)) / dim,
        rng.normal(size=(dim, 2)),
        1,
        0.5,
        discount=0.9,
        A_bar=0.2,
        Q_bar=-0.5,
        noise_cov=own @ own.T,
        common_noise_cov=0.1,
        initial_cov=2,
        common_initial_cov=common @ common.T,
        initial_mean=rng.normal(size=dim),
        noise_law=law,
    )
    gains = 0.1 * rng.normal(size=(2, 2, dim))
    costs = model.sample_costs(*gains, horizon=6, episodes=20_001, n_agents=n_agents, seed=0)
    assert abs(costs.mean() - model.cost(*gains, horizon=6, n_agents=n_agents)) < 4 * scipy.stats.sem(costs)


@pytest.mark.parametrize("n_agents", [None, 40])
def test_each_episode_follows_its_own_gains(n_agents):
    model = mfrl.LQModel(
        **MATRICES | dict.fromkeys(["noise_cov", "common_noise_cov", "initial_cov", "common_initial_cov"], 0)
    )
    many = L + 0.1 * np.random.default_rng(0).normal(size=(7, 1, 2))
    expected = [model.cost(K, gain, horizon=9) for gain in many]
    assert model.sample_costs(K, many, horizon=9, episodes=7, n_agents=n_agents) == pytest.approx(expected)


@pytest.mark.parametrize("n_agents", [3, 35])
def test_particles_obey_the_equations_of_motion(n_agents):
    m = {name: np.array(value) for name, value in MATRICES.items()}
    model = mfrl.LQModel(**MATRICES | {"noise_cov": 0, "common_noise_cov": 0})
    paths = model.simulate(K, L, horizon=5, n_agents=n_agents, seed=4)
    x, u = paths.states[:-1], paths.controls
    x_bar, u_bar = x.mean(axis=1, keepdims=True), u.mean(axis=1, keepdims=True)
    assert np.allclose(u, -(x - x_bar) @ K.T - x_bar @ L.T) and np.allclose(paths.means[:-1], x_bar[:, 0])
    assert np.allclose(
        paths.states[1:], x @ m["A"].T + x_bar @ m["A_bar"].T + u @ m["B"].T + u_bar @ m["B_bar"].T
    )
    sampled = model.sample_costs(K, L, horizon=5, episodes=1, n_agents=n_agents, seed=4)
    assert sampled == pytest.approx([paths.costs @ 0.95 ** np.arange(5)])


def draws(law):
    model = mfrl.LQModel(0, 0, 1, 1, discount=0.5, initial_cov=1, initial_law=law)
    return model.simulate(0, 0, horizon=0, n_agents=4_000_000, seed=0).states.ravel()


def test_the_normal_generator_has_the_right_moments_and_tails():
    x = draws("gaussian")
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(x**power) - moment) < 4 * np.sqrt(variance / len(x))
    edges = [-np.inf, *np.linspace(-4.5, 4.5, 91), np.inf]
    assert (
        scipy.stats.chisquare(np.histogram(x, edges)[0], len(x) * np.diff(scipy.stats.norm.cdf(edges))).pvalue
        > 1e-3
    )
    for lag in (1, 4, 8):  # Neighbouring lanes, the two halves of a pair, and neighbouring pairs.
        assert (
            abs(np.mean(x[lag:] * x[:-lag])) < 0.002 and abs(np.mean((x[lag:] * x[:-lag]) ** 2) - 1) < 0.008
        )


def test_the_uniform_generator():
    assert (
        scipy.stats.kstest(draws("uniform")[:200_000], scipy.stats.uniform(-(3**0.5), 12**0.5).cdf).pvalue
        > 1e-3
    )


def test_stability_and_admissibility():
    assert MODEL.cost(0, 0) == np.inf and np.isfinite(MODEL.cost(0, 0, horizon=10))
    assert np.isfinite(MODEL.cost(0, L)) and not MODEL.is_admissible(0, L) and scalar_lq().is_admissible(0, 0)
    unseen = mfrl.LQModel(2, 1, 0, 1, discount=0.9, A_bar=-2, initial_cov=1)
    assert unseen.cost(0, 0) == np.inf and unseen.cost(0, 0, n_agents=1) == 0
    assert MODEL.sample_costs(100 * K, L, horizon=500, episodes=2).tolist() == [np.inf] * 2
    with pytest.raises(np.linalg.LinAlgError, match="L does not stabilise"):
        MODEL.gradient(K, 0)
    with pytest.raises(np.linalg.LinAlgError, match="cannot be stabilised"):
        mfrl.LQModel(0.5, 1, 1, 1, discount=0.9, A_bar=1, B_bar=-1).solve()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": [[1, 0]]}, "B must have shape"),
        ({"B_bar": 1}, "B_bar must have shape"),
        ({"A_bar": [[0, 0], [np.nan, 0]]}, "A_bar must be finite"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"Q_bar": -1}, r"Q \+ Q_bar must be positive"),
        ({"R": 0}, "R must be positive definite"),
        ({"R_bar": -0.4}, r"R \+ R_bar"),
        ({"noise_cov": [[1, 0], [0, -1e-7]]}, "noise_cov must be positive"),
        ({"initial_cov": [[1, 1], [0, 1]]}, "initial_cov must be symmetric"),
        ({"initial_mean": [1, 2, 3]}, "initial_mean"),
        ({"discount": 1.1}, "discount"),
    ],
)
def test_errors_name_the_matrix(change, message):
    with pytest.raises(ValueError, match=message):
        mfrl.LQModel(**MATRICES | change).solve()
