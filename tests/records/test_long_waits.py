import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse import csr_array
from scipy.special import softmax

import mfrl
from logged_models import MACHINES, machine_log, machine_model, moves_of, visits
from mfrl.records.estimation import long_waits
from mfrl.records.estimation.changing_waits import ChangingWaits
from mfrl.records.fitted import spec_of
from mfrl.records.log import read_for_model
from mfrl.support.notes import silencing_warnings

pytestmark = pytest.mark.filterwarnings("error")


def waits_in(frame):
    """The count of each (time, state, action, length, target)."""
    following = frame.groupby("agent").shift(-1)
    pairs = frame.assign(length=following.time - frame.time, target=following.state).dropna().astype(int)
    return pairs.groupby(["time", "state", "action", "length", "target"]).size()


def log_likelihood(waits, moves_at, exact=None):
    """Step by step. `moves_at(t)` is [S, A, S], and the idle action is 0."""
    total = 0
    for (time, state, action, length, target), count in waits.items():
        law = moves_at(time)[state, action]
        for later in range(time + 1, time + length):
            law = np.where(np.arange(len(law)) == exact, 0, law) @ moves_at(later)[:, 0]
        total += count * np.log(law[target])
    return total


def indexed(frame, model, **options):
    return read_for_model(mfrl.read_log(frame, step=1, idle=0, **options), None, spec_of(model)).log


@pytest.mark.parametrize("dense_from", [0, 10**6])
def test_both_ways_to_the_probabilities_and_expected_counts_agree_with_the_plain_one(monkeypatch, dense_from):
    monkeypatch.setattr(long_waits, "_DENSE_FROM_ONE_IN", dense_from)
    frame = machine_log(n_agents=8, horizon=80, longest_waits=[37, 2, 11])
    waits = waits_in(frame).loc[lambda counts: counts.index.get_level_values("length") > 1]
    log = indexed(frame, machine_model())
    likelihood = long_waits.WaitLikelihood(log)
    moves = np.random.default_rng(0).dirichlet(np.ones(3), (3, 2))
    expected, found = likelihood.expected_counts(moves.reshape(6, 3), likelihood.counts)
    assert found == pytest.approx(log_likelihood(waits, lambda t: moves))
    # An expected count is the derivative in the logarithm of its probability.
    way = np.random.default_rng(1).standard_normal(moves.shape)
    above, below = (log_likelihood(waits, lambda t, h=h: moves * np.exp(h * way)) for h in (1e-6, -1e-6))
    assert expected.ravel() @ way.ravel() == pytest.approx((above - below) / 2e-6, rel=1e-5)

    changing = ChangingWaits(log, likelihood.entries)
    step_by_step = changing.probabilities([csr_array(moves.reshape(6, 3))] * len(changing.times))
    np.testing.assert_allclose(
        step_by_step, likelihood.probabilities(moves.reshape(6, 3))[likelihood.wait_of_entry]
    )


def test_waits_that_depend_on_the_state_give_the_true_chances_and_the_true_habit():
    frame = machine_log(n_agents=3000, horizon=40, longest_waits=[8, 3, 1])
    fitted = mfrl.fit(machine_model(), mfrl.read_log(frame, idle="run"))
    np.testing.assert_allclose(moves_of(fitted), MACHINES, atol=0.03)
    assert fitted.counts.sum() == len(frame) - 3000
    assert fitted.logged_policy[0, 1] == pytest.approx(0.1 / 4.5, rel=0.3)  # A visit comes every 4.5 steps.
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(moves_of(copy.draw(0)), moves_of(fitted.draw(0)))


def patients(seed, n_agents=400):
    """Visits every 3 to 6 steps, but a death has its own row."""
    rng = np.random.default_rng(seed)
    moves = np.array([[0.92, 0.07, 0.01], [0.05, 0.85, 0.1], [0, 0, 1]])[:, None]
    whole = pd.DataFrame(visits(moves, [[1]] * 3, [1, 0, 0], n_agents, 31, rng)).sort_values(
        ["agent", "time"]
    )
    n_dead = (whole.state == 2).groupby(whole.agent).cumsum()
    is_visit = whole.time % rng.integers(3, 7, n_agents)[whole.agent] == 0
    return whole[(is_visit & (n_dead == 0)) | (n_dead == 1)]


