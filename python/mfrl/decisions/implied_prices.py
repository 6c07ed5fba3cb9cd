"""Finds the prices of budgets and caps that a given policy implies, for the backward pass in `marginal_costs.py`.

If a budget binds, then whatever one more agent uses of it is taken from others. It is taken from the *split* states,
whose agents the kernel divides between several actions. So the budget's price p is the slope of their costs in their
usage u. It is found by a least squares regression within the states,

    minimise over p    Σ_s law[s] · Variance over kernel[s] of (H[s, a] + p · u[s, a]),

where H is the marginal cost of an action. For a kernel that was cut back to the budget, this is the exact derivative of
that cut. For an optimal plan the variance is 0, and p is the Lagrange multiplier.

Some prices cannot be found within their own step. A budget may bind although no state is split, and a cap is kept by
the actions of many earlier steps. These are *open* prices. Marginal costs are linear in them, so the pass carries one
*term* for the model's own costs, and a further one for a unit of each open price. At the end, the same regression
over all steps together gives the open prices.

Array axes: C terms, B paths, S states, A actions and M budgets. Usage and prices are in the budgets' own scales.
"""

from typing import NamedTuple

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.support.checks import Bools, Floats

# A variance of the usage up to this says nothing about a price. Solvers leave splits of about that size by rounding.
_LEAST_VARIANCE = 1e-7


class StepPrices(NamedTuple):
    """The prices that a policy implies for the budgets in one step.

    Attributes:
        prices: [C, B, M].
        open_directions: [n, M], the combinations of the first path's binding budgets whose price stays open.
    """

    prices: Floats
    open_directions: Floats


def deviations(spec: Spec, laws: Floats, kernels: Floats, values: Floats) -> Floats:
    """Return how far the `values` [n, B, S, A] lie from their state's mean under the kernel, as [B, n, S·A].

    They are weighted so that their inner products are the covariances within the states, summed over the law. States
    that the planner cannot tell apart act alike, so each of them gets the mean values of its group.
    """
    if spec.observed is not None:
        is_same_group = spec.groups[:, None] == spec.groups
        group_laws = laws @ is_same_group
        shares = np.divide(laws, group_laws, out=np.zeros_like(laws), where=group_laws > 0)
        values = is_same_group.astype(float) @ (shares[:, :, None] * values)
    centred = values - (kernels * values).sum(axis=3, keepdims=True)
    weighted = np.sqrt(laws[:, :, None] * kernels) * centred
    return np.asarray(weighted.reshape(*values.shape[:2], -1).swapaxes(0, 1))


def step_prices(
    spec: Spec, laws: Floats, kernels: Floats, costs: Floats, binds: Bools, first_guess: Floats
) -> StepPrices:
    """Return the prices of the budgets in one step, from the marginal `costs` [C, B, S, A].

    Only the prices of the budgets that bind, `binds` [B, M], can change from their `first_guess` [C, B, M].
    """
    assert spec.budgets is not None
    if not binds.any():
        return StepPrices(first_guess, np.empty((0, binds.shape[1])))
    usage = spec.budgets.usage
    binding_usage = usage[:, None] * binds.T[:, :, None, None]  # [M, B, S, A]
    usage_deviations = deviations(spec, laws, kernels, binding_usage)
    cost_deviations = deviations(spec, laws, kernels, costs + np.tensordot(first_guess, usage, 1))
    covariances = usage_deviations @ usage_deviations.swapaxes(1, 2)
    # A budget that does not bind gets a variance of its own, so that it is not taken for an open direction.
    covariances += np.eye(len(usage)) * ~binds[:, None]
    changes, open_directions = _solve_where_determined(
        covariances, -usage_deviations @ cost_deviations.swapaxes(1, 2)
    )
    return StepPrices(first_guess + changes.transpose(2, 0, 1), open_directions)


def term_weights(covariances: Floats) -> Floats:
    """Find the prices that no single step determines, and return them after a 1 for the model's own costs, [C].

    `covariances` [C, C] are those of the terms' priced costs within the states, summed over all steps.
    """
    open_prices, _ = _solve_where_determined(covariances[None, 1:, 1:], -covariances[None, 1:, :1])
    return np.concatenate([[1.0], open_prices.ravel()])


def _solve_where_determined(covariances: Floats, right_sides: Floats) -> tuple[Floats, Floats]:
    """Solve the normal equations [B, n, n] of a regression, and leave the directions without any variance at 0.

    Return the solutions, and those directions of the first equation as rows.
    """
    variances, directions = np.linalg.eigh(covariances)
    is_determined = variances > _LEAST_VARIANCE
    inverses = np.divide(1, variances, out=np.zeros_like(variances), where=is_determined)
    solutions = directions @ (inverses[:, :, None] * (directions.swapaxes(1, 2) @ right_sides))
    return solutions, directions[0].T[~is_determined[0]]
