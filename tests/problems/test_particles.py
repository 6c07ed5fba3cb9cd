import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfrl
from mfrl.evaluation.constant_controls import best_constant_control
from mfrl.models import thermostats
from mfrl.problems.dynamics.interface import dynamics_of


def drifting(bins=(0, 1, 2), move=lambda x, action, law, z, rng: x + 0.1, cost=lambda x, *_: x, **options):
    return mfrl.ParticleModel(bins, 2, move, cost, discount=0.9, **options)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_binning_is_numpys(sizes, even, seed):
    rng = np.random.default_rng(seed)
    edges = [np.linspace(-1, 2, size + 1) if even else np.sort(rng.normal(size=size + 1)) for size in sizes]
    x = np.stack([np.r_[rng.choice(axis, 20), rng.normal(size=80)] for axis in edges], axis=1)
    model = drifting(edges, cost=lambda *_: 0, n_particles=100)
    inside = np.clip(x, [axis[0] for axis in edges], [axis[-1] for axis in edges])
    np.testing.assert_allclose(
        dynamics_of(model).laws(x[None])[0], np.histogramdd(inside, edges)[0].ravel() / 100
    )


def test_particles_live_through_an_episode():
    # Placing them afresh in their bin at each step would never move all of them on.
    paths = mfrl.simulate(drifting(), np.eye(2), [1, 0], horizon=10, n_agents=20_000, seed=0)
    np.testing.assert_allclose(paths.laws[0, :, 1], np.linspace(0, 1, 11), atol=0.015)
    np.testing.assert_allclose(paths.costs[0], 0.5 + 0.1 * np.arange(10), atol=0.01)


def test_actions_follow_the_kernel_and_the_joint_law_counts_them():
    def cost(x, action, nu, z):
        np.testing.assert_allclose(nu[:, 1, 1], ((x >= 1) & (action == 1)).mean(axis=1))
        return action

    model = drifting(
        move=lambda x, *_: x, cost=cost, interaction="joint", horizon=1, terminal_cost=lambda x, mu: x
    )
    found = mfrl.evaluate(model, [[0.9, 0.1], [0.3, 0.7]], [0.25, 0.75], seed=0)
    assert abs(found.mean - (0.25 * 0.1 + 0.75 * 0.7 + 0.9 * 1.25)) < 4 * found.stderr < 0.02


def test_strays_give_one_warning_with_their_share():
    model = drifting(move=lambda x, action, *_: np.where(action == 1, 5.0, 0.5))
    with pytest.warns(UserWarning, match=r"(24\.\d|25(\.\d)?)% of the particles") as caught:
        mfrl.evaluate(model, [[0.75, 0.25]] * 2, [1, 0], horizon=5, seed=0)
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_a_table_learner_takes_particles():
    model = drifting(
        move=lambda x, action, *_: np.clip(x - action, 0, 2),
        cost=lambda x, action, *_: x + action,
        n_particles=20,
    )
    solution = mfrl.q_learning(model, 4, scheme="sync_sampled", iterations=60, seed=0)
    assert solution.policy([0.5, 0.5])[1].tolist() == [0, 1]


@pytest.mark.heavy
def test_learned_feedback_beats_constant_thermostats():
    model = thermostats(n_particles=200)
    solution = mfrl.ddpg(
        model, updates=4000, hidden=(48, 48), batch_size=32, actor_rate=2e-3, critic_rate=4e-3, seed=0
    )
    constant = best_constant_control(dynamics_of(thermostats(n_particles=50)), model.starts[1], 20, key=0)
    learned, fixed = (
        mfrl.evaluate(model, policy, model.starts[1], horizon=40, seed=0).mean
        for policy in (solution.policy, constant)
    )
    assert learned < 0.8 * fixed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": [0, 2, 1]}, "rising edges"),
        ({"move": lambda x, *_: x[:, 0]}, "move returned shape"),
        ({"move": lambda x, *_: x * np.nan}, "move at step t=0, from x=.* gave nan"),
        ({"cost": lambda x, *_: x.mean(axis=1)}, r"cost returned shape \(11,\)"),
        ({"n_particles": 10**12}, "Lower n_particles"),
    ],
)
def test_a_bad_model_is_refused_when_it_is_made(options, message):
    with pytest.raises(ValueError, match=message):
        drifting(**options)


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize(
    "move",
    [
        lambda x, action, law, z, t, rng: x + np.asarray(t)[..., None] + 0 * rng.random(),
        lambda x, action, law, z, rng, t: x + np.asarray(t)[..., None] + 0 * rng.random(),
    ],
)
def test_time_dependent_functions_get_the_step(move, batched):
    def cost(x, action, law, z, t):
        return np.floor(x) + 10 * np.asarray(t)[..., None]

    options = {"time_dependent": True, "batched": batched, "n_particles": 20}
    model = drifting(np.arange(9), move, cost, horizon=4, **options)
    paths = mfrl.simulate(model, [[1, 0]] * 8, np.eye(8)[0], horizon=4, episodes=2, seed=0)
    np.testing.assert_allclose(paths.costs, [[0, 10, 21, 33]] * 2)
    assert mfrl.solve(model, seed=0, effort=0.01).policy(np.eye(8)[0], t=3).shape == (8, 2)
    with pytest.raises(ValueError, match="time_dependent needs a horizon"):
        drifting(np.arange(9), move, cost, **options)
