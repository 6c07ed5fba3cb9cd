"""Each way of keeping a log gives the same fit as the plain table that it stands for."""

import uuid

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mfrl
from logged_models import MACHINES, machine_log, machine_model, moves_of

pytestmark = pytest.mark.filterwarnings("error")

LOG = machine_log(n_agents=60, horizon=12)


def counts_of(log, model=None):
    """The transitions [S, A, S] that `fit` has read."""
    fitted = mfrl.fit(model or machine_model(), log)
    observed, counts = (
        fitted._inference.data.transition_counts,
        np.zeros((*fitted.counts.shape, fitted.n_states)),
    )
    np.add.at(counts, (observed.states, observed.actions, observed.targets), observed.counts)
    return counts.tolist()


def plain_counts(frame):
    pairs = frame.assign(target=frame.groupby("agent").state.shift(-1)).dropna().astype(int)
    counts = np.zeros((3, 2, 3))
    np.add.at(counts, (pairs.state, pairs.action, pairs.target), 1)
    return counts.tolist()


def test_rows_only_at_changes():
    before = LOG.groupby("agent").shift()
    changes = LOG[(LOG.state != before.state) | (LOG.action != before.action)]
    log = mfrl.read_log(changes.sample(frac=1, random_state=0), rows="changes")
    assert counts_of(log) == plain_counts(LOG)
    assert f"{len(changes)} rows of 60 agents are used, and give 660 transitions" in str(log)


def test_with_an_idle_action_a_change_lasts_one_step():
    events = LOG[(LOG.state != LOG.groupby("agent").state.shift()) | (LOG.action == 1)]
    assert counts_of(mfrl.read_log(events, rows="changes", idle="run")) == plain_counts(LOG)


@pytest.mark.parametrize("columns", [["agent", "time"], ["agent"], []])
def test_a_column_next_state_is_used(tmp_path, columns):
    pairs = LOG.assign(next_state=LOG.groupby("agent").state.shift(-1)).dropna()
    pairs = pairs[[*columns, "state", "action", "next_state"]]
    pairs.to_csv(tmp_path / "log.csv", index=False)
    assert counts_of(pairs) == counts_of(tmp_path / "log.csv") == plain_counts(LOG)


def test_next_state_bridges_no_gap_and_wins_over_a_reset():
    pairs = LOG.assign(next_state=LOG.groupby("agent").state.shift(-1)).dropna()
    some = pairs.sample(frac=0.6, random_state=0)
    assert np.sum(counts_of(some)) == len(some)
    with pytest.warns(UserWarning, match="next_state is not the state in the agent's next row"):
        counts = counts_of(pairs.assign(time=pairs.time + 11 * pairs.agent, agent=0))
    assert counts == plain_counts(LOG)


def test_a_next_state_that_is_the_next_visits_is_no_single_step():
    visits = machine_log(n_agents=300, longest_waits=4)
    shifted = visits.assign(next_state=visits.groupby("agent").state.shift(-1))
    shifted.loc[shifted.next_state.first_valid_index(), "next_state"] = 2  # One slip changes nothing.
    found, plain = (mfrl.fit(machine_model(), mfrl.read_log(each, idle="run")) for each in (shifted, visits))
    np.testing.assert_allclose(moves_of(found), moves_of(plain))


def test_agents_who_vanish_enter_the_exit_and_stay_in_the_law():
    fatal = MACHINES.copy()
    fatal[2] = [0, 0, 1]
    whole = machine_log(fatal, n_agents=200, horizon=12)
    log = mfrl.read_log(whole[whole.state < 2], exits="broken")
    assert counts_of(log)[:2] == plain_counts(whole)[:2]
    fitted = mfrl.fit(machine_model(), log)
    assert (moves_of(fitted)[2, :, 2] == 1).all()
    assert fitted.logged_policy[2].tolist() == [1, 0]
    np.testing.assert_allclose(
        fitted._inference.data.laws(False), pd.crosstab(whole.time, whole.state, normalize="index")
    )


def test_a_round_at_varying_hours_has_no_false_exits():
    hours = pd.to_timedelta(np.random.default_rng(0).uniform(6, 20, len(LOG)), "h")
    dated = LOG.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(LOG.time, "D") + hours.to_numpy())
    assert counts_of(mfrl.read_log(dated, step="day", exits="broken")) == plain_counts(LOG)


def wide_table():
    return LOG.pivot(index="agent", columns="time").pipe(
        lambda table: table.set_axis([f"{role}_{time}" for role, time in table.columns], axis=1)
    )


WIDE = {role: [f"{role}_{time}" for time in range(12)] for role in ("state", "action")}


