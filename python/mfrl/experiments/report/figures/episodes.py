"""What the policies do to a population."""

import numpy as np

from mfrl import plots
from mfrl.evaluation.rollout import Trajectories
from mfrl.evaluation.simulate import simulate
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.report.figures.layout import MOST_STARTS, Drawn, FinishedRun, panel_grid, title
from mfrl.experiments.report.wording import show_start
from mfrl.experiments.verdict import benchmark_solver, solution_for
from mfrl.problems.base import FiniteProblem
from mfrl.problems.dynamics import dynamics_of
from mfrl.support.seeds import stream

_MOST_STEPS = 1000


def flows(run: FinishedRun, problem: FiniteProblem) -> Drawn:
    plan, starts = benchmark_solver(run.experiment), run.experiment.starts[:MOST_STARTS]
    solvers = [solver for solver in run.experiment.solvers if solver is not plan] or run.experiment.solvers
    figure, grid = panel_grid(
        len(solvers), len(starts), 2.7 if len(starts) > 2 else 5, sharex=True, sharey=True
    )
    for (row, index), ax in np.ndenumerate(grid):
        benchmark = None if plan is None else solution_for(plan, run.solutions, index)
        plots.flows(_paths(run, problem, solvers[row], index), benchmark=benchmark, ax=ax)
        title(ax, solvers[row].label, f"from {show_start(starts[index].tolist(), index + 1)}")
        ax.label_outer()
        if legend := ax.get_legend():
            legend.remove()
    if legend:
        columns = max(2, min(6, 2 * len(starts)))
        figure.legend(
            *ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False
        )
    caption = "The law over time" + (", on one path of the common noise" if problem.common_noise else "")
    return figure, caption + (f". Dashed: the {run.summary['names']['benchmark']}." if plan else ".")


def panels(run: FinishedRun, problem: FiniteProblem) -> Drawn:
    cases = [
        (solver, i)
        for solver in run.experiment.solvers
        for i in range(len(run.experiment.starts[:MOST_STARTS]))
    ]
    noise, target, names = problem.common_noise, run.experiment.config.report.target, problem.states
    figure, grid = panel_grid(len(cases), 5, 2.9, 2.3 if len("".join(names)) < 20 else 3)
    for row, (solver, index) in zip(grid, cases, strict=True):
        paths = _paths(run, problem, solver, index)
        title(
            plots.law(paths.laws[0, 0], target=target, states=names, ax=row[0]),
            f"{solver.label}, start {index + 1}",
            "first law",
        )
        title(
            plots.law(paths.laws[0, -1], target=target, states=names, ax=row[1]),
            "last law; dots: the average",
        )
        row[1].plot(paths.laws[0].mean(axis=0), ".", color="C1")
        for ax, t, name in ((row[2], 0, "first kernel"), (row[3], -1, "last kernel")):
            title(plots.kernel(paths.kernels[0, t], states=names, actions=problem.actions, ax=ax), name)
        shocks = (
            np.zeros(paths.costs.shape[1])
            if noise is None or paths.noise is None
            else noise.values[paths.noise[0]]
        )
        row[4].plot(shocks, drawstyle="steps-post")
        row[4].set_xlabel("step")
        title(row[4], "common noise" if noise else "no common noise")
    return (
        figure,
        "One episode from each start. A kernel's row matters only where the state holds agents.",
    )


def _paths(run: FinishedRun, problem: FiniteProblem, solver: Solver, index: int) -> Trajectories:
    config, policy = run.experiment.config, solution_for(solver, run.solutions, index).policy
    steps = min(dynamics_of(problem).run_length(config.evaluate.horizon), _MOST_STEPS)
    return simulate(
        problem,
        policy,
        run.experiment.starts[index],
        horizon=steps,
        seed=stream(config.seed, 3, index),
        progress=False,
    )
