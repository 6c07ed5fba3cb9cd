"""Copes with a list of agents that lacks the axes of the state which the planner cannot see.

A model's states may be all combinations of several *axes*, such as age and stage of illness. With `observed=`, it may
say that the planner cannot tell the stages apart. Then agents of one age act alike, and a list need not give their
stage, which nobody knows. Its agents have a *listed state*, which has the first level on each hidden axis.

The policy may still read the whole law. In that case the agents of each listed state are spread over the hidden levels
as the model forecasts for the present step.

Array axes: S states and A actions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfrl._core import native
from mfrl.evaluation.simulate import simulate
from mfrl.policies.actor import PolicyLike
from mfrl.problems.spec import Spec
from mfrl.problems.statement.finite import FiniteModel
from mfrl.support.checks import Floats, Ints
from mfrl.support.notes import silencing_warnings, warn

_FORECAST_EPISODES = 32  # Under common noise, the forecast is the mean over so many.
_TINY_SHARE = 1e-12  # It is added to a forecast, so that agents whom it does not expect are spread evenly.


@dataclass(frozen=True)
class HiddenAxes:
    """The axes of the state that a policy does not see, such as the stage of an illness.

    `listed_states` [S] maps each state to the one that has the first level on all those axes.
    """

    names: tuple[str, ...]
    listed_states: Ints

    @classmethod
    def of(cls, spec: Spec) -> "HiddenAxes | None":
        """Return the axes of the state that a list of agents may leave out, or None if there are none.

        They affect neither the actions nor their use of budgets. If that holds for all axes, the result is None too.
        """
        if spec.axes is None or spec.observed is None:
            return None
        states = np.arange(len(spec.states)).reshape([len(levels) for _, levels in spec.axes])
        usage = np.empty((0, *spec.kernel_shape)) if spec.budgets is None else spec.budgets.usage
        names = []
        listed_states = states.ravel()
        for axis, (name, _) in enumerate(spec.axes):
            at_first_level = np.broadcast_to(states.take([0], axis), states.shape).ravel()
            if (spec.groups[at_first_level] == spec.groups).all() and (
                usage[:, at_first_level] == usage
            ).all():
                names.append(name)
                listed_states = at_first_level[listed_states]
        return cls(tuple(names), listed_states) if 0 < len(names) < len(spec.axes) else None

    @staticmethod
    def forecast(model: FiniteModel, policy: PolicyLike, t: int) -> Floats:
        """Return the mean law [S] after t steps of the policy from the model's starts."""
        start = model.starts.mean(axis=0)
        episodes = 1 if model.common_noise is None else _FORECAST_EPISODES
        with silencing_warnings():
            paths = simulate(
                model, policy, start, horizon=max(t, 1), episodes=episodes, seed=0, progress=False
            )
        return np.asarray(paths.laws[:, t].mean(axis=0))

    def spread(
        self,
        listed_counts: Ints,
        kernel_at: Callable[[Ints, np.random.Generator], Floats],
        forecast: Callable[[], Floats | None],
    ) -> Ints:
        """Return the counts [S] of the agents in all states, given those in the listed states.

        `kernel_at` gives the policy's kernel for some counts. If that depends on the hidden levels, the user is warned.
        """
        law = forecast()
        even_law = np.ones(len(listed_counts))
        counts = self._spread_by(listed_counts, even_law if law is None else law + _TINY_SHARE)
        trials = (counts, listed_counts, self._spread_by(listed_counts, even_law))
        kernel, *other_kernels = (kernel_at(trial, np.random.default_rng(0)) for trial in trials)
        if not np.allclose(kernel, other_kernels, atol=1e-6):
            source = (
                "spread evenly over it"
                if law is None
                else "spread over it as the model forecasts for this step"
            )
            warn(
                f"the list has no column {self.names[0]!r}, and the policy reads how many agents are at each of its "
                f"levels. They are {source}. Give the column if you can estimate it"
            )
        return counts

    def sums(self, action_counts: Ints) -> Ints:
        """Add up counts [draws, S, A] over the states that differ only on the hidden axes."""
        sums = np.zeros_like(action_counts)
        np.add.at(sums.swapaxes(0, 1), self.listed_states, action_counts.swapaxes(0, 1))
        return sums

    def means(self, values: Floats, counts: Ints) -> Floats:
        """Average `values` [S, A] over the states that differ only on the hidden axes, weighted by `counts` [S]."""
        weights = counts + _TINY_SHARE
        shares = weights / np.bincount(self.listed_states, weights)[self.listed_states]
        means = np.zeros(values.shape)
        np.add.at(means, self.listed_states, shares[:, None] * values)
        return means

    def _spread_by(self, listed_counts: Ints, weights: Floats) -> Ints:
        """Divide the agents of each listed state among its states, in whole numbers and in proportion to `weights`."""
        counts = np.zeros_like(listed_counts)
        for listed_state in np.flatnonzero(listed_counts).tolist():
            states = np.flatnonzero(self.listed_states == listed_state)
            shares = weights[states] / weights[states].sum()
            counts[states] = native.nearest_counts(shares[None], int(listed_counts[listed_state]))[0]
        return counts
