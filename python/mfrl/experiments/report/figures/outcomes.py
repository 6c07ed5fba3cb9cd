"""How the solvers did."""

import numpy as np

from mfrl import plots
from mfrl.experiments.report.figures.layout import (
    MOST_STARTS,
    Drawn,
    FinishedRun,
    panel_grid,
    title,
    wrapped_panels,
)
from mfrl.experiments.report.wording import cost_name, grouped, show_population, show_start
from mfrl.plots.axes import colours, plain
from mfrl.plots.curves import LQ_QUANTITIES, starts_of
from mfrl.problems.lq.model import LQModel
from mfrl.records.learned import LearnedSolution
from mfrl.solvers.comparison.solution import LookupSolution


def costs(run: FinishedRun) -> Drawn:
    starts, names = grouped(run.summary["results"], "start")[:MOST_STARTS], run.summary["names"]
    figure, grid = wrapped_panels(len(starts), 4, width=2.7 if len(starts) > 2 else 5.5, height=3)
    for number, (ax, rows) in enumerate(zip(grid, starts, strict=True), 1):
        solvers = grouped(rows, "solver")
        series = [(same[0]["solver"], [(row["cost"], row["stderr"]) for row in same]) for same in solvers]
        series.append((names["constant"], [(row["constant"], 0) for row in solvers[0]]))
        places, width = np.arange(len(solvers[0])), 0.5 / len(series)
        for i, ((label, pairs), colour) in enumerate(
            zip(series, [*colours(len(solvers)), "0.5"], strict=True)
        ):
            costs, errors = np.array(pairs, float).T
            ax.errorbar(
                places + (i + 0.5) * width - 0.25, costs, errors, fmt="o", color=colour, label=plain(label)
            )
            over = (
                [row.get("exceeded") for row in solvers[i]]
                if i < len(solvers)
                else [row.get("constant_exceeded") for row in solvers[0]]
            )
            if marked := [place for place, names_over in enumerate(over) if names_over]:
                ax.plot(np.add(marked, (i + 0.5) * width - 0.25), costs[marked], "kx", markersize=11)
        if rows[0]["benchmark"] is not None:
            ax.hlines(rows[0]["benchmark"], -0.45, 0.45, "black", "--", label=names["benchmark"])
        if proven := [row for row in rows if row.get("lower") is not None]:
            last = len(grouped(proven, "n_agents")) - 0.55  # Only where it holds.
            label = "no policy " + "within the caps " * ("risks" in run.summary) + "costs less"
            ax.hlines(proven[0]["lower"], -0.45, last, "C3", ":", label=label)
        heights = np.array([cost for _, pairs in series for cost, _ in pairs], float)
        if 0 < 20 * np.nanmin(heights, initial=np.inf) < np.nanmax(heights, initial=0):
            ax.set_yscale("log")  # One dear policy would flatten all the others.
        elif np.ptp(ends := ax.get_ylim()) < (
            least := 0.002 * np.abs(ends).max()
        ):  # Rounding is no difference.
            ax.set_ylim(np.mean(ends) - least / 2, np.mean(ends) + least / 2)
        if ax.get_yscale() == "linear":
            ax.ticklabel_format(axis="y", useOffset=False)
        ax.set_xlim(-0.5, len(places) - 0.5)
        ax.set_xticks(
            places,
            [show_population(run.summary, row["n_agents"]).replace(" ", "\n") for row in solvers[0]],
        )
        if (law := rows[0]["start"]) is not None:
            title(ax, f"from {show_start(law, number)}")
    grid[0].set_ylabel(cost_name(run.summary))
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2 if len(starts) < 3 else 4,
        frameon=False,
    )
    return (
        figure,
        "The costs of the table, with their standard errors. Lower is better."
        + " A cross marks what exceeds a cap." * ("risks" in run.summary),
    )


def learning(run: FinishedRun) -> Drawn:
    learned = {
        label: found[0] for label, found in run.solutions.items() if isinstance(found[0], LearnedSolution)
    }
    if not learned:
        return None
    figure, grid = wrapped_panels(len(learned), 2, width=7.5 if len(learned) == 1 else 5, height=3.2)
    for ax, (label, solution) in zip(grid, learned.items(), strict=True):
        title(plots.training_curve(solution, ax=ax), label)
    return figure, (
        "Each episode's real cost, and what the fit predicted for it, ± two standard deviations of chance. "
        "Exploring costs more than the policy does."
    )


def training(run: FinishedRun) -> Drawn:
    problem = run.experiment.problem
    trained = [
        solver
        for solver in run.experiment.solvers
        if len(getattr(run.solutions[solver.label][0], "history", {}).get("iteration", ())) > 0
        and not isinstance(run.solutions[solver.label][0], LookupSolution | LearnedSolution)
    ]
    if not trained:
        return None
    if (
        isinstance(problem, LQModel)
        and problem.discount < 1
        and run.summary["results"][0]["benchmark"] is not None
    ):
        figure, grid = panel_grid(2, 3, 3.6, 2.8)
        for ax, quantity in zip(grid.flat, LQ_QUANTITIES, strict=False):
            for solver in trained:
                plots.lq_convergence(
                    problem,
                    run.solutions[solver.label],
                    quantity,
                    band="std",
                    label=solver.label,
                    ax=ax,
                )
            ax.get_legend().remove()
        grid[1, 2].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
        grid[1, 2].set_axis_off()
        return (
            figure,
            "Mean and standard deviation over the repeats. Costs are the mean field's, and dashed lines its optima.",
        )
    trained = [solver for solver in trained if not solver.plans_each_start] or trained
    figure, shown = wrapped_panels(len(trained), width=3.6)
    for ax, solver in zip(shown, trained, strict=True):
        plots.training_curve(solution := run.solutions[solver.label][0], ax=ax)
        title(ax, solver.label, "from start 1" if solver.plans_each_start else starts_of(solution))
        if "resolution" in solution.history:
            ax.set_xlabel("table, in the order tried")
        if solver.method == "value_iteration" and getattr(problem, "horizon", None):
            ax.set_xlabel("steps to go")
    return figure, "Training curves."
