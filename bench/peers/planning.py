"""General solvers on the large models, each written for its own solver: sparse, vectorised and scaled."""

import casadi
import cvxpy
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import mfrl


def _flow_constraints(model: mfrl.FiniteModel, steps: int) -> tuple[cvxpy.Variable, cvxpy.Expression, list]:
    """Joint laws of the allowed pairs, times S so that they are about 1; their state laws; and the balance."""
    S, (states, actions) = model.n_states, np.nonzero(model.allowed)
    chances = np.broadcast_to(model.transition, model.successors.shape)[states, actions]
    pairs = np.arange(len(states))
    moves = sparse.coo_array(
        (chances.ravel(), (pairs.repeat(chances.shape[1]), model.successors[states, actions].ravel()))
    )
    nu = cvxpy.Variable((steps, len(states)), nonneg=True)
    mu = cvxpy.Variable((steps, S))
    leaving = sparse.coo_array((np.ones(len(states)), (pairs, states)))
    return nu, mu, [mu == nu @ leaving, mu[0] == S * model.starts[0], mu[1:] == nu[:-1] @ moves]


def _clarabel(cost: cvxpy.Expression, constraints: list, tol: float) -> float:
    problem = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
    return problem.solve(
        cvxpy.CLARABEL, tol_gap_rel=tol, tol_gap_abs=1e-12, tol_feas=tol, tol_ktratio=1e-2, max_threads=1
    )


def crowd(side: int, tol: float) -> float:
    model = mfrl.models.crowd(side)
    nu, mu, constraints = _flow_constraints(model, model.horizon)
    own = model.cost(np.zeros((1, model.n_states)), None)[0][model.allowed]
    return _clarabel(cvxpy.sum(nu @ own) + 0.05 * cvxpy.sum_squares(mu), constraints, tol) / model.n_states


def fleet(side: int, tol: float, steps: int = 100) -> float:
    """A zone earns mu d / (d + mu) = d - d / (1 + mu / d)."""
    model = mfrl.models.fleet(side, False)
    nu, mu, constraints = _flow_constraints(model, steps)
    demand, weights = model.n_states * model.cost.keywords["demands"][0], model.discount ** np.arange(steps)
    missed = cvxpy.inv_pos(1 + mu @ sparse.diags_array(1 / demand)) @ demand
    cost = weights @ (missed - demand.sum() + nu @ model.cost.keywords["moving"][model.allowed])
    return _clarabel(cost, constraints, tol) / model.n_states


def kinked_taxis(model: mfrl.FiniteModel, demand: np.ndarray, method: str) -> float:
    """The linear programme in the joint laws and the fares, which neither the demand nor the cars may exceed."""
    S, T, (states, actions) = model.n_states, model.horizon, np.nonzero(model.allowed)
    chances, pairs = (
        np.broadcast_to(model.transition, model.successors.shape)[states, actions],
        np.arange(len(states)),
    )
    moves = sparse.coo_array(
        (chances.ravel(), (model.successors[states, actions].ravel(), pairs.repeat(chances.shape[1])))
    )
    laws = sparse.kron(sparse.eye_array(T), sparse.coo_array((np.ones(len(pairs)), (states, pairs))))
    return linprog(
        np.r_[np.tile(0.1 * (actions > 0), T), -np.ones(T * S)],
        sparse.hstack([-laws, sparse.eye_array(T * S)]),
        np.zeros(T * S),
        sparse.hstack(
            [laws - sparse.kron(sparse.eye_array(T, k=-1), moves), sparse.coo_array((T * S, T * S))]
        ),
        np.r_[model.starts[0], np.zeros((T - 1) * S)],
        np.c_[np.zeros(T * (len(pairs) + S)), np.r_[np.full(T * len(pairs), np.inf), np.tile(demand, T)]],
        method,
    ).fun


