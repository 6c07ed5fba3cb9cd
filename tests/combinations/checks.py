"""A check for each entry point. Each takes a `Trial`, and compares mfrl's answer with the plain simulator's."""

import functools
import math
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import mfrl
from combinations import plain
from combinations.cases import CAP_RISK, Case, as_plain_policy
from combinations.options import is_valid
from combinations.refusals import is_proper_refusal, nearest_accepted
from mfrl.problems.dynamics.interface import dynamics_of
from mfrl.solvers import registry
from mfrl.solvers.work import allowed_work

EFFORT, HIGHER_EFFORTS = 0.02, (0.2, 1)
PATHS = 120
SIGMAS = 5  # Standard errors, which chance passes in under one of a million comparisons.
CHECKS = {}
WHY_NOT = {method.name: method.why_not for method in registry.METHODS if method.solver is not None}


def check(function):
    CHECKS[function.__name__] = function
    return function


def run_check(name, trial):
    """Return "answered" or "refused". A wrong answer fails an assertion, and any other error is raised as it is.

    After a proper refusal the check runs again without the refused options, so that it still meets all the others.
    """
    reason = WHY_NOT[name](dynamics_of(trial.model)) if name in WHY_NOT else None
    try:
        _run_strictly(name, trial)
    except Exception as error:
        if not is_proper_refusal(name, trial.mix, error):
            raise
        assert name not in WHY_NOT or str(error) == reason, (
            f"the registry's reason is {reason!r}, and not {error}"
        )
    else:
        assert reason is None, f"it has answered, although the registry says that {reason}"
        return "answered"
    if is_valid(mix := nearest_accepted(name, trial.mix)):
        _run_strictly(name, Trial(Case(mix, trial.case.seed)))
    return "refused"


def _run_strictly(name, trial):
    with warnings.catch_warnings():
        # At this effort, solvers rightly say that they stopped short.
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("error", DeprecationWarning)
        CHECKS[name](trial)


class Trial:
    """A case, and what several of its checks share."""

    def __init__(self, case):
        self.case, self.mix, self.model = case, case.mix, case.model
        self.n_agents = case.mix["n_agents"]
        self.start = case.starts[-1]
        self.problem = self.model if self.n_agents is None else self.model.population(self.n_agents)

    @functools.cached_property
    def solution(self):
        return mfrl.solve(self.model, n_agents=self.n_agents, seed=0, effort=EFFORT)

    @functools.cached_property
    def simple_runs(self):
        """Each simple kernel with its run from the model's starts. The cheapest comes first."""
        kernels = plain.simple_kernels(self.case)
        runs = plain.simulate_each(self.case, kernels, self.case.path_starts(12), 0, self.n_agents)
        return sorted(zip(kernels, runs, strict=True), key=lambda pair: pair[1].mean)

    @property
    def cost_range(self):
        """How much the choice of a policy matters: the difference between the best and the worst simple one."""
        return self.simple_runs[-1][1].mean - self.simple_runs[0][1].mean

    def run(self, policy, starts=None, **options):
        """Return the plain simulator's run of one of mfrl's policies, after checking that it keeps every rule."""
        starts = self.case.path_starts(PATHS) if starts is None else starts
        options = {"n_agents": self.n_agents} | options
        return plain.simulate(self.case, self._watched(policy), starts, 1, **options)

    def _watched(self, policy):
        case, unwatched = self.case, as_plain_policy(self.case, policy)

        def watched(mu, t, regimes, spent):
            kernels = unwatched(mu, t, regimes, spent)
            assert kernels.min() >= 0 and np.abs(kernels.sum(axis=2) - 1).max() < 1e-9, "a row is no law"
            assert not kernels[:, ~case.allowed].any(), "it takes a forbidden action"
            assert np.abs(kernels - kernels[:, case.labels]).max() < 1e-9, (
                "it tells apart what is not observed"
            )
            excess = (mu[:, :, None] * kernels)[:, :, 1:].sum(axis=(1, 2)) - case.budget_left(t, spent)
            missed = np.abs(excess) if self.mix["budget"] == "exact" else excess
            assert missed.max() < 1e-9, f"it misses the budget by {missed.max():.3g} in step {t}"
            return kernels

        return watched

    def breaches(self, run):
        """Return the share of a run's paths that exceed the cap."""
        return (run.loads.max(axis=0) > self.case.cap_limit + 1e-5).mean() if self.mix["cap"] else 0.0

    def assert_agrees(self, what, claimed, claimed_error, run, from_all_starts=False):
        """Assert that a cost is that of a plain run, up to the sampling error of both."""
        slack = 1e-3 if self.case.discount == "average" else 1e-6  # Both stop a long run early.
        if self.n_agents and self.mix["budget"] != "none":
            slack += 0.02 * self.cost_range  # Whole agents can be chosen in several fair ways.
        chance = SIGMAS * math.hypot(claimed_error, self.stderr(run.costs, from_all_starts))
        assert abs(claimed - run.mean) <= chance + slack, (
            f"{what} is {claimed:.7g}, and really {run.mean:.7g}"
        )

    def stderr(self, costs, from_all_starts):
        """Return the standard error of the mean of paths' costs. Starts differ, but not by chance."""
        if not self.case.is_random:
            return 0.0
        return plain.standard_error(costs, len(self.case.starts) if from_all_starts else 1)


