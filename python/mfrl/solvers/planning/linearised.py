"""The derivatives along a flow that Newton's method in `barrier.py` needs, found by finite differences.

They are derivatives in each step's joint law nu [S, A] of S states and A actions, for one path of T steps:

- The Jacobian of the next law, mu'(s') = Σ nu(s, a) P(s' | s, a, law). It is P itself, plus the change of P with the
  law.
- An approximation of rank one to the Hessian of the population's cost.

The model's functions get the law of the states, or in a *joint* model the joint law. Here that argument is flattened to
n numbers. A *probe* is a nearby law at which a function is called, to take a difference.

Errors here only slow Newton's method down, since its plans are judged afterwards by their own costates.

The `raw_...` methods call the model's functions without checking that the results are valid probabilities or finite
costs. In shapes, S' is the axis of the next state.
"""

import numpy as np

from mfrl._core import native
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.problems.dynamics.transitions import Transitions
from mfrl.solvers.core.flow import Flow
from mfrl.support.checks import Floats, Ints

# The probes surround a law that is moved this share of the way to the uniform law, so that they stay in the simplex.
_SLOPE_PULL = 1e-6  # For first differences.
_CURVATURE_PULL = 1e-4  # For second differences, which lose more to rounding.

_NEGLIGIBLE = 1e-8  # A direction is dropped if its squared slopes are under this share of the steepest one's.
_TINY = 1e-300  # Avoids 0 / 0.


class Linearisation:
    """Finds the derivatives along one flow after another, for one model.

    The transitions often depend on the law through only a few directions, such as the share of the infected. The first
    flow is probed in all directions, and later flows only in those that mattered there.
    """

    def __init__(self, model: ModelDynamics) -> None:
        from scipy.linalg import helmert

        self._functions = model.functions
        self._kernel_shape = model.spec.kernel_shape
        # [n]: which entries of the law can be positive. In a joint law, those of forbidden actions cannot.
        self._is_free = model.spec.mask.ravel() if model.functions.joint else np.ones(model.n_states, bool)
        self._n_free = self._is_free.sum()
        # [directions, n]. Helmert's matrix is an orthonormal basis of the changes that sum to 0.
        self._directions = helmert(self._n_free) @ np.eye(len(self._is_free))[self._is_free]
        self._has_dropped_directions = False
        self._constant_jacobians: Floats | None = None

    def jacobians(self, flow: Flow) -> Floats:
        """Return the derivative [T, S', S, A] of each step's next law in its joint law.

        If the transitions are one fixed array, the first axis has length 1.
        """
        if not flow.transitions_depend_on_law:
            if self._constant_jacobians is None:
                self._constant_jacobians = self._dense(flow.transitions(0, flow.scenario.steps))
            return self._constant_jacobians

        # Each step has a probe at the centre, and then one in each direction.
        n_states = self._kernel_shape[0]
        offsets = np.concatenate([np.zeros((1, len(self._is_free))), self._directions])
        n_probes = len(offsets)
        transitions = self._functions.raw_transitions(*self._probes(flow, _SLOPE_PULL, offsets))

        # Move the same agents by the transitions of each probe, and see how their next law changes.
        nu = _joint_laws(flow)
        next_laws = native.flow(nu.repeat(n_probes, axis=0), transitions).reshape(-1, n_probes, n_states)
        # A probe lies `_SLOPE_PULL / n_free` from the centre, which is the step of the difference.
        directional_slopes = (next_laws[:, 1:] - next_laws[:, :1]).mT * (self._n_free / _SLOPE_PULL)
        through_law = (directional_slopes @ self._directions).reshape(len(nu), n_states, n_states, -1)
        if not self._has_dropped_directions and np.isfinite(directional_slopes).all():
            self._drop_flat_directions(directional_slopes)

        # The direct part of the Jacobian is P itself, which is taken from each step's first probe.
        at_centres = transitions.select(np.arange(0, len(transitions.probabilities), n_probes))
        return np.asarray(self._dense(at_centres) + through_law)

    def _drop_flat_directions(self, directional_slopes: Floats) -> None:
        """Keep only the principal directions of the slopes [T, S', directions]."""
        slopes = directional_slopes.reshape(-1, len(self._directions))
        eigenvalues, eigenvectors = np.linalg.eigh(slopes.T @ slopes)
        matters = eigenvalues >= _NEGLIGIBLE * eigenvalues[-1]
        self._directions = eigenvectors[:, matters].T @ self._directions
        self._has_dropped_directions = True

    def _dense(self, transitions: Transitions) -> Floats:
        """Return a batch of transitions, which may be sparse, as an array of probabilities [batch, S', S, A]."""
        n_states, n_actions = self._kernel_shape
        # The probability of reaching a state is the expectation of that state's indicator.
        indicators = np.tile(np.eye(n_states), (len(transitions.probabilities), 1))
        repeated = transitions.select(np.arange(len(transitions.probabilities)).repeat(n_states))
        dense = native.expect(indicators, repeated, n_actions).reshape(-1, n_states, n_states, n_actions)
        dense[:, :, ~self._functions.spec.mask] = 0  # The model may give anything for a forbidden action.
        return dense

    def curvature_rows(self, flow: Flow, externality: Floats) -> Floats:
        """Return a row u for each step, such that (u·x)² / 2 approximates the cost's second-order term in a change x.

        The row points along the step's `externality` [T, n], and its length comes from the second difference of the
        agents' costs in that direction. Where the cost is a penalty on one load, no other direction has any curvature.
        The result is [T, S, A] for a joint model, and otherwise [T, S, 1].
        """
        steps = flow.scenario.steps
        slopes = externality.reshape(steps, -1)
        # Without its mean, the direction sums to 0, and so leads from one law to another.
        direction = (slopes - slopes[:, self._is_free].mean(axis=1, keepdims=True)) * self._is_free
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + _TINY

        offsets = direction[:, None] * [[-1], [0], [1]]
        costs = self._functions.raw_costs(*self._probes(flow, _CURVATURE_PULL, offsets))
        costs = np.broadcast_to(costs, (3 * steps, *self._kernel_shape)).reshape(
            steps, 3, *self._kernel_shape
        )
        second_differences = costs[:, 0] - 2 * costs[:, 1] + costs[:, 2]

        nu = _joint_laws(flow)
        mean_differences = np.where(nu > 0, nu * second_differences, 0).sum(axis=(1, 2))
        # A negative curvature counts as 0, so that Newton's programme stays convex.
        lengths = np.sqrt(mean_differences.clip(0)) * (self._n_free / _CURVATURE_PULL)
        return np.asarray((lengths[:, None] * direction).reshape(steps, self._kernel_shape[0], -1))

    def _probes(self, flow: Flow, pull: float, offsets: Floats) -> tuple[Floats, Floats | None, Ints]:
        """Return the model's arguments law, z and t at k probes for each step, as one batch of T·k.

        A probe is (1 - pull) law + pull (1 + offset) / n_free. The `offsets` are [k, n] or [T, k, n], from -1 to 1.
        """
        law, z, t = flow.arguments(0, flow.scenario.steps)
        n_probes = offsets.shape[-2]
        probes = (1 - pull) * law.reshape(len(t), 1, -1) + pull / self._n_free * (self._is_free + offsets)
        repeated_z = None if z is None else z.repeat(n_probes, axis=0)
        return probes.reshape(-1, *law.shape[1:]), repeated_z, t.repeat(n_probes)


def _joint_laws(flow: Flow) -> Floats:
    """Return the joint laws [T, S, A] of a flow's only path."""
    return flow.laws[:-1, 0, :, None] * flow.kernels[:, 0]
