"""`ParticleDynamics` simulates a `ParticleModel`: N agents, the *particles*, with continuous positions.

A population is kept as the positions of its particles, [B, N] or [B, N, d]. Space is cut into a grid of S *bins*, which
are the states that the planner sees. One step does the following:

1. It counts the particles in each bin. Their shares are the law mu [B, S].
2. It gives each particle an action. With finitely many actions, that is drawn from the row of the particle's bin in the
   kernel [B, S, A]. With continuous actions, from a `Box`, the "kernel" [B, S, k] holds one action for each bin, and a
   particle's own is interpolated between the bins' centres.
3. It calls the user's `cost` and `move` on the positions and the actions, and checks what they return.

Array axes: B populations in a batch, N particles, d dimensions of a position, S bins, A actions, and k components of a
continuous action. `z` is the value of the common noise, and `t` [B] the step.
"""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfrl._core import native
from mfrl.problems.constraints.box import BinnedBox, Box
from mfrl.problems.dynamics.batches import ONE_AT_A_TIME, call_on_copies, one_by_one, stacked, warn_if_mixing
from mfrl.problems.dynamics.costs import first_invalid_cost, invalid_cost_error
from mfrl.problems.dynamics.finite import draw_counts
from mfrl.problems.dynamics.interface import Dynamics, Populations
from mfrl.problems.dynamics.outside_bins import outside_bin_counts
from mfrl.problems.dynamics.rounding import is_exact, round_counts
from mfrl.problems.spec import Spec
from mfrl.support.checks import MOST_AGENTS, Floats, Ints, as_count, as_result, first_non_finite, format_array
from mfrl.support.memory import require_memory
from mfrl.support.seeds import draw_key

# The B and N at which a new model's functions are tried. They differ, so a result with the two swapped cannot pass.
_TRIAL_BATCH = 11
_TRIAL_PARTICLES = 13
_MAX_BATCH_ENTRIES = 2**16  # About the most numbers in the positions and the kernels of one batch.
_BYTES_PER_COORDINATE = 80  # The memory that must be free for each particle and dimension.


