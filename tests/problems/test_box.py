"""Continuous actions and Gaussian noise."""

import pickle
from functools import partial

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from matplotlib import pyplot
from scipy.interpolate import RegularGridInterpolator

import mfrl
from mfrl.gym import MeanFieldEnv
from mfrl.models import scalar_lq, truncated_lq

EDGES = [np.array([-1, -0.5, 0.3, 1]), np.linspace(0, 2, 5)]


def plane(seen=None):
    def move(x, action, mu, z, rng):
        if seen is not None:
            seen.append((x.copy(), action.copy()))
        return np.clip(x + 0.1 * action[:, :, :2], [-1, 0], [1, 2])

    def cost(x, action, mu, z):
        return (x**2).sum(axis=2) + 0.1 * (action**2).sum(axis=2)

    box = mfrl.Box([-1, -2, 0], [1, 2, 3])
    return mfrl.ParticleModel(EDGES, box, move, cost, discount=0.8, n_particles=60)


def test_particles_interpolate_between_the_centres_of_the_bins():
    model = plane(seen := [])
    control = np.random.default_rng(0).uniform([-0.3, -0.5, 1], [0.3, 0.5, 2], (12, 3))
    mfrl.simulate(model, control, model.starts[0], horizon=1, seed=0)
    x, action = (each.reshape(-1, each.shape[2]) for each in seen[-1])
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in EDGES]
    inner = ((x >= [each[0] for each in centres]) & (x <= [each[-1] for each in centres])).all(axis=1)
    assert inner.sum() > 10
    assert action[inner] == pytest.approx(
        RegularGridInterpolator(centres, control.reshape(3, 4, 3))(x[inner])
    )
    assert ((action >= [-1, -2, 0]) & (action <= [1, 2, 3])).all()


def riccati_rule(x):
    best = scalar_lq().solve()
    return -best.K * x + (best.K - best.L) * x.mean(axis=1, keepdims=True)


def test_a_rule_in_the_positions_costs_what_riccati_says():
    model = truncated_lq(n_particles=300)
    found = [
        mfrl.evaluate(model, riccati_rule, start, horizon=60, episodes=60, seed=i)
        for i, start in enumerate(model.starts)
    ]
    squares = np.mean([0.75**2, 0.25**2])
    best = scalar_lq().solve()
    noise = 0.9 / 0.1 * 0.01
    exact = best.P_deviation.item() * (1 / 3 + noise) + best.P_mean.item() * (squares + noise)
    assert np.mean([each.mean for each in found]) == pytest.approx(exact, rel=0.04)


def test_actions_outside_the_box_are_clipped_with_a_warning():
    model = truncated_lq(n_particles=30)
    with pytest.warns(UserWarning, match="(?i)box"):
        outside = mfrl.evaluate(model, lambda x: 0 * x + 9, model.starts[0], horizon=3, episodes=2, seed=0)
    inside = mfrl.evaluate(model, lambda x: 0 * x + 2, model.starts[0], horizon=3, episodes=2, seed=0)
    assert outside.mean == inside.mean


def test_a_rule_whose_argument_could_mean_either_is_told_that_it_gets_the_law(recwarn):
    model = truncated_lq(n_particles=30)
    costs = partial(mfrl.evaluate, model, mu0=model.starts[0], horizon=3, episodes=2, seed=0)
    of_the_law = costs(lambda mu: -mu)
    assert not recwarn
    with pytest.warns(UserWarning, match="'position' gets the law. Name it x") as said:
        assert costs(lambda position: -position).mean == of_the_law.mean
    assert said[0].filename == __file__


