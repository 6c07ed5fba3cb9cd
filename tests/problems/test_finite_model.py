import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfrl
from mfrl.models import cybersecurity, epidemic, planning
from reference import one_step, random_model


@pytest.mark.parametrize(
    ("model", "mu", "kernel", "z", "law", "cost"),
    [
        (
            cybersecurity(),
            [0.5, 0.2, 0.2, 0.1],
            [[1, 0], [0.5, 0.5], [0, 1], [0.25, 0.75]],
            None,
            [0.5028, 0.2252, 0.1598, 0.1122],
            0.112,
        ),
        (
            epidemic(common_noise=True),
            [0.8, 0.15, 0.05],
            [[0.7, 0.3], [0.2, 0.8], [1, 0]],
            1.4,
            [0.7037590113669105, 0.20974098863308938, 0.0865],
            1.435,
        ),
        (
            planning(common_noise=True),
            [0.2] * 5 + [0] * 6,
            [[0.5, 0.25, 0.25]] * 11,
            -1,
            [0.45, 0.2, 0.2, 0.1, 0.05] + [0] * 6,
            1.7599504938362078,
        ),
    ],
)
def test_one_step_of_the_ready_made_models(model, mu, kernel, z, law, cost):
    assert model.step(mu, kernel, z) == pytest.approx(law, abs=1e-14)
    assert model.stage_cost(mu, kernel, z) == pytest.approx(cost, abs=1e-14)


def test_the_hackers_walk():
    noise = cybersecurity(common_noise=True).common_noise
    half = [0.0008163523128285642, 0.011408120342216152, 0.07628351878235724, 0.2378472288505175]
    assert noise.matrix[noise.initial] == pytest.approx([*half, 0.3472895594241611, *half[::-1]], abs=1e-14)


@given(st.integers(1, 8), st.integers(1, 4), st.booleans(), st.integers(0, 100))
def test_a_batch_steps_as_its_members_do_and_stays_on_the_simplex(n_states, n_actions, joint, seed):
    model = random_model(n_states, n_actions, seed=seed, joint=joint, noise="iid", horizon=4)
    rng = np.random.default_rng(seed)
    batch = (
        rng.dirichlet(np.ones(n_states), 3),
        rng.dirichlet(np.ones(n_actions), (3, n_states)),
        [1, 0.2, 1.5],
        [0, 3, 1],
    )
    laws, costs = zip(*(one_step(model, *item) for item in zip(*batch, strict=True)), strict=True)
    stepped = model.step(*batch)
    assert np.allclose(stepped, laws) and np.allclose(model.stage_cost(*batch), costs)
    assert stepped.min() >= 0 and np.allclose(stepped.sum(axis=1), 1, rtol=0, atol=1e-15)


def uniform(mu, z):
    return np.full((len(mu), 3, 2, 3), 1 / 3)


def build(transition=uniform, cost=lambda mu, z: np.zeros((3, 2)), **options):
    return mfrl.FiniteModel(["a", "b", "c"], ["rest", "run"], transition, cost, **{"discount": 0.9} | options)


def test_results_may_leave_axes_out_and_noise_may_be_a_vector():
    noise = mfrl.IIDNoise([[1, 2], [3, 5]])
    model = build(lambda mu, z: [[[0.5, 0.5, 0]]], lambda mu, z: z[:, None, :], common_noise=noise)
    assert model.step([0, 0, 1], [[1, 0]] * 3, z=[1, 2]).tolist() == [0.5, 0.5, 0]
    assert mfrl.value_iteration(model, 3).value([1, 0, 0]) == pytest.approx(20)


def test_rounding_is_renormalised():
    model = build(lambda mu, z: np.full((3, 2, 3), 0.3333333, np.float32))
    assert model.step([0.5, 0.5000005, -1e-12], [[1, 0]] * 3) == pytest.approx([1 / 3] * 3, abs=1e-15)


