"""Chooses the actions of a continuous model's grid, by solving it with ever narrower menus.

The first menu spans the whole box of actions, which users may have made far too wide. After each solution, every node's
window shrinks to the actions that the node has used, with a margin. This stops once continuous actions would save
little more than those of the menu, or once the windows no longer shrink. If the saving is then still large, the menus
get more actions.

Arrays are for T steps, R regimes, S nodes, A actions on a menu, and k components of an action.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfrl.problems.continuous.grid_model import PLAIN, GridModel, Setting
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.solvers.continuous.menus import Menu
from mfrl.solvers.continuous.polishing import GridSolution, Polished, polish
from mfrl.solvers.loop import checkpointing
from mfrl.solvers.planning.tolerance import scale_of_costs
from mfrl.support.checks import Floats
from mfrl.support.deadline import offering
from mfrl.support.notes import silencing_warnings

# A solver on the grid. It gets the finite model, and kernels [T, R, S, A] to start from, or None.
GridSolver = Callable[[ModelDynamics, Floats | None], GridSolution]

# The solutions by which the menus are chosen need no finer tolerance than this.
ROUGH_TOLERANCE = 1e-3

_MOST_MENUS = 20
_FINEST_SPACING = 1e-9  # As a share of the box. A menu that is finer than this is never too coarse.
_JUMP = 4  # Neighbouring nodes' actions jump if they differ by this many times as much as neighbours do on average.
# Mixing actions matters if it saves more than this share of the scale of the costs.
_NEGLIGIBLE_MIXING = 1e-3
_WORTHWHILE_SHRINKING = 0.6  # New windows are tried only if they are narrower by this factor.
# If they are not, the menu gets more actions, but only if it misses the accuracy by this factor.
_SHORTFALL_FOR_MORE_ACTIONS = 50
_FEW_AGENTS = 0.02  # It does not matter if at most this share of the agents would act outside their windows.
# A node's window covers only the steps in which it holds at least this share of the most agents that it ever holds.
_PRESENCE = 1e-3
_USED_PROBABILITY = 0.02  # A window covers each action of a mixture that has at least this probability.
_MARGIN = 0.5  # A window reaches this many spacings of the last menu beyond the actions that were used.


@dataclass(frozen=True)
class Refined:
    """A solution on a continuous model's grid, with the menu of actions and the finite model that it is for."""

    menu: Menu
    grid_model: GridModel
    solution: GridSolution

    @cached_property
    def polished(self) -> Polished:
        return polish(self.grid_model, self.menu, self.solution)

    @cached_property
    def actions(self) -> dict[str, Floats]:
        """Three ways to give each node one continuous action, [k, T, R, S], by their names.

        - "best" are the best responses to the solution's costs. They are the most exact as a rule.
        - "centred" are those, shifted in each step so that the population's mean action is the solution's. If the costs
          react steeply to the population, a slight error in them makes all best responses err in one direction.
        - "means" are the means of the solution's own kernels, which keep to its flow most closely.
        """
        best, means = self.polished.best, self.polished.means
        shifts = np.einsum("trs,ktrs->ktr", self.solution.flow.laws[:-1], means - best)
        centred = np.clip(
            best + shifts[..., None], self.menu.lowest[..., None, None], self.menu.highest[..., None, None]
        )
        return {"best": best, "centred": centred, "means": means}

    @cached_property
    def masses(self) -> Floats:
        """The weight in the objective of each step, regime and node, [T, R, S]."""
        flow = self.solution.flow
        return flow.scenario.weights[:-1, :, None] * flow.laws[:-1]

    def mean_law(self, step: int) -> Floats:
        """Return the law [S] at the start of a step, averaged over the regimes."""
        flow = self.solution.flow
        first_regimes, chain = flow.model.first_regimes, flow.scenario.chain
        regimes = first_regimes if chain is None else first_regimes @ np.linalg.matrix_power(chain, step)
        return np.asarray(regimes @ flow.laws[step])

    @cached_property
    def scale(self) -> float:
        """How much the costs vary along the flow, against which a saving is large or small."""
        return scale_of_costs(self.solution.flow)

    @property
    def spread_per_step(self) -> float:
        """How far a step's costs are from their mean, under the solution's actions or, if more, the whole menu."""
        flow = self.solution.flow
        deviations = np.abs(flow.costs - flow.stage_costs[:-1, :, None, None])
        kernels = (flow.kernels, flow.model.spec.uniform_kernel)
        return max(
            float(np.vdot(self.masses, (kernel * deviations).sum(axis=3))) for kernel in kernels
        ) / float(self.masses.sum())

    @property
    def needs_mixing(self) -> bool:
        """Whether the solution mixes actions so that their mean would do clearly worse."""
        return bool(np.vdot(self.masses, self.polished.mixing_savings) > _NEGLIGIBLE_MIXING * self.scale)

    @property
    def may_gain_from_mixing(self) -> bool:
        """Whether drawing from the menu is worth a trial: it `needs_mixing`, or many agents are where actions jump.

        Interpolating across a jump also takes a mean of two distant actions.
        """
        counts = self.grid_model.step.grid.counts
        best = self.polished.best.reshape(*self.polished.best.shape[:3], *counts)
        is_at_a_jump = np.zeros(best.shape[1:], bool)
        for axis in range(3, best.ndim):
            differences = np.abs(np.diff(best, axis=axis, append=best.take([-1], axis=axis)))
            is_at_a_jump |= (differences > _JUMP * differences.mean(axis=axis, keepdims=True)).any(axis=0)
        share_at_jumps = self.masses.ravel() @ is_at_a_jump.ravel() / self.masses.sum()
        return self.needs_mixing or bool(share_at_jumps > _FEW_AGENTS)


