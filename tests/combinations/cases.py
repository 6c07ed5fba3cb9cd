"""A small random model for a mix of options: as plain arrays and functions, and as mfrl is given it.

The stored costs are for these very numbers. A test notices if they change.
"""

import dataclasses
import functools
import warnings

import numpy as np
from scipy import sparse

import mfrl
from combinations import plain

CAP_RISK = 0.1


class Case:
    """The functions take a batch of laws, values of the noise and steps, whatever the mix tells mfrl.

    Every action but the first uses one unit of the budget. Limits are multiples of 1/6, which whole agents can meet.
    """

    def __init__(self, mix, seed):
        self.mix, self.seed = mix, seed
        self.is_random = mix["noise"] != "none" or mix["n_agents"] is not None
        rng = np.random.default_rng(seed)
        self._draw_spaces(rng)
        self._draw_objective(rng)
        self._draw_noise(rng)
        self._draw_transition(rng)
        self._draw_costs(rng)
        self._fitted_transition = None

    def _draw_spaces(self, rng):
        n_states = self.mix["states"]
        n_actions = 3 if self.mix["allowed"] or n_states == 2 else 2
        states = np.arange(n_states)
        self.labels = states // 2 * 2 if self.mix["observed"] else states
        self.allowed = np.ones((n_states, n_actions), bool)
        if self.mix["allowed"]:
            self.allowed[:, 2] = self.labels % 3 == 2
        odds = rng.random((self.mix["starts"], n_states)) ** 3
        odds[1:2, 0] = 0  # One start lies on an edge of the simplex.
        self.starts = odds / odds.sum(axis=1, keepdims=True)
        self.cap_weights = (states % 3 == 0).astype(float)
        # The functions see the law through this load, among other things.
        by_state = np.outer(states % 2, np.ones(n_actions))
        self._load_weights = (by_state + (np.arange(n_actions) > 0)) / 2

    def _draw_objective(self, rng):
        length, patience = rng.random(2)
        self.horizon = 3 + int(5 * length) if self.mix["objective"] == "horizon" else None
        if self.mix["objective"] == "average":
            self.discount = "average"
        elif self.horizon:
            self.discount = 1.0 if patience < 0.5 else 0.9
        else:
            self.discount = 0.7 if patience < 0.5 else 0.85
        self.limits_by_step = np.floor(4 * rng.random(self.horizon or 1)) / 6

    def _draw_noise(self, rng):
        count = 2 + int(2 * rng.random())
        self.noise_values = np.linspace(-0.6, 0.8, count)
        self.variance = 0.25
        odds = 0.1 + rng.random((count + 1, count)) + 2 * np.eye(count + 1, count)
        probabilities = odds / odds.sum(axis=1, keepdims=True)
        self.regime_matrix, self.noise_probabilities = probabilities[:-1], probabilities[-1]
        is_random = self.mix["noise"] == "random first regime"
        self.first_regime = self.noise_probabilities if is_random else np.eye(count)[-1]

    def _draw_transition(self, rng):
        n_states, n_actions = self.allowed.shape
        shape = (n_states, n_actions, 3)
        self.successors = (n_states * rng.random(shape)).astype(int)
        self.successors[:, :, 0] = (np.arange(n_states)[:, None] + 1) % n_states  # All states are reached.
        self._logits, self._noise_slopes, self._time_slopes, self._load_slopes = rng.uniform(
            -1.5, 1.5, (4, *shape)
        )

    def _draw_costs(self, rng):
        n_states, n_actions = self.allowed.shape
        self._action_prices = 0.3 * rng.random(n_actions) * (np.arange(n_actions) > 0)
        self._fixed_costs = 2 * rng.random((n_states, 1)) + self._action_prices
        self._final_costs = 2 * rng.random(n_states)
        self._demand = 2 * rng.random(n_states) / n_states
        self._has_fares, is_attracted = rng.random(2) < 0.5
        self._crowding = -0.7 if is_attracted and not self.mix["convex"] else 1.5

    def _load(self, law):
        if law.ndim == 3:
            return (law * self._load_weights).sum(axis=(1, 2))
        return law @ (2 * self._load_weights[:, 0])

    def successor_probabilities(self, law, z, t):
        """Return the probabilities [B, S, A, K] of the `successors`."""
        logits = self._logits[None].repeat(len(law), axis=0)
        if self.mix["transition"] != "array":
            logits += np.multiply.outer(z, self._noise_slopes)
            if self.mix["time_dependent"]:
                logits += np.multiply.outer(np.sin(t), self._time_slopes)
        if self.mix["transition"] == "of the law":
            logits += np.multiply.outer(3 * self._load(law) - 1.5, self._load_slopes)
        odds = np.exp(logits)
        return odds / (odds @ np.ones((3, 1)))

    def transition(self, law, z, t):
        """Return the probabilities [B, S, A, S] of the next states. In a fitted case they are those of the fit."""
        if self._fitted_transition is not None:
            return self._fitted_transition(law, z)
        return _dense(self.successor_probabilities(law, z, t), self.successors)

    def cost(self, law, z, t):
        """Return an agent's costs [B, S, A]. The population's cost is convex, unless crowding attracts."""
        costs = self._fixed_costs[None].repeat(len(law), axis=0)
        if self.mix["cost"] == "array":
            return costs
        mu = law.sum(axis=2) if law.ndim == 3 else law
        season = np.cos(t) if self.mix["time_dependent"] else 0
        costs += np.multiply.outer(z + season, self._action_prices)[:, None]
        if self.mix["cost"] == "smooth":
            return costs + self._crowding * mu[:, :, None] + self._load(law)[:, None, None] ** 2
        if self._has_fares:
            return costs - (self._demand / np.maximum(mu, self._demand))[:, :, None]
        return costs + 4 * np.maximum(self._load(law) - 0.35, 0)[:, None, None]

    def terminal_cost(self, mu):
        """Return an agent's costs [B, S] at the horizon."""
        if self.mix["terminal_cost"] == "none":
            return np.zeros(mu.shape)
        crowding = mu if self.mix["terminal_cost"] == "function" else np.zeros(mu.shape)
        return self._final_costs + crowding

    def budget_left(self, t, spent):
        """Return the largest share of agents who may use the budget in step t."""
        if self.mix["budget"] == "stock":
            return np.maximum(5 / 6 - spent, 0)
        if self.mix["budget"] == "by step":
            return self.limits_by_step[t]
        return 1.0 if self.mix["budget"] == "none" else 1 / 3

    def path_starts(self, paths):
        """Return a start for each of about that many paths, or each start once if nothing is random."""
        return np.tile(self.starts, (-(-paths // len(self.starts)) if self.is_random else 1, 1))

    @functools.cached_property
    def cap_limit(self):
        """A limit that the safest of the simple policies keeps, with a little to spare."""
        kernels = plain.simple_kernels(self, 12)
        runs = plain.simulate_each(self, kernels, self.path_starts(100), 0, self.mix["n_agents"])
        return round(min(run.loads.max() for run in runs) + 0.03, 2)

    @functools.cached_property
    def model(self):
        """The model as mfrl has it."""
        stated = self._stated()
        return self._fit(stated) if self.mix["fitted"] else stated

    def _stated(self, **changes):
        return mfrl.FiniteModel(*self.allowed.shape, **self._functions(), **self._options() | changes)

    def _options(self):
        """Return the model's keyword arguments. Those at their defaults are left out, for older releases' sake."""
        options = {"discount": self.discount, "horizon": self.horizon, "starts": self.starts}
        options |= {name: self.mix[name] for name in ("interaction", "time_dependent", "batched", "convex")}
        options["common_noise"] = self._common_noise()
        if self.mix["layout"] == "successors":
            options["successors"] = self.successors
        if self.mix["observed"]:
            options["observed"] = self.labels
        if self.mix["allowed"]:
            options["allowed"] = self.allowed
        if self.mix["budget"] != "none":
            options["budgets"] = [self._budget()]
        if self.mix["cap"]:
            options["caps"] = [mfrl.Cap(self.cap_weights, self.cap_limit, risk=CAP_RISK)]
        return options

    def _common_noise(self):
        match self.mix["noise"]:
            case "iid":
                return mfrl.IIDNoise(self.noise_values, self.noise_probabilities)
            case "gaussian":
                return mfrl.GaussianNoise(self.variance)
            case "regimes":
                return mfrl.MarkovNoise(self.noise_values, self.regime_matrix, len(self.noise_values) - 1)
            case "random first regime":
                return mfrl.MarkovNoise(self.noise_values, self.regime_matrix, self.first_regime)
        return None

    def _budget(self):
        usage = (np.arange(self.allowed.shape[1]) > 0).astype(float)
        if self.mix["budget"] == "stock":
            return mfrl.Budget(usage, self.budget_left(0, 0), over="horizon")
        if self.mix["budget"] == "by step":
            return mfrl.Budget(usage, self.limits_by_step)
        return mfrl.Budget(usage, self.budget_left(0, 0), exact=self.mix["budget"] == "exact")

    def _functions(self):
        """Return the transition and the costs in the forms that the mix asks for."""
        has_successors = self.mix["layout"] == "successors"
        transition = self.successor_probabilities if has_successors else self.transition
        functions = {
            "transition": self._as_users_write(transition, self.mix["transition"] == "array"),
            "cost": self._as_users_write(self.cost, self.mix["cost"] == "array"),
        }
        if self.mix["layout"] == "sparse":
            functions["transition"] = _as_sparse(functions["transition"])
        if self.mix["terminal_cost"] == "array":
            functions["terminal_cost"] = self._final_costs
        elif self.mix["terminal_cost"] == "function":
            functions["terminal_cost"] = self.terminal_cost
        return functions

    def _as_users_write(self, function, is_array):
        """Return an array, or a function of a batch or of one law. A forbidden action's results are NaN."""

        def of_a_batch(law, z, t=None):
            if self.mix["noise"] == "none":
                z = np.zeros(len(law))
            results = function(law, z, t)
            if self.mix["allowed"]:
                results[:, ~self.allowed] = np.nan
            return results

        def of_one_law(law, z, t=None):
            return of_a_batch(law[None], np.array([z]), np.array([t]))[0]

        if is_array:
            return of_one_law(self.starts[0], 0.0)
        return of_a_batch if self.mix["batched"] else of_one_law

    def _fit(self, stated):
        """Return the model fitted to a log of its own agents. The plain simulator then follows the fit too."""
        uniform = self.allowed / self.allowed.sum(axis=1, keepdims=True)
        with warnings.catch_warnings(action="ignore"):  # They are about the log, which is not on trial here.
            log = mfrl.simulate_agents(
                self._stated(caps=()),
                uniform,
                self.starts[0],
                n_agents=600,
                horizon=self.horizon or 8,
                episodes=4,
                seed=0,
            )
            fitted = mfrl.fit(stated, log, coupled=self.mix["transition"] == "of the law", seed=0)
        self._fitted_transition = functools.partial(_transition_of, fitted, self.allowed)
        return fitted


def _dense(probabilities, successors):
    leads_to = np.eye(len(successors))[successors]
    dense = (probabilities.transpose(1, 2, 0, 3) @ leads_to).transpose(2, 0, 1, 3)
    return np.minimum(dense, 1, order="C")  # A sum of repeats may round to over 1.


def _as_sparse(transition):
    if callable(transition):
        return lambda *arguments: _as_sparse(transition(*arguments))
    rows = np.where(transition > 0, transition, 0).reshape(-1, transition.shape[-1])  # NaN is left out too.
    return sparse.coo_array(rows)


def _transition_of(fitted, allowed, law, z):
    """Return a fitted model's transition as a dense array. A forbidden action stays in the first state."""
    if not callable(fitted.transition):
        dense = np.tile(fitted.transition.toarray().reshape(*allowed.shape, -1), (len(law), 1, 1, 1))
    else:
        batched = dataclasses.replace(fitted.transition, batched=True)
        dense = _dense(batched(law, z), fitted.successors)
    dense[:, ~allowed] = np.eye(len(allowed))[0]
    return dense / dense.sum(axis=3, keepdims=True)


def as_plain_policy(case, policy):
    """Return one of mfrl's policies in the form that the plain simulator takes."""

    def plain_policy(mu, t, regimes, spent):
        stock = {"spent": spent[:, None]} if case.mix["budget"] == "stock" else {}
        return policy(mu, t=t, regime=regimes, **stock)

    return plain_policy
