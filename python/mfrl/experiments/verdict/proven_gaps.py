"""Adds a proven optimality gap to each result of an experiment on a convex model.

A model is convex if its transitions do not depend on the law, and the population's cost is convex in the joint law of
states and actions. For such a model, `mfrl.bound` proves a lower bound on the cost of every policy from a given start.
A policy's *gap* is its true cost minus that bound, so no other policy can save more than the gap.

The bound is computed for the mean field. It normally holds for N agents too: the mean field can imitate their average
flow, which by convexity costs no more than they do.

A *cap* is a limit on the population's law. A policy that exceeds one could cost less than the bound, and gets no gap.
"""

import math
from dataclasses import replace

from mfrl.experiments.experiment import Experiment
from mfrl.experiments.verdict.random_streams import BOUND_STREAM
from mfrl.experiments.verdict.row import Row
from mfrl.experiments.verdict.solutions import Solutions, solution_for
from mfrl.problems.constraints.budgets import BudgetWarning
from mfrl.problems.dynamics.interface import mean_field_of
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.problems.statement.finite import FiniteModel
from mfrl.solvers.planning.bound import Bound, bound
from mfrl.solvers.planning.convexity import Obstacle, why_no_bound
from mfrl.support.notes import collecting_warnings
from mfrl.support.seeds import stream

_MARGIN_STDERRS = 3  # A reported bound is lowered, and a gap is raised, by this many standard errors.

# A gap contradicts the claim of convexity if it is negative by more than the sum of these two allowances.
_CONTRADICTION_STDERRS = 2
_TRUNCATION_ERROR = 1e-7  # Relative to the cost. A true cost leaves out the steps whose weight is under 1e-8.


_SENTENCES = {
    Obstacle.GAUSSIAN_NOISE: "No gap is proven, as that needs common noise with finitely many values.",
    Obstacle.NOT_CLAIMED: (
        "The model passes a test of convexity. Claiming it with convex=True would give each cost a proven gap."
    ),
    Obstacle.TRANSITIONS: "No gap is proven, as the model is not convex: its moves depend on the law.",
    Obstacle.COST: "No gap is proven, as the model is not convex: its cost failed a test of that.",
}


def why_no_proof(experiment: Experiment) -> str | None:
    """Return a sentence for the report on why no gap can be proven, or None if one can."""
    if experiment.config.evaluate.bound is False:
        return "No gap is proven, as the config has evaluate.bound = false."
    if experiment.record is not None:  # A recorded series is replayed in place of the common noise.
        return "No gap is proven, as a bound is for the model's own noise."
    if isinstance(experiment.problem, ContinuousModel):
        return "No gap is proven, as a bound for the grid would not be one for the continuous model."
    if not isinstance(experiment.problem, FiniteModel):
        return "No gap is proven, as that needs a FiniteModel."
    model = mean_field_of(experiment.problem, "")  # The text is for an error that a FiniteModel never raises.
    reason = why_no_bound(model)
    if reason is None:
        return None
    if model.structure.claims_convexity and reason.obstacle is not Obstacle.GAUSSIAN_NOISE:
        return None  # A false claim deserves the whole story, which `bound` will raise as an error.
    return _SENTENCES[reason.obstacle]


def with_gaps(
    experiment: Experiment, solutions: Solutions, start_index: int, rows: list[Row]
) -> tuple[list[Row], Bound | None]:
    """Return the `rows` of one start with `lower` and `gap` filled in wherever they hold, and the bound itself.

    Under noise a better policy gives a tighter bound. So the bound is computed once, from the cheapest policy that
    keeps the caps in the mean field. If none keeps them, the rows are returned unchanged, with None.

    Raises:
        ValueError: if the computation contradicts the model's claim to be convex.
    """
    model = experiment.problem
    assert isinstance(model, FiniteModel)
    feasible_rows = [row for row in rows if row.n_agents is None and not row.exceeded]
    if not feasible_rows:
        return rows, None
    cheapest_row = min(feasible_rows, key=lambda row: 0.0 if row.cost is None else row.cost)
    solver = next(solver for solver in experiment.solvers if solver.label == cheapest_row.solver)
    # Evaluating the policy has already warned of cuts to the budgets.
    with collecting_warnings(BudgetWarning):
        proof = bound(
            model,
            solution_for(solver, solutions, start_index).policy,
            experiment.starts[start_index],
            horizon=experiment.horizon,
            seed=stream(experiment.config.seed, BOUND_STREAM, start_index),
            progress=False,
        )
    return [_with_gap(row, proof, model, is_source_of_bound=row is cheapest_row) for row in rows], proof


def _with_gap(row: Row, proof: Bound, model: FiniteModel, *, is_source_of_bound: bool) -> Row:
    """Return one row with its `lower` and `gap`, or unchanged if the bound does not apply to it."""
    if row.cost is None or row.exceeded:
        return row
    if row.n_agents is not None and (proof.ignores or not proof.holds_for_agents):
        return row  # Under a cap, or a budget that must be met exactly, no gap is proven for N agents.

    stderr = math.hypot(row.stderr, proof.lower_stderr)
    if is_source_of_bound and model.common_noise is not None:
        # `bound` has measured this policy's gap itself, together with the bound on the same paths of the noise.
        gap = proof.gap + _MARGIN_STDERRS * proof.stderr
    else:
        gap = row.cost - proof.lower + _MARGIN_STDERRS * stderr

    # A policy may pass a cap by a millionth without counting as exceeding it, and so be slightly under a bound that
    # counts the caps. Then this check is skipped. `bound` has checked the cheapest policy, allowing for that.
    bound_counts_caps = bool(model.caps) and not proof.ignores
    allowance = _CONTRADICTION_STDERRS * stderr + _TRUNCATION_ERROR * abs(row.cost)
    if not bound_counts_caps and gap < -allowance:
        raise ValueError(
            f"a contradiction: {row.solver} costs {row.cost:.9g}, under the bound {proof.lower:.9g}. So no gap "
            "is shown; check that the model is convex"
        )
    return replace(row, lower=proof.lower - _MARGIN_STDERRS * proof.lower_stderr, gap=gap)
