"""Estimates a constant transition matrix, with a Dirichlet posterior for each of its rows.

A *row* is one state under one action and one regime of the common noise. A *layer* is the rows of one action and
regime. A row that was seen c(s') times to lead to the *target* s' has the posterior

    Dirichlet(c + α),    whose mean is    P(s') = (c(s') + α(s')) / Σ (c + α).

The prior α is pooled from similar rows, by empirical Bayes:

1. `SimilarRows` predicts each row from other rows, once for each of K *kinds* of similarity. One kind
   expects the same jump as from other states, for example, and another the same targets as under other actions.
2. `choose_prior_weights` finds how many transitions each kind is worth, from how well it predicts the observed rows.
   It also finds how likely each row is to be an *exception*, which resembles no other.
3. The prior's mean is the weighted mix of the predictions, thinned to a limited number of targets so that the matrix
   stays sparse. Its *concentration* Σ α is the sum of the weights, and less for a likely exception.
4. The prior probabilities of entering an *absorbing set*, which agents never leave, are scaled to agree with how often
   that was observed.

Array axes: R regimes, S states, A actions, K kinds, n states in a block of rows. An *entry* is a pair of a row and a
target that has a count or a prior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfrl.problems.dynamics.transitions import Targets
from mfrl.problems.spec import Spec
from mfrl.records.estimation.absorbing import AbsorbingSet
from mfrl.records.estimation.prior_weights import PriorEvidence, choose_prior_weights, pseudo_counts
from mfrl.records.estimation.similar_rows import AbsorptionRule, RowPredictions, SimilarRows
from mfrl.records.estimation.transition_pools import SparseMatrix
from mfrl.records.reading.transition_data import TransitionData
from mfrl.support.checks import Bools, Floats, Ints

# Similar rows may all be wrong about a row in the same way. This is the standard deviation of the logarithm of that
# error for a row without transitions of its own.
_SYSTEMATIC_LOG_ERROR = 0.5

# A row's own transitions put that error to the test. This many of them halve its variance.
_TRANSITIONS_TO_HALVE_ERROR = 3

_NEGLIGIBLE_PROBABILITY = 1e-9  # A prior probability up to this is dropped.
_LEAST_CONCENTRATION = 1e-3  # In transitions.
_RESCALING_ITERATIONS = 4
_THINNING_ITERATIONS = 4
_GOLDEN_FRACTION = 0.618034  # The fractional parts of its multiples are spread evenly over [0, 1).


@dataclass(frozen=True)
class DirichletPosterior:
    """The posterior of a sparse transition matrix [R·S·A, S]. Each array has an item for each entry.

    Attributes:
        rows, targets: the entry's row, which is (regime · S + state) · A + action, and its column. The entries are
            sorted by row, and then by target.
        counts, prior: its c and its α.
        prior_sample_sizes: the effective number of transitions in other rows on which its α rests.
        error_groups: a number that it shares with the entries whose α rests mainly on the same transitions.
    """

    rows: Ints
    targets: Ints
    counts: Floats
    prior: Floats
    prior_sample_sizes: Floats
    error_groups: Ints

    def mean(self) -> Floats:
        """Return each entry's posterior mean probability."""
        return self._normalised(self.counts + self.prior)

    def draw(self, rng: np.random.Generator, dispersion: float, resampled: Floats | None = None) -> Floats:
        """Return each entry's probability in one random matrix from the posterior.

        `dispersion` is the number of observed transitions that carry the information of one independent transition.
        If `resampled` counts take the place of the posterior's own, they have that extra variation in them already.
        """
        prior = self._draw_prior(rng, dispersion)
        if resampled is None:
            parameters = (self.counts + prior) / dispersion
        else:
            parameters = resampled + prior + _NEGLIGIBLE_PROBABILITY
        # A Dirichlet draw is a row of Gamma draws, normalised. Gamma(a) underflows for a small a, so its logarithm is
        # drawn instead, as log Gamma(a + 1) - Exponential / a.
        log_gammas = np.log(rng.gamma(parameters + 1)) - rng.exponential(size=len(parameters)) / parameters
        row_starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        row_maxima = np.maximum.reduceat(log_gammas, row_starts)
        gammas = np.exp(log_gammas - row_maxima[self.rows])
        # A possible transition stays possible, since a probability of 0 could cut the Markov chain apart.
        return self._normalised(np.maximum(gammas, _NEGLIGIBLE_PROBABILITY * self.mean()))

    def _draw_prior(self, rng: np.random.Generator, dispersion: float) -> Floats:
        """Return α with random errors, since it is an estimate too. Each row keeps its concentration.

        The errors are log-normal factors with mean 1. One normal draw serves a whole error group, so rows that borrow
        from the same transitions err together.
        """
        sampling_variance = np.log1p(dispersion / np.maximum(self.prior_sample_sizes, 1))
        untested_share = 1 / (1 + _row_totals(self.rows, self.counts) / _TRANSITIONS_TO_HALVE_ERROR)
        log_std = np.sqrt(sampling_variance + _SYSTEMATIC_LOG_ERROR**2 * untested_share)
        normals = rng.standard_normal(self.error_groups.max() + 1)[self.error_groups]
        errors = np.exp(log_std * normals - log_std**2 / 2)
        return self._normalised(self.prior * errors) * _row_totals(self.rows, self.prior)

    def _normalised(self, values: Floats) -> Floats:
        return values / _row_totals(self.rows, values)