@pytest.mark.parametrize("variant", ["tuned", "published"])
def test_a_learned_policy_stays_in_the_box_and_survives_saving(variant, tmp_path):
    model = plane()
    found = mfrl.ddpg(model, updates=300, hidden=[8], batch_size=16, variant=variant, seed=0)
    mfrl.save(found, tmp_path / "box.npz")
    x, law = np.random.default_rng(0).uniform(-3, 3, (50, 2)), model.starts[0]
    actions = found.policy.at(x, law)
    assert actions.shape == (50, 3)
    assert ((actions >= [-1, -2, 0]) & (actions <= [1, 2, 3])).all()
    assert found.policy.at([[-0.75, 0.25]], law)[0] == pytest.approx(found.policy(law)[0])
    for again in (mfrl.load(tmp_path / "box.npz"), pickle.loads(pickle.dumps(found))):
        assert np.array_equal(again.policy.at(x, law), actions)
    paths = mfrl.simulate(model, found.policy, law, horizon=5, seed=0)
    for plot in (mfrl.plots.schedule, mfrl.plots.map):
        assert plot(paths).has_data()
    pyplot.close("all")


@pytest.mark.heavy
def test_ddpg_comes_near_the_riccati_rule():
    model = truncated_lq(n_particles=200)
    policy = mfrl.ddpg(model, updates=6000, hidden=(32, 32), seed=0).policy
    learned, best, idle = (
        mfrl.evaluate(model, each, model.starts[0], horizon=40, episodes=30, seed=1).mean
        for each in (policy, riccati_rule, np.zeros(24))
    )
    assert learned - best < 0.1 * (idle - best)


@pytest.mark.filterwarnings("ignore:.*(render|symmetric and normalized)")
def test_the_gymnasium_environment_takes_a_box():
    check_env(MeanFieldEnv(plane(), horizon=5))


@pytest.mark.parametrize(
    "call",
    [
        lambda model: mfrl.value_iteration(model, 2),
        lambda model: mfrl.q_learning(model, 2),
        mfrl.backprop,
        mfrl.policy_gradient,
        lambda model: mfrl.pontryagin(model, model.starts[0]),
    ],
)
def test_other_solvers_say_which_can(call):
    with pytest.raises((TypeError, ValueError), match="ddpg"):
        call(plane())


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: mfrl.Box(1, 0), "low must be under high"),
        (lambda: mfrl.Box([0, 0], [1, 1, 1]), "one length"),
        (lambda: mfrl.Box(0, np.inf), "high"),
        (
            lambda: mfrl.FiniteModel(2, mfrl.Box(0, 1), np.eye(2)[:, None], 0, discount=0.5),
            "needs a ParticleModel",
        ),
        (lambda: mfrl.Simulator(2, mfrl.Box(0, 1), print, discount=0.5), "needs a ParticleModel"),
        (lambda: mfrl.GaussianNoise([1, 2]), "square matrix"),
        (lambda: mfrl.GaussianNoise([[1, 2], [2, 1]]), "cov"),
    ],
)
def test_bad_input_is_refused(build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        build()


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_the_quadrature_has_the_noises_moments(size):
    root = np.random.default_rng(size).standard_normal((size, size))
    noise = mfrl.GaussianNoise(root @ root.T)
    assert noise.probs @ noise.values == pytest.approx(np.zeros(size), abs=1e-12)
    assert (noise.values.T * noise.probs) @ noise.values == pytest.approx(root @ root.T)


def test_tables_and_paths_agree_with_a_lognormal_mean():
    def cost(mu, z):
        return np.exp(z)[:, None, None] * [1, 2]

    model = mfrl.FiniteModel(
        2, 2, np.full((2, 2, 2), 0.5), cost, discount=0.5, common_noise=mfrl.GaussianNoise(0.25)
    )
    table, exact = mfrl.value_iteration(model, 4), 2 * np.exp(0.125)
    assert table.value([0.5, 0.5]) == pytest.approx(exact, rel=1e-6)
    truth = mfrl.evaluate(model, table.policy, [0.5, 0.5], episodes=4000, seed=0)
    assert abs(truth.mean - exact) < 4 * truth.stderr
    assert len(np.unique(mfrl.simulate(model, table.policy, [0.5, 0.5], horizon=50, seed=0).noise)) == 50
    assert mfrl.backprop(model, updates=200, hidden=[4], seed=0).policy([0.5, 0.5])[:, 0].min() > 0.9
