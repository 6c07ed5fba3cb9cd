"""The derivatives of a model's functions in the law. Users declare none, so they all come from finite differences.

A model has three functions: the transition, the cost and the terminal cost. The backward pass needs the *externality*
through each of them, which is how one more agent changes what all the others pay, by changing the law. `Derivatives`
holds one differentiator for each function. The differentiators themselves are in two other files:

- `PlainDifferences`, in `differences.py`, calls the function at one nearby law for each state.
- Its subclass `LearnedDifferences`, in `learned_differences.py`, is the one used here. It learns on which few features
  of the law the function depends, and so needs fewer calls. Where it cannot, it takes plain differences.

The grid of a `ContinuousModel` knows which statistics of the law its formulas read, and differences in those alone.
`StatedDifferences` hands its results on.

Arrays are for T steps, B paths, R regimes, S states and A actions.
"""

from functools import cached_property

import numpy as np

from mfrl.problems.continuous.grid_model import GridFunction
from mfrl.problems.dynamics.finite import MeanField
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.problems.dynamics.mdp import regimes_of
from mfrl.solvers.core.differences import (
    Call,
    ModelFunction,
    PlainDifferences,
    Points,
    last_points,
    points_of,
)
from mfrl.solvers.core.flow import Flow
from mfrl.solvers.core.learned_differences import LearnedDifferences
from mfrl.support.checks import Floats

# The finite difference in `next_law_jacobian` moves this share of all agents into one state.
_JACOBIAN_STEP = 1e-6

# To choose the length of its differences, a differentiator first tries its function at this many steps and values of
# the noise: the first, a middle one and the last.
_N_TRIAL_POINTS = 3


class StatedDifferences(PlainDifferences):
    """The differentiator of a function that computes its own externalities."""

    def __init__(self, function: ModelFunction, stated: GridFunction) -> None:
        super().__init__(function)
        self._stated = stated

    def __call__(self, points: Points) -> Floats:
        laws = points.laws.reshape(-1, *self._law_shape)
        joint_laws = points.mass[:, :, None] * points.kernels
        externalities = self._stated.externalities(laws, points.z, points.t, joint_laws, points.values)
        return externalities.reshape(points.laws.shape)

    @property
    def items_per_call(self) -> int:
        return 0  # It has no probes, so the backward pass must take one step at a time.


