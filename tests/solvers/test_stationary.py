"""`stationary_equilibrium`, against closed forms, and against a plain test of the two conditions."""

import json

import numpy as np
import pytest
import scipy.sparse

import mfrl
from commands import mfrl_command
from mfrl.solvers.loop import checkpointing
from mfrl.solvers.optimisers.krylov import KrylovSolver
from mfrl.solvers.stationary import chain
from reference import random_model, rebuilt

STAY_OR_MOVE = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]
OBJECTIVES = [0.9, 0.9999, "average"]


def rooms(cost, discount):
    return mfrl.FiniteModel(2, 2, STAY_OR_MOVE, cost, discount=discount)


def random_game(seed, discount=0.9):
    rng = np.random.default_rng(seed)
    moves = 0.98 * rng.dirichlet(np.full(25, 0.05), (25, 4)) + 0.02 / 25
    own, slopes = rng.normal(size=(25, 4)), 40 * rng.normal(size=(25, 25, 4))
    return mfrl.FiniteModel(
        25, 4, lambda mu, z: moves[None], lambda mu, z: own + np.tensordot(mu, slopes, 1), discount=discount
    )


def assert_is_an_equilibrium(model, found):
    """Check stationarity, and check the cost against value iteration, or relative value iteration for the average."""
    joint = found.law[:, None] * found.kernel
    law = (joint if model.interaction == "joint" else found.law)[None]
    moves, costs = model.transition(law, None)[0], model.cost(law, None)[0]
    discount = 1 if model.discount == "average" else model.discount
    values = np.zeros(model.n_states)
    for _ in range(1500):
        before, values = values, (costs + discount * moves @ values).min(axis=1)
    least_cost = found.law @ (values - before if discount == 1 else values)
    assert found.converged
    np.testing.assert_allclose(np.tensordot(joint, moves, 2), found.law, atol=1e-6)
    assert found.cost == pytest.approx((joint * costs).sum() / (1 - discount or 1))
    assert found.cost - least_cost == pytest.approx(found.exploitability, abs=1e-7)
    assert found.exploitability < 3e-5
    np.testing.assert_allclose(found.value, values - (found.law @ values if discount == 1 else 0), atol=1e-6)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:stationary_equilibrium did not converge")
@pytest.mark.parametrize("discount", [0.9, "average"])
def test_games_that_are_not_monotone(discount):
    games = [random_game(seed, discount) for seed in range(20)]
    solved = [(game, found) for game in games if (found := mfrl.stationary_equilibrium(game)).converged]
    assert len(solved) >= 18
    for game, found in solved:
        assert_is_an_equilibrium(game, found)


@pytest.mark.parametrize("discount", [0.8, "average"])
@pytest.mark.parametrize("joint", [False, True])
def test_transitions_that_depend_on_the_law(joint, discount):
    game = random_model(5, 3, joint=joint, discount=discount)
    assert_is_an_equilibrium(game, mfrl.stationary_equilibrium(game))


@pytest.mark.heavy
def test_aiyagaris_capital_in_a_run(tmp_path):
    assert (result := mfrl_command("run", "aiyagari", "--out", tmp_path / "run")).exit_code == 0, (
        result.output
    )
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    (found,) = summary["stationary"]
    assert found["converged"] and found["outcomes"]["assets"] == pytest.approx(8.094, rel=1e-3)
    assert summary["results"][0]["cost"] == pytest.approx(found["cost"], rel=1e-5)
    assert mfrl.load(tmp_path / "run/stationary_equilibrium.npz").law.tolist() == found["law"]
    assert (tmp_path / "run/figures/stationary.png").exists()


@pytest.mark.parametrize("discount", OBJECTIVES)
def test_closed_forms(discount):
    losses = np.array([[0, 1, -3], [-1, 0, 2], [3, -2, 0]])
    cycle = mfrl.FiniteModel(
        1, 3, [[[1]]], lambda nu, z: nu @ losses.T, discount=discount, interaction="joint"
    )
    assert mfrl.stationary_equilibrium(cycle).kernel[0] == pytest.approx(np.array([2, 3, 1]) / 6, abs=1e-5)

    crowding = rooms(lambda mu, z: (mu + np.array([0, 0.2]))[:, :, None], discount)
    assert mfrl.stationary_equilibrium(crowding).law == pytest.approx([0.6, 0.4], abs=1e-5)

    for cost in (0, [[0, 1], [1, 1]]):
        found = mfrl.stationary_equilibrium(rooms(cost, discount))
        assert found.converged and found.cost == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("discount", OBJECTIVES)
