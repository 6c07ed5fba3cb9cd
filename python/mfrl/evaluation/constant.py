"""The baseline that a feedback policy has to beat."""

import itertools

import numpy as np

from mfrl.evaluation.rollout import discounted_costs
from mfrl.policies.actor import Actor
from mfrl.problems.dynamics import Dynamics
from mfrl.support.checks import Floats, Ints

_MOST_TRIED = 256
_FINALISTS = 4
_MOST_ROUNDS = 50
_MOST_CUTS = 16


def searches_every_control(problem: Dynamics) -> bool:
    return bool(problem.n_actions**problem.n_states <= _MOST_TRIED)


def best_constant_control(problem: Dynamics, mu0: Floats, steps: int, key: int) -> Floats:
    """The cheapest pure kernel to hold from `mu0`. Among very many, it is the end of a local search."""
    n_states, n_actions = problem.spec.kernel_shape
    one_hot = np.eye(n_actions)

    def costs_of(controls: Ints) -> Floats:
        kernels = one_hot[controls]

        def actor(part: slice) -> Actor:
            return Actor(lambda *_: kernels[part], is_random=False)

        starts = np.broadcast_to(mu0, (len(controls), n_states))
        return discounted_costs(problem, actor, starts, steps, key)

    def cheapest(controls: Ints) -> tuple[Ints, float]:
        if not problem.is_random:
            costs = costs_of(controls)
            return controls[costs.argmin()], float(costs.min())
        episodes = max(4, problem.default_episodes // 100)
        while (
            len(controls) > _FINALISTS
        ):  # Each round keeps at most a quarter, and none that is clearly worse.
            samples = costs_of(np.repeat(controls, episodes, axis=0)).reshape(-1, episodes)
            means, margins = samples.mean(axis=1), 3 * samples.std(axis=1, ddof=1) / episodes**0.5
            order = np.argsort(means)[: max(_FINALISTS, len(controls) // 4)]
            rivals = (means - margins)[order] <= (means + margins)[order[0]]
            controls, episodes = controls[order[rivals]], 2 * episodes
        # Run apart, the finalists meet the same starts and common noise, which leaves little chance to decide.
        episodes = max(4, problem.default_episodes // 16)
        costs = np.array([costs_of(np.tile(control, (episodes, 1))).mean() for control in controls])
        return controls[costs.argmin()], float(costs.min())

    if searches_every_control(problem):
        return one_hot.take(
            cheapest(np.array(list(itertools.product(range(n_actions), repeat=n_states))))[0], axis=0
        )
    # Start from the best control with one action below a state and another from it on.
    cuts = np.arange(0, n_states, 1 + n_states // _MOST_CUTS)[:, None] <= np.arange(n_states)
    actions = range(0, n_actions, 1 + n_actions // _MOST_CUTS)
    split = [np.where(cuts, high, low) for low, high in itertools.product(actions, repeat=2)]
    control, cost = cheapest(np.unique(np.concatenate(split), axis=0))
    for _ in range(_MOST_ROUNDS if n_states * n_actions <= _MOST_TRIED else 0):
        changed = np.where(np.eye(n_states, dtype=bool), np.arange(n_actions)[:, None, None], control)
        neighbour, neighbour_cost = cheapest(np.unique(changed.reshape(-1, n_states), axis=0))
        if neighbour_cost >= cost:
            break
        control, cost = neighbour, neighbour_cost
    return one_hot.take(control, axis=0)
