import datetime as dt

import numpy as np
import pandas as pd
import pytest

import mfrl
from logged_models import moves_of
from mfrl.records.fitted import spec_of
from mfrl.records.log import read_for_model
from mfrl.support.notes import collecting_warnings, silencing_warnings

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:only .* waits .* missing at random", "ignore:.* never occur"
)

STATES, ACTIONS = ["new", "worn", "broken"], ["none", "repair"]
# Agent a misses time 3, and b joins late. That leaves five moves.
ROWS = [
    ("a", 0, "new", "none"),
    ("a", 1, "worn", "none"),
    ("a", 2, "broken", "repair"),
    ("a", 4, "worn", "repair"),
    ("a", 5, "new", "none"),
    ("b", 3, "new", "none"),
    ("b", 4, "new", "none"),
    ("b", 5, "worn", "none"),
]
COUNTS = [[3, 0], [1, 1], [0, 0]]


def model(**options):
    return mfrl.FiniteModel(STATES, ACTIONS, None, np.zeros((3, 2)), discount=0.9, **options)


def as_dict(rows=ROWS):
    return dict(zip(("agent", "time", "state", "action"), map(list, zip(*rows, strict=True)), strict=True))


def as_file(tmp_path, rows=ROWS, header="agent;time;state;action"):
    (path := tmp_path / "log.csv").write_text("\n".join([header, *(";".join(map(str, row)) for row in rows)]))
    return path


def timed(spell):
    return [(agent, spell(time), *rest) for agent, time, *rest in ROWS]


def month(time, day=1):
    return dt.date(1983 + (10 + time) // 12, (10 + time) % 12 + 1, day)


def day(time):
    return dt.date(2024, 2, 27) + dt.timedelta(time)


def test_every_kind_of_log_in_any_order_gives_one_fit(tmp_path):
    rows = [ROWS[i] for i in np.random.default_rng(0).permutation(len(ROWS))]
    frame = pd.DataFrame(as_dict(rows))
    indices = {"state": frame.state.map(STATES.index), "action": frame.action.map(ACTIONS.index)}
    logs = [
        as_file(tmp_path, rows),
        str(as_file(tmp_path, rows)),
        frame,
        frame.astype("category"),
        frame.convert_dtypes(),
        frame.rename(columns=str.title),
        frame.set_index(["agent", "time"]),
        frame.assign(**indices),
        {name: np.array(values) for name, values in as_dict(rows).items()},
    ]
    first = mfrl.fit(model(), as_dict())
    assert first.counts.tolist() == COUNTS
    assert first.logged_policy.tolist() == [[1, 0], [0.5, 0.5], [0.5, 0.5]]
    for log in logs:
        np.testing.assert_array_equal(moves_of(mfrl.fit(model(), log)), moves_of(first))


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: 5 * t - 7,
        lambda t: 0.1 * t,
        lambda t: f"{t / 2}".replace(".", ","),
        lambda t: f"{998 + t:,}",
        lambda t: round(1983 + t / 12, 3),
        lambda t: (month(t) - dt.date(1899, 12, 30)).days,
        *(
            lambda t, form=form: month(t).strftime(form)
            for form in ("%Y-%m", "%B %Y", "%b-%y", "%m/%Y", "%m.%Y", "%Y%m", "%YM%m")
        ),
        *(
            lambda t, form=form: day(t).strftime(form)
            for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "%A, %B %d, %Y")
        ),
        lambda t: month(t + 1) - dt.timedelta(1),
        lambda t: month(3 * t, 15),
        lambda t: day(7 * t),
        lambda t: day(7 * t - 70).strftime("%G-W%V"),
        lambda t: np.datetime64(month(t), "M"),
        lambda t: pd.Period("1983Q3") + t,
        lambda t: pd.Period("1983-11") + t,
        lambda t: pd.Timedelta(hours=t),
        lambda t: pd.Timestamp(day(30 + t), tz="Europe/London"),
        lambda t: pd.Timestamp("2024-10-26 22:00", tz="Europe/London") + pd.Timedelta(hours=t),
        lambda t: (dt.datetime(2024, 1, 31, 10) + dt.timedelta(hours=t)).strftime("%m/%d/%Y %I:%M %p"),
        lambda t: f"{day(t)}T08:{7 * t % 20:02}:00Z",
    ],
)
def test_the_step_is_found_and_a_gap_is_none(tmp_path, spell):
    for log in (as_dict(timed(spell)), pd.DataFrame(as_dict(timed(spell))), as_file(tmp_path, timed(spell))):
        assert mfrl.fit(model(), log).counts.tolist() == COUNTS


