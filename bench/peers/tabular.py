"""Tables in batched NumPy, QuantEcon's solver, and Q-learning in Numba."""

import itertools
import math

import numba
import numpy as np
import scipy.sparse
from quantecon.markov import DiscreteDP


class Grid:
    def __init__(self, n_states, resolution):
        self.n_states, self.resolution = n_states, resolution
        self.size = math.comb(resolution + n_states - 1, n_states - 1)
        self.offsets = np.array(
            [[math.comb(x + k - 1, k) for x in range(resolution + 2)] for k in range(n_states - 1, 0, -1)]
        )

    def rank(self, tails):
        return self.size - 1 - sum(row[tails[:, i]] for i, row in enumerate(self.offsets))

    def points(self):
        counts = np.indices((self.resolution + 1,) * (self.n_states - 1)).reshape(self.n_states - 1, -1).T
        rest = self.resolution - counts.sum(axis=1)
        return np.column_stack([counts, rest])[rest >= 0] / self.resolution

    def nearest(self, laws):
        scaled = laws * self.resolution
        counts = scaled.astype(np.int64)
        missing = self.resolution - counts.sum(axis=1, keepdims=True)
        order = np.argsort(counts - scaled, axis=1, kind="stable")
        extra = np.empty_like(counts)
        np.put_along_axis(extra, order, np.arange(self.n_states) < missing, axis=1)
        return self.rank((counts + extra)[:, :0:-1].cumsum(axis=1)[:, ::-1])

    def barycentric(self, laws):
        tails = np.minimum(laws[:, :0:-1].cumsum(axis=1)[:, ::-1], 1) * self.resolution
        base = np.minimum(tails.astype(np.int64), self.resolution - 1)
        fractions = tails - base
        order = np.argsort(-fractions, axis=1, kind="stable")
        steps = -np.diff(self.offsets)[np.arange(self.n_states - 1), base]
        indices = np.column_stack([self.rank(base), np.take_along_axis(steps, order, axis=1)]).cumsum(axis=1)
        return indices, -np.diff(np.take_along_axis(fractions, order, axis=1), prepend=1, append=0)


def tables(model, resolution):
    """Costs [G, C], indices and weights [G, C, S] for the pure controls, from the model's own functions."""
    n_states, n_actions = model.n_states, model.n_actions
    grid = Grid(n_states, resolution)
    mu = grid.points()
    controls = np.eye(n_actions)[list(itertools.product(range(n_actions), repeat=n_states))]
    nu = (mu[:, None, :, None] * controls).reshape(len(mu), len(controls), -1)
    law = mu
    if model.interaction == "joint":
        nu = nu.reshape(-1, 1, n_states * n_actions)
        law = nu.reshape(-1, n_states, n_actions)
    cost = np.broadcast_to(model.cost(law, None), (len(law), n_states, n_actions))
    costs = nu @ cost.reshape(len(law), -1, 1)
    next_laws = nu @ model.transition(law, None).reshape(len(law), -1, n_states)
    indices, weights = grid.barycentric(next_laws.reshape(-1, n_states))
    shape = (len(mu), len(controls))
    return costs.reshape(shape), indices.reshape(*shape, -1), weights.reshape(*shape, -1)


def sparse_tables(model, resolution):
    costs, indices, weights = tables(model, resolution)
    rows = np.arange(0, indices.size + 1, model.n_states)
    return costs, scipy.sparse.csr_matrix(
        (weights.ravel(), indices.ravel(), rows), shape=(costs.size, len(costs))
    )


def sweeper(model, resolution, values):
    costs, moves = sparse_tables(model, resolution)
    return lambda: (costs + (moves @ (model.discount * values)).reshape(costs.shape)).min(axis=1)


def solve(model, resolution):
    costs, moves = sparse_tables(model, resolution)
    points, controls = costs.shape
    pairs = np.repeat(np.arange(points), controls), np.tile(np.arange(controls), points)
    problem = DiscreteDP(-costs.ravel(), moves, model.discount, *pairs)
    # QuantEcon's value is within epsilon / 2 of the fixed point.
    return -problem.solve("modified_policy_iteration", epsilon=2e-8, max_iter=10_000).v


@numba.njit
def async_trajectory(costs, indices, weights, discount, episodes, length, epsilon, exponent):
    np.random.seed(0)  # noqa: NPY002 - Numba's own generator, which is its fastest.
    points, controls, corners = indices.shape
    q, visits, values = np.zeros(costs.shape), np.zeros(costs.shape, np.int64), np.zeros(points)
    for _ in range(episodes):
        point = np.random.randint(points)  # noqa: NPY002
        for _ in range(length):
            explores = np.random.random() < epsilon  # noqa: NPY002
            control = np.random.randint(controls) if explores else q[point].argmin()  # noqa: NPY002
            future, reached, draw = 0.0, point, np.random.random()  # noqa: NPY002
            for corner in range(corners):
                vertex, weight = indices[point, control, corner], weights[point, control, corner]
                future += weight * values[vertex]
                if draw >= 0:
                    reached = vertex
                draw -= weight
            visits[point, control] += 1
            target = costs[point, control] + discount * future
            q[point, control] += visits[point, control] ** -exponent * (target - q[point, control])
            values[point] = q[point].min()
            point = reached
    return values


def nearest_tables(model, resolution):
    """Costs and next points, [G, C]."""
    grid, (costs, indices, weights) = Grid(model.n_states, resolution), tables(model, resolution)
    laws = np.einsum("gcv,gcvs->gcs", weights, grid.points()[indices])
    return costs, grid.nearest(laws.reshape(-1, model.n_states)).reshape(costs.shape)


def sync_full(costs, targets, discount, iterations, rate):
    q = np.zeros(costs.shape)
    for _ in range(iterations):
        q += rate * (costs + discount * q.min(axis=1)[targets] - q)
    return q.min(axis=1)


def sync_greedy(costs, targets, discount, iterations, rate, epsilon):
    q, rows, rng = np.zeros(costs.shape), np.arange(len(costs)), np.random.default_rng(0)
    for _ in range(iterations):
        best = q.argmin(axis=1)
        picks = np.where(rng.random(len(q)) < epsilon, rng.integers(q.shape[1], size=len(q)), best)
        target = costs[rows, picks] + discount * q[rows, best][targets[rows, picks]]
        q[rows, picks] += rate * (target - q[rows, picks])
    return q.min(axis=1)
