"""`learn`: model-based reinforcement learning, for a world that can only be run from its start, a few dozen times.

So few episodes are enough because each step of N agents shows N transitions. The method is certainty equivalence with
random exploration. It works in *rounds*, each of which about doubles the number of episodes:

1. Run the round's episodes, exploring around the latest policy. The first round explores around the uniform kernel.
2. Fit a model to the transitions of all episodes so far, as `fit(coupled=True)` does.
3. Solve the fitted model as if it were true, which gives the next round's policy.

The last tenth of the episodes are *trials*: they run the final policy without exploring. The cost of every episode
after the first round is also forecast by the fit before it, and the user is warned if the trials contradict that.
"""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mfrl.learning.acting import forecast_cost, run_episode
from mfrl.learning.checkpoint import (
    EpisodeRecord,
    episode_checkpoints,
    records_from_arrays,
    records_to_arrays,
)
from mfrl.learning.diagnostics import (
    warn_of_cheap_unseen_state,
    warn_of_failed_trials,
    warn_of_rarely_seen_future,
)
from mfrl.learning.episodes import CostForecast, Episode, EpisodeData, EpisodeOutcome
from mfrl.learning.exploration import exploring_actor
from mfrl.learning.reordering import warn_of_reordered_agents
from mfrl.learning.worlds import UserWorld, World, as_world
from mfrl.policies.actor import as_actor
from mfrl.policies.base import Policy
from mfrl.problems.dynamics.finite import Agents
from mfrl.problems.dynamics.interface import mean_field_of
from mfrl.problems.spec import Spec
from mfrl.problems.statement.base import with_changes
from mfrl.problems.statement.finite import FiniteModel, with_identity_transition
from mfrl.records.fit import fit_to_data
from mfrl.records.fitted import FittedModel, spec_of
from mfrl.records.learned import LearnedSolution
from mfrl.solvers import registry
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.loop import Callback, Checkpoints, History, checkpointing
from mfrl.solvers.portfolio.context import Context
from mfrl.solvers.portfolio.portfolio import run_portfolio
from mfrl.solvers.solution import Solution, with_notes
from mfrl.solvers.work import allowed_work
from mfrl.support.checks import as_count
from mfrl.support.errors import WorldError
from mfrl.support.notes import collecting_warnings, silencing_warnings, warn
from mfrl.support.progress import progress_bar
from mfrl.support.seeds import Seed, draw_key, stream

_FIRST_ROUND_EPISODES = 3
_EPISODES_PER_TRIAL = 10  # One in this many episodes is a trial.
# A round that would end after this share of the exploring episodes joins the last round.
_LATEST_ROUND_END = 0.75

# The effort of solving a fit, as a share of the work of `solve`.
_ROUGH = 0.15  # For the earlier policies, which exploration blurs anyway.
_FINAL = 0.8  # For the policy that is returned.

# Without a horizon, an episode lasts this many times 1 / (1 - discount) steps, within these limits.
_LOOKAHEADS_PER_EPISODE = 5
_SHORTEST_EPISODE = 20
_LONGEST_EPISODE = 200

_RELATIVE_ROUNDING = 1e-9  # Two costs that are this close count as equal.

# The random streams of the call's key.
_EPISODE_STREAM = 0
_FIT_STREAM = 1
_SOLVER_STREAM = 2


