"""`Policy`, the base class of the policies that solvers return.

A policy is used at three levels, each of which calls the next:

    __call__, at    are for users. They check the arguments, and accept a single law as well as a batch.
    act             is for simulations. It takes a checked batch, and cuts the kernels back to the problem's budgets.
    _choose         is what a subclass implements. It picks the kernels.

A subclass that can be saved also implements `_contents` and `_from_contents`, which `saving.py` calls. One
that the compiled simulation can follow implements `_as_arrays`.

In shapes, B counts laws, S states, A actions, N particles, and d the axes of a particle's position.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mfrl.policies.arrays import PolicyArrays
from mfrl.problems.constraints.box import sizes_in_words
from mfrl.problems.spec import RemainingBudgets, Spec
from mfrl.storage.contents import Contents
from mfrl.support.checks import Floats, Ints, as_finite


class Policy(ABC):
    """A rule that chooses a kernel from the present law, and from the step and the regime if the problem has them.

    Every solution has one as its `.policy`. It acts without the model's code. A kernel [S, A] gives each of S states
    its probabilities of A actions.

    Attributes:
        spec: what the policy knows of its problem: the names, the objective and the limits.
        is_random: whether it chooses the kernel itself at random. All agents then follow that one draw.
        ignores_law: whether it is known to choose the same kernel at every law, before any cut to keep a budget.

    Example:
        >>> import mfrl
        >>> policy = mfrl.value_iteration(mfrl.models.epidemic(), 20).policy
        >>> isinstance(policy, mfrl.Policy)
        True
    """

    ignores_law = False
    _is_random = False
    # If this is true, a simulation must call `_act_at`, and not interpolate what `act` gives.
    _draws_for_each_particle = False
    # If this is true and the problem has stocks, a user who calls the policy after step 0 must pass `spent=`.
    _needs_spent = True

    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    @property
    def spec(self) -> Spec:
        return self._spec

    @property
    def is_random(self) -> bool:
        return self._is_random

    def __repr__(self) -> str:
        return f"{type(self).__name__}({sizes_in_words(*self._spec.kernel_shape, self._spec.box)})"

    def __call__(
        self,
        mu: ArrayLike,
        t: ArrayLike = 0,
        regime: ArrayLike | None = None,
        rng: np.random.Generator | None = None,
        spent: ArrayLike | None = None,
    ) -> Floats:
        """Return what the agents in each state should do at the law `mu`.

        Args:
            mu: one law [S], or a batch [B, S].
            t: the step, if the problem has a horizon.
            regime: the index of the present regime, or [B] of them. None is the initial one.
            rng: the random generator. Only a random policy uses it.
            spent: [stocks] or [B, stocks], what the steps before this one have used of each stock, per head.

        Returns:
            The kernel [S, A], or [B, S, A] for a batch. With a Box of continuous actions, it holds each bin's action.

        Example:
            >>> import mfrl
            >>> policy = mfrl.value_iteration(mfrl.models.epidemic(), 50).policy
            >>> policy([0.7, 0.3, 0])[1].tolist()  # What the infected do in an outbreak.
            [0.0, 1.0]
        """
        spec = self._spec
        laws, times, regimes, is_single = spec.as_situation(mu, t, regime)
        # `as_spent` lets `spent` be left out only at step 0, so a policy that does not need it claims to be there.
        times_for_the_check = times if self._needs_spent else np.zeros_like(times)
        stocks_spent = spec.as_spent(spent, times_for_the_check)
        kernels = self.act(laws, times, regimes, rng, spec.remaining_budgets(times, stocks_spent))
        kernels = spec.for_users(kernels)
        return kernels[0] if is_single else kernels

    def at(self, x: ArrayLike, mu: ArrayLike, t: ArrayLike = 0, regime: ArrayLike | None = None) -> Floats:
        """Return the continuous actions of particles at the positions `x`, for a problem with a Box.

        Args:
            x: the positions of N particles, [N] or in d dimensions [N, d]. For a batch of laws, [B, N] or [B, N, d].
            mu, t, regime: as when the policy is called.

        Returns:
            An action for each position, interpolated between those of the bins.

        Example:
            >>> import mfrl
            >>> model = mfrl.models.truncated_lq(bins=4, n_particles=20)
            >>> policy = mfrl.ddpg(model, updates=5, hidden=[4], variant="published", seed=0).policy
            >>> policy.at([-0.5, 0.1, 0.2], model.starts[0]).shape
            (3,)
        """
        bins = self._spec.box
        if bins is None:
            raise TypeError(
                "at needs a policy with Box actions; for finitely many, call the policy or use assign"
            )
        laws, times, regimes, is_single = self._spec.as_situation(mu, t, regime)
        positions = as_finite("x", x)
        # The shape of `x` has two parts: the axes that count the particles, and then the axis of one position, if any.
        n_leading_axes = positions.ndim - len(bins.position_shape)
        leading_shape = positions.shape[:n_leading_axes]
        position_shape = positions.shape[len(leading_shape) :]
        fits_the_laws = is_single or (len(leading_shape) == 2 and leading_shape[0] == len(laws))
        if position_shape != bins.position_shape or not fits_the_laws:
            batch_axis = [] if is_single else [len(laws)]
            wanted = ", ".join(map(str, [*batch_axis, "N", *bins.position_shape]))
            raise ValueError(f"x must have shape [{wanted}], not {positions.shape}")

        n_particles = math.prod(leading_shape if is_single else leading_shape[1:])
        positions_by_law = positions.reshape(len(laws), n_particles, len(bins.edges))  # [B, N, d]
        actions = self._act_at(positions_by_law, laws, times, regimes, np.random.default_rng())
        n_components = bins.box.low.size
        return bins.for_users(actions.reshape(*leading_shape, n_components))

    def _act_at(
        self, positions: Floats, laws: Floats, t: Ints, regimes: Ints, rng: np.random.Generator
    ) -> Floats:
        """Return the continuous actions [B, N, components] of particles, without checking the arguments."""
        assert self._spec.box is not None
        return self._spec.box.at(positions, self.act(laws, t, regimes, None))

    def act(
        self,
        laws: Floats,
        t: Ints,
        regimes: Ints,
        rng: np.random.Generator | None,
        room: RemainingBudgets | None = None,
    ) -> Floats:
        """Return the kernels for a batch of laws, without checking the arguments.

        This is meant for simulations. To have the arguments checked, call the policy itself.

        Args:
            laws: [B, S], the share of the agents in each state.
            t, regimes: [B], each law's step and regime. They must be 0 if the problem has no horizon, or no regimes.
            rng: the random generator. Only a random policy uses it.
            room: what each population may still use of the budgets. None stands for the limits of step 0.

        Returns:
            Kernels [B, S, A] that keep the budgets.

        Example:
            >>> import mfrl, numpy as np
            >>> policy = mfrl.value_iteration(mfrl.models.epidemic(), 20).policy
            >>> policy.act(np.eye(3), np.zeros(3, int), np.zeros(3, int), None).shape
            (3, 3, 2)
        """
        chosen = self._choose(laws, t, regimes, rng, room)
        kernels, _ = self._spec.cut_back(laws, chosen, room)
        return kernels

    @abstractmethod
    def _choose(
        self,
        laws: Floats,
        t: Ints,
        regimes: Ints,
        rng: np.random.Generator | None,
        remaining: RemainingBudgets | None,
    ) -> Floats:
        """Return kernels [B, S, A] for the arguments of `act`. They may still break a budget."""

    def _as_arrays(self) -> PolicyArrays | None:
        """Return the arrays from which C++ can do what `act` does, or None if the policy has no such form."""
        return None

    def _contents(self) -> Contents:
        """Return the metadata and the arrays from which `_from_contents` makes this policy again."""
        raise NotImplementedError

    @classmethod
    def _from_contents(cls, saved: Contents) -> Self:
        """Return the policy whose `_contents` were saved."""
        raise NotImplementedError

    def _summary(self) -> str:
        """Return a few words on the policy, for the `repr` of a solution."""
        return repr(self)
