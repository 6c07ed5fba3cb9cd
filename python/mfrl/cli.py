"""The `mfrl` command. It imports little until a command runs, so that --help is quick."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfrl.experiments.config.source import InputError
from mfrl.support.runtime import build_info, one_blas_thread

if TYPE_CHECKING:
    from mfrl.experiments.experiment import Change

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

_Config = Annotated[
    str, typer.Argument(metavar="FILE_OR_PRESET", help="A TOML file, or a name from `mfrl list`.")
]
_Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Changes a value, as in model.args.capacity=0.08 or solver.0.resolution=50.",
    ),
]
_Progress = Annotated[
    bool | None, typer.Option(help="Progress bars. By default they show in a terminal.", show_default=False)
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mfrl {build_info()['version']}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Shows the version.")
    ] = False,
) -> None:
    """Mean field control and reinforcement learning."""


@contextmanager
def _short_errors(on_interrupt: str = "") -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        print(f"\nStopped. {on_interrupt}", file=sys.stderr)
        raise typer.Exit(130) from None


def _changes(settings: list[str] | None) -> list["Change"]:
    from mfrl.experiments.config.overrides import parse_value, split_assignment

    pairs = (split_assignment("--set", setting) for setting in settings or ())
    return [(key, parse_value(text), f"--set {key}={text}") for key, text in pairs]


def _warn(*messages: str) -> None:
    for message in filter(None, messages):
        print(f"warning: {message}", file=sys.stderr)


@app.command()
def run(
    config: _Config,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default a new folder under runs/.")
    ] = None,
    settings: _Settings = None,
    resume: Annotated[bool, typer.Option("--resume", help="Goes on with the run in the folder.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the run in --out.")] = False,
    progress: _Progress = None,
) -> None:
    """Solves, finds the true costs, and writes a report."""
    # A sweep gives each of its runs one thread, and must have the same bits as this.
    with _short_errors("Add --resume to go on."), one_blas_thread():
        from mfrl.experiments.experiment import Experiment, find_config
        from mfrl.experiments.folder import REPORT, default_folder
        from mfrl.experiments.logs.wording import data_listing, data_remarks
        from mfrl.experiments.report.wording import (
            cost_listing,
            game_listing,
            learning_listing,
            outcome_listing,
            remarks_of,
            warnings_of,
        )
        from mfrl.experiments.runner import run_experiment

        if resume and overwrite:
            raise InputError("--resume and --overwrite contradict each other; pass one")
        if overwrite and out is None:
            raise InputError("--overwrite needs --out, to say which run to replace")
        experiment = Experiment(find_config(config), _changes(settings))
        _warn(experiment.source.notice)
        folder = out or default_folder(experiment.source.path.stem, resume)
        info = build_info()
        print(
            f"{experiment.problem}, on the {info['isa']} extension with {info['threads']} thread(s)",
            flush=True,
        )
        summary = run_experiment(experiment, folder, resume=resume, overwrite=overwrite, progress=progress)
        parts = [
            learning_listing(summary),
            data_listing(summary),
            *data_remarks(summary),
            cost_listing(summary),
            outcome_listing(summary),
            game_listing(summary),
            "\n".join(remarks_of(summary)),
            f"Report: {folder / REPORT}",
        ]
        print(*(f"\n{part}" for part in parts if part), sep="\n", flush=True)
        _warn(*warnings_of(summary))
    raise typer.Exit(bool(summary["diverged"]))


@app.command()
def sweep(
    config: _Config,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default runs/NAME-sweep.")] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C",
            help="Tries each value; write lists as [[8,8],[16,16]]. Several give every combination.",
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, metavar="N", help="How many seeds, counted from the config's.")
    ] = 1,
    settings: _Settings = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local runs at once. By default one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Runs on this Dask scheduler's workers.")
    ] = None,
    progress: _Progress = None,
) -> None:
    """Runs an experiment over seeds and values. A rerun skips what is done."""
    with _short_errors("The same command goes on."), one_blas_thread():
        from mfrl.experiments.experiment import find_config
        from mfrl.experiments.folder import claim_sweep, locked, read_summary
        from mfrl.experiments.report.wording import warnings_of
        from mfrl.experiments.sweep.runs import parse_variation, plan_sweep, run_sweep

        path = find_config(config)
        folder = out or Path("runs", f"{path.stem}-sweep")
        runs = plan_sweep(
            path, _changes(settings), [parse_variation(each) for each in vary or ()], seeds, folder
        )
        with locked(folder):
            claim_sweep(folder)
            skipped = run_sweep(runs, workers, scheduler, progress)
            from mfrl.experiments.sweep.results import write_results

            print(write_results(runs, folder))
        failed = [run for run in runs if run.failure is not None]
        print(
            f"\n{len(runs)} run(s): {skipped} skipped as done, {len(failed)} failed. Results: {folder / 'sweep.csv'}",
            flush=True,
        )
        _warn(*(f"{run.folder.name} failed: {run.failure}" for run in failed))
        summaries = {run.folder.name: read_summary(run.folder) for run in runs if run.failure is None}
        doubts = [f"{name}: {text}" for name, summary in summaries.items() for text in warnings_of(summary)]
        _warn(*doubts[:5], *[f"and {len(doubts) - 5} more; see each run's summary.json"] * (len(doubts) > 5))
    raise typer.Exit(bool(failed) or any(summary["diverged"] for summary in summaries.values()))


@app.command()
def assign(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder, or a saved solution.")],
    agents: Annotated[
        Path, typer.Argument(metavar="AGENTS.CSV", help="A row per agent, with a column `state`.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default AGENTS-actions.csv; - is the terminal.")
    ] = None,
    step: Annotated[int, typer.Option(min=0, metavar="T", help="The present step, from 0.")] = 0,
    regime: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="R", help="The present regime, from 0. By default the first, if that is fixed."
        ),
    ] = None,
    spent: Annotated[
        list[str] | None,
        typer.Option(metavar="[STOCK=]AMOUNT", help="What earlier steps have used of a stock, per head."),
    ] = None,
    absent: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE=COUNT", help="Agents who are not in the list, as in away=45,broken=2."),
    ] = None,
    solver: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="By default the cheapest feedback that keeps its caps."),
    ] = None,
    column: Annotated[str | None, typer.Option(metavar="NAME", help="The column with the states.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="If neither Unicode nor Windows-1252.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Breaks ties between agents.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the file in --out.")] = False,
) -> None:
    """Writes the agents' rows again, with the action of each."""
    with _short_errors():
        from mfrl.experiments.agents.command import Request, assign_file

        done, notes = assign_file(
            run,
            agents,
            out,
            Request(step, regime, solver, column, encoding, seed, overwrite, spent or (), absent or ()),
        )
        print(done, file=sys.stderr)
        _warn(*notes)


