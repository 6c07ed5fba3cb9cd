"""Turns the comparison of `solve`'s candidates into its answer: the winner, what is proven of it, and any warnings.

The *gap* of a policy is its cost less a proven lower bound on the mean field's cost. It is measured as a share of the
*spread* of costs, which is how much the costs of agents differ from each other along a good plan.
"""

import math
from dataclasses import replace

from mfrl.problems.dynamics.finite import Agents
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.solvers.portfolio.comparison import CLEAR_LEAD, LARGE_GAP, NEAR_ENOUGH, Candidate, Comparison
from mfrl.solvers.portfolio.context import Context
from mfrl.solvers.portfolio.user_policies import with_callable_policy
from mfrl.solvers.solution import Solution
from mfrl.solvers.work import allowed_work
from mfrl.support.notes import advice_on, silencing_warnings, warn
from mfrl.support.status import GAP_SIGMAS, Status

# Candidates that tie in the mean field are compared for this many agents.
_REAL_AGENTS = 1000
# That comparison gets this share of the usual work, as only a large difference in it matters.
_EFFORT_FOR_TIES = 0.5
# A warning says so if the winner then costs more than in the mean field, by over this share of the spread.
_FRAGILE = 0.25
# If the winner costs more on fresh paths by this many standard errors, a warning says that it may have been lucky.
_LUCK_SIGMAS = 4
# Under common noise, a gap must be larger by this share of the spread to get a warning. The bound averages over that
# noise, and is seldom tight.
_SLACK_UNDER_NOISE = 0.2


def verdict(context: Context, *, is_out_of_time: bool = False) -> Solution:
    """Return the winner's solution with the costs of all candidates, and give the warnings that concern it.

    If the time limit has passed, the checks that need further simulations are left out.
    """
    comparison = context.comparison
    name = comparison.winner if is_out_of_time else _best_for_real_agents(context)
    winner = comparison.candidates[name]
    is_stopped = is_out_of_time or context.is_stopped
    latest = winner  # The winner with the results of its latest simulation.
    if not is_out_of_time:
        latest = _on_fresh_paths(context, winner)
        # A solution's `notes` are warnings that its method has held back, since they matter only if it wins.
        for note in winner.solution.notes:
            warn(note)
    _warn_of_faults(context, name, latest, is_stopped=is_stopped)
    status = _status_of(winner, comparison, is_stopped=is_stopped)
    _warn_of_a_large_gap(context, winner, is_out_of_time=is_out_of_time)
    if status == "unproven" and comparison.gap_of(winner) is None:
        _warn_if_nothing_was_gained(comparison, winner)

    solution = with_callable_policy(winner.solution, context.problem.spec)
    return replace(
        solution,
        history=solution.history or context.history(),
        method=name,
        candidates={name: candidate.estimate for name, candidate in comparison.candidates.items()},
        lower=_lower_bound(context, winner),
        status=status,
        _n_agents=context.n_agents,
    )


def _best_for_real_agents(context: Context) -> str:
    """Return the name of the winner. A tie in the mean field goes to the policy that serves real agents best.

    Nobody steers infinitely many agents. A plan may gain a trifle there, and lose much once chance moves the law.
    """
    comparison = context.comparison
    leaders = comparison.leaders
    model = context.problem
    if len(leaders) == 1 or context.is_stopped or not isinstance(model, ModelDynamics) or model.n_agents:
        return leaders[0]
    work = allowed_work(_EFFORT_FOR_TIES * context.work.effort)
    try:
        with silencing_warnings():
            for_agents = Context(context.stated, Agents(model, _REAL_AGENTS), context.key, work).comparison
            for name in leaders:
                candidate = comparison.candidates[name]
                assert candidate.method is not None
                for_agents.add(name, candidate.solution, candidate.method)
    except ValueError:
        # A valid mean field may have no such population, as when whole agents cannot keep its limits.
        return leaders[0]
    for_agents.spread = comparison.spread
    name = for_agents.winner
    if comparison.lower > -math.inf:
        _warn_if_agents_pay_far_more(
            comparison.candidates[name], for_agents.candidates[name], comparison.spread
        )
    return name


def _warn_if_agents_pay_far_more(in_mean_field: Candidate, for_agents: Candidate, spread: float) -> None:
    """Warn if a policy costs real agents much more than it costs the mean field."""
    if in_mean_field.is_cost_guessed or for_agents.is_cost_guessed:
        return
    mean_field_cost = in_mean_field.estimate.mean
    agents_cost = for_agents.estimate
    loss = agents_cost.mean - GAP_SIGMAS * agents_cost.stderr - mean_field_cost
    if loss > _FRAGILE * spread > 0:
        warn(
            f"solve's policy is for the mean field, and costs {_REAL_AGENTS:,} real agents far more: "
            f"{agents_cost.mean:.6g} against {mean_field_cost:.6g}"
            + advice_on("n_agents", ". Pass n_agents=")
        )


