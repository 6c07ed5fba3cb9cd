"""A run's folder: who may write to it, and its checkpoints."""

import fcntl
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from inspect import Parameter
from pathlib import Path
from typing import Any

import tomli_w

from mfrl.experiments.config.methods import arguments_of
from mfrl.experiments.config.schema import FIGURES
from mfrl.experiments.config.source import InputError
from mfrl.experiments.experiment import Experiment
from mfrl.solvers.loop import Arrays
from mfrl.storage.archive import FORMAT_VERSION, read_archive, write_archive
from mfrl.support.files import UNFINISHED, write_file

# It is written first and never removed, so a folder with any of a run's files has it.
MARKER = "run.json"
SUMMARY, REPORT, EPISODES = "summary.json", "report.html", "episodes.npz"
_CHECKPOINT_SECONDS = 2.0


def fingerprint(experiment: Experiment) -> dict[str, Any]:
    """All that decides the results, by dotted keys."""
    flat: dict[str, Any] = {}

    def add(key: str, value: Any) -> None:
        if isinstance(value, dict) or key == "solver":
            for name, item in value.items() if isinstance(value, dict) else enumerate(value):
                add(f"{key}.{name}".lstrip("."), item)
        else:
            flat[key] = value

    add("", experiment.config.model_dump(exclude_none=True))
    files = {f"the file {name}": data for name, data in experiment.files.items()}
    if experiment.record is not None:
        files["evaluate.noise.file"] = experiment.record.content  # Its path depends on where the config lies.
    flat |= {key: hashlib.sha256(data).hexdigest()[:16] for key, data in files.items()}
    return dict(json.loads(json.dumps(flat, default=str)))


def config_text(experiment: Experiment, model_folder: str, record: str | None = None) -> str:
    """The config with its defaults filled in, for a place from which the model file lies in `model_folder`, and
    the recorded noise at `record`."""
    config = experiment.config.model_dump(exclude_none=True)
    if record is not None:
        config["evaluate"]["noise"]["file"] = record
    rules = [section for section in config["solver"] if section["method"] == "rule"]
    paths = [(section, "name") for section in [config["model"]] * experiment.has_own_model + rules]
    for section, key in paths + [(section, "world") for section in config["solver"] if "world" in section]:
        section[key] = (Path(model_folder) / section[key]).as_posix()
    return tomli_w.dumps(config)


def default_folder(name: str, resume: bool) -> Path:
    """runs/NAME, runs/NAME-2, ...: the first that is free, or to resume the last that is not."""
    number, last, folder = 1, Path("runs", name), Path("runs", name)
    while folder.exists():
        number, last = number + 1, folder
        folder = Path("runs", f"{name}-{number}")
    return last if resume else folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps other runs out of it. The system lifts the lock of a killed process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --out needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another mfrl is running in {folder}; wait for it, or take another --out"
            ) from None
        except OSError:  # Some network file systems have no locks.
            pass
        for unfinished in [*folder.glob(UNFINISHED), *folder.glob(f"figures/{UNFINISHED}")]:
            unfinished.unlink()
        yield
    finally:
        os.close(handle)


def claim(folder: Path, experiment: Experiment, *, resume: bool, overwrite: bool) -> None:
    """Readies the folder for this experiment, or refuses to touch what is in it."""
    stems = [stem for solver in experiment.solvers for stem in solver.stems]
    earlier = _read_marker(folder)
    is_mended = earlier is not None and resume and _keeps_episodes(folder, earlier["config"], experiment)
    if earlier is not None and resume and not is_mended:
        require_same(folder, earlier["config"], experiment)
    elif earlier is not None and holds_work(folder) and not (overwrite or is_mended):
        state = "a finished" if (folder / SUMMARY).exists() else "an unfinished"
        raise InputError(
            f"{folder} holds {state} run. Pass --resume to go on with it, --overwrite to replace it, or another --out"
        )
    else:
        old = _files_of(folder, earlier["solutions"]) if earlier else []
        for path in _files_of(folder, stems):
            if path.exists() and path not in old:
                raise InputError(
                    f"the run would overwrite {path}, which is not from mfrl; take another --out"
                )
        if (
            experiment.source.path.resolve() == (folder / "config.toml").resolve()
        ):  # The user may have edited it.
            write_file(folder / "config.before.toml", experiment.source.text)
        for path in old:
            if not (is_mended and path.name.endswith(EPISODES)):
                path.unlink(missing_ok=True)
        write_file(
            folder / MARKER, json.dumps({"config": fingerprint(experiment), "solutions": stems}, indent=1)
        )
    if not (folder / "config.toml").exists():
        home = experiment.code[0].path.parent if experiment.code else folder
        record = (
            None if experiment.record is None else os.path.relpath(experiment.record.path, folder.resolve())
        )
        write_file(
            folder / "config.toml", config_text(experiment, os.path.relpath(home, folder.resolve()), record)
        )


