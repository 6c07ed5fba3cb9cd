"""Turns a solution with finitely many actions into continuous actions, by one backward sweep of Bellman's equation.

A solver on the grid returns a flow of laws, and each agent's externality along it. With both held fixed, the best
action at a node x in a step minimises the Hamiltonian

    H(x, a) = cost(x, a, law) + externality(x, a) + discount · E[next value at the next position]

over the continuous actions a, and that minimum is the node's value in this step. The search for it starts at the best
action of the node's menu, or of a dense scan of the whole box if that has found a deeper valley. A pattern search then
looks ever more closely around its best point. That needs no derivatives, and so also finds a minimum at a kink or a
bound. It may miss a valley that is narrower than the scan's spacing.

Arrays are for T steps, R regimes, S nodes, A actions on a menu, and k components of an action.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfrl.problems.continuous.grid_model import GridModel
from mfrl.solvers.continuous.menus import Menu
from mfrl.solvers.core.flow import Flow
from mfrl.solvers.planning.plan import Plan
from mfrl.support.checks import Floats

# All four are by the number of an action's components.
_SCANNED_POINTS = {1: 65, 2: 7}  # Along each component.
_PATTERN_POINTS = {1: 9, 2: 3}  # Along each component.
_SHRINKING = {1: 0.25, 2: 0.5}  # The factor by which the pattern shrinks in a round.
_ROUNDS = {1: 3, 2: 7}


class GridSolution(NamedTuple):
    """What a solver has found on the grid.

    Attributes:
        flow: the flow of its kernels.
        last_values: [R, S], an agent's values after the last step.
        externality: [T, R, S], or [T, R, S, A] if the model reads the mean action. It is None for selfish agents.
        gap: what other plans would still save to first order, if the solver has said so.
    """

    flow: Flow
    last_values: Floats
    externality: Floats | None = None
    gap: float = 0.0

    @classmethod
    def of(cls, plan: Plan) -> "GridSolution":
        externality = None if plan.derivatives is None else plan.gradient.externality
        return cls(plan.flow, plan.response.costate[-1], externality, plan.gap)


class Polished(NamedTuple):
    """Continuous actions for a solution on the grid.

    Attributes:
        best: [k, T, R, S], the actions of least Hamiltonian.
        means: [k, T, R, S], the mean actions under the solution's kernels.
        savings: [T, R, S], how much less the best action costs than the best on the menu.
        mixing_savings: [T, R, S], how much less the kernel's mixture costs than its mean action, or else 0. That is
            positive only where the Hamiltonian is not convex in the action.
    """

    best: Floats
    means: Floats
    savings: Floats
    mixing_savings: Floats


def polish(grid_model: GridModel, menu: Menu, solution: GridSolution) -> Polished:
    """Return the continuous actions for a solution of the finite model with that menu."""
    flow = solution.flow
    scenario = flow.scenario
    means = np.einsum("ksa,trsa->ktrs", menu.actions, flow.kernels)
    polished = Polished(np.empty(means.shape), means, np.empty(means.shape[1:]), np.empty(means.shape[1:]))
    scan = menu.of_the_whole_box(_SCANNED_POINTS[len(means)])
    values = solution.last_values
    for t in reversed(range(scenario.steps)):
        next_values = values if scenario.chain is None else scenario.chain @ values
        hamiltonian = _Hamiltonian(
            grid_model, menu, solution, t, scenario.discounts[t, :, None] * next_values
        )
        on_menu, overshoot = hamiltonian(menu.actions[:, None])
        at_means, _ = hamiltonian(means[:, t, :, :, None])
        polished.mixing_savings[t] = (at_means[:, :, 0] - (flow.kernels[t] * on_menu).sum(axis=2)).clip(0)

        # As on the menu, no action may lead further off an open domain than is unavoidable.
        most_overshoot = overshoot.min(axis=2, keepdims=True)
        allowed_on_menu = np.where(overshoot <= most_overshoot, on_menu, np.inf)
        best, on_menu_values = _least(menu.actions[:, None], allowed_on_menu)

        scanned, overshoot = hamiltonian(scan.actions[:, None])
        best_scanned, scanned_values = _least(
            scan.actions[:, None], np.where(overshoot <= most_overshoot, scanned, np.inf)
        )
        is_better = scanned_values < on_menu_values
        best = np.where(is_better, best_scanned, best)
        spacings = np.where(is_better, scan.spacings[:, None], menu.spacings[:, None])

        polished.best[:, t], values = _pattern_search(hamiltonian, menu, best, spacings, most_overshoot)
        polished.savings[t] = on_menu_values - values
    return polished


def _pattern_search(
    hamiltonian: "_Hamiltonian", menu: Menu, best: Floats, spacings: Floats, most_overshoot: Floats
) -> tuple[Floats, Floats]:
    """Return the cheapest actions [k, R, S] within about `spacings` of the `best` so far, and their Hamiltonian."""
    n_components = len(best)
    along_one = np.linspace(-1, 1, _PATTERN_POINTS[n_components])
    pattern = np.reshape(np.meshgrid(*[along_one] * n_components), (n_components, 1, 1, -1))
    offsets = spacings[..., None] * pattern
    lowest, highest = menu.lowest[..., None, None], menu.highest[..., None, None]
    for _ in range(_ROUNDS[n_components]):
        actions = np.clip(best[..., None] + offsets, lowest, highest)
        costs, overshoot = hamiltonian(actions)
        is_allowed = overshoot <= np.maximum(most_overshoot, overshoot.min(axis=2, keepdims=True))
        best, values = _least(actions, np.where(is_allowed, costs, np.inf))
        offsets *= _SHRINKING[n_components]
    return best, values


def _least(actions: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """Return each node's cheapest action [k, R, S], and its cost [R, S].

    The `actions` are [k, R or 1, S or 1, A], and their `costs` [R, S, A].
    In a tie it is the one nearest to the middle of the list, so that an action without any effect stays where it is.
    """
    from_the_middle = np.abs(np.arange(costs.shape[2]) - costs.shape[2] // 2).argsort(kind="stable")
    chosen = from_the_middle[costs[:, :, from_the_middle].argmin(axis=2)][:, :, None]
    all_actions = np.broadcast_to(actions, (len(actions), *costs.shape))
    cheapest = np.take_along_axis(all_actions, chosen[None], axis=3)
    return cheapest[..., 0], np.take_along_axis(costs, chosen, axis=2)[..., 0]


class _Hamiltonian:
    """The Hamiltonian of one step, at any actions. `next_values` [R, S] are already discounted."""

    def __init__(
        self, grid_model: GridModel, menu: Menu, solution: GridSolution, t: int, next_values: Floats
    ) -> None:
        self._step = grid_model.step
        self._situation = grid_model.transition.situation(*solution.flow.arguments(t, t + 1))
        self._next_values = next_values
        # The externality is a constant for each node, plus a price on the action through the mean action.
        self._constants = np.zeros(next_values.shape)
        self._prices = np.zeros((len(menu.low), *next_values.shape))
        if solution.externality is not None and solution.externality.ndim == 3:
            self._constants = solution.externality[t]
        elif solution.externality is not None:
            self._prices = menu.slopes_of(solution.externality[t])
            price_of_the_first = (self._prices * menu.low[:, None]).sum(axis=0)
            self._constants = solution.externality[t, :, :, 0] - price_of_the_first

    def __call__(self, actions: Floats) -> tuple[Floats, Floats]:
        """Return what each action costs now and later, and how far it leads off an open domain.

        Both results are [R, S, A], for `actions` [k, R or 1, S or 1, A].
        """
        situation = replace(self._situation, actions=actions[:, None])
        moments = self._step.moments(situation)
        externality = self._constants[:, :, None] + (self._prices[..., None] * actions).sum(axis=0)
        costs = self._step.costs(situation) + externality + self._step.expected(self._next_values, moments)
        return costs, np.broadcast_to(self._step.grid.overshoot(moments[0]), costs.shape)
