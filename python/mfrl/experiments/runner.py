"""Runs a checked experiment, and writes its results into a folder. This is the core of `mfrl run`.

A run has two stages here, and `full_run.py` adds the report:

1. Solve. Each call of each solver saves its solution as STEM.npz, where STEM is derived from the solver's label.
2. Evaluate. Each solution's policy is run on the model, and its costs are saved in summary.json and results.csv. If
   the model was fitted to a log, the solvers are cross-validated first, which may add cautious ones. The best policy's
   first step is saved in todays-rule.csv.

Files are written whole or not at all, and work is skipped if its file exists. That is how `--resume` continues an
interrupted run. Inside `locator.errors_at(key)`, a user's mistake is reported at its line of the config or their code.
"""

import copy
import json
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any

import numpy as np

from mfrl.experiments.checkpoint_file import CheckpointFile
from mfrl.experiments.config.solver_section import PLANNERS, STATIONARY, Solver
from mfrl.experiments.decision.summary import summarise_decision
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.folder import (
    EPISODES_SUFFIX,
    REPORT,
    RESULTS_TABLE,
    SUMMARY,
    claim_run_folder,
    locked,
    read_summary,
    replaced_labels,
    reporting_damage,
    write_json,
)
from mfrl.experiments.logs.verdicts import cautious_solver, judge_by_the_log
from mfrl.experiments.verdict.columns import NESTED, named_columns
from mfrl.experiments.verdict.summary import summarise_experiment
from mfrl.learning.checkpoint import EpisodeFile
from mfrl.saving import load, save
from mfrl.solvers.loop import Arrays, checkpointing
from mfrl.support.errors import DivergenceError
from mfrl.support.files import write_csv, write_file
from mfrl.support.notes import collecting_warnings

# The contents of summary.json. Its "results" has a row for each solver, initial law and population size.
Summary = dict[str, Any]

# The summary keeps at most this many of the warnings that arise in the evaluation.
_MAX_EVALUATION_WARNINGS = 6


def run_experiment(
    experiment: Experiment,
    folder: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    report: Callable[[FinishedRun], None] | None = None,
    progress: bool | None = None,
) -> Summary:
    """Run the experiment's solvers, evaluate their solutions, and return the summary.

    Args:
        experiment: What to run.
        folder: Where to write. It is created if necessary.
        resume: Whether to continue an earlier run of the same experiment in the folder.
        overwrite: Whether to replace an earlier run in the folder.
        report: A function that writes report.html, unless that exists. The runs of a sweep have none.
        progress: Whether to show progress bars. None shows them in a terminal.
    """
    experiment = copy.copy(experiment)  # The run may add solvers to it.
    with locked(folder):
        claim_run_folder(folder, experiment, resume=resume, overwrite=overwrite)
        last_file = folder / (REPORT if report else SUMMARY)
        needs_fit = experiment.awaits_fit and not last_file.exists()
        _run_solvers(experiment, folder, progress, needs_fit=needs_fit)

        # The solutions are always read from disk, so that a resumed run evaluates just what an unbroken one does.
        solutions = {solver.label: _load_solutions(solver, folder) for solver in experiment.solvers}
        experiment.use_stationary_law(solutions)
        if (folder / SUMMARY).exists():
            summary = read_summary(folder)
            solutions = _add_cautious_solvers(
                experiment, solutions, replaced_labels(summary), folder, progress
            )
        else:
            solutions = _evaluate_and_save(experiment, solutions, folder, progress)
            summary = read_summary(folder)

        if report is not None and not (folder / REPORT).exists():
            if "decision" not in summary:  # An earlier release has evaluated the run.
                summary["decision"] = summarise_decision(experiment, solutions, summary, folder)
            report(FinishedRun(experiment, solutions, summary))
        return summary


def _run_solvers(experiment: Experiment, folder: Path, progress: bool | None, *, needs_fit: bool) -> None:
    """Make each call of each solver whose solution is not yet in the folder.

    `needs_fit` means that the model has no transitions, so that the later stages need the model which the first solver,
    "learn", fits. No file holds that model. So this solver is called even if its solution exists, and then fits the
    model again from its saved episodes.
    """
    for index, solver in enumerate(experiment.solvers):
        for stem, call in zip(solver.stems, solver.calls, strict=True):
            with experiment.locator.errors_at(("solver", index)):
                solution = _solve_unless_saved(solver.method, call, folder, stem, progress, again=needs_fit)
            if needs_fit:
                experiment.use_fitted_model(solution.model)
                needs_fit = False


def _add_cautious_solvers(
    experiment: Experiment,
    solutions: dict[str, list[Any]],
    labels: Container[str],
    folder: Path,
    progress: bool | None,
) -> dict[str, list[Any]]:
    """Put a cautious solver before each solver with one of these labels, and return the solutions of all."""
    solvers = []
    for index, solver in enumerate(experiment.solvers):
        if solver.label in labels:
            with experiment.locator.errors_at(("solver", index)):
                cautious = cautious_solver(experiment, solver)
                for stem, call in zip(cautious.stems, cautious.calls, strict=True):
                    _solve_unless_saved(cautious.method, call, folder, stem, progress)
            solvers.append(cautious)
        solvers.append(solver)
    experiment.solvers = solvers
    return {
        solver.label: solutions.get(solver.label) or _load_solutions(solver, folder) for solver in solvers
    }


