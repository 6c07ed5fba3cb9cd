"""The worlds in which `learn` acts, behind one interface.

A *world* is an environment with many agents that can only be reset and stepped. Users give one of two kinds: their own
simulator, which has a state for each agent, or a model's `population(n)`, which has only counts. The interface `World`
shows both as counts of agents, so what `learn` keeps does not grow with the number of agents.

A *regime* is the state of the model's Markov common noise. Array axes: S states, A actions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from mfrl._core import native
from mfrl.problems.dynamics.finite import Agents
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.noise import draw_noise, values_of
from mfrl.problems.spec import Spec
from mfrl.problems.statement.population import Population
from mfrl.support.checks import Bools, Ints, as_count, as_indices, refuse_masks
from mfrl.support.seeds import draw_key


class World(ABC):
    """An environment that is seen as counts of agents."""

    @abstractmethod
    def reset(self, episode: int, rng: np.random.Generator) -> Ints:
        """Begin the episode with this index, and return the number of agents in each state, [S]."""

    @abstractmethod
    def regime(self) -> int:
        """Return the regime under which the coming step is taken, or 0 if the model has no regimes."""

    @abstractmethod
    def step(self, action_counts: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Take one step, given the number of agents in each state who take each action, [S, A].

        Returns:
            The codes of the distinct transitions that were made, and how many agents made each. A code is
            (state · A + action) · S + next state.
        """


def as_world(world: Any, spec: Spec, n_steps: int) -> World:
    """Wrap the user's argument `world`, for episodes of `n_steps` steps of the model that `spec` describes."""
    if isinstance(world, Population):
        dynamics = dynamics_of(world)
        if isinstance(dynamics, Agents):
            return PopulationWorld(dynamics, spec, n_steps)
    if isinstance(world, type) or not all(callable(getattr(world, name, None)) for name in ("reset", "step")):
        hint = "; call it to make one" if callable(world) else ""
        raise TypeError(
            "world must have reset(rng) and step(actions, rng), or be a FiniteModel's population(n); "
            f"not {type(world).__name__}{hint}"
        )
    return UserWorld(world, spec)


