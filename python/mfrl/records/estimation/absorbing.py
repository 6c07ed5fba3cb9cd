"""Finds the sets of states that agents never leave, such as "dead", and the states from which they can be entered.

`fit` lets a rarely seen state borrow transition probabilities from similar states. Borrowed probabilities are small,
but they add up over time if they lead to a place from which nobody returns. So none may lead out of an absorbing set,
and they may lead into it only from where the data show that, or make it likely.

Three kinds of absorbing set are looked for:

- a single state;
- all states at one level of an axis, if the model's states are a product of several axes such as age and stage. An
  example is all states with the stage "dead", at any age;
- if there is only one axis, a class of states that has no transition to or from the rest, such as a permanent type of
  agent.

Each is described by a *label* for every state: the state itself, its level, or its class. The set is the states with
one label. A transition's *target* is its next state. Array axes: S states, A actions.
"""

from typing import NamedTuple

import numpy as np

from mfrl.problems.dynamics.transitions import Targets
from mfrl.problems.spec import Spec
from mfrl.records.estimation.state_axes import axis_levels
from mfrl.records.reading.transition_data import TransitionData
from mfrl.support.checks import Bools, Floats, Ints

# An event that is expected this many times fails to happen in only 2% of logs. If it never did, it is ruled out.
_CONVINCING_EXPECTED_COUNT = 4

# A label that was never left is absorbing if luck explains that with less than this probability, and with less than
# 1 / (the number of labels). The second limit allows for testing many labels at once.
_HIGHEST_P_VALUE = 0.2

# A class needs this many transitions on cycles for each of its states. A transition is *on a cycle* if it changes the
# state, and other observed transitions lead back from its target to where it began.
_CYCLING_TRANSITIONS_PER_STATE = 10

# Of a class's transitions that change the state, this share must be on cycles.
_CYCLING_SHARE = 0.9

_EM_ITERATIONS = 100


class AbsorbingSet(NamedTuple):
    """A set of states that agents never leave: those whose label is `label`.

    Attributes:
        labels: [S], every state's label.
        undecided_label: the label of states that may belong to the set, and so may always lead into it. It is -1 if
            there are none.
        is_stated: whether it is known from the user's options, and not only seen in the data.
    """

    labels: Ints
    label: int
    undecided_label: int = -1
    is_stated: bool = False

    @property
    def is_inside(self) -> Bools:
        return np.asarray(self.labels == self.label)

    def count_entries(self, data: TransitionData) -> tuple[Floats, Floats]:
        """Return, for each label outside the set, the number of transitions from it, and how many entered the set."""
        observed = data.transition_counts
        n_labels = self.labels.max() + 1
        source_labels = self.labels[observed.states]
        from_outside = np.where(self.is_inside[observed.states], 0, observed.counts)
        entering = np.where(self.is_inside[observed.targets], from_outside, 0)
        return _sum_by_label(source_labels, from_outside, n_labels), _sum_by_label(
            source_labels, entering, n_labels
        )

    def may_enter(self, data: TransitionData) -> Bools:
        """Return which states and actions may lead into the set, [S, A]."""
        n_transitions, n_entries = self.count_entries(data)
        label_leads_in = _labels_that_lead_in(n_transitions, n_entries)
        if self.is_stated:
            # The user says that agents enter the set, so it takes evidence to rule that out for a label.
            expected_entries = n_transitions * n_entries.sum() / max(n_transitions.sum(), 1)
            label_leads_in |= expected_entries <= _CONVINCING_EXPECTED_COUNT
        state_leads_in = self.is_inside | label_leads_in[self.labels] | (self.labels == self.undecided_label)
        return np.asarray(state_leads_in[:, None] & ~self._is_safe(data))

    def untried_exits(self, was_taken: Bools, allowed: Bools, successors: Targets | None) -> Bools:
        """Return the states and actions [S, A] that the fit keeps inside the set without any evidence.

        These are the allowed actions that nobody tried inside the set, though others were tried there. If the model
        lists `successors` [S, A, K], the possible targets of each pair, then a pair counts only if some of them are
        inside and some are outside. `was_taken` [S, A] marks the pairs that were tried. `fit` warns of the result.
        """
        was_tried = was_taken[self.is_inside].any(axis=0)
        if not was_tried.any():
            return np.zeros(was_taken.shape, bool)
        is_untried = self.is_inside[:, None] & ~was_tried & allowed
        if successors is not None:
            leads_inside = self.is_inside[successors]
            is_untried &= leads_inside.any(axis=2) & ~leads_inside.all(axis=2)
        return np.asarray(is_untried)

    def _is_safe(self, data: TransitionData) -> Bools:
        """Return the pairs [S, A] that never led into the set, though at their states' rates they should have.

        An action is also safe in every state if that holds for its total over all states.
        """
        observed = data.transition_counts
        is_entry = self.is_inside[observed.targets] & ~self.is_inside[observed.states]
        entries = np.zeros(data.shape)
        np.add.at(entries, (observed.states[is_entry], observed.actions[is_entry]), observed.counts[is_entry])

        pair_counts = data.pair_counts()
        state_entry_rates = entries.sum(axis=1) / pair_counts.sum(axis=1).clip(1)
        expected = pair_counts * state_entry_rates[:, None]
        is_safe_pair = (entries == 0) & (expected > _CONVINCING_EXPECTED_COUNT)
        is_safe_action = ~entries.any(axis=0) & (expected.sum(axis=0) > _CONVINCING_EXPECTED_COUNT)
        return np.asarray(is_safe_pair | is_safe_action)


