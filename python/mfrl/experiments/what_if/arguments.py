"""Runs an experiment again at the low and the high value of each argument in its [what_if] table.

Each argument is a small sweep of its own, in which the other arguments keep their present values. So every run solves
the changed model afresh, and has its own decision. The runs lie in the folder `what-if/`, and are resumed as any
sweep's are.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfrl.experiments.config.overrides import Override
from mfrl.experiments.config.source import InputError
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.folder import WHAT_IF_FOLDER, read_summary
from mfrl.experiments.sweep.plan import plan_sweep
from mfrl.experiments.sweep.runs import SweepRun, run_sweep

# The runs at the low and at the high value of each argument, by its name.
Variations = dict[str, list[SweepRun]]

# Where the number of agents is unknown, a smaller share of them does not count as a change.
_NEGLIGIBLE_SHARE = 0.005


def plan_variations(experiment: Experiment, folder: Path) -> Variations:
    """Return the checked runs, without starting them. Raise an InputError if the model refuses one of the values."""
    variations: Variations = {}
    for name, values in (experiment.config.what_if or {}).items():
        variations[name] = []
        for value in values:
            override = Override(f"model.args.{name}", value, f"{name} = {value}")
            try:
                # A sweep of one run raises the error of that run.
                (run,) = plan_sweep(
                    experiment.source.path, experiment.overrides, [[override]], 1, folder / WHAT_IF_FOLDER
                )
            except InputError as error:
                raise experiment.source.error(
                    ("what_if", name), f"the value {value} does not work. {error}"
                ) from None
            assert run.experiment is not None
            run.experiment.config.what_if = None
            variations[name].append(run)
    return variations


def run_variations(run: FinishedRun, variations: Variations, progress: bool | None) -> list[dict[str, Any]]:
    """Carry out the runs, and return an entry for each argument, with the one that matters most first.

    An entry has the argument's "name" and "present" value, and the results at its "low" and "high" value. Its "swing"
    is the range over which the saving moves, or the cost if there is no practice to compare with.
    """
    run_sweep([each for runs in variations.values() for each in runs], None, None, progress)
    decision = run.summary["decision"]
    entries = []
    for name, runs in variations.items():
        low, high = (_result_of(each, decision) for each in runs)
        figures = [
            figure for figure in (low["figure"], _figure_of(decision), high["figure"]) if figure is not None
        ]
        swing = max(figures, default=0) - min(figures, default=0)
        present = run.experiment.varied_arguments[name]
        entries.append({"name": name, "present": present, "low": low, "high": high, "swing": swing})
    return sorted(entries, key=lambda entry: -entry["swing"])


def _result_of(run: SweepRun, present: Mapping[str, Any]) -> dict[str, Any]:
    """Return the result of a run at another value of an argument: its saving or cost, and how today's list changes."""
    (value,) = run.values.values()
    if run.failure is not None:
        return {"value": value, "figure": None, "changes": None, "failure": run.failure}
    decision = read_summary(run.folder)["decision"]
    has_same_figure = (decision["saving"] is None) == (present["saving"] is None)
    figure = _figure_of(decision) if has_same_figure else None
    return {"value": value, "figure": figure, "changes": _changes_to_list(present, decision), "failure": None}


def _figure_of(decision: Mapping[str, Any]) -> float | None:
    figure: float | None = decision["cost"] if decision["saving"] is None else decision["saving"]["mean"]
    return figure


def _changes_to_list(present: Mapping[str, Any], other: Mapping[str, Any]) -> float | None:
    """Return how many of today's agents would get another action, at least. It is None if there is no list.

    The result is a share if the number of agents is unknown.
    """
    if present["today"] is None or other["today"] is None:
        return None
    other_rows = {row["state"]: row["gets"] for row in other["today"]["rows"]}
    changes = 0.0
    for row in present["today"]["rows"]:
        # An argument may change how many agents a state has. So compare the shares of them that get each action.
        before, after = row["gets"], other_rows.get(row["state"], row["gets"])
        scale = sum(before.values()) / sum(after.values())
        changes += sum(max(amount - scale * after.get(action, 0), 0) for action, amount in before.items())
    if present["n_agents"] is not None:
        return round(changes)
    return 0 if changes < _NEGLIGIBLE_SHARE else changes