def fit_patients(frame):
    return mfrl.fit(mfrl.FiniteModel(3, 1, None, 0, discount=0.9), mfrl.read_log(frame, step=1, exact=[2]))


def test_exact_deaths_among_visits_give_the_likeliest_matrix():
    frame = patients(0)
    waits = waits_in(frame).groupby(lambda key: (0, *key[1:])).sum()

    def moves_for(logits):
        return np.r_[softmax(logits.reshape(2, 3), axis=1), [[0, 0, 1]]][:, None]

    best = minimize(
        lambda x: -log_likelihood(waits, lambda t: moves_for(x), exact=2), np.r_[2, 0, 0, 0, 2, 0]
    )
    np.testing.assert_allclose(moves_of(fit_patients(frame)), moves_for(best.x), atol=0.003)


def test_draws_spread_as_the_fits_of_other_logs_do():
    """Expected counts that were taken for observed ones would give half the spread."""
    chain = np.array([[0.8, 0.2], [0.2, 0.8]])[:, None]

    def fit(seed):
        frame = pd.DataFrame(visits(chain, [[1]] * 2, [1, 0], 100, 60, np.random.default_rng(seed), 9))
        return mfrl.fit(mfrl.FiniteModel(2, 1, None, 0, discount=0.9), frame)

    fits = [fit(seed) for seed in range(40)]
    drawn = [moves_of(each.draw(seed))[0, 0, 1] for each in fits[:2] for seed in range(40)]
    spread = np.std(np.reshape(drawn, (2, -1)), axis=1).mean()
    assert 0.7 < spread / np.std([moves_of(each)[0, 0, 1] for each in fits]) < 1.5


@pytest.mark.parametrize("chain", [[[0.1, 0.9], [0.85, 0.15]], 0.8 * np.eye(3)[[1, 2, 0]] + 0.2 / 3])
def test_agents_who_move_in_every_step_are_not_taken_to_stay(chain):
    size = len(chain)
    moves = np.array(chain)[:, None]
    whole = pd.DataFrame(
        visits(moves, np.ones((size, 1)), np.eye(size)[0], 600, 21, np.random.default_rng(0))
    )
    log = mfrl.read_log(whole[np.isin(whole.time % 5, (0, 2))], step=1)
    np.testing.assert_allclose(
        moves_of(mfrl.fit(mfrl.FiniteModel(size, 1, None, 0, discount=0.9), log)), moves, atol=0.05
    )


def test_waits_that_cannot_show_a_single_step_are_named():
    whole = machine_log(habit=[[1, 0]] * 3)
    with pytest.warns(UserWarning, match="multiple of 3 steps"):
        mfrl.fit(machine_model(actions=1), mfrl.read_log(whole[whole.time % 3 == 0], step=1))


def test_a_wait_may_pass_several_successors_but_not_too_many():
    model = mfrl.FiniteModel(4, 1, None, 0, discount=0.9, successors=[[[s, min(s + 1, 3)]] for s in range(4)])
    table = {"agent": [0] * 4, "time": [0, 1, 2, 4], "state": [0, 0, 1, 3]}
    with pytest.warns(UserWarning, match="'2' never occurs"):
        assert moves_of(mfrl.fit(model, table))[1, 0, 2] > 0.5
    with (
        silencing_warnings(),
        pytest.raises(ValueError, match="row 2.* successors= .* from '0' under '0' to '3'"),
    ):
        mfrl.fit(model, table | {"state": [0, 0, 0, 3]})


def wearing(rate, level):
    moves = MACHINES.copy()
    moves[0, 0] = 1 - rate * level, rate * level, 0
    return moves


