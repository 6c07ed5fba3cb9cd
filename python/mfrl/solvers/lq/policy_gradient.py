"""Policy gradient for linear-quadratic mean field control.

An agent with the state X takes the control u = -K (X - X̄) - L X̄, where X̄ is the population's mean. States have d
components and controls have l. The two gains are stacked as θ = (K, L), of shape [2, l, d], and are learned by gradient
descent on the expected discounted cost J:

    θ ← θ - rate · g

Here g is the gradient of J, which `gradients.py` either computes from the model or estimates from sampled costs. With
`optimizer="adam"`, g passes through Adam's moving averages first.

Unless the user gives a constant rate, the step is made independent of the cost's units:

- The gradient of each gain is scaled to length 1, and the rate falls to 0 along a cosine.
- With exact gradients, a step is halved until the new gains stabilise the model.
- With sampled gradients, the result is the mean of the later iterates, which has less noise than the last one.

A model's cost is the sum of two ordinary LQ *subproblems*: K controls an agent's deviation X - X̄, and L the mean X̄.
Each has linear dynamics x' = A x + B u. Gains *stabilise* the model if in both subproblems all eigenvalues of √discount
· (A - B · gain) lie inside the unit circle. Otherwise J is infinite. An `LQSimulator` is a *black box*: it only returns
sampled costs, so its stability cannot be tested.

References:
    Carmona and Laurière, *Mean Field Reinforcement Learning*.
    Carmona, Laurière and Tan (2019), "Linear-quadratic mean-field reinforcement learning: convergence of policy
    gradient methods".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from mfrl.problems.lq.model import LQModel, LQSimulator, as_gains, system_of
from mfrl.problems.lq.subproblem import Subproblem
from mfrl.problems.lq.system import DEVIATION, MEAN
from mfrl.solvers.dry_run import arguments_checked
from mfrl.solvers.loop import Arrays, Callback, History, Run
from mfrl.solvers.lq.gradients import ExactGradient, SampledGradient, make_sampled_gradient
from mfrl.support.checks import Floats, as_choice, as_count, as_number
from mfrl.support.deadline import offering
from mfrl.support.errors import DivergenceError
from mfrl.support.memory import require_memory
from mfrl.support.notes import advice_on, warn
from mfrl.support.seeds import Seed, draw_key
from mfrl.support.status import Status, describe

SAMPLED_GRADIENTS = ("two_point", "one_point")
GRADIENTS = (*SAMPLED_GRADIENTS, "exact", "natural", "gauss_newton")
OPTIMIZERS = ("adam", "sgd")

# Where the default rate starts. Gradients then have length 1, so it is in the gains' units.
_FIRST_RATE = 0.03
_POLICY_ITERATION_RATE = 0.5  # A plain Gauss-Newton step of this size is a step of policy iteration.
_BURN_IN_SHARE = 0.25  # The share of the run that the final average leaves out.
# Gains are *unsound* if they do not stabilise the model. With sampled gradients, whose noise may cause that for a
# while, the run is given up only after this many unsound iterations in a row.
_PATIENCE = 50
_SOARING_FACTOR = 100  # A black box's gains are unsound once their cost is this many times the first one.

_ADAM_BETA_1 = 0.9  # The decay of Adam's moving average of the gradient.
_ADAM_BETA_2 = 0.999  # The decay of its moving average of the squared gradient.
_ADAM_ONE_MINUS_BETA_1 = 0.1  # Written out, because 1 - 0.9 is not exactly 0.1 in floating point.
_ADAM_ONE_MINUS_BETA_2 = 0.001  # Likewise.
_ADAM_EPSILON = 1e-8  # Prevents a division by zero.


@dataclass(frozen=True, repr=False, eq=False)
class GainSolution:
    """The gains that `policy_gradient` has learned, for the control u = -K (X - X̄) - L X̄.

    Attributes:
        K: the gain on an agent's deviation from the mean, [l, d].
        L: the gain on the mean, [l, d].
        history: columns of equal length, with a row for each stage of the run.
        method: the solver's name if `mfrl.solve` picked it, and otherwise None.
        lower: always None, since nothing is proven of learned gains.
        status: "unproven" if `mfrl.solve` learned them, or "stopped" if it was stopped early. Otherwise it is None.
    """

    K: Floats
    L: Floats
    history: Arrays
    method: str | None = None
    lower: float | None = None
    status: Status | None = None

    def __str__(self) -> str:
        return repr(self) if self.status is None else describe(self.method, self.status, None, None)

    def __repr__(self) -> str:
        return f"GainSolution(gains of shape {self.K.shape})"


def policy_gradient(
    problem: LQModel | LQSimulator,
    *,
    gradient: str = "two_point",
    optimizer: str = "adam",
    iterations: int = 1000,
    learning_rate: float | None = None,
    radius: float | None = None,
    rollouts: int | None = None,
    horizon: int | None = None,
    n_agents: int | None = None,
    K0: ArrayLike | None = None,
    L0: ArrayLike | None = None,
    seed: Seed = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> GainSolution:
    """Learn the gains of a linear-quadratic problem by gradient descent.

    Args:
        problem: an `LQModel`, or an `LQSimulator` of which only sampled costs are known.
        gradient: "two_point" and "one_point" estimate the gradient from the sampled costs of perturbed gains. "exact",
            "natural" and "gauss_newton" need an `LQModel`, and first gains that stabilise it.
        optimizer: "adam", or "sgd" for plain descent.
        iterations: the number of steps of descent.
        learning_rate: a constant rate. By default, gradients are scaled to length 1 and the rate falls from 0.03 to 0,
            and with sampled gradients the result is the mean of the later iterates. For "gauss_newton" with "sgd" the
            default is 1/2, which gives policy iteration.
        radius: the size of the perturbations. The default is 0.02 for "two_point" and 0.1 for "one_point".
        rollouts: the number of sampled costs in each iteration. By default 100 for each entry of a gain, up to 2,000.
        horizon: the number of steps in a rollout of an `LQModel`. By default it runs until discount^t < 1e-3, but for
            10 to 300 steps.
        n_agents: the number of agents of an `LQModel`, or None for the mean field.
        K0, L0: the first gains, [l, d]. By default they are zeros.
        seed: an integer, a NumPy `Generator` or None.
        callback: a function that gets each new row of the history, and stops the run by returning True.
        progress: whether to show a progress bar. By default, a long run shows one in a terminal or a notebook.

    Returns:
        A result with the gains `K` and `L`, and a `history`. That has `K` and `L` too, the exact `cost` for a model,
        and `sampled_cost` for sampled gradients.

    Raises:
        DivergenceError: if the gains stop stabilising the model, or the sampled costs soar. Its `result` has the last
            gains from before that.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.scalar_lq()
        >>> learned = mfrl.policy_gradient(model, iterations=200, seed=0)  # From sampled costs alone.
        >>> round(model.cost(learned.K, learned.L), 2), round(model.solve().cost, 2)
        (0.93, 0.93)
    """
    if not isinstance(problem, LQModel | LQSimulator):
        raise TypeError(
            f"problem must be an LQModel or an LQSimulator, not {type(problem).__name__}; "
            "solve and ddpg take the others"
        )
    gradient = as_choice("gradient", gradient, GRADIENTS)
    optimizer = as_choice("optimizer", optimizer, OPTIMIZERS)
    iterations = as_count("iterations", iterations)
    history = History(callback)
    key = draw_key(seed)
    if learning_rate is not None:
        learning_rate = as_number("learning_rate", learning_rate, 0, above=True)
    elif gradient == "gauss_newton" and optimizer == "sgd":
        learning_rate = _POLICY_ITERATION_RATE
    # Both gains together take 16 bytes per entry, and this allows for eight such arrays.
    require_memory("the gains", 128 * problem.state_dim * problem.control_dim, "Reduce the dimensions.")
    gains = as_gains(problem, 0 if K0 is None else K0, 0 if L0 is None else L0, ("K0", "L0"))

    # The keys are `DEVIATION` = 0 and `MEAN` = 1, which are also the indices of K and L in `gains`.
    subproblems = system_of(problem).subproblems(n_agents) if isinstance(problem, LQModel) else {}
    for subproblem in subproblems.values():
        subproblem.require_definite_cost()
    needs_horizon = any(subproblem.needs_horizon for subproblem in subproblems.values())
    if needs_horizon and (horizon is None or gradient not in SAMPLED_GRADIENTS):
        raise ValueError(
            "with discount=1 and noise in every step the cost is infinite; give a horizon, with a sampled gradient"
        )
    if _has_one_agent(subproblems):
        warn("with one agent K has no effect and cannot be learned; it stays at K0")

    gradient_source: SampledGradient | ExactGradient
    if gradient in SAMPLED_GRADIENTS:
        gradient_source = make_sampled_gradient(
            problem,
            two_point=gradient == "two_point",
            radius=radius,
            rollouts=rollouts,
            horizon=horizon,
            n_agents=n_agents,
            key=key,
        )
    else:
        gradient_source = ExactGradient(subproblems, gradient, gains)
    # The checks end here. An experiment's dry run, which only tests the arguments, leaves the solver at this call.
    arguments_checked()
    if isinstance(problem, LQSimulator) and problem.batched and isinstance(gradient_source, SampledGradient):
        gradient_source.warn_if_batch_is_mixed(gains)

    descent = _GainDescent(
        gains,
        subproblems,
        gradient_source,
        history,
        optimizer=optimizer,
        constant_rate=learning_rate,
        iterations=iterations,
        reported_horizon=as_count("horizon", horizon) if needs_horizon else None,
    )
    with offering(descent.last_sound_solution):
        descent.drive("policy_gradient", iterations, history, progress)
    return descent.solution(gains)


def _has_one_agent(subproblems: Mapping[int, Subproblem]) -> bool:
    """Return whether the deviation's subproblem is missing from a model, as it is for a single agent."""
    return subproblems.keys() == {MEAN}


