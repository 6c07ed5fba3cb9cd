"""Tests whether an event is more common in one group of a log's rows than in the others, as by Mantel and Haenszel.

The rows are also split into *strata*, within which the comparison is made. That keeps a third cause from being taken
for the group's. A stratum with N rows and the event's rate r, of which n rows are in the group, adds

    n r    to the group's expected count of events, and    n r (1 - r) (N - n) / (N - 1)    to its variance.

The count is compared with the binomial distribution of that mean and variance, which also holds for rare events.

Nathan Mantel and William Haenszel (1959), "Statistical Aspects of the Analysis of Data From Retrospective Studies of
Disease", Journal of the National Cancer Institute 22(4).
"""

from typing import NamedTuple

import numpy as np

from mfrl.records.reading.numbering import numbered
from mfrl.support.checks import Bools, Ints


class Excess(NamedTuple):
    """A group in which the event is more common than chance explains.

    Attributes:
        group: its index.
        n_events, rate: the number of its rows with the event, and their share of its rows.
        other_rate: that share among all other rows.
        z: by how many standard deviations the count is too high.
    """

    group: int
    n_events: int
    rate: float
    other_rate: float
    z: float


def find_excess(happens: Bools, groups: Ints, strata: Ints, significance_level: float) -> Excess | None:
    """Return the group with the clearest excess of the event, or None if chance explains all groups.

    The three arrays have an item for each row. The `significance_level` is for all the groups together.
    """
    from scipy.special import betainc

    if not happens.any():
        return None
    cells, first_rows = numbered(strata, groups)
    cell_strata, cell_groups = strata[first_rows], groups[first_rows]
    cell_sizes = np.bincount(cells)
    stratum_sizes = np.bincount(cell_strata, cell_sizes)[cell_strata]
    rates = np.bincount(strata, happens)[cell_strata] / stratum_sizes
    cell_variances = (
        cell_sizes * rates * (1 - rates) * (stratum_sizes - cell_sizes) / np.maximum(stratum_sizes - 1, 1)
    )

    # A cell without variance says nothing, and has exactly its expected count.
    is_informative = cell_variances > 0
    variances = np.bincount(cell_groups, cell_variances)
    expected = np.bincount(cell_groups, np.where(is_informative, cell_sizes * rates, 0))
    observed = np.bincount(cell_groups, np.where(is_informative, np.bincount(cells, happens), 0))
    candidates = np.flatnonzero((variances > 0) & (observed > expected))
    if not len(candidates):
        return None

    expected, observed, variance = expected[candidates], observed[candidates], variances[candidates]
    success = 1 - variance / expected
    n_trials = np.maximum(expected / success, observed)
    p_values = betainc(observed, n_trials - observed + 1, success)  # The binomial's upper tail.
    is_significant = p_values * np.count_nonzero(variances) < significance_level
    if not is_significant.any():
        return None
    z = np.where(is_significant, (observed - expected) / np.sqrt(variance), 0)
    group = int(candidates[z.argmax()])
    in_group = groups == group
    return Excess(
        group,
        int(np.count_nonzero(happens[in_group])),
        float(happens[in_group].mean()),
        float(happens[~in_group].mean()),
        float(z.max()),
    )
