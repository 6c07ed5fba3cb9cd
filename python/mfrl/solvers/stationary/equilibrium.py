"""`mfrl.stationary_equilibrium`: a mean field Nash equilibrium whose law and kernel stay the same for ever.

A law and a kernel are such an equilibrium if

1. one step under the kernel leads from the law to itself, and
2. the kernel is a best response for an agent who takes that law as given.

The kernel may have to mix actions, and then plain best responses cycle. So `homotopy.py` smooths the game, and
`continuation.py` follows the equilibria of ever less smoothed games. This file runs that method, and has `verdict.py`
test its results in the user's own game. If none passes, `responses.py` is the last resort.

Arrays are for S states and A actions.
"""

from __future__ import annotations

import math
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
from mfrl.solvers.planning.exploitability import why_agents_cannot_choose
from mfrl.solvers.planning.plan import flow_of_one_step
from mfrl.solvers.planning.tolerance import scale_of_costs
from mfrl.solvers.refusals import needs_a_model_or_a_grid, refuse
from mfrl.solvers.solution import with_notes
from mfrl.solvers.stationary.continuation import PathFollower
from mfrl.solvers.stationary.homotopy import Homotopy, Point
from mfrl.solvers.stationary.responses import iterate_responses
from mfrl.solvers.stationary.solution import StationaryEquilibrium
from mfrl.solvers.stationary.verdict import ROUNDING, Verdict, judge
from mfrl.support.checks import Floats, as_count, as_number
from mfrl.support.laws import as_law
from mfrl.support.notes import warn

_NAME = "stationary_equilibrium"

# The last digits come cheaply, so the run goes on until its result is this far within the tolerance, if it can.
_MARGIN = 0.1
# It also goes on until the level is this low, where the first guess has the share 1e-8. Otherwise a law that changes
# slowly could pass the test while it is still far from its limit.
_HIGHEST_LAST_LEVEL = math.log(1e-4)
# It gives up at this level, where the temperature is as small as the rounding errors of the costs.
_LOWEST_LEVEL = math.log(1e-13)
# After the path has broken off, it gives up if so many steps in a row bring no better result.
_MOST_IDLE_STEPS = 15


def why_not(problem: Dynamics) -> str | None:
    """Return why `stationary_equilibrium` cannot take the problem, or None if it can."""
    if reason := needs_a_model_or_a_grid(_NAME, problem):
        return reason
    if problem.horizon is not None:
        return f"{_NAME} takes no horizon, as its agents act for ever. Build the model without one, or use equilibrium"
    return why_agents_cannot_choose(_NAME, problem)


