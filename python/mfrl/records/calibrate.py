"""`calibrate`, which estimates the parameters of a user's own model from a log, by maximum likelihood.

The user gives a function that builds a model from named parameters. `Likelihood` says how probable the logged
transitions are under such a model, and `FisherScoring` searches for the parameters that maximise that. The standard
errors come from the inverse of the Fisher information at the maximum.

A `Calibration` holds the result. The fitted model keeps it, so that `FittedModel.draw` can draw other plausible
parameters, and `cross_validate` can calibrate again on half of the log.

Inside this file, parameters are vectors [P], in the order of the user's first guesses.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mfrl.problems.dynamics.interface import ModelDynamics, mean_field_of
from mfrl.problems.noise import IIDNoise
from mfrl.problems.statement.finite import FiniteModel
from mfrl.records.estimation.fisher_scoring import FisherScoring
from mfrl.records.estimation.likelihood import Likelihood
from mfrl.records.estimation.long_waits import size_obstacle
from mfrl.records.estimation.overdispersion import measure_overdispersion
from mfrl.records.fitted import FittedModel, Inference, spec_of
from mfrl.records.log import Log, Table, read_for_model, require_times
from mfrl.records.log_warnings import warn_of_differing_agents, warn_of_log
from mfrl.records.reading.forbidden import refuse_transitions
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.support.checks import Floats, as_number, require_function, suggest
from mfrl.support.notes import silencing_warnings, warn

Build = Callable[..., FiniteModel]

# A standard error says nothing if it is above 1 and above this many times the parameter's size.
_USELESS_RELATIVE_ERROR = 100

_MOST_DRAW_ATTEMPTS = 20


def calibrate(
    build: Build,
    log: Log | Table,
    start: Mapping[str, float],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    columns: Mapping[str, str] | None = None,
) -> FittedModel:
    """Find the parameters of your own model under which a log's transitions are likeliest.

    The model's transition gets the law of the rows that share an episode and a time. As t it gets the number of steps
    since the episode's first time. The search is local. A warning names the parameters that the log cannot determine.
    Waits of several steps are used as in `fit`, also if the transition depends on the law, the time or the regime.

    Args:
        build: `build(**parameters)` returns a `FiniteModel`. The search avoids values at which it raises a ValueError.
        log, columns: as in `fit`.
        start: a first guess for each parameter to be found, by name.
        bounds: `(low, high)` for some of the parameters, by name. None in a pair means no limit on that side.

    Returns:
        The model at the likeliest parameters, with their values in `.parameters` and their standard errors in
        `.parameter_stderr`.

    Example:
        >>> import mfrl
        >>> def build(wear):
        ...     transition = [[[1 - wear, wear]], [[0.5, 0.5]]]
        ...     return mfrl.FiniteModel(["good", "worn"], 1, transition, [[0], [1]], discount=0.9)
        >>> log = mfrl.simulate_agents(build(0.3), [[1], [1]], [1, 0], n_agents=200, horizon=20, seed=0)
        >>> fitted = mfrl.calibrate(build, log, {"wear": 0.5}, bounds={"wear": (0, 1)})
        >>> round(fitted.parameters["wear"], 1), round(fitted.parameter_stderr["wear"], 2)
        (0.3, 0.01)
    """
    require_function("build", build)
    if not isinstance(start, Mapping) or not start:
        raise TypeError(
            f'start must be a dict of first guesses such as {{"wear": 0.1}}, not {reprlib.repr(start)}'
        )
    guesses = {name: as_number(f"start[{name!r}]", value) for name, value in start.items()}
    limits = _read_bounds(bounds, guesses)
    model = build(**guesses)
    if not isinstance(model, FiniteModel):
        raise TypeError(f"build must return a FiniteModel, not {type(model).__name__}")

    spec = spec_of(model)
    reading = read_for_model(log, columns, spec, _obstacle_to_longer_waits(model))
    if callable(model.transition):
        require_times(reading, "a transition that is a function")
    if model.time_dependent:
        _warn_of_late_start(reading.source.timing.first_times, spec.horizon or 0)
    calibration = Calibration(build, reading.log, guesses, limits)
    warn_of_log(reading, spec)
    # The model may well explain a variation over time, but it has the same probabilities for all agents.
    warn_of_differing_agents(measure_overdispersion(reading.log).agent_ratio)
    calibration.warn_of_weak_estimates()
    return calibration.point_estimate()


def _obstacle_to_longer_waits(model: FiniteModel) -> str:
    if callable(model.transition) and isinstance(model.common_noise, IIDNoise):
        return (
            "Longer waits cannot be used by calibrate if the transition takes an IIDNoise or a GaussianNoise"
        )
    if callable(model.transition) and model.interaction == "joint":
        return 'Longer waits cannot be used under interaction="joint", as the rows do not show how many agents are idle'
    return size_obstacle(spec_of(model).kernel_shape)


def _warn_of_late_start(first_times: Floats, horizon: int) -> None:
    """Warn if an episode begins at a time that could be meant as a later step of the model, as it will get t=0.

    Steps are counted from each episode's first time. So if an episode begins at time 3, the model gets t=0 for that
    row, although the user may have meant t=3.
    """
    late = first_times[(np.rint(first_times) > 0) & (first_times < horizon)]
    if len(late):
        warn(
            f"an episode of the log begins at time {late[0]:g}, which the model gets as t=0. If so, subtract "
            f"{late[0]:g} from its times. If it is t={late[0]:g}, add a row at time 0 with an empty state"
        )


def _read_bounds(bounds: Any, guesses: dict[str, float]) -> Floats:
    """Check the user's `bounds`, and return an array [2, P] of lower and upper limits, which may be infinite."""
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f'bounds must be a dict such as {{"wear": (0, 1)}}, not {reprlib.repr(bounds)}')
    limits = dict.fromkeys(guesses, (-math.inf, math.inf))
    for name, pair in (bounds or {}).items():
        if name not in guesses:
            raise ValueError(f"bounds names {name!r}, which is not in start. {suggest(str(name), guesses)}")
        if np.shape(pair) != (2,):
            raise TypeError(f"bounds[{name!r}] must be a pair (low, high), not {reprlib.repr(pair)}")
        low, high = pair
        low = -math.inf if low in (None, -math.inf) else as_number(f"bounds[{name!r}]", low)
        high = math.inf if high in (None, math.inf) else as_number(f"bounds[{name!r}]", high)
        if not (low <= guesses[name] <= high and low < high):
            raise ValueError(
                f"bounds[{name!r}] must be a range around start[{name!r}] = {guesses[name]:g}, not {pair}"
            )
        limits[name] = (low, high)
    return np.array(list(limits.values())).T


