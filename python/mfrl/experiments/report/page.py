"""report.html: one file that needs no network."""

import base64
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from mfrl.experiments.experiment import Experiment
from mfrl.experiments.folder import REPORT, config_text
from mfrl.experiments.logs.figure import pair_counts
from mfrl.experiments.logs.wording import data_listing, data_remarks
from mfrl.experiments.report.figures import draw_figures
from mfrl.experiments.report.figures.layout import FinishedRun
from mfrl.experiments.report.style import report_style, write_png
from mfrl.experiments.report.wording import (
    candidate_listing,
    cost_listing,
    describe_law,
    game_listing,
    learning_listing,
    outcome_listing,
    remarks_of,
    warnings_of,
)
from mfrl.experiments.verdict.row import Solutions
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.statement.base import FiniteProblem
from mfrl.records.fitted import FittedModel
from mfrl.support.files import write_file


def write_report(
    experiment: Experiment, solutions: Solutions, summary: Mapping[str, Any], folder: Path
) -> None:
    def shown(name: str, figure: Figure, caption: str) -> tuple[str, str]:
        return caption, base64.b64encode(write_png(figure, folder / "figures" / f"{name}.png")).decode()

    problem = experiment.problem
    (folder / "figures").mkdir(exist_ok=True)
    with report_style():
        figures = {
            each[0]: shown(*each) for each in draw_figures(FinishedRun(experiment, solutions, summary))
        }
        counts = shown("data", *pair_counts(problem)) if isinstance(problem, FittedModel) else None
    pages = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = pages.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    page = template.render(
        summary=summary,
        config=experiment.config,
        problem=problem,
        is_finite=isinstance(problem, FiniteProblem),
        has_box=isinstance(problem, FiniteProblem) and dynamics_of(problem).spec.box is not None,
        starts=[describe_law(start, problem.states) for start in experiment.starts]
        if isinstance(problem, FiniteProblem)
        else [],
        learned=learning_listing(summary),
        data=data_listing(summary),
        data_remarks=data_remarks(summary),
        counts=counts,
        listing=cost_listing(summary),
        outcomes=outcome_listing(summary),
        candidates=candidate_listing(summary),
        steps=experiment.horizon or getattr(problem, "horizon", None),
        games=game_listing(summary),
        remarks=remarks_of(summary),
        warnings=warnings_of(summary),
        learning=figures.pop("learning", None),
        figures=[*figures.values()],
        config_text=_shortened(config_text(experiment, "")),
        version=version("mfrl"),
    )
    write_file(folder / REPORT, page)


def _shortened(config: str) -> str:
    """TOML puts each number of a list on a line of its own, which for a law is hundreds."""

    def joined(match: re.Match[str]) -> str:
        numbers = match[1].replace(",", " ").split()
        return (
            f"[{', '.join(numbers)}]" if len(numbers) <= 12 else f"[… {len(numbers)} numbers, in config.toml]"
        )

    return re.sub(r"\[\n((?:\s*[-+.\de]+,\n)+)\s*\]", joined, config)
