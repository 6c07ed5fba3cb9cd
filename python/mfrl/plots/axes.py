"""What all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from mfrl.support.checks import Floats


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
    return ax


def plain(text: object) -> str:
    """Users' text, such that Matplotlib neither reads it as mathematics nor hides it from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def colours(count: int) -> Sequence[Any]:
    return (
        [f"C{i}" for i in range(count)]
        if count <= 10
        else list(colormaps["turbo"](np.linspace(0.05, 0.95, count)))
    )


def name_states(ax: Axes, names: Sequence[str]) -> None:
    """Labels the x axis with at most twenty of the names."""
    shown = range(0, len(names), 1 + (len(names) - 1) // 20)
    crowded = sum(len(names[i]) + 1 for i in shown) > 30
    ax.set_xticks(shown, [plain(names[i]) for i in shown], rotation=90 if crowded else 0)
    ax.set_xlabel("state")


def action_colours(taken: Floats) -> Sequence[Any]:
    """The action that is most `taken` is grey, so that the others stand out."""
    found = list(
        colours(len(taken) + 1)[::-1][1:]
        if len(taken) > 6
        else ["C0", "C3", "C2", "C1", "C4", "C6"][: len(taken) - 1]
    )
    found.insert(int(taken.argmax()), "0.86")
    return found[: len(taken)]
