import json
import runpy

import numpy as np
import pandas as pd
import pytest

import mfrl
from commands import mfrl_command
from mfrl.experiments.config.source import InputError
from mfrl.experiments.logs.draft import draft
from mfrl.experiments.logs.flags import LogFlags

WEAR = np.stack([0.7 * np.eye(4) + 0.3 * np.eye(4)[[1, 2, 3, 3]], np.eye(4)[[0] * 4]], axis=1)
COST = [[0, 1], [0.2, 1], [1, 1], [2, 1]]


def write_log(path, **renamed):
    model = mfrl.FiniteModel(4, ["none", "<swap>"], WEAR, COST, discount=0.5)
    log = pd.DataFrame(
        mfrl.simulate_agents(model, [[0.8, 0.2]] * 4, np.eye(4)[0], n_agents=80, horizon=12, seed=0)
    )
    log = log.assign(time=(np.datetime64("1983-05") + log.time.to_numpy()).astype(str), depot=log.agent % 2)
    log[["depot", "agent", "time", "state", "action"]].rename(columns=renamed).to_csv(path, index=False)
    return log


def test_the_whole_way_from_a_log_to_todays_list(tmp_path):
    log = write_log(tmp_path / "fleet.csv", agent="Bus", time="month")
    result = mfrl_command("init", tmp_path / "new", "--log", tmp_path / "fleet.csv")
    assert "The agent is in the column 'bus', and the time in 'month'" in result.stdout
    file, config = tmp_path / "new/my_model.py", tmp_path / "new/experiment.toml"
    assert runpy.run_path(file)["ACTIONS"] == ["none", "<swap>"]
    file.write_text(file.read_text().replace("np.zeros((len(STATES), len(ACTIONS)))", str(COST)))
    config.write_text(config.read_text() + "args = {discount = 0.5}\n[report]\nfigures = []")

    result = mfrl_command("run", config, "--out", tmp_path / "run")
    assert result.stdout.index("cross-validated cost") < result.stdout.index("best constant")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    data, (policy,) = summary["data"], summary["data"]["policies"]
    assert (data["agents"], data["moves"], data["rare_pairs"], policy["rare_share"]) == (80, 880, 0, 0)
    own = np.array(COST)[log.state, 1 * (log.action == "<swap>")].mean()
    assert data["log_cost_per_step"] == pytest.approx(own)
    assert data["fit_cost_per_step"] == pytest.approx(own, rel=0.1)
    assert policy["low"] < summary["results"][0]["cost"] < policy["high"] < policy["logged"]
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "cannot show that an action caused" in page
    assert page.count("<img") == 1
    assert "<swap>" not in page

    (tmp_path / "today.csv").write_text("bus,state\n1,0\n2,3\n")
    assert mfrl_command("assign", tmp_path / "run", tmp_path / "today.csv", "--out", "-").stdout.split()[
        1:
    ] == [
        "1,0,none",
        "2,3,<swap>",
    ]


def test_the_draft_runs_as_it_is_and_keeps_the_warnings_of_the_fit(tmp_path):
    rows = ["unit;when;state;action", "a;1;10;'x\"", "a;2;30;y", "a;3;20,0;y", "a;4;50;y", "a;5;;y"]
    (tmp_path / "log.csv").write_text("\n".join(rows))
    assert "--column time=" in mfrl_command("init", tmp_path, "--log", tmp_path / "log.csv").stderr
    assert (
        mfrl_command("init", tmp_path, "--log", tmp_path / "log.csv", "--column", "time=when").exit_code == 0
    )
    assert runpy.run_path(tmp_path / "my_model.py")["STATES"] == ["10", "20", "30", "40", "50"]
    settings = ["--set", "model.args.discount=0.1", "--set", "report.figures=[]"]
    result = mfrl_command("run", tmp_path / "experiment.toml", "--out", tmp_path / "run", *settings)
    assert result.exit_code == 0
    for warning in ("left out 1 row", "Fill in the cost", "it takes two to judge"):
        assert warning in result.stderr


def test_another_file_of_the_logs_name_is_not_replaced(tmp_path):
    write_log(tmp_path / "log.csv")
    (tmp_path / "new").mkdir()
    (tmp_path / "new/log.csv").write_text("mine")
    assert "exists already" in mfrl_command("init", tmp_path / "new", "--log", tmp_path / "log.csv").stderr
    assert [path.read_text() for path in (tmp_path / "new").iterdir()] == ["mine"]


def test_the_draft_guesses_no_column_where_there_is_a_choice(tmp_path):
    def drafted(**columns):
        pd.DataFrame({"bus": [1] * 4 + [2] * 4, "state": 0, "action": 0} | columns).to_csv(
            tmp_path / "log.csv", index=False
        )
        return draft(tmp_path / "log.csv", LogFlags(), tmp_path)[1]

    years = [2020, 2020, 2021, 2021] * 2
    with pytest.raises(InputError, match="two columns, 'month' and 'year'"):
        drafted(month=[11, 12, 1, 2] * 2, year=years)
    with pytest.raises(InputError, match="either 'bus' or 'rank'"):
        drafted(time=[0, 1, 2, 3] * 2, rank=[1, 2, 1, 2, 2, 1, 2, 1])
    assert "6 moves" in drafted(month=[11, 12, 13, 14] * 2, year=years, name=[*"aaaabbbb"])
