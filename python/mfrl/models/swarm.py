"""A swarm on a circle, whose agents like some places better than others, but dislike a crowd.

An agent at x in [0, 1) chooses its velocity a, and also moves by a Brownian motion. In a unit of time it pays

    cost = a² / 2 - φ(x) + log(the density of agents at x)
    φ(x) = 2π² (sin 2πx - cos² 2πx) + 2 sin 2πx

The function φ is chosen so that, in continuous time and in the long run, the best action is 2π cos 2πx.

Source: N. Almulla, R. Ferreira and D. Gomes (2017), "Two numerical approaches to stationary mean-field games", Dynamic
Games and Applications 7(4); in the form used by B. Pásztor, A. Krause and I. Bogunovic.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from mfrl.problems.constraints.box import Box
from mfrl.problems.objective import Discount
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.support.checks import Floats, as_number


def swarm(
    *,
    crowd_aversion: float = 1.0,
    top_speed: float = 7.0,
    volatility: float = 1.0,
    dt: float = 0.01,
    horizon: int | None = 100,
    discount: Discount = 1.0,
    points: int | None = None,
) -> ContinuousModel:
    """Agents on a circle who head for its best places, and avoid each other. They start evenly spread.

    Args:
        crowd_aversion: the weight of the logarithm of the density in the cost.
        top_speed: the largest absolute value of an action.
        volatility: that of an agent's own noise.
        dt, horizon, discount, points: as in `ContinuousModel`.

    Returns:
        A `ContinuousModel`.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.swarm(horizon=10)
        >>> round(mfrl.evaluate(model, lambda x: 0 * x, seed=0).mean, 1)  # Standing still.
        1.0
    """
    from scipy import stats

    return ContinuousModel(
        Box(0, 1),
        Box(-top_speed, top_speed),
        _drift,
        volatility,
        partial(_cost, crowd_aversion=as_number("crowd_aversion", crowd_aversion)),
        start=stats.uniform(0, 1),
        discount=discount,
        dt=dt,
        horizon=horizon,
        boundary="wrap",
        points=points,
    )


def _drift(x: Floats, a: Floats, law: Any, z: None, t: Floats) -> Floats:
    return a


def _cost(x: Floats, a: Floats, law: Any, z: None, t: Floats, *, crowd_aversion: float) -> Floats:
    sine = np.sin(2 * np.pi * x)
    attraction = 2 * np.pi**2 * (sine - (1 - sine**2)) + 2 * sine
    cost: Floats = a**2 / 2 + (crowd_aversion * np.log(law.density) - attraction)
    return cost
