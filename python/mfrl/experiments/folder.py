"""Manages the folder into which `mfrl run` writes: its name, its lock, and which of its files may be replaced.

A run executes a config, the TOML file that describes an experiment. It leaves these files, where STEM is a name that
is derived from a solver's label:

    run.json            the marker: the experiment's fingerprint, and the stems of its solvers
    config.toml         the config, with its defaults filled in
    STEM.npz, STEM.csv  a solution, and the history of the solver that found it
    STEM.notes.json     the solver's warnings
    STEM.checkpoint     the state of a solver that has not finished
    STEM.episodes.npz   the episodes that the method "learn" has collected by acting in the user's environment
    STEM.cautious.npz   the solution that keeps to what the model's log has tried, if that differs much
    summary.json, results.csv, report.html, figures/   the results
    todays-rule.csv     what the recommended policy does in the first step
    what_if.json        what other budgets and arguments would do
    what-if/            the runs for the low and high values of the model's arguments, each in a folder like this one

The *fingerprint* holds the config's values and the hashes of the user's files, and shows whether they have changed.
This module ensures that earlier work is replaced only when the user asks for it, and that a file which mfrl did not
write is never replaced.
"""

import fcntl
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from mfrl.experiments.config.schema import FIGURES
from mfrl.experiments.config.source import InputError
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.fingerprint import FILE_KEY_PREFIX, Fingerprint, changed_keys, fingerprint, require_same
from mfrl.support.files import UNFINISHED, write_file

# The marker is written first and never removed, so a folder with any of a run's files has it.
MARKER = "run.json"
CONFIG = "config.toml"
# A run counts as finished once it has its summary.
SUMMARY = "summary.json"
RESULTS_TABLE = "results.csv"
REPORT = "report.html"
RULE_TABLE = "todays-rule.csv"
WHAT_IF = "what_if.json"
WHAT_IF_FOLDER = "what-if"
EPISODES_SUFFIX = "episodes.npz"
CAUTIOUS_SUFFIX = "cautious"

# The files that a sweep writes beside the folders of its runs.
SWEEP_TABLE = "sweep.csv"
SWEEP_PLOT = "sweep.png"
_SWEEP_MARKER = ".mfrl-sweep"


class _SavedRun(NamedTuple):
    """What the marker says about the run that is in a folder."""

    fingerprint: Fingerprint
    stems: list[str]


def default_folder(name: str, resume: bool) -> Path:
    """Return the first of runs/NAME, runs/NAME-2, ... that does not exist, or with `resume` the last that does."""
    folder = Path("runs", name)
    latest_folder = folder
    number = 1
    while folder.exists():
        latest_folder = folder
        number += 1
        folder = Path("runs", f"{name}-{number}")
    return latest_folder if resume else folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Return a context that creates the folder if necessary, and keeps other mfrl processes out of it.

    The operating system releases the lock of a process that is killed. Any half-written files that such a process has
    left are deleted on entry.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --out needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another mfrl is running in {folder}; wait for it, or take another --out"
            ) from None
        except OSError:  # Some network file systems have no locks.
            pass
        for half_written in [*folder.glob(UNFINISHED), *folder.glob(f"figures/{UNFINISHED}")]:
            half_written.unlink()
        yield
    finally:
        os.close(descriptor)


def claim_run_folder(folder: Path, experiment: Experiment, *, resume: bool, overwrite: bool) -> None:
    """Prepare a locked folder for this experiment, or raise an InputError if that would destroy something.

    With `resume`, an earlier run's files are kept, provided that the experiment has not changed. Without it, an earlier
    run is deleted, which needs `overwrite` if that run has saved any work.
    """
    saved_run = _read_marker(folder)
    if saved_run is None:
        _start_run(folder, experiment, old_files=[])
    elif resume:
        _resume_run(folder, experiment, saved_run)
    elif overwrite or not has_saved_work(folder):
        _start_run(folder, experiment, old_files=_files_of_run(folder, saved_run.stems))
    else:
        state = "a finished" if (folder / SUMMARY).exists() else "an unfinished"
        raise InputError(
            f"{folder} holds {state} run. Pass --resume to go on with it, --overwrite to replace it, or another --out"
        )
    if not (folder / CONFIG).exists():
        _write_config(folder, experiment)


