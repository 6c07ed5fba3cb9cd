"""The method `ddpg` of `solve`, for a problem that can only be sampled: a black box, or particles.

DDPG, the deep deterministic policy gradient, trains two networks from sampled steps. The *actor* is the policy, and the
*critic* estimates its cost. `neural/ddpg.py` has the algorithm, and this file only calls it with `solve`'s settings.
"""

from dataclasses import replace

from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics
from mfrl.problems.statement.base import with_changes
from mfrl.solvers.method import Method
from mfrl.solvers.neural import ddpg
from mfrl.solvers.neural.sizes import ddpg_updates
from mfrl.solvers.portfolio.context import Context, last_sound_result
from mfrl.solvers.solution import Solution
from mfrl.solvers.step_time import USUAL_HIDDEN


def run(problem: Dynamics, context: Context) -> Solution | None:
    """Train DDPG for as long as the effort allows. Return None for a known model, on which others do far better."""
    if isinstance(problem, ModelDynamics | ContinuousDynamics):
        return None
    stated = context.stated  # `ddpg` takes the problem in the form that the user has made.
    if context.n_particles:
        # This is the `n_agents` that the user gave to `solve`, or else the problem's own number of particles.
        stated = with_changes(stated, n_particles=context.n_particles)

    # This is how many updates fit into the time that `effort` allows. A simulator that is not `batched` takes one
    # population in each call, so it is slower, and gets fewer.
    updates = ddpg_updates(problem, context.n_particles, stated.batched, context.work)

    def train() -> Solution:
        return ddpg.ddpg(
            stated,
            updates=updates,
            hidden=USUAL_HIDDEN,
            seed=context.key,
            callback=context.callback_for("ddpg", cost_key="validation_cost"),
            progress=context.progress,
        )

    # If the training diverges, `last_sound_result` warns and returns the last solution before that. A solution's
    # `notes` are warnings that `solve` gives if it wins. `ddpg` has given its own already, so they would appear twice.
    return replace(last_sound_result(train), notes=())


# This is the method's entry in `registry.py`. Its solution has a value function, so it wins in a near tie.
# `solver` is the public function, which a config can name. `why_not` says why that function refuses a problem. It does
# take a model, so it is `run` that leaves those out of `solve`.
METHOD = Method("ddpg", ddpg.why_not, run, solver=ddpg.ddpg, has_values=True, is_network=True)
