"""The comparisons. A check takes a `Trial`, and asserts. `when` says which cases it can judge."""

import warnings
from functools import cached_property

import numpy as np

import mfrl
from referee import answers
from referee.features import draw, generator
from referee.forms import FORMS

CHECKS = {}
_LONGEST_PLAN, _ERRORS = 400, 5


def check(when):
    return lambda function: CHECKS.setdefault(function.__name__, (function, when))


class Trial:
    """A case, and what several checks share. `warned` says whether mfrl warned of an answer that was used."""

    def __init__(self, seed, case=None):
        self.seed, self.case, self.warned = seed, case or draw(seed), False
        self._calls, self._optima = {}, {}

    def rng(self, name):
        return generator(self.seed, name)

    def ask(self, function, *arguments, key="", **options):
        """Calls mfrl, once for each function and key."""
        if (function, key) not in self._calls:
            with warnings.catch_warnings(record=True) as heard:
                warnings.simplefilter("always")
                self._calls[function, key] = function(*arguments, progress=False, **options), bool(heard)
        result, warned = self._calls[function, key]
        self.warned |= warned
        return result

    @cached_property
    def short(self):
        """The case with so few steps that it can be planned."""
        return self.case if self.case.steps <= _LONGEST_PLAN else self.case.but(horizon=60)

    @cached_property
    def bounded(self):
        """The case whose bound is asked for."""
        return self.case if self.case.average and (self.case.alone or not self.case.noisy) else self.short

    def optimum(self, case):
        """It is found for the plain form, which must have the same."""
        if case.horizon not in self._optima:
            self._optima[case.horizon] = answers.optimum(
                draw(self.seed, restated=False).but(horizon=case.horizon)
            )
        return self._optima[case.horizon]

    @cached_property
    def kernel(self):
        """A constant policy that keeps the budgets, and takes no ruinous action."""
        case = self.case
        weights = self.rng("kernel").random(case.shape)
        weights *= case.costs[0] < case.costs[0].min(axis=1, keepdims=True) + 10
        for usage, limit, _ in case.budgets:
            parts = [weights * (usage == used) for used in (0, 1)]
            weights = np.average(
                [part / part.sum(axis=1, keepdims=True) for part in parts], 0, [1 - limit, limit]
            )
        return weights / weights.sum(axis=1, keepdims=True)

    def plan(self):
        return self.ask(mfrl.pontryagin, self.short.model(), self.case.start)

    def equilibrium(self):
        return self.ask(mfrl.equilibrium, self.short.model(), self.case.start, iterations=1000)

    def bound(self):
        return self.ask(
            mfrl.bound, self.bounded.model(), self.kernel, self.case.start, episodes=24, seed=self.seed
        )


def at_most(case, found, right, share, stderr=0.0):
    slack = share * max(case.weight, abs(right)) + _ERRORS * stderr / case.unit
    assert found <= right + slack, f"{found:.8g} is over {right:.8g}"


def equal(case, found, right, share, stderr=0.0):
    slack = share * max(case.weight, abs(right)) + _ERRORS * stderr / case.unit
    assert abs(found - right) <= slack, f"{found:.8g} ± {stderr / case.unit:.2g} is not {right:.8g}"


def _cut(case):
    """What an endless run may leave out, as it stops at the weight 1e-8."""
    return 1e-7 * (1 + abs(case.offset)) if case.horizon is None else 1e-9


def _can_plan(case):
    return not case.noisy and "fee" not in case.features


def _is_for_solve(case):
    """Mostly those that it solves exactly or by a proof, as it takes long to train a network."""
    if "solved" in case.features:
        return True
    if case.agents:
        return not case.terms
    return case.smooth and not case.noisy and case.steps <= 30 and "symmetry" not in case.features


def _is_game(case):
    return _can_plan(case) and not case.budgets


# evaluate


