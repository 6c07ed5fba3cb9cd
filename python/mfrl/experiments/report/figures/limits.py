"""The report's figure "budgets": how much of each limit the policies use over time, and what the limit is worth.

A *limit* is a budget or a cap. A budget limits what the agents' actions use per head, either in each step or in total
over the horizon. A cap limits the *load*, a weighted sum of the shares of the population in each state.

Each limit has a row. Its left panel shows every policy's use from the experiment's first start (initial law). Its
right panel shows the limit's shadow price, if `shadow_prices.py` can find it.

Array axes: E episodes, T steps.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mfrl.evaluation.paths import Paths
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import CaptionedFigure, add_legend_below, panel_grid, set_title
from mfrl.experiments.what_if.shadow_prices import find_shadow_prices
from mfrl.plots.axes import distinct_colours, escape_text
from mfrl.problems.constraints.budgets import Budget
from mfrl.problems.constraints.caps import Cap
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import FiniteProblem
from mfrl.support.checks import Floats

_EPISODES_UNDER_NOISE = 5


def draw_budgets(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure | None:
    """Return the figure, or None if the problem has neither budgets nor caps."""
    limits = _named_limits(problem)
    if not limits:
        return None
    episodes = 1 if problem.common_noise is None else _EPISODES_UNDER_NOISE
    paths_by_label = {
        solver.label: run.simulate(problem, solver, 0, episodes) for solver in run.experiment.solvers
    }
    # A recorded noise may have fewer episodes than were asked for.
    n_episodes, n_steps = next(iter(paths_by_label.values())).costs.shape
    prices, price_explanation = find_shadow_prices(run, problem, n_steps)

    if prices is None:
        figure, grid = panel_grid(len(limits), 1, width=7.5, height=2.5)
    else:
        figure, grid = panel_grid(len(limits), 2, width=4.8, height=2.5)
    for index, (name, limit) in enumerate(limits):
        _draw_use(grid[index, 0], name, limit, paths_by_label, n_steps)
        if prices is not None:
            _draw_price(grid[index, 1], name, limit, prices[:, index])
    for ax in grid.flat:
        ax.update_datalim([(0, 0)])  # So that the y axis includes 0.
        ax.margins(y=0.12)
        ax.set_xlabel("step")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    add_legend_below(figure, grid[0, 0], columns=4)
    caption = f"Each limit and its use from start 1{run.noise_clause(n_episodes)}. {price_explanation}"
    return figure, caption.strip()


def _named_limits(problem: FiniteProblem) -> list[tuple[str, Budget | Cap]]:
    """Return the budgets and then the caps, as the user stated them, each with its name."""
    spec = dynamics_of(problem).spec
    limits: list[tuple[str, Any]] = []
    for group in (spec.budgets, spec.caps):
        if group is not None:
            limits += zip(group.names, group.given, strict=True)
    return limits


def _draw_use(
    ax: Axes, name: str, limit: Budget | Cap, paths_by_label: dict[str, Paths], n_steps: int
) -> None:
    """Draw each policy's use of a limit, with a line for each episode, and the limit itself in black."""
    n_policies = len(paths_by_label)
    colours = distinct_colours(n_policies)
    for i, (label, paths) in enumerate(paths_by_label.items()):
        quantity, use = _use_of(limit, paths)
        # Later lines are thinner, so that equal ones do not hide each other.
        line_width = 1.2 * (n_policies - i)
        lines = ax.plot(use.T, color=colours[i], linewidth=line_width, alpha=1 if len(use) == 1 else 0.6)
        lines[0].set_label(escape_text(label))

    varies_by_step = np.ndim(limit.limit) > 0
    ceiling = np.asarray(limit.limit)[:n_steps] if varies_by_step else np.full(use.shape[1], limit.limit)
    ax.plot(ceiling, "--" if len(ceiling) > 1 else "_", color="black", linewidth=1, label="limit")
    ax.set_ylabel("per head")
    set_title(ax, f"{name}: {quantity}")


def _use_of(limit: Budget | Cap, paths: Paths) -> tuple[str, Floats]:
    """Return the name of the quantity that is limited, and its values: [E, T] for a budget, or [E, T + 1] for a cap."""
    if isinstance(limit, Cap):
        return "load", paths.laws @ np.asarray(limit.weights)
    joint_laws = paths.laws[:, :-1, :, None] * paths.kernels  # [E, T, state, action]
    use_per_step = (joint_laws * limit.usage).sum(axis=(2, 3))
    if limit.over == "horizon":
        return "use so far", use_per_step.cumsum(axis=1)
    return "use", use_per_step


def _draw_price(ax: Axes, name: str, limit: Budget | Cap, prices: Floats) -> None:
    first_step = 1 if isinstance(limit, Cap) else 0  # A cap's price at index t is for the law after step t.
    ax.plot(first_step + np.arange(len(prices)), prices, color="black")
    ax.set_ylabel("cost saved per unit")
    set_title(ax, f"{name}: price")
