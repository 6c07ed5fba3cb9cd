"""Evaluates an experiment's solutions, and assembles the dictionary that is saved as `summary.json`.

The runner calls `summarise_experiment` after all solvers have finished, and then adds the warnings and the names of the
files. The report and the terminal's tables are made from this summary. Its main part is "results", a list with one
`Row` (see `row.py`) for each solver, start (initial law) and size of population. `docs/experiments.md` describes the
keys.

A *finite* problem has finitely many states, or bins of particles. Any other is linear-quadratic (LQ). A *cap* is a
limit on the population's law, and a *budget* is a limit on its actions.
"""

from dataclasses import asdict, replace
from typing import Any

from mfrl.evaluation.constant_controls import searches_every_control
from mfrl.evaluation.evaluate import evaluate
from mfrl.experiments.config.solver_section import GAMES, STATIONARY
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.logs.data_summary import summarise_data
from mfrl.experiments.logs.verdicts import LogVerdict
from mfrl.experiments.verdict.finite_rows import StartEvaluator
from mfrl.experiments.verdict.learned_policies import summarise_learning
from mfrl.experiments.verdict.lq_rows import lq_rows
from mfrl.experiments.verdict.proven_gaps import why_no_proof, with_gaps
from mfrl.experiments.verdict.row import Row
from mfrl.experiments.verdict.solutions import Solutions, planner_of, solution_for
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.lq.model import LQModel
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.particles import ParticleModel
from mfrl.records.fitted import FittedModel
from mfrl.support.notes import warn
from mfrl.support.progress import progress_bar


def summarise_experiment(
    experiment: Experiment, solutions: Solutions, verdicts: dict[str, LogVerdict], progress: bool | None
) -> dict[str, Any]:
    """Evaluate every solver's policy, and return the summary.

    `verdicts` has the solvers' cross-validations if the model was fitted to a log. `progress` controls the progress
    bar.
    """
    problem = experiment.problem
    if isinstance(problem, FiniteProblem):
        rows, sections = _judge_finite_problem(experiment, problem, solutions, verdicts, progress)
    else:
        rows = lq_rows(experiment, problem, solutions)
        sections = {}
    return {
        "title": experiment.config.report.title,
        "units": experiment.config.report.model_dump(
            include={"currency", "agent", "step"}, exclude_none=True
        ),
        "names": _display_names(experiment),
        "results": [asdict(row) for row in rows],
        **sections,
        **_choices_of_solve(experiment, solutions, has_caps="risks" in sections),
    }


def _judge_finite_problem(
    experiment: Experiment,
    problem: FiniteProblem,
    solutions: Solutions,
    verdicts: dict[str, LogVerdict],
    progress: bool | None,
) -> tuple[list[Row], dict[str, Any]]:
    """Return the result rows, and the keys of the summary that only a finite problem has."""
    sections: dict[str, Any] = {}
    if data := summarise_data(experiment, solutions, verdicts):
        sections["data"] = data
    if learned := summarise_learning(solutions):
        sections["learned"] = learned
    if isinstance(problem, FittedModel):
        sections["on_fit"] = True  # The costs are those of a model that was fitted to data.

    sections["no_proof"] = why_no_proof(experiment)
    proves_gaps = sections["no_proof"] is None
    rows, bound_scope = _rows_of_all_starts(experiment, problem, solutions, proves_gaps, progress)
    sections["bound"] = bound_scope

    dynamics = dynamics_of(problem)
    caps = dynamics.spec.caps
    if caps is not None:  # A cap's risk is the share of paths on which it may be exceeded.
        sections["risks"] = dict(zip(caps.names, caps.risks.tolist(), strict=True))
    if replay := _describe_replay(experiment):
        sections["replay"] = replay
    sections["per_step"] = dynamics.objective.is_average
    sections["has_exact_budget"] = any(budget.exact for budget in problem.budgets)
    sections["games"] = _compare_equilibria_with_plans(experiment, solutions, rows)
    sections["rules"] = [solver.label for solver in experiment.solvers if solver.method == "rule"]
    sections["selfish"] = [solver.label for solver in experiment.solvers if solver.method in GAMES]
    if stationary := _describe_stationary_equilibria(experiment, solutions):
        sections["stationary"] = stationary
    return rows, sections


def _rows_of_all_starts(
    experiment: Experiment,
    problem: FiniteProblem,
    solutions: Solutions,
    proves_gaps: bool,
    progress: bool | None,
) -> tuple[list[Row], dict[str, Any] | None]:
    """Return the rows in the order of the solvers, and the scope of their lower bound, or None if they have no bound.

    The scope names the budgets and caps that the bound "covers", and the caps that it "ignores".
    """
    n_starts = len(experiment.starts)
    n_populations = 1 + len(experiment.config.evaluate.n_agents)  # The mean field is always one of them.
    n_policies = 1 + len(solutions)  # So is the best constant control.
    tasks_per_start = n_populations * n_policies + (1 if proves_gaps else 0)

    rows: list[Row] = []
    bound_scope = None
    with progress_bar(progress, "true costs", n_starts * tasks_per_start) as tick:
        for start_index in range(n_starts):
            new_rows = StartEvaluator(experiment, problem, solutions, start_index).rows(tick)
            if proves_gaps:
                try:
                    new_rows, proof = with_gaps(experiment, solutions, start_index, new_rows)
                except ValueError as error:
                    # The claim of convexity is false. Withdraw the earlier starts' gaps, but let the run finish.
                    warn(str(error))
                    rows = [replace(row, lower=None, gap=None) for row in rows]
                    bound_scope = None
                    proves_gaps = False
                else:
                    if proof is not None:
                        bound_scope = {"covers": proof.covers, "ignores": proof.ignores}
                    tick(1)
            rows += new_rows
    labels = list(solutions)
    return sorted(rows, key=lambda row: labels.index(row.solver)), bound_scope