def claim_sweep(folder: Path) -> None:
    marker = folder / ".mfrl-sweep"
    for name in ("sweep.csv", "sweep.png"):
        if (folder / name).exists() and not marker.exists():
            raise InputError(
                f"the sweep would overwrite {folder / name}, which is not from mfrl; take another --out"
            )
    marker.touch()


@contextmanager
def reading(path: Path) -> Iterator[Path]:
    """For a file of a run, which the run can make again."""
    try:
        yield path
    except ValueError as error:
        raise InputError(f"cannot read {path} ({error}). Delete it, and --resume makes it again") from None


def read_summary(folder: Path) -> dict[str, Any]:
    with reading(folder / SUMMARY) as path:
        return dict(json.loads(path.read_bytes()))


def holds_work(folder: Path) -> bool:
    """A run that failed at once, say on a slip in the model, has left nothing to protect."""
    return any(
        path.suffix in (".npz", ".checkpoint") or path.name in (SUMMARY, REPORT) for path in folder.glob("*")
    )


def is_finished(folder: Path, experiment: Experiment) -> bool:
    """Refuses a folder that holds the run of another config."""
    if (earlier := _read_marker(folder)) is None or not holds_work(folder):
        return False
    require_same(folder, earlier["config"], experiment)
    return (folder / SUMMARY).exists()


def _changed_keys(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Return the keys whose values differ. An argument that the run's release lacked counts as at its default."""
    before = _solver_defaults(now) | before
    # Compared as text, because NaN differs from itself.
    return [
        key
        for key in before | now
        if before.get(key) != now.get(key) and str(before.get(key)) != str(now.get(key))
    ]


def _solver_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Return the default of each solver's argument that a fingerprint has, by the same dotted keys."""
    defaults = {}
    for key, method in config.items():
        if re.fullmatch(r"solver\.\d+\.method", key):
            for name, parameter in arguments_of(method).items():
                defaults[key.removesuffix("method") + name] = parameter.default
    return {
        key: default
        for key, default in defaults.items()
        if key in config and default not in (None, Parameter.empty)
    }


def _keeps_episodes(folder: Path, before: dict[str, Any], experiment: Experiment) -> bool:
    """Episodes cannot be made again. So they outlast a call for more, and the mending of a world that failed."""
    keys = _changed_keys(before, fingerprint(experiment))
    files = [key for key in keys if key.startswith("the file ") and not (folder / SUMMARY).exists()]
    if not (keys and any(folder.glob(f"*.{EPISODES}"))):
        return False
    if not all(key in files or re.fullmatch(r"solver\.\d+\.episodes", key) for key in keys):
        return False
    if files:
        experiment.notes.append(
            f"{files[0]} has changed, and the episodes from before that are kept. If agents now move otherwise, "
            "start again with --overwrite"
        )
    return True


def require_same(folder: Path, before: dict[str, Any], experiment: Experiment) -> None:
    now = fingerprint(experiment)
    if changed := _changed_keys(before, now):
        lines = "".join(
            f"\n    {key}: was {before.get(key, 'not set')}, is now {now.get(key, 'not set')}"
            for key in changed
        )
        raise InputError(
            f"cannot resume {folder}: the config has changed. Undo the change, or take another --out.{lines}"
        )


def _read_marker(folder: Path) -> dict[str, Any] | None:
    path = folder / MARKER
    if not path.exists():
        return None
    with suppress(ValueError, KeyError, TypeError):
        marker = json.loads(path.read_bytes())
        return {
            "config": dict(marker["config"]),
            "solutions": [Path(stem).name for stem in marker["solutions"]],
        }
    raise InputError(f"{path} is damaged, or not from mfrl; take another --out")


def _files_of(folder: Path, stems: list[str]) -> list[Path]:
    own = [
        f"{stem}.{kind}" for stem in stems for kind in ("npz", "csv", "notes.json", "checkpoint", EPISODES)
    ]
    figures = [f"figures/{name}.png" for name in (*FIGURES, "data")]
    return [folder / name for name in (SUMMARY, REPORT, "results.csv", "config.toml", *figures, *own)]


class CheckpointFile:
    """Saves a solver's state every two seconds, or so that saving takes a twentieth of the time."""

    def __init__(self, path: Path) -> None:
        self._path, self._due = path, time.monotonic() + _CHECKPOINT_SECONDS
        self._metadata = {"kind": "checkpoint", "mfrl": version("mfrl"), "format_version": FORMAT_VERSION}

    def restore(self) -> Arrays | None:
        # A solver that starts again reaches the same result, so a checkpoint of no use is no loss.
        with suppress(OSError, ValueError):
            metadata, arrays = read_archive(self._path)
            if self._metadata.items() <= metadata.items():
                return arrays
        return None

    def offer(self, snapshot: Callable[[], Arrays]) -> None:
        if (began := time.monotonic()) >= self._due:
            write_archive(self._path, self._metadata, snapshot())
            self._due = time.monotonic() + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))
