"""`cross_validate`, which estimates what a policy that was chosen on a fitted model will really cost.

A policy looks too good on the fit that it was optimised for, because it exploits the fit's errors. Two-fold
cross-validation avoids that bias:

1. Split the log's agents at random into two halves, and fit the model to each.
2. Choose a policy on each half's model.
3. Evaluate each policy on the *other* half's model, and on random draws of that model for a standard error.

The estimate is the mean of the two costs. The interval is built around three central values: that mean; the mean over
the draws; and the mean moved towards the cost of the *logged policy*, which takes each action as often as the log's
agents did in that state. It is moved by the share of the policies' steps that fall on states and actions which the
other half hardly saw. A model from `calibrate` has only the first two values. The interval runs from the least to the
greatest of them, and a multiple of the standard error is added on both sides.

The *saving* is the logged policy's cost on the same two halves, kept within the budgets, less that estimate. Both costs
have much the same error, so its standard error is that of their *paired* difference, on the same draws of the whole
log's model. Its interval allows for the share on hardly seen states and actions in both directions, and reaches halfway
to the saving on that model. `bench/intervals.py` measures how often both intervals hold.

If the policies rely on states and actions that the log never shows, steps 2 and 3 are done again without those, for a
*cautious* verdict. See `untried.py`.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfrl.evaluation.estimate import Estimate
from mfrl.policies.base import Policy
from mfrl.records.fit_evaluator import N_MODEL_DRAWS, FitEvaluator, UncertainCost
from mfrl.records.fitted import (
    FittedModel,
    evidence_counts,
    inference_of,
    log_of,
    refitted,
    spec_of,
    without_budgets,
)
from mfrl.records.log_warnings import describe_pairs
from mfrl.records.untried import cautious_model, names_of_pairs, penalised_model, untried_pairs
from mfrl.solvers.solve import solve
from mfrl.support.checks import require_function
from mfrl.support.digits import in_digits
from mfrl.support.laws import as_law
from mfrl.support.notes import collecting_warnings, silencing_warnings, warn
from mfrl.support.seeds import Seed, draw_key, stream
from mfrl.support.status import GAP_SIGMAS

# The 95% quantile of Student's t for a standard error from `N_MODEL_DRAWS` draws. It gives a two-sided 90% interval.
_T_QUANTILE = 1.73

_LARGE_GUESSED_SHARE = 0.3  # Above this, the user is warned. See `_guessed_share`.
_LARGE_DIFFERENCE = 0.02  # The cautious verdict leads if it differs from the other by this share of its cost.
_RELATIVE_ROUNDING = 1e-9  # Two costs that are this close count as equal.

# The random streams of the call's key. `FitEvaluator` uses the streams 3 to 5.
_SPLIT_STREAM = 0
_REFIT_STREAM = 1
_SOLVER_STREAM = 2


# A policy that was chosen on one half of the agents, with the model of the other half.
Fold = tuple[Policy, FittedModel]


class _Practice(NamedTuple):
    """The logged policy, kept within the budgets, against which a saving is measured.

    Attributes:
        fitted, draws: the model of the whole log, and draws from it.
        on_the_fit: its cost on those.
        on_the_halves: its mean cost on the models of the two halves.
    """

    fitted: FittedModel
    draws: list[FittedModel]
    on_the_fit: UncertainCost
    on_the_halves: float


@dataclass(frozen=True, repr=False)
class Interval:
    """An estimated cost or saving, `mean`, and its 90% confidence interval from `low` to `high`."""

    mean: float
    low: float
    high: float

    def __repr__(self) -> str:
        return f"Interval(mean={self.mean:.6g}, low={self.low:.6g}, high={self.high:.6g})"


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """The result of `cross_validate`, whose docstring has an example.

    Attributes:
        policies: the two policies, each chosen on one half of the agents.
        mean: their estimated real cost, on average.
        low, high: a 90% interval for that cost.
        logged: for comparison, the cost on the fit of the policy that the log itself followed.
        untried: the (state, action) names that the policies rely on, and that the log never shows.
        cautious: the same kind of verdict for policies that take only tried actions, or None if `untried` is empty.
        saving: what the policies save against the logged policy, if that is made to keep the budgets. It is None only
            in a pickle from an earlier release.
    """

    policies: tuple[Policy, ...]
    mean: float
    low: float
    high: float
    logged: Estimate
    untried: tuple[tuple[str, str], ...] = ()
    cautious: Validation | None = None
    saving: Interval | None = None

    def __repr__(self) -> str:
        fields = f"mean={self.mean:.6g}, low={self.low:.6g}, high={self.high:.6g}, logged={self.logged!r}"
        if self.saving is not None:
            fields += f", saving={self.saving!r}"
        if self.untried:
            fields += f", untried={reprlib.repr(self.untried)}"
        if self.cautious is not None:
            fields += f", cautious={self.cautious!r}"
        return f"Validation({fields})"


def cross_validate(
    fitted: FittedModel,
    solver: Callable[..., Any] = solve,
    *,
    mu0: ArrayLike | None = None,
    horizon: int | None = None,
    seed: Seed = None,
) -> Validation:
    """Estimate the real cost of a policy chosen on a log, by choosing on half of its agents and testing on the others.

    A fit flatters the policy that was chosen on it, and this estimate does not. The policy from the whole log tends to
    cost a little less than those from its halves. The interval allows for sampling error alone: it cannot see a cause
    that the log left out.

    Nor can it see what follows an action in a state where the log never tried it. If the policies rely on such a pair,
    the result also has a `.cautious` verdict on policies that do not. Trust that one where the two differ.

    Args:
        fitted: a model from `fit` or `calibrate`.
        solver: `solver(model, seed=)` returns a solution, which has a `.policy`.
        mu0: the initial law. By default the cost is the mean over the model's `starts`.
        horizon: as in `evaluate`.
        seed: for the split, the solver and the draws.

    Returns:
        A result with the two `.policies`, their `.mean` cost, its 90% interval from `.low` to `.high`, and the
        `Estimate` `.logged` for the policy that the log followed. `.saving` has the `.mean`, `.low` and `.high` of
        what they save against that policy, kept within the budgets. `.untried` has the names (state, action) of the
        pairs that the policies rely on and that the log never shows. If there are any, `.cautious` is a result of the
        same kind for policies that avoid them, and otherwise it is None.

    Example:
        The log's machines were replaced at random. A policy that is chosen on the log is clearly cheaper.

        >>> import mfrl
        >>> transition = [[[0.7, 0.3], [1, 0]], [[0, 1], [1, 0]]]
        >>> model = mfrl.FiniteModel(["good", "worn"], ["keep", "replace"], transition, [[0, 2], [1, 2]], discount=0.9)
        >>> log = mfrl.simulate_agents(model, [[0.5, 0.5]] * 2, [1, 0], n_agents=200, horizon=20, seed=0)
        >>> result = mfrl.cross_validate(mfrl.fit(model, log), mu0=[1, 0], seed=0)
        >>> round(result.mean), round(result.logged.mean)
        (4, 11)
        >>> result.low < result.mean < result.high < result.logged.mean
        True
        >>> result.saving.low > 0
        True
    """
    if not isinstance(fitted, FittedModel):
        raise TypeError(f"fitted must come from fit or calibrate, and is a {type(fitted).__name__}")
    require_function("solver", solver)
    starts = fitted.starts if mu0 is None else as_law("mu0", mu0, fitted.states)[None]
    return validate(fitted, solver, FitEvaluator(starts, horizon, draw_key(seed)))


def validate(fitted: FittedModel, solver: Callable[..., Any], evaluator: FitEvaluator) -> Validation:
    """Cross-validate policies on a log, with the evaluator's settings, such as its number of agents."""
    key = evaluator.key
    halves = log_of(fitted).halves(stream(key, _SPLIT_STREAM))

    undetermined = [repr(name) for name, stderr in fitted.parameter_stderr.items() if math.isinf(stderr)]
    if undetermined:
        warn(f"the interval leaves out what the log cannot determine: {', '.join(undetermined)}")

    models = [refitted(fitted, half, stream(key, _REFIT_STREAM, index)) for index, half in enumerate(halves)]
    logged, practice = _costs_of_logged_policy(fitted, models, evaluator)
    # The first policy is judged by the second half. The whole log has used the draws of the set 0.
    test_models = models[::-1]
    test_draws = [evaluator.draws_of(model, draw_set) for draw_set, model in enumerate(test_models, start=1)]
    solver_seeds = stream(key, _SOLVER_STREAM).integers(2**31, size=2).tolist()
    is_untried = untried_pairs(fitted)

    def verdict_on(training_models: list[FittedModel]) -> Validation:
        policies = tuple(
            _policy_of(solver(model, seed=solver_seed))
            for model, solver_seed in zip(training_models, solver_seeds, strict=True)
        )
        folds = list(zip(policies, test_models, strict=True))
        # A policy is evaluated far more quickly under the very limits that it was made for.
        under_own_limits = replace(
            evaluator, spec=None if training_models is models else spec_of(training_models[0])
        )
        cost, saving = _cost_and_saving(folds, test_draws, practice, under_own_limits)
        relied_on = [evaluator.relied_on(test_model, policy, is_untried) for policy, test_model in folds]
        untried = names_of_pairs(relied_on[0] | relied_on[1], spec_of(fitted))
        return Validation(policies, cost.mean, cost.low, cost.high, logged, untried, saving=saving)

    verdict = verdict_on(models)
    if not verdict.untried:
        return verdict
    try:
        with collecting_warnings(UserWarning) as notes:
            cautious = verdict_on([cautious_model(model, is_untried) for model in models])
    except ValueError:  # A user's solver may not cope with forbidden actions.
        with collecting_warnings(UserWarning) as notes:
            cautious = verdict_on([penalised_model(model, is_untried) for model in models])
    verdict = replace(verdict, cautious=cautious)
    _warn_of_untried_pairs(verdict, cautious, notes, fitted)
    return verdict


