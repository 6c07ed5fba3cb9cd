import numpy as np
import pytest

import mfrl
from mfrl.models import epidemic
from mfrl.solvers import loop
from reference import as_black_box, dense_mdp, random_model, true_costs

SAMPLED = ["sync_sampled", "sync_greedy", "async_trajectory"]
SCHEMES = ["sync_full", *SAMPLED]


@pytest.mark.heavy
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.heavy
def test_defaults_come_near_dynamic_programming(scheme):
    model = epidemic()
    best = true_costs(model, mfrl.value_iteration(model, 100).policy, horizon=300).mean()
    learned = mfrl.q_learning(model, 100, scheme=scheme, seed=0)
    assert true_costs(model, learned.policy, horizon=300).mean() < 1.02 * best


@pytest.mark.parametrize(
    ("learning_rate", "rates"),
    [(0.9, [0.9] * 4), ((0.8, 0.2), [0.8, 0.6, 0.4, 0.2]), (None, np.arange(1, 5) ** -0.7)],
)
@pytest.mark.parametrize(
    ("scheme", "noise", "black_box"),
    [("sync_full", "markov", False), ("sync_sampled", "none", False), ("sync_sampled", "none", True)],
)
def test_a_sweep_is_the_stated_update(scheme, noise, black_box, learning_rate, rates):
    model = random_model(noise=noise)
    problem = as_black_box(model) if black_box else model
    solution = mfrl.q_learning(
        problem, 3, scheme=scheme, iterations=4, learning_rate=learning_rate, rate_exponent=0.7
    )
    costs, moves = dense_mdp(model, 3, solution.controls, "barycentric")
    q = np.zeros_like(costs)
    for rate in rates:
        q += rate * (costs + model.discount * np.tensordot(moves, q.min(axis=-1), 2) - q)
    assert np.allclose(solution.q, q, rtol=0, atol=1e-11)


@pytest.mark.parametrize("length", [1, 7, 150])
def test_an_episode_updates_step_by_step(length):
    model = mfrl.FiniteModel(1, 3, lambda mu, z: np.ones((1, 1, 1)), lambda mu, z: [[3, 1, 2]], discount=0.9)
    q, visits = np.zeros(3), np.zeros(3)
    for _ in range(20 * length):
        control = q.argmin()
        visits[control] += 1
        q[control] += visits[control] ** -0.6 * ([3, 1, 2][control] + 0.9 * q.min() - q[control])
    solution = mfrl.q_learning(model, 1, iterations=20, episode_length=length, epsilon=0, rate_exponent=0.6)
    assert solution.q[0] == pytest.approx(q, rel=1e-10)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("noise", "horizon", "projection"),
    [("iid", None, "nearest"), ("markov", None, "barycentric"), ("markov", 3, "barycentric")],
)
def test_every_scheme_converges_to_the_exact_table(scheme, noise, horizon, projection):
    model = random_model(noise=noise, horizon=horizon, discount=0.6, joint=True)
    options = {
        "iterations": {"async_trajectory": 1_000_000, "sync_greedy": 300_000, "sync_full": 10_000}.get(
            scheme, 60_000
        ),
        "seed": 0,
    }
    learned = mfrl.q_learning(
        model, 2, scheme=scheme, projection=projection, epsilon=0.8, rate_exponent=0.8, **options
    )
    exact = mfrl.value_iteration(model, 2, projection=projection)
    assert np.abs(learned.q - exact.q).max() < 0.02 * np.ptp(exact.q)
    assert np.array_equal(learned.value(learned.grid.points, 0, 0), learned.q.min(axis=-1).reshape(-1, 6)[0])


@pytest.mark.parametrize("scheme", SAMPLED)
@pytest.mark.parametrize("kind", ["black box", "agents"])
@pytest.mark.heavy
def test_sampled_schemes_learn_without_a_model(scheme, kind):
    if kind == "black box":
        model = random_model(noise="iid", discount=0.6)
        problem = as_black_box(model)
    else:
        model = random_model(noise="markov", horizon=3, discount=0.6)
        problem = model.population(10**6)
    iterations = {"async_trajectory": 60_000, "sync_greedy": 4000, "sync_sampled": 2000}[scheme]
    learned = mfrl.q_learning(
        problem, 2, scheme=scheme, iterations=iterations, epsilon=0.9, rate_exponent=0.8, seed=0
    )
    exact = mfrl.value_iteration(model, 2)
    assert np.abs(learned.q - exact.q).mean() < 0.01 * np.ptp(exact.q)


def test_a_table_learner_takes_the_nearest_counts():
    model = mfrl.FiniteModel(2, 1, lambda mu, z: np.eye(2)[:, None], lambda mu, z: [[1], [0]], discount=0)
    solution = mfrl.q_learning(model.population(3), 10, scheme="sync_sampled", iterations=1)
    assert 3 * solution.q[:, 0] == pytest.approx([0, 0, 1, 1, 1, 2, 2, 2, 2, 3, 3])


@pytest.mark.parametrize("scheme", SAMPLED)
@pytest.mark.parametrize("agents", [False, True])
def test_neither_result_nor_history_depends_on_chunks(monkeypatch, scheme, agents):
    model = random_model(noise="markov")
    problem = model.population(20) if agents else model
    first = mfrl.q_learning(problem, 3, scheme=scheme, iterations=450, seed=1)
    monkeypatch.setattr(loop, "_CHUNK_SECONDS", 0)
    second = mfrl.q_learning(problem, 3, scheme=scheme, iterations=450, seed=1)
    assert np.array_equal(first.q, second.q)
    np.testing.assert_equal(first.history, second.history)
    assert not np.array_equal(first.q, mfrl.q_learning(problem, 3, scheme=scheme, iterations=450, seed=2).q)


def test_a_callback_sees_each_row_and_can_stop_the_run():
    rows = []
    solution = mfrl.q_learning(
        epidemic(), 5, iterations=2000, callback=lambda row: rows.append(row) or len(rows) == 3
    )
    assert solution.history["iteration"].tolist() == [row["iteration"] for row in rows] == [10, 20, 30]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "async"}, "scheme"),
        ({"epsilon": 1.5}, "epsilon"),
        ({"learning_rate": (1, 0.5, 0.1)}, "learning_rate"),
        ({"iterations": 0}, "iterations"),
        ({"scheme": "sync_full"}, "need a FiniteModel"),
        ({"scheme": "sync_sampled", "episodes": "published"}, "has no episodes"),
        ({"epsilon": 0.5, "epsilon_decay": 0.9}, "with a smaller last"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mfrl.q_learning(epidemic().population(5), 5, **options)
