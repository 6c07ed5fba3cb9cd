"""A simulator in plain NumPy, and simple policies for it. Nothing here uses mfrl.

A policy is a function from laws [B, S], the step, regimes [B] and the spent stock [B] to kernels [B, S, A].
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

LONG_RUN = 400  # The steps that stand for the long run. Its average is that of their second half.


class Run(NamedTuple):
    """What happened on each of B paths. `use` and `loads` are [T, B]: the budget's use, and the cap's load."""

    costs: np.ndarray
    use: np.ndarray
    loads: np.ndarray

    @property
    def mean(self):
        return float(self.costs.mean())

    @property
    def stderr(self):
        return standard_error(self.costs)


def standard_error(costs, n_starts=1):
    """Return that of the mean cost, for paths that take that many starts in turn."""
    by_start = costs.reshape(-1, n_starts)
    return math.sqrt(by_start.var(axis=0, ddof=1).mean() / len(costs)) if len(by_start) > 1 else 0.0


def step_weights(case, steps=None):
    """Return the weight of each step's cost, over `steps` or else the whole objective."""
    if case.discount != "average":
        whole = case.horizon or math.ceil(math.log(1e-9) / math.log(case.discount))
        return case.discount ** np.arange(steps or whole)
    if steps is not None:
        return np.full(steps, 1 / steps)
    return (np.arange(LONG_RUN) >= LONG_RUN // 2) / (LONG_RUN // 2)


def draw_noise(case, steps, paths, rng):
    """Return the regimes and the values of the common noise, each [T, B]. Without noise the values are 0."""
    regimes = np.zeros((steps, paths), int)
    if case.mix["noise"] == "none":
        return regimes, np.zeros((steps, paths))
    if case.mix["noise"] == "gaussian":
        return regimes, math.sqrt(case.variance) * rng.standard_normal((steps, paths))
    if case.mix["noise"] == "iid":
        return regimes, rng.choice(case.noise_values, (steps, paths), p=case.noise_probabilities)
    probabilities = np.tile(case.first_regime, (paths, 1))
    for t in range(steps):
        regimes[t] = rng.multinomial(1, probabilities).argmax(axis=1)
        probabilities = case.regime_matrix[regimes[t]]
    return regimes, case.noise_values[regimes]


def simulate(case, policy, starts, seed, n_agents=None, steps=None, noise=None):
    """Run a path from each of the laws `starts` [B, S]. One seed gives every policy the same common noise."""
    rng = np.random.default_rng(seed)
    weights = step_weights(case, steps)
    regimes, z = noise or draw_noise(case, len(weights), len(starts), rng)
    mu = starts if n_agents is None else rng.multinomial(n_agents, starts) / n_agents
    costs, spent = np.zeros((2, len(starts)))
    use, loads = [], []
    for t, weight in enumerate(weights):
        times = np.full(len(starts), t)
        kernels = policy(mu, t, regimes[t], spent)
        if n_agents is None:
            nu = mu[:, :, None] * kernels
        else:
            acting = choose_actions(case, np.rint(mu * n_agents).astype(int), kernels, rng)
            nu = acting / n_agents
        law = nu if case.mix["interaction"] == "joint" else mu
        costs += weight * (nu * case.cost(law, z[t], times)).sum(axis=(1, 2))
        transition = case.transition(law, z[t], times)
        if n_agents is None:
            mu = np.einsum("bsa,bsan->bn", nu, transition)
        else:
            mu = rng.multinomial(acting, transition).sum(axis=(1, 2)) / n_agents
        use.append(nu[:, :, 1:].sum(axis=(1, 2)))
        loads.append(mu @ case.cap_weights)
        spent = spent + use[-1]
    if len(weights) == case.horizon:
        costs += case.discount**case.horizon * (mu * case.terminal_cost(mu)).sum(axis=1)
    return Run(costs, np.array(use), np.array(loads))


def choose_actions(case, counts, kernels, rng):
    """Return how many agents of each state take each action, [B, S, A].

    Without a budget each agent draws its own. Under one, systematic sampling rounds the expected numbers of those who
    use it, so that their total is rounded too.
    """
    if case.mix["budget"] == "none":
        return rng.multinomial(counts, kernels / kernels.sum(axis=2, keepdims=True))
    expected = (counts[:, :, None] * kernels)[:, :, 1:]
    offsets = rng.uniform(1e-6, 1 - 1e-6, (len(counts), 1))
    running_totals = np.floor(expected.reshape(len(counts), -1).cumsum(axis=1) + offsets)
    users = np.diff(running_totals, axis=1, prepend=0).astype(int).reshape(expected.shape)
    return np.concatenate([(counts - users.sum(axis=2))[:, :, None], users], axis=2)


def simple_kernels(case, count=36):
    """Return constant kernels [count, S, A] that keep `allowed` and `observed`: pure ones, and some mixed ones."""
    rng = np.random.default_rng(0)
    n_actions = case.allowed.shape[1]
    same_for_all = [np.tile(row, (len(case.allowed), 1)) for row in np.eye(n_actions)]
    drawn = (rng.random(case.allowed.shape) ** sharpness for sharpness in itertools.cycle([200, 200, 2]))
    odds = np.array([*same_for_all, *itertools.islice(drawn, count - n_actions)])
    odds = (odds[:, case.labels] + 1e-300) * case.allowed
    return odds / odds.sum(axis=2, keepdims=True)


def holding(case, kernels):
    """Return the policy that holds a kernel, or one for each path, and mixes in an action to keep the budget."""
    idle, busy = np.eye(case.allowed.shape[1])[:2]

    def policy(mu, t, regimes, spent):
        held = np.broadcast_to(kernels, (len(mu), *case.allowed.shape))
        use = (mu[:, :, None] * held)[:, :, 1:].sum(axis=(1, 2))[:, None, None]
        limit = np.reshape(case.budget_left(t, spent), (-1, 1, 1))
        share_kept = np.minimum(use, limit) / np.maximum(use, 1e-300)
        held = share_kept * held + (1 - share_kept) * idle
        if case.mix["budget"] == "exact":
            share_added = np.maximum(limit - use, 0) / np.maximum(1 - use, 1e-300)
            held = (1 - share_added) * held + share_added * busy
        return held

    return policy


def simulate_each(case, kernels, starts, seed, n_agents=None):
    """Return a `Run` for each constant kernel. They run as one batch, on the same common noise."""
    count = len(kernels)
    rng = np.random.default_rng(seed)
    noise = draw_noise(case, len(step_weights(case)), len(starts), rng)
    policy = holding(case, kernels.repeat(len(starts), axis=0))
    shared_noise = tuple(np.tile(each, count) for each in noise)
    run = simulate(case, policy, np.tile(starts, (count, 1)), rng, n_agents, noise=shared_noise)
    return [Run(*parts) for parts in zip(*(np.split(each, count, axis=-1) for each in run), strict=True)]
