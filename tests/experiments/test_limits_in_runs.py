"""Stocks, caps, outcomes and recorded noise, from the command line."""

import csv
import json
import re
import shlex
from fractions import Fraction

import numpy as np
import pytest

import mfrl
from commands import mfrl_command
from mfrl import plots
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.limits import draw_budgets
from mfrl.experiments.sweep.runs import SweepRun
from mfrl.support.notes import collecting_warnings

# Each step at work earns z, and fills a bed for the next.
OWN = """
import numpy as np
import mfrl

def build(common_noise=False, beds=0.5, limited=False):
    noise = mfrl.MarkovNoise([1, 3], [[0.5, 0.5]] * 2, initial="stationary")
    supply = mfrl.Budget([0, 1], [0.1, 0.9, 0.9], name="supply")
    return mfrl.FiniteModel(
        ["home", "bed"], ["rest", "work"], [np.eye(2)] * 2,
        lambda mu, z: np.ones((len(mu), 2, 1)) * [0, -1] * (1 if z is None else z[:, None, None]),
        discount=1, horizon=3, starts=[1, 0], convex=True, common_noise=noise if common_noise else None,
        budgets=[supply, mfrl.Budget([0, 2], 9, name="stock", over="horizon")] * limited,
        caps=[mfrl.Cap([0, 1], beds, name="beds")] * (beds < 1),
        outcomes={"cost": [[0, 2]] * 2, "=rest": [[1, 0]] * 2},
    )

def always(mu):
    return np.array([[0, 1.0]] * 2)
"""
RULE = '[[solver]]\nmethod = "rule"\nname = "own.py:always"\n'
PLAN = '[[solver]]\nmethod = "pontryagin"\n'
REPLAY = (
    'model = {name = "own.py:build", args = {common_noise = true, beds = 1}}\nreport.figures = []\n'
    'evaluate = {episodes = 3, noise = {file = "wind.csv", column = "Speed"}}\n' + RULE
)
WIND = "day;speed\n" + "".join(f"{day};{day},5\n" for day in range(7))


def written(folder, config, wind=WIND):
    for name, text in {"own.py": OWN, "run.toml": config, "wind.csv": wind}.items():
        (folder / name).write_text(text)
    return folder / "run.toml"


def ran(config, out, *options):
    result = mfrl_command("run", config, "--out", out, *options)
    assert result.exit_code == 0, result.output
    return json.loads((out / "summary.json").read_text()), result.output


def test_outcomes_and_breaches_stand_beside_the_cost(tmp_path):
    config = 'model.name = "own.py:build"\nreport.figures = []\nevaluate = {n_agents = 4, episodes = 400}\n'
    summary, said = ran(written(tmp_path, config + RULE + PLAN), tmp_path / "out")
    rule, _, plan, agents = summary["results"]
    assert rule["outcomes"]["cost"] == {"mean": 6, "stderr": 0} and rule["exceeded"] == ["beds"]
    assert (plan["cost"], plan["gap"]) == pytest.approx((-1.5, 0), abs=2e-3) and plan["exceeded"] == []
    assert rule["gap"] is None and agents["gap"] is None and summary["bound"]["covers"] == ["beds"]
    assert "always: it exceeds the cap 'beds' on 100% of paths" in said
    assert (
        "-3.0000 (exceeds beds)" in said
        and "constant control only" not in said
        and "contradiction" not in said
    )
    with (tmp_path / "out/results.csv").open() as file:
        row = next(csv.DictReader(file))
    titles = "cost", "outcome_cost", "outcome_cost_stderr", "'=rest", "beds_breaches"
    assert [float(row[title]) for title in titles] == [-3, 6, 0, 0, 1]
    assert "paths over beds (risk 5%)" in (tmp_path / "out/report.html").read_text()


def test_the_candidates_of_solve_show_their_breaches(tmp_path):
    summary, _ = ran(written(tmp_path, 'model.name = "own.py:build"\nreport.figures = []'), tmp_path / "out")
    for name, (cost, _) in summary["candidates"]["solve"].items():
        assert cost > -1.501 or summary["candidate_breaches"]["solve"][name] == {"beds": 1}
    assert "<th>paths over beds</th>" in (tmp_path / "out/report.html").read_text()


