"""Best responses and fictitious play, the last resort where a game's functions jump and Newton's method fails.

Each iteration takes the exact best response to the present law, and the long-run joint law of agents who follow it:

    joint law ← (1 - weight) joint law + weight · (long-run joint law of the best response)

The first iterations have the weight 1, which often finds an equilibrium whose kernel is pure. The later ones have the
weights 1/2, 1/3, ... of fictitious play, which come near a mixed one in many games. Neither needs a derivative.
"""

import numpy as np

from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.solvers.stationary.chain import ChainSystem, Types, chain_of
from mfrl.solvers.stationary.verdict import Verdict, judge
from mfrl.support.checks import Floats

_PLAIN_RESPONSES = 10
_AVERAGED_RESPONSES = 100
# In each step of the long run, this share of the agents starts again from the present law.
_RARE_RESTARTS = 1e-12


def iterate_responses(model: ModelDynamics, first: Verdict, tol: float) -> Verdict:
    """Iterate best responses from the law and the kernel in `first`, and return the nearest to an equilibrium."""
    best = present = first
    for weight in [1.0] * _PLAIN_RESPONSES + [1 / (2 + count) for count in range(_AVERAGED_RESPONSES)]:
        joint_law = (1 - weight) * present.law[:, None] * present.kernel
        joint_law += weight * _long_run_law(present)[:, None] * present.response
        law = joint_law.sum(axis=1)
        # An empty state takes the best response.
        kernel = np.divide(joint_law, law[:, None], out=present.response.copy(), where=law[:, None] > 0)
        present = judge(model, law / law.sum(), kernel, tol)
        best = min(best, present, key=lambda verdict: verdict.error)
        if best.error <= 1:
            break
    return best


def _long_run_law(verdict: Verdict) -> Floats:
    """Return the long-run law [S] of agents who begin at the verdict's law, and follow its best response."""
    (transitions,) = verdict.mdp.transitions
    types = Types.of(transitions, verdict.response > 0)
    system = ChainSystem(chain_of(transitions, verdict.response), _RARE_RESTARTS, types)
    return system.law(_RARE_RESTARTS * verdict.law, types.masses(verdict.law)).clip(0)
