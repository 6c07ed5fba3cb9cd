"""Lets policies, constant kernels and users' functions act in episodes alike."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from mfrl.policies.base import Policy
from mfrl.problems.batches import quietly
from mfrl.problems.budgets import warn_of_cuts
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints, per_item

PolicyLike = Callable[..., ArrayLike] | ArrayLike


class Moment(Protocol):
    """What a policy sees of episodes that are all at one time. `noise` is the regime, if there are regimes."""

    @property
    def laws(self) -> Floats: ...

    t: Ints
    noise: Ints


@dataclass
class Actor:
    """`act(moment, rng)` gives the kernels [B, S, A]. It counts how often it has cut one back to fit the budgets."""

    act: Callable[[Moment, np.random.Generator], Floats]
    is_random: bool
    reads_time: bool = False
    steps: int = 0
    cuts: int = 0

    def warn_of_cuts(self, stacklevel: int) -> None:
        warn_of_cuts("policy", self.cuts, self.steps, stacklevel + 1)


def as_actor(policy: PolicyLike, spec: Spec, steps: int) -> Actor:
    actor = _unbudgeted(policy, spec, steps)
    if spec.budgets is None or (isinstance(policy, Policy) and policy.spec.keeps_rules_of(spec)):
        return actor
    choose = actor.act

    def act(moment: Moment, rng: np.random.Generator) -> Floats:
        kernels, cuts = spec.cut_back(moment.laws, choose(moment, rng))
        actor.steps, actor.cuts = actor.steps + len(kernels), actor.cuts + cuts
        return kernels

    actor.act = act
    return actor


def _unbudgeted(policy: PolicyLike, spec: Spec, steps: int) -> Actor:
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
    return Actor(lambda moment, _: per_item("policy", kernel, len(moment.t), kernel.shape), is_random=False)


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

    def act(moment: Moment, rng: np.random.Generator) -> Floats:
        t = moment.t if own.horizon else np.zeros_like(moment.t)
        regimes = (
            moment.noise if own.has_regimes and spec.has_regimes else np.full_like(t, own.initial_regime)
        )
        kernels = policy.act(moment.laws, t, regimes, rng)
        if is_foreign:
            spec.check_rules("the policy", kernels)
        return kernels

    is_foreign = not own.keeps_rules_of(spec)
    return Actor(act, policy.is_random, own.horizon is not None)


def _from_function(function: Callable[..., ArrayLike], spec: Spec) -> Actor:
    try:
        wanted = {"t", "regime", "rng"} & set(list(inspect.signature(function).parameters)[1:])
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        wanted = set()

    def act(moment: Moment, rng: np.random.Generator) -> Floats:
        t = int(moment.t[0])
        extras = {"t": t, "regime": moment.noise.copy() if spec.has_regimes else None, "rng": rng}
        result = quietly(partial(function, **{name: extras[name] for name in wanted}), moment.laws)
        name = f"the policy's kernel at t={t}"
        return per_item(name, spec.as_kernels(name, result), len(moment.t), spec.kernel_shape)

    return Actor(act, is_random="rng" in wanted, reads_time="t" in wanted)
