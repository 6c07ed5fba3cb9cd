"""`solve` for 100 agents on 20 seeded random bandits, beside solving the linear programme anew in each step."""

import sys
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import mfrl
from peers.planning import Resolver

AGENTS, STEPS, EPISODES = 100, 30, 24
DISCOUNT = 0.85  # So that 30 steps are 99% of the cost.


def bandit(seed: int) -> mfrl.FiniteModel:
    rng, actions = np.random.default_rng(seed), 2 + seed % 2
    budgets = [mfrl.Budget(np.arange(actions), rng.choice([0.2, 0.3, 0.4]), exact=seed % 3 == 0)]
    if seed % 4 > 1:
        usage = rng.integers(1, 4, (10, actions)) * (np.arange(actions) > 0)
        budgets.append(mfrl.Budget(usage, (3 if budgets[0].exact else 1.5) * budgets[0].limit))
    moves = rng.dirichlet(np.full(10, 0.3), (10, actions))
    return mfrl.FiniteModel(
        10,
        actions,
        moves,
        rng.random((10, 1)) + 0.2 * rng.random((10, actions)),
        discount=DISCOUNT,
        budgets=budgets,
    )


def true_cost(model: mfrl.FiniteModel, plan: object, policy: object, episodes: int) -> tuple[float, float]:
    """The cost of 100 agents, and its standard error.

    Each step counts with its regret under the plan's adjoint. The sum has the cost's mean, and far less noise.
    """
    paths = mfrl.simulate(
        model, policy, model.starts[0], horizon=STEPS, episodes=episodes, n_agents=AGENTS, seed=1
    )
    ahead = np.einsum("san,tn->tsa", model.transition, plan.adjoint[1:])
    regrets = model.cost + DISCOUNT * ahead - plan.adjoint[:-1, :, None]
    joint = paths.laws[:, :-1, :, None] * paths.kernels
    totals = (
        np.einsum("t,etsa,tsa->e", DISCOUNT ** np.arange(STEPS), joint, regrets)
        + plan.adjoint[0] @ model.starts[0]
    )
    return totals.mean(), totals.std(ddof=1) / episodes**0.5


def compare(seed: int) -> tuple[float, float, float]:
    mfrl.set_num_threads(1)
    warnings.simplefilter("ignore")  # The programme keeps a budget only to its tolerance.
    model = bandit(seed)
    ours, theirs = mfrl.solve(model, n_agents=AGENTS, seed=0).policy, Resolver(model, STEPS)
    plan = mfrl.pontryagin(model, model.starts[0], STEPS)
    (own, own_error), (other, other_error) = (
        true_cost(model, plan, policy, episodes) for policy, episodes in ((ours, 1000), (theirs, EPISODES))
    )
    states, rng = np.arange(AGENTS) % 10, np.random.default_rng(0)
    own_time, other_time = (
        min(
            timeit.repeat(
                lambda policy=policy: mfrl.assign(model, policy, states, seed=rng), number=count, repeat=5
            )
        )
        / count
        for policy, count in ((ours, 200), (theirs, 2))
    )
    return own / other - 1, np.hypot(own_error, other_error) / other, other_time / own_time


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        excess, errors, ratios = np.array(list(pool.map(compare, [*map(int, sys.argv[1:])] or range(20)))).T
    print(
        f"Over the re-solved programme: {excess.mean():+.3%} ± {np.linalg.norm(errors) / len(errors):.3%} on average, "
        f"{excess.max():+.3%} at worst. Served {np.median(ratios):.0f}× as fast (median), {ratios.min():.0f}× at least."
    )
