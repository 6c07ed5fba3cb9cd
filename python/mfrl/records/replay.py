"""Checks a fitted model by replaying its own log: the cost that the log shows, beside the cost that the fit predicts.

The *logged policy* takes each action as often as the log's agents did in that state. The fit is run under it, from the
states in which those agents began, and without the budgets, which they need not have kept. If the fit is good, the two
costs agree. If it lets agents drift into states where the real ones did not go, they differ. A log holds no costs, so
both come from the model's cost function. The report of an experiment shows both.

A *trajectory* is the rows of one agent in one episode, and a row's *age* is the number of steps since its trajectory
began. Agents may join the log late, so the simulation's step t is compared with the rows of age t. A *moment* is one
time step of one episode. Array axes: M moments, S states, A actions.
"""

import numpy as np

from mfrl.evaluation.simulate import simulate
from mfrl.problems.dynamics.interface import ModelDynamics, mean_field_of
from mfrl.problems.noise import IIDNoise
from mfrl.problems.spec import Spec
from mfrl.records.estimation.absorbing import find_absorbing_sets
from mfrl.records.fitted import FittedModel, log_of, without_budgets
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.support.checks import Floats, Ints
from mfrl.support.notes import silencing_warnings

_MOST_STEPS = 2000  # For a model without a horizon, at most this many steps are compared.
_MOST_EPISODES = 20  # Under common noise, at most this many episodes are simulated.


def replay(fitted: FittedModel, key: int) -> tuple[float, float]:
    """Return the log's own cost and the fit's prediction of it, both per agent and step, without discounting.

    Both weight each age by the number of agents that the log has at that age. An agent whose record ends in an
    absorbing state, such as "dead", counts as staying there until its episode ends, because the simulated agents do.
    `key` seeds the simulation.
    """
    log = log_of(fitted)
    dynamics = mean_field_of(fitted, "")
    last_rows = log.last_rows()  # Of each trajectory.
    ages = log.ages()
    n_steps = min(int(ages.max()) + 1, dynamics.horizon or _MOST_STEPS)
    is_compared = ages < n_steps

    # After its last row, each agent stays on for the ages from `stay_begins` up to `stay_ends`. For most that is none.
    stay_begins = np.minimum(ages[last_rows] + 1, n_steps)
    stay_ends = np.minimum(ages[last_rows] + 1 + _steps_spent_absorbed(log, dynamics.spec), n_steps)
    n_beginning = np.bincount(stay_begins, minlength=n_steps + 1)
    n_ending = np.bincount(stay_ends, minlength=n_steps + 1)
    n_staying = np.cumsum(n_beginning - n_ending)[:-1]
    agents_by_age = np.bincount(ages[is_compared], minlength=n_steps) + n_staying
    n_agent_steps = agents_by_age.sum()

    row_costs = _row_costs(log, dynamics, fitted.logged_policy)
    logged_total = row_costs[is_compared].sum() + row_costs[last_rows] @ (stay_ends - stay_begins)
    predicted_total = _predicted_costs(fitted, dynamics, n_steps, key) @ agents_by_age
    return float(logged_total / n_agent_steps), float(predicted_total / n_agent_steps)


def _steps_spent_absorbed(log: IndexedLog, spec: Spec) -> Ints:
    """Return, for each trajectory, the steps left in its episode if it ends in an absorbing set, and otherwise 0."""
    last_states = log.states[log.last_rows()]
    is_absorbed = np.zeros(len(last_states), bool)
    for absorbing in find_absorbing_sets(log, spec):
        is_absorbed |= absorbing.is_inside[last_states]
    return np.where(is_absorbed, log.steps_after_lasts(), 0)


def _predicted_costs(fitted: FittedModel, dynamics: ModelDynamics, n_steps: int, key: int) -> Floats:
    """Return the fit's mean cost in each step under the logged policy, from the agents' first states."""
    log = log_of(fitted)
    first_states = log.states[log.first_rows()]
    start = np.bincount(first_states, minlength=dynamics.n_states) / len(first_states)
    if dynamics.spec.has_regimes:
        regime_paths = _logged_regime_paths(log, n_steps)
        episodes = len(regime_paths)
    else:
        regime_paths = None
        episodes = 1 if dynamics.noise is None else _MOST_EPISODES
    with silencing_warnings():
        paths = simulate(
            without_budgets(fitted),
            fitted.logged_policy,
            start,
            horizon=n_steps,
            episodes=episodes,
            noise_path=regime_paths,
            seed=key,
            progress=False,
        )
    return np.asarray(paths.costs.mean(axis=0))


def _logged_regime_paths(log: IndexedLog, n_steps: int) -> list[Ints]:
    """Return the Markov noise's regime at each step of the log's first episodes. A gap keeps the latest regime."""
    paths = []
    for episode in np.unique(log.episodes)[:_MOST_EPISODES]:
        is_in_episode = log.episodes == episode
        logged_steps = log.steps[is_in_episode]
        wanted_steps = logged_steps[0] + np.arange(n_steps)
        latest_moments = logged_steps.searchsorted(wanted_steps, "right") - 1
        paths.append(log.regimes[is_in_episode][latest_moments])
    return paths


def _row_costs(log: IndexedLog, dynamics: ModelDynamics, logged_policy: Floats) -> Floats:
    """Return the cost of each row of the log. One without an action costs what the logged policy does in its state."""
    # The model's cost is either a function, or a constant array with a leading batch axis of length 1.
    row_index: tuple[Ints, ...]
    if callable(dynamics.functions.cost):
        costs = _costs_by_moment(log, dynamics)
        row_index = (log.moments, log.states)
    else:
        costs = np.broadcast_to(dynamics.functions.cost[0], log.shape)
        row_index = (log.states,)
    policy_costs = (costs * logged_policy).sum(axis=-1)
    # A missing action is -1.
    return np.asarray(np.where(log.actions < 0, policy_costs[row_index], costs[*row_index, log.actions]))


def _costs_by_moment(log: IndexedLog, dynamics: ModelDynamics) -> Floats:
    """Return the model's costs [M, S, A] at each moment's law, time and regime.

    The log does not record an i.i.d. shock, so the costs are averaged over its values.
    """
    noise = dynamics.noise
    # `joint` says whether the cost takes nu in place of mu.
    laws = log.laws(dynamics.functions.joint)
    # A log may run past the model's horizon. Its later steps get the cost of the model's last step.
    last_time = 0 if dynamics.horizon is None else dynamics.horizon - 1
    times = np.minimum(log.steps, last_time)
    shock_probabilities = noise.probs if isinstance(noise, IIDNoise) else [1.0]

    costs = np.zeros((len(laws), *log.shape))
    for shock, probability in enumerate(shock_probabilities):
        for start in range(0, len(laws), dynamics.batch_size):
            batch = slice(start, start + dynamics.batch_size)
            # A noise has either regimes or shocks, so one of the two indices is always 0.
            z = None if noise is None else noise.values[log.regimes[batch] + shock]
            costs[batch] += probability * dynamics.functions.costs(laws[batch], z, times[batch])
    return costs
