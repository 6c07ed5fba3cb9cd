"""Builds the object "data" of `summary.json`, which says how far a model that was fitted to a log can be trusted.

A *log* is a table of each agent's state and action at each time, and `mfrl.fit` estimates a model's transitions from
it. The *logged policy* takes each action as often as the log does. A *pair* is a state with an action. The object has:

- counts of the data, and of the pairs that the log rarely or never shows;
- the actions whose effect is assumed;
- the log's own mean cost beside the fitted model's cost for the logged policy, which should be close;
- each solver's cross-validated cost, from `verdicts.py`;
- the columns from which the state was read, for `mfrl assign`.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from mfrl.decisions.log_columns import describe_columns
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.logs.verdicts import LogVerdict, evaluator_for, fit_with_rows
from mfrl.experiments.verdict.random_streams import REPORT_STREAM
from mfrl.experiments.verdict.solutions import Solutions
from mfrl.records.fitted import FittedModel, evidence_counts, inference_of, log_of, spec_of
from mfrl.records.replay import replay
from mfrl.support.checks import Bools
from mfrl.support.notes import warn
from mfrl.support.seeds import draw_key, stream

RARE_PAIR_THRESHOLD = 5  # A pair that the log shows fewer times than this is called rare.


def summarise_data(
    experiment: Experiment, solutions: Solutions, verdicts: dict[str, LogVerdict]
) -> dict[str, Any] | None:
    """Return the object "data", or None unless the experiment's model is a fit that has the rows of its log."""
    fitted = fit_with_rows(experiment)
    if fitted is None:
        return None
    has_running_cost = callable(fitted.cost) or np.any(fitted.cost)
    if not has_running_cost and fitted.terminal_cost is None:  # As in the file that `mfrl init --log` drafts.
        warn("every cost is 0, so all policies are alike. Fill in the cost in the model's file")

    log = log_of(fitted)
    log_cost = fit_cost = None
    if log.waits is None:  # Otherwise the log does not show what the steps between its rows cost.
        log_cost, fit_cost = replay(fitted, draw_key(stream(experiment.config.seed, REPORT_STREAM)))
    counts = evidence_counts(fitted)[estimated_pairs(fitted)]
    policies = []
    for solver in experiment.solvers:
        verdict = (
            verdicts.get(solver.label)
            if solver.cautious_of is None
            else verdicts[solver.cautious_of].cautious
        )
        if verdict is not None:
            policies.append(
                _summarise_policy(experiment, fitted, solver, solutions[solver.label][0].policy, verdict)
            )
    return {
        "agents": len(log.first_rows()),  # Each agent has one first row.
        "moves": len(log.transition_rows),  # The observed transitions.
        "longer_waits": int(log.transition_counts.counts[log.transition_counts.n_steps > 1].sum()),
        "pairs": counts.size,
        "unseen_pairs": int((counts == 0).sum()),
        "rare_pairs": int((counts < RARE_PAIR_THRESHOLD).sum()),
        "assumed": [fitted.actions[action] for action in assumed_actions(fitted)],
        "log_cost_per_step": log_cost,
        "fit_cost_per_step": fit_cost,
        "policies": policies,
        **describe_columns(log),
    }


def assumed_actions(fitted: FittedModel) -> list[int]:
    effects = inference_of(fitted).effects
    return [] if effects is None else sorted(effects.functions)


def estimated_pairs(fitted: FittedModel) -> Bools:
    """Return for which states and actions [S, A] the fit has to estimate the transitions from the log.

    It need not for a forbidden action, an action with an assumed effect, or a state that is known to be absorbing.
    """
    is_estimated = spec_of(fitted).mask.copy()
    is_estimated[:, assumed_actions(fitted)] = False
    is_estimated[list(inference_of(fitted).data.stated_absorbing())] = False
    return is_estimated


def _summarise_policy(
    experiment: Experiment, fitted: FittedModel, solver: Solver, policy: Any, verdict: LogVerdict
) -> dict[str, Any]:
    """Return one solver's entry of "policies".

    "mean" is the cross-validated cost, with its 90% interval from "low" to "high". "logged" is the logged policy's
    cost on the same terms, and "saving" has the "mean", "low" and "high" of what the policy saves against it within the
    budgets. These are None if there is no cross-validation. "rare_share" is the share of the policy's steps that are
    spent in rare pairs, where the fitted transitions are least certain.
    """
    is_rare_pair = evidence_counts(fitted) < RARE_PAIR_THRESHOLD
    entry: dict[str, Any] = {
        "solver": solver.label,
        **dict.fromkeys(("mean", "low", "high", "logged", "logged_stderr", "saving")),
        "rare_share": evaluator_for(experiment, solver).flow_mean(fitted, policy, is_rare_pair.astype(float)),
        "untried": verdict.untried,
        "cautious_of": solver.cautious_of,
    }
    if (validation := verdict.validation) is not None:
        entry["mean"] = validation.mean
        entry["low"] = validation.low
        entry["high"] = validation.high
        entry["logged"] = validation.logged.mean
        entry["logged_stderr"] = validation.logged.stderr
        assert validation.saving is not None
        entry["saving"] = asdict(validation.saving)
    return entry