@pytest.mark.parametrize(
    ("row", "fault"),
    [([0.5, 0.2, 0.2], "sums to 0.9"), ([1.5, -0.5, 0], "negative"), ([np.nan, 0, 1], "NaN")],
)
def test_a_fault_at_one_law_names_state_action_and_law(row, fault):
    def transition(mu, z):
        chances = uniform(mu, z)
        chances[mu[:, 1] == 1, 1, 1] = row
        return chances

    with pytest.raises(ValueError, match=rf"state 'b' under action 'run', at the law \[0, 1, 0\].*{fault}"):
        mfrl.value_iteration(build(transition), 4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cost": lambda mu, z: mu}, ValueError, r"cost returned shape \(5, 3\)"),
        ({"cost": lambda mu, z: mu[:, 0]}, ValueError, "cost returned shape"),
        (
            {"cost": lambda mu, z: [[0, 0], [0, 0], [np.nan, 0]]},
            ValueError,
            "state 'c' under action 'rest'.*NaN",
        ),
        ({"cost": lambda mu, z: None}, TypeError, "result of cost"),
        ({"transition": lambda mu, z: np.ones((3, 2, 1))}, ValueError, "transition returned shape"),
        ({"transition": np.eye(3)}, ValueError, r"transition has shape \(3, 3\)"),
        ({"discount": 1}, ValueError, "needs a horizon"),
        ({"discount": 1.2}, ValueError, "discount"),
        ({"time_dependent": True}, ValueError, "needs a horizon"),
        ({"horizon": 3, "terminal_cost": lambda mu: mu[:, 0]}, ValueError, "terminal_cost returned shape"),
        ({"interaction": "joined"}, ValueError, "Did you mean 'joint'"),
        ({"starts": [[1, 1, 0]]}, ValueError, r"starts\[0\] sums to 2"),
        ({"common_noise": [1, 2]}, TypeError, "common_noise"),
    ],
)
def test_a_bad_model_is_refused_when_it_is_made(options, error, message):
    with pytest.raises(error, match=message):
        build(**options)


def test_a_noisy_model_needs_z():
    with pytest.raises(ValueError, match="give z"):
        epidemic(common_noise=True).step([1, 0, 0], [[1, 0]] * 3)


def test_bad_noise_is_refused():
    with pytest.raises(ValueError, match="probs sums to 0.9"):
        mfrl.IIDNoise([1, 2], [0.4, 0.5])
    with pytest.raises(ValueError, match="row 1 of matrix"):
        mfrl.MarkovNoise([1, 2], [[1, 0], [1, 1]])
    with pytest.raises(ValueError, match="initial"):
        mfrl.MarkovNoise([1, 2], np.eye(2), initial=2)


def test_a_function_that_writes_to_its_argument_harms_nothing():
    def vandal(mu, z):
        mu[:] = 7
        return uniform(mu, z)

    def cost(mu, z):
        return mu[:, :, None]

    assert np.array_equal(
        mfrl.value_iteration(build(vandal, cost), 4).q, mfrl.value_iteration(build(cost=cost), 4).q
    )


def test_euler_step():
    rates = np.array([[[-9, 2]], [[0.5, 7]]])
    assert np.allclose(mfrl.euler_step(rates, 0.1), [[[0.8, 0.2]], [[0.05, 0.95]]])
    assert np.allclose(mfrl.euler_step(rates[:, 0], 0.5), [[0, 1], [0.25, 0.75]])
    with pytest.raises(ValueError, match="too long.*state 0 under action 0.*at most 0.5"):
        mfrl.euler_step(rates, 0.6)
    with pytest.raises(ValueError, match="negative rate -2"):
        mfrl.euler_step(-rates, 0.1)


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "slip", [lambda mu: (mu**2).sum(), lambda mu: mu[0, 1], lambda mu, rng=RNG: rng.random()]
)
def test_a_cost_that_mixes_the_batch_or_is_random_is_pointed_out(slip):
    with pytest.warns(UserWarning, match="cost gave two results for one law"):
        mfrl.FiniteModel(2, 2, lambda mu, z: np.eye(2)[:, None], lambda mu, z: slip(mu), discount=0.5)
