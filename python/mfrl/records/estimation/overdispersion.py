"""Tests whether transition probabilities vary over time or between agents, by more than sampling explains.

A fit assumes that each *row*, a (regime, state, action), has the same probabilities at all times and for all agents.
Each test picks a yes-or-no *event*, such as "the agent stays in its state", whose overall frequency in row r is p_r.
A transition's *residual* is 1 - p_r if the event happens in it, and otherwise -p_r. Its variance is p_r (1 - p_r).

**Times.** A trend, a season, a common shock or a dependence on the law moves the residuals at one time together. The
transitions are sorted into groups by time, and for each group g,

    z_g² = (the sum of its residuals)² / (the sum of their variances).

Under constant probabilities, Σ_g z_g² is about χ² with a degree of freedom for each group. If it is significantly
larger, the mean of z_g² estimates the ratio of the real variance to that of sampling. There are three events and four
groupings. The variation is a *trend* if a straight line over the steps explains most of it.

**Agents.** If agents differ in a way that the state leaves out, the residuals of one agent tend to have one sign. So
each residual is multiplied by the sum of that agent's earlier ones. In a Markov chain these products have the mean 0,
however long the agent is followed, and their sum is compared with its standard deviation. If the probabilities vary
over time, p_r is taken at each time apart, so that a season cannot pass for a difference between agents.

A *moment* is one time step of one episode, and a transition's *target* is its next state. Arrays have an item for each
entry of the data's table of counts, that is for each distinct (moment, state, action, target, length).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.transition_data import TransitionCounts, TransitionData
from mfrl.support.checks import Bools, Floats, Ints

_SIGNIFICANCE_LEVEL = 1e-4  # Of each of the twelve tests on times.
_AGENT_SIGNIFICANCE_LEVEL = 1e-3  # Of each of the three tests on agents.
_LEAST_VARIANCE = 3  # A group whose count has less variance is too far from normal, and is left out.
_N_PERIODS = 8  # Steps are also grouped into this many periods, which reveals a slow change among few agents.
# The tests on agents take at least so many transitions and agents, if there are.
_ENOUGH_TRANSITIONS = 300_000
_ENOUGH_AGENTS = 1000
_TREND_SHARE = 0.68  # A line explains 3/4 of one lasting change halfway, and at most 0.61 of a whole cycle.


class Overdispersion(NamedTuple):
    """How many times larger the counts' variance is than sampling explains. A ratio is 1 if no test is significant.

    Attributes:
        ratio: the largest such factor in any test on times.
        dispersion: this many transitions carry the information of one independent transition. It is the largest ratio
            in the tests on single moments and on agents.
        agent_ratio: the largest such factor in the tests on agents.
        is_irregular: whether there is a variation over time that is not mostly a trend, as with a season. If agents
            differ, only the later steps are asked, since those differences make the first ones drift.
    """

    ratio: float
    dispersion: float
    agent_ratio: float = 1.0
    is_irregular: bool = True


class _Event(NamedTuple):
    """For each entry: how many of its transitions are trials of the event, and whether the event happens in them."""

    trials: NDArray[Any]
    happens: Bools

    def frequencies(self, groups: Ints) -> Floats:
        """Return, for each entry, the event's frequency in its group."""
        by_group = np.bincount(groups, self.trials * self.happens) / np.bincount(groups, self.trials).clip(1)
        return np.asarray(by_group[groups])


class _TimeTest(NamedTuple):
    """The result of a test that found the transition probabilities to vary over time.

    Attributes:
        ratio: how many times larger the variance is than sampling explains.
        is_by_moment: whether the test grouped the transitions by single moments, and not by longer periods.
        excess: the statistic Σ z² less its mean under constant probabilities.
        trend_share: the share of that excess which a straight line over the steps explains.
    """

    ratio: float
    is_by_moment: bool
    excess: float
    trend_share: float