@check
def solve(trial):
    """Its policy keeps the rules, costs what it says, and is not beaten by a simple one."""
    solution = trial.solution
    assert all(math.isfinite(each.mean + each.stderr) for each in solution.candidates.values())
    claimed, run = solution.candidates[solution.method], trial.run(solution.policy)
    trial.assert_agrees(
        f"the cost of {solution.method}", claimed.mean, claimed.stderr, run, from_all_starts=True
    )
    defeat = _defeat_by_a_constant(trial, run)
    # The least effort gives a network only ten updates. What must hold is that the default effort is not beaten.
    for effort in HIGHER_EFFORTS:
        if defeat is not None:
            solution = mfrl.solve(trial.model, n_agents=trial.n_agents, seed=0, effort=effort)
            defeat = _defeat_by_a_constant(trial, trial.run(solution.policy))
    assert defeat is None, f"{solution.method} {defeat}"


def _defeat_by_a_constant(trial, run):
    """Say how the best simple policy beats a run, or return None. It is chosen on other paths than these."""
    case = trial.case
    kernel = next((kernel for kernel, own in trial.simple_runs if not trial.breaches(own)), None)
    if kernel is None:
        return None
    rival = plain.simulate(case, plain.holding(case, kernel), case.path_starts(PATHS), 1, trial.n_agents)
    if trial.breaches(rival):
        return None
    if trial.breaches(run) > (2 * CAP_RISK if case.is_random else 0):
        return "breaks a cap that a constant policy keeps"
    losses = run.costs - rival.costs
    if losses.mean() > SIGMAS * trial.stderr(losses, from_all_starts=True) + 0.02 * trial.cost_range + 1e-6:
        return f"costs {run.mean:.6g}, and a constant policy {rival.mean:.6g}"
    return None


@check
def backprop(trial):
    """Its policy keeps the rules, and every validation cost is a number."""
    # backprop has no effort= of its own, and would spend seconds on its first plans and its validation.
    with mock.patch("mfrl.solvers.neural.backprop.allowed_work", lambda: allowed_work(EFFORT)):
        solution = mfrl.backprop(trial.problem, updates=10, hidden=(8,), seed=0)
    assert np.isfinite(solution.history["validation_cost"]).all()
    trial.run(solution.policy, trial.case.starts, steps=trial.case.horizon or 10)


@check
def pontryagin(trial):
    """Its plan keeps the rules and costs what it says. On a convex model no simple policy beats it."""
    case, steps = trial.case, trial.case.horizon or 12
    plan = mfrl.pontryagin(trial.model, trial.start, steps, iterations=6, tol=1e-4)
    run = trial.run(plan.policy, trial.start[None], n_agents=None, steps=steps)
    assert abs(plan.cost - run.mean) < 1e-7, f"its cost is {plan.cost:.9g}, and really {run.mean:.9g}"
    assert not trial.breaches(run)
    if trial.mix["convex"] and not trial.mix["observed"]:
        for kernel in plain.simple_kernels(case, 8):
            rival = plain.simulate(case, plain.holding(case, kernel), trial.start[None], 0, steps=steps)
            assert trial.breaches(rival) or plan.cost <= rival.mean + 0.01 * trial.cost_range


