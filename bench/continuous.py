"""`solve` on continuous models, against exact optima, and beside `solve` on the same problems as a `ParticleModel`.

    python bench/continuous.py [--alone] [--more] [PART OF A NAME ...]

With `--alone` it leaves out the particle models, which take most of the time. With `--more` it takes 30
further scalar models with common noise, half of them with a horizon.

A policy's cost comes from a plain NumPy simulation in this file. For a linear-quadratic model, the optimal policy is
simulated on the same random numbers.
"""

import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats

import mfrl

SWARM_OPTIMUM = 2.0167  # By L-BFGS on 100 cells with free actions.


@dataclass
class LQ:
    """A linear-quadratic model in discrete time, with the matrices of `LQModel`, and a normal start."""

    matrices: dict
    deviation: float  # Of an agent's own noise in a step.
    common_deviation: float
    first_mean: np.ndarray
    first_deviation: float
    discount: float
    horizon: int | None
    most_state: float
    most_action: float
    terminal: float = 0

    def parts(self):
        dimensions = len(self.first_mean)
        names = ("A", "A_bar", "B", "B_bar", "Q", "Q_bar", "R", "R_bar", "N_bar")
        matrices = (np.asarray(self.matrices.get(name, 0), float) for name in names)
        return [matrix if matrix.ndim else matrix * np.eye(dimensions) for matrix in matrices]

    def step(self, x, a, mean, action_mean):
        """Return the next position's mean and the cost, for arrays whose first axis is the coordinate."""
        A, A_bar, B, B_bar, Q, Q_bar, R, R_bar, N_bar = self.parts()

        def times(matrix, vector):
            return np.tensordot(matrix, vector, 1) if matrix.any() else 0

        def form(matrix, left, right):
            return (left * times(matrix, right)).sum(axis=0)

        moved = times(A, x) + times(A_bar, mean) + times(B, a) + times(B_bar, action_mean)
        cost = form(Q, x - mean, x - mean) + form(Q + Q_bar, mean, mean) + 2 * form(N_bar, mean, action_mean)
        return moved, cost + form(R, a - action_mean, a - action_mean) + form(
            R + R_bar, action_mean, action_mean
        )

    def box(self, bound):
        return mfrl.Box(-bound * np.ones(len(self.first_mean)), bound)

    def options(self):
        noise = mfrl.GaussianNoise(self.common_deviation**2) if self.common_deviation else None
        return {"discount": self.discount, "horizon": self.horizon, "common_noise": noise}

    def continuous(self):
        A, A_bar, B, B_bar = self.parts()[:4]

        def drift(x, a, law, z, t):
            change = np.tensordot(A, x, 1) - x + np.tensordot(B, a, 1) + (0 if z is None else z)
            change = change + np.tensordot(A_bar, law.mean, 1) if A_bar.any() else change
            return change + np.tensordot(B_bar, law.action_mean, 1) if B_bar.any() else change

        return mfrl.ContinuousModel(
            self.box(self.most_state),
            self.box(self.most_action),
            drift,
            self.deviation,
            lambda x, a, law, z, t: self.step(x, a, law.mean, law.action_mean)[1],
            start=stats.multivariate_normal(self.first_mean, self.first_deviation**2),
            terminal_cost=(lambda x, law: self.terminal * (x**2).sum(axis=0)) if self.terminal else None,
            **self.options(),
        )

    def particles(self):
        def step(x, a):
            x, a = np.moveaxis(x, 2, 0), np.moveaxis(a, 2, 0)
            return self.step(x, a, x.mean(axis=2, keepdims=True), a.mean(axis=2, keepdims=True))

        def move(x, a, mu, z, rng):
            moved = step(x, a)[0] + (0 if z is None else z[:, None])
            return np.moveaxis(moved, 0, 2) + self.deviation * rng.standard_normal(x.shape)

        dimensions = len(self.first_mean)
        edges = np.linspace(-self.most_state, self.most_state, 25 if dimensions == 1 else 13)
        law = np.ones(1)
        for mean in self.first_mean:
            law = np.outer(law, np.diff(stats.norm.cdf(edges, mean, self.first_deviation))).ravel()
        return mfrl.ParticleModel(
            [edges] * dimensions,
            self.box(self.most_action),
            move,
            lambda x, a, mu, z: step(x, a)[1],
            starts=law / law.sum(),
            terminal_cost=(lambda x, mu: self.terminal * (x**2).sum(axis=2)) if self.terminal else None,
            **self.options(),
        )

    def excess(self, act):
        """Return by what share the rule `act(positions [N, d], t)` costs more than the optimum."""
        exact = mfrl.LQModel(**self.matrices, discount=self.discount, initial_mean=self.first_mean)
        gains = exact.solve(self.horizon, self.terminal)

        def optimal(x, t):
            K, L = (gains.K[t], gains.L[t]) if self.horizon else (gains.K, gains.L)
            return -(x - x.mean(axis=0)) @ K.T - x.mean(axis=0) @ L.T

        return self.cost(act) / self.cost(optimal) - 1

    def cost(self, act):
        rng = np.random.default_rng(0)
        episodes, n_agents = (100, 2000) if self.common_deviation else (1, 1_000_000)
        total = 0
        for _ in range(episodes):
            x = rng.normal(self.first_mean, self.first_deviation, (n_agents, len(self.first_mean)))
            for t in range(self.horizon or 60):
                a = act(x, t)
                moved, cost = self.step(x.T, a.T, x.mean(axis=0)[:, None], a.mean(axis=0)[:, None])
                total += self.discount**t * cost.mean()
                x = moved.T + self.common_deviation * rng.normal() + self.deviation * rng.normal(size=x.shape)
            total += self.discount ** (t + 1) * self.terminal * (x**2).sum(axis=1).mean()
        return total / episodes


