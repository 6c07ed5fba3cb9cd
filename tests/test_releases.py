"""Programs, pickles and runs of every release still work."""

import io
import json
import pickle
import shutil
from functools import cached_property

import numpy as np
import pytest

import mfrl
from commands import mfrl_command
from released import (
    RELEASES,
    conduct,
    learned,
    pickled_things,
    surface,
    things,
    uniform_solution,
    without_addresses,
)
from solutions import KINDS

every_release = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda folder: folder.name)


@every_release
def test_every_call_of_the_release_still_binds_alike(release):
    now = surface()
    for name, before in json.loads(without_addresses((release / "surface.json").read_text())).items():
        assert name in now
        # An argument that was required may have got a default, which changes no call that worked.
        was_required = {argument for argument, _, default in before if default is None}
        now[name] = [
            [argument, kind, None if argument in was_required else default]
            for argument, kind, default in now[name]
        ]
        by_place = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert now[name][: len(by_place)] == by_place, name
        assert [each for each in before if each not in now[name]] == [], name
        assert all(default is not None for *_, default in (p for p in now[name] if p not in before)), name


@every_release
def test_its_pickles_load_and_act_alike(release, tmp_path):
    old = pickled_things(release)
    for name, expected in json.loads((release / "conduct.json").read_text()).items():
        copies = [old[name], pickle.loads(pickle.dumps(old[name]))]
        if name in KINDS:
            mfrl.save(old[name], tmp_path / "again.npz")
            copies.append(mfrl.load(tmp_path / "again.npz"))
        for copy in copies:
            found = conduct(copy)
            assert repr(copy)
            for key, value in expected.items():
                np.testing.assert_allclose(found[key], value, rtol=1e-5, atol=1e-6, err_msg=f"{name}: {key}")


def attributes_by_class(thing):
    """For each of our classes in a pickle of the thing, the sets of attributes that its objects have."""
    found = {}

    class Spy(pickle.Pickler):
        def reducer_override(self, part):
            kind = type(part)
            if kind.__module__.startswith("mfrl") and hasattr(part, "__dict__"):
                own = [name for name in vars(part) if not isinstance(getattr(kind, name, 0), cached_property)]
                found.setdefault(kind, set()).add(frozenset(own))
            return NotImplemented

    Spy(io.BytesIO()).dump(thing)
    return found


@every_release
def test_its_pickles_have_every_attribute_that_new_objects_have(release):
    """This finds a renamed attribute that only a rarely used method reads."""
    new = attributes_by_class(things())
    for kind, old_sets in attributes_by_class(pickled_things(release)).items():
        always_there = frozenset.intersection(*new.get(kind, old_sets))
        needed = {name for name in always_there if not hasattr(kind, name)}
        assert [sorted(needed - each) for each in old_sets if needed - each] == [], kind


def test_pickled_fits_can_still_be_drawn_from_and_fitted_again():
    old = pickled_things(RELEASES / "0.3.0")
    for name in ("fitted", "fitted by regime", "absorbing", "coupled", "calibrated"):
        cost = conduct(old[name])["cost"]
        assert conduct(old[name].draw(0))["cost"] == pytest.approx(cost, rel=0.5), name
        refitted = mfrl.cross_validate(old[name], uniform_solution, horizon=3, seed=0)
        assert refitted.mean == pytest.approx(cost, rel=0.5), name


def test_a_checkpoint_of_learn_keeps_its_episodes(tmp_path):
    checkpoint = shutil.copy(RELEASES / "0.3.0/episodes.npz", tmp_path)
    before = pickled_things(RELEASES / "0.3.0")["learned"]
    resumed = learned(episodes=4, checkpoint=checkpoint)
    np.testing.assert_array_equal(resumed.history["cost"][:3], before.history["cost"])
    assert resumed.agent_steps == 4 * 4 * 50


@every_release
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
