import csv
import functools
import json
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import mfrl
from commands import mfrl_command
from mfrl.experiments.experiment import Experiment

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if blocks(page, "python") and page.stem != "tutorial"],
    ids=lambda page: page.name,
)
def test_a_pages_code_runs_and_its_own_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    assert "assert" in code.lower()
    exec(compile(code, page.name, "exec"), {})
    pyplot.close("all")


@pytest.mark.heavy
def test_the_first_example_is_proven_near_the_best(monkeypatch):
    monkeypatch.setattr(
        mfrl, "solve", functools.partial(mfrl.backprop, updates=400)
    )  # Its pick, but shorter.
    printed = []
    exec(next(code for code in blocks(PAGES[0], "python") if "mfrl.bound" in code), {"print": printed.append})
    truth, few, proof = printed
    assert truth.mean < few.mean < 0
    assert 0 <= proof.gap < 0.02 * abs(truth.mean)


@pytest.mark.heavy
def test_the_tutorial_goes_from_a_log_to_todays_list(tmp_path, monkeypatch, quick):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), {}
    for code, command in re.findall(r"```python\n(.*?)```|\n    mfrl ([^\n]*)", text, re.DOTALL):
        if "def build" in code:
            Path("plant/my_model.py").write_text(code)
        elif code:
            exec(code, names)
        else:
            assert (result := mfrl_command(*command.split())).exit_code == 0, result.output
    (policy,) = json.loads(Path("answer/summary.json").read_text())["data"]["policies"]
    assert policy["high"] < policy["logged"]
    assert policy["saving"]["low"] > 0
    rows = sorted(
        csv.DictReader(Path("today-actions.csv").read_text().splitlines()),
        key=lambda row: (row["state"], row["action"] != "run"),
    )
    assert [row["action"] for row in rows] == ["run"] * 188 + ["overhaul"] * 12


def test_the_readmes_two_ways_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("buses.csv").write_text(
        "agent,time,state,action\n1,0,new,keep\n1,1,old,replace\n1,2,new,keep\n1,3,old,keep\n1,4,old,\n"
    )
    given = {
        "mfrl": mfrl,
        "states": ["new", "old"],
        "actions": ["keep", "replace"],
        "states_today": ["old", "new"],
    }
    exec(
        blocks(PAGES[0], "python")[0],
        given := given | {"transition": [[[0, 1], [1, 0]]], "cost": [[0, 2], [9, 2]]},
    )
    assert given["actions_today"].tolist() == ["replace", "keep"]


def test_the_manuals_config_is_valid(tmp_path):
    (tmp_path / "manual.toml").write_text(blocks(ROOT / "docs/experiments.md", "toml")[0])
    assert [solver.label for solver in Experiment(tmp_path / "manual.toml").solvers] == [
        "value_iteration",
        "plan",
    ]


def test_the_config_for_a_decision_is_valid(tmp_path):
    (tmp_path / "manual.toml").write_text(blocks(ROOT / "docs/decisions.md", "toml")[0])
    assert Experiment(tmp_path / "manual.toml").varied_arguments == {"budget": 0.2}


def test_every_public_name_is_documented():
    names = {
        *mfrl.__all__,
        *mfrl.models.__all__,
        *mfrl.plots.__all__,
        *mfrl.linalg.__all__,
        *mfrl.gym.__all__,
    }
    assert names <= set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text(encoding="utf-8")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
