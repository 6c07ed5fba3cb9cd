"""Whether the chances of moves vary between times by more than chance explains.

Each test splits the moves in two, such as those that stay and the rest. For groups of rows and times it compares
the first part's count with what the rows' overall shares predict, and adds up the squared scores as a χ².
"""

import itertools
from typing import NamedTuple

import numpy as np

from mfrl.records.reading.counts import Counts
from mfrl.records.reading.numbering import numbered
from mfrl.support.checks import Floats, Ints

_LEVEL = 1e-4  # For each of twelve tests.
_LEAST_VARIANCE = 3  # Under this a count is too far from normal.
_PERIODS = 8  # Times are also taken together, for a slow change among few agents.


class Variation(NamedTuple):
    """`ratio` is how many times the variance of chance was found; 1 if chance explains it."""

    ratio: float
    dispersion: float  # The same for single times alone, where it says how many moves count as one.


def find_variation(log: Counts) -> Variation:
    from scipy.special import chdtrc

    moments, states, actions, targets, counts, _ = log.tally
    rows = numbered(log.regimes[moments], states, actions)[0]
    entries = numbered(rows, targets)[0]
    popularity = np.bincount(entries, counts)[entries] + targets / (log.shape[0] + 1)
    tops = np.zeros(rows.max() + 1)
    np.maximum.at(tops, rows, popularity)
    # Each is the moves that it concerns, and those of them that it counts.
    splits = [(counts, targets == states), (counts * (targets != states), targets > states)]
    splits.append((counts, popularity == tops[rows]))
    periods = log.steps[moments] * _PERIODS // (log.steps.max() + 1)
    groups = [numbered(*each)[0] for each in itertools.product((moments, periods), (actions, rows))]
    ratios = np.ones((len(splits), len(groups)))
    for split, (trials, is_hit) in enumerate(splits):
        shares = (np.bincount(rows, trials * is_hit) / np.bincount(rows, trials).clip(1))[rows]
        for index, group in enumerate(groups):
            scores = _squared_scores(group, trials * (is_hit - shares), trials * shares * (1 - shares))
            if len(scores) and chdtrc(len(scores), scores.sum()) < _LEVEL:
                ratios[split, index] = scores.mean()
    return Variation(float(ratios.max()), float(ratios[:, :2].max()))


def _squared_scores(groups: Ints, excess: Floats, variance: Floats) -> Floats:
    sums, variances = np.bincount(groups, excess), np.bincount(groups, variance)
    return np.asarray(sums**2 / variances.clip(_LEAST_VARIANCE))[variances >= _LEAST_VARIANCE]
