"""`explain` against Q values, finite differences of a plain simulation, and the duals of a linear programme."""

import numpy as np
import pytest
from scipy.optimize import linprog

import mfrl

S, A = 4, 3


def random_arrays(seed):
    rng = np.random.default_rng(seed)
    moves, cost = rng.dirichlet(np.full(S, 0.4), (S, A)), rng.random((S, A))
    return rng, moves, cost, rng.dirichlet(np.ones(S)), rng.dirichlet(np.ones(A), S)


def differences(cost_from, mu, kernel, step=1e-6):
    """What moving a few agents from action 0 to each action saves, given the whole cost of a first joint law."""
    benefit = np.zeros(kernel.shape)
    for state, action in np.ndindex(kernel.shape):
        change = np.zeros(kernel.shape)
        change[state, action] += step
        change[state, 0] -= step
        joint = mu[:, None] * kernel
        benefit[state, action] = (cost_from(joint - change) - cost_from(joint + change)) / (2 * step)
    return benefit


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("discount", [0.9, 0.999, "average"])
def test_independent_agents_have_the_differences_of_their_q_values(discount, as_function):
    _, moves, cost, mu, kernel = random_arrays(0)
    factor = 1 if discount == "average" else discount
    values = np.zeros(S)
    for _ in range(300):  # The differences settle long before the values do.
        q = cost + factor * moves @ values
        values = (kernel * q).sum(axis=1)
    model = mfrl.FiniteModel(S, A, moves, cost, discount=discount)
    found = mfrl.explain(model, (lambda mu: kernel) if as_function else kernel, mu)
    assert found.benefit == pytest.approx(q[:, :1] - q, abs=1e-5)
    assert found.kernel == pytest.approx(kernel)


@pytest.mark.parametrize(("as_function", "tolerance"), [(False, 1e-9), (True, 0.03)])
def test_regimes_a_later_step_and_a_forbidden_first_action(as_function, tolerance):
    rng, moves, cost, mu, kernel = random_arrays(1)
    allowed = np.ones((S, A), bool)
    allowed[1, 0] = False
    kernel = kernel * allowed / (kernel * allowed).sum(axis=1, keepdims=True)
    chain, levels, final = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([1.0, 3]), rng.random(S)
    model = mfrl.FiniteModel(
        S,
        A,
        moves,
        lambda mu, z, t: (z + t)[:, None, None] * cost,
        discount=0.9,
        horizon=6,
        time_dependent=True,
        terminal_cost=final,
        allowed=allowed,
        common_noise=mfrl.MarkovNoise(levels, chain),
    )
    values = np.tile(final, (2, 1))
    for t in (5, 4, 3, 2):
        q = (levels + t)[:, None, None] * cost + 0.9 * np.einsum("san,rn->rsa", moves, chain @ values)
        values = (kernel * q).sum(axis=2)
    expected = np.where(allowed, q[1, np.arange(S), [0, 1, 0, 0]][:, None] - q[1], np.nan)
    found = mfrl.explain(model, (lambda mu: kernel) if as_function else kernel, mu, t=2, regime=1)
    assert found.benefit == pytest.approx(expected, abs=tolerance, nan_ok=True)