@check(lambda case: not (case.noisy and case.steps > 2000))
def evaluate(trial):
    case = trial.case
    found = trial.ask(mfrl.evaluate, case.model(), trial.kernel, case.start, seed=trial.seed)
    equal(
        case, case.plain(found.mean), answers.cost_of(case, lambda *_: trial.kernel), _cut(case), found.stderr
    )


@check(lambda case: case.agents)
def evaluate_agents(trial):
    trial = Trial(trial.seed, case := trial.case)
    found = trial.ask(
        mfrl.evaluate, case.model(), trial.kernel, case.start, n_agents=case.agents, seed=trial.seed
    )
    equal(
        case, case.plain(found.mean), answers.agents_cost(case, lambda *_: trial.kernel), 1e-3, found.stderr
    )


# solve


@check(lambda case: case.alone and not case.agents)
def solve_alone(trial):
    case = trial.case
    policy = trial.ask(mfrl.solve, case.model(), seed=trial.seed).policy
    at_most(case, answers.cost_of(case, _for_regimes(case, policy)), trial.optimum(case), 1e-6)


@check(lambda case: case.agents and _is_for_solve(case))
def solve_agents(trial):
    case = trial.case
    policy = trial.ask(mfrl.solve, case.model(), n_agents=case.agents, seed=trial.seed).policy
    at_most(case, answers.agents_cost(case, policy), answers.agents_optimum(case), 1e-3)


@check(lambda case: case.convex and not (case.alone or case.agents) and _is_for_solve(case))
def solve_convex(trial):
    case = trial.case
    policy = trial.ask(mfrl.solve, case.model(), seed=trial.seed).policy
    at_most(case, answers.cost_of(case, _for_regimes(case, policy)), trial.optimum(case), 1e-2)


@check(lambda case: case.alone and not (case.agents or case.iid) and case.steps <= 100)
def learn(trial):
    """From a few episodes of very many agents, without the moves."""
    case, model = trial.case, trial.case.model()
    unknown = case.model()
    unknown.transition = None
    policy = trial.ask(mfrl.learn, unknown, model.population(10**9), episodes=4, seed=trial.seed).policy
    at_most(case, answers.cost_of(case, _for_regimes(case, policy)), trial.optimum(case), 1e-2)


def _for_regimes(case, policy):
    return lambda mu, t, regime: policy(mu, t, regime if case.noisy and not case.iid else None)


# pontryagin


@check(_can_plan)
def plan_is_as_it_says(trial):
    case, plan = trial.short, trial.plan()
    joint = answers.flow_of(case, plan.kernels)
    cost = case.discount ** np.arange(len(joint)) @ (joint * case.own_costs(joint, 0)).sum(axis=(1, 2))
    equal(case, case.plain(plan.cost), cost, _cut(case))
    assert plan.converged or trial.warned, "it did not converge, in silence"
    for usage, limit, exact in case.budgets:
        excess = (joint * usage).sum(axis=(1, 2)) - limit
        assert (np.abs(excess) if exact else excess).max() < 1e-8, "a budget is broken"


@check(lambda case: _can_plan(case) and case.convex)
def plan_is_best(trial):
    equal(
        trial.short,
        trial.short.plain(trial.plan().cost),
        trial.optimum(trial.short),
        1e-4 + _cut(trial.short),
    )


@check(lambda case: _is_game(case) and not case.convex)
def plan_is_no_saddle(trial):
    """Nothing is saved if a twentieth of a state's agents act otherwise in one of the first steps."""
    case, kernels = trial.short, trial.plan().kernels
    plans = np.tile(kernels, (1 + kernels[:5].size, 1, 1, 1))
    for plan, (t, state, action) in zip(plans[1:], np.ndindex(kernels[:5].shape), strict=True):
        plan[t, state] += 0.05 * (np.eye(case.shape[1])[action] - plan[t, state])
    joint = answers.flow_of(case, plans)
    costs = (joint * case.own_costs(joint, 0)).sum(axis=(2, 3)) @ case.discount ** np.arange(len(kernels))
    at_most(case, costs[0], costs.min(), 1e-4)


