"""Carries out `mfrl run`: an experiment, the further runs that answer "what if?", and the report on all of them."""

from pathlib import Path

from mfrl.experiments.experiment import Experiment
from mfrl.experiments.finished_run import FinishedRun
from mfrl.experiments.folder import REPORT, WHAT_IF, write_json
from mfrl.experiments.runner import Summary, run_experiment
from mfrl.experiments.what_if.arguments import plan_variations, run_variations
from mfrl.experiments.what_if.budgets import summarise_budgets
from mfrl.support.notes import silencing_warnings


def run_with_report(
    experiment: Experiment, folder: Path, *, resume: bool, overwrite: bool, progress: bool | None
) -> Summary:
    """Run the experiment and write its report. Return the summary. The arguments are those of `run_experiment`."""
    is_done = resume and (folder / REPORT).exists()
    # This builds the model at each low and high value, so that a bad one is refused before any solving.
    variations = {} if is_done else plan_variations(experiment, folder)

    def report(run: FinishedRun) -> None:
        from mfrl.experiments.report.page import write_report  # Matplotlib is slow to import.

        arguments = run_variations(run, variations, progress)
        with experiment.locator.errors_at(("report",)), silencing_warnings():
            run.what_if.update(budgets=summarise_budgets(run), arguments=arguments)
            write_json(folder / WHAT_IF, run.what_if)
            write_report(run, folder)

    return run_experiment(
        experiment, folder, resume=resume, overwrite=overwrite, report=report, progress=progress
    )
