"""The log-likelihood of a log's transitions under a user's own model, with its gradient and Fisher information.

`calibrate` maximises it. A *moment* m is one time step of one episode, and has its own law, time and regime (the state
of a Markov common noise). An *entry* e is a distinct (moment, state, action, next state), which n_e agents made.
The model may also have an i.i.d. shock z, with the probabilities q_z. It hits all agents at a moment alike, and the log
does not record it, so it is summed over:

    log L = Σ_m log Σ_z q_z Π_{e at m} p_e(z)^n_e

Here p_e(z) is the model's probability of the entry's transition. That may take several steps (`long_waits.py`,
`changing_waits.py`), unless a shock moves the agents. A model without a shock has a single z. The
information that the unseen shocks take away is found by Louis's identity:

    observed information = E[complete information] - Σ_m Var[score of moment m],

where the mean and the variance are over the posterior of each moment's shock. A *score* is the gradient of a log
probability in the parameters. The complete information is what the information would be if the shocks were recorded,
and is estimated by the sum of the outer products of the scores.

Thomas A. Louis (1982), "Finding the Observed Information Matrix when Using the EM Algorithm", Journal of the Royal
Statistical Society B 44(2).

Array axes: E entries, M moments that have transitions, Z shocks, P parameters. The methods pass around one table
`probabilities` [E + 1, Z], which has p_e(z) in its first E rows and q_z in its last.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.problems.dynamics.transitions import Transitions
from mfrl.problems.noise import GaussianNoise, IIDNoise
from mfrl.records.estimation.changing_waits import ChangingWaits
from mfrl.records.estimation.long_waits import WaitLikelihood
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.support.checks import Floats, Ints

# Added to every probability, so that parameters which rule out an observed transition still have a gradient.
_PROBABILITY_FLOOR = 1e-14


class LikelihoodDerivatives(NamedTuple):
    """The gradient [P] of the log-likelihood, and two Fisher information matrices [P, P].

    Attributes:
        complete_information: what the information would be if the log recorded the shocks.
        observed_information: that, less what is lost because it does not.
    """

    gradient: Floats
    complete_information: Floats
    observed_information: Floats


class Likelihood:
    """The likelihood of one log, for models that differ from `model` only in the values of their parameters."""

    def __init__(self, log: IndexedLog, model: ModelDynamics) -> None:
        is_function = callable(model.functions.transition)
        if log.waits is not None and not is_function:
            log = log.without_times()  # Waits of many lengths at many times would make very many entries.
        self._log = log
        self._entries = log.transition_counts
        if model.functions.time_dependent:
            self._require_within_horizon(model.horizon or 0)
        # The log's moments that have transitions, and each entry's index among those.
        self._moments, self._moment_of_entry = np.unique(self._entries.moments, return_inverse=True)
        # The transition is the user's function, or else a constant. `joint` says whether it takes nu in place of mu.
        self._laws = log.laws(model.functions.joint) if is_function else np.empty((len(log.steps), 0))

        self._waits = WaitLikelihood(log) if (self._entries.n_steps > 1).any() else None
        self._changing_waits = None
        if self._waits is not None and is_function:
            self._changing_waits = ChangingWaits(log, self._waits.entries)

    def probabilities(self, model: ModelDynamics) -> Floats:
        """Return the model's table [E + 1, Z]: each entry's probability under each shock, and then the shocks' own."""
        noise = model.noise
        if not isinstance(noise, IIDNoise):
            return np.append(self._entry_probabilities(model, shock=0), 1)[:, None]

        by_shock = np.array([self._entry_probabilities(model, shock) for shock in range(len(noise.values))]).T
        # A `GaussianNoise` is an `IIDNoise` whose values are only the nodes of a quadrature, and not all the shocks
        # that can occur. So it is accepted only if it leaves the probabilities alone, as when it affects just the cost.
        if isinstance(noise, GaussianNoise) and np.ptp(by_shock, axis=1).any():
            raise ValueError(
                "calibrate cannot sum over a GaussianNoise that moves agents. Give the model an IIDNoise with "
                "finitely many values"
            )
        return np.vstack([by_shock, noise.probs])

    def log_likelihood(self, probabilities: Floats) -> float:
        by_moment = np.logaddexp.reduce(self._log_joint(probabilities), axis=1)
        return float(by_moment.sum())

    def derivatives(self, probabilities: Floats, jacobian: Floats) -> LikelihoodDerivatives:
        """Return the gradient and the informations, given the table's derivative in the parameters [E + 1, Z, P]."""
        counts = self._entries.counts
        log_joint = self._log_joint(probabilities)
        shock_posterior = np.exp(log_joint - np.logaddexp.reduce(log_joint, axis=1, keepdims=True))  # [M, Z]
        scores = jacobian / (probabilities + _PROBABILITY_FLOOR)[:, :, None]

        # How often each item of the table is expected to have occurred, given the log.
        transition_counts = counts[:, None] * shock_posterior[self._moment_of_entry]
        shock_counts = shock_posterior.sum(axis=0, keepdims=True)
        expected_counts = np.concatenate([transition_counts, shock_counts])
        complete = np.einsum("ezp,ezq->pq", expected_counts[:, :, None] * scores, scores)

        moment_scores = self._sum_by_moment(counts[:, None, None] * scores[:-1]) + scores[-1]  # [M, Z, P]
        mean_scores = np.einsum("mz,mzp->mp", shock_posterior, moment_scores)
        deviations = moment_scores - mean_scores[:, None]
        missing = np.einsum("mz,mzp,mzq->pq", shock_posterior, deviations, deviations)
        return LikelihoodDerivatives(mean_scores.sum(axis=0), complete, complete - missing)

    def impossible_rows(self, probabilities: Floats) -> Ints:
        """Return a row of the log for each entry whose probability is 0 under every shock."""
        is_possible = probabilities[:-1].any(axis=1)
        return np.asarray(self._entries.example_rows[~is_possible])

    def _require_within_horizon(self, horizon: int) -> None:
        late_entries = np.flatnonzero(
            self._log.steps[self._entries.moments] + self._entries.n_steps > horizon
        )
        if len(late_entries):
            fault = (
                f"it is past the model's horizon of {horizon} steps, counted from its episode's first time"
            )
            raise self._log.origin.error(self._entries.example_rows[late_entries[0]], fault)

    def step_counts(self, model: ModelDynamics) -> Floats:
        """Return the number of steps from each state under each action [S, A], with those expected between rows.

        If the transitions change from step to step, those steps are filled in under their mean.
        """
        observed = self._entries
        counts = np.zeros(self._log.shape)
        np.add.at(counts, (observed.states, observed.actions), observed.counts * (observed.n_steps == 1))
        if self._waits is None:
            return counts
        matrices = self._matrices(model, 0, self._moments, self._log.steps[self._moments])
        mean_matrix = functools.reduce(operator.add, matrices).toarray() / len(self._moments)
        expected, _ = self._waits.expected_counts(mean_matrix, self._waits.counts)
        return np.asarray(counts + expected.sum(axis=1).reshape(counts.shape))

    def _batches(
        self, model: ModelDynamics, shock: int, moments: Ints, times: Ints
    ) -> Iterator[tuple[slice, Transitions]]:
        """Yield the model's transitions at the laws and regimes of these moments and at these times, batch by batch."""
        noise = model.noise
        batch_size = model.batch_size if callable(model.functions.transition) else len(moments)
        for start in range(0, len(moments), batch_size):
            batch = slice(start, min(start + batch_size, len(moments)))
            # A noise has either regimes or shocks, so one of the two indices is always 0.
            z = None if noise is None else noise.values[self._log.regimes[moments[batch]] + shock]
            yield batch, model.functions.transitions(self._laws[moments[batch]], z, times[batch])

    def _matrices(self, model: ModelDynamics, shock: int, moments: Ints, times: Ints) -> Iterator[Any]:
        """Yield the model's transitions at each of these moments and times, as a sparse matrix [S·A, S]."""
        for batch, transitions in self._batches(model, shock, moments, times):
            for item in range(batch.stop - batch.start):
                yield transitions.matrix(item, self._log.shape)

    def _entry_probabilities(self, model: ModelDynamics, shock: int) -> Floats:
        """Return each entry's probability [E], under the i.i.d. shock with this index if the model has one."""
        probabilities = np.empty(len(self._moment_of_entry))
        for batch, transitions in self._batches(model, shock, self._moments, self._log.steps[self._moments]):
            entries = slice(*self._moment_of_entry.searchsorted([batch.start, batch.stop]))
            items = self._moment_of_entry[entries] - batch.start
            probabilities[entries] = self._look_up(transitions, batch.stop - batch.start, items, entries)
        if self._waits is None:
            return probabilities

        changing = self._changing_waits
        if changing is None or not self._do_transitions_change(model, shock, changing):
            first_moment = self._entries.moments[self._waits.entries[:1]]
            matrix = next(self._matrices(model, shock, first_moment, self._log.steps[first_moment])).toarray()
            probabilities[self._waits.entries] = self._waits.probabilities(matrix)[self._waits.wait_of_entry]
        else:
            matrices = self._matrices_during_waits(model, changing)
            probabilities[self._waits.entries] = changing.probabilities(matrices)
        return probabilities

    def _matrices_during_waits(self, model: ModelDynamics, waits: ChangingWaits) -> Iterator[Any]:
        """Yield the sparse matrix [S·A, S] of each step that a longer wait covers.

        In a step without any row, all agents are idle, and their law is the one that the model predicts.
        """
        log = self._log
        has_rows = waits.times == log.steps[waits.moments]
        logged_matrices = self._matrices(model, 0, waits.moments[has_rows], waits.times[has_rows])
        logged_laws = iter(() if has_rows.all() else log.laws(joint=True)[waits.moments[has_rows]])
        joint_law = np.zeros(log.shape)
        matrix: Any = None
        for step, moment in enumerate(waits.moments.tolist()):
            if has_rows[step]:
                matrix = next(logged_matrices)
                joint_law = next(logged_laws, joint_law)
            else:
                law = joint_law.ravel() @ matrix
                joint_law = np.outer(law, np.arange(log.shape[1]) == log.idle)
                z = None if model.noise is None else model.noise.values[log.regimes[[moment]]]
                matrix = model.functions.transitions(law[None], z, waits.times[[step]]).matrix(0, log.shape)
            yield matrix

    def _do_transitions_change(self, model: ModelDynamics, shock: int, waits: ChangingWaits) -> bool:
        """Return whether the model's transitions differ between the steps of the longer waits, or the log's laws."""
        moments = np.r_[waits.moments, np.arange(len(self._log.steps))]
        times = np.r_[waits.times, np.full(len(self._log.steps), waits.times[0])]
        first = None
        for _, transitions in self._batches(model, shock, moments, times):
            first_of_batch = transitions._replace(probabilities=transitions.probabilities[:1])
            first = first or first_of_batch
            if not first.equals(first_of_batch) or (transitions.probabilities != first.probabilities).any():
                return True
        return False

    def _look_up(self, transitions: Transitions, n_items: int, items: Ints, entries: slice) -> Floats:
        """Return the probabilities of some entries, from the model's transitions for a batch of `n_items` moments.

        `items` has the index of each entry's moment in the batch. A model may give its transitions as a dense array,
        as probabilities of the listed successors `transitions.targets` [S, A, K], or as sparse matrices [S·A, S]. If
        the probabilities are the same at all moments, there may be just one array or matrix for the whole batch.
        """
        states = self._entries.states[entries]
        actions = self._entries.actions[entries]
        targets = self._entries.targets[entries]
        shape = self._log.shape

        is_sparse = transitions.starts is not None
        if is_sparse:
            pairs = states * shape[1] + actions
            n_matrices = len(transitions.probabilities)
            probabilities = np.empty(len(items))
            for index in range(n_matrices):
                chosen = np.flatnonzero(items % n_matrices == index)
                probabilities[chosen] = transitions.matrix(index, shape)[pairs[chosen], targets[chosen]]
            return probabilities

        table = np.broadcast_to(
            transitions.probabilities, (n_items, *shape, transitions.probabilities.shape[3])
        )
        if transitions.targets is None:
            return np.asarray(table[items, states, actions, targets])
        # A target may be listed more than once, and then its probabilities add up.
        is_target = transitions.targets[states, actions] == targets[:, None]
        return np.asarray((table[items, states, actions] * is_target).sum(axis=1))

    def _log_joint(self, probabilities: Floats) -> Floats:
        """Return the logarithm of the joint probability of each moment's transitions and each shock, [M, Z]."""
        logs = np.log(probabilities + _PROBABILITY_FLOOR)
        return np.asarray(
            self._sum_by_moment(np.asarray(logs[:-1] * self._entries.counts[:, None], float)) + logs[-1]
        )

    def _sum_by_moment(self, terms: Floats) -> Floats:
        """Add up an array [E, ...] over the entries of each moment, which gives [M, ...]."""
        first_entries = np.flatnonzero(np.diff(self._moment_of_entry, prepend=-1))
        return np.add.reduceat(terms, first_entries)