def _resume_run(folder: Path, experiment: Experiment, saved_run: _SavedRun) -> None:
    """Check that the saved run can be continued with this experiment.

    As a rule nothing may have changed. But the episodes of "learn" may come from a real system, and cannot be made
    again. So after certain changes the run starts afresh and keeps just those episodes.
    """
    changed = changed_keys(saved_run.fingerprint, fingerprint(experiment))
    if not _can_restart_with_episodes(folder, changed):
        require_same(folder, saved_run.fingerprint, experiment)
        return
    file_keys = [key for key in changed if key.startswith(FILE_KEY_PREFIX)]
    if file_keys:
        experiment.notes.append(
            f"{file_keys[0]} has changed, and the episodes from before that are kept. If agents now move "
            "otherwise, start again with --overwrite"
        )
    _start_run(folder, experiment, old_files=_files_of_run(folder, saved_run.stems), keep_episodes=True)


def _can_restart_with_episodes(folder: Path, changed: list[str]) -> bool:
    """Return whether the folder has episodes, and the fingerprint has changed, but only in ways that allow their reuse.

    The user may ask for another number of episodes. While the run is unfinished they may also edit their files, since
    they may have to repair an environment that has failed.
    """
    has_episodes = any(folder.glob(f"*.{EPISODES_SUFFIX}"))
    if not changed or not has_episodes:
        return False
    is_unfinished = not (folder / SUMMARY).exists()
    for key in changed:
        is_episode_count = re.fullmatch(r"solver\.\d+\.episodes", key)
        is_repair = is_unfinished and key.startswith(FILE_KEY_PREFIX)
        if not (is_episode_count or is_repair):
            return False
    return True


def _start_run(
    folder: Path, experiment: Experiment, old_files: list[Path], keep_episodes: bool = False
) -> None:
    """Delete the files of the earlier run, `old_files`, and write the marker of the new one."""
    stems = [stem for solver in experiment.solvers for stem in solver.stems]
    for path in _files_of_run(folder, stems):
        if path.exists() and path not in old_files:
            raise InputError(f"the run would overwrite {path}, which is not from mfrl; take another --out")

    runs_saved_config = experiment.source.path.resolve() == (folder / CONFIG).resolve()
    if runs_saved_config:  # That file is about to be replaced, and the user may have edited it.
        write_file(folder / "config.before.toml", experiment.source.text)
    for path in old_files:
        if keep_episodes and path.name.endswith(EPISODES_SUFFIX):
            continue
        path.unlink(missing_ok=True)
    _remove_what_if_runs(folder)
    marker = {"config": fingerprint(experiment), "solutions": stems}
    write_file(folder / MARKER, json.dumps(marker, indent=1))


def _remove_what_if_runs(folder: Path) -> None:
    """Delete the further runs that an earlier run in this folder has made, but no file of the user's among them."""
    for marker in folder.glob(f"{WHAT_IF_FOLDER}/*/{MARKER}"):
        saved_run = _read_marker(marker.parent)
        assert saved_run is not None
        for path in [*_files_of_run(marker.parent, saved_run.stems), marker]:
            path.unlink(missing_ok=True)
        with suppress(OSError):  # A folder that is not empty stays.
            marker.parent.rmdir()
            marker.parent.parent.rmdir()


def _files_of_run(folder: Path, stems: list[str]) -> list[Path]:
    """Return every file, apart from the marker, that a run whose solvers have these stems may write."""
    names = [SUMMARY, REPORT, RESULTS_TABLE, RULE_TABLE, WHAT_IF, CONFIG]
    names += [f"figures/{figure}.png" for figure in (*FIGURES, "data")]
    # The cautious solver's stems are STEM.cautious, STEM.cautious.2 and so on.
    cautious_stems = [re.sub(r"^[^.]*", rf"\g<0>.{CAUTIOUS_SUFFIX}", stem) for stem in stems]
    for stem in [*stems, *cautious_stems]:
        names += [
            f"{stem}.{suffix}" for suffix in ("npz", "csv", "notes.json", "checkpoint", EPISODES_SUFFIX)
        ]
    return [folder / name for name in names]


def _read_marker(folder: Path) -> _SavedRun | None:
    """Return what the folder's marker says, or None if it has no marker."""
    path = folder / MARKER
    if not path.exists():
        return None
    with suppress(ValueError, KeyError, TypeError):
        marker = json.loads(path.read_bytes())
        # Files are deleted by these stems, so drop any folder from them.
        stems = [Path(stem).name for stem in marker["solutions"]]
        return _SavedRun(dict(marker["config"]), stems)
    raise InputError(f"{path} is damaged, or not from mfrl; take another --out")


