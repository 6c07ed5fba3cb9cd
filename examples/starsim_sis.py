"""Steers Starsim's SIS epidemic on a contact network, from 20 runs of it. It needs `pip install starsim`."""

import itertools

import numpy as np
import starsim as ss

import mfrl

PEOPLE, WEEKS = 5000, 52
CONTACT = np.array([1, 0.5])  # What each action leaves of a person's risk, to catch it or to pass it on.


class Town:
    """All that mfrl sees is who is infected. The network and the lengths of illnesses stay hidden."""

    def reset(self, rng: np.random.Generator) -> np.ndarray:
        disease = ss.SIS(
            beta=ss.perweek(0.12),
            init_prev=0.02,
            dur_inf=ss.lognorm_ex(ss.weeks(3), ss.weeks(1)),
            imm_boost=0,
        )
        self.sim = ss.Sim(
            n_agents=PEOPLE,
            diseases=disease,
            networks=ss.RandomNet(n_contacts=ss.poisson(8)),
            dt=ss.weeks(1),
            dur=ss.weeks(WEEKS + 1),
            rand_seed=int(rng.integers(2**31)),
            verbose=0,
        )
        self.sim.init()
        self.sis = self.sim.diseases.sis
        return self.sis.infected.values

    def step(self, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        self.sis.rel_sus[:] = self.sis.rel_trans[:] = CONTACT[actions]
        self.sim.run_one_step()
        return self.sis.infected.values


def cost(nu: np.ndarray, z: None) -> np.ndarray:
    """Illness and staying home cost something, and all pay once over a tenth are ill."""
    overload = np.maximum(nu[:, 1].sum(axis=1) - 0.1, 0)
    return np.array([[0, 0.3], [0.2, 1.2]]) + 100 * overload[:, None, None] ** 2


model = mfrl.FiniteModel(
    ["well", "ill"], ["go out", "stay home"], None, cost, discount=1, horizon=WEEKS, interaction="joint"
)


def real_cost(policy: object, seeds: range) -> np.ndarray:
    """In Starsim itself, for each seed."""
    totals, town = np.zeros(len(seeds)), Town()
    for run, rng in enumerate(map(np.random.default_rng, seeds)):
        states = town.reset(rng).astype(int)
        for week in range(WEEKS):
            actions = mfrl.assign(learned.model, policy, states, t=week, seed=rng)
            nu = np.bincount(2 * states + actions, minlength=4).reshape(1, 2, 2) / PEOPLE
            totals[run] += (nu * cost(nu, None)).sum()
            states = town.step(actions, rng).astype(int)
    return totals


def constant(well: float, ill: float) -> list[list[float]]:
    """It keeps fixed shares of the well and of the ill at home."""
    return [[1 - well, well], [1 - ill, ill]]


learned, best = mfrl.learn(model, Town(), seed=0), np.array([0.5, 0.5])
for width in (0.5, 0.25, 0.12, 0.06, 0.03):  # A grid that closes in on the best constant control.
    grid = np.unique((best + width * np.array([*itertools.product((-1, 0, 1), repeat=2)])).clip(0, 1), axis=0)
    best = min(grid, key=lambda shares: real_cost(constant(*shares), range(2)).mean())
for name, policy in (("learned", learned.policy), ("best constant", constant(*best))):
    costs = real_cost(policy, range(100, 112))
    print(f"{name}: {costs.mean():.3f} ± {costs.std(ddof=1) / len(costs) ** 0.5:.3f}")
