"""The report's figures "simplex" and "slices": values and policies as functions of the population's law.

The laws over three states form a triangle, at whose corners everybody is in one state. For a model with more states,
a triangle is a *slice* of the simplex: the first three states share whatever mass the others leave.

Both figures are for the solvers that have a value function, and return None if there is none. They show step 0, in the
initial *regime*, which is the state of a Markov common noise.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mfrl import plots
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import CaptionedFigure, panel_grid, set_title
from mfrl.experiments.verdict.solutions import planner_of
from mfrl.plots.simplex_plots import SimplexSlice, default_regime
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import FiniteProblem
from mfrl.support.checks import Floats

_MAX_POLICY_PANELS = 4
_N_CORNERS = 3
# For each slice, the share of the population that is outside the first three states.
_OTHER_MASSES = (0, 0.5)
# Intervals along a triangle's edge. That gives 28 laws, each of which needs its own plan.
_PLANNING_RESOLUTION = 6


def draw_simplex(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure | None:
    """Draw a row for each solver: its value, followed by the probabilities of a few actions in a few states."""
    solvers = run.solvers_with_values()
    if not solvers:
        return None
    # Action 0 is left out, since its probability follows from the others'.
    pairs = [(state, action) for action in range(1, problem.n_actions) for state in range(problem.n_states)]
    shown_pairs = pairs[:_MAX_POLICY_PANELS]

    figure, grid = panel_grid(len(solvers), 1 + len(shown_pairs), width=2.9, height=2.5)
    for (value_panel, *policy_panels), solver in zip(grid, solvers, strict=True):
        solution = run.first_solution(solver)
        plots.simplex_value(solution, ax=value_panel)
        set_title(value_panel, solver.label)
        for ax, (state, action) in zip(policy_panels, shown_pairs, strict=True):
            plots.simplex_policy(solution.policy, state, action, ax=ax)
    caption = (
        f"Value and policy at each law{_step_and_regime(problem)}. At a corner, everybody is in that state."
    )
    return figure, caption


def draw_slices(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure | None:
    """Draw the solvers' values, with a row for each solver and a column for each slice.

    If the experiment has a `pontryagin` solver, a first row shows the cost of its plans from a coarse grid of laws.
    That is the reference against which the values are measured.
    """
    solvers = run.solvers_with_values()
    if not solvers:
        return None
    n_rows = len(solvers) if planner_of(run.experiment) is None else 1 + len(solvers)
    other_masses = _OTHER_MASSES if problem.n_states > _N_CORNERS else (0,)
    figure, grid = panel_grid(n_rows, len(other_masses), width=3.8, height=2.5)
    for panels, other_mass in zip(grid.T, other_masses, strict=True):
        _draw_one_slice(panels, run, problem, solvers, other_mass)
    caption = (
        f"The value{_step_and_regime(problem)} on slices: the first three states share what the others leave."
    )
    return figure, caption


def _draw_one_slice(
    panels: Sequence[Axes], run: FinishedRun, problem: FiniteProblem, solvers: list[Solver], other_mass: float
) -> None:
    """Fill one column of the figure "slices". All its panels have the colour scale of the first."""
    base_law = _base_law(problem.n_states, other_mass)
    coarse_slice = SimplexSlice.of(problem.states, None, base_law, _PLANNING_RESOLUTION)
    fine_slice = SimplexSlice.of(problem.states, None, base_law)
    slice_name = f"{other_mass:.0%} in other states"
    regime = default_regime(dynamics_of(problem).spec)

    plan_costs = None
    colour_limits = None
    planner = planner_of(run.experiment)
    if planner is not None:
        plan_from = planner.calls[0]  # `pontryagin`, with the config's arguments.
        plans = [plan_from(mu0=law, progress=False) for law in coarse_slice.laws]
        plan_costs = np.array([plan.cost for plan in plans])
        colour_limits = (plan_costs.min(), plan_costs.max())
        all_converged = all(plan.converged for plan in plans)
        name = run.summary["names"]["benchmark"] if all_converged else "plans, not all converged"
        coarse_slice.draw(panels[0], plan_costs, "cost")
        set_title(panels[0], name, slice_name)
        panels = panels[1:]

    for ax, solver in zip(panels, solvers, strict=True):
        value_function = run.first_solution(solver).value
        subtitle = slice_name
        if plan_costs is not None:
            largest_error = np.abs(value_function(coarse_slice.laws, 0, regime) - plan_costs).max()
            subtitle = f"off by up to {largest_error:.2g}"
        values = value_function(fine_slice.laws, 0, regime)
        if colour_limits is None:
            colour_limits = (values.min(), values.max())
        fine_slice.draw(ax, values, "value", colour_limits)
        set_title(ax, solver.label, subtitle)


def _base_law(n_states: int, other_mass: float) -> Floats:
    """Return the law with `other_mass` spread evenly outside the first three states, and the rest in state 0."""
    law = np.zeros(n_states)
    law[0] = 1 - other_mass
    if n_states > _N_CORNERS:
        law[_N_CORNERS:] = other_mass / (n_states - _N_CORNERS)
    return law


def _step_and_regime(problem: FiniteProblem) -> str:
    """Return the words of a caption that name the step and the regime, each only if the value depends on it."""
    spec = dynamics_of(problem).spec
    words = ""
    if problem.horizon is not None:
        words += " at step 0"
    if spec.has_regimes:
        words += f" in regime {default_regime(spec)}"
    return words
