"""The manual, configs and the tests of combinations all agree with the registry of methods."""

import re
from pathlib import Path

import mfrl
from combinations.checks import CHECKS
from mfrl.experiments.config.methods import METHODS as CONFIG_METHODS
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.solvers.registry import METHODS
from reference import as_black_box, random_model, rebuilt

MANUAL = (Path(__file__).parents[2] / "docs/solvers.md").read_text(encoding="utf-8")
SOLVERS = {method.name: method for method in METHODS if method.solver is not None}


def manuals_table(first_title):
    """Return the rows of a table, with its titles first, as lists of cells."""
    text = re.search(rf"^\| {first_title} \|.*?\n\n", MANUAL, re.MULTILINE | re.DOTALL)[0]
    titles, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in text.split("\n")[:-2]
    )
    return [titles, *rows]


def test_the_manual_says_what_each_solver_takes():
    endless, plain = random_model(), random_model(horizon=2)
    problems = {
        "a black box, or particles": as_black_box(random_model()),
        "a `ContinuousModel`": mfrl.models.swarm(horizon=None, discount=0.9),
        "a horizon": plain,
        "common noise": random_model(noise="iid"),
        '`discount="average"`': random_model(discount="average"),
        "`observed`": rebuilt(endless, observed=[0, 0, 1]),
        "a budget for each step": rebuilt(endless, budgets=[mfrl.Budget([0, 1], 0.5)]),
        "a limit that varies by step": rebuilt(plain, budgets=[mfrl.Budget([0, 1], [0.5, 0.1])]),
        "a stock": rebuilt(plain, budgets=[mfrl.Budget([0, 1], 0.5, over="horizon")]),
        "a cap": rebuilt(endless, caps=[mfrl.Cap([1, 0, 0], 0.9)]),
    }
    expected = [["Takes", *(f"`{name}`" for name in SOLVERS)]]
    for option, problem in problems.items():
        reasons = [method.why_not(dynamics_of(problem)) for method in SOLVERS.values()]
        expected.append([option, *("no" if reason else "yes" for reason in reasons)])
    assert manuals_table("Takes") == expected


def test_the_manual_lists_the_candidates_in_their_order():
    listed = [name for row in manuals_table("Candidate")[1:] for name in re.findall(r"`(\w+)`", row[0])]
    assert listed == [method.name for method in METHODS if method.run is not None]


def test_each_solver_is_public_can_be_named_in_a_config_and_meets_every_combination():
    for name, method in SOLVERS.items():
        assert getattr(mfrl, name) is method.solver is CONFIG_METHODS[name]
        assert name in CHECKS
