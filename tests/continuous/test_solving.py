"""The solvers on continuous models, against Riccati's recursion, closed forms and published values."""

import json
import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mfrl
from commands import mfrl_command
from continuous_models import PLANE, ScalarLQ, model_with, riccati

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.heavy
@pytest.mark.parametrize(("build", "optimum"), [(mfrl.models.swarm, 2.0167), (mfrl.models.trader, 0.17593)])
def test_the_published_models_are_solved_to_half_a_percent(build, optimum):
    model = build()
    solution, plan = mfrl.solve(model, seed=0), mfrl.pontryagin(model)
    assert (solution.method, solution.status, solution.lower) == ("grid", "unproven", None)
    assert mfrl.evaluate(model, solution.policy, seed=1).mean == pytest.approx(optimum, rel=5e-3)
    assert plan.converged and plan.cost == pytest.approx(optimum, rel=5e-3)


def test_selfish_traders_sell():
    found = mfrl.equilibrium(mfrl.models.trader())
    assert found.converged and found.laws[0] @ found.kernels[0] == pytest.approx(-1.007, abs=0.01)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("options", "n_agents"),
    [
        ({"A_bar": 0.2, "B_bar": 0.3}, None),
        ({"A_bar": 0.2, "common": 0.2}, None),
        ({"B_bar": 0.3, "common": 0.2, "horizon": None, "discount": 0.8}, None),
        (
            {"A_bar": 0.8, "horizon": 16},
            None,
        ),  # The mean is so unstable that one plan cannot cover all steps.
        ({"A_bar": 0.8, "horizon": None, "discount": 0.9}, None),
        ({"Q_bar": 10}, 4),
    ],
)
def test_a_linear_quadratic_model_gets_the_optimal_gains(options, n_agents):
    problem = ScalarLQ(**options)
    model = problem.model()
    policy = mfrl.solve(model, n_agents=n_agents, seed=0).policy
    assert abs(problem.excess(model, policy, n_agents or 5000)) < (0.02 if n_agents else 0.005)


@pytest.mark.parametrize("bound", [4, 1e4])
def test_the_actions_are_found_in_a_box_of_any_size(bound):
    model = model_with(actions=mfrl.Box(-bound, bound), cost=lambda x, a, law, z, t: a**2 / 2 + x**2)
    plan, x = mfrl.pontryagin(model), np.array([-0.2, 0.4, 1.1])
    for t, gain in enumerate(riccati(1, 0.2, 0.2, 0.1, 1, 6)[0]):
        np.testing.assert_allclose(mfrl.assign(model, plan.policy, x, t=t), -gain * x, atol=0.02)


@pytest.mark.heavy
def test_the_plane():
    def cost(x, a, law, z, t):
        return (a**2 / 2 + x**2).sum(axis=0) + 3 * law.mean[0] ** 2

    model = model_with(**PLANE | {"cost": cost, "volatility": [0.4, 0.5]})
    policy = mfrl.solve(model, seed=0).policy
    x = np.random.default_rng(0).normal([0.3, 0], 0.1**0.5, (5000, 2))
    K, L = (riccati(1, 0.25, weight / 4, 1 / 8, 1, 4)[0][0] for weight in (1, 4))
    expected = -K * (x - [0.3, 0]) - [0.3 * L, 0]
    assert np.abs(mfrl.assign(model, policy, x) - expected).mean() < 0.02


