"""A swarm in the plane forms a ring, with any velocity and with five fixed moves. It draws swarm.png."""

import numpy as np
from matplotlib import pyplot

import mfrl

EDGES = np.linspace(-1, 1, 11)
CENTRES = np.stack(np.meshgrid(*[(EDGES[1:] + EDGES[:-1]) / 2] * 2, indexing="ij"), axis=2).reshape(-1, 2)
MOVES = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], float)
DISCOUNT, STEPS = 0.9, 60


def bell(distance: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((distance / width) ** 2) / 2)


RING = bell(np.linalg.norm(CENTRES, axis=1) - 0.6, 0.15)
CLOUD = bell(np.linalg.norm(CENTRES - [-0.3, 0.2], axis=1), 0.25)
RING, CLOUD = RING / RING.sum(), CLOUD / CLOUD.sum()
BLUR = bell(np.linalg.norm(CENTRES[:, None] - CENTRES, axis=2), 0.3)


def move(x, velocity, mu, z, rng):
    return np.clip(x + 0.2 * velocity + 0.05 * rng.standard_normal(x.shape), -1, 1)


def cost(x, velocity, mu, z):
    """Effort, and the blurred difference from the ring."""
    miss = mu - RING
    return 0.2 * (velocity[..., 0] ** 2 + velocity[..., 1] ** 2) + 5 * (miss @ BLUR * miss).sum(
        1, keepdims=True
    )


free = mfrl.ParticleModel(
    [EDGES, EDGES], mfrl.Box([-1, -1], [1, 1]), move, cost, discount=DISCOUNT, starts=CLOUD
)
fixed = mfrl.ParticleModel(
    [EDGES, EDGES],
    len(MOVES),
    lambda x, action, *rest: move(x, MOVES[action], *rest),
    lambda x, action, *rest: cost(x, MOVES[action], *rest),
    discount=DISCOUNT,
    starts=CLOUD,
)


def fixed_on_bins() -> mfrl.FiniteModel:
    """The five moves as a finite model, for which there are stronger solvers than `ddpg`."""
    rng = np.random.default_rng(0)
    x = CENTRES[:, None, None] + rng.uniform(-0.1, 0.1, (len(CENTRES), len(MOVES), 4000, 2))
    ends = move(x, MOVES[:, None], None, None, rng).reshape(-1, 4000, 2)
    chances = (
        np.reshape([np.histogram2d(*each.T, [EDGES, EDGES])[0] for each in ends], (*x.shape[:2], -1)) / 4000
    )
    return mfrl.FiniteModel(
        len(CENTRES),
        len(MOVES),
        chances,
        lambda mu, z: cost(None, MOVES, mu, z)[:, None],
        discount=DISCOUNT,
        starts=CLOUD,
    )


def judge(name: str, model: mfrl.ParticleModel, policy):
    paths = mfrl.simulate(model, policy, CLOUD, horizon=STEPS, episodes=30, seed=1)
    astray = np.abs(paths.laws[:, 20].mean(axis=0) - RING).sum() / 2
    print(
        f"{name}: {mfrl.evaluate(model, policy, CLOUD, horizon=STEPS, seed=1)}; {astray:.0%} astray at step 20"
    )
    return paths


if __name__ == "__main__":
    paths = judge("any velocity, ddpg", free, mfrl.ddpg(free, seed=0).policy)
    mfrl.plots.map(paths, [0, 2, 5, 20])
    pyplot.savefig("swarm.png")
    judge("five moves, ddpg", fixed, mfrl.ddpg(fixed, seed=0).policy)
    judge("five moves, planned on the bins", fixed, mfrl.pontryagin(fixed_on_bins(), CLOUD, STEPS).policy)
