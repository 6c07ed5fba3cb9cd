"""report.html: one file that needs no network."""

import base64
import io
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mfrl.experiments.experiment import Experiment
from mfrl.experiments.folder import REPORT, config_text
from mfrl.experiments.report.figures import draw_figures
from mfrl.experiments.report.figures.layout import FinishedRun
from mfrl.experiments.report.wording import cost_listing, show_law, warnings_of
from mfrl.experiments.verdict import Solutions
from mfrl.problems.base import FiniteProblem
from mfrl.support.files import write_file

# The user's own Matplotlib settings, such as TeX for all text, must not reach a report.
STYLE: Any = ["default", {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9}]


def write_png(figure: Figure, path: Path) -> bytes:
    picture = io.BytesIO()
    figure.set_dpi(110)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.print_png(picture, metadata={"Software": None})  # savefig would draw it twice.
    write_file(path, picture.getvalue())
    return picture.getvalue()


def write_report(
    experiment: Experiment, solutions: Solutions, summary: Mapping[str, Any], folder: Path
) -> None:
    (folder / "figures").mkdir(exist_ok=True)
    with matplotlib.style.context(STYLE):
        figures = [
            (caption, base64.b64encode(write_png(figure, folder / "figures" / f"{name}.png")).decode())
            for name, figure, caption in draw_figures(FinishedRun(experiment, solutions, summary))
        ]
    pages = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = pages.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    is_finite = isinstance(experiment.problem, FiniteProblem)
    page = template.render(
        summary=summary,
        config=experiment.config,
        problem=experiment.problem,
        is_finite=is_finite,
        starts=[show_law(start.tolist()) for start in experiment.starts] if is_finite else [],
        listing=cost_listing(summary),
        warnings=warnings_of(summary),
        figures=figures,
        config_text=config_text(experiment, ""),
        version=version("mfrl"),
    )
    write_file(folder / REPORT, page)
