"""`ContinuousDynamics` simulates a `ContinuousModel` with particles, off the grid, by the Euler-Maruyama scheme.

    next x = x + drift · dt + volatility · √dt · (standard normal)

If the user asks for N agents, each has its own independent start and noise. Otherwise the particles stand for the mean
field. They then draw their random numbers together, so that a few thousand behave like very many: they are sorted by
position, and take their numbers from a sequence that is evenly spread, shifted by one uniform draw. Each particle's own
noise is still exactly normal. This is the array-RQMC method.

Populations are kept as in any particle model: [B, N], or [B, N, d] if a position is a vector.

Reference: P. L'Ecuyer, C. Lécot and B. Tuffin (2008), "A randomized quasi-Monte Carlo simulation method for Markov
chains", Operations Research 56(4).
"""

import copy
from typing import Any

import numpy as np

from mfrl.problems.continuous.formulas import Formulas, Situation, by_population
from mfrl.problems.continuous.grid import Grid
from mfrl.problems.continuous.law import ParticleCrowd
from mfrl.problems.continuous.start import Start
from mfrl.problems.dynamics.interface import Populations
from mfrl.problems.dynamics.particles import ParticleDynamics
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints

# By the number of dimensions, the steps of a sequence i · step modulo 1 that is evenly spread. They are the inverse
# powers of the golden ratio, and of its analogue for two dimensions, the plastic number.
_EVEN_STEPS = {1: [0.6180339887498949], 2: [0.7548776662466927, 0.5698402909980532]}
_LEAST_QUANTILE = 1e-15

# The episodes that `evaluate` runs by default. Without common noise, those of the mean field hardly differ.
_EPISODES_OF_THE_MEAN_FIELD = 8
_EPISODES_OTHERWISE = 200
_FEWER_IN_A_SEARCH = 8  # A factor on the number of particles.


class ContinuousDynamics(ParticleDynamics):
    """The dynamics of a `ContinuousModel`.

    Attributes:
        formulas, grid, start: those of the model.
        start_law: [S], the start as a law on the grid. Populations that are drawn from it get the start's true
            positions.
        is_convex: whether the user has said that the model is convex.
        is_mean_field: whether the particles stand for infinitely many agents.
    """

    is_mean_field = True

    def __init__(
        self, model: Any, spec: Spec, formulas: Formulas, grid: Grid, start: Start, start_law: Floats
    ) -> None:
        assert spec.box is not None
        super().__init__(model, spec, list(spec.box.edges), spec.box.position_shape)
        self.formulas = formulas
        self.grid = grid
        self.start = start
        self.start_law = start_law
        self.is_convex = model.convex
        self.default_episodes = _EPISODES_OTHERWISE
        if self.noise is None:
            self.default_episodes = self.enough_episodes = _EPISODES_OF_THE_MEAN_FIELD

    def with_agents(self, n_agents: int) -> "ContinuousDynamics":
        changed = copy.copy(self)
        changed.n_particles = super().with_agents(n_agents).n_particles
        changed.is_mean_field = False
        changed.default_episodes = _EPISODES_OTHERWISE
        changed.enough_episodes = ParticleDynamics.enough_episodes
        return changed

    def for_a_rough_search(self) -> "ContinuousDynamics":
        """Return a copy in which fewer particles stand for the mean field. Real agents stay as many as they are."""
        changed = copy.copy(self)
        if self.is_mean_field:
            changed.n_particles = self.n_particles // _FEWER_IN_A_SEARCH
        return changed

    def draw(self, laws: Floats, rng: np.random.Generator) -> Populations:
        shape = (len(laws), self.n_particles)
        if np.allclose(laws, self.start_law, rtol=0, atol=1e-12):
            evenly_spaced = (np.arange(self.n_particles) + rng.random((len(laws), 1))) / self.n_particles
            positions = self.start.at(evenly_spaced if self.is_mean_field else rng.random(shape), rng)
        else:
            in_cells = super().place(laws, rng) if self.is_mean_field else super().draw(laws, rng)
            positions = _coordinate_first(in_cells)[:, 0, :, :, 0]
        return self._as_populations(self.grid.folded(positions))

    def _as_populations(self, positions: Floats) -> Populations:
        """Return positions [d, B, N] as populations. The particles of the mean field are sorted by position."""
        if self.is_mean_field and len(positions) == 1:
            positions = np.sort(positions)
        elif self.is_mean_field:
            # The order goes up one column of cells, and down the next.
            columns, heights = self.grid.in_cells(positions)
            columns = columns.round()
            heights = heights.clip(0, self.grid.counts[1]) * np.where(columns.astype(np.int64) & 1, -1, 1)
            keys = 2 * (self.grid.counts[1] + 1) * columns + heights
            positions = np.take_along_axis(positions, keys.argsort()[None], axis=2)
        return np.ascontiguousarray(np.moveaxis(positions, 0, -1)).reshape(
            *positions.shape[1:], *self._position_shape
        )

    def _normal_noise(self, batch: int, rng: np.random.Generator) -> Floats:
        """Return a standard normal number for each coordinate of each particle, [d, B, N]."""
        from scipy.special import ndtri

        dimensions = len(self.grid.counts)
        if not self.is_mean_field:
            return rng.standard_normal((dimensions, batch, self.n_particles))
        sequences = np.outer(_EVEN_STEPS[dimensions], np.arange(self.n_particles))
        quantiles = sequences[:, None] + rng.random((dimensions, batch, 1))
        quantiles -= np.floor(quantiles)
        return np.asarray(ndtri(np.maximum(quantiles, _LEAST_QUANTILE)))

    def move(
        self, populations: Populations, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Populations, Floats]:
        actions = _coordinate_first(kernels if self.by_particle else self.field.at(populations, kernels))
        crowd = ParticleCrowd(self.grid, _coordinate_first(populations), actions)
        situation = Situation(crowd, actions, None if z is None else by_population(z), by_population(t))
        costs = self.formulas.dt * self._population_means("cost", situation)
        means, variances = self.formulas.step(situation)
        moved = means[:, 0, :, :, 0] + np.sqrt(variances[:, 0, :, :, 0]) * self._normal_noise(len(t), rng)
        return self._as_populations(self.grid.folded(moved)), costs

    def final_costs(self, populations: Populations) -> Floats:
        if not self.formulas.has("terminal_cost"):
            return np.zeros(len(populations))
        crowd = ParticleCrowd(self.grid, _coordinate_first(populations), None)
        return self._population_means(
            "terminal_cost", Situation(crowd, None, None, by_population(np.zeros(len(populations))))
        )

    def _population_means(self, name: str, situation: Situation) -> Floats:
        """Return each population's mean [B] of the cost of that name."""
        means = self.formulas.evaluate(name, situation).mean(axis=3).ravel()
        return np.asarray(np.zeros(situation.shape[1]) + means)


def _coordinate_first(by_particle: Floats) -> Floats:
    """Return numbers [B, N] or vectors [B, N, components] as an array with the five axes of `layout.py`."""
    vectors = by_particle.reshape(*by_particle.shape[:2], -1)
    return np.ascontiguousarray(np.moveaxis(vectors, 2, 0))[:, None, :, :, None]
