"""The `mfrl` command, which runs experiments without any Python code.

    mfrl init     writes a first model file and a config, the TOML file that describes an experiment
    mfrl run      solves a config's model, evaluates the policies, and writes a report
    mfrl sweep    repeats a run for several seeds and parameter values
    mfrl assign   applies a saved policy to a CSV list of individual agents
    mfrl list     shows the ready-made configs (presets), models and solvers
    mfrl info     shows how mfrl was built

This file declares the options and prints the results, and `mfrl.experiments` does the work. Typer makes each function
under `@app.command` a command, and each of its parameters an argument or option. Most imports are inside the
functions, so that `mfrl --help` stays quick.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from mfrl.experiments.config.source import InputError
from mfrl.support.runtime import build_info, one_blas_thread

# The exit statuses.
_EXIT_SUCCESS = 0
_EXIT_FAILED_RUN = 1  # A solver diverged, or a run of a sweep failed.
_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130  # The shells' convention for Ctrl-C.

# A sweep prints at most this many of its runs' warnings.
_MAX_SWEEP_WARNINGS = 5

# The files that `mfrl init` writes, and the folder that has their templates.
_MODEL_FILE = "my_model.py"
_CONFIG_FILE = "experiment.toml"
_TEMPLATE_FOLDER = Path(__file__).parent / "experiments" / "template"

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

# The parameters that `run` and `sweep` share.
_ConfigArgument = Annotated[
    str, typer.Argument(metavar="FILE_OR_PRESET", help="A TOML file, or a name from `mfrl list`.")
]
_SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Changes a value, as in model.args.capacity=0.08 or solver.0.resolution=50.",
    ),
]
_ProgressOption = Annotated[
    bool | None, typer.Option(help="Progress bars. By default they show in a terminal.", show_default=False)
]


def _show_version(requested: bool) -> None:
    if requested:
        print(f"mfrl {build_info()['version']}")
        raise typer.Exit


@app.callback(help="Mean field control and reinforcement learning.")
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Shows the version.")
    ] = False,
) -> None:
    """Declare the options that come before a command's name. Typer calls `_show_version` itself."""


@contextmanager
def _exiting_without_traceback(advice_on_interrupt: str = "") -> Iterator[None]:
    """Return a context in which bad input, a file error or Ctrl-C ends the command with a short message."""
    try:
        yield
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(_EXIT_BAD_INPUT) from None
    except KeyboardInterrupt:
        print(f"\nStopped. {advice_on_interrupt}", file=sys.stderr)
        raise typer.Exit(_EXIT_INTERRUPTED) from None


def _print_warnings(*messages: str) -> None:
    """Print each message that is not empty as a warning."""
    for message in messages:
        if message:
            print(f"warning: {message}", file=sys.stderr)


@app.command(help="Solves, finds the true costs, and writes a report.")
def run(
    config: _ConfigArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default a new folder under runs/.")
    ] = None,
    settings: _SetOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Goes on with the run in the folder.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the run in --out.")] = False,
    progress: _ProgressOption = None,
) -> None:
    """Run one experiment into a folder, and print its results."""
    # The last bits of NumPy's linear algebra depend on its number of threads. Each run of a sweep has one thread, and
    # this command must give the same results.
    with _exiting_without_traceback("Add --resume to go on."), one_blas_thread():
        from mfrl.experiments.config.overrides import parse_set_options
        from mfrl.experiments.experiment import Experiment, find_config
        from mfrl.experiments.folder import default_folder
        from mfrl.experiments.full_run import run_with_report

        if resume and overwrite:
            raise InputError("--resume and --overwrite contradict each other; pass one")
        if overwrite and out is None:
            raise InputError("--overwrite needs --out, to say which run to replace")
        config_path = find_config(config)
        experiment = Experiment(config_path, parse_set_options(settings or []))
        _print_warnings(experiment.source.encoding_warning)
        folder = out or default_folder(config_path.stem, resume)

        # Its "isa" is the instruction set for which the C++ extension in use was compiled.
        build = build_info()
        print(
            f"{experiment.problem}, on the {build['isa']} extension with {build['threads']} thread(s)",
            flush=True,
        )
        summary = run_with_report(experiment, folder, resume=resume, overwrite=overwrite, progress=progress)
        _print_run_results(summary, folder)
    raise typer.Exit(_EXIT_FAILED_RUN if summary["diverged"] else _EXIT_SUCCESS)


