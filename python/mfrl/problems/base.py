"""What all finite problems show to users."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.dynamics import Dynamics
from mfrl.problems.noise import MarkovNoise, Noise
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, as_count, as_laws, as_names, as_number, read_only

Names = int | Iterable[object]

INTERACTIONS = ("states", "joint")


class FiniteProblem(ABC):
    """A population with finitely many states and actions."""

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
    def _dynamics(self) -> Dynamics: ...

    @property
    def _current_spec(self) -> Spec:
        return replace(self._spec, discount=self.discount)  # Users may set the discount of a copy.
