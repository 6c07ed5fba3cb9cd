"""Evidence and assumption are kept apart: `effects=`, `.untried` and `.cautious`."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

import mfrl
from logged_models import (
    MACHINE_COSTS,
    MACHINES,
    machine_log,
    machine_model,
    moves_of,
    policy_iteration,
    values,
)
from mfrl.records.cross_validate import leads_with_caution
from mfrl.support.notes import collecting_warnings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RULE = [[1, 0], [0, 1], [0, 1]]
NEVER = [[1, 0]] * 3


def validated(model, habit, solver=mfrl.solve, **options):
    fitted = mfrl.fit(model, machine_log(habit=habit).assign(regime=0), **options)
    with collecting_warnings(UserWarning) as notes:
        return fitted, mfrl.cross_validate(fitted, solver, seed=0), "\n".join(notes)


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ({}, mfrl.solve),
        ({}, policy_iteration),  # It cannot take a model with forbidden actions.
        ({"horizon": 15}, mfrl.solve),
        ({"cost": lambda mu, z: MACHINE_COSTS}, mfrl.solve),
        ({"budgets": [mfrl.Budget([0, 1], 0.3)]}, mfrl.solve),
        ({"budgets": [mfrl.Budget([0, 1], 0.3)], "cost": lambda mu, z: MACHINE_COSTS}, mfrl.solve),
        ({"observed": [0, 1, 1]}, mfrl.solve),
    ],
)
def test_the_cautious_verdict_on_a_fixed_rule_holds_the_truth(quick, options, solver):
    fitted, verdict, notes = validated(machine_model(**options), RULE, solver)
    assert verdict.untried == (("worn", "run"),)
    assert "'run' in 'worn'" in notes
    assert leads_with_caution(verdict, fitted)
    cautious = verdict.cautious
    assert (cautious.untried, cautious.cautious) == ((), None)
    truth = machine_model(MACHINES, **options)
    real = np.mean([mfrl.evaluate(truth, policy, [1, 0, 0]).mean for policy in cautious.policies])
    assert verdict.high < cautious.low < real < cautious.high
    assert real == pytest.approx(mfrl.evaluate(truth, RULE, [1, 0, 0]).mean, rel=1e-3)


def test_steps_that_the_fit_only_fills_in_are_no_evidence():
    log = machine_log(habit=RULE)
    log = log[(log.action == 1) | (np.random.default_rng(0).random(len(log)) > 0.05)]
    verdict = mfrl.cross_validate(
        mfrl.fit(machine_model(), mfrl.read_log(log, idle="run")), policy_iteration, seed=0
    )
    assert verdict.untried == (("worn", "run"),)


def test_a_budget_that_forces_an_untried_action_is_named(quick):
    _, verdict, notes = validated(machine_model(budgets=[mfrl.Budget([0, 1], 0.05)]), RULE)
    assert verdict.cautious.untried == (("worn", "run"),)
    assert "even the cautious policies rely on 'run' in 'worn'" in notes
    assert verdict.cautious.policies[0]([0.8, 0.2, 0])[1, 1] == pytest.approx(0.25, abs=1e-3)


def test_a_log_that_has_tried_everything_needs_no_caution():
    _, verdict, notes = validated(machine_model(), [[0.5, 0.5]] * 3, policy_iteration)
    assert (verdict.untried, verdict.cautious, notes) == ((), None, "")


def test_a_state_in_which_nothing_was_tried_stays_free():
    seen = []

    def solver(model, seed):
        seen.append(model.allowed)
        return mfrl.solve(model, seed=seed)

    validated(machine_model(), RULE, solver)
    assert seen[-1].tolist() == [[True, False], [False, True], [True, True]]


def test_borrowing_that_hardly_matters_does_not_lead(quick):
    buses = mfrl.models.buses(limit=None, discount=0.95, states=30, k_wear=0.05)
    habit = [[0.9, 0.1] if state % 2 else [1, 0] for state in range(30)]
    log = mfrl.simulate_agents(buses, habit, buses.starts[0], n_agents=300, horizon=80, seed=0)
    fitted = mfrl.fit(buses, log)
    verdict = mfrl.cross_validate(fitted, seed=0)
    assert verdict.untried
    assert not leads_with_caution(verdict, fitted)


def test_no_saving_is_claimed_for_an_action_without_an_effect():
    cheaper = MACHINE_COSTS[:, :1] - [0, 0.01]
    fitted, verdict, _ = validated(machine_model(cost=cheaper), NEVER, policy_iteration)
    assert {action for _, action in verdict.untried} == {"repair"}
    assert leads_with_caution(verdict, fitted)
    assert verdict.cautious.mean == pytest.approx(verdict.logged.mean, rel=0.01)


def helps(idle):
    return 0.5 * idle + 0.5 * np.eye(3)[0]


@pytest.mark.parametrize("noise", [None, mfrl.MarkovNoise([0, 1], np.full((2, 2), 0.5))])
def test_an_effect_holds_in_the_fit_and_in_its_draws(noise):
    log = machine_log(habit=NEVER).drop(columns="action").assign(regime=lambda log: log.time % 2)
    with collecting_warnings(UserWarning) as notes:
        fitted = mfrl.fit(
            machine_model(common_noise=noise), mfrl.read_log(log, idle="run"), effects={"repair": helps}
        )
    assert notes == []
    assert fitted.logged_policy.tolist() == NEVER
    for model in (fitted, fitted.draw(0), pickle.loads(pickle.dumps(fitted)).draw(1)):
        moves = moves_of(model, z=None if noise is None else 1)
        np.testing.assert_allclose(moves[:, 0], MACHINES[:, 0], atol=0.04)
        np.testing.assert_allclose(moves[:, 1], helps(moves[:, 0]))


def test_an_assumed_action_counts_as_tried():
    _, verdict, notes = validated(machine_model(), NEVER, policy_iteration, effects={"repair": helps})
    assert (verdict.untried, notes) == ((), "")
    truth = np.stack([MACHINES[:, 0], helps(MACHINES[:, 0])], axis=1)
    assert (
        verdict.low
        < values(truth, MACHINE_COSTS, 0.9, verdict.policies[0])[0]
        < verdict.high
        < verdict.logged.mean
    )


def test_a_model_with_a_lambda_for_an_effect_can_be_copied_and_pickled():
    fitted = mfrl.fit(machine_model(), machine_log(habit=NEVER), effects={"repair": lambda idle: helps(idle)})
    np.testing.assert_array_equal(moves_of(copy.deepcopy(fitted).draw(0)), moves_of(fitted.draw(0)))
    unpickled = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(moves_of(unpickled), moves_of(fitted))
    with pytest.raises(ValueError, match="could not be pickled"):
        unpickled.draw(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": {"repiar": helps}}, "Did you mean 'repair'"),
        ({"effects": {"run": helps}}, "the log shows 'run'"),
        ({"effects": {"repair": np.eye(3)}}, "function"),
        ({"effects": helps}, "must be a dict"),
        ({"effects": {"repair": lambda idle: idle[0]}}, r"shape \[S, S\]"),
        ({"effects": {"repair": lambda idle: 0.9 * idle}}, "for the state 'good' sums to 0.9"),
        ({"effects": {"repair": helps}, "coupled": True}, "coupled=True"),
    ],
)
def test_a_wrong_effect_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mfrl.fit(machine_model(), machine_log(habit=NEVER, n_agents=50), **options)


def test_an_effect_keeps_to_the_successors():
    model = machine_model(successors=[[[state, min(state + 1, 2)]] * 2 for state in range(3)])
    with pytest.raises(ValueError, match="from 'worn' to 'good', which successors= forbids"):
        mfrl.fit(model, machine_log(habit=NEVER), effects={"repair": helps})


def test_a_solver_that_ignores_the_model_gets_a_verdict_all_the_same():
    _, verdict, notes = validated(machine_model(), RULE, lambda model, seed: SimpleNamespace(policy=NEVER))
    assert verdict.cautious.untried == verdict.untried == (("worn", "run"),)
    assert "even the cautious" in notes
