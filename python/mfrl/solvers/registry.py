"""The list of all methods that find a policy for a problem with finitely many states.

`solve` runs the methods that suit a problem, simulates their policies, and returns the cheapest. It needs several,
because a local search can end at a poor optimum, and unlike methods seldom fail on the same problem. The configs of
experiments look up solvers in the same list. `method.py` says what a `Method` is.
"""

from mfrl.solvers.method import Method
from mfrl.solvers.methods import (
    actor_critic,
    constant,
    counts,
    grid,
    imitation,
    network,
    plan,
    priority,
    priority_search,
    relaxation,
    safe_constant,
    single_agent,
    switch,
    table,
    vanishing_discount,
)
from mfrl.solvers.planning import equilibrium, pontryagin
from mfrl.solvers.stationary import equilibrium as stationary
from mfrl.solvers.tabular import q_learning

# `solve` runs the methods in this order, roughly from the simplest to the slowest. So it can skip the slow ones if an
# early policy is proven to be near the optimum, and the earlier of two policies wins a tie.
# Each name here is a file in `methods/`, which explains its method.
METHODS = [
    single_agent.POLICY_ITERATION,
    single_agent.BACKWARD_INDUCTION,
    table.METHOD,
    grid.METHOD,
    actor_critic.METHOD,
    constant.METHOD,
    priority.METHOD,
    relaxation.METHOD,
    priority_search.METHOD,
    plan.METHOD,
    switch.METHOD,
    vanishing_discount.METHOD,
    counts.METHOD,
    imitation.METHOD,
    network.METHOD,
    safe_constant.METHOD,
    # The remaining methods have no `run`, so they take no part in `solve`. Configs can still name them.
    Method("q_learning", q_learning.why_not, solver=q_learning.q_learning),
    Method("pontryagin", pontryagin.why_not, solver=pontryagin.pontryagin),
    Method("equilibrium", equilibrium.why_not, solver=equilibrium.equilibrium),
    Method("stationary_equilibrium", stationary.why_not, solver=stationary.stationary_equilibrium),
]
