"""Every public function gives the same answer for any kind of array, changes none, and takes the edge sizes."""

import copy

import numpy as np
import pytest

import mfrl
from reference import random_model
from solutions import solution


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


KINDS = {
    "list": np.ndarray.tolist,
    "integer": lambda array: array.astype(np.int8) if (array % 1 == 0).all() else array,
    "float32": lambda array: array.astype(np.float32),
    "big-endian": lambda array: array.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array[::-1], 2, axis=-1)[::-1][..., ::2],
    "read-only": read_only,
    "unaligned": unaligned,
}
LAWS, CORNERS = np.array([[0.25, 0.5, 0.25], [0.125, 0, 0.875]]), np.eye(3)[[2, 0]]
KERNEL, A, EYE = np.array([[1.0, 0], [0, 1], [1, 0]]), np.array([[0.5, 0.25], [0, 0.125]]), np.eye(2)
MODEL, GRID = random_model(noise="iid"), mfrl.SimplexGrid(3, 3)
LQ = mfrl.LQModel(A, A.T, 1, 1, discount=0.5, noise_cov=1, initial_mean=[1, 2])


def own_model(transition, cost, starts, values, matrix):
    noise = mfrl.MarkovNoise(values, matrix)
    model = mfrl.FiniteModel(
        3, 2, lambda *_: transition, lambda *_: cost, discount=0.5, common_noise=noise, starts=starts
    )
    return [
        *mfrl.value_iteration(model, 3).value(model.starts),
        mfrl.evaluate(model, KERNEL, LAWS[0], n_agents=5, episodes=2, horizon=3, seed=0).mean,
    ]


def black_box(laws, costs):
    box = mfrl.Simulator(3, 2, lambda *_: (laws, costs), discount=0.5)
    return mfrl.evaluate(box, KERNEL, LAWS[0], episodes=2, horizon=2).mean


def particles(bins, starts):
    model = mfrl.ParticleModel(
        bins, 2, lambda x, *_: x, lambda x, *_: x, discount=0.5, starts=starts, n_particles=5
    )
    return mfrl.evaluate(model, KERNEL, model.starts[0], horizon=2, seed=0).mean


CALLS = {
    "project": (GRID.project, CORNERS),
    "barycentric": (GRID.barycentric, LAWS),
    "interpolate": (GRID.interpolate, np.arange(20.0).reshape(10, 2), LAWS),
    "step": (MODEL.step, LAWS, KERNEL, np.array([1.0, 2])),
    "stage_cost": (MODEL.stage_cost, CORNERS, KERNEL, np.array([1.0, 2])),
    "euler_step": (lambda rates: mfrl.euler_step(rates, 0.125), np.arange(8.0).reshape(2, 2, 2)),
    "own model": (own_model, LAWS[KERNEL.astype(int)], KERNEL, CORNERS, np.array([1.0, 2]), EYE),
    "black box": (black_box, LAWS, np.array([1.0, 2])),
    "particles": (particles, np.arange(4.0), CORNERS),
    "noise": (lambda *given: mfrl.IIDNoise(*given).probs, A, np.array([0.25, 0.75])),
    "simulate": (
        lambda k, mu, path: mfrl.simulate(MODEL, k, mu, horizon=2, episodes=2, noise_path=path).laws,
        KERNEL,
        CORNERS[0],
        EYE,
    ),
    "evaluate": (
        lambda k, mu: mfrl.evaluate(MODEL, lambda _: k, mu, horizon=3, seed=0).mean,
        KERNEL,
        LAWS[0],
    ),
    "table": (
        lambda *given: (
            solution("table_timed").policy(*given)[:, 0, 0],
            solution("table_timed").value(*given),
        ),
        LAWS,
        *EYE,
    ),
    "neural": (
        lambda *given: (solution("neural").policy(*given)[:, 0, 0], solution("neural").value(*given)),
        LAWS,
        *EYE,
    ),
    "pontryagin": (lambda mu: mfrl.pontryagin(random_model(), mu, 2).laws, CORNERS[0]),
    "riccati": (mfrl.linalg.solve_discrete_are, A, A.T.copy(), EYE, EYE),
    "lyapunov": (mfrl.linalg.solve_discrete_lyapunov, A, np.array([[1.0, 2], [3, 4]])),
    "lq model": (
        lambda a, q, mean: mfrl.LQModel(a, a, q, q, discount=0.5, initial_mean=mean).solve().cost,
        A,
        EYE,
        EYE[0],
    ),
    "lq cost": (
        lambda *gains: [LQ.cost(*gains), *np.ravel(LQ.gradient(*gains)), LQ.is_admissible(*gains)],
        A,
        EYE,
    ),
    "lq samples": (
        lambda *gains: LQ.sample_costs(*gains, horizon=3, episodes=2, seed=0),
        np.stack([A, EYE]),
        A,
    ),
    "lq paths": (lambda *gains: LQ.simulate(*gains, horizon=3, seed=0).states, A, EYE),
    "policy_gradient": (lambda K, L: mfrl.policy_gradient(LQ, iterations=2, K0=K, L0=L, seed=0).K, A, EYE),
}