class ParticleDynamics(Dynamics):
    """The dynamics of a `ParticleModel`.

    Attributes:
        n_particles: N.
        is_exact: whether a bin's particles are shared out among the actions in the kernel's proportions, rounded to
            whole numbers. Otherwise each particle draws its action independently.
        by_particle: whether a control is each particle's own continuous action, [B, N, k], in place of a kernel.
    """

    default_episodes = 100
    is_exact = False
    by_particle = False

    def __init__(self, model: Any, spec: Spec, edges: list[Floats], position_shape: tuple[int, ...]) -> None:
        """`edges` are those of the bins along each dimension, and `position_shape` is () or (d,)."""
        super().__init__(spec, model.common_noise, model.starts)
        self._model = model
        self.n_particles = model.n_particles
        self._edges = edges
        self._position_shape = position_shape
        self._bins_per_dimension = np.array([len(axis_edges) - 1 for axis_edges in edges])

    @property
    def field(self) -> BinnedBox:
        """The box of continuous actions with its bins. Only a model with a `Box` has one."""
        assert self.spec.box is not None
        return self.spec.box

    @property
    def batch_size(self) -> int:
        entries_per_population = int(self.n_particles * len(self._edges) + self.n_states * self.n_actions)
        return 1 + _MAX_BATCH_ENTRIES // entries_per_population

    # Copies with one thing changed.

    def with_agents(self, n_agents: int) -> "ParticleDynamics":
        changed = copy.copy(self)
        changed.n_particles = as_particle_count("n_agents", n_agents, len(self._edges))
        return changed

    def with_assignment(self, assignment: str) -> "ParticleDynamics":
        """Return a copy whose particles get their actions by "independent" draws, or in "exact" proportions."""
        if self.spec.box is not None:
            raise ValueError("assignment needs finitely many actions; with a Box each particle has its own")
        changed = copy.copy(self)
        changed.is_exact = is_exact(assignment, self.spec)
        return changed

    def within(self, box: Box) -> "ParticleDynamics":
        """Return a copy whose continuous actions lie in another box."""
        changed = copy.copy(self)
        changed.spec = replace(self.spec, box=replace(self.field, box=box))
        return changed

    def for_own_actions(self) -> "ParticleDynamics":
        """Return a copy whose controls are the particles' own actions."""
        changed = copy.copy(self)
        changed.by_particle = True
        return changed

    # From laws to particles, and back.

    def draw(self, laws: Floats, rng: np.random.Generator) -> Populations:
        """Return populations whose particles draw their bins independently from the laws [B, S]."""
        return self._random_positions(draw_counts(laws, self.n_particles, rng), rng)

    def place(self, laws: Floats, rng: np.random.Generator) -> Populations:
        """Return populations whose shares in the bins are as near to the laws [B, S] as N particles can be."""
        return self._random_positions(native.nearest_counts(laws, self.n_particles), rng)

    def _random_positions(self, counts: Ints, rng: np.random.Generator) -> Populations:
        """Return populations with `counts` [B, S] particles in each bin, at uniformly random positions within it."""
        batch = len(counts)
        bin_of_particle = np.repeat(np.tile(np.arange(self.n_states), batch), counts.ravel())  # [B·N]
        intervals_by_dimension = np.unravel_index(bin_of_particle, tuple(self._bins_per_dimension))
        coordinates = [
            rng.uniform(edges[intervals], edges[intervals + 1])
            for edges, intervals in zip(self._edges, intervals_by_dimension, strict=True)
        ]
        return np.stack(coordinates, axis=-1).reshape(batch, self.n_particles, *self._position_shape)

    def _bins_and_laws(self, populations: Populations) -> tuple[Ints, Floats]:
        """Return each particle's bin [B, N], and the laws [B, S]. A particle outside counts in the nearest bin."""
        return native.bin_particles(np.concatenate(self._edges), self._bins_per_dimension, populations)

    def laws(self, populations: Populations) -> Floats:
        return self._bins_and_laws(populations)[1]

    def by_state(self, populations: Populations, controls: Floats) -> Floats:
        """Return the controls with a row for each bin. Particles' own actions are averaged, and an empty bin gets 0."""
        if not self.by_particle:
            return controls
        bins, mu = self._bins_and_laws(populations)
        population_indices = np.arange(len(bins))[:, None]
        sums = np.zeros((len(bins), *self.spec.kernel_shape))
        np.add.at(sums, (population_indices, bins), controls)
        particles_in_bin = np.maximum(mu * self.n_particles, 1)
        return np.asarray(sums / particles_in_bin[:, :, None])

    # One step.

    def move(
        self, populations: Populations, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Populations, Floats]:
        """Return the next positions, and each population's mean cost [B]."""
        bins, mu = self._bins_and_laws(populations)
        actions, nu = self._choose_actions(populations, bins, mu, kernels, rng)
        law = nu if self._model.interaction == "joint" else mu
        arguments = (populations, actions, law, z, t)

        def describe(index: tuple[int, ...]) -> str:
            """Return words for the inputs of one particle, whose index begins (population, particle)."""
            item, particle = index[:2]
            x = format_array(np.asarray(populations[item, particle]))
            action = actions[item, particle]
            action = self.spec.actions[action] if self.spec.box is None else action.tolist()
            return f"at step t={t[item]}, from x={x} under action {action!r} and the law {format_array(mu[item])},"

        costs = self._mean_costs("cost", self._costs(*arguments), len(populations), describe)
        moved = self._moved(*arguments, rng).copy()
        if moved.shape != populations.shape:
            raise ValueError(
                f"move returned shape {moved.shape} at step t={t[0]}, and must return that of x, {populations.shape}"
            )
        if (index := first_non_finite(moved)) is not None:
            raise ValueError(
                f"move {describe(index)} gave {moved[index]}; states must be finite, and not NaN"
            )
        self._count_outside_bins(moved.reshape(bins.size, -1))
        return moved, costs

    def _choose_actions(
        self, populations: Populations, bins: Ints, mu: Floats, kernels: Floats, rng: np.random.Generator
    ) -> tuple[NDArray[Any], Floats]:
        """Return each particle's action, and the joint law [B, S, A]. Continuous actions have none, and return mu."""
        box = self.spec.box
        if box is not None:
            actions = kernels if self.by_particle else box.at(populations, kernels)
            return box.for_users(actions), mu
        if not self.is_exact:
            return native.draw_actions(bins, kernels, draw_key(rng))
        # Decide how many of each bin's particles take each action, and then at random which ones.
        bin_counts = np.rint(mu * self.n_particles).astype(np.int64)
        action_counts = round_counts(self.spec, bin_counts, kernels, draw_key(rng))
        dealt = [
            native.deal_actions(bins[item], action_counts[item], draw_key(rng)) for item in range(len(bins))
        ]
        return np.array(dealt), action_counts / self.n_particles

    def _count_outside_bins(self, positions: Floats) -> None:
        """Add positions [B·N, d] to the counts behind the warning that particles have left the bins."""
        is_outside_by_dimension = [
            (x < edges[0]) | (x > edges[-1]) for x, edges in zip(positions.T, self._edges, strict=True)
        ]
        n_outside = np.logical_or.reduce(is_outside_by_dimension).sum()
        counts = outside_bin_counts()
        counts += (n_outside, len(positions))

    def final_costs(self, populations: Populations) -> Floats:
        """Return each population's mean terminal cost, [B]."""
        if self._model.terminal_cost is None:
            return np.zeros(len(populations))
        costs = self._call("terminal_cost", populations, self.laws(populations))
        return self._mean_costs(
            "terminal_cost",
            costs,
            len(populations),
            lambda index: f"at x={format_array(np.asarray(populations[index]))}",
        )

    # Calling and checking the user's functions. `name` is "move", "cost" or "terminal_cost".

    def _costs(self, x: Floats, actions: NDArray[Any], law: Floats, z: Floats | None, t: Ints) -> Floats:
        time = (t,) if self._model.time_dependent else ()
        return self._call("cost", x, actions, law, z, *time)

    def _moved(
        self,
        x: Floats,
        actions: NDArray[Any],
        law: Floats,
        z: Floats | None,
        t: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        if not self._model.time_dependent:
            return self._call("move", x, actions, law, z, rng)
        last_arguments = (rng, t) if _takes_rng_before_t(self._model.move) else (t, rng)
        return self._call("move", x, actions, law, z, *last_arguments)

    def _call(self, name: str, *arguments: object) -> Floats:
        function = getattr(self._model, name)
        if self._model.batched:
            return as_result(name, call_on_copies(function, *arguments))
        return stacked(name, one_by_one(function, *arguments))

    def _mean_costs(
        self, name: str, costs: Floats, batch: int, describe: Callable[[tuple[int, ...]], str]
    ) -> Floats:
        """Check the particles' costs [B, N], and return their means [B]. `describe` names a particle for an error."""
        # Without `batched`, the populations' results have been stacked, so numbers have become a vector.
        returned_a_number = costs.ndim == (0 if self._model.batched else 1)
        if returned_a_number:
            costs = costs.reshape(-1, 1)
        if costs.ndim != 2 or costs.shape[0] not in (1, batch) or costs.shape[1] not in (1, self.n_particles):
            advice = f". {ONE_AT_A_TIME}" if self._model.batched else ""
            raise ValueError(
                f"{name} returned shape {costs.shape}, and must return [B, N] = {(batch, self.n_particles)}; "
                f"give an axis that does not matter length 1, as in x[:, None]{advice}"
            )
        if (index := first_invalid_cost(costs)) is not None:
            raise invalid_cost_error(f"{name} {describe(index)}", costs[index])
        # The zeros repeat a single row for the whole batch.
        means: Floats = np.zeros(batch) + costs.mean(axis=1)
        return means

    def try_functions(self) -> None:
        """Call the user's functions on small random populations, so that a mistake shows when the model is built.

        A faulty result raises an error. A function that mixes up the populations of a batch gets a warning.
        """
        self.with_agents(_TRIAL_PARTICLES)._run_trials()  # noqa: SLF001

    def _run_trials(self) -> None:
        rng = np.random.default_rng(0)
        batch = _TRIAL_BATCH
        count = 2 * batch  # `warn_if_mixing` needs the inputs of two batches.
        populations = self.place(rng.dirichlet(np.ones(self.n_states), count), rng)
        kernels = self.spec.random_kernels(count, rng)
        z = None if self.noise is None else self.noise.values[np.arange(count) % len(self.noise.values)]
        t = np.arange(count) % (self.horizon or 1)

        first_z = None if z is None else z[:batch]
        self.move(populations[:batch], kernels[:batch], first_z, t[:batch], rng)
        self.final_costs(populations[:batch])

        bins, mu = self._bins_and_laws(populations)
        actions, nu = self._choose_actions(populations, bins, mu, kernels, rng)
        law = nu if self._model.interaction == "joint" else mu

        def arguments_of(items: Ints) -> tuple[Floats, NDArray[Any], Floats, Floats | None, Ints]:
            return populations[items], actions[items], law[items], None if z is None else z[items], t[items]

        def moved_positions(items: Ints, seed: int) -> Floats:
            return self._moved(*arguments_of(items), np.random.default_rng(seed))

        def mean_costs(items: Ints, _seed: int) -> Floats:
            costs = self._costs(*arguments_of(items))
            return self._mean_costs(
                "cost", costs, len(items), lambda index: f"at x={populations[items][index]}"
            )

        warn_if_mixing("move", moved_positions, batch, random=True)
        warn_if_mixing("cost", mean_costs, batch)
        warn_if_mixing("terminal_cost", lambda items, _seed: self.final_costs(populations[items]), batch)


def _takes_rng_before_t(move: Callable[..., Any]) -> bool:
    """Return whether the fifth parameter of a time-dependent `move` is named `rng`, so that `t` comes last."""
    try:
        return list(inspect.signature(move).parameters)[4:5] == ["rng"]
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return False


def as_particle_count(name: str, value: int, dimensions: int) -> int:
    """Return a user's number of particles. Raise an error if it is no count, or if they would not fit in memory."""
    count = as_count(name, value, high=MOST_AGENTS)
    require_memory(f"{count:,} particles", _BYTES_PER_COORDINATE * count * dimensions, f"Lower {name}.")
    return count
