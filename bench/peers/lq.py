"""The libraries' matrix equations, and particles in Numba."""

import numba
import numpy as np
import quantecon
import scipy.linalg
import slycot


def slycot_riccati(a, b, q, r):
    return slycot.sb02od(*b.shape, a, b, q, r, "D")[0]


def slycot_schur_riccati(a, b, q, r):
    return slycot.sb02md(len(a), a.copy(), b @ np.linalg.solve(r, b.T), q.copy(), "D", sort="U")[0]


def slycot_lyapunov(a, q):
    _, _, x, scale, *_ = slycot.sb03md57(a.T, C=-q, dico="D")
    return x / scale


RICCATI = {
    "SciPy": scipy.linalg.solve_discrete_are,
    "Slycot sb02od": slycot_riccati,
    "Slycot sb02md": slycot_schur_riccati,
    "QuantEcon": quantecon.solve_discrete_riccati,
}
LYAPUNOV = {
    "SciPy": scipy.linalg.solve_discrete_lyapunov,
    "Slycot": slycot_lyapunov,
    "QuantEcon": quantecon.solve_discrete_lyapunov,
}


@numba.njit(fastmath=True)
def particle_costs(loops, step_costs, noise, discount, agents, horizon, episodes, rng):
    """Standard normal starts and own noise of deviation `noise`; matrices are [2, d, d]: deviation, then mean."""
    dim, costs = loops.shape[1], np.zeros(episodes)
    for episode in range(episodes):
        x = rng.standard_normal((dim, agents))
        for t in range(horizon):
            mean = x.sum(axis=1) / agents
            x -= mean.reshape(dim, 1)
            own = np.vdot(x.ravel(), (step_costs[0] @ x).ravel()) / agents
            costs[episode] += discount**t * (own + mean @ step_costs[1] @ mean)
            x, mean = loops[0] @ x, loops[1] @ mean
            for i in range(dim):
                for agent in range(agents):
                    x[i, agent] += mean[i] + noise * rng.standard_normal()
    return costs