@check
def equilibrium(trial):
    """Its flow costs what it says."""
    steps = trial.case.horizon or 12
    found = mfrl.equilibrium(trial.model, trial.start, steps, iterations=2)
    run = trial.run(found.policy, trial.start[None], n_agents=None, steps=steps)
    assert abs(found.cost - run.mean) < 1e-7, f"its cost is {found.cost:.9g}, and really {run.mean:.9g}"


@check
def stationary_equilibrium(trial):
    """Its law costs what it says; and if it has converged, that law stays the same, and no agent gains by deviating."""
    case = trial.case
    found = mfrl.stationary_equilibrium(trial.model, trial.start)
    joint = found.law[:, None] * found.kernel
    arguments = (
        (joint if trial.mix["interaction"] == "joint" else found.law)[None],
        np.zeros(1),
        np.zeros(1),
    )
    moves, costs = case.transition(*arguments)[0], case.cost(*arguments)[0]
    discount = 1 if case.discount == "average" else case.discount
    assert abs(found.cost * (1 - discount or 1) - (joint * costs).sum()) < 1e-8, (
        "its cost is not that of its law"
    )
    assert not found.kernel[~case.allowed].any(), "it takes a forbidden action"
    if found.converged:
        assert np.abs(np.tensordot(joint, moves, 2) - found.law).sum() < 1.1e-6, "its law changes"
        q = np.where(case.allowed, costs + discount * moves @ found.value, 1e9)
        assert (joint * (q - q.min(axis=1, keepdims=True))).sum() < 1e-5, "an agent gains by deviating"


@check
def building_blocks(trial):
    """A best response saves the exploitability, and the gradient's cost is the true one."""
    case, steps = trial.case, trial.case.horizon or 5
    rng = np.random.default_rng(0)
    odds = (case.allowed * rng.random((steps, *case.allowed.shape)))[:, case.labels]
    kernels = odds / odds.sum(axis=2, keepdims=True)
    response = mfrl.best_response(trial.model, kernels, trial.start, steps)
    run = plain.simulate(
        case, lambda mu, t, *_: kernels[[t]], trial.start[None], 1, n_agents=None, steps=steps
    )
    saving = mfrl.exploitability(trial.model, kernels, trial.start, horizon=steps)
    assert abs(run.mean - trial.start @ response.value[0] - saving) < 1e-7, (
        "the response does not save the exploitability"
    )
    assert abs(mfrl.gradient(trial.model, kernels, trial.start).cost - run.mean) < 1e-7, (
        "the gradient's cost is wrong"
    )


def _check_table(trial, solver):
    """Return a coarse table, once its policy has kept the rules. Thousands of controls must be refused by size."""
    if len(set(trial.case.labels)) > 8:
        try:
            solver(10**6)
        except mfrl.TooLargeError as error:
            assert "resolution" in str(error)
            return None
    table = solver(8 if trial.mix["states"] <= 3 else 1)
    trial.run(table.policy, trial.case.starts, steps=trial.case.horizon or 10)
    return table


@check
def value_iteration(trial):
    """Where agents do not interact the value is linear in the law, so a table's own estimate is exact."""
    table = _check_table(trial, functools.partial(mfrl.value_iteration, trial.model))
    mix = trial.mix
    is_linear = (
        mix["cost"] == "array" and mix["transition"] != "of the law" and mix["terminal_cost"] != "function"
    )
    if table is not None and is_linear and mix["budget"] == "none" and not mix["observed"]:
        regimes = trial.case.first_regime if "regime" in mix["noise"] else [1]
        value = sum(share * table.value(trial.start, 0, regime) for regime, share in enumerate(regimes))
        run = trial.run(table.policy, np.tile(trial.start, (PATHS, 1)))
        trial.assert_agrees("the table's value", value, 0, run)


