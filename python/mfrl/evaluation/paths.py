"""Runs a policy, and records the laws, kernels, costs and common noise of every step in a `Paths` object.

`simulate` checks a user's arguments and then calls `record_paths`. In shapes, E counts episodes, T steps, S states,
A actions, and k the components of a continuous action.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mfrl.evaluation.noise_sources import FixedNoise
from mfrl.evaluation.rollout import Step, advice_to_shorten, rollouts_in_batches
from mfrl.policies.actor import Actor
from mfrl.problems.constraints.box import BinnedBox, sizes_in_words
from mfrl.problems.constraints.state_options import Axes
from mfrl.problems.dynamics.interface import Dynamics
from mfrl.problems.noise import Draws, GaussianNoise
from mfrl.support.checks import Floats
from mfrl.support.progress import progress_bar


@dataclass(frozen=True, repr=False, eq=False)
class Paths:
    """The result of `simulate`: E episodes of T steps, for S states and A actions. Costs are not discounted.

    Attributes:
        laws: [E, T + 1, S], the share of agents in each state, before each step and after the last.
        kernels: [E, T, S, A], the probability of each action in each state. With a Box of continuous actions they hold
            the action of each bin instead: [E, T, S] if it is a number, and [E, T, S, k] if it has k components.
        costs: [E, T], the population's mean cost in each step.
        terminal_costs: [E], the cost of the last law. It is 0 unless the run reaches the problem's horizon.
        noise: [E, T], the common noise in each step, as indices into its values. For Gaussian noise it holds the values
            themselves, and without common noise it is None.
        states, actions: the names of the problem's states and actions.
        axes: the named axes of which the states are a product, such as age and health, or None if there are none.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.epidemic()
        >>> paths = mfrl.simulate(model, [[1, 0]] * 3, model.starts[0], horizon=50)
        >>> paths
        Paths(1 episodes, 50 steps, 3 states, 2 actions)
        >>> paths.laws.shape
        (1, 51, 3)
    """

    laws: Floats
    kernels: Floats
    costs: Floats
    terminal_costs: Floats
    noise: Draws | None
    states: tuple[str, ...]
    actions: tuple[str, ...] | None = None
    axes: Axes | None = None
    _box: BinnedBox | None = None  # The range of any continuous actions, which the repr shows.

    def __repr__(self) -> str:
        episodes, steps, states = self.kernels.shape[:3]
        sizes = sizes_in_words(states, self.kernels.shape[-1], self._box)
        return f"Paths({episodes} episodes, {steps} steps, {sizes})"


def record_paths(
    problem: Dynamics,
    actor: Actor,
    mu0: Floats,
    steps: int,
    count: int,
    key: int,
    progress: bool | None = False,
    fixed_noise: FixedNoise | None = None,
) -> Paths:
    """Run `count` episodes of `steps` steps from the law `mu0`, and return their paths.

    Args:
        actor: the policy.
        key: the number from which all random streams of the run are made.
        progress: whether to show a progress bar. With None, a long run shows one if somebody is watching.
        fixed_noise: the common noise of every episode, in place of random draws.
    """
    paths = _empty_paths(problem, count, steps)
    starts = np.broadcast_to(mu0, (count, problem.n_states))
    advice = advice_to_shorten(f"It has {steps:,} steps", count)
    with progress_bar(progress, "simulating", count * steps, advice_if_slow=advice) as tick:
        for batch, rollout in rollouts_in_batches(problem, actor, starts, key, fixed_noise=fixed_noise):
            paths.laws[batch, 0] = rollout.episodes.laws
            for step in rollout.steps(steps):
                paths.laws[batch, step.number + 1] = step.after.laws
                paths.kernels[batch, step.number] = _kernels_to_record(step)
                paths.costs[batch, step.number] = step.costs
                if paths.noise is not None:
                    paths.noise[batch, step.number] = step.draws
                tick(len(step.costs))
            if steps == problem.horizon:
                paths.terminal_costs[batch] = problem.final_costs(rollout.episodes.populations)
    return replace(paths, kernels=problem.spec.for_users(paths.kernels))


def _empty_paths(problem: Dynamics, count: int, steps: int) -> Paths:
    """Return paths whose arrays have the right shapes, and are yet to be filled."""
    spec = problem.spec
    noise: Draws | None = None
    if isinstance(problem.noise, GaussianNoise):
        # A Gaussian draw is a number or a vector, whose shape is that of one row of `values`.
        noise = np.empty((count, steps, *problem.noise.values.shape[1:]))
    elif problem.noise is not None:
        noise = np.empty((count, steps), np.int64)
    return Paths(
        laws=np.empty((count, steps + 1, problem.n_states)),
        kernels=np.empty((count, steps, *spec.kernel_shape)),
        costs=np.empty((count, steps)),
        terminal_costs=np.zeros(count),
        noise=noise,
        states=spec.states,
        actions=spec.actions,
        axes=spec.axes,
        _box=spec.box,
    )


def _kernels_to_record(step: Step) -> Floats:
    """Return the kernels of one step for a batch of episodes, with a row for each state.

    These are usually the kernels that the policy chose. But finitely many agents follow a kernel only up to rounding,
    and in a stock's total use those errors add up over the steps. So in that case they are the shares of each state's
    agents who really took each action. A state without agents keeps the policy's row.
    """
    episodes = step.after
    has_stock = episodes.spent is not None  # `spent` is what has been used of each stock so far.
    joint_laws = episodes.acted  # It is None unless whole agents took the step.
    if not has_stock or joint_laws is None:
        # A policy that gives each particle its own action has no row for each state, so `by_state` makes those.
        return episodes.problem.by_state(step.before, step.kernels)
    state_shares = joint_laws.sum(axis=2, keepdims=True)
    return np.asarray(np.divide(joint_laws, state_shares, out=step.kernels.copy(), where=state_shares > 0))
