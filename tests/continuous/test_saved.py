"""Saved files of continuous models and stationary equilibria open for good. Run as a script, it adds missing ones."""

import json
from pathlib import Path

import numpy as np
import pytest

import mfrl
from continuous_models import model_with

FOLDER = Path(__file__).parents[1] / "saved" / "continuous"


def with_two_good_actions():
    return model_with(
        cost=lambda x, a, law, z, t: (a**2 - 1) ** 2 + 5 * law.action_mean**2,
        start=[0.0],
        horizon=2,
        points=21,
    )


def with_shocks():
    return model_with(
        drift=lambda x, a, law, z, t: a + z,
        cost=lambda x, a, law, z, t: a**2 + 9 * law.mean**2,
        common_noise=mfrl.GaussianNoise(1),
        horizon=3,
        points=21,
    )


MAKERS = {
    "mean_feedback": lambda: mfrl.solve(with_shocks(), seed=0),
    "mixed": lambda: mfrl.solve(with_two_good_actions(), seed=0),
    "open_loop": lambda: mfrl.pontryagin(with_two_good_actions()),
    "stationary_equilibrium": lambda: mfrl.stationary_equilibrium(
        model_with(horizon=None, discount=0.8, points=21)
    ),
}


def actions_of(solution):
    law = np.arange(1, 22) / 231
    return [solution.policy(law, t=t).tolist() for t in (0, 1)]


@pytest.mark.parametrize("kind", MAKERS)
def test_a_saved_file_acts_as_it_did(kind):
    path = FOLDER / f"{kind}.npz"
    assert json.loads(str(np.load(path)["metadata"]))["kind"] == kind
    expected = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(actions_of(mfrl.load(path)), expected, atol=1e-9)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for kind, make in MAKERS.items():
        if not (path := FOLDER / f"{kind}.npz").exists():  # Those of a release never change.
            solution = make()
            mfrl.save(solution, path)
            path.with_suffix(".json").write_text(json.dumps(actions_of(solution)))
