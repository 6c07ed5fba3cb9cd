"""`best_response`, `gradient`, `first=`, arrays as policies, and the late steps of `equilibrium`."""

import numpy as np
import pytest

import mfrl
from reference import one_step, random_model, rebuilt

START = np.array([0.5, 0.3, 0.2])


def random_kernels(steps, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(2), (steps, 3))


def plain_cost(model, kernels, mu=START):
    total = 0
    for t, kernel in enumerate(kernels):
        mu, cost = one_step(model, mu, kernel, None, t)
        total += 0.8**t * cost
    return total + 0.8 ** len(kernels) * mu @ model.terminal_cost(mu)


@pytest.mark.parametrize("joint", [False, True])
def test_the_gradient_is_that_of_finite_differences(joint):
    model, kernels = random_model(joint=joint, horizon=3), random_kernels(3)
    result = mfrl.gradient(model, kernels, START)
    assert result.cost == pytest.approx(plain_cost(model, kernels))
    for t, state in np.ndindex(3, 3):
        change = np.zeros(kernels.shape)
        change[t, state] = 1e-5, -1e-5
        difference = plain_cost(model, kernels + change) - plain_cost(model, kernels - change)
        assert np.vdot(result.kernels, change) == pytest.approx(difference / 2, rel=1e-4, abs=1e-11)
    shift = np.array([1e-5, 0, -1e-5])
    difference = plain_cost(model, kernels, START + shift) - plain_cost(model, kernels, START - shift)
    assert result.costate[0] @ shift == pytest.approx(difference / 2, rel=1e-4)


@pytest.mark.parametrize("joint", [False, True])
def test_the_best_response_is_that_of_backward_induction(joint):
    model, kernels = random_model(joint=joint, horizon=4), random_kernels(4)
    laws = [START]
    for t, kernel in enumerate(kernels):
        laws.append(one_step(model, laws[-1], kernel, None, t)[0])
    response = mfrl.best_response(model, kernels, START)
    values = model.terminal_cost(laws[-1])
    for t in reversed(range(4)):
        np.testing.assert_allclose(response.value[t + 1], values)
        law = (laws[t][:, None] * kernels[t] if joint else laws[t])[None]
        q = model.cost(law, None, t)[0] + 0.8 * model.transition(law, None, t)[0] @ values
        values = q.min(axis=1)
        np.testing.assert_allclose(response.q[t], q)
        np.testing.assert_array_equal(response.policy(START, t=t), np.eye(2)[q.argmin(axis=1)])


def machines(**options):
    moves = np.array([[[0.9, 0.1], [1, 0]], [[0, 1], [1, 0]]])
    costs = np.array([[0, 3], [1, 4]])
    return mfrl.FiniteModel(
        2, 2, moves, lambda mu, z: costs + 0.1 * mu[:, 1, None, None], discount=0.95, **options
    )


def test_without_a_horizon_agents_have_a_future_to_the_last_step():
    found = mfrl.equilibrium(machines(), [1, 0])
    assert found.converged and found.laws[-1, 1] == pytest.approx(1 / 11, abs=1e-4)
    assert found.cost == pytest.approx(mfrl.evaluate(machines(), found.policy, [1, 0]).mean)
    response = mfrl.best_response(machines(), found.policy, [1, 0])
    np.testing.assert_allclose(response.value[-1], mfrl.stationary_equilibrium(machines()).value, rtol=1e-4)
    assert response.kernels[-1].tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("horizon", [None, 60])
def test_late_steps_of_an_equilibrium_are_as_exact_as_early_ones(horizon):
    def cost(mu, z):
        return (mu + np.array([0, 0.2]))[:, :, None] + np.zeros(2)

    rooms = mfrl.FiniteModel(2, 2, [np.eye(2)] * 2, cost, discount=0.7, horizon=horizon)
    np.testing.assert_allclose(mfrl.equilibrium(rooms, [1, 0]).laws[1:-1, 0], 0.6, atol=1e-4)


@pytest.mark.parametrize("solver", [mfrl.pontryagin, mfrl.equilibrium])
def test_the_first_guess_chooses_among_local_solutions(solver):
    company = mfrl.FiniteModel(
        1, 2, [[[1]]], lambda nu, z: [0.1, 0] - nu, discount=1, horizon=2, interaction="joint"
    )
    for side in (0, 1):
        near = np.eye(2)[[side]] * 0.9 + 0.05
        for first in (near, [near, near]):
            assert solver(company, [1], first=first).kernels[:, 0, side] == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match="first has kernels for 3 steps, and the plan has 2"):
        solver(company, [1], first=[near] * 3)
    with pytest.raises(TypeError, match="pass its .kernels"):
        solver(company, [1], first=solver(company, [1]))


def test_an_equilibrium_as_the_first_guess_is_kept():
    model = random_model(horizon=4)
    found = mfrl.equilibrium(model, START)
    again = mfrl.equilibrium(model, START, first=found.kernels)
    assert again.converged and again.history["iteration"].tolist() == [0]


def test_an_array_is_a_policy_everywhere(tmp_path):
    model, kernels = random_model(horizon=3), random_kernels(3)
    assert mfrl.evaluate(model, kernels, START).mean == pytest.approx(plain_cost(model, kernels))
    np.testing.assert_allclose(mfrl.simulate(model, kernels.tolist(), START, horizon=3).kernels[0], kernels)
    np.testing.assert_allclose(mfrl.explain(model, kernels, START, t=2).kernel, kernels[2])
    pure = np.eye(2)[[[0, 0, 0], [1, 0, 1], [0, 1, 0]]]
    assert mfrl.assign(model, pure, [0, 1, 2], t=1).tolist() == [1, 0, 1]
    log = mfrl.simulate_agents(model, pure, [1, 0, 0], n_agents=1, horizon=3, seed=0)
    assert log["action"][0] == 0

    arrays = mfrl.FiniteModel(3, 2, np.full((3, 2, 3), 1 / 3), [[0, 1]], discount=1, horizon=3, convex=True)
    assert mfrl.evaluate(arrays, pure, START, n_agents=3000, seed=0).mean == pytest.approx(1, abs=0.01)
    assert mfrl.bound(arrays, pure, START).gap == pytest.approx(1)
    with pytest.raises(ValueError, match="policy ends after 2 steps"):
        mfrl.evaluate(model, kernels[:2], START)
    with pytest.raises(ValueError, match=r"extra\['short'\]: the policy ends after 2 steps"):
        mfrl.solve(model, extra={"short": kernels[:2]})


def test_an_array_that_wins_in_solve_can_be_saved(tmp_path):
    model = rebuilt(random_model(horizon=3), starts=START)
    plan = mfrl.pontryagin(model, START)
    solution = mfrl.solve(model, seed=0, extra={"mine": plan.kernels}, callback=lambda row: True, effort=0.01)
    assert solution.candidates["mine"].mean == pytest.approx(plan.cost)
    mfrl.save(solution, tmp_path / "saved.npz")
    assert mfrl.evaluate(model, mfrl.load(tmp_path / "saved.npz").policy, START).mean < plan.cost + 1e-3


@pytest.mark.parametrize(
    "option",
    [
        {"common_noise": mfrl.IIDNoise([1])},
        {"budgets": [mfrl.Budget([0, 1], 1)]},
        {"caps": [mfrl.Cap([1, 0, 0], 1)]},
    ],
)
def test_what_the_gradient_cannot_count_is_refused_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        mfrl.gradient(rebuilt(random_model(horizon=3), **option), random_kernels(3), START)
