"""What the formulas of a `ContinuousModel` know of the population: the argument `law`, and the statistics behind it.

A `Crowd` computes the statistics, either of particles or of a law on the grid. A `Law` hands them to one call of a
formula, and notes which were read. So only those are computed, and only in those need the formula be differentiated.

Arrays have the five axes of `layout.py`: [components, Z, B, n, A]. There are d dimensions and k components of an
action.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfrl.problems.continuous.grid import Grid
from mfrl.problems.continuous.layout import Layout, WrongShape
from mfrl.support.checks import Floats, Ints

# This share of the agents is added to every cell for the density, so that its logarithm is finite everywhere.
_LEAST_MASS = 1e-12


class Crowd(ABC):
    """A batch of B populations, each of which has some mass at n positions.

    Attributes:
        positions: [d, 1, B or 1, n, 1].
        grid: the model's grid.
    """

    def __init__(self, positions: Floats, grid: Grid) -> None:
        self.positions = positions
        self.grid = grid

    @abstractmethod
    def mean_of(self, by_position: Floats) -> Floats:
        """Return each population's mean of an array, whose axis of the n positions then has length 1."""

    @cached_property
    def mean(self) -> Floats:
        return self.mean_of(self.positions)

    @cached_property
    def variance(self) -> Floats:
        return self.mean_of(np.square(self.positions - self.mean))

    @property
    @abstractmethod
    def action_mean(self) -> Floats | None:
        """The mean action, or None where the agents do not act."""

    @property
    @abstractmethod
    def density(self) -> Floats:
        """The density at each of the positions."""

    @abstractmethod
    def partners(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the positions over which a sum over all other agents goes, each with its mass."""


class GridCrowd(Crowd):
    """Laws [B, S] on the nodes of the grid. `action_mean` is [k, 1, B, 1, 1], or None if it is not known."""

    def __init__(self, grid: Grid, laws: Floats, action_mean: Floats | None = None) -> None:
        super().__init__(grid.nodes[:, None, None, :, None], grid)
        self._masses = laws[None, None, :, :, None]
        self._action_mean = action_mean

    def mean_of(self, by_position: Floats) -> Floats:
        return np.asarray((self._masses * by_position).sum(axis=3, keepdims=True))

    @property
    def action_mean(self) -> Floats | None:
        return self._action_mean

    @cached_property
    def density(self) -> Floats:
        return (self._masses + _LEAST_MASS) / self.grid.cell_volume

    def partners(self) -> Iterator[tuple[Floats, Floats]]:
        for node in range(self.grid.size):
            yield self.positions[:, :, :, node, None], self._masses[:, :, :, node, None]


class ParticleCrowd(Crowd):
    """Particles of equal mass, with their `actions` [k, 1, B, N, 1], or None if they do not act."""

    def __init__(self, grid: Grid, positions: Floats, actions: Floats | None) -> None:
        super().__init__(positions, grid)
        self._actions = actions

    def mean_of(self, by_position: Floats) -> Floats:
        return np.asarray(by_position.mean(axis=3, keepdims=True))

    @cached_property
    def action_mean(self) -> Floats | None:
        return None if self._actions is None else self.mean_of(self._actions)

    @cached_property
    def _neighbours(self) -> list[tuple[Ints, Floats]]:
        return self.grid.neighbours(self.positions[:, 0, :, :, 0])

    @cached_property
    def _laws(self) -> Floats:
        return self.grid.spread(self._neighbours)

    @cached_property
    def density(self) -> Floats:
        """A kernel estimate: each particle gives its mass to the nodes around it, and reads the density from those."""
        masses = sum(
            weights * np.take_along_axis(self._laws, nodes, axis=1) for nodes, weights in self._neighbours
        )
        return np.asarray(masses / self.grid.cell_volume)[None, None, :, :, None]

    def partners(self) -> Iterator[tuple[Floats, Floats]]:
        n_particles = self.positions.shape[3]
        if n_particles > self.grid.size:
            # There would be too many pairs, so the nodes stand for the particles.
            yield from GridCrowd(self.grid, self._laws).partners()
        else:
            for particle in range(n_particles):
                yield self.positions[:, :, :, particle, None], np.array(1 / n_particles)


class Reading(NamedTuple):
    """A statistic that a formula has read.

    Attributes:
        name: that of the attribute or method of `Law`.
        value: its true value.
        summands: for `expect`, the function's values at the crowd's positions, if they are the same for all agents.
        summand_at: for `expect` otherwise, the function. It takes one position, and returns a value for each agent.
    """

    name: str
    value: Floats
    summands: Floats | None = None
    summand_at: Callable[[Floats], Floats] | None = None


class Law:
    """The population, as the drift, the volatility and the costs of a `ContinuousModel` see it.

    Each statistic broadcasts against `x` and `a`. In two dimensions its coordinate is the first axis, as in
    `law.mean[1]`.

    Attributes:
        mean, variance: those of the agents' positions, for each coordinate.
        action_mean: the mean of the agents' actions in this step.
        density: the density of the agents at `x`.
    """

    def __init__(
        self,
        crowd: Crowd,
        layout: Layout,
        vectors: tuple[bool, bool],
        readings: dict[str, Reading],
        changes: dict[str, Floats],
    ) -> None:
        """`vectors` says whether positions and actions have an axis of components.

        Each statistic that is read is entered in `readings`. If `changes` has its key, that change is added to it.
        """
        self._crowd = crowd
        self._layout = layout
        self._has_vector_positions, self._has_vector_actions = vectors
        self._readings = readings
        self._changes = changes
        self._n_expectations = 0

    def _read(self, key: str, reading: Reading, *, is_vector: bool) -> Floats:
        self._readings[key] = reading
        return self._layout.to_user(reading.value + self._changes.get(key, 0), is_vector=is_vector)

    @property
    def mean(self) -> Floats:
        return self._read("mean", Reading("mean", self._crowd.mean), is_vector=self._has_vector_positions)

    @property
    def variance(self) -> Floats:
        reading = Reading("variance", self._crowd.variance)
        return self._read("variance", reading, is_vector=self._has_vector_positions)

    @property
    def density(self) -> Floats:
        return self._read("density", Reading("density", self._crowd.density), is_vector=False)

    @property
    def action_mean(self) -> Floats:
        value = self._crowd.action_mean
        if value is None:
            raise ValueError(
                "law.action_mean is not known here. Nobody acts at the horizon, so terminal_cost cannot read it; and "
                "another formula must read it in every call if in any"
            )
        return self._read("action_mean", Reading("action_mean", value), is_vector=self._has_vector_actions)

    def expect(self, function: Callable[[Floats], Any]) -> Floats:
        """Return the population's mean of a function of the position, as in `law.expect(np.cos)`.

        The function may also use the formula's own `x`, as in `law.expect(lambda y: np.exp(-(x - y) ** 2))`. That is a
        sum over pairs of agents, which takes one call for each node of the grid.
        """
        key = f"expect {self._n_expectations}"
        self._n_expectations += 1
        crowd = self._crowd

        def evaluated(positions: Floats, given: Layout, returned: Layout) -> tuple[Floats, bool]:
            result = function(given.to_user(positions, is_vector=self._has_vector_positions))
            try:
                return returned.from_user("the function in law.expect", result)
            except WrongShape as error:
                raise ValueError(
                    f"the function in law.expect returned shape {error}, and must return a value for each position"
                ) from None

        # A function that uses the formula's own arguments shows that by returning many values for one position.
        single = self._layout._replace(shape=(1, 1, 1, 1))
        at_one, is_vector = evaluated(crowd.positions[:, :, :1, :1], single, self._layout)
        n_values, n_populations = at_one[0].size, at_one.shape[2]
        # One that uses only `t` or the law's statistics returns a value for each population, and is no sum over pairs.
        has_one_for_each_population = not self._layout.is_flat and n_values == n_populations
        is_the_same_for_all_agents = n_values == 1 or has_one_for_each_population
        if is_the_same_for_all_agents:
            batch = max(n_populations, crowd.positions.shape[2])
            whole = self._layout._replace(shape=(1, batch, crowd.positions.shape[3], 1))
            summands, _ = evaluated(crowd.positions, whole, whole)
            return self._read(key, Reading("expect", crowd.mean_of(summands), summands), is_vector=is_vector)

        def summand_at(position: Floats) -> Floats:
            return evaluated(position, self._layout, self._layout)[0]

        value = np.asarray(sum(mass * summand_at(position) for position, mass in crowd.partners()))
        return self._read(key, Reading("expect", value, summand_at=summand_at), is_vector=is_vector)
