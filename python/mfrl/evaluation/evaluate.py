"""`evaluate`, which estimates the true cost of a policy by Monte Carlo simulation.

This file checks the arguments, chooses the number of episodes, and turns their totals into an `Estimate`. The
simulation itself is done in one of two ways:

- `fixed_length.py` simulates every step that counts. That is the usual case.
- `long_run.py` simulates until the flow of laws has settled, and extrapolates from there. It is used if the future is
  *endless*, or if it is random and the discount is very near 1. A future is endless if no step can be left out, as
  under the average cost, or under a cap without a horizon.

An *outcome* is a quantity that the model counts beside its cost. A *record* is a series of values of the common noise,
which the user passes as `noise=` to be replayed. In shapes, B counts laws, S states, A actions and T steps.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mfrl.evaluation.estimate import Estimate, sample_mean
from mfrl.evaluation.exact import exact_cost
from mfrl.evaluation.fixed_length import run_episodes
from mfrl.evaluation.long_run import has_caps_without_horizon, run_whole_future
from mfrl.evaluation.missed_noise import warn_of_missed_noise
from mfrl.evaluation.noise_sources import GivenValues
from mfrl.evaluation.replay import read_replay
from mfrl.evaluation.rollout import FEWEST_WEIGHTED_EPISODES
from mfrl.policies.actor import PolicyLike, as_actor
from mfrl.problems.dynamics.interface import Dynamics, dynamics_of
from mfrl.problems.dynamics.outside_bins import watching_the_bins
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.continuous import starting_from
from mfrl.support.checks import Floats, as_count
from mfrl.support.laws import as_law
from mfrl.support.memory import require_memory
from mfrl.support.notes import warn
from mfrl.support.seeds import Seed, draw_key

# An endless future is given up after about this many steps, since its flow may never settle.
_MOST_STEPS = 2**17

# A random run has many episodes to simulate, so it is given up after only this share of `_MOST_STEPS`.
_SHARE_OF_STEPS_IF_RANDOM = 0.25

# A long run averages over time too, so it needs fewer episodes than a short one. By default it gets this number divided
# by S·A, so that a larger model, whose steps take longer, gets fewer.
_PAIRS_IN_LONG_EPISODES = 2048

# However large the model is, a long random run gets at least this many episodes by default, since the standard error
# is estimated from their spread.
_FEWEST_LONG_EPISODES = 32

# The total of one episode's cost, or of one outcome, takes this many bytes together with its temporary copies. The
# figure is used to refuse a number of episodes that would not fit in memory.
_BYTES_PER_TOTAL = 48


# If particles leave the bins of a `ParticleModel`, this decorator gives one warning for the whole call.
@watching_the_bins()
def evaluate(
    problem: FiniteProblem,
    policy: PolicyLike,
    mu0: ArrayLike | None = None,
    *,
    horizon: int | None = None,
    episodes: int | None = None,
    n_agents: int | None = None,
    assignment: str | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    noise: ArrayLike | None = None,
) -> Estimate:
    """Simulate a policy, and return its cost E[Σ discount^t cost_t], or its average cost per step.

    The simulation uses the problem itself, and no grid or network that a solver may have used.

    Args:
        problem: a `FiniteModel`, its `population(n)`, a `Simulator`, a `ParticleModel` or a `ContinuousModel`.
        policy: a solution's policy, a constant kernel [S, A], a kernel for each step [T, S, A], or a function from
            laws [B, S] to kernels [B, S, A]. A function that has parameters named `t`, `regime`, `spent` or `rng` is
            given those too. With a Box of continuous actions, a kernel holds an action for each bin. A function of `x`,
            or of `x` and `mu`, may then return the actions of the particles at the positions `x`.
        mu0: the law at the start. A `ContinuousModel` also takes positions or a distribution, and by default its own
            `start`.
        horizon: the number of steps. By default it is the problem's horizon, or else the whole future. The terminal
            cost counts only if the run reaches the problem's horizon. Under discount="average" the result is the mean
            over these steps.
        episodes: the number of episodes. The default is 1,000, or 100 for particles. It is less for a very long future,
            and 1 if nothing is random.
        n_agents: the number of agents, who are drawn independently from `mu0`. None is the mean field, which has
            infinitely many.
        assignment: how finitely many agents get their actions. With "independent" each draws its own, which may break
            a budget. With "exact" they get them as from `assign`, which is the default under budgets.
        seed: an integer or a NumPy Generator, or None for fresh draws. With one seed, every policy meets the same
            common noise.
        progress: whether to show a progress bar. By default a long run shows one in a terminal or a notebook.
        noise: recorded values, [T] or [episodes, T], which the model gets as `z` in place of its own common noise.
            The policy sees the regime whose value is nearest.

    Returns:
        The mean cost with its standard error, the model's outcomes, and the share of episodes that exceed each cap.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.epidemic()
        >>> nobody_isolates = [[1, 0], [1, 0], [1, 0]]
        >>> mean_field = mfrl.evaluate(model, nobody_isolates, [0.7, 0.3, 0])
        >>> village = mfrl.evaluate(model, nobody_isolates, [0.7, 0.3, 0], n_agents=200, episodes=100, seed=0)
        >>> mean_field.stderr
        0.0
        >>> abs(village.mean - mean_field.mean) < 0.1 * mean_field.mean
        True
    """
    problem, mu0 = starting_from(problem, mu0)
    dynamics = dynamics_of(problem, n_agents, assignment)
    objective = dynamics.objective
    law = as_law("mu0", mu0, dynamics.spec.states)
    records = None if noise is None else read_replay(dynamics, noise, horizon, None)
    if records is not None:
        horizon = records.shape[1]
    # `objective.length` is the problem's horizon, or else the number of steps until discount^t is below 1e-8. It is
    # infinite under the average cost.
    length = objective.length if horizon is None else objective.run_length(horizon)
    actor = as_actor(policy, dynamics.spec, length)

    # Replayed noise is not random, so with it only the agents and the policy can make episodes on one record differ.
    is_problem_random = dynamics.is_random if records is None else dynamics.has_own_randomness
    is_random = actor.is_random or is_problem_random
    is_endless = objective.is_average or has_caps_without_horizon(dynamics)
    # `objective.is_long` means no horizon and a length of over 4,096 steps, as with a discount above about 0.9955.
    is_long = horizon is None and (is_endless or (objective.is_long and is_random))
    n_records = 1 if records is None else len(records)
    if episodes is None:
        episodes = _default_episodes(dynamics, is_random, is_long, n_records)
    count = as_count("episodes", episodes)
    key = draw_key(seed)
    n_bytes = _BYTES_PER_TOTAL * count * (1 + len(dynamics.outcomes))
    require_memory(f"the costs of {count:,} episodes", n_bytes, "Take fewer episodes.")

    starts = np.broadcast_to(law, (count, dynamics.n_states))
    if is_long:
        # A discounted run needs no limit here, because it ends by itself at about `objective.length` steps.
        most_steps = math.inf
        if is_endless:
            most_steps = _MOST_STEPS * _SHARE_OF_STEPS_IF_RANDOM if is_random else _MOST_STEPS
        totals = run_whole_future(dynamics, actor, starts, key, most_steps, progress, outcomes=True)
    else:
        replay = None
        if records is not None:
            record_of_each_episode = read_replay(dynamics, records, horizon, count)
            replay = GivenValues(record_of_each_episode)
        totals = run_episodes(
            dynamics, actor, starts, int(length), key, progress=progress, outcomes=True, fixed_noise=replay
        )
    if not totals.has_settled:
        # If neither the model nor the policy depends on the law, a linear system gives the cost without simulation.
        if (exact := exact_cost(dynamics, policy, law)) is not None:
            return Estimate(exact, 0.0, count)
        warn(
            f"the flow had not settled after {totals.steps:,} steps, so this assumes that its cost per step stays "
            "as it was by then. The long run's may differ. Pass horizon= for the mean over more steps"
        )
    actor.warn_of_cuts()  # This warns if the policy's kernels had to be cut back to keep a budget.

    cost, *outcomes = (_estimate(column, is_random, n_records) for column in totals.sums.T)
    # A handful of episodes cannot be expected to draw every value of the common noise, so they get no such warning.
    if totals.noise_met is not None and count >= FEWEST_WEIGHTED_EPISODES:
        warn_of_missed_noise(dynamics, actor, law, int(length), key, is_met=totals.noise_met, cost=cost)
    cap_names = () if dynamics.spec.caps is None else dynamics.spec.caps.names
    return replace(
        cost,
        outcomes=dict(zip(dynamics.outcomes, outcomes, strict=True)),
        breaches=dict(zip(cap_names, totals.breaches.tolist(), strict=True)),
    )


def _default_episodes(dynamics: Dynamics, is_random: bool, is_long: bool, n_records: int) -> int:
    """Return the usual number of episodes, rounded up so that each record of the noise is replayed equally often."""
    episodes = dynamics.default_episodes if is_random else 1
    if is_long:
        n_state_action_pairs = dynamics.spec.mask.size
        episodes_of_a_long_run = max(_FEWEST_LONG_EPISODES, _PAIRS_IN_LONG_EPISODES // n_state_action_pairs)
        episodes = min(episodes, episodes_of_a_long_run)
    return math.ceil(episodes / n_records) * n_records


def _estimate(samples: Floats, is_random: bool, n_records: int) -> Estimate:
    """Return the mean and the standard error of `samples`, which holds one total for each episode.

    Episode i has replayed the record i % `n_records` of the noise. Without a replay, `n_records` is 1.
    """
    if n_records > 1:
        # The episodes on one record are not independent of each other, so each record is one sample.
        by_record = samples.reshape(-1, n_records).mean(axis=0)
        return replace(sample_mean(by_record), episodes=len(samples))
    if is_random or np.ptp(samples) > 0:
        return sample_mean(samples)
    # Nothing is random and all episodes agree, so the result is exact.
    return Estimate(float(samples[0]), 0.0, len(samples))
