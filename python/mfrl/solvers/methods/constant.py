"""The method `constant` of `solve`: the cheapest policy that gives each state one fixed action, at every law and step.

This is the baseline that every other policy has to beat. `evaluation/constant_controls.py` has the search. If there are
too many such kernels to try them all, it finds only a local optimum. With a `Box` of continuous actions, it tries
controls that are linear in the position.
"""

from mfrl.evaluation.constant_controls import best_constant_control
from mfrl.policies.lookup import constant_policy
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics
from mfrl.solvers.method import Method
from mfrl.solvers.portfolio.context import Context
from mfrl.solvers.solution import PolicySolution, Solution

# If a problem has no horizon and can only be sampled, the search simulates each kernel for this many steps. The cost of
# the later steps is extrapolated from those.
_SAMPLED_STEPS = 128


def why_not(problem: Dynamics) -> str | None:
    """Return why this method does not suit the problem. If it does, return None, and `solve` may call `run`."""
    if isinstance(problem, ContinuousDynamics):
        return "the search for a constant control takes longer than solving a ContinuousModel on its grid"
    return None


def run(problem: Dynamics, context: Context) -> Solution:
    """Return the policy that always uses the best constant kernel."""
    if isinstance(problem, ModelDynamics):
        # Other methods need this kernel too, so the context searches for it once and keeps it.
        control = context.constant_control
    else:
        # The problem can only be sampled. With `whole`, a kernel is judged by the whole future and not by `steps`
        # alone.
        start = problem.starts.mean(axis=0)
        steps = problem.horizon or _SAMPLED_STEPS
        control = best_constant_control(problem, start, steps, context.key, whole=True)
    return PolicySolution(constant_policy(problem.spec, control))


# This is the method's entry in `registry.py`. `solve` prefers a solution that has a value function unless another is
# clearly cheaper. But a *baseline*, which is a simple rule, wins by even a small saving.
METHOD = Method("constant", why_not, run, is_baseline=True, is_simple=True, starts_training=True)
