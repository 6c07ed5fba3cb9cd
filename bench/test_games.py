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


def capital_by_bisection(is_sparse, levels=200):
    """Aiyagari's equilibrium capital, by bisection around QuantEcon's policy iteration, to within 0.1%.

    QuantEcon's lecture states the household's problem in full arrays. A sparse list of the feasible pairs is quicker.
    """
    from quantecon.markov import DiscreteDP

    grid = np.linspace(1e-10, 20, levels)
    assets, labour = grid.repeat(2), np.tile([0.1, 1], levels)
    chain = np.array([[0.9, 0.1], [0.1, 0.9]])
    if not is_sparse:
        full_moves = np.einsum("ab,sl->sabl", np.eye(levels), np.tile(chain, (levels, 1)))
        full_moves = full_moves.reshape(2 * levels, levels, 2 * levels)

    def supply(capital):
        wealth = 0.67 * capital**0.33 * labour + (0.95 + 0.33 * capital**-0.67) * assets
        consumption = wealth[:, None] - grid
        is_feasible = consumption >= 1e-3
        if is_sparse:
            states, actions = np.nonzero(is_feasible)
            entries = (np.arange(len(states)).repeat(2), (2 * actions[:, None] + [0, 1]).ravel())
            moves = scipy.sparse.csr_matrix((chain[states % 2].ravel(), entries), (len(states), 2 * levels))
            household = DiscreteDP(np.log(consumption[is_feasible]), moves, 0.96, states, actions)
        else:
            rewards = np.log(consumption, out=np.full_like(consumption, -np.inf), where=is_feasible)
            household = DiscreteDP(rewards, full_moves, 0.96)
        return household.solve(method="policy_iteration").mc.stationary_distributions[0] @ assets

    low, high = 1.0, 20.0
    while high - low > 1e-3 * low:
        middle = (low + high) / 2
        low, high = (middle, high) if supply(middle) > middle else (low, middle)
    return (low + high) / 2


@pytest.mark.parametrize("form", ["full", "sparse"])
def test_aiyagari(benchmark, note, form):
    def ours():
        economy = mfrl.models.aiyagari()
        return mfrl.stationary_equilibrium(economy).law @ economy.outcomes["assets"]

    seconds = []
    for _ in range(4):  # The first run compiles QuantEcon's functions.
        began = time.perf_counter()
        assert capital_by_bisection(form == "sparse") == pytest.approx(8.094, rel=1e-3)
        seconds.append(time.perf_counter() - began)
    assert benchmark.pedantic(ours, rounds=4) == pytest.approx(8.094, rel=1e-3)
    note(f"Aiyagari's equilibrium, beside {form} arrays", "mfrl", benchmark.stats["min"], ("ratio", 1))
    note(f"Aiyagari's equilibrium, beside {form} arrays", "bisection around QuantEcon", min(seconds), None)
