"""What a policy needs to know of its problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfrl.support.checks import Floats, Ints, as_floats, as_indices, as_laws, normalised, per_item


@dataclass(frozen=True)
class Spec:
    """A finite problem without its code. A problem without Markov noise has one regime."""

    states: tuple[str, ...]
    actions: tuple[str, ...]
    discount: float
    horizon: int | None
    n_regimes: int = 1
    initial_regime: int = 0
    has_regimes: bool = False

    @property
    def kernel_shape(self) -> tuple[int, int]:
        return len(self.states), len(self.actions)

    def as_kernels(self, name: str, value: object) -> Floats:
        """One kernel [S, A] or a batch [B, S, A]."""
        kernels = as_floats(name, value)
        if kernels.ndim not in (2, 3) or kernels.shape[-2:] != self.kernel_shape:
            size = "{}, {}".format(*self.kernel_shape)
            raise ValueError(
                f"{name} must have shape ({size}) or (B, {size}), a chance per state and action, not {kernels.shape}"
            )
        return normalised(kernels, lambda at: f"the row of {name} for state {self.states[at[-1]]!r}")

    def as_situation(
        self, mu: ArrayLike, t: ArrayLike, regime: ArrayLike | None, *, terminal: bool = False
    ) -> tuple[Floats, Ints, Ints, bool]:
        """Batches of laws, times and regimes, and whether `mu` was a single law.

        A time or a regime that the problem does not have is 0. `terminal` admits the horizon as a time.
        """
        given = as_laws("mu", mu, len(self.states))
        laws = np.atleast_2d(given)
        times = regimes = np.zeros(len(laws), np.int64)
        if self.horizon is not None:
            name = f"t (the horizon is {self.horizon})"
            times = per_item("t", as_indices(name, t, self.horizon + terminal), len(laws))
        if self.has_regimes:
            current = self.initial_regime if regime is None else regime
            regimes = per_item("regime", as_indices("regime", current, self.n_regimes), len(laws))
        return laws, times, regimes, given.ndim == 1
