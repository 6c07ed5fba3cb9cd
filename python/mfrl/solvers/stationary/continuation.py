"""Pseudo-arclength continuation, which follows the equilibria of `homotopy.py` from the easy game to the user's.

The equilibria form a path. Unless the game is monotone, that path may turn back, so that for a while the temperature
rises again. So the method does not step in the temperature, but along the path itself:

    predictor    go a distance `stride` along the tangent
    corrector    return to the path by Newton's method, in the plane that is orthogonal to that tangent

If the corrector does not converge quickly, the step is tried again at a shorter stride. Otherwise the stride grows.

A long step may land on another path, or on the same one facing backwards. That shows when the level stops reaching new
lows, and the method then starts again with more caution.

Where the model's functions jump, the path breaks off, and caution does not help. In the end the method therefore lowers
the level by force, and takes a few damped Newton steps there. That need not reach an equilibrium, but it usually comes
near one.

Reference: E. L. Allgower and K. Georg (1990), "Numerical Continuation Methods: An Introduction", Springer.
"""

import math

import numpy as np

from mfrl.solvers.loop import Arrays
from mfrl.solvers.stationary.homotopy import Direction, Homotopy, Point, Unknowns, normalised_kernel
from mfrl.support.checks import Floats

_FIRST_LEVEL = -0.01  # Just under 0, so that the first law has agents in every state that can be reached.
# At that level the law hardly changes, so a few steps of policy iteration solve the game.
_MOST_FIRST_STEPS = 50

_FIRST_STRIDE = 0.1
_LONGEST_STRIDE = 3.0
_SHORTEST_STRIDE = 1e-4  # The path has broken off if even this stride fails.
# A step raises the level by at most this. At 1, the predicted log-probabilities would change sign.
_MOST_RISE = 0.5
_STRIDE_AFTER_FAILURE = 0.4  # A factor.
# The factor by which the stride grows, by the number of Newton steps that were needed.
_GROWTH_BY_STEPS = {1: 2.5, 2: 2.0, 3: 1.4, 4: 1.0}
_GROWTH_AFTER_MORE_STEPS = 0.7

_MOST_CORRECTOR_STEPS = 7
_LONGEST_CORRECTION = 0.7  # A longer Newton step may land on another path.
# The corrector is done once its step is under this distance, and under this share of the stride.
_CORRECTOR_TOLERANCE = 1e-2
_CORRECTOR_TOLERANCE_PER_STRIDE = 0.02
_MOST_TURN = 0.5  # A step is too long if the tangent turns so much that 1 - cosine is more.
_MOST_REGRET = 3.0  # As a multiple of the most that a logit response can have.
_MOST_LOG_LAW_CHANGE = 10.0  # In one Newton step, for any entry of the law.
# In one step, a log-probability may rise by this much, or half of the way to 0.
_FREE_LOG_PROBABILITY_RISE = 5.0

# In each attempt to follow the path, the longest correction and the most turn are multiplied by one of these.
_CAUTIONS = (1.0, 0.2, 0.03)
# At a kink of the model's functions the path has a corner. So a very short step may turn by up to a right angle.
_STRIDE_AT_A_CORNER = 1e-3
_CAUTION_AT_A_CORNER = 2.0
# An attempt is given up after so many steps that reach no new lowest level.
_MOST_STEPS_WITHOUT_PROGRESS = 120

_EXACT = 1e-11  # `exact_point` stops at a step of this distance, or as soon as the steps no longer shrink.

_FORCED_FALL = 0.5  # Of the level, where the path has broken off.
_FORCED_STEPS = 12
# The first of those steps goes at most this far, and the later ones less and less.
_LONGEST_FORCED_STEP = 0.2