def test_the_first_guess_chooses_among_equilibria(discount):
    company = rooms(lambda mu, z: (np.array([0.1, 0]) - mu)[:, :, None], discount)
    assert mfrl.stationary_equilibrium(company, [0.8, 0.2]).law == pytest.approx([1, 0], abs=1e-6)
    assert mfrl.stationary_equilibrium(company, [0.2, 0.8]).law == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("discount", OBJECTIVES)
@pytest.mark.parametrize("most_dense_states", [600, 0])
def test_permanent_types_keep_their_shares(discount, most_dense_states, monkeypatch):
    monkeypatch.setattr(chain, "_MOST_DENSE_STATES", most_dense_states)
    monkeypatch.setattr(chain, "_SPARSITY_FACTOR", 1)
    # The states are (type, room), and the action is the next room. Only the second type may enter the cellar.
    moves = scipy.sparse.csr_array(np.eye(4)[[0, 1, 0, 1, 2, 3, 2, 3]])

    def cost(mu, z):
        return np.tile(mu[:, :2] + mu[:, 2:] + [0, 0.2], 2)[:, :, None]

    allowed = np.array([[1, 0], [1, 0], [1, 1], [1, 1]], bool)
    found = mfrl.stationary_equilibrium(
        mfrl.FiniteModel(4, 2, moves, cost, discount=discount, allowed=allowed), [0, 0.3, 0.7, 0]
    )
    assert found.converged and found.law == pytest.approx([0.3, 0, 0.3, 0.4], abs=1e-5)


def test_a_game_without_an_equilibrium_says_so():
    # Whichever room holds more than half of the agents is the dear one, and at exactly half it is the first.
    def cost(mu, z):
        return np.stack([mu[:, 0] >= 0.5, mu[:, 0] < 0.5], axis=1)[:, :, None] + np.zeros(2)

    with pytest.warns(UserWarning, match="did not converge.*an agent still saves"):
        found = mfrl.stationary_equilibrium(rooms(cost, 0.9))
    assert not found.converged and found.exploitability > 1 and "not converged" in repr(found)


def test_a_cost_that_jumps_away_from_the_equilibrium():
    def cost(mu, z):
        return (np.floor(10 * mu) + np.array([0, 20]))[:, :, None]

    found = mfrl.stationary_equilibrium(rooms(cost, 0.9), [0.13, 0.87])
    assert found.converged and found.law == pytest.approx([1, 0], abs=1e-6)


def test_it_stops_on_request_and_resumes_to_the_same_bits(tmp_path):
    class Kept:
        saved = None

        def restore(self):
            return self.saved

        def offer(self, snapshot):
            self.saved = {name: array.copy() for name, array in snapshot().items()}

    game, kept = random_game(0), Kept()
    with checkpointing(kept):
        stopped = mfrl.stationary_equilibrium(game, callback=lambda row: row["iteration"] == 3)
        resumed = mfrl.stationary_equilibrium(game)
    whole = mfrl.stationary_equilibrium(game)
    assert not stopped.converged and len(stopped.history["temperature"]) == 3
    np.testing.assert_array_equal(resumed.kernel, whole.kernel)
    mfrl.save(whole, tmp_path / "saved.npz")
    loaded = mfrl.load(tmp_path / "saved.npz")
    np.testing.assert_array_equal(loaded.policy(whole.law), whole.kernel)
    assert (loaded.cost, loaded.converged, loaded.value.tolist()) == (whole.cost, True, whole.value.tolist())


def test_a_horizon_is_refused_by_name():
    with pytest.raises(ValueError, match="takes no horizon"):
        mfrl.stationary_equilibrium(rebuilt(random_model(), horizon=3))


@pytest.mark.parametrize("seed", range(5))
def test_the_krylov_solver_serves_several_right_sides(seed):
    rng = np.random.default_rng(seed)
    matrix = np.eye(30) + 100 * rng.normal(size=(30, 3)) @ rng.normal(size=(3, 30))
    if seed == 0:
        matrix = np.kron(np.eye(15), [[0, 1], [-1, 0]])  # A rotation, which no single step improves.
    solver = KrylovSolver(lambda direction: (matrix @ direction, direction), 30)
    for right_side in rng.normal(size=(2, 30)):
        np.testing.assert_allclose(
            solver.solve(right_side, 1e-10), np.linalg.solve(matrix, right_side), atol=1e-7
        )
