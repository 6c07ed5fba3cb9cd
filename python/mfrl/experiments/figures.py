"""The figures of a report."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfrl import plots
from mfrl.evaluation.rollout import Trajectories
from mfrl.evaluation.simulate import simulate
from mfrl.experiments.experiment import Experiment, Solver
from mfrl.experiments.tables import grouped, show_population, show_start
from mfrl.experiments.verdict import Solutions, benchmark_solver, solution_for
from mfrl.plots.axes import colours, plain
from mfrl.plots.curves import LQ_QUANTITIES
from mfrl.plots.triangles import Slice
from mfrl.problems.base import FiniteProblem
from mfrl.problems.lq import LQModel
from mfrl.support.seeds import stream

_MOST_STARTS = 6
_MOST_STEPS = 1000
_SLICE_RESOLUTION = 6

# A figure and its caption, or None where the experiment has nothing to show.
_Drawn = tuple[Figure, str] | None


def panels(
    rows: int, columns: int, width: float = 3.4, height: float = 2.5, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns + 0.4, height * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def wrapped_panels(count: int, most_columns: int = 3, **options: Any) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / most_columns)
    figure, grid = panels(rows, math.ceil(count / rows), **options)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def _title(ax: Any, *lines: str) -> None:
    ax.set_title(
        "\n".join(plain(line if len(line) < 45 else line[:43] + "…") for line in lines),
        fontsize="medium",
        y=1,
    )


def _first_moment(problem: FiniteProblem) -> str:
    return " at step 0" * bool(problem.horizon) + " in the initial regime" * problem._spec.has_regimes


@dataclass(frozen=True)
class Gallery:
    experiment: Experiment
    solutions: Solutions
    summary: Mapping[str, Any]

    def __iter__(self) -> Iterator[tuple[str, Figure, str]]:
        problem, names = self.experiment.problem, self.experiment.config.report.figures
        if names is None:
            size = problem.n_states if isinstance(problem, FiniteProblem) else 0
            names = ["costs", "flows" if size <= 8 else "panels", "training", *["simplex"] * (size <= 3)]
        for name in dict.fromkeys(names):
            if name in ("costs", "training"):
                drawn = getattr(self, name)()
            else:
                drawn = getattr(self, name)(problem) if isinstance(problem, FiniteProblem) else None
            if drawn is not None:
                yield name, drawn[0], drawn[1]

    def costs(self) -> _Drawn:
        starts, names = grouped(self.summary["results"], "start")[:_MOST_STARTS], self.summary["names"]
        figure, grid = wrapped_panels(len(starts), 4, width=2.7 if len(starts) > 2 else 5.5, height=3)
        for number, (ax, rows) in enumerate(zip(grid, starts, strict=True), 1):
            solvers = grouped(rows, "solver")
            bars = [(same[0]["solver"], [(row["cost"], row["stderr"]) for row in same]) for same in solvers]
            bars.append((names["constant"], [(row["constant"], 0) for row in solvers[0]]))
            places, width = np.arange(len(solvers[0])), 0.8 / len(bars)
            for i, ((label, pairs), colour) in enumerate(
                zip(bars, [*colours(len(solvers)), "0.7"], strict=True)
            ):
                costs, errors = np.array(pairs, float).T
                ax.bar(
                    places + (i + 0.5) * width - 0.4,
                    costs,
                    width,
                    yerr=errors,
                    color=colour,
                    label=plain(label),
                )
            if rows[0]["benchmark"] is not None:
                ax.hlines(rows[0]["benchmark"], -0.45, 0.45, "black", "--", label=names["benchmark"])
            ax.set_xticks(
                places,
                [show_population(self.summary, row["n_agents"]).replace(" ", "\n") for row in solvers[0]],
            )
            if (law := rows[0]["start"]) is not None:
                _title(ax, f"from {show_start(law, number)}")
        grid[0].set_ylabel("true cost")
        figure.legend(
            *grid[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2 if len(starts) < 3 else 4,
            frameon=False,
        )
        return figure, "True costs, with their standard errors. Lower is better."

    def flows(self, problem: FiniteProblem) -> _Drawn:
        plan, starts = benchmark_solver(self.experiment), self.experiment.starts[:_MOST_STARTS]
        solvers = [
            solver for solver in self.experiment.solvers if solver is not plan
        ] or self.experiment.solvers
        figure, grid = panels(
            len(solvers), len(starts), 2.7 if len(starts) > 2 else 5, sharex=True, sharey=True
        )
        for (row, index), ax in np.ndenumerate(grid):
            benchmark = None if plan is None else solution_for(plan, self.solutions, index)
            plots.flows(self._paths(problem, solvers[row], index), benchmark=benchmark, ax=ax)
            _title(ax, solvers[row].label, f"from {show_start(starts[index].tolist(), index + 1)}")
            ax.label_outer()
            if legend := ax.get_legend():
                legend.remove()
        if legend:
            columns = max(2, min(6, 2 * len(starts)))
            figure.legend(
                *ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False
            )
        caption = "The law over time" + (", on one path of the common noise" if problem.common_noise else "")
        return figure, caption + (f". Dashed: the {self.summary['names']['benchmark']}." if plan else ".")

    def training(self) -> _Drawn:
        problem = self.experiment.problem
        trained = [
            solver
            for solver in self.experiment.solvers
            if len(getattr(self.solutions[solver.label][0], "history", {})) > 1
        ]
        if not trained:
            return None
        if isinstance(problem, LQModel) and self.summary["results"][0]["benchmark"] is not None:
            figure, grid = panels(2, 3, 3.6, 2.8)
            for ax, quantity in zip(grid.flat, LQ_QUANTITIES, strict=False):
                for solver in trained:
                    plots.lq_convergence(
                        problem,
                        self.solutions[solver.label],
                        quantity,
                        n_agents=solver.calls[0].keywords.get("n_agents"),
                        label=solver.label,
                        ax=ax,
                    )
                ax.get_legend().remove()
            grid[1, 2].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
            grid[1, 2].set_axis_off()
            return (
                figure,
                "Mean and range over the repeats, each for the population it trained on. Dashed: the optima.",
            )
        trained = [solver for solver in trained if not solver.plans_each_start] or trained
        figure, shown = wrapped_panels(len(trained), width=3.6)
        for ax, solver in zip(shown, trained, strict=True):
            _title(plots.training_curve(self.solutions[solver.label][0], ax=ax), solver.label)
            if solver.method == "value_iteration" and getattr(problem, "horizon", None):
                ax.set_xlabel("steps to go")
        return figure, "Training curves."

    def simplex(self, problem: FiniteProblem) -> _Drawn:
        if not (solvers := self._with_feedback()):
            return None
        choices = [
            (s, a) for a in range(1, min(problem.n_actions, 5)) for s in range(min(problem.n_states, 4))
        ][:4]
        figure, grid = panels(len(solvers), 1 + len(choices), 2.9, 2.5)
        for row, solver in zip(grid, solvers, strict=True):
            solution = self.solutions[solver.label][0]
            _title(plots.simplex_value(solution, ax=row[0]), solver.label)
            for ax, choice in zip(row[1:], choices, strict=True):
                plots.simplex_policy(solution.policy, *choice, ax=ax)
        return (
            figure,
            f"Value and policy at each law{_first_moment(problem)}. At a corner, everybody is in that state.",
        )

    def slices(self, problem: FiniteProblem) -> _Drawn:
        if not (solvers := self._with_feedback()):
            return None
        plan, others = benchmark_solver(self.experiment), max(problem.n_states - 3, 0)
        rests = (0, 0.5) if others else (0,)
        figure, grid = panels(len(solvers) + bool(plan), len(rests), 3.8, 2.5)
        for column, rest in zip(grid.T, rests, strict=True):
            base = np.eye(1, problem.n_states)[0] * (1 - rest) + (
                np.arange(problem.n_states) >= 3
            ) * rest / max(others, 1)
            cut, limits = Slice.of(problem.states, None, base, _SLICE_RESOLUTION), None
            if plan is not None:
                costs = np.array([plan.calls[0](mu0=law, progress=False).cost for law in cut.laws])
                limits = costs.min(), costs.max()
                _title(
                    cut.draw(column[0], costs, "cost"),
                    self.summary["names"]["benchmark"],
                    f"{rest:.0%} in other states",
                )
            for ax, solver in zip(column[bool(plan) :], solvers, strict=True):
                value, fine = self.solutions[solver.label][0].value, Slice.of(problem.states, None, base)
                gap = (
                    f"off by up to {np.abs(value(cut.laws) - costs).max():.2g}"
                    if plan
                    else f"{rest:.0%} in other states"
                )
                values = value(fine.laws)
                limits = limits or (values.min(), values.max())
                _title(fine.draw(ax, values, "value", limits), solver.label, gap)
        return (
            figure,
            f"The value{_first_moment(problem)} on slices: the first three states share what the others leave.",
        )

    def panels(self, problem: FiniteProblem) -> _Drawn:
        cases = [
            (solver, i)
            for solver in self.experiment.solvers
            for i in range(len(self.experiment.starts[:_MOST_STARTS]))
        ]
        noise, target, names = problem.common_noise, self.experiment.config.report.target, problem.states
        figure, grid = panels(len(cases), 5, 2.9, 2.3 if len("".join(names)) < 20 else 3)
        for row, (solver, index) in zip(grid, cases, strict=True):
            paths = self._paths(problem, solver, index)
            _title(
                plots.law(paths.laws[0, 0], target=target, states=names, ax=row[0]),
                f"{solver.label}, start {index + 1}",
                "first law",
            )
            _title(
                plots.law(paths.laws[0, -1], target=target, states=names, ax=row[1]),
                "last law; dots: the average",
            )
            row[1].plot(paths.laws[0].mean(axis=0), ".", color="C1")
            for ax, t, name in ((row[2], 0, "first kernel"), (row[3], -1, "last kernel")):
                _title(plots.kernel(paths.kernels[0, t], states=names, actions=problem.actions, ax=ax), name)
            shocks = (
                np.zeros(paths.costs.shape[1])
                if noise is None or paths.noise is None
                else noise.values[paths.noise[0]]
            )
            row[4].plot(shocks, drawstyle="steps-post")
            row[4].set_xlabel("step")
            _title(row[4], "common noise" if noise else "no common noise")
        return (
            figure,
            "One episode from each start. A kernel's row matters only where the state holds agents.",
        )

    def _with_feedback(self) -> list[Solver]:
        return [
            solver for solver in self.experiment.solvers if hasattr(self.solutions[solver.label][0], "value")
        ]

    def _paths(self, problem: FiniteProblem, solver: Solver, index: int) -> Trajectories:
        config, policy = self.experiment.config, solution_for(solver, self.solutions, index).policy
        steps = min(problem._run_length(config.evaluate.horizon), _MOST_STEPS)
        return simulate(
            problem,
            policy,
            self.experiment.starts[index],
            horizon=steps,
            seed=stream(config.seed, 3, index),
            progress=False,
        )
