"""Setting an attribute of a problem takes effect, or raises."""

import inspect
import pickle

import numpy as np
import pytest

import mfrl

RNG = np.random.default_rng(0)
SHARED = {"discount": 0.9, "horizon": 4, "starts": [0.3, 0.7]}
OTHER = {"discount": 0.5, "horizon": 2, "starts": [1, 0]}


def finite_cost(law, z, t=None):
    first = law.reshape(*law.shape[: 1 + (law.ndim > 1)], -1)[..., :1] if law.ndim > 1 else law[:, None]
    return first**2 + (0 if z is None else 1) + (t is not None) + law.ndim


def step(mu, kernel, rng):
    return mu, mu[..., 0] + mu.ndim


FINITE = {"states": 2, "actions": 2, "transition": RNG.dirichlet([1, 1], (2, 2)), "cost": finite_cost}
PARTICLES = {
    "bins": [0, 1, 2],
    "actions": 2,
    "move": lambda x, *_: x,
    "cost": lambda x, a, law, z, t=None: x + law.ndim + (z is not None) + (t is not None),
    "n_particles": 6,
}
WITH_FUNCTIONS = {"interaction": "joint", "common_noise": mfrl.IIDNoise([1, 2]), "batched": False}
FOR_FINITE = WITH_FUNCTIONS | {
    "transition": RNG.dirichlet([1, 1], (2, 2)),
    "cost": 3,
    "terminal_cost": [1, 2],
    "time_dependent": True,
    "successors": np.zeros((2, 2, 2)),
}
FOR_PARTICLES = WITH_FUNCTIONS | {
    "move": lambda x, *_: x / 2,
    "cost": lambda x, *_: x,
    "terminal_cost": lambda x, mu: x,
    "n_particles": 9,
    "time_dependent": True,
}
KINDS = {
    "finite": (mfrl.FiniteModel, FINITE, FOR_FINITE),
    "population": (
        lambda n_agents=5, **parts: mfrl.FiniteModel(**parts).population(n_agents),
        FINITE,
        FOR_FINITE | {"n_agents": 8},
    ),
    "simulator": (mfrl.Simulator, {"states": 2, "actions": 2, "step": step}, {"batched": False}),
    "particles": (mfrl.ParticleModel, PARTICLES, FOR_PARTICLES),
}


def cost_of(problem):
    return mfrl.evaluate(problem, [[0.4, 0.6]] * 2, problem.starts[0], episodes=3, seed=0).mean


@pytest.mark.parametrize("kind", KINDS)
def test_each_argument_takes_effect_or_is_refused(kind):
    build, parts, others = KINDS[kind]
    parts, others = SHARED | parts, OTHER | others
    for name, value in others.items():
        problem = build(**parts)
        before = cost_of(problem)
        setattr(problem, name, value)
        assert cost_of(problem) == cost_of(build(**parts | {name: value})) != before, name
    arguments = inspect.signature(mfrl.FiniteModel if kind == "population" else build).parameters
    for name in arguments.keys() - others.keys() - {"convex", "outcomes"}:
        with pytest.raises(AttributeError):
            setattr(build(**parts), name, None)


def test_outcomes_can_be_set():
    model = mfrl.FiniteModel(**SHARED | FINITE)
    model.outcomes = {"steps": [1, 1]}
    assert mfrl.evaluate(model, np.eye(2), [1, 0]).outcomes["steps"].mean == pytest.approx(4)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        ("finite", "convex", "no"),
        ("finite", "horizon", -1),
        ("population", "n_agents", 0),
        ("population", "discount", 2),
        ("simulator", "batched", None),
        ("particles", "n_particles", 0.5),
        ("particles", "move", 3),
        ("particles", "interaction", "both"),
    ],
)
def test_a_bad_value_changes_nothing(kind, name, value):
    build, parts, _ = KINDS[kind]
    before = cost_of(problem := build(**SHARED | parts))
    with pytest.raises((TypeError, ValueError), match=name):
        setattr(problem, name, value)
    assert cost_of(problem) == before


def test_a_population_and_its_model_cannot_come_apart():
    model = mfrl.FiniteModel(**SHARED | FINITE)
    first, second = model.population(5), model.population(5)
    first.horizon, first.convex, model.discount = 2, True, 0.5
    assert (model.horizon, model.convex, first.convex, second.discount) == (4, False, True, 0.5)
    assert cost_of(pickle.loads(pickle.dumps(second))) == cost_of(model.population(5))


def test_a_box_has_no_joint_law():
    model = mfrl.ParticleModel(**SHARED | PARTICLES | {"actions": mfrl.Box(0, 1)})
    with pytest.raises(ValueError, match="finitely many actions"):
        model.interaction = "joint"
