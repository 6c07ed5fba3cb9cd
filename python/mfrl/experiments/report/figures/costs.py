"""The report's figure "costs": the main table of results, drawn as points with error bars.

There is a panel for each start (initial law). Along its x axis are the populations: the mean field, and then each
number of agents that was evaluated. At each population there is a point for each solver's policy, and a grey one for
the best constant control. A cross marks a policy that exceeds a cap, which is a limit on the population's law.
Horizontal lines show the benchmark plan's cost and the proven lower bound, where there are any.

The data are the "results" of `summary.json`, whose rows are explained in `verdict/row.py`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import (
    MAX_STARTS,
    CaptionedFigure,
    add_legend_below,
    set_title,
    wrapped_panels,
)
from mfrl.experiments.report.wording import cost_name, grouped, show_population, show_start
from mfrl.experiments.report.wording.formatting import ResultRow, Summary
from mfrl.plots.axes import distinct_colours, escape_text
from mfrl.support.checks import Floats

_GREY = "0.5"
# Populations are 1 apart on the x axis, and the points of each are spread over this width.
_CLUSTER_WIDTH = 0.5
# How far a horizontal line reaches to either side of the populations that it applies to.
_LINE_OVERHANG = 0.45
# Beyond this ratio of costs, one expensive policy would flatten the others on a linear axis.
_LOG_SCALE_RATIO = 20
# The y axis spans at least this much of the costs, so that rounding errors look small.
_MIN_RELATIVE_RANGE = 0.002


class _CostSeries(NamedTuple):
    """One policy's points in a panel. The last three fields have an entry for each population."""

    label: str
    colour: Any
    costs: Floats  # NaN for an infinite cost, which is not drawn.
    stderrs: Floats
    exceeds_a_cap: list[bool]


def draw_costs(run: FinishedRun) -> CaptionedFigure:
    summary = run.summary
    rows_by_start = grouped(summary["results"], "start")[:MAX_STARTS]
    has_many_starts = len(rows_by_start) > 2
    figure, panels = wrapped_panels(len(rows_by_start), 4, width=2.7 if has_many_starts else 5.5, height=3)
    for number, (ax, rows) in enumerate(zip(panels, rows_by_start, strict=True), 1):
        _draw_one_start(ax, summary, rows)
        start = rows[0]["start"]
        if start is not None:  # A linear-quadratic problem has no starts.
            set_title(ax, f"from {show_start(start, number)}")
    panels[0].set_ylabel(cost_name(summary))
    add_legend_below(figure, panels[0], columns=4 if has_many_starts else 2)

    caption = "The costs of the table, with their standard errors. Lower is better."
    if _has_caps(summary):
        caption += " A cross marks what exceeds a cap."
    return figure, caption


def _draw_one_start(ax: Axes, summary: Summary, rows: Sequence[ResultRow]) -> None:
    rows_by_solver = grouped(rows, "solver")
    populations = [row["n_agents"] for row in rows_by_solver[0]]
    positions = np.arange(len(populations))
    all_series = _series_of(rows_by_solver, constant_label=summary["names"]["constant"])

    spacing = _CLUSTER_WIDTH / len(all_series)
    for i, series in enumerate(all_series):
        offset = (i + 0.5) * spacing
        xs = positions + offset - _CLUSTER_WIDTH / 2
        ax.errorbar(
            xs, series.costs, series.stderrs, fmt="o", color=series.colour, label=escape_text(series.label)
        )
        crossed = np.flatnonzero(series.exceeds_a_cap)
        if len(crossed) > 0:
            ax.plot(crossed + (offset - _CLUSTER_WIDTH / 2), series.costs[crossed], "kx", markersize=11)
    _draw_reference_lines(ax, summary, rows)

    _choose_y_scale(ax, np.concatenate([series.costs for series in all_series]))
    ax.set_xlim(-0.5, len(populations) - 0.5)
    ax.set_xticks(
        positions, [show_population(summary, n_agents).replace(" ", "\n") for n_agents in populations]
    )


def _series_of(rows_by_solver: list[list[ResultRow]], constant_label: str) -> list[_CostSeries]:
    """Return a series for each solver, followed by that of the best constant control."""
    all_series = []
    for rows, colour in zip(rows_by_solver, distinct_colours(len(rows_by_solver)), strict=True):
        costs = np.array([row["cost"] for row in rows], float)
        stderrs = np.array([row["stderr"] for row in rows], float)
        exceeds_a_cap = [bool(row.get("exceeded")) for row in rows]
        all_series.append(_CostSeries(rows[0]["solver"], colour, costs, stderrs, exceeds_a_cap))

    rows = rows_by_solver[0]  # Every solver's rows repeat the same constant control.
    costs = np.array([row["constant"] for row in rows], float)
    exceeds_a_cap = [bool(row.get("constant_exceeded")) for row in rows]
    all_series.append(_CostSeries(constant_label, _GREY, costs, np.zeros(len(rows)), exceeds_a_cap))
    return all_series


def _draw_reference_lines(ax: Axes, summary: Summary, rows: Sequence[ResultRow]) -> None:
    """Draw the benchmark across the mean field, and the lower bound across the populations for which it is proven."""
    benchmark = rows[0]["benchmark"]
    if benchmark is not None:
        ax.hlines(
            benchmark, -_LINE_OVERHANG, _LINE_OVERHANG, "black", "--", label=summary["names"]["benchmark"]
        )
    proven_rows = [row for row in rows if row.get("lower") is not None]
    if proven_rows:
        n_populations = len(grouped(proven_rows, "n_agents"))
        right_end = n_populations - (1 - _LINE_OVERHANG)
        label = "no policy within the caps costs less" if _has_caps(summary) else "no policy costs less"
        ax.hlines(proven_rows[0]["lower"], -_LINE_OVERHANG, right_end, "C3", ":", label=label)


def _choose_y_scale(ax: Axes, costs: Floats) -> None:
    """Make the y axis logarithmic if the costs are positive and far apart. Widen it if they are almost equal."""
    lowest_cost = np.nanmin(costs, initial=np.inf)
    highest_cost = np.nanmax(costs, initial=0)
    if 0 < _LOG_SCALE_RATIO * lowest_cost < highest_cost:
        ax.set_yscale("log")
        return
    y_limits = ax.get_ylim()
    min_range = _MIN_RELATIVE_RANGE * np.abs(y_limits).max()
    if np.ptp(y_limits) < min_range:
        middle = np.mean(y_limits)
        ax.set_ylim(middle - min_range / 2, middle + min_range / 2)
    ax.ticklabel_format(axis="y", useOffset=False)


def _has_caps(summary: Summary) -> bool:
    return "risks" in summary