def measure_overdispersion(data: TransitionData) -> Overdispersion:
    """Return how much more the transitions vary over time and between agents than sampling explains."""
    observed = data.transition_counts
    counts = observed.counts
    # `numbered(...)[0]` gives one number to the entries that agree in all its arguments, counting from 0.
    rows = numbered(data.regimes[observed.moments], observed.states, observed.actions)[0]
    if observed.lengths is not None:
        assert isinstance(data, IndexedLog)
        rows = numbered(rows, observed.lengths)[0]
        # Entering an exact state ends a wait, so its frequency for each length depends on when visits were due.
        counts = np.where(np.isin(observed.targets, data.exact_states), 0, counts)
    events = _events(observed, counts, rows, n_states=data.shape[0])
    time_tests = _test_times(data, rows, events)

    agent_ratio = 1.0
    if isinstance(data, IndexedLog):
        groups = numbered(observed.moments, rows)[0] if time_tests else rows
        sample = _sample_of_agents(data)
        agent_ratio = max(_test_agents(*sample, event, groups) for event in events)
    ratio = max((test.ratio for test in time_tests), default=1.0)
    dispersion = max([agent_ratio, *(test.ratio for test in time_tests if test.is_by_moment)])

    if time_tests and agent_ratio > 1:
        # Agents who differ sort themselves over the states at first, which also changes the frequencies for a while.
        is_late = data.steps[observed.moments] > data.steps.max() / 3
        time_tests = _test_times(
            data, rows, [event._replace(trials=event.trials * is_late) for event in events]
        )
    clearest = max(time_tests, key=lambda test: test.excess, default=None)
    is_irregular = clearest is not None and clearest.trend_share <= _TREND_SHARE
    return Overdispersion(ratio, dispersion, agent_ratio, is_irregular)


def _events(observed: TransitionCounts, counts: NDArray[Any], rows: Ints, n_states: int) -> list[_Event]:
    """Return the three events: an agent stays; one who leaves goes to a higher state; it goes to the usual target.

    A higher state is one with a larger index, and only the agents who leave are trials of that event. The usual target
    is the commonest one of the row. In a tie, it is the one with the largest index.
    """
    stays = observed.targets == observed.states
    leavers = np.where(stays, 0, counts)

    row_and_target = numbered(rows, observed.targets)[0]
    tie_breaker = observed.targets / (n_states + 1)  # Less than one transition.
    popularity = np.bincount(row_and_target, counts)[row_and_target] + tie_breaker
    top_popularity = np.zeros(rows.max() + 1)
    np.maximum.at(top_popularity, rows, popularity)

    return [
        _Event(counts, stays),
        _Event(leavers, observed.targets > observed.states),
        _Event(counts, popularity == top_popularity[rows]),
    ]


def _test_times(data: TransitionData, rows: Ints, events: list[_Event]) -> list[_TimeTest]:
    """Test in several ways whether the transition probabilities vary over time, and return the significant results."""
    from scipy.special import chdtrc  # The upper tail of χ², from its degrees of freedom and its value.

    observed = data.transition_counts
    # A *cell* is one row at one moment. All groups are made of cells, which are far fewer than the entries.
    cells, examples = numbered(observed.moments, rows)
    moments, actions, cell_rows = observed.moments[examples], observed.actions[examples], rows[examples]
    steps = data.steps[moments]
    periods = steps * _N_PERIODS // (data.steps.max() + 1)
    # A group is one moment or one period, together with one action or one row.
    groupings = [
        (numbered(times, part), part, times is moments)
        for times in (moments, periods)
        for part in (actions, cell_rows)
    ]
    tests = []
    for event in events:
        trials = np.bincount(cells, event.trials)
        successes = np.bincount(cells, event.trials * event.happens)
        frequencies = (np.bincount(cell_rows, successes) / np.bincount(cell_rows, trials).clip(1))[cell_rows]
        residuals = successes - trials * frequencies
        variances = trials * frequencies * (1 - frequencies)
        for (groups, first_cells), part, is_by_moment in groupings:
            group_variances = np.bincount(groups, variances).astype(float)
            is_usable = group_variances >= _LEAST_VARIANCE
            if not is_usable.any():
                continue
            group_variances = group_variances[is_usable]
            group_residuals = np.bincount(groups, residuals)[is_usable].astype(float)
            z_squared = group_residuals**2 / group_variances
            if chdtrc(len(z_squared), z_squared.sum()) < _SIGNIFICANCE_LEVEL:
                excess = float(z_squared.sum() - len(z_squared))
                group_steps = np.bincount(groups, variances * steps)[is_usable] / group_variances
                parts = part[first_cells][is_usable]
                by_lines = _explained_by_lines(parts, group_steps, group_residuals, group_variances)
                tests.append(_TimeTest(float(z_squared.mean()), is_by_moment, excess, by_lines / excess))
    return tests


