import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import mfrl
from logged_models import KINDS, moves_of, values
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.records.estimation.dirichlet_posterior import pooled_posterior
from mfrl.records.estimation.similar_rows import SimilarRows
from mfrl.records.estimation.transition_network import NetworkProbabilities, TransitionNetwork
from mfrl.records.fitted import spec_of
from mfrl.records.log import read_for_model
from mfrl.records.replay import replay
from mfrl.support.notes import collecting_warnings
from solutions import SAVED

pytestmark = pytest.mark.filterwarnings("error", "ignore:the states? .* never occur")

JUMPS = (0.4, 0.5, 0.1)


def machines(size=30, jumps=JUMPS):
    moves, states = np.zeros((size, 2, size)), np.arange(size)
    for jump, chance in enumerate(jumps):
        np.add.at(moves, (states, 0, np.minimum(states + jump, size - 1)), chance)
    moves[:, 1, 0] = 1
    return moves


def logged(moves, kernel=None, start=None, n_agents=200, horizon=20, seed=0, **options):
    size, actions = moves.shape[:2]
    model = mfrl.FiniteModel(size, actions, moves, 0, discount=0.9, **options)
    kernel = (
        np.full((size, actions), 1 / actions) if kernel is None else np.broadcast_to(kernel, (size, actions))
    )
    start = np.eye(size)[0] if start is None else start
    return model, mfrl.simulate_agents(model, kernel, start, n_agents=n_agents, horizon=horizon, seed=seed)


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_log_gives_the_true_chances(kind):
    moves = kind(np.random.default_rng(1))[0]
    fitted = mfrl.fit(*logged(moves, start=np.full(len(moves), 1 / len(moves)), n_agents=20_000, horizon=4))
    errors = np.abs(moves_of(fitted) - moves).max(axis=2) * np.sqrt(fitted.counts)
    assert errors.max() < 2.5  # Five standard errors of plain counts.


@pytest.mark.parametrize("n_states", [2, 3])
def test_a_row_is_predicted_by_the_same_state_under_the_other_action(n_states):
    counts = np.random.default_rng(0).integers(1, 9, (2, n_states, n_states)).astype(float)
    spec = dynamics_of(
        mfrl.FiniteModel(n_states, 2, np.full((n_states, 2, n_states), 1 / n_states), 0, discount=0.9)
    ).spec
    similar_rows = SimilarRows([csr_array(layer) for layer in counts], spec, None, [])
    (predictions,) = similar_rows.predict(0, np.arange(n_states))
    by_the_same_state = predictions.probabilities[-2]
    np.testing.assert_allclose(by_the_same_state, counts[1] / counts[1].sum(axis=1, keepdims=True))


def test_unseen_rows_borrow_a_jump_and_a_reset():
    fitted = mfrl.fit(*logged(machines(), [0.93, 0.07]))
    assert not fitted.counts[22:].any()
    np.testing.assert_allclose(moves_of(fitted)[22:], machines()[22:], atol=0.04)


def test_agents_at_the_end_of_an_axis_do_not_shorten_the_jumps():
    start = 0.1 * np.eye(30)[0] + 0.9 * np.eye(30)[27]
    fitted = mfrl.fit(*logged(machines()[:, :1], start=start, n_agents=3000, horizon=6))
    np.testing.assert_allclose(moves_of(fitted)[18, 0, 18:21], JUMPS, atol=0.04)


def test_a_reset_of_one_axis_keeps_the_other():
    moves = np.einsum("kl,sat->ksalt", np.eye(3), machines(12)).reshape(36, 2, 36)
    start = np.kron([0.5, 0.49, 0.01], np.eye(12)[0])
    found = moves_of(mfrl.fit(*logged(moves, [0.85, 0.15], start, 600, 8, axes={"kind": 3, "age": 12})))
    np.testing.assert_allclose(found, moves, atol=0.1)
    assert not found[:12, :, 12:].any()


def test_unseen_rows_stay_within_the_successors_and_borrow_by_their_place():
    rng = np.random.default_rng(0)
    successors = np.array([rng.permutation(60)[:2] for _ in range(60)])[:, None]
    model = mfrl.FiniteModel(60, 1, np.array([[[0.8, 0.2]]]), 0, discount=0.9, successors=successors)
    log = mfrl.simulate_agents(model, np.ones((60, 1)), np.eye(60)[0], n_agents=300, horizon=5, seed=0)
    found = moves_of(mfrl.fit(model, log))
    np.testing.assert_allclose(found, moves_of(model), atol=0.1)
    assert not found[moves_of(model) == 0].any()