@pytest.mark.parametrize("name", CALLS)
def test_any_kind_of_array(name):
    function, *arrays = CALLS[name]
    expected = function(*map(read_only, arrays))
    for kind, convert in ({"plain": np.copy} | KINDS).items():
        given = [convert(array) for array in arrays]
        kept = copy.deepcopy(given)
        np.testing.assert_array_equal(function(*given), expected, err_msg=kind)
        np.testing.assert_equal(given, kept)


@pytest.mark.parametrize(("n_states", "n_actions"), [(1, 1), (1, 3), (3, 1)])
def test_one_state_one_action_one_agent_and_resolution_one(n_states, n_actions):
    costs, start = 2.0 + np.arange(n_actions), np.eye(n_states)[0]
    model = mfrl.FiniteModel(
        n_states, n_actions, lambda *_: np.eye(n_states)[:, None], lambda *_: costs[None], discount=0.5
    )
    solutions = [
        mfrl.value_iteration(model, 1),
        *(
            mfrl.q_learning(model.population(1), 1, scheme=scheme, iterations=300, seed=0)
            for scheme in ("async_trajectory", "sync_greedy")
        ),
        mfrl.q_learning(model, 1, iterations=300, seed=0),
        mfrl.pontryagin(model, start),
        mfrl.ddpg(model, updates=400, hidden=[8], batch_size=8, actor_rate=0.03, critic_rate=0.03, seed=0),
    ]
    for found in solutions:
        assert mfrl.evaluate(
            model, found.policy, start, n_agents=1, episodes=20, seed=0
        ).mean == pytest.approx(4, rel=0.02)


def test_an_empty_batch():
    none = np.empty((0, 3))
    assert (
        GRID.project(none).shape
        == GRID.interpolate(np.zeros(10), none).shape
        == MODEL.stage_cost(none, KERNEL, 1).shape
        == (0,)
    )
    assert GRID.barycentric(none)[0].shape == MODEL.step(none, KERNEL, 1).shape == (0, 3)
    for kind in ("table", "neural"):
        assert (solution(kind).policy(none).shape, solution(kind).value(none).shape) == ((0, 3, 2), (0,))
    assert mfrl.simulate(MODEL, KERNEL, LAWS[0], horizon=2, episodes=0).laws.shape == (0, 3, 3)
    assert LQ.sample_costs(0, 0, horizon=2, episodes=0).shape == (0,)
    assert mfrl.euler_step(np.empty((0, 3, 2, 3)), 1).shape == (0, 3, 2, 3)
    assert mfrl.linalg.solve_discrete_lyapunov(np.empty((0, 0)), np.empty((0, 0))).shape == (0, 0)