@app.command("list")
def list_names() -> None:
    """Shows the presets, models and solvers."""
    from mfrl import models
    from mfrl.experiments.config.methods import METHODS
    from mfrl.experiments.experiment import PRESETS

    sections = {
        "Presets": {name: path.read_text(encoding="utf-8").lstrip("# ") for name, path in PRESETS.items()},
        "Models": {name: getattr(models, name).__doc__ or "" for name in models.__all__},
        "Solvers": {name: solver.__doc__ or "" for name, solver in METHODS.items()},
    }
    for title, entries in sections.items():
        print(f"{title}:")
        for name, text in entries.items():
            print(f"  {name:26}", *text.splitlines()[:1])


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to put them.")] = Path(),
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A CSV log of agents, from which the moves are fitted."),
    ] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="ROLE=TITLE", help="A column of the log, as in agent=bus.")
    ] = None,
) -> None:
    """Writes a model file and a config that run as they are."""
    with _short_errors():
        names, step = ("my_model.py", "experiment.toml"), ""
        files = {name: (Path(__file__).parent / "experiments/template" / name).read_bytes() for name in names}
        if log is not None:
            from mfrl.experiments.logs.draft import draft

            (files, found), step = draft(log, column or [], folder), f"fill in the cost in {names[0]}, and "
            print(found)
        elif column:
            raise InputError("--column names a column of a log, so it needs --log")
        for name in files:
            if (folder / name).exists():
                raise InputError(f"{folder / name} exists already; move it, or name another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
        print(
            f"Wrote {' and '.join(str(folder / name) for name in files)}. Next: {step}mfrl run {folder / names[1]}"
        )


@app.command()
def info() -> None:
    """Shows the extension in use, the threads and the versions."""
    for name, value in build_info().items():
        print(f"{name}: {value}")


def main() -> None:
    # Figures only go to files. A notebook exports a backend of its own, which this environment may lack.
    os.environ["MPLBACKEND"] = "agg"
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A label must not crash a terminal that cannot show it.
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="mfrl")
