"""A continuous model's arguments, its particles, and its grid."""

import pickle

import numpy as np
import pytest
from scipy import stats

import mfrl
from continuous_models import PLANE, model_with
from mfrl.problems.continuous.grid_model import GridModel
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.solvers.continuous.menus import Menu
from mfrl.solvers.core import derivatives
from mfrl.solvers.planning.plan import ControlProblem, Plan


def standing_still(x):
    return 0 * x


def on_the_grid(model):
    dynamics = dynamics_of(model)
    return GridModel(dynamics, Menu.whole(dynamics).actions, model.starts[0])


def test_particles_follow_the_stated_equation():
    model = model_with(
        drift=lambda x, a, law, z, t: a + t,
        cost=lambda x, a, law, z, t: x**2 + a,
        terminal_cost=lambda x, law: law.variance + 3 * law.mean,
        discount=0.9,
    )
    mean, variance, total = 0.5, 0.09, 0
    for step in range(6):
        total += 0.9**step * 0.2 * (mean**2 + variance - mean)
        mean, variance = 0.8 * mean + 0.2 * (0.2 * step), 0.64 * variance + 0.16 * 0.2
    total += 0.9**6 * (variance + 3 * mean)
    mean_field = mfrl.evaluate(model, lambda x: -x, seed=0)
    agents = mfrl.evaluate(model, lambda x: -x, n_agents=4096, episodes=8, seed=0)
    assert mean_field.mean == pytest.approx(total, rel=2e-3)
    assert abs(agents.mean - total) < 5 * agents.stderr
    assert mean_field.stderr < agents.stderr / 3


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        (lambda x, law: law.expect(np.cos), np.cos(0.5) * np.exp(-0.045)),
        (lambda x, law: law.expect(lambda y: (y - law.mean) ** 4), 3 * 0.09**2),
        (lambda x, law: law.expect(lambda y: (x - y) ** 2), 2 * 0.09),
        (lambda x, law: law.density, 1 / (2 * np.sqrt(np.pi) * 0.3)),
        (lambda x, law: law.action_mean, -0.5),
    ],
)
def test_the_statistics_of_a_normal_law(statistic, expected):
    model = model_with(cost=lambda x, a, law, z, t: statistic(x, law), dt=1, horizon=1, points=200)
    assert mfrl.evaluate(model, lambda x: -x, seed=0).mean == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("boundary", "place"), [("open", 1.2), ("reflect", 0.8), ("wrap", 0.2)])
def test_an_agent_who_crosses_an_edge(boundary, place):
    model = model_with(
        domain=mfrl.Box(0, 1),
        volatility=0,
        cost=lambda *_: 0,
        terminal_cost=lambda x, law: x,
        start=[0.9],
        horizon=1,
        boundary=boundary,
    )
    assert mfrl.evaluate(model, 1.5, seed=0).mean == pytest.approx(place)


