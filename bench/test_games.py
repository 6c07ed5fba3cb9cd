"""Equilibria beside MFGLib, on its ten environments and by its own score."""

import runpy
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from mfglib import alg
from mfglib.env import Environment
from mfglib.scoring import exploitability_score

import mfrl

LARGE = ("building_evacuation", "crowd_motion")
SMALL = ("beach_bar", "conservative_treasure_hunting", "equilibrium_price", "left_right", "linear_quadratic")
SMALL += ("random_linear", "rock_paper_scissors", "susceptible_infected")
ALGORITHMS = ("OnlineMirrorDescent", "FictitiousPlay", "PriorDescent")


@pytest.fixture
def as_model():
    before = torch.get_default_dtype()
    yield runpy.run_path(Path(__file__).parents[1] / "examples/mfglib_games.py")["as_model"]
    torch.set_default_dtype(before)


def environment(name):
    torch.manual_seed(0)
    return getattr(Environment, name)()


def score(env, kernels):
    return exploitability_score(env, torch.tensor(kernels).reshape(-1, *env.S, *env.A))


def as_sparse_model(env):
    """The two large games have fixed moves, and a cost of a weight times log(mu) plus a part that is read off once."""
    S, A, steps = env.n_states, env.n_actions, env.T + 1

    def cost_at(t, share):
        return -env.reward(t, torch.full(env.S + env.A, share / A)).reshape(S, A).numpy()

    own = np.array([cost_at(t, 1.0) for t in range(steps)])
    weight = (cost_at(0, np.e) - own[0]).mean()

    def cost(mu, z, t):
        return own[t] + weight * np.log(mu + 1e-20)[:, :, None]

    moves = env.prob(0, None).reshape(S, S * A).numpy()
    ahead, pair = np.nonzero(moves)
    matrix = scipy.sparse.coo_array((moves[ahead, pair], (pair, ahead)), (S * A, S))
    return mfrl.FiniteModel(
        S, A, matrix, cost, discount=1, horizon=steps, time_dependent=True, starts=env.mu0.flatten()
    )


@pytest.mark.parametrize("name", SMALL + LARGE)
def test_scores_agree_and_fall(as_model, name, capsys):
    env = environment(name)
    model = as_model(env)
    uniform = np.full((model.horizon, model.n_states, model.n_actions), 1 / model.n_actions)
    drawn = np.random.default_rng(0).dirichlet(np.ones(model.n_actions), uniform.shape[:2])
    found = mfrl.equilibrium(as_sparse_model(env) if name in LARGE else model, model.starts[0])
    errors = [
        abs(mfrl.exploitability(model, lambda mu, t, each=each: each[t], model.starts[0]) - score(env, each))
        for each in (uniform, drawn, 1.0 * (drawn == drawn.max(axis=2, keepdims=True)), found.kernels)
    ]
    share = score(env, found.kernels) / score(env, uniform)
    with capsys.disabled():
        print(
            f" {name}: scores differ by {max(errors):.0e}; {share:.1e} of the uniform policy's exploitability"
        )
    assert max(errors) < 1e-6
    assert share < (1e-4 if name in LARGE else 1e-6)


@pytest.mark.parametrize("name", LARGE)
def test_time_to_the_best_of_100_iterations(as_model, benchmark, note, name):
    env, runs = environment(name), []
    for algorithm in ALGORITHMS:
        began = time.perf_counter()
        scores = getattr(alg, algorithm)().solve(env, max_iter=100, atol=None, rtol=None)[1]
        runs.append((min(scores), time.perf_counter() - began, algorithm, scores[0]))
    best, seconds, algorithm, uniform = min(runs)

    def ours():
        model = as_sparse_model(env)
        return mfrl.equilibrium(model, model.starts[0], tol=best / uniform)

    assert score(env, benchmark.pedantic(ours, rounds=5).kernels) <= best
    note(f"Equilibrium of {name}, to {best:.0e}", "mfrl", benchmark.stats["min"], ("ratio", 100))
    note(f"Equilibrium of {name}, to {best:.0e}", f"MFGLib's {algorithm}", seconds, None)