class _GainDescent(Run):
    """The iterations of policy gradient, which change `gains` in place.

    `Run.drive` calls `advance` for the iterations and `report` for the history's rows, and saves the arrays of `state`
    in checkpoints. So every number that changes is kept in such an array. `advance(first, count)` does `count`
    iterations, after `first` earlier ones.

    To detect divergence, gains are called *sound* if they stabilise the model. For a black box, whose `subproblems` are
    empty, they are sound if their sampled cost has not soared.
    """

    def __init__(
        self,
        gains: Floats,
        subproblems: Mapping[int, Subproblem],
        gradient_source: SampledGradient | ExactGradient,
        history: History,
        *,
        optimizer: str,
        constant_rate: float | None,  # None for the default, which falls to 0.
        iterations: int,
        reported_horizon: int | None,  # The steps that the history's exact cost counts, or None for all.
    ) -> None:
        self._gains = gains
        self._subproblems = subproblems
        self._gradient_source = gradient_source
        self._history = history
        self._optimizer = optimizer
        self._constant_rate = constant_rate
        self._iterations = iterations
        self._reported_horizon = reported_horizon
        self._is_sampled = isinstance(gradient_source, SampledGradient)
        self._is_black_box = not subproblems
        self._can_learn_K = not _has_one_agent(subproblems)

        self._adam_moments = np.zeros((2, *gains.shape))
        self._average_gains = np.zeros_like(gains)
        self._last_sound_gains = gains.copy()
        # The iteration since which the gains have been unsound, or NaN while they are sound. It is inf if they have
        # never been sound, so that an unstable start has the whole run to become stable.
        self._unsound_since = np.array(math.nan if self._stabilises(gains) else math.inf)
        self._sampled_cost = np.array(0.0)
        self._first_sampled_cost = np.array(0.0)
        self.state = {
            "gains": self._gains,
            "moments": self._adam_moments,
            "average": self._average_gains,
            "sound": self._last_sound_gains,
            "unsound_since": self._unsound_since,
            "level": self._sampled_cost,
            "first_level": self._first_sampled_cost,
        }

    def advance(self, first: int, count: int) -> None:
        has_default_rate = self._constant_rate is None
        for iteration in range(first, first + count):
            gradient = self._gradient(iteration)
            with np.errstate(over="ignore", invalid="ignore"):
                step = self._step(gradient, iteration)
                if not np.isfinite(step).all():
                    self._raise_divergence(f"the step overflowed at iteration {iteration}")
                if has_default_rate and not self._is_sampled:
                    # This loop ends, because the present gains stabilise, and so do all gains near enough to them.
                    while not self._stabilises(self._gains - step):
                        step /= 2

                self._gains -= step

                if has_default_rate and self._is_sampled:
                    self._average_iterates(iteration)
                if not self._is_black_box:
                    self._record_soundness(self._stabilises(self._gains), iteration)

    def _gradient(self, iteration: int) -> Floats:
        """Return the gradient at the present gains, or its estimate."""
        if isinstance(self._gradient_source, ExactGradient):
            return self._gradient_source.at(self._gains)
        estimate, sampled_cost = self._gradient_source.estimate(self._gains, iteration)
        self._record_sampled_cost(sampled_cost, iteration)
        if not self._can_learn_K:
            estimate[DEVIATION] = 0  # It is pure noise.
        return estimate

    def _step(self, gradient: Floats, iteration: int) -> Floats:
        """Return what this iteration subtracts from the gains."""
        rate = self._constant_rate
        if rate is None:
            rate = _FIRST_RATE * math.cos(math.pi / 2 * iteration / self._iterations) ** 2
            # The Euclidean norm of each gain's gradient, by `hypot` so that no square overflows.
            norms = np.hypot.reduce(gradient.reshape(2, -1), axis=1, initial=0)
            gradient = gradient / np.maximum(norms, 1e-300)[:, None, None]
        if self._optimizer == "sgd":
            return rate * gradient
        return self._adam_step(gradient, rate, iteration)

    def _adam_step(self, gradient: Floats, rate: float, iteration: int) -> Floats:
        """Update Adam's two moving averages, and return its step."""
        mean, mean_square = self._adam_moments
        mean += _ADAM_ONE_MINUS_BETA_1 * (gradient - mean)
        mean_square += _ADAM_ONE_MINUS_BETA_2 * (gradient * gradient - mean_square)
        mean_bias_correction = 1 - _ADAM_BETA_1 ** (iteration + 1)
        square_bias_correction = 1 - _ADAM_BETA_2 ** (iteration + 1)
        root_mean_square = np.sqrt(mean_square / square_bias_correction) + _ADAM_EPSILON
        step: Floats = rate / mean_bias_correction * mean / root_mean_square
        return step

    def _average_iterates(self, iteration: int) -> None:
        """Update the mean of the gains after the burn-in. In the last iteration, adopt that mean if it stabilises."""
        n_averaged = iteration + 1 - int(self._iterations * _BURN_IN_SHARE)
        if n_averaged > 0:
            self._average_gains += (self._gains - self._average_gains) / n_averaged
        if iteration + 1 == self._iterations and self._stabilises(self._average_gains):
            self._gains[...] = self._average_gains

    def _stabilises(self, gains: Floats) -> bool:
        """Return whether the gains stabilise the model. For a black box, which cannot be tested, return True."""
        return all(
            subproblem.is_stabilised_by(gains[index]) for index, subproblem in self._subproblems.items()
        )

    def _record_sampled_cost(self, cost: float, iteration: int) -> None:
        """Keep the iteration's mean sampled cost, and raise an error if it shows that the run has diverged."""
        if math.isnan(cost) and iteration == 0:
            raise ValueError("sample_costs returned NaN near the first gains; costs must be numbers")
        if not math.isfinite(cost):
            self._raise_divergence(f"a sampled cost was {cost} at iteration {iteration}")
        self._sampled_cost[...] = cost
        if iteration == 0:
            self._first_sampled_cost[...] = cost
        if self._is_black_box:
            first_cost = abs(float(self._first_sampled_cost))
            # A first cost of 0 gives no scale to compare with, so then every finite cost counts as sound.
            self._record_soundness(cost <= _SOARING_FACTOR * first_cost or first_cost == 0, iteration)

    def _record_soundness(self, is_sound: bool, iteration: int) -> None:
        """Keep the gains if they are sound. Raise an error if they have been unsound for too long, or end unsound."""
        if is_sound:
            self._last_sound_gains[...] = self._gains
            self._unsound_since[...] = math.nan
            return
        if math.isnan(self._unsound_since):
            self._unsound_since[...] = iteration
        patience = _PATIENCE if self._is_sampled else 0
        if iteration - self._unsound_since >= patience or iteration + 1 == self._iterations:
            if self._is_black_box:
                symptom = f"the sampled cost is over {_SOARING_FACTOR} times its first value"
            else:
                symptom = "the gains do not stabilise the model"
            since = 0 if math.isinf(self._unsound_since) else int(self._unsound_since)
            self._raise_divergence(f"{symptom}, since iteration {since}")

    def _raise_divergence(self, reason: str) -> NoReturn:
        remedy = advice_on("learning_rate", "Lower learning_rate, or start from stabilising K0 and L0. ")
        raise DivergenceError(
            f"policy gradient diverged: {reason}. {remedy}The last sound gains are in this error's .result",
            self.last_sound_solution(),
        )

    def last_sound_solution(self) -> GainSolution:
        return self.solution(self._last_sound_gains)

    def report(self, done: int) -> Mapping[str, Any]:
        row: dict[str, Any] = {"K": self._gains[DEVIATION], "L": self._gains[MEAN]}
        if not self._is_black_box:
            row["cost"] = sum(
                self._exact_cost(subproblem, self._gains[index])
                for index, subproblem in self._subproblems.items()
            )
        if self._is_sampled:
            row["sampled_cost"] = self._sampled_cost
        return row

    def _exact_cost(self, subproblem: Subproblem, gain: Floats) -> float:
        if self._reported_horizon is None:
            return subproblem.cost(gain)
        return subproblem.finite_horizon_cost(
            gain, self._reported_horizon, terminal=np.zeros_like(subproblem.Q)
        )

    def solution(self, gains: Floats) -> GainSolution:
        """Return a result with a copy of these gains, and the history so far."""
        K, L = gains.copy()
        return GainSolution(K, L, self._history.arrays())
