"""The decision with which a report opens, today's rule, and the answers to "what if?"."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import mfrl
from commands import mfrl_command
from logged_models import HABIT, MACHINE_COSTS, MACHINES, machine_log
from mfrl.experiments.decision.state_table import StateTable
from mfrl.experiments.decision.trust import trust_points
from mfrl.experiments.decision.units import Noun, Units
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.report.wording import warnings_of
from mfrl.plots.axes import shortened
from mfrl.support.notes import collecting_warnings

MODEL = f"""
import numpy as np

import mfrl

STATES = ["<i>good</i>", "=worn", "broken $x$"]


def build(harm=1.0, limit=0.05, count: int = 1, log=None, starts=(0.5, 0.3, 0.2), cap=None):
    cost = 1e5 * np.add.outer(harm * np.array([0, 0.3, 2]), [0, 1.0])
    budget = mfrl.Budget([0, 1], limit, name="<b>shop</b>")
    options = dict(discount=0.8, budgets=[budget], starts=starts, outcomes={{"idle": [0, 0, 1]}})
    options |= {{"caps": cap and [mfrl.Cap([0, 0, 1], cap, name="standing")], "horizon": cap and 8}}
    model = mfrl.FiniteModel(STATES, ["run", "repair"], {MACHINES.tolist()}, cost, **options)
    return model if log is None else mfrl.fit(model, log)


def habit(mu):
    return [[1, 0], [0.9, 0.1], [1, 0]]

"""
CONFIG = """\
model.name = "own.py:build"
evaluate = {n_agents = 200, episodes = 200}
[[solver]]
method = "solve"
effort = 0.1
[report]
currency = "$"
agent = "<u>pump"
step = "month"
figures = []
"""
RULE = '[[solver]]\nmethod = "rule"\nname = "own.py:habit"\n'
START, COSTS = np.array([0.5, 0.3, 0.2]), 1e5 * MACHINE_COSTS


def run(folder, config, *options):
    (folder / "own.py").write_text(MODEL)
    (folder / "run.toml").write_text(config)
    return mfrl_command("run", folder / "run.toml", "--out", folder / "out", *options)


def read(folder, name):
    return json.loads((folder / "out" / name).read_text())


def first_screen(folder):
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    body = page[page.index("<body>") : page.index("The details")]
    assert not re.search("<[ibu]>", body), "the user's text has become markup"
    return html.unescape(re.sub(r"<[^>]*>", " ", body))


def optimum(limit, costs=COSTS, steps=70):
    """The mean field's least cost, by a linear programme."""
    each = np.eye(steps)
    balance = np.kron(each, np.kron(np.eye(3), [1, 1])) - np.kron(
        np.eye(steps, k=-1), MACHINES.reshape(6, 3).T
    )
    weighted, first = np.kron(0.8 ** np.arange(steps), costs.ravel()), np.r_[START, np.zeros(3 * steps - 3)]
    return linprog(weighted, np.kron(each, [0, 1] * 3), np.full(steps, limit), balance, first).fun


def habits_total(values):
    kernel = np.array([[1, 0], [0.9, 0.1], [1, 0]])  # It never uses the whole budget.
    chain = np.einsum("sa,san->sn", kernel, MACHINES)
    return START @ np.linalg.solve(np.eye(3) - 0.8 * chain, (kernel * values).sum(axis=1))


