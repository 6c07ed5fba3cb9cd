"""The method `grid` of `solve`, for a `ContinuousModel`: a plan on its grid, turned into a policy for real particles.

1. The search of finite models plans on the grid, with ever narrower menus of actions.
2. That plan gives a few policies, such as its best continuous actions, its mean actions, and its mixtures. Particles
   are simulated under each, and the cheapest stays.
3. If the population strays from the plan, feedback on its mean is added, and stays unless it makes the policy dearer.

A plan has no common shocks. It can count them as each agent's own noise, which is right for an agent's own risk but
wrong for how the population spreads; or it can leave them out. If the agents care for the population, both are planned.

The files of `solvers/continuous/` have the parts.
"""

import numpy as np

from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.problems.dynamics.interface import Dynamics, dynamics_of
from mfrl.solvers.continuous.feedback import shifts_of
from mfrl.solvers.continuous.planner import Planner
from mfrl.solvers.continuous.trials import Trial, best_trial, run_trial, warn_of_faults_of_the_grid
from mfrl.solvers.method import Method
from mfrl.solvers.portfolio.context import Context
from mfrl.solvers.solution import PolicySolution, Solution
from mfrl.support.checks import Floats
from mfrl.support.deadline import offering
from mfrl.support.notes import advice_on, collecting_warnings, warn
from mfrl.support.seeds import draw_key, stream

# Without a horizon, a trial is at most this many times as long as the plan. So even an unstable mean cannot overflow.
_PLANS_IN_A_TRIAL = 10
_UNSTABLE = 3  # The mean is unstable if a shift of it grows by this factor until the horizon.
# Two plans act alike if their actions differ by less than this share of their standard deviation.
_ALIKE = 0.05
_STRAYING = 0.25  # The mean has strayed from the plan if it is this many cells away.
# A plan gets a warning if other plans save more than this share of the scale of its costs, to first order.
_LARGE_GAP = 0.05


def why_not(problem: Dynamics) -> str | None:
    """Return why this method does not suit the problem. If it does, return None, and `solve` may call `run`."""
    return None if isinstance(problem, ContinuousDynamics) else "grid needs a ContinuousModel"


def run(model: ContinuousDynamics, context: Context) -> Solution:
    """Return the policy that costs the particles least. Its notes are the warnings about the grid and the plan."""
    law = model.starts.mean(axis=0)
    key = draw_key(stream(context.key, 6))
    planner = Planner(model, context.work.effort)
    planner.plan_from(law)
    trial = _best_trial_of(planner, model, law, key)
    with offering(lambda: PolicySolution(trial.policy)):
        if _has_shocks_and_reads_the_law(model):
            other_planner = planner.without_shocks()
            if not _act_alike(other_planner, planner):
                other_trial = _best_trial_of(other_planner, model, law, key)
                if other_trial.cost.mean < trial.cost.mean:
                    planner, trial = other_planner, other_trial
        # The grid stands for the mean field, so it must not be blamed for what a few agents pay beyond that.
        mean_field = dynamics_of(context.stated)
        assert isinstance(mean_field, ContinuousDynamics)
        checked = trial if model.is_mean_field else run_trial(mean_field, trial.policy, law, key)
        first_plan = planner.windows[0].plan
        with collecting_warnings(UserWarning) as notes:
            warn_of_faults_of_the_grid(first_plan.grid_model.step, checked, law, first_plan.spread_per_step)
            if any(plan.solution.gap > _LARGE_GAP * plan.scale for plan, _ in planner.windows):
                warn(
                    "the search for a plan on the grid did not converge, so a better policy may exist. A kink of the "
                    "cost in the law may have stopped it" + advice_on("effort", "; or else raise effort=")
                )
    return PolicySolution(trial.policy, notes=tuple(notes))


def _best_trial_of(planner: Planner, model: ContinuousDynamics, law: Floats, key: int) -> Trial:
    """Return the trial, from the law [S], of the cheapest policy that the planner's plans give."""
    policies = planner.policies()
    most_steps = _PLANS_IN_A_TRIAL * planner.windows[0].plan.solution.flow.scenario.steps
    with offering(lambda: PolicySolution(policies["best"])):
        _, trial = best_trial(model, policies, law, key, most_steps=most_steps)
    if not _may_gain_from_feedback(model, planner, trial):
        return trial
    with offering(lambda: PolicySolution(trial.policy)):
        # Feedback comes first, and so wins a tie. Real agents stray more than the particles of a mean field do.
        policies = planner.policies_with_feedback(shifts_of(model.grid, trial))
        policies["without"] = trial.policy
        _, trial = best_trial(model, policies, law, key, most_steps=most_steps)
    return trial


def _act_alike(one: Planner, other: Planner) -> bool:
    """Return whether two planners' actions nearly agree where the first has its agents."""
    for (plan, kept), (other_plan, _) in zip(one.windows, other.windows, strict=True):
        actions, masses = plan.polished.best[:, kept], plan.masses[kept]
        differences = actions - other_plan.polished.best[:, kept]
        mean_action = np.einsum("ktrs,trs->k", actions, masses) / masses.sum()
        deviations = actions - mean_action[:, None, None, None]
        if (masses * differences**2).sum() > _ALIKE**2 * (masses * deviations**2).sum():
            return False
    return True


def _has_shocks_and_reads_the_law(model: ContinuousDynamics) -> bool:
    has_shocks = model.noise is not None and not model.spec.has_regimes
    return has_shocks and any(model.formulas.reads.values())


def _may_gain_from_feedback(model: ContinuousDynamics, planner: Planner, trial: Trial) -> bool:
    """Return whether the population's mean strays from the plan, and the agents care. On a circle, it says little.

    Without chance it may stray too: if the mean is unstable, the grid's small errors grow from step to step.
    """
    grid = model.grid
    if grid.boundary == "wrap" or not any(model.formulas.reads.values()):
        return False
    if model.noise is not None or not model.is_mean_field:
        return True
    if not model.formulas.reads["drift"]:
        return False
    if model.horizon is None:  # The population goes on after the planned laws have ended.
        return True
    if planner.growth > _UNSTABLE ** (1 / model.horizon):
        return True
    planned_laws = np.concatenate([plan.solution.flow.laws[kept, 0] for plan, kept in planner.windows])
    errors = (trial.paths.laws.mean(axis=0)[:-1] - planned_laws) @ grid.nodes.T
    return bool((np.abs(errors) > _STRAYING * grid.spacings).any())


# This is the method's entry in `registry.py`.
METHOD = Method("grid", why_not, run)