@pytest.mark.parametrize("records_end", [False, True])
def test_nothing_leaks_into_or_out_of_an_absorbing_state(records_end):
    moves = np.zeros((13, 2, 13))
    moves[1:, :, 1:] = machines(12)
    moves[0, :, 0], moves[8:10, 0] = 1, 0.7 * moves[8:10, 0] + 0.3 * np.eye(13)[0]
    model, log = logged(moves, [[1, 0]] + [[0.9, 0.1]] * 12, np.eye(13)[1], 100, 25)
    log = pd.DataFrame(log)
    if records_end:
        log = log[(log.state > 0) | (log.groupby("agent").state.shift() > 0)]
    with collecting_warnings(UserWarning) as notes:
        fitted = mfrl.fit(model, log)
    assert [note[:19] for note in notes] == ["the log never tried"] * (not records_end)
    for found in (moves_of(fitted), moves_of(fitted.draw(0))):
        assert (found[0, :, 0] == 1).all()
        assert not found[1:8, :, 0].any()
    assert moves_of(fitted)[8:10, 0, 0] == pytest.approx(0.3, abs=1.5 / np.sqrt(fitted.counts[8:10, 0].min()))


def test_an_action_that_always_saves_does_not_borrow_the_risk_of_another():
    moves = machines(6)
    moves[5] = np.eye(6)[5]
    assert not moves_of(mfrl.fit(*logged(moves, [0.7, 0.3])))[:5, 1, 5].any()


def test_permanent_types_stay_apart_without_axes():
    moves = np.einsum("kl,sat->ksalt", np.eye(2), machines(4)).reshape(8, 2, 8)
    found = moves_of(mfrl.fit(*logged(moves, [0.8, 0.2], np.full(8, 1 / 8))))
    assert not found[:4, :, 4:].any()
    assert not found[4:, :, :4].any()


def test_a_state_that_one_action_holds_is_not_absorbing():
    with pytest.warns(UserWarning, match="no move under '0'"):
        assert moves_of(mfrl.fit(*logged(machines(4), [0, 1])))[0, 0, 0] < 1


def test_an_exception_among_like_rows_keeps_its_own_chances():
    moves = machines(20)
    moves[5, 0] = np.eye(20)[9]
    found = moves_of(mfrl.fit(*logged(moves, [0.95, 0.05], n_agents=100, horizon=60)))
    assert found[5, 0, 9] > 0.98


def test_wide_rows_are_thinned_without_a_shift():
    model, log = logged(np.tile(np.arange(1, 101) / 5050, (100, 2, 1)), horizon=6)
    spec = spec_of(model)
    rows = read_for_model(log, None, spec).log
    thin, full = (pooled_posterior(rows, np.zeros(1, int), spec, None, [], width) for width in (20, 100))
    assert len(thin.rows) < len(full.rows) / 3
    means = [np.bincount(each.rows, each.mean() * each.targets) for each in (thin, full)]
    np.testing.assert_allclose(*means, atol=100 / 20)  # A run's mass stays within the run.
    assert means[0].mean() == pytest.approx(means[1].mean(), abs=0.5)


def test_draws_spread_as_the_fits_of_other_logs_do():
    def cost(model):
        return values(moves_of(model), np.arange(30)[:, None], 0.9, np.tile([0.9, 0.1], (30, 1)))[0]

    fits = [mfrl.fit(*logged(machines(), [0.9, 0.1], n_agents=50, seed=seed)) for seed in range(20)]
    drawn = [cost(fits[0].draw(seed)) for seed in range(40)]
    assert 0.6 < np.std(drawn) / np.std([*map(cost, fits)]) < 2.5
    assert cost(fits[0].draw(0)) == drawn[0]


@pytest.mark.parametrize("n_agents", [15, 2000])
def test_a_season_is_noticed(n_agents):
    def seasonal(mu, z, t):
        return np.where((t < 50)[:, None, None, None], machines(6), machines(6, (0.7, 0.2, 0.1)))

    model = mfrl.FiniteModel(6, 2, seasonal, 0, discount=1, horizon=100, time_dependent=True)
    log = mfrl.simulate_agents(model, [[0.8, 0.2]] * 6, np.eye(6)[0], n_agents=n_agents, seed=0)
    with pytest.warns(UserWarning, match="vary between times.*coupled=True"):
        mfrl.fit(model, log)