def test_agents_mix_actions_whose_mean_would_be_dear():
    # Everybody must run, and the crowd must stay where it is. So half of the agents run each way.
    model = model_with(
        cost=lambda x, a, law, z, t: (a**2 - 1) ** 2 + 5 * law.action_mean**2, horizon=2, start=[0.0]
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*did not converge")  # The search need not prove the last digits.
        solutions = mfrl.solve(model, seed=0), mfrl.pontryagin(model)
    for solution in solutions:
        actions = mfrl.assign(model, solution.policy, np.zeros(4000), seed=0)
        assert np.mean((actions**2 - 1) ** 2) < 0.02 and abs(actions.mean()) < 0.1


def dynamic_programme(model, actions):
    """Return the optimal cost of a model that ignores the law, on a fine grid with Gauss-Hermite quadrature."""
    x = np.linspace(model.domain.low, model.domain.high, 801)
    noises, weights = np.polynomial.hermite_e.hermegauss(21)
    deviation = model.volatility * np.sqrt(model.dt)
    values = model.terminal_cost(x, None) if model.terminal_cost else np.zeros(len(x))
    for _ in range(model.horizon):
        smoothed = np.interp(x[:, None] + deviation * noises, x, values) @ weights / weights.sum()
        arguments = (x[:, None], actions, None, None, 0)
        next_values = np.interp(x[:, None] + model.dt * model.drift(*arguments), x, smoothed)
        values = (model.dt * model.cost(*arguments) + next_values).min(axis=1)
    return np.average(values, weights=model.start.pdf(x))


@pytest.mark.parametrize(
    "changes",
    [
        {  # Any order has a fixed cost.
            "actions": mfrl.Box(0, 4),
            "drift": lambda x, a, law, z, t: a - 0.5,
            "cost": lambda x, a, law, z, t: 1.0 * (a > 0) + x**2 / 2,
        },
        {"actions": mfrl.Box(-3, 4), "cost": lambda x, a, law, z, t: 1.0 * (a != 0) + x**2 / 2},
        {  # The first menu's best action lies in the wrong valley.
            "actions": mfrl.Box(-5, 5),
            "volatility": 0.05,
            "cost": lambda x, a, law, z, t: a**2,
            "terminal_cost": lambda x, law: 10 * np.sin(2 * x) ** 2,
            "horizon": 1,
        },
    ],
)
def test_costs_that_are_not_convex_in_the_action(changes):
    model = model_with(dt=1, start=stats.norm(0, 0.4), **changes)
    actions = np.arange(100 * changes["actions"].low, 100 * changes["actions"].high + 1) / 100
    cost = mfrl.solve(model, seed=0).candidates["grid"].mean
    assert cost == pytest.approx(dynamic_programme(model, actions), rel=0.04)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, a, law, z, t: a**2 / 2 + 10 * (law.variance - 0.3) ** 2,
        lambda x, a, law, z, t: a**2 / 2 + (x - law.mean) ** 4,
    ],
)
def test_shocks_cost_nothing_if_only_the_spread_matters(cost):
    arguments = {"domain": mfrl.Box(-5, 5), "cost": cost, "volatility": 0.3, "dt": 0.1, "horizon": 15}
    calm = model_with(**arguments)
    shaken = model_with(
        drift=lambda x, a, law, z, t: a + 2 * z, common_noise=mfrl.GaussianNoise(1), **arguments
    )
    costs = [mfrl.solve(model, seed=0).candidates["grid"].mean for model in (calm, shaken)]
    assert costs[1] == pytest.approx(costs[0], rel=0.03)


@pytest.mark.heavy
def test_the_crowd_leans_against_a_regime_that_it_has_seen():
    # The regime is drawn anew in each step, and pushes all agents by ±0.3. Only the mean matters.
    regimes = mfrl.MarkovNoise([-1.5, 1.5], np.full((2, 2), 0.5), [0.5, 0.5])
    model = model_with(
        domain=mfrl.Box(-4, 4),
        drift=lambda x, a, law, z, t: a + z,
        cost=lambda x, a, law, z, t: a**2 / 2 + 5 * law.mean**2,
        common_noise=regimes,
    )
    gains, _ = riccati(1, 0.2, 1, 0.1, 1, 6)
    policy = mfrl.solve(model, seed=0).policy
    for regime, push in enumerate([-0.3, 0.3]):
        actions = mfrl.assign(model, policy, np.linspace(-0.3, 0.7, 101), t=2, regime=regime)
        assert actions.mean() == pytest.approx(-gains[2] * (0.2 + push), abs=0.05)


def test_a_cost_that_is_steep_in_the_mean_action():
    model = model_with(cost=lambda x, a, law, z, t: 0.1 * a**2 + 100 * (law.action_mean - 0.37) ** 2)
    solution = mfrl.solve(model, seed=0)
    assert solution.candidates["grid"].mean == pytest.approx(1.2 * 0.37**2 * 10 / 100.1, rel=0.02)