def _write_config(folder: Path, experiment: Experiment) -> None:
    """Write the config into the run's folder, with its paths made relative to that folder."""
    absolute_folder = folder.resolve()
    model_folder = experiment.user_files[0].path.parent if experiment.user_files else folder
    noise_path = None
    if experiment.record is not None:
        noise_path = os.path.relpath(experiment.record.path, absolute_folder)
    text = config_text(experiment, os.path.relpath(model_folder, absolute_folder), noise_path)
    write_file(folder / CONFIG, text)


def config_text(experiment: Experiment, model_folder: str, noise_path: str | None = None) -> str:
    """Return the experiment's config as TOML text, with its defaults filled in, to be saved in another place.

    Paths in a config are relative to the config. So `model_folder` is the path from that other place to the folder of
    the user's Python files, and `noise_path` is the path to the file of recorded noise (None leaves it as it is).
    """

    def relocated(reference: str) -> str:
        return (Path(model_folder) / reference).as_posix()

    config = experiment.config.model_dump(exclude_none=True)
    if noise_path is not None:
        config["evaluate"]["noise"]["file"] = noise_path
    if experiment.has_own_model:
        config["model"]["name"] = relocated(config["model"]["name"])
    for solver in config["solver"]:
        # These two keys refer to the user's code, in the form "my_model.py:NAME".
        if solver["method"] == "rule":
            solver["name"] = relocated(solver["name"])
        if "world" in solver:
            solver["world"] = relocated(solver["world"])
    return tomli_w.dumps(config)


def claim_sweep_folder(folder: Path) -> None:
    """Mark the folder as a sweep's, or raise an InputError if the sweep would overwrite a file of the user's."""
    marker = folder / _SWEEP_MARKER
    for name in (SWEEP_TABLE, SWEEP_PLOT):
        if (folder / name).exists() and not marker.exists():
            raise InputError(
                f"the sweep would overwrite {folder / name}, which is not from mfrl; take another --out"
            )
    marker.touch()


def has_saved_work(folder: Path) -> bool:
    """Return whether the folder has a solution, episodes, a checkpoint or results.

    A run that failed at once, say on a typing error in the model, has left none of these, and may be replaced freely.
    """
    return any(
        path.suffix in (".npz", ".checkpoint") or path.name in (SUMMARY, REPORT) for path in folder.glob("*")
    )


def is_finished(folder: Path, experiment: Experiment) -> bool:
    """Return whether the folder has this experiment's finished run. Raise an InputError if it has another's work."""
    saved_run = _read_marker(folder)
    if saved_run is None or not has_saved_work(folder):
        return False
    require_same(folder, saved_run.fingerprint, experiment)
    return (folder / SUMMARY).exists()


def changed_files(folder: Path, experiment: Experiment) -> list[str]:
    """Return the names of those of the experiment's files that differ from what the folder's run had."""
    saved_run = _read_marker(folder)
    if saved_run is None:
        return []
    return [
        key.removeprefix(FILE_KEY_PREFIX)
        for key, digest in fingerprint(experiment).items()
        if key.startswith(FILE_KEY_PREFIX) and saved_run.fingerprint.get(key) != digest
    ]


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Return a context for reading a run's file, in which a ValueError becomes advice on how to make the file again."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"cannot read {path} ({error}). Delete it, and --resume makes it again") from None


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the contents of a finished run's summary.json."""
    path = folder / SUMMARY
    with reporting_damage(path):
        return dict(json.loads(path.read_bytes()))


def read_what_if(folder: Path) -> dict[str, Any]:
    """Return the contents of a run's what_if.json, or {} if it has none."""
    path = folder / WHAT_IF
    with suppress(FileNotFoundError, ValueError):  # The report has the same figures.
        return dict(json.loads(path.read_bytes()))
    return {}


def write_json(path: Path, contents: Mapping[str, Any]) -> None:
    write_file(path, json.dumps(contents, indent=1, allow_nan=False))


def replaced_labels(summary: Mapping[str, Any]) -> list[str]:
    """Return the labels of the solvers whose policy the run has replaced by one that keeps to what its log tried."""
    policies = (summary.get("data") or {}).get("policies", ())
    return [policy["cautious_of"] for policy in policies if policy.get("cautious_of") is not None]


def log_entry_of(summary: Mapping[str, Any], label: str) -> dict[str, Any]:
    """Return what a run's log says of the solver with this label, such as its cross-validated cost; or else {}."""
    policies = (summary.get("data") or {}).get("policies", ())
    return next((policy for policy in policies if policy["solver"] == label), {})