def _describe_replay(experiment: Experiment) -> dict[str, Any] | None:
    """Describe the recorded series that replaces the model's common noise. Return None if there is none."""
    record = experiment.record
    noise_settings = experiment.config.evaluate.noise
    if record is None or noise_settings is None:
        return None
    n_episodes, n_steps = record.episodes.shape[:2]
    return {
        "episodes": n_episodes,
        "steps": n_steps,
        "left_over": record.left_over,  # The last values, which do not fill an episode.
        "file": record.path.name,
        "column": noise_settings.column,
    }


def _compare_equilibria_with_plans(
    experiment: Experiment, solutions: Solutions, rows: list[Row]
) -> list[dict[str, Any]]:
    """For each start, compare the cost of selfish agents with the planner's. Return [] unless both were solved for.

    The "ratio" of the two is the price of anarchy. It is None unless both costs are positive.
    """
    game_solver = planner_of(experiment, "equilibrium")
    planner = planner_of(experiment, "pontryagin")
    if game_solver is None or planner is None:
        return []
    equilibrium_costs = _mean_field_costs(rows, game_solver.label)
    optimal_costs = _mean_field_costs(rows, planner.label)

    comparisons = []
    for index, (equilibrium_cost, optimal_cost) in enumerate(
        zip(equilibrium_costs, optimal_costs, strict=True)
    ):
        equilibrium = solution_for(game_solver, solutions, index)
        plan = solution_for(planner, solutions, index)
        both_are_positive = min(equilibrium_cost, optimal_cost) > 0
        comparisons.append(
            {
                "solver": game_solver.label,
                "start": experiment.starts[index].tolist(),
                "equilibrium": equilibrium_cost,
                "optimum": optimal_cost,
                "saving": equilibrium_cost - optimal_cost,
                "ratio": equilibrium_cost / optimal_cost if both_are_positive else None,
                "converged": bool(equilibrium.converged and plan.converged),
            }
        )
    return comparisons


def _describe_stationary_equilibria(experiment: Experiment, solutions: Solutions) -> list[dict[str, Any]]:
    """Return the figures of each stationary equilibrium, with the mean in one step of each of the model's outcomes."""
    described = []
    for solver in experiment.solvers:
        if solver.method == STATIONARY:
            (found,) = solutions[solver.label]
            one_step = evaluate(experiment.problem, found.policy, found.law, horizon=1, seed=0)
            described.append(
                {
                    "solver": solver.label,
                    "law": found.law.tolist(),
                    "cost": found.cost,
                    "exploitability": found.exploitability,
                    "converged": found.converged,
                    "outcomes": {name: outcome.mean for name, outcome in one_step.outcomes.items()},
                }
            )
    return described


def _mean_field_costs(rows: list[Row], label: str) -> list[Any]:
    """Return one solver's cost in the mean field, from each start."""
    return [row.cost for row in rows if row.solver == label and row.n_agents is None]


def _display_names(experiment: Experiment) -> dict[str, str]:
    """Return the report's names for a row's "constant", its "benchmark", and a "population" without `n_agents`."""
    problem = experiment.problem
    if isinstance(problem, FiniteProblem):
        is_exhaustive = searches_every_control(dynamics_of(problem))
        constant = "best constant" if is_exhaustive else "best constant found"
        planner = planner_of(experiment)
        benchmark = (
            "benchmark without noise" if planner is not None and planner.ignores_noise else "benchmark"
        )
    else:
        constant = "no control"
        benchmark = "exact optimum" if experiment.config.evaluate.horizon is None else "Riccati gains"

    if isinstance(problem, ParticleModel):
        population = f"{problem.n_particles:,} particles"
    elif isinstance(problem, FiniteModel | LQModel | ContinuousModel):
        population = "mean field"
    else:
        population = "as simulated"
    return {"constant": constant, "benchmark": benchmark, "population": population}


def _choices_of_solve(experiment: Experiment, solutions: Solutions, *, has_caps: bool) -> dict[str, Any]:
    """Return the keys of the summary on `solve`, which compares several candidate policies and picks one.

    Each key maps the labels of the `solve` sections to what they "picked", to the sentence that is their
    "verdict", to its "status" and "lower" bound, to the mean and standard error of their "candidates", and under caps
    to the candidates' shares of paths over each cap.
    """
    sections: dict[str, Any] = {key: {} for key in ("picked", "verdict", "status", "lower", "candidates")}
    breaches = {}
    for solver in experiment.solvers:
        if solver.method != "solve":
            continue
        solution = solutions[solver.label][0]
        candidates = getattr(solution, "candidates", {})
        sections["picked"][solver.label] = f"{solution.method}: {solution!r}"
        # A run of an earlier release has no status. That of a cautious solver would be for the tried actions only.
        if solution.status is not None and solver.cautious_of is None:
            sections["verdict"][solver.label] = str(solution)
            sections["status"][solver.label] = solution.status
            sections["lower"][solver.label] = solution.lower
        sections["candidates"][solver.label] = {
            name: [cost.mean, cost.stderr] for name, cost in candidates.items()
        }
        if has_caps:
            breaches[solver.label] = {name: dict(cost.breaches) for name, cost in candidates.items()}

    if has_caps:
        sections["candidate_breaches"] = breaches
    return sections
