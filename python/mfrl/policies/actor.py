"""Lets policies, constant kernels and users' functions act in episodes alike."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mfrl.policies.base import Policy
from mfrl.problems.batches import quietly
from mfrl.problems.episodes import Episodes
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, per_item

PolicyLike = Callable[..., ArrayLike] | ArrayLike


@dataclass(frozen=True)
class Actor:
    """`act(episodes, rng)` gives the kernels [B, S, A] for episodes that are all at one time."""

    act: Callable[[Episodes, np.random.Generator], Floats]
    is_random: bool
    reads_time: bool = False


def as_actor(policy: PolicyLike, spec: Spec, steps: int) -> Actor:
    if isinstance(policy, Policy):
        return _from_policy(policy, spec, steps)
    if callable(policy):
        return _from_function(policy, spec)
    if isinstance(getattr(policy, "policy", None), Policy):
        raise TypeError("policy is a whole solution; pass its .policy")
    kernel = spec.as_kernels("policy", policy)
    if kernel.ndim != 2:
        raise ValueError(
            f"a constant policy must be one kernel, of shape {spec.kernel_shape}, not {kernel.shape}"
        )
    return Actor(
        lambda episodes, _: per_item("policy", kernel, len(episodes.t), kernel.shape), is_random=False
    )


def _from_policy(policy: Policy, spec: Spec, steps: int) -> Actor:
    own = policy.spec
    if own.kernel_shape != spec.kernel_shape:
        raise ValueError(
            "policy is for {} states and {} actions, but the problem has {} and {}".format(
                *own.kernel_shape, *spec.kernel_shape
            )
        )
    if own.has_regimes and spec.has_regimes and own.n_regimes != spec.n_regimes:
        raise ValueError(f"policy is for {own.n_regimes} regimes, but the problem has {spec.n_regimes}")
    if own.horizon is not None and steps > own.horizon:
        raise ValueError(
            f"policy ends after {own.horizon} steps, but the run has {steps}; pass horizon={own.horizon}"
        )

    def act(episodes: Episodes, rng: np.random.Generator) -> Floats:
        t = episodes.t if own.horizon else np.zeros_like(episodes.t)
        regimes = (
            episodes.noise if own.has_regimes and spec.has_regimes else np.full_like(t, own.initial_regime)
        )
        kernels = policy.act(episodes.laws, t, regimes, rng)
        if is_foreign:
            spec.check_rules("the policy", kernels)
        return kernels

    is_foreign = not (np.array_equal(own.mask, spec.mask) and np.array_equal(own.groups, spec.groups))
    return Actor(act, policy.is_random, own.horizon is not None)


def _from_function(function: Callable[..., ArrayLike], spec: Spec) -> Actor:
    try:
        wanted = {"t", "regime", "rng"} & set(list(inspect.signature(function).parameters)[1:])
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        wanted = set()

    def act(episodes: Episodes, rng: np.random.Generator) -> Floats:
        t = int(episodes.t[0])
        extras = {"t": t, "regime": episodes.noise.copy() if spec.has_regimes else None, "rng": rng}
        result = quietly(partial(function, **{name: extras[name] for name in wanted}), episodes.laws)
        name = f"the policy's kernel at t={t}"
        return per_item(name, spec.as_kernels(name, result), len(episodes.t), spec.kernel_shape)

    return Actor(act, is_random="rng" in wanted, reads_time="t" in wanted)
