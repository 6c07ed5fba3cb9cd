"""Checks the [evaluate] table of a config against the model, and fills in its defaults.

A config is the TOML file that describes an experiment. Its [evaluate] table says from which initial laws (`starts`),
over how many steps (`horizon`) and with how many agents (`n_agents`) the solvers' policies are evaluated. The types of
these values have been checked already, but whether they suit the model has not. That is done here, before any solver
runs, mostly by calling the function that will later use the value and discarding the result.

A problem is either *finite* (it has S states, and a law is a vector of S shares) or *LQ* (linear-quadratic, with
continuous states). Inside `locator.errors_at(key)`, a ValueError or TypeError is reported at that key's line.
"""

from typing import Any

import numpy as np

from mfrl.experiments.config.error_location import ErrorLocator
from mfrl.experiments.config.schema import TODAY, Config, EvaluateSection
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.lq.model import LQModel, LQSimulator
from mfrl.problems.statement.base import FiniteProblem
from mfrl.records.fitted import has_rows, log_of
from mfrl.support.checks import Floats
from mfrl.support.laws import as_law
from mfrl.support.memory import require_memory

# The memory that this early check allows for each episode. The evaluation itself makes a stricter check.
_BYTES_PER_EPISODE = 24


def check_episodes_fit_memory(section: EvaluateSection, locator: ErrorLocator) -> None:
    """Raise an InputError if there are too many episodes to keep their costs in memory."""
    n_episodes = 0 if section.episodes is None else section.episodes
    with locator.errors_at(("evaluate", "episodes")):
        require_memory("the episodes' costs", _BYTES_PER_EPISODE * n_episodes, "Take fewer episodes.")


def check_lq_evaluation(
    section: EvaluateSection, problem: LQModel | LQSimulator, locator: ErrorLocator
) -> None:
    """Raise an InputError if the table has a setting that this LQ problem cannot use."""
    source = locator.source
    if section.starts is not None:
        raise source.error(("evaluate", "starts"), "an LQ problem has its own initial law; leave starts out")
    if isinstance(problem, LQSimulator) and (section.n_agents or section.horizon is not None):
        raise source.error(("evaluate",), "an LQSimulator has its own agents and horizon; leave them out")
    if isinstance(problem, LQModel):
        # An undiscounted model with noise has no finite cost without a horizon, and `cost` then raises an error.
        # Only the presence of a horizon matters for that, so one step stands for any number.
        trial_horizon = None if section.horizon is None else 1
        with locator.errors_at(("evaluate", "horizon")):
            problem.cost(0, 0, horizon=trial_horizon)
    if section.assignment is not None:
        raise source.error(("evaluate", "assignment"), "an LQ problem has no actions to assign; leave it out")


def prepare_finite_evaluation(
    config: Config, problem: FiniteProblem, locator: ErrorLocator, *, awaits_starts: bool
) -> Floats:
    """Check the config against a finite problem, and return the initial laws, with shape [number of starts, S].

    This fills in `evaluate.starts` and `evaluate.horizon`. With `awaits_starts`, the default starts will come from a
    solver, so those of the problem are not written into the config.
    """
    section = config.evaluate
    if config.repeats > 1:
        raise locator.source.error(
            ("repeats",), "repeats is for LQ problems; use mfrl sweep --seeds for this one"
        )
    starts = _read_starts(section, problem, locator, awaits_starts=awaits_starts)
    with locator.errors_at(("evaluate", "horizon")):
        section.horizon = _evaluation_horizon(config, problem)
    with locator.errors_at(("evaluate", "n_agents")):
        for n_agents in section.n_agents:
            dynamics_of(problem).with_agents(n_agents)
    with locator.errors_at(("evaluate", "assignment")):
        dynamics_of(problem, None, section.assignment)
    _check_report_target(config, problem, locator)
    return starts


def _read_starts(
    section: EvaluateSection, problem: FiniteProblem, locator: ErrorLocator, *, awaits_starts: bool
) -> Floats:
    """Return the initial laws as an array, and leave them in the table as lists of numbers."""
    laws: list[Any]
    if section.starts is not None:
        laws = section.starts
    else:
        laws = problem.starts.tolist()
        if not awaits_starts:
            section.starts = laws
    with locator.errors_at(("evaluate", "starts")):
        starts = np.array([_read_start(f"starts[{index}]", law, problem) for index, law in enumerate(laws)])
    if not all(isinstance(law, list) for law in laws):
        # Some are tables by state name, as {S = 0.9, I = 0.1}, or a word.
        section.starts = starts.tolist()
    return starts


def _read_start(name: str, law: Any, problem: FiniteProblem) -> Floats:
    if law != TODAY:
        return as_law(name, law, problem.states)
    if not has_rows(problem):
        raise ValueError(
            f"{TODAY!r} stands for the states with which a log ends, and this model is not fitted to one"
        )
    counts = log_of(problem).final_counts()
    return np.asarray(counts / counts.sum())


def _evaluation_horizon(config: Config, problem: FiniteProblem) -> int | None:
    """Return the number of steps to evaluate, or None for the long-run average cost.

    It is the first that exists of: `evaluate.horizon`; the first horizon that a solver is given; and the number of
    steps after which the problem's costs end or are discounted to a negligible size.
    """
    horizon = config.evaluate.horizon
    solver_horizons = [solver["horizon"] for solver in config.solver if "horizon" in solver]
    if horizon is None and solver_horizons:
        horizon = solver_horizons[0]
    objective = dynamics_of(problem).objective
    if horizon is None and objective.is_average:
        return None
    return objective.run_length(horizon)


def _check_report_target(config: Config, problem: FiniteProblem, locator: ErrorLocator) -> None:
    """Check that `report.target`, which a figure draws beside the evaluated laws, is a law, and store it as a list."""
    report = config.report
    if report.target is None:
        return
    with locator.errors_at(("report", "target")):
        target = as_law("target", report.target, problem.states)
    if isinstance(report.target, dict):
        report.target = target.tolist()


def horizon_or_whole_future(problem: object, horizon: int | None) -> int | None:
    """Return `horizon`, or None if it equals the default that is filled in above, which means the whole future.

    That default is the number of steps after which nothing counts. A saved config has the number, and must give the
    same results as the original config, which had no horizon.
    """
    if isinstance(problem, FiniteProblem) and horizon == dynamics_of(problem).objective.length:
        return None
    return horizon
