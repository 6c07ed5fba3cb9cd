"""A family of smoothed stationary games, which leads from an easy game to the user's, and Newton's method for each.

The family has one parameter λ, which falls from 1 towards 0. The game at λ differs from the user's in three ways:

- Agents play a *logit response* at the temperature τ, which is proportional to λ. They pay τ · log kernel beside their
  costs, so every action has some probability, and the response is a smooth function of the law.
- The law that the model's functions see is a mixture, in which the user's first guess has the share λ². So at λ = 1 it
  is that guess, and the game has a single equilibrium.
- Agents discount a little more, and a few of them start again from the first guess in each step. Then values and
  long-run laws are unique, also for the average cost and for agents who never leave some states.

An equilibrium of that game is a kernel and a law that solve

    q(s, a) + τ log kernel(s, a) = the same for all a          q: the soft action values of the kernel, at the law
    log law = log((1 - λ²) long-run law of the kernel + λ² first guess)

This is the logit quantal response equilibrium of McKelvey and Palfrey, with a prior as in Harsanyi and Selten's tracing
procedure. The unknowns are the logarithms of the kernel and of the law, and log λ, which is called the *level*. As
Turocy has shown, the equations are then nearly linear even at a low temperature. With the kernel eliminated, they would
be as steep as 1 / τ.

In Newton's step, the change of the kernel follows from that of the law as in one step of policy iteration. So only a
system in the law and the level remains. `KrylovSolver` solves it, at one call of the model for each product.

Arrays are for S states and A actions. A *law* is flat, with one entry for each state; or if the model's functions see
the joint law, one for each allowed pair of a state and an action.

References:
    R. D. McKelvey and T. R. Palfrey (1995), "Quantal response equilibria for normal form games", Games and Economic
    Behavior 10(1).
    T. L. Turocy (2005), "A dynamic homotopy interpretation of the logistic quantal response equilibrium
    correspondence", Games and Economic Behavior 51(2).
"""

import math
from typing import NamedTuple

import numpy as np

from mfrl._core import native
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.problems.dynamics.transitions import Transitions
from mfrl.solvers.optimisers.krylov import KrylovSolver
from mfrl.solvers.planning.plan import flow_of_one_step
from mfrl.solvers.planning.tolerance import scale_of_costs
from mfrl.solvers.stationary.chain import ChainSystem, Types, chain_of
from mfrl.support.checks import Bools, Floats
from mfrl.support.deadline import check_deadline
from mfrl.support.memory import keep_freed_memory, require_memory
from mfrl.support.softmax import softmax

_FIRST_TEMPERATURE = 0.05  # At λ = 1, as a share of the scale of a step's costs.
_EXTRA_DISCOUNT = 1e-2  # The discount is multiplied by 1 minus this times λ.
# The share of the agents who start again in a step is this times λ², plus the next constant.
_RESTARTS = 1e-2
_LEAST_RESTARTS = 1e-12

# So many agents in all are added to a law, in equal parts, to keep its logarithm above the rounding errors.
_TRACE = 1e-10
# A smaller log-probability counts as the probability 0, since arithmetic on numbers near underflow is slow.
_LEAST_LOG_PROBABILITY = -60.0

# A finite difference changes no entry of the law by more than this share of itself.
_DIFFERENCE_STEP = 1e-6
_SINGLE_PRECISION_DIFFERENCE_STEP = 3e-3  # The same, for functions that return float32.
_ROUGH_DIFFERENCE_STEP = 0.1  # So long a difference sees the trend of a function that is a staircase.

# The residual of a Newton system, as a share of that of the equations or of a unit step.
_KRYLOV_TOLERANCE = 1e-7
_MOST_DIRECTIONS = 500
_MOST_ROUGH_DIRECTIONS = 8
# A large model gets fewer directions, so that they take at most this much memory.
_MOST_DIRECTION_BYTES = 2**30
_BYTES_PER_ENTRY = 400  # The work arrays take about this much for each entry of the transition.


class Unknowns(NamedTuple):
    """What the search solves for, or a change of that: the logs of the kernel, the law and the smoothing.

    Attributes:
        log_kernel: [S, A]. Its entries for forbidden actions mean nothing.
        log_law: the logarithm of the flat law that the model's functions see, up to a constant.
        level: log λ.
    """

    log_kernel: Floats
    log_law: Floats
    level: float


class Direction(NamedTuple):
    """A change of the unknowns, and the change [S·A + 1] that it makes in `Point.position` to first order."""

    change: Unknowns
    motion: Floats


