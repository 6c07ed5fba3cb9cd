"""Lower bounds on a convex problem without noise.

A convex cost lies above each of its tangents, whose slopes are the marginal costs: the own cost plus the effect on
others. So one agent's dynamic programme for those slopes costs no more than any plan. That holds wherever the
tangents are taken, so they are taken at random inner laws near a good plan, where the cost is smooth.
"""

from typing import NamedTuple

import numpy as np

from mfrl.solvers.planning.descent import DEPTH, Descent
from mfrl.solvers.planning.effect import Points
from mfrl.solvers.planning.passes import Passes
from mfrl.support.checks import Floats

_PULL = 1e-5
_SAFETY = 4  # Times the disagreement of two differences.
_MOST_SHAKES, _SHAKE_ENTRIES, _SHAKE_RATE = 1500, 2e7, 0.1


class _Slopes(NamedTuple):
    steps: Floats  # [T, 1, S, A]
    terminal: Floats  # [1, S]


def lower_bound(descent: Descent, patient: bool = False) -> float:
    """Near the descent's plan. At a kink one tangent says little; a `patient` bound also tries the mean of many."""
    descent.refresh()
    passes, cost, slopes = descent.passes, descent.at.cost, _tangents(descent.passes)
    lower = _least_cost(passes, slopes)
    if not patient or cost - lower <= 1e-3 * passes.magnitude:
        return lower
    descent.start(np.maximum(descent.logits, -DEPTH))
    mean = slopes
    for count in range(1, 1 + int(min(_MOST_SHAKES, _SHAKE_ENTRIES / passes.kernels.size))):
        descent.shake(_SHAKE_RATE, count)
        weight = 2 / (count + 1)  # Later tangents count for more.
        mean = _Slopes(
            *(old + weight * (new - old) for old, new in zip(mean, _tangents(passes), strict=True))
        )
        if count % 20 == 0:
            lower = max(lower, _least_cost(passes, mean))
    return lower


def _tangents(passes: Passes) -> _Slopes:
    functions, shape = passes.model.functions, passes.costs.shape
    steps, terminal = passes.costs.copy(), passes.terminal_costs.copy()
    if callable(functions.cost):
        steps[...] = _marginal_costs(passes, "cost", passes.points(0, passes.steps)).reshape(shape)
        steps += passes.added_costs()
    if passes.ends and callable(functions.terminal_cost):
        terminal[...] = _marginal_costs(passes, "terminal_cost", passes.last_points())[:, :, 0]
    return _Slopes(steps, terminal)


def _marginal_costs(passes: Passes, name: str, points: Points) -> Floats:
    """[B, S, A], lowered by more than their error."""
    effect = passes.effect(name)
    pull = effect.scaled(_PULL)
    slopes, doubts = np.zeros(points.kernels.shape), np.full(len(points.t), np.inf)
    items = np.arange(len(doubts))
    for _ in range(3):  # Two differences disagree if a kink lies between their probes; then try another law.
        inner = effect.pulled(points.part(items), pull)
        one, other = effect.inside(inner, pull), effect.inside(inner, pull, 1e-3)
        doubt = _SAFETY * np.abs(one - other).max(axis=1)
        found = effect.own(inner) + (one - doubt[:, None]).reshape(*inner.mass.shape, -1)
        better = doubt < doubts[items]
        slopes[items[better]], doubts[items[better]] = found[better], doubt[better]
        if not (items := np.flatnonzero(doubts > 1e3 * effect.error + 30 * np.median(doubts))).size:
            break
    return slopes


def _least_cost(passes: Passes, slopes: _Slopes) -> float:
    passes.costs[...], passes.terminal_costs[...] = slopes
    passes.effects[...] = passes.terminal_effects[...] = 0
    passes.sweep(best=True)
    rounding = 1e-13 * (passes.magnitude + float(passes.laws[0, 0] @ np.abs(passes.adjoint[0, 0])))
    return float(passes.laws[0, 0] @ passes.adjoint[0, 0]) - rounding