def _print_run_results(summary: dict[str, Any], folder: Path) -> None:
    """Print the tables, remarks and warnings for a run's summary, which is the contents of its summary.json."""
    from mfrl.experiments.decision.wording import DecisionText
    from mfrl.experiments.folder import REPORT, read_what_if
    from mfrl.experiments.logs.wording import assumption_remarks, data_listing, data_remarks
    from mfrl.experiments.report.wording import (
        cost_listing,
        game_listing,
        learning_listing,
        outcome_listing,
        remarks_of,
        warnings_of,
    )
    from mfrl.experiments.what_if.wording import WhatIfText

    paragraphs = [
        learning_listing(summary),
        data_listing(summary),
        *assumption_remarks(summary),
        *data_remarks(summary),
        cost_listing(summary),
        outcome_listing(summary),
        game_listing(summary),
        "\n".join(remarks_of(summary)),
    ]
    if "decision" in summary:  # A run that an earlier release has finished has none.
        what_if = WhatIfText(summary, read_what_if(folder))
        paragraphs += [
            what_if.argument_table(),
            "\n".join([*DecisionText(summary).opening(), *what_if.prices()]),
        ]
    paragraphs.append(f"Report: {folder / REPORT}")
    for paragraph in paragraphs:
        if paragraph:  # One that does not apply to this run is None or empty.
            print(f"\n{paragraph}", flush=True)
    _print_warnings(*warnings_of(summary))


@app.command(help="Runs an experiment over seeds and values. A rerun skips what is done.")
def sweep(
    config: _ConfigArgument,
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
    settings: _SetOption = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local runs at once. By default one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Runs on this Dask scheduler's workers.")
    ] = None,
    progress: _ProgressOption = None,
) -> None:
    """Run an experiment for every combination of seeds and values, and print the mean costs."""
    with _exiting_without_traceback("The same command goes on."), one_blas_thread():
        from mfrl.experiments.config.overrides import parse_set_options
        from mfrl.experiments.experiment import find_config
        from mfrl.experiments.folder import SWEEP_TABLE, claim_sweep_folder, locked, read_summary
        from mfrl.experiments.sweep.plan import parse_variation, plan_sweep
        from mfrl.experiments.sweep.runs import run_sweep

        config_path = find_config(config)
        folder = out or Path("runs", f"{config_path.stem}-sweep")
        overrides = parse_set_options(settings or [])
        variations = [parse_variation(assignment) for assignment in vary or []]
        runs = plan_sweep(config_path, overrides, variations, seeds, folder)
        with locked(folder):
            claim_sweep_folder(folder)
            n_skipped = run_sweep(runs, workers, scheduler, progress)
            from mfrl.experiments.sweep.results import write_results  # Matplotlib is slow to import.

            mean_costs = write_results(runs, folder)
            print(mean_costs)

        failed_runs = [run for run in runs if run.failure is not None]
        print(
            f"\n{len(runs)} run(s): {n_skipped} skipped as done, {len(failed_runs)} failed. "
            f"Results: {folder / SWEEP_TABLE}",
            flush=True,
        )
        _print_warnings(*(f"{run.folder.name} failed: {run.failure}" for run in failed_runs))
        summaries = {run.folder.name: read_summary(run.folder) for run in runs if run.failure is None}
        _print_sweep_warnings(summaries)
    any_diverged = any(summary["diverged"] for summary in summaries.values())
    raise typer.Exit(_EXIT_FAILED_RUN if failed_runs or any_diverged else _EXIT_SUCCESS)


def _print_sweep_warnings(summaries_by_run_name: dict[str, dict[str, Any]]) -> None:
    """Print the first few warnings of a sweep's runs, and how many more there are."""
    from mfrl.experiments.report.wording import warnings_of

    messages = []
    for run_name, summary in summaries_by_run_name.items():
        messages += [f"{run_name}: {warning}" for warning in warnings_of(summary)]
    _print_warnings(*messages[:_MAX_SWEEP_WARNINGS])
    n_omitted = len(messages) - _MAX_SWEEP_WARNINGS
    if n_omitted > 0:
        _print_warnings(f"and {n_omitted} more; see each run's summary.json")


@app.command(help="Writes the agents' rows again, with the action of each.")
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
    explain: Annotated[
        bool, typer.Option("--explain", help="Adds each agent's benefit and rank. It runs the model's file.")
    ] = False,
    priority: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Within a state, the highest numbers in it are served first."),
    ] = None,
) -> None:
    """Give each agent in a CSV file an action for the present step, according to a saved policy."""
    with _exiting_without_traceback():
        from mfrl.experiments.agents.command import AssignOptions, assign_file

        options = AssignOptions(
            step=step,
            regime=regime,
            solver=solver,
            column=column,
            encoding=encoding,
            seed=seed,
            overwrite=overwrite,
            spent=spent or [],
            absent=absent or [],
            explain=explain,
            priority=priority,
        )
        message, warning_messages = assign_file(run, agents, out, options)
        print(message, file=sys.stderr)  # With `--out -`, standard output has the CSV file.
        _print_warnings(*warning_messages)


