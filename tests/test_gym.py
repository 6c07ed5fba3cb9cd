import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import mfrl
from mfrl.models import epidemic, thermostats
from reference import as_black_box, random_model


@pytest.mark.parametrize(
    "problem",
    [
        epidemic(),
        as_black_box(epidemic(common_noise=True)),
        random_model(noise="markov", horizon=5).population(9),
        thermostats(),
    ],
    ids=repr,
)
def test_it_passes_gymnasiums_check(problem):
    env = mfrl.gym.MeanFieldEnv(problem, horizon=5)
    check_env(env, skip_render_check=True)
    np.testing.assert_allclose(env.reset(seed=0)[0][: problem.n_states].sum(), 1, rtol=1e-6)


@pytest.mark.parametrize(("steps", "ends"), [(4, (True, False)), (3, (False, True))])
def test_the_discounted_rewards_are_minus_the_true_cost(steps, ends):
    model, kernel, start = (
        random_model(horizon=4),
        np.array([[0.7, 0.3], [0, 1], [0.5, 0.5]]),
        [0.2, 0.3, 0.5],
    )
    env = mfrl.gym.MeanFieldEnv(model, horizon=steps)
    env.reset(options={"mu0": start})
    outcomes = [env.step(2 * kernel.ravel() - 1) for _ in range(steps)]
    total = sum(model.discount**t * outcome[1] for t, outcome in enumerate(outcomes))
    assert -total == pytest.approx(mfrl.evaluate(model, kernel, start, horizon=steps).mean)
    assert [outcome[2:4] for outcome in outcomes] == [(False, False)] * (steps - 1) + [ends]
