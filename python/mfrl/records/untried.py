"""Finds the states and actions that a policy relies on and that its log never shows, and makes a model without them.

`fit` gives such an *untried pair* the transitions of similar ones. That is right if an action does the same everywhere,
as replacing an engine does. It can be badly wrong if the log was kept by a rule: where worn machines were always
repaired, nothing shows that they break if they run on. The data cannot tell the two cases apart. So both answers are
given: the policy that borrows, and a *cautious* one that keeps to what the log shows.

In a state where no action was tried, all stay allowed and none counts as untried. An action with an assumed effect
counts as tried wherever the idle action was. The formula of a model from `calibrate` covers all pairs.

Romain Laroche, Paul Trichelair and Rémi Tachet des Combes (2019), "Safe Policy Improvement with Baseline
Bootstrapping", Proceedings of the 36th International Conference on Machine Learning.

Array axes: S states, A actions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfrl.problems.constraints.budgets import read_budgets
from mfrl.problems.dynamics.derived import averaged_over_shocks
from mfrl.problems.dynamics.interface import mean_field_of
from mfrl.problems.dynamics.mdp import arguments_at_uniform_law
from mfrl.problems.spec import Spec
from mfrl.problems.statement.base import with_changes
from mfrl.records.fitted import FittedModel, evidence_counts, spec_of, with_spec
from mfrl.support.checks import Bools, Floats, read_only
from mfrl.support.labels import by_names, pair_axes

_LONGEST_LOOKAHEAD = 1000  # In steps, for the size of the penalty.


def untried_pairs(fitted: FittedModel) -> Bools:
    """Return which actions [S, A] the log never shows in a state, although it shows other actions there."""
    spec = spec_of(fitted)
    if fitted.parameters:  # Only `calibrate` gives a model parameters.
        return np.zeros(spec.kernel_shape, bool)
    is_tried = spec.mask & (evidence_counts(fitted) > 0)
    return np.asarray(spec.mask & ~is_tried & is_tried.any(axis=1, keepdims=True))


def cautious_model(model: FittedModel, is_untried: Bools) -> FittedModel:
    """Return a copy of the model in which the untried pairs are forbidden.

    Some may have to stay allowed. If broken machines were always repaired, and the budget cannot repair them all, then
    some must wait. States that the planner cannot tell apart may also have no tried action in common. Those pairs are
    penalised instead. So are the forbidden ones if the cost is an array, for a solver that ignores `allowed`.
    """
    spec = spec_of(model)
    if spec.n_stocks:  # A policy that keeps track of a stock runs only where the same actions can use it.
        return penalised_model(model, is_untried)
    is_untried_in_group = np.zeros(spec.kernel_shape, bool)
    np.logical_or.at(is_untried_in_group, spec.groups, is_untried)
    allowed = spec.mask & ~is_untried_in_group[spec.groups]
    allowed = np.where(allowed.any(axis=1, keepdims=True), allowed, spec.mask)
    try:
        cautious_spec = _with_allowed(spec, allowed)
    except ValueError:
        assert spec.budgets is not None
        # These kernels keep the budgets at every law.
        cautious_spec = _with_allowed(spec, allowed | (spec.budgets.safe > 0).any(axis=0))
    if not callable(model.cost) or (is_untried & cautious_spec.mask).any():
        model = penalised_model(model, is_untried)
    return with_spec(model, cautious_spec)


def penalised_model(model: FittedModel, is_untried: Bools) -> FittedModel:
    """Return a copy of the model in which the untried pairs cost so much that a policy takes them only if it must."""
    spec = spec_of(model)
    dynamics = averaged_over_shocks(mean_field_of(model, ""))
    costs = dynamics.functions.costs(*arguments_at_uniform_law(dynamics))  # [regimes, S, A]
    spread = float(np.ptp(costs[:, spec.mask]))
    if spec.horizon is not None:
        uniform_law = np.full((1, model.n_states), 1 / model.n_states)
        spread += float(np.ptp(dynamics.functions.terminal_costs(uniform_law)))
    # This is more than any one action can save over all the steps that count.
    penalty = np.where(is_untried, 2 * (spread or 1) * min(spec.objective.lookahead, _LONGEST_LOOKAHEAD), 0.0)
    if callable(model.cost):
        return with_changes(model, cost=_PenalisedCost(model.cost, penalty, spec))
    return with_changes(model, cost=np.where(spec.mask, costs[0], 0) + penalty)


def _with_allowed(spec: Spec, allowed: Bools) -> Spec:
    """Return the spec with fewer allowed actions. Raise a ValueError if the budgets cannot be kept with those."""
    given = () if spec.budgets is None else spec.budgets.given
    budgets = read_budgets(given, spec.states, spec.actions, allowed, spec.groups)
    return replace(spec, allowed=read_only(allowed), budgets=budgets)


@dataclass(frozen=True, eq=False)
class _PenalisedCost:
    """A user's cost function, with a penalty [S, A] added to its result."""

    cost: Callable[..., Any]
    penalty: Floats
    spec: Spec

    def __call__(self, *arguments: Any) -> Floats:
        costs = by_names("cost", self.cost(*arguments), pair_axes(self.spec.states, self.spec.actions))
        return np.asarray(np.asarray(costs, float) + self.penalty)


def names_of_pairs(pairs: Bools, spec: Spec) -> tuple[tuple[str, str], ...]:
    """Return (state, action) for each of the pairs that are marked in an array [S, A]."""
    return tuple((spec.states[state], spec.actions[action]) for state, action in np.argwhere(pairs).tolist())