def _warn_of_untried_pairs(
    verdict: Validation, cautious: Validation, notes: list[str], fitted: FittedModel
) -> None:
    """Warn if the cross-validated cost rests on actions in states where the log never shows them.

    `cautious` is the result for policies that avoid those, and `notes` are the warnings that arose for it.
    """
    if leads_with_caution(verdict, fitted):
        warn(
            f"the chosen policies rely on {describe_pairs(verdict.untried)}, which the log never shows. So their cost "
            f"of {in_digits(verdict.mean, 4)} rests on a guess, and needs a trial. Cautious policies, which avoid that "
            f"where they can, cost {in_digits(cautious.mean, 4)}"
        )
        for note in notes:
            warn(f"for the cautious policies, {note}")
    if cautious.untried:
        warn(
            f"even the cautious policies rely on {describe_pairs(cautious.untried)}, which the log never shows, so "
            "their cost is partly a guess too. The model's limits or the solver leave them no choice"
        )


def leads_with_caution(verdict: Validation, fitted: FittedModel) -> bool:
    """Return whether to recommend the cautious policies, which keep to what the log has tried.

    They are recommended if their cost differs much from that of the others, or if the others rely on an action that
    the log shows in no state at all.
    """
    if verdict.cautious is None:
        return False
    unseen_actions = np.compress(inference_of(fitted).unseen_actions(), fitted.actions).tolist()
    if any(action in unseen_actions for _, action in verdict.untried):
        return True
    return abs(verdict.mean - verdict.cautious.mean) > _LARGE_DIFFERENCE * abs(verdict.cautious.mean)