@pytest.mark.parametrize("batched", [True, False])
def test_each_regime_has_its_own_moves_and_the_rest_of_the_model_stays(batched):
    each = np.array([machines(5), machines(5, (0.8, 0.2))])
    options = {
        "discount": 0.9,
        "horizon": 30,
        "common_noise": mfrl.MarkovNoise([1, 0], [[0.7, 0.3], [0.3, 0.7]]),
        "allowed": [[1, 0]] + [[1, 1]] * 4,
        "budgets": [mfrl.Budget([0, 1], 0.3)],
        "observed": [0, 1, 1, 2, 2],
        "batched": batched,
    }
    model = mfrl.FiniteModel(5, 2, lambda mu, z: each[np.int64(z)], 1, **options)
    kernel = [[1, 0]] + [[0.8, 0.2]] * 4
    log = mfrl.simulate_agents(model, kernel, np.eye(5)[0], n_agents=1000, episodes=2, seed=0)
    fitted = pickle.loads(pickle.dumps(mfrl.fit(mfrl.FiniteModel(5, 2, None, 1, **options), log)))
    for z in (0, 1):
        np.testing.assert_allclose(
            fitted.step(np.eye(5), kernel, z), model.step(np.eye(5), kernel, z), atol=0.04
        )
    assert (fitted.horizon, len(fitted.budgets), fitted.allowed[0, 1]) == (30, 1, False)
    fitted.horizon = 2
    assert mfrl.evaluate(
        fitted.draw(0), fitted.logged_policy, np.eye(5)[0], episodes=2
    ).mean == pytest.approx(1.9)


@pytest.mark.parametrize(
    "use",
    [
        mfrl.solve,
        mfrl.backprop,
        lambda model: mfrl.value_iteration(model, 2),
        lambda model: mfrl.evaluate(model, np.eye(2), [1, 0]),
        lambda model: model.step([1, 0], np.eye(2)),
        lambda model: mfrl.solve(model.population(5)),
    ],
)
def test_unknown_moves_point_to_fit(use):
    with pytest.raises(ValueError, match="mfrl.fit"):
        use(mfrl.FiniteModel(2, 2, None, 0, discount=0.9))


def test_the_cost_of_a_model_without_moves_is_checked_at_once():
    with pytest.raises(ValueError, match="cost has shape"):
        mfrl.FiniteModel(2, 2, None, np.ones((3, 3)), discount=0.9)


def wandering(mu, t):
    share = 0.5 + 0.45 * np.sin(t / 3)
    return np.tile([1 - share, share], (2, 1))


def contagion(nu, z):
    moves = np.empty((len(nu), 2, 2, 2))
    moves[:, 0, :, 1], moves[:, 1, :, 1] = 0.8 * nu[:, 1, :1] * [1, 0.5], 0.85
    moves[..., 0] = 1 - moves[..., 1]
    return moves


def test_a_coupled_fit_follows_the_law():
    model = mfrl.FiniteModel(2, 2, contagion, 0, discount=0.9, interaction="joint")
    log = mfrl.simulate_agents(model, wandering, [0.95, 0.05], n_agents=2000, horizon=40, episodes=2, seed=0)
    unknown = mfrl.FiniteModel(2, 2, None, 0, discount=0.9, interaction="joint", convex=True)
    fitted = pickle.loads(pickle.dumps(mfrl.fit(unknown, log, coupled=True, seed=0)))
    mu, kernels = (
        [[0.9, 0.1], [0.5, 0.5], [0.5, 0.5]],
        [[[share, 1 - share]] * 2 for share in (0.7, 0.2, 0.8)],
    )
    for found in (fitted, fitted.draw(0)):
        np.testing.assert_allclose(found.step(mu, kernels), model.step(mu, kernels), atol=0.012)
    assert not fitted.convex


def test_a_coupled_fit_keeps_constant_chances_that_do_as_well():
    model, log = logged(machines(4), convex=True)
    fitted = mfrl.fit(model, log, coupled=True, seed=0)
    assert fitted.convex
    np.testing.assert_allclose(moves_of(fitted), moves_of(mfrl.fit(model, log)))


def test_the_gradient_of_the_network():
    rng = np.random.default_rng(0)
    laws, regimes = rng.dirichlet(np.ones(6), 5), rng.integers(2, size=5)
    successors, states = rng.integers(3, size=(2, 2, 2)), np.array([0, 2])
    network = TransitionNetwork(laws[0].reshape(3, 2), successors, 2, states, np.array([[0, 0, 1]]))
    (point, way), moves = (
        0.5 * rng.standard_normal((2, network.n_parameters)),
        1.0 * rng.integers(4, size=(5, 2, 2, 2)),
    )
    constant = rng.dirichlet([1, 1], (2, 3, 2))
    above, below = (
        NetworkProbabilities(network, network.layers(point + h * way), constant)(laws, regimes)
        for h in (1e-6, -1e-6)
    )
    gradient = network.gradient(point, constant, laws, regimes, moves)
    assert gradient @ way == pytest.approx(np.sum(moves * np.log(below / above)[:, states]) / 2e-6, rel=1e-5)
    np.testing.assert_array_equal(above[:, 1], constant[regimes, 1])


def test_a_coupled_fit_that_an_earlier_release_pickled():
    fitted, mu, kernel, expected = pickle.loads(
        gzip.decompress((SAVED / "releases/0.2.0-6ee1ea5/coupled.pickle.gz").read_bytes())
    )
    np.testing.assert_allclose(fitted.step(mu, kernel), expected, rtol=1e-9)
    assert 0 < np.abs(fitted.draw(0).step(mu, kernel) - expected).max() < 0.1


