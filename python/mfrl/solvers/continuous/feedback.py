"""How the actions of a plan for a `ContinuousModel` should react if chance moves the population's mean.

Common noise, or the own noise of a few agents, carries the population away from the planned laws. The best actions then
differ from the planned ones. To first order, and if the population has only been shifted,

    best action(x) = planned action(x) + gains(x) @ (the mean position - the planned mean position)

This is *neighbouring-extremal* feedback. For a linear-quadratic model it is the exact optimum. The gains are measured:
the planned law is shifted along each axis, a new plan is made from there, and the two plans are compared step by step.

A new plan soon comes back to the first, and then says nothing about later steps. With a horizon, the gains differ by
step, so the shift is repeated later on. A step between two informative stretches takes the gains of the nearest.

Arrays are for T steps, R regimes, S nodes, d dimensions, and k components of an action.
"""

from collections.abc import Callable

import numpy as np

from mfrl.problems.continuous.grid import Grid
from mfrl.solvers.continuous.particles import Trial
from mfrl.solvers.continuous.refinement import Refined
from mfrl.support.checks import Floats

# The names of those `Refined.actions` that get gains. The mean actions are too coarse to take differences of.
WITH_FEEDBACK = ("best", "centred")

# Makes a plan from a law [S] at one of the first plan's steps, to the same end.
Replanner = Callable[[Floats, int], Refined]

_SHIFT_IN_DEVIATIONS = (
    1.5  # A shift is this many standard deviations of the mean position, within the next two limits.
)
_LEAST_SHIFT = 0.01  # As a share of the domain's width.
_MOST_SHIFT = 0.08
# Two plans say something about a step if their means still differ by this share of the shift.
_INFORMATIVE = 0.15


def shifts_of(grid: Grid, trial: Trial) -> Floats:
    """Return a shift along each axis [d], about as far as chance has moved the mean in a trial of the plan."""
    means = trial.paths.laws @ grid.nodes.T  # [E, T + 1, d]
    deviations = np.sqrt(np.average(means.var(axis=0), axis=0, weights=trial.weights))
    widths = grid.high - grid.low
    towards_the_centre = np.where(means.mean(axis=(0, 1)) > grid.low + widths / 2, -1, 1)
    return np.asarray(
        towards_the_centre
        * np.clip(_SHIFT_IN_DEVIATIONS * deviations, _LEAST_SHIFT * widths, _MOST_SHIFT * widths)
    )


def measure_gains(
    plan: Refined, shifts: Floats, replan: Replanner, steps: int, *, by_step: bool
) -> dict[str, Floats]:
    """Return the gains [T or 1, R, S, k, d] for the first `steps` of a plan, by the name of the actions that they suit.

    With `by_step` each step has its own, and otherwise all share them.
    """
    measure = _gains_by_step if by_step else _gains_of_all_steps
    # The components of both kinds of actions are measured side by side, along one axis.
    gains = np.split(measure(plan, shifts, replan, steps), len(WITH_FEEDBACK), axis=3)
    return dict(zip(WITH_FEEDBACK, gains, strict=True))


def _gains_of_all_steps(plan: Refined, shifts: Floats, replan: Replanner, steps: int) -> Floats:
    mean_changes, action_changes = _changes_after_shifts(plan, shifts, replan, 0, steps)
    # These are the normal equations of a least-squares fit to all steps and regimes together.
    moments = np.einsum("trdi,trei->de", mean_changes, mean_changes)
    products = np.einsum("trski,trdi->skd", action_changes, mean_changes)
    gains = products @ np.linalg.pinv(moments) / shifts
    return np.tile(gains, (1, mean_changes.shape[1], 1, 1, 1))


def _gains_by_step(plan: Refined, shifts: Floats, replan: Replanner, steps: int) -> Floats:
    n_components, _, n_regimes, n_nodes = plan.polished.best.shape
    gains = np.zeros((steps, n_regimes, n_nodes, len(WITH_FEEDBACK) * n_components, len(shifts)))
    is_measured = np.zeros((steps, n_regimes), bool)
    first = 0
    while first < steps:
        mean_changes, action_changes = _changes_after_shifts(plan, shifts, replan, first, steps)
        is_informative = np.linalg.svd(mean_changes, compute_uv=False)[..., -1] > _INFORMATIVE
        is_informative = np.logical_and.accumulate(is_informative)
        inverses = np.linalg.pinv(mean_changes[is_informative])
        gains[first:][is_informative] = action_changes[is_informative] @ inverses[:, None] / shifts
        is_measured[first:] |= is_informative
        # Gains change most near the horizon. So each plan is at most half as long as the last, which limits the work.
        first += max(int(is_informative.all(axis=1).sum()), (steps - first) // 2, 1)
    for regime, measured_steps in enumerate(map(np.flatnonzero, is_measured.T)):
        if measured_steps.size:
            nearest = np.abs(np.arange(steps)[:, None] - measured_steps).argmin(axis=1)
            gains[:, regime] = gains[measured_steps[nearest], regime]
    return gains


def _changes_after_shifts(
    plan: Refined, shifts: Floats, replan: Replanner, first: int, last: int
) -> tuple[Floats, Floats]:
    """Plan again from the step `first`, after a shift along each axis, and return how the steps up to `last` change.

    The first result is the change [T, R, d, d] of the mean, in units of the shifts. The second is the change
    [T, R, S, 2 k, d] of both kinds of actions. Their last axis says along which axis the law was shifted.
    """
    grid = plan.grid_model.step.grid
    mean_changes, action_changes = [], []
    for shift in np.diag(shifts):
        shifted = replan(grid.shifted(plan.mean_law(first), shift), first)
        law_changes = shifted.solution.flow.laws[:-1] - plan.solution.flow.laws[first:-1]
        mean_changes.append(law_changes @ grid.nodes.T / shifts)
        changes = [shifted.actions[name] - plan.actions[name][:, first:] for name in WITH_FEEDBACK]
        action_changes.append(np.moveaxis(np.concatenate(changes), 0, -1))
    return np.stack(mean_changes, axis=-1)[: last - first], np.stack(action_changes, axis=-1)[: last - first]