def spelt(form, unit):
    times = pd.date_range("2019-11-01", periods=70, freq=unit).strftime(form)
    return pd.DataFrame(as_dict([(agent, time, "new", ACTIONS[agent]) for agent in (0, 1) for time in times]))


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        *(
            (form, "D")
            for form in ("%b %d", "%y/%m/%d", "%y.%m.%d 08:00", "%y-%b-%d", "%d.%m", "%d%m%Y", "%d%m%y")
        ),
        *((form, "MS") for form in ("%m%Y", "%m.%y")),
        ("%V%G", "W"),
    ],
)
def test_times_that_read_as_well_in_another_order_are_refused(form, unit):
    with pytest.raises(ValueError, match=r"row \d+ .* is ambiguous.* 2024-01-05"):
        mfrl.fit(model(), spelt(form, unit))


def test_a_short_log_is_refused_for_a_lost_move_but_not_for_a_year_of_months():
    for form in ("%b %d", "%y/%m/%d"):
        with pytest.raises(ValueError, match="is ambiguous"):
            mfrl.fit(model(), spelt(form, "D")[25:35])
    assert mfrl.fit(model(), spelt("%b-%y", "MS").groupby("agent").head(12)).counts.sum() == 22


def test_a_month_and_year_that_became_a_float_are_refused():
    with pytest.raises(ValueError, match="mm yyyy"):
        mfrl.fit(model(), spelt("%m.%Y", "MS").astype({"time": float}))


@pytest.mark.parametrize(("form", "unit"), [("%d/%m/%y", "D"), ("%d-%b-%y", "B"), ("%b %y", "MS")])
def test_a_less_regular_reading_is_no_rival(form, unit):
    assert mfrl.fit(model(), spelt(form, unit)).counts.sum() == 2 * (55 if unit == "B" else 69)


@pytest.mark.parametrize(("form", "unit"), [("%Y.%m", "MS"), ("%G%V", "W"), ("%y%m%d", "D"), ("%H%M", "min")])
def test_numbers_that_roll_over_are_named(form, unit):
    with pytest.warns(UserWarning, match="no agent has a time between"):
        mfrl.fit(model(), spelt(form, unit))


def test_agents_may_have_their_own_weekday():
    rows = [(agent, day(7 * time + 3 * (agent == "b")), *rest) for agent, time, *rest in ROWS]
    assert mfrl.fit(model(), as_dict(rows)).counts.tolist() == COUNTS


def test_mostly_gaps_are_still_gaps():
    rows = [("a", time, "new", action) for time in (0, 2, 4, 6, 7, 8, 10) for action in [ACTIONS[time % 2]]]
    with pytest.warns(UserWarning, match="only 2 of 6 waits"):
        assert mfrl.fit(model(), as_dict(rows)).counts.sum() == 2


def test_an_agent_is_one_however_its_number_is_spelt():
    names = ["17", " 17", "17.0", "１７", "17", "017", "017", "017"]
    rows = [(name, *row[1:]) for name, row in zip(names, ROWS, strict=True)]
    assert mfrl.fit(model(), as_dict(rows)).counts.tolist() == COUNTS


def test_a_step_that_other_agents_times_put_in_doubt_is_named():
    with pytest.warns(UserWarning, match="step is taken to be 2"):
        mfrl.fit(model(), as_dict([(agent, 2 * time + (agent == "b"), *rest) for agent, time, *rest in ROWS]))


def test_episodes_are_apart():
    log = pd.concat([pd.DataFrame(as_dict(timed(lambda t, i=i: t + 3 * i))).assign(run=i) for i in range(3)])
    assert (mfrl.fit(model(), log, columns={"episode": "run"}).counts == 3 * np.array(COUNTS)).all()