class _PosteriorEntries(NamedTuple):
    """The attributes of a `DirichletPosterior` while it is being built, not yet sorted."""

    rows: Ints
    targets: Ints
    counts: Floats
    prior: Floats
    prior_sample_sizes: Floats
    error_groups: Ints


def pooled_posterior(
    data: TransitionData,
    regimes: Ints,
    spec: Spec,
    successors: Targets | None,
    absorbing_sets: list[AbsorbingSet],
    most_targets: int,
) -> DirichletPosterior:
    """Return the posterior of the transition matrix, by the four steps at the top of this file.

    Args:
        data: the observed transitions.
        regimes: for each regime of the data, its regime in the matrix. Several may share one.
        spec: the model's states, actions, axes and allowed actions.
        successors: the targets that the model lists for each state and action, or None if it allows all.
        absorbing_sets: the sets of states that agents never leave.
        most_targets: about the largest number of targets in a row's prior.
    """
    n_states, n_actions = spec.kernel_shape
    layer_counts = _counts_by_layer(data, regimes)
    n_layers = len(layer_counts)
    rules = [AbsorptionRule(absorbing.is_inside, absorbing.may_enter(data)) for absorbing in absorbing_sets]
    similar_rows = SimilarRows(layer_counts, spec, successors, rules)

    evidence, evidence_states = _gather_evidence(similar_rows, layer_counts)
    fitted = choose_prior_weights(evidence, n_layers)
    p_exception = np.full((n_layers, n_states), fitted.exception_share)
    p_exception[evidence.layers, evidence_states] = fitted.exception_probabilities

    blocks = [
        _block_entries(
            predictions, layer, counts, fitted.weights[layer], p_exception[layer], spec, most_targets
        )
        for layer, counts in enumerate(layer_counts)
        for predictions in similar_rows.predict(layer, np.arange(n_states))
    ]
    entries = _PosteriorEntries._make(np.concatenate(arrays) for arrays in zip(*blocks, strict=True))

    prior = entries.prior
    for absorbing in absorbing_sets:
        entry_states = entries.rows // n_actions % n_states
        enters = absorbing.is_inside[entries.targets] & ~absorbing.is_inside[entry_states]
        prior = _rescaled_to_match_counts(entries.rows, entries.counts, prior, enters)

    error_groups = np.unique(entries.error_groups, return_inverse=True)[1]  # Renumbered from 0.
    order = np.argsort(entries.rows, kind="stable")
    return DirichletPosterior(
        rows=entries.rows[order],
        targets=entries.targets[order],
        counts=entries.counts[order],
        prior=prior[order],
        prior_sample_sizes=entries.prior_sample_sizes[order],
        error_groups=error_groups[order],
    )


