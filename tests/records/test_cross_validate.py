from types import SimpleNamespace

import numpy as np
import pytest

import mfrl
from logged_models import KEEPINGS, moves_of, policy_iteration, trial, values
from mfrl.records.replay import replay
from mfrl.support.notes import collecting_warnings


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("keeping", KEEPINGS)
def test_the_interval_holds_the_truth_and_is_not_vacuous(keeping):
    """bench/intervals.py does the same on hundreds of logs."""
    trials = [trial(seed, sizes=[(300, 15)], discounts=[0.6], keeping=keeping) for seed in range(6)]
    assert sum(each.found.low <= each.truth <= each.found.high for each in trials) >= 5
    assert np.median([(each.found.high - each.found.low) / each.truth for each in trials]) < 0.4
    # A cautious policy may be the logged one, and then saves 0 up to rounding.
    savings = [(each.found.saving, each.logged - each.truth) for each in trials]
    assert sum(found.low - 1e-9 <= truth <= found.high + 1e-9 for found, truth in savings) >= 4


@pytest.mark.parametrize("noise", [None, mfrl.IIDNoise([0.0, 50.0])])
def test_an_error_that_both_policies_share_is_not_in_the_saving(noise):
    moves, cost = np.full((2, 2, 2), 0.5), np.array([[0.1, 0], [9.1, 9]])
    model = mfrl.FiniteModel(2, 2, moves, cost, discount=0.5, budgets=[mfrl.Budget([0, 1], 0.5)])
    log = mfrl.simulate_agents(model, [[0.9, 0.1]] * 2, [0.5, 0.5], n_agents=40, horizon=9, seed=0)
    if noise is not None:
        model.cost, model.common_noise = lambda mu, z: cost + z[:, None, None], noise
    fitted = mfrl.fit(model, log)
    as_logged = SimpleNamespace(policy=fitted.logged_policy)
    found = mfrl.cross_validate(fitted, lambda model, seed: as_logged, seed=0)
    assert found.high - found.low > 0.5
    assert [found.saving.low, found.saving.high] == pytest.approx([0, 0], abs=1e-9)


def test_the_saving_is_against_a_practice_that_keeps_the_budget():
    log = {"agent": [0, 0, 1, 1], "time": [0, 1, 0, 1], "state": [0] * 4, "action": [1] * 4}
    model = mfrl.FiniteModel(1, 2, None, [[1, 0]], discount=0.5, budgets=[mfrl.Budget([0, 1], 0.1)])
    with collecting_warnings(UserWarning):
        found = mfrl.cross_validate(
            mfrl.fit(model, log), lambda model, seed: SimpleNamespace(policy=[[1, 0]])
        )
    assert found.saving.mean == pytest.approx(1.8 - 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("unit", ["time", "agent"])
@pytest.mark.parametrize("has_a_longer_wait", [False, True])
def test_draws_resample_the_unit_that_varies(unit, has_a_longer_wait):
    # The chance of state 1 varies between the units under action 0, which is common, and not under action 1.
    rng, shape = np.random.default_rng(0), (300, 201) if unit == "time" else (30, 2001)
    chances = rng.uniform(0.2, 0.8, (1, shape[1]) if unit == "time" else (shape[0], 1))
    actions = rng.random(shape) < 0.02
    states = np.roll(rng.random(shape) < np.where(actions, 0.5, chances), 1, axis=1)
    agents, times = np.indices(shape)
    times[0, -1] += has_a_longer_wait
    log = {"agent": agents, "time": times, "state": states * 1, "action": actions * 1}
    log = mfrl.read_log({title: column.ravel() for title, column in log.items()}, step=1, idle=0)
    fitted = mfrl.fit(mfrl.FiniteModel(2, 2, None, 0, discount=0.5), log)
    spread = np.std([moves_of(fitted.draw(seed))[0, :, 1] for seed in range(100)], axis=0)
    assert spread[0] == pytest.approx(chances.std() / np.sqrt(chances.size), rel=0.35)
    assert spread[1] < 2.5 * np.sqrt(0.25 / fitted.counts[0, 1])


def test_a_choice_among_equal_actions_is_not_flattered():
    rng, errors = np.random.default_rng(0), []
    for seed in range(3):
        moves = rng.dirichlet(np.ones(6), (6, 1)).repeat(8, axis=1)
        cost = np.outer(np.arange(6), np.ones(8))
        model = mfrl.FiniteModel(6, 8, moves, cost, discount=0.4)
        habit = np.full((6, 8), 1 / 8)
        fitted = mfrl.fit(
            model, mfrl.simulate_agents(model, habit, model.starts[0], n_agents=60, horizon=10, seed=seed)
        )
        found = mfrl.cross_validate(fitted, policy_iteration, seed=seed)
        errors.append((found.mean - values(moves, cost, 0.4, habit).mean()) / (found.high - found.low))
        assert found.logged.mean == pytest.approx(
            values(moves_of(fitted), cost, 0.4, fitted.logged_policy).mean()
        )
    assert abs(np.mean(errors)) < 0.3


def test_the_halves_share_no_agent_and_a_seed_repeats():
    model, seen = mfrl.FiniteModel(2, 1, np.full((2, 1, 2), 0.5), [[0], [1]], discount=0.9), []
    fitted = mfrl.fit(model, mfrl.simulate_agents(model, [[1], [1]], [1, 0], n_agents=9, horizon=11, seed=0))

    def solver(model, *, seed):
        seen.append(model.counts)
        return policy_iteration(model)

    first, again = (mfrl.cross_validate(fitted, solver, mu0=[0, 1], horizon=2, seed=1) for _ in range(2))
    assert (seen[0] + seen[1] == fitted.counts).all()
    assert {seen[0].sum(), seen[1].sum()} == {40, 50}
    assert (first.low, first.high) == (again.low, again.high)
    assert 1 < first.low < first.mean < first.high < 1.9
    with pytest.raises(TypeError, match="fit or calibrate"):
        mfrl.cross_validate(model)


def test_the_logged_policy_is_not_cut_back_to_budgets_that_it_never_had():
    moves, cost = np.ones((1, 2, 1)), [[1, 0]]
    log = {"agent": [0, 0, 1, 1], "time": [0, 1, 0, 1], "state": [0] * 4, "action": [0, 0, 1, 1]}
    fitted = mfrl.fit(
        mfrl.FiniteModel(1, 2, moves, cost, discount=0.5, budgets=[mfrl.Budget([0, 1], 0.1)]), log
    )
    with collecting_warnings(Warning) as notes:
        found = mfrl.cross_validate(
            fitted, lambda model, seed: SimpleNamespace(policy=[[1, 0]]), horizon=1, seed=0
        )
    assert found.logged.mean == pytest.approx(0.5)
    assert any("made to keep them, it costs 0.9" in note for note in notes)
    assert replay(fitted, 0) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize("limit", [0.2, 0.9])
def test_a_cap_that_the_policies_exceed_is_named(limit):
    model = mfrl.FiniteModel(
        2, 1, np.full((2, 1, 2), 0.5), 0, discount=1, horizon=3, caps=[mfrl.Cap([0, 1], limit)]
    )
    fitted = mfrl.fit(model, mfrl.simulate_agents(model, [[1], [1]], [1, 0], n_agents=200, seed=0))
    with collecting_warnings(Warning) as notes:
        mfrl.cross_validate(
            fitted, lambda model, seed: SimpleNamespace(policy=[[1], [1]]), mu0=[1, 0], seed=0
        )
    assert any("exceed the cap" in note for note in notes) == (limit < 0.5)
