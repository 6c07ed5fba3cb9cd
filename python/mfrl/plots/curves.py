"""How a solver's run went."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator

from mfrl.plots.axes import axes, plain
from mfrl.problems.lq.model import LQModel
from mfrl.solvers.lq.policy_gradient import GainSolution
from mfrl.solvers.neural.solution import FeedbackSolution, NeuralSolution
from mfrl.solvers.tabular.solution import TableSolution
from mfrl.support.checks import Floats, as_choice

# In the order in which one is picked by default.
_COLUMNS = (
    "true_cost",
    "validation_cost",
    "cost",
    "sampled_cost",
    "exploitability",
    "error_bound",
    "mean_value",
)
_LOGARITHMIC = ("error_bound", "value_change", "critic_error", "exploitability", "gap", "distance")
LQ_QUANTITIES = {
    "cost": "cost",
    "gap": "relative gap to the optimal cost",
    "distance": "distance to (K*, L*)",
    "K": "K",
    "L": "L",
}


def training_curve(
    solution: Any, column: str | None = None, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A column of a solution's history, by default the most telling one; for `learn`, real beside predicted costs."""
    if not hasattr(solution, "history"):
        raise TypeError(f"solution must be a solver's result with a history, not {type(solution).__name__}")
    history = solution.history
    if column is None and "predicted_cost" in history:
        return _learning_curve(history, label, axes(ax))
    if column is None:
        column = next((name for name in _COLUMNS if name in history), "iteration")
    steps, values = history["iteration"], history[as_choice("column", column, list(history))]
    ax = axes(ax)
    ax.plot(steps, _by_entry(values), marker="." if len(steps) < 50 else None)[0].set_label(
        plain(label or "")
    )
    ax.set_title(starts_of(solution), fontsize="medium")
    if column == "mean_value":  # Tables start at 0, and a quick one has converged before its first row.
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
    return _finish(ax, column.replace("_", " "), column in _LOGARITHMIC and bool((values > 0).any()), label)


def _learning_curve(history: Mapping[str, Floats], label: str | None, ax: Axes) -> Axes:
    steps, costs, name = history["agent_steps"], history["cost"], plain(f"{label}: " if label else "")
    colour = ax.plot(steps, costs, "o", markersize=4, label=f"{name}real")[0].get_color()
    ax.errorbar(
        steps,
        history["predicted_cost"],
        2 * history["predicted_std"],
        fmt="o",
        markersize=9,
        markerfacecolor="none",
        color=colour if label else "C1",
        label=f"{name}predicted",
    )
    if (is_trial := history["exploring"] == 0).any() and label is None:
        half = steps[0] / 2
        ax.axvspan(
            steps[is_trial][0] - half, steps[-1] + half, color="0.92", zorder=0, label="the final policy"
        )
    if 0 < 8 * costs.min() < costs.max():
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if costs.max() < 1e3 * costs.min() else (1,)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.set(xlabel="agent steps", ylabel="an episode's cost")
    ax.legend(frameon=False)
    return ax


def starts_of(solution: Any) -> str:
    """Which starts a solution's history is for."""
    if isinstance(solution, NeuralSolution):
        return "mean over random starts of its own"
    if isinstance(solution, TableSolution) and not {"cost", "true_cost"} & solution.history.keys():
        return "over all laws of the grid"
    if isinstance(solution, TableSolution | FeedbackSolution):
        return "mean over the starts it was solved for"
    return "from the model's initial law" if isinstance(solution, GainSolution) else "from its own start"


def lq_convergence(
    model: LQModel,
    solutions: GainSolution | Sequence[GainSolution],
    quantity: str = "gap",
    *,
    n_agents: int | None = None,
    band: str = "range",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean and the range, over runs of `policy_gradient`, of "cost", "gap", "distance", "K" or "L".

    Costs are for `n_agents`, by default the mean field, whatever they were trained with. The optimum is a dashed
    line. `band="std"` shows one standard deviation in place of the range, but nothing below the least run.
    """
    runs = solutions if isinstance(solutions, Sequence) else [solutions]
    if (
        not isinstance(model, LQModel)
        or not runs
        or not all("cost" in getattr(run, "history", ()) for run in runs)
    ):
        raise TypeError("lq_convergence takes an LQModel, and one or more results of policy_gradient on it")
    as_choice("quantity", quantity, LQ_QUANTITIES)
    as_choice("band", band, ("range", "std"))
    best, length = model.solve(), min(len(run.history["iteration"]) for run in runs)
    optimum = {"K": best.K, "L": best.L, "cost": np.array(model.cost(best.K, best.L, n_agents=n_agents))}

    def column(name: str) -> Floats:
        if name == "cost":
            gains = [zip(run.history["K"][:length], run.history["L"][:length], strict=True) for run in runs]
            return np.array([[[model.cost(K, L, n_agents=n_agents)] for K, L in each] for each in gains])
        return np.stack([_by_entry(run.history[name][:length]) for run in runs])

    if quantity == "gap":
        values = np.maximum(column("cost") / (optimum["cost"] or 1) - 1, 1e-16)
    elif quantity == "distance":
        values = np.sqrt(
            sum(((column(name) - optimum[name].ravel()) ** 2).sum(axis=2, keepdims=True) for name in "KL")
        )
    else:
        values = column(quantity)
    ax, steps = axes(ax), runs[0].history["iteration"][:length]
    values, colour = np.where(np.isfinite(values), values, np.nan), None
    for entry in values.transpose(2, 0, 1):
        (line,) = ax.plot(
            steps, entry.mean(axis=0), color=colour, label=None if colour else plain(label or "")
        )
        colour = line.get_color()
        mean, spread = entry.mean(axis=0), entry.std(axis=0)
        ends = entry.min(axis=0), entry.max(axis=0)
        if band == "std":  # Below the least run, it could pass 0 and fill a logarithmic axis.
            ends = np.maximum(mean - spread, ends[0]), mean + spread
        ax.fill_between(steps, *ends, color=colour, alpha=0.15, linewidth=0)
    for level in np.ravel(optimum.get(quantity, ())):
        ax.axhline(level, color="black", linestyle="--", linewidth=0.8)
    return _finish(ax, LQ_QUANTITIES[quantity], quantity in _LOGARITHMIC and bool((values > 0).any()), label)


def _by_entry(values: Floats) -> Floats:
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def _finish(ax: Axes, name: str, logarithmic: bool, label: str | None) -> Axes:
    ax.set(xlabel="iteration", ylabel=plain(name), yscale="log" if logarithmic else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    if label:
        ax.legend(fontsize="small")
    return ax
