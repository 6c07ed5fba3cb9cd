import json

import numpy as np
import pytest

import mfrl
from commands import mfrl_command

pytestmark = pytest.mark.usefixtures("quick")

MODEL = """\
from pathlib import Path

import numpy as np

import mfrl


def build():
    return mfrl.FiniteModel(["good", "bad"], ["keep", "mend"], None, [[0, 1], [2, 1]], discount=0.7)


class Plant:
    def reset(self, rng):
        with Path(__file__).with_name("resets").open("a+") as file:
            file.write("x")
            self.count = file.tell()
        self.states = np.zeros(100, int)
        return self.states

    def step(self, actions, rng):
        assert self.count != 3, "the line is down"
        self.states = (self.states | (rng.random(100) < 0.2)) & (1 - actions)
        return self.states
"""
CONFIG = '[model]\nname = "plant.py"\n[[solver]]\nmethod = "learn"\nepisodes = 5\n{}\n'


def written(folder, keys='world = "Plant"', config=CONFIG):
    (folder / "plant.py").write_text(MODEL)
    (folder / "plant.toml").write_text(config.format(keys))
    return "run", folder / "plant.toml", "--out", folder / "run"


def test_a_world_fails_is_mended_and_runs_more_episodes(tmp_path):
    command = written(tmp_path)
    failed = mfrl_command(*command)
    assert failed.exit_code == 2
    assert "plant.py, line 21: AssertionError: the line is down" in failed.stderr
    assert "--resume" in mfrl_command(*command).stderr
    (tmp_path / "plant.py").write_text(MODEL.replace("!= 3", "> 0"))
    mended = mfrl_command(*command, "--resume")
    assert "episodes from before that are kept" in mended.stderr
    assert mended.stdout.index("real cost") < mended.stdout.index("cost on the fit")
    assert len((tmp_path / "resets").read_text()) == 6
    summary, saved = (
        json.loads((tmp_path / "run/summary.json").read_text()),
        mfrl.load(tmp_path / "run/learn.npz"),
    )
    assert summary["learned"][0]["cost"] == saved.history["cost"][-1]
    assert summary["results"][0]["start"] == [1, 0]
    values = np.linalg.solve(np.eye(2) - 0.7 * np.array([[0.8, 0.2], [1, 0]]), [0, 1])
    assert summary["results"][0]["cost"] == pytest.approx(values[0], rel=0.1)
    assert (tmp_path / "run/figures/learning.png").exists()

    (tmp_path / "run/report.html").unlink()
    assert mfrl_command("run", tmp_path / "run/config.toml", *command[2:], "--resume").exit_code == 0
    assert "in its world" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert mfrl_command(*command, "--resume", "--set", "solver.episodes=7", "--set", "seed=0").exit_code == 0
    assert len((tmp_path / "resets").read_text()) == 8
    assert "has changed" in mfrl_command(*command, "--resume", "--set", "seed=1").stderr


def test_a_population_is_a_world(tmp_path):
    config = (
        CONFIG.replace('"plant.py"', '"buses"\nargs = {{ discount = 0.5, states = 5 }}')
        + "[report]\nfigures = []"
    )
    result = mfrl_command(*written(tmp_path, "n_agents = 1e3\nhorizon = 8", config))
    assert result.exit_code == 0, result.output
    assert "true cost" in result.stdout
    assert mfrl.load(tmp_path / "run/learn.npz").agent_steps == 5 * 8 * 1000


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", "learn needs a world"),
        ("n_agents = 10", "learn needs a world"),
        ('world = "plant.py:Plan"', "Plant"),
        ('world = "Plant"\nn_agents = 10', "give one"),
        ('world = "build"', "reset(rng)"),
        ('world = "Plant"\n[[solver]]\nmethod = "solve"', "moves are unknown"),
    ],
)
def test_a_config_without_a_sound_world(tmp_path, keys, words):
    result = mfrl_command(*written(tmp_path, keys))
    assert (result.exit_code, (tmp_path / "resets").exists()) == (2, False)
    assert words in result.stderr
