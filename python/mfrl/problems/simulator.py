"""A population that can only be sampled."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.base import FiniteProblem, Names
from mfrl.problems.costs import first_wild_cost, wild_cost_error
from mfrl.problems.dynamics import Crowds, Dynamics
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints, as_floats, normalised, require_function, show

Step = Callable[[Floats, Floats, np.random.Generator], tuple[ArrayLike, ArrayLike]]


class Simulator(FiniteProblem):
    """A black box: `step(mu [B, S], kernel [B, S, A], rng) -> (next mu [B, S], cost [B])`.

    `step` must take all its randomness from `rng`, for seeds to work. The rest is as in `FiniteModel`.
    """

    def __init__(
        self,
        states: Names,
        actions: Names,
        step: Step,
        *,
        discount: float,
        horizon: int | None = None,
        starts: ArrayLike | None = None,
    ) -> None:
        super().__init__(states, actions, discount, horizon, starts)
        require_function("step", step)
        self._step = step

    def _dynamics(self) -> Dynamics:
        return _BlackBox(self._current_spec, self.starts, self._step)


class _BlackBox(Dynamics):
    def __init__(self, spec: Spec, starts: Floats, step: Step) -> None:
        super().__init__(spec, None, starts)
        self._step = step

    def move(
        self, crowds: Crowds, kernels: Floats, z: Floats | None, t: Ints, rng: np.random.Generator
    ) -> tuple[Crowds, Floats]:
        def place(item: int) -> str:
            return f"at step t={t[item]}, from the law {show(crowds[item])} under the kernel {show(kernels[item])},"

        result = self._step(crowds.copy(), kernels.copy(), rng)
        if not isinstance(result, tuple | list) or len(result) != 2:
            found_type = type(result).__name__
            raise TypeError(f"the simulator's step {place(0)} must return (next mu, cost), not {found_type}")
        laws = as_floats("the simulator's next mu", result[0]).copy()
        costs = as_floats("the simulator's cost", result[1]).copy()
        for name, found, wanted in (("next mu", laws.shape, crowds.shape), ("cost", costs.shape, t.shape)):
            if found != wanted:
                raise ValueError(
                    f"the simulator's {name} {place(0)} has shape {found}, and must have shape {wanted}"
                )
        if (at := first_wild_cost(costs)) is not None:
            raise wild_cost_error(f"the simulator's cost {place(at[0])}", costs[at])
        return normalised(laws, lambda at: f"the simulator's next law {place(at[0])}"), costs
