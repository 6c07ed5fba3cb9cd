"""Small continuous models, and plain answers for them that share no code with the library."""

import numpy as np
from scipy import stats

import mfrl

PLANE = {
    "domain": mfrl.Box([-2, -2], [2, 2]),
    "actions": mfrl.Box([-3, -3], [3, 3]),
    "cost": lambda x, a, law, z, t: (a**2 / 2 + x**2).sum(axis=0),
    "start": stats.multivariate_normal([0.3, 0], 0.1),
    "dt": 0.25,
    "horizon": 4,
}


def model_with(**changes):
    arguments = {
        "domain": mfrl.Box(-3, 3),
        "actions": mfrl.Box(-4, 4),
        "drift": lambda x, a, law, z, t: a,
        "volatility": 0.4,
        "cost": lambda x, a, law, z, t: a**2 / 2 + x**2 + (x - law.mean) ** 2,
        "start": stats.norm(0.5, 0.3),
        "discount": 1,
        "dt": 0.2,
        "horizon": 6,
    }
    return mfrl.ContinuousModel(**arguments | changes)


def riccati(A, B, Q, R, discount, steps, terminal=0.0):
    """Return the gains and the value weights of the scalar regulator, from the first step to the last."""
    values, gains = [terminal], []
    for _ in range(steps):
        P = discount * values[0]
        gains.insert(0, P * A * B / (R + P * B**2))
        values.insert(0, Q + P * A * (A - B * gains[0]))
    return np.array(gains), np.array(values)


class ScalarLQ:
    """x' = A x + B a + A_bar mean + B_bar (mean action) + noises, at the cost x² + a² + Q_bar mean²."""

    def __init__(self, A=0.8, A_bar=0.0, B_bar=0.0, Q_bar=1.0, common=0.0, discount=1.0, horizon=6):
        self.A, self.A_bar, self.B_bar, self.Q_bar, self.common = A, A_bar, B_bar, Q_bar, common
        self.discount, self.horizon, self.steps = discount, horizon, horizon or 25
        planned = horizon or 200
        self.K, _ = riccati(A, 0.5, 1, 1, discount, planned)
        self.L, _ = riccati(A + A_bar, 0.5 + B_bar, 1 + Q_bar, 1, discount, planned)

    def model(self, **changes):
        def drift(x, a, law, z, t):
            change = (self.A - 1) * x + 0.5 * a + (0 if z is None else z)
            if self.A_bar:
                change = change + self.A_bar * law.mean
            return change + self.B_bar * law.action_mean if self.B_bar else change

        return model_with(
            drift=drift,
            volatility=0.2,
            cost=lambda x, a, law, z, t: x**2 + a**2 + self.Q_bar * law.mean**2,
            dt=1,
            discount=self.discount,
            horizon=self.horizon,
            common_noise=mfrl.GaussianNoise(self.common**2) if self.common else None,
            **changes,
        )

    def cost(self, act, n_agents):
        rng = np.random.default_rng(0)
        episodes = 30 if self.common or n_agents < 100 else 1
        total = 0
        for _ in range(episodes):
            x = rng.normal(0.5, 0.3, n_agents)
            for t in range(self.steps):
                a = act(x, t)
                total += self.discount**t * np.mean(x**2 + a**2 + self.Q_bar * x.mean() ** 2)
                shared = self.A_bar * x.mean() + self.B_bar * a.mean() + self.common * rng.normal()
                x = self.A * x + 0.5 * a + shared + 0.2 * rng.normal(size=n_agents)
        return total / episodes

    def excess(self, model, policy, n_agents=5000):
        """Return by what share a policy costs more than the optimal gains, on the same random numbers."""
        least = self.cost(lambda x, t: -self.K[t] * (x - x.mean()) - self.L[t] * x.mean(), n_agents)
        return self.cost(lambda x, t: mfrl.assign(model, policy, x, t=t, seed=t), n_agents) / least - 1
