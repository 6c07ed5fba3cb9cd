"""The function that planning minimises: from a kernel for each step, to their flow, its cost and its gradient.

A `ControlProblem` defines that function, by a model, a starting law and a scenario. A `Plan` is its value at some
kernels. A plan also gives, on demand, what a search needs in order to improve it or to judge it:

- `gradient`, the result of the backward pass. A *marginal cost* is an agent's own cost plus its externality.
- `response`, the *best response*: the optimal policy of one agent who pays the plan's marginal costs.
- `regrets` and `gap`, which say how much that response would save.

*Limits* are budgets and caps. Under them, a plan's cost includes the penalty of an augmented Lagrangian, whose slope in
each limit is that limit's shadow price.

Arrays are for T steps, B paths (one for each regime), S states, A actions and K limits. A *group* is a set of states
that must act alike. Unless the model says otherwise, each state is a group of its own.

The model's `spec.mask` [S, A] marks the allowed actions, `spec.groups` [S] gives the number of each state's group, and
`spec.representatives` lists the first state of each group.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mfrl._core import native
from mfrl.problems.dynamics.derived import averaged_over_shocks, mean_field
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.solvers.core.derivatives import Derivatives
from mfrl.solvers.core.flow import Flow, forward, require_memory_for_passes
from mfrl.solvers.core.gradient import Gradient, LagrangianTerms, backward, best_response
from mfrl.solvers.core.scenario import Scenario
from mfrl.solvers.core.stationary_tail import StationaryTail, endless_scenario
from mfrl.solvers.optimisers.iterate import FactoredGradient, Simplices
from mfrl.solvers.optimisers.lagrangian import Lagrangian
from mfrl.solvers.planning.limits import Limits
from mfrl.support.checks import Floats
from mfrl.support.logits import LOGIT_OF_ZERO, logits_of

# This share of agents is added to each state when costs are averaged over a group, so that an empty group is not 0 / 0.
_TINY_MASS = 1e-100


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """The problem of choosing a kernel for each step and path, so that the population's cost is least.

    Attributes:
        model: the dynamics and costs of infinitely many agents.
        start: [S], the law at step 0.
        scenario: the number of steps, their weights, each path's noise, and what follows the last step.
    """

    model: ModelDynamics
    start: Floats
    scenario: Scenario

    @staticmethod
    def over(model: ModelDynamics, start: Floats, steps: int) -> "ControlProblem":
        """Return the problem of that many steps, with a path for each regime."""
        require_memory_for_passes(model, steps, model.spec.n_regimes)
        return ControlProblem(model, start, Scenario.by_regime(model, steps))

    @staticmethod
    def endless(model: ModelDynamics, start: Floats, steps: int) -> "ControlProblem":
        """Return the problem of that many steps and a stationary tail, with a path for each regime.

        The tail is one more step, whose kernel is held for ever; see `core/stationary_tail.py`. Any i.i.d. shocks are
        averaged out, and the long-run average is replaced by a discount near 1.
        """
        require_memory_for_passes(model, steps + 1, model.spec.n_regimes)
        discount = model.objective.discounted.discount
        relaxed = averaged_over_shocks(mean_field(model, discount=discount))
        return ControlProblem(relaxed, start, endless_scenario(relaxed, steps))

    @property
    def space(self) -> Simplices:
        """The set of kernels in which an optimiser searches: their axes [T, B], the allowed actions and the groups."""
        return Simplices(self.scenario.discounts.shape, self.model.spec.mask, self.model.spec.groups)

    @cached_property
    def limits(self) -> Limits:
        """The budgets and caps, as one array of K linear constraints."""
        return Limits(self.model.spec, self.scenario)

    @property
    def has_limits(self) -> bool:
        return self.model.spec.budgets is not None or self.model.spec.caps is not None

    def forward(self, kernels: Floats) -> Flow:
        return forward(self.model, kernels, self.start, self.scenario)

    def logits_of(self, kernels: Floats) -> Floats:
        """Return the logits [T, B, groups, A] of kernels [T, B, S, A], in the form that an optimiser takes."""
        return logits_of(kernels.take(self.model.spec.representatives, axis=2))

    def value(self, costate: Floats) -> float:
        """Return the objective that a costate [B, S] at step 0 implies: its mean over the first regimes and states."""
        # `chain` is the regimes' transition matrix, or None without regimes. `first_regimes` are their probabilities.
        first_regimes = np.ones(1) if self.scenario.chain is None else self.model.first_regimes
        total = float(first_regimes @ costate @ self.start)
        # A costate is a sum over the steps, but the average objective is their mean. That does not concern an `endless`
        # problem, whose model always has a discount.
        return total / self.scenario.steps if self.model.objective.is_average else total

    def within_budgets(self, flow: Flow) -> Floats:
        """Return the flow's kernels [T, B, S, A], cut back so that they keep the budgets.

        A cut changes all later laws. So this runs a new forward pass, which cuts each kernel at the law that it meets.
        """
        if self.model.spec.budgets is None:
            return flow.kernels
        cutting_feedback = native.CutBack(self.model.spec.rules, flow.kernels)
        cut_flow = forward(self.model, cutting_feedback, self.start, self.scenario)
        if isinstance(tail := self.scenario.tail, StationaryTail):
            # The last kernel must keep the budgets over the whole future, and not just at the law that it first meets.
            cut_flow.kernels[-1] = tail.within_budgets(cut_flow.laws[-2], flow.kernels[-1])
        return cut_flow.kernels

    def balance(self) -> tuple[Any, Floats]:
        """Return the pair (mixing, source) that says how the laws of the steps are linked, for a linear programme.

        Number the N = T·B laws of all steps and paths along one axis. Let `laws` [N, S] be the laws at which the steps
        begin, and `next_laws` [N, S] those straight after their transitions. Then

            laws = source + mixing @ next_laws

        where `mixing` is a sparse matrix [N, N], and `source` [N, S] holds the starting law.
        """
        from scipy import sparse

        steps, batch = self.scenario.steps, self.scenario.batch
        # Entry [t, r', r] is the probability that the regime in step t was r, given that the next is r'.
        posterior = self.scenario.posterior
        n_laws = steps * batch
        if posterior is None:
            between_regimes = sparse.eye_array(n_laws)
        else:
            # This is block diagonal. Each step's block [B, B] mixes the paths as the regime changes.
            between_regimes = sparse.bsr_array((posterior, np.arange(steps), np.arange(steps + 1))).tocsr()
        to_next_step = sparse.eye_array(n_laws, k=-batch, format="csr")
        mixing = to_next_step @ between_regimes
        is_first_step = np.arange(n_laws) < batch
        source = np.outer(is_first_step, self.start)
        tail = self.scenario.tail
        if not isinstance(tail, StationaryTail):
            return mixing, source

        # In a stationary tail, the last step's laws are means over the whole future. Only a share of each arrives from
        # the step before, and the rest comes from the last step itself.
        n_earlier = n_laws - batch
        fresh_shares = np.r_[np.ones(n_earlier), tail.fresh_shares[:, 0]]
        no_earlier_loops = sparse.coo_array((n_earlier, n_earlier))
        from_itself = sparse.block_diag([no_earlier_loops, sparse.coo_array(tail.onward_shares)])
        mixing = sparse.diags_array(fresh_shares) @ mixing + from_itself
        return mixing, fresh_shares[:, None] * source


@dataclass(frozen=True, eq=False)
class Plan:
    """A kernel for each step of a control problem, with the flow that they lead to.

    Whatever needs a backward pass is computed only when it is first asked for.

    Attributes:
        problem, flow: the problem, and the result of its forward pass under the plan's kernels.
        derivatives: those of the model's functions in the law. With None there is no externality, so the plan is judged
            as selfish agents see it.
        excess: [T, B, K], the usage minus the limit, for each of the problem's limits. It is empty without limits.
        prices: [T, B, K], the shadow prices of the limits. It too is empty without limits.
        penalty: the augmented Lagrangian's penalty, which `cost` includes.
        slopes: [T, B, S, A], the marginal costs, or None to get them from finite differences. They are given at a kink
            of the cost, where differences would be wrong.
    """

    problem: ControlProblem
    flow: Flow
    derivatives: Derivatives | None
    excess: Floats = field(default_factory=lambda: np.zeros(0))
    prices: Floats = field(default_factory=lambda: np.zeros(0))
    penalty: float = 0.0
    slopes: Floats | None = None

    @staticmethod
    def of(
        problem: ControlProblem,
        kernels: Floats,
        derivatives: Derivatives | None,
        lagrangian: Lagrangian | None = None,
    ) -> "Plan":
        """Run the forward pass for kernels [T, B, S, A]. If a `lagrangian` is given, it prices the limits."""
        flow = problem.forward(kernels)
        if lagrangian is None:
            return Plan(problem, flow, derivatives)
        excess = problem.limits.excess(flow)
        prices = lagrangian.prices(excess)
        penalty = np.vdot(problem.limits.weights, lagrangian.penalties(excess, prices))
        return Plan(problem, flow, derivatives, excess, prices, float(penalty))

    @property
    def kernels(self) -> Floats:
        return self.flow.kernels

    @property
    def cost(self) -> float:
        """The number that a search minimises: the flow's true cost, plus any penalty for the limits."""
        return self.flow.cost + self.penalty

    @property
    def weights(self) -> Floats:
        """The weight of each step and path in the objective, with shape [T, B]."""
        return self.flow.scenario.weights[:-1]

    @property
    def laws(self) -> Floats:
        """The laws at which the steps begin, with shape [T, B, S]."""
        return self.flow.laws[:-1]

    @property
    def trusted_steps(self) -> int:
        """The number of steps for which the plan may be followed.

        With a horizon, that is all of them. Without one, the last third is distorted by the plan's artificial end.
        """
        if horizon := self.problem.model.horizon:
            return horizon
        return max(1, 2 * len(self.kernels) // 3)

    @cached_property
    def lagrangian_terms(self) -> LagrangianTerms | None:
        """What the prices of the limits add to an agent's costs, or None without limits."""
        if not self.prices.size:
            return None
        return LagrangianTerms(*self.problem.limits.lagrangian_terms(self.prices))

    @property
    def terminal_lagrangian_terms(self) -> Floats | float:
        """What the prices of the caps add to the terminal cost, with shape [B, S]."""
        return 0.0 if self.lagrangian_terms is None else self.lagrangian_terms.terminal

    @cached_property
    def gradient(self) -> Gradient:
        """The result of the backward pass: the externality, the Hamiltonian and the costate."""
        externality = None if self.slopes is None else self._externality_of(self.slopes)
        return backward(self.flow, self.derivatives, self.lagrangian_terms, externality)

    def _externality_of(self, slopes: Floats) -> Floats:
        """Return the externality that the marginal costs `slopes` imply, shifted to have the mean 0 in each step.

        Its shape is [T, B, S], or [T, B, S, A] for a model that takes the joint law.
        """
        flow = self.flow
        # The slopes come from `cutting_planes.py`, so they exceed an agent's own costs by an amount that depends only
        # on the state. The maximum just picks that amount from an allowed action.
        differences = np.where(flow.model.spec.mask, slopes - flow.costs, -np.inf)
        externality = differences.max(axis=3, keepdims=True)
        externality -= (self.laws[..., None] * externality).sum(axis=2, keepdims=True)
        # A model whose functions take the joint law needs an externality for each action.
        if flow.model.functions.joint:
            return np.array(np.broadcast_to(externality, flow.costs.shape), order="C")
        return np.array(externality[..., 0], order="C")

    @property
    def slope(self) -> FactoredGradient:
        """The gradient, in the form that the optimisers take."""
        return FactoredGradient(self.weights, self.laws, self.gradient.hamiltonian)

    @cached_property
    def response(self) -> Gradient:
        """One agent's best response to the marginal costs. Its Hamiltonian is a Q function, and its costate a value."""
        # Selfish agents pay only their own costs, so they need no `gradient`.
        if self.derivatives is None:
            return best_response(self.flow, self.flow.costs, self.flow.terminal_costs)
        gradient = self.gradient
        return best_response(self.flow, gradient.costs, gradient.costate[-1], gradient.externality)

    @property
    def regrets(self) -> Floats:
        """How much more each action costs than the best one in its state, with shape [T, B, S, A].

        The costs assume that the best actions are taken in all later steps. But if some states must act alike, no
        Bellman equation gives those. Then they assume the plan's own later actions, and are averaged over each group.
        """
        spec = self.problem.model.spec
        if len(spec.representatives) == len(spec.states):
            return self.response.hamiltonian - self.response.costate[:-1, :, :, None]
        costs = self.pooled(self.gradient.hamiltonian).take(spec.groups, axis=2)
        least_costs = np.where(spec.mask, costs, np.inf).min(axis=3, keepdims=True)
        return np.asarray(costs - least_costs)

    @cached_property
    def gap(self) -> float:
        """The Frank-Wolfe gap: how much the best response would save, to first order. It is 0 at a local optimum.

        For selfish agents it is the exploitability. It is computed as a sum of regrets, because the difference of two
        large costs would lose digits.
        """
        mean_regrets = np.einsum("tbsa,tbsa->tbs", self.kernels, self.regrets)
        return float(np.einsum("tb,tbs,tbs->", self.weights, self.laws, mean_regrets))

    def best_logits(self) -> Floats:
        """Return the logits [T, B, groups, A] of the best response: 0 for the best action, and -1000 for the others."""
        spec = self.problem.model.spec
        regrets = np.where(spec.mask, self.regrets, np.inf).take(spec.representatives, axis=2)
        best_actions = regrets.argmin(axis=3)
        is_best = best_actions[..., None] == np.arange(len(spec.actions))
        return np.where(is_best, 0, LOGIT_OF_ZERO)

    def by_group(self, values: Floats) -> Floats:
        """Sum values [T, B, S, ...] over the states of each group, which gives [T, B, groups, ...]."""
        spec = self.problem.model.spec
        # Only a model that says what the planner observes has groups of several states.
        if spec.observed is None:
            return values
        sorted_by_group = values.take(np.argsort(spec.groups, kind="stable"), axis=2)
        group_sizes = np.bincount(spec.groups)
        group_starts = np.r_[0, group_sizes.cumsum()[:-1]]
        return np.add.reduceat(sorted_by_group, group_starts, axis=2)

    def pooled(self, costs: Floats) -> Floats:
        """Average costs [T, B, S, A] over the agents of each group, which gives [T, B, groups, A].

        In a group without agents, all states count equally.
        """
        masses = self.laws[..., None] + _TINY_MASS
        return self.by_group(masses * costs) / self.by_group(masses)


def flow_of_one_step(model: ModelDynamics, law: Floats, kernel: Floats) -> Flow:
    """Return the flow of a single step from a law [S] under a kernel [S, A], in a model without common noise."""
    return ControlProblem.over(model, law, steps=1).forward(kernel[None, None])
