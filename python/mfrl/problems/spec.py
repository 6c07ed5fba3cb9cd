"""`Spec`: the description of a finite problem without its code, which is all that a policy needs to know of it.

A spec holds the names of states and actions, the objective and the constraints, but no transition and no cost. Every
problem has one, and so has every policy, which is why a saved policy can act without its model. The methods of a spec
make kernels keep the constraints, and check the arguments that users pass to a policy.

Terms:
    law: the share of the agents in each state.
    kernel: the probability of each action in each state.
    regime: the state of a Markov common noise. The planner sees it before it acts.
    group: states that the planner cannot tell apart, and which therefore share a row of the kernel.
    budget: a limit on a resource that actions use, per agent and step.
    stock: a budget whose limit is on the total use over all steps.
    cap: a limit on the law itself, such as on the share of the agents who are in hospital.

Array axes: B populations in a batch, S states, A actions and M budgets.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfrl._core import native
from mfrl.problems.constraints.box import BinnedBox
from mfrl.problems.constraints.budget_layout import BudgetLayout, layout_of
from mfrl.problems.constraints.budgets import Budgets
from mfrl.problems.constraints.caps import Caps
from mfrl.problems.constraints.state_options import Axes
from mfrl.problems.objective import Objective
from mfrl.support.checks import (
    PROBABILITY_ROUNDING,
    Bools,
    Floats,
    Ints,
    as_count,
    as_finite,
    as_floats,
    as_indices,
    normalised,
    per_item,
)
from mfrl.support.labels import Axis, by_names, pair_axes
from mfrl.support.laws import as_laws, by_state
from mfrl.support.softmax import softmax

_TINY = 1e-300  # Avoids 0 / 0 for a stock whose total is 0.


class RemainingBudgets(NamedTuple):
    """What each population of a batch may use of the budgets in its present step.

    Attributes:
        limits: [B, M], per agent who is present, in the units of `Budgets.scales`.
        t: [B], the row of `Budgets.limits` that is in force.
        left: [B, stocks], the share of each stock that is still unspent.
        laws: [B, S], the laws of the agents who are present. None if nobody is absent.
    """

    limits: Floats
    t: Ints
    left: Floats = np.empty((0, 0))
    laws: Floats | None = None


def _laws_of_present_agents(laws: Floats, remaining: RemainingBudgets | None) -> Floats:
    """Return the laws to which the budgets apply. Absent agents use no budget, so they are left out."""
    return laws if remaining is None or remaining.laws is None else remaining.laws


@dataclass(frozen=True, eq=False)
class Spec:
    """The names, the objective and the constraints of a finite problem.

    Attributes:
        states, actions: their names. With a `box`, `actions` names the components of a continuous action.
        discount: a number from 0 to 1. With 1 and no horizon, the objective is the long-run average cost.
        horizon: the number of steps, or None for no end.
        n_regimes: the number of regimes, which is 1 without Markov noise.
        initial_regime: the index of the first regime, or None if it is random.
        has_regimes: whether the problem has Markov noise.
        allowed: [S, A], which actions each state may take. None allows them all.
        observed: [S], the group of each state, numbered in order of first appearance. None if no states share a row.
        axes: the states as a product of named axes, or None.
        budgets, caps: None if the problem has none.
        box: the range of continuous actions, or None if the actions are finite. With a box, the row of a "kernel"
            holds no probabilities, but the components of the one action for that state.
    """

    states: tuple[str, ...]
    actions: tuple[str, ...]
    discount: float
    horizon: int | None
    n_regimes: int = 1
    initial_regime: int | None = 0
    has_regimes: bool = False
    allowed: Bools | None = None
    observed: Ints | None = None
    axes: Axes | None = None
    budgets: Budgets | None = None
    box: BinnedBox | None = None
    caps: Caps | None = None

    def __getstate__(self) -> dict[str, object]:
        """Pickle the fields alone, without the cached properties."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.discount, self.horizon)

    @property
    def kernel_shape(self) -> tuple[int, int]:
        return len(self.states), len(self.actions)

    @cached_property
    def mask(self) -> Bools:
        """Whether each action is allowed in each state, [S, A]. Unlike `allowed`, it is never None."""
        return np.ones(self.kernel_shape, bool) if self.allowed is None else self.allowed

    @cached_property
    def groups(self) -> Ints:
        """The group of each state, [S]. Unlike `observed`, it is never None."""
        return np.arange(len(self.states)) if self.observed is None else self.observed

    @cached_property
    def representatives(self) -> Ints:
        """The first state of each group."""
        return np.unique(self.groups, return_index=True)[1]

    @property
    def uniform_kernel(self) -> Floats:
        """The kernel that gives the allowed actions of each state equal probabilities."""
        kernel: Floats = self.mask / self.mask.sum(axis=1, keepdims=True)
        return kernel

    # Keeping track of the budgets.

    @property
    def n_stocks(self) -> int:
        return 0 if self.budgets is None else len(self.budgets.stocks)

    def remaining_budgets(
        self, t: Ints, spent: Floats | None = None, present: Floats | None = None
    ) -> RemainingBudgets | None:
        """Return the limits that are in force for each population of a batch.

        Args:
            t: [B], each population's step.
            spent: [B, stocks], what the earlier steps have used per agent, in the user's units. None is nothing.
            present: [B, S], the share of all agents who are in each state and can use a budget. None if all can.

        Returns:
            The limits, or None if there are no budgets or if their constant limits apply as they are.
        """
        budgets = self.budgets
        if budgets is None or (present is None and not budgets.vary):
            return None
        t = t % len(budgets.limits)  # Limits that do not vary by step have a single row.
        limits = budgets.limits[t]
        stocks = budgets.stocks
        stock_totals = budgets.limits[0, stocks]
        if spent is not None:
            limits[:, stocks] = np.maximum(stock_totals - spent / budgets.scales[stocks], 0)
        shares_left = limits[:, stocks] / (stock_totals + _TINY)
        if present is None:
            return RemainingBudgets(limits, t, shares_left)

        # The agents who are present may use the whole budget, so the limit for each of them rises.
        share_present = present.sum(axis=1, keepdims=True)
        laws = present / share_present
        limits = limits / share_present
        # An exact budget must be used up, so its limit cannot be more than these agents are able to use.
        largest_use_by_state = np.where(self.mask, budgets.usage, -np.inf).max(axis=2)
        largest_use = laws @ largest_use_by_state.T
        limits = np.where(budgets.exact, np.minimum(limits, largest_use), limits)
        return RemainingBudgets(limits, t, shares_left, laws)

    def spent_after(self, spent: Floats | None, joint: Floats) -> Floats | None:
        """Return `spent` [B, stocks] plus what one step uses, given its joint laws [B, S, A] of states and actions."""
        budgets = self.budgets
        if budgets is None or spent is None:
            return None
        scaled_use = np.tensordot(joint, budgets.usage[budgets.stocks], ((1, 2), (1, 2)))
        return spent + scaled_use * budgets.scales[budgets.stocks]

    # Making kernels keep the rules, that is, the allowed actions, the groups and the budgets.

    @cached_property
    def rules(self) -> native.Rules:
        """The rules in the form that C++ takes. Limits that vary by step have a row for each step."""
        if self.budgets is None or len(self.budgets.limits) == 1:
            return self._native_rules(None)
        every_step = np.arange(len(self.budgets.limits))
        return self._native_rules(RemainingBudgets(self.budgets.limits, every_step))

    def rules_in(self, remaining: RemainingBudgets | None) -> native.Rules:
        """Return the rules for a batch whose populations have these remaining budgets."""
        return self.rules if remaining is None else self._native_rules(remaining)

    @cached_property
    def budget_layout(self) -> BudgetLayout:
        """Which budgets concern disjoint sets of states, and which overlap."""
        usage = np.empty((0, *self.kernel_shape)) if self.budgets is None else self.budgets.usage
        return layout_of(usage, self.groups)

    def _native_rules(self, remaining: RemainingBudgets | None) -> native.Rules:
        budgets = self.budgets
        n_groups = len(self.representatives)
        if budgets is None:
            empty = np.empty(0)
            return native.Rules(
                self.mask,
                self.groups,
                n_groups,
                empty,
                empty,
                empty,
                empty,
                empty,
                None,
                *self.budget_layout,
            )
        if remaining is None:
            limits = budgets.limits
            safe_kernel_indices = None
        else:
            limits = remaining.limits
            safe_kernel_indices = budgets.safe_of[remaining.t]
        return native.Rules(
            self.mask,
            self.groups,
            n_groups,
            budgets.usage,
            limits,
            budgets.exact,
            budgets.safe,
            budgets.is_stock,
            safe_kernel_indices,
            *self.budget_layout,
        )

    def keeps_rules_of(self, other: "Spec") -> bool:
        """Return whether a kernel that keeps this spec's rules is known to keep those of `other` too."""
        return self is other or (
            np.array_equal(self.mask, other.mask)
            and np.array_equal(self.groups, other.groups)
            and self.box is other.box
            and (other.budgets is None or other.budgets.equals(self.budgets))
        )

    def cut_back(
        self, laws: Floats, kernels: Floats, remaining: RemainingBudgets | None = None
    ) -> tuple[Floats, int]:
        """Change the kernels [B, S, A] as little as possible so that they keep the budgets at the laws [B, S].

        Return the new kernels, and how many of them had to change. Without `remaining`, the limits are those of
        step 0. Continuous actions have no budgets, and are clipped to their box instead.
        """
        if self.box is not None:
            return self.box.clipped(kernels)
        if self.budgets is None:
            return kernels, 0
        kernels = np.array(kernels, order="C")  # A copy, which C++ changes in place.
        if remaining is None:
            remaining = self.remaining_budgets(np.zeros(len(laws), np.int64))
        n_changed = self.rules_in(remaining).cut_back(_laws_of_present_agents(laws, remaining), kernels)
        return kernels, n_changed

    def project(self, laws: Floats, logits: Floats, remaining: RemainingBudgets | None) -> Floats:
        """Return the kernels [B, S, A] that keep the rules and are nearest to the softmax of logits [B, groups, A].

        Nearness is relative entropy, weighted by the laws [B, S]. The result is softmax(logits - Σ price · usage),
        with the least price for each budget at which all budgets are kept.
        """
        return self.rules_in(remaining).project(_laws_of_present_agents(laws, remaining), logits)

    def restricted(self, scores: Floats) -> Floats:
        """Return scores [..., S, A] with -inf for forbidden actions, and each group's rows set to its first state's."""
        if self.observed is not None:
            scores = scores.take(self.representatives[self.observed], axis=-2)
        return scores if self.allowed is None else np.where(self.allowed, scores, -np.inf)

    def random_kernels(self, count: int, rng: np.random.Generator) -> Floats:
        """Return random kernels [count, S, A] that respect the allowed actions and groups, but not the budgets."""
        shape = (count, *self.kernel_shape)
        if self.box is not None:
            return self.box.from_unit(rng.uniform(-1, 1, shape))
        return softmax(self.restricted(rng.standard_normal(shape)))

    def for_users(self, kernels: Floats) -> Floats:
        """Return kernels [..., S, A] as users see them: without the last axis if a continuous action is a number."""
        return kernels if self.box is None else self.box.for_users(kernels)

    # Checking what users pass. `name` is what an error message calls the value.

    def as_kernels(self, name: str, value: object) -> Floats:
        """Return a user's kernel [S, A], or batch of kernels [B, S, A], as a checked array."""
        if self.box is not None:
            axes = [Axis("bin", self.states)]
            if self.box.has_vector_actions:
                axes.append(Axis("component"))
            return self.box.read(name, by_names(name, value, axes), len(self.states), "bin")
        ordered = by_names(name, value, pair_axes(self.states, self.actions), probabilities=True)
        kernels = as_floats(name, ordered)
        if kernels.ndim not in (2, 3) or kernels.shape[-2:] != self.kernel_shape:
            size = "{}, {}".format(*self.kernel_shape)
            raise ValueError(
                f"{name} must have shape ({size}) or (B, {size}), a chance per state and action, not {kernels.shape}"
            )
        kernels = normalised(kernels, lambda index: f"the row of {name} for state {self.states[index[-1]]!r}")
        self.check_rules(name, kernels)
        return kernels

    def check_rules(self, name: str, kernels: Floats) -> None:
        """Raise an error if a kernel takes a forbidden action, or has different rows within a group of states."""
        if self.allowed is not None:
            takes_forbidden = (kernels > 0) & ~self.allowed
            if takes_forbidden.any():
                index = tuple(np.argwhere(takes_forbidden)[0])
                state, action = index[-2:]
                raise ValueError(
                    f"{name} takes the action {self.actions[action]!r} in state {self.states[state]!r} with chance "
                    f"{kernels[index]:.3g}, and allowed= forbids that"
                )
        if self.observed is not None:
            representative_of = self.representatives[self.observed]
            differs = np.abs(kernels - kernels.take(representative_of, axis=-2)) > PROBABILITY_ROUNDING
            if differs.any():
                state = np.argwhere(differs)[0][-2]
                raise ValueError(
                    f"{name} gives the states {self.states[representative_of[state]]!r} and {self.states[state]!r} "
                    "different rows, and observed= says that the planner cannot tell them apart"
                )

    def only_first_regime(self) -> int:
        """Return the first regime, for a user who has named none. Raise an error if it is random."""
        if self.initial_regime is None:
            raise ValueError(
                f"regime is needed, as the first one is random: give the present one, from 0 to {self.n_regimes - 1}"
            )
        return self.initial_regime

    def as_step(self, t: object) -> int:
        """Return a user's `t` as an integer. Raise an error if it is negative, or not before the horizon."""
        if self.horizon is None:
            return as_count("t", t, low=0)
        return as_count("t", t, low=0, high=self.horizon - 1)

    def as_regime(self, regime: object) -> int:
        """Return the index of a user's present regime. None means the initial one, and is refused if that is random."""
        if regime is None:
            return self.only_first_regime()
        if not self.has_regimes:
            return as_count("regime (the problem has none)", regime, low=0, high=0)
        return as_count("regime", regime, low=0, high=self.n_regimes - 1)

    def as_spent(self, spent: ArrayLike | None, t: Ints) -> Floats | None:
        """Return a user's `spent=` as an array [B, stocks], or None if the problem has no stock.

        It may be left out only if every population is at step 0, when nothing has been spent.
        """
        if self.budgets is None or not self.n_stocks:
            if spent is not None and np.size(spent):
                raise ValueError("spent is given, but the problem has no stock; leave it out")
            return None
        stock_names = [self.budgets.names[stock] for stock in self.budgets.stocks]
        listed_names = ", ".join(map(repr, stock_names))
        name = f"spent (of {listed_names})"
        if spent is not None:
            # `by_state` puts a dict in the order of any list of names, here that of the stocks.
            amounts = np.atleast_1d(as_finite(name, by_state(name, spent, stock_names)))
        elif t.any():
            raise ValueError(
                f"spent is needed after step 0: give what all earlier steps have used of {listed_names}, per head"
            )
        else:
            amounts = np.zeros(len(stock_names))
        if amounts.min(initial=0) < 0:
            raise ValueError(f"{name} must be at least 0, not {amounts.min():g}")
        return per_item(name, amounts, len(t), (len(stock_names),))

    def as_situation(
        self, mu: ArrayLike, t: ArrayLike, regime: ArrayLike | None, *, terminal: bool = False
    ) -> tuple[Floats, Ints, Ints, bool]:
        """Return a user's arguments as laws [B, S], steps [B] and regimes [B], and whether `mu` was a single law.

        Without a horizon every step is returned as 0, and without Markov noise every regime. With `terminal`, `t` may
        also be the horizon itself, at which there is a value but no action.
        """
        law_or_laws = as_laws("mu", mu, self.states)
        laws = np.atleast_2d(law_or_laws)
        steps = regimes = np.zeros(len(laws), np.int64)
        if self.horizon is not None:
            n_valid_steps = self.horizon + 1 if terminal else self.horizon
            steps = per_item(
                "t", as_indices(f"t (the horizon is {self.horizon})", t, n_valid_steps), len(laws)
            )
        if self.has_regimes:
            if regime is None:
                regime = self.only_first_regime()
            regimes = per_item("regime", as_indices("regime", regime, self.n_regimes), len(laws))
        return laws, steps, regimes, law_or_laws.ndim == 1
