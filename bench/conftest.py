"""Runs everything on one thread, and ends with one table of ratios."""

import os

for _variable in ("MFRL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import pytest  # noqa: E402

_FIGURES = {}  # work -> (aim, {contestant: seconds or bytes})


@pytest.fixture
def note():
    """Notes a figure. `aim` is ("ratio", least), ("growth", most) or ("seconds", most)."""

    def add(work, contestant, figure, aim):
        _FIGURES.setdefault(work, (aim, {}))[1][contestant] = figure

    return add


def _show(figure):
    if isinstance(figure, int):
        return f"{figure / 1e6:,.1f} MB"
    unit, size = next(
        (unit, size)
        for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
        if figure >= size or unit == "ns"
    )
    return f"{figure / size:.3g} {unit}"


def pytest_terminal_summary(terminalreporter):
    lines = ["| Work | mfrl | Beside | Its figure | Ratio | Aim | Met |", "|---|--:|---|--:|--:|--:|---|"]
    for work, ((kind, bound), figures) in _FIGURES.items():
        if "mfrl" not in figures or (len(figures) == 1 and kind != "seconds"):
            continue
        ours, others = figures["mfrl"], {name: figure for name, figure in figures.items() if name != "mfrl"}
        if kind == "seconds":
            cells, met = ["", "", "", f"< {bound} s"], ours < bound
        else:
            name = min(others, key=others.get)
            ratio = others[name] / ours if kind == "ratio" else ours / others[name]
            aim = "" if bound is None else f"{'≥' if kind == 'ratio' else '≤'} {bound}×"
            cells, met = (
                [name, _show(others[name]), f"{ratio:.3g}×", aim],
                bound and (ratio >= bound if kind == "ratio" else ratio <= bound),
            )
        lines.append(
            "| "
            + " | ".join([work, _show(ours), *cells, "" if bound is None else "yes" if met else "NO"])
            + " |"
        )
    terminalreporter.write("\n" + "\n".join(lines) + "\n")
