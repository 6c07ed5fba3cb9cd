"""A swarm in the plane forms a ring, with any velocity and with five fixed moves: `python examples/swarm.py`."""

import sys

import numpy as np
from matplotlib import pyplot

import mfrl

EDGES = np.linspace(-1, 1, 11)
CENTRES = np.stack(np.meshgrid(*[(EDGES[1:] + EDGES[:-1]) / 2] * 2, indexing="ij"), axis=2).reshape(-1, 2)
RING = np.exp(-(((np.linalg.norm(CENTRES, axis=1) - 0.6) / 0.15) ** 2) / 2)
CLOUD = np.exp(-((CENTRES - [-0.3, 0.2]) ** 2).sum(axis=1) / (2 * 0.25**2))
# Two laws are as far apart as their difference is large, once it is blurred.
BLUR = np.exp(-((CENTRES[:, None] - CENTRES) ** 2).sum(axis=2) / (2 * 0.3**2))
MOVES = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


def swarm(actions, velocity) -> mfrl.ParticleModel:
    def move(x, action, mu, z, rng):
        return np.clip(x + 0.2 * velocity(action) + 0.02 * rng.standard_normal(x.shape), -1, 1)

    def cost(x, action, mu, z):
        miss = mu - RING / RING.sum()
        return 0.2 * (velocity(action) ** 2).sum(axis=2) + 5 * ((miss @ BLUR) * miss).sum(
            axis=1, keepdims=True
        )

    return mfrl.ParticleModel([EDGES, EDGES], actions, move, cost, discount=0.9, starts=CLOUD / CLOUD.sum())


if __name__ == "__main__":
    models = {
        "any velocity": swarm(mfrl.Box([-1, -1], [1, 1]), lambda action: action),
        "five moves": swarm(len(MOVES), lambda action: MOVES[action]),
    }
    for name, model in models.items():
        policy = mfrl.ddpg(model, updates=int(sys.argv[1]) if sys.argv[1:] else 60_000, seed=0).policy
        print(name, mfrl.evaluate(model, policy, model.starts[0], horizon=60, seed=1), flush=True)
        if name == "any velocity":
            mfrl.plots.map(
                mfrl.simulate(model, policy, model.starts[0], horizon=20, episodes=10, seed=1), [0, 2, 5, 19]
            )
            pyplot.savefig("swarm.png")
