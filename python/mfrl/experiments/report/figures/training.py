"""The report's figures "training" and "learning", which show how the solvers improved as they ran.

Both are drawn from the solutions' `history`, a table with a row for each iteration that the solver recorded.
"learning" is for the solver `learn`, which runs episodes in a real or simulated world and fits a model to them.
"training" is for all other solvers.
"""

from typing import Any

from mfrl import plots
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import CaptionedFigure, panel_grid, set_title, wrapped_panels
from mfrl.plots.lq_curves import LQ_QUANTITIES
from mfrl.plots.training_curves import describe_training_starts
from mfrl.policies.lookup import LookupPolicy
from mfrl.problems.lq.model import LQModel
from mfrl.records.learned import LearnedSolution


def draw_learning(run: FinishedRun) -> CaptionedFigure | None:
    """Draw each episode's real and predicted cost, for each solver of the method `learn`. Return None without one."""
    learners = [
        solver for solver in run.experiment.solvers if isinstance(run.first_solution(solver), LearnedSolution)
    ]
    if not learners:
        return None
    figure, panels = wrapped_panels(len(learners), 2, width=7.5 if len(learners) == 1 else 5, height=3.2)
    for ax, solver in zip(panels, learners, strict=True):
        plots.training_curve(run.first_solution(solver), ax=ax)
        set_title(ax, solver.label)
    return figure, (
        "Each episode's real cost, and what the fit predicted for it, ± two standard deviations of chance. "
        "Exploring costs more than the policy does."
    )


def draw_training(run: FinishedRun) -> CaptionedFigure | None:
    """Draw the solvers' training curves. Return None if no solver has one."""
    solvers = [solver for solver in run.experiment.solvers if _has_training_curve(run.first_solution(solver))]
    if not solvers:
        return None
    problem = run.experiment.problem
    if isinstance(problem, LQModel) and problem.discount < 1:
        optimum_is_known = run.summary["results"][0]["benchmark"] is not None
        if optimum_is_known:
            return _draw_lq_convergence(run, problem, solvers)

    # Open-loop plans have a curve for each start. They are shown only if no other solver has a curve.
    feedback_solvers = [solver for solver in solvers if not solver.plans_each_start]
    return _draw_training_curves(run, feedback_solvers or solvers)


def _has_training_curve(solution: Any) -> bool:
    if isinstance(solution, LearnedSolution):  # It has the figure "learning".
        return False
    if isinstance(getattr(solution, "policy", None), LookupPolicy):  # `solve` has made it without training.
        return False
    history = getattr(solution, "history", {})
    return len(history.get("iteration", ())) > 0


def _draw_training_curves(run: FinishedRun, solvers: list[Solver]) -> CaptionedFigure:
    """Draw a panel for each solver."""
    has_horizon = getattr(run.experiment.problem, "horizon", None) is not None
    figure, panels = wrapped_panels(len(solvers), width=3.6)
    for ax, solver in zip(panels, solvers, strict=True):
        solution = run.first_solution(solver)
        plots.training_curve(solution, ax=ax)
        set_title(
            ax,
            solver.label,
            "from start 1" if solver.plans_each_start else describe_training_starts(solution),
        )
        # In two cases a row of the history is not an iteration in the usual sense.
        if "resolution" in solution.history:  # `solve` tried value tables on several grids.
            ax.set_xlabel("table, in the order tried")
        if solver.method == "value_iteration" and has_horizon:  # It went backwards from the last step.
            ax.set_xlabel("steps to go")
    return figure, "Training curves."


def _draw_lq_convergence(run: FinishedRun, model: LQModel, solvers: list[Solver]) -> CaptionedFigure:
    """For a linear-quadratic model, draw a panel for each of five measures of convergence, with all solvers in each."""
    figure, grid = panel_grid(2, 3, width=3.6, height=2.8)
    *curve_panels, legend_panel = grid.flat
    for ax, quantity in zip(curve_panels, LQ_QUANTITIES, strict=True):
        for solver in solvers:
            repeats = run.solutions[solver.label]
            plots.lq_convergence(model, repeats, quantity, band="std", label=solver.label, ax=ax)
        ax.get_legend().remove()
    legend_panel.legend(*curve_panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    legend_panel.set_axis_off()
    caption = "Mean and standard deviation over the repeats. Costs are the mean field's, and dashed lines its optima."
    return figure, caption