class Calibration(Inference):
    """The maximum-likelihood estimate of the parameters. Constructing it runs the search.

    Attributes:
        maximum: the result of the search.
        stderr: [P], the standard errors. One is inf if the log cannot determine its parameter.
    """

    _step_counts: Floats | None = None  # Only for a log with waits of several steps.

    def __init__(self, build: Build, log: IndexedLog, guesses: dict[str, float], limits: Floats) -> None:
        self._build = build
        self.data = log
        self._names = tuple(guesses)
        self._limits = limits
        low, high = limits

        start = np.array(list(guesses.values()))
        first_dynamics = self._dynamics_at(start)
        likelihood = Likelihood(log, first_dynamics)
        # The search treats an error as a sign of infeasible parameters. This call lets the user see an error that the
        # model raises even at the first guesses.
        likelihood.probabilities(first_dynamics)

        def probabilities_at(parameters: Floats) -> Floats | None:
            try:
                return likelihood.probabilities(self._dynamics_at(parameters))
            except (ValueError, ArithmeticError):
                return None

        with np.errstate(all="ignore"):
            self.maximum = FisherScoring(likelihood, probabilities_at, low, high).maximise(start)
        estimate = self.maximum.parameters

        # Refuse a log with a transition that has probability 0 even at the estimate, and name its row.
        dynamics = self._dynamics_at(estimate)
        impossible_rows = likelihood.impossible_rows(likelihood.probabilities(dynamics))
        reason = "at the likeliest parameters, the model forbids"
        refuse_transitions(log, first_dynamics.spec, impossible_rows, reason)
        if log.waits is not None:
            self._step_counts = likelihood.step_counts(dynamics)

        # The covariance is `root @ root.T`, so the length of a row of the root is a standard error.
        stderr = np.linalg.norm(self.maximum.covariance_root, axis=1)
        # A standard error is useless if it is wider than the bounds, or far larger than the parameter.
        sizes = np.maximum(np.abs(start), np.abs(estimate)).clip(1 / _USELESS_RELATIVE_ERROR)
        self._has_useless_stderr = stderr > np.minimum(high - low, _USELESS_RELATIVE_ERROR * sizes)
        self.stderr = np.where(self.maximum.is_undetermined | self._has_useless_stderr, np.inf, stderr)

    def point_estimate(self) -> FittedModel:
        return self._model_at(self.maximum.parameters)

    def step_counts(self) -> Floats:
        return super().step_counts() if self._step_counts is None else self._step_counts

    def draw(self, rng: np.random.Generator) -> FittedModel:
        """Draw parameters from the estimate's normal distribution, and return their model.

        Parameters with a useless standard error stay at their estimates. If no model can be built from the draw, the
        draw's deviation e from the estimate is replaced by -e, e/2, -e/2, e/4, and so on. If all those fail too, the
        result is the model at the estimate.
        """
        root = self.maximum.covariance_root
        error = root @ rng.standard_normal(root.shape[1])
        error[self._has_useless_stderr] = 0
        low, high = self._limits
        for attempt in range(_MOST_DRAW_ATTEMPTS):
            try:
                with silencing_warnings():
                    return self._model_at(np.clip(self.maximum.parameters + error, low, high))
            except (ValueError, ArithmeticError):
                error = -error if attempt % 2 == 0 else -error / 2
        return self.point_estimate()

    def refit(self, log: IndexedLog, rng: np.random.Generator) -> Calibration:
        """Calibrate on a part of the log, starting from this estimate."""
        return Calibration(self._build, log, self._by_name(self.maximum.parameters), self._limits)

    def warn_of_weak_estimates(self) -> None:
        """Warn of parameters that are undetermined or at an edge, and of a search that did not converge."""
        names = np.array([repr(name) for name in self._names])
        is_undetermined = np.isinf(self.stderr)
        if is_undetermined.any():
            warn(
                f"the log cannot determine {', '.join(names[is_undetermined])}: other values explain its moves as "
                "well. Fix them in build, or log situations in which they matter apart"
            )
        is_at_edge = self.maximum.is_at_edge & ~is_undetermined
        if is_at_edge.any():
            warn(
                f"{', '.join(names[is_at_edge])} ended at the edge of what is allowed, where a standard error is rough"
            )
        if not self.maximum.has_converged:
            warn(
                "calibrate has not settled, so these parameters may not be the likeliest. Start it again from them"
            )

    def _by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self._names, values.tolist(), strict=True))

    def _dynamics_at(self, parameters: Floats) -> ModelDynamics:
        """Build the user's model for the search, and return its checked transition and cost."""
        with silencing_warnings():
            return mean_field_of(self._build(**self._by_name(parameters)), "build must return one")

    def _model_at(self, parameters: Floats) -> FittedModel:
        by_name = self._by_name(parameters)
        return FittedModel(self._build(**by_name), self, by_name, self._by_name(self.stderr))
