import re

import numpy as np
import pandas as pd
import pytest

import mfrl
from logged_models import HABIT, MACHINES, machine_log, machine_model, moves_of, visits
from mfrl.support.notes import collecting_warnings


def warnings_of(log, model=None):
    with collecting_warnings(UserWarning) as notes:
        mfrl.fit(model or machine_model(), log)
    return "\n".join(notes)


def test_a_clean_log_hardly_ever_gets_a_warning():
    """bench/log_warnings.py does the same on many more."""
    n_warned = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        log = machine_log(n_agents=200, horizon=20, seed=seed, longest_waits=[5, 2, 3] if seed % 2 else None)
        # Agents join at random times, and are followed for random spans.
        log = log[log.time < rng.integers(8, 21, 200)[log.agent]]
        log = log.assign(time=log.time + rng.integers(10, size=200)[log.agent])
        n_warned += bool(warnings_of(mfrl.read_log(log, idle="run") if seed % 2 else log))
    assert n_warned <= 2


@pytest.mark.parametrize(
    ("skips", "verdict"),
    [
        (lambda log: np.random.default_rng(0).random(len(log)) < 0.2, "missing at random"),
        (
            lambda log: (log.state == 1) & (log.time % 2 == 0),
            r"depends on the state \(\d+% after 'worn', .*\), so",
        ),
        (
            lambda log: (log.action == 1) & (log.time % 2 == 0),
            r"depends on the action \(\d+% after 'repair', .*\), so",
        ),
    ],
)
def test_dropped_waits_are_named_with_their_share_and_cause(skips, verdict):
    log = machine_log()
    is_long = skips(log) & (log.time < 23)
    text = warnings_of(log.assign(time=(1 + is_long).groupby(log.agent).cumsum() - 1 - is_long))
    assert f"the other {is_long.sum() / (len(log) - 500):.0%} are left out" in text
    assert re.search(f"{verdict}.* idle='run'", text)


def test_lost_fridays_are_named():
    log = machine_log(horizon=20)
    dated = log.assign(time=pd.bdate_range("2024-01-01", periods=20)[log.time])
    assert re.search('Fridays are lost.* step="business day"', warnings_of(dated))
    assert warnings_of(mfrl.read_log(dated, step="business day")) == ""


@pytest.mark.parametrize("habit", [HABIT, [[1, 0]] * 3])
def test_agents_who_vanish_are_named_and_their_last_state_is_not_called_absorbing(habit):
    fatal = MACHINES.copy()
    fatal[2] = [0, 0, 1]
    log = machine_log(fatal, habit).query("state < 2")
    text = warnings_of(log)
    assert re.search("records end early in 'worn' under 'run'.* exits=", text)
    assert re.search("'broken' never occurs.* exits=", text)
    assert "absorbing" not in text
    last_action_empty = log.assign(action=log.action.where(log.agent == log.agent.shift(-1)))
    assert "records end early in 'worn':" in warnings_of(last_action_empty)


def test_a_log_of_changes_is_named_but_not_an_age():
    log = machine_log()
    before = log.groupby("agent").shift()
    assert 'rows="changes"' in warnings_of(log[(log.state != before.state) | (log.action != before.action)])
    events = log[(log.state != before.state) | (log.action == 1) | log.index.isin([3, 40])]
    assert 'rows="changes"' in warnings_of(mfrl.read_log(events, idle="run"))
    assert "repeats" not in warnings_of(log.assign(state=log.time % 3))


def test_a_follow_up_that_ends_is_no_mass_exit():
    log = machine_log(horizon=10)
    late_row = pd.concat([log, log.tail(1).assign(time=10)])
    assert "agents exit at one and the same time" in warnings_of(mfrl.read_log(late_row, exits="broken"))
    staggered = log.assign(time=log.time + log.agent % 40)
    assert "exit after as many steps" in warnings_of(mfrl.read_log(staggered, exits="broken"))


def test_a_state_that_is_rare_until_the_last_step_is_named():
    log = machine_log(habit=[[1, 0], [0.03, 0.97], [0, 1]], horizon=6)
    log.loc[(log.time == 5) & (log.agent < 100), "state"] = 2
    assert re.search(r"'broken' occurs only \d time.* holds 2\d%", warnings_of(log))


def wearing(rates):
    """Each agent's chance of wear is `rates(agents, t)`."""
    rng, n_agents, parts = np.random.default_rng(0), 800, []
    agents, states = np.arange(n_agents), np.zeros(n_agents, int)
    for time in range(36):
        actions = 1 * (rng.random(n_agents) < np.array([0.05, 0.5])[states])
        parts.append(pd.DataFrame({"agent": agents, "time": time, "state": states, "action": actions}))
        states = np.where(states == 0, rng.random(n_agents) < rates(agents, time), 1 - actions)
    log = pd.concat(parts)
    return log[(log.time >= log.agent % 12) & (log.time < 24 + log.agent % 12)]


def lemons(agents):
    return np.where(agents % 5 == 0, 0.5, 0.02)


@pytest.mark.parametrize(
    ("rates", "causes"),
    [
        (lambda agents, t: lemons(agents), {"agents differ by more than chance explains"}),
        (lambda agents, t: 0.05 + 0.008 * t, {"trend"}),
        (lambda agents, t: 0.2 + 0.15 * np.sin(t * np.pi / 6), {"season"}),
        (
            lambda agents, t: lemons(agents) + 0.1 * (1 + np.sin(t * np.pi / 3)),
            {"agents differ by more than chance explains", "season"},
        ),
    ],
)
def test_agents_who_differ_are_told_from_a_trend_and_a_season(rates, causes):
    text = warnings_of(wearing(rates), mfrl.FiniteModel(2, 2, None, 0, discount=0.9))
    assert set(re.findall("agents differ by more than chance explains|trend|season", text)) == causes


def test_calibrate_warns_of_the_log_too():
    def build(rate):
        return mfrl.FiniteModel(
            2, 2, np.stack([[[1 - rate, rate], [0, 1]], [[1 - rate, rate], [1, 0]]], 1), 0, discount=0.9
        )

    with collecting_warnings(UserWarning) as notes:
        mfrl.calibrate(build, wearing(lambda agents, t: lemons(agents)).query("time != 20"), {"rate": 0.3})
    assert [note[:4] for note in notes] == ["only", "agen"]


def test_a_state_that_was_left_over_longer_waits_is_not_absorbing():
    log = machine_log(
        habit=[[0.9, 0.1], [0.7, 0.3], [1, 0]], moves=np.r_[MACHINES[:2], [[[0.3, 0, 0.7]] * 2]]
    )
    leaves_broken = (log.state != 2) & (log.groupby("agent").state.shift() == 2)
    log = log.assign(time=log.time + leaves_broken.groupby(log.agent).cumsum())
    assert "absorbing" not in warnings_of(log)


def test_the_states_of_a_closed_group_are_not_called_absorbing():
    moves = np.einsum("kl,sat->ksalt", np.eye(2), np.full((2, 2, 2), 0.5)).reshape(4, 2, 4)
    log = visits(moves, [[0.5, 0.5]] * 2 + [[1, 0]] * 2, np.full(4, 0.25), 200, 10, np.random.default_rng(0))
    model = mfrl.FiniteModel(4, 2, None, 0, discount=0.9)
    text = warnings_of(log, model)
    assert "never tried '1' in the group of the states '2', '3'" in text
    assert "absorbing" not in text
    with collecting_warnings(UserWarning):
        assert not moves_of(mfrl.fit(model, log))[2:, :, :2].any()
