"""Checks the policies that a user hands to `solve` as `extra=`, so that they can be compared with mfrl's own.

Such a policy is one of mfrl's `Policy` objects, a plain Python function, or an array of kernels.
"""

import math
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

from mfrl.evaluation.long_run import has_caps_without_horizon
from mfrl.policies.actor import PolicyLike, as_actor, as_array_policy
from mfrl.policies.base import Policy
from mfrl.policies.open_loop import ConstantPolicy, OpenLoopPolicy
from mfrl.problems.dynamics.interface import Dynamics
from mfrl.problems.spec import Spec
from mfrl.solvers.solution import PolicySolution, Solution


def read_extra(extra: object, problem: Dynamics, reserved_names: Container[str]) -> dict[str, Solution]:
    """Return each of the user's policies as a solution, by its name.

    The results list them beside mfrl's own candidates, so the `reserved_names` of mfrl's methods are refused.
    """
    if extra is None:
        return {}
    if not isinstance(extra, Mapping):
        raise TypeError(
            f'extra must be a dict of policies by name, such as {{"my rule": rule}}, not {type(extra).__name__}'
        )
    solutions: dict[str, Solution] = {}
    for name, policy in extra.items():
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"a name in extra must be text that is not blank, not {name!r}")
        if name in reserved_names:
            raise ValueError(
                f"extra has the name {name!r}, which is that of one of mfrl's methods; take another"
            )
        with naming_the_policy(name):
            checked = _checked(policy, problem)
        # A function or an array is simulated as it is, so that a warning can count how often it breaks a budget. The
        # cast only satisfies the type checker.
        solutions[name] = PolicySolution(cast(Policy, checked))
    return solutions


def _checked(policy: PolicyLike, problem: Dynamics) -> PolicyLike:
    """Return the policy, or raise an error if it does not suit the problem. An array is returned as a copy."""
    if callable(policy):
        # A `Policy` that was made for a horizon ends there.
        steps = policy.spec.horizon if isinstance(policy, Policy) else None
    else:
        kernels = as_array_policy(policy, problem.spec)
        steps = len(kernels) if kernels.ndim == 3 else None
        policy = problem.spec.for_users(kernels).copy()
    # `objective.length` is the number of steps that count towards the cost, which is infinite for the long-run average.
    # Without a horizon, a cap has to hold in all the later steps too.
    needed_steps = math.inf if has_caps_without_horizon(problem) else problem.objective.length
    if steps is not None and steps < needed_steps:
        needed = f"{problem.horizon} steps" if problem.horizon else "the whole future"
        raise ValueError(f"the policy ends after {steps} steps, and solve compares policies over {needed}")
    # Preparing the policy for a simulation raises an error if it does not suit the problem. The result is not needed.
    as_actor(policy, problem.spec, problem.objective.length)
    return policy


def with_callable_policy(winner: Solution, spec: Spec) -> Solution:
    """Return the winner's solution. If a user's array has won, it becomes a policy that can be called and saved."""
    if isinstance(winner, PolicySolution) and not callable(winner.policy):
        kernels = as_array_policy(winner.policy, spec)
        policy = ConstantPolicy(spec, kernels) if kernels.ndim == 2 else OpenLoopPolicy(spec, kernels)
        return replace(winner, _policy=policy)
    return winner


@contextmanager
def naming_the_policy(name: str) -> Iterator[None]:
    """Put the name of the user's policy in front of any `ValueError` or `TypeError` that is raised inside."""
    try:
        yield
    except (ValueError, TypeError) as error:
        # A subclass is passed on unchanged, because its constructor may not take a message alone.
        if type(error) not in (ValueError, TypeError):
            raise
        raise type(error)(f"extra[{name!r}]: {error}") from error
