"""Finds what the recommended policy does today, for the report's first table and for `todays-rule.csv`.

Today's agents are those of the experiment's first start (initial law). But a model that was fitted to a log may have no
start of its own, or one that is the log's beginning. Such a start is *stale*, and today's agents are then those that
the log ends with, unless the policy has a horizon and so belongs to its start.

Array axes: S states and A actions.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfrl._core import native
from mfrl.decisions.explain import Explanation, explain
from mfrl.decisions.ranking import benefits_over_default, default_actions
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.logs.verdicts import fit_with_rows
from mfrl.policies.actor import as_actor
from mfrl.policies.observation import ObservationArrays
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.dynamics.rounding import round_counts
from mfrl.problems.spec import Spec
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.population import model_of
from mfrl.records.fitted import log_of
from mfrl.support.checks import Bools, Floats, Ints
from mfrl.support.files import write_csv
from mfrl.support.notes import silencing_warnings
from mfrl.support.seeds import draw_key, stream

# The benefits are left out for a model with more pairs of state and action, since no table could show them.
_MOST_EXPLAINED_PAIRS = 60
# A smaller share of a state's agents is put down to a solver's rounding.
_NEGLIGIBLE_SHARE = 1e-4


class Today(NamedTuple):
    """What a policy does in the first step.

    Attributes:
        law, kernel: [S] and [S, A].
        has_stale_start: whether the first start is stale, as the top of this file explains.
        is_from_log: whether the law is that of the log's end, and not the first start.
        regime: the regime that is taken to hold, which is the likeliest first one.
        counts: [S, A], the agents who get each action from `mfrl assign` by default. None if their number is unknown.
        explanation: the benefits of the actions, or None.
    """

    spec: Spec
    law: Floats
    kernel: Floats
    has_stale_start: bool
    is_from_log: bool
    regime: int
    counts: Ints | None
    explanation: Explanation | None

    @property
    def benefits(self) -> Floats | None:
        """What each action saves against its state's default, [S, A], or None."""
        return None if self.explanation is None else benefits_over_default(self.spec, self.explanation)


def find_today(experiment: Experiment, policy: Any, n_agents: int | None, *, with_benefits: bool) -> Today:
    """Return what the policy does today, with so many agents."""
    dynamics = dynamics_of(model_of(experiment.problem))
    spec = dynamics.spec
    actor = as_actor(policy, spec, steps=1)
    law = experiment.starts[0]
    final_law = _law_in_place_of_stale_start(experiment)
    is_from_log = final_law is not None and actor.horizon is None
    if final_law is not None and is_from_log:
        law = final_law
    state_counts = None if n_agents is None else native.nearest_counts(law[None], n_agents)
    if state_counts is not None:
        law = state_counts[0] / state_counts.sum()

    regime = int(dynamics.first_regimes.argmax())
    times = np.zeros(1, np.int64)
    spent = spec.as_spent(None, times)
    rng = stream(0, 0)  # These are the random numbers of `mfrl assign` for its default seed and step.
    kernels = actor.act(ObservationArrays(law[None], times, np.array([regime]), spent=spent), rng)
    counts = None
    if state_counts is not None:
        counts = round_counts(
            spec, state_counts, kernels, draw_key(rng), spec.remaining_budgets(times, spent)
        )[0]
    explanation = _explanation(model_of(experiment.problem), policy, law, regime) if with_benefits else None
    return Today(spec, law, kernels[0], final_law is not None, is_from_log, regime, counts, explanation)


def _law_in_place_of_stale_start(experiment: Experiment) -> Floats | None:
    """Return the law with which the model's log ends, if that should replace the experiment's first start.

    It should if the start is uniform or the log's beginning, and differs from it. Otherwise return None.
    """
    fitted = fit_with_rows(experiment)
    if fitted is None:
        return None
    start, log = experiment.starts[0], log_of(fitted)
    first_counts = np.bincount(log.states[log.first_rows()], minlength=len(start))
    is_stale = np.ptp(start) == 0 or np.allclose(start, first_counts / first_counts.sum())
    final_counts = log.final_counts()
    final_law = final_counts / final_counts.sum()
    return final_law if is_stale and not np.allclose(start, final_law) else None


def _explanation(model: object, policy: Any, law: Floats, regime: int) -> Explanation | None:
    """Explain the policy, or return None if the model is a black box or large, or if the result is in doubt."""
    if not isinstance(model, FiniteModel) or model.n_states * model.n_actions > _MOST_EXPLAINED_PAIRS:
        return None
    try:
        with silencing_warnings() as doubts:
            explanation = explain(model, policy, law, regime=regime)
    except ValueError:
        # The model's functions may have no derivative here. The rest of the report is still sound.
        return None
    return None if doubts or np.isinf(explanation.benefit).any() else explanation


def summarise_today(today: Today, is_untried: Bools | None) -> dict[str, Any]:
    """Return, in a form that JSON can hold, which actions the agents of each state get today.

    A row's "gets" has the agents who get each action: their number, or if that is unknown their share of all. Its
    "benefit" and "use" are those of each action but the state's "default", for one agent. The use is that of the only
    budget, beyond the default's. "guessed" lists the actions whose benefit rests on a pair that `is_untried` in the
    log.
    """
    spec = today.spec
    defaults = default_actions(spec)
    budgets = spec.budgets
    benefits = today.benefits
    if today.counts is None:
        amounts: Any = today.law[:, None] * np.where(today.kernel > _NEGLIGIBLE_SHARE, today.kernel, 0)
    else:
        amounts = today.counts

    rows = []
    for state in np.flatnonzero(amounts.any(axis=1)).tolist():
        row: dict[str, Any] = {
            "state": spec.states[state],
            "gets": {
                name: amount
                for name, amount in zip(spec.actions, amounts[state].tolist(), strict=True)
                if amount
            },
            "default": spec.actions[defaults[state]],
        }
        if spec.axes is not None:
            levels = np.unravel_index(state, [len(names) for _, names in spec.axes])
            row["levels"] = {
                axis: names[level] for (axis, names), level in zip(spec.axes, levels, strict=True)
            }
        others = [action for action in np.flatnonzero(spec.mask[state]).tolist() if action != defaults[state]]
        if benefits is not None:
            row["benefit"] = {spec.actions[action]: float(benefits[state, action]) for action in others}
            if is_untried is not None:
                is_guess = is_untried[state] | is_untried[state, defaults[state]]
                row["guessed"] = [spec.actions[action] for action in others if is_guess[action]]
            if budgets is not None and len(budgets.names) == 1:
                usage = budgets.scales[0] * (
                    budgets.usage[0, state] - budgets.usage[0, state, defaults[state]]
                )
                row["use"] = {spec.actions[action]: float(usage[action]) for action in others}
        rows.append(row)
    return {
        "has_stale_start": today.has_stale_start,
        "is_from_log": today.is_from_log,
        "regime": today.regime if spec.has_regimes else None,
        "rows": rows,
    }


def write_rule(path: Path, today: Today) -> None:
    """Write today's rule as a CSV file, with a line for each state and each of its allowed actions."""
    spec = today.spec
    benefits = today.benefits
    lines = []
    for state, action in np.argwhere(spec.mask).tolist():
        count = None if today.counts is None else int(today.counts[state, action])
        benefit = None if benefits is None else float(benefits[state, action])
        shares = [round(float(share), 9) for share in (today.law[state], today.kernel[state, action])]
        lines.append([spec.states[state], spec.actions[action], *shares, count, benefit])
    write_csv(path, ["state", "action", "share_in_state", "probability", "agents", "benefit"], lines)
