import contextlib
import time

import numpy as np
import pytest

import mfrl
from mfrl.solvers.neural import sizes
from reference import as_black_box, random_model, true_costs


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    monkeypatch.setattr(sizes, "_MOST_UPDATES", 100)
    monkeypatch.setattr(sizes, "_DDPG_SECONDS", 0)


@pytest.mark.heavy
def test_a_table_is_refined_until_the_true_cost_stops_falling():
    found = mfrl.solve(mfrl.models.epidemic(), seed=0)
    assert found.method == "value_iteration" and len(found.history["cost"]) > 2
    assert true_costs(mfrl.models.epidemic(), found.policy, horizon=300).mean() <= 23.0


@pytest.mark.parametrize(
    ("problem", "n_agents", "methods"),
    [
        (random_model(2, noise="markov"), None, ["value_iteration"]),
        (random_model(2, horizon=3), 5, ["value_iteration", "backprop"]),
        (random_model(9), None, ["backprop"]),
        (random_model(9).population(7), None, ["backprop"]),
        (mfrl.models.clinic(discount=0.7), 20, ["backprop"]),
        (as_black_box(random_model()), None, ["ddpg"]),
        (mfrl.models.thermostats(0.5), 20, ["ddpg"]),
    ],
    ids=repr,
)
def test_every_finite_problem_gets_a_policy_that_beats_chance(problem, n_agents, methods, tmp_path):
    mfrl.save(mfrl.solve(problem, n_agents=n_agents, seed=0), tmp_path / "kept.npz")
    found, uniform = (
        mfrl.load(tmp_path / "kept.npz"),
        np.full((problem.n_states, problem.n_actions), 1 / problem.n_actions),
    )
    assert found.method in methods
    with pytest.warns() if problem.budgets else contextlib.nullcontext():
        learned, chance = (
            true_costs(problem, policy, n_agents=n_agents).mean() for policy in (found.policy, uniform)
        )
    assert learned < chance


def test_lq_problems():
    model = mfrl.models.scalar_lq()
    box = mfrl.LQSimulator(
        lambda K, L, rng: model.sample_costs(K, L, horizon=30, episodes=len(K), seed=rng),
        state_dim=1,
        control_dim=1,
    )
    exact, learned = mfrl.solve(model, n_agents=10), mfrl.solve(box, seed=0)
    assert (exact.method, learned.method) == ("riccati", "policy_gradient")
    assert model.cost(learned.K, learned.L) == pytest.approx(exact.cost, rel=1e-3)


def test_its_choices_do_not_depend_on_the_clock(monkeypatch):
    first = mfrl.solve(random_model(9, noise="iid"), seed=1)
    ticks = iter(range(0, 10**9, 100))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    np.testing.assert_equal(mfrl.solve(random_model(9, noise="iid"), seed=1).history, first.history)
