import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import mfrl
from reference import rebuilt, uniform_kernel

SUCCESSORS = np.array([[[0, 1, 1], [2, 0, 2]], [[1, 2, 0], [1, 1, 1]], [[0, 0, 2], [2, 1, 0]]])


def twins(joint):
    def chances(law, z):
        odds = np.exp(np.arange(18).reshape(3, 2, 3) % 5 * law.reshape(len(law), -1)[:, :1, None, None])
        return odds / odds.sum(axis=3, keepdims=True)

    def dense(law, z):
        return np.einsum("bsak,sakn->bsan", chances(law, z), np.eye(3)[SUCCESSORS])

    model = mfrl.FiniteModel(
        3, 2, dense, [[1, 2], [0, 0.3], [3, 1]], discount=0.8, interaction="joint" if joint else "states"
    )
    return model, rebuilt(model, transition=chances, successors=SUCCESSORS)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(
    ("answer", "rel"),
    [
        (lambda model: mfrl.value_iteration(model, 5, action_resolution=2).q, 1e-8),
        (lambda model: mfrl.q_learning(model, 3, scheme="sync_full", iterations=9).q, 1e-8),
        (lambda model: mfrl.pontryagin(model, [1, 0, 0], 9).cost, 1e-5),
        (lambda model: mfrl.evaluate(model, np.eye(2)[[0, 1, 0]], [1, 0, 0]).mean, 1e-12),
        (lambda model: mfrl.evaluate(model, np.eye(2)[[0, 1, 0]], [1, 0, 0], n_agents=50, seed=0).mean, 0.01),
    ],
)
def test_successors_give_what_the_dense_model_does(joint, answer, rel):
    np.testing.assert_allclose(*map(answer, twins(joint)), rtol=rel)


@pytest.mark.heavy
def test_a_sparse_model_stays_sparse():
    size = 3000
    ahead = scipy.sparse.eye_array(size, k=1, format="lil")
    ahead[-1] = 1 / size  # One full row must not widen the others.
    matrix = scipy.sparse.vstack([scipy.sparse.eye_array(size), ahead]).tocsr()[
        np.arange(2 * size).reshape(2, -1).T.ravel()
    ]
    tracemalloc.start()
    model = mfrl.FiniteModel(
        size,
        2,
        matrix,
        lambda mu, z: (size * mu + np.arange(size) % 7)[:, :, None],
        discount=0.5,
        convex=True,
    )
    costs = [
        mfrl.evaluate(
            model, uniform_kernel(model), model.starts[0], horizon=3, n_agents=n, episodes=2, seed=0
        ).mean
        for n in (None, 10**9)
    ]
    plan = mfrl.pontryagin(model, model.starts[0], 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.cost < costs[0] == pytest.approx(costs[1], rel=1e-3)
    assert peak < 8 * size**2 / 2


def test_axes_name_the_states():
    model = mfrl.models.age_epidemic(2)
    assert model.states[6] == "age=1 stage=I"
    assert model.axes == {"age": ("0", "1"), "stage": ("S", "E", "I", "R")}
