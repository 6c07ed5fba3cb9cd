"""Newton's step on a whole flow: the quadratic programme of all its stages at once.

    minimise    Σ gradient·x + x²/2 room + curvature (Σ_a x)²/2 + levy·slack + slack²/2 give
    subject to  Σ_a x[t + 1] = onward[t] x[t] + defect[t],    Σ_a x[0] = 0
                rows[t] x[t] + slack[t] - carried slack[t - 1] = residual[t]

x [T, S, A] is the change of the joint laws. Each state's splits into a change of its share, which its actions take
in proportion to their `room`, and a shift between them. In those terms the Hessian is diagonal, so the equations of
the multipliers are block tridiagonal, and one banded Cholesky factor solves them.
"""

from typing import NamedTuple

import numpy as np

from mfrl._core import native
from mfrl.support.checks import Bools, Floats

_RIDGE = 1e-12  # Exact limits may repeat each other.


class Programme(NamedTuple):
    gradient: Floats  # [T, S, A]
    room: Floats  # [T, S, A]; 0 where an action is forbidden.
    curvature: Floats  # [T, S]
    onward: Floats  # [T - 1 or 1, S', S, A]
    rows: Floats  # [T, K, S, A]
    residual: Floats  # [T, K]
    levy: Floats  # [T, K]
    give: Floats  # [T, K]; 0 for an equation.
    carried: Bools  # [K]
    defect: Floats  # [T - 1, S]


class Step(NamedTuple):
    joint: Floats
    shares: Floats  # Its sums over the actions, without their rounding.
    slack: Floats
    prices: Floats  # [T, K], of the rows.


def step(programme: Programme) -> Step:
    """Raises `LinAlgError` if rounding has made the equations singular."""
    from scipy.linalg import solveh_banded

    gradient, room, curvature, onward, rows, residual, levy, give, carried, defect = programme
    (steps, count, size, _), total = rows.shape, room.sum(axis=2)
    ease, width = total / (1 + total * curvature), size + count
    means, gram = native.condense(rows, onward, gradient, room, ease)
    eased = means * ease[:, None]

    # A stage's unknowns are its balance and its limits. `blocks` has their rows, from the diagonal block on.
    blocks, sides = np.zeros((steps, width, 3 * width)), np.zeros((steps, width))
    states, limits, passed = np.arange(size), size + np.arange(count), (give * carried)[:-1]
    blocks[:, states, states] = ease
    blocks[:, :size, size : width + size] = eased[:, :-1].mT
    blocks[:, size:, size : width + size] = gram[:, :count, :-1]
    blocks[1:, :size, :size] += gram[:-1, count:-1, count:-1]
    blocks[:, limits, limits] += give
    blocks[1:, limits, limits] += passed
    blocks[:-1, limits, width + limits] = -passed
    sides[:, :size], sides[:, size:] = eased[:, -1], gram[:, :count, -1] + give * levy + residual
    sides[1:, :size] += gram[:-1, count:-1, -1] + defect
    sides[1:, size:] -= passed * levy[:-1]
    first, second, item = blocks.strides
    band = np.lib.stride_tricks.as_strided(
        blocks, (steps, width, width + max(size, 1 + count)), (first, second + item, item)
    )
    band = band.reshape(steps * width, -1)
    band[:, 0] = band[:, 0] * (1 + _RIDGE * np.c_[np.zeros(ease.shape), give == 0].ravel()) + 1e-300
    duals = solveh_banded(band.T, sides.ravel(), overwrite_ab=True, lower=True, check_finite=False).reshape(
        steps, width
    )

    later, own = np.concatenate([duals[1:], 0 * duals[:1]]), duals[:, size:]
    pulls = (own[:, None] @ rows.reshape(steps, count, -1)).reshape(room.shape) - gradient
    pulls[:-1] -= (later[:-1, None, :size] @ onward.reshape(len(onward), size, -1)).reshape(pulls[:-1].shape)
    mean = np.einsum("tsa,tsa->ts", room, pulls) / total
    shares = ease * (duals[:, :size] + mean)
    joint = room * (pulls - mean[..., None] + (shares / total)[..., None])
    return Step(joint, shares, give * (own - carried * later[:, size:] - levy), -own)
