"""Whole agents: who gets what, and what rounding costs."""

import itertools
import signal
import threading
import warnings

import numpy as np
import pytest

import mfrl
from mfrl import Budget
from mfrl.problems.dynamics.rounding import round_counts
from mfrl.problems.dynamics.rounding_repair import within_budgets

pytestmark = pytest.mark.filterwarnings("ignore:rounding to whole agents")


def still(states, actions, *budgets):
    size = states if isinstance(states, int) else len(states)
    cost = -np.arange(actions)[None]
    return mfrl.FiniteModel(states, actions, np.eye(size)[:, None], cost, discount=0.5, budgets=budgets)


def draws(model, counts, kernel, times=20_000):
    """[times, S, A], as `assign` and exact assignment round them."""
    counts, kernels = np.tile(counts, (times, 1)), np.tile(np.array(kernel, float), (times, 1, 1))
    kernels, _ = model._spec.cut_back(counts / counts[0].sum(), kernels)
    acting = round_counts(model._spec, counts, kernels, 0)
    assert (acting.sum(axis=2) == counts).all() and acting.min() >= 0
    for each in model.budgets:
        assert (acting * each.usage).sum(axis=(1, 2)).max() <= each.limit * counts[0].sum() + 1e-9
    return acting


@pytest.mark.parametrize(
    ("row", "budgets"),
    [
        ([0.8, 0.2], [Budget([0, 1], 0.2)]),
        ([0.8, 0.2], [Budget([0, 1], 0.2, exact=True)]),
        ([0, 1], [Budget([0, 1], 0.2)]),
        ([0.6, 0.3, 0.1], [Budget([0, 2, 3], 0.9)]),
        ([0.6, 0.3, 0.1], [Budget([0, 1, np.pi], 0.6)]),
        ([0.6, 0.3, 0.1], [Budget([0, 1, 0], 0.3), Budget([0, 1, 4], 0.7)]),
    ],
)
def test_agents_who_are_alike_have_the_same_chances(row, budgets):
    counts = np.array([11, 1, 1])
    chances = draws(still(3, len(row), *budgets), counts, [row] * 3).mean(axis=0) / counts[:, None]
    assert np.ptp(chances, axis=0).max() < 0.015 and chances[0, 1] > 0.1


def test_a_slightly_higher_chance_stays_higher():
    model = still(3, 2, Budget([0, 1], 0.2))
    served = draws(model, [11, 1, 1], [[0.8, 0.2], [0.78, 0.22], [0.82, 0.18]])[:, :, 1]
    assert (served.sum(axis=1) == 2).all()
    assert served[:, 1:].mean(axis=0) == pytest.approx(np.array([0.22, 0.18]) * 2 / 2.6, abs=0.008)


@pytest.mark.parametrize("others", [(), (Budget([0, 1], 0.9),)])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("first", [1, 3])
def test_the_state_in_doubt_gives_way_first(first, exact, others):
    budget = Budget([[0, first], [0, 1], [0, 1]], (2 * first + 1.6) / 13, exact=exact)
    served = draws(still(3, 2, budget, *others), [2, 4, 7], [[0, 1], [0.6, 0.4], [1, 0]], 2000)[:, :, 1]
    assert (served == [2, 1, 0]).all()


def test_a_slack_budget_leaves_each_count_next_to_its_mean():
    served = draws(still(3, 2, Budget([0, 1], 0.5)), [10, 1, 2], [[0.8, 0.2]] * 3)[:, :, 1]
    assert (served[:, 0] == 2).all() and served.mean(axis=0) == pytest.approx([2, 0.2, 0.4], abs=0.015)


@pytest.mark.filterwarnings("ignore:the policy broke a budget")
@pytest.mark.parametrize("seed", range(12))
def test_an_exact_budget_comes_as_near_as_brute_force(seed):
    rng = np.random.default_rng(seed)
    usage, states = rng.integers(100, 1000, (4, 3)) * [0, 1, 1], rng.integers(4, size=7)
    model = still(4, 3, Budget(usage, 0.7 * usage.max(axis=1).min(), exact=True))
    sums = usage[states, np.array([*itertools.product(range(3), repeat=7)])].sum(axis=1)
    actions = mfrl.assign(model, rng.dirichlet(np.ones(3), 4), states, seed=seed)
    assert usage[states, actions].sum() == sums[sums <= 7 * model.budgets[0].limit + 1e-9].max()


def test_ctrl_c_does_not_wait_for_the_integer_programme(monkeypatch):
    released, finished = threading.Event(), threading.Event()

    def deaf(*_, **__):
        assert threading.current_thread() is not threading.main_thread()
        released.wait(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(10)
        finished.set()

    monkeypatch.setattr("scipy.optimize.milp", deaf)
    model = still(1, 2, Budget([0, 1], 0.5), Budget([1, 0], 0.5))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mfrl.assign(model, [[0.5, 0.5]], [0, 0, 0])
        assert not finished.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGINT, previous)


def heard(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught if "rounding to whole" in str(each.message)]