@pytest.mark.parametrize("limit", ["none", "budget", "stock"])
@pytest.mark.parametrize("reacts", [False, True])
def test_the_effect_on_others_the_reaction_and_later_budgets_are_counted(reacts, limit):
    rng, moves, cost, mu, kernel = random_arrays(2)
    other_moves, usage = rng.dirichlet(np.ones(S), (S, A)), rng.random((S, A)) * [0, 1, 2]

    def transition(nu, z):
        return moves + nu[:, 0, :].sum(axis=1)[:, None, None, None] * (other_moves - moves)

    def stage_cost(nu, z):
        return cost + 2 * nu.sum(axis=1, keepdims=True) + nu[:, 1:2, 1:2] * np.arange(S)[:, None]

    def policy(mu):
        weights = kernel * np.exp(reacts * 4 * mu[:, 2, None, None] * np.arange(A))
        return weights / weights.sum(axis=2, keepdims=True)

    def within(law, wanted, left):
        low, high = 0.0, 1e5
        for _ in range(80):
            price = (low + high) / 2
            tilted = wanted * np.exp(-price * usage)
            tilted /= tilted.sum(axis=1, keepdims=True)
            low, high = (price, high) if law @ (tilted * usage).sum(axis=1) > left else (low, price)
        return tilted

    step_limit, stock = {"none": (9, 99), "budget": (0.2, 99), "stock": (9, 1.7)}[limit]
    first_kernel = within(mu, policy(mu[None])[0], step_limit)

    def cost_from(joint):
        total, left = 0, stock - mu @ (first_kernel * usage).sum(axis=1)  # This step's use is not charged.
        for t in range(7):
            total += 0.9**t * (joint * stage_cost(joint[None], None)[0]).sum()
            law = np.einsum("sa,san->n", joint, transition(joint[None], None)[0])
            joint = law[:, None] * within(law, policy(law[None])[0], min(step_limit, max(left, 0)))
            left -= (joint * usage).sum()
        return total + 0.9**7 * law @ law

    budgets = {
        "budget": [mfrl.Budget(usage, step_limit)],
        "stock": [mfrl.Budget(usage, stock, over="horizon")],
    }
    options = {"interaction": "joint", "terminal_cost": lambda mu: mu, "budgets": budgets.get(limit)}
    model = mfrl.FiniteModel(S, A, transition, stage_cost, discount=0.9, horizon=7, **options)
    found = mfrl.explain(model, policy if reacts else kernel, mu)
    assert found.kernel == pytest.approx(first_kernel, abs=1e-6)
    assert found.benefit == pytest.approx(differences(cost_from, mu, first_kernel), abs=2e-4)


def linear_programme(moves, cost, mu, steps, budgets, caps):
    """The optimal laws, and the first step's benefits by the duals, with the discount 0.95."""
    each_step = np.eye(steps)
    balance = np.kron(each_step, np.kron(np.eye(S), np.ones(A))) - np.kron(
        np.eye(steps, k=-1), moves.reshape(-1, S).T
    )
    rows = [np.kron(each_step, (moves @ cap.weights).ravel()) for cap in caps]
    rows += [
        np.kron(each_step if each.over == "step" else np.ones((1, steps)), each.usage.ravel())
        for each in budgets
    ]
    limits = np.concatenate(
        [np.full(len(row), each.limit) for row, each in zip(rows, caps + budgets, strict=True)]
    )
    costs = np.kron(0.95 ** np.arange(steps), cost.ravel())
    found = linprog(costs, np.vstack(rows), limits, balance, np.r_[mu, np.zeros((steps - 1) * S)])
    q = cost + moves @ found.eqlin.marginals[S : 2 * S]
    if caps:
        q -= found.ineqlin.marginals[0] * moves @ caps[0].weights
    return found.x.reshape(steps, S, A).sum(axis=2), q[:, :1] - q


@pytest.mark.parametrize("kind", ["one", "two", "stock", "both", "cap"])
@pytest.mark.parametrize("seed", [3, 4, 5])
def test_an_optimal_plan_has_the_duals_of_its_linear_programme(kind, seed):
    rng, moves, cost, mu, _ = random_arrays(seed)
    cost = cost + np.array([0.8, 0.3, 0])
    first, second = rng.random((2, S, A)) * [0, 1, 2]
    one, two, stock = (
        mfrl.Budget(first, 0.15),
        mfrl.Budget(second, 0.15),
        mfrl.Budget(second, 0.9, over="horizon"),
    )
    budgets = {"two": [one, two], "stock": [stock], "both": [one, stock]}.get(kind, [one])
    caps = []
    if kind == "cap":
        peaks = linear_programme(moves, cost, mu, 8, budgets, [])[0][1:].max(axis=0)
        caps = [mfrl.Cap(np.eye(S)[peaks.argmax()], 0.98 * peaks.max())]
    model = mfrl.FiniteModel(S, A, moves, cost, discount=0.95, horizon=8, budgets=budgets, caps=caps)
    found = mfrl.explain(model, mfrl.pontryagin(model, mu).policy, mu)
    assert found.benefit == pytest.approx(linear_programme(moves, cost, mu, 8, budgets, caps)[1], abs=2e-3)


