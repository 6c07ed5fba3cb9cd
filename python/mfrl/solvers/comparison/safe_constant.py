"""Finds a cheap constant control that keeps the caps, which `solve` compares with its plans and networks."""

from dataclasses import replace

from mfrl.problems.spec import Spec
from mfrl.solvers.comparison.judge import Judge
from mfrl.solvers.comparison.solution import LookupSolution
from mfrl.support.checks import Floats

_BISECTIONS = 8  # They find the share to 0.4%.
_NOTE = (
    "none of solve's plans and networks kept the caps as cheaply as a cautious constant control, so it fell back on "
    "that. A policy that looks at the law or the step may cost less"
)


def safe_mixture(judge: Judge, spec: Spec, cheapest: Floats, safe: Floats) -> LookupSolution:
    """Return a mixture of two kernels, with about the least share of the `safe` one that keeps the caps.

    If even that kernel alone exceeds a cap, it is returned as it is.
    """
    best = judge.assess(LookupSolution.of_constant(spec, safe))
    too_little, enough = 0.0, 1.0
    for _ in range(0 if best.shortfall else _BISECTIONS):
        share = (too_little + enough) / 2
        mixed = judge.assess(LookupSolution.of_constant(spec, share * safe + (1 - share) * cheapest))
        if mixed.shortfall:
            too_little = share
        else:
            enough = share
        best = min(best, mixed, key=lambda candidate: candidate.rank)
    assert isinstance(best.solution, LookupSolution)
    return replace(best.solution, notes=(_NOTE,))
