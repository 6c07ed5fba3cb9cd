"""Evaluates a policy on a fitted model, and estimates how much the fit's own error could change its cost.

That uncertainty is found by simulation. Other models that the data could have come from are drawn, and the policy is
evaluated on each. All evaluations use the same random numbers for the common noise, so that their differences are due
to the models alone.

`cross_validate` uses this for the policies that it chooses, and for the policy that the log's agents followed.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfrl.evaluation.estimate import Estimate
from mfrl.evaluation.evaluate import evaluate
from mfrl.evaluation.exact import exact_cost
from mfrl.evaluation.simulate import simulate
from mfrl.policies.actor import PolicyLike
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.problems.spec import Spec
from mfrl.problems.statement.base import with_changes
from mfrl.records.fitted import FittedModel, spec_of, with_spec
from mfrl.support.checks import Bools, Floats
from mfrl.support.notes import silencing_warnings
from mfrl.support.seeds import draw_key, stream

N_MODEL_DRAWS = 20

# The number of episodes under common noise, where only a difference or a rough share is needed.
_FEW_EPISODES = 100
# So many small, independent samples of the common noise show how far two policies' sampling errors go together.
_N_NOISE_SAMPLES = 10
_EPISODES_IN_A_SAMPLE = 10

# The pairs that a policy relies on are looked for in so many steps, and under common noise in so many episodes.
_MOST_INSPECTED_STEPS = 1000
_INSPECTED_EPISODES = 8
# A policy relies on a pair if that has this share of its steps, and this share of those in its state.
_LEAST_SHARE_OF_FLOW = 1e-6
_LEAST_SHARE_OF_STATE = 1e-3

# The random streams of the key. `cross_validate` uses the streams 0 to 2 of the same key.
_DRAW_STREAM = 3
_NOISE_STREAM = 4
_SAMPLE_STREAM = 5


class UncertainCost(NamedTuple):
    """A policy's cost on a fitted model, with samples of its two errors.

    Attributes:
        cost: on the fitted model itself.
        model_errors: how much more it costs on each drawn model.
        noise_errors: values that scatter as the error from simulating random episodes does. They are 0 without any.
    """

    cost: float
    model_errors: Floats
    noise_errors: Floats

    @property
    def stderr(self) -> float:
        return math.hypot(self.model_errors.std(ddof=1), self.noise_errors.std(ddof=1))

    def minus(self, other: "UncertainCost") -> "UncertainCost":
        """Return the paired difference from another policy's cost on the same draws. Errors that they share cancel."""
        return UncertainCost(
            self.cost - other.cost,
            self.model_errors - other.model_errors,
            self.noise_errors - other.noise_errors,
        )