def _counts_by_layer(data: TransitionData, regimes: Ints) -> list[SparseMatrix]:
    """Return a sparse matrix [S, S] of counts for each layer. A layer's index is regime · A + action."""
    from scipy.sparse import csr_array

    n_states, n_actions = data.shape
    observed = data.transition_counts
    n_layers = n_actions * (int(regimes.max()) + 1)
    layers = regimes[data.regimes[observed.moments]] * n_actions + observed.actions
    stacked = csr_array(
        (observed.counts.astype(float), (layers * n_states + observed.states, observed.targets)),
        shape=(n_layers * n_states, n_states),
    )
    return [stacked[layer * n_states : (layer + 1) * n_states] for layer in range(n_layers)]


def _gather_evidence(
    similar_rows: SimilarRows, layer_counts: list[SparseMatrix]
) -> tuple[PriorEvidence, Ints]:
    """Return the counts and the predictions of all rows that have transitions, and the state of each such row."""
    blocks = []
    block_states = []
    n_earlier_rows = 0
    for layer, counts in enumerate(layer_counts):
        if counts.nnz == 0:
            continue
        observed_states = np.flatnonzero(counts.sum(axis=1))
        for predictions in similar_rows.predict(layer, observed_states):
            entries = counts[predictions.states].tocoo()
            block = PriorEvidence(
                layers=np.full(len(predictions.states), layer),
                sample_sizes=predictions.sample_sizes.T,
                entry_rows=n_earlier_rows + entries.row,
                counts=entries.data,
                predictions=predictions.probabilities[:, entries.row, entries.col].T,
            )
            blocks.append(block)
            block_states.append(predictions.states)
            n_earlier_rows += len(predictions.states)
    evidence = PriorEvidence._make(np.concatenate(arrays) for arrays in zip(*blocks, strict=True))
    return evidence, np.concatenate(block_states)


def _block_entries(
    predictions: RowPredictions,
    layer: int,
    layer_counts: SparseMatrix,
    kind_weights: Floats,
    p_exception: Floats,
    spec: Spec,
    most_targets: int,
) -> _PosteriorEntries:
    """Return the posterior's entries for one block of rows.

    `layer_counts` [S, S], `kind_weights` [K] and the probabilities `p_exception` [S] are those of the block's layer.
    """
    n_states, n_actions = spec.kernel_shape
    regime, action = divmod(layer, n_actions)
    states = predictions.states
    counts = layer_counts[states].toarray()
    # The number g of transitions that each kind's prediction is worth in each row, [K, n]. It is about the kind's
    # weight, but never more than the number of transitions behind the prediction.
    kind_counts = pseudo_counts(kind_weights[:, None], predictions.sample_sizes)
    total_worth = kind_counts.sum(axis=0)

    prior_mean = np.einsum("kn,kns->ns", kind_counts / total_worth, predictions.probabilities)
    is_forbidden = ~spec.mask[states, action]
    # The row of a forbidden action is never used, and simply leads back to its own state.
    prior_mean[is_forbidden] = states[is_forbidden, None] == np.arange(n_states)
    prior_mean = np.where(prior_mean > _NEGLIGIBLE_PROBABILITY, prior_mean, 0)
    _thin(prior_mean, most_targets)
    concentration = _concentration(
        total_worth.clip(_LEAST_CONCENTRATION), counts.sum(axis=1), p_exception[states]
    )

    # A kind adds g·p to an entry's α, where p is a frequency in n transitions. So that term has a variance of about
    # g²·p / n, and α² over the total variance is an effective sample size. The noisiest kind sets the error group:
    # its `id_offsets` are such that `target - offset` is equal for predictions that rest on the same transitions.
    rows, targets = np.nonzero(prior_mean + counts)
    terms = kind_counts[:, rows] * predictions.probabilities[:, rows, targets]
    variances = terms * kind_counts[:, rows] / predictions.sample_sizes[:, rows].clip(1e-100)
    return _PosteriorEntries(
        rows=(regime * n_states + states[rows]) * n_actions + action,
        targets=targets,
        counts=counts[rows, targets],
        prior=concentration[rows] * prior_mean[rows, targets],
        prior_sample_sizes=terms.sum(axis=0) ** 2 / variances.sum(axis=0).clip(1e-200),
        error_groups=targets - predictions.id_offsets[variances.argmax(axis=0), rows],
    )


