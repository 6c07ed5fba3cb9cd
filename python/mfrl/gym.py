"""A Gymnasium environment for a mean field control problem, so that any RL library can be tried on it.

The environment is the lifted MDP of `docs/how-it-works.md`. Its one decision maker is the planner of the whole
population. It observes the *law*, which is the share of agents in each of the S states. It chooses a *kernel* [S, A],
which gives each state's probabilities of the A actions. Its reward is minus the population's mean cost.

A *regime* is the current state of a Markov common noise, which the planner sees. In a particle model the states are
bins of a continuous position, and the agents' actions may be continuous too (`mfrl.Box`).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfrl.problems.dynamics.episodes import Episodes
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.dynamics.outside_bins import watching_the_bins
from mfrl.problems.statement.base import FiniteProblem
from mfrl.solvers.refusals import only_constant_budgets, refuse
from mfrl.support.checks import Floats, as_choice, as_count, as_finite
from mfrl.support.laws import as_law

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("mfrl.gym needs Gymnasium: pip install gymnasium", name="gymnasium") from error

__all__ = ["MeanFieldEnv"]

_Vector = NDArray[np.float32]


class MeanFieldEnv(gymnasium.Env[_Vector, _Vector]):
    """The planner's problem as a Gymnasium environment, whose reward is minus the population's cost.

    An observation is a vector: first the law [S]; then t / T, if the problem has a horizon T; then the regime,
    one-hot, if the problem has regimes.

    An action is a vector of S × A numbers in [-1, 1], one row of A for each state. A state's action probabilities are
    proportional to 1 + its row. The problem's rules are then enforced: a forbidden action gets probability 0, states
    that share a label in `observed` all take the row of the first of them, and a kernel that would break a budget is
    cut back. With continuous actions (`mfrl.Box`), the numbers are each bin's action, with -1 for `low` and 1 for
    `high`.

    Args:
        problem: a `FiniteModel` or a `ParticleModel`. It may have no caps, no budgets over the whole horizon, and none
            that vary by step.
        horizon: the number of steps in an episode. An episode that reaches the problem's own horizon terminates, and
            its last reward includes the discounted terminal cost. An episode of any other length is truncated.
        render_mode: must be None. Draw paths with `mfrl.plots` instead.

    Example:
        >>> import mfrl
        >>> env = mfrl.gym.MeanFieldEnv(mfrl.models.epidemic(), horizon=50)
        >>> env.observation_space.shape, env.action_space.shape
        ((3,), (6,))
    """

    def __init__(self, problem: FiniteProblem, *, horizon: int, render_mode: None = None) -> None:
        if render_mode is not None:
            raise ValueError(f"render_mode must be None, not {render_mode!r}; draw paths with mfrl.plots")
        self._problem = dynamics_of(problem)
        spec = self._problem.spec
        refuse(only_constant_budgets("MeanFieldEnv", self._problem))
        self._horizon = self._problem.objective.run_length(as_count("horizon", horizon))
        self._episode: Episodes | None = None  # A batch of one episode, or None before the first reset.
        self._has_warned = False  # About particles that have left the bins.

        observation_size = problem.n_states
        if spec.horizon is not None:
            observation_size += 1
        if spec.has_regimes:
            observation_size += spec.n_regimes
        self.observation_space = gymnasium.spaces.Box(0, 1, (observation_size,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (problem.n_states * problem.n_actions,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[_Vector, dict[str, Any]]:
        """Start a new episode.

        Args:
            seed: seeds the environment's random generator. None goes on with the current one.
            options: `{"mu0": law}` sets the initial law. By default it is drawn from `problem.starts`.

        Returns:
            The first observation, and an empty `info` dictionary.

        Example:
            >>> import mfrl
            >>> env = mfrl.gym.MeanFieldEnv(mfrl.models.epidemic(), horizon=50)
            >>> observation, info = env.reset(seed=0, options={"mu0": [0.75, 0.25, 0.0]})
            >>> observation.tolist()
            [0.75, 0.25, 0.0]
        """
        super().reset(seed=seed)
        problem = self._problem
        rng = self.np_random
        if options:
            for name in options:
                as_choice("an option", name, ["mu0"])
            initial_law = as_law("mu0", options["mu0"], problem.spec.states)
        else:
            initial_law = rng.choice(problem.starts)
        population = problem.draw(initial_law[None], rng)
        self._episode = Episodes.start(problem, population, rng)
        return self._observe(self._episode), {}

    def step(self, action: ArrayLike) -> tuple[_Vector, float, bool, bool, dict[str, Any]]:
        """Advance the population by one step.

        Args:
            action: the numbers that the class describes, as a vector or with shape [S, A]. They are clipped to [-1, 1].

        Returns:
            Gymnasium's `(observation, reward, terminated, truncated, info)`. `info["kernel"]` is the kernel that was
            really applied, after the problem's rules.

        Example:
            >>> import mfrl
            >>> env = mfrl.gym.MeanFieldEnv(mfrl.models.epidemic(), horizon=50)
            >>> observation, info = env.reset(seed=0)
            >>> observation, reward, terminated, truncated, info = env.step([[1, -1], [-1, 1], [0, 0]])
            >>> info["kernel"].tolist()
            [[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]]
        """
        problem = self._problem
        spec = problem.spec
        episode = self._episode
        if episode is None or episode.t[0] == self._horizon:
            raise gymnasium.error.ResetNeeded("no episode is running; call reset first")
        numbers = as_finite("action", action)
        if numbers.shape not in (self.action_space.shape, spec.kernel_shape):
            raise ValueError(f"action must have shape {self.action_space.shape}, not {numbers.shape}")

        kernel = self._kernel_from(np.clip(numbers, -1, 1).reshape(spec.kernel_shape), episode)
        cost = self._advance(episode, kernel)
        terminated = bool(episode.t[0] == problem.horizon)
        if terminated:
            cost += problem.discount * problem.final_costs(episode.populations)[0]
        truncated = bool(episode.t[0] == self._horizon) and not terminated
        info = {"kernel": spec.for_users(kernel)}
        return self._observe(episode), -float(cost), terminated, truncated, info

    def _kernel_from(self, numbers: Floats, episode: Episodes) -> Floats:
        """Turn numbers in [-1, 1] into a kernel that keeps the problem's rules, or into continuous actions."""
        spec = self._problem.spec
        if spec.box is not None:
            return spec.box.from_unit(numbers)
        # `restricted` copies rows among states that the planner cannot tell apart, and gives forbidden actions -inf.
        weights = np.maximum(spec.restricted(1 + numbers), 0)
        # A state whose weights are all 0 chooses uniformly among its allowed actions.
        has_no_weight = weights.sum(axis=1, keepdims=True) == 0
        weights = np.where(has_no_weight, spec.mask, weights)
        kernel = weights / weights.sum(axis=1, keepdims=True)
        kernels_within_budgets, _ = spec.cut_back(episode.laws, kernel[None])
        return np.asarray(kernels_within_budgets[0])

    def _advance(self, episode: Episodes, kernel: Floats) -> float:
        """Apply the kernel, and return the step's cost. Warn the first time that particles leave the bins."""
        if self._has_warned:
            return float(episode.step(kernel[None], self.np_random)[0])
        # It warns on exit, if it has counted any particle outside.
        with watching_the_bins() as particle_counts:
            cost = episode.step(kernel[None], self.np_random)[0]
        n_outside = particle_counts[0]
        self._has_warned = bool(n_outside > 0)
        return float(cost)

    def _observe(self, episode: Episodes) -> _Vector:
        spec = self._problem.spec
        parts = [episode.laws[0]]
        if spec.horizon is not None:
            parts.append(episode.t / spec.horizon)
        if spec.has_regimes:
            one_hot_regime = np.arange(spec.n_regimes) == episode.noise
            parts.append(one_hot_regime)
        return np.concatenate(parts).astype(np.float32)
