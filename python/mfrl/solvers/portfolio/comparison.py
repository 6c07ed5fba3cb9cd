"""Compares the policies that `solve` has found, its *candidates*, by their simulated cost, and picks the winner.

Every candidate is simulated from the problem's initial laws, its *starts*, for the number of agents that the user has
asked for, and on the same paths of the common noise. With such common random numbers, the difference of two costs is
far more exact than either cost.

Whether a difference matters is measured against the *spread* of costs: how much the costs of agents differ from each
other along a good plan. Unlike the cost itself, that does not change if a constant is added to all costs.

The *gap* of a candidate is its cost less a proven lower bound. The constants below are of two kinds: shares of the
spread, which say when a difference matters; and numbers of standard errors, which say when it is not due to sampling.

A *cap* is a limit on the law. A candidate that keeps the caps ranks above any that does not. A candidate *has values*
if its solution includes a value function, as those of value iteration and DDPG do.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfrl.evaluation.estimate import Estimate, sample_mean
from mfrl.evaluation.long_run import run_whole_future
from mfrl.evaluation.totals import EpisodeTotals
from mfrl.policies.actor import Actor, PolicyLike, as_actor
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics
from mfrl.problems.dynamics.rounding import can_meet_exact_budgets
from mfrl.solvers.method import Claim, Method
from mfrl.solvers.solution import Solution
from mfrl.solvers.step_time import simulation_size
from mfrl.solvers.work import Work
from mfrl.support.checks import Floats
from mfrl.support.notes import silencing_warnings
from mfrl.support.seeds import draw_key, stream
from mfrl.support.status import GAP_SIGMAS

# `solve` skips its slow methods once a candidate is proven to be within this share of the spread from the optimum.
NEAR_ENOUGH = 1e-3
# A candidate with values loses only to one that saves more than this share of the spread, since values are useful.
CLEAR_LEAD = 5e-3
# A gap between a policy's cost and the lower bound counts as large if it exceeds this share of the spread.
LARGE_GAP = 0.05
# A *baseline*, which is a simple rule such as a constant kernel, needs to save only this share of the spread to beat a
# candidate with values. So does a user's own policy.
_BASELINES_LEAD = 1e-6
# Two candidates tie if their costs differ by less than this share of the spread and of the cost, however exactly they
# are known.
_TIE = 2e-4
# Two costs that differ by less than this share of their size count as equal, since rounding can explain that.
_COST_ROUNDING = 1e-9
# A simulation leaves out the steps whose discount is negligible, so a cost may be too low by this share of its size.
_COST_TRUNCATION = 1e-7

# Under caps a simulation gets this many times the usual time, since it must also measure how rarely they are exceeded.
_MORE_TIME_UNDER_CAPS = 2.5

# A candidate keeps a cap only if its share of paths over the cap is under the allowed one by this many standard errors.
_CAP_SIGMAS = 2
# A saving over a candidate with values must exceed the required lead by this many standard errors.
_SAVING_SIGMAS = 2
# Two candidates also tie if their costs differ by less than this many standard errors, and less than `NEAR_ENOUGH`.
_TIE_SIGMAS = 3
# A cost that is this many standard errors under the lower bound is not put down to sampling error.
_NEGATIVE_GAP_SIGMAS = 5


@dataclass(frozen=True)
class Candidate:
    """A solution with its cost.

    Attributes:
        method: the method that found it, or None for one of the user's own policies.
        estimate: its mean cost from the starts, with the standard error.
        totals: the results of its simulated episodes, or None if its cost is known exactly and none were run.
        shortfall: 0 if it keeps the caps, and otherwise a number that grows with how far it misses them.
        is_optimal: whether its method claims that no policy is cheaper.
        is_certain: whether that claim is proven.
        actor: the policy in the form that was simulated, which has counted how often it broke a budget.
    """

    solution: Solution
    method: Method | None
    estimate: Estimate
    totals: EpisodeTotals | None = None
    shortfall: float = 0.0
    is_optimal: bool = False
    is_certain: bool = False
    actor: Actor | None = None

    @property
    def rank(self) -> tuple[float, float, bool]:
        """The key by which candidates are sorted, with the best first.

        They are ordered by their shortfall, and then by their cost. In a tie, mfrl's policy comes before the user's,
        because it can always be saved to a file.
        """
        return self.shortfall, self.estimate.mean, self.method is None

    @property
    def has_values(self) -> bool:
        return self.method is not None and self.method.has_values

    @property
    def is_cost_guessed(self) -> bool:
        """Whether its cost is partly a guess, because the population was still changing when the simulation ended."""
        return self.totals is not None and not self.totals.has_settled


class Comparison:
    """The candidates so far, and what is known of the optimal cost.

    Args:
        key: the seed of the simulations.
        seconds_per_step: a function that estimates the time of one step, which sets the number of episodes. The
            estimate takes a trial run of the model, so it is asked for only if something has to be simulated.

    Attributes:
        candidates: each candidate by its name, in the order of entry.
        lower: a proven lower bound on the mean cost from the starts, or -inf. `shared_plans.py` sets it.
        spread: the spread of costs. It is 0 until `shared_plans.py` has made a plan, and has set it.
        longest_simulation: the seconds that the slowest simulation so far has taken. Only a time limit reads it.
    """

    def __init__(
        self, problem: Dynamics, key: int, work: Work, seconds_per_step: Callable[[], float]
    ) -> None:
        self._problem = problem
        self._key = key
        self._work = work
        self._seconds_per_step = seconds_per_step
        self.candidates: dict[str, Candidate] = {}
        self.lower = -math.inf
        self.spread = 0.0
        self.longest_simulation = 0.0

    def add(self, name: str, result: Solution | Claim, method: Method) -> float:
        """Enter a result as a candidate, and return its mean cost.

        A `Claim` is a solution together with what its method knows of it. An optimum whose exact cost is known is
        not simulated.
        """
        claim = result if isinstance(result, Claim) else Claim(result, is_optimal=False)
        if claim.exact_cost is None or not claim.is_optimal:
            candidate = self.assess(claim.solution)
        else:
            exact = Estimate(claim.exact_cost, stderr=0.0, episodes=1)
            candidate = Candidate(claim.solution, method, exact)
        is_certain = claim.is_certain or candidate.totals is None
        self.candidates[name] = replace(
            candidate, method=method, is_optimal=claim.is_optimal, is_certain=is_certain
        )
        return candidate.estimate.mean

    def assess(self, solution: Solution, *, fresh: bool = False) -> Candidate:
        """Simulate a solution, and return it with its cost and shortfall. It is not entered among the candidates.

        With `fresh`, it meets other random numbers than the candidates did.
        """
        actor = self._actor_of(solution.policy)
        caps = self._problem.spec.caps
        is_random = self._problem.is_random or actor.is_random
        totals = self._simulate(self._problem, actor, fresh=fresh)
        cap_names = caps.names if caps else ()
        # For each cap, the estimate also reports the share of paths that exceeded it.
        breaches = dict(zip(cap_names, totals.breaches.tolist(), strict=True))
        estimate = replace(self._estimate(totals.costs), breaches=breaches)
        shortfall = totals.shortfall(caps, is_random, sigmas=_CAP_SIGMAS)
        return Candidate(solution, None, estimate, totals, shortfall, actor=actor)

    def mean_cost(self, policy: PolicyLike, problem: Dynamics | None = None) -> float:
        """Return a policy's mean cost on the candidates' paths, here or in another `problem` such as the mean field."""
        totals = self._simulate(problem or self._problem, self._actor_of(policy))
        return float(totals.costs.mean())

    def _actor_of(self, policy: PolicyLike) -> Actor:
        """Return the policy in the form that a simulation calls."""
        # Any warnings about a user's function were already given when `solve` checked its arguments.
        with silencing_warnings():
            # The 0 steps ask for no check that the policy lasts long enough. `user_policies.py` checks a user's.
            return as_actor(policy, self._problem.spec, 0)

    def _simulate(self, problem: Dynamics, actor: Actor, *, fresh: bool = False) -> EpisodeTotals:
        """Simulate a policy over the whole future, in episodes that take the starts in turn.

        Every call uses the same random numbers. With `fresh` it uses a second, independent set.
        """
        seconds = self._work.comparison_seconds
        if problem.spec.caps is not None:
            seconds *= _MORE_TIME_UNDER_CAPS
        episodes, most_steps = simulation_size(
            problem,
            seconds,
            self._seconds_per_step(),
            self._work.effort,
            most_per_start=problem.enough_episodes,
            is_random=problem.is_random or actor.is_random,
        )
        starts = np.resize(problem.starts, (episodes, problem.n_states))
        key = draw_key(stream(self._key, 0, int(fresh)))
        began = time.monotonic()
        with silencing_warnings():
            totals = run_whole_future(problem, actor, starts, key, most_steps)
        self.longest_simulation = max(self.longest_simulation, time.monotonic() - began)
        return totals

    def _estimate(self, costs: Floats) -> Estimate:
        """Return the mean of the episodes' costs, with its standard error.

        The starts are fixed, so their differences are no sampling error. As in stratified sampling, the error is found
        for each start alone, and those errors are then combined.
        """
        n_starts = len(self._problem.starts)
        # Episode i began at start i modulo the number of starts.
        by_start = costs.reshape(-1, n_starts).T  # [starts, episodes from each]
        stderr = 0.0
        if by_start.shape[1] > 1:  # A start has a single episode only if nothing is random.
            stderr = math.hypot(*(sample_mean(start_costs).stderr for start_costs in by_start)) / n_starts
        return Estimate(float(costs.mean()), stderr, len(costs))

    @property
    def has_optimum(self) -> bool:
        """Whether some method claims that its candidate is optimal, even if its cost had to be simulated."""
        return any(candidate.is_optimal for candidate in self.candidates.values())

    @property
    def exact_optimum(self) -> float | None:
        """The optimal cost, if a method knows it without a simulation."""
        exact = (
            candidate.estimate.mean for candidate in self.candidates.values() if candidate.totals is None
        )
        return next(exact, None)

    @property
    def has_network(self) -> bool:
        """Whether some method has trained a network."""
        return any(each.method is not None and each.method.is_network for each in self.candidates.values())

    @property
    def best_simple(self) -> str | None:
        """The name of the best candidate that is a plain rule, such as a constant kernel; or None if there is none."""
        names = [name for name, each in self.candidates.items() if each.method and each.method.is_simple]
        return min(names, key=lambda name: self.candidates[name].rank, default=None)

    @property
    def winner(self) -> str:
        """The name of the best candidate so far. Among several that tie, it is the simplest."""
        return self.leaders[0]

    @property
    def leaders(self) -> list[str]:
        """The names of the candidates that tie for the first place, from the simplest to the most complex.

        The first place goes to the cheapest of those that keep the caps. No other candidate shares it in these cases:

        1. A candidate that is proven to be optimal wins, since another could seem cheaper only by sampling error. If
           there are several, one with values is preferred.
        2. A candidate with values wins unless another clearly beats it, since users' programs may read those values.
        3. The cheapest is the user's own policy, or its method claims that it is optimal.
        """
        if optimal := [name for name, candidate in self.candidates.items() if candidate.is_certain]:
            return [max(optimal, key=lambda name: self.candidates[name].has_values)]
        for name, candidate in self.candidates.items():
            if not candidate.has_values:
                continue
            if not any(self._beats(rival, candidate) for rival in self.candidates.values()):
                return [name]
        name, cheapest = min(self.candidates.items(), key=lambda item: item[1].rank)
        if cheapest.method is None or cheapest.is_optimal:
            return [name]
        # The methods have entered their candidates in the order of `registry.py`, which begins with the simplest.
        return [name for name, candidate in self.candidates.items() if self._ties_with(candidate, cheapest)]

    def _ties_with(self, candidate: Candidate, cheapest: Candidate) -> bool:
        """Return whether a candidate costs so little more than the cheapest that `solve` may return it instead."""
        if candidate is cheapest:
            return True
        # A user's policy wins only if it is the cheapest. Nor is a proof of optimality given up for a tie.
        loses_proof = self.is_within(NEAR_ENOUGH, cheapest) and not self.is_within(NEAR_ENOUGH, candidate)
        if candidate.method is None or candidate.shortfall > cheapest.shortfall or loses_proof:
            return False
        saving = self.saving(cheapest, instead_of=candidate)
        sampling_error = min(_TIE_SIGMAS * saving.stderr, NEAR_ENOUGH * self.spread)
        # A rare disaster can make the spread far larger than the cost.
        negligible = _TIE * min(self.spread, abs(cheapest.estimate.mean))
        return saving.mean <= max(negligible, sampling_error)

    def saving(self, candidate: Candidate, instead_of: Candidate) -> Estimate:
        """Return the mean cost that one policy saves over another, when both meet the same simulated noise."""
        assert candidate.totals is not None and instead_of.totals is not None
        costs, other_costs = candidate.totals.costs, instead_of.totals.costs
        # The costs are compared episode by episode. If only one policy is random, the other has just one episode from
        # each start, and those are repeated to the same length.
        n_episodes = max(len(costs), len(other_costs))
        return self._estimate(np.resize(other_costs, n_episodes) - np.resize(costs, n_episodes))

    def _beats(self, rival: Candidate, with_values: Candidate) -> bool:
        """Return whether the rival is so much cheaper that it should win, although the other candidate has values."""
        # Caps play no part here, since no method with values takes a problem that has any.
        saving = self.saving(rival, instead_of=with_values)
        is_baseline = rival.method is None or rival.method.is_baseline
        lead = _BASELINES_LEAD if is_baseline else CLEAR_LEAD
        needed_saving = _COST_ROUNDING * abs(rival.estimate.mean) + lead * self.spread
        return saving.mean > needed_saving + _SAVING_SIGMAS * saving.stderr

    @cached_property
    def bound_holds_for_agents(self) -> bool:
        """Whether the lower bound also holds for N agents. It does not if they cannot use up an exact budget."""
        problem = self._problem
        if not isinstance(problem, ModelDynamics) or problem.n_agents is None:
            return True
        return can_meet_exact_budgets(problem.spec, problem.n_agents)

    def gap_of(self, candidate: Candidate) -> Estimate | None:
        """Return by how much a candidate costs more than the lower bound, or None if no bound applies to it.

        A bound is for policies that keep the caps. And a clearly negative gap shows that it does not apply: either
        the model is not really convex, or the agents are too few to meet an exact budget.
        """
        estimate = candidate.estimate
        if self.lower == -math.inf or candidate.shortfall:
            return None
        gap = estimate.mean - self.lower
        tolerance = NEAR_ENOUGH * self.spread + _COST_TRUNCATION * abs(estimate.mean)
        if gap + _NEGATIVE_GAP_SIGMAS * estimate.stderr < -tolerance:
            return None
        return Estimate(gap, estimate.stderr, estimate.episodes)

    def is_within(self, share: float, candidate: Candidate | None = None, *, as_proof: bool = True) -> bool:
        """Return whether a candidate, by default the cheapest, is within that share of the spread from the optimum.

        For a proof, that must hold with some standard errors added to its cost. Otherwise a precise estimate is enough.
        """
        if candidate is None:
            if not self.candidates:
                return False
            candidate = min(self.candidates.values(), key=lambda each: each.rank)
        gap = self.gap_of(candidate)
        if gap is None or candidate.is_cost_guessed or (as_proof and not self.bound_holds_for_agents):
            return False
        goal = share * self.spread + _COST_ROUNDING * abs(candidate.estimate.mean)
        is_estimate_enough = not as_proof and gap.stderr <= share * self.spread
        margin = 0 if is_estimate_enough else GAP_SIGMAS * gap.stderr
        return max(gap.mean, 0) + margin <= goal
