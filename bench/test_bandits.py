"""`solve` for 100 agents beside markovianbandit-pkg's Whittle index policy: true costs per step, and times."""

import time

import markovianbandit
import numpy as np
import pytest

import mfrl

AGENTS = 100


def buses():
    model = mfrl.models.buses()
    moves = np.zeros((90, 2, 90))
    np.add.at(moves, (*np.indices(model.successors.shape)[:2], model.successors), model.transition)
    return model, moves


def random_bandit(seed):
    """The package's own. One or two fifths of the agents must be served."""
    bandit = markovianbandit.random_restless(50, seed=seed)
    *moves, idle, served = bandit.get_P0P1R0R1()
    moves, budget = np.stack(moves, axis=1), mfrl.Budget([0, 1], (0.2, 0.4)[seed % 2], exact=True)
    return mfrl.FiniteModel(
        50, 2, moves, 1 - np.c_[idle, served], discount="average", budgets=[budget]
    ), moves


def whittle_policy(model, moves):
    """It serves the states in the order of their indices. Under a mere limit it leaves out those that gain nothing."""
    bandit = markovianbandit.restless_bandit_from_P0P1_R0R1(*moves.swapaxes(0, 1), *-np.array(model.cost).T)
    indices, (budget,) = bandit.whittle_indices(), model.budgets
    if np.isnan(indices).any():  # The package finds none where some policy has several recurrent classes.
        indices = bandit.whittle_indices(check_indexability=False, discount=1 - 1e-6)
    assert not np.isnan(indices).any()
    order = np.argsort(-indices)

    def policy(mu):
        served = np.empty_like(mu)
        served[:, order] = np.diff(np.minimum(mu[:, order].cumsum(axis=1), budget.limit), prepend=0)
        shares = (served / mu.clip(1e-300)).clip(0, 1) * (budget.exact | (indices > 0))
        return np.stack([1 - shares, shares], axis=2)

    return policy


def compared(model, moves):
    """Our cost and theirs, the standard error of the difference, and both times."""
    whittle_policy(model, moves)  # Numba compiles it.
    costs, seconds = [], []
    for make in (
        lambda: mfrl.solve(model, n_agents=AGENTS, seed=0).policy,
        lambda: whittle_policy(model, moves),
    ):
        began = time.perf_counter()
        policy = make()
        seconds.append(time.perf_counter() - began)
        costs.append(mfrl.evaluate(model, policy, model.starts[0], n_agents=AGENTS, episodes=16, seed=1))
    return costs[0].mean, costs[1].mean, np.hypot(costs[0].stderr, costs[1].stderr), *seconds


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["`buses`", "20 random bandits"])
def test_beside_whittles_indices(note, capsys, name):
    cases = [buses()] if name == "`buses`" else map(random_bandit, range(20))
    ours, theirs, errors, own_times, other_times = np.array([compared(*case) for case in cases]).T
    excess = ours / theirs - 1
    with capsys.disabled():
        print(
            f" {name}: {ours.mean():.5f}, and by Whittle's indices {theirs.mean():.5f}; {excess.mean():+.3%} ± "
            f"{np.linalg.norm(errors / theirs) / len(ours):.3%} on average, "
            f"from {excess.min():+.2%} to {excess.max():+.2%}"
        )
    assert (ours < 1.005 * theirs + 4 * errors).all()
    for who, times in (("mfrl", own_times), ("markovianbandit-pkg", other_times)):
        note(f"A policy for {name}, 100 agents", who, float(np.median(times)), ("ratio", None))
