"""The true costs that ddpg reaches on its defaults, over three seeds. Arguments pick problems by name."""

import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import minimize

import mfrl
from mfrl.evaluation.constant import best_constant_control
from mfrl.models import cybersecurity, epidemic, planning, thermostats
from mfrl.problems.dynamics import dynamics_of

SEEDS = (0, 1, 2)
# Each problem, with the steps and the episodes that it is judged over.
PROBLEMS = {
    "planning": (planning(), 50, None),
    "planning-noise": (planning(common_noise=True), 50, 5000),
    "epidemic": (epidemic(), 300, None),
    "cybersecurity": (cybersecurity(dt=0.1, discount=0.5), None, None),
    "thermostats": (thermostats(), 150, 50),
}


def true_costs(name: str, policy: object, starts: Sequence[int] = range(4)) -> np.ndarray:
    problem, horizon, episodes = PROBLEMS[name]
    options = {"horizon": horizon, "episodes": episodes, "progress": False}
    return np.array(
        [mfrl.evaluate(problem, policy, problem.starts[i], seed=100 + i, **options).mean for i in starts]
    )


def train(name: str, seed: int) -> tuple[np.ndarray, float]:
    mfrl.set_num_threads(1)
    began = time.perf_counter()
    solution = mfrl.ddpg(PROBLEMS[name][0], seed=seed, progress=False)
    seconds = time.perf_counter() - began
    return true_costs(name, solution.policy), seconds


def best_constant_thermostat(index: int) -> float:
    """From one start, among the pure kernels and those whose chance of "on" is a ramp in the temperature."""
    problem = PROBLEMS["thermostats"][0]

    def kernel(ramp: np.ndarray) -> np.ndarray:
        on = np.clip(0.5 + ramp[0] + ramp[1] * np.linspace(-1, 1, problem.n_states), 0, 1)
        return np.column_stack([1 - on, on])

    def cost(ramp: np.ndarray) -> float:
        return mfrl.evaluate(
            problem, kernel(ramp), problem.starts[index], horizon=60, episodes=8, seed=0
        ).mean

    options = {"initial_simplex": [[0, 0.3], [0.1, 1], [-0.1, 2]], "maxfev": 40}
    ramp = kernel(minimize(cost, [0, 1], method="Nelder-Mead", options=options).x)
    pure = best_constant_control(dynamics_of(problem), problem.starts[index], 60, key=0)
    return min(true_costs("thermostats", each, [index])[0] for each in (ramp, pure))


def main() -> None:
    np.set_printoptions(precision=6)
    with ProcessPoolExecutor() as pool:
        runs = {name: [pool.submit(train, name, seed) for seed in SEEDS] for name in sys.argv[1:] or PROBLEMS}
        for name, futures in runs.items():
            costs, seconds = map(np.array, zip(*(future.result() for future in futures), strict=True))
            print(
                f"{name}: median {np.median(costs.mean(axis=1)):.5g} of {costs.mean(axis=1)}; "
                f"by start {np.median(costs, axis=0)}; {np.median(seconds):.0f} s a run",
                flush=True,
            )
        if "thermostats" in runs:
            print(
                "thermostats, best constant by start:",
                np.array(list(pool.map(best_constant_thermostat, range(4)))),
            )


if __name__ == "__main__":
    main()