def _cost_and_saving(
    folds: list[Fold], test_draws: list[list[FittedModel]], practice: _Practice, evaluator: FitEvaluator
) -> tuple[Interval, Interval]:
    """Return the cross-validated cost of the policies, and their saving against the logged policy, with intervals."""
    costs = [
        evaluator.cost_with_uncertainty(test_model, policy, draws)
        for (policy, test_model), draws in zip(folds, test_draws, strict=True)
    ]
    _warn_of_exceeded_caps(folds, evaluator)
    # Only `calibrate` gives a model `parameters`. Its formula also covers states and actions that were hardly seen.
    is_calibrated = bool(practice.fitted.parameters)
    guessed_share = 0.0 if is_calibrated else _guessed_share(folds, evaluator)

    mean = float(np.mean([cost.cost for cost in costs]))
    saving = practice.on_the_halves - mean
    guessed_saving = guessed_share * saving
    shift_of_draws = float(np.mean([cost.model_errors for cost in costs]))
    # The standard errors are averaged, and not reduced by √2. Each half chose what the other tests, and both borrow
    # from similar states in the same way, so their errors need not cancel.
    stderr = float(np.mean([cost.stderr for cost in costs]))
    # As far as the policies' costs rest on guesses, they may be no better than the logged policy.
    cost_interval = _interval(mean, [shift_of_draws, guessed_saving], stderr)

    return cost_interval, _saving_with_interval(saving, guessed_saving, folds, practice, evaluator)