def _status_of(winner: Candidate, comparison: Comparison, *, is_stopped: bool) -> Status:
    has_exact_optimum = winner.totals is None  # Only an optimum with a known cost is not simulated.
    if has_exact_optimum or comparison.is_within(NEAR_ENOUGH, winner):
        return "optimal"
    if is_stopped:
        return "stopped"
    has_proven_gap = comparison.gap_of(winner) is not None and comparison.bound_holds_for_agents
    return "bounded" if has_proven_gap else "unproven"


def _lower_bound(context: Context, winner: Candidate) -> float | None:
    """Return the bound on the mean field's cost, or None if there is none or the winner's cost contradicts it."""
    comparison = context.comparison
    if comparison.exact_optimum is not None:
        return min(comparison.exact_optimum, winner.estimate.mean)
    if comparison.lower == -math.inf:
        return None
    # A cost under the bound refutes it, unless that cost has one of these excuses.
    has_excuse = winner.shortfall > 0 or winner.is_cost_guessed or not comparison.bound_holds_for_agents
    return comparison.lower if has_excuse or comparison.gap_of(winner) is not None else None


def _on_fresh_paths(context: Context, winner: Candidate) -> Candidate:
    """Simulate the winner again on new random paths, and return the result. Without chance, return it as it is."""
    is_random = winner.actor is not None and (context.problem.is_random or winner.actor.is_random)
    return context.comparison.assess(winner.solution, fresh=True) if is_random else winner


def _warn_of_faults(context: Context, name: str, latest: Candidate, *, is_stopped: bool) -> None:
    """Warn of reasons to doubt the policy that `solve` has chosen.

    Its simulation may not have settled, it may break a limit, or it may have won only by luck. `latest` is its latest
    simulation.
    """
    winner = context.comparison.candidates[name]
    if winner.totals is None or latest.totals is None or latest.actor is None:
        return  # Its cost is exact, and it was never simulated.
    if winner.is_cost_guessed:
        warn(
            f"the flow under solve's policy had not settled after {winner.totals.steps:,} steps, so the comparison "
            "guessed its cost from there on. evaluate runs longer"
        )
    latest.actor.warn_of_cuts(f"policy {name!r}")
    is_random = context.problem.is_random or latest.actor.is_random
    if complaint := latest.totals.complaint(context.problem.spec.caps, is_random):
        remedy = "It was stopped early, so let it run longer" if is_stopped else "Raise its limit"
        warn(f"solve found no policy that {complaint}. {remedy}")
    fresh = latest.estimate
    chosen_on = winner.estimate
    sampling_error = _LUCK_SIGMAS * math.hypot(fresh.stderr, chosen_on.stderr)
    if fresh.mean - chosen_on.mean > sampling_error + NEAR_ENOUGH * context.comparison.spread:
        warn(
            f"solve's policy costs {fresh.mean:.6g} on fresh paths, and {chosen_on.mean:.6g} on those that "
            "it was chosen on. Rare events may matter; evaluate it with many episodes"
        )


def _warn_of_a_large_gap(context: Context, winner: Candidate, *, is_out_of_time: bool) -> None:
    """Warn if the winner is further from the lower bound than sampling error and the number of agents explain."""
    comparison = context.comparison
    gap = comparison.gap_of(winner)
    if gap is None or winner.is_optimal or context.is_stopped:
        return
    # Even the best policy for N agents may lose a share of the order of 1 / √N to chance.
    loss_to_chance = 0 if context.n_agents is None else 1 / math.sqrt(context.n_agents)
    slack = 0 if context.problem.noise is None else _SLACK_UNDER_NOISE
    explained = (LARGE_GAP + loss_to_chance + slack) * comparison.spread + GAP_SIGMAS * gap.stderr
    if gap.mean <= explained or comparison.is_within(NEAR_ENOUGH, winner):
        return
    message = (
        f"solve's policy costs {winner.estimate.mean:.6g}, and the lower bound is {comparison.lower:.6g}. That gap is "
        "large, so a better policy may exist"
    )
    if is_out_of_time:
        message += "; raise time_limit="
    elif context.problem.spec.observed is None:
        message += advice_on("effort", "; raise effort=")
    if context.problem.spec.observed is not None:
        message += ". But this bound is for a planner who can tell all states apart, so it may be loose"
    elif context.problem.noise is not None:
        message += ". Under common noise this bound may be loose, and mfrl.bound may prove a higher one"
    warn(message)


def _warn_if_nothing_was_gained(comparison: Comparison, winner: Candidate) -> None:
    """Warn if a network was trained, and yet no policy is clearly cheaper than the best simple rule."""
    simple_name = comparison.best_simple
    if winner.is_optimal or not comparison.has_network or simple_name is None:
        return
    simple = comparison.candidates[simple_name]
    if simple.shortfall > winner.shortfall:
        return
    saving = comparison.saving(winner, instead_of=simple)
    if saving.mean <= max(CLEAR_LEAD * comparison.spread, GAP_SIGMAS * saving.stderr):
        warn(
            f"solve's network gained nothing on the simple policy {simple_name!r}, and nothing is proven about the "
            "optimum. Either that policy is near the best, or the search has missed a better one. If you know of a "
            "good rule, compare it with this one"
        )