class Homotopy:
    """What all the smoothed games share: the model, the first guess, and the scale of the temperature."""

    def __init__(self, model: ModelDynamics, guess: Floats) -> None:
        """`guess` is the user's first guess [S] of the law of the states."""
        self.model = model
        self.guess = guess
        spec = model.spec
        n_bytes = _BYTES_PER_ENTRY * max(
            model.functions.entries if self.has_transition_function else 0, spec.mask.size
        )
        require_memory(
            f"a stationary equilibrium of {model.n_states:,} states and {model.n_actions:,} actions",
            n_bytes,
            "List each state's few next states in successors=, or take fewer.",
        )
        keep_freed_memory(n_bytes)  # Every Newton step allocates the same arrays again.
        self.prior = self.flat_law(guess, spec.uniform_kernel)
        self.trace = _TRACE / len(self.prior)

        # The model is first looked at halfway between the guess and the uniform law, where every state has agents.
        middle = (guess + 1 / len(guess)) / 2
        costs, transitions = self.model_at(self.flat_law(middle, spec.uniform_kernel))
        self.first_matrix = transitions.matrix(0, spec.kernel_shape)
        self.types = Types.of(self.first_matrix, spec.mask)
        self.masses_of_types = self.types.masses(guess)
        self.first_temperature = _FIRST_TEMPERATURE * self._scale_of_costs(middle, costs)
        is_single_precision = (costs.astype(np.float32) == costs).all()
        self.difference_step = _SINGLE_PRECISION_DIFFERENCE_STEP if is_single_precision else _DIFFERENCE_STEP

    @property
    def has_transition_function(self) -> bool:
        return callable(self.model.functions.transition)

    def _scale_of_costs(self, law: Floats, costs: Floats) -> float:
        """Return how much the costs vary if all take their cheapest action, which avoids any large penalties."""
        allowed = self.model.spec.mask
        cheapest = np.eye(allowed.shape[1])[np.where(allowed, costs, np.inf).argmin(axis=1)]
        flow = flow_of_one_step(self.model, law, cheapest)
        return scale_of_costs(flow) or float(np.ptp(costs[allowed])) or 1.0

    def flat_law(self, law: Floats, kernel: Floats) -> Floats:
        """Return, as a vector, the law that the model's functions see: of the states, or of states and actions."""
        return (law[:, None] * kernel)[self.model.spec.mask] if self.model.functions.joint else law

    def model_at(self, flat_law: Floats) -> tuple[Floats, Transitions]:
        """Return one agent's costs [S, A] and transitions at a flat law. A forbidden action costs 0."""
        functions, allowed = self.model.functions, self.model.spec.mask
        law = flat_law
        if functions.joint:
            law = np.zeros(allowed.shape)
            law[allowed] = flat_law
        arguments = (law[None], None, np.zeros(1, np.int64))
        return np.where(allowed, functions.costs(*arguments)[0], 0), functions.transitions(*arguments)

    def first_unknowns(self, level: float) -> Unknowns:
        """Return the uniform kernel and the first guess, at that level."""
        return Unknowns(np.zeros(self.model.spec.kernel_shape), np.log(self.prior + self.trace), level)