@pytest.fixture(scope="module")
def against_a_rule(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rule")
    config = CONFIG.replace("[]", '["budget_curve", "decisions"]') + RULE
    assert run(folder, config).exit_code == 0
    return folder


def test_the_saving_and_the_outcomes_are_those_of_plain_numpy(against_a_rule):
    decision = read(against_a_rule, "summary.json")["decision"]
    assert decision["saving"]["mean"] == pytest.approx(habits_total(COSTS) - optimum(0.05), rel=0.05)
    assert decision["saving"]["low"] < decision["saving"]["mean"] < decision["saving"]["high"]
    assert decision["practice"]["outcomes"]["idle"] == pytest.approx(habits_total(np.c_[[0, 0, 1]]), rel=0.03)


def test_the_first_screen_says_what_to_do_and_what_it_saves(against_a_rule):
    text = first_screen(against_a_rule)
    total = 200 * read(against_a_rule, "summary.json")["decision"]["saving"]["mean"]
    assert "This month, choose “repair” for 10 of the 200 <u>pumps, in the state “broken $x$”" in text
    assert f"saves ${total / 1e6:.3g}" in text
    assert all(
        words in text
        for words in ("the simulation puts the saving between", "Proven", "Assumed", "<b>shop</b>", "idle")
    )
    assert re.search(
        rf"idle, in an average month +{0.2 * 200 * habits_total(np.c_[[0, 0, 1]]) // 10:.0f}\d", text
    )
    assert not re.search(r"\de[+-]\d", text)


def test_todays_rule_is_what_assign_hands_out(against_a_rule):
    rule = pd.read_csv(against_a_rule / "out/todays-rule.csv")
    assert rule.state[2] == "'=worn"
    assert rule.agents.tolist() == [100, 0, 60, 0, 30, 10]
    today = pd.DataFrame({"state": np.repeat(["<i>good</i>", "=worn", "broken $x$"], [100, 60, 40])})
    today.to_csv(against_a_rule / "today.csv", index=False)
    mfrl_command("assign", against_a_rule / "out", against_a_rule / "today.csv", "--explain")
    listed = pd.read_csv(against_a_rule / "today-actions.csv")
    assert listed[listed.action == "repair"].state.tolist() == ["broken $x$"] * 10
    assert listed.benefit.unique() == pytest.approx(rule.benefit[1::2], rel=1e-5)


def test_the_price_and_the_curve_are_those_of_a_linear_programme(against_a_rule):
    (budget,) = read(against_a_rule, "what_if.json")["budgets"]
    limits, costs = np.array(budget["curve"]).T
    assert limits == pytest.approx([0.025, 0.0375, 0.05, 0.0625, 0.075])
    assert costs == pytest.approx([optimum(limit) for limit in limits], rel=3e-3)
    assert budget["price"] == pytest.approx((optimum(0.0499) - optimum(0.0501)) / 0.0002, rel=0.02)
    assert budget["practice"]["within"] == pytest.approx([0.2 * habits_total([0, 1]), habits_total(COSTS)])
    assert (against_a_rule / "out/figures/budget_curve.png").exists()


def test_a_log_gives_the_practice_and_the_paired_saving(tmp_path):
    machine_log(habit=HABIT).to_csv(tmp_path / "log.csv", index=False)
    assert run(tmp_path, CONFIG.replace("n_agents = 200, ", "") + '[log]\nfile = "log.csv"').exit_code == 0
    summary = read(tmp_path, "summary.json")
    saving = summary["data"]["policies"][0]["saving"]
    assert summary["decision"]["saving"].items() >= saving.items()
    assert summary["decision"]["n_agents"] == 500
    text = first_screen(tmp_path)
    assert all(
        words in text
        for words in ("against today's practice", "Tested", "With 90% confidence", "practice as it is")
    )


def test_few_agents_are_judged_as_few(tmp_path):
    # Ten agents have half a repair to spend, which is none. So nothing can be saved, although the mean field saves
    # much.
    machine_log(habit=[[0.8, 0.2], [0.9, 0.1], [0.99, 0.01]]).to_csv(tmp_path / "log.csv", index=False)
    assert run(tmp_path, CONFIG.replace("= 200,", "= [500, 10],") + '[log]\nfile = "log.csv"').exit_code == 0
    decision = read(tmp_path, "summary.json")["decision"]
    assert decision["n_agents"] == 10
    assert abs(decision["saving"]["mean"]) < 0.03 * decision["cost"]


def test_a_start_that_is_not_today_is_named_and_can_be_replaced(tmp_path):
    (log := machine_log()).to_csv(tmp_path / "log.csv", index=False)
    config = CONFIG.replace("n_agents = 200, ", "") + '[log]\nfile = "log.csv"'
    counts = np.bincount(log.state[log.time == 23])
    for options in (["--set", "model.args.starts=[1,0,0]"], ["--set", "evaluate.starts=today"]):
        assert run(tmp_path, config, "--overwrite", *options).exit_code == 0
        rule = pd.read_csv(tmp_path / "out/todays-rule.csv")
        assert rule.groupby("state", sort=False).agents.sum().tolist() == counts.tolist()
        assert ("model's own start" in first_screen(tmp_path)) == ("today" not in options[1])
    assert read(tmp_path, "summary.json")["results"][0]["start"] == pytest.approx(counts / 500)


def test_a_practice_that_breaks_a_cap_is_no_fair_match(tmp_path):
    config = CONFIG.replace("n_agents = 200, ", "") + RULE
    assert (
        run(tmp_path, config, "--set", "model.args.cap=0.3", "--set", "model.args.limit=0.2").exit_code == 0
    )
    assert "the rule “habit” breaks the limit “standing”" in first_screen(tmp_path)


def test_the_warnings_of_a_fit_are_put_into_plain_words(against_a_rule):
    rng, shape = np.random.default_rng(0), (300, 40)
    agents, times = np.indices(shape)
    states = rng.random(shape) < rng.uniform(0, 0.5, (300, 1)) + rng.uniform(0, 0.5, 40)
    is_kept = (rng.random(shape) < np.where(np.roll(states, 1, axis=1), 0.8, 1)).ravel()
    log = {"agent": agents, "time": times, "state": states * 1, "action": (agents + times) % 2}
    with collecting_warnings(UserWarning) as notes:
        mfrl.fit(
            mfrl.FiniteModel(2, 2, None, 0, discount=0.5), {key: log[key].ravel()[is_kept] for key in log}
        )
    text = " ".join(
        point.text for point in trust_points(read(against_a_rule, "summary.json") | {"notes": notes})
    )
    for words in ("Some months", "pumps differ", "could not be used"):
        assert words in text, notes


def test_a_researchers_run_opens_with_its_result(tmp_path):
    assert (
        run(
            tmp_path, 'model.name = "own.py:build"\nsolver = {method = "pontryagin"}\nreport.figures = []'
        ).exit_code
        == 0
    )
    assert f"“pontryagin” costs {round(optimum(0.05), -3):,.0f} per agent over all steps" in first_screen(
        tmp_path
    )


def test_a_game_opens_with_what_selfish_agents_cost(tmp_path):
    config = """
        model.name = "epidemic"
        solver = {method = "equilibrium", horizon = 5}
        evaluate.n_agents = 20
        report.figures = []
    """
    assert run(tmp_path, config).exit_code == 0
    rows = read(tmp_path, "summary.json")["results"]
    cost = np.mean([row["cost"] for row in rows if row["solver"] == "equilibrium" and row["n_agents"]])
    shown = re.search(r"acts for itself, the cost is ([\d,]+)", first_screen(tmp_path))[1]
    assert float(shown.replace(",", "")) == pytest.approx(20 * cost, rel=0.005)


def test_arguments_are_ranked_and_a_changed_list_is_named(tmp_path):
    config = CONFIG.replace("n_agents = 200, ", "") + RULE + "[what_if]\nCount = [1, 2.0]\nharm = [0.1, 2]"
    assert run(tmp_path, config).exit_code == 0
    harm, count = read(tmp_path, "what_if.json")["arguments"]
    for end, factor in (("low", 0.1), ("high", 2)):
        costs = 1e5 * np.add.outer(factor * np.array([0, 0.3, 2]), [0, 1])
        assert harm[end]["figure"] == pytest.approx(habits_total(costs) - optimum(0.05, costs), rel=0.01)
    assert [harm["low"]["changes"], harm["high"]["changes"]] == pytest.approx([0.05, 0])
    assert (count["name"], count["swing"]) == ("count", 0)
    assert "Today's list would change with “harm”." in first_screen(tmp_path)

    (kept := tmp_path / "out/what-if/harm=2,seed=0/notes.txt").write_text("mine")
    assert run(tmp_path, CONFIG, "--overwrite").exit_code == 0
    assert [path for path in (tmp_path / "out/what-if").rglob("*") if path.is_file()] == [kept]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ham = [1, 2]", "there is no key 'ham'. Did you mean 'harm'?"),
        ("harm = [2, 1]", "low value must come first"),
        ("harm = 2", "must be two numbers"),
        ("harm = [1, nan]", "must be two numbers"),
        ('harm = ["1", "2"]', "must be two numbers"),
        ("limit = [-1, 0.1]", "the value -1 does not work"),
    ],
)
def test_a_bad_range_is_refused_before_any_solving(tmp_path, line, message):
    result = run(tmp_path, f"{CONFIG}[what_if]\n{line}")
    assert result.exit_code == 2
    assert "line 12" in result.stderr
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("own", "expected"), [("", 30), ("n_agents = 7\n", 7)])
def test_solve_is_for_the_fewest_agents_that_are_reported(tmp_path, own, expected):
    (tmp_path / "own.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text(
        CONFIG.replace("= 200,", "= [500, 30],").replace("effort", f"{own}effort")
    )
    assert Experiment(tmp_path / "run.toml").solvers[0].calls[0].keywords["n_agents"] == expected


