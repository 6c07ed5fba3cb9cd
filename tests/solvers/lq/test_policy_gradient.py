import numpy as np
import pytest

import mfrl
from mfrl.models import scalar_lq

PUBLISHED = {"learning_rate": 0.01, "iterations": 1000, "radius": 0.1, "rollouts": 100, "horizon": 10}


def gap(model, learned, n_agents=None):
    best = model.solve()
    return (
        model.cost(learned.K, learned.L, n_agents=n_agents) / model.cost(best.K, best.L, n_agents=n_agents)
        - 1
    )


def random_lq(seed, radius=0.8, scale=1):
    rng = np.random.default_rng(seed)
    a, total = (radius * m / np.abs(np.linalg.eigvals(m)).max() for m in rng.normal(size=(2, 4, 4)))
    return mfrl.LQModel(
        a,
        rng.normal(size=(4, 2)),
        scale,
        scale,
        discount=0.9,
        A_bar=total - a,
        B_bar=0.3 * rng.normal(size=(4, 2)),
        Q_bar=0.5 * scale,
        noise_cov=0.05,
        common_noise_cov=0.01,
        initial_cov=1,
        common_initial_cov=0.2,
    )


def black_box(model, horizon=30):
    def sample(K, L, rng):
        return model.sample_costs(K, L, horizon=horizon, episodes=len(K), seed=rng)

    return mfrl.LQSimulator(sample, state_dim=model.state_dim, control_dim=model.control_dim)


@pytest.mark.parametrize("n_agents", [None, 10])
@pytest.mark.parametrize(("gradient", "bound"), [("one_point", 1e-2), ("two_point", 1e-4)])
@pytest.mark.heavy
def test_the_published_settings(gradient, bound, n_agents):
    model = scalar_lq()
    runs = [
        mfrl.policy_gradient(model, gradient=gradient, n_agents=n_agents, seed=seed, **PUBLISHED)
        for seed in range(10)
    ]
    assert np.median([gap(model, run, n_agents) for run in runs]) < bound


@pytest.mark.parametrize(
    ("seed", "radius", "scale"), [(0, 0.8, 1), (1, 0.95, 1e-12), (2, 0.5, 1e9), (3, 0.9, 1), (8, 1.2, 1)]
)
@pytest.mark.heavy
def test_defaults_on_random_models(seed, radius, scale):
    model = random_lq(seed, radius, scale)
    assert gap(model, mfrl.policy_gradient(model, seed=0)) < 1e-3


def test_a_black_box_is_learned_from_pairs_of_calls_with_equal_generators():
    model, firsts = random_lq(5), []

    def sample(K, L, rng):
        firsts.append(rng.random())
        return black_box(model).sample_costs(K, L, rng)

    learned = mfrl.policy_gradient(
        mfrl.LQSimulator(sample, state_dim=4, control_dim=2), iterations=500, seed=0
    )
    assert gap(model, learned) < 1e-3
    assert firsts[::2] == firsts[1::2] and len(set(firsts)) == 500


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
@pytest.mark.parametrize("gradient", ["exact", "natural", "gauss_newton"])
def test_model_based_gradients_converge(gradient, optimizer):
    model = random_lq(6)
    assert (
        gap(model, mfrl.policy_gradient(model, gradient=gradient, optimizer=optimizer, iterations=400)) < 1e-5
    )


def test_plain_gauss_newton_is_policy_iteration():
    model = random_lq(7)
    assert (
        gap(model, mfrl.policy_gradient(model, gradient="gauss_newton", optimizer="sgd", iterations=7))
        < 1e-12
    )


@pytest.mark.parametrize("gradient", ["two_point", "one_point"])
def test_the_estimators_find_the_slope_of_a_linear_cost(gradient):
    slopes = np.random.default_rng(0).normal(size=(2, 2, 3))

    def sample(K, L, rng):
        assert np.allclose(np.linalg.norm([K, L], axis=(2, 3)), 0.3)
        return np.einsum("gmld,gld->m", [K, L], slopes)

    options = {
        "optimizer": "sgd",
        "learning_rate": 1,
        "iterations": 1,
        "rollouts": 200_000,
        "radius": 0.3,
        "seed": 0,
    }
    step = mfrl.policy_gradient(
        mfrl.LQSimulator(sample, state_dim=3, control_dim=2), gradient=gradient, **options
    )
    assert np.allclose([step.K, step.L], -slopes, atol=0.04)


def test_adam_is_the_textbook_one():
    model, gains, mean, square = scalar_lq(), np.zeros(2), 0, 0
    for step in range(1, 21):
        slope = np.ravel(model.gradient(*gains))
        mean, square = 0.9 * mean + 0.1 * slope, 0.999 * square + 0.001 * slope**2
        gains -= 0.01 * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
    learned = mfrl.policy_gradient(model, gradient="exact", learning_rate=0.01, iterations=20)
    assert [learned.K.item(), learned.L.item()] == pytest.approx(gains, rel=1e-12)


@pytest.mark.parametrize(("gradient", "boxed"), [("exact", False), ("two_point", False), ("one_point", True)])
def test_divergence_keeps_the_last_sound_gains(gradient, boxed):
    model = scalar_lq()
    with pytest.raises(mfrl.DivergenceError, match="learning_rate") as caught:
        mfrl.policy_gradient(
            black_box(model) if boxed else model, gradient=gradient, optimizer="sgd", learning_rate=5, seed=0
        )
    assert np.isfinite(model.cost(caught.value.result.K, caught.value.result.L))


def test_one_agent_cannot_learn_k():
    with pytest.warns(UserWarning, match="K has no effect"):
        learned = mfrl.policy_gradient(scalar_lq(), n_agents=1, K0=9, seed=0)
    assert learned.K == 9 and gap(scalar_lq(), learned, 1) < 1e-3


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (black_box(scalar_lq()), {"gradient": "natural"}, "needs an LQModel"),
        (scalar_lq(), {"gradient": "exact", "L0": 5}, "L0 does not stabilise"),
        (black_box(scalar_lq()), {"n_agents": 5}, "has its own agents"),
        (scalar_lq(), {"K0": [[1, 2]]}, "K0 must have shape"),
        (mfrl.LQSimulator(lambda K, L, rng: K, state_dim=1, control_dim=1), {}, "one cost per pair"),
        (mfrl.LQSimulator(lambda K, L, rng: np.full(len(K), np.nan), state_dim=1, control_dim=1), {}, "NaN"),
    ],
)
def test_bad_input_is_named(problem, options, message):
    with pytest.raises(ValueError, match=message):
        mfrl.policy_gradient(problem, **options)