class Point:
    """The equilibrium equations of one smoothed game, evaluated and linearised at a kernel and a law.

    Attributes:
        unknowns: those that were given, with each row of the kernel normalised.
        kernel: [S, A].
        law: [S], the kernel's long-run law.
        q: [S, A], the soft action values, up to a constant for each type of agent.
        position: [S·A + 1], the square roots of the joint long-run law, and the level. Distances are measured here.
    """

    def __init__(self, homotopy: Homotopy, unknowns: Unknowns, *, is_rough: bool = False) -> None:
        """With `is_rough`, Newton's step sees only the main trends of the model's functions, and not small jumps."""
        check_deadline()
        self._difference_step = _ROUGH_DIFFERENCE_STEP if is_rough else homotopy.difference_step
        self._most_directions = _MOST_ROUGH_DIRECTIONS if is_rough else _MOST_DIRECTIONS
        self._homotopy = homotopy
        model = homotopy.model
        self._allowed = model.spec.mask
        log_kernel, self.kernel = normalised_kernel(unknowns.log_kernel, self._allowed)
        self.unknowns = unknowns._replace(log_kernel=log_kernel)
        self._set_parameters(math.exp(unknowns.level))

        self._seen_law = softmax(unknowns.log_law)
        self._costs, self._transitions = homotopy.model_at(self._seen_law)
        self._matrix = homotopy.first_matrix
        if homotopy.has_transition_function:
            self._matrix = self._transitions.matrix(0, model.spec.kernel_shape)
        self._transposed_matrix = self._matrix.T
        self._chain = chain_of(self._matrix, self.kernel)
        self._for_values = ChainSystem(self._chain, 1 - self._discount, homotopy.types)
        self._for_law = ChainSystem(self._chain, self._restarts, homotopy.types)

        entropy_costs = self.temperature * log_kernel
        self._values = self._for_values.relative_values(self._mean(self._costs + entropy_costs))
        self._next_values = self._expected(self._values)
        self.q = self._costs + self._discount * self._next_values
        self._advantages = self._centred(self.q + entropy_costs)  # The residual of the first equation.

        self.law = self._for_law.law(self._restarts * homotopy.guess, homotopy.masses_of_types).clip(0)
        self._joint_law = self.law[:, None] * self.kernel
        self._long_run_law = homotopy.flat_law(self.law, self.kernel)
        self._target = (1 - self._prior_share) * self._long_run_law + self._prior_share * homotopy.prior
        self._target += homotopy.trace
        self._mismatch = np.log(self._target) - unknowns.log_law  # The residual of the second equation.
        self.position = np.append(np.sqrt(self._joint_law), unknowns.level)
        self._solver: KrylovSolver | None = None

    def _set_parameters(self, parameter: float) -> None:
        """Set the smoothing for the parameter λ. A name that ends in "slope" is for a derivative in log λ."""
        discount = self._homotopy.model.discount
        self.temperature = self._homotopy.first_temperature * parameter
        self._discount_slope = -discount * _EXTRA_DISCOUNT * parameter
        self._discount = discount + self._discount_slope
        self._prior_share = parameter**2
        self._prior_share_slope = 2 * self._prior_share
        self._restarts = _RESTARTS * parameter**2 + _LEAST_RESTARTS
        self._restarts_slope = 2 * _RESTARTS * parameter**2

    @property
    def regret(self) -> float:
        """The agents' mean of how much more their action costs than the best one, by the soft action values."""
        least_q = self.q.min(axis=1, where=self._allowed, initial=np.inf, keepdims=True)
        return float(self.law @ self._mean(self.q - least_q))

    def _mean(self, by_action: Floats) -> Floats:
        """Return each state's mean [S] of an array [S, A] under the kernel."""
        return np.asarray(np.einsum("sa,sa->s", self.kernel, by_action))

    def _centred(self, by_action: Floats) -> Floats:
        return by_action - self._mean(by_action)[:, None]

    def _expected(self, values: Floats) -> Floats:
        """Return the expectation [S, A] of `values` [S] one step after each action."""
        return np.asarray(self._matrix @ values).reshape(self._allowed.shape)

    # Newton's method.

    def policy_iteration_step(self) -> Unknowns:
        """Take a step of policy iteration: return the logit response, and the law to which the present kernel leads."""
        return Unknowns(-self.q / self.temperature, np.log(self._target), self.unknowns.level)

    def newton_step(self, normal: Floats) -> Direction:
        """Return Newton's step towards an equilibrium, among the steps whose motion is orthogonal to `normal`."""
        # Even if the law and the level stayed the same, the kernel would take a step of policy iteration.
        improvement = -self._advantages / self.temperature
        target_change, motion = self._effects(improvement, inflow=0.0, level_change=0.0)
        right_side = -np.append(self._mismatch + target_change, normal @ motion)
        self._solver = self._solver_across(normal)
        correction = self._solve(right_side, _KRYLOV_TOLERANCE * float(np.linalg.norm(right_side)))
        change = correction.change._replace(log_kernel=correction.change.log_kernel + improvement)
        return Direction(change, correction.motion + motion)

    def tangent(self) -> Direction:
        """Return the unit direction along the path of equilibria. It points to the side of the last step's `normal`."""
        right_side = np.zeros(len(self._mismatch) + 1)
        right_side[-1] = 1
        change, motion = self._solve(right_side, _KRYLOV_TOLERANCE)
        length = float(np.linalg.norm(motion)) or 1.0
        return Direction(
            Unknowns(change.log_kernel / length, change.log_law / length, change.level / length),
            motion / length,
        )

    def _solver_across(self, normal: Floats) -> KrylovSolver:
        """Return the solver for changes of the law and the level. Its last equation sets the motion along `normal`.

        Write d for a change, π for the kernel, P for the transitions and γ for the discount. A product takes d log law
        and d level, finds the change d cost that they cause, and then

            d values = the values of d cost under π
            d log π = -(d cost + γ P d values, less its mean under π) / τ

        `_effects` gives what that does to the right side of the second equation, from which d log law is subtracted.
        """

        def product(direction: Floats) -> tuple[Floats, Floats]:
            log_law_change, level_change = direction[:-1], direction[-1]
            cost_change, inflow = self._changes_of_the_model(log_law_change)
            if level_change:
                cost_slope = (
                    self.temperature * self.unknowns.log_kernel + self._discount_slope * self._next_values
                )
                cost_change = cost_change + level_change * cost_slope
            value_change = self._for_values.relative_values(self._mean(cost_change))
            q_change = cost_change + self._discount * self._expected(value_change)
            log_kernel_change = self._centred(q_change) / -self.temperature
            target_change, motion = self._effects(log_kernel_change, inflow, level_change)
            image = np.append(target_change - log_law_change, normal @ motion)
            return image, np.concatenate([log_kernel_change.ravel(), direction, motion])

        n_unknowns = len(self._mismatch) + 1
        bytes_per_direction = 16 * (self.kernel.size + n_unknowns)
        return KrylovSolver(
            product, min(n_unknowns, self._most_directions, 2 + _MOST_DIRECTION_BYTES // bytes_per_direction)
        )

    def _solve(self, right_side: Floats, tolerance: float) -> Direction:
        assert self._solver is not None
        n_pairs, n_unknowns = self.kernel.size, len(right_side)
        results = np.zeros(2 * n_pairs + n_unknowns + 1) + self._solver.solve(right_side, tolerance)
        log_kernel, direction, motion = np.split(results, [n_pairs, n_pairs + n_unknowns])
        return Direction(
            Unknowns(log_kernel.reshape(self.kernel.shape), direction[:-1], float(direction[-1])), motion
        )

    def _changes_of_the_model(self, log_law_change: Floats) -> tuple[Floats, Floats | float]:
        """Return how a change of the law changes the action values [S, A] and the next law [S], to first order.

        The values of the next states and the present joint law are held fixed.
        """
        largest_change = np.ptp(log_law_change)
        if largest_change == 0:
            return np.zeros(self.kernel.shape), 0.0
        step = self._difference_step / largest_change
        costs, transitions = self._homotopy.model_at(softmax(self.unknowns.log_law + step * log_law_change))
        cost_change = costs - self._costs
        if transitions.equals(self._transitions):
            return cost_change / step, 0.0
        values, joint_law, n_actions = self._values[None], self._joint_law[None], self.kernel.shape[1]
        value_change = native.expect(values, transitions, n_actions) - native.expect(
            values, self._transitions, n_actions
        )
        inflow = native.flow(joint_law, transitions) - native.flow(joint_law, self._transitions)
        return (cost_change + self._discount * value_change[0]) / step, inflow[0] / step

    def _effects(
        self, log_kernel_change: Floats, inflow: Floats | float, level_change: float
    ) -> tuple[Floats, Floats]:
        """Return how a small change of the kernel changes the log of the law that results, and the `position`.

        `inflow` [S] is what a change of the transitions adds to the next law. With the share r of restarts, the
        long-run law solves law = (1 - r) (law π) P + r guess. So its change solves

            d law = (1 - r) (d law π) P + source,    source = (1 - r) ((law d π) P + inflow) + the effect of d r
        """
        homotopy = self._homotopy
        from_the_kernel = self._joint_law * log_kernel_change
        source = (1 - self._restarts) * (self._transposed_matrix @ from_the_kernel.ravel() + inflow)
        source += level_change * self._restarts_slope * (homotopy.guess - self.law) / (1 - self._restarts)
        law_change = self._for_law.law(source, masses=0.0)

        joint_change = from_the_kernel + law_change[:, None] * self.kernel
        long_run_change = joint_change[self._allowed] if homotopy.model.functions.joint else law_change
        target_change = (1 - self._prior_share) * long_run_change
        target_change += level_change * self._prior_share_slope * (homotopy.prior - self._long_run_law)
        root_change = joint_change.ravel() / (2 * self.position[:-1] + math.sqrt(homotopy.trace))
        return target_change / self._target, np.append(root_change, level_change)


def normalised_kernel(log_kernel: Floats, allowed: Bools) -> tuple[Floats, Floats]:
    """Return log-probabilities [S, A] shifted so that each row's probabilities sum to 1, and those probabilities."""
    masked = np.where(allowed, log_kernel, -np.inf)
    masked -= masked.max(axis=1, keepdims=True)
    kernel = np.exp(masked, out=np.zeros(masked.shape), where=masked > _LEAST_LOG_PROBABILITY)
    sums = kernel.sum(axis=1, keepdims=True)
    return np.where(allowed, masked - np.log(sums), 0), kernel / sums
