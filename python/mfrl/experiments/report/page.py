"""Writes `report.html`, the page that presents a finished experiment.

The page is a single file that needs no network, since its figures are embedded in it. They are also saved as PNG files
in `figures/`. This file gathers the tables, sentences and figures. The Jinja template `page.html`, beside it, arranges
them and holds the fixed explanations.
"""

import base64
import re
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from mfrl.experiments.decision.state_table import StateTable
from mfrl.experiments.decision.trust import trust_points
from mfrl.experiments.decision.wording import DecisionText
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.folder import REPORT, config_text
from mfrl.experiments.logs.counts_figure import draw_pair_counts
from mfrl.experiments.logs.wording import assumption_remarks, data_listing, data_remarks
from mfrl.experiments.report.figures import draw_figures
from mfrl.experiments.report.style import report_style, write_png
from mfrl.experiments.report.wording import (
    candidate_listing,
    cost_listing,
    describe_law,
    game_listing,
    learning_listing,
    outcome_listing,
    remarks_of,
    stationary_listing,
    warnings_of,
)
from mfrl.experiments.what_if.wording import WhatIfText
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import FiniteProblem
from mfrl.records.fitted import FittedModel
from mfrl.support.files import write_file

# A TOML list with one number on each line. The group captures the lines between the brackets.
_LIST_OF_NUMBERS = re.compile(r"\[\n((?:\s*[-+.\de]+,\n)+)\s*\]")
_MAX_LISTED_NUMBERS = 12


class _EmbeddedFigure(NamedTuple):
    caption: str
    png_base64: str


def write_report(run: FinishedRun, folder: Path) -> None:
    """Write `report.html` and `figures/` into the run's folder."""
    experiment, summary = run.experiment, run.summary
    problem = experiment.problem
    figure_folder = folder / "figures"
    figure_folder.mkdir(exist_ok=True)
    figures = {}
    data_figure = None
    with report_style():
        for name, figure, caption in draw_figures(run):
            figures[name] = _save_and_embed(figure, caption, figure_folder / f"{name}.png")
        if isinstance(problem, FittedModel):
            figure, caption = draw_pair_counts(problem)
            data_figure = _save_and_embed(figure, caption, figure_folder / "data.png")
    # These two go beside their own text, further up the page.
    learning_figure = figures.pop("learning", None)
    budget_curve = figures.pop("budget_curve", None)

    has_continuous_actions = False
    start_descriptions = []
    if isinstance(problem, FiniteProblem):  # Any other problem is linear-quadratic.
        has_continuous_actions = dynamics_of(problem).spec.box is not None
        start_descriptions = [describe_law(start, problem.states) for start in experiment.starts]

    page = _load_template().render(
        summary=summary,
        config=experiment.config,
        problem=problem,
        is_finite=isinstance(problem, FiniteProblem),
        has_continuous_actions=has_continuous_actions,
        start_descriptions=start_descriptions,
        steps=summary["decision"]["objective"]["steps"],
        decision=DecisionText(summary),
        states=StateTable(summary),
        trust_points=trust_points(summary),
        what_if=WhatIfText(summary, run.what_if),
        budget_curve=budget_curve,
        learning_table=learning_listing(summary),
        data_table=data_listing(summary),
        cost_table=cost_listing(summary),
        outcome_table=outcome_listing(summary),
        candidate_table=candidate_listing(summary),
        game_table=game_listing(summary),
        stationary_table=stationary_listing(summary),
        assumptions=assumption_remarks(summary),
        data_remarks=data_remarks(summary),
        remarks=remarks_of(summary),
        warnings=warnings_of(summary),
        learning_figure=learning_figure,
        data_figure=data_figure,
        figures=list(figures.values()),
        config_text=_LIST_OF_NUMBERS.sub(_list_on_one_line, config_text(experiment, "")),
        version=version("mfrl"),
    )
    write_file(folder / REPORT, page)


def _save_and_embed(figure: Figure, caption: str, path: Path) -> _EmbeddedFigure:
    png = write_png(figure, path)
    return _EmbeddedFigure(caption, base64.b64encode(png).decode())


def _load_template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))


def _list_on_one_line(match: re.Match[str]) -> str:
    """Put a match of `_LIST_OF_NUMBERS` on one line, or abbreviate it. A law could otherwise take hundreds of lines."""
    numbers = match[1].replace(",", " ").split()
    if len(numbers) > _MAX_LISTED_NUMBERS:
        return f"[… {len(numbers)} numbers, in config.toml]"
    return f"[{', '.join(numbers)}]"
