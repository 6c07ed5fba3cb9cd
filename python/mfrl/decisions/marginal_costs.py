"""What the population pays, from now on, for one more agent in each state who takes each action under a given policy.

That *marginal cost* H is the Hamiltonian of Pontryagin's principle; see `solvers/core/gradient.py`. The policy is
simulated, and H is then found backwards along its flow:

    H[t, s, a]    = cost + externality + discount · Σ P(s' | s, a) costate[t + 1, s']
    costate[t, s] = Σ_a kernel[t, s, a] (H[t, s, a] + prices[t] · usage[s, a]) + reaction[t, s]

The planner's own backward pass is given its prices. Here only the policy is given, so each step's prices are inferred
from it on the way back; `implied_prices.py` says how, and what a *term* is. The *reaction* is what a feedback policy
adds to the cost by choosing another kernel when one more agent is in a state.

Array axes: T steps, C terms, B paths of the common noise, S states, A actions and M budgets.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfrl._core import native
from mfrl.decisions.implied_prices import deviations, step_prices, term_weights
from mfrl.evaluation.rollout import Rollout, Streams
from mfrl.policies.actor import Actor
from mfrl.policies.observation import ObservationArrays
from mfrl.problems.dynamics.derived import from_step
from mfrl.problems.dynamics.episodes import Episodes
from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.solvers.core.derivatives import Derivatives
from mfrl.solvers.core.differences import points_of
from mfrl.solvers.core.flow import CALL_ENTRIES, flat, forward, require_memory_for_passes
from mfrl.solvers.core.scenario import Scenario
from mfrl.support.checks import Bools, Floats

_KEY = 0  # The paths always have the same random numbers, so an explanation can be repeated.
_BINDING_SLACK = 1e-4  # A limit binds if at most this share of it is left.
_ROUNDING = 1e-9  # It is added to that slack, for a limit of 0.
# Each open price adds a term to every earlier step. Once there are so many, only so many first steps add more.
_MANY_OPEN_PRICES = 100

_EMPTY = 1e-9  # A state with a smaller share counts as empty.
_TRACE = 1e-6  # To see what the policy would do with an agent there, it is shown this share.

_PROBE_LENGTH = 1e-5  # A policy's reaction is measured by moving this share of the agents, or of a stock.
# A change of the kernel is a jump, and has no slope, if a probe of twice the length gives a slope that differs so much.
_JUMP_TOLERANCE = 0.25


@dataclass(frozen=True)
class Situation:
    """Where a population stands: its law [S], the step, the regime, and the use [1, stocks] of any stocks so far."""

    law: Floats
    t: int
    regime: int
    spent: Floats | None


class MarginalCosts(NamedTuple):
    """The first step's kernel [S, A], its marginal costs [S, A] without that step's prices, and those prices [M]."""

    kernel: Floats
    costs: Floats
    prices: Floats


def simulate_marginal_costs(
    model: ModelDynamics, actor: Actor, situation: Situation, steps: int, n_paths: int, *, reacts: bool
) -> MarginalCosts:
    """Return what one more agent costs under each action, over `steps` steps and averaged over `n_paths` paths.

    `reacts` says whether the policy's kernel changes smoothly with the law, so that its reaction must be counted.
    """
    require_memory_for_passes(model, steps, n_paths)
    return _BackwardPass(model, actor, situation, steps, n_paths, reacts).run()


class _BackwardPass:
    """Simulates a policy, and then computes the marginal costs along its path from the last step to the first."""

    def __init__(
        self, model: ModelDynamics, actor: Actor, situation: Situation, steps: int, n_paths: int, reacts: bool
    ) -> None:
        self._spec = model.spec
        self._actor = actor
        self._reacts = reacts
        # Open prices differ between paths. A policy that reacts pays for its limits through that reaction.
        self._finds_open_prices = n_paths == 1 and not reacts
        self._observations, kernels, z = _simulate(model, actor, situation, steps, n_paths)
        from_now = from_step(model, situation.t, used=None)
        self._flow = forward(from_now, kernels, situation.law, Scenario.known(from_now, steps, z, n_paths))
        self._derivatives = Derivatives(from_now)

    def run(self) -> MarginalCosts:
        """Return the marginal costs of the first step, by working backwards from the last."""
        flow, spec = self._flow, self._spec
        own_costs = self._costs_with_externality()
        usage = np.empty((0, *spec.kernel_shape)) if spec.budgets is None else spec.budgets.usage
        last_costate = flow.scenario.tail.costate(flow, flow.terminal_costs, own_costs[-1], self._derivatives)
        costates = last_costate[None]
        prices = np.zeros((1, flow.scenario.batch, len(usage)))
        # These are the discounted sums, over the later steps, of the terms' covariances within the states.
        covariances = np.zeros((1, 1))

        for step in reversed(range(flow.scenario.steps)):
            laws, kernels = flow.laws[step], flow.kernels[step]
            cap_weights = self._binding_caps(step, len(costates))
            costates = _with_terms(costates, cap_weights)
            prices = _with_terms(prices, np.zeros((len(cap_weights), len(usage))))
            costs = spec.discount * self._costs_of_next_state(step, costates)
            costs[0] += own_costs[step]
            if spec.budgets is not None:
                costs, prices = self._price_the_budgets(step, costs, later_prices=prices)

            priced_costs = costs + np.tensordot(prices, usage, 1)
            costates = (kernels * priced_costs).sum(axis=3)
            if len(costs) > 1:
                residuals = deviations(spec, laws, kernels, priced_costs)[0]
                n_new_terms = len(costs) - len(covariances)  # They played no part in the later steps.
                covariances = spec.discount * np.pad(covariances, (0, n_new_terms)) + residuals @ residuals.T
            if self._reacts and step > 0:
                to_the_law, to_the_stocks = self._reactions(step, priced_costs[0])
                costates[0] += to_the_law
                if spec.budgets is not None:
                    prices[0][:, spec.budgets.stocks] += to_the_stocks

        weights = term_weights(covariances)
        return MarginalCosts(
            kernel=flow.kernels[0].mean(axis=0),
            costs=np.tensordot(weights, costs, 1).mean(axis=0),
            prices=np.tensordot(weights, prices, 1).mean(axis=0),
        )

    def _opens_prices(self, step: int, n_terms: int) -> bool:
        """Return whether an undetermined price in this step gets an unknown of its own, given `n_terms` so far.

        Each unknown slows the pass. Early steps matter most, and always get one.
        """
        return self._finds_open_prices and (step < _MANY_OPEN_PRICES or n_terms < _MANY_OPEN_PRICES)

    def _price_the_budgets(self, step: int, costs: Floats, later_prices: Floats) -> tuple[Floats, Floats]:
        """Infer the budgets' prices in this step, and return the costs [C, B, S, A] and those prices [C, B, M].

        Both get a new term for each price that this step leaves undetermined.
        """
        spec, flow = self._spec, self._flow
        assert spec.budgets is not None
        binds = self._binding_budgets(step)
        # A stock keeps its price, in the money of this step. A budget that binds tries that of the next step.
        first_guess = np.where(
            spec.budgets.is_stock, spec.discount * later_prices, np.where(binds, later_prices, 0)
        )
        prices, open_directions = step_prices(
            spec, flow.laws[step], flow.kernels[step], costs, binds, first_guess
        )
        if not self._opens_prices(step, len(costs)):
            return costs, prices
        no_costs = np.zeros((len(open_directions), *spec.kernel_shape))
        return _with_terms(costs, no_costs), _with_terms(prices, open_directions)

    def _costs_with_externality(self) -> Floats:
        """Return what an agent pays in each step, plus what it adds to the others' costs in that step, [T, B, S, A]."""
        flow = self._flow
        if not callable(flow.model.functions.cost):
            return flow.costs
        # The reshape gives an externality by state an axis for the actions.
        return flow.costs + self._derivatives.of_costs(flow).reshape(*flow.costs.shape[:3], -1)

    def _costs_of_next_state(self, step: int, costates: Floats) -> Floats:
        """Return the expected next costate [C, B, S, A], plus what an agent adds to it by changing others' moves."""
        flow = self._flow
        transitions = flow.transitions(step, step + 1)
        costs = np.stack(
            [native.expect(costate, transitions, len(self._spec.actions)) for costate in costates]
        )
        if flow.transitions_depend_on_law:
            n_terms, n_paths, n_states = costates.shape
            points = points_of(flow, step, step + 1).select(np.tile(np.arange(n_paths), n_terms))
            externality = self._derivatives.transition(points._replace(values=costates.reshape(-1, n_states)))
            costs += externality.reshape(*costates.shape, -1)
        return costs

    def _binding_budgets(self, step: int) -> Bools:
        """Return which budgets are used up in this step, [B, M]. A stock is so only in the step in which it ends."""
        budgets = self._spec.budgets
        assert budgets is not None
        observation = self._observations[step]
        remaining = self._spec.remaining_budgets(observation.t, observation.spent)
        limits = budgets.limits if remaining is None else remaining.limits
        slack = _ROUNDING + _BINDING_SLACK * np.abs(budgets.limits).max(axis=0)
        is_used_up = budgets.use(self._flow.laws[step], self._flow.kernels[step]) >= limits - slack
        return np.asarray(is_used_up & ~(budgets.is_stock & (limits <= slack)))

    def _binding_caps(self, step: int, n_terms: int) -> Floats:
        """Return the weights [n, S] of the caps at whose limit the law stands after this step."""
        caps = self._spec.caps
        if caps is None or not self._opens_prices(step, n_terms):
            return np.empty((0, len(self._spec.states)))
        is_at_limit = np.abs(caps.excess(self._flow.laws[step + 1, 0])) <= _BINDING_SLACK
        return np.asarray(caps.weights[is_at_limit])

    def _reactions(self, step: int, priced_costs: Floats) -> tuple[Floats, Floats]:
        """Return the cost of the policy's reaction to one more agent [B, S], and to a unit spent [B, stocks]."""
        n_states = len(self._spec.states)
        n_probes = n_states + self._spec.n_stocks
        kernels = self._flow.kernels[step]
        weighted_costs = self._flow.laws[step, :, :, None] * priced_costs
        reactions = np.empty((len(kernels), n_probes))
        paths_per_call = max(1, CALL_ENTRIES // (n_probes * self._spec.mask.size))
        for first in range(0, len(kernels), paths_per_call):
            paths = slice(first, first + paths_per_call)
            slopes, longer_slopes = (
                (self._probed_kernels(step, paths, length) - kernels[paths, None]) / length
                for length in (_PROBE_LENGTH, 2 * _PROBE_LENGTH)
            )
            has_agents = self._flow.laws[step, paths, None, :, None] >= _EMPTY
            disagreement = np.abs(slopes - longer_slopes).max(axis=(2, 3), where=has_agents, initial=0)
            is_smooth = disagreement <= _JUMP_TOLERANCE * np.abs(slopes).max(
                axis=(2, 3), where=has_agents, initial=0
            )
            reactions[paths] = np.where(
                is_smooth, np.einsum("bpsa,bsa->bp", slopes, weighted_costs[paths]), 0
            )
        return reactions[:, :n_states], reactions[:, n_states:]

    def _probed_kernels(self, step: int, paths: slice, length: float) -> Floats:
        """Return the policy's kernels [paths, probes, S, A] after small changes to its input, for finite differences.

        The first probes move the law towards each state, and the others have more of each stock spent.
        """
        seen = self._observations[step]
        n_states = len(self._spec.states)
        probes = length * np.eye(n_states + self._spec.n_stocks)
        of_the_law = probes[:, :n_states]
        laws = (1 - of_the_law.sum(axis=1, keepdims=True)) * seen.laws[paths, None] + of_the_law
        spent = None
        if seen.spent is not None and (budgets := self._spec.budgets) is not None:
            spent = flat(seen.spent[paths, None] + probes[:, n_states:] * budgets.scales[budgets.stocks])
        times, noise = seen.t[paths].repeat(len(probes)), seen.noise[paths].repeat(len(probes), axis=0)
        # A policy that reacts is not random, and draws nothing from the generator.
        kernels = self._actor.act(
            ObservationArrays(flat(laws), times, noise, spent=spent), np.random.default_rng(_KEY)
        )
        return kernels.reshape(*laws.shape[:2], *self._spec.kernel_shape)


def _simulate(
    model: ModelDynamics, actor: Actor, situation: Situation, steps: int, n_paths: int
) -> tuple[list[ObservationArrays], Floats, Floats | None]:
    """Run the policy. Return what it saw in each step, and its kernels and the noise as [T, B, ...]."""
    streams = Streams.of(_KEY, 0)
    laws = np.tile(situation.law, (n_paths, 1))
    times, regimes = np.full(n_paths, situation.t), np.full(n_paths, situation.regime)
    episodes = Episodes.start(model, laws, streams.noise, times, regimes)
    if situation.spent is not None:
        episodes.spent = situation.spent.repeat(n_paths, axis=0)

    observations, kernels, noise = [], [], []
    spent = episodes.spent
    for step in Rollout(episodes, actor, streams).steps(steps):
        observations.append(ObservationArrays(step.before, step.t, step.draws, spent=spent))
        # The first step's kernel is reported as it is, and no marginal cost of that step depends on it.
        is_first = step.number == 0
        kernels.append(
            step.kernels if is_first else _with_rows_for_empty_states(actor, observations[-1], step.kernels)
        )
        noise.append(step.z)
        spent = step.after.spent
    return observations, np.array(kernels), None if model.noise is None else np.array(noise)


def _with_rows_for_empty_states(actor: Actor, seen: ObservationArrays, kernels: Floats) -> Floats:
    """Return the kernels [B, S, A], in which each empty state has the row that it would get with a few agents in it.

    A policy may give an empty state any row at no cost. But one more agent who comes there makes it matter.
    """
    is_empty = seen.laws < _EMPTY
    if not is_empty.any():
        return kernels
    laws = seen.laws + _TRACE * is_empty
    with_traces = replace(seen, laws=laws / laws.sum(axis=1, keepdims=True))
    return np.where(is_empty[:, :, None], actor.act(with_traces, np.random.default_rng(_KEY)), kernels)


def _with_terms(terms: Floats, new_rows: Floats) -> Floats:
    """Return an array [C, B, ...] with a further term for each of the `new_rows` [n, ...], the same on all paths."""
    if not len(new_rows):
        return terms
    return np.concatenate([terms, new_rows[:, None].repeat(terms.shape[1], axis=1)])