@pytest.mark.parametrize("form", ["pandas", "polars", "file"])
def test_a_wide_table(tmp_path, form):
    table = wide_table().assign(state_12=np.nan, action_12=np.nan).iloc[:, ::-1]
    table.to_csv(tmp_path / "log.csv", sep=";", decimal=",")
    source = {"pandas": table, "polars": pl.DataFrame(table.to_dict("list")), "file": tmp_path / "log.csv"}[
        form
    ]
    log = mfrl.read_log(
        source, wide={role: [*titles, f"{role}_12"] for role, titles in WIDE.items()}, exits=2
    )
    assert counts_of(log) == plain_counts(LOG)


def test_an_empty_cell_of_a_wide_table_is_a_missed_visit_and_titles_may_be_times():
    table = {"2010": [0, 0, 1], "2011": [None, 1, 1], "2014": [1, None, 0]}
    model = mfrl.FiniteModel(2, 1, None, 0, discount=0.9)
    text = str(mfrl.read_log(table, wide=list(table), step=1))
    assert "give 4 transitions" in text
    assert "2 took more than one step, and the longest took 4" in text
    with pytest.warns(UserWarning, match="'2011' and '2014' look further apart"):
        assert mfrl.fit(model, mfrl.read_log(table, wide=list(table))).counts.sum() == 4


@pytest.mark.parametrize(
    "titles",
    [
        ["cond_score_2010", "cond_score_2011", "cond_score_2014"],
        ["1 grade", "2 grade", "5 grade"],
        ["Dec", "Jan", "Apr"],
    ],
)
def test_a_stated_step_counts_by_the_titles_or_says_that_it_cannot(titles):
    table = {title: [0, 1] for title in [*titles, "baseline"]}
    assert "the longest took 3" in str(mfrl.read_log(table, wide=titles, step=1))
    with pytest.warns(UserWarning, match="step is not used"):
        mfrl.read_log(table, wide=["baseline", *titles], step=1)


def test_years_from_the_latest_are_named():
    with pytest.warns(UserWarning, match="'2016' looks later than '2015'"):
        mfrl.read_log({2015: [0], 2016: [1]}, wide=[2016, 2015])


def test_an_exit_may_be_a_level_of_one_axis():
    model = mfrl.FiniteModel(
        4, 1, None, 0, discount=0.9, axes={"kind": ["a", "b"], "health": ["well", "dead"]}
    )
    table = {"agent": [1, 1, 1, 2, 3], "time": [0, 1, 2, 0, 1], "kind": [*"aaaab"], "health": ["well"] * 5}
    found = np.argwhere(counts_of(mfrl.read_log(table, exits="dead"), model))
    assert found.tolist() == [[0, 0, 0], [0, 0, 1], [2, 0, 3]]


def test_a_column_next_state_that_holds_something_else_is_left_out():
    with pytest.warns(UserWarning, match="next_state is not used.* 'tbd'"):
        assert counts_of(LOG.assign(next_state="tbd")) == plain_counts(LOG)


def test_a_spreadsheets_totals_and_accounting_formats(tmp_path):
    (tmp_path / "log.csv").write_text(
        'id,May,June\n1,($5.00),"$1,200.00"\n2,$3.00,7.00-\nTotal,($2.00),"$1,193.00"'
    )
    with pytest.warns(UserWarning, match="line 4 .* totals"):
        log = mfrl.read_log(tmp_path / "log.csv", wide=["May", "June"], bins=[-9, 0, 10, 99])
    assert np.argwhere(counts_of(log, machine_model(actions=1))).tolist() == [[0, 0, 2], [1, 0, 0]]


def test_wide_columns_may_hold_one_axis():
    model = mfrl.FiniteModel(4, 1, None, 0, discount=0.9, axes={"kind": ["a", "b"], "wear": 2})
    table = {"kind": ["a", "b"], "then": [0.5, 7], "now": [9, 8], "later": [1, 2]}
    for bins in ([0, 5, 10], {"wear": [0, 5, 10]}):
        log = mfrl.read_log(table, wide=["then", "now", "later"], bins=bins)
        assert mfrl.fit(model, log).counts.ravel().tolist() == [1, 1, 0, 2]


@pytest.mark.parametrize(
    "spell",
    [
        float,
        np.float32,
        str,
        "{:,.2f}".format,
        "{:,.0f}".format,
        lambda value: f"{value:.1f}".replace(".", ","),
    ],
)
def test_a_bin_goes_from_its_lower_edge_and_the_outer_ones_are_open(spell):
    values = np.array([[-50, 999, 0], [1000, 1500, 1999], [2000, 3000, 1e6]])[LOG.state, LOG.time % 3]
    measured = LOG.assign(state=[spell(value) for value in values.tolist()])
    assert counts_of(mfrl.read_log(measured, bins=[0, 1000, 2000, 3000])) == plain_counts(LOG)


def test_a_word_among_measurements_names_its_state():
    measured = LOG.assign(state=np.array(["0.3", "0.7", "Broken"])[LOG.state])
    assert counts_of(mfrl.read_log(measured, bins=[0, 0.7, 1])) == plain_counts(LOG)