class UserWorld(World):
    """A user's own simulator, which returns each agent's state and takes each agent's action. All is checked.

    Attributes:
        is_always_together: [S], whether each state's agents have stood side by side in the result of every step. It is
            None before the first step.
    """

    def __init__(self, simulator: Any, spec: Spec) -> None:
        self._simulator = simulator
        self._spec = spec
        self._states = np.empty(0, np.int64)  # Of each agent.
        self.is_always_together: Bools | None = None

    def reset(self, episode: int, rng: np.random.Generator) -> Ints:
        result = _call_user_code("reset", lambda: self._simulator.reset(rng))
        self._states = self._read_states("reset", result, n_agents=None)
        return np.bincount(self._states, minlength=len(self._spec.states))

    def regime(self) -> int:
        if not self._spec.has_regimes:
            return 0
        # Even `hasattr` runs the user's code, if `regime` is a property.
        if not _call_user_code("regime", lambda: hasattr(self._simulator, "regime")):
            raise ValueError(
                "the model has a MarkovNoise, so world.regime must be the present regime's index"
            )
        regime = _call_user_code("regime", lambda: self._simulator.regime)
        return as_count("world.regime, an index,", regime, 0, self._spec.n_regimes - 1)

    def step(self, action_counts: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        n_states, n_actions = action_counts.shape
        # The actions of each state are dealt out at random among the agents in it.
        actions = native.deal_actions(self._states, action_counts, draw_key(rng))
        pairs = self._states * n_actions + actions  # Before the simulator can overwrite the actions.
        result = _call_user_code("step", lambda: self._simulator.step(actions, rng))
        self._states = self._read_states("step", result, n_agents=len(pairs))
        n_runs = np.bincount(self._states[np.diff(self._states, prepend=-1) != 0], minlength=n_states)
        self.is_always_together = (n_runs <= 1) & (
            True if self.is_always_together is None else self.is_always_together
        )
        return np.unique(pairs * n_states + self._states, return_counts=True)

    def _read_states(self, method: str, result: Any, n_agents: int | None) -> Ints:
        """Check that a method's result has a state for each of `n_agents` agents, or for any number if that is None.

        It returns a copy, as the simulator may go on writing to its own array.
        """
        refuse_masks(f"the result of world.{method}", result)
        try:
            states = np.array(result)
        except ValueError:  # The result is ragged. It is refused below, by the name of its type.
            states = np.array(None)

        is_vector = states.ndim == 1
        has_other_length = is_vector and n_agents is not None and len(states) != n_agents
        if not is_vector or len(states) == 0 or has_other_length:
            returned = f"shape {states.shape}" if states.ndim else type(result).__name__
            length = "N" if n_agents is None else n_agents
            message = f"world.{method} returned {returned}, and must return each agent's state, of shape ({length},)"
            if has_other_length:
                message += ". Agents cannot join or leave; give those who are away a state of their own"
            raise ValueError(message)

        if states.dtype == bool:
            states = states.astype(np.int64)
        return as_indices(f"a state's index from world.{method}", states, len(self._spec.states))


def _call_user_code(name: str, call: Callable[[], Any]) -> Any:
    """Return `call()`, and turn any exception into a ValueError that names the world's method or attribute."""
    try:
        return call()
    except Exception as error:
        raise ValueError(f"world.{name} raised {type(error).__name__}: {error}") from error


class PopulationWorld(World):
    """A model's `population(n)`. Episodes begin at each of its starts in turn.

    It draws counts from multinomial distributions, so a step takes no longer for more agents.
    """

    def __init__(self, agents: Agents, spec: Spec, n_steps: int) -> None:
        _require_matching_population(agents, spec, n_steps)
        self._agents = agents
        self._shows_regime = spec.has_regimes
        self._t = 0
        self._noise_index = np.zeros(1, np.int64)  # Of the common noise's present value, as a batch of one.

    def reset(self, episode: int, rng: np.random.Generator) -> Ints:
        agents = self._agents
        self._t = 0
        if agents.noise is not None:
            self._noise_index = draw_noise(agents.noise, 1, rng)
        start = agents.starts[episode % len(agents.starts)]
        return np.asarray(agents.draw(np.array([start]), rng)[0])

    def regime(self) -> int:
        return int(self._noise_index[0]) if self._shows_regime else 0

    def step(self, action_counts: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        agents = self._agents
        joint_law = action_counts[None] / agents.n_agents
        law_for_model = joint_law if agents.functions.joint else joint_law.sum(axis=2)
        z = None if agents.noise is None else values_of(agents.noise, self._noise_index)
        transitions = agents.functions.transitions(law_for_model, z, np.array([self._t]), joint_law)

        # Split the agents of each occupied pair of a state and an action among the next states.
        pairs = np.flatnonzero(action_counts)
        probabilities = transitions.matrix(0, action_counts.shape)[pairs].toarray()
        counts = native.split_counts(action_counts.ravel()[None, pairs], probabilities[None], draw_key(rng))[
            0
        ]

        self._t += 1
        if agents.noise is not None:
            self._noise_index = draw_noise(agents.noise, 1, rng, self._noise_index)

        n_states = len(action_counts)
        rows, next_states = np.nonzero(counts)
        return pairs[rows] * n_states + next_states, counts[rows, next_states]


def _require_matching_population(agents: Agents, spec: Spec, n_steps: int) -> None:
    """Raise an error unless the population can run episodes of `n_steps` steps for the model that `spec` describes."""
    population_spec = agents.spec
    if (population_spec.states, population_spec.actions) != (spec.states, spec.actions):
        raise ValueError("the population must have the model's states and actions, in the same order")
    has_same_regimes = population_spec.has_regimes and population_spec.n_regimes == spec.n_regimes
    if spec.has_regimes and not has_same_regimes:
        raise ValueError(
            f"the population must have a MarkovNoise of {spec.n_regimes} regimes, as the model has"
        )
    if (spec.mask & ~population_spec.mask).any():
        raise ValueError(
            "the population forbids an action that the model allows; give both the same allowed="
        )
    if agents.functions.time_dependent and n_steps > (population_spec.horizon or 0):
        raise ValueError(
            f"the population ends after {population_spec.horizon} steps, and an episode has {n_steps}"
        )
