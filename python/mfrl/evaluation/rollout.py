"""The one loop that runs a policy on a problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfrl.policies.actor import Actor
from mfrl.problems.dynamics import Dynamics
from mfrl.problems.episodes import Episodes
from mfrl.support.checks import Floats, Ints
from mfrl.support.progress import progress_bar
from mfrl.support.seeds import stream


@dataclass(frozen=True, repr=False, eq=False)
class Trajectories:
    """E episodes of T steps. Costs are not discounted.

    Attributes:
        laws: [E, T + 1, S].
        kernels: [E, T, S, A].
        costs: [E, T].
        terminal_costs: [E]; zeros unless the run reaches the problem's horizon.
        noise: [E, T] indices into the common noise's values, or None without one.
        states: the states' names.
    """

    laws: Floats
    kernels: Floats
    costs: Floats
    terminal_costs: Floats
    noise: Ints | None
    states: tuple[str, ...]

    def __repr__(self) -> str:
        return "Trajectories({} episodes, {} steps, {} states, {} actions)".format(*self.kernels.shape)


def discounted_costs(
    problem: Dynamics,
    actor: Actor | Callable[[slice], Actor],
    starts: Floats,
    steps: int,
    key: int,
    *,
    progress: bool | None = False,
    noise_path: Ints | None = None,
    record: Trajectories | None = None,
) -> Floats:
    """Runs an episode from each start [E, S], and returns their discounted costs.

    `actor` may depend on which episodes run together. Agents, common noise and the actor draw from separate
    streams, so one key gives every policy and every population the same noise paths.
    """
    totals = np.zeros(len(starts))
    with progress_bar(progress, "simulating", len(starts) * steps) as tick:
        for first in range(0, len(starts), problem.batch_size):
            part = slice(first, first + problem.batch_size)
            act = (actor if isinstance(actor, Actor) else actor(part)).act
            agent_rng, noise_rng, actor_rng = (stream(key, first, use) for use in range(3))
            episodes = Episodes.start(problem, problem.draw(starts[part], agent_rng), noise_rng)
            for t in range(steps):
                if noise_path is not None:
                    episodes.noise = noise_path[part, t]
                kernels = act(episodes, actor_rng)
                if record is not None:
                    record.laws[part, t], record.kernels[part, t] = episodes.laws, kernels
                    if record.noise is not None:
                        record.noise[part, t] = episodes.noise
                costs = episodes.step(kernels, agent_rng, noise_rng)
                totals[part] += problem.discount**t * costs
                if record is not None:
                    record.costs[part, t] = costs
                tick(len(costs))
            final = problem.final_costs(episodes.crowds) if steps == problem.horizon else 0.0
            totals[part] += problem.discount**steps * final
            if record is not None:
                record.laws[part, steps], record.terminal_costs[part] = episodes.laws, final
    return totals