@app.command("list", help="Shows the presets, models and solvers.")
def list_names() -> None:
    """Print each preset, model and solver with the first line of its opening comment or docstring."""
    from mfrl import models
    from mfrl.experiments.config.methods import METHODS
    from mfrl.experiments.experiment import PRESETS

    descriptions_by_heading = {
        "Presets": {name: path.read_text(encoding="utf-8").lstrip("# ") for name, path in PRESETS.items()},
        "Models": {name: getattr(models, name).__doc__ or "" for name in models.__all__},
        "Solvers": {name: solver.__doc__ or "" for name, solver in METHODS.items()},
    }
    for heading, descriptions in descriptions_by_heading.items():
        print(f"{heading}:")
        for name, description in descriptions.items():
            print(f"  {name:26}", *description.splitlines()[:1])


@app.command(help="Writes a model file and a config that run as they are.")
def init(
    folder: Annotated[Path, typer.Argument(help="Where to put them.")] = Path(),
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A CSV log of agents, from which the moves are fitted."),
    ] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="ROLE=TITLE", help="A column of the log, as in agent=bus.")
    ] = None,
    step: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help='A number, a unit such as month or "business day", or rank.'),
    ] = None,
    rows: Annotated[
        str | None, typer.Option(metavar="KIND", help="visits, or changes if each row holds until the next.")
    ] = None,
    idle: Annotated[
        str | None, typer.Option(metavar="ACTION", help="The action in steps without a row.")
    ] = None,
    exits: Annotated[
        str | None, typer.Option(metavar="STATE", help="What agents enter when their rows end early.")
    ] = None,
    exact: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE,...", help="Absorbing states whose rows have the true time of entry."),
    ] = None,
    wide: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TITLE,...", help="If each row is an agent: the columns of its states, in order."
        ),
    ] = None,
    bins: Annotated[
        list[str] | None,
        typer.Option(metavar="[AXIS=]EDGE,...", help="Rising edges that turn a measurement into states."),
    ] = None,
    date_format: Annotated[
        str | None, typer.Option(metavar="FORM", help="Settles ambiguous dates, as %d/%m/%Y does.")
    ] = None,
) -> None:
    """Write a model file and a config: copies of the templates, or with `log` a draft of a model fitted to that log."""
    with _exiting_without_traceback():
        from mfrl.experiments.logs.flags import LogFlags

        flags = LogFlags(
            column or (), step, rows, idle, exits, exact or (), wide or (), bins or (), date_format
        )
        given_flags = [name.replace("_", "-") for name, value in flags._asdict().items() if value]
        next_step = f"mfrl run {folder / _CONFIG_FILE}"
        if log is not None:
            from mfrl.experiments.logs.draft import draft

            files, log_description = draft(log, flags, folder)
            print(log_description)
            next_step = f"fill in the cost in {_MODEL_FILE}, and {next_step}"
        elif given_flags:
            raise InputError(f"--{given_flags[0]} says how to read a log, so it needs --log")
        else:
            files = {name: (_TEMPLATE_FOLDER / name).read_bytes() for name in (_MODEL_FILE, _CONFIG_FILE)}
        _write_new_files(folder, files)
        written_paths = " and ".join(str(folder / name) for name in files)
        print(f"Wrote {written_paths}. Next: {next_step}")


def _write_new_files(folder: Path, contents_by_name: dict[str, bytes]) -> None:
    """Write the files into the folder. If any of them exists, raise an InputError and write none."""
    for name in contents_by_name:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; move it, or name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents_by_name.items():
        (folder / name).write_bytes(content)


@app.command(help="Shows the extension in use, the threads and the versions.")
def info() -> None:
    for name, value in build_info().items():
        print(f"{name}: {value}")


def main() -> None:
    """Set up the process for use in a terminal, and run the command. This is the entry point of `mfrl`."""
    # Figures only go to files. A notebook exports a backend of its own, which this environment may lack.
    os.environ["MPLBACKEND"] = "agg"
    # Show Python's warnings like the command's own, without a file and line.
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A label must not crash a terminal that cannot show it.
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="mfrl")
