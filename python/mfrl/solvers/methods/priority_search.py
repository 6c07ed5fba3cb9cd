"""The method `priority_search` of `solve`: a local search over orders of priority, judged by simulation.

The order of the method `priority` comes from the mean field's optimum. That optimum may be an unstable resting point,
which real agents leave at once, and then another order can be far better (Hong, Xie, Chen and Wang, "Unichain and
aperiodicity are sufficient for asymptotic optimality of average-reward restless bandits", arXiv:2402.05689).

An order is a *sequence* of states; see `policies/priority_order.py`. Its neighbours move one entry to another place.
The search moves to the best neighbour until none is better. Such a *descent* begins at the best of the plan's order and
some random ones. Further descents follow while the result is far from the lower bound.

Sequences are compared by successive halving, or a *race*. All get a short simulation on the same random numbers, and
the best quarter goes on to one that is four times as long. That is affordable only in a compiled simulation.
"""

import math

import numpy as np

from mfrl.evaluation.compiled import can_compile
from mfrl.evaluation.fixed_length import run_episodes
from mfrl.policies.actor import Actor
from mfrl.policies.lookup import same_at_every_law
from mfrl.policies.priority_order import STOP, PriorityOrder, has_one_order
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics
from mfrl.solvers.method import Method
from mfrl.solvers.portfolio.comparison import LARGE_GAP
from mfrl.solvers.portfolio.context import Context
from mfrl.solvers.refusals import needs_a_model, only_constant_budgets
from mfrl.solvers.solution import PolicySolution, Solution
from mfrl.solvers.step_time import PER_COMPILED_RUN, priority_step_time
from mfrl.support.checks import Ints
from mfrl.support.deadline import offering
from mfrl.support.seeds import draw_key, stream

# The first heat of a race simulates about this many steps for each sequence.
_FIRST_HEAT_STEPS = 400
# Each later heat is this many times as long, and keeps one in this many sequences.
_HEAT_FACTOR = 4
# A race has this many heats.
_HEATS = 3
# A descent begins at the best of this many random sequences.
_RANDOM_SEQUENCES = 40
# The search makes at most this many descents.
_MOST_DESCENTS = 4
# An entry is tried at every place up to this far away, and beyond that at distances that double.
_NEAR_PLACES = 8


def why_not(problem: Dynamics) -> str | None:
    """Return why this method does not suit the problem. If it does, return None, and `solve` may call `run`."""
    if not has_one_order(problem.spec):
        return "priority_search needs exactly one budget, and takes no observed="
    if problem.horizon or problem.noise is not None:
        return "priority_search takes no horizon and no common noise, under which the best order changes"
    reason = needs_a_model("priority_search", problem) or only_constant_budgets("priority_search", problem)
    if reason is not None:
        return reason
    return None if can_compile(problem) else "priority_search takes no functions that read the law"


def run(model: ModelDynamics, context: Context) -> Solution | None:
    """Return the best order that is found, or None if little is left to gain or the states are too many."""
    if context.has_little_to_gain():
        return None
    planned = PriorityOrder.of(model.spec, context.plans.rules.priority[0, 0])
    search = _OrderSearch(model, context, planned)
    if not search.can_afford_a_descent():
        return None
    with offering(search.solution):
        search.run()
    return search.solution()