@check(lambda case: _can_plan(case) and case.convex and case.smooth)
def prices_and_tolls(trial):
    """In every step, agents who pay them follow the plan, and a budget with a price is used up."""
    case, plan = trial.short, trial.plan()
    joint, prices = answers.flow_of(case, plan.kernels), plan.prices / case.unit
    costs, wasted = case.own_costs(joint, 0) + plan.tolls / case.unit, np.zeros(len(joint))
    for price, (usage, limit, _) in zip(prices.T, case.budgets, strict=True):
        costs = costs + price[:, None, None] * usage
        wasted += np.abs(price * (limit - (joint * usage).sum(axis=(1, 2))))
    if case.horizon is None:  # The last step stands for those after it.
        joint, costs = (np.concatenate([each, each[-1:].repeat(100, axis=0)]) for each in (joint, costs))
    lost = (answers.regrets(case, joint, costs)[: len(wasted)] + wasted)[: None if case.horizon else -30]
    scale = max(1, np.abs(prices).max(initial=0), abs(case.plain(plan.cost)) / case.weight)
    assert lost.max(initial=0) < 3e-3 * scale, (
        f"{lost.max():.3g} is lost in step {lost.argmax()} of {len(wasted)}"
    )


@check(
    lambda case: _can_plan(case) and case.convex and case.smooth and case.horizon is None and case.steps < 400
)
def prices_do_not_end(trial):
    """Without a horizon, prices and tolls that have come to rest stay so."""
    plan = trial.plan()
    both = np.column_stack([plan.prices, plan.tolls.reshape(len(plan.prices), -1)]) / trial.case.unit
    middle = both[len(both) // 2 :][:6]
    if np.ptp(middle, axis=0).max() < 1e-4:
        error = np.abs(both[-1] - middle[0]).max()
        assert error < 1e-2 * max(1, np.abs(middle).max()), f"the last are off by {error:.3g}"


@check(lambda case: _can_plan(case) and case.convex and case.smooth and case.steps <= 12 and not case.budgets)
def stocks_and_caps(trial):
    """A limit by step, a stock and a cap, all near what a random kernel needs: the plan, its bound and its prices."""
    case, rng, steps = trial.case, trial.rng("limits"), trial.case.steps
    usage, weights = np.ones(case.shape) * (np.arange(case.shape[1]) == 1), rng.random(case.shape[0])
    each = np.eye(steps)[:, :, None, None]
    rows = np.concatenate([each * usage, [each.sum(axis=0) * usage], each * (case.moves[0] @ weights)])
    needs = np.tensordot(rows, answers.flow_of(case, np.tile(trial.kernel, (steps, 1, 1))), 3)
    by_step, stock, cap = (
        needs[:steps] * rng.uniform(1, 2, steps) + 0.01,
        needs[steps] + 0.01,
        needs[steps + 1 :].max() + 0.003,
    )
    limits = np.r_[by_step, stock, [cap] * steps]
    model = case.model(
        budgets=[mfrl.Budget(usage, by_step), mfrl.Budget(usage, stock, over="horizon")],
        caps=[mfrl.Cap(weights, cap)],
    )
    plan, best = (
        trial.ask(mfrl.pontryagin, model, case.start, key="limits"),
        answers.optimum_under(case, rows, limits),
    )
    assert (np.tensordot(rows, answers.flow_of(case, plan.kernels), 3) <= limits * (1 + 1e-6)).all(), (
        "a limit is broken"
    )
    equal(case, case.plain(plan.cost), best, 1e-4)
    lower = case.plain(trial.ask(mfrl.bound, model, plan.policy, case.start, key="limits").lower)
    at_most(case, lower, best, 1e-5)
    at_most(case, best, lower, 1e-3)
    # The optimum is convex in the limits, so it lies above the tangent whose slopes are the prices.
    now = case.discount ** np.arange(steps)
    prices = np.r_[now * plan.prices[:, 0], plan.prices[0, 1], now * plan.cap_prices[:, 0]] / case.unit
    for kind in np.split(np.arange(len(limits)), [steps, steps + 1]):
        for change in (-0.002, 0.02):
            moved = change * np.isin(np.arange(len(limits)), kind)
            at_most(case, best - prices @ moved, answers.optimum_under(case, rows, limits + moved), 1e-4)


# bound


@check(lambda case: case.convex)
def bound_is_true(trial):
    case, found = trial.bounded, trial.bound()
    if case.alone or not case.average:
        at_most(case, case.plain(found.lower), trial.optimum(case), 1e-5 + _cut(case), found.lower_stderr)
    cost = answers.cost_of(case, lambda *_: trial.kernel)
    at_most(case, case.plain(found.lower), cost, _cut(case), found.lower_stderr)
    equal(case, case.plain(found.lower + found.gap), cost, _cut(case), found.lower_stderr + found.stderr)


@check(lambda case: case.convex and (case.alone or (case.smooth and not case.noisy)))
def bound_is_tight(trial):
    case, found = trial.bounded, trial.bound()
    at_most(case, trial.optimum(case), case.plain(found.lower), 1e-3 + _cut(case), found.lower_stderr)


@check(lambda case: not case.convex)
def bound_refuses_a_false_claim(trial):
    """Or else it is under the cost of each policy that always takes one action."""
    case = trial.short.but(budgets=())
    try:
        found = trial.ask(mfrl.bound, case.model(convex=True), trial.kernel, case.start, episodes=24, seed=0)
    except ValueError as error:
        assert "convex" in str(error), str(error)
        return
    pure = np.eye(case.shape[1])[:, None].repeat(case.shape[0], axis=1)
    best = min(answers.cost_of(case, lambda *_, each=each: each) for each in [trial.kernel, *pure])
    at_most(case, case.plain(found.lower), best, 1e-6, found.lower_stderr)


# equilibrium


@check(_is_game)
def equilibrium(trial):
    case, found = trial.short, trial.equilibrium()
    joint = answers.flow_of(case, found.kernels)
    gain = case.discount ** np.arange(len(joint)) @ answers.regrets(case, joint, case.own_costs(joint, 0))
    equal(case, found.exploitability / case.unit, gain, 1e-6)
    at_most(case, gain, 0, 1e-4)


# assign


@check(lambda case: case.budgets and not case.noisy)
def assign(trial):
    """Under a policy that treats all alike, the budget is kept, and a lone agent has the others' chance."""
    case, draws = trial.case, 150
    usage, limit, _ = case.budgets[0]
    model, states = case.model(), np.r_[np.zeros(11, int), 1]
    kernel = np.tile(trial.kernel[0], (case.shape[0], 1))
    used = np.array([usage[states, mfrl.assign(model, kernel, states, seed=seed)] for seed in range(draws)])
    assert used.mean(axis=1).max() <= limit + 1e-9, "the budget is broken"
    lone, chance = used[:, -1].mean(), used.mean()
    assert abs(lone - chance) <= _ERRORS * (chance * (1 - chance) / draws) ** 0.5, (
        f"{lone:.2f} is not {chance:.2f}"
    )


# Equivalent forms


@check(lambda case: _can_plan(case) and case.convex and case.smooth and case.steps <= 100)
def other_form(trial):
    rng = trial.rng("form")
    form = FORMS[rng.integers(len(FORMS))]
    trials = trial, Trial(trial.seed, form(trial.case, rng))
    results = {"plan": lambda each: each.plan().cost, "bound": lambda each: each.bound().lower}
    if not trial.case.budgets:
        results["equilibrium"] = lambda each: each.equilibrium().cost
    for name, result in results.items():
        one, other = (each.case.plain(result(each)) for each in trials)
        trial.warned |= trials[1].warned
        slack = (3e-3 + _cut(trials[1].case)) * max(trial.case.weight, abs(one))
        assert abs(one - other) <= slack, f"{name}: {one:.8g}, but {other:.8g} with {form.__name__}"
