"""Linear-quadratic (LQ) mean field control: the problems that users state, and their solution by Riccati equations.

`LQModel` is a problem whose matrices are known, and its docstring has the equations. `LQSimulator` is one of which only
sampled costs are known.

An agent's state X has d components and its control u has l, and X̄ is the population's mean state. The best control is
u = -K (X - X̄) - L X̄, with *gains* K and L of shape [l, d]. The model splits into two ordinary LQ problems, which we
call its *subproblems*: K controls the deviation X - X̄, and L controls the mean X̄. With the discount γ, each one's
optimal gain comes from its own Riccati equation. For the deviation:

    K = (R + γ BᵀPB)⁻¹ (γ BᵀPA + Nᵀ)
    P = Q + γ AᵀPA - (γ BᵀPA + Nᵀ)ᵀ K

L solves the same equations with A + A_bar in place of A, and likewise for B, Q, R and N. This file checks the
arguments and combines the two answers. `system.py` makes the split, and `subproblem.py` solves the equations.

Reference: Carmona and Laurière, *Mean Field Reinforcement Learning*.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.lq.matrices import as_matrix, as_symmetric, read_matrices
from mfrl.problems.lq.results import LQPaths, LQSolution
from mfrl.problems.lq.rollouts import LQRollouts, particle_count
from mfrl.problems.lq.system import DEVIATION, MEAN, System, build_system
from mfrl.support.checks import (
    Floats,
    as_choice,
    as_count,
    as_finite,
    as_flag,
    as_number,
    per_item,
    require_function,
)
from mfrl.support.memory import require_memory
from mfrl.support.seeds import Seed, draw_key

__all__ = ["LQModel", "LQPaths", "LQSimulator", "LQSolution", "as_gains", "system_of"]

_NOISE_LAWS = ("gaussian", "uniform")


class LQModel:
    """A population of agents with linear dynamics and quadratic costs, which depend on the population's mean.

    An agent has a state X with d components and a control u with l. A bar marks the mean over the population.

        X' = A X + A_bar X̄ + B u + B_bar ū + noise + common noise
        cost = (X-X̄)ᵀQ(X-X̄) + X̄ᵀ(Q+Q_bar)X̄ + (u-ū)ᵀR(u-ū) + ūᵀ(R+R_bar)ū
               + 2 (X-X̄)ᵀN(u-ū) + 2 X̄ᵀ(N+N_bar)ū
        u = -K (X-X̄) - L X̄

    X starts at `initial_mean`, plus a random part of the agent's own, plus one that all agents share. In place of any
    matrix, also of the gains K and L, a number stands for that multiple of the identity, and 0 for zeros of any shape.

    Without a horizon, R and R + R_bar must be positive definite, and no step's cost may be negative. With a horizon the
    cost may be indefinite, as long as each step has a best control.

    Args:
        A, A_bar: the effects of the agent's state and of the mean state on the next state, [d, d].
        B, B_bar: the effects of the agent's control and of the mean control, [d, l].
        Q, Q_bar: the weights on the state, [d, d].
        R, R_bar: the weights on the control, [l, l].
        discount: from 0 to 1. With 1, the methods need a horizon unless the steps have no noise.
        noise_cov, common_noise_cov: the covariances of a step's own and common noise, [d, d].
        initial_cov, common_initial_cov: the covariances of the own and the common part of the start, [d, d].
        initial_mean: the mean of the first state, [d].
        noise_law, initial_law: the distributions of the steps' noise and of the start: "gaussian" or "uniform".
        N, N_bar: the weights on products of the state and the control, [d, l].

    Example:
        >>> import mfrl
        >>> model = mfrl.LQModel(A=[[0.9, 0.4], [0, 0.8]], B=[[0], [1]], Q=1, R=0.4, discount=0.9, A_bar=0.05)
        >>> model
        LQModel(2 states, 1 controls, discount=0.9)
        >>> model.solve().K.round(2).tolist()
        [[0.38, 0.8]]
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        discount: float,
        A_bar: ArrayLike = 0,
        B_bar: ArrayLike = 0,
        Q_bar: ArrayLike = 0,
        R_bar: ArrayLike = 0,
        noise_cov: ArrayLike = 0,
        common_noise_cov: ArrayLike = 0,
        initial_cov: ArrayLike = 0,
        common_initial_cov: ArrayLike = 0,
        initial_mean: ArrayLike = 0,
        noise_law: str = "gaussian",
        initial_law: str = "gaussian",
        N: ArrayLike = 0,
        N_bar: ArrayLike = 0,
    ) -> None:
        matrices = read_matrices(locals())  # It picks the arguments that are arrays, by their names.
        self.discount = as_number("discount", discount, 0, 1)
        self.state_dim, self.control_dim = matrices["B"].shape
        self._system = build_system(
            matrices,
            self.discount,
            initial_is_uniform=as_choice("initial_law", initial_law, _NOISE_LAWS) == "uniform",
            noise_is_uniform=as_choice("noise_law", noise_law, _NOISE_LAWS) == "uniform",
        )

    def __repr__(self) -> str:
        return f"LQModel({self.state_dim} states, {self.control_dim} controls, discount={self.discount:g})"

    def solve(
        self, horizon: int | None = None, terminal: ArrayLike = 0, terminal_bar: ArrayLike = 0
    ) -> LQSolution:
        """Return the optimal gains, from two Riccati equations. They are the same for any number of agents.

        Args:
            horizon: the number of steps, each of which gets its own gains. None gives the best stabilising gains for
                an infinite horizon.
            terminal, terminal_bar: weights [d, d] on the last state. At the horizon an agent pays
                (X-X̄)ᵀ terminal (X-X̄) + X̄ᵀ(terminal + terminal_bar)X̄, discounted.

        Returns:
            A result with the gains `K` and `L`, their `cost` in the mean field, and the Riccati equations' solutions
            `P_deviation` and `P_mean`.

        Example:
            >>> import mfrl
            >>> model = mfrl.models.scalar_lq()
            >>> best = model.solve()
            >>> round(best.K.item(), 3), round(best.L.item(), 3), round(best.cost, 3)
            (0.215, 0.588, 0.93)
            >>> model.solve(horizon=5, terminal=2).K.shape
            (5, 1, 1)
        """
        deviation, mean = self._system.deviation, self._system.mean
        terminals = self._terminal_weights(horizon, terminal, terminal_bar)
        if horizon is None:
            # The cost of a subproblem is trace(P W), where W is the second moment of its start and its noise.
            W_deviation, W_mean = deviation.source_moment(), mean.source_moment()
            K, P_deviation = deviation.optimum()
            L, P_mean = mean.optimum()
            cost = float(np.vdot(P_deviation, W_deviation) + np.vdot(P_mean, W_mean))
            return LQSolution(K, L, cost, P_deviation, P_mean)

        steps = as_count("horizon", horizon)
        bytes_per_step = 64 * (self.state_dim + self.control_dim + 4) ** 2
        require_memory(f"gains for {steps:,} steps", steps * bytes_per_step, "Shorten the horizon.")
        K, P_deviation = deviation.finite_horizon_optimum(steps, terminals[DEVIATION])
        L, P_mean = mean.finite_horizon_optimum(steps, terminals[MEAN])
        cost = self.cost(K, L, horizon=steps, terminal=terminal, terminal_bar=terminal_bar)
        return LQSolution(K, L, cost, P_deviation, P_mean)

    def cost(
        self,
        K: ArrayLike,
        L: ArrayLike,
        *,
        n_agents: int | None = None,
        horizon: int | None = None,
        terminal: ArrayLike = 0,
        terminal_bar: ArrayLike = 0,
    ) -> float:
        """Return the exact expected discounted cost per agent of the given gains.

        Args:
            K, L: the gains, [l, d]. With a horizon, either may have a gain for each step, [horizon, l, d].
            n_agents: the size of the population, or None for the mean field.
            horizon: the number of steps, or None for an infinite horizon.
            terminal, terminal_bar: weights on the last state, as in `solve`.

        Returns:
            The cost. Without a horizon it is inf for gains that do not stabilise the model.

        Example:
            >>> import mfrl
            >>> model = mfrl.models.scalar_lq()
            >>> round(model.cost(0.2, 0.6), 3), round(model.cost(0.2, 0.6, n_agents=10), 3)
            (0.93, 0.971)
            >>> model.cost(0.2, 5)
            inf
        """
        subproblems = self._system.subproblems(n_agents)
        terminals = self._terminal_weights(horizon, terminal, terminal_bar)
        if horizon is None:
            gains = as_gains(self, K, L)
            return sum(subproblem.cost(gains[index]) for index, subproblem in subproblems.items())

        steps = as_count("horizon", horizon, 0)
        K, L = as_finite("K", K), as_finite("L", L)
        gains_in_time = (self._as_gain_or_sequence("K", K, steps), self._as_gain_or_sequence("L", L, steps))
        return sum(
            subproblem.finite_horizon_cost(gains_in_time[index], steps, terminals[index])
            for index, subproblem in subproblems.items()
        )

    def gradient(self, K: ArrayLike, L: ArrayLike, *, n_agents: int | None = None) -> tuple[Floats, Floats]:
        """Return the exact gradient of `cost` over an infinite horizon.

        Args:
            K, L: gains [l, d] that stabilise the model. Others raise `numpy.linalg.LinAlgError`.
            n_agents: the size of the population, or None for the mean field.

        Returns:
            The derivatives with respect to K and to L, each [l, d].

        Example:
            >>> import mfrl
            >>> dK, dL = mfrl.models.scalar_lq().gradient(0.2, 0.5)
            >>> round(dK.item(), 3), round(dL.item(), 3)
            (-0.009, -0.247)
        """
        gains = as_gains(self, K, L)
        gradients = np.zeros_like(gains)
        for index, subproblem in self._system.subproblems(n_agents).items():
            gradients[index] = subproblem.gradient(gains[index], "exact")
        return gradients[DEVIATION], gradients[MEAN]

    def is_admissible(self, K: ArrayLike, L: ArrayLike) -> bool:
        """Return whether the gains meet the condition that the published convergence theory assumes.

        The condition is discount ‖F‖₂² < 1, for both closed loops F = A - B K and F = A + A_bar - (B + B_bar) L. A
        finite cost needs less: gains *stabilise* the model if that holds with the spectral radius in place of the norm.

        Args:
            K, L: the gains, [l, d].

        Returns:
            True if both gains meet the condition.

        Example:
            >>> import mfrl
            >>> model = mfrl.models.scalar_lq()
            >>> model.is_admissible(0.2, 0.6), model.is_admissible(0.2, 5)
            (True, False)
        """
        gains = as_gains(self, K, L)
        return all(
            np.linalg.norm(subproblem.closed_loop(gains[index]), 2) < 1  # `closed_loop` is √discount F.
            for index, subproblem in self._system.subproblems(None).items()
        )

    def sample_costs(
        self,
        K: ArrayLike,
        L: ArrayLike,
        *,
        horizon: int,
        episodes: int,
        n_agents: int | None = None,
        seed: Seed = None,
    ) -> Floats:
        """Simulate independent episodes, and return the discounted cost of each.

        Args:
            K, L: the gains, [l, d]. Either may have a gain for each episode, [episodes, l, d].
            horizon: the number of steps in an episode.
            episodes: the number of episodes.
            n_agents: the number of particles, whose costs are averaged. None is the mean field, whose simulator follows
                one agent and the exact mean.
            seed: an integer, a NumPy `Generator` or None.

        Returns:
            The costs [episodes], with inf where one overflows.

        Example:
            >>> import mfrl
            >>> model = mfrl.models.scalar_lq()
            >>> costs = model.sample_costs(0.2, 0.6, horizon=50, episodes=10_000, seed=0)
            >>> bool(abs(costs.mean() - model.cost(0.2, 0.6, horizon=50)) < 0.03)
            True
        """
        steps = as_count("horizon", horizon, 0)
        episodes = as_count("episodes", episodes, 0)
        gains = self._as_gains_of_episodes(as_finite("K", K), as_finite("L", L), episodes)
        rollouts = LQRollouts(self._system)
        particles = particle_count(self._system, n_agents, episodes)
        return rollouts.sample_costs(gains, episodes, steps, particles, draw_key(seed))

    def simulate(
        self, K: ArrayLike, L: ArrayLike, *, horizon: int, n_agents: int | None = None, seed: Seed = None
    ) -> LQPaths:
        """Simulate one episode, and return the paths of its particles.

        Args:
            K, L: the gains, [l, d].
            horizon: the number of steps, T.
            n_agents: the number of particles, n. None is the mean field, which has one particle beside the exact mean.
            seed: an integer, a NumPy `Generator` or None.

        Returns:
            A result with `states` [T + 1, n, d], `means` [T + 1, d], `controls` [T, n, l] and the undiscounted
            `costs` [T].

        Example:
            >>> import mfrl
            >>> paths = mfrl.models.scalar_lq().simulate(0.2, 0.6, horizon=20, n_agents=100, seed=0)
            >>> paths.states.shape
            (21, 100, 1)
            >>> bool(paths.states[-1].std() < paths.states[0].std())  # The agents have gathered.
            True
        """
        gains = as_gains(self, K, L)
        steps = as_count("horizon", horizon, 0)
        particles = particle_count(self._system, n_agents, episodes=1)
        require_memory(
            f"paths of {steps:,} steps",
            24 * (steps + 1) * max(particles, 1) * (self.state_dim + self.control_dim),
            "Take fewer steps or agents; sample_costs keeps no paths.",
        )
        deviations, means = LQRollouts(self._system).sample_paths(gains, steps, particles, draw_key(seed))

        # What each subproblem's gain acts on. The last time has no step, and so no control and no cost.
        acted_on = (deviations[:-1], means[:-1, None])  # [T, n, d] and [T, 1, d]
        costs = np.zeros(steps)
        with np.errstate(over="ignore", invalid="ignore"):
            for index, subproblem in self._system.subproblems(None).items():
                x = acted_on[index]
                C = subproblem.step_cost_matrix(gains[index])
                # The mean of xᵀCx over the particles.
                costs += np.einsum("tnd,tnd->t", x @ C, x) / x.shape[1]
        if not (np.isfinite(costs).all() and np.isfinite(deviations[-1]).all() and np.isfinite(means).all()):
            raise ValueError(
                f"the paths overflow within horizon={steps} under these gains; shorten it, or stabilise them"
            )
        states = deviations + means[:, None]
        controls = -acted_on[DEVIATION] @ gains[DEVIATION].T - acted_on[MEAN] @ gains[MEAN].T
        return LQPaths(states, means, controls, costs)

    def _terminal_weights(
        self, horizon: int | None, terminal: ArrayLike, terminal_bar: ArrayLike
    ) -> tuple[Floats, Floats]:
        """Return the checked weights [d, d] on the last deviation and on the last mean."""
        shape = (self.state_dim, self.state_dim)
        weight = as_matrix("terminal", terminal, shape)
        weight_bar = as_matrix("terminal_bar", terminal_bar, shape)
        if not (weight.any() or weight_bar.any()):
            return weight, weight
        if horizon is None:
            raise ValueError("terminal and terminal_bar need a horizon; give one")
        return as_symmetric("terminal", weight), as_symmetric("terminal + terminal_bar", weight + weight_bar)

    def _as_gain_or_sequence(self, name: str, gain: Floats, steps: int) -> Floats:
        """Return a checked gain [l, d], or if it has three axes a checked gain for each step, [steps, l, d]."""
        shape = (self.control_dim, self.state_dim)
        return as_matrix(name, gain, (steps, *shape) if gain.ndim == 3 else shape)

    def _as_gains_of_episodes(self, K: Floats, L: Floats, episodes: int) -> Floats:
        """Return the checked gains as [2, l, d] if all episodes share them, and otherwise as [episodes, 2, l, d]."""
        shape = (self.control_dim, self.state_dim)
        if K.ndim != 3:
            K = as_matrix("K", K, shape)
        if L.ndim != 3:
            L = as_matrix("L", L, shape)
        are_shared = K.ndim == 2 and L.ndim == 2
        numbers_per_episode = 1 if are_shared else 4 * math.prod(shape)
        require_memory(f"{episodes:,} episodes", 8 * episodes * numbers_per_episode, "Take fewer.")
        if are_shared:
            return np.stack([K, L])
        return np.stack([per_item("K", K, episodes, shape), per_item("L", L, episodes, shape)], axis=1)


