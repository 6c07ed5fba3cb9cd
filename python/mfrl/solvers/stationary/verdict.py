"""Tests whether a law and a kernel are a stationary equilibrium, by one step of the flow and an exact best response.

The test is in the user's own game, and shares nothing with the smoothed equations of the search. Arrays are for S
states and A actions.
"""

from typing import NamedTuple

import numpy as np

from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.problems.dynamics.mdp import MDP
from mfrl.solvers.planning.plan import flow_of_one_step
from mfrl.solvers.planning.tolerance import scale_of_costs
from mfrl.support.checks import Floats

# A regret is within rounding of 0 if it is under this share of the size of a step's cost.
ROUNDING = 1e-13
_LEAST_SHARE_OF_SPREAD = 0.01  # The scale of the tolerance is at least this share of the spread of costs.
# This share of the uniform policy's regret is good enough even where nobody pays anything.
_LEAST_GOAL = 1e-16
_TINY_GOAL = 1e-200  # Avoids 0 / 0 where no action costs anything.


class Verdict(NamedTuple):
    """How near a law and a kernel are to a stationary equilibrium. The first five attributes are a solution's.

    Attributes:
        drift: the sum of the absolute changes of the law in one step.
        error: the larger of the exploitability and the drift, each as a multiple of what the tolerance allows.
        mdp: the problem of one agent at the law.
        response: [S, A], that agent's optimal kernel.
    """

    law: Floats
    kernel: Floats
    value: Floats
    cost: float
    exploitability: float
    drift: float
    error: float
    mdp: MDP
    response: Floats


def judge(model: ModelDynamics, law: Floats, kernel: Floats, tol: float) -> Verdict:
    """Return the verdict on a law [S] and a kernel [S, A]. `stationary_equilibrium` says what `tol` means."""
    flow = flow_of_one_step(model, law, kernel)
    mdp = MDP.of(model, transitions=flow.transitions(0, 1))
    costs = np.where(mdp.allowed, flow.costs[0], 0)  # [1, S, A], for the one regime.
    optimum = mdp.optimum(costs, guess=-kernel[None])
    response = (optimum.actions[0][:, None] == np.arange(model.n_actions)).astype(float)
    least_q = (response * optimum.q[0]).sum(axis=1)
    regrets = np.where(mdp.allowed, optimum.q[0] - least_q[:, None], 0)
    total_weight = model.objective.weight_from(0)  # 1 / (1 - discount), or 1 for the average.

    # These hold if the law is stationary, since an agent who is drawn from it then has that law in every step.
    cost = total_weight * flow.cost
    if model.objective.is_average:
        exploitability = max(cost - float(law @ optimum.costs[0]), 0.0)
        value = least_q - law @ least_q
    else:
        exploitability = total_weight * max(float(law @ (kernel * regrets).sum(axis=1)), 0.0)
        value = optimum.costs[0]

    uniform_regret = float(law @ (model.spec.uniform_kernel * np.abs(regrets)).sum(axis=1))
    spread = scale_of_costs(flow)
    # In an equilibrium agents may be indifferent among all actions, and then the uniform policy has no regret.
    scale = float(np.clip(uniform_regret, _LEAST_SHARE_OF_SPREAD * spread, spread))
    goal = (
        total_weight * (tol * scale + ROUNDING * flow.magnitude + _LEAST_GOAL * uniform_regret) + _TINY_GOAL
    )
    drift = float(np.abs(flow.laws[1, 0] - law).sum())
    error = max(exploitability / goal, drift / tol)
    return Verdict(law, kernel, value, cost, exploitability, drift, error, mdp, response)
