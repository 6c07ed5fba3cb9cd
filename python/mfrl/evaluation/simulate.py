"""`simulate`, which runs a policy and returns everything that happened in each step.

This file checks the user's arguments, and `paths.py` does the simulation. In shapes, T is the number of steps.
"""

from __future__ import annotations

from numpy.typing import ArrayLike

from mfrl.evaluation.noise_sources import FixedNoise, GivenDraws, GivenValues
from mfrl.evaluation.paths import Paths, record_paths
from mfrl.evaluation.replay import read_replay
from mfrl.policies.actor import PolicyLike, as_actor
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.dynamics.outside_bins import watching_the_bins
from mfrl.problems.noise import Draws, GaussianNoise, Noise
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.continuous import starting_from
from mfrl.support.checks import as_count, as_finite, as_indices, per_item
from mfrl.support.laws import as_law
from mfrl.support.memory import require_memory
from mfrl.support.seeds import Seed, draw_key

# The paths are stored as 64-bit numbers, of this many bytes each.
_BYTES_PER_NUMBER = 8

# Beside its kernel and its law, a step is allowed this many numbers for its cost and its common noise, when the memory
# that a run needs is estimated.
_OTHER_NUMBERS_PER_STEP = 3


# If particles leave the bins of a `ParticleModel`, this decorator gives one warning for the whole call.
@watching_the_bins()
def simulate(
    problem: FiniteProblem,
    policy: PolicyLike,
    mu0: ArrayLike | None = None,
    *,
    horizon: int,
    episodes: int = 1,
    n_agents: int | None = None,
    noise_path: ArrayLike | None = None,
    assignment: str | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    noise: ArrayLike | None = None,
) -> Paths:
    """Run a policy for some steps, and return the laws, kernels, costs and common noise of each.

    Args:
        problem, policy, mu0, n_agents, assignment, seed, progress: as in `evaluate`.
        horizon: the number of steps.
        episodes: the number of paths.
        noise_path: a fixed path of the common noise, [T] or [episodes, T], as indices into the noise's values. For
            Gaussian noise it holds the values themselves.
        noise: recorded values of the common noise, [T] or [records, T], which are replayed as in `evaluate`. By default
            there is one episode for each record. Give at most one of `noise` and `noise_path`.

    Returns:
        The paths, for plots and for figures of your own.

    Example:
        >>> import mfrl
        >>> ageing = mfrl.FiniteModel(["new", "old"], 1, [[[0.5, 0.5]], [[0, 1]]], [[0], [1]], discount=0.9)
        >>> paths = mfrl.simulate(ageing, [[1], [1]], [1, 0], horizon=3)
        >>> paths.laws[0, :, 1].tolist()
        [0.0, 0.5, 0.75, 0.875]
    """
    problem, mu0 = starting_from(problem, mu0)
    dynamics = dynamics_of(problem, n_agents, assignment)
    # This checks `horizon`, and refuses one that goes past the problem's own.
    steps = dynamics.objective.run_length(horizon)
    count = as_count("episodes", episodes, 0)
    if noise is not None and noise_path is not None:
        raise ValueError("noise and noise_path both fix the common noise; give one")
    fixed_noise: FixedNoise | None = None
    if noise is not None:
        # The default of one episode here stands for one episode for each record, which `read_replay` takes as None.
        wanted_episodes = None if count == 1 else count
        fixed_noise = GivenValues(read_replay(dynamics, noise, steps, wanted_episodes))
        count = len(fixed_noise.values)
    law = as_law("mu0", mu0, dynamics.spec.states)
    # An actor is the form in which the simulation loop takes any kind of policy.
    actor = as_actor(policy, dynamics.spec, steps)

    n_states, n_actions = dynamics.spec.kernel_shape
    numbers_per_step = n_states * n_actions + n_states + _OTHER_NUMBERS_PER_STEP
    require_memory(
        f"{count:,} episodes of {steps:,} steps",
        _BYTES_PER_NUMBER * count * (steps + 1) * numbers_per_step,
        "Take fewer episodes, or use evaluate, which keeps no paths.",
    )
    if noise_path is not None:
        fixed_noise = GivenDraws(_read_noise_path(dynamics.noise, noise_path, count, steps))
    paths = record_paths(dynamics, actor, law, steps, count, draw_key(seed), progress, fixed_noise)
    actor.warn_of_cuts()  # This warns if the policy's kernels had to be cut back to keep a budget.
    return paths


def _read_noise_path(noise: Noise | None, noise_path: ArrayLike, count: int, steps: int) -> Draws:
    """Return a user's `noise_path` as a checked array [count, steps, ...]. A single path serves every episode."""
    if noise is None:
        raise ValueError("noise_path is given, but the problem has no common noise; leave it out")
    if isinstance(noise, GaussianNoise):
        values = as_finite("noise_path", noise_path)
        return per_item("noise_path", values, count, (steps, *noise.values.shape[1:]))
    indices = as_indices("noise_path (indices into the noise's values)", noise_path, len(noise.values))
    return per_item("noise_path", indices, count, (steps,))