@with_notes
def stationary_equilibrium(
    model: FiniteModel | ContinuousModel,
    mu0: ArrayLike | None = None,
    *,
    tol: float = 1e-6,
    iterations: int = 1000,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> StationaryEquilibrium:
    """Find a law that stays the same for ever while each agent minimises its own discounted or average cost.

    A game may have several such equilibria, and this finds one. It need not be stable: a population that starts
    elsewhere may never reach it. If the search does not converge, it warns, and returns the best that it has found.

    Args:
        model: a `FiniteModel` without a horizon, common noise, budgets, caps or `observed`. Or such a
            `ContinuousModel`, whose kernel is each node's action. Its cost is that of real particles, and its
            exploitability that of the grid.
        mu0: the first guess of the law. It also fixes the shares of permanent types, which are sets of states that no
            agent leaves or enters. By default it is the model's first start.
        tol: it has converged when one step changes the law by at most this much in sum, and the exploitability is
            at most this share of a scale. The scale is the uniform policy's exploitability at the same law, or four
            times the spread of the agents' costs if that is less.
        iterations: the most steps of the search, each of which takes a few Newton steps.
        callback: a function that gets each new row of the history, and may return True to stop the run.
        progress: whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns:
        A solution with the `.law` [S], `.kernel` [S, A], `.value` [S], `.cost`, `.exploitability` and `.converged`. Its
        history has the `temperature` by which the agents' choices are smoothed, and their mean `regret` in a step.

    Example:
        Each agent pays the share of all agents who are in its room, and 0.2 more in the cellar. In the equilibrium both
        rooms cost the same.

        >>> import mfrl
        >>> go_to = [[[1, 0], [0, 1]]] * 2
        >>> def cost(mu, z):
        ...     return (mu + [0, 0.2])[:, :, None]
        >>> house = mfrl.FiniteModel(["hall", "cellar"], ["go up", "go down"], go_to, cost, discount=0.9)
        >>> found = mfrl.stationary_equilibrium(house)
        >>> found.law.round(4).tolist(), found.converged
        ([0.6, 0.4], True)
    """
    if mu0 is not None:
        model, mu0 = starting_from(model, mu0)
    dynamics = planning_dynamics_of(
        model, f"{_NAME} needs an agent's own transition and cost, and is for the mean field"
    )
    refuse(why_not(dynamics))
    guess = dynamics.starts[0] if mu0 is None else as_law("mu0", mu0, dynamics.spec.states)
    history = History(callback)
    iterations = as_count("iterations", iterations)
    tolerance = as_number("tol", tol, 0, above=True)
    arguments_checked()  # A dry run, which only checks the arguments, ends here.
    if isinstance(dynamics, ModelDynamics):
        return _solve(dynamics, guess, tolerance, iterations, history, progress)

    def solve_roughly(finite: ModelDynamics, first_kernels: Floats | None) -> GridSolution:
        rough = _solve(
            finite, guess, max(tolerance, ROUGH_TOLERANCE), iterations, History(None), progress=False
        )
        return _on_the_grid(finite, rough)

    chosen = refine(dynamics, guess, solve_roughly, ACCURACY_OF_GAMES)
    found = _solve(chosen.grid_model.dynamics, guess, tolerance, iterations, history, progress)
    exact = replace(chosen, solution=_on_the_grid(chosen.grid_model.dynamics, found))
    return replace(found, **continuous_actions(dynamics, exact, found.law, steps=None, is_selfish=True))


def _on_the_grid(finite: ModelDynamics, found: StationaryEquilibrium) -> GridSolution:
    """Return the equilibrium of a continuous model's grid as a flow of one step, which ends in the same values."""
    flow = flow_of_one_step(finite, found.law, found.kernel)
    return GridSolution(flow, found.value[None])


def _solve(
    dynamics: ModelDynamics,
    guess: Floats,
    tol: float,
    iterations: int,
    history: History,
    progress: bool | None,
) -> StationaryEquilibrium:
    """Return the equilibrium of a finite model, or else the best that was found, with a warning."""
    run = _StationaryRun(dynamics, guess, tol)
    run.begin()
    run.drive(_NAME, iterations, history, progress, rows=iterations)
    best = run.finish()
    has_used_all = history.columns["iteration"][-1:] == [iterations]
    if best.error > 1 and not history.stopped and not has_used_all:
        best = iterate_responses(dynamics, best, tol)
    converged = best.error <= 1
    if not converged and not history.stopped:
        advice = "Raise iterations, or try" if has_used_all else "The model's functions may jump there. Try"
        warn(
            f"{_NAME} did not converge to tol={tol:g}: an agent still saves {best.exploitability:.2g} by deviating, of "
            f"the cost {best.cost:.6g}, and a step changes the law by {best.drift:.2g}. "
            f"{advice} another mu0 or a higher tol"
        )
    return StationaryEquilibrium(
        law=best.law,
        kernel=best.kernel,
        value=best.value,
        cost=best.cost,
        exploitability=best.exploitability,
        converged=converged,
        _spec=dynamics.spec,
        history=history.arrays(),
    )


class _StationaryRun(Run):
    """The steps along the path of equilibria, and the best law and kernel that have been judged so far."""

    may_converge = True

    def __init__(self, model: ModelDynamics, guess: Floats, tol: float) -> None:
        self._model = model
        self._tol = tol
        self._follower = PathFollower(Homotopy(model, guess))
        self._best_law = guess.copy()
        self._best_kernel = model.spec.uniform_kernel
        self._least_error = np.array(np.inf)
        self._idle_steps = np.array(0)
        self.state = self._follower.state | {
            "law": self._best_law,
            "kernel": self._best_kernel,
            "error": self._least_error,
            "idle_steps": self._idle_steps,
        }

    def begin(self) -> None:
        self._point = self._follower.begin()

    def has_converged(self) -> bool:
        """Return whether the search should stop, because it has found an equilibrium or has given up."""
        if self._follower.level < _LOWEST_LEVEL:
            return True
        if self._follower.has_broken_off:
            return bool(self._least_error <= 1 or self._idle_steps >= _MOST_IDLE_STEPS)
        return bool(self._least_error <= _MARGIN)

    def report(self, done: int) -> Mapping[str, float]:
        return {"temperature": self._point.temperature, "regret": self._point.regret}

    def advance(self, first: int, count: int) -> None:
        for _ in range(count):
            self._point = self._follower.step()
            if self._follower.has_broken_off or self._may_be_done():
                self._keep_if_best(self._follower.exact_point())

    def _may_be_done(self) -> bool:
        """Return whether the present point is worth the time of the exact test."""
        point = self._point
        if self._follower.level > _HIGHEST_LAST_LEVEL:
            return False
        flow = flow_of_one_step(self._model, point.law, point.kernel)
        return point.regret <= self._tol * scale_of_costs(flow) + ROUNDING * flow.magnitude

    def _keep_if_best(self, point: Point) -> None:
        verdict = judge(self._model, point.law / point.law.sum(), point.kernel, self._tol)
        self._idle_steps += 1
        if verdict.error <= self._least_error:
            self._idle_steps[...] = 0
            self._best_law[...] = verdict.law
            self._best_kernel[...] = verdict.kernel
            self._least_error[...] = verdict.error

    def finish(self) -> Verdict:
        """Return the verdict on the best law and kernel."""
        if self._least_error > _MARGIN:
            self._keep_if_best(self._follower.exact_point())
        return judge(self._model, self._best_law, self._best_kernel, self._tol)
