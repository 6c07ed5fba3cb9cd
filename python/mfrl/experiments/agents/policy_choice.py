"""Chooses which of a run's saved solutions `mfrl assign` applies to a list of agents.

A finished run's folder has a saved solution for each solver, and a file summary.json with these entries:

- "files": the solution's file name, by the solver's label.
- "open_loop": the labels of the solvers that return a plan, which holds only from its own initial law. The others
  return a feedback policy, which reacts to the present law.
- "results": a row for each solver, initial law and evaluated population size. A row has the `solver`'s label,
  `n_agents` (None for the mean field), the `cost` (None if it is infinite), and the caps that were `exceeded`.
- "data", if the model was fitted to a log: see `logs/data_summary.py`.

A *cap* is a limit on the population's law, such as on the share of agents in hospital.
"""

from pathlib import Path
from typing import Any

from mfrl.experiments.config.source import InputError, normalised_name
from mfrl.experiments.folder import SUMMARY, read_summary
from mfrl.experiments.verdict.best_policy import best_label, rows_of_nearest_population
from mfrl.saving import load
from mfrl.solvers.solution import Solution
from mfrl.support.checks import suggest


def find_solution(run: Path, solver_label: str | None, n_agents: int) -> tuple[Solution, Path]:
    """Return the solution to apply to a population of `n_agents`, and the path of its file.

    `run` is either a solution's file or a run's folder. In a folder, `solver_label` selects the solution, and None
    selects the best one.
    """
    path = run if run.is_file() else _choose_file(run, solver_label, n_agents)
    try:
        solution = load(path)
    except ValueError as error:
        raise InputError(str(error)) from None
    if not isinstance(solution, Solution):
        raise InputError(f"{path} holds gains of an LQ problem, which has no actions to assign")
    return solution, path


def _choose_file(folder: Path, solver_label: str | None, n_agents: int) -> Path:
    """Return the file of the solver with this label, or of the best solver if the label is None."""
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} is not the folder of a finished run, nor a saved solution")
    summary = read_summary(folder)
    files = _solution_files(folder, summary)
    if solver_label is not None:
        for label, path in files.items():
            if normalised_name(label) == normalised_name(solver_label):
                return path
        raise InputError(
            f"--solver {solver_label}: the run has no such saved policy. {suggest(solver_label, files)}"
        )
    if not files:
        raise InputError(f"{folder} has no saved policy; a rule of your own goes to mfrl.assign in Python")
    return files[best_label(files, summary, n_agents)]


def _solution_files(folder: Path, summary: dict[str, Any]) -> dict[str, Path]:
    """Return the path of each solver's solution, by its label."""
    if summary.get("files"):
        return {label: folder / Path(name).name for label, name in summary["files"].items()}
    # The summary lists none, so look in the folder. Skip NAME.2.npz and NAME.episodes.npz, a solver's further files.
    return {path.stem: path for path in sorted(folder.glob("*.npz")) if "." not in path.stem}


def exceeded_cap_warnings(run: Path, solution_path: Path, n_agents: int) -> list[str]:
    """Return a warning for each cap that the chosen solution exceeded when the run evaluated it."""
    if not run.is_dir():  # A solution's file alone has no results.
        return []
    summary = read_summary(run)
    labels = [label for label, name in summary.get("files", {}).items() if name == solution_path.name]
    if not labels:
        return []
    exceeded_caps = []
    for row in rows_of_nearest_population(summary, n_agents):
        if row["solver"] in labels:
            exceeded_caps += row.get("exceeded", ())
    return [
        f"in the run, this policy did not keep the cap {name!r}; see its report"
        for name in dict.fromkeys(exceeded_caps)
    ]


def folder_of(run: Path) -> Path | None:
    """Return the folder of a finished run, given that or one of its solutions' files. Otherwise return None."""
    folder = run.parent if run.is_file() else run
    if not (folder / SUMMARY).is_file():
        return None
    return folder if run.is_dir() or run.name in read_summary(folder).get("files", {}).values() else None


def log_data_of(folder: Path | None) -> dict[str, Any]:
    """Return what a run has saved about its log, and its solutions' file names, or {} if there is no run."""
    if folder is None:
        return {}
    summary = read_summary(folder)
    return dict(summary.get("data", {}), files=summary.get("files", {}))


def assumption_warnings(log_data: dict[str, Any], solution_path: Path, given_actions: list[str]) -> list[str]:
    """Return a warning for each thing that the list takes on trust, as the run's log does not show it."""
    warnings = [
        f"the effect of {action!r} is assumed, and not shown by the log"
        for action in log_data.get("assumed", ())
        if action in given_actions
    ]
    for policy in log_data.get("policies", ()):
        replaced_label = policy.get("cautious_of")
        if replaced_label is not None and log_data["files"].get(replaced_label) == solution_path.name:
            warnings.append(
                "this policy relies on actions that the log has not tried, so use it only for a trial. "
                f"{policy['solver']!r} is the one to act on"
            )
    return warnings