def _solve_unless_saved(
    method: str,
    call: Callable[..., Any],
    folder: Path,
    stem: str,
    progress: bool | None,
    *,
    again: bool = False,
) -> Any:
    """Make one call of a solver and return its solution, or return None if the folder has that solution already.

    With `again`, the call is made even so. Its checkpoint is removed in either case.
    """
    solution = None
    if again or not (folder / f"{stem}.npz").exists():
        solution = _solve_and_save(method, call, folder, stem, progress)
    (folder / f"{stem}.checkpoint").unlink(missing_ok=True)
    return solution


def _solve_and_save(
    method: str, call: Callable[..., Any], folder: Path, stem: str, progress: bool | None
) -> Any:
    """Make one call of a solver, save its warnings, history and solution, and return the solution.

    If training diverges, the last sound solution is saved, and the divergence is noted with the warnings.
    """
    checkpoint: EpisodeFile | CheckpointFile
    if method == "learn":
        checkpoint = EpisodeFile(folder / f"{stem}.{EPISODES_SUFFIX}")
    else:
        checkpoint = CheckpointFile(folder / f"{stem}.checkpoint")

    diverged = False
    with checkpointing(checkpoint), collecting_warnings(Warning) as notes:
        try:
            # The Riccati solver has no progress bar.
            solution = call() if method == "riccati" else call(progress=progress)
        except DivergenceError as error:
            solution = error.result
            diverged = True
            # The message tells a Python caller where to find the last sound solution, which does not apply here.
            notes.append(str(error).replace("in this error's .result", "judged here"))

    if notes:
        write_file(folder / f"{stem}.notes.json", json.dumps({"notes": notes, "diverged": diverged}))
    if hasattr(solution, "history"):
        _write_history(folder / f"{stem}.csv", solution.history)
    save(solution, folder / f"{stem}.npz")  # This marks the call as done, so it comes last.
    return solution


def _write_history(path: Path, history: Arrays) -> None:
    """Write a solver's history as a CSV file, with a row for each index along the arrays' first axis.

    An array with further axes gets a column for each entry, with a title such as "K[0, 1]".
    """
    columns = {}
    for name, values in history.items():
        for entry in np.ndindex(values.shape[1:]):  # For an array with one axis, the only entry is ().
            title = f"{name}[{', '.join(map(str, entry))}]" if entry else name
            columns[title] = values[:, *entry].tolist()
    _write_columns(path, columns)


def _write_columns(path: Path, columns: dict[str, list[Any]]) -> None:
    """Write a CSV file from its columns, which are given by title."""
    rows = zip(*columns.values(), strict=True)
    write_csv(path, list(columns), rows)


def _load_solutions(solver: Solver, folder: Path) -> list[Any]:
    """Return the saved solution of each of the solver's calls. For a user's hand-written policy, return that policy."""
    if solver.method == "rule":
        return [solver.rule]
    solutions = []
    for stem in solver.stems:
        path = folder / f"{stem}.npz"
        with reporting_damage(path):
            solutions.append(load(path))
    return solutions


def _evaluate_and_save(
    experiment: Experiment, solutions: dict[str, list[Any]], folder: Path, progress: bool | None
) -> dict[str, list[Any]]:
    """Evaluate the solutions, which are given by their solver's label, and write results.csv and summary.json.

    Return the solutions, with those of any cautious solvers that were added.
    """
    with experiment.locator.errors_at(("evaluate",)), collecting_warnings(Warning) as evaluation_notes:
        verdicts = judge_by_the_log(experiment, solutions)
        labels = [label for label, verdict in verdicts.items() if verdict.cautious is not None]
        solutions = _add_cautious_solvers(experiment, solutions, labels, folder, progress)
        summary = summarise_experiment(experiment, solutions, verdicts, progress)

    solvers = experiment.solvers
    solver_notes, diverged_labels = _read_solver_notes(solvers, folder)
    summary["notes"] = [*solver_notes, *experiment.notes, *evaluation_notes[:_MAX_EVALUATION_WARNINGS]]
    # `mfrl assign` picks a policy with the next two entries.
    summary["files"] = {solver.label: f"{solver.stem}.npz" for solver in solvers if solver.calls}
    summary["open_loop"] = [solver.label for solver in solvers if solver.method in (*PLANNERS, STATIONARY)]
    summary["diverged"] = diverged_labels
    with experiment.locator.errors_at(("evaluate",)):
        summary["decision"] = summarise_decision(experiment, solutions, summary, folder)

    _write_results_table(folder / RESULTS_TABLE, summary["results"])
    # This marks the run as finished, so it comes last.
    write_json(folder / SUMMARY, summary)
    return solutions


def _read_solver_notes(solvers: list[Solver], folder: Path) -> tuple[list[str], list[str]]:
    """Return the solvers' saved warnings, and the labels of the solvers that diverged, both without duplicates."""
    notes = []
    diverged_labels = []
    for solver in solvers:
        for stem in solver.stems:
            path = folder / f"{stem}.notes.json"
            if not path.exists():
                continue
            saved = json.loads(path.read_bytes())
            notes += [f"{solver.label}: {note}" for note in saved["notes"]]
            if saved["diverged"]:
                diverged_labels.append(solver.label)
    return list(dict.fromkeys(notes)), list(dict.fromkeys(diverged_labels))


def _write_results_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write the summary's rows as a CSV file.

    A row's `NESTED` entries are about the model's outcomes (quantities that are reported beside the cost) and its caps
    (limits on the law). They become separate columns for each outcome and each cap.
    """
    plain_keys = [key for key in rows[0] if key not in NESTED]
    columns = {key: [row[key] for row in rows] for key in plain_keys}
    columns |= named_columns(rows, plain_keys)
    _write_columns(path, columns)