def age_epidemic(groups: int, tol: float, most_isolated: float | None = None) -> float:
    """Multiple shooting, in joint laws scaled by their group's share. The overload and the forces are variables.

    The exposed and the recovered gain nothing by holding back, so they get no choice.
    It starts from the flow in which most of the infected isolate.
    """
    model = mfrl.models.age_epidemic(groups)
    parts, contacts = model.cost.keywords, model.transition.keywords["contacts"]
    T, levels, share = model.horizon, np.array([1, 0.75, 0.5]), model.starts[0].reshape(groups, 4).sum(axis=1)
    own, beds = parts["own"].reshape(groups, 4, 3) * share[:, None, None], parts["beds"][6::12] * share
    small = 0.01  # The size of the exposed, the infected and the force.
    now, after = casadi.SX.sym("now", 9 * groups + 1), casadi.SX.sym("after", 4 * groups)
    table, over = casadi.reshape(now[:-1], groups, 9), now[-1]
    well, ill, exposed, recovered, force = table[:, :3], table[:, 3:6], table[:, 6], table[:, 7], table[:, 8]
    infected, caught = casadi.sum2(ill), casadi.sum2(well * (1 - casadi.exp(-small * force @ levels[None])))
    laws = casadi.vertcat(casadi.sum2(well), exposed, infected, recovered)
    ahead = casadi.vertcat(
        casadi.sum2(well) - caught + 0.02 * recovered,
        0.4 * exposed + caught / small,
        0.6 * infected + 0.6 * exposed,
        0.98 * recovered + 0.4 * small * infected,
    )
    forces = force - (contacts * share) @ (ill @ levels) - 0.001 / small
    cost = casadi.dot(well, own[:, 0]) + small * casadi.dot(ill, own[:, 2]) + 2 * over**2
    step = casadi.Function(
        "step",
        [now, after],
        [ahead, laws - after, forces, over + 1 - small * casadi.dot(infected, beds), cost],
    )
    x, first = casadi.MX.sym("x", now.numel(), T), np.repeat([0.98, 1, 1, 0], groups)
    onward = casadi.Function("onward", [now], [ahead])
    _, balance, forces, room, costs = step.map(T)(x, casadi.horzcat(first, onward.map(T - 1)(x[:, :-1])))
    equations = casadi.vertcat(casadi.vec(balance), casadi.vec(forces))
    if most_isolated is not None:
        isolated = casadi.Function("isolated", [now], [casadi.dot(well[:, 2] + small * ill[:, 2], share)])
        room = casadi.horzcat(room, 1 - isolated.map(T)(x) / most_isolated)
    problem = {
        "x": casadi.vec(x),
        "f": costs @ model.discount ** np.arange(T),
        "g": casadi.vertcat(equations, room.T),
    }
    guess, law = np.zeros((T, now.numel())), first
    for row in guess:
        s, e, i, r = law.reshape(4, groups)
        row[:-1] = np.concatenate(
            [
                *np.outer([0.8, 0.1, 0.1], s),
                *np.outer([0.1, 0.1, 0.8], i),
                e,
                r,
                (contacts * share) @ (0.575 * i) + 0.1,
            ]
        )
        row[-1] = max(small * i @ beds - 1, 0) + 0.01
        law = np.ravel(onward(row))
    upper = np.r_[np.zeros(equations.numel()), np.full(room.numel(), np.inf)]
    return _ipopt(problem, tol, guess.ravel(), 0, upper)


