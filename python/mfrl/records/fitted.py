"""`FittedModel`, a model whose transition probabilities were estimated from data.

It is an ordinary `FiniteModel` that also keeps the `Inference` from which it came. Through that it can draw other
plausible models, and `cross_validate` can fit it again on half of the data. The functions at the end give the rest
of the library access to those parts, which users do not see.

There are three sources. `fit` estimates the probabilities from a log without a formula for them. `calibrate` estimates
the parameters of a user's formula. `learn` runs episodes in an environment, and applies `fit`'s method to their counts.

Array axes: S states, A actions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, TypeGuard, TypeVar

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.problems.statement.base import with_changes
from mfrl.problems.statement.finite import FiniteModel
from mfrl.records.effects import Effects
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.transition_data import TransitionData
from mfrl.support.checks import Bools, Floats, Ints, read_only
from mfrl.support.seeds import Seed, as_generator

Model = TypeVar("Model", bound=FiniteModel)


class Inference(ABC):
    """What one method of estimation has inferred from some `data`. `fit` and `calibrate` each have a subclass.

    Its `effects` are those that the user has assumed, if any.
    """

    data: TransitionData
    effects: Effects | None = None

    def step_counts(self) -> Floats:
        """Return the number of steps that agents took from each state under each action, [S, A].

        In a log of uneven visits, that includes the expected steps between the rows.
        """
        return self.data.pair_counts().astype(float)

    def evidence_counts(self) -> Floats:
        """Return how many observed transitions tell of each state and action, [S, A].

        Steps that are only expected between two rows do not count, since the estimate itself fills them in. An action
        with an assumed effect has the counts of the idle action. A state that is known to be absorbing has infinite
        ones.
        """
        counts = self.data.pair_counts().astype(float)
        if self.effects is not None:
            counts[:, list(self.effects.functions)] = counts[:, [self.effects.idle]]
        counts[list(self.data.stated_absorbing())] = np.inf
        return np.asarray(counts)

    def unseen_actions(self) -> Bools:
        """Return which actions [A] the data show in no state, and have no assumed effect."""
        counts = self.evidence_counts()
        return np.asarray(~((counts > 0) & np.isfinite(counts)).any(axis=0))

    def absorbing_states(self) -> list[int]:
        """Return the states that are taken to be absorbing."""
        return list(self.data.stated_absorbing())

    @abstractmethod
    def point_estimate(self) -> FittedModel:
        """Return the single best model."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> FittedModel:
        """Return a random model from the estimate's uncertainty."""

    @abstractmethod
    def refit(self, log: IndexedLog, rng: np.random.Generator) -> Inference:
        """Apply the same method to a part of the log."""