def system_of(model: LQModel) -> System:
    """Return the model's two subproblems and its noise, which solvers need and users do not see."""
    return model._system  # noqa: SLF001


class LQSimulator:
    """A linear-quadratic problem of which only sampled costs are known. `policy_gradient` learns its gains.

    Args:
        sample_costs: a function `sample_costs(K, L, rng)`. It gets M pairs of gains, as two arrays [M, l, d], and
            returns one sampled cost for each pair, [M]. The two-point gradient calls it twice with equal generators, so
            take all randomness from `rng`.
        state_dim: d, the number of components of a state.
        control_dim: l, the number of components of a control.
        batched: if False, the function takes one pair of gains [l, d], and returns a number.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.scalar_lq()
        >>> def sample_costs(K, L, rng):
        ...     return model.sample_costs(K, L, horizon=50, episodes=len(K), seed=rng)
        >>> black_box = mfrl.LQSimulator(sample_costs, state_dim=1, control_dim=1)
        >>> learned = mfrl.policy_gradient(black_box, iterations=200, seed=0)
        >>> model.cost(learned.K, learned.L) < 1.01 * model.solve().cost
        True
    """

    def __init__(
        self,
        sample_costs: Callable[[Floats, Floats, np.random.Generator], ArrayLike],
        *,
        state_dim: int,
        control_dim: int,
        batched: bool = True,
    ) -> None:
        require_function("sample_costs", sample_costs)
        self.sample_costs = sample_costs
        self.batched = as_flag("batched", batched)
        self.state_dim = as_count("state_dim", state_dim)
        self.control_dim = as_count("control_dim", control_dim)

    def __repr__(self) -> str:
        return f"LQSimulator({self.state_dim} states, {self.control_dim} controls)"


def as_gains(
    problem: LQModel | LQSimulator, K: ArrayLike, L: ArrayLike, names: tuple[str, str] = ("K", "L")
) -> Floats:
    """Return a user's two gains, checked and stacked as [2, l, d]. Error messages call them by the `names`."""
    shape = (problem.control_dim, problem.state_dim)
    return np.stack([as_matrix(names[0], K, shape), as_matrix(names[1], L, shape)])