def test_assign_prefers_a_policy_that_keeps_its_caps_at_a_finite_cost(tmp_path):
    model = Experiment(written(tmp_path, 'model = {name = "own.py:build", args = {beds = 1}}')).problem
    rows = []
    for label, cost, exceeded in (("endless", None, []), ("bold", -3, ["beds"]), ("safe", -1, [])):
        mfrl.save(mfrl.value_iteration(model, 2), tmp_path / f"{label}.npz")
        rows.append({"solver": label, "n_agents": None, "cost": cost, "exceeded": exceeded})
    (tmp_path / "summary.json").write_text(
        json.dumps({"results": rows, "files": {row["solver"]: f"{row['solver']}.npz" for row in rows}})
    )
    (tmp_path / "agents.csv").write_text("state\nhome\n")
    safe, bold = (
        mfrl_command("assign", tmp_path, tmp_path / "agents.csv", *more).stderr
        for more in ([], ["--solver=bold"])
    )
    assert "by safe.npz" in safe and "did not keep" not in safe
    assert "did not keep the cap 'beds'" in bold


def test_the_figure_has_each_limit_with_its_use_and_price(tmp_path):
    experiment = Experiment(
        written(tmp_path, 'model = {name = "own.py:build", args = {limited = true}}\n' + PLAN)
    )
    run = FinishedRun(experiment, {"pontryagin": [experiment.solvers[0].calls[0]()]}, {})
    figure, _ = draw_budgets(run, experiment.problem)
    drawn = {ax.get_title(): [line.get_ydata() for line in ax.lines] for ax in figure.axes}
    expected = {
        "supply: use": [[0.1, 0.5, 0.5], [0.1, 0.9, 0.9]],
        "supply: price": [[1, 0, 0]],
        "stock: use so far": [[0.2, 1.2, 2.2], [9] * 3],
        "stock: price": [[0] * 3],
        "beds: load": [[0, 0.1, 0.5, 0.5], [0.5] * 4],
        "beds: price": [[0, 1, 1]],
    }
    assert drawn.keys() == expected.keys()
    for title, lines in expected.items():
        np.testing.assert_allclose(drawn[title], lines, atol=0.01)


def test_under_an_average_the_price_is_the_long_runs(tmp_path):
    config = 'model = {name = "buses", args = {states = 2, limit = 0.1, k_wear = 4, k_replace = 1}}\n'
    config = config.replace("}}", ", advance = [0.5, 0.5]}}")
    experiment = Experiment(written(tmp_path, config + "evaluate.horizon = 5\n" + RULE))
    with collecting_warnings(UserWarning):  # The rule is cut back.
        figure, _ = draw_budgets(
            FinishedRun(
                experiment, {"always": [experiment.solvers[0].rule]}, {"decision": {"solver": "always"}}
            ),
            experiment.problem,
        )
    # Replacing the share x leaves x new and 1 - 2x worn and kept, at the cost x + 4 (1 - 2x).
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), [7] * 5, rtol=1e-3)


