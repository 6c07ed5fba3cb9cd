"""Every pair of a continuous model's options, through every entry point, against a plain simulation."""

import itertools
import pickle
import random

import numpy as np
import pytest
from scipy import stats

import mfrl

OPTIONS = {
    "dimensions": (1, 2),
    "boundary": ("open", "reflect", "wrap"),
    "noise": ("none", "iid", "gaussian", "regimes"),
    "objective": ("horizon", "time and terminal cost", "discounted", "average"),
    "reads": ("nothing", "mean and variance", "action_mean", "density", "expect"),
    "start": ("positions", "distribution"),
    "n_agents": (None, 40),
}
NOISES = {
    "none": None,
    "iid": mfrl.IIDNoise([-1, 0.5], [0.3, 0.7]),
    "gaussian": mfrl.GaussianNoise(1),
    "regimes": mfrl.MarkovNoise([-1, 1], [[0.8, 0.2], [0.3, 0.7]], initial=1),
}
DT, VOLATILITY, STEPS = 0.5, 0.5, 4


def covering_mixes():
    """Return a short list of mixes with every pair of values. A plane gets no average, which would take minutes."""
    every_mix = [dict(zip(OPTIONS, values, strict=True)) for values in itertools.product(*OPTIONS.values())]
    every_mix = [mix for mix in every_mix if (mix["dimensions"], mix["objective"]) != (2, "average")]
    random.Random(0).shuffle(every_mix)
    pairs = [set(itertools.combinations(mix.items(), 2)) for mix in every_mix]
    missing, chosen = set().union(*pairs), []
    while missing:
        best = max(range(len(pairs)), key=lambda index: len(pairs[index] & missing))
        missing -= pairs[best]
        chosen.append(every_mix[best])
    return chosen


class PlainLaw:
    """The statistics of particles [d, N], for the same formulas that mfrl gets."""

    def __init__(self, x, a, mix):
        self.mean, self.variance = x.mean(axis=1, keepdims=True), x.var(axis=1, keepdims=True)
        self.action_mean = None if a is None else a.mean(axis=1, keepdims=True)
        self.expect = lambda function: function(x).mean()
        if mix["reads"] == "density":
            counts, edges = np.histogramdd(x.T.clip(-2.499, 2.499), 15, [(-2.5, 2.5)] * len(x), density=True)
            self.density = counts[
                tuple(np.digitize(axis, each[1:-1]) for axis, each in zip(x, edges, strict=True))
            ]


class Case:
    def __init__(self, mix):
        self.mix, self.dimensions = mix, mix["dimensions"]
        self.horizon = STEPS if mix["objective"] in ("horizon", "time and terminal cost") else None
        self.discount = {"discounted": 0.6, "average": "average"}.get(mix["objective"], 0.9)
        self.has_time = mix["objective"] == "time and terminal cost"
        mean = np.array([0.4, -0.2][: self.dimensions])
        self.start = stats.multivariate_normal(mean, 0.16)
        if mix["start"] == "positions":
            self.start = mean + 0.4 * np.random.default_rng(0).normal(size=(50, self.dimensions))

    def feeling(self, x, law):
        return {
            "nothing": lambda: 0,
            "mean and variance": lambda: law.mean[0] + law.variance[-1],
            "action_mean": lambda: law.action_mean[0],
            "density": lambda: 0.3 * law.density,
            "expect": lambda: law.expect(lambda y: np.cos(y[0])),
        }[self.mix["reads"]]()

    def drift(self, x, a, law, z, t):
        return (
            a - 0.3 * x + 0.2 * self.feeling(x, law) + (0 if z is None else 0.2 * z) + 0.1 * t * self.has_time
        )

    def cost(self, x, a, law, z, t):
        return (a**2 + 2 * (x - 0.3 * t * self.has_time) ** 2).sum(axis=0) + 0.5 * self.feeling(x, law) ** 2

    def terminal_cost(self, x, law):
        return x[0] ** 2 + law.mean[0]

    def model(self):
        ones = np.ones(self.dimensions)
        return mfrl.ContinuousModel(
            mfrl.Box(-2.5 * ones, 2.5),
            mfrl.Box(-3 * ones, 3),
            self.drift,
            VOLATILITY,
            self.cost,
            start=self.start,
            discount=self.discount,
            dt=DT,
            horizon=self.horizon,
            terminal_cost=self.terminal_cost if self.has_time else None,
            common_noise=NOISES[self.mix["noise"]],
            boundary=self.mix["boundary"],
            points=15,
        )

    def plain_cost(self, act, draws):
        """Return the cost of the first `STEPS` for 20,000 agents, under these draws of the common noise."""
        rng, noise = np.random.default_rng(1), NOISES[self.mix["noise"]]
        x = (
            rng.choice(self.start, 20_000)
            if self.mix["start"] == "positions"
            else self.start.rvs(20_000, rng)
        )
        x, total = x.reshape(20_000, -1).T, 0
        discount = 1 if self.discount == "average" else self.discount
        for step in range(STEPS):
            z = (
                None
                if noise is None
                else draws[step]
                if self.mix["noise"] == "gaussian"
                else noise.values[draws[step]]
            )
            a = act(x.T, step, draws[step] if self.mix["noise"] == "regimes" else None).T
            law = PlainLaw(x, a, self.mix)
            total += discount**step * DT * self.cost(x, a, law, z, step * DT).mean()
            x = x + DT * self.drift(x, a, law, z, step * DT) + VOLATILITY * DT**0.5 * rng.normal(size=x.shape)
            if self.mix["boundary"] == "reflect":
                x = 2.5 - np.abs(5 - np.abs(x + 2.5))
            elif self.mix["boundary"] == "wrap":
                x = (x + 2.5) % 5 - 2.5
        if self.has_time:
            total += discount**STEPS * self.terminal_cost(x, PlainLaw(x, None, self.mix)).mean()
        return total


