"""The rows of an LQ experiment."""

import math
from typing import Any

import numpy as np

from mfrl.evaluation.evaluate import Estimate, sample_mean
from mfrl.experiments.config.solver_section import Solver
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.verdict.row import Row
from mfrl.problems.lq.model import LQModel, LQSimulator
from mfrl.solvers.lq.gradients import black_box_sampler
from mfrl.support.checks import Floats
from mfrl.support.seeds import draw_key, stream


def lq_row(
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

    costs, idle = [true_cost(run.K, run.L) for run in runs], np.zeros(runs[0].K.shape[-2:])
    cost = costs[0] if len(costs) == 1 else _mean(np.array([each.mean for each in costs]))
    try:
        is_timed = isinstance(problem, LQModel) and problem.discount == 1
        best = problem.solve(section.horizon if is_timed else None) if isinstance(problem, LQModel) else None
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