class PathFollower:
    """The present place on the path of equilibria. Call `begin`, and then `step` as often as wanted.

    Attributes:
        state: all that it needs to go on, for a checkpoint. The arrays change in place.
    """

    def __init__(self, homotopy: Homotopy) -> None:
        self._homotopy = homotopy
        first = homotopy.first_unknowns(_FIRST_LEVEL)
        # Each of the first three arrays has the unknowns at index 0, and their change along the tangent at index 1.
        self._log_kernels = np.zeros((2, *first.log_kernel.shape))
        self._log_laws = np.zeros((2, len(first.log_law)))
        self._levels = np.zeros(2)
        self._motion = np.zeros(first.log_kernel.size + 1)
        self._stride = np.array(_FIRST_STRIDE)
        self._failed_attempts = np.array(0)
        self._lowest_level = np.array(0.0)  # That of the present attempt.
        self._steps_without_progress = np.array(0)
        self.state: Arrays = {
            "log_kernels": self._log_kernels,
            "log_laws": self._log_laws,
            "levels": self._levels,
            "motion": self._motion,
            "stride": self._stride,
            "failed_attempts": self._failed_attempts,
            "lowest_level": self._lowest_level,
            "steps_without_progress": self._steps_without_progress,
        }
        self._downwards = np.zeros_like(self._motion)  # The direction in which only the level falls.
        self._downwards[-1] = -1

    @property
    def level(self) -> float:
        return float(self._levels[0])

    @property
    def has_broken_off(self) -> bool:
        """Whether every attempt to follow the path has failed, so that it goes on by force."""
        return int(self._failed_attempts) >= len(_CAUTIONS)

    def _stored(self, index: int) -> Unknowns:
        return Unknowns(self._log_kernels[index], self._log_laws[index], float(self._levels[index]))

    def _move_to(self, unknowns: Unknowns, tangent: Direction) -> None:
        self._log_kernels[...] = unknowns.log_kernel, tangent.change.log_kernel
        self._log_laws[...] = unknowns.log_law, tangent.change.log_law
        self._levels[...] = unknowns.level, tangent.change.level
        self._motion[...] = tangent.motion
        self._steps_without_progress += 1
        if self.level < self._lowest_level:
            self._lowest_level[...] = self.level
            self._steps_without_progress[...] = 0

    def begin(self) -> Point:
        """Solve the smoothest game, and return the last point at which its equations were evaluated."""
        unknowns = self._homotopy.first_unknowns(_FIRST_LEVEL)
        for _ in range(_MOST_FIRST_STEPS):
            point = Point(self._homotopy, unknowns)
            unknowns = point.policy_iteration_step()
            if self._distance(point, unknowns) < _CORRECTOR_TOLERANCE:
                break
        change = point.newton_step(self._downwards).change
        self._lowest_level[...] = 0
        self._stride[...] = _FIRST_STRIDE
        self._move_to(_moved(point.unknowns, change), point.tangent())
        return point

    def step(self) -> Point:
        """Take one step along the path, and return the last point at which the equations were evaluated."""
        # Once the path has broken off, it is followed only while it leads down easily.
        patience = 1 if self.has_broken_off else _MOST_STEPS_WITHOUT_PROGRESS
        shortest_stride = _FIRST_STRIDE / 2 if self.has_broken_off else _SHORTEST_STRIDE
        while self._stride > shortest_stride and self._steps_without_progress < patience:
            if self._levels[1] > 0:
                self._stride[...] = min(self._stride, _MOST_RISE / self._levels[1])
            if point := self._try_step():
                return point
            self._stride *= _STRIDE_AFTER_FAILURE
        self._failed_attempts += 1
        return self._force_step() if self.has_broken_off else self.begin()

    def _try_step(self) -> Point | None:
        """Try one step along the path of equilibria. Return where it ends, or None if the step was too long."""
        stride = float(self._stride)
        unknowns = _moved(self._stored(0), self._stored(1), stride)
        caution = _CAUTIONS[0 if self.has_broken_off else int(self._failed_attempts)]
        if stride < _STRIDE_AT_A_CORNER:
            caution = _CAUTION_AT_A_CORNER
        tolerance = caution * min(_CORRECTOR_TOLERANCE, _CORRECTOR_TOLERANCE_PER_STRIDE * stride)
        longest = caution * min(_LONGEST_CORRECTION, stride)
        for n_steps in range(1, _MOST_CORRECTOR_STEPS + 1):
            if not unknowns.level < 0:
                return None
            point = Point(self._homotopy, unknowns)
            unknowns = _moved(point.unknowns, point.newton_step(self._motion).change)
            distance = self._distance(point, unknowns)
            if not distance < longest:
                return None
            if distance < tolerance:
                if not _is_a_logit_response(point):
                    return None
                tangent = point.tangent()
                if not tangent.motion @ self._motion > 1 - caution * _MOST_TURN:
                    return None
                self._move_to(unknowns, tangent)
                growth = _GROWTH_BY_STEPS.get(n_steps, _GROWTH_AFTER_MORE_STEPS)
                self._stride[...] = min(growth * stride, _LONGEST_STRIDE)
                return point
            if n_steps > 1:
                longest = distance
        return None

    def _force_step(self) -> Point:
        """Reduce the smoothing although the path has broken off, and seek an equilibrium by damped Newton steps."""
        unknowns = self._stored(0)._replace(level=float(self._lowest_level) - _FORCED_FALL)
        for n_steps in range(1, _FORCED_STEPS + 1):
            point = Point(self._homotopy, unknowns, is_rough=True)
            change = point.newton_step(self._downwards).change
            factor = 1.0
            while (
                self._distance(point, _moved(point.unknowns, change, factor)) > _LONGEST_FORCED_STEP / n_steps
            ):
                factor /= 2
            unknowns = _moved(point.unknowns, change, factor)
        self._move_to(unknowns, point.tangent())
        self._stride[...] = _FIRST_STRIDE
        return point

    def exact_point(self) -> Point:
        """Return the equilibrium at the present place, as exactly as Newton's method can find it."""
        point = Point(self._homotopy, self._stored(0))
        last_distance = math.inf
        for _ in range(_MOST_CORRECTOR_STEPS):
            unknowns = _moved(point.unknowns, point.newton_step(self._motion).change)
            distance = self._distance(point, unknowns)
            if not _EXACT < distance < min(last_distance, _CORRECTOR_TOLERANCE):
                break
            point, last_distance = Point(self._homotopy, unknowns), distance
        return point

    def _distance(self, point: Point, unknowns: Unknowns) -> float:
        """Return how far other unknowns are from a point's: by Hellinger distances, and the difference in level."""
        _, kernel = normalised_kernel(unknowns.log_kernel, self._homotopy.model.spec.mask)
        by_state = np.square(np.sqrt(kernel) - np.sqrt(point.kernel)).sum(axis=1)
        of_laws = np.square(_roots(unknowns.log_law) - _roots(point.unknowns.log_law)).sum()
        return math.sqrt(point.law @ by_state + of_laws + (unknowns.level - point.unknowns.level) ** 2)


def _is_a_logit_response(point: Point) -> bool:
    """Return whether the agents' regret is about as small as on the path, where it is at most τ · log(actions).

    Distances do not show that an action which nobody takes has become the best, but the regret does.
    """
    return point.regret <= _MOST_REGRET * point.temperature * math.log(point.kernel.shape[1] + 1)


def _roots(log_law: Floats) -> Floats:
    return np.exp(log_law / 2)


def _moved(unknowns: Unknowns, change: Unknowns, factor: float = 1.0) -> Unknowns:
    """Return the unknowns plus a multiple of a change, with limits on how far a linear forecast is trusted."""
    log_law_change = np.clip(factor * change.log_law, -_MOST_LOG_LAW_CHANGE, _MOST_LOG_LAW_CHANGE)
    # The forecast for a very rare action is often wild, as its cost may be steep. It must not become common at once.
    highest = np.maximum(unknowns.log_kernel / 2, unknowns.log_kernel + _FREE_LOG_PROBABILITY_RISE)
    return Unknowns(
        np.minimum(unknowns.log_kernel + factor * change.log_kernel, highest),
        np.minimum(unknowns.log_law + log_law_change, 0),
        unknowns.level + factor * change.level,
    )