@with_notes
def learn(
    model: FiniteModel,
    world: Any,
    *,
    episodes: int = 20,
    horizon: int | None = None,
    seed: Seed = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> LearnedSolution:
    """Learn the transitions by acting in a world, and find a policy for its number of agents and its starts.

    Every step keeps the model's `allowed`, `observed` and budgets. Caps may be exceeded while it explores.

    Args:
        model: the cost and the limits. Its transition is never used, and may be None. Its `successors` are used, as in
            `fit`.
        world: an object whose `reset(rng)` returns each agent's state, and whose `step(actions, rng)` returns their
            next states, all as indices and in one order of the agents. Under `MarkovNoise`, its attribute `regime` is
            the index of the regime in which the coming step is taken. A `FiniteModel`'s `population(n)` serves too.
        episodes: how many to run in all. The last tenth try the returned policy, without exploring.
        horizon: the number of steps in an episode. By default it is the model's horizon, or else five times
            1 / (1 - discount), from 20 to 200.
        seed: for the exploration, the fits, the solver, and the `rng` that the world gets.
        checkpoint: a file that gets each episode as it ends. A later call goes on from the episodes that it holds,
            also with more `episodes` or another cost. Without it they go to a temporary file, which an error names.
        callback: called with each new row of the history. If it returns True, learning stops.
        progress: whether to show a progress bar. By default there is one on a terminal.

    Returns:
        A solution with the `.policy`, the `.model` that was fitted to all episodes, and the number of `.agent_steps`.
        Its `.history` has a row for each episode: the `agent_steps` so far, whether it was `exploring`, its real
        `cost`, and the `predicted_cost` and `predicted_std` of the last fit before it. The first round has no
        prediction. A warning says if the real and the predicted cost disagree at the end.

    Example:
        The world has 200 machines that wear out. The learner finds that worn ones should be replaced.

        >>> import mfrl
        >>> states, actions, cost = ["good", "worn"], ["keep", "replace"], [[0, 2], [1, 2]]
        >>> transition = [[[0.7, 0.3], [1, 0]], [[0, 1], [1, 0]]]
        >>> world = mfrl.FiniteModel(states, actions, transition, cost, discount=0.9).population(200)
        >>> model = mfrl.FiniteModel(states, actions, None, cost, discount=0.9)
        >>> learned = mfrl.learn(model, world, episodes=4, horizon=10, seed=0)
        >>> learned.policy([0.5, 0.5]).argmax(axis=1).tolist()
        [0, 1]
        >>> learned.agent_steps
        8000
    """
    spec = spec_of(model)
    n_episodes = as_count("episodes", episodes)
    key = draw_key(seed)
    n_steps = _episode_length(spec, horizon)
    model = with_changes(model, transition=None)
    learner = Learner(model, as_world(world, spec, n_steps), n_steps, key, History(callback))
    arguments_checked()  # An experiment's dry run ends here.
    # The solvers inside must not write their own state to the checkpoint, so they get none.
    with episode_checkpoints(checkpoint) as checkpoints, checkpointing(None):
        return learner.run(n_episodes, checkpoints, progress)


def _episode_length(spec: Spec, horizon: int | None) -> int:
    if horizon is None and spec.horizon is None:
        # The subtraction keeps a rounding error from adding a step.
        length = _LOOKAHEADS_PER_EPISODE * spec.objective.lookahead - 1e-9
        horizon = math.ceil(np.clip(length, _SHORTEST_EPISODE, _LONGEST_EPISODE))
    return as_count("horizon", spec.objective.run_length(horizon))


def round_ends(n_episodes: int) -> list[int]:
    """Return the numbers of episodes after which the model is fitted and solved: [3, 6, 12, 18] for 20 episodes.

    The episodes after the last of these are the trials.
    """
    n_trials = max(1, n_episodes // _EPISODES_PER_TRIAL)
    n_exploring = max(1, n_episodes - n_trials)
    ends = []
    end = _FIRST_ROUND_EPISODES
    while end <= _LATEST_ROUND_END * n_exploring:
        ends.append(end)
        end *= 2
    return [*ends, n_exploring]


class _SolvedFit(NamedTuple):
    """The model that was fitted to the first `n_episodes` episodes, and its solution."""

    n_episodes: int
    model: FittedModel
    solution: Solution


class Learner:
    """The state of one call of `learn`.

    A round's policy depends only on the key and the earlier episodes. So a run that resumes from a checkpoint gives the
    same result, bit for bit, as one that was never interrupted.
    """

    def __init__(self, model: FiniteModel, world: World, n_steps: int, key: int, history: History) -> None:
        self._model = model
        self._world = world
        self._n_steps = n_steps
        self._key = key
        self._history = history
        # The user's cost and limits in checked form. That needs some transition, so a placeholder stands in.
        self._user_model = mean_field_of(with_identity_transition(model), "")
        self._spec = self._user_model.spec
        # This refuses limits that whole agents cannot keep, before an episode is spent.
        Agents(self._user_model, 1)
        self._records: list[EpisodeRecord] = []
        self._outcomes: list[EpisodeOutcome] = []
        self._latest_fit: _SolvedFit | None = None

    def run(self, n_episodes: int, checkpoints: Checkpoints, progress: bool | None) -> LearnedSolution:
        """Take over the checkpoint's episodes, run the rest, and return the result."""
        saved = records_from_arrays(checkpoints.restore(), self._spec)
        # Write the file at once. If it cannot be written, that must not cost an episode.
        checkpoints.offer(lambda: records_to_arrays(saved, self._spec))
        if len(saved) >= n_episodes:
            warn(f"all {len(saved):,} episodes are from the checkpoint, so this world was not run")
            n_episodes = len(saved)

        ends = round_ends(n_episodes)
        n_exploring = ends[-1]
        agent_steps = 0
        with progress_bar(progress, "learn", n_episodes, len(saved)) as tick:
            for number in range(n_episodes):
                if number < len(saved):
                    record = saved[number]
                    self._add(record)
                else:
                    record = self._run_episode(number, ends, checkpoints)
                    self._add(record)
                    tick(1)
                agent_steps += record.episode.n_agents * record.episode.n_steps
                self._add_history_row(agent_steps, is_exploring=number < n_exploring)
                if self._history.stopped:
                    break
        return self._result(n_exploring, agent_steps)

    def _run_episode(self, number: int, ends: list[int], checkpoints: Checkpoints) -> EpisodeRecord:
        """Run the episode with this index, by the policy of the rounds that have ended, and save it."""
        rng = stream(self._key, _EPISODE_STREAM, number)
        n_fitted = max((end for end in ends if end <= number), default=0)
        is_trial = n_fitted == ends[-1]
        fit = self._fit_and_solve(n_fitted, is_final=is_trial) if n_fitted else None
        if fit is None:
            actor = exploring_actor(None, self._spec, self._n_steps, rng)
        elif is_trial:
            actor = as_actor(fit.solution.policy, self._spec, self._n_steps)
        else:
            actor = exploring_actor(fit.solution.policy, self._spec, self._n_steps, rng)
        episode = run_episode(self._world, self._user_model, actor, self._n_steps, number, rng)

        # The episode is saved even if the user's cost function or the forecast fails.
        record = EpisodeRecord(episode, math.nan, CostForecast())
        try:
            record = replace(record, cost=episode.outcome(self._user_model).cost)
            if fit is not None:
                forecast = forecast_cost(mean_field_of(fit.model, ""), actor, episode, draw_key(rng))
                record = replace(record, forecast=forecast)
        finally:
            checkpoints.offer(lambda: records_to_arrays([*self._records, record], self._spec))
        return record

    def _add(self, record: EpisodeRecord) -> None:
        """Check an episode and add it to the data. If it was run under another cost, its forecast is dropped."""
        _require_possible_transitions(self._model, record.episode)
        outcome = record.episode.outcome(self._user_model)
        has_same_cost = math.isclose(
            outcome.cost, record.cost, rel_tol=_RELATIVE_ROUNDING, abs_tol=_RELATIVE_ROUNDING * outcome.spread
        )
        if not has_same_cost:
            record = EpisodeRecord(record.episode, outcome.cost, CostForecast())
        self._records.append(record)
        self._outcomes.append(outcome)

    def _add_history_row(self, agent_steps: int, *, is_exploring: bool) -> None:
        """Add the latest episode to the history, which calls the user's callback."""
        forecast = self._records[-1].forecast
        row = {
            "agent_steps": agent_steps,
            "exploring": is_exploring,
            "cost": self._outcomes[-1].cost,
            "predicted_cost": forecast.mean,
            "predicted_std": forecast.std,
        }
        self._history.add(len(self._records), row)

    def _fit(self, n_episodes: int) -> FittedModel:
        """Fit a model, with its initial laws, to the first `n_episodes` episodes."""
        episodes = [record.episode for record in self._records[:n_episodes]]
        data = EpisodeData(episodes, self._spec.kernel_shape)
        model = with_changes(self._model, starts=data.starts())
        return fit_to_data(model, data, coupled=True, rng=stream(self._key, _FIT_STREAM, n_episodes))

    def _fit_and_solve(self, n_episodes: int, *, is_final: bool) -> _SolvedFit:
        """Fit the first `n_episodes` episodes, and solve the fit for their median number of agents.

        The result is cached for the round. The solver's warnings are not shown, but kept as the solution's notes.
        """
        if self._latest_fit is None or self._latest_fit.n_episodes != n_episodes:
            with silencing_warnings():
                fitted = self._fit(n_episodes)
                n_agents = int(np.median([record.episode.n_agents for record in self._records[:n_episodes]]))
                agents = Agents(mean_field_of(fitted, ""), n_agents)
                key = draw_key(stream(self._key, _SOLVER_STREAM, n_episodes))
                work = allowed_work(_FINAL if is_final else _ROUGH)
                # As in `solve`, several methods are tried, and the best policy wins.
                with collecting_warnings() as notes:
                    solved = run_portfolio(registry.METHODS, Context(fitted, agents, key, work), extra={})
            solution = replace(solved, notes=tuple(notes), candidates={}, history={}, lower=None, status=None)
            self._latest_fit = _SolvedFit(n_episodes, fitted, solution)
        return self._latest_fit

    def _result(self, n_exploring: int, agent_steps: int) -> LearnedSolution:
        """Return the policy from the exploring episodes and the fit to all episodes, and warn of their weak points."""
        if isinstance(self._world, UserWorld):
            episodes = [record.episode for record in self._records]
            warn_of_reordered_agents(
                episodes,
                self._spec.kernel_shape,
                is_always_together=self._world.is_always_together,
                is_joint=self._model.interaction == "joint",
            )
        n_fitted = min(n_exploring, len(self._records))  # The callback may have stopped the run early.
        solution = self._fit_and_solve(n_fitted, is_final=n_fitted == n_exploring).solution
        for note in solution.notes:
            warn(f"on the fit, {note}")
        fitted = self._fit(len(self._records))

        trials = self._trials_of(solution.policy, first=n_fitted)
        history = self._history.arrays()
        episode_numbers = history["iteration"] - 1
        history["exploring"] = np.where(np.isin(episode_numbers, trials), 0.0, 1.0)

        trial_outcomes = [self._outcomes[number] for number in trials]
        trial_forecasts = [self._records[number].forecast for number in trials]
        warn_of_failed_trials(trial_outcomes, trial_forecasts)
        warn_of_rarely_seen_future(fitted, solution.policy, self._key)
        last_joint_laws = self._records[-1].episode.joint_laws(self._spec.kernel_shape)
        warn_of_cheap_unseen_state(fitted, last_joint_laws.mean(axis=0))
        return LearnedSolution(solution, fitted, agent_steps, history=history, method=solution.method)

    def _trials_of(self, policy: Policy, first: int) -> list[int]:
        """Return the indices of the episodes, from `first` on, that ran this policy and have a forecast.

        Episodes from a checkpoint may have run the policy for another cost or budget.
        """
        trials = []
        for number, record in enumerate(self._records[first:], start=first):
            has_forecast = math.isfinite(record.forecast.mean)
            if has_forecast and record.episode.has_followed(as_actor(policy, self._spec, 0), self._spec):
                trials.append(number)
        return trials


def _require_possible_transitions(model: FiniteModel, episode: Episode) -> None:
    """Raise an error if the episode has a transition that the model's `allowed` or `successors` rule out."""
    _, states, actions, targets, _ = episode.table
    is_ruled_out = ~spec_of(model).mask[states, actions]
    if model.successors is not None:
        is_ruled_out |= (model.successors[states, actions] != targets[:, None]).all(axis=1)
    if is_ruled_out.any():
        entry = is_ruled_out.argmax()
        raise WorldError(
            f"an agent went from {model.states[states[entry]]!r} to {model.states[targets[entry]]!r} under "
            f"{model.actions[actions[entry]]!r}, which the model's successors= or allowed= rule out; widen them"
        )
