"""The report's figures of what each policy does to the population, in a simulated episode from each start.

- "flows" has a line for each state's share over time.
- "panels" has the first and last law and kernel, as bars.
- "schedule" has heat maps of who is where, and of who takes which action when.
- "map" has snapshots of a population whose states form a grid.

`mfrl.plots` does the drawing. This file chooses the solvers and the starts (initial laws), arranges the panels, and
writes the captions. The *planner* is the experiment's `pontryagin` solver, which has an open-loop plan for each start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from mfrl import plots
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import (
    MAX_STARTS,
    CaptionedFigure,
    add_legend_below,
    informative_steps,
    panel_grid,
    set_title,
    stacked_panels,
)
from mfrl.experiments.verdict.solutions import benchmark_for, planner_of
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.noise import values_of
from mfrl.problems.statement.base import FiniteProblem

# A schedule or a map shows further starts only while it stays within this many sections.
_TARGET_SECTIONS = 4
_SAME_COST_TOLERANCE = 1e-3  # Relative.
_EPISODES_FOR_REGIMES = 8  # A map by regime averages over several episodes, so that more regimes occur.
_MAX_REGIMES = 4
_FEW_STATES = 14  # With more, a schedule is taller, so that the labels of its rows fit.


class _PolicySection(NamedTuple):
    """The part of a schedule or a map that shows one policy from one start."""

    solver: Solver
    start_index: int
    heading: str


def draw_flows(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure:
    """Draw the law over time, with a row for each solver and a column for each start.

    If the planner has converged from all those starts, it gets no row. Its plans are dashed lines in the other rows.
    """
    experiment = run.experiment
    n_starts = min(len(experiment.starts), MAX_STARTS)
    benchmarks = [benchmark_for(experiment, run.solutions, start_index) for start_index in range(n_starts)]
    shows_benchmarks = all(plan is not None for plan in benchmarks)
    solvers = experiment.solvers
    if shows_benchmarks and len(solvers) > 1:
        planner = planner_of(experiment)
        solvers = [solver for solver in solvers if solver is not planner]

    figure, grid = panel_grid(
        len(solvers), n_starts, width=2.7 if n_starts > 2 else 5, sharex=True, sharey=True
    )
    for (row, start_index), ax in np.ndenumerate(grid):
        paths = run.simulate(problem, solvers[row], start_index)
        plots.flows(paths, benchmark=benchmarks[start_index] if shows_benchmarks else None, ax=ax)
        set_title(ax, solvers[row].label, f"from {run.start_name(start_index)}")
        ax.label_outer()
    # Replace the panels' legends by one. With many states there are none.
    if grid[0, 0].get_legend() is not None:
        for ax in grid.flat:
            ax.get_legend().remove()
        add_legend_below(figure, grid[-1, -1], columns=min(6, 2 * n_starts))

    caption = f"The law over time{run.noise_clause()}."
    if shows_benchmarks:
        caption += f" Dashed: the {run.summary['names']['benchmark']}."
    return figure, caption


def draw_panels(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure:
    """Draw a row for each solver and start: the first and last law, the first and last kernel, and any common noise."""
    n_starts = min(len(run.experiment.starts), MAX_STARTS)
    episodes = [(solver, start_index) for solver in run.experiment.solvers for start_index in range(n_starts)]
    n_columns = 4 if problem.common_noise is None else 5
    has_short_names = len("".join(problem.states)) < 20
    figure, grid = panel_grid(len(episodes), n_columns, width=2.9, height=2.3 if has_short_names else 3)
    for panels, (solver, start_index) in zip(grid, episodes, strict=True):
        _draw_episode(panels, run, problem, solver, start_index)
    return figure, "One episode from each start. A kernel is shown where the state holds agents."


def _draw_episode(
    panels: Sequence[Axes], run: FinishedRun, problem: FiniteProblem, solver: Solver, start_index: int
) -> None:
    """Fill one row of the figure "panels"."""
    paths = run.simulate(problem, solver, start_index)
    laws = paths.laws[0]  # [steps + 1, states]
    kernels = paths.kernels[0]  # [steps, states, actions]
    target = run.experiment.config.report.target

    plots.law(laws[0], target=target, states=problem.states, ax=panels[0])
    set_title(panels[0], f"{solver.label}, start {start_index + 1}", "first law")
    plots.law(laws[-1], target=target, states=problem.states, ax=panels[1])
    set_title(panels[1], "last law; dots: the average")
    panels[1].plot(laws.mean(axis=0), ".", color="C1")

    for ax, step, title in ((panels[2], 0, "first kernel"), (panels[3], len(kernels) - 1, "last kernel")):
        plots.kernel(kernels[step], states=problem.states, actions=problem.actions, mu=laws[step], ax=ax)
        set_title(ax, title)

    if problem.common_noise is not None and paths.noise is not None:
        draws = paths.noise[0]
        record = run.experiment.record  # A recorded series that is replayed in place of the model's noise.
        noise_values = values_of(problem.common_noise, draws) if record is None else record.episodes[0]
        panels[4].plot(noise_values[: len(draws)], drawstyle="steps-post")
        panels[4].set_xlabel("step")
        set_title(panels[4], "common noise")


def draw_schedule(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure:
    # The bins of the particles' positions, if their actions are continuous.
    bins = dynamics_of(problem).spec.box
    if bins is None:
        height = 4.6 if problem.n_states <= _FEW_STATES else 6.6
        caption = (
            f"Who is where, and who takes which action when{run.noise_clause()}. "
            "Colours mix as actions do; white is nobody."
        )
    else:
        # `plots.schedule` has a row for each of up to three coordinates.
        height = 2.6 * min(len(bins.edges), 3)
        caption = f"The density and the action over position and time{run.noise_clause()}. White is nobody."

    sections = _choose_sections(run)
    figure, panels = stacked_panels([section.heading for section in sections], width=9.5, height=height)
    for ax, section in zip(panels, sections, strict=True):
        plots.schedule(run.simulate(problem, section.solver, section.start_index), ax=ax)
    return figure, caption


def draw_map(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure | None:
    """Draw snapshots of the population. Return None unless its states, or positions, have at least two dimensions.

    A *regime* is the state of a Markov common noise. If there are regimes and no horizon, each snapshot is the mean in
    one regime. Otherwise each is one step.
    """
    spec = dynamics_of(problem).spec
    has_continuous_actions = spec.box is not None
    n_dimensions = len(spec.axes or ()) if spec.box is None else len(spec.box.edges)
    if n_dimensions < 2:
        return None
    is_by_regime = spec.has_regimes and problem.horizon is None and not has_continuous_actions

    sections = _choose_sections(run)
    figure, panels = stacked_panels([section.heading for section in sections], width=10.5, height=3.1)
    for ax, section in zip(panels, sections, strict=True):
        episodes = _EPISODES_FOR_REGIMES if is_by_regime else 1
        paths = run.simulate(problem, section.solver, section.start_index, episodes)
        if is_by_regime and paths.noise is not None:
            visited_regimes = np.unique(paths.noise)
            plots.map(paths, regimes=visited_regimes[:_MAX_REGIMES].tolist(), ax=ax)
        else:
            plots.map(paths, informative_steps(paths.laws[0]), ax=ax)

    if has_continuous_actions:
        return figure, "The density at a few steps. Arrows show the action."
    when = "as the mean over the steps in each regime" if is_by_regime else "at a few steps"
    caption = f"Where the agents are, {when}. Marks show their main action; an arrow is as long as its move is likely."
    return figure, caption


def _choose_sections(run: FinishedRun) -> list[_PolicySection]:
    """Return the sections of a schedule or a map: each policy from the first start, and from more if there is room."""
    experiment = run.experiment
    solvers = experiment.solvers
    planner = planner_of(experiment)
    if planner is not None and _another_costs_the_same(run, planner):
        solvers = [solver for solver in solvers if solver is not planner]

    n_starts = min(len(experiment.starts), max(1, _TARGET_SECTIONS // len(solvers)))
    sections = []
    for start_index in range(n_starts):
        for solver in solvers:
            heading = solver.label
            if len(experiment.starts) > 1:
                heading += f", from {run.start_name(start_index)}"
            sections.append(_PolicySection(solver, start_index, heading))
    return sections


def _another_costs_the_same(run: FinishedRun, planner: Solver) -> bool:
    """Return whether some other policy costs what the plan does, in the mean field from the first start."""
    costs: dict[str, float] = {}
    for row in run.summary["results"]:
        costs.setdefault(row["solver"], row["cost"])  # Each solver's first row is for that case.
    plan_cost = costs.pop(planner.label)
    return any(abs(cost - plan_cost) <= _SAME_COST_TOLERANCE * abs(cost) for cost in costs.values())
