"""The true costs that solvers reach on their defaults, over three seeds. Arguments pick cases by name."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import mfrl
from mfrl.models import (
    age_epidemic,
    clinic,
    crowd,
    cybersecurity,
    epidemic,
    fleet,
    planning,
    thermostats,
    truncated_lq,
)

SEEDS = (0, 1, 2)
SHOCKS = mfrl.IIDNoise([0.6, 1, 1.4], [0.25, 0.5, 0.25])  # They multiply an epidemic's contact rate.


@dataclass(frozen=True)
class Case:
    build: Callable[[], Any]
    horizon: int | None = None
    episodes: int | None = None
    n_agents: int | None = None
    solver: Callable[..., Any] = mfrl.solve
    beside: str = ""  # "bound", "plan" or "riccati"


def random_lq(seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    ranges = {"A": (0.3, 0.9), "A_bar": (-0.3, 0.3), "B": (0.4, 1), "B_bar": (-0.2, 0.4), "Q": (0.3, 1.5)}
    ranges |= {"Q_bar": (0, 1), "R": (0.3, 1.5), "R_bar": (0, 1)}
    return {name: rng.uniform(*ends) for name, ends in ranges.items()}


def lq_particles(seed: int | None) -> mfrl.ParticleModel:
    return truncated_lq(**({} if seed is None else random_lq(seed)))


def rationed_epidemic() -> mfrl.FiniteModel:
    """At most 1.5% of people keep the lowest level of contact."""
    free = age_epidemic(3)
    kept = ("discount", "interaction", "horizon", "starts", "successors")
    return mfrl.FiniteModel(
        free.states,
        free.actions,
        free.transition,
        free.cost,
        budgets=[mfrl.Budget([0, 0, 1], 0.015)],
        **{name: getattr(free, name) for name in kept},
    )


def acting(solver: str, n_agents: int, model: mfrl.FiniteModel, **options: Any) -> mfrl.Solution:
    """In a population of the model. `learn` is told the cost, and `ddpg` is not. An update of that takes 24 steps."""
    world = model.population(n_agents)
    if solver == "learn":
        return mfrl.learn(model, world, horizon=100, **options)
    return mfrl.ddpg(world, **options | ({"updates": 2000 // 24} if "2,000" in solver else {}))


WORLDS = {
    "noisy age_epidemic(3), 10,000 agents": (Case(partial(age_epidemic, 3, True), None, 6000), 10_000),
    "fleet(5), 1,000 agents": (Case(partial(fleet, 5), 100, 12_000), 1000),
    "noisy age_epidemic(16), 100,000 agents": (Case(partial(age_epidemic, 16, True), None, 6000), 100_000),
}
CASES = {
    **{
        f"acting: {solver}, {name}": replace(case, solver=partial(acting, solver, n_agents))
        for solver in ("learn", "ddpg for 2,000 steps", "ddpg on its defaults")
        for name, (case, n_agents) in WORLDS.items()
    },
    "solve fleet(5)": Case(partial(fleet, 5), 100, 12_000, beside="bound"),
    "solve fleet(10)": Case(fleet, 100, 1500, beside="bound"),
    "solve noisy age_epidemic(3)": Case(partial(age_epidemic, 3, True), None, 6000),
    "solve noisy age_epidemic(16)": Case(partial(age_epidemic, 16, True), None, 30_000),
    "solve noisy planning": Case(partial(planning, common_noise=True), 50, 3000),
    "solve crowd(20)": Case(crowd, beside="bound"),
    "solve crowd(20), 10,000 agents": Case(crowd, None, 200, 10_000, beside="plan"),
    "solve age_epidemic(16, testing=False)": Case(partial(age_epidemic, testing=False), beside="plan"),
    "solve age_epidemic(16, testing=False), 10,000 agents": Case(
        partial(age_epidemic, testing=False), None, 500, 10_000, beside="plan"
    ),
    "solve age_epidemic(3) under a budget": Case(rationed_epidemic, beside="plan"),
    "solve epidemic": Case(epidemic, 300),
    **{
        f"solve shocks on {name}, {n or 'mean field'}": Case(build, horizon, 2000, n)
        for name, build, horizon in (
            ("epidemic", partial(epidemic, common_noise=SHOCKS), 400),
            ("age_epidemic(3)", partial(age_epidemic, 3, SHOCKS), None),
        )
        for n in (None, 1000)
    },
    **{
        f"solve clinic, {n} agents": Case(clinic, 200, 2_000_000 // (10 * n) + 2000, n)
        for n in (20, 100, 1000)
    },
    **{
        f"ddpg {'truncated_lq' if seed is None else f'random LQ {seed}'}": Case(
            partial(lq_particles, seed), 80, 60, None, mfrl.ddpg, "riccati"
        )
        for seed in (None, *range(5))
    },
    "ddpg planning": Case(planning, 50, solver=mfrl.ddpg),
    "ddpg noisy planning": Case(partial(planning, common_noise=True), 50, 5000, solver=mfrl.ddpg),
    "ddpg epidemic": Case(epidemic, 300, solver=mfrl.ddpg),
    "ddpg cybersecurity": Case(partial(cybersecurity, 0.1, 0.5), solver=mfrl.ddpg),
    "ddpg thermostats": Case(thermostats, 150, 50, solver=mfrl.ddpg),
}


def true_cost(case: Case, model: Any, policy: Any) -> tuple[float, float]:
    """The mean over the starts on fresh noise, and its standard error."""
    options = {
        "horizon": case.horizon,
        "episodes": case.episodes,
        "n_agents": case.n_agents,
        "progress": False,
    }
    found = [
        mfrl.evaluate(model, policy, start, seed=100 + i, **options) for i, start in enumerate(model.starts)
    ]
    return np.mean([each.mean for each in found]), np.linalg.norm([each.stderr for each in found]) / len(
        found
    )


def riccati_rule(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    (seed,) = case.build.args
    best = mfrl.models.scalar_lq(**({} if seed is None else random_lq(seed))).solve()
    return lambda x: -best.K * x + (best.K - best.L) * x.mean(axis=1, keepdims=True)


def train(name: str, seed: int) -> dict[str, float]:
    mfrl.set_num_threads(1)
    case, began = CASES[name], time.perf_counter()
    model, agents = case.build(), {"n_agents": case.n_agents} if case.n_agents else {}
    policy = case.solver(model, seed=seed, progress=False, **agents).policy
    row = {"seconds": time.perf_counter() - began}
    row["cost"], row["stderr"] = true_cost(case, model, policy)
    if case.beside == "bound":
        found = mfrl.bound(model, policy, model.starts[0], horizon=case.horizon, seed=seed, progress=False)
        row["proven gap, %"] = 100 * (found.gap + 3 * found.stderr) / abs(row["cost"])
    elif case.beside:  # On the same noise.
        other = (
            riccati_rule(case) if case.beside == "riccati" else mfrl.pontryagin(model, model.starts[0]).policy
        )
        row[f"over the {case.beside}, %"] = 100 * (row["cost"] / true_cost(case, model, other)[0] - 1)
    return row


def main() -> None:
    names = [name for name in CASES if any(part in name for part in sys.argv[1:] or [""])]
    with ProcessPoolExecutor() as pool:
        runs = {name: [pool.submit(train, name, seed) for seed in SEEDS] for name in names}
        for name, futures in runs.items():
            rows = [future.result() for future in futures]
            medians = "; ".join(f"{key} {np.median([row[key] for row in rows]):.6g}" for key in rows[0])
            print(f"{name}: {medians}; by seed", *(f"{row['cost']:.6g}" for row in rows), flush=True)


if __name__ == "__main__":
    main()
