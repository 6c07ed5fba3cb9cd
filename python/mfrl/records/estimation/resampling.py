"""Resamples the times or the agents of a log, if the transition probabilities vary between them.

A Dirichlet draw treats all transitions as independent. They are not if some years are harsher than others, or if some
agents are frailer. The independent *units* are then the times or the agents. So each unit gets a random weight with the
mean 1, by which all its transitions are counted, as in the Bayesian bootstrap. A probability then varies between draws
about as much as it really varied between the units, divided by their number.

The Dirichlet draw that follows adds the sampling error once more. So the weights have only the share 1 - 1 / dispersion
of their usual variance, where the *dispersion* is how many times larger the real variance is than that of sampling.

Donald B. Rubin (1981), "The Bayesian Bootstrap", The Annals of Statistics 9(1).
"""

import numpy as np

from mfrl.records.estimation.overdispersion import Overdispersion
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.transition_data import TransitionData
from mfrl.support.checks import Floats, Ints

# Fewer units than this say too little about how much they vary.
_FEWEST_UNITS = 5


def resampling_weights(
    data: TransitionData, overdispersion: Overdispersion, rng: np.random.Generator
) -> Floats | None:
    """Return a random weight for each entry of the data's `transition_counts`.

    Return None if neither times nor agents differ, or if there are too few of them to resample.
    """
    observed = data.transition_counts
    dispersion = overdispersion.dispersion
    if dispersion == 1:
        return None
    # The dispersion is the larger of the ratios between times and between agents.
    if dispersion > overdispersion.agent_ratio:
        return _weights_of_units(observed.moments, dispersion, rng)

    assert isinstance(data, IndexedLog)  # Only a log tells its agents apart.
    by_transition = _weights_of_units(data.trajectories[data.transition_rows], dispersion, rng)
    if by_transition is None:
        return None
    return np.asarray(np.bincount(data.entry_of_transition, by_transition) / observed.counts)


def _weights_of_units(units: Ints, dispersion: float, rng: np.random.Generator) -> Floats | None:
    """Draw a weight for each unit, and return it for each item of `units`. Return None if the units are too few."""
    is_present = np.bincount(units) > 0
    n_units = int(is_present.sum())
    if n_units < _FEWEST_UNITS:
        return None
    # Let n values have the sample variance s². Under Dirichlet(k, ..., k) weights, their mean has the variance
    # s² (n - 1) / n / (n·k + 1). Since s² is itself an estimate, the true mean has Student's variance about theirs,
    # s² / n · (n - 1) / (n - 3). The two agree for k = (n - 4) / n.
    shape = (n_units - 4) / n_units / (1 - 1 / dispersion)
    weights = rng.gamma(shape, size=len(is_present))
    return np.asarray(weights[units] / weights[is_present].mean())