def find_absorbing_sets(data: TransitionData, spec: Spec) -> list[AbsorbingSet]:
    """Return the levels of axes, the single states and the classes that are known or seen to be absorbing."""
    levels = axis_levels(spec)
    has_several_axes = len(levels) > 1
    states = np.arange(len(spec.states))
    absorbing_sets = [AbsorbingSet(states, state, is_stated=True) for state in data.stated_absorbing()]

    if has_several_axes:
        for labels in levels:
            for candidate in _never_left(data, labels):
                if not _is_implied(candidate, absorbing_sets):
                    absorbing_sets.append(candidate)

    # Next come single states, each of which is its own label. `spec.mask` marks the allowed actions.
    has_untried_action = (spec.mask & (data.pair_counts() == 0)).any(axis=1)
    for candidate in _never_left(data, states):
        if _is_implied(candidate, absorbing_sets):
            continue
        if has_untried_action[candidate.label]:
            _, entries = candidate.count_entries(data)
            if not entries.any():
                continue  # Agents began in this state, and may have stayed only because of the actions they got.
        absorbing_sets.append(candidate)

    if not has_several_axes:
        absorbing_sets += _separate_classes(data)
    return absorbing_sets


def _is_implied(candidate: AbsorbingSet, known: list[AbsorbingSet]) -> bool:
    """Return whether the candidate is the intersection of some absorbing sets that are known already."""
    supersets = [other.is_inside for other in known if other.is_inside[candidate.is_inside].all()]
    return bool(supersets) and np.array_equal(np.all(supersets, axis=0), candidate.is_inside)


