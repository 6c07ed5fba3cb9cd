"""The report's figure "decisions": which action each policy takes in each state, now and later on.

It suits a problem without a horizon whose states have one natural order, such as a bus's mileage. A panel has a stacked
bar of action probabilities for each state, and a line that shows where the agents are. Each policy has a panel for the
first step from today's law. If it acts otherwise later, a second panel has its mean over the second half
of the steps that the report shows.

Array axes: S states, A actions.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from mfrl.evaluation.paths import Paths
from mfrl.experiments.decision.units import Units
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.report.figures.layout import CaptionedFigure, panel_grid
from mfrl.plots.axes import action_colours, escape_text, shortened
from mfrl.problems.statement.base import FiniteProblem
from mfrl.support.checks import Floats

_MAX_POLICIES = 4
_MAX_LEGEND_ENTRIES = 13
_MAX_RANGES_IN_TITLE = 3
_MAX_NAME_LENGTH = 20
_MAX_HORIZONTAL_CHARACTERS = 110  # Longer labels are slanted.
_CLEAR_DIFFERENCE = 0.1  # In a probability. A policy that changes by less has one panel.
_MAX_LABELLED_STATES = 16  # With more states, only some get a tick.
# It is added to every share, so that a state that is always empty gets its unweighted mean kernel.
_MASS_FLOOR = 1e-30
# The line of the law is scaled so that its peak is at this height, just under the bars' top.
_LAW_HEIGHT = 0.9


class _Panel(NamedTuple):
    title: str
    law: Floats
    kernel: Floats


def draw_decisions(run: FinishedRun, problem: FiniteProblem) -> CaptionedFigure:
    panels = _panels(run, problem)
    states = np.arange(problem.n_states)
    figure, grid = panel_grid(len(panels), 1, width=9, height=2, sharex=True)
    # The first panel decides the actions' colours for all.
    palette = action_colours((panels[0].law[:, None] * panels[0].kernel).sum(axis=0))
    for ax, (title, law, kernel) in zip(grid[:, 0], panels, strict=True):
        bar_bottoms = kernel.cumsum(axis=1) - kernel
        for action, (name, colour) in enumerate(zip(problem.actions, palette, strict=False)):
            ax.bar(
                states,
                kernel[:, action],
                width=1,
                bottom=bar_bottoms[:, action],
                color=colour,
                label=escape_text(name),
            )
        scaled_law = _LAW_HEIGHT * law / law.max()
        ax.plot(states, scaled_law, color="black", drawstyle="steps-mid", label="where the agents are")
        ax.set(xlim=(-0.5, len(states) - 0.5), ylim=(0, 1), ylabel="probability")
        ax.set_title(escape_text(title), fontsize="medium")

    bottom_panel = grid[-1, 0]
    _label_states(bottom_panel, problem.states)
    handles, labels = bottom_panel.get_legend_handles_labels()
    figure.legend(
        handles[:_MAX_LEGEND_ENTRIES],
        labels[:_MAX_LEGEND_ENTRIES],
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    return figure, "What each state gets, beginning with today's agents. The line is not to scale."


def _panels(run: FinishedRun, problem: FiniteProblem) -> list[_Panel]:
    solvers = run.experiment.solvers[:_MAX_POLICIES]
    step = Units.of(run.summary).step
    # These are the agents of the report's first table.
    in_state = {row["state"]: sum(row["gets"].values()) for row in run.summary["decision"]["today"]["rows"]}
    todays_law = np.array([in_state.get(state, 0) for state in problem.states]) / sum(in_state.values())
    panels = []
    for solver, label in zip(solvers, shortened([solver.label for solver in solvers], 30), strict=True):
        paths = run.simulate(problem, solver, 0, law=todays_law)
        law, kernel = paths.laws[0, 0], paths.kernels[0, 0]
        panels.append(_Panel(f"{label}, now{_describe_thresholds(problem, kernel)}", law, kernel))
        later_law, later_kernel = _later_law_and_kernel(paths)
        if np.abs(later_kernel - kernel).max() > _CLEAR_DIFFERENCE:
            n_steps = paths.kernels.shape[1]
            when = f"later, in {step.plural} {n_steps // 2} to {n_steps - 1}"
            panels.append(
                _Panel(
                    f"{label}, {when}{_describe_thresholds(problem, later_kernel)}", later_law, later_kernel
                )
            )
    return panels


def _later_law_and_kernel(paths: Paths) -> tuple[Floats, Floats]:
    """Return the mean law [S] and the mean kernel [S, A] over the second half of the first episode.

    In a state's row of the kernel, each step is weighted by the share of agents who were then in that state.
    """
    n_steps = paths.kernels.shape[1]
    second_half = slice(n_steps // 2, n_steps)
    weights = paths.laws[0, second_half, :, None] + _MASS_FLOOR  # [step, S, 1]
    kernel = (weights * paths.kernels[0, second_half]).sum(axis=0) / weights.sum(axis=0)
    return weights.mean(axis=(0, 2)), kernel


def _describe_thresholds(problem: FiniteProblem, kernel: Floats) -> str:
    """Return a text such as "mostly keep from state 0, replace from state 40", as a title's second line.

    It lists the ranges of states that share their most likely action. It is empty if there is only one, or many.
    """
    likeliest_actions = kernel.argmax(axis=1)
    range_starts = np.flatnonzero(np.diff(likeliest_actions, prepend=-1))
    if not 1 < len(range_starts) <= _MAX_RANGES_IN_TITLE:
        return ""
    ranges = [
        f"{problem.actions[likeliest_actions[state]]} from state {problem.states[state]}"
        for state in range_starts
    ]
    text = f"mostly {', '.join(ranges)}"
    return f"\n{text}" if len(text) <= _MAX_HORIZONTAL_CHARACTERS else ""


def _label_states(ax: Axes, names: tuple[str, ...]) -> None:
    """Label every state if they are few. Otherwise the stride is a multiple of 5, which suits numbered states."""
    n_states = len(names)
    stride = 1 if n_states <= _MAX_LABELLED_STATES else 5 * (1 + n_states // (6 * _MAX_LABELLED_STATES))
    ticks = np.arange(0, n_states, stride)
    labels = shortened([names[state] for state in ticks], _MAX_NAME_LENGTH)
    is_crowded = len(labels) * max(map(len, labels)) > _MAX_HORIZONTAL_CHARACTERS
    ax.set_xticks(
        ticks,
        list(map(escape_text, labels)),
        rotation=45 if is_crowded else 0,
        ha="right" if is_crowded else "center",
    )
    ax.set_xlabel("state")
