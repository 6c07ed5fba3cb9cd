"""Reads the argument `first=` of `pontryagin` and `equilibrium`: the kernels from which their search starts."""

import numpy as np

from mfrl.policies.actor import as_array_policy
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats


def read_first(first: object, spec: Spec, steps: int, planned_steps: int) -> Floats:
    """Return a user's first guess as kernels [planned_steps, 1, S, A], whose second axis is a plan's single path.

    The guess is one kernel for all steps, or one for each of the `steps` that the solver will return. Without a
    horizon the solver plans more steps than it returns, and those get the last kernel.
    """
    kernels = as_array_policy(first, spec, "first")
    if kernels.ndim == 2:
        kernels = kernels[None]
    elif len(kernels) != steps:
        raise ValueError(
            f"first has kernels for {len(kernels):,} steps, and the plan has {steps:,}. "
            f"Give one for each step, a single one for all, or horizon={len(kernels)}"
        )
    return kernels[np.minimum(np.arange(planned_steps), len(kernels) - 1), None]