@pytest.mark.heavy
@pytest.mark.parametrize("discount", [np.exp(-0.01), "average"])
def test_the_asymptotic_linear_quadratic_game(discount):
    model = model_with(
        domain=mfrl.Box(-1, 2.5),
        volatility=0.3,
        cost=lambda x, a, law, z, t: (
            a**2 / 2 + 0.25 * (x - 1.5 * law.mean) ** 2 + 0.5 * (x - 0.6) ** 2 + law.mean**2
        ),
        dt=0.01,
        horizon=None,
        discount=discount,
        points=100,
    )
    found = mfrl.stationary_equilibrium(model)
    assert found.converged and found.law @ model.nodes == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("solver", [mfrl.solve, mfrl.pontryagin, mfrl.equilibrium])
def test_faults_of_the_grid_get_a_warning_and_the_cost_stays_true(solver):
    with pytest.warns(UserWarning, match="upper edge, at 1,.*Widen the domain"):
        solver(model_with(domain=mfrl.Box(-1, 1), cost=lambda x, a, law, z, t: a**2 - 5 * x))
    coarse = model_with(points=7)
    with pytest.warns(UserWarning, match="for real particles, but .* on the grid.*points=14"):
        solution = solver(coarse)
    told = solution.candidates["grid"].mean if solver is mfrl.solve else solution.cost
    assert len(solution.notes) == 1
    assert told == pytest.approx(
        mfrl.evaluate(coarse, solution.policy, n_agents=5000, episodes=20, seed=0).mean, rel=0.02
    )


def test_an_open_edge_is_no_wall_to_lean_on():
    # All agents gain from the mean action. On the grid, an agent at the edge could raise that without moving.
    def cost(x, a, law, z, t):
        return 0.1 * a**2 - law.action_mean + x**2

    with warnings.catch_warnings(action="ignore"):
        narrow = mfrl.pontryagin(model_with(domain=mfrl.Box(-1.5, 1.5), cost=cost, horizon=4))
    assert narrow.kernels[:, -1].max() < 0.3


def test_solve_takes_rules_time_limits_and_callbacks():
    model, rows = model_with(), []
    solution = mfrl.solve(
        model,
        seed=0,
        extra={"mine": lambda x: -x, "still": np.zeros((6, model.n_states))},
        callback=rows.append,
    )
    assert solution.method == "grid" and list(solution.candidates) == ["grid", "mine", "still"]
    with warnings.catch_warnings(action="ignore"):
        stopped = mfrl.solve(model, seed=0, time_limit=1e-9)
    assert stopped.status == "stopped" and stopped.policy(model.starts[0]).shape == (model.n_states,)


def test_a_search_starts_from_given_actions():
    # The crowd may gather in either of two wells, and pays for being apart.
    def cost(x, a, law, z, t):
        return a**2 / 10 + 3 * (x - law.mean) ** 2 - 3 * np.abs(law.mean) + x**2

    model = model_with(cost=cost, start=stats.norm(0, 0.2), domain=mfrl.Box(-4, 4))
    for side in (-1, 1):
        plan = mfrl.pontryagin(model, first=np.full(model.n_states, side))
        assert side * plan.laws[-1] @ model.nodes > 1


@pytest.mark.parametrize("options", [{}, PLANE])
def test_plans_and_paths_can_be_drawn(options):
    model = model_with(**options)
    plan = mfrl.pontryagin(model)
    for drawn in (plan, mfrl.simulate(model, plan.policy, horizon=3, seed=0)):
        assert mfrl.plots.schedule(drawn).get_xlabel() == "step"
        if options:
            assert mfrl.plots.map(drawn).get_xlabel() == "position 0"
    pyplot.close("all")


@pytest.mark.heavy
def test_a_run_compares_traders_who_are_steered_with_selfish_ones(tmp_path):
    assert (result := mfrl_command("run", "trader", "--out", tmp_path / "run")).exit_code == 0, result.output
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    (game,) = summary["games"]
    assert game["optimum"] == pytest.approx(0.17593, rel=0.01) and game["ratio"] > 3
    assert not summary["notes"] and all(row["lower"] is None for row in summary["results"])
    assert "would not be one for the continuous model" in (tmp_path / "run/report.html").read_text()
