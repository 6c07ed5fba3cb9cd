import itertools

import numpy as np
import pytest

import mfrl
from reference import one_step, random_model, rebuilt, uniform_kernel

PIGOU = mfrl.FiniteModel(
    1,
    ["wide", "narrow"],
    [[[1]]],
    lambda nu, z: nu * [0, 1] + [1, 0],
    discount=1,
    horizon=1,
    interaction="joint",
)


def tolled(model, tolls):
    def cost(law, z, t):
        return model.cost(law, z, *[t] * model.time_dependent) + tolls[t]

    def transition(law, z, t):
        return model.transition(law, z, *[t] * model.time_dependent)

    return rebuilt(
        model,
        cost=cost,
        transition=transition if callable(model.transition) else model.transition,
        horizon=len(tolls),
        time_dependent=True,
    )


def test_pigous_roads():
    selfish, plan = mfrl.equilibrium(PIGOU, [1], tol=1e-9), mfrl.pontryagin(PIGOU, [1])
    assert selfish.converged and selfish.cost / plan.cost == pytest.approx(4 / 3, abs=1e-4)
    assert mfrl.exploitability(PIGOU, plan.policy, [1]) == pytest.approx(0.25, abs=1e-4)
    assert np.diff(plan.tolls[0, 0]) == pytest.approx(0.5, abs=1e-4)
    assert mfrl.equilibrium(tolled(PIGOU, plan.tolls), [1]).kernels[0, 0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("horizon", [1, None])
def test_rock_paper_scissors(horizon):
    losses = np.array([[0, 1, -3], [-1, 0, 2], [3, -2, 0]])
    game = mfrl.FiniteModel(
        1, 3, [[[1]]], lambda nu, z: nu @ losses.T, discount=0.5, horizon=horizon, interaction="joint"
    )
    found = mfrl.equilibrium(game, [1])
    assert found.converged and found.kernels[0, 0] == pytest.approx(np.array([2, 3, 1]) / 6, abs=1e-4)
    assert found.exploitability == pytest.approx(mfrl.exploitability(game, found.policy, [1]), abs=1e-12)
    assert mfrl.exploitability(game, [[1, 0, 0]], [1], horizon=1) == pytest.approx(1)


@pytest.mark.parametrize("joint", [False, True])
def test_exploitability_against_every_pure_response(joint):
    model, mu, kernel = (
        random_model(2, 2, joint=joint, horizon=3),
        np.array([0.3, 0.7]),
        np.array([[0.2, 0.8], [1, 0]]),
    )
    steps, start = [], mu
    for t in range(3):
        law = (mu[:, None] * kernel if joint else mu)[None]
        steps.append((model.transition(law, None, t)[0], model.cost(law, None, t)[0]))
        mu = one_step(model, mu, kernel, None, t)[0]

    def own_cost(kernels):
        values = model.terminal_cost(mu)
        for (moves, costs), each in zip(steps[::-1], kernels[::-1], strict=True):
            values = (each * (costs + 0.8 * moves @ values)).sum(axis=1)
        return start @ values

    best = min(own_cost(np.eye(2)[np.reshape(each, (3, 2))]) for each in itertools.product([0, 1], repeat=6))
    assert mfrl.exploitability(model, kernel, start) == pytest.approx(own_cost([kernel] * 3) - best)


def test_an_empty_state_tempts_with_its_cost_nearby():
    model = mfrl.FiniteModel(
        2, 2, [np.eye(2)] * 2, lambda mu, z: (mu / mu * [3, 1])[:, :, None], discount=1, horizon=2
    )
    assert mfrl.exploitability(model, [[1, 0]] * 2, [1, 0]) == pytest.approx(2)


@pytest.mark.parametrize(
    "model",
    [
        random_model(4, 3, horizon=4),
        random_model(4, 2, joint=True, horizon=4, seed=1),
        mfrl.models.crowd(5),
        mfrl.models.age_epidemic(2, horizon=30),
    ],
)
def test_tolls_make_the_plan_an_equilibrium(model):
    plan = mfrl.pontryagin(model, start := model.starts[0])
    before = mfrl.exploitability(model, plan.policy, start)
    assert (
        mfrl.exploitability(tolled(model, plan.tolls), plan.policy, start)
        < 3e-5 * max(1, plan.cost)
        < 0.1 * before
    )


def test_it_keeps_to_allowed_actions_saves_and_warns(tmp_path):
    model = mfrl.models.crowd(5)
    with pytest.warns(UserWarning, match="did not converge"):
        rough = mfrl.equilibrium(model, model.starts[0], iterations=1)
    assert not rough.converged and rough.exploitability == rough.history["exploitability"].min()
    mfrl.save(mfrl.equilibrium(model, model.starts[0], tol=1e-4), tmp_path / "game.npz")
    found = mfrl.load(tmp_path / "game.npz")
    assert not found.kernels[:, ~model.allowed].any()
    assert found.cost == pytest.approx(mfrl.evaluate(model, found.policy, model.starts[0]).mean)
    assert found.exploitability <= 1e-4 * mfrl.exploitability(model, uniform_kernel(model), model.starts[0])


@pytest.mark.parametrize(
    "option",
    [{"common_noise": mfrl.IIDNoise([1])}, {"budgets": [mfrl.Budget([0, 1], 1)]}, {"observed": [0, 0, 1]}],
)
def test_what_a_game_cannot_have_is_refused_by_name(option):
    model = rebuilt(random_model(), **option)
    for call in (
        lambda: mfrl.equilibrium(model, [1, 0, 0]),
        lambda: mfrl.exploitability(model, [[1, 0]] * 3, [1, 0, 0]),
    ):
        with pytest.raises(ValueError, match=next(iter(option))):
            call()