def _concentration(ordinary: Floats, n_transitions: Floats, p_exception: Floats) -> Floats:
    """Return the concentration of one prior that stands in for the mixture of an ordinary and an exceptional one.

    A prior of concentration C has the share C / (C + N) in the posterior mean of a row with N transitions. The result
    has the same share as the mixture has on average. An exception's prior is worth one transition at most. An unseen
    row counts as N = 1, which makes its prior as uncertain as the mixture.
    """
    exceptional = np.minimum(ordinary, 1)
    n = np.maximum(n_transitions, 1)
    ordinary_term = (1 - p_exception) * ordinary / (ordinary + n)
    exceptional_term = p_exception * exceptional / (exceptional + n)
    prior_share = ordinary_term + exceptional_term
    return np.asarray(n * prior_share / (1 - prior_share))


def _thin(probabilities: Floats, most_targets: int) -> None:
    """Reduce each row of `probabilities` [n, S] to about `most_targets` targets, in place, by systematic resampling.

    Large probabilities stay. Each run of small ones that adds up to one *unit* is gathered on one of its targets, so
    no mass is lost, and none moves far. For example, with a unit of 0.03, three neighbouring targets of 0.01 each
    become one of 0.03.
    """
    wide_rows = np.flatnonzero(np.count_nonzero(probabilities, axis=1) > most_targets)
    wide = probabilities[wide_rows]

    # The unit is the small probabilities' mass, divided by the number of targets that the large ones leave free.
    # A probability is small if it is below the unit, so the two are found by iteration.
    unit = np.full((len(wide_rows), 1), 1 / most_targets)
    for _ in range(_THINNING_ITERATIONS):
        is_small = wide < unit
        small = np.where(is_small, wide, 0)
        n_free_targets = (most_targets - np.sum(~is_small, axis=1, keepdims=True)).clip(1)
        unit = small.sum(axis=1, keepdims=True) / n_free_targets

    # Each row has its own phase, so that different rows gather on different targets.
    phases = (wide_rows[:, None] * _GOLDEN_FRACTION) % 1
    cumulative_units = np.floor(small.cumsum(axis=1) / unit + phases)
    n_units = np.diff(cumulative_units, axis=1, prepend=0)
    probabilities[wide_rows] = wide - small + unit * n_units


def _rescaled_to_match_counts(rows: Ints, counts: Floats, prior: Floats, is_chosen: Bools) -> Floats:
    """Scale the prior of the chosen entries, so that the posterior expects as many of them as were observed.

    With N and C for a row's total count and concentration, that means Σ N (c + α) / (N + C) = Σ c over the chosen
    entries, or Σ N α / (N + C) = Σ C c / (N + C). After the scaling, each row is brought back to its
    concentration. That undoes a part of the scaling, so both are repeated.
    """
    row_counts = _row_totals(rows, counts)
    concentration = _row_totals(rows, prior)
    weights = np.where(is_chosen, 1 / (row_counts + concentration), 0)
    for _ in range(_RESCALING_ITERATIONS):
        # Adding 1 to both sides keeps the factor near 1 if there is little evidence.
        factor = (weights @ (counts * concentration) + 1) / (weights @ (prior * row_counts) + 1)
        prior = np.where(is_chosen, factor * prior, prior)
        prior *= concentration / _row_totals(rows, prior)
    return prior


def _row_totals(rows: Ints, values: Floats) -> Floats:
    """Return, for each entry, the sum of `values` over the entries of its row."""
    return np.asarray(np.bincount(rows, values)[rows])
