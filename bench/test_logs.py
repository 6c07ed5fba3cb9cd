"""The time to read and fit logs."""

import numpy as np
import pandas as pd
import pytest

import mfrl
from logged_models import visits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def walks(rows, states, actions, rng):
    """Shuffled rows of 50 months each."""
    taken = rng.integers(actions, size=(rows // 50, 50))
    jumps = rng.integers(-2, 3, taken.shape) + np.roll(taken, 1, axis=1) % 3 - 1
    visited = np.abs(rng.integers(states, size=(len(taken), 1)) + jumps.cumsum(axis=1)) % states
    agents, times = np.indices(taken.shape).reshape(2, -1)
    months = np.datetime_as_string(np.datetime64("1983-05") + np.arange(50))
    log = {"agent": agents, "time": months[times], "state": visited.ravel(), "action": taken.ravel()}
    return pd.DataFrame(log).sample(frac=1, random_state=0)


@pytest.mark.parametrize("rows", [200_000, 2_000_000])
@pytest.mark.parametrize("kind", ["file", "frame"])
def test_a_long_log(benchmark, tmp_path, kind, rows):
    log = walks(rows, 90, 2, np.random.default_rng(0))
    log.to_csv(path := tmp_path / "log.csv", index=False)
    model = mfrl.FiniteModel(90, 2, None, 0, discount=0.9)
    fitted = benchmark.pedantic(mfrl.fit, (model, path if kind == "file" else log), rounds=2)
    assert fitted.counts.sum() == rows // 50 * 49


def machines(wear):
    """90 degrees of wear, which goes up by 0, 1 or 2 in a step, and a replacement."""
    moves, states = np.zeros((90, 2, 90)), np.arange(90)
    for jump, chance in enumerate([1 - wear, 0.8 * wear, 0.2 * wear]):
        np.add.at(moves, (states, 0, np.minimum(states + jump, 89)), chance)
        moves[:, 1, jump] = chance
    return mfrl.FiniteModel(90, 2, moves, 0, discount=0.9)


@pytest.mark.parametrize("waits", ["regular", "uneven", "fractional"])
@pytest.mark.parametrize("method", ["fit", "calibrate"])
@pytest.mark.parametrize("kind", ["file", "frame"])
def test_uneven_waits(benchmark, tmp_path, kind, method, waits):
    """Two million shuffled rows. Uneven waits take 1 to 9 steps, and fractional ones also have each its own time."""
    rng, model = np.random.default_rng(0), machines(0.5)
    longest, steps = (1, 50) if waits == "regular" else (9, 250)
    rows = visits(model.transition, [[0.95, 0.05]] * 90, np.full(90, 1 / 90), 40_000, steps, rng, longest)
    log = pd.DataFrame(rows).head(2_000_000).sample(frac=1, random_state=0)
    if waits == "fractional":
        log["time"] = (log["time"] + rng.uniform(-0.2, 0.2, len(log))).round(6)
    if kind == "file":
        log.to_csv(path := tmp_path / "log.csv", index=False)

    def read_and_estimate():
        read = mfrl.read_log(path if kind == "file" else log, step=1, idle=0)
        if method == "fit":
            return mfrl.fit(model, read)
        return mfrl.calibrate(machines, read, {"wear": 0.3}, bounds={"wear": (0, 1)})

    fitted = benchmark.pedantic(read_and_estimate, rounds=5)
    assert fitted.counts.sum() == 1_960_000
    assert fitted.step(np.eye(90)[20], [[1, 0]] * 90)[20] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("ordered", [True, False])
def test_many_states_and_actions(benchmark, ordered):
    log = walks(200_000, 700, 25, rng := np.random.default_rng(0))
    log["state"] = log["state"] if ordered else rng.permutation(700)[log["state"]]
    fitted = benchmark.pedantic(mfrl.fit, (mfrl.FiniteModel(700, 25, None, 0, discount=0.9), log))
    assert fitted.transition.nnz < 0.1 * 700 * 25 * 700