def test_a_loss_to_a_baseline_in_any_row_gets_a_warning(against_a_rule):
    summary = read(against_a_rule, "summary.json")
    assert not any(warning.startswith("solve: it costs") for warning in warnings_of(summary))
    row = next(row for row in summary["results"] if row["solver"] == "solve" and row["n_agents"])
    row |= {"constant": row["cost"] / 1.013, "stderr": row["cost"] / 1000}
    assert re.search(r"a constant control only [\d,]+ .200 agents", warnings_of(summary)[0])
    assert any("a simple rule costs less" in point.text for point in trust_points(summary))
    row |= {"constant": 1e9, "cost": 1e8}
    assert "the rule 'habit' only" in warnings_of(summary)[0]


@pytest.mark.parametrize(
    ("currency", "amount", "text"),
    [
        ("$", 2.4e6, "$2.4 million"),
        ("$", 999_999, "$1 million"),
        ("€", -2.5, "−€2.50"),
        ("CHF", 623_456, "623,000 CHF"),
        ("", 1.234e-5, "0.0000123"),
        ("", -0.0, "0"),
    ],
)
def test_amounts_are_written_as_people_say_them(currency, amount, text):
    assert Units.of({"units": {"currency": currency}}).money(amount) == text


def test_many_states_are_named_by_their_range_or_their_axis(against_a_rule):
    summary = read(against_a_rule, "summary.json")
    rows = [{"state": str(state), "gets": {"run" if state < 17 else "repair": 10}} for state in range(20)]
    summary["decision"]["today"]["rows"] = rows
    assert StateTable(summary).listing().rows == [
        ["0 … 16 (17 states)", "170", "run"],
        ["17 … 19 (3 states)", "30", "repair"],
    ]
    for state, row in enumerate(rows):
        row |= {"levels": {"age": str(state // 2), "stage": "SI"[state % 2]}, "gets": {"ab"[state % 2]: 10}}
    assert StateTable(summary).listing().rows == [["stage S", "100", "a"], ["stage I", "100", "b"]]


def test_plurals_and_short_labels():
    assert [Noun.of([word]).plural for word in ("bus", "city", "day", "person")] == [
        "buses",
        "cities",
        "days",
        "people",
    ]
    names = [f"a very long name with a {number} in its very middle" for number in range(3)]
    assert len(set(shortened(names, 10))) == 3
    assert shortened(["short", "condition index under 75"], 11) == ["short", "condi…er 75"]
