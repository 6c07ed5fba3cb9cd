import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfrl
from reference import NOISES, random_model
from solutions import KINDS, SAVED, behaviour, solution


@pytest.mark.parametrize("kind", KINDS)
def test_save_load_and_pickle_keep_everything(kind, tmp_path):
    mfrl.save(solution(kind), str(tmp_path / "no suffix"))
    for copy in (mfrl.load(tmp_path / "no suffix"), pickle.loads(pickle.dumps(solution(kind)))):
        assert behaviour(copy) == behaviour(solution(kind))
        assert repr(copy) == repr(solution(kind))
    with np.load(tmp_path / "no suffix", allow_pickle=False) as plain:
        assert json.loads(str(plain["metadata"]))["format_version"] == 4


@given(st.integers(1, 4), st.integers(1, 3), st.sampled_from(list(NOISES)), st.sampled_from([None, 1, 2]))
def test_any_table_round_trips(tmp_path_factory, n_states, n_actions, noise, horizon):
    found = mfrl.value_iteration(random_model(n_states, n_actions, noise=noise, horizon=horizon), 2)
    mfrl.save(found, path := tmp_path_factory.getbasetemp() / "table.npz")
    loaded, laws = mfrl.load(path), np.random.default_rng(0).dirichlet(np.ones(n_states), 5)
    np.testing.assert_array_equal(loaded.q, found.q, strict=True)
    assert (loaded.policy(laws) == found.policy(laws)).all()
    assert (loaded.value(laws) == found.value(laws)).all()


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format-*/*.npz")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_files_of_every_released_format_open(path):
    folder, kind = path.parent, path.stem
    found = behaviour(mfrl.load(folder / f"{kind}.npz"))
    for name, expected in json.loads((folder / "expected.json").read_text())[kind].items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)


def test_a_file_cut_or_changed_anywhere_is_refused_by_name_or_whole(tmp_path):
    data, path = (SAVED / "format-1/open_loop.npz").read_bytes(), tmp_path / "hurt.npz"
    whole = behaviour(mfrl.load(SAVED / "format-1/open_loop.npz"))
    for at in range(0, len(data), 13):
        path.write_bytes(data[:at])
        with pytest.raises(ValueError, match=r"hurt\.npz is cut short"):
            mfrl.load(path)
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])
        try:
            assert behaviour(mfrl.load(path)) == whole
        except ValueError as error:
            assert "hurt.npz" in str(error)


@pytest.mark.parametrize(
    ("metadata", "arrays", "message"),
    [
        ({"format_version": 5}, {}, "newer format version 5"),
        ({"format": "other"}, {}, "not a file saved by mfrl"),
        ({"kind": "checkpoint"}, {}, "no solution"),
        ({"resolution": 5}, {}, "damaged: q is"),
        ({}, {"values": np.zeros(3)}, "damaged: values is"),
        ({}, {"q": np.array([{}])}, "pickled"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, metadata, arrays, message):
    with np.load(SAVED / "format-1/table.npz") as old:
        text = json.dumps(json.loads(str(old["metadata"])) | metadata)
        np.savez(tmp_path / "odd.npz", **dict(old) | arrays | {"metadata": text})
    with pytest.raises(ValueError, match=rf"odd\.npz .*{message}"):
        mfrl.load(tmp_path / "odd.npz")


def test_a_file_that_would_unpack_past_the_memory(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    (path := tmp_path / "huge.npz").write_bytes((SAVED / "format-1/lq.npz").read_bytes())
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.npy", header.getvalue())
    with pytest.raises(mfrl.TooLargeError, match=r"huge\.npz would need 80 TB"):
        mfrl.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("no space left")

    mfrl.save(solution("lq"), path := tmp_path / "kept.npz")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="no space"):
        mfrl.save(solution("table"), path)
    assert list(tmp_path.iterdir()) == [path]
    assert mfrl.load(path).cost == solution("lq").cost


@pytest.mark.parametrize("name", ["pipe", "link"])
def test_a_pipe_is_refused_and_stays_a_pipe(name, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    with pytest.raises(OSError, match="it is a pipe"):
        mfrl.save(solution("table"), tmp_path / name)
    assert (tmp_path / name).is_fifo()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "pipe"]
