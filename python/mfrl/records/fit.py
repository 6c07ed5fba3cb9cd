"""`fit`, which estimates a model's transition probabilities from a log, without any formula for them.

Each state and action gets a Dirichlet posterior over its next states, or *targets*, with a prior that is pooled from
similar states and actions. The fitted model has the posterior's mean. With `coupled=True`, a small network may then
make the probabilities depend on the law. The methods are in `estimation/`. This file runs them in order, and builds
the model from their results. `log_warnings.py` and `fit_warnings.py` warn of what the data cannot show.

An *absorbing set* is a set of states that the log's agents never leave, such as "dead". The prior gives no probability
to leaving one. A model's `successors` list the targets that each state and action may have, and its *axes*, such as age
and stage, arrange the states on a grid. A state's *level* is its index on an axis.

A *regime* is a state of the model's Markov common noise. Array axes: R regimes, S states, A actions, and K successors
that are listed for each state and action.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mfrl.problems.noise import MarkovNoise
from mfrl.problems.statement.base import with_changes
from mfrl.problems.statement.finite import FiniteModel
from mfrl.records.effects import Effect, Effects, MatrixEntries, read_effects
from mfrl.records.estimation.absorbing import AbsorbingSet, find_absorbing_sets
from mfrl.records.estimation.dirichlet_posterior import pooled_posterior
from mfrl.records.estimation.expectation_maximisation import WaitEstimator
from mfrl.records.estimation.long_waits import size_obstacle
from mfrl.records.estimation.network_training import FittedNetwork, fit_network
from mfrl.records.estimation.overdispersion import measure_overdispersion
from mfrl.records.estimation.resampling import resampling_weights
from mfrl.records.estimation.similar_rows import require_few_jumps
from mfrl.records.estimation.state_axes import axis_levels
from mfrl.records.fit_warnings import warn_of_untried_actions, warn_of_untried_exits, warn_of_variation
from mfrl.records.fitted import FittedModel, Inference, spec_of
from mfrl.records.fitted_transition import FittedTransition
from mfrl.records.log import Log, Table, read_for_model, require_times
from mfrl.records.log_warnings import warn_of_log
from mfrl.records.reading.forbidden import require_listed_successors
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.transition_data import TransitionData
from mfrl.support.checks import Floats, Ints, as_flag
from mfrl.support.seeds import Seed, as_generator

# The prior of a state and action has about this many targets at most, which keeps the matrix sparse.
_MOST_TARGETS = 48

# It may have more, as long as the whole matrix has no more entries than this.
_SMALL_MATRIX_ENTRIES = 200_000

# The limit under `coupled=True`. It is lower, because a network's work grows with the number of targets.
_MOST_TARGETS_WITH_NETWORK = 12


def fit(
    model: FiniteModel,
    log: Log | Table,
    *,
    columns: Mapping[str, str] | None = None,
    coupled: bool = False,
    effects: Mapping[str, Effect] | None = None,
    seed: Seed = None,
) -> FittedModel:
    """Estimate a model's transition probabilities from a log of its agents.

    A state and action that were seen rarely or never borrow from similar ones, within the model's `successors`.

    A log cannot show that an action caused what followed, if whoever chose the action knew more than the state.

    Args:
        model: the states, actions, costs and limits. Its own transition is ignored, and may be None.
        log: a `Log` from `read_log`. A table with a row for each agent and step can also be given as it is: the path
            of a CSV file, a data frame, or a dict of columns. `read_log` lists the columns.
        columns: other titles for the columns of such a table, such as `{"agent": "bus"}`.
        coupled: whether the probabilities may depend on the law of the rows that share an episode and a time. That is
            mu, or nu under `interaction="joint"`. If constant probabilities predict as well, they are kept. Otherwise
            the fitted model is not convex. Waits of several steps cannot be used with it.
        effects: what you assume of actions that the log lacks, such as `{"call": function}`. Each function takes the
            idle action's fitted transition matrix [S, S], and returns that of its own action. Reports mark the effect
            as assumed.
        seed: for the training under `coupled`. Nothing else is random.

    Returns:
        A copy of the model with the estimated transition, which every solver accepts.

    Example:
        Machines wear out with probability 0.3. From a log of 200 of them, the fit finds that again.

        >>> import mfrl
        >>> states, actions, cost = ["good", "worn"], ["keep", "replace"], [[0, 2], [1, 2]]
        >>> transition = [[[0.7, 0.3], [1, 0]], [[0, 1], [1, 0]]]
        >>> truth = mfrl.FiniteModel(states, actions, transition, cost, discount=0.9)
        >>> log = mfrl.simulate_agents(truth, [[0.8, 0.2]] * 2, [1, 0], n_agents=200, horizon=20, seed=0)
        >>> fitted = mfrl.fit(mfrl.FiniteModel(states, actions, None, cost, discount=0.9), log)
        >>> fitted.step([1, 0], [[1, 0], [1, 0]]).round(1).tolist()  # All machines are good, and are kept.
        [0.7, 0.3]
    """
    spec = spec_of(model)
    rng = as_generator(seed)
    coupled = as_flag("coupled", coupled)
    reading = read_for_model(log, columns, spec, _obstacle_to_longer_waits(model, coupled))
    if coupled:
        require_times(reading, "coupled=True")
    if model.successors is not None:
        require_listed_successors(reading.log, spec, model.successors)
    checked_effects = read_effects(effects, spec, reading.log, coupled=coupled)
    ending_states = warn_of_log(reading, spec)
    return fit_to_data(
        model, reading.log, coupled=coupled, rng=rng, effects=checked_effects, ending_states=ending_states
    )


def _obstacle_to_longer_waits(model: FiniteModel, coupled: bool) -> str:
    if coupled:
        return "Longer waits cannot be used with coupled=True, but calibrate takes them"
    if len(_distinct_regimes(model)[0]) > 1:
        return "Longer waits cannot be used by fit under a MarkovNoise, but calibrate takes them"
    return size_obstacle(spec_of(model).kernel_shape)


def fit_to_data(
    model: FiniteModel,
    data: TransitionData,
    *,
    coupled: bool,
    rng: np.random.Generator,
    effects: Effects | None = None,
    ending_states: Sequence[int] = (),
) -> FittedModel:
    """Do the work of `fit` on transitions that have been read already, and give its warnings. `learn` calls it too.

    The user has been warned that records end early in the `ending_states`.
    """
    spec = spec_of(model)
    require_few_jumps(data, spec)  # Refuses data on which comparing the states would take hours.
    absorbing_sets = find_absorbing_sets(data, spec)
    inference = PooledInference(model, data, absorbing_sets, coupled, rng, effects)
    fitted = inference.point_estimate()

    warn_of_untried_actions(spec, inference)
    warn_of_untried_exits(model, inference, absorbing_sets, ending_states)
    warn_of_variation(
        inference.overdispersion,
        coupled=coupled,
        has_network=inference.fitted_network is not None,
        has_absorbing_set=bool(absorbing_sets),
    )
    return fitted


class PooledInference(Inference):
    """What `fit` infers from the data.

    Attributes:
        posterior: that of the constant probabilities. It is a sparse matrix [R·S·A, S], whose *entries* have the
            positions `posterior.rows` and `posterior.targets`. If there are waits of several steps, its counts are
            expected ones.
        overdispersion: how much more the counts vary than constant probabilities explain. Its
            `dispersion` is the number of transitions that are worth one independent one, and widens the draws.
        fitted_network: the dependence on the law. It is None if none was asked for, or none was found.
    """

    _wait_estimator: WaitEstimator | None = None  # Only for a log with waits of several steps.

    def __init__(
        self,
        model: FiniteModel,
        data: TransitionData,
        absorbing_sets: list[AbsorbingSet],
        coupled: bool,
        rng: np.random.Generator,
        effects: Effects | None = None,
    ) -> None:
        self._model = with_changes(model)  # A copy, since the user may go on to change the original.
        self.data = data
        self.effects = effects
        self._absorbing_sets = absorbing_sets
        self._coupled = coupled

        spec = spec_of(model)
        self._regime_values, regimes = _distinct_regimes(model)
        if coupled:
            most_targets = _MOST_TARGETS_WITH_NETWORK
        else:
            most_targets = max(_MOST_TARGETS, _SMALL_MATRIX_ENTRIES // spec.mask.size)
        single_steps = data
        if isinstance(data, IndexedLog) and (data.transition_counts.n_steps > 1).any():
            self._wait_estimator = WaitEstimator(data)
            single_steps = self._wait_estimator.expected_transitions(spec, model.successors, absorbing_sets)
        self.posterior = pooled_posterior(
            single_steps, regimes, spec, model.successors, absorbing_sets, most_targets
        )
        if self._wait_estimator is not None:
            self.posterior = self._wait_estimator.posterior(self.posterior)
        self.overdispersion = measure_overdispersion(data)

        self.fitted_network: FittedNetwork | None = None
        if coupled:
            successors, constant = self._as_successor_lists(self._entries(self.posterior.mean()))
            levels = axis_levels(spec)
            if len(levels) == 1:  # A single axis says no more than the states' indices do.
                levels = np.empty((0, 0), np.int64)
            joint = model.interaction == "joint"
            self.fitted_network = fit_network(data, regimes, joint, successors, constant, levels, rng)

    def point_estimate(self) -> FittedModel:
        return self._build_model(self.posterior.mean(), self.fitted_network)

    def draw(self, rng: np.random.Generator) -> FittedModel:
        if self.fitted_network is not None:
            # The network explains the variation over time, and has its own dispersion for what is left.
            probabilities = self.posterior.draw(rng, dispersion=1)
            _, constant = self._as_successor_lists(self._entries(probabilities))
            return self._build_model(probabilities, self.fitted_network.draw(constant, rng))

        dispersion = self.overdispersion.dispersion
        weights = resampling_weights(self.data, self.overdispersion, rng)
        if self._wait_estimator is not None:
            probabilities = self._wait_estimator.draw(self.posterior, rng, dispersion, weights)
        else:
            resampled = None if weights is None else self._weighted_counts(weights)
            probabilities = self.posterior.draw(rng, dispersion, resampled)
        return self._build_model(probabilities, None)

    def _weighted_counts(self, weights: Floats) -> Floats:
        """Return the count of each of the posterior's entries, if the data's table of counts has these weights."""
        observed = self.data.transition_counts
        n_states, n_actions = self.data.shape
        regimes = _distinct_regimes(self._model)[1][self.data.regimes[observed.moments]]
        rows = (regimes * n_states + observed.states) * n_actions + observed.actions
        # The posterior's entries are sorted by row and then by target, and include all that were observed.
        entry_keys = self.posterior.rows * n_states + self.posterior.targets
        entries = entry_keys.searchsorted(rows * n_states + observed.targets)
        return np.bincount(entries, weights * observed.counts, len(entry_keys)).astype(float)

    def refit(self, log: IndexedLog, rng: np.random.Generator) -> PooledInference:
        """Fit a part of the log, with the absorbing sets that the whole log showed."""
        return PooledInference(self._model, log, self._absorbing_sets, self._coupled, rng, self.effects)

    def step_counts(self) -> Floats:
        if self._wait_estimator is None:
            return super().step_counts()
        return np.bincount(self.posterior.rows, self.posterior.counts).astype(float).reshape(self.data.shape)

    def absorbing_states(self) -> list[int]:
        inside = [np.flatnonzero(absorbing.is_inside) for absorbing in self._absorbing_sets]
        return [int(states[0]) for states in inside if len(states) == 1]

    def _entries(self, probabilities: Floats) -> MatrixEntries:
        """Return the matrix that has these probabilities for the posterior's entries, with the assumed effects."""
        entries = MatrixEntries(self.posterior.rows, self.posterior.targets, probabilities)
        if self.effects is None:
            return entries
        return self.effects.apply(entries, spec_of(self._model), self._model.successors)

    def _build_model(self, probabilities: Floats, fitted_network: FittedNetwork | None) -> FittedModel:
        """Return the model that has these probabilities for the posterior's entries, and this network if any."""
        from scipy.sparse import csr_array

        model = self._model
        entries = self._entries(probabilities)
        # One constant matrix is enough, unless the probabilities depend on the law or on the regime.
        if fitted_network is None and len(self._regime_values) == 1:
            shape = (model.n_states * model.n_actions, model.n_states)
            matrix = csr_array((entries.probabilities, (entries.rows, entries.targets)), shape=shape)
            return FittedModel(with_changes(model, transition=matrix, successors=None), self)

        network = layers = None
        if fitted_network is not None:
            network = fitted_network.network
            layers = network.layers(fitted_network.parameters)
        successors, constant = self._as_successor_lists(entries)
        transition = FittedTransition(constant, self._regime_values, network, layers, model.batched)
        # `convex` is the user's promise that, among other things, the transition ignores the law.
        convex = model.convex and fitted_network is None
        return FittedModel(
            with_changes(model, transition=transition, successors=successors, convex=convex), self
        )

    def _as_successor_lists(self, entries: MatrixEntries) -> tuple[Ints, Floats]:
        """Turn the entries of a sparse matrix [R·S·A, S] into lists of equal length K.

        Returns:
            The successors [S, A, K], which serve all regimes, and their probabilities [R, S, A, K]. A shorter list is
            padded with the state itself, at probability 0.
        """
        n_states, n_actions = self.data.shape
        n_pairs = n_states * n_actions
        n_regimes = len(self._regime_values)
        entry_regimes, entry_pairs = np.divmod(entries.rows, n_pairs)

        # A link is a pair of a state and an action, with a target that it has in some regime. A pair's links take
        # the slots 0, 1, 2, ... of its list.
        links, link_of_entry = np.unique(entry_pairs * n_states + entries.targets, return_inverse=True)
        link_pairs, link_targets = np.divmod(links, n_states)
        link_slots = np.arange(len(links)) - link_pairs.searchsorted(link_pairs)
        n_slots = link_slots.max() + 1

        successors = np.repeat(np.arange(n_states), n_actions * n_slots).reshape(n_pairs, n_slots)
        successors[link_pairs, link_slots] = link_targets
        listed = np.zeros((n_regimes, n_pairs, n_slots))
        listed[entry_regimes, entry_pairs, link_slots[link_of_entry]] = entries.probabilities
        shape = (n_states, n_actions, n_slots)
        return successors.reshape(shape), listed.reshape(n_regimes, *shape)


def _distinct_regimes(model: FiniteModel) -> tuple[Floats, Ints]:
    """Return the distinct values z of the Markov noise [R, dimensions], and each regime's index among them.

    A transition function sees only z, so regimes with the same value are fitted as one. Without such a noise, R is 1.
    """
    noise = model.common_noise
    values = (
        noise.values.reshape(spec_of(model).n_regimes, -1)
        if isinstance(noise, MarkovNoise)
        else np.zeros((1, 1))
    )
    distinct_values, regimes = np.unique(values, axis=0, return_inverse=True)
    return distinct_values, regimes.ravel()