class FittedModel(FiniteModel):
    """A `FiniteModel` that `fit`, `calibrate` or `learn` has estimated from data. Every solver accepts it.

    Those functions construct it, and users do not.

    Args:
        model: the model with the estimated transition, whose attributes this one takes over.
        inference: the data, and the method that gave the estimate.
        parameters, stderr: the values for the attributes `parameters` and `parameter_stderr`, or None.

    Attributes:
        counts: [S, A], the number of observed transitions from each state under each action. A wait of
            several steps counts as one.
        logged_policy: [S, A], the kernel by which those actions were chosen. In a state without transitions it has the
            idle action if that is known, the commonest action if the state is absorbing, and is otherwise uniform.
        parameters, parameter_stderr: the estimates of `calibrate` and their standard errors, by name. A standard error
            is inf if the log cannot determine the parameter. Both are empty for other fits.

    Example:
        >>> import mfrl
        >>> log = {
        ...     "agent": ["a", "a", "a", "b", "b", "b"],
        ...     "time": [0, 1, 2, 0, 1, 2],
        ...     "state": ["good", "worn", "good", "good", "good", "worn"],
        ...     "action": ["keep", "replace", "keep", "keep", "keep", "keep"],
        ... }
        >>> model = mfrl.FiniteModel(["good", "worn"], ["keep", "replace"], None, [[0, 2], [1, 2]], discount=0.9)
        >>> fitted = mfrl.fit(model, log)
        >>> fitted.counts.tolist()
        [[3, 0], [0, 1]]
        >>> fitted.logged_policy.tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    # The attributes that a user cannot set.
    _FIXED = (*FiniteModel._FIXED, "counts", "logged_policy", "parameters", "parameter_stderr")  # noqa: SLF001

    def __init__(
        self,
        model: FiniteModel,
        inference: Inference,
        parameters: dict[str, float] | None = None,
        stderr: dict[str, float] | None = None,
    ) -> None:
        self.counts: Ints = read_only(inference.data.pair_counts())
        self.logged_policy: Floats = read_only(_empirical_kernel(inference, spec_of(model)))
        self.parameters = parameters or {}
        self.parameter_stderr = stderr or {}
        self._inference = inference
        self._changes_since_fit: dict[str, Any] = {}
        # Take over the model's attributes. If it is a fitted model itself, those above replace its own.
        self.__dict__.update(model.__dict__ | self.__dict__)

    def draw(self, seed: Seed = None) -> FittedModel:
        """Draw another model that the data could have come from.

        How much a result differs between draws shows how well the data determine it.

        Args:
            seed: an integer or a NumPy generator, for a draw that can be repeated.

        Returns:
            A fitted model with other transition probabilities. It has the attributes that were set on this one after
            the fit, such as another discount.

        Example:
            The true probability of going from state 0 to state 1 is 0.3. The draws scatter around the estimate.

            >>> import mfrl
            >>> model = mfrl.FiniteModel(2, 1, [[[0.7, 0.3]], [[0.5, 0.5]]], [[0], [1]], discount=0.9)
            >>> log = mfrl.simulate_agents(model, [[1], [1]], [1, 0], n_agents=100, horizon=10, seed=0)
            >>> fitted = mfrl.fit(model, log)
            >>> drawn = [fitted.draw(seed).step([1, 0], [[1], [1]])[1] for seed in range(20)]
            >>> bool(0.2 < min(drawn) < max(drawn) < 0.4)
            True
        """
        return self._apply_changes_to(self._inference.draw(as_generator(seed)))

    def _change(self, changes: dict[str, Any]) -> None:
        """Set attributes as any model does, and remember them for the models that are drawn or refitted later.

        An assignment such as `fitted.discount = 0.95` comes here, through the base class.
        """
        super()._change(changes)
        self._changes_since_fit = self._changes_since_fit | changes

    def _apply_changes_to(self, other: FittedModel) -> FittedModel:
        """Give `other` the attributes that were set on this model after the fit, and return it."""
        other._change(self._changes_since_fit)
        return other


def _empirical_kernel(inference: Inference, spec: Spec) -> Floats:
    """Return the frequencies [S, A] of the actions in each state, with the defaults that `FittedModel` documents.

    States that a policy cannot tell apart form a group, and get the frequencies of the whole group.
    """
    # `spec.groups` [S] has each state's group, and `spec.mask` [S, A] marks the allowed actions.
    counts = inference.step_counts() * spec.mask
    defaults = np.zeros(spec.kernel_shape)
    if isinstance(inference.data, IndexedLog):
        if inference.data.idle is not None:
            defaults[:, inference.data.idle] = 1
        else:
            defaults[inference.absorbing_states(), counts.sum(axis=0).argmax()] = 1

    weights = np.zeros(spec.kernel_shape)
    for fallback in (counts, defaults * spec.mask, spec.mask):
        by_group = np.zeros(spec.kernel_shape)
        np.add.at(by_group, spec.groups, fallback)
        weights = np.where(weights.any(axis=1, keepdims=True), weights, by_group[spec.groups])
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def spec_of(model: object) -> Spec:
    """Return a `FiniteModel`'s names, objective and limits. This works even if its transition is None."""
    if not isinstance(model, FiniteModel):
        raise TypeError(f"model must be a FiniteModel, not {type(model).__name__}")
    return model._spec  # noqa: SLF001


def inference_of(fitted: FittedModel) -> Inference:
    return fitted._inference  # noqa: SLF001


def evidence_counts(fitted: FittedModel) -> Floats:
    return inference_of(fitted).evidence_counts()


def with_spec(model: Model, spec: Spec) -> Model:
    """Return a copy that has other limits. A fit's draws and refits have the original ones."""
    copy = with_changes(model)
    copy._spec = spec  # noqa: SLF001
    copy._checked = None  # noqa: SLF001  # Its cached dynamics still have the old limits.
    return copy


def without_budgets(fitted: FittedModel) -> FittedModel:
    """Return a copy that has no budgets. It serves to evaluate the logged policy, which need not have kept them."""
    return with_spec(fitted, replace(spec_of(fitted), budgets=None))


def has_rows(model: object) -> TypeGuard[FittedModel]:
    """Return whether the model was fitted to a log of single agents. The model of `learn` has only counts."""
    return isinstance(model, FittedModel) and isinstance(inference_of(model).data, IndexedLog)


def log_of(fitted: FittedModel) -> IndexedLog:
    """Return the log that the model was fitted to, or raise an error if it has only counts."""
    data = inference_of(fitted).data
    if not isinstance(data, IndexedLog):
        raise ValueError(
            "the model of learn keeps counts and no agent's rows, so it cannot be split in halves. The last rows of "
            "learn's history have what its policy really cost"
        )
    return data


def refitted(fitted: FittedModel, log: IndexedLog, rng: np.random.Generator) -> FittedModel:
    """Return the model that the same method gives on a part of the log, with the changes made since the fit."""
    model = inference_of(fitted).refit(log, rng).point_estimate()
    return fitted._apply_changes_to(model)  # noqa: SLF001