@pytest.mark.parametrize(
    ("usage", "limit", "n_agents", "lost"),
    [
        ([0, 1], 0.01, 37, "100%"),
        ([0, 1], 0.05, 38, "47%"),
        ([2, 3], 2.01, 37, "100%"),
        ([0, 5, 6], 0.9, 10, "33%"),
        ([0, 5, 8], 0.9, 10, None),
        ([0, 1], 0.01, 100, None),
        ([0, 1], 0.01, 1050, None),
        ([0, 1], 0, 37, None),
        ([0, 1], 1.9, 1, None),
    ],
)
def test_a_warning_where_rounding_takes_much_of_a_budget(usage, limit, n_agents, lost):
    model, kernel = still(1, len(usage), Budget(usage, limit, name="depot")), np.eye(1, len(usage))
    for call in (
        lambda: mfrl.assign(model.population(1), kernel, [0] * n_agents),
        lambda: mfrl.evaluate(model, kernel, [1], n_agents=n_agents, episodes=2, assignment="exact"),
        lambda: mfrl.simulate(model.population(n_agents), kernel, [1], horizon=2),
    ):
        assert [f"takes {lost} of the budget 'depot'" in each for each in heard(call)] == [True] * bool(lost)
    assert not heard(lambda: mfrl.evaluate(model, kernel, [1], n_agents=n_agents, assignment="independent"))


def test_a_solution_notes_the_rounding():
    found = mfrl.backprop(still(2, 2, Budget([0, 1], 0.01)).population(37), updates=2, seed=0)
    assert sum("takes 100% of the budget" in note for note in found.notes) == 1


def test_numbers_are_indices_also_where_they_name_states():
    model, kernel = still([1, 2, 3], 2), [[1, 0], [0, 1], [0, 1]]
    with pytest.warns(UserWarning, match="1, which is also the name of a state"):
        assert mfrl.assign(model, kernel, [1, 2]).tolist() == [1, 1]
    with warnings.catch_warnings(action="error"):
        assert mfrl.assign(model, kernel, ["1", "2"]).tolist() == ["0", "1"]
        assert mfrl.assign(still(3, 2), kernel, [1, 0]).tolist() == [1, 0]


@pytest.mark.parametrize(
    "rule",
    [
        lambda mu, rng: np.eye(2)[rng.integers(2, size=1)],
        lambda mu, rng: np.eye(2)[np.full((len(mu), 1), rng.random() < 0.5, int)],
        lambda mu, rng: np.eye(2)[rng.integers(2, size=(len(mu), 1))],
    ],
)
def test_each_episode_has_its_own_draws(rule):
    found = mfrl.evaluate(still(1, 2), rule, [1], horizon=2, episodes=400, seed=0)
    assert found.stderr == pytest.approx(np.sqrt(0.25 * 1.25 / 400), rel=0.15)
    assert found.mean == pytest.approx(-0.75, abs=4 * found.stderr)


def test_each_swarm_has_its_own_draws():
    herd = mfrl.ParticleModel(
        [0, 1], mfrl.Box(0, 1), lambda x, *_: x, lambda x, a, *_: a, discount=0, n_particles=3
    )
    found = mfrl.evaluate(herd, lambda x, rng: rng.random() + 0 * x, [1], seed=0)
    assert found.stderr == pytest.approx(np.sqrt(1 / 12 / 100), rel=0.2)


@pytest.mark.filterwarnings("ignore:the policy broke a budget")
@pytest.mark.parametrize("first_seed", [0, 100, 200])
def test_uses_that_differ_by_millionths_never_overspend(first_seed):
    """Two budgets leave room for exactly what some counts use, and many others miss that by a millionth or two."""
    for seed in range(first_seed, first_seed + 100):
        rng = np.random.default_rng(seed)
        n_actions, n_agents = int(rng.integers(3, 6)), int(rng.integers(5, 40))
        usage = rng.integers(4, size=n_actions) + 1e-6 * rng.integers(-2, 3, n_actions)
        usages = np.array([usage, 3 - usage])
        totals = usages @ rng.multinomial(n_agents, np.full(n_actions, 1 / n_actions))
        model = still(1, n_actions, *map(Budget, usages, (totals + 1e-10) / n_agents))
        actions = mfrl.assign(model, rng.dirichlet(np.ones(n_actions), 1), np.zeros(n_agents, int), seed=0)
        assert (usages[:, actions].sum(axis=1) <= totals + 1e-8).all()


def test_the_integer_programme_leaves_the_warning_filters_of_other_threads_alone(monkeypatch):
    spec = still(1, 3, Budget([0, 1, 2], 1), Budget([2, 1, 0], 1))._spec
    arguments = spec, spec.budgets.limits[0], np.array([[0, 0, 5]]), np.full((1, 3), 1 / 3)
    within_budgets(*arguments)  # SciPy's first import may touch the filters.
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        patch.setattr(warnings, "simplefilter", None)
        counts = within_budgets(*arguments)
    assert counts[0] @ [0, 1, 2] == 5


@pytest.mark.filterwarnings("ignore:the policy broke a budget")
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("large", [1e5, 1e9, 1e13])
def test_a_huge_use_hides_none_of_the_small_ones(large, exact):
    usage = np.array([0, 1, large])
    model = still(1, 3, Budget(usage, 0.5, exact=exact))
    for kernel in ([[0, 1, 0]], [[0.2, 0.6, 0.2]]):
        spent = usage[mfrl.assign(model, kernel, np.zeros(101, int), seed=0)].sum()
        assert spent == 50 if exact else spent <= 50
        kept = mfrl.simulate(model, kernel, [1], horizon=1).kernels[0, 0, 0]
        assert kept @ usage == pytest.approx(0.5, abs=1e-9)


def test_a_huge_negative_use_hides_none_of_the_small_ones():
    usage = np.array([-1e9, 1, 1e9, 0])
    with pytest.warns(UserWarning, match="cut back"):
        assert usage[mfrl.assign(still(1, 4, Budget(usage, 0)), [[0, 1, 0, 0]], [0], seed=0)] <= 0