def vaccination(tol: float) -> float:
    """Multiple shooting, in joint laws scaled by their group's share. It starts from a flow in which a fifth shield."""
    model = mfrl.models.vaccination()
    parts, (doses, stock), (beds,) = model.transition.keywords, model.budgets, model.caps
    share, own = model.starts[0].reshape(4, 4).sum(axis=1), np.reshape(model.cost, (4, 4, 3))
    severe, small, T = parts["steady"][:, 1, 0, 1], 0.01, model.horizon
    now = casadi.SX.sym(
        "now", 4, 5
    )  # The susceptible by action; and in units of `small`, the ill and those in beds.
    well, ill, lying = now[:, :3], now[:, 3], now[:, 4]
    force = (parts["contacts"] * share) @ (small * ill)
    exposed = well * np.tile(parts["unprotected"], (4, 1))
    escaped = casadi.sum2(exposed * casadi.exp(-force @ parts["exposure"][None]))
    ahead = casadi.vertcat(
        escaped, 0.7 * ill + (casadi.sum2(exposed) - escaped) / small, 0.8 * lying + severe * ill
    )
    cost = casadi.dot(well, own[:, 0] * share[:, None]) + small * casadi.dot(lying, own[:, 2, 0] * share)
    results = [casadi.vertcat(casadi.sum2(well), ill, lying), ahead, casadi.dot(well[:, 2], share), cost]
    step, x = casadi.Function("step", [casadi.vec(now)], results), casadi.MX.sym("x", 20, T)
    laws, onward, used, costs = step.map(T)(x)
    first = np.repeat([0.998, 0.002 / small, 0], 4)
    balance = casadi.vec(laws - casadi.horzcat(first, onward[:, :-1]))
    loads = casadi.horzcat(
        used / doses.limit[None],
        casadi.sum2(used) / stock.limit,
        small * share[None] @ onward[8:, :] / beds.limit,
    )
    guess, law = [], first
    for _ in range(T):
        guess.append(np.r_[np.outer([0.8, 0.195, 0.005], law[:4]).ravel(), law[4:]])
        law = np.ravel(step(guess[-1])[1])
    problem = {"x": casadi.vec(x), "f": casadi.sum2(costs), "g": casadi.vertcat(balance, loads.T)}
    upper = np.r_[np.zeros(balance.numel()), np.ones(loads.numel())]
    return _ipopt(problem, tol, np.ravel(guess), np.where(upper, -np.inf, 0), upper)


def _ipopt(
    problem: dict, tol: float, guess: np.ndarray, lower: np.ndarray | float, upper: np.ndarray
) -> float:
    options = {
        "expand": True,
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": tol, "mu_strategy": "adaptive"},
    }
    return float(casadi.nlpsol("plan", "ipopt", problem, options)(x0=guess, lbx=0, lbg=lower, ubg=upper)["f"])


class Resolver:
    """A bandit's policy that solves the linear programme anew at each law, over the next `steps` steps."""

    def __init__(self, model: mfrl.FiniteModel, steps: int) -> None:
        S, A = self._shape = model.n_states, model.n_actions
        each, usage = (
            sparse.eye_array(steps),
            np.array([np.broadcast_to(b.usage, (S, A)).ravel() for b in model.budgets]),
        )
        exact, limits = (np.array([getattr(b, name) for b in model.budgets]) for name in ("exact", "limit"))
        balance = sparse.kron(each, np.repeat(np.eye(S), A, axis=1)) - sparse.kron(
            sparse.eye_array(steps, k=-1), model.transition.reshape(S * A, S).T
        )
        self._costs = np.outer(model.discount ** np.arange(steps), model.cost).ravel()
        self._upper = sparse.kron(each, usage[~exact]).tocsr(), np.tile(limits[~exact], steps)
        self._equal = sparse.vstack([balance, sparse.kron(each, usage[exact])]).tocsr()
        self._sides = np.r_[np.zeros(S * steps), np.tile(limits[exact], steps)]

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        joint = np.array([self._first_step(law) for law in mu]).clip(0) + 1e-15
        return joint / joint.sum(axis=2, keepdims=True)

    def _first_step(self, law: np.ndarray) -> np.ndarray:
        self._sides[: len(law)] = law
        return (
            linprog(self._costs, *self._upper, self._equal, self._sides)
            .x[: np.prod(self._shape)]
            .reshape(self._shape)
        )
