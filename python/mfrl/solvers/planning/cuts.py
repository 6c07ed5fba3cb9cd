"""Cutting planes for a cost that follows each state's own share alone, such as fares that run out.

The population's cost is then a sum of functions of one share each. The largest of a few tangents to each is exact
at a kink, where no single slope is. An interior point method keeps a weight for each, and their weighted mean lies
under the cost.
"""

import numpy as np

from mfrl.solvers.core.flow import Flow, flat
from mfrl.support.checks import Floats

_COUNT = 4  # Of tangents.
_LINES, _POINTS = 6, 32
_NUDGE = 1e-6  # Of a share, for a slope.
_SLACK = 1e-7  # Of the costs' size: what rounding may leave in a tangent.


def has_kinks(flow: Flow) -> bool:
    """Whether the slope of some state's cost jumps, on lines through some of the flow's laws."""
    functions, rng = flow.model.functions, np.random.default_rng(0)
    if not callable(functions.cost):
        return False
    _, z, t = flow.situation(0, flow.scenario.steps)
    steps, along = np.linspace(0, len(t) - 1, _LINES).astype(int), np.linspace(0, 1, _POINTS)[:, None, None]
    factors = np.exp(rng.uniform(-2, 2, (_LINES, flow.model.n_states)))
    ends = np.array(
        [(flow.laws[steps, 0] + 0.01 / flow.model.n_states) * each for each in (factors, 1 / factors)]
    )
    ends /= ends.sum(axis=2, keepdims=True)
    laws, items = flat(ends[0] + along * (ends[1] - ends[0])), np.tile(steps, _POINTS)
    costs = functions.raw_costs(_as_seen(flow, laws), None if z is None else z[items], t[items])
    terms = (laws * np.where(flow.model.spec.mask, costs, 0).sum(axis=2)).reshape(_POINTS, -1)
    bends = np.abs(np.diff(terms, 2, axis=0)) + 1e-9 * np.abs(terms).max(axis=0)
    return bool((bends[2:-3] + bends[3:-2] > 10 * (bends[:-5] + bends[5:])).any())


def _as_seen(flow: Flow, laws: Floats) -> Floats:
    return laws[..., None] * flow.model.spec.uniform_kernel if flow.model.functions.joint else laws


class NotSeparable(Exception):
    """The cost depends on more than each state's own share, or is not convex in that."""


