"""The public function `pontryagin`, which finds the best plan from one start by Pontryagin's principle.

A plan is a kernel for each step. At an optimum, agents take only the actions of least Hamiltonian in each step and
state. The Hamiltonian is built from the costate p, which runs backwards along the plan's own flow of laws mu:

    p_t = ∂stage cost/∂mu + discount (∂next law/∂mu)ᵀ p_{t+1}

This is the forward-backward benchmark in Carmona and Laurière, "Mean Field Reinforcement Learning". The work is done
in four stages:

1. This file checks the arguments.
2. `search.py` finds the plan. A *pass* runs the flow forwards and the costate backwards, and a *round* is a fixed
   number of passes.
3. `receding_horizon.py` plans the late steps again, since a discount hides their errors from the search.
4. This file reads off the *shadow prices*, which are what one more unit of each budget or cap would save, and the
   *tolls*, which are the externalities that make selfish agents follow the plan if they must pay them.

Arrays are for T steps, S states and A actions. Those of a `Plan` also have an axis for paths, after the steps. Without
noise there is only one path, which is why they are indexed by `[:, 0]`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mfrl._core import native
from mfrl.problems.constraints.budgets import Budgets
from mfrl.problems.constraints.caps import CAP_TOLERANCE, Caps
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics
from mfrl.problems.statement.continuous import ContinuousModel, starting_from
from mfrl.problems.statement.finite import FiniteModel
from mfrl.solvers.continuous.polishing import GridSolution
from mfrl.solvers.continuous.refinement import ROUGH_TOLERANCE, refine
from mfrl.solvers.continuous.results import (
    ACCURACY_OF_PLANS,
    continuous_actions,
    planning_dynamics_of,
)
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.loop import Arrays, Callback, History
from mfrl.solvers.planning.first_guess import read_first
from mfrl.solvers.planning.plan import ControlProblem, Plan
from mfrl.solvers.planning.receding_horizon import foresight, make_exact
from mfrl.solvers.planning.search import Search
from mfrl.solvers.planning.search_state import softened
from mfrl.solvers.planning.solution import OpenLoopSolution
from mfrl.solvers.refusals import needs_a_model_or_a_grid, no_average, refuse
from mfrl.solvers.solution import with_notes
from mfrl.support.checks import Floats, as_count, as_number
from mfrl.support.laws import as_law
from mfrl.support.notes import warn
from mfrl.support.progress import warn_if_long

# An amount under this counts as none. It is used for a share of the agents, and for what is available of a budget, in
# units of that budget's usual use.
_NEGLIGIBLE = 1e-7


# The error about a broken cap names the first step whose excess is over this share of the largest. A search that cannot
# keep the cap in one step may leave small excesses in others, which would mislead.
_EXCESS_WORTH_NAMING = 0.01

# This is added to a step's weight before dividing by it, as a discount can make that weight 0.
_TINY_WEIGHT = 1e-300

_ROUGH_ROUNDS = 3  # The most for each menu of a continuous model's actions but the last.


def why_not(problem: Dynamics) -> str | None:
    """Return the reason why `pontryagin` cannot solve this problem, or None if it can."""
    if reason := needs_a_model_or_a_grid("pontryagin", problem) or no_average("pontryagin", problem):
        return reason
    if problem.noise is not None:
        return (
            "pontryagin plans ahead, so the model must have no common noise. Build it without; a config does "
            "that for a function that takes common_noise=False"
        )
    return None


@with_notes
def pontryagin(
    model: FiniteModel | ContinuousModel,
    mu0: ArrayLike | None = None,
    horizon: int | None = None,
    *,
    first: ArrayLike | None = None,
    iterations: int = 20,
    tol: float = 1e-5,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> OpenLoopSolution:
    """Find the best sequence of kernels from one start, for a model without common noise.

    The plan counts what each agent does to all the others, so it is the social optimum and not the selfish equilibrium.
    For a convex model it is the best of all plans, which `bound` can prove. Otherwise it is a local optimum.

    The plan keeps every cap to within 1e-6 of its limit. If no such plan is found, a `ValueError` names the cap and the
    step.

    Args:
        model: the model to plan for. A `ContinuousModel` is planned on its grid. Its kernels are each node's action,
            its cost is that of real particles, and it gets no tolls.
        mu0: the law at the start. A `ContinuousModel` also takes positions or a distribution, and by default its own
            `start`.
        horizon: the number of steps to plan. As in `evaluate`, the default is the model's own horizon, or without one,
            all the steps whose discounted cost still counts.
        first: the kernels from which the search starts, [T, S, A] or one [S, A] for all steps. By default they are
            uniform. If the model is not convex, they may decide which local optimum is found.
        iterations: the most rounds of the search. A round has 60 to 300 forward and backward passes; the larger the
            plan, the fewer.
        tol: the relative tolerance. The search has converged when, to first order, no other plan saves more than this
            share of a scale. The scale is the least of the cost, the saving over the uniform policy, and four times the
            spread of costs along the plan's flow. Also, no late step may lose more than that, undiscounted, and
            perturbing the plan must not lead to a cheaper one. If the search has not converged, it warns.
        callback: a function that gets each row of the history, and may stop the search by returning True.
        progress: whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns:
        The plan, with its cost, laws, costate, tolls and shadow prices. Its history has a row for each round, with the
        best `cost` so far and the `gap`, which is what other plans would save to first order.

    Example:
        In Pigou's example, one road takes an hour, and the other as many hours as the share of drivers on it. The best
        plan sends half of the drivers along each.

        >>> import mfrl
        >>> roads = mfrl.FiniteModel(
        ...     1, 2, [[[1]]], lambda nu, z: [1, 0] + [0, 1] * nu, discount=1, horizon=1, interaction="joint"
        ... )
        >>> plan = mfrl.pontryagin(roads, [1])
        >>> round(plan.cost, 3), plan.kernels[0, 0].round(2).tolist()
        (0.75, [0.5, 0.5])
    """
    model, mu0 = starting_from(model, mu0)
    dynamics = planning_dynamics_of(model, "ddpg learns from samples alone")
    refuse(why_not(dynamics))
    law = as_law("mu0", mu0, model.states)
    steps = as_count("horizon", dynamics.objective.run_length(horizon))
    planned_steps = steps
    on_pass = None
    if horizon is None and model.horizon is None:
        # Plan beyond the last step that is returned. Otherwise the prices would fall to 0 towards that arbitrary end.
        # `foresight` is the number of steps after which the discount has fallen to 1e-4.
        planned_steps += int(foresight(dynamics.discount))
        on_pass = warn_if_long("pontryagin", f"It plans {steps:,} steps; pass a shorter horizon=")
    history = History(callback)
    rounds = as_count("iterations", iterations)
    tolerance = as_number("tol", tol, 0, above=True)
    first_kernels = None if first is None else read_first(first, dynamics.spec, steps, planned_steps)

    def search_on(finite: ModelDynamics, kernels: Floats | None, tol: float, rounds: int) -> Search:
        first_logits = 0 if kernels is None else softened(kernels.take(finite.spec.representatives, axis=2))
        return Search(
            ControlProblem.over(finite, law, planned_steps), tol, rounds, first_logits, on_pass=on_pass
        )

    if isinstance(dynamics, ModelDynamics):
        search = search_on(dynamics, first_kernels, tolerance, rounds)
        # A dry run, which only checks a call, ends here.
        arguments_checked()
        plan, has_converged = _run(search, steps, history, progress)
        return _solution_of(plan, steps, has_converged, history.arrays())

    def plan_roughly(finite: ModelDynamics, kernels: Floats | None) -> GridSolution:
        return GridSolution.of(
            search_on(
                finite, kernels, max(tolerance, ROUGH_TOLERANCE), min(rounds, _ROUGH_ROUNDS)
            ).run_quietly()
        )

    arguments_checked()
    rough = refine(dynamics, law, plan_roughly, ACCURACY_OF_PLANS, first_actions=first_kernels)
    search = search_on(rough.grid_model.dynamics, rough.solution.flow.kernels, tolerance, rounds)
    plan, has_converged = _run(search, steps, history, progress)
    actions = continuous_actions(
        dynamics, replace(rough, solution=GridSolution.of(plan)), law, steps, is_selfish=False
    )
    return replace(_solution_of(plan, steps, has_converged, history.arrays()), tolls=None, **actions)


def _run(search: Search, steps: int, history: History, progress: bool | None) -> tuple[Plan, bool]:
    """Run the search, and make the first `steps` of its plan exact. Return the plan, and whether it has converged."""
    caps = search.search_state.problem.model.spec.caps
    rounds, tol = search.search_state.rounds, search.search_state.tol
    search.drive("pontryagin", rounds, history, progress, rows=rounds)
    plan = search.finish()
    # `history.stopped` says that the user's callback has ended the search early.
    if caps is not None and not history.stopped:
        _require_kept(caps, plan.flow.laws[1 : steps + 1, 0])
    elif caps is not None and search.record.exceeds_a_cap:
        warn("the callback stopped pontryagin before it had found a plan that keeps the caps")
    has_converged = search.record.is_optimal
    if search.search_state.is_proven:
        # The cost has kinks, and the interior point method has proved the plan by tangents. Their slopes give the right
        # costate and tolls. That method scales each step by its discount, so the late steps are already exact.
        plan = replace(plan, slopes=search.search_state.kink_slopes)
    elif has_converged:
        # Plan the late steps again. The flag now says whether those searches converged too.
        plan, has_converged = make_exact(search, plan, steps)
        if not has_converged:
            warn(
                f"pontryagin did not converge to tol={tol:g} in late steps, which weigh too little to change the "
                "cost. Their kernels, prices and tolls are less exact; raise iterations or tol"
            )
    if not search.record.is_optimal and not history.stopped:
        warn(
            f"pontryagin did not converge to tol={tol:g}, so a better plan may exist. {search.what_is_left()}"
        )
    return plan, has_converged


def _solution_of(plan: Plan, steps: int, has_converged: bool, history: Arrays) -> OpenLoopSolution:
    """Return the user's result for the first `steps` of a plan, with the prices converted to the user's units."""
    model, flow = plan.problem.model, plan.flow
    budgets, caps = model.spec.budgets, model.spec.caps
    # Inside the library, each limit is divided by its `scales`.
    prices = cap_prices = np.zeros((steps, 0))
    if budgets is not None:
        prices = _least_prices(plan, budgets)[:steps] / budgets.scales
    if caps is not None:
        # A cap is on the law after a step, so its price is discounted once to compare with that step's costs.
        cap_prices = model.discount * plan.prices[:steps, 0, plan.problem.limits.is_cap] / caps.scales
    # The steps that were planned beyond the returned ones do not count in the cost.
    cost_of_later_steps = float(np.vdot(plan.weights[steps:], flow.stage_costs[steps:-1]))
    return OpenLoopSolution(
        cost=flow.cost - cost_of_later_steps,
        kernels=plan.kernels[:steps, 0],
        laws=flow.laws[: steps + 1, 0],
        adjoint=plan.gradient.costate[: steps + 1, 0],
        converged=has_converged,
        _spec=model.spec,
        tolls=_tolls(plan)[:steps],
        prices=prices,
        cap_prices=cap_prices,
        history=history,
    )


def _require_kept(caps: Caps, laws: Floats) -> None:
    """Raise a `ValueError` if the laws [T, S] after the steps exceed a cap. It names the first clear excess."""
    excess = caps.excess(laws)
    if not (excess > CAP_TOLERANCE).any():
        return
    is_clear = excess > max(CAP_TOLERANCE, _EXCESS_WORTH_NAMING * excess.max())
    step, cap = np.argwhere(is_clear)[0]
    load = (excess[step, cap] + caps.limits[cap]) * caps.scales[cap]
    raise ValueError(
        f"no plan was found that keeps the cap {caps.names[cap]!r}: in the nearest, it is {load:.6g} after step "
        f"{step}, over the limit {caps.given[cap].limit:g}. Raise that limit; or if it is near, iterations"
    )


def _least_prices(plan: Plan, budgets: Budgets) -> Floats:
    """Return the budgets' undiscounted shadow prices [T, budgets]: what one more unit would save in each step.

    Usually those are the search's own prices. But a budget may be *closed*: its limit allows only the least that the
    agents can use, such as 0. Then every price that is high enough keeps it, and the search may have ended at any of
    them. The true shadow price is the least of those, so that one is computed here.
    """
    prices = plan.problem.limits.step_prices(plan.prices)[:, 0].copy()
    n_steps = len(prices)
    for budget, usage in enumerate(budgets.usage):
        least_usage = usage[plan.flow.model.spec.mask].min()
        unavoidable_use = least_usage * n_steps if budgets.is_stock[budget] else least_usage
        limit_by_step = np.resize(budgets.limits[:, budget], n_steps)
        is_closed = limit_by_step - unavoidable_use < _NEGLIGIBLE
        # An exact budget must be met with equality, and keeps the search's price.
        if budgets.exact[budget] or not is_closed.any():
            continue
        # At too high a price, even the best saving is negative. Adding it gives the price at which it is just 0.
        best_saving = _best_saving_per_unit(plan, usage - least_usage)
        least_prices = (prices[:, budget] + best_saving).clip(0)
        if budgets.is_stock[budget]:
            # One more unit of a stock would go to the step in which it saves the most, after discounting.
            weights = plan.weights[:, 0]
            stock_price = (least_prices * weights).max()
            least_prices = stock_price / (weights + _TINY_WEIGHT)
        prices[is_closed, budget] = least_prices[is_closed]
    return prices


def _best_saving_per_unit(plan: Plan, extra_usage: Floats) -> Floats:
    """Return for each step [T] the most that any agents would save, per unit, by using more of one budget.

    `extra_usage` [S, A] is what each action uses beyond the least possible. An action's saving is measured against the
    cheapest action without extra usage, after paying the plan's prices. It is -inf in a step where nobody can use more.
    """
    spec = plan.flow.model.spec
    allowed = spec.mask[spec.representatives]
    # States that must act alike form a group. `pooled` takes the mean over each group's agents, so these arrays are [T,
    # groups, A]. The Hamiltonian includes the prices.
    costs = plan.pooled(plan.gradient.hamiltonian)[:, 0]
    usage = plan.pooled(np.broadcast_to(extra_usage, plan.kernels.shape))[:, 0]
    least_cost_without_usage = np.where(allowed & (usage == 0), costs, np.inf).min(axis=2, keepdims=True)
    savings = least_cost_without_usage - costs
    has_agents = plan.by_group(plan.laws)[:, 0, :, None] > _NEGLIGIBLE
    can_use_more = allowed & (usage > 0) & has_agents
    per_unit = np.divide(savings, usage, out=np.full_like(savings, -np.inf), where=can_use_more)
    return np.asarray(per_unit.max(axis=(1, 2)))


def _tolls(plan: Plan) -> Floats:
    """Return the toll [T, S, A] on each action, which is its externality. It is 0 for a forbidden action."""
    flow = plan.flow
    model = flow.model
    steps = len(plan.kernels)
    # The externality may be the same for all actions. Adding zeros gives a copy with an entry for each.
    tolls = plan.gradient.externality.reshape(steps, model.n_states, -1) + np.zeros(model.spec.kernel_shape)
    # No toll is paid at the end, so the last step's actions also pay the terminal externality that they lead to. That
    # is the last costate, less an agent's own terminal cost and what it pays there for the caps.
    terminal_externality = plan.gradient.costate[-1] - flow.terminal_costs - plan.terminal_lagrangian_terms
    last_transitions = flow.transitions(steps - 1, steps)
    tolls[-1] += model.discount * native.expect(terminal_externality, last_transitions, model.n_actions)[0]
    return np.where(model.spec.mask, tolls, 0)
