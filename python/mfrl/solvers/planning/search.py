"""The search for a plan, in rounds.

1. Try best responses, which end the search at once on a model that is nearly linear.
2. Descend from the uniform policy until no other plan saves more than the goal, to first order.
3. If that saving will not fall, the cost has a kink: anneal from the uniform policy, and descend again.
4. If the plan flips between actions from step to step, there are many local optima: try both regular beats.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np

from mfrl.solvers.loop import History, Run, checkpointing
from mfrl.solvers.planning.descent import DEPTH, NEVER, Descent
from mfrl.solvers.planning.passes import Passes
from mfrl.support.checks import Floats

_FEWEST_PASSES, _MOST_PASSES, _ROUND_ENTRIES = 60, 300, 2e7
_PATIENCE = (
    1.5e7  # For each of the rounds: entries in passes, past which a round that saves nothing is the last.
)
_RESPONSES = 4
_KINK_GAP = 0.02  # On a smooth cost, the gap is far under this share after a few rounds.
_ANNEALING_ROUNDS, _FIRST_RATE, _LAST_RATE = 6, 0.5, 0.005
_ROUNDING = 1e-14


@dataclass
class _Record:
    """All fields are numbers, so that one array saves them."""

    uniform_cost: float = np.nan
    cost: float = np.inf  # Of the best plan so far,
    gap: float = np.inf  # what others save on it,
    optimal: float = False  # and whether that is within the goal.
    annealed: float = 0
    annealing_length: float = 0
    beats: float = 0
    finished: float = False


class Search(Run):
    def __init__(self, passes: Passes, tol: float, rounds: int) -> None:
        self.passes, self.descent, self._tol, self._rounds = passes, Descent(passes), tol, rounds
        self._length = int(np.clip(_ROUND_ENTRIES / passes.kernels.size, _FEWEST_PASSES, _MOST_PASSES))
        self.record, self.best = _Record(), np.zeros_like(self.descent.logits)
        self._saved = np.array(astuple(self.record), float)
        self.state = self.descent.state | {"best": self.best, "record": self._saved}

    def has_converged(self) -> bool:
        self.record = _Record(*self._saved.tolist())
        return bool(self.record.finished)

    def report(self, done: int) -> Mapping[str, float]:
        return {"cost": self.record.cost, "gap": self.record.gap}

    def advance(self, first: int, count: int) -> None:
        record, end = self.record, self.descent.count + self._length
        if first:
            self.descent.resume()
        else:
            self._begin()
        if record.annealed < record.annealing_length:
            self._anneal()
        elif not record.finished:
            self._descend(first, end)
        self.descent.suspend()
        self._saved[:] = astuple(record)

    def run_quietly(self) -> None:
        """For a search inside other work, which has checkpoints and a progress bar of its own."""
        with checkpointing(None):
            self.drive("planning", self._rounds, History(None), False, rows=self._rounds)
        self.finish()

    def finish(self) -> None:
        """Leaves the best plan in the passes, without its traces of other actions if they do no good."""
        descent, record = self.descent, self.record
        self.passes.forget()
        descent.hold(self.best)
        if self.best.max(initial=NEVER, where=self.best < 0) > NEVER:
            unseen = descent.group_masses()[:, :, None] < 1e-12
            tidy = np.where(unseen, descent.best_actions(), np.where(self.best < 5 - DEPTH, NEVER, self.best))
            descent.hold(tidy)
            is_as_cheap = descent.at.cost <= record.cost + _ROUNDING * self.passes.magnitude
            if is_as_cheap and descent.whole_gap() <= max(record.gap, self._goal()):
                record.cost = descent.at.cost
                descent.refresh()
            else:
                descent.hold(self.best)

    def _begin(self) -> None:
        descent, record = self.descent, self.record
        descent.hold(0)
        record.uniform_cost = cost = descent.at.cost
        for _ in range(_RESPONSES):
            descent.hold(descent.best_actions())
            if descent.at.cost > cost:
                break
            cost = descent.at.cost
            if descent.at.gap <= self._goal() and self._keep():
                record.finished = True
                return
        descent.start(0)

    def _descend(self, done: int, end: int) -> None:
        descent, record = self.descent, self.record
        is_held, least_gap, before = True, descent.at.gap, descent.at.cost
        while not descent.is_stuck and descent.count < end:
            descent.at.goal = self._goal() if is_held else descent.at.goal
            if is_held and descent.at.gap <= descent.at.goal and self._keep():
                break
            is_held, least_gap = descent.step(), min(least_gap, descent.at.gap)
        descent.refresh()
        is_optimal = self._keep()
        is_spent = (done + 1) * self._length * self.passes.kernels.size > _PATIENCE * self._rounds
        has_ended = is_optimal or descent.is_stuck or (is_spent and before - descent.at.cost < self._goal())
        rounds_left = self._rounds - done - 1
        has_kink = not is_optimal and least_gap > _KINK_GAP * self._scale() and (has_ended or done >= 2)
        if has_kink and not record.annealing_length and rounds_left:
            record.annealing_length = self._length * min(_ANNEALING_ROUNDS, max(1, rounds_left - 1))
            descent.start(0)
        elif has_ended and record.beats < 2 and (beat := self._beat()) is not None:
            record.beats += 1
            descent.start(beat)
        else:
            record.finished = has_ended

    def _anneal(self) -> None:
        descent, record = self.descent, self.record
        for _ in range(self._length):
            record.annealed += 1
            progress = record.annealed / record.annealing_length
            descent.shake(_FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** progress, int(record.annealed))
        self._keep()
        if record.annealed == record.annealing_length:
            descent.start(descent.logits, momentum=False)

    def _beat(self) -> Floats | None:
        """The best plan, with each group that flips between actions made to flip in every step."""
        if not self.passes.moves_follow_law or self.passes.steps < 8:
            return None
        odds = np.exp(self.best)
        changes = np.diff(odds / odds.sum(axis=2, keepdims=True), axis=0)
        flips = (-(changes[1:] * changes[:-1]).sum(axis=2) > 0.02) & (
            self.descent.group_masses()[1:-1] > 1e-3
        )
        logits, flipping = self.best.copy(), np.flatnonzero(flips.sum(axis=0) >= 5)
        for group in flipping:
            times = np.flatnonzero(flips[:, group])
            span, swing = np.arange(times[0], times[-1] + 3), changes[times[len(times) // 2], group]
            logits[span, group] = np.outer((-1.0) ** (span + self.record.beats), swing / np.abs(swing).max())
        return np.maximum(logits, -8) if len(flipping) else None

    def _keep(self) -> bool:
        """Notes the plan that the passes hold, if it is the best so far. Returns whether it is within the goal."""
        descent, record, goal = self.descent, self.record, self._goal()
        gap = descent.whole_gap()
        is_optimal = gap <= goal + (self.passes.slope_error if descent.is_stuck else 0)
        # A plan that is known to be a local optimum gives way only to one that is clearly cheaper.
        margin = goal * (is_optimal - bool(record.optimal))
        if descent.at.cost <= record.cost + margin:
            self.best[...], record.cost, record.gap, record.optimal = (
                descent.logits,
                descent.at.cost,
                gap,
                is_optimal,
            )
        return is_optimal

    def _scale(self) -> float:
        return min(self.passes.magnitude, max(0.0, self.record.uniform_cost - self.descent.at.cost))

    def _goal(self) -> float:
        return self._tol * self._scale() + _ROUNDING * self.passes.magnitude
