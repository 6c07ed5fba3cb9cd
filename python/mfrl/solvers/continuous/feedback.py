"""How the actions of a plan for a `ContinuousModel` should react if chance moves the population's mean.

Common noise, or the own noise of a few agents, carries the population away from the planned laws. The best actions then
differ from the planned ones. To first order, and if the population has only been shifted,

    best action(x) = planned action(x) + gains(x) @ (the mean position - the planned mean position)

This is *neighbouring-extremal* feedback. The optimum of a linear-quadratic model has this form. The gains are measured:
the planned law is shifted along each axis, a new plan is made from there, and the two plans are compared step by step.

If agents care for their distance from the crowd, then a large shift is better met by *carrying* the plan along with the
mean. So a second form of feedback compares the two plans at equal distances from their means.

A new plan soon comes back to the first, and then says nothing about later steps. With a horizon, the gains differ by
step, so the shift is repeated later on. A step between two informative stretches takes the gains of the nearest.

Markov noise needs a correction too. A plan has one law for each step and regime, which is a mean over all the ways to
get there. So it overlooks that today's regime shows in tomorrow's law. A new plan that begins in a known regime does
not, and its first actions take the place of the planned ones.

Arrays are for T steps, R regimes, S nodes, d dimensions, and k components of an action.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.continuous.grid import Grid
from mfrl.solvers.continuous.refinement import Refined
from mfrl.solvers.continuous.trials import Trial
from mfrl.support.checks import Floats, Ints

# The kinds of feedback, each with the name of the `Refined.actions` that it corrects. The mean actions are too coarse
# to take differences of.
FEEDBACKS = {"best": "best", "centred": "centred", "carried": "best"}

# Makes a plan from a law [S] at one of the first plan's steps, to the same end. The regime there is given, or None.
Replanner = Callable[[Floats, int, int | None], Refined]

# A shift is this many standard deviations of the mean position, within the next two limits.
_SHIFT_IN_DEVIATIONS = 1.5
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
    """Return the gains [T or 1, R, S, k, d] for the first `steps` of a plan, for each of the `FEEDBACKS`.

    With `by_step` each step has its own, and otherwise all share them.
    """
    measure = _gains_by_step if by_step else _gains_of_all_steps
    # The components of all kinds of feedback are measured side by side, along one axis.
    gains = np.split(measure(plan, shifts, replan, steps), len(FEEDBACKS), axis=3)
    return dict(zip(FEEDBACKS, gains, strict=True))


def _gains_of_all_steps(plan: Refined, shifts: Floats, replan: Replanner, steps: int) -> Floats:
    mean_changes, action_changes = _changes_after_shifts(plan, shifts, replan, 0, steps)
    # These are the normal equations of a least-squares fit to all steps and regimes together.
    moments = np.einsum("trdi,trei->de", mean_changes, mean_changes)
    products = np.einsum("trski,trdi->skd", action_changes, mean_changes)
    gains = products @ np.linalg.pinv(moments) / shifts
    return np.tile(gains, (1, mean_changes.shape[1], 1, 1, 1))


def _gains_by_step(plan: Refined, shifts: Floats, replan: Replanner, steps: int) -> Floats:
    n_components, _, n_regimes, n_nodes = plan.polished.best.shape
    gains = np.zeros((steps, n_regimes, n_nodes, len(FEEDBACKS) * n_components, len(shifts)))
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
            gains[:, regime] = gains[measured_steps[_nearest(measured_steps, steps)], regime]
    return gains


def _changes_after_shifts(
    plan: Refined, shifts: Floats, replan: Replanner, first: int, last: int
) -> tuple[Floats, Floats]:
    """Plan again from the step `first`, after a shift along each axis, and return how the steps up to `last` change.

    The first result is the change [T, R, d, d] of the mean, in units of the shifts. The second is the change
    [T, R, S, 3 k, d] of the actions, for all `FEEDBACKS`. Their last axis says along which axis the law was shifted.
    """
    grid = plan.grid_model.step.grid
    mean_changes, action_changes = [], []
    for shift in np.diag(shifts):
        shifted = replan(grid.shifted(plan.mean_law(first), shift), first, None)
        law_changes = shifted.solution.flow.laws[:-1] - plan.solution.flow.laws[first:-1]
        deviations = law_changes @ grid.nodes.T
        mean_changes.append(deviations / shifts)
        changes = []
        for kind, name in FEEDBACKS.items():
            actions = np.moveaxis(shifted.actions[name], 0, -1)
            if kind == "carried":
                actions = _at_shifted_nodes(plan, actions, deviations)
            changes.append(actions - np.moveaxis(plan.actions[name][:, first:], 0, -1))
        action_changes.append(np.concatenate(changes, axis=-1))
    return np.stack(mean_changes, axis=-1)[: last - first], np.stack(action_changes, axis=-1)[: last - first]


def _at_shifted_nodes(plan: Refined, actions: Floats, deviations: Floats) -> Floats:
    """Return actions [T, R, S, k] at the nodes plus the `deviations` [T, R, d]."""
    bins = plan.grid_model.step.model.field
    positions = bins.centres + deviations.reshape(-1, 1, deviations.shape[2])
    by_law = np.ascontiguousarray(actions.reshape(-1, *actions.shape[2:]))
    return bins.at(positions, by_law).reshape(actions.shape)


def corrected_for_regimes(plan: Refined, replan: Replanner, steps: int) -> Floats:
    """Return the plan's best actions [k, T, R, S], corrected by new plans from a known regime.

    Those begin at a few of the first `steps`, and every other step takes the correction of the nearest.
    """
    best, flow = plan.polished.best, plan.solution.flow
    n_planned = best.shape[1]
    # The corrections change most at the start, and near the end.
    near_the_end = n_planned - np.ceil(n_planned / 2 ** np.arange(1, n_planned.bit_length() + 1)).astype(int)
    chosen_steps = np.union1d([0, 1], near_the_end)
    corrected = best.copy()
    for regime in range(best.shape[2]):
        measured = [int(t) for t in chosen_steps if t < steps and flow.scenario.weights[t, regime] > 0]
        if measured:
            first_actions = [
                replan(flow.laws[t, regime], t, regime).polished.best[:, 0, regime] for t in measured
            ]
            corrections = np.stack(first_actions, axis=1) - best[:, measured, regime]
            corrected[:, :, regime] += corrections[:, _nearest(measured, n_planned)]
    return corrected


def _nearest(measured_steps: ArrayLike, steps: int) -> Ints:
    """Return for each step the index of the nearest of the measured ones."""
    return np.asarray(np.abs(np.arange(steps)[:, None] - np.asarray(measured_steps)).argmin(axis=1))
