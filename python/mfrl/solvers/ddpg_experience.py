"""Exploring episodes, and the replay buffer that they fill."""

import numpy as np

from mfrl.policies.neural import Network, Singles, observation_size, observe, softmax
from mfrl.problems.base import FiniteProblem
from mfrl.problems.episodes import Episodes
from mfrl.problems.spec import Spec
from mfrl.solvers.ddpg_options import Options, X
from mfrl.support.checks import Floats, Ints
from mfrl.support.seeds import draw_key, stream

_NEAR_STARTS = 0.25  # The share of episodes that begin near one of the problem's own starts.


def row_width(spec: Spec) -> int:
    return 2 * (observation_size(spec) + len(spec.states)) + len(spec.states) * len(spec.actions) + 2


def random_laws(n_states: int, count: int, rng: np.random.Generator) -> Floats:
    """Dirichlet laws, from nearly one state to nearly even."""
    weights = (
        rng.gamma(np.exp(rng.uniform(np.log(0.15), np.log(3), (count, 1))), size=(count, n_states)) + 1e-300
    )
    laws: Floats = weights / weights.sum(axis=1, keepdims=True)
    return laws


def project_on_simplex(rows: Floats) -> Floats:
    """The nearest laws, along the last axis."""
    excess = np.cumsum(np.sort(rows)[..., ::-1], axis=-1) - 1
    threshold = (excess / np.arange(1, rows.shape[-1] + 1)).max(axis=-1, keepdims=True)
    laws: Floats = np.maximum(rows - threshold, 0)
    return laws


class Experience:
    """A row of `buffer` is [observation, law, kernel, cost, discount, next observation, next law].

    The two tries of a paired step are neighbours. `shift` and `scale` come from the first episodes.
    """

    def __init__(self, problem: FiniteProblem, options: Options, actor: Network) -> None:
        self._problem, self._options, self._actor = problem, options, actor
        self._tries = 1 + options.variant.paired
        # A problem with small batches has dear steps, and gets fewer of them.
        count = min(
            options.variant.environments, 1 + problem._batch_size // 8, options.buffer_size // self._tries
        )
        rng = stream(options.key, 1)
        self._episodes = self._begin(count, rng)
        self.buffer = np.zeros(
            (options.buffer_size // self._tries * self._tries, row_width(problem._spec)), np.float32
        )
        self._cost_column = observation_size(problem._spec) + problem.n_states * (1 + problem.n_actions)
        self._ages = (
            np.arange(count) % options.episode_length
        )  # Staggered, so that they do not all end at once.
        self._written, self.largest_cost = np.array(0), np.array(0.0)
        self.state = {
            "buffer": self.buffer,
            "written": self._written,
            "largest_cost": self.largest_cost,
            "ages": self._ages,
            "crowds": self._episodes.crowds,
            "t": self._episodes.t,
            "noise": self._episodes.noise,
        }
        steps = max(
            min(options.episode_length, 20) * options.variant.scales_costs, -(-options.batch_size // count)
        )
        first = np.concatenate([self._explore(options.exploration.first, rng) for _ in range(steps)])
        self.shift, self.scale = (
            _cost_units(first[:, self._cost_column]) if options.variant.scales_costs else (0.0, 1.0)
        )
        self._store(first[-len(self.buffer) :])

    def gather(self, spread: float, rng: np.random.Generator) -> None:
        self._store(self._explore(spread, rng))

    def sample(self, updates: int, rng: np.random.Generator) -> Ints:
        """Rows [updates, batch], with the tries of a step side by side."""
        batch, tries = self._options.batch_size, self._tries
        steps = rng.integers(
            min(int(self._written), len(self.buffer)) // tries, size=(updates, -(-batch // tries), 1)
        )
        return np.ascontiguousarray((tries * steps + np.arange(tries)).reshape(updates, -1)[:, :batch])

    def _store(self, rows: Floats) -> None:
        costs = rows[:, self._cost_column]
        with np.errstate(over="ignore"):  # The update then reports divergence.
            costs[...] = (costs - self.shift) / self.scale
            self.buffer[(self._written + np.arange(len(rows))) % len(self.buffer)] = rows
        self._written += len(rows)
        self.largest_cost[...] = max(float(self.largest_cost), np.abs(costs).max())

    def _begin(self, count: int, rng: np.random.Generator) -> Episodes:
        problem = self._problem
        laws = random_laws(problem.n_states, count, rng)
        pull = (rng.random((count, 1)) < _NEAR_STARTS) * (1 - 0.3 * rng.random((count, 1)) ** 2)
        laws += pull * (problem.starts[rng.integers(len(problem.starts), size=count)] - laws)
        episodes = Episodes.start_anywhere(problem, problem._draw(laws, rng), rng)
        if problem.horizon is not None:  # More of them start at 0, so that every time is seen equally often.
            episodes.t = np.maximum(rng.integers(1 - self._options.episode_length, problem.horizon, count), 0)
        return episodes

    def _kernels(self, observations: Singles, spread: float, rng: np.random.Generator) -> list[Floats]:
        logits = self._actor(observations).reshape(-1, *self._problem._spec.kernel_shape)
        if not np.isfinite(logits).all():
            raise FloatingPointError("the actor's output is not finite")
        noise = spread * rng.standard_normal(logits.shape)
        if not self._options.variant.paired:
            return [project_on_simplex(softmax(logits) + noise)]
        noise *= np.exp(rng.uniform(X.get("lo", -1.5), X.get("hi", 1), (len(logits), 1, 1)))
        return [softmax(logits + noise), softmax(logits - noise)]

    def _explore(self, spread: float, rng: np.random.Generator) -> Floats:
        """Tries a step in each episode, and goes on from the last try. Returns rows with the costs unscaled."""
        problem, now = self._problem, self._episodes
        laws, key, tries = now.laws, draw_key(rng), []
        observations = observe(problem._spec, laws, now.t, now.regimes)
        for kernels in self._kernels(observations, spread, rng):
            after = Episodes(problem, now.crowds, now.t, now.noise)
            costs = after.step(kernels, stream(key) if self._tries > 1 else rng)
            final, next_laws = after.t == (problem.horizon or -1), after.laws
            if final.any():
                costs[final] += self._options.discount * problem._final_costs(after.crowds[final])
            following = observe(problem._spec, next_laws, after.t, after.regimes)
            discounts = self._options.discount * ~final
            tries.append(
                np.column_stack(
                    [
                        observations,
                        laws,
                        kernels.reshape(len(laws), -1),
                        costs,
                        discounts,
                        following,
                        next_laws,
                    ]
                )
            )
        now.crowds[...], now.t[...], now.noise[...] = after.crowds, after.t, after.noise
        self._ages += 1
        if (over := final | (self._ages >= self._options.episode_length)).any():
            fresh = self._begin(int(over.sum()), rng)
            now.crowds[over], now.t[over], now.noise[over], self._ages[over] = (
                fresh.crowds,
                fresh.t,
                fresh.noise,
                0,
            )
        return np.stack(tries, axis=1).reshape(-1, tries[0].shape[1])


def _cost_units(costs: Floats) -> tuple[float, float]:
    """A shift that puts cheap steps near 0, and the costs' spread."""
    size = float(np.abs(costs).max()) or 1.0
    spread = float((costs / size).std())
    return float(np.quantile(costs, 0.05)), size * (spread if spread > 1e-12 else 1)
