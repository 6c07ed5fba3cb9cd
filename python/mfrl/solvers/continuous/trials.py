"""Measures the policies for a `ContinuousModel` on real particles, and warns where its grid has misled the solver.

A *trial* is a simulation of one policy. It can show two faults of a grid. The cells may be too wide, so that they
spread the agents more than their noise does, or miss a feature of the cost. Then a policy costs something else on the
grid than for particles. And the grid ends where an open domain does, although the agents go on. Then particles gather
at the edge.

Arrays are for E episodes, T steps, S nodes, and k components of an action.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfrl._core import native
from mfrl.evaluation.estimate import Estimate, sample_mean
from mfrl.evaluation.paths import Paths, record_paths
from mfrl.policies.actor import as_actor
from mfrl.policies.base import Policy
from mfrl.policies.continuous import MixedPolicy
from mfrl.problems.continuous.formulas import Situation, by_population
from mfrl.problems.continuous.grid_model import GridStep
from mfrl.problems.continuous.law import GridCrowd
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.noise import values_of
from mfrl.solvers.planning.receding_horizon import steps_until
from mfrl.support.checks import Floats
from mfrl.support.memory import require_memory
from mfrl.support.notes import warn

# The episodes of a trial have about this many particles together, but their number is between the next two.
_PARTICLES = 2**15
_FEWEST_EPISODES = 4
_MOST_EPISODES = 256
# Of an endless future, a trial takes the steps until the discount has fallen to this, but at most the next number.
_LAST_WEIGHT = 2e-3
_MOST_STEPS = 1000

# Two policies tie if their costs differ by less than this share. An aim comes from the grid, and is less exact.
_TIE = 2e-4
_TIE_WITH_AN_AIM = 5e-3

# The grid disagrees with the particles if their costs differ by this share of the costs' size, beyond sampling error.
_DISAGREEMENT = 0.03
_SIGMAS = 3
# The flow presses on an edge if this share of the agents is in the cells along it, or beyond them.
_AT_THE_EDGE = 0.01


@dataclass(frozen=True)
class Trial:
    """A policy, with its simulated paths and the weights [T + 1] of their steps and of their end."""

    policy: Policy
    paths: Paths
    weights: Floats

    @property
    def totals(self) -> Floats:
        """The cost of each episode, [E]."""
        return np.asarray(self.paths.costs @ self.weights[:-1] + self.weights[-1] * self.paths.terminal_costs)

    @property
    def cost(self) -> Estimate:
        return sample_mean(self.totals)


def run_trial(
    model: ContinuousDynamics, policy: Policy, law: Floats, key: int, most_steps: int = _MOST_STEPS
) -> Trial:
    """Simulate a policy from a law [S], to its own horizon. With one `key`, all meet the same random numbers."""
    objective = model.objective
    steps = policy.spec.horizon or int(
        min(steps_until(_LAST_WEIGHT, model.discount), most_steps, _MOST_STEPS)
    )
    weights = objective.weights(steps)
    if policy.spec.horizon is None:  # The simulated steps stand for all.
        weights *= objective.weight_from(0) / weights[:-1].sum()
    episodes = int(np.clip(_PARTICLES / model.n_particles, _FEWEST_EPISODES, _MOST_EPISODES))
    n_bytes = 8 * episodes * (steps + 1) * model.n_states * (1 + model.n_actions)
    require_memory(f"the paths of {steps:,} steps", n_bytes, "Lower points, or shorten the horizon.")
    return Trial(
        policy, record_paths(model, as_actor(policy, model.spec, steps), law, steps, episodes, key), weights
    )


def best_trial(
    model: ContinuousDynamics,
    policies: Mapping[str, Policy],
    law: Floats,
    key: int,
    *,
    aim: float | None = None,
    most_steps: int = _MOST_STEPS,
) -> tuple[str, Trial]:
    """Return the name and the trial of the policy that costs the particles least, or else nearest to the `aim`.

    The first policy wins unless another is noticeably better.
    """
    trials = {name: run_trial(model, policy, law, key, most_steps) for name, policy in policies.items()}
    scores = {
        name: trial.cost.mean if aim is None else abs(trial.cost.mean - aim) for name, trial in trials.items()
    }
    first_name = next(iter(trials))
    scores[first_name] -= (_TIE if aim is None else _TIE_WITH_AN_AIM) * abs(trials[first_name].cost.mean)
    best_name = min(scores, key=scores.__getitem__)
    return best_name, trials[best_name]


def warn_of_faults_of_the_grid(step: GridStep, trial: Trial, law: Floats, spread_per_step: float) -> None:
    """Warn if the trial's particles press on an open edge, or else if its policy costs something else on the grid.

    `law` [S] is the trial's start, and `spread_per_step` is how much the agents' costs in a step differ.
    """
    if _warn_of_an_edge(step, trial):
        return
    on_grid = _costs_on_the_grid(step, trial, law)
    difference = sample_mean(on_grid - trial.totals)
    sizes_by_step = np.maximum(np.abs(trial.paths.costs).mean(axis=0), spread_per_step)
    size = sizes_by_step @ trial.weights[:-1] + trial.weights[-1] * np.abs(trial.paths.terminal_costs).mean()
    if abs(difference.mean) <= _DISAGREEMENT * size + _SIGMAS * difference.stderr:
        return
    counts = step.grid.counts
    finer = 2 * counts[0] if len(counts) == 1 else tuple(math.ceil(1.5 * count) for count in counts)
    warn(
        f"the policy costs {trial.cost.mean:.4g} for real particles, but {on_grid.mean():.4g} on the grid that it was "
        f"made on, so a better one may exist. The cells may be too wide: try points={finer}, or a narrower domain"
    )


def _warn_of_an_edge(step: GridStep, trial: Trial) -> bool:
    """Warn if many particles are at an edge of an open domain in some step. Return whether it has warned."""
    grid = step.grid
    if grid.boundary != "open":
        return False
    laws = trial.paths.laws.mean(axis=0).reshape(-1, *grid.counts)
    edges = []
    for axis in range(len(grid.counts)):
        for side, index, place in (("lower", 0, grid.low[axis]), ("upper", -1, grid.high[axis])):
            shares = laws.take(index, axis=1 + axis).reshape(len(laws), -1).sum(axis=1)
            name = f"{side} edge{f' of coordinate {axis}' if len(grid.counts) > 1 else ''}, at {place:g},"
            edges.append((float(shares.max()), int(shares.argmax()), name))
    share, worst_step, name = max(edges)
    if share > _AT_THE_EDGE:
        warn(
            f"the flow presses on the open domain's {name} where the grid ends: after {worst_step:,} steps, "
            f"{share:.1%} of the particles are in the last cell or beyond it. The policy is poor there. Widen the "
            'domain; or if agents cannot leave it, pass boundary="reflect"'
        )
    return share > _AT_THE_EDGE


def _costs_on_the_grid(step: GridStep, trial: Trial, law: Floats) -> Floats:
    """Return the cost of the trial's policy for a law that moves on the grid, under each episode's common noise."""
    model, policy, draws = step.model, trial.policy, trial.paths.noise
    batch = 1 if draws is None else len(draws)
    laws = np.tile(law, (batch, 1))
    totals = np.zeros(batch)
    for number, weight in enumerate(trial.weights[:-1]):
        t = np.full(batch, number)
        z = None if draws is None or model.noise is None else values_of(model.noise, draws[:, number])
        regimes = draws[:, number] if draws is not None and model.spec.has_regimes else np.zeros_like(t)
        if isinstance(policy, MixedPolicy):
            menu, kernels = policy.mixtures(laws, t, regimes)
            actions = np.moveaxis(menu, 2, 0)[:, None]
        else:
            policy_steps = np.zeros_like(t) if policy.spec.horizon is None else t
            actions = np.moveaxis(policy.act(laws, policy_steps, regimes, None), 2, 0)[..., None]
            kernels = np.ones((1, 1, 1))
        joint_laws = laws[:, :, None] * kernels
        action_mean = by_population((joint_laws * actions).sum(axis=(2, 3)).T)
        situation = step.situation(laws, action_mean, actions[:, None], z, t)
        totals += weight * (joint_laws * step.costs(situation)).sum(axis=(1, 2))
        laws = native.flow(joint_laws, step.transitions(situation))
    if len(trial.weights) - 1 == model.horizon and model.formulas.has("terminal_cost"):
        at_the_end = Situation(GridCrowd(step.grid, laws), None, None, by_population(np.zeros(batch)))
        totals += trial.weights[-1] * (laws * step.terminal_costs(at_the_end)[:, :, 0]).sum(axis=1)
    return totals
