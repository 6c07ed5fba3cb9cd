"""Priorities, data frames, repeated agents and hidden axes in `assign`, and the same with ranks in the command."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mfrl
from commands import mfrl_command
from logged_models import MACHINE_COSTS, MACHINES, machine_log, machine_model

MODEL = f"""
import mfrl

def build():
    budget = mfrl.Budget([[0, 1], [0, 1], [0, 4]], 0.1)
    return mfrl.FiniteModel(
        ["good", "worn", "broken"], ["run", "repair"], {MACHINES.tolist()}, {MACHINE_COSTS.tolist()},
        discount=0.9, budgets=[budget], starts=[0.5, 0.3, 0.2],
    )
"""
STATES = ["good"] * 50 + ["worn"] * 30 + ["broken"] * 20
TODAY = pd.DataFrame(
    {"id": range(100), "state": STATES, "load": np.random.default_rng(0).permutation(100) - 20}
)
HALF = [[1, 0], [0.5, 0.5], [1, 0]]


@pytest.mark.parametrize("repair_cost", [0.01, 9])
def test_a_higher_priority_gets_the_action_with_more_benefit(repair_cost):
    model = machine_model(MACHINES, cost=np.add.outer([0, 0.3, 2], [0, repair_cost]))
    actions = mfrl.assign(model, HALF, STATES, priority=TODAY.load, seed=0)
    worn = TODAY.assign(action=actions)[50:80].sort_values("load", ascending=False)
    better, worse = ("repair", "run") if repair_cost < 1 else ("run", "repair")
    assert worn.action.tolist() == [better] * 15 + [worse] * 15


def test_a_priority_changes_no_count_and_ties_are_drawn_fairly():
    model, kernel = machine_model(MACHINES), [[0.93, 0.07], [0.5, 0.5], [0.2, 0.8]]
    times_repaired = np.zeros(100)
    for seed in range(60):
        plain = mfrl.assign(model, kernel, STATES, seed=seed)
        tied = mfrl.assign(model, kernel, STATES, seed=seed, priority=np.zeros(100))
        assert sorted(zip(STATES, plain, strict=True)) == sorted(zip(STATES, tied, strict=True))
        times_repaired += tied == "repair"
    assert np.abs(times_repaired[50:80] - 30).max() < 16


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, dict])
def test_a_frame_gives_what_its_columns_do(form):
    model, frame = machine_model(MACHINES), form(TODAY.to_dict("list"))
    expected = mfrl.assign(model, HALF, STATES, priority=TODAY.load, seed=0)
    assert mfrl.assign(model, HALF, frame, priority="Load", seed=0).tolist() == expected.tolist()


def test_numbers_in_a_dict_are_not_read_as_text():
    agents = {"state": ["worn"] * 2, "load": [1.125, 900]}
    assert mfrl.assign(machine_model(MACHINES), HALF, agents, priority="load").tolist() == ["run", "repair"]


def test_a_frame_may_have_the_logs_measurement():
    log = machine_log().assign(wear=lambda rows: rows.state + 0.5).drop(columns="state")
    fitted = mfrl.fit(machine_model(), mfrl.read_log(log, columns={"state": "wear"}, bins=[0, 1, 2, 3]))
    actions = mfrl.assign(fitted, [[1, 0], [1, 0], [0, 1]], pd.DataFrame({"wear": [2.0, 0.3, 1.99]}))
    assert actions.tolist() == ["repair", "run", "run"]


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        (STATES, {"priority": [1, 2]}, "each of the 100 agents"),
        (STATES, {"priority": np.full(100, np.nan)}, "priority must be finite"),
        (STATES, {"priority": "load"}, "must be a data frame"),
        (TODAY, {"priority": "lod"}, "no column 'lod' for the priority. Did you mean 'load'"),
        (TODAY, {"priority": TODAY.load[::-1]}, "another index"),
        (
            TODAY.assign(load=TODAY.load.where(TODAY.id != 7)),
            {"priority": "load"},
            "row 7 .* priority is missing",
        ),
        (TODAY.assign(LOAD=1), {"priority": "load"}, "two columns 'load'"),
        (TODAY.rename(columns={"state": "shape"}), {}, "column="),
        (TODAY.replace("worn", "torn"), {}, "row 50 of the table of agents"),
    ],
)
def test_a_mistake_is_named(states, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mfrl.assign(machine_model(MACHINES), HALF, states, **options)


@pytest.mark.parametrize("title", ["agent", "pump", "pump id"])
def test_a_whole_history_gets_a_warning(title):
    log = machine_log(n_agents=20, horizon=5).rename(columns={"agent": title}).drop(columns="action")
    if title == "pump id":  # Nothing else says which column has the times.
        log = log.assign(seen=log.time).drop(columns="time")
    with pytest.warns(UserWarning, match=f"20 agent.s. appear more than once in the column '{title}'"):
        mfrl.assign(machine_model(MACHINES), HALF, log)
    assert len(mfrl.assign(machine_model(MACHINES), HALF, log[4::5].assign(region=1))) == 20


def hidden_stages(usage=(0, 1)):
    axes = {"stage": ["well", "ill"], "age": ["young", "old"]}
    budgets = [mfrl.Budget(usage, 0.25)]
    options = {"axes": axes, "observed": [0, 1, 0, 1], "budgets": budgets, "starts": [0.45, 0.1, 0.05, 0.4]}
    return mfrl.FiniteModel(
        4, ["wait", "call"], np.eye(4)[:, None], np.eye(2)[[1, 1, 0, 0]], discount=0.5, **options
    )


def test_only_the_axes_that_the_policy_sees_are_needed():
    people = pd.DataFrame({"age": ["young", "old"] * 20, "risk": range(40)})
    actions = mfrl.assign(hidden_stages(), [[1, 0], [0.5, 0.5]] * 2, people, priority="risk")
    assert people.risk[actions == "call"].tolist() == list(range(21, 40, 2))  # Most of the old are ill.

    def by_illness(mu):
        return np.where(mu[:, 3, None, None] == 0.4, [[1, 0], [0.5, 0.5]] * 2, [[1, 0]] * 4)

    with pytest.warns(UserWarning, match="no column 'stage'.*as the model forecasts"):
        assert (mfrl.assign(hidden_stages(), by_illness, people) == "call").sum() == 10
    with pytest.raises(ValueError, match="'stage' and 'age'"):  # The budget could not be kept without it.
        mfrl.assign(hidden_stages([[0, 1], [0, 1], [0, 2], [0, 2]]), [[1, 0]] * 4, people)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("machines")
    (folder / "own.py").write_text(MODEL)
    (folder / "run.toml").write_text(
        'model.name = "own.py:build"\nsolver = {method = "solve", effort = 0.1}\nreport.figures = []'
    )
    assert mfrl_command("run", folder / "run.toml", "--out", folder / "run").exit_code == 0
    return folder / "run"


def listed(run, tmp_path, *options, today=TODAY, **saving):
    today.to_csv(tmp_path / "today.csv", index=False, **saving)
    result = mfrl_command("assign", run, tmp_path / "today.csv", "--out", "-", *options)
    return pd.read_csv(io.StringIO(result.stdout), **saving) if result.exit_code == 0 else None, result.stderr


@pytest.mark.parametrize("saving", [{}, {"sep": ";", "decimal": ","}])
def test_the_list_has_reasons_and_is_otherwise_the_same(run, tmp_path, saving):
    today = TODAY.assign(load=TODAY.load / 8)
    plain, _ = listed(run, tmp_path, today=today, **saving)
    explained, _ = listed(run, tmp_path, "--explain", today=today, **saving)
    assert list(explained) == [*plain, "benefit", "rank"]
    assert explained[list(plain)].equals(plain)

    namespace = {}
    exec(MODEL, namespace)
    benefit = mfrl.explain(
        namespace["build"](), mfrl.load(run / "solve.npz").policy, [0.5, 0.3, 0.2]
    ).benefit[:, 1]
    assert explained.benefit.tolist() == pytest.approx(benefit.repeat([50, 30, 20]), rel=1e-5)
    line = explained.sort_values("rank")
    assert line["rank"].tolist() == list(range(1, 101))
    assert line.action.tolist() == sorted(line.action)  # Those who are repaired come first.
    waiting = line[line.action == "run"]
    assert (waiting.benefit / np.where(waiting.state == "broken", 4, 1)).is_monotonic_decreasing


def test_a_lottery_is_named_until_a_priority_settles_it(run, tmp_path):
    (first, message), (second, _) = (listed(run, tmp_path, "--seed", seed) for seed in (0, 1))
    assert "A lottery decided among 30 agents in 'worn'" in message
    assert not first.equals(second)

    (first, message), (second, _) = (
        listed(run, tmp_path, "--seed", seed, "--priority", "load", "--explain") for seed in (0, 1)
    )
    assert "lottery" not in message
    assert first.equals(second)
    assert first[50:80].sort_values("rank").load.is_monotonic_decreasing

    _, message = listed(run, tmp_path, "--priority", "load", today=TODAY.assign(load=(TODAY.id < 54) * 1))
    assert "among 26 agents in 'worn', whom 'load' does not settle" in message


def test_without_its_model_a_run_says_what_it_cannot_do(run, tmp_path):
    (tmp_path / "alone.npz").write_bytes((run / "solve.npz").read_bytes())
    assert "--explain needs the run's model" in listed(tmp_path / "alone.npz", tmp_path, "--explain")[1]
    found, message = listed(tmp_path / "alone.npz", tmp_path, "--priority", "load")
    assert "benefits are unknown" in message
    assert found.equals(listed(run, tmp_path, "--priority", "load")[0])


def test_a_changed_model_is_named(run, tmp_path):
    (run.parent / "own.py").write_text(MODEL + "# Edited.\n")
    try:
        assert "own.py has changed since the run" in listed(run, tmp_path, "--explain")[1]
    finally:
        (run.parent / "own.py").write_text(MODEL)


@pytest.mark.parametrize(("cells", "message"), [(["900", "1,250"], "ambiguous"), (["3", "high"], "line 3")])
def test_a_doubtful_priority_is_refused(run, tmp_path, cells, message):
    assert message in listed(run, tmp_path, "--priority", "load", today=TODAY[:2].assign(load=cells))[1]
