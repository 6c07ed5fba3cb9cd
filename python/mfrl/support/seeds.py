"""Random streams. A call draws one key from its seed, and each work item has a stream of that key."""

import numbers

import numpy as np

Seed = int | np.random.Generator | None


def draw_key(seed: Seed) -> int:
    if isinstance(seed, np.random.Generator) and isinstance(seed.bit_generator, np.random.PCG64):
        return int(seed.bit_generator.random_raw()) >> 1  # The same number as below, at a tenth of the time.
    return int(as_generator(seed).integers(2**63))


def as_generator(seed: Seed) -> np.random.Generator:
    if not (seed is None or isinstance(seed, np.random.Generator)):
        if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
            raise TypeError(f"seed must be an integer, a NumPy Generator or None, not {seed!r}")
        if seed < 0:
            raise ValueError(f"seed must be at least 0, not {seed}")
    return np.random.default_rng(seed)


def stream(key: int, *item: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(key, spawn_key=item))
