"""Evaluates the policies of an experiment on a linear-quadratic (LQ) problem.

An LQ policy is a pair of gain matrices. K acts on an agent's deviation from the population's mean state, and L acts on
that mean. An `LQModel` knows its matrices, so the cost of any gains is exact, and Riccati equations give the optimal
gains as a benchmark. An `LQSimulator` is a black box that only samples costs, and has no benchmark.
"""

import math
from typing import Any

import numpy as np

from mfrl.evaluation.estimate import Estimate, sample_mean
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.verdict.random_streams import TRUE_COST_STREAM
from mfrl.experiments.verdict.row import Row
from mfrl.experiments.verdict.solutions import Solutions
from mfrl.problems.lq.model import LQModel, LQSimulator, system_of
from mfrl.problems.lq.results import LQSolution
from mfrl.solvers.lq.gradients import black_box_sampler
from mfrl.support.checks import Floats
from mfrl.support.seeds import draw_key, stream

_DEFAULT_EPISODES = 1000  # Samples of a simulator's cost, if the config has no evaluate.episodes.


def lq_rows(experiment: Experiment, problem: LQModel | LQSimulator, solutions: Solutions) -> list[Row]:
    """Return a row for each solver and population: the mean field (None), and each N of `evaluate.n_agents`."""
    return [
        _row(experiment, problem, solver.label, solutions[solver.label], n_agents)
        for solver in experiment.solvers
        for n_agents in (None, *experiment.config.evaluate.n_agents)
    ]


def _row(
    experiment: Experiment, problem: LQModel | LQSimulator, label: str, runs: list[Any], n_agents: int | None
) -> Row:
    """Return one solver's row. If it was repeated with several seeds, its cost is the mean over those `runs`."""
    settings = experiment.config.evaluate

    def true_cost(K: Floats, L: Floats) -> Estimate:
        if isinstance(problem, LQModel):
            exact_cost = problem.cost(K, L, n_agents=n_agents, horizon=settings.horizon)
            return Estimate(exact_cost, 0.0, 1)
        episodes = _DEFAULT_EPISODES if settings.episodes is None else settings.episodes
        gains_by_episode = np.tile(np.stack([K, L]), (episodes, 1, 1, 1))
        key = draw_key(stream(experiment.config.seed, TRUE_COST_STREAM))
        return _mean_cost(black_box_sampler(problem)(gains_by_episode, key))

    run_costs = [true_cost(run.K, run.L) for run in runs]
    run_means = np.array([run_cost.mean for run_cost in run_costs])
    cost = run_costs[0] if len(runs) == 1 else _mean_cost(run_means)

    optimum = _riccati_solution(problem, settings.horizon)
    benchmark_cost = None if optimum is None else true_cost(optimum.K, optimum.L).mean
    zero_gain = np.zeros(runs[0].K.shape[-2:])
    uncontrolled_cost = true_cost(zero_gain, zero_gain).mean
    return Row(
        solver=label,
        start=None,
        n_agents=n_agents,
        cost=_none_if_infinite(cost.mean),
        stderr=cost.stderr,
        constant=_none_if_infinite(uncontrolled_cost),
        benchmark=benchmark_cost,
    )


def _riccati_solution(problem: LQModel | LQSimulator, horizon: int | None) -> LQSolution | None:
    """Return the optimal gains, or None for a simulator or where the Riccati equations have no solution.

    They are the constant gains for the whole future. If the model needs a horizon, they are for `horizon` steps.
    """
    if not isinstance(problem, LQModel):
        return None
    is_indefinite = any(half.why_indefinite for half in system_of(problem).subproblems(None).values())
    try:
        return problem.solve(horizon if problem.discount == 1 or is_indefinite else None)
    except (np.linalg.LinAlgError, ValueError):
        return None


def _mean_cost(costs: Floats) -> Estimate:
    """Return the mean with its standard error. It is infinite if any cost is not finite, as under unstable gains."""
    return sample_mean(costs) if np.isfinite(costs).all() else Estimate(math.inf, 0.0, len(costs))


def _none_if_infinite(cost: float) -> float | None:
    """JSON has no infinity, so a row holds None for it."""
    return cost if math.isfinite(cost) else None
