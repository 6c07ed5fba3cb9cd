"""The directions that policy gradient follows. Gains are stacked as [2, l, d]: K, then L."""

import math
from collections.abc import Callable

import numpy as np

from mfrl.problems.lq import LQModel, LQSimulator
from mfrl.support.checks import Floats, as_floats
from mfrl.support.seeds import stream

# Sampled costs [M] of gains [M, 2, l, d]. Equal keys give equal random numbers.
CostSampler = Callable[[Floats, int], Floats]


def model_sampler(model: LQModel, horizon: int, n_agents: int | None, rollouts: int) -> CostSampler:
    simulator, agents = model._simulator(), model._particles(n_agents, rollouts)
    return lambda gains, key: simulator.sample_costs(gains, len(gains), horizon, agents, key)


def black_box_sampler(simulator: LQSimulator) -> CostSampler:
    def sample(gains: Floats, key: int) -> Floats:
        result = simulator.sample_costs(gains[:, 0].copy(), gains[:, 1].copy(), stream(key))
        costs = as_floats("the result of sample_costs", result).copy()
        if costs.shape != (len(gains),):
            raise ValueError(
                f"sample_costs must return one cost per pair of gains, shape ({len(gains)},), not {costs.shape}"
            )
        return costs

    return sample


def estimate_gradient(
    sample: CostSampler,
    gains: Floats,
    radius: float,
    rollouts: int,
    two_point: bool,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """(l d / radius²) mean(C v), with each gain's v uniform on a sphere; and the mean sampled cost."""
    count, size = rollouts // 2 if two_point else rollouts, gains[0].size
    offsets = rng.standard_normal((count, 2, size))
    offsets *= radius / np.sqrt(np.einsum("mgi,mgi->mg", offsets, offsets))[:, :, None]
    shifts, key = offsets.reshape(count, *gains.shape), rng.bit_generator.random_raw()
    up = sample(gains + shifts, key)
    down = sample(gains - shifts, key) if two_point else up
    with np.errstate(over="ignore", invalid="ignore"):
        level = float((up + down).sum()) / (2 * count)
        if not math.isfinite(level):
            return np.zeros_like(gains), level
        signal = (up - down) / 2 if two_point else up
        return size / (radius**2 * count) * np.einsum("m,mgld->gld", signal, shifts), level
