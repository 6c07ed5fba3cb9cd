"""One run of a sweep, in a process of its own, so that no crash of it reaches another."""

import os
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from mfrl.experiments.experiment import Experiment
from mfrl.experiments.runner import run_experiment
from mfrl.experiments.source import InputError


@dataclass(frozen=True)
class Job:
    """All that a worker needs: the resolved config, and the model's files by their relative paths."""

    config: str
    files: dict[str, bytes]
    version: str


def run_here(job: Job, folder: Path, threads: int = 1) -> str | None:
    """Goes on with the run in `folder`. Returns why it failed, or None."""
    if job.version != version("mfrl"):
        return f"this worker has mfrl {version('mfrl')}, and the sweep needs {job.version}"
    with tempfile.TemporaryDirectory(prefix="mfrl-") as home, tempfile.TemporaryFile() as log:
        for name, data in {**job.files, "config.toml": job.config.encode()}.items():
            Path(home, name).parent.mkdir(parents=True, exist_ok=True)
            Path(home, name).write_bytes(data)
        command = [sys.executable, "-m", __name__, "config.toml", str(folder.resolve())]
        limits = {"MFRL_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            command, cwd=home, env=os.environ | limits, stdin=subprocess.PIPE, stdout=log, stderr=log
        ) as process:
            if (status := process.wait()) == 0:
                return None
        log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
        said = log.read().decode(errors="replace").replace(os.path.realpath(home) + os.sep, "").strip()
    return said if status == 2 else f"the run's process ended with status {status}. {said}".strip()


def run_remotely(job: Job) -> str | dict[str, bytes]:
    """Returns why it failed, or the run's files."""
    with tempfile.TemporaryDirectory(prefix="mfrl-") as folder:
        return run_here(job, Path(folder)) or {
            path.name: path.read_bytes() for path in Path(folder).iterdir()
        }


def _end_with_parent() -> None:
    os.read(0, 1)  # Returns when the pipe closes, even if the parent was killed.
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        run_experiment(
            Experiment(Path(sys.argv[1])), Path(sys.argv[2]), resume=True, report=False, progress=False
        )
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
