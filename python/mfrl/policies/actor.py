"""`Actor`, the one interface through which the simulation loop uses any kind of policy.

A user may pass three things as a policy: a `Policy` from one of the solvers, an array, or a Python function. An
array is one kernel [S, A] for all steps, or a kernel for each step, [T, S, A].

`as_actor` checks that it suits the problem, and wraps it in an `Actor`. The simulation then asks the actor for the
kernels of a batch of episodes, and need not know which of the three is behind it.

A kernel that would break a budget is *cut back*, which means changed as little as possible so that it keeps the budget.
A problem's *rules* are its allowed actions, its groups of states that must act alike, and its budgets. In shapes, B
counts episodes, S states, A actions, N particles, and k the components of a continuous action.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfrl.policies.arrays import PolicyArrays
from mfrl.policies.base import Policy
from mfrl.policies.observation import Observation
from mfrl.policies.user_function import UserFunction
from mfrl.problems.constraints.budgets import warn_of_cuts
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, per_item

# This is the type of all that a user may pass as a policy. A `Policy` is callable, so the first case includes it.
PolicyLike = Callable[..., ArrayLike] | ArrayLike

# Two stocks have the same usage if the relative difference is at most this. Usages are stored divided by a scale, so
# equal ones may differ by a rounding error.
_USAGE_TOLERANCE = 1e-12


@dataclass
class Actor:
    """A function that chooses kernels, together with what a simulation needs to know about it.

    Attributes:
        act: takes an observation of B episodes and a random generator, and returns their kernels [B, S, A].
        is_random: whether it uses the random generator.
        reads_time: whether its kernels may depend on the step.
        by_particle: whether it returns each particle's own action, [B, N, k], in place of kernels.
        horizon: the number of steps for which it has kernels, or None if it can act for ever.
        arrays: the same policy in the form that the compiled simulation follows, or None if it has none.
        counts_cuts: whether it is a policy of which users should hear if it had to be cut back.
        fault: the words by which a warning says why it was cut back.
        steps: the number of its kernels that have been checked against the budgets or the box so far.
        cuts: the number of those that had to be cut back.
    """

    act: Callable[[Observation, np.random.Generator], Floats]
    is_random: bool
    reads_time: bool = False
    by_particle: bool = False
    horizon: int | None = None
    arrays: PolicyArrays | None = None
    counts_cuts: bool = False
    fault: str = "broke a budget"
    steps: int = 0
    cuts: int = 0

    @classmethod
    def constant(cls, kernels: Floats) -> Actor:
        """Return an actor under which episode i uses `kernels[i]` in every step. The kernels are not checked."""
        arrays = PolicyArrays(kernels[None, None], holds_kernels=True)
        return cls(lambda observation, rng: kernels, is_random=False, arrays=arrays)

    @classmethod
    def of_logits(cls, spec: Spec, logits: Floats) -> Actor:
        """Return an actor whose logits [B, groups, A] are projected onto the budgets.

        Each episode has logits of its own, unless the first axis has length 1.
        """

        def act(observation: Observation, rng: np.random.Generator) -> Floats:
            episodes = np.arange(len(observation.t))
            remaining = spec.remaining_budgets(observation.t, observation.spent, observation.present)
            return spec.project(observation.laws, logits[episodes % len(logits)], remaining)

        return cls(act, is_random=False, arrays=PolicyArrays(logits[None, None]))

    def count_cuts(self, cuts: int, among: int) -> None:
        """Record that `cuts` among so many more kernels had to be cut back."""
        if self.counts_cuts:
            self.steps += among
            self.cuts += cuts

    def warn_of_cuts(self, name: str = "policy") -> None:
        """Warn if any of the kernels so far had to be cut back. The warning calls the policy by `name`."""
        warn_of_cuts(f"{name} {self.fault}", self.cuts, self.steps)


def as_actor(policy: PolicyLike, spec: Spec, steps: float) -> Actor:
    """Return the actor of a user's policy. Raise an error if it cannot act in the problem `spec` for `steps` steps.

    The actor cuts its kernels back to the problem's budgets, or clips its continuous actions to their box.
    """
    if isinstance(policy, Policy):
        actor = _actor_of_policy(policy, spec, steps)
        # A `Policy` cuts its kernels back to the rules that it was made for. If those suffice here, we are done.
        if policy.spec.keeps_rules_of(spec):
            return actor
    elif callable(policy):
        function = UserFunction(policy, spec)
        actor = Actor(function.act, function.is_random, function.reads_time, function.by_particle)
    else:
        actor = _actor_of_kernels(as_array_policy(policy, spec), steps)
    if spec.budgets is not None or spec.box is not None:
        _cut_back_to_the_limits(actor, spec)
    return actor


def as_array_policy(policy: object, spec: Spec, name: str = "policy") -> Floats:
    """Return a user's array as one kernel [S, A] or as a kernel for each step [T, S, A], after checking it."""
    if isinstance(getattr(policy, "policy", None), Policy):
        attribute = "policy" if name == "policy" else "kernels"
        raise TypeError(f"{name} is a whole solution; pass its .{attribute}")
    if isinstance(policy, Policy) and name != "policy":
        raise TypeError(
            f"{name} must be an array, not a policy; pass the .kernels of a plan or an equilibrium"
        )
    kernels = spec.as_kernels(name, policy)
    if len(kernels) == 0:
        raise ValueError(f"{name} has no steps; give a kernel for each")
    return kernels