@dataclass(frozen=True)
class FitEvaluator:
    """The conditions under which policies are evaluated.

    Attributes:
        starts: [starts, states], the initial laws. A cost is the mean over them.
        horizon: as in `evaluate`. None stands for the model's own, or for the whole future.
        key: the seed of all random streams.
        spec: the limits under which a policy's cost is found, in place of the model's own; or None.
        n_agents: the population whose cost is wanted, or None for the mean field. How the cost varies between drawn
            models, and where the policy's flow goes, are always found for the mean field, which is far quicker.
    """

    starts: Floats
    horizon: int | None
    key: int
    spec: Spec | None = None
    n_agents: int | None = None

    def draws_of(self, model: FittedModel, draw_set: int) -> list[FittedModel]:
        """Return other models that the model's data could have come from. Each `draw_set` gives independent ones."""
        with silencing_warnings():
            return [
                model.draw(stream(self.key, _DRAW_STREAM, draw_set, index)) for index in range(N_MODEL_DRAWS)
            ]

    def cost(self, model: FittedModel, policy: PolicyLike, episodes: int | None = None) -> float:
        """Return the policy's mean cost from the starts."""
        return self._cost_and_stderr(model, policy, episodes)[0]

    def cost_with_uncertainty(
        self, model: FittedModel, policy: PolicyLike, draws: list[FittedModel]
    ) -> UncertainCost:
        """Evaluate the policy on the model and on its `draws`."""
        cost, noise_stderr = self._cost_and_stderr(model, policy, episodes=None)
        in_mean_field = replace(self, n_agents=None)
        noise_errors = np.zeros(_N_NOISE_SAMPLES)
        with silencing_warnings():
            episodes = None
            baseline = cost
            # The sampling error is 0 unless the cost was estimated from random episodes.
            if noise_stderr:
                noise_errors = noise_stderr * self._standardised_noise_errors(model, policy)
            if noise_stderr or self.n_agents:
                # The draws get few episodes, and are compared with the model's cost on those same episodes.
                is_random = model.common_noise is not None or self.n_agents is None
                episodes = _FEW_EPISODES if is_random else None
                baseline = in_mean_field.cost(model, policy, episodes)
            drawn_costs = np.array([in_mean_field.cost(drawn, policy, episodes) for drawn in draws])
        return UncertainCost(cost, drawn_costs - baseline, noise_errors)

    def _standardised_noise_errors(self, model: FittedModel, policy: PolicyLike) -> Floats:
        """Return the policy's costs on small samples of the noise, scaled to the mean 0 and the standard deviation 1.

        Every policy meets the same samples.
        """
        costs = np.empty(_N_NOISE_SAMPLES)
        for index in range(_N_NOISE_SAMPLES):
            on_this_sample = replace(self, key=draw_key(stream(self.key, _SAMPLE_STREAM, index)))
            costs[index] = on_this_sample.cost(model, policy, _EPISODES_IN_A_SAMPLE)
        if np.ptp(costs) == 0:  # Only rare values of the noise matter, and no sample has met one.
            costs[0] += 1 + abs(costs[0])
        return np.asarray((costs - costs.mean()) / costs.std(ddof=1))

    def flow_mean(self, model: FittedModel, policy: PolicyLike, values: Floats) -> float:
        """Return the mean of `values` [states, actions] over the agents and steps under the policy.

        The steps are weighted as they are in the cost, so this is the mean under the policy's occupation measure.
        """

        def total_of(stage_cost: Floats | float) -> float:
            with_that_cost = with_changes(model, cost=stage_cost, terminal_cost=None)
            return replace(self, n_agents=None).cost(with_that_cost, policy, _rough_episodes(model))

        with silencing_warnings():
            weighted_sum = total_of(values)
            total_weight = total_of(1.0)
        return weighted_sum / total_weight if total_weight else 0.0

    def relied_on(self, model: FittedModel, policy: PolicyLike, candidates: Bools) -> Bools:
        """Return which of the `candidates` [states, actions] the policy takes with some of its agents."""
        if not candidates.any():
            return candidates
        objective = spec_of(model).objective
        n_steps = int(min(objective.length if self.horizon is None else self.horizon, _MOST_INSPECTED_STEPS))
        weights = objective.weights(n_steps)[:-1]
        flow = np.zeros(candidates.shape)
        for index, start in enumerate(self.starts):
            rng = stream(self.key, _NOISE_STREAM, index)
            for _ in range(1 if model.common_noise is None else _INSPECTED_EPISODES):
                with silencing_warnings():
                    paths = simulate(model, policy, start, horizon=n_steps, seed=rng, progress=False)
                flow += np.einsum("t,ts,tsa->sa", weights, paths.laws[0, :-1], paths.kernels[0])
        least_flow = np.maximum(_LEAST_SHARE_OF_FLOW * flow.sum(), _LEAST_SHARE_OF_STATE * flow.sum(axis=1))
        return np.asarray(candidates & (flow > least_flow[:, None]))

    def exceeded_caps(self, model: FittedModel, policy: PolicyLike) -> set[str]:
        """Return the names of the model's caps that the policy exceeds on some path from some start."""
        if spec_of(model).caps is None:
            return set()
        with silencing_warnings():
            estimates = self._evaluate_each_start(model, policy, _rough_episodes(model), n_agents=None)
        # `breaches` has, for each cap, the share of the simulated episodes that exceeded it.
        return {name for estimate in estimates for name, share in estimate.breaches.items() if share}

    def _cost_and_stderr(
        self, model: FittedModel, policy: PolicyLike, episodes: int | None
    ) -> tuple[float, float]:
        """Return the mean cost over the starts, and its sampling error. `episodes=None` is `evaluate`'s default."""
        if self.spec is not None:
            model = with_spec(model, self.spec)
        if self.horizon is None and model.horizon is None:
            # If neither the model nor the policy depends on the law, a linear system gives the cost of the whole
            # future, far more quickly than a long simulation. The cost is then linear in the initial law, so the mean
            # of the starts stands for all of them. `exact_cost` returns None where this does not apply.
            exact = exact_cost(dynamics_of(model), policy, self.starts.mean(axis=0))
            if exact is not None:
                return exact, 0.0
        estimates = self._evaluate_each_start(model, policy, episodes, self.n_agents)
        mean = float(np.mean([estimate.mean for estimate in estimates]))
        stderr = math.hypot(*(estimate.stderr for estimate in estimates)) / len(estimates)
        return mean, stderr

    def _evaluate_each_start(
        self, model: FittedModel, policy: PolicyLike, episodes: int | None, n_agents: int | None
    ) -> list[Estimate]:
        return [
            evaluate(
                model,
                policy,
                start,
                horizon=self.horizon,
                episodes=episodes,
                n_agents=n_agents,
                seed=stream(self.key, _NOISE_STREAM, index),
                progress=False,
            )
            for index, start in enumerate(self.starts)
        ]


def _rough_episodes(model: FittedModel) -> int | None:
    """Return the `episodes` for a rough evaluation: a few under common noise, and otherwise the default."""
    return None if model.common_noise is None else _FEW_EPISODES