def _never_left(data: TransitionData, labels: Ints) -> list[AbsorbingSet]:
    """Return a set for each label that no agent left, if luck is an unlikely reason for that.

    Luck is judged by the labels that agents did leave: how often they stay there, and how often their records end
    there.
    """
    observed = data.transition_counts
    n_labels = int(labels.max()) + 1
    source_labels = labels[observed.states]
    staying_counts = np.where(source_labels == labels[observed.targets], observed.counts, 0)
    n_transitions = _sum_by_label(source_labels, observed.counts, n_labels)
    n_stays = _sum_by_label(source_labels, staying_counts, n_labels)
    # A departure is an agent's record that ends while its episode goes on. A visit is an agent seen in a state.
    n_endings = _sum_by_label(labels, data.departures(), n_labels)
    n_visits = _sum_by_label(labels, data.visits(), n_labels)

    # Both rates are smoothed, so that they are neither 0 nor 1.
    was_left = n_stays < n_transitions
    stay_rates = (n_stays[was_left] + 0.5) / (n_transitions[was_left] + 1)
    ending_rate = (n_endings[was_left].sum() + 1) / (n_visits[was_left].sum() + 2)

    def p_value(label: int) -> float:
        """Return the probability that a label which can be left looks as absorbing as this one."""
        n = n_transitions[label]
        if n > 0:
            # This is the mean probability of n stays in a row, over the rates of the labels that were left. The mean
            # includes one more label whose rate is uniform on [0, 1], for which that probability is 1 / (n + 1).
            return float((np.sum(stay_rates**n) + 1 / (n + 1)) / (len(stay_rates) + 1))
        if n_endings[label] > 0:
            # Every record that reached the label ended there. The first of them is not counted as evidence.
            return float(ending_rate ** (n_endings[label] - 1))
        return 1.0

    threshold = min(_HIGHEST_P_VALUE, 1 / n_labels)
    # A label may also have been left over a wait that the fit cannot use.
    earlier_labels, later_labels = (labels[states] for states in data.changes_of_state())
    candidates = np.setdiff1d(np.arange(n_labels), earlier_labels[earlier_labels != later_labels]).tolist()
    return [AbsorbingSet(labels, label) for label in candidates if p_value(label) < threshold]


def _separate_classes(data: TransitionData) -> list[AbsorbingSet]:
    """Return the classes of states within which agents keep cycling, if there are at least two.

    A class is a connected component of the graph of observed transitions. It must have many transitions on cycles,
    since a component that agents only pass through may well connect to the others later.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    observed = data.transition_counts
    n_states = data.shape[0]
    changes = data.changes_of_state()
    graph = csr_array((np.ones(len(changes[0])), changes), shape=(n_states, n_states))
    n_components, components = connected_components(graph, connection="weak")
    _, strong_components = connected_components(graph, connection="strong")

    changing = np.where(observed.states != observed.targets, observed.counts, 0)
    is_on_cycle = strong_components[observed.states] == strong_components[observed.targets]
    n_changing = _sum_by_label(components[observed.states], changing, n_components)
    n_cycling = _sum_by_label(components[observed.states], np.where(is_on_cycle, changing, 0), n_components)
    has_many_cycles = n_cycling >= _CYCLING_TRANSITIONS_PER_STATE * np.bincount(components)
    is_class = has_many_cycles & (n_cycling >= _CYCLING_SHARE * n_changing)
    if is_class.sum() < 2:
        return []

    # The states outside all classes get the label 0. They could belong to any class.
    labels = np.where(is_class[components], components + 1, 0).astype(np.int64)
    return [
        AbsorbingSet(labels, component + 1, undecided_label=0)
        for component in np.flatnonzero(is_class).tolist()
    ]


def _labels_that_lead_in(n_transitions: Floats, n_entries: Floats) -> Bools:
    """Return the labels from which a set was entered, and those from which it more likely than not can be.

    The model is a mixture. Some share of the labels lead in, each at a rate that is exponentially distributed around a
    mean, and the others never do. One that leads in shows no entry in n transitions with the probability
    1 / (1 + mean rate · n). The EM algorithm estimates the share and the mean rate.
    """
    was_entered_from = n_entries > 0
    if not was_entered_from.any():
        return was_entered_from
    posterior = was_entered_from.astype(float)  # The probability that each label leads in.
    for _ in range(_EM_ITERATIONS):
        share = posterior[n_transitions > 0].sum() / (np.count_nonzero(n_transitions) + 1)
        mean_rate = n_entries.sum() / (posterior @ n_transitions)
        leads_in_unseen = share / (1 + mean_rate * n_transitions)
        posterior = np.where(was_entered_from, 1, leads_in_unseen / (leads_in_unseen + 1 - share))
    return np.asarray(posterior > 0.5)


def _sum_by_label(labels: Ints, counts: Ints | Floats, n_labels: int) -> Floats:
    return np.bincount(labels, counts, n_labels).astype(float)
