"""The statuses that `solve` gives its answer, and the sentence that a printed solution shows."""

from typing import Literal, get_args

from mfrl.support.digits import in_digits

Status = Literal["optimal", "bounded", "unproven", "stopped"]
STATUSES: tuple[Status, ...] = get_args(Status)

# A gap is uncertain by this many standard errors of the cost.
GAP_SIGMAS = 3
# A gap under this share of the cost is put down to rounding, and is not printed.
_ROUNDING = 1e-9


def describe(
    method: str | None,
    status: Status,
    cost: float | None,
    lower: float | None,
    *,
    stderr: float = 0.0,
    population: str = "",
) -> str:
    """Return a sentence that says what a policy costs, and how far from the best that can be.

    The `cost` is None if it was not measured. `lower` is a bound on the mean field's cost, or None. `population` has
    any words that say whose cost it is, such as " in the mean field".
    """
    subject = f"The policy {method!r}"
    if status == "stopped":
        subject += ", the best so far when solve was stopped,"
    if cost is None:
        return f"{subject} has no measured cost, and nothing is proven about how far from the best it is."
    amount = f"{in_digits(cost)} ± {in_digits(stderr, 2)}" if stderr else in_digits(cost)
    distance = _distance_from_the_best(status, cost, stderr, lower)
    return f"{subject} costs {amount} per agent{population}, {distance}."


def _distance_from_the_best(status: Status, cost: float, stderr: float, lower: float | None) -> str:
    if lower is None or status == "unproven":
        return "and nothing is proven about how far from the best that is"
    largest_gap = max(cost - lower, 0) + GAP_SIGMAS * stderr
    if largest_gap <= _ROUNDING * abs(cost):
        return "which is optimal" if status == "optimal" else f"and the lower bound is {in_digits(lower)}"
    size = in_digits(largest_gap, 2)
    # A share of a cost near 0 would say nothing.
    if largest_gap < abs(cost):
        size += f" ({in_digits(100 * largest_gap / abs(cost), 2)}%)"
    verdict = "which is optimal to within" if status == "optimal" else "which exceeds the best by at most"
    return f"{verdict} {size}, as the lower bound is {in_digits(lower)}"
