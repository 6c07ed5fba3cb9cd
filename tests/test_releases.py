"""Programs, pickles and runs of every release still work."""

import json
import pickle
import shutil

import numpy as np
import pytest

import mfrl
from commands import mfrl_command
from released import RELEASES, conduct, surface, without_addresses
from solutions import KINDS

pytestmark = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda folder: folder.name)


def test_every_call_of_the_release_still_binds_alike(release):
    now = surface()
    for name, before in json.loads(without_addresses((release / "surface.json").read_text())).items():
        assert name in now
        by_place = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert now[name][: len(by_place)] == by_place, name
        assert [each for each in before if each not in now[name]] == [], name
        assert all(default is not None for *_, default in (p for p in now[name] if p not in before)), name


def test_its_pickles_load_and_act_alike(release, tmp_path):
    things = pickle.loads((release / "things.pickle").read_bytes())
    for name, expected in json.loads((release / "conduct.json").read_text()).items():
        copies = [things[name], pickle.loads(pickle.dumps(things[name]))]
        if name in KINDS:
            mfrl.save(things[name], tmp_path / "again.npz")
            copies.append(mfrl.load(tmp_path / "again.npz"))
        for copy in copies:
            found = conduct(copy)
            assert repr(copy)
            for key, value in expected.items():
                np.testing.assert_allclose(found[key], value, rtol=1e-5, atol=1e-6, err_msg=f"{name}: {key}")


def test_its_run_resumes_and_its_config_runs_again(release, tmp_path):
    old = shutil.copytree(release / "run", tmp_path / "old")
    for options in (["--out", old, "--resume"], ["--out", tmp_path / "new"]):
        result = mfrl_command("run", old / "config.toml", *options)
        assert result.exit_code == 0, result.output
        assert (options[1] / "report.html").exists()
    before, after = (json.loads((tmp_path / f"{name}/summary.json").read_text()) for name in ("old", "new"))
    for was, now in zip(before["results"], after["results"], strict=True):
        if was["n_agents"] is None and was["solver"] in ("value_iteration", "pontryagin"):
            assert now["cost"] == pytest.approx(was["cost"], rel=1e-4)
