"""What `pontryagin`, `equilibrium` and `stationary_equilibrium` share when they are given a `ContinuousModel`.

Each of them solves the grid's finite model roughly, to choose the menus, and then once more as the user has asked. Its
result is for the menus' actions, so this file gives the continuous actions to put in their place, and their true cost.
Arrays are for T steps, S nodes, and k components of an action.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from mfrl.policies.base import Policy
from mfrl.policies.continuous import Mixture
from mfrl.policies.open_loop import ConstantPolicy, OpenLoopPolicy
from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import ModelDynamics, dynamics_of, mean_field_of
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.solvers.continuous.refinement import Refined
from mfrl.solvers.continuous.trials import best_trial, warn_of_faults_of_the_grid
from mfrl.support.checks import Floats

_KEY = 0  # These solvers take no seed, so their particles always draw the same numbers.


# The accuracy of the last menu; see `refine`. An error in the actions changes a planner's cost only to second order,
# but an equilibrium's law to first order.
ACCURACY_OF_PLANS = 3e-5
ACCURACY_OF_GAMES = 1e-6


def planning_dynamics_of(model: object, advice: str) -> ModelDynamics | ContinuousDynamics:
    """Return the dynamics of a finite or a continuous model. Otherwise raise an error that ends with the `advice`."""
    if isinstance(model, ContinuousModel):
        return cast(ContinuousDynamics, dynamics_of(model))
    return mean_field_of(model, advice)


def continuous_actions(
    model: ContinuousDynamics, refined: Refined, law: Floats, steps: int | None, *, is_selfish: bool
) -> dict[str, Any]:
    """Return the continuous actions for the first `steps` of a solution from that law, and warn of faults of the grid.

    The result has the fields of the solution that are to be replaced, by their names. The cost is that of particles.

    With `steps=None`, the solution's one step holds for ever. A planner takes whichever actions cost particles least.
    Selfish agents take those whose cost is nearest to what they expect, since in an equilibrium that comes true.
    """
    spec = replace(model.spec, horizon=steps)
    by_name = {
        name: np.ascontiguousarray(np.moveaxis(actions[:, :steps, 0], 0, -1))
        for name, actions in refined.actions.items()
    }
    policies: dict[str, Policy] = {
        name: ConstantPolicy(spec, actions[0]) if steps is None else OpenLoopPolicy(spec, actions)
        for name, actions in by_name.items()
    }
    mixture = Mixture(refined.menu.by_node, refined.solution.flow.kernels[:steps, 0])
    if refined.may_gain_from_mixing:
        policies["mixed"] = mixture.policy(spec)
    aim = _cost_of_best_responses(refined, steps) if is_selfish else None
    name, trial = best_trial(model, policies, law, _KEY, aim=aim)
    warn_of_faults_of_the_grid(refined.grid_model.step, trial, law, refined.spread_per_step)
    kernels = spec.for_users(by_name.get(name, by_name["means"]))
    actions = {"kernel": kernels[0]} if steps is None else {"kernels": kernels}
    return actions | {
        "cost": trial.cost.mean,
        "_spec": model.spec,
        "_mixture": mixture if name == "mixed" else None,
    }


def _cost_of_best_responses(refined: Refined, steps: int | None) -> float:
    """Return what selfish agents expect to pay in the first `steps`, or for ever if their one step repeats."""
    flow = refined.solution.flow
    by_step = (flow.scenario.weights * flow.stage_costs)[:, 0]
    by_step[:-1] -= (refined.masses * refined.polished.savings).sum(axis=(1, 2))
    if steps is None:
        return float(flow.model.objective.weight_from(0) * by_step[0])
    return float(by_step[:steps].sum() + by_step[-1])  # The last entry is the terminal cost, if there is one.