def _actor_of_kernels(kernels: Floats, steps: float) -> Actor:
    """Return the actor of one kernel [S, A], or of a kernel for each step [T, S, A] that must last for `steps`."""
    if kernels.ndim == 2:

        def repeat_for_each_episode(observation: Observation, rng: np.random.Generator) -> Floats:
            return per_item("policy", kernels, len(observation.t), kernels.shape)

        arrays = PolicyArrays(kernels[None, None, None], holds_kernels=True)
        return Actor(repeat_for_each_episode, is_random=False, arrays=arrays)
    _require_enough_steps(len(kernels), steps)
    return Actor(
        lambda observation, rng: kernels[observation.t],
        is_random=False,
        reads_time=True,
        horizon=len(kernels),
        arrays=PolicyArrays(kernels[:, None, None], holds_kernels=True),
    )


def _require_enough_steps(policy_steps: int | None, steps: float) -> None:
    if policy_steps is not None and steps > policy_steps:
        raise ValueError(
            f"policy ends after {policy_steps} steps, but the run has {steps}; pass horizon={policy_steps}"
        )


def _cut_back_to_the_limits(actor: Actor, spec: Spec) -> None:
    """Change the actor in place, so that it cuts its kernels back to the budgets or the box, and counts how often."""
    choose = actor.act

    def act(observation: Observation, rng: np.random.Generator) -> Floats:
        remaining = spec.remaining_budgets(observation.t, observation.spent, observation.present)
        kernels, cuts = spec.cut_back(observation.laws, choose(observation, rng), remaining)
        actor.count_cuts(cuts, among=len(kernels))
        return kernels

    actor.act = act
    actor.counts_cuts = True
    if spec.box is not None:
        actor.fault = "left the box of actions"


def _actor_of_policy(policy: Policy, spec: Spec, steps: float) -> Actor:
    """Return the actor of a `Policy`, which may have been made for another problem than `spec`.

    The policy is shown the time, the regime and the use of the stocks only if its own problem has them.
    """
    made_for = policy.spec
    _require_fit(made_for, spec, steps)
    has_other_rules = not made_for.keeps_rules_of(spec)
    by_particle = policy._draws_for_each_particle  # noqa: SLF001

    def act(observation: Observation, rng: np.random.Generator) -> Floats:
        t = np.zeros_like(observation.t) if made_for.horizon is None else observation.t
        if made_for.has_regimes and spec.has_regimes:
            regimes = observation.noise
        else:
            # One of the two problems has no regimes, so the policy always acts as it would in its first.
            regimes = np.full_like(t, made_for.only_first_regime())
        if by_particle:
            return policy._act_at(observation.populations, observation.laws, t, regimes, rng)  # noqa: SLF001
        spent = observation.spent if made_for.n_stocks > 0 else None
        remaining = made_for.remaining_budgets(t, spent, observation.present)
        kernels = policy.act(observation.laws, t, regimes, rng, remaining)
        if has_other_rules:
            spec.check_rules("the policy", kernels)
        return kernels

    # The compiled simulation knows only the problem's own rules and regimes.
    has_same_rules = not has_other_rules and spec.keeps_rules_of(made_for)
    has_same_regimes = made_for.has_regimes == spec.has_regimes
    arrays = policy._as_arrays() if has_same_rules and has_same_regimes else None  # noqa: SLF001
    reads_time = made_for.horizon is not None
    return Actor(act, policy.is_random, reads_time, by_particle, horizon=made_for.horizon, arrays=arrays)


def _require_fit(made_for: Spec, spec: Spec, steps: float) -> None:
    """Raise an error unless a policy that was made for one problem can act for `steps` steps in another."""
    if (made_for.box is None) != (spec.box is None):
        raise ValueError("only one of the policy and the problem has a Box of continuous actions")
    if made_for.kernel_shape != spec.kernel_shape:
        policy_states, policy_actions = made_for.kernel_shape
        problem_states, problem_actions = spec.kernel_shape
        raise ValueError(
            f"policy is for {policy_states} states and {policy_actions} actions, "
            f"but the problem has {problem_states} and {problem_actions}"
        )
    if made_for.has_regimes and spec.has_regimes and made_for.n_regimes != spec.n_regimes:
        raise ValueError(f"policy is for {made_for.n_regimes} regimes, but the problem has {spec.n_regimes}")
    _require_enough_steps(made_for.horizon, steps)
    if made_for.n_stocks > 0:
        policy_usage = _usage_of_stocks(made_for)
        problem_usage = _usage_of_stocks(spec)
        has_same_shape = policy_usage.shape == problem_usage.shape
        if not (has_same_shape and np.allclose(policy_usage, problem_usage, rtol=_USAGE_TOLERANCE, atol=0)):
            raise ValueError(
                "policy looks at what is left of its stocks, so the problem needs stocks of the same usage"
            )


def _usage_of_stocks(spec: Spec) -> Floats:
    """Return how much of each stock an agent uses in each state and action, [stocks, S, A], in the user's units."""
    budgets = spec.budgets
    if budgets is None:
        return np.empty(0)
    usage = budgets.usage * budgets.scales[:, None, None]
    return np.asarray(usage[budgets.stocks])
