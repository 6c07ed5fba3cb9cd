"""What each solver's policy truly costs, beside the baselines and its own estimate."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mfrl.evaluation.constant import best_constant_control, searches_every_control
from mfrl.evaluation.evaluate import Estimate, evaluate, sample_mean
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.experiment import Experiment
from mfrl.problems.base import FiniteProblem
from mfrl.problems.dynamics import dynamics_of
from mfrl.problems.finite import FiniteModel
from mfrl.problems.lq.model import LQModel, LQSimulator
from mfrl.problems.particles import ParticleModel
from mfrl.solvers.lq.gradients import black_box_sampler
from mfrl.support.checks import Floats
from mfrl.support.progress import progress_bar
from mfrl.support.seeds import draw_key, stream

# Each solver's solutions, by its label.
Solutions = Mapping[str, list[Any]]

_DISAGREEMENT = 0.05
_NEGLIGIBLE_TAIL = 1e-3


@dataclass(frozen=True)
class Row:
    """An object of "results" in summary.json. A cost of None is infinite.

    `estimate` is the solver's own, and `estimate_truth` the true cost under the same discount and horizon.
    """

    solver: str
    start: list[float] | None
    n_agents: int | None
    cost: float | None
    stderr: float
    constant: float | None
    benchmark: float | None = None
    estimate: float | None = None
    estimate_truth: float | None = None
    estimate_discount: float | None = None
    disagrees: bool = False


def judge(experiment: Experiment, solutions: Solutions, progress: bool | None) -> dict[str, Any]:
    """The contents of summary.json, but for the notes."""
    problem, populations = experiment.problem, [None, *experiment.config.evaluate.n_agents]
    if not isinstance(problem, FiniteProblem):
        rows = [
            _lq_row(experiment, problem, solver, solutions[solver.label], n)
            for solver in experiment.solvers
            for n in populations
        ]
        names = {
            "constant": "no control",
            "benchmark": "Riccati gains" if experiment.config.evaluate.horizon else "exact optimum",
        }
    else:
        with progress_bar(
            progress, "true costs", len(experiment.starts) * len(populations) * (1 + len(solutions))
        ) as tick:
            rows = [
                row
                for i in range(len(experiment.starts))
                for row in _rows_from(experiment, problem, solutions, i, tick)
            ]
        order = list(solutions)
        rows.sort(key=lambda row: order.index(row.solver))
        plan = benchmark_solver(experiment)
        names = {
            "constant": "best constant" + ("" if searches_every_control(dynamics_of(problem)) else " found"),
            "benchmark": "benchmark" + (" without noise" if plan and plan.ignores_noise else ""),
        }
    names["population"] = "mean field" if isinstance(problem, FiniteModel | LQModel) else "as simulated"
    if isinstance(problem, ParticleModel):
        names["population"] = f"{problem.n_particles:,} particles"
    return {"title": experiment.config.report.title, "names": names, "results": [asdict(row) for row in rows]}


def benchmark_solver(experiment: Experiment) -> Solver | None:
    return next((solver for solver in experiment.solvers if solver.plans_each_start), None)


def solution_for(solver: Solver, solutions: Solutions, start: int) -> Any:
    return solutions[solver.label][start if solver.plans_each_start else 0]


def _rows_from(
    experiment: Experiment,
    problem: FiniteProblem,
    solutions: Solutions,
    index: int,
    tick: Callable[[int], object],
) -> list[Row]:
    config, start, rows = experiment.config, experiment.starts[index], []
    steps = dynamics_of(problem).run_length(config.evaluate.horizon)

    def true_cost(
        policy: Any, n_agents: int | None, on: FiniteProblem = problem, horizon: int | None = steps
    ) -> Estimate:
        # One seed gives every policy the same noise, and it is none that a solver has trained on.
        seed = stream(config.seed, 1, index)
        return evaluate(
            on,
            policy,
            start,
            horizon=horizon,
            episodes=config.evaluate.episodes,
            n_agents=n_agents,
            seed=seed,
            progress=False,
        )

    def own_estimate(solution: Any, truth: Estimate) -> dict[str, Any]:
        if not hasattr(solution, "value"):
            return {}
        discount, estimate = getattr(solution, "discount", problem.discount), solution.value(start)
        if discount != problem.discount or (steps != problem.horizon and discount**steps > _NEGLIGIBLE_TAIL):
            alike = copy.copy(problem)
            alike.discount = discount
            length = problem.horizon or 1 + int(math.log(_NEGLIGIBLE_TAIL) / math.log(max(discount, 0.1)))
            truth = true_cost(solution.policy, None, alike, length)
        # Where the cost happens to be near 0, it is no measure of the error.
        size = max(
            abs(estimate),
            abs(truth.mean),
            0.02 * np.abs(solution.value(np.eye(min(len(start), 16), len(start)))).mean(),
        )
        disagrees = bool(abs(estimate - truth.mean) > _DISAGREEMENT * size + 3 * truth.stderr)
        return {
            "estimate": estimate,
            "estimate_truth": truth.mean,
            "estimate_discount": discount,
            "disagrees": disagrees,
        }

    plan = benchmark_solver(experiment)
    for n_agents in (None, *config.evaluate.n_agents):
        control = best_constant_control(
            dynamics_of(problem, n_agents), start, steps, draw_key(stream(config.seed, 2, index))
        )
        constant = true_cost(control, n_agents).mean
        tick(1)
        for solver in experiment.solvers:
            solution = solution_for(solver, solutions, index)
            truth = true_cost(solution.policy, n_agents)
            # The benchmark and the estimates are for the mean field alone.
            extras = own_estimate(solution, truth) if n_agents is None else {}
            if plan is not None and n_agents is None:
                planned, noiseless = solution_for(plan, solutions, index), plan.calls[0].args[0]
                extras["benchmark"] = (
                    planned.cost
                    if len(planned.kernels) == steps
                    else true_cost(planned.policy, None, noiseless).mean
                )
            rows.append(
                Row(solver.label, start.tolist(), n_agents, truth.mean, truth.stderr, constant, **extras)
            )
            tick(1)
    return rows


def _lq_row(
    experiment: Experiment,
    problem: LQModel | LQSimulator,
    solver: Solver,
    runs: list[Any],
    n_agents: int | None,
) -> Row:
    """With repeats, the cost is the mean over them."""
    section = experiment.config.evaluate

    def true_cost(K: Floats, L: Floats) -> Estimate:
        if isinstance(problem, LQModel):
            return Estimate(problem.cost(K, L, n_agents=n_agents, horizon=section.horizon), 0.0, 1)
        gains = np.tile(np.stack([K, L]), (section.episodes or 1000, 1, 1, 1))
        return _mean(black_box_sampler(problem)(gains, draw_key(stream(experiment.config.seed, 1))))

    costs, idle = [true_cost(run.K, run.L) for run in runs], np.zeros_like(runs[0].K)
    cost = costs[0] if len(costs) == 1 else _mean(np.array([each.mean for each in costs]))
    try:
        best = problem.solve() if isinstance(problem, LQModel) else None
    except np.linalg.LinAlgError:
        best = None
    benchmark = None if best is None else true_cost(best.K, best.L).mean
    return Row(
        solver.label,
        None,
        n_agents,
        _finite(cost.mean),
        cost.stderr,
        _finite(true_cost(idle, idle).mean),
        benchmark,
    )


def _mean(costs: Floats) -> Estimate:
    return sample_mean(costs) if np.isfinite(costs).all() else Estimate(math.inf, 0.0, len(costs))


def _finite(cost: float) -> float | None:
    return cost if math.isfinite(cost) else None
