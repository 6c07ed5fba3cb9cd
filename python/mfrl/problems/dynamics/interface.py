"""The inner interface: all that solvers, evaluation and experiments may ask of a finite problem.

Users state a problem as a `FiniteModel`, a `Simulator`, a `ParticleModel` or a `ContinuousModel`.
`dynamics_of(problem)` turns any of them into a `Dynamics`, which moves a batch of populations one step on. Its
arguments have been checked. Their first axis is the batch B; laws are [B, S] for S states, and kernels [B, S, A] for A
actions.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfrl.problems.dynamics.functions import ModelFunctions
from mfrl.problems.dynamics.structure import Structure
from mfrl.problems.noise import MarkovNoise, Noise, draw_noise
from mfrl.problems.spec import RemainingBudgets, Spec
from mfrl.support.checks import Floats, Ints

# A batch of populations, in the form that the problem keeps them: laws, counts of agents, or particles.
Populations = NDArray[Any]


class Dynamics(ABC):
    """A population that can be sampled, a step at a time.

    Attributes:
        spec: the problem's names, objective and limits.
        noise: the common noise, which hits all agents alike.
        starts: [starts, S], the laws from which a policy is judged.
        has_own_randomness: whether a step is random even given the common noise.
        default_episodes: how many episodes `evaluate` runs, if anything is random.
        enough_episodes: the most episodes from one start that are worth their time in a comparison of policies.
    """

    has_own_randomness = True
    default_episodes = 1000
    enough_episodes = 4096

    def __init__(self, spec: Spec, noise: Noise | None, starts: Floats) -> None:
        self.spec = spec
        self.noise = noise
        self.starts = starts
        self.objective = spec.objective
        self.discount = spec.discount
        self.horizon = spec.horizon
        self.n_states, self.n_actions = spec.kernel_shape

    @abstractmethod
    def move(
        self, populations: Populations, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Populations, Floats]:
        """Return the next populations and the costs [B] of step `t`, under the common noise's values `z`."""

    def step(
        self,
        populations: Populations,
        kernels: Floats,
        z: Floats | None,
        t: Ints,
        rng: np.random.Generator,
        remaining: RemainingBudgets | None,
    ) -> tuple[Populations, Floats, Floats | None]:
        """Return what `move` does, and the joint law [B, S, A] of states and actions that really came about.

        That is None unless whole agents make it differ from the law times the kernel.
        """
        moved, costs = self.move(populations, kernels, z, t, rng)
        return moved, costs, None

    @property
    def first_regimes(self) -> Floats:
        """The probability of starting in each regime. A problem without Markov noise has one regime."""
        return self.noise.start if isinstance(self.noise, MarkovNoise) else np.ones(1)

    def draw_first_regimes(self, count: int, rng: np.random.Generator) -> Ints:
        if isinstance(self.noise, MarkovNoise):
            return draw_noise(self.noise, count, rng)
        return np.zeros(count, np.int64)

    @property
    def outcomes(self) -> Mapping[str, ModelFunctions]:
        """What is counted beside the cost, by name. Each is stated as the `cost` of functions of its own."""
        return {}

    def draw(self, laws: Floats, rng: np.random.Generator) -> Populations:
        """Return populations whose agents are drawn independently from the laws."""
        return laws.copy()

    def place(self, laws: Floats, rng: np.random.Generator) -> Populations:
        """Return populations that are as near to the laws as their size allows."""
        return self.draw(laws, rng)

    def laws(self, populations: Populations) -> Floats:
        """Return the share of each population in each state."""
        return populations

    def final_costs(self, populations: Populations) -> Floats:
        """Return the terminal costs [B], which are paid at the horizon."""
        return np.zeros(len(populations))

    def for_own_actions(self) -> "Dynamics":
        """Return the same particles, with a control that gives each its own action in place of one for each bin."""
        raise NotImplementedError

    def by_state(self, populations: Populations, controls: Floats) -> Floats:
        """Return the controls with a row for each state, also where they have one for each particle."""
        return controls

    def with_assignment(self, assignment: str) -> "Dynamics":
        """Return the same problem, with that way of turning a kernel into the actions of whole agents."""
        raise ValueError("assignment needs a model, and a Simulator assigns actions itself; leave it out")

    def with_agents(self, n_agents: int) -> "Dynamics":
        """Return the same problem for that many agents."""
        raise ValueError("n_agents needs a model, and a Simulator is a black box; leave it out")

    def warn_of_limits(self) -> None:  # noqa: B027
        """Warn if this population cannot do what the problem states, such as use a small budget with whole agents."""

    @property
    def is_random(self) -> bool:
        return self.has_own_randomness or self.noise is not None

    @property
    def is_steady(self) -> bool:
        """Whether a law and a kernel always give the same step."""
        return False

    @property
    def batch_size(self) -> int:
        """The most populations that the user's functions get in one call."""
        return min(8192, 1 + 2**18 // (self.n_states**2 * self.n_actions))


class ModelDynamics(Dynamics):
    """The dynamics of a `FiniteModel` or of its `population(n)`, for which one agent's transition and cost are known.

    Attributes:
        functions: that transition and cost.
        structure: how they depend on the law. A model that is derived from another shares its structure.
        n_agents: None for the mean field.
    """

    n_agents: int | None = None

    def __init__(
        self,
        functions: ModelFunctions,
        noise: Noise | None,
        starts: Floats,
        structure: Structure | None = None,
    ) -> None:
        super().__init__(functions.spec, noise, starts)
        self.functions = functions
        self.structure = structure or Structure(functions, noise)

    def final_costs(self, populations: Populations) -> Floats:
        return self.functions.final_costs(self.laws(populations))

    @property
    def outcomes(self) -> Mapping[str, ModelFunctions]:
        return dict(self.functions.outcomes)

    @property
    def is_steady(self) -> bool:
        budgets_vary = self.spec.budgets is not None and self.spec.budgets.vary
        return not (self.is_random or self.functions.time_dependent or budgets_vary)

    @property
    def batch_size(self) -> int:
        return self.functions.batch_size


def dynamics_of(problem: object, n_agents: int | None = None, assignment: str | None = None) -> Dynamics:
    """Return the dynamics of a user's finite problem, and raise a `TypeError` for anything else."""
    if isinstance(problem, type) or not hasattr(problem, "_dynamics"):
        hint = "; call it to build the model" if callable(problem) else ""
        raise TypeError(
            "problem must be a FiniteModel, its population(n), a Simulator, a ParticleModel or a ContinuousModel, "
            f"not {type(problem).__name__}{hint}"
        )
    dynamics: Dynamics = problem._dynamics()  # noqa: SLF001
    if n_agents is not None:
        dynamics = dynamics.with_agents(n_agents)
    if assignment is not None:
        dynamics = dynamics.with_assignment(assignment)
    dynamics.warn_of_limits()
    return dynamics


def mean_field_of(model: object, advice: str) -> ModelDynamics:
    """Return the dynamics of a `FiniteModel`. For anything else, raise a `TypeError` that ends with the `advice`."""
    dynamics = dynamics_of(model) if hasattr(model, "_dynamics") else None
    if not isinstance(dynamics, ModelDynamics) or dynamics.n_agents is not None:
        raise TypeError(f"model must be a FiniteModel, not {type(model).__name__}; {advice}")
    return dynamics
