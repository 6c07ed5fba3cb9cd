"""What all finite problems show to users."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.box import Box, sizes_in_words
from mfrl.problems.budgets import Budget, read_budgets
from mfrl.problems.dynamics import Dynamics
from mfrl.problems.noise import MarkovNoise, Noise
from mfrl.problems.rules import names_along, read_allowed, read_axes, read_observed
from mfrl.problems.spec import Spec
from mfrl.support.checks import Bools, Floats, Ints, as_count, as_names, as_number, read_only
from mfrl.support.laws import as_laws

Names = int | Iterable[object]

INTERACTIONS = ("states", "joint")


class FiniteProblem(ABC):
    """A population with finitely many states and actions."""

    batched = True  # Defaults on a class serve the pickles of releases that lacked the option.

    def __init__(
        self,
        states: Names,
        actions: Names,
        discount: float,
        horizon: int | None,
        starts: ArrayLike | None,
        common_noise: Noise | None = None,
        *,
        allowed: ArrayLike | None = None,
        observed: Iterable[object] | None = None,
        axes: Mapping[str, Names] | None = None,
        budgets: Iterable[Budget] = (),
    ) -> None:
        self.states = as_names("states", states)
        product = read_axes(axes, len(self.states))
        if product is not None and not isinstance(states, Iterable):
            self.states = names_along(product)
        if isinstance(actions, Box):
            raise TypeError(
                f"a Box of actions needs a ParticleModel; give a {type(self).__name__} names or a count"
            )
        self.actions = as_names("actions", actions)
        self.n_states, self.n_actions = len(self.states), len(self.actions)
        self.discount = as_number("discount", discount, 0, 1)
        self.horizon = None if horizon is None else as_count("horizon", horizon)
        if self.discount == 1 and self.horizon is None:
            raise ValueError("discount=1 needs a horizon; give one, or a discount under 1")
        if not (common_noise is None or isinstance(common_noise, Noise)):
            raise TypeError(
                f"common_noise must be IIDNoise, MarkovNoise, GaussianNoise or None, not {reprlib.repr(common_noise)}"
            )
        self.common_noise = common_noise
        laws = np.full(self.n_states, 1 / self.n_states) if starts is None else starts
        self.starts: Floats = read_only(np.atleast_2d(as_laws("starts", laws, self.states)))
        chain = (
            (len(common_noise.values), common_noise.initial, True)
            if isinstance(common_noise, MarkovNoise)
            else (1, 0, False)
        )
        mask = read_allowed(allowed, self.states, self.actions)
        groups = read_observed(observed, self.states, mask)
        self._spec = Spec(
            self.states, self.actions, self.discount, self.horizon, *chain, mask, groups, product
        )
        limits = read_budgets(budgets, self.states, self._spec.mask, self._spec.groups)
        self._spec = replace(self._spec, budgets=limits)

    @property
    def budgets(self) -> tuple[Budget, ...]:
        return () if self._spec.budgets is None else self._spec.budgets.given

    @property
    def allowed(self) -> Bools | None:
        return self._spec.allowed

    @property
    def observed(self) -> Ints | None:
        """The labels, numbered in the order in which they first appear."""
        return self._spec.observed

    @property
    def axes(self) -> dict[str, tuple[str, ...]] | None:
        return None if self._spec.axes is None else dict(self._spec.axes)

    def __repr__(self) -> str:
        sizes = sizes_in_words(*self._spec.kernel_shape, self._spec.box)
        return f"{type(self).__name__}({sizes}, discount={self.discount:g}, horizon={self.horizon})"

    @abstractmethod
    def _dynamics(self) -> Dynamics: ...

    @property
    def _current_spec(self) -> Spec:
        # Users may set the discount of a copy.
        return (
            self._spec
            if self._spec.discount == self.discount
            else replace(self._spec, discount=self.discount)
        )