def _saving_with_interval(
    saving: float, guessed_saving: float, folds: list[Fold], practice: _Practice, evaluator: FitEvaluator
) -> Interval:
    """Return the interval around the cross-validated `saving`, of which `guessed_saving` rests on guesses."""
    with silencing_warnings():
        on_the_fit = [
            practice.on_the_fit.minus(
                evaluator.cost_with_uncertainty(practice.fitted, policy, practice.draws)
            )
            for policy, _ in folds
        ]
    stderr = math.sqrt(np.mean([difference.stderr**2 for difference in on_the_fit]))
    # A half's prior makes the actions look more alike than they are, and the whole fit flatters the policies that its
    # halves chose. So the truth tends to lie between the two.
    halfway_to_the_fit = (float(np.mean([difference.cost for difference in on_the_fit])) - saving) / 2
    return _interval(saving, [halfway_to_the_fit, guessed_saving, -guessed_saving], stderr)


def _interval(mean: float, shifts: list[float], stderr: float) -> Interval:
    """Return an interval that covers the mean moved by any of the `shifts`, and allows for its standard error."""
    margin = _T_QUANTILE * stderr
    return Interval(mean, mean + min(0, *shifts) - margin, mean + max(0, *shifts) + margin)


def _costs_of_logged_policy(
    fitted: FittedModel, halves: list[FittedModel], evaluator: FitEvaluator
) -> tuple[Estimate, _Practice]:
    """Return the logged policy's cost as it was, and its costs within the budgets. Warn if they differ."""
    policy = fitted.logged_policy
    draws = evaluator.draws_of(fitted, draw_set=0)
    ignoring_budgets = replace(evaluator, spec=spec_of(without_budgets(fitted)))
    as_logged = ignoring_budgets.cost_with_uncertainty(fitted, policy, draws)
    with silencing_warnings():
        has_budgets = spec_of(fitted).budgets is not None
        within_budgets = evaluator.cost_with_uncertainty(fitted, policy, draws) if has_budgets else as_logged
        on_the_halves = float(np.mean([evaluator.cost(half, policy) for half in halves]))

    # Under common noise, one of the two costs may be exact and the other sampled.
    sampling_error = GAP_SIGMAS * within_budgets.minus(as_logged).noise_errors.std(ddof=1)
    tolerance = as_logged.stderr + sampling_error + _RELATIVE_ROUNDING * abs(as_logged.cost)
    if abs(within_budgets.cost - as_logged.cost) > tolerance:
        warn(
            f"the logged policy does not keep the model's budgets. Its cost of {in_digits(as_logged.cost, 4)} is as it "
            f"was logged; made to keep them, it costs {in_digits(within_budgets.cost, 4)}"
        )
    estimate = Estimate(as_logged.cost, as_logged.stderr, N_MODEL_DRAWS)
    return estimate, _Practice(fitted, draws, within_budgets, on_the_halves)


def _warn_of_exceeded_caps(folds: list[Fold], evaluator: FitEvaluator) -> None:
    exceeded: set[str] = set()
    for policy, test_model in folds:
        exceeded |= evaluator.exceeded_caps(test_model, policy)
    if exceeded:
        names = ", ".join(map(repr, sorted(exceeded)))
        warn(
            f"on the agents that judge them, the chosen policies exceed the cap {names}, and "
            "their cost has no price for that. Solve with a lower limit, to leave room for the fit's error"
        )


def _guessed_share(folds: list[Fold], evaluator: FitEvaluator) -> float:
    """Return the share of the policies' steps whose outcome the test models guess, and warn if it is large.

    A state and action that the test half saw n times count as a guess to the extent 1 / (1 + n). `flow_mean` averages
    that over the agents and steps under the policy, with the steps weighted as in the cost.
    """
    shares = []
    for policy, test_model in folds:
        is_guessed = 1 / (1 + evidence_counts(test_model))
        shares.append(evaluator.flow_mean(test_model, policy, is_guessed))
    share = float(np.mean(shares))
    if share > _LARGE_GUESSED_SHARE:
        warn(
            f"about {share:.0%} of the chosen policies' flow rests on states and actions that the judging agents "
            "hardly met, so even the interval is a guess. Log more agents, or try the policy on a few"
        )
    return share


def _policy_of(solution: Any) -> Any:
    if not hasattr(solution, "policy"):
        raise TypeError(
            f"solver must return a solution, which has a .policy, not a {type(solution).__name__}"
        )
    return solution.policy