def test_a_state_may_come_as_its_axes(tmp_path):
    grid = mfrl.FiniteModel(4, 1, None, 0, discount=0.9, axes={"age": 2, "stage": ["S", "I"]})
    path = as_file(
        tmp_path, [(7, 0, 1, "s", 0), (7, 1, 1, "I", 0), (7, 2, 0, "I", 0)], "id;time;years;stage;action"
    )
    assert mfrl.fit(grid, path, columns={"agent": "id", "age": "years"}).counts.ravel().tolist() == [
        0,
        0,
        1,
        1,
    ]


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("empty", ["", " ", "NA", None, np.nan, pd.NA])
def test_a_row_with_an_empty_cell_is_left_out_and_counted(tmp_path, column, empty):
    rows = [*ROWS, tuple(empty if i == column else cell for i, cell in enumerate(("a", 3, "new", "none")))]
    for log in (
        as_dict(rows),
        pd.DataFrame(as_dict(rows)),
        *[as_file(tmp_path, rows)] * isinstance(empty, str),
    ):
        with collecting_warnings(Warning) as notes:
            assert mfrl.fit(model(), log).counts.tolist() == [*COUNTS[:2], [0, column == 3]]
        assert [note[:17] for note in notes] == ["left out 1 row(s)", "only 5 of 6 waits"][
            : 1 if column == 3 else 2
        ]


def test_rows_with_empty_cells_still_show_the_step():
    rows = [("a", t, STATES[t % 3], "none") for t in range(7)]
    frame = pd.DataFrame(as_dict(rows))
    with pytest.raises(ValueError, match="shows no move.* row 1, which has no state"):
        mfrl.fit(model(), frame.assign(state=frame.state.where(frame.time % 2 == 0)))
    with silencing_warnings():
        halved = frame.assign(action=frame.action.where(frame.time % 2 == 0))
        log = read_for_model(halved, None, spec_of(model())).log
    assert log.states[[log.transition_rows, log.transition_rows + 1]].tolist() == [[0, 2, 1], [1, 0, 2]]


def test_agents_without_an_action_are_part_of_the_law():
    last = [("a", "new", "repair"), ("b", "new", ""), ("c", "worn", ""), ("d", "broken", "")]
    rows = [(agent, 0, "worn", "none") for agent in "abcd"] + [(agent, 1, *rest) for agent, *rest in last]
    log = read_for_model(as_dict(rows), None, spec_of(model(allowed=[[1, 1], [1, 1], [0, 1]]))).log
    assert log.laws(True)[1].tolist() == [[0, 0.5], [0.25, 0], [0, 0.25]]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([*ROWS, ROWS[1]], {}, "line 10: this agent is there twice at one time; see line 3"),
        ([*ROWS, ("c", 0, "wron", "none")], {}, "line 10: there is no state 'wron'. Did you mean 'worn'"),
        ([*ROWS, ("c", 0, "worn", "sell")], {}, "line 10: there is no action 'sell'"),
        ([*ROWS, ("c", "soon", "new", "none")], {}, "line 10: the time 'soon'"),
        (
            ROWS,
            {"allowed": [[1, 1], [1, 0], [1, 1]]},
            "line 5: allowed= forbids the action 'repair' in the state 'worn'",
        ),
        (
            ROWS,
            {"successors": np.tile([0, 1], (3, 2, 1))},
            "line 3: successors= forbids .* to 'broken', in line 4",
        ),
        (timed(lambda t: f"01/0{t + 1}/2024"), {}, "line 3: the date '01/02/2024' is ambiguous"),
        (timed(lambda t: f"2023-02-{25 + t}"), {}, "line 5: there is no date '2023-02-29'"),
        (timed(lambda t: [0, 2, 5, 7, 10, 12][t]), {}, "no regular step"),
        (ROWS[:1], {}, "shows no move"),
        ([], {}, "no row"),
        (ROWS, {"common_noise": mfrl.MarkovNoise([0, 1], np.eye(2))}, "no column 'regime'"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, rows, options, message):
    with pytest.raises(ValueError, match=message):
        mfrl.fit(model(**options), as_file(tmp_path, rows))


@pytest.mark.parametrize(
    ("log", "columns", "message"),
    [
        (as_dict([*ROWS, ROWS[1]]), None, "row 8 of the log"),
        (as_dict() | {"time": [0]}, None, "equally long"),
        (as_dict() | {"state": [3] * 8}, None, "no state '3'"),
        (as_dict(), {"agent": "bus"}, "no column 'bus'"),
        (as_dict(), {"episode": "run"}, "no column 'run'"),
        (as_dict(), {"bus": "agent"}, "Write {'agent': 'bus'}"),
        (as_dict(), {"state": "action"}, "two roles"),
        (ROWS, None, "a dict of columns"),
    ],
)
def test_a_mistake_in_a_frame_is_named(log, columns, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mfrl.fit(model(), log, columns=columns)