class _OrderSearch:
    """A local search for the cheapest order in which to serve the states.

    It keeps the best order so far, and the work that it has left in estimated seconds.
    """

    def __init__(self, model: ModelDynamics, context: Context, planned: PriorityOrder) -> None:
        self._model = model
        self._context = context
        self._planned = planned
        self._rng = stream(context.key, 4)
        self._work_left = context.work.order_search_seconds
        self._best = planned.sequence()

    def solution(self) -> Solution:
        logits = self._planned.with_sequence(self._best).logits()
        return PolicySolution(same_at_every_law(self._model.spec, logits[None, None]))

    def can_afford_a_descent(self) -> bool:
        """Return whether the allowed work is enough for at least one move of the local search."""
        length = len(self._best)
        n_neighbours = length * len(_distances(length))
        return length > 1 and _HEATS * n_neighbours * self._seconds_for(_FIRST_HEAT_STEPS) <= self._work_left

    def run(self) -> None:
        comparison = self._context.comparison
        for descent in range(_MOST_DESCENTS):
            sequences = [self._rng.permutation(self._best) for _ in range(_RANDOM_SEQUENCES)]
            if descent == 0:
                sequences = [self._best, self._planned_shares_first(), *sequences]
            local_optimum = self._descend(self._race(sequences)[0], is_first=descent == 0)
            self._best, cost = self._race([self._best, local_optimum])
            is_near_the_bound = cost - comparison.lower <= LARGE_GAP * comparison.spread
            if is_near_the_bound or self._work_left <= 0:
                return

    def _planned_shares_first(self) -> Ints:
        """Return an order of priority that ranks the states by the share of their agents whom the optimal plan serves.

        This is a second first guess. Where the plan's prices tie they give no order, but its kernel still does.
        """
        planned = self._planned
        assert self._model.spec.budgets is not None
        usage = self._model.spec.budgets.usage[0]
        kernel = self._context.plans.rules.probabilities[0, 0]
        # An upgrade reaches the agents who take its action, or one that uses more.
        is_reached = usage[planned.states] >= usage.flat[planned.new_actions][:, None]
        shares = (kernel[planned.states] * is_reached).sum(axis=1).round(3)
        by_share_and_price = np.lexsort((-planned.prices, -shares))
        sequence = planned.states[by_share_and_price]
        return np.insert(sequence, np.count_nonzero(shares), STOP) if STOP in self._best else sequence

    def _descend(self, sequence: Ints, *, is_first: bool) -> Ints:
        """Return the local optimum that is reached from this sequence."""
        # The moves are limited to one for each entry, as sampling error could keep the descent going.
        for _ in range(len(sequence)):
            if is_first:
                self._best = sequence  # A time limit may ask for it.
            if self._work_left <= 0:
                break
            winner, _ = self._race([sequence, *_neighbours(sequence)])
            if winner is sequence:
                break
            sequence = winner
        return sequence

    def _race(self, sequences: list[Ints]) -> tuple[Ints, float]:
        """Return the cheapest of the sequences, with its cost. The first one runs in every heat, and wins a tie."""
        steps = _FIRST_HEAT_STEPS
        for _ in range(_HEATS):
            key = draw_key(self._rng)
            costs = [self._cost(sequence, steps, key) for sequence in sequences]
            # Sequences that differ only where the budget never ends have the very same cost. One of them is enough.
            _, ranking = np.unique(costs, return_index=True)
            winner = sequences[ranking[0]], costs[ranking[0]]
            leading = ranking[: max(2, math.ceil(len(ranking) / _HEAT_FACTOR))]
            sequences = [sequences[0], *(sequences[index] for index in leading if index != 0)]
            steps *= _HEAT_FACTOR
        return winner

    def _cost(self, sequence: Ints, total_steps: int, key: int) -> float:
        """Simulate an order of priority for about `total_steps` steps in all, and return its mean cost."""
        model = self._model
        steps = int(min(model.objective.length, total_steps))
        episodes_per_start = max(1, total_steps // (steps * len(model.starts))) if model.is_random else 1
        starts = np.tile(model.starts, (episodes_per_start, 1))
        self._work_left -= self._seconds_for(steps * len(starts))
        actor = Actor.of_logits(model.spec, self._planned.with_sequence(sequence).logits()[None])
        return float(run_episodes(model, actor, starts, steps, key).costs.mean())

    def _seconds_for(self, steps: int) -> float:
        return PER_COMPILED_RUN + steps * priority_step_time(self._model)


def _distances(length: int) -> list[int]:
    """Return by how many places an entry may move in a sequence of that length, in either direction."""
    far = [_NEAR_PLACES * 2**power for power in range(1, length.bit_length())]
    return [distance for distance in (*range(1, _NEAR_PLACES + 1), *far) if distance < length]


def _neighbours(sequence: Ints) -> list[Ints]:
    """Return the orders of priority that differ from this one in the place of a single state."""
    length = len(sequence)
    distances = np.array(_distances(length))
    neighbours = {}
    for place, entry in enumerate(sequence):
        others = np.delete(sequence, place)
        for new_place in np.unique(np.r_[place - distances, place + distances].clip(0, length - 1)):
            neighbour = np.insert(others, new_place, entry)
            neighbours[neighbour.tobytes()] = neighbour
    neighbours.pop(sequence.tobytes(), None)
    return list(neighbours.values())


# This is the method's entry in `registry.py`.
METHOD = Method("priority_search", why_not, run, starts_training=True)
