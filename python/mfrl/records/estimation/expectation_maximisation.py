"""Estimates a transition matrix from a log with waits of several steps, by expectation-maximisation (EM).

EM alternates two steps. `WaitLikelihood` finds how often each transition is expected to have happened unseen, under the
present matrix. Those counts are added to the ones that are known, and each row is normalised:

    P(s' | s, a) ∝ expected count + count of single steps + prior.

`fit` runs EM twice. The first run has no prior to speak of, and its expected counts choose the prior as real counts
would. The second run has that prior.

Expected counts say less than observed ones, so a Dirichlet draw from them would be too narrow. A draw instead gives
each wait a random weight, draws the other counts as a Dirichlet posterior does, and runs EM on those. That is the
weighted likelihood bootstrap. If every wait is one step, it is exactly a draw from the Dirichlet posterior.

EM is slow where much is unseen, so every two of its steps are extrapolated by SQUAREM.

Michael A. Newton and Adrian E. Raftery (1994), "Approximate Bayesian Inference with the Weighted Likelihood
Bootstrap", Journal of the Royal Statistical Society B 56(1). Ravi Varadhan and Christophe Roland (2008), "Simple and
Globally Convergent Methods for Accelerating the Convergence of Any EM Algorithm", Scandinavian Journal of Statistics
35(2).

A *matrix* is a dense array [S·A, S] for S states and A actions, whose rows are the *pairs* state · A + action.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfrl.problems.dynamics.transitions import Targets
from mfrl.problems.spec import Spec
from mfrl.records.estimation.absorbing import AbsorbingSet
from mfrl.records.estimation.dirichlet_posterior import DirichletPosterior
from mfrl.records.estimation.first_guesses import count_as_single_steps, first_guesses, has_few_single_steps
from mfrl.records.estimation.long_waits import WaitLikelihood
from mfrl.records.reading.forbidden import refuse_transitions
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.transition_data import TransitionCounts, TransitionData
from mfrl.support.checks import Bools, Floats
from mfrl.support.notes import warn

_MOST_CYCLES = 500  # A cycle is three steps of EM.
_TRIAL_CYCLES = 3  # Each first guess gets this many, and the best one goes on.
# A run ends when a cycle adds less than this to the log-likelihood, for each probability that the data bear on.
# Sampling error alone moves the log-likelihood by about 1/2 for each. The first run only has to choose the prior.
_CONVERGED_GAIN = 1e-4
_ROUGH_GAIN = 3e-3

_FAINT_PRIOR = 1e-6  # In transitions. It keeps the first run's rows defined where there are no data.
# This share of a first guess is spread over all targets, since EM never revives a zero.
_SPREAD_OF_GUESS = 0.01
_UNSEEN_TARGET_WEIGHT = 1e-3  # A state in which no agent was ever seen gets so much less of that.
_NEGLIGIBLE_COUNT = 0.02  # A smaller expected count is dropped, so that the fitted matrix stays sparse.
_LEAST_PROBABILITY = 1e-30

# The fit is tested on the waits that are expected so often. It fails if χ² is significant, and so large for each wait.
_LEAST_EXPECTED_WAITS = 5
_SIGNIFICANCE_LEVEL = 1e-4
_LARGE_MISFIT = 0.005
# With more changes of state in an average wait, many matrices may explain the waits alike.
_MANY_CHANGES = 2.5


class ExpectedTransitions(TransitionData):
    """The single steps that agents are expected to have taken, including those between the rows of a log.

    They are given as a matrix of counts, and serve as the data for choosing a prior.
    """

    def __init__(self, counts: Floats, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.steps = self.regimes = np.zeros(1, np.int64)  # There is a single moment.
        pairs, targets = np.nonzero(counts > _NEGLIGIBLE_COUNT)
        states, actions = np.divmod(pairs, shape[1])
        no_rows = np.empty(0, np.int64)
        self._table = TransitionCounts(
            np.zeros_like(pairs), states, actions, targets, counts[pairs, targets], no_rows
        )

    @property
    def transition_counts(self) -> TransitionCounts:
        return self._table

    def laws(self, joint: bool) -> Floats:
        counts = self.pair_counts() if joint else self.visits()
        return np.asarray(counts[None] / counts.sum())


class _Iterate(NamedTuple):
    """The counts that one step of EM found, and the log posterior density of the matrix that it began with."""

    counts: Floats
    objective: float

    @property
    def matrix(self) -> Floats:
        return _normalised(self.counts)


class WaitEstimator:
    """Estimates the transitions of one step by expectation-maximisation (EM), from a log with longer waits."""

    def __init__(self, log: IndexedLog) -> None:
        self._log = log
        self._likelihood = WaitLikelihood(log)
        self._single_steps = count_as_single_steps(log, log.transition_counts.n_steps == 1)

    def expected_transitions(
        self, spec: Spec, successors: Targets | None, absorbing_sets: list[AbsorbingSet]
    ) -> ExpectedTransitions:
        """Return the expected counts of single steps, from a rough run of EM that has almost no prior.

        Raise an error for a wait that no steps which the model permits can explain.
        """
        likelihood = self._likelihood
        is_permitted = _permitted_targets(spec, successors, absorbing_sets)
        target_weights = np.where(self._log.visits() > 0, 1, _UNSEEN_TARGET_WEIGHT)
        uniform = _normalised(np.where(is_permitted, target_weights, 0.0))
        guesses = [
            _normalised(
                _normalised(counts * is_permitted + _FAINT_PRIOR * uniform) + _SPREAD_OF_GUESS * uniform
            )
            for counts in first_guesses(self._log, likelihood)
        ]
        is_impossible = likelihood.probabilities(guesses[0])[likelihood.wait_of_entry] == 0
        impossible_rows = self._log.transition_counts.example_rows[likelihood.entries[is_impossible]]
        refuse_transitions(
            self._log, spec, impossible_rows, "in the steps that passed, successors= or allowed= forbids"
        )

        known = self._single_steps + _FAINT_PRIOR * uniform
        if len(guesses) > 1:
            trials = [
                self._maximise(guess, likelihood.counts, known, _ROUGH_GAIN, _TRIAL_CYCLES)[0]
                for guess in guesses
            ]
            guesses = [max(trials, key=lambda trial: trial.objective).matrix]
        result, _ = self._maximise(guesses[0], likelihood.counts, known, _ROUGH_GAIN)
        return ExpectedTransitions(result.counts, self._log.shape)

    def posterior(self, first: DirichletPosterior) -> DirichletPosterior:
        """Run EM to convergence under the prior of the `first` posterior, and return that with the new counts."""
        known = self._single_steps + self._as_matrix(first, first.prior)
        mean = self._as_matrix(first, first.mean())
        result, has_converged = self._maximise(mean, self._likelihood.counts, known, _CONVERGED_GAIN)
        self._warn_of_doubts(result, has_converged=has_converged)
        counts = result.counts[first.rows, first.targets] - first.prior
        return replace(first, counts=np.maximum(counts, 0))

    def draw(
        self,
        posterior: DirichletPosterior,
        rng: np.random.Generator,
        dispersion: float,
        entry_weights: Floats | None,
    ) -> Floats:
        """Return the probabilities of the posterior's entries in one random matrix, by the weighted bootstrap.

        `entry_weights` are those of `resampling_weights`. Without them, the `dispersion` widens the draw instead.
        """
        observed = self._log.transition_counts
        likelihood = self._likelihood
        # An entry may have neither single steps nor a prior, and a Dirichlet draw needs one of them.
        single_steps = self._single_steps[posterior.rows, posterior.targets] + _LEAST_PROBABILITY
        of_single_steps = replace(posterior, counts=single_steps)
        if entry_weights is None:
            resampled = None
            worth = (single_steps + posterior.prior) / dispersion
            waits = likelihood.counts / dispersion
        else:
            matrix = count_as_single_steps(self._log, entry_weights * (observed.n_steps == 1))
            resampled = matrix[posterior.rows, posterior.targets]
            worth = resampled + posterior.prior
            waits = np.bincount(
                likelihood.wait_of_entry, (entry_weights * observed.counts)[likelihood.entries]
            )
        # A row of Gamma draws is a Dirichlet draw times an independent Gamma draw of its total.
        drawn_totals = rng.gamma(np.bincount(posterior.rows, worth)) + _FAINT_PRIOR
        known = of_single_steps.draw(rng, dispersion, resampled) * drawn_totals[posterior.rows]
        weights = rng.gamma(waits)

        mean = self._as_matrix(posterior, posterior.mean())
        result, _ = self._maximise(mean, weights, self._as_matrix(posterior, known), _CONVERGED_GAIN)
        return np.asarray(result.matrix[posterior.rows, posterior.targets])

    def _warn_of_doubts(self, result: _Iterate, *, has_converged: bool) -> None:
        n_states, n_actions = self._log.shape
        n_stays = result.counts.reshape(n_states, n_actions, n_states).trace(axis1=0, axis2=2).sum()
        changes_per_wait = (result.counts.sum() - n_stays) / len(self._log.transition_rows)
        advice = "Give read_log a longer step=, or give the model successors="
        if not has_converged:
            warn(f"the estimate from the log's longer waits has not settled, so it may be far off. {advice}")
        elif self._misses_the_waits(result.matrix):
            warn(
                "no transition matrix was found that explains the log's waits of all lengths, so the fit may be far "
                "off. That happens if rows are due to the unseen state, as when every repair has a row but other steps "
                "are only sampled. It also happens if the state leaves something out"
            )
        elif has_few_single_steps(self._log) and changes_per_wait > _MANY_CHANGES:
            warn(
                f"an agent changes its state about {changes_per_wait:.0f} times between two rows, so the log says "
                f"little about a single step, and the fit may be far off. {advice}"
            )

    def _misses_the_waits(self, matrix: Floats) -> bool:
        """Return whether the targets of the longer waits are clearly unlike what the matrix predicts, by a χ² test.

        An exact state ends a wait early, so a log with such a state cannot be tested in this way.
        """
        from scipy.special import chdtrc  # The upper tail of χ², from its degrees of freedom and its value.

        if self._log.exact_states:
            return False
        likelihood = self._likelihood
        groups, _ = numbered(likelihood.pairs, likelihood.lengths)
        expected = np.bincount(groups, likelihood.counts)[groups] * likelihood.probabilities(matrix)
        is_compared = (expected >= _LEAST_EXPECTED_WAITS) | (likelihood.counts >= 4 * _LEAST_EXPECTED_WAITS)
        if not is_compared.any():
            return False
        squared_errors = (likelihood.counts - expected)[is_compared] ** 2 / np.maximum(
            expected[is_compared], 1
        )
        is_significant = chdtrc(len(squared_errors), squared_errors.sum()) < _SIGNIFICANCE_LEVEL
        return bool(is_significant and np.sum(squared_errors - 1) > _LARGE_MISFIT * likelihood.counts.sum())

    def _as_matrix(self, posterior: DirichletPosterior, values: Floats) -> Floats:
        n_states, n_actions = self._log.shape
        matrix = np.zeros((n_states * n_actions, n_states))
        matrix[posterior.rows, posterior.targets] = values
        return matrix

    def _maximise(
        self,
        matrix: Floats,
        weights: Floats,
        known: Floats,
        least_gain: float,
        most_cycles: int = _MOST_CYCLES,
    ) -> tuple[_Iterate, bool]:
        """Run EM from a matrix, and return its last step and whether it has converged.

        `weights` has the count of each distinct wait, and the matrix `known` has the single steps and the prior.
        """
        has_count = known > 0
        known_counts = known[has_count]

        def step(matrix: Floats) -> _Iterate:
            expected, log_likelihood = self._likelihood.expected_counts(matrix, weights)
            log_density = known_counts @ np.log(matrix[has_count] + _LEAST_PROBABILITY)
            return _Iterate(expected + known, log_likelihood + float(log_density))

        first = step(matrix)
        tolerance = least_gain * max(int(np.count_nonzero(first.counts > 1)), 1)
        longest_stretch = 4.0
        for _ in range(most_cycles):
            second = step(first.matrix)
            extrapolated, stretch = _extrapolate(matrix, first, second, longest_stretch)
            third = step(extrapolated)
            if not third.objective >= second.objective:
                third = second
                longest_stretch = max(stretch / 4, 1)
            elif stretch == longest_stretch:
                longest_stretch *= 4
            matrix = third.matrix
            previous_objective = first.objective
            first = step(matrix)
            if first.objective - previous_objective < tolerance:
                return first, True
        return first, False


def _extrapolate(
    matrix: Floats, first: _Iterate, second: _Iterate, longest_stretch: float
) -> tuple[Floats, float]:
    """Extrapolate two steps of EM to speed it up, by the method SQUAREM. Return the new matrix and the stretch used.

    A stretch of 1 gives just the result of the second step.

    It works on the square roots of the counts. In those, all sampling errors are about equally large, and no guess is
    negative once it is squared.
    """
    totals = second.counts.sum(axis=1, keepdims=True)
    roots = np.sqrt(totals * matrix)
    change = np.sqrt(totals * first.matrix) - roots
    curvature = np.sqrt(second.counts) - roots - 2 * change
    stretch = float(
        np.clip(np.linalg.norm(change) / (np.linalg.norm(curvature) + 1e-100), 1, longest_stretch)
    )
    guess = (roots + 2 * stretch * change + stretch**2 * curvature) ** 2
    return _normalised(guess + _LEAST_PROBABILITY * second.counts), stretch


def _normalised(counts: Floats) -> Floats:
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def _permitted_targets(spec: Spec, successors: Targets | None, absorbing_sets: list[AbsorbingSet]) -> Bools:
    """Return the entries of the matrix that the model's successors and the absorbing sets permit."""
    n_states, n_actions = spec.kernel_shape
    is_permitted = np.full((n_states, n_actions, n_states), successors is None)
    if successors is not None:
        np.put_along_axis(is_permitted, successors, True, axis=2)
    for absorbing in absorbing_sets:
        narrowed = is_permitted[absorbing.is_inside] & absorbing.is_inside
        # The user's successors come first: a set that would leave a row no target is ignored for it.
        keeps_a_target = narrowed.any(axis=2, keepdims=True)
        is_permitted[absorbing.is_inside] = np.where(
            keeps_a_target, narrowed, is_permitted[absorbing.is_inside]
        )
    return is_permitted.reshape(-1, n_states)