def refine(
    model: ContinuousDynamics,
    law: Floats,
    solver: GridSolver,
    accuracy: float,
    *,
    first_actions: Floats | None = None,
    first_menu: Menu | None = None,
    setting: Setting = PLAIN,
    as_result: Callable[[Refined], object] = lambda refined: None,
) -> Refined:
    """Solve the model on ever narrower menus, without warnings or checkpoints, and return the last solution.

    Args:
        law: [S], the law from which the `solver` starts.
        accuracy: a menu is fine enough if continuous actions save at most this share of the scale of the costs.
        first_actions: [T, R, S, k], a first guess.
        first_menu: by default it spans the whole box.
        setting: that of the finite models.
        as_result: turns the latest solution into the caller's result, in case a time limit passes.
    """
    menu = first_menu or Menu.whole(model)
    refined = None
    with silencing_warnings(), checkpointing(None), offering(lambda: refined and as_result(refined)):
        for _ in range(_MOST_MENUS):
            grid_model = GridModel(model, menu.actions, law, setting)
            first_kernels = (
                None if first_actions is None else menu.kernels_near(np.moveaxis(first_actions, -1, 0))
            )
            latest = Refined(menu, grid_model, solver(grid_model.dynamics, first_kernels))
            next_menu = _next_menu(latest, accuracy)
            refined = latest
            if next_menu is None:
                break
            menu, first_actions = next_menu, np.moveaxis(refined.polished.best, 0, -1)
            law = refined.masses.sum(axis=(0, 1)) / refined.masses.sum()
    assert refined is not None
    return refined


def _next_menu(refined: Refined, accuracy: float) -> Menu | None:
    """Return a menu around the actions that a solution uses, or None if that would be no better than its own.

    Say that a node's menu is -6, -5, ..., 6, and its best actions in the steps lie between 0.8 and 1.9. Its next window
    is then from 0.3 to 2.4. If its best actions turn out to reach 2.6, the margins are half of that window instead.
    """
    menu, masses, best = refined.menu, refined.masses, refined.polished.best
    shares = masses.sum(axis=(0, 1)) / masses.sum()
    is_outside = (best < menu.low[:, None, None]) | (best > menu.high[:, None, None])
    is_too_narrow = masses[is_outside.any(axis=0)].sum() > _FEW_AGENTS * masses.sum()
    savings = np.vdot(masses, refined.polished.savings)
    is_accurate = savings <= accuracy * refined.scale
    if is_accurate and not is_too_narrow and not _may_be_far_too_coarse(refined):
        return None

    flow = refined.solution.flow
    presence = flow.laws[:-1] * (flow.scenario.weights[:-1, :, None] > 0)
    is_present = presence >= _PRESENCE * presence.max(axis=(0, 1))
    low = best.min(axis=(1, 2), where=is_present, initial=np.inf)
    high = best.max(axis=(1, 2), where=is_present, initial=-np.inf)
    if refined.needs_mixing:
        is_mixed_in = ((flow.kernels >= _USED_PROBABILITY) & is_present[..., None]).any(axis=(0, 1))
        low = np.minimum(low, menu.actions.min(axis=2, where=is_mixed_in, initial=np.inf))
        high = np.maximum(high, menu.actions.max(axis=2, where=is_mixed_in, initial=-np.inf))
    # A node whose best action has left its window gets a wider margin, since that action may be further away still.
    has_left = (is_outside & is_present).any(axis=(1, 2))
    margins = np.where(has_left, (menu.high - menu.low) / 2, _MARGIN * menu.spacings)
    next_menu = menu.with_windows(low - margins, high + margins)
    shrinking = ((next_menu.spacings / menu.spacings) @ shares).min()
    if is_too_narrow or shrinking < _WORTHWHILE_SHRINKING:
        return next_menu
    return next_menu.denser() if savings > _SHORTFALL_FOR_MORE_ACTIONS * accuracy * refined.scale else None


def _may_be_far_too_coarse(refined: Refined) -> bool:
    """Return whether most agents have found nothing better near their menu's action, although no bound holds them.

    The menu may then be so coarse that even the finest steps of that search go too far.
    """
    menu, best, masses = refined.menu, refined.polished.best, refined.masses
    has_room = menu.spacings > _FINEST_SPACING * (menu.highest - menu.lowest)
    is_free = (
        (menu.lowest[..., None, None] < best)
        & (best < menu.highest[..., None, None])
        & has_room[:, None, None]
    )
    is_stuck = is_free.all(axis=0) & (refined.polished.savings <= 0)
    return bool(masses[is_stuck].sum() > masses.sum() / 2)
