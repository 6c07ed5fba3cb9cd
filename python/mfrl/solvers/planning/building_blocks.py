"""`mfrl.best_response` and `mfrl.gradient`, from which users can build algorithms of their own.

Both run the flow of laws forwards under given kernels, and then one recursion backwards. `core/gradient.py` has the
recursions. They differ in whose cost they count:

- A *best response* is the optimal policy of one selfish agent, who takes the flow as given.
- The *gradient* is that of the whole population's cost, so it includes what each agent does to the others.

Arrays are for T steps, S states and A actions. Inside the library they have an axis for paths of noise after the steps.
These functions take no noise, so there is one path, which `[:, 0]` picks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfrl.policies.actor import PolicyLike, as_array_policy
from mfrl.policies.base import Policy
from mfrl.policies.open_loop import OpenLoopPolicy
from mfrl.problems.dynamics.interface import Dynamics, mean_field_of
from mfrl.problems.dynamics.mdp import MDP
from mfrl.problems.statement.finite import FiniteModel
from mfrl.solvers.core import gradient as backward_pass
from mfrl.solvers.core.derivatives import Derivatives
from mfrl.solvers.planning.exploitability import selfish_plan_of
from mfrl.solvers.planning.plan import ControlProblem, Plan
from mfrl.solvers.refusals import no_average, only_constant_budgets, refuse
from mfrl.support.checks import Floats
from mfrl.support.laws import as_law


@dataclass(frozen=True, repr=False, eq=False)
class BestResponse:
    """The result of `best_response`. Values are discounted to their own step.

    Attributes:
        policy: the policy that follows `kernels`, whatever the law.
        kernels: [T, S, A], which give the probability 1 to the first action of least `q`.
        value: [T + 1, S], the agent's least cost from each step and state on.
        q: [T, S, A], the same if it first takes each action. It is infinite for an action that is not allowed.
        laws: [T + 1, S], the flow of the other agents, to which it responds.
    """

    policy: Policy
    kernels: Floats
    value: Floats
    q: Floats
    laws: Floats

    def __repr__(self) -> str:
        return f"BestResponse(cost={self.laws[0] @ self.value[0]:.6g}, {len(self.q)} steps)"


def best_response(
    model: FiniteModel, policy: PolicyLike, mu0: ArrayLike, horizon: int | None = None
) -> BestResponse:
    """Return the optimal policy and values of one selfish agent, while all other agents follow `policy`.

    Args:
        model: a `FiniteModel` without common noise, budgets, caps or `observed`, and not under `discount="average"`.
        policy: the other agents' policy, in any form that `evaluate` takes, such as an array [T, S, A].
        mu0: their law at the start.
        horizon: the number of steps, after which the game ends. By default it is the model's horizon. If the model has
            none, it is all the steps that the discount leaves any weight, and the last law then lasts for ever.

    Returns:
        A result with the agent's `.policy` and `.kernels` [T, S, A], its `.value` [T + 1, S] and `.q` [T, S, A], and
        the others' `.laws` [T + 1, S].

    Example:
        One road takes an hour, and the other as long as the share of drivers on it. If the drivers split evenly, the
        best response is the second road.

        >>> import mfrl
        >>> def hours(nu, z):
        ...     return nu * [0, 1] + [1, 0]
        >>> roads = mfrl.FiniteModel(1, 2, [[[1], [1]]], hours, discount=1, horizon=1, interaction="joint")
        >>> response = mfrl.best_response(roads, [[0.5, 0.5]], [1])
        >>> response.q.tolist(), response.policy([1]).tolist()
        ([[[1.0, 0.5]]], [[0.0, 1.0]])
    """
    flow = selfish_plan_of("best_response", model, policy, mu0, horizon).flow
    spec = flow.model.spec
    last_values = flow.terminal_costs
    if horizon is None and model.horizon is None:
        steps = flow.scenario.steps
        last_mdp = MDP.of(flow.model, transitions=flow.transitions(steps - 1, steps))
        last_values = last_mdp.optimum(flow.costs[-1]).costs
    response = backward_pass.best_response(flow, flow.costs, last_values)
    q = np.where(spec.mask, response.hamiltonian[:, 0], np.inf)
    kernels = np.eye(len(spec.actions))[q.argmin(axis=2)]
    return BestResponse(
        OpenLoopPolicy(spec, kernels.copy()), kernels, response.costate[:, 0], q, flow.laws[:, 0]
    )


@dataclass(frozen=True, repr=False, eq=False)
class CostGradient:
    """The result of `gradient`.

    Attributes:
        cost: the population's discounted cost over the T steps.
        kernels: [T, S, A], the derivative of that cost in each probability. A row of probabilities sums to 1, so the
            derivative is fixed only up to a constant in each row. It is 0 for an action that is not allowed.
        costate: [T + 1, S], the derivative of the cost from each step on in that step's law, as in `pontryagin`.
        laws: [T + 1, S], the flow that the kernels cause.
    """

    cost: float
    kernels: Floats
    costate: Floats
    laws: Floats

    def __repr__(self) -> str:
        return f"CostGradient(cost={self.cost:.6g}, {len(self.kernels)} steps)"


def gradient(model: FiniteModel, kernels: ArrayLike, mu0: ArrayLike) -> CostGradient:
    """Return the population's cost under a kernel for each step, and the derivative of that cost in the kernels.

    The derivative includes each agent's effect on the others through the law, which is found by finite differences.

    Args:
        model: a `FiniteModel` without common noise, budgets or caps, and not under `discount="average"`.
        kernels: [T, S, A]. The cost is that of these T steps, and includes the terminal cost if T is the model's
            horizon. A single kernel [S, A] is repeated for all the steps that count.
        mu0: the law at the start.

    Returns:
        A result with the `.cost`, its derivative `.kernels` [T, S, A] up to a constant in each row, the `.costate`
        [T + 1, S] and the `.laws` [T + 1, S].

    Example:
        One road takes an hour, and the other as long as the share of drivers on it. With a quarter of them on the
        second, moving more of them there lowers the mean time.

        >>> import mfrl
        >>> def hours(nu, z):
        ...     return nu * [0, 1] + [1, 0]
        >>> roads = mfrl.FiniteModel(1, 2, [[[1], [1]]], hours, discount=1, horizon=1, interaction="joint")
        >>> result = mfrl.gradient(roads, [[[0.75, 0.25]]], [1])
        >>> first, second = result.kernels[0, 0].tolist()
        >>> result.cost, round(second - first, 4)
        (0.8125, -0.5)
    """
    dynamics = mean_field_of(
        model, "gradient needs an agent's own transition and cost, and is for the mean field"
    )
    refuse(_why_no_gradient(dynamics))
    spec = dynamics.spec
    given = as_array_policy(kernels, spec, "kernels")
    if given.ndim == 3 and len(given) > (spec.horizon or len(given)):
        raise ValueError(f"kernels has {len(given):,} steps, and the model's horizon is {spec.horizon:,}")
    steps = len(given) if given.ndim == 3 else dynamics.objective.run_length(None)
    problem = ControlProblem.over(dynamics, as_law("mu0", mu0, spec.states), steps)
    by_step = np.broadcast_to(given, (steps, *spec.kernel_shape))[:, None].copy()

    plan = Plan.of(problem, by_step, Derivatives(dynamics))
    weighted_laws = plan.weights[:, 0, None] * plan.laws[:, 0]
    derivative = np.where(spec.mask, weighted_laws[:, :, None] * plan.gradient.hamiltonian[:, 0], 0)
    return CostGradient(plan.cost, derivative, plan.gradient.costate[:, 0], plan.flow.laws[:, 0])


def _why_no_gradient(problem: Dynamics) -> str | None:
    if problem.noise is not None:
        return "gradient follows one flow, so it takes no common_noise; build the model without it"
    if problem.spec.budgets is not None:
        return "gradient takes no budgets, which would cut the kernels back; build the model without them"
    return no_average("gradient", problem) or only_constant_budgets("gradient", problem)