def test_simulated_agents_follow_the_mean_field_and_keep_budgets():
    model = mfrl.FiniteModel(
        ["well", "ill"],
        2,
        contagion,
        0,
        discount=0.9,
        interaction="joint",
        budgets=[mfrl.Budget([0, 1], 0.3)],
    )
    kernel = [[0.7, 0.3]] * 2
    log = mfrl.simulate_agents(model, kernel, [0.9, 0.1], n_agents=20_000, horizon=8, seed=0)
    assert list(log) == ["agent", "time", "state", "action"]
    laws = mfrl.simulate(model, kernel, [0.9, 0.1], horizon=7).laws[0]
    np.testing.assert_allclose(
        np.bincount(log["time"], log["state"] == "ill") / 20_000, laws[:, 1], atol=0.02
    )
    assert np.bincount(log["time"], log["action"]).max() <= 6000


def test_the_logs_own_cost_counts_the_absorbed_until_the_end():
    moves = np.array([[[0.9, 0.1]], [[0, 1]]])
    model = mfrl.FiniteModel(2, 1, moves, lambda mu, z: np.array([[0], [1]]), discount=0.9)
    log = pd.DataFrame(mfrl.simulate_agents(model, [[1], [1]], [1, 0], n_agents=500, horizon=10, seed=0))
    own, fitted = replay(mfrl.fit(model, log[log.groupby("agent").state.cumsum() < 2]), 0)
    assert own == pytest.approx(log.state.mean())
    assert fitted == pytest.approx(own, abs=0.02)


def test_simulated_agents_keep_a_stock_and_so_does_the_fit():
    stock = mfrl.Budget([0, 1], 0.5, over="horizon")
    model = mfrl.FiniteModel(4, 2, machines(4), [[0, -1]], discount=1, horizon=6, budgets=[stock])
    with pytest.warns(UserWarning, match="broke a budget"):
        log = mfrl.simulate_agents(model, [[0.8, 0.2]] * 4, np.eye(4)[0], n_agents=100, seed=0)
    assert np.bincount(log["time"], log["action"]).tolist() == [20, 20, 10, 0, 0, 0]
    with pytest.warns(UserWarning, match="broke a budget"):
        assert mfrl.evaluate(mfrl.fit(model, log), [[0, 1]] * 4, np.eye(4)[0]).mean == pytest.approx(-0.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows_when_dead", [1, 10])
def test_the_dead_need_no_action(rows_when_dead):
    moves = np.array([[[0.6, 0.4, 0]], [[0.2, 0.5, 0.3]], [[0, 0, 1]]])
    model = mfrl.FiniteModel(3, 1, moves, [[0], [0], [1]], discount=0.9)
    whole = pd.DataFrame(mfrl.simulate_agents(model, [[1]] * 3, [1, 0, 0], n_agents=200, horizon=10, seed=0))
    log = whole.assign(action=whole.action.where(whole.state < 2))
    with collecting_warnings(UserWarning) as notes:
        fitted = mfrl.fit(model, log[(log.state == 2).groupby(log.agent).cumsum() <= rows_when_dead])
    assert len(notes) == (rows_when_dead > 1)
    assert moves_of(fitted)[2, 0, 2] == 1
    np.testing.assert_allclose(moves_of(fitted), moves, atol=0.06)
    assert replay(fitted, 0)[0] == pytest.approx((whole.state == 2).mean())


@pytest.mark.filterwarnings("error")
def test_a_way_out_that_was_never_tried_is_named():
    moves = np.stack([[[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], [[1, 0, 0]] * 3], axis=1)
    model, log = logged(moves, [[0.9, 0.1], [0.8, 0.2], [1, 0]], [1, 0, 0])
    with pytest.warns(UserWarning, match="never tried '1' in '2'"):
        mfrl.fit(model, log)
    mfrl.fit(mfrl.FiniteModel(3, 2, None, 0, discount=0.9, allowed=[[1, 1], [1, 1], [1, 0]]), log)
    told = mfrl.FiniteModel(
        3, 2, None, 0, discount=0.9, successors=[[[s, min(s + 1, 2)], [0, 0]] for s in range(3)]
    )
    assert moves_of(mfrl.fit(told, log))[2, 1, 0] == 1


def test_a_measurement_that_was_not_binned_is_refused_as_too_large():
    rows = np.arange(60_000)
    states = np.random.default_rng(0).integers(30_000, size=len(rows))
    log = {"agent": rows // 20, "time": rows % 20, "state": states, "action": rows % 2}
    with pytest.raises(mfrl.TooLargeError, match="30,000 states.* measurement, bin it"):
        mfrl.fit(mfrl.FiniteModel(30_000, 2, None, 0, discount=0.9), log)
