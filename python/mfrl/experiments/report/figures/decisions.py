"""Which action each state gets, where the states lie in one row and the problem has no end."""

import numpy as np

from mfrl.experiments.report.figures.layout import Drawn, FinishedRun, panel_grid, paths_of
from mfrl.plots.axes import action_colours, plain
from mfrl.problems.statement.base import FiniteProblem
from mfrl.support.checks import Floats

_MOST_POLICIES, _MOST_TICKS, _MOST_RANGES = 4, 16, 3


def decisions(run: FinishedRun, problem: FiniteProblem) -> Drawn:
    solvers, places = run.experiment.solvers[:_MOST_POLICIES], np.arange(problem.n_states)
    figure, grid = panel_grid(len(solvers), 1, 9, 2.3, sharex=True)
    palette = None
    for ax, solver in zip(grid[:, 0], solvers, strict=True):
        paths = paths_of(run, problem, solver, 0)
        late = slice(len(paths.kernels[0]) // 2, len(paths.kernels[0]))
        laws = paths.laws[0, late, :, None] + 1e-30
        kernel = (laws * paths.kernels[0, late]).sum(axis=0) / laws.sum(axis=0)
        palette = palette or action_colours((laws.mean(axis=0) * kernel).sum(axis=0))
        for name, colour, shares, top in zip(
            problem.actions, palette, kernel.T, kernel.cumsum(axis=1).T, strict=False
        ):
            ax.bar(places, shares, 1, top - shares, color=colour, label=plain(name))
        law = laws.mean(axis=(0, 2))
        ax.plot(
            places, 0.9 * law / law.max(), color="black", drawstyle="steps-mid", label="where the agents are"
        )
        ax.set(xlim=(-0.5, len(places) - 0.5), ylim=(0, 1), ylabel="probability")
        ax.set_title(plain(f"{solver.label[:30]}{_in_words(problem, kernel)}"[:110]), fontsize="medium")
    ticks = places[:: 1 if len(places) <= _MOST_TICKS else 5 * (1 + len(places) // (6 * _MOST_TICKS))]
    ax.set_xticks(ticks, [plain(problem.states[state][:10]) for state in ticks])
    ax.set_xlabel("state")
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles[:13], labels[:13], loc="outside lower center", ncols=5, frameon=False)
    return figure, "What each state does, once the flow from start 1 is under way. The line is not to scale."


def _in_words(problem: FiniteProblem, kernel: Floats) -> str:
    """The ranges of states with one main action, if they are few."""
    main = kernel.argmax(axis=1)
    firsts = np.flatnonzero(np.diff(main, prepend=-1))
    ranges = [f"{problem.actions[main[state]]} from state {problem.states[state]}" for state in firsts]
    return f": mostly {', '.join(ranges)}" * (1 < len(ranges) <= _MOST_RANGES)
