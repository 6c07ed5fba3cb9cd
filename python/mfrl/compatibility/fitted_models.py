"""Lets the fitted models that earlier releases pickled be opened.

A model from `fit`, `calibrate` or `learn` is pickled with all its parts: its data, its posterior and its network. A
pickle names the module and the class of each part, and holds its attributes by name. So this file says where each class
has moved, and what its attributes are called now. Named tuples are pickled by position, so their fields need no line.

The upgrades of one class run in the order in which they stand here, on the dict of the pickled attributes. They also
run on new pickles, which they must leave as they are.
"""

import numpy as np

from mfrl.compatibility.unpickling import State, moved, renamed_attributes, upgrades
from mfrl.learning.episodes import Episode, EpisodeData
from mfrl.records.calibrate import Calibration
from mfrl.records.estimation.absorbing import AbsorbingSet
from mfrl.records.estimation.dirichlet_posterior import DirichletPosterior
from mfrl.records.estimation.fisher_scoring import LikelihoodMaximum
from mfrl.records.estimation.network_training import FittedNetwork, NetworkTrainingData
from mfrl.records.estimation.overdispersion import Overdispersion
from mfrl.records.estimation.transition_network import TransitionLayers, TransitionNetwork
from mfrl.records.fit import PooledInference
from mfrl.records.fitted import FittedModel
from mfrl.records.fitted_transition import FittedTransition
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.transition_data import TransitionCounts

moved("mfrl.records.reading.source.Origin", Origin)
moved("mfrl.learning.episodes.Experience", EpisodeData)
moved("mfrl.records.fit.Pooling", PooledInference)
moved("mfrl.records.fit.Transition", FittedTransition)
moved("mfrl.records.moves.absorbing.Trap", AbsorbingSet)
moved("mfrl.records.moves.coupled.Coupling", FittedNetwork)
moved("mfrl.records.moves.coupled.Lesson", NetworkTrainingData)
moved("mfrl.records.moves.network.Layers", TransitionLayers)
moved("mfrl.records.moves.network.Network", TransitionNetwork)
moved("mfrl.records.moves.pooled.Posterior", DirichletPosterior)
moved("mfrl.records.moves.scoring.Peak", LikelihoodMaximum)
moved("mfrl.records.moves.variation.Variation", Overdispersion)
moved("mfrl.records.reading.counts.Tally", TransitionCounts)
moved("mfrl.records.reading.log.Log", IndexedLog)
moved("mfrl.records.reading.log.Tally", TransitionCounts)


# From release 0.2 to release 0.3. These upgrades give the attributes the names that they had in 0.3.


@upgrades(NetworkTrainingData)
def _put_the_moments_first(state: State) -> None:
    """Swap the first two axes of the counts, which in release 0.2 were the state and then the moment."""
    if "counts" in state:
        state["moves"] = state.pop("counts").swapaxes(0, 1)


@upgrades(TransitionNetwork)
def _add_states_and_target_crowding(state: State) -> None:
    """Upgrade a network of release 0.2, which covered all states and had no layer `target_crowding`.

    The new layer's weights depend on no parameter, so they are always 0, and it does not matter which targets they see.
    """
    if "states" in state:
        return
    from scipy.sparse import csr_array, vstack

    bias_shape = state["_shapes"][3]
    n_states, _, n_logits = bias_shape
    n_parameters = state["_map"].shape[1]
    state["centre"] = state["_centre"]
    state["states"] = np.arange(n_states)
    state["targets"] = 0
    zero_rows = csr_array((n_states * 2 * n_logits, n_parameters))
    state["_map"] = vstack([state["_map"], zero_rows], format="csr")
    state["_shapes"] = [*state["_shapes"], (n_states, 2, n_logits)]


@upgrades(FittedTransition)
def _convert_the_load_weights(state: State) -> None:
    """Upgrade the layers of release 0.2, in which a load's weight was a logistic function of its entry plus a floor."""
    if state.get("net") is None:
        return
    network, layers = state["net"]
    has_target_crowding = layers.target_crowding.ndim > 0
    if has_target_crowding:
        return
    network_attributes = vars(network)  # The network was unpickled first, so it is fully upgraded.
    logistic = 0.5 + 0.5 * np.tanh(layers.log_load_weights / 2 - 1)
    layers = layers._replace(
        log_load_weights=np.log(logistic + network_attributes["_floor"]),
        target_crowding=np.zeros(network_attributes["_layer_shapes"][-1]),
    )
    state["net"] = (network, layers)


# From release 0.3 to the present.


@upgrades(FittedTransition)
def _separate_network_and_layers(state: State) -> None:
    """Replace the attribute `net`, which was a pair or None, by two attributes."""
    if "net" in state:
        state["network"], state["layers"] = state.pop("net") or (None, None)


renamed_attributes(Calibration, log="data", peak="maximum", _is_vague="_has_useless_stderr")
renamed_attributes(DirichletPosterior, support="prior_sample_sizes", sources="error_groups")
renamed_attributes(Episode, moves="table")
renamed_attributes(EpisodeData, tally="transition_counts")
renamed_attributes(FittedModel, _later="_changes_since_fit")
renamed_attributes(FittedNetwork, lesson="data", free="is_trainable")
renamed_attributes(FittedTransition, values="regime_values")
renamed_attributes(IndexedLog, tracks="trajectories", moves="transition_rows", tally="transition_counts")
renamed_attributes(NetworkTrainingData, moves="transition_counts")
renamed_attributes(
    PooledInference,
    log="data",
    variation="overdispersion",
    coupling="fitted_network",
    _traps="_absorbing_sets",
    _values="_regime_values",
)
renamed_attributes(
    TransitionNetwork,
    centre="mean_law",
    size="n_parameters",
    _map="_weight_map",
    _shapes="_layer_shapes",
    _ends="_parameter_ends",
)