def test_a_jump_of_the_policy_is_no_slope():
    _, moves, cost, mu, _ = random_arrays(6)
    moves = np.broadcast_to(mu, moves.shape)  # The law stays exactly at the policy's threshold.
    model = mfrl.FiniteModel(S, A, moves, cost, discount=0.9)
    found = mfrl.explain(
        model, lambda law: np.eye(A)[[[int(share > mu[0] + 1e-9)] * S for share in law[:, 0]]], mu
    )
    assert found.benefit == pytest.approx(cost[:, :1] - cost)


def test_an_agent_in_an_empty_state_gets_what_the_policy_would_then_do():
    moves = np.stack([[[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]], [[1, 0, 0]] * 3], axis=1)
    cost, kernel = np.add.outer([0, 3, 10], [0, 2.0]), np.eye(2)[[0, 1, 1]]
    model = mfrl.FiniteModel(3, 2, moves, cost, discount=0.9)
    chain = np.einsum("sa,san->sn", kernel, moves)
    q = cost + 0.9 * moves @ np.linalg.solve(np.eye(3) - 0.9 * chain, (kernel * cost).sum(axis=1))
    found = mfrl.explain(model, mfrl.value_iteration(model, 10).policy, [0.6, 0.2, 0.2])
    assert found.benefit == pytest.approx(q[:, :1] - q, abs=1e-5)


def test_a_policy_that_makes_the_flow_chaotic_gets_a_warning():
    def logistic_map(mu):
        share = 4 * mu[:, 1] * mu[:, 0]
        return np.stack([1 - share, share], axis=1)[:, None].repeat(2, axis=1)

    model = mfrl.FiniteModel(2, 2, [np.eye(2)] * 2, [[0, 0], [1, 1]], discount=0.9)
    with pytest.warns(UserWarning, match="reacts so sharply"):
        assert mfrl.explain(model, logistic_map, [0.7, 0.3]).benefit[:, 1] == pytest.approx(-0.9)


@pytest.mark.filterwarnings("error")
def test_equal_costs_give_no_benefit_and_no_warning():
    def follow_the_law(mu):
        return mu[:, None].repeat(2, axis=1)

    transition = [[[0.3, 0.7], [0.6, 0.4]], [[0.1, 0.9], [0.8, 0.2]]]
    model = mfrl.FiniteModel(2, 2, transition, np.full((2, 2), 3.7), discount=0.9)
    assert mfrl.explain(model, follow_the_law, [0.7, 0.3]).benefit == pytest.approx(0, abs=1e-6)


def test_a_lasting_gain_under_the_average_is_endless():
    model = mfrl.FiniteModel(2, 2, [[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[1, 5], [0, 0]], discount="average")
    assert mfrl.explain(model, [[1, 0]] * 2, [1, 0]).benefit[0].tolist() == [0, np.inf]
    model.cost = lambda mu, z: np.array([[1, 5], [0, 0]]) + mu[:, :1, None]
    with pytest.warns(UserWarning, match="had not settled"):
        mfrl.explain(model, [[1, 0]] * 2, [1, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"t": 3}, "t must be at most 2"), ({"regime": 1}, "the problem has none"), ({"spent": 1}, "no stock")],
)
def test_a_mistake_is_named(options, message):
    model = mfrl.FiniteModel(1, 1, [[[1]]], 1, discount=1, horizon=3)
    with pytest.raises(ValueError, match=message):
        mfrl.explain(model, [[1]], [1], **options)


def test_particles_are_refused():
    with pytest.raises(TypeError, match="explain needs"):
        mfrl.explain(mfrl.models.truncated_lq(bins=4, n_particles=20), np.zeros(4), np.full(4, 0.25))