def scalar(seed, horizon=None):
    rng = np.random.default_rng(seed)
    names = ("A", "A_bar", "B", "B_bar", "Q", "Q_bar", "R", "R_bar")
    matrices = dict(
        zip(
            names,
            rng.uniform([0.3, -0.3, 0.3, 0, 0.2, 0, 0.2, 0], [0.9, 0.5, 1, 0.5, 1, 1, 1, 1]),
            strict=True,
        )
    )
    own, common, mean = rng.uniform([0.1, 0.1, -0.7], [0.3, 0.3, 0.7])
    return LQ(matrices, own, common, np.array([mean]), 0.4, 0.9, horizon, 3, 3)


def plane(**interaction):
    matrices = {
        "A": [[0.9, 0.2], [-0.1, 0.85]],
        "B": [[0.3, 0], [0.1, 0.3]],
        "Q": 0.5,
        "Q_bar": [[1, 0.3], [0.3, 0.5]],
    }
    return LQ(
        matrices | {"R": 0.3} | interaction, 0.2, 0, np.array([0.8, -0.5]), 0.3, 1, 12, 2.5, 4, terminal=1
    )


DT = 1 / 16
TRADER = LQ(
    {"A": 1, "B": DT, "Q": DT, "R": DT / 2, "N_bar": -0.875 * DT},
    0.5 * DT**0.5,
    0,
    np.array([0.5]),
    0.3,
    1,
    16,
    4,
    5,
    0.15,
)
REVERTING = LQ(
    {"A": 0.98, "A_bar": 0.03, "B": 0.02, "Q": 0.02, "Q_bar": 0.03, "R": 0.01},
    0.06,
    0,
    np.array([1.0]),
    0.3,
    1,
    50,
    3,
    8,
)


class Swarm:
    def continuous(self):
        return mfrl.models.swarm()

    @staticmethod
    def cost_at(x, a, density):
        attraction = 2 * np.pi**2 * (np.sin(2 * np.pi * x) - np.cos(2 * np.pi * x) ** 2) + 2 * np.sin(
            2 * np.pi * x
        )
        return 0.01 * (a**2 / 2 - attraction + np.log(density))

    def particles(self):
        def cost(x, a, mu, z):
            return self.cost_at(x, a, 20 * np.take_along_axis(mu, np.minimum(20 * x, 19).astype(int), axis=1))

        def move(x, a, mu, z, rng):
            return (x + 0.01 * a + 0.1 * rng.standard_normal(x.shape)) % 1

        return mfrl.ParticleModel(np.linspace(0, 1, 21), mfrl.Box(-7, 7), move, cost, discount=1, horizon=100)

    def excess(self, act):
        """The density is moved exactly, on 400 cells, so there is no sampling error. It is a policy's only input."""
        x = (np.arange(400) + 0.5) / 400
        law, total = np.full(400, 1 / 400), 0
        for t in range(100):
            quantiles = np.interp(
                (np.arange(40_000) + 0.5) / 40_000, np.r_[0, law.cumsum()], np.linspace(0, 1, 401)
            )
            a = np.interp(x, quantiles, act(quantiles[:, None], t)[:, 0])
            total += law @ self.cost_at(x, a, 400 * law)
            moves = sum(np.exp(-((x + turn - (x + 0.01 * a)[:, None]) ** 2) / 0.02) for turn in (-1, 0, 1))
            law = law @ (moves / moves.sum(axis=1, keepdims=True))
        return total / SWARM_OPTIMUM - 1


class Trader(LQ):
    def continuous(self):
        return mfrl.models.trader()


PROBLEMS = {
    "swarm": Swarm(),
    "trader": Trader(**vars(TRADER)),
    "a line, whose drift reads the mean; 50 steps": REVERTING,
    **{f"scalar with common noise, seed {seed}": scalar(seed) for seed in range(5)},
    "scalar with common noise, 20 steps": scalar(5, horizon=20),
    "the plane": plane(),
    "the plane, whose drift reads the mean and the mean action": plane(A_bar=0.1, B_bar=0.1, R_bar=0.2),
}


def measure(problem, model):
    """Return the seconds of `solve`, its policy's excess over the optimum, and its warnings."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        solution = mfrl.solve(model, seed=0)
    seconds = time.perf_counter() - began
    bins = solution.policy.spec.box

    def act(x, t):
        inside = x.clip([edges[0] for edges in bins.edges], [edges[-1] for edges in bins.edges])
        law = np.histogramdd(inside, bins.edges)[0].ravel() / len(x)
        return solution.policy.at(x.reshape(-1, *bins.position_shape), law, t).reshape(x.shape)

    return seconds, problem.excess(act), solution.notes


if __name__ == "__main__":
    if "--more" in sys.argv:
        PROBLEMS = {f"seed {seed}": scalar(seed, [None, 15][seed % 2]) for seed in range(100, 130)}
    wanted = [argument for argument in sys.argv[1:] if not argument.startswith("--")] or [""]
    mfrl.solve(mfrl.models.trader(horizon=2), seed=0)  # This imports what both kinds of model need.
    print("| Problem | Over the optimum | Seconds | As a `ParticleModel` | Seconds |\n|---|--:|--:|--:|--:|")
    for name, problem in PROBLEMS.items():
        if any(part in name for part in wanted):
            seconds, excess, notes = measure(problem, problem.continuous())
            beside = " | "
            if "--alone" not in sys.argv:
                its_seconds, its_excess, _ = measure(problem, problem.particles())
                beside = f"{its_excess:.1%} | {its_seconds:.0f}"
            print(f"| {name} | {excess:.2%} | {seconds:.1f} | {beside} |", *notes, flush=True)
