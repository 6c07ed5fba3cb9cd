"""Continuous states, which the planner sees as a histogram."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfrl._core import native
from mfrl.problems.base import INTERACTIONS, FiniteProblem, Names
from mfrl.problems.batches import ONE_AT_A_TIME, one_by_one, quietly, stacked, warn_if_mixing
from mfrl.problems.costs import first_wild_cost, wild_cost_error
from mfrl.problems.counts import is_exact, round_counts
from mfrl.problems.dynamics import Crowds, Dynamics
from mfrl.problems.flows import draw_counts
from mfrl.problems.noise import Noise
from mfrl.problems.spec import Spec
from mfrl.problems.strays import stray_tally
from mfrl.support.checks import (
    MOST_AGENTS,
    Floats,
    Ints,
    as_choice,
    as_count,
    as_finite,
    as_flag,
    as_result,
    first_non_finite,
    read_only,
    require_function,
    show,
)
from mfrl.support.memory import require_memory
from mfrl.support.seeds import draw_key


class ParticleModel(FiniteProblem):
    """N particles with continuous states. The bins are the S states of a finite problem.

    The functions get B populations at once: `x` is [B, N], or [B, N, d] with a list of edges per axis, and
    `action` is [B, N] indices. `law`, `z` and the other arguments are as in `FiniteModel`.

    Args:
        bins: rising edges, or a list of them per axis. A particle outside counts in the nearest bin.
        move: `(x, action, law, z, rng) -> next x`.
        cost: `(x, action, law, z) -> [B, N]`, where an axis may have length 1.
        terminal_cost: `(x, mu) -> [B, N]`.
        n_particles: N, unless `evaluate` or `simulate` is given `n_agents`. They start uniformly in their bins.
        batched: False if the functions take one population, without the axis B.
    """

    def __init__(
        self,
        bins: ArrayLike | Sequence[ArrayLike],
        actions: Names,
        move: Callable[..., ArrayLike],
        cost: Callable[..., ArrayLike],
        *,
        discount: float,
        n_particles: int = 1000,
        interaction: str = "states",
        common_noise: Noise | None = None,
        horizon: int | None = None,
        terminal_cost: Callable[[Floats, Floats], ArrayLike] | None = None,
        starts: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        batched: bool = True,
    ) -> None:
        if not isinstance(bins, Sequence | np.ndarray) or np.ndim(bins[0] if len(bins) else [[]]) > 1:
            raise TypeError(f"bins must be a list of edges, or one such list per axis, not {bins!r}")
        scalar = np.ndim(bins[0]) == 0
        self._edges = [_as_edges(axis) for axis in ([bins] if scalar else bins)]
        self._state_shape = () if scalar else (len(self._edges),)
        as_count("the number of bins", math.prod(len(edges) - 1 for edges in self._edges), high=100_000)
        super().__init__(
            _bin_names(self._edges), actions, discount, horizon, starts, common_noise, allowed=allowed
        )
        self.batched = as_flag("batched", batched)
        require_function("move", move)
        require_function("cost", cost)
        if terminal_cost is not None:
            require_function("terminal_cost", terminal_cost)
            if horizon is None:
                raise ValueError("terminal_cost needs a horizon; give one")
        self.move, self.cost, self.terminal_cost = move, cost, terminal_cost
        self.interaction = as_choice("interaction", interaction, INTERACTIONS)
        self.n_particles = _checked_size("n_particles", n_particles, len(self._edges))
        self._dynamics().with_agents(13).probe()

    def _dynamics(self) -> "_Particles":
        return _Particles(self, self._current_spec, self._edges, self._state_shape)


class _Particles(Dynamics):
    default_episodes = 100
    is_exact = False

    def __init__(self, model: ParticleModel, spec: Spec, edges: list[Floats], shape: tuple[int, ...]) -> None:
        super().__init__(spec, model.common_noise, model.starts)
        self._model, self.n_particles, self._edges, self._state_shape = model, model.n_particles, edges, shape
        self._bin_counts = np.array([len(axis) - 1 for axis in edges])

    def probe(self) -> None:
        rng, noise, size = np.random.default_rng(0), self.noise, 11
        crowds = self.place(rng.dirichlet(np.ones(self.n_states), 2 * size), rng)
        kernels, items = self.spec.random_kernels(2 * size, rng), np.arange(2 * size)
        z = None if noise is None else noise.values[items % len(noise.values)]
        self.move(crowds[:size], kernels[:size], None if z is None else z[:size], 0 * items[:size], rng)
        self.final_costs(crowds[:size])
        bins, mu = self._bin(crowds)
        actions, nu = native.draw_actions(bins, kernels, 0)
        given = (crowds, actions, nu if self._model.interaction == "joint" else mu, z)

        def call(name: str, items: Ints, *rest: object) -> Floats:
            return self._call(name, *(None if array is None else array[items] for array in given), *rest)

        def costs(items: Ints, _: int) -> Floats:
            return self._mean_costs(
                "cost", call("cost", items), len(items), lambda at: f"at x={crowds[items][at]}"
            )

        warn_if_mixing(
            "move", lambda items, seed: call("move", items, np.random.default_rng(seed)), size, random=True
        )
        warn_if_mixing("cost", costs, size)
        warn_if_mixing("terminal_cost", lambda items, _: self.final_costs(crowds[items]), size)

    def with_assignment(self, assignment: str) -> "_Particles":
        changed = copy.copy(self)
        changed.is_exact = is_exact(assignment, self.spec)
        return changed

    def _act(self, bins: Ints, mu: Floats, kernels: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Each particle's action, and the joint law."""
        if not self.is_exact:
            return native.draw_actions(bins, kernels, draw_key(rng))
        acting = round_counts(
            self.spec, np.rint(mu * self.n_particles).astype(np.int64), kernels, draw_key(rng)
        )
        actions = [native.deal_actions(*each, draw_key(rng)) for each in zip(bins, acting, strict=True)]
        return np.array(actions), acting / self.n_particles

    def with_agents(self, n_agents: int) -> "_Particles":
        resized = copy.copy(self)
        resized.n_particles = _checked_size("n_agents", n_agents, len(self._edges))
        return resized

    @property
    def batch_size(self) -> int:
        return 1 + 2**16 // (self.n_particles * len(self._edges) + self.n_states * self.n_actions)

    def draw(self, laws: Floats, rng: np.random.Generator) -> Crowds:
        return self._scatter(draw_counts(laws, self.n_particles, rng), rng)

    def place(self, laws: Floats, rng: np.random.Generator) -> Crowds:
        return self._scatter(native.nearest_counts(laws, self.n_particles), rng)

    def _scatter(self, counts: Ints, rng: np.random.Generator) -> Crowds:
        bins = np.repeat(np.tile(np.arange(self.n_states), len(counts)), counts.ravel())
        places = zip(self._edges, np.unravel_index(bins, tuple(self._bin_counts)), strict=True)
        x = np.stack([rng.uniform(edges[at], edges[at + 1]) for edges, at in places], axis=-1)
        return x.reshape(len(counts), self.n_particles, *self._state_shape)

    def _bin(self, crowds: Crowds) -> tuple[Ints, Floats]:
        return native.bin_particles(np.concatenate(self._edges), self._bin_counts, crowds)

    def laws(self, crowds: Crowds) -> Floats:
        return self._bin(crowds)[1]

    def move(
        self, crowds: Crowds, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Crowds, Floats]:
        bins, mu = self._bin(crowds)
        actions, nu = self._act(bins, mu, kernels, rng)

        arguments = (crowds, actions, nu if self._model.interaction == "joint" else mu, z)

        def place(at: tuple[int, ...]) -> str:
            action = self.spec.actions[actions[at[:2]]]
            x = show(np.asarray(crowds[at[:2]]))
            return f"at step t={t[at[0]]}, from x={x} under action {action!r} and the law {show(mu[at[0]])},"

        costs = self._mean_costs("cost", self._call("cost", *arguments), len(crowds), place)
        moved = self._call("move", *arguments, rng).copy()
        if moved.shape != crowds.shape:
            raise ValueError(
                f"move returned shape {moved.shape} at step t={t[0]}, and must return that of x, {crowds.shape}"
            )
        if (at := first_non_finite(moved)) is not None:
            raise ValueError(f"move {place(at)} gave {moved[at]}; states must be finite, and not NaN")
        axes = moved.reshape(bins.size, -1).T
        outside = [(x < edges[0]) | (x > edges[-1]) for x, edges in zip(axes, self._edges, strict=True)]
        stray_tally()[...] += np.logical_or.reduce(outside).sum(), bins.size
        return moved, costs

    def final_costs(self, crowds: Crowds) -> Floats:
        if self._model.terminal_cost is None:
            return np.zeros(len(crowds))
        result = self._call("terminal_cost", crowds, self.laws(crowds))
        return self._mean_costs(
            "terminal_cost", result, len(crowds), lambda at: f"at x={show(np.asarray(crowds[at]))}"
        )

    def _call(self, name: str, *arguments: object) -> Floats:
        function = getattr(self._model, name)
        if self._model.batched:
            return as_result(name, quietly(function, *arguments))
        return stacked(name, one_by_one(function, *arguments))

    def _mean_costs(
        self, name: str, costs: Floats, batch: int, place: Callable[[tuple[int, ...]], str]
    ) -> Floats:
        if costs.ndim == (0 if self._model.batched else 1):  # One number for a whole population.
            costs = costs.reshape(-1, 1)
        if costs.ndim != 2 or costs.shape[0] not in (1, batch) or costs.shape[1] not in (1, self.n_particles):
            raise ValueError(
                f"{name} returned shape {costs.shape}, and must return [B, N] = {(batch, self.n_particles)}; "
                "give an axis that does not matter length 1, as in x[:, None]"
                + f". {ONE_AT_A_TIME}"
                * self._model.batched
            )
        if (at := first_wild_cost(costs)) is not None:
            raise wild_cost_error(f"{name} {place(at)}", costs[at])
        means: Floats = np.zeros(batch) + costs.mean(axis=1)
        return means


def _checked_size(name: str, value: int, dimensions: int) -> int:
    count = as_count(name, value, high=MOST_AGENTS)
    require_memory(f"{count:,} particles", 80 * count * dimensions, f"Lower {name}.")
    return count


def _as_edges(value: object) -> Floats:
    edges = as_finite("bins", value)
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins must be at least two rising edges per axis, not {show(edges)}")
    return read_only(edges)


def _bin_names(axes: list[Floats]) -> list[str]:
    def names(edges: Floats) -> list[str]:
        digits = next(n for n in range(4, 18) if len({f"{edge:.{n}g}" for edge in edges}) == len(edges))
        return [f"[{low:.{digits}g}, {high:.{digits}g})" for low, high in itertools.pairwise(edges)]

    return [" × ".join(parts) for parts in itertools.product(*map(names, axes))]
