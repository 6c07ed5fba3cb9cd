"""Mean field Q-learning: tabular Q-learning on the lifted MDP, with its laws restricted to a grid on the simplex.

`discretisation.py` makes the problem finite: it has G laws mu, the *points*, and C kernels k, the *controls*. Starting
from Q = 0, a step from mu under k that pays `cost` and reaches the law mu' gives the update

    Q(mu, k) ← Q(mu, k) + rate · (cost + discount · V(mu') - Q(mu, k)),    V(mu) = min_k Q(mu, k)

V is read at mu' by projecting that law on the grid. The *scheme* says which pairs (mu, k) an iteration updates. The
asynchronous scheme follows one ε-greedy episode, and the synchronous schemes sweep over the whole grid.

The update itself runs in C++, in `native.QLearner`. This file checks the arguments, holds the arrays, and supplies the
steps. For a `FiniteModel` they are looked up in a `TransitionTable` that is computed once. For other problems they are
simulated as they are needed, by `sampling.py`.

Q has the shape [time, regime, G, C], and V has [time, regime, G]. A *regime* is the state of a Markov common noise. A
problem without a horizon has one time, and a problem without such noise has one regime.

References:
    Carmona and Laurière, *Mean Field Reinforcement Learning*.
    Carmona, Laurière and Tan (2023), "Model-free mean-field reinforcement learning: mean-field MDP and mean-field
    Q-learning".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfrl._core import native
from mfrl.evaluation.fixed_length import discounted_costs
from mfrl.policies.actor import as_actor
from mfrl.problems.dynamics.finite import MeanField
from mfrl.problems.dynamics.interface import Dynamics, dynamics_of
from mfrl.problems.dynamics.outside_bins import watching_the_bins
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.finite import FiniteModel
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.loop import Callback, History, Run
from mfrl.solvers.refusals import no_average, only_constant_budgets, refuse
from mfrl.solvers.schedule import Schedule, ScheduleLike
from mfrl.solvers.solution import with_notes
from mfrl.solvers.tabular.discretisation import Discretisation, TransitionTable
from mfrl.solvers.tabular.sampling import SampledUpdates
from mfrl.solvers.tabular.solution import TableSolution, table_solution
from mfrl.support.checks import as_choice, as_count, as_flag, as_number
from mfrl.support.seeds import Seed, draw_key, stream

SCHEMES = ("async_trajectory", "sync_full", "sync_sampled", "sync_greedy")
EPISODES = ("grid", "published")

_BYTES_PER_PAIR = 12  # For each point and control: a Q value of 8 bytes, and a count of visits of 4.
_TRACKED_PATHS = 32  # In a random problem, the number of paths from each start that estimate `true_cost`.

# About how many updates a run makes by default. The slower an update is, the fewer it gets.
_SIMULATED_UPDATES = 2e7  # A simulated step takes ten times as long as one from a table, or more.
_SCATTERED_TABLE_UPDATES = 4e7  # Steps from a table, under ε-greedy controls.
_SWEEPING_TABLE_UPDATES = 5e8  # Steps from a table in sweeps over all pairs, which are far quicker.


def why_not(problem: Dynamics) -> str | None:
    """Return the reason why this solver cannot take the problem, or None if it can."""
    if problem.spec.box is not None:
        return "q_learning needs finitely many actions; ddpg and solve take a Box"
    return no_average("q_learning", problem) or only_constant_budgets("q_learning", problem)


# The first decorator also keeps the solver's warnings in its result's `notes`. The second gives one warning for the
# whole call if particles leave the bins of a `ParticleModel`.
@with_notes
@watching_the_bins()
def q_learning(
    problem: FiniteProblem,
    resolution: int,
    *,
    scheme: str = "async_trajectory",
    iterations: int | None = None,
    episode_length: int = 5,
    action_resolution: int = 1,
    projection: str = "barycentric",
    learning_rate: ScheduleLike | None = None,
    rate_exponent: float = 0.55,
    epsilon: ScheduleLike = 0.3,
    epsilon_decay: float | None = None,
    episodes: str | None = None,
    track_cost: bool | None = None,
    seed: Seed = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> TableSolution:
    """Learn a Q table on a grid of laws, by mean field Q-learning.

    It starts from Q = 0, and updates Q ← Q + rate (cost + discount V(next) - Q), with V = min Q.

    Args:
        problem: a `FiniteModel`, its `population(n)`, a `Simulator` or a `ParticleModel`, with finitely many actions.
        resolution, action_resolution, projection: the grid and the controls, as in `value_iteration`.
        scheme: what one iteration updates.
            "async_trajectory": the steps of one ε-greedy episode.
            "sync_greedy": every point's ε-greedy control, from one sampled step.
            "sync_sampled": every point and control, from one sampled step each.
            "sync_full": every point and control, with the exact expectation. It needs a `FiniteModel`.
        iterations: by default a number that follows from the table's size and the discount.
        episode_length: the number of steps in an episode of "async_trajectory".
        learning_rate: a constant, or a pair (first, last) between which the rate changes linearly. By default it is
            (1 + visits)^-rate_exponent, where `visits` counts the earlier updates of that point and control.
        rate_exponent: the exponent of the default learning rate, above 0.5 and at most 1.
        epsilon: the probability of a random control. It is a constant, or a pair (first, last) as for the rate.
        epsilon_decay: if given, epsilon is multiplied by this in each iteration until it reaches its last value,
            instead of changing linearly.
        episodes: how the episodes of "async_trajectory" run. With "grid", the default, they start at a random grid
            point and go from point to point. With "published" they start from random laws, many of them near the
            simplex's edges, and follow the true flow. The grid then only indexes the table.
        track_cost: whether to add the greedy policy's `true_cost` to the history, as the mean over the problem's
            starts.
        seed: an integer, a NumPy `Generator` or None.
        callback: a function that gets each new row of the history, and stops the run by returning True.
        progress: whether to show a progress bar. By default, a long run shows one in a terminal or a notebook.

    Returns:
        A result with the greedy `policy`, the table `q` and its estimate `value(mu)`. Its `history` has `mean_value`,
        the mean of V over the grid, and `value_change`, the largest change of V since the row before.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.cybersecurity()
        >>> learned = mfrl.q_learning(model, 5, iterations=50_000, seed=0)
        >>> exact = mfrl.value_iteration(model, 5)
        >>> law = [0.25, 0.25, 0.25, 0.25]
        >>> abs(learned.value(law) - exact.value(law)) < 0.02 * exact.value(law)
        True
    """
    dynamics = dynamics_of(problem)
    scheme = as_choice("scheme", scheme, SCHEMES)
    history = History(callback)
    episode_length = as_count("episode_length", episode_length)
    rate_exponent = as_number("rate_exponent", rate_exponent, 0.5, 1, above=True)
    if scheme == "sync_full" and not isinstance(problem, FiniteModel):
        raise ValueError(
            "scheme='sync_full' takes exact expectations, which need a FiniteModel; use 'sync_sampled'"
        )
    episodes = "grid" if episodes is None else as_choice("episodes", episodes, EPISODES)
    if episodes == "published" and scheme != "async_trajectory":
        raise ValueError(
            f"episodes='published' is for scheme='async_trajectory', and {scheme!r} has no episodes"
        )
    if dynamics.spec.box is not None:
        raise TypeError(why_not(dynamics))
    refuse(why_not(dynamics))

    space = Discretisation(
        dynamics,
        resolution,
        action_resolution,
        projection,
        table_times=_times_to_tabulate(problem, episodes),
        bytes_per_pair=_BYTES_PER_PAIR,
    )
    if iterations is None:
        iterations = _default_iterations(space, scheme, episode_length)
        advice_if_slow = "Pass fewer iterations, or lower the discount or the resolution"
    else:
        iterations = as_count("iterations", iterations)
        advice_if_slow = ""  # No warning, since the user chose the length.
    rate_schedule = None
    if learning_rate is not None:
        rate_schedule = Schedule.of("learning_rate", learning_rate, iterations, high=1, above=True)
    settings = _QLearningSettings(
        scheme=scheme,
        episodes=episodes,
        iterations=iterations,
        episode_length=episode_length,
        rate_schedule=rate_schedule,
        rate_exponent=rate_exponent,
        epsilon=_epsilon_schedule(epsilon, epsilon_decay, iterations),
        tracks_cost=track_cost is not None and as_flag("track_cost", track_cost),
    )
    # The checks end here. An experiment's dry run, which only tests the arguments, leaves the solver at this call.
    arguments_checked()

    run = _QLearning(space, settings, draw_key(seed), progress)
    run.drive("q_learning", iterations, history, progress, advice_if_slow=advice_if_slow)
    return table_solution(space, run.q, run.values, history.arrays())


def _times_to_tabulate(problem: FiniteProblem, episodes: str) -> int:
    """Return the number of times that the `TransitionTable` needs, or 0 if the steps must be simulated."""
    if not isinstance(problem, FiniteModel) or episodes == "published":  # Those episodes leave the grid.
        return 0
    if problem.time_dependent and problem.horizon is not None:
        return problem.horizon
    return 1


def _epsilon_schedule(epsilon: ScheduleLike, decay: float | None, iterations: int) -> Schedule:
    """Return the checked schedule of ε, which is linear, or geometric if there is a `decay`."""
    linear = Schedule.of("epsilon", epsilon, iterations, high=1)
    if decay is None:
        return linear
    decay = as_number("epsilon_decay", decay, 0, 1, above=True)
    if linear.last >= linear.first or decay == 1:
        raise ValueError("epsilon_decay must be under 1, and needs epsilon=(first, last) with a smaller last")
    return Schedule(first=linear.first, slope=0.0, decay=decay, last=linear.last)


def _default_iterations(space: Discretisation, scheme: str, episode_length: int) -> int:
    """Return a number of iterations that visits each pair of a point and a control often enough, on average.

    An update passes a cost back by one step, so the visits must grow with the *lookahead*, the number of steps over
    which costs matter. A fixed number of updates is shared equally among the pairs, and the visits of each are then
    kept between a least and a most useful number. For example, the discount 0.9 has the lookahead 10, and a pair gets
    from 150 to 2,000 visits.
    """
    problem = space.problem
    n_pairs = math.prod(space.shape)
    if scheme == "async_trajectory":
        updates_per_iteration = (
            episode_length if problem.horizon is None else min(episode_length, problem.horizon)
        )
    elif scheme == "sync_greedy":
        updates_per_iteration = n_pairs // len(space.controls)
    else:
        updates_per_iteration = n_pairs

    if space.table_times == 0:
        budget = _SIMULATED_UPDATES
    elif scheme in ("async_trajectory", "sync_greedy"):
        budget = _SCATTERED_TABLE_UPDATES
    else:
        budget = _SWEEPING_TABLE_UPDATES

    lookahead = problem.objective.lookahead
    fewest_visits = 15 * lookahead
    most_visits = max(2000, 10 * lookahead**2)
    visits = min(max(budget / n_pairs, fewest_visits), most_visits)
    return math.ceil(visits * n_pairs / updates_per_iteration)


@dataclass(frozen=True)
class _QLearningSettings:
    """The checked arguments of `q_learning`."""

    scheme: str
    episodes: str
    iterations: int
    episode_length: int
    rate_schedule: Schedule | None  # None if the rate is (1 + visits)^-rate_exponent.
    rate_exponent: float
    epsilon: Schedule
    tracks_cost: bool


class _QLearning(Run):
    """The arrays of a run of Q-learning, and the source of its steps. The integer `key` seeds all random draws.

    `Run.drive` calls `advance` for the iterations and `report` for the history's rows, and saves the arrays of `state`
    in checkpoints. `advance(first, count)` does `count` iterations, after `first` earlier ones.
    """

    def __init__(
        self, space: Discretisation, settings: _QLearningSettings, key: int, progress: bool | None
    ) -> None:
        self._space = space
        self._settings = settings
        self._key = key
        problem = space.problem
        n_times, n_regimes, n_points, _ = space.shape
        one_per_point = (n_times, n_regimes, n_points)

        self.q = np.zeros(space.shape)
        if problem.horizon is None:
            self.values = np.zeros(one_per_point)
        else:  # V has one more time, which holds the terminal cost.
            self.values = np.zeros((n_times + 1, n_regimes, n_points))
            self.values[-1] = space.terminal_values(stream(key))
        visits = np.zeros(space.shape, np.uint32)
        greedy_controls = np.zeros(one_per_point, np.int32)
        # A lower bound on Q of the controls that are not greedy. With it, most updates need no search for the minimum.
        runner_up_bounds = np.zeros(one_per_point)
        self._last_reported_values = np.zeros(one_per_point)
        self.state = {
            "q": self.q,
            "visits": visits,
            "values": self.values,
            "best": greedy_controls,
            "runners_up": runner_up_bounds,
            "reported": self._last_reported_values,
        }

        # The learner changes these arrays in place. It takes the horizon 0 to mean none. It follows `rate_schedule` if
        # the exponent is 0, and otherwise that schedule is only a placeholder.
        if settings.rate_schedule is None:
            rate_exponent, rate_schedule = settings.rate_exponent, Schedule(first=0, slope=0)
        else:
            rate_exponent, rate_schedule = 0, settings.rate_schedule
        self._learner = native.QLearner(
            self.q,
            visits,
            self.values,
            greedy_controls,
            runner_up_bounds,
            0 if problem.horizon is None else problem.horizon,
            problem.discount,
            rate_exponent,
            rate_schedule,
            settings.epsilon,
            key,
        )

        self._steps: TransitionTable | SampledUpdates
        if space.table_times > 0:
            assert isinstance(problem, MeanField)
            self._steps = TransitionTable(problem, space)
            self._steps.fill(progress)
        else:
            self._steps = SampledUpdates(
                space, self._learner, self.values, greedy_controls, settings.epsilon, key
            )
            if settings.scheme == "async_trajectory":
                # The *stride* is a number of iterations that `Run.drive` never splits, so a batch of episodes stays
                # whole.
                self.stride = self._steps.episodes_per_batch(settings.iterations)

    def advance(self, first: int, count: int) -> None:
        if isinstance(self._steps, TransitionTable):
            self._learn_from_table(self._steps.native, first, count)
        else:
            self._learn_from_simulation(self._steps, first, count)

    def _learn_from_table(self, table: native.Table, first: int, count: int) -> None:
        scheme = self._settings.scheme
        if scheme == "async_trajectory":
            self._learner.async_trajectory(table, self._settings.episode_length, first, count)
        elif scheme == "sync_full":
            self._learner.sync_full(table, first, count)
        else:
            greedy_only = scheme == "sync_greedy"
            self._learner.sync_sampled(table, greedy_only, first, count)

    def _learn_from_simulation(self, updates: SampledUpdates, first: int, count: int) -> None:
        settings = self._settings
        end = first + count
        if settings.scheme != "async_trajectory":
            for iteration in range(first, end):
                updates.sweep(iteration, greedy_only=settings.scheme == "sync_greedy")
            return
        for first_episode in range(first, end, self.stride):
            n_episodes = min(self.stride, end - first_episode)
            if settings.episodes == "published":
                updates.run_published_episodes(first_episode, n_episodes, settings.episode_length)
            else:
                updates.run_grid_episodes(first_episode, n_episodes, settings.episode_length)

    def report(self, done: int) -> Mapping[str, float]:
        values = self.values[: len(self.q)]  # Without the terminal cost.
        row = {
            "mean_value": values[0].mean(),
            "value_change": np.abs(values - self._last_reported_values).max(),
        }
        self._last_reported_values[...] = values
        if self._settings.tracks_cost:
            row["true_cost"] = self._true_cost()
        return row

    def _true_cost(self) -> float:
        """Return the greedy policy's mean cost from the problem's starts, on the same random numbers in every call."""
        problem = self._space.problem
        policy = table_solution(self._space, self.q, self.values, {}).policy
        # This is the horizon, or else the number of steps after which the discount has made costs negligible.
        n_steps = problem.objective.run_length(None)
        paths_per_start = _TRACKED_PATHS if problem.is_random else 1
        starts = problem.starts.repeat(paths_per_start, axis=0)
        actor = as_actor(policy, problem.spec, n_steps)
        return float(discounted_costs(problem, actor, starts, n_steps, self._key).mean())