@check
def q_learning(trial):
    _check_table(trial, functools.partial(mfrl.q_learning, trial.problem, iterations=10, seed=0))


@check
def ddpg(trial):
    solution = mfrl.ddpg(trial.problem, updates=8, hidden=(8,), seed=0)
    trial.run(solution.policy, trial.case.starts, steps=trial.case.horizon or 10)


def _wavering_policy(trial):
    """Return a rule that reads all that a policy may, as mfrl takes it and as the plain simulator does."""
    case, (first, second) = trial.case, plain.simple_kernels(trial.case, 6)[-2:]

    def plain_rule(mu, t, regimes, spent):
        share = (np.sin(3 * mu[:, 0] + regimes + (t if case.horizon else 0)) ** 2)[:, None, None]
        return plain.holding(case, share * first + (1 - share) * second)(mu, t, regimes, spent)

    def rule(mu, regime, spent, t=0):
        return plain_rule(mu, t, 0 if regime is None else regime, 0 if spent is None else spent[:, 0])

    # mfrl never takes the flow to be at rest under a rule that asks for the step.
    return rule if case.horizon else lambda mu, regime, spent: rule(mu, regime, spent), plain_rule


@check
def evaluate(trial):
    """The cost of the whole future and the share of paths over the cap are the plain simulator's."""
    rule, plain_rule = _wavering_policy(trial)
    episodes = 16 if trial.case.discount == "average" else PATHS
    found = mfrl.evaluate(trial.model, rule, trial.start, n_agents=trial.n_agents, episodes=episodes, seed=0)
    run = plain.simulate(trial.case, plain_rule, np.tile(trial.start, (PATHS, 1)), 1, trial.n_agents)
    trial.assert_agrees("its cost", found.mean, found.stderr, run)
    for share in found.breaches.values():
        assert abs(share - trial.breaches(run)) <= SIGMAS * math.sqrt(0.5 / PATHS)


@check
def extra(trial):
    """`solve` gives a user's own rule its true cost."""
    rule, plain_rule = _wavering_policy(trial)
    with mock.patch.object(registry, "METHODS", []):  # The other checks run those.
        solution = mfrl.solve(
            trial.model, n_agents=trial.n_agents, seed=0, effort=EFFORT, extra={"mine": rule}
        )
    cost = solution.candidates["mine"]
    run = plain.simulate(trial.case, plain_rule, trial.case.path_starts(PATHS), 1, trial.n_agents)
    trial.assert_agrees("its cost", cost.mean, cost.stderr, run, from_all_starts=True)


@check
def simulate(trial):
    """On the noise that it drew, the mean field's costs are the plain simulator's to rounding."""
    case, (rule, plain_rule) = trial.case, _wavering_policy(trial)
    steps = case.horizon or 8
    paths = mfrl.simulate(trial.model, rule, trial.start, horizon=steps, episodes=3, seed=0)
    drawn = np.zeros((steps, 3), int) if paths.noise is None else paths.noise.T
    regimes = drawn if "regime" in trial.mix["noise"] else np.zeros((steps, 3), int)
    z = drawn if trial.mix["noise"] in ("none", "gaussian") else case.noise_values[drawn]
    run = plain.simulate(case, plain_rule, paths.laws[:, 0], 0, steps=steps, noise=(regimes, z))
    costs = paths.costs @ plain.step_weights(case, steps)
    if case.horizon:
        costs += case.discount**steps * paths.terminal_costs
    np.testing.assert_allclose(costs, run.costs, atol=1e-9)
    np.testing.assert_allclose(paths.laws[:, 1:] @ case.cap_weights, run.loads.T, atol=1e-9)
    if trial.n_agents:
        laws = mfrl.simulate(trial.problem, rule, trial.start, horizon=steps, seed=0).laws
        np.testing.assert_allclose(laws * trial.n_agents, np.rint(laws * trial.n_agents), atol=1e-9)


