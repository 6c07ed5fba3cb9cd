"""Unlike models with simulated logs, and their exact answers in plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import mfrl
from mfrl.records.cross_validate import leads_with_caution


def wear(rng):
    size = rng.integers(8, 30)
    moves, states, jumps = np.zeros((size, 2, size)), np.arange(size), rng.dirichlet([4, 4, 1])
    for jump, chance in enumerate(jumps):
        np.add.at(moves, (states, 0, np.minimum(states + jump, size - 1)), chance)
        moves[:, 1, jump] = chance
    return moves, np.c_[(states / size) ** 2, np.full(size, rng.uniform(0.5, 2))]


def queue(rng):
    size, arrival = rng.integers(6, 20), rng.uniform(0.2, 0.5)
    moves, states = np.zeros((size, 3, size)), np.arange(size)
    for action, rate in enumerate(np.sort(rng.uniform(0.1, 0.8, 3))):
        service = rate * (1 - 0.5 * states / size)
        up, down = arrival * (1 - service), service * (1 - arrival)
        for jump, chance in ((1, up), (-1, down), (0, 1 - up - down)):
            np.add.at(moves, (states, action, np.clip(states + jump, 0, size - 1)), chance)
    return moves, states[:, None] / size + [0, 0.1, 0.25]


def dense(rng):
    size, actions = rng.integers(3, 9), rng.integers(2, 4)
    return rng.dirichlet(np.full(size, rng.choice([0.3, 1, 3])), (size, actions)), rng.random((size, actions))


def scattered(rng, size=None):
    size, actions = size or rng.integers(10, 30), rng.integers(2, 5)
    moves = np.zeros((size, actions, size))
    for row in moves.reshape(-1, size):
        row[rng.choice(size, 3, replace=False)] = rng.dirichlet(np.ones(3))
    return moves, rng.random((size, 1)) + 0.2 * rng.random(actions)


def ward(rng, size=None):
    """Treatments of small effect, on states in no order. The last two states absorb."""
    size, actions = size or rng.integers(10, 30), rng.integers(3, 7)
    severity = rng.random(size)
    logits = -20 * (severity[:, None, None] - severity) ** 2 + 0.5 * rng.standard_normal(
        (size, actions, size)
    )
    moves = np.zeros((size + 2, actions, size + 2))
    risk = 0.15 * severity[:, None] ** 3 * np.exp(0.3 * rng.standard_normal((size, actions)))
    moves[:size, :, size], moves[:size, :, size + 1] = risk, 0.15 * (1 - severity[:, None]) ** 2
    moves[:size, :, :size] = np.exp(logits) / np.exp(logits).sum(axis=2, keepdims=True)
    moves[:size, :, :size] *= 1 - moves[:size, :, size:].sum(axis=2, keepdims=True)
    moves[size, :, size] = moves[size + 1, :, size + 1] = 1
    return moves, np.outer(np.arange(size + 2) == size, np.ones(actions))


def breakdown(rng):
    """Rare failures, which cost much."""
    moves, risks = np.zeros((5, 2, 5)), np.sort(rng.uniform(0.002, 0.05, 4))
    for state, risk in enumerate(risks):
        moves[state, 0, [state, 4]] = 0.8 - risk, risk
        moves[state, 0, min(state + 1, 3)] += 0.2
        moves[state, 1, 0] += 0.7
        moves[state, 1, state] += 0.3
    moves[4, 0, 4], moves[4, 1, [0, 4]] = 1, (0.3, 0.7)
    return moves, np.array([[0, 0.6]] * 4 + [[5, 6]])


KINDS = (wear, queue, dense, scattered, ward, breakdown)


def moves_of(model, mu=None, z=None):
    """[S, A, S], of a model without interaction."""
    size, actions = model.n_states, model.n_actions
    each = [model.step(np.eye(size), np.eye(actions)[[action] * size], z) for action in range(actions)]
    return np.stack(each, axis=1)


def values(moves, cost, discount, kernel):
    chain = np.einsum("sa,sat->st", kernel, moves)
    return np.linalg.solve(np.eye(len(moves)) - discount * chain, (kernel * cost).sum(axis=1))


def policy_iteration(model, seed=None):
    moves, kernel = moves_of(model), np.eye(model.n_actions)[np.zeros(model.n_states, int)]
    for _ in range(30):
        q = model.cost + model.discount * moves @ values(moves, model.cost, model.discount, kernel)
        kernel, before = np.eye(model.n_actions)[q.argmin(axis=1)], kernel
        if (kernel == before).all():
            break
    return SimpleNamespace(policy=kernel)


def visits(moves, habit, start, n_agents, horizon, rng, longest_waits=None):
    """A log as a dict of columns, simulated in plain NumPy.

    At each visit the next one is set, 1 to `longest_waits[state]` steps later. Until then the action is 0.
    """

    def sample(laws):
        return (rng.random((len(laws), 1)) > laws.cumsum(axis=1)[:, :-1]).sum(axis=1)

    habit, longest = (
        np.asarray(habit),
        np.broadcast_to(1 if longest_waits is None else longest_waits, len(moves)),
    )
    states, due, parts = sample(np.tile(start, (n_agents, 1))), np.zeros(n_agents, int), []
    for time in range(horizon):
        seen = np.flatnonzero(due == time)
        actions = np.zeros(n_agents, int)
        actions[seen] = sample(habit[states[seen]])
        due[seen] += rng.integers(1, longest[states[seen]] + 1)
        parts.append([seen, np.full(len(seen), time), states[seen], actions[seen]])
        states = sample(moves[states, actions])
    return dict(zip(("agent", "time", "state", "action"), np.concatenate(parts, axis=1), strict=True))


MACHINES = np.stack(
    [[[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]], [[1, 0, 0], [0.9, 0.1, 0], [0.7, 0, 0.3]]], axis=1
)
MACHINE_COSTS = np.add.outer([0, 0.3, 2], [0, 1.0])
HABIT = [[0.9, 0.1], [0.7, 0.3], [0.5, 0.5]]


def machine_model(moves=None, actions=2, **options):
    options = {"cost": MACHINE_COSTS[:, :actions], "discount": 0.9, "starts": [1, 0, 0]} | options
    return mfrl.FiniteModel(["good", "worn", "broken"], ["run", "repair"][:actions], moves, **options)


def machine_log(moves=MACHINES, habit=HABIT, n_agents=500, horizon=24, seed=0, longest_waits=None):
    """A frame of indices, sorted by agent and time."""
    log = visits(moves, habit, [1, 0, 0], n_agents, horizon, np.random.default_rng(seed), longest_waits)
    return pd.DataFrame(log).sort_values(["agent", "time"], ignore_index=True)


def with_failure(moves, cost, start, rng):
    """The same with one more state, which is absorbing and costly."""
    size, actions = cost.shape
    risks = rng.uniform(0, 0.06, (size, 1, 1)) * rng.uniform(0.2, 1, (1, actions, 1))
    extended = np.zeros((size + 1, actions, size + 1))
    extended[:size, :, :size], extended[:size, :, size:], extended[size, :, size] = (
        (1 - risks) * moves,
        risks,
        1,
    )
    return extended, np.r_[cost, np.full((1, actions), 2 * cost.max())], np.r_[start, 0]


def fixed_rule(moves, cost, discount, rng):
    """A rule of thumb: the optimal actions, but another one in a stretch of the states."""
    size, actions = cost.shape
    rule = policy_iteration(mfrl.FiniteModel(size, actions, moves, cost, discount=discount)).policy.argmax(
        axis=1
    )
    first = rng.integers(size)
    rule[first : first + rng.integers(1, size)] = rng.integers(actions)
    return np.eye(actions)[rule]


def large(rng):
    """Hundreds of states on a line, with jumps that differ a little between states, and more between actions."""
    size, actions = rng.integers(100, 250), rng.integers(3, 7)
    moves, states = np.zeros((size, actions, size)), np.arange(size)
    usual = rng.dirichlet(np.full(7, 3), actions)
    for action in range(actions):
        chances = rng.dirichlet(rng.choice([3, 30]) * 7 * usual[action], size)
        for jump in range(7):
            np.add.at(
                moves, (states, action, np.clip(states + 3 * (jump - 3), 0, size - 1)), chances[:, jump]
            )
    return moves, states[:, None] / size + 0.02 * rng.random(actions)


def large_scattered(rng):
    """Hundreds of states in no order, so that no row says anything about another."""
    return scattered(rng, rng.integers(100, 250))


def large_ward(rng):
    return ward(rng, rng.integers(100, 250))


LARGE_KINDS = (large, large_scattered, large_ward)
KEEPINGS = ("regular", "fixed rule", "uneven", "exits", "seasons")
LARGE_AND_THIN = "large and thin"


def seasonal_log(moves, habit, start, n_agents, horizon, rng):
    """A log in which each step's moves are off by a shock that all agents share, with `moves` as their mean."""
    states, parts = rng.choice(len(start), n_agents, p=start), []
    halfway = (moves.cumsum(axis=2) - moves / 2) < 0.5
    tilt = moves * (halfway - (moves * halfway).sum(axis=2, keepdims=True))
    for time in range(horizon):
        actions = (rng.random((n_agents, 1)) > habit[states].cumsum(axis=1)[:, :-1]).sum(axis=1)
        parts.append([np.arange(n_agents), np.full(n_agents, time), states, actions])
        chances = (moves + rng.uniform(-0.8, 0.8) * tilt)[states, actions]
        states = (rng.random((n_agents, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return dict(zip(("agent", "time", "state", "action"), np.concatenate(parts, axis=1), strict=True))


def trial(
    seed,
    sizes=((10, 10), (30, 15), (100, 20), (500, 20), (3000, 30)),
    discounts=(0.8, 0.9, 0.95),
    keeping="regular",
):
    """The verdict that a report would lead with on one log, and the truth."""
    kinds = KINDS
    if keeping == LARGE_AND_THIN:  # About 3, 6 and 15 rows for each state and action.
        kinds, sizes = LARGE_KINDS, ((400, 5), (400, 10), (1000, 10))
    rng, kind = np.random.default_rng(seed), kinds[seed % len(kinds)]
    (moves, cost), (agents, steps) = kind(rng), sizes[seed // len(kinds) % len(sizes)]
    (size, actions), discount = cost.shape, rng.choice(discounts)
    start = (
        np.r_[np.ones(size - 2), 0, 0]
        if kind in (ward, large_ward)
        else 1.0 * (np.arange(size) < rng.choice([1, size]))
    )
    start /= start.sum()
    if keeping == "exits":
        moves, cost, start = with_failure(moves, cost, start, rng)
        size += 1
    model = mfrl.FiniteModel(size, actions, moves, cost, discount=discount, starts=[start])
    if keeping == "fixed rule":
        habit = fixed_rule(moves, cost, discount, rng)
    elif kind is wear:
        habit = np.tile([0.9, 0.1], (size, 1))
    else:
        habit = rng.dirichlet(np.full(actions, rng.choice([0.5, 5])), size)

    if keeping == "uneven":  # About as many rows, over three times as many steps.
        rows = visits(moves, habit, start, agents, 3 * steps, rng, longest_waits=rng.integers(2, 9, size))
        log = mfrl.read_log(rows, step=1, idle=0)
    elif keeping == "seasons":
        log = seasonal_log(moves, habit, start, agents, steps, rng)
    else:
        log = mfrl.simulate_agents(model, habit, start, n_agents=agents, horizon=steps, seed=seed)
    if keeping == "exits":
        is_alive = log["state"] < size - 1
        log = mfrl.read_log({title: column[is_alive] for title, column in log.items()}, exits=size - 1)
    fitted = mfrl.fit(model, log)
    found = mfrl.cross_validate(fitted, policy_iteration, seed=seed)
    is_cautious = leads_with_caution(found, fitted)
    found = found.cautious if is_cautious else found
    chosen = policy_iteration(fitted).policy
    return SimpleNamespace(
        kind=kind.__name__,
        rows=agents * steps,
        found=found,
        is_cautious=is_cautious,
        truth=np.mean([start @ values(moves, cost, discount, each) for each in found.policies]),
        logged=start @ values(moves, cost, discount, fitted.logged_policy),
        promise=start @ values(moves_of(fitted), cost, discount, chosen),
        chosen=start @ values(moves, cost, discount, chosen),
    )
