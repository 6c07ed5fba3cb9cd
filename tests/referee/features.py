"""Draws a case from a seed. A feature takes a case and a generator, and makes the case awkward in one way."""

import zlib

import numpy as np

from referee.cases import Case, Limit, Term
from referee.forms import FORMS, IDLE_TERMS

FEATURES = []


def feature(chance, when=lambda case: True):
    return lambda function: FEATURES.append((function, chance, when)) or function


def generator(seed, name):
    """A stream for each name, so that a new feature or check leaves the others' draws as they are."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def draw(seed, restated=True):
    """The case, and if `restated` then in some of the equivalent forms."""
    rng = generator(seed, "plain")
    n_states, n_actions = rng.integers(2, 7), rng.integers(2, 4)
    case = Case(
        _moves(rng, n_states, n_actions)[None],
        rng.random((1, n_states, n_actions)),
        rng.dirichlet(np.ones(n_states)),
        discount=rng.choice([0.8, 1]),
        horizon=int(rng.choice([1, 3, 5, 12, 30])),
    )
    for function, chance, when in FEATURES:
        rng = generator(seed, function.__name__)
        if rng.random() < chance and when(case) and (restated or function not in FORMS):
            case = function(case, rng).but(features=(*case.features, function.__name__))
    return case


def _moves(rng, n_states, n_actions):
    moves = rng.dirichlet(np.full(n_states, rng.choice([0.05, 0.3, 2])), (n_states, n_actions))
    moves[moves < 1e-6] = 0  # HiGHS drops tiny coefficients.
    return moves / moves.sum(axis=2, keepdims=True)


def _with_terms(case, shape, sets, size, knee=1.0):
    return case.but(terms=case.terms + tuple(Term(shape, who, size, knee) for who in sets))


def _states(case):
    return [np.outer(row, np.ones(case.shape[1])) for row in np.eye(case.shape[0])]


def _action(case, rng):
    return np.outer(np.ones(case.shape[0]), np.eye(case.shape[1])[rng.integers(1, case.shape[1])])


def _somebody(case, rng):
    return _action(case, rng) if rng.random() < 0.5 else _states(case)[rng.integers(case.shape[0])]


def _is_uneven(case):
    return "symmetry" not in case.features


# The objective


@feature(0.3)
def no_end(case, rng):
    return case.but(horizon=None, discount=rng.choice([0.5, 0.8, 0.9, 0.99, 0.9999]))


@feature(0.12)
def long_horizon(case, rng):
    return case.but(horizon=int(rng.choice([120, 365])), discount=rng.choice([0.8, 0.95, 1]))


@feature(0.12)
def average(case, rng):
    return case.but(horizon=None, discount=1)


# The moves


@feature(0.12)
def symmetry(case, rng):
    """Like places, to which the actions lead."""
    size = min(case.shape[0], 4)
    costs = rng.choice([0, 0.02, 0.1]) * (1 - np.eye(size))
    case = case.but(
        moves=np.tile(np.eye(size), (1, size, 1, 1)), costs=costs[None], start=np.ones(size) / size
    )
    return _with_terms(case, "crowding", _states(case), rng.choice([-1, -1, 1]))


@feature(0.15, _is_uneven)
def periodic(case, rng):
    """Everybody goes from the even states to the odd ones, and back."""
    parity = np.arange(case.shape[0]) % 2
    moves = (case.moves + 0.01) * (parity[:, None, None] != parity)
    return case.but(moves=moves / moves.sum(axis=3, keepdims=True))


@feature(0.15, _is_uneven)
def multichain(case, rng):
    """Nobody leaves the last state, nor enters it but from the first."""
    moves = case.moves + 0.01
    moves[:, 1:, :, -1], moves[:, 0, 0, -1], moves[:, -1] = 0, 0, np.eye(case.shape[0])[-1]
    return case.but(moves=moves / moves.sum(axis=3, keepdims=True))


@feature(0.3, _is_uneven)
def empty_states(case, rng):
    return case.but(start=np.eye(case.shape[0])[0])


@feature(0.08, lambda case: _is_uneven(case) and not case.average)
def contagion(case, rng):
    return case.but(contagion=(np.eye(case.shape[0])[-1], _moves(rng, *case.shape)))


# The costs


@feature(0.25, _is_uneven)
def crowding(case, rng):
    return _with_terms(case, "crowding", _states(case) if rng.random() < 0.5 else [_action(case, rng)], 1)


@feature(0.1, _is_uneven)
def steep_term(case, rng):
    return _with_terms(case, "steep", [_action(case, rng)], 0.3, rng.choice([0.01, 0.2]))


@feature(0.08, _is_uneven)
def kink(case, rng):
    return _with_terms(case, "kink", [_somebody(case, rng)], 2, rng.uniform(0.1, 0.4))


@feature(0.04, _is_uneven)
def capacities(case, rng):
    """A kink in each state's own share."""
    return _with_terms(
        case, "kink", _states(case), rng.uniform(0.5, 2), rng.uniform(0.5, 1.5) / case.shape[0]
    )


@feature(0.06, _is_uneven)
def penalty(case, rng):
    return _with_terms(case, "penalty", [_action(case, rng)], rng.choice([1, 100]), rng.uniform(0.1, 0.4))


@feature(0.06, _is_uneven)
def concave(case, rng):
    return _with_terms(case, "crowding", _states(case), -rng.uniform(0.2, 1))


@feature(0.03, _is_uneven)
def fee(case, rng):
    """For any use at all of an action that is otherwise the best."""
    who = _action(case, rng)
    return _with_terms(case.but(costs=case.costs - who), "fee", [who], 3)


@feature(0.3, lambda case: _is_uneven(case) and "fee" not in case.features)
def budget(case, rng):
    usage = np.outer(np.ones(case.shape[0]), np.arange(case.shape[1]) > 0)
    limit = Limit(usage, rng.choice([0.1, 0.3, 0.5]), bool(rng.random() < 0.4))
    return case.but(costs=case.costs - 0.3 * usage, budgets=(limit,))


# What is random


def _with_noise(case, rng, chain, costs):
    """Unless agents are alone, the independent answer is a tree, which must be short."""
    moves = case.moves[0] if rng.random() < 0.5 else _moves(rng, *case.shape)
    case = case.but(moves=np.stack([case.moves[0], moves]), costs=np.stack([case.costs[0], costs]))
    if rng.random() < 0.5:
        chain = np.array([chain[0], chain[0]])
        case = case.but(iid=True)
    return case.but(chain=np.array(chain), horizon=case.horizon if case.alone else min(case.steps, 5))


@feature(0.12, _is_uneven)
def noise(case, rng):
    return _with_noise(case, rng, rng.dirichlet([3, 3], 2), rng.random(case.shape))


@feature(0.15, lambda case: _is_uneven(case) and not case.noisy)
def rare_noise(case, rng):
    chance = rng.choice([1e-5, 5e-4])
    ruin = rng.random((case.shape[0], 1)) / chance
    return _with_noise(case, rng, [[1 - chance, chance], [0.9, 0.1]], case.costs[0] + ruin)


@feature(0.3, lambda case: case.shape[0] <= 3 and not (case.noisy or case.budgets or case.steps > 400))
def few_agents(case, rng):
    return case.but(agents=int(rng.integers(2, 4)))


@feature(0.03)
def solved(case, rng):
    """Marks the few cases that `solve` gets even if it may have to train a network."""
    return case


for form in FORMS:
    feature(0.07, lambda case, form=form: not (form in IDLE_TERMS and case.noisy and case.steps > 5))(form)