def _explained_by_lines(parts: Ints, steps: Floats, residuals: Floats, variances: Floats) -> float:
    """Return how much of the variation over time is a linear trend, in the units of the test statistic Σ z².

    A line is fitted for each action or row. What it would explain by chance is subtracted.

    The arrays have an item for each group, and `parts` says which action or row it belongs to.
    """
    mean_steps = np.bincount(parts, variances * steps) / np.bincount(parts, variances).clip(1)
    offsets = steps - mean_steps[parts]
    spreads = np.bincount(parts, variances * offsets**2)
    has_line = spreads > 1e-6
    return float(np.sum(np.bincount(parts, residuals * offsets)[has_line] ** 2 / spreads[has_line] - 1))


def _sample_of_agents(log: IndexedLog) -> tuple[Ints, Ints]:
    """Choose the agents for the test of whether agents differ, and return their transitions.

    The results are each transition's entry in the table of counts, and the index of each agent's first transition.

    In a very large log, agents at even intervals are enough.
    """
    firsts = np.flatnonzero(np.diff(log.trajectories[log.transition_rows], prepend=-1))
    sizes = np.diff(firsts, append=len(log.transition_rows))
    interval = min(len(log.transition_rows) // _ENOUGH_TRANSITIONS, len(firsts) // _ENOUGH_AGENTS)
    is_tested = np.arange(len(firsts)) % max(interval, 1) == 0
    tested_sizes = sizes[is_tested]
    return log.entry_of_transition[is_tested.repeat(sizes)], tested_sizes.cumsum() - tested_sizes


def _test_agents(entries: Ints, first_transitions: Ints, event: _Event, groups: Ints) -> float:
    """Return how many times more agents differ in an event than sampling explains, or 1 if that is not significant.

    The residuals are taken against the event's frequency in each of the `groups` of entries. The other two
    arguments are the results of `_sample_of_agents`.
    """
    from scipy.special import chdtrc

    frequencies = event.frequencies(groups)
    is_trial = event.trials > 0
    residuals = np.where(is_trial, event.happens - frequencies, 0)[entries]
    variances = np.where(is_trial, frequencies * (1 - frequencies), 0)[entries]

    earlier = residuals.cumsum() - residuals
    earlier -= earlier[first_transitions].repeat(np.diff(first_transitions, append=len(earlier)))

    # The sum over the agents of their squared sums is the sum of the squared residuals, plus twice the products.
    expected = residuals @ residuals
    excess = 2 * earlier @ residuals
    if not excess > 0:
        return 1.0
    # The larger of two estimates of the variance keeps a few rare events from looking significant.
    earlier **= 2
    variance = 4 * max(earlier @ variances, earlier @ residuals**2)
    # The sum is compared with the multiple of a χ² that has its mean and variance.
    degrees_of_freedom = 2 * expected**2 / variance
    ratio = float(1 + excess / expected)
    return (
        ratio if chdtrc(degrees_of_freedom, degrees_of_freedom * ratio) < _AGENT_SIGNIFICANCE_LEVEL else 1.0
    )