class Derivatives:
    """The differentiators of one model's functions. Each is built when it is first needed, and learns as it is used."""

    def __init__(self, model: ModelDynamics) -> None:
        self._functions = model.functions
        self._structure = model.structure
        self._trial_z = None
        if model.noise is not None:
            noise_values = model.noise.values
            indices = np.linspace(0, len(noise_values) - 1, _N_TRIAL_POINTS).astype(int)
            self._trial_z = noise_values[indices]
        last_step = model.horizon - 1 if model.horizon else 0
        self._trial_t = np.linspace(0, last_step, _N_TRIAL_POINTS).astype(np.int64)

    @cached_property
    def transition(self) -> PlainDifferences:
        """The differentiator of the transition."""
        functions = self._functions
        return self._differentiator(
            "transition", functions.raw_transitions, functions.transitions, functions.entries
        )

    @cached_property
    def cost(self) -> PlainDifferences:
        """The differentiator of the cost."""
        functions = self._functions
        return self._differentiator("cost", functions.raw_costs, functions.costs, functions.spec.mask.size)

    @cached_property
    def terminal_cost(self) -> PlainDifferences:
        """The differentiator of the terminal cost, which it treats as the cost of a step with a single action."""
        functions = self._functions
        n_states = len(functions.spec.states)
        function = ModelFunction(
            raw=lambda mu, z, t: functions.raw_terminal_costs(mu)[:, :, None],
            checked=lambda mu, z, t: functions.terminal_costs(mu)[:, :, None],
            allowed=np.ones((n_states, 1), bool),
            joint=False,
            entries=n_states,
        )
        return self._quickest("terminal_cost", function)

    def _differentiator(self, name: str, raw: Call, checked: Call, entries: int) -> PlainDifferences:
        """Return a differentiator for the transition or the cost.

        Args:
            name: "transition" or "cost".
            raw: the function, with only the shape of its results checked.
            checked: the same function, which also checks that costs are finite and that rows are probabilities.
            entries: how many numbers it returns for one law.
        """
        # `joint` says whether the function takes the joint law of states and actions, in place of the law of states.
        allowed, joint = self._functions.spec.mask, self._functions.joint
        function = ModelFunction(raw, checked, allowed, joint, entries, self._trial_z, self._trial_t)
        return self._quickest(name, function)

    def _quickest(self, name: str, function: ModelFunction) -> PlainDifferences:
        """Return the differentiator that needs the fewest calls for the model's function of that name."""
        stated = getattr(self._functions, name)
        if isinstance(stated, GridFunction):
            return StatedDifferences(function, stated)
        return LearnedDifferences(function)

    def of_costs(self, flow: Flow) -> Floats:
        """Return the externality through the cost: [T, B, S], or [T, B, S, A] if the model takes the joint law."""
        if self._structure.ignores_law:
            return np.zeros(flow.model_laws.shape)
        return self.cost(points_of(flow)).reshape(flow.model_laws.shape)

    def of_terminal_cost(self, flow: Flow) -> Floats:
        """Return the externality [B, S] through the terminal cost."""
        return self.terminal_cost(last_points(flow))

    @property
    def cost_epsilon(self) -> float:
        """The relative rounding error of the costs. It is far larger if a function returns single precision.

        A cost that is not callable is a fixed array, or is absent. It is never differenced, and counts as exact.
        """
        epsilons = [0.0]
        if callable(self._functions.cost):
            epsilons.append(self.cost.epsilon)
        if callable(self._functions.terminal_cost):
            epsilons.append(self.terminal_cost.epsilon)
        return max(epsilons)

    @property
    def error(self) -> float:
        """An estimate of the error in one step's marginal costs, summed over the differentiators in use.

        A marginal cost is an agent's own cost plus its externality. Only the differentiators of costs measure their
        error, so the transition adds 0.
        """
        # A cached property is among the instance's attributes only once it has been used.
        attributes = vars(self).values()
        return sum(attribute.error for attribute in attributes if isinstance(attribute, PlainDifferences))


def next_law_jacobian(model: MeanField, laws: Floats, kernels: Floats) -> tuple[Floats, Floats]:
    """Take one step in each regime, and return the next laws [R, S] and their derivatives [R, S, S] in the laws.

    Each of the R regimes has its own row of `laws` [R, S] and of `kernels` [R, S, A]. Row s of a derivative is what one
    more agent in state s adds to the next law: its own transition, and its effect on everybody else's transitions.
    `stationary_tail.py` needs this whole matrix, as it solves linear equations in the law and in the costate.
    """
    n_regimes, n_states = laws.shape
    z, _ = regimes_of(model)
    # Each law has S + 1 probes: first the law itself, and then the law moved a little towards each state.
    no_change = np.zeros((n_regimes, 1, n_states))
    towards_each_state = np.eye(n_states) - laws[:, None]
    probes = laws[:, None] + _JACOBIAN_STEP * np.concatenate([no_change, towards_each_state], axis=1)
    n_probes = n_states + 1
    # `model.flow(laws, kernels, z, t)` takes one step, and returns the next laws and the costs.
    results, _ = model.flow(
        probes.reshape(-1, n_states),
        kernels.repeat(n_probes, axis=0),
        None if z is None else z.repeat(n_probes, axis=0),
        np.zeros(n_regimes * n_probes, np.int64),
    )
    next_laws, nearby_next_laws = np.split(results.reshape(probes.shape), [1], axis=1)
    # A probe adds agents to one state and takes as many from the whole law. Those would have gone to `next_laws`, so
    # adding that back leaves the effect of the added agents alone.
    jacobian = next_laws + (nearby_next_laws - next_laws) / _JACOBIAN_STEP
    return next_laws[:, 0], jacobian