def test_a_record_is_replayed_and_belongs_to_the_run(tmp_path):
    summary, said = ran(config := written(tmp_path, REPLAY), tmp_path / "out")
    (row,) = summary["results"]
    assert (row["cost"], row["stderr"], row["gap"]) == (pytest.approx(-9), pytest.approx(4.5), None)
    assert "2 episode(s) of 3 steps. The last 1 value(s) are left over" in said
    assert ran(tmp_path / "out/config.toml", tmp_path / "again")[0] == summary
    assert ran(tmp_path / "out/config.toml", tmp_path / "out", "--resume")[0] == summary
    job = SweepRun({}, tmp_path, Experiment(config)).job
    for name, data in {"../config.toml": job.config.encode(), **job.files}.items():
        (path := (tmp_path / "worker/model" / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    (tmp_path / "wind.csv").write_text(WIND + "7;1\n")
    assert ran(tmp_path / "worker/config.toml", tmp_path / "worker/run")[0] == summary
    assert (
        "evaluate.noise.file: was"
        in mfrl_command("run", config, "--out", tmp_path / "out", "--resume").stderr
    )


@pytest.mark.parametrize(
    ("wind", "setting", "message"),
    [
        (WIND.replace("2,5", "calm"), "seed=0", "wind.csv, line 4: 'calm' is no number"),
        (WIND.replace("2,5", ""), "seed=0", "line 4: the value is missing"),
        (WIND.replace("2,5", "2.5"), "seed=0", "line 4: '2.5' has another decimal mark"),
        (WIND + "all;24,5\n", "seed=0", "line 9: this is the total"),
        ("speed\n1\n", "seed=0", "1 values, and an episode 3 steps"),
        ("speed\n1\n", "evaluate.noise.column=sped", "Did you mean 'speed'?"),
        (WIND, "evaluate.noise.file=wnd.csv", "Did you mean 'wind.csv'?"),
        (WIND, "evaluate.noise=wind.csv", "write noise = {"),
        (WIND, "model.args.common_noise=false", "no common noise"),
    ],
)
def test_a_fault_in_a_record_is_named(tmp_path, wind, setting, message):
    result = mfrl_command("run", written(tmp_path, REPLAY, wind), "--out", tmp_path / "out", "--set", setting)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("mark", ".,")
def test_the_size_of_the_noise_decides_the_decimal_mark(tmp_path, mark):
    record = Experiment(written(tmp_path, REPLAY, "day;speed\n" + f"0;1{mark}250\n" * 3)).record
    assert record.episodes.tolist() == [[1.25] * 3]


def test_a_random_first_regime_is_named_in_plots_and_asked_for_by_assign(tmp_path):
    table = mfrl.value_iteration(Experiment(written(tmp_path, REPLAY)).problem, 2)
    for regime, value in ((None, -5), (1, -7)):
        ax = plots.simplex_value(table, regime=regime)
        assert ax.get_ylabel() == f"value, regime {regime or 0}"
        np.testing.assert_allclose(ax.lines[0].get_ydata(), value)
    assert plots.simplex_policy(table.policy, 0, 1).get_ylabel().endswith("regime 0")
    mfrl.save(table, tmp_path / "table.npz")
    (tmp_path / "agents.csv").write_text("state\nhome\n")
    assert (
        "--regime is needed" in mfrl_command("assign", tmp_path / "table.npz", tmp_path / "agents.csv").stderr
    )


@pytest.fixture(scope="module")
def stocked(tmp_path_factory):
    """Seven agents may be served twice in a step, and five times in all."""
    limits = [mfrl.Budget([0, 1], 2 / 7), mfrl.Budget([0, 1], 5 / 7, name="all doses", over="horizon")]
    limits.append(mfrl.Budget([0, 0.1], 1, name="fuel", over="horizon"))
    model = mfrl.FiniteModel(
        ["here", "away, far"],
        ["wait", "serve"],
        np.eye(2)[:, None],
        [[0, -1]] * 2,
        discount=0.5,
        horizon=4,
        budgets=limits,
    )
    folder = tmp_path_factory.mktemp("stocked")
    with collecting_warnings(UserWarning):  # Any plan that serves will do.
        mfrl.save(mfrl.pontryagin(model, [4 / 7, 3 / 7]), folder / "plan.npz")
    (folder / "agents.csv").write_text("state\n" + "here\n" * 4)
    return "assign", folder / "plan.npz", folder / "agents.csv", "--out", "-"


def test_the_closing_line_carries_a_stock_from_step_to_step(stocked):
    spent, served = [], 0
    for step in range(4):
        result = mfrl_command(*stocked, "--step", step, "--absent", "AWAY, far=2, here=1", *spent)
        spent, served = (
            shlex.split(result.stderr.split("per head: ")[1].split("\n")[0]),
            served + result.stdout.count("serve"),
        )
        doses, fuel = map(Fraction, re.findall(r"=([\d.]+)", " ".join(spent)))
        assert 0 <= doses - Fraction(served, 7) < 1e-14 and 0 <= fuel - Fraction(served, 70) < 1e-14
        assert "4 agents of 7" in result.stderr and served <= 5
    assert served >= 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--step 1", "--spent is needed after step 0"),
        ("--step 1 --spent fuel=0", "used of 'all doses'"),
        ("--spent 0.1", "several stocks, so write --spent 'all doses=AMOUNT'"),
        ("--spent ful=0.1", "Did you mean 'fuel'?"),
        ("--spent fuel=-1", "at least 0"),
        ("--spent fuel=0,1", "decimal point"),
        ("--spent fuel=0 --spent Fuel=1", "twice"),
        ("--spent fuel=12", "It is per head"),
        ("--absent her=1", "Did you mean 'here'?"),
        ("--absent here=1,000", "STATE=COUNT"),
        ("--absent here=1 --absent here=2", "twice"),
        ("--absent 3", "STATE=COUNT"),
    ],
)
def test_a_mistake_in_an_option_is_named(stocked, options, message):
    assert message in mfrl_command(*stocked, *options.split()).stderr