@check
def bound(trial):
    """No policy that keeps the cap costs less: not the best simple one, nor that of `solve` if it has run."""
    case, (rule, _) = trial.case, _wavering_policy(trial)
    # A bound on the whole future plans for hundreds of steps, or for each of its paths, and has no effort= to lower.
    is_quick = trial.mix["batched"] and not (trial.mix["cost"] == "kinked" and trial.mix["states"] > 3)
    is_whole = is_quick and (trial.mix["noise"] == "none" or case.discount == "average")
    steps = None if is_whole else case.horizon or 6
    proof = mfrl.bound(trial.model, rule, trial.start, horizon=steps, episodes=4, seed=0)
    starts = np.tile(trial.start, (1 if trial.mix["noise"] == "none" else PATHS, 1))
    runs = [plain.simulate(case, plain.holding(case, trial.simple_runs[0][0]), starts, 1, steps=steps)]
    if "solution" in vars(trial):
        runs.append(trial.run(trial.solution.policy, starts, n_agents=None, steps=steps))
    for run in runs:
        chance = SIGMAS * math.hypot(proof.lower_stderr, run.stderr)
        is_legal = not trial.breaches(run) or proof.ignores
        assert not is_legal or proof.lower <= run.mean + chance + 1e-6, f"{proof} is over {run.mean:.7g}"


@check
def assign(trial):
    """Each agent gets an allowed action, and together they keep what is left of the budget in the last step."""
    case, n_agents = trial.case, trial.n_agents or 60
    states = np.random.default_rng(0).integers(trial.mix["states"], size=n_agents)
    t = (case.horizon or 1) - 1
    situation = {"t": t, "regime": 1 if "regime" in trial.mix["noise"] else None}
    if trial.mix["budget"] == "stock":
        situation["spent"] = [0.5]
    actions = mfrl.assign(trial.model, trial.solution.policy, states, seed=0, **situation)
    assert case.allowed[states, actions].all()
    users, limit = np.count_nonzero(actions), round(n_agents * float(case.budget_left(t, 0.5)))
    assert users == limit if trial.mix["budget"] == "exact" else users <= limit
    counts = np.bincount(states, minlength=trial.mix["states"])
    expected = counts[:, None] * trial.solution.policy(counts / n_agents, **situation)
    taken = np.zeros(case.allowed.shape)
    np.add.at(taken, (states, actions), 1)
    assert np.abs(taken - expected).max() < 2, "the actions do not follow the policy"
    # A priority changes who gets an action, and not how many do.
    ranked = mfrl.assign(
        trial.model, trial.solution.policy, states, seed=0, priority=np.arange(n_agents), **situation
    )
    assert sorted(zip(states, ranked, strict=True)) == sorted(zip(states, actions, strict=True))


@check
def explain(trial):
    """It has the policy's own kernel, and a finite benefit for each allowed action, which is 0 for the first."""
    case, policy, law = trial.case, trial.solution.policy, trial.model.starts[0]
    situation = {"t": 1, "regime": 1 if "regime" in trial.mix["noise"] else None}
    if trial.mix["budget"] == "stock":
        situation["spent"] = [0.1]
    found = mfrl.explain(trial.model, policy, law, **situation)
    assert policy.is_random or np.allclose(found.kernel, policy(law, **situation))
    assert (np.isfinite(found.benefit) == case.allowed).all()
    assert not found.benefit[np.arange(len(law)), case.allowed.argmax(axis=1)].any()


@check
def save_and_load(trial):
    """The loaded solution acts as the saved one does, and has its candidates and notes."""
    with tempfile.TemporaryDirectory() as folder:
        mfrl.save(trial.solution, Path(folder, "solution.npz"))
        loaded = mfrl.load(Path(folder, "solution.npz"))
    assert (loaded.method, loaded.notes) == (trial.solution.method, trial.solution.notes)
    assert loaded.candidates == trial.solution.candidates
    steps = trial.case.horizon or 10
    before, after = (
        trial.run(each.policy, trial.case.starts, steps=steps) for each in (trial.solution, loaded)
    )
    np.testing.assert_array_equal(before.costs, after.costs)