class Cuts:
    """Arrays are [K, T, S]. Each tangent is to share × (the first allowed action's cost), and other actions cost a
    constant more."""

    def __init__(self, flow: Flow) -> None:
        self._flow, self._mask, self._rng = flow, flow.model.spec.mask, np.random.default_rng(0)
        self._first = self._mask.argmax(axis=1)[None, :, None]
        costs, laws = flow.costs[:, 0], flow.laws[:-1, 0]
        self._extra = np.where(self._mask, costs - np.take_along_axis(costs, self._first, axis=2), 0)
        self._size = (
            float(np.einsum("ts,tsa,tsa->", laws, flow.kernels[:, 0], np.abs(costs))) / len(laws) or 1
        )
        # Each state is far under its share in some of these laws, and far over it in others.
        factors = self._rng.permuted(np.geomspace(0.02, 8, _COUNT)[:, None, None] + 0 * laws, axis=0)
        tangents = [self._tangents((laws + 0.1 / laws.shape[1]) * each) for each in factors]
        self._slopes, self._heights = np.array(tangents).swapaxes(0, 1)
        self._shares = np.full(self._slopes.shape, 1 / _COUNT)

    def _tangents(self, shares: Floats) -> tuple[Floats, Floats]:
        """Their slopes, and their heights at 0. Two nudges that differ in the other states must give one slope."""
        flow, law = self._flow, shares / shares.sum(axis=1, keepdims=True)
        signs = self._rng.choice([-1, 1], (2, *law.shape)) * self._rng.uniform(0.5, 1, (2, *law.shape))
        laws = np.concatenate([law[None], law * (1 + _NUDGE * signs)])
        laws /= laws.sum(axis=2, keepdims=True)
        _, z, t = flow.situation(0, len(law))
        costs = np.array(
            [
                np.broadcast_to(flow.model.functions.costs(_as_seen(flow, each), z, t), self._extra.shape)
                for each in laws
            ]
        )
        costs = costs if flow.scenario.charges is None else costs + flow.scenario.charges[:, 0]
        own = np.take_along_axis(costs, self._first[None], axis=3)
        if (np.abs(costs[0] - own[0] - self._extra) > 1e-12 * (np.abs(costs[0]) + np.abs(own[0])))[
            :, self._mask
        ].any():
            raise NotSeparable
        own, steps = own[..., 0], laws[1:] / laws[0] - 1
        slopes = (own[1:] - own[0]) / steps
        wider = np.abs(steps).argmax(axis=0)[None]
        slope = np.take_along_axis(slopes, wider, axis=0)[0]
        doubt = np.abs(slopes[0] - slopes[1]) * np.abs(steps).min(axis=0) / _NUDGE
        is_sound = doubt <= 1e-4 * np.abs(slope) + 1e-8 * (np.abs(own[0]) + self._size)
        if is_sound.mean() < 0.5:
            raise NotSeparable
        return own[0] + slope, np.where(is_sound, -laws[0] * slope, -np.inf)

    def smoothed(self, flow: Flow, barrier: Floats) -> tuple[Floats, Floats]:
        """The weighted gradient [T, S, A] and curvature [T, S] under a `barrier` [T, 1], with the flow's tangents."""
        laws, weights = flow.laws[:-1, 0] + 1e-12, flow.scenario.weights[:-1]
        slope, height = self._tangents(laws)
        gains = height + slope * laws - (self._heights + self._slopes * laws).max(axis=0)
        is_new = gains > 0.1 * barrier / weights
        self._replace(is_new, slope, height)
        values = self._heights + self._slopes * laws
        self._barrier, gaps = barrier / weights, values.max(axis=0) - values
        least = np.broadcast_to(self._barrier, laws.shape)
        for _ in range(4):  # Newton's method, for Σ barrier / slack = 1.
            parts = self._barrier / (gaps + least)
            total = parts.sum(axis=0)
            least = least + self._barrier * (total - 1) * total / (parts**2).sum(axis=0)
        self._slacks = gaps + least
        self._shares /= self._shares.sum(axis=0)
        stiffness = self._shares / self._slacks
        self._apart = self._slopes - (
            centre := (stiffness * self._slopes).sum(axis=0) / stiffness.sum(axis=0)
        )
        slopes = centre + (self._barrier / self._slacks * self._apart).sum(axis=0)
        return weights[..., None] * (slopes[..., None] + self._extra), weights * (
            stiffness * self._apart**2
        ).sum(axis=0)

    def _replace(self, is_new: Floats, slope: Floats, height: Floats) -> None:
        """A twin goes first, and else the tangent of least weight."""
        order = np.argsort(self._slopes, axis=0)
        self._slopes, self._heights, self._shares = (
            np.take_along_axis(each, order, axis=0) for each in (self._slopes, self._heights, self._shares)
        )
        worth = self._shares.copy()
        worth[1:] *= np.diff(self._slopes, axis=0) > 1e-5 * self._size
        is_out = is_new & (np.arange(_COUNT)[:, None, None] == worth.argmin(axis=0))
        self._slopes, self._heights = (
            np.where(is_out, slope, self._slopes),
            np.where(is_out, height, self._heights),
        )
        self._shares = np.where(is_out, 0.3, self._shares)

    def follow(self, change: Floats, least_share: float) -> None:
        """Moves the weights along with Newton's `change` of the shares."""
        aim = (self._barrier + self._shares * self._apart * change) / self._slacks
        self._shares = np.maximum(aim, least_share * self._shares)

    def slopes(self) -> Floats:
        """[T, 1, S, A]."""
        shares = self._shares / self._shares.sum(axis=0)
        slopes, heights = ((shares * each).sum(axis=0) for each in (self._slopes, self._heights))
        return np.asarray(
            (slopes + heights.sum(axis=1, keepdims=True) - _SLACK * self._size)[..., None] + self._extra
        )[:, None]