def test_every_form_of_a_start():
    model = model_with(cost=lambda x, a, law, z, t: x, dt=1, horizon=1)
    one_cell = np.eye(model.n_states)[7]
    for mu0, mean in [
        (None, 0.5),
        (model.starts[0], 0.5),
        ([1, 2], 1.5),
        (-1, -1),
        (stats.uniform(1, 1), 1.5),
    ]:
        assert mfrl.evaluate(model, standing_still, mu0, seed=0).mean == pytest.approx(mean, abs=1e-3)
    assert mfrl.evaluate(model, standing_still, one_cell, seed=0).mean == pytest.approx(
        model.nodes[7], abs=1e-3
    )
    model.start = [2.0]
    assert model.starts[0] @ model.nodes == pytest.approx(2)
    with pytest.raises(TypeError, match="mu0 is needed"):
        mfrl.evaluate(mfrl.models.epidemic(), [[1, 0]] * 3)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, a, law, z, t: np.array([[0, 1], [-1, 0]]) @ x + a + law.mean,
        lambda x, a, law, z, t: np.stack([x[1] + a[0], a[1] - x[0]]) + law.expect(lambda y: y),
        lambda x, a, law, z, t: [x[1] + a[0] + law.mean[0], a[1] - x[0] + law.expect(lambda y: y[1])],
        lambda x, a, law, z, t: x[::-1] * [[1], [-1]] + a + law.mean,
        lambda x, a, law, z, t: np.einsum("ij,j...->i...", [[0, 1], [-1, 0]], x) + a + law.mean,
    ],
)
def test_a_formula_in_the_plane_may_be_written_in_any_style(drift):
    model = model_with(**PLANE, drift=drift, points=5)
    grid_model = on_the_grid(model)
    means, _ = grid_model.step.moments(grid_model.transition.situation(model.starts))
    x = model.nodes.T[:, :, None]
    expected = x + 0.25 * (
        np.stack([x[1], -x[0]]) + grid_model.menu + (model.starts[0] @ model.nodes)[:, None, None]
    )
    np.testing.assert_allclose(means[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_a_step_on_the_grid_has_the_models_mean_and_variance(seed):
    rng = np.random.default_rng(seed)
    shape = [(), (2,)][seed % 2]
    deviations = rng.uniform(0.55, 2.2, shape)  # In cells.
    model = model_with(
        domain=mfrl.Box(np.zeros(shape), 41),
        actions=mfrl.Box(np.full(shape, -1.7), rng.uniform(1, 2)),
        volatility=lambda x, a, law, z, t: (deviations * (1 + 0.1 * a**2).T).T,
        cost=lambda *_: 0,
        start=np.full((1, *shape), 20),
        dt=1,
        points=41,
    )
    grid_model = on_the_grid(model)
    matrix = grid_model.transition(model.starts).matrix(0, grid_model.menu.shape[1:])
    centre, n_actions = model.n_states // 2, grid_model.menu.shape[2]
    rows = matrix[centre * n_actions : (centre + 1) * n_actions].toarray()
    moves, actions = model.nodes.reshape(model.n_states, -1) - 20.5, grid_model.menu[:, centre].T
    assert rows.min() >= 0
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    np.testing.assert_allclose(rows @ moves, actions, atol=1e-10)
    np.testing.assert_allclose(rows @ moves**2 - actions**2, (deviations * (1 + 0.1 * actions**2)) ** 2)
    values = rng.normal(size=(1, model.n_states))
    expected = grid_model.step.expected(
        values, grid_model.step.moments(grid_model.transition.situation(model.starts))
    )
    np.testing.assert_allclose(expected.ravel(), matrix @ values[0], atol=1e-12)


@pytest.mark.parametrize("is_flat", [False, True])
@pytest.mark.parametrize("reads_actions", [False, True])
def test_the_externalities_are_those_of_plain_differences(reads_actions, is_flat, monkeypatch):
    def feeling(x, law):
        pairs = law.expect(lambda y: np.exp(-((x - y) ** 2)))
        central = law.expect(lambda y: np.sin(y - law.mean))
        return (
            np.sin(x + law.mean) * law.variance
            + np.log(law.density) * law.expect(np.cos)
            + pairs**2
            + central
        )

    def formula(x, a, law, z, t):
        assert x.ndim == 1 or not is_flat
        return a * (1 + t) + 0.2 * feeling(x, law) + (x * law.action_mean**2 if reads_actions else 0)

    model = model_with(
        drift=formula,
        cost=formula,
        volatility=lambda x, a, law, z, t: 1 + 0.1 * law.variance,
        terminal_cost=feeling,
        start=stats.uniform(-3, 6),
        boundary="reflect",
        points=6,
        horizon=3,
    )
    finite = on_the_grid(model).dynamics
    kernels = finite.spec.random_kernels(3, np.random.default_rng(0))[:, None]
    problem = ControlProblem.over(finite, model.starts[0], 3)
    stated = Plan.of(problem, kernels, derivatives.Derivatives(finite)).gradient
    monkeypatch.setattr(
        derivatives, "StatedDifferences", lambda function, _: derivatives.PlainDifferences(function)
    )
    plain = Plan.of(problem, kernels, derivatives.Derivatives(finite)).gradient
    assert np.abs(plain.externality).max() > 0.01
    np.testing.assert_allclose(stated.hamiltonian, plain.hamiltonian, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"cost": lambda x, a, law, z, t: np.log(x + a)},
            ValueError,
            "cost is NaN at the position x=.* the action a=",
        ),
        (
            {"drift": lambda x, a, law, z, t: a[:3]},
            ValueError,
            r"drift returned shape \(3,\).*position x=.*action a=",
        ),
        ({"terminal_cost": lambda x, law: 1 / (0 * x)}, ValueError, "terminal_cost is -?inf at the position"),
        ({"terminal_cost": lambda x, law: law.action_mean}, ValueError, "Nobody acts at the horizon"),
        ({"cost": lambda x, a, law, z, t: (x - x.mean()) ** 2}, ValueError, "write law.mean for x.mean"),
        (
            {"cost": lambda x, a, law, z, t: t * a, "horizon": None, "discount": 0.9},
            ValueError,
            "needs a horizon",
        ),
        (
            PLANE | {"cost": lambda x, a, law, z, t: a**2},
            ValueError,
            "cost returned shape.*coordinate is the first",
        ),
        (
            PLANE | {"drift": lambda x, a, law, z, t: a[0]},
            ValueError,
            r"drift returned.*must return shape \(2, ",
        ),
        (PLANE | {"start": stats.norm()}, ValueError, r"start must have shape \[N, 2\]"),
        (PLANE | {"points": 1000}, mfrl.TooLargeError, "1,000,000 points"),
        ({"points": 10**12}, mfrl.TooLargeError, "Lower points"),
        ({"points": [5, 5]}, ValueError, "points must be"),
        ({"domain": (0, 1)}, TypeError, "domain must be a Box"),
        ({"domain": mfrl.Box([0, 0, 0], 1)}, ValueError, "takes one or two"),
        ({"volatility": -1}, ValueError, "volatility must be"),
        ({"start": [0, np.nan]}, ValueError, "start must be finite"),
        ({"start": []}, ValueError, "no positions"),
        ({"boundary": "warp"}, ValueError, "wrap"),
        ({"dt": 0}, ValueError, "dt"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        model_with(**changes)


def test_a_fault_that_the_first_trial_misses_is_named_where_it_is_met():
    model = model_with(cost=lambda x, a, law, z, t: np.where(a > 3.99, np.nan, a**2))
    with pytest.raises(ValueError, match="cost is NaN at the position x=-2.9.* under the action a=4"):
        mfrl.solve(model)


def test_transitions_that_cannot_fit_are_refused():
    with pytest.raises(mfrl.TooLargeError, match="Lower points"):
        mfrl.solve(model_with(**PLANE, points=300))


@pytest.mark.parametrize("build", [mfrl.models.swarm, mfrl.models.trader])
def test_a_ready_made_model_can_be_pickled_and_keeps_its_formulas(build):
    model = build(horizon=3)
    costs = [mfrl.evaluate(each, 0.5, seed=0).mean for each in (model, pickle.loads(pickle.dumps(model)))]
    assert costs[0] == costs[1]
    with pytest.raises(AttributeError, match="cost cannot be changed"):
        model.cost = None


def test_a_cost_that_depends_on_the_time_only_briefly_needs_a_horizon():
    with pytest.raises(ValueError, match="depend on t, which needs a horizon"):
        model_with(cost=lambda x, a, law, z, t: a**2 + ((t > 3) & (t < 3.5)), horizon=None, discount=0.9)


@pytest.mark.parametrize("statistic", [np.min, np.max, np.mean])
def test_a_formula_must_not_take_a_statistic_of_its_arguments(statistic):
    with pytest.raises(ValueError, match="must treat each entry of x and a alone"):
        model_with(cost=lambda x, a, law, z, t: a**2 + (x - statistic(x)) ** 2)
