"""The report's figure "budget_curve": the cost against the size of a budget, with today's practice marked.

Its points are in `what_if.json`; see `what_if/budgets.py`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mfrl.experiments.decision.units import in_words
from mfrl.experiments.decision.wording import DecisionText, quoted
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import CaptionedFigure, add_legend_below, panel_grid
from mfrl.plots.axes import escape_text, shortened

_TICK_DIGITS = 6
_MAX_NAME_LENGTH = 30


def draw_budget_curve(run: FinishedRun) -> CaptionedFigure | None:
    """Return the figure, or None if no budget has a curve."""
    budgets = [budget for budget in run.what_if["budgets"] if len(budget["curve"] or ()) > 1]
    if not budgets:
        return None
    figure, grid = panel_grid(1, len(budgets), width=6.6 if len(budgets) == 1 else 4.8, height=3.2)
    for ax, budget in zip(grid[0], budgets, strict=True):
        _draw_one_budget(ax, run, budget)
    add_legend_below(figure, grid[0, 0], columns=2)

    caption = "What the best plan found would cost with a smaller or a larger budget, in a large population"
    if len(run.experiment.starts) > 1:
        caption += " from the first start"
    if run.experiment.problem.common_noise is not None:
        caption += ". The plans are for the mean over the common noise, so real policies may cost more"
    if budgets[0]["practice"] is not None and not budgets[0]["is_stock"]:
        caption += ". A practice is marked at what it uses on average"
    return figure, f"{caption}."


def _draw_one_budget(ax: Axes, run: FinishedRun, budget: Mapping[str, Any]) -> None:
    text = DecisionText(run.summary)
    units = text.units
    n_agents = run.summary["decision"]["n_agents"]
    scale = n_agents or 1
    limits, costs = scale * np.array(budget["curve"]).T
    ax.plot(limits, costs, "o-", color="C0", markersize=4, label="the best plan found")
    ax.axvline(scale * budget["limit"], color="0.5", linestyle=":", label="the present budget")

    if (practice := budget["practice"]) is not None:
        name = shortened([text.practice_name], _MAX_NAME_LENGTH)[0]
        is_cut_back = "as_it_is" in practice and not np.allclose(
            practice["as_it_is"], practice["within"], rtol=1e-3
        )
        label = f"{name}, within the budget" if is_cut_back else name
        ax.plot(*scale * np.array(practice["within"]), "D", color="C3", label=escape_text(label))
        if is_cut_back:
            label = escape_text(f"{name}, with no budget")
            ax.plot(
                *scale * np.array(practice["as_it_is"]), "D", color="C3", markerfacecolor="white", label=label
            )

    each = "" if n_agents else f" per {units.agent.singular}"
    period = "in all" if budget["is_stock"] else units.a_step
    name = quoted(shortened([budget["name"]], _MAX_NAME_LENGTH)[0])
    ax.set_xlabel(escape_text(f"the budget {name}{each} {period}"))
    ax.set_ylabel(escape_text(f"cost{each} {units.a_step if run.summary.get('per_step') else 'in all'}"))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: in_words(value, _TICK_DIGITS)))
    ax.yaxis.set_major_formatter(
        FuncFormatter(lambda value, _: escape_text(units.money(value, _TICK_DIGITS)))
    )
