import numpy as np
import pytest

import mfrl
from mfrl.policies.feedback import FeedbackPolicy
from mfrl.problems.dynamics import dynamics_of
from mfrl.solvers.neural.unrolled import Unrolled
from reference import random_model, rebuilt

BUDGETS = [mfrl.Budget([0, 1, 2], 0.6), mfrl.Budget([1, 0, 0], 0.55, exact=True)]


@pytest.mark.parametrize(
    "model",
    [
        random_model(3, 3),
        random_model(3, 3, noise="markov", horizon=4, joint=True),
        rebuilt(
            random_model(3, 3, noise="iid"), allowed=[[1, 0, 1], [1, 1, 1], [1, 0, 1]], observed=[0, 1, 0]
        ),
        rebuilt(random_model(3, 3, horizon=4), budgets=BUDGETS[:1]),
        rebuilt(random_model(3, 3, joint=True), budgets=BUDGETS, observed=[0, 1, 0]),
    ],
)
def test_the_gradient_matches_differences_of_the_policys_true_cost(model):
    rng, unrolled = np.random.default_rng(0), Unrolled(dynamics_of(model), 4, 3, (6, 5))
    unrolled.parameters[...] = 0.4 * rng.normal(size=unrolled.parameters.shape)
    unrolled.senses[...] = rng.uniform(0.1, 1, unrolled.senses.shape)
    starts = rng.dirichlet(np.ones(3), 3)
    costs = unrolled.forward(starts, rng)
    unrolled.backward(2.0)
    noise = model.common_noise

    def true_cost(parameters):
        policy, total = (
            FeedbackPolicy(dynamics_of(model).spec, unrolled.as_weights(parameters.astype(np.float32))),
            0,
        )
        for path, start in enumerate(starts):
            indices = None if noise is None else noise.values.searchsorted(unrolled.passes.z[:, path])
            run = mfrl.simulate(model, policy, start, horizon=4, noise_path=indices)
            total += np.append(run.costs, run.terminal_costs) @ model.discount ** np.arange(5) / 3
        return total

    assert costs.mean() == pytest.approx(true_cost(unrolled.parameters), rel=1e-5)
    for first, last in zip(unrolled.ends, unrolled.ends[1:], strict=False):
        step = np.zeros(len(unrolled.parameters))
        step[first:last] = 3e-3 * rng.normal(size=last - first)
        slope = (true_cost(unrolled.parameters + step) - true_cost(unrolled.parameters - step)) / 2
        assert 2 * unrolled.gradient @ step == pytest.approx(slope, rel=0.01, abs=1e-6)
