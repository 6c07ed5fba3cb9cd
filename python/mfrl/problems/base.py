"""What all finite problems share: a sampled step of a batch of populations."""

import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfrl.problems.noise import MarkovNoise, Noise
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints, as_count, as_laws, as_names, as_number, read_only

Names = int | Iterable[object]

# A batch of populations, as the problem keeps them: laws, counts of agents, or particles.
Crowds = NDArray[Any]

INTERACTIONS = ("states", "joint")
LARGEST_COST = 1e200  # Leaves room to add costs up without overflow.
_NEGLIGIBLE_DISCOUNT = 1e-8


class FiniteProblem(ABC):
    """A population with finitely many states and actions, as learners and `evaluate` see it."""

    # Whether a step is random even given the common noise.
    _has_own_randomness = True
    _default_episodes = 1000

    def __init__(
        self,
        states: Names,
        actions: Names,
        discount: float,
        horizon: int | None,
        starts: ArrayLike | None,
        common_noise: Noise | None = None,
    ) -> None:
        self.states = as_names("states", states)
        self.actions = as_names("actions", actions)
        self.n_states, self.n_actions = len(self.states), len(self.actions)
        self.discount = as_number("discount", discount, 0, 1)
        self.horizon = None if horizon is None else as_count("horizon", horizon)
        if self.discount == 1 and self.horizon is None:
            raise ValueError("discount=1 needs a horizon; give one, or a discount under 1")
        if not (common_noise is None or isinstance(common_noise, Noise)):
            raise TypeError(
                f"common_noise must be IIDNoise, MarkovNoise or None, not {reprlib.repr(common_noise)}"
            )
        self.common_noise = common_noise
        laws = np.full(self.n_states, 1 / self.n_states) if starts is None else starts
        self.starts: Floats = read_only(np.atleast_2d(as_laws("starts", laws, self.n_states)))
        chain = (
            (len(common_noise.values), common_noise.initial, True)
            if isinstance(common_noise, MarkovNoise)
            else (1, 0, False)
        )
        self._spec = Spec(self.states, self.actions, self.discount, self.horizon, *chain)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.n_states} states, {self.n_actions} actions, "
            f"discount={self.discount:g}, horizon={self.horizon})"
        )

    @abstractmethod
    def _move(
        self, crowds: Crowds, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Crowds, Floats]:
        """The next populations, and the cost of the step."""

    def _draw(self, laws: Floats, rng: np.random.Generator) -> Crowds:
        """Populations whose agents are i.i.d. from the laws."""
        return laws.copy()

    def _place(self, laws: Floats, rng: np.random.Generator) -> Crowds:
        """Populations as near to the laws as their size allows."""
        return self._draw(laws, rng)

    def _laws(self, crowds: Crowds) -> Floats:
        return crowds

    def _final_costs(self, crowds: Crowds) -> Floats:
        return np.zeros(len(crowds))

    def _with_agents(self, n_agents: int) -> "FiniteProblem":
        raise ValueError(f"n_agents needs a model, and a {type(self).__name__} is a black box; leave it out")

    @property
    def _batch_size(self) -> int:
        """The most populations that the user's functions get in one call."""
        return min(8192, 1 + 2**18 // (self.n_states**2 * self.n_actions))

    @property
    def _lookahead(self) -> float:
        """About how many steps ahead costs matter."""
        return min(self.horizon or math.inf, 1 / (1 - self.discount) if self.discount < 1 else math.inf)

    def _run_length(self, horizon: int | None) -> int:
        """Checks a number of steps. None is the problem's horizon, or until discount**t < 1e-8."""
        if horizon is None:
            if self.horizon is not None:
                return self.horizon
            return 1 + (int(math.log(_NEGLIGIBLE_DISCOUNT) / math.log(self.discount)) if self.discount else 0)
        steps = as_count("horizon", horizon, 0)
        if self.horizon is not None and steps > self.horizon:
            raise ValueError(
                f"horizon={steps} goes past the problem's own horizon; take at most {self.horizon}"
            )
        return steps


def require_finite_problem(problem: object) -> None:
    if not isinstance(problem, FiniteProblem):
        hint = "; call it to build the model" if callable(problem) else ""
        raise TypeError(
            "problem must be a FiniteModel, its population(n), a Simulator or a ParticleModel, "
            f"not {type(problem).__name__}{hint}"
        )


def first_wild_cost(costs: Floats) -> tuple[int, ...] | None:
    """The index of a cost that is NaN, infinite or about to overflow."""
    if costs.size == 0 or (costs.min() >= -LARGEST_COST and costs.max() <= LARGEST_COST):
        return None
    return tuple(np.argwhere(~(np.abs(costs) <= LARGEST_COST))[0].tolist())


def wild_cost_error(what: str, cost: float) -> ValueError:
    found = "NaN" if math.isnan(cost) else f"{cost:g}"
    return ValueError(
        f"{what} is {found}. Costs must be finite (under {LARGEST_COST:g}); use a large penalty to forbid a move"
    )
