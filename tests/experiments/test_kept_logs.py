"""Logs as people keep them, from `mfrl init --log` through `run` to `assign`."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest

import mfrl
from commands import mfrl_command
from logged_models import MACHINE_COSTS, MACHINES, machine_log, moves_of, values

NO_FIGURES = ("--set", "report.figures=[]")
MODEL = f"""
import mfrl

def build(discount=0.9):
    states, actions = ["good", "worn", "broken"], ["run", "<repair>"]
    return mfrl.FiniteModel(states, actions, None, {MACHINE_COSTS.tolist()}, discount=discount, starts=[1, 0, 0])
"""


def init(folder, table, *options):
    table.to_csv(folder / "log.csv", index=False)
    result = mfrl_command("init", folder / "new", "--log", folder / "log.csv", *options)
    assert result.exit_code == 0, result.output
    return result.stdout, runpy.run_path(folder / "new/my_model.py")


def run(config, *options):
    result = mfrl_command("run", config, "--out", config.parent / "run", *NO_FIGURES, *options)
    assert result.exit_code == 0, result.output
    return result, json.loads((config.parent / "run/summary.json").read_text())


def assigned(folder, text, *options):
    (folder / "today.csv").write_text(text)
    result = mfrl_command("assign", folder / "run", folder / "today.csv", "--out", "-", *options)
    return [line.rpartition(",")[2] for line in result.stdout.splitlines()[1:]], result.stderr


def test_uneven_visits_without_actions(tmp_path, quick):
    log = machine_log(habit=[[1, 0]] * 3, longest_waits=5)
    table = pd.DataFrame(
        {"PTNUM": log.agent, "years": log.time / 4 + 0.01 * (log.agent % 3), "state": log.state + 1}
    )
    printed, names = init(tmp_path, table, "--step", "0.25")
    assert f"{len(log):,} rows of 500 agents are used, and give {len(log) - 500:,} transitions" in printed
    np.testing.assert_allclose(moves_of(names["build"]()), MACHINES[:, :1], atol=0.03)
    data = run(tmp_path / "new/experiment.toml")[1]["data"]
    assert (data["moves"], data["log_cost_per_step"]) == (len(log) - 500, None)


def test_a_wide_file_with_an_assumed_effect_is_also_todays_list(tmp_path, quick):
    log = machine_log(habit=[[1, 0]] * 3, horizon=6)
    table = log.assign(state=np.array([-3, 10, 25.5])[log.state]).pivot(
        index="agent", columns="time", values="state"
    )
    table = table.add_prefix("wear ").iloc[:, ::-1].assign(state="Ohio")
    _, names = init(
        tmp_path, table, "--wide", ",".join(f"wear {time}" for time in range(6)), "--bins", "0,10,20,inf"
    )
    assert names["LAST"] == {
        str(state): count for state, count in log[log.time == 5].state.value_counts().items()
    }
    file = tmp_path / "new/my_model.py"
    text = (
        file.read_text()
        .replace("['none']", "['none', 'fix']")
        .replace("= {}  #", "= {'fix': lambda idle: idle[[0] * 3]}  #")
    )
    file.write_text(text.replace("np.zeros((len(STATES), len(ACTIONS)))", "[[0, 9], [0, 9], [9, 1]]"))

    result, summary = run(tmp_path / "new/experiment.toml")
    assert summary["data"]["assumed"] == ["fix"]
    assert "The effect of 'fix' is assumed" in result.stdout
    assert "is assumed" in (tmp_path / "new/run/report.html").read_text(encoding="utf-8")
    actions, stderr = assigned(tmp_path / "new", (tmp_path / "log.csv").read_text())
    assert actions == np.where(log[log.time == 5].state == 2, "fix", "none").tolist()
    assert "'fix' is assumed" in stderr
    assert assigned(tmp_path / "new", "id,now\n1,19.9\n2,20\n", "--column", "now")[0] == ["none", "fix"]
    assert "Their states are from 'wear 5'" in stderr
    actions, stderr = assigned(tmp_path / "new", "id,state\n1,0\n2,2\n")
    assert actions == ["none", "fix"]
    assert "not binned" in stderr
    assert "hold totals" in assigned(tmp_path / "new", "id,wear 5\n1,3\nTotal,3\n")[1]


def test_a_list_skips_wide_columns_that_are_still_empty_and_counts_the_exits(tmp_path, quick):
    log = machine_log(horizon=4).query("state < 2")
    log = log.assign(state=np.array(["good", "worn"])[log.state])
    table = log.pivot(index="agent", columns="time", values="state").add_prefix("m").assign(m4=None)
    settings = 'wide = ["m0", "m1", "m2", "m3", "m4"]\nexits = "broken"\nidle = "run"'
    run(configured(tmp_path, table, settings))
    stderr = assigned(tmp_path, (tmp_path / "log.csv").read_text())[1]
    assert "Their states are from 'm3'" in stderr
    assert f"{table.m3.isna().sum()} agent(s) have no 'm3', and count as 'broken'" in stderr
    assert "from 'm4'" in assigned(tmp_path, "m3,m4\ngood,worn\n")[1]


@pytest.mark.parametrize(
    "bands",
    [
        ["<75", "75-85", "85-100", ">100"],
        ["under 5", "5 to 10", "10 to 100", "100 or more", "failed"],
        ["(-inf, -1.0]", "(-1.0, 2.5]", "(2.5, 10.0]", "(10.0, inf]"],
        ["0", "1-30", "31-60", "120+"],
        ["$900 or less", "$900-$1,500", "$1,500-$20k", "over $20k"],
    ],
)
def test_bands_are_sorted_by_value(tmp_path, bands):
    states = bands[::-1] * 2
    table = pd.DataFrame({"agent": 1, "time": range(len(states)), "state": states, "action": "run"})
    assert init(tmp_path, table)[1]["STATES"] == bands


def test_columns_may_be_axes(tmp_path):
    log = machine_log()
    table = log.drop(columns="state").assign(make=np.array(["x", "y"])[log.agent % 2], depth=1.5 * log.state)
    _, names = init(tmp_path, table, "--column", "make=make", "--bins", "depth=0,1,2,4")
    fitted = names["build"]()
    assert fitted.axes == {"make": ("x", "y"), "depth": ("0", "1", "2")}
    np.testing.assert_allclose(moves_of(fitted)[3:, :, 3:], MACHINES, atol=0.1)


def test_the_other_options_reach_the_model(tmp_path):
    log = machine_log(horizon=5).query("state < 2")
    table = log.assign(
        time=[f"0{time + 1}/01/2024" for time in log.time], state=np.array(["ok", "meh"])[log.state]
    )
    printed, names = init(tmp_path, table, "--exits", "gone", "--date-format", "%m/%d/%Y", "--step", "month")
    assert names["STATES"] == ["ok", "meh", "gone"]
    assert "by an exit to 'gone'" in printed
    assert moves_of(names["build"]())[1, 0, 2] > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--step", "0,25"], "decimal point"),
        (["--bins", "0,a"], "write rising numbers"),
        (["--rows", "changes", "--exits", "2"], "cannot go with --rows"),
        (["--column", "agnet=agent"], "agnet"),
        (["--wide", "a,b"], "no column 'a'"),
    ],
)
def test_a_wrong_option_is_named_and_nothing_is_written(tmp_path, options, message):
    machine_log(n_agents=5).to_csv(tmp_path / "log.csv", index=False)
    result = mfrl_command("init", tmp_path / "new", "--log", tmp_path / "log.csv", *options)
    assert (result.exit_code, message in result.stderr, (tmp_path / "new").exists()) == (2, True, False)
    assert "needs --log" in mfrl_command("init", tmp_path / "new", *options).stderr


def configured(folder, log, table="", model=MODEL):
    log.to_csv(folder / "log.csv", index=False)
    (folder / "my_model.py").write_text(model)
    (folder / "e.toml").write_text(f'[model]\nname = "my_model.py:build"\n[log]\nfile = "log.csv"\n{table}')
    return folder / "e.toml"


def test_a_config_reads_the_log_and_its_saved_copy_runs(tmp_path, quick):
    log = machine_log(longest_waits=3).rename(columns={"agent": "pump"})
    config = configured(tmp_path, log, 'idle = "run"\ncolumns = { agent = "pump" }')
    summary = run(config)[1]
    assert summary["data"]["moves"] == len(log) - 500
    assert run(tmp_path / "run/config.toml")[1]["results"] == summary["results"]
    log[:-1].to_csv(tmp_path / "log.csv", index=False)
    assert (
        "the file log.csv"
        in mfrl_command("run", config, "--out", tmp_path / "run", "--resume", *NO_FIGURES).stderr
    )


@pytest.mark.parametrize(
    ("table", "model", "message"),
    [
        ('step = "mnth"', MODEL, "line 5.*Did you mean 'month'"),
        ("stp = 1", MODEL, "line 5.*Did you mean 'step'"),
        ("", MODEL.replace("None", "[[[1, 0, 0]]]"), "does not use this log"),
    ],
)
def test_a_mistake_in_the_table_is_named(tmp_path, table, model, message):
    result = mfrl_command(
        "run", configured(tmp_path, machine_log(n_agents=5), table, model), "--out", tmp_path / "run"
    )
    assert result.exit_code == 2
    assert pd.Series(result.stderr).str.contains(message).item()


@pytest.mark.parametrize("solver", ["solve", "pontryagin"])
def test_the_report_and_the_list_lead_with_the_cautious_policy(tmp_path, quick, solver):
    config = configured(
        tmp_path, machine_log(habit=[[1, 0], [0, 1], [0, 1]]), f'[[solver]]\nmethod = "{solver}"'
    )
    result, summary = run(config)
    cautious, bold = summary["data"]["policies"]
    assert (cautious["solver"], cautious["cautious_of"]) == (f"{solver} (cautious)", solver)
    assert (cautious["untried"], bold["untried"]) == ([], [["worn", "run"]])
    assert "constant control only" not in result.stderr
    kernel = mfrl.load(tmp_path / f"run/{solver}.cautious.npz").policy([0.9, 0.1, 0])
    assert cautious["low"] < values(MACHINES, MACHINE_COSTS, 0.9, kernel)[0] < cautious["high"]

    assert assigned(tmp_path, "id,state\n1,good\n2,worn\n")[0] == ["run", "<repair>"]
    actions, stderr = assigned(tmp_path, "id,state\n1,good\n2,worn\n", "--solver", solver)
    assert actions == ["run", "run"]
    assert "only for a trial" in stderr

    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    (tmp_path / "run/report.html").unlink()
    run(config, "--resume")
    assert (tmp_path / "run/report.html").read_text(encoding="utf-8") == page
    configured(tmp_path, machine_log(), f'[[solver]]\nmethod = "{solver}"')
    run(config, "--overwrite")
    assert not list((tmp_path / "run").glob("*cautious*"))