def test_an_axis_may_be_binned_or_only_titled():
    model = mfrl.FiniteModel(3, 2, None, 0, discount=0.9, axes={"kind": 1, "wear": 3})
    table = LOG.drop(columns="state").assign(kind=0, wear=LOG.state, depth=10.5 * LOG.state)
    assert counts_of(mfrl.read_log(table), model) == plain_counts(LOG)
    binned = mfrl.read_log(table, columns={"wear": "depth"}, bins={"wear": [0, 10, 20, 30]})
    assert counts_of(binned, model) == plain_counts(LOG)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\r\n", ""])
@pytest.mark.parametrize("quoting", [0, 1])
def test_files_with_byte_order_marks_joined_end_to_end(tmp_path, encoding, ending, quoting):
    texts = [part.to_csv(index=False, quoting=quoting).rstrip() + ending for part in (LOG[:300], LOG[300:])]
    (tmp_path / "log.csv").write_bytes(b"".join(text.encode(encoding) for text in texts))
    assert counts_of(tmp_path / "log.csv") == plain_counts(LOG)


def test_an_index_that_repeats_a_column():
    both = LOG.set_index(["agent", "time"], drop=False)
    for frame in (both, both.drop(columns="time"), both.rename_axis(["Agent", "Time"]).drop(columns="agent")):
        assert counts_of(frame) == plain_counts(LOG)


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "name",
    [
        lambda i: uuid.UUID(int=i * 0xFEDCBA98765432100123).bytes,
        lambda i: i.to_bytes(16),
        lambda i: 10**17 + i,
    ],
)
def test_binary_and_long_names_of_agents_stay_apart_beside_an_empty_cell(frame, name):
    columns = LOG.to_dict("list") | {"agent": [name(agent) for agent in LOG.agent.tolist()[:-1]] + [None]}
    if frame is pd.DataFrame and isinstance(name(1), int):
        columns["agent"] = pd.array(columns["agent"], "Int64")
    with pytest.warns(UserWarning, match="left out 1 row"):
        assert counts_of(frame(columns)) == plain_counts(LOG[:-1])


def test_series_in_unlike_orders_are_aligned_or_refused():
    shuffled = dict(LOG) | {"state": LOG.state.sample(frac=1, random_state=0)}
    with pytest.warns(UserWarning, match="matched by index"):
        assert counts_of(shuffled) == plain_counts(LOG)
    with pytest.raises(ValueError, match="unclear which of their rows belong together"):
        counts_of(shuffled | {"time": LOG.time.to_numpy()})


def test_printing_says_what_is_left_out_and_why():
    rows = [(1, 0, "good"), (1, 1, "worn"), (1, 4, "worn"), (1, 5, "good"), (1, 6, None), (2, 0, "good")]
    table = pd.DataFrame(rows, columns=["agent", "time", "state"]).assign(action=["run", "repair"] * 3)
    text = str(mfrl.read_log(table))
    assert "6 rows. Of them, 4 rows of 1 agent are used, and give 2 transitions" in text
    for omission in (
        "1 row that no transition joins",
        "row 4, which has no state",
        "Only 2 of 3 waits",
        "idle=",
    ):
        assert omission in text
    assert "3 transitions" in str(mfrl.read_log(table, idle="run"))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LOG.drop(columns="action"), {}, "no column 'action'.* idle='run'"),
        (LOG.rename(columns={"state": "stat"}), {}, "no column 'state'.* Did you mean 'stat'"),
        (LOG, {"idle": "rn"}, "idle='rn'.* Did you mean 'run'"),
        (LOG, {"exits": "dead"}, "exits='dead' does not fit"),
        (LOG, {"exact": ["worn"]}, "exact= is for absorbing states, but this agent leaves 'worn'"),
        (LOG, {"rows": "change"}, "Did you mean 'changes'"),
        (LOG, {"rows": "changes", "exits": "broken"}, "exits cannot go with"),
        (LOG, {"bins": [0, 2, 1]}, "rising edges"),
        (LOG, {"bins": [0, 1, 2, 3, 4]}, "4 bins, and the model has only 3"),
        (LOG, {"bins": {"wear": [0, 1]}}, "bins has the key 'wear'"),
        (LOG.assign(state=LOG.state + 0.5), {}, "measurement, give read_log bins="),
        (LOG.assign(state="1,500"), {"bins": [0, 1000, 2000]}, "'1,500' is ambiguous"),
        (LOG.assign(agent=LOG.agent * 64 + 1e17), {}, "lost its last digits"),
        (LOG.assign(agent="1.23457E+17"), {}, "lost its last digits"),
        (wide_table(), {"wide": ["state_0"]}, "two or more columns"),
        (wide_table(), {"wide": ["state_0", "state 1"]}, "no column 'state 1'"),
    ],
)
def test_a_mistake_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        mfrl.fit(machine_model(), mfrl.read_log(table, **options))