def refusal_by(solver, mix):
    """Return the words by which a solver must refuse the mix, or None."""
    if solver is mfrl.stationary_equilibrium:
        if mix["objective"] in ("horizon", "time and terminal cost"):
            return "horizon"
    elif mix["objective"] == "average":
        return "average"
    return None if mix["noise"] == "none" else "common.noise"


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("mix", covering_mixes(), ids=lambda mix: "-".join(map(str, mix.values())))
def test_every_entry_point_answers_rightly_or_refuses_by_name(mix, tmp_path):
    case = Case(mix)
    model = case.model()
    solutions = [mfrl.solve(model, n_agents=mix["n_agents"], seed=0, effort=0.05)]
    for solver in (mfrl.pontryagin, mfrl.equilibrium, mfrl.stationary_equilibrium):
        if words := refusal_by(solver, mix):
            with pytest.raises(ValueError, match=words):
                solver(model)
        else:
            steps = {} if solver is mfrl.stationary_equilibrium else {"horizon": STEPS}
            solutions.append(solver(model, tol=1e-3, **steps))

    for solution in solutions:
        mfrl.save(solution, tmp_path / "saved.npz")
        policy = pickle.loads(pickle.dumps(mfrl.load(tmp_path / "saved.npz"))).policy
        np.testing.assert_array_equal(policy(model.starts[0], t=1), solution.policy(model.starts[0], t=1))
        paths = mfrl.simulate(model, policy, horizon=STEPS, n_agents=20_000, seed=0)
        weights = (1 if case.discount == "average" else case.discount) ** np.arange(STEPS + 1)
        told = weights @ np.append(paths.costs[0], paths.terminal_costs)
        draws = None if paths.noise is None else paths.noise[0]

        def act(x, t, regime, policy=policy):
            return mfrl.assign(model, policy, x, t=t, regime=regime, seed=t)

        assert told == pytest.approx(case.plain_cost(act, draws), rel=0.04)

    def true_cost(policy):
        steps = 20 if case.horizon is None else None
        return mfrl.evaluate(model, policy, horizon=steps, n_agents=mix["n_agents"], episodes=8, seed=1).mean

    simple_cost = min(true_cost(lambda x, gain=gain: np.clip(-gain * x, -3, 3)) for gain in (0, 0.4, 0.8))
    assert true_cost(solutions[0].policy) < 1.03 * simple_cost


@pytest.mark.parametrize(
    "call",
    [
        lambda model: mfrl.bound(model, 0.0, model.starts[0]),
        lambda model: mfrl.value_iteration(model, 3),
        lambda model: mfrl.q_learning(model, 3),
        mfrl.backprop,
        lambda model: mfrl.exploitability(model, 0.0, model.starts[0]),
        lambda model: mfrl.best_response(model, 0.0, model.starts[0]),
        lambda model: mfrl.gradient(model, 0.0, model.starts[0]),
        lambda model: mfrl.explain(model, 0.0, model.starts[0]),
        lambda model: mfrl.fit(model, {"agent": [1, 1], "time": [0, 1], "state": [0, 1], "action": [0, 0]}),
        lambda model: mfrl.learn(model, lambda: None),
        lambda model: mfrl.simulate_agents(model, 0.0, model.starts[0], n_agents=3, horizon=2),
        lambda model: mfrl.assign(model, 0.0, [0.5], priority=[1]),
        lambda model: mfrl.evaluate(model, 0.0, assignment="exact"),
    ],
)
def test_the_other_entry_points_refuse_it_by_name(call):
    with pytest.raises((TypeError, ValueError), match="ContinuousModel|Box"):
        call(mfrl.models.trader())
