"""`mfrl.equilibrium`: a Nash equilibrium of a mean field game, found by the mirror-prox method.

In a game each agent minimises its own cost, and takes the population's flow as given. Kernels are an equilibrium if,
along the flow that they cause, they use only actions of the least Q value. The *exploitability* measures how far they
are from that: it is what one agent saves by its best response.

The Q values come from the same forward and backward pass as a planner's gradient, but without the externality. They are
then in general not the gradient of any function, and plain mirror descent may circle around an equilibrium. Mirror-prox
looks one step ahead. With kernels = softmax(logits), and the advantages of the Q values,

    trial = logits - rate · advantages(logits);    logits -= rate · advantages(trial)

`optimisers/mirror_prox.py` takes that step and adapts its rate. This file runs it from a first guess, and keeps
the best iterate. An action's *advantage* is its Q value minus the mean of those under the kernel.

A discount hides the errors of late steps from the exploitability. So an iterate is judged by its *worst step*: the most
that an agent saves by deviating from any one step on, without a discount up to that step. If the game has no end, more
steps are solved than are returned, so that the agents in the last returned step still have a future.

References:
    A. Nemirovski (2004), "Prox-method with rate of convergence O(1/t) for variational inequalities with Lipschitz
    continuous monotone operators and smooth convex-concave saddle point problems", SIAM Journal on Optimization 15(1).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.dynamics.interface import Dynamics, ModelDynamics
from mfrl.problems.statement.continuous import ContinuousModel, starting_from
from mfrl.problems.statement.finite import FiniteModel
from mfrl.solvers.continuous.polishing import GridSolution
from mfrl.solvers.continuous.refinement import ROUGH_TOLERANCE, refine
from mfrl.solvers.continuous.results import (
    ACCURACY_OF_GAMES,
    continuous_actions,
    planning_dynamics_of,
)
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.loop import Callback, History, Run
from mfrl.solvers.optimisers import mirror_prox
from mfrl.solvers.optimisers.iterate import Iterate
from mfrl.solvers.planning.exploitability import SelfishPlan, why_no_game
from mfrl.solvers.planning.first_guess import read_first
from mfrl.solvers.planning.plan import ControlProblem, Plan
from mfrl.solvers.planning.receding_horizon import steps_until
from mfrl.solvers.planning.search_state import softened
from mfrl.solvers.planning.solution import Equilibrium
from mfrl.solvers.planning.tolerance import COST_ROUNDING, scale_of_costs
from mfrl.solvers.refusals import refuse
from mfrl.solvers.solution import with_notes
from mfrl.support.checks import Floats, as_count, as_number
from mfrl.support.laws import as_law
from mfrl.support.notes import warn

# This share of the uniform policy's exploitability is always good enough. Without it, the goal would be 0 at an
# equilibrium where nobody pays anything.
_LEAST_GOAL = 1e-16

# An endless game is solved so far beyond its last returned step that the discount from there is at most `tol` and this.
_MOST_WEIGHT_OF_THE_END = 1e-4

_ROUGH_ITERATIONS = 100  # The most for each menu of a continuous model's actions but the last.


def why_not(problem: Dynamics) -> str | None:
    """Return why `equilibrium` cannot take the problem, or None if it can."""
    return why_no_game("equilibrium", problem)


@with_notes
def equilibrium(
    model: FiniteModel | ContinuousModel,
    mu0: ArrayLike | None = None,
    horizon: int | None = None,
    *,
    first: ArrayLike | None = None,
    iterations: int = 5000,
    tol: float = 1e-6,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Equilibrium:
    """Find a mean field Nash equilibrium: a kernel for each step, from which no single agent gains by deviating.

    A game may have several equilibria, and this finds one. It returns its best iterate, and warns if that has not
    converged.

    Args:
        model: a `FiniteModel` without common noise, budgets, caps or `observed`, and not under `discount="average"`.
            Or a `ContinuousModel`, whose kernels are each node's action. Its cost is that of real particles, and its
            exploitability that of the grid.
        mu0: the law at the start. A `ContinuousModel` also takes positions or a distribution, and by default its own
            `start`.
        horizon: the number of steps. By default it is the model's horizon, or all the steps that the discount leaves
            any weight. In that case the game goes on after the last of them, and otherwise it ends there.
        first: the kernels from which to start, [T, S, A] or one [S, A] for all steps. By default they are uniform.
        iterations: the most steps of mirror-prox, each of which runs the flow forwards and backwards twice.
        tol: it has converged when the exploitability is this share of the uniform policy's, or of four times
            the spread of costs along its own flow if that is less. That must hold from every step on.
        callback: a function that gets each new row of the history, and may return True to stop the run.
        progress: whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns:
        The kernels, with their laws, cost and exploitability. Its history has the `exploitability` of the best
        iterate so far.

    Example:
        One road takes an hour, and the other half an hour plus the share of drivers on it. Selfish drivers split so
        that both take equally long, which is worse for all than the planner's split.

        >>> import mfrl
        >>> def hours(nu, z):
        ...     return nu * [0, 1] + [1, 0.5]
        >>> roads = mfrl.FiniteModel(1, 2, [[[1], [1]]], hours, discount=1, horizon=1, interaction="joint")
        >>> selfish = mfrl.equilibrium(roads, [1])
        >>> selfish.kernels[0].round(2).tolist()
        [[0.5, 0.5]]
        >>> round(selfish.cost, 2), round(mfrl.pontryagin(roads, [1]).cost, 2)
        (1.0, 0.94)
    """
    model, mu0 = starting_from(model, mu0)
    dynamics = planning_dynamics_of(
        model, "equilibrium needs an agent's own transition and cost, and is for the mean field"
    )
    refuse(why_not(dynamics))
    steps = as_count("horizon", dynamics.objective.run_length(horizon))
    law = as_law("mu0", mu0, model.states)
    history = History(callback)
    iterations = as_count("iterations", iterations)
    tolerance = as_number("tol", tol, 0, above=True)
    solved_steps = steps
    advice = ""
    if horizon is None and model.horizon is None:
        solved_steps += int(steps_until(min(tolerance, _MOST_WEIGHT_OF_THE_END), dynamics.discount))
        advice = "Pass a shorter horizon="
    first_kernels = None if first is None else read_first(first, dynamics.spec, steps, solved_steps)

    def run_on(finite: ModelDynamics, tol: float) -> _EquilibriumRun:
        return _EquilibriumRun(ControlProblem.over(finite, law, solved_steps), steps, tol)

    if isinstance(dynamics, ModelDynamics):
        run = run_on(dynamics, tolerance)
        arguments_checked()  # A dry run, which only checks the arguments, ends here.
        run.solve(first_kernels, iterations, history, progress, advice)
        return run.solution(history)

    def solve_roughly(finite: ModelDynamics, kernels: Floats | None) -> GridSolution:
        rough_run = run_on(finite, max(tolerance, ROUGH_TOLERANCE))
        rough_run.solve(kernels, min(iterations, _ROUGH_ITERATIONS), History(None), progress=False)
        return GridSolution.of(rough_run.best_plan())

    arguments_checked()
    rough = refine(dynamics, law, solve_roughly, ACCURACY_OF_GAMES, first_actions=first_kernels)
    run = run_on(rough.grid_model.dynamics, tolerance)
    run.solve(rough.solution.flow.kernels, iterations, history, progress, advice)
    exact = replace(rough, solution=GridSolution.of(run.best_plan()))
    return replace(run.solution(history), **continuous_actions(dynamics, exact, law, steps, is_selfish=True))


class _EquilibriumRun(Run):
    """The iterations of mirror-prox, and the best iterate so far. `Run.drive` calls `advance` until it converges.

    A checkpoint saves and refills the arrays of `state`. So single numbers are arrays too, and change in place.
    """

    stride = 5  # Only every fifth iterate is judged, since a best response costs a third of a step.

    may_converge = True

    def __init__(self, game: ControlProblem, judged_steps: int, tol: float) -> None:
        """Only the first `judged_steps` of the game have to meet the tolerance."""
        self._game = game
        # The iterate holds the logits. Its `point` is their plan, and that plan's `gap` is their exploitability.
        self._iterate = Iterate(lambda kernels: SelfishPlan.along(game, kernels), game.space)
        self._judged_steps = judged_steps
        self._tol = tol
        self.best_kernels = np.zeros_like(self._iterate.logits)
        # These two are the best kernels' exploitability from the first step on, and from the worst step on.
        self.exploitability = np.array(np.inf)
        self.worst_step = np.array(np.inf)
        self._goal = np.array(np.inf)  # The run has converged once `worst_step` is at most this.
        self.state = self._iterate.state | {
            "best": self.best_kernels,
            "least": self.exploitability,
            "worst_step": self.worst_step,
            "goal": self._goal,
        }

    def solve(
        self,
        first_kernels: Floats | None,
        iterations: int,
        history: History,
        progress: bool | None,
        advice: str = "",
    ) -> None:
        """Iterate from the first guess until it converges. The `advice` is shown if that turns out to take long."""
        self._begin(first_kernels)
        self.drive("equilibrium", iterations, history, progress, rows=iterations, advice_if_slow=advice)
        if not history.columns["iteration"]:
            # No step was taken, as the first guess is an equilibrium already.
            history.add(0, self.report(0))

    def best_plan(self) -> SelfishPlan:
        return SelfishPlan.along(self._game, self.best_kernels)

    def solution(self, history: History) -> Equilibrium:
        """Return the user's result, and warn if it has not converged."""
        flow, steps = self.best_plan().flow, self._judged_steps
        cost = flow.cost - float(np.vdot(flow.scenario.weights[steps:-1], flow.stage_costs[steps:-1]))
        if not self.has_converged() and not history.stopped:
            warn(
                f"equilibrium did not converge to tol={self._tol:g}: an agent still saves {self.worst_step:.2g} by "
                f"deviating, of the cost {cost:.6g}. Raise iterations or tol",
            )
        return Equilibrium(
            cost=cost,
            kernels=flow.kernels[:steps, 0],  # The second axis is for paths of noise, and a game has one.
            laws=flow.laws[: steps + 1, 0],
            exploitability=float(self.exploitability),
            converged=self.has_converged(),
            _spec=self._game.model.spec,
            history=history.arrays(),
        )

    def _begin(self, first_kernels: Floats | None) -> None:
        """Start at these kernels [T, 1, S, A], or with None at the uniform policy."""
        mirror_prox.start(self._iterate, 0)
        self._uniform_exploitability = float(self._iterate.point.exploitability_by_step().max())
        if first_kernels is not None:
            # The guess is judged as it is. But the steps start from a softer copy, in which every action can come back.
            self._keep_if_best(SelfishPlan.along(self._game, first_kernels))
            mirror_prox.start(self._iterate, softened(first_kernels))
        self._judge_the_iterate()

    def has_converged(self) -> bool:
        return bool(self.worst_step <= self._goal)

    def report(self, done: int) -> Mapping[str, Floats]:
        return {"exploitability": self.exploitability}

    def advance(self, first: int, count: int) -> None:
        # This reads the iterate's scalars back from `state`, which a checkpoint may have refilled. No new forward pass
        # is needed, as the next step does not read `point`.
        self._iterate.resume(refresh=False)
        for done in range(1, count + 1):
            if self.has_converged():
                break
            mirror_prox.step(self._iterate)
            if done % self.stride == 0 or done == count:
                self._judge_the_iterate()

    def _judge_the_iterate(self) -> None:
        self._iterate.suspend()  # This writes its progress into `state`.
        self._keep_if_best(self._iterate.point)

    def _keep_if_best(self, plan: SelfishPlan) -> None:
        """Keep the plan's kernels if its worst step is better than that of all plans so far."""
        by_step = plan.exploitability_by_step()[: self._judged_steps]
        if by_step.max() < self.worst_step:
            self.best_kernels[...] = plan.kernels
            self.exploitability[...] = by_step[0]
            self.worst_step[...] = by_step.max()
            # The goal depends on the flow, and measuring it calls the model. So it is renewed only when the goal from
            # an earlier flow has been met. The run goes on if the new one is stricter. The goal starts at infinity, so
            # the first guess sets the first.
            if self.has_converged():
                self._goal[...] = self._goal_at(plan)

    def _goal_at(self, plan: Plan) -> float:
        """Return the exploitability that meets the tolerance at this plan, with an allowance for rounding."""
        scale = min(self._uniform_exploitability, scale_of_costs(plan.flow))
        # The magnitude is the sum of the steps' weighted absolute costs.
        rounding = COST_ROUNDING * plan.flow.magnitude
        return self._tol * scale + rounding + _LEAST_GOAL * self._uniform_exploitability