@pytest.mark.parametrize("kind", ["array", "function", "time", "law", "regime"])
def test_calibrate_maximises_the_likelihood_of_every_wait(kind):
    frame = machine_log(n_agents=60, horizon=12, longest_waits=4)
    shares = pd.crosstab(frame.time, frame.state, normalize="index").reindex(range(12)).ffill()[1].to_numpy()
    levels = {"time": 1 + np.arange(12) / 12, "law": 1 + shares, "regime": 1 + np.arange(12) % 2}.get(
        kind, np.ones(12)
    )
    options = {
        "time": {"horizon": 12, "time_dependent": True},
        "regime": {"common_noise": mfrl.MarkovNoise([1, 2], [[0, 1], [1, 0]])},
    }.get(kind, {})

    def build(rate):
        def transition(mu, z, t=0):
            return wearing(rate, {"time": 1 + t / 12, "law": 1 + mu[1], "regime": z}.get(kind, 1))

        moves = wearing(rate, 1) if kind == "array" else transition
        return mfrl.FiniteModel(3, 2, moves, 0, discount=0.9, batched=False, **options)

    log = mfrl.read_log(frame.assign(regime=frame.time % 2), idle=0)
    fitted = mfrl.calibrate(build, log, {"rate": 0.3}, bounds={"rate": (0.01, 0.45)})
    waits = waits_in(frame)

    def loss(rate):
        return -log_likelihood(waits, lambda t: wearing(rate, levels[t]))

    best = minimize_scalar(loss, bounds=(0.01, 0.45)).x
    assert fitted.parameters["rate"] == pytest.approx(best, abs=2e-4)
    curvature = (loss(best + 1e-3) + loss(best - 1e-3) - 2 * loss(best)) / 1e-6
    assert fitted.parameter_stderr["rate"] == pytest.approx(curvature**-0.5, rel=0.15)


def test_calibrate_lets_the_law_move_on_between_the_waves_of_a_survey():
    def build(infection):
        def transition(mu, z):
            return [[[1 - infection * mu[1], infection * mu[1]]], [[0.1, 0.9]]]

        return mfrl.FiniteModel(2, 1, transition, 0, discount=0.9, batched=False)

    log = pd.DataFrame(
        mfrl.simulate_agents(build(0.4), [[1]] * 2, [0.95, 0.05], n_agents=4000, horizon=21, seed=0)
    )
    for waves in ([0, 1, 10, 20], [0, 11]):
        with silencing_warnings():
            fitted = mfrl.calibrate(
                build, mfrl.read_log(log[log.time.isin(waves)], step=1), {"infection": 0.2}
            )
        assert fitted.parameters["infection"] == pytest.approx(0.4, abs=0.03)

    transitions = log.assign(next_state=log.groupby("agent").state.shift(-1)).dropna().drop(columns="agent")
    assert mfrl.calibrate(build, transitions, {"infection": 0.2}).parameters["infection"] == pytest.approx(
        0.4, abs=0.02
    )
    with pytest.raises(ValueError, match="no column 'time'"):
        mfrl.calibrate(build, transitions.drop(columns="time"), {"infection": 0.2})


def test_rows_that_are_due_to_the_unseen_state_are_named():
    log = machine_log(habit=[[1, 0], [0.8, 0.2], [0.5, 0.5]], n_agents=4000, horizon=40)
    work_orders = log[(log.action == 1) | (np.random.default_rng(0).random(len(log)) < 0.15)]
    with pytest.warns(UserWarning, match="rows are due to the unseen state"):
        mfrl.fit(machine_model(), mfrl.read_log(work_orders, idle="run"))


def test_what_cannot_use_longer_waits_refuses_them_by_name_and_a_plain_call_only_warns():
    frame = machine_log(n_agents=60, longest_waits=3, habit=[[1, 0]] * 3).assign(regime=0)
    log = mfrl.read_log(frame, idle=0)
    with pytest.raises(ValueError, match="coupled=True"):
        mfrl.fit(machine_model(), log, coupled=True)
    with pytest.raises(ValueError, match="MarkovNoise"):
        mfrl.fit(machine_model(common_noise=mfrl.MarkovNoise([0, 1], np.eye(2))), log)
    with pytest.raises(ValueError, match="at most 1,000 states"):
        mfrl.fit(mfrl.FiniteModel(1001, 2, None, 0, discount=0.9), log)
    for options, name in [
        ({"common_noise": mfrl.IIDNoise([0, 1])}, "IIDNoise"),
        ({"interaction": "joint"}, "joint"),
    ]:
        with pytest.raises(ValueError, match=name):
            mfrl.calibrate(
                lambda rate, options=options: machine_model(lambda law, z: wearing(rate, 1), **options),
                log,
                {"rate": 0.2},
            )
    with pytest.warns(UserWarning, match="left out.* coupled=True"):
        mfrl.fit(machine_model(actions=1), frame, coupled=True, seed=0)
