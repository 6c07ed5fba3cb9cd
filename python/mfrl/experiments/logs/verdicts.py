"""Cross-validates the solvers of an experiment on a fitted model, and adds a cautious solver where one is needed.

A policy may rely on *untried* pairs: states and actions that the log never shows together. If that changes its forecast
much, the run also solves the model without those pairs. That *cautious* solver stands before the original one in every
table, and `mfrl assign` takes its policy. The original policy is kept, as one that is worth a trial.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mfrl.experiments.config.solver_section import GAMES, Solver
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.folder import CAUTIOUS_SUFFIX
from mfrl.experiments.verdict.random_streams import REPORT_STREAM
from mfrl.experiments.verdict.solutions import Solutions
from mfrl.problems.statement.base import with_changes
from mfrl.records.cross_validate import Validation, leads_with_caution, validate
from mfrl.records.fit_evaluator import FitEvaluator
from mfrl.records.fitted import FittedModel, has_rows, spec_of
from mfrl.records.untried import cautious_model, names_of_pairs, untried_pairs
from mfrl.support.errors import DivergenceError
from mfrl.support.notes import collecting_warnings, warn
from mfrl.support.seeds import draw_key, stream


class LogVerdict(NamedTuple):
    """How one solver's policy fares on the log: its cross-validated cost, and what it relies on without evidence.

    Attributes:
        validation: its cross-validation, or None if there is none that belongs to its policy.
        untried: the names (state, action) of the untried pairs that its policy relies on.
        cautious: the verdict on its cautious solver, or None if it needs none.
    """

    validation: Validation | None
    untried: tuple[tuple[str, str], ...]
    cautious: "LogVerdict | None" = None


def fit_with_rows(experiment: Experiment) -> FittedModel | None:
    """Return the experiment's model if it is a fit that has the rows of its log, and otherwise None."""
    model = experiment.problem
    return model if has_rows(model) else None


def evaluator_for(experiment: Experiment, solver: Solver) -> FitEvaluator:
    # A feedback policy is averaged over all initial laws. An open-loop plan is for one, so only the first is judged.
    starts = experiment.starts[:1] if solver.plans_each_start else experiment.starts
    key = draw_key(stream(experiment.config.seed, REPORT_STREAM))
    # A policy is judged for the fewest agents that are evaluated, since `solve` has chosen it for those.
    n_agents = min(experiment.config.evaluate.n_agents, default=None)
    return FitEvaluator(starts, experiment.horizon, key, n_agents=n_agents)


def judge_by_the_log(experiment: Experiment, solutions: Solutions) -> dict[str, LogVerdict]:
    """Return the verdict on each solver that can be cross-validated, by its label."""
    fitted = fit_with_rows(experiment)
    if fitted is None:
        return {}
    return {
        solver.label: _judge(
            fitted, solver, solutions[solver.label][0].policy, evaluator_for(experiment, solver)
        )
        for solver in experiment.solvers
        if solver.method not in (*GAMES, "learn") and not solver.ignores_noise
    }


def _judge(fitted: FittedModel, solver: Solver, policy: Any, evaluator: FitEvaluator) -> LogVerdict:
    validation = None
    try:
        with collecting_warnings(UserWarning) as messages:
            model = with_changes(fitted, starts=evaluator.starts)
            solve = _as_solve_function(solver)
            validation = validate(model, solve, replace(evaluator, key=draw_key(evaluator.key)))
    except (ValueError, DivergenceError) as error:  # The rest of the run is still worth having.
        messages.append(f"it failed: {error}")
    for message in messages:
        warn(f"cross-validation of {solver.label}: {message}")

    untried = names_of_pairs(evaluator.relied_on(fitted, policy, untried_pairs(fitted)), spec_of(fitted))
    if validation is None or not solver.calls:
        return LogVerdict(validation, untried)
    if validation.cautious is not None and leads_with_caution(validation, fitted):
        cautious = LogVerdict(validation.cautious, validation.cautious.untried)
        return LogVerdict(validation, untried or validation.untried, cautious)
    if untried and not validation.untried:
        # The policies of both halves were cautious, so their figure does not belong to that of the whole log.
        return LogVerdict(None, untried, LogVerdict(validation, ()))
    return LogVerdict(validation, untried)


def _as_solve_function(solver: Solver) -> Callable[..., Any]:
    """Return a function that runs the configured solver on another model, as `cross_validate` does for each half.

    It ignores the seed that it is given, since the config's own is among the solver's keywords.
    """

    def solve(model: FittedModel, seed: int) -> Any:
        if not solver.calls:
            return solver.rule  # The user's own rule needs no solving.
        call = solver.calls[0]  # A functools.partial, whose one positional argument is the whole fit.
        return call.func(model, **call.keywords, progress=False)

    return solve


def cautious_solver(experiment: Experiment, solver: Solver) -> Solver:
    """Return a solver that makes the same calls as this one, on the model without its untried pairs."""
    model = solver.calls[0].args[0]
    restricted = cautious_model(model, untried_pairs(model))
    label = f"{solver.label} (cautious)"
    while label in [other.label for other in experiment.solvers]:
        label += "'"
    return replace(
        solver,
        label=label,
        stem=f"{solver.stem}.{CAUTIOUS_SUFFIX}",
        calls=[partial(call.func, restricted, **call.keywords) for call in solver.calls],
        cautious_of=solver.label,
    )
