"""One run of a sweep, in a process of its own, so that no crash of it reaches another."""

import os
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from mfrl.experiments.config.source import InputError
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.runner import run_experiment


@dataclass(frozen=True)
class Job:
    """All that a worker needs: the resolved config, and the files of the folder `model` beside it."""

    config: str
    files: dict[str, bytes]
    version: str


def run_here(
    config: Path, folder: Path, cwd: Path | None = None, lifeline: int = subprocess.PIPE
) -> str | None:
    """Goes on with the run in `folder`, on one thread. Returns why it failed, or None.

    The run ends early if the pipe that `lifeline` reads is closed, as it is when this process dies.
    """
    command = [sys.executable, "-P", "-m", __name__, str(config), str(folder)]
    environment = os.environ | {"MFRL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryFile() as log:
        with subprocess.Popen(
            command, cwd=cwd, env=environment, stdin=lifeline, stdout=log, stderr=log
        ) as process:
            if (status := process.wait()) == 0:
                return None
        log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
        said = log.read().decode(errors="replace").strip()
    return said if status == 2 else f"the run's process ended with status {status}. {said}".strip()


def run_remotely(job: Job) -> str | dict[str, bytes]:
    """Returns why it failed, or the run's files."""
    if job.version != version("mfrl"):
        return f"this worker has mfrl {version('mfrl')}, and the sweep needs {job.version}"
    with tempfile.TemporaryDirectory(prefix="mfrl-") as scratch:
        home, folder = Path(scratch, "model"), Path(scratch, "run")
        home.mkdir()
        Path(scratch, "config.toml").write_bytes(job.config.encode())
        for name, data in job.files.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_bytes(data)
        failure = run_here(Path(scratch, "config.toml"), folder, cwd=home)
        return failure or {path.name: path.read_bytes() for path in folder.iterdir()}


def _end_with_parent() -> None:
    os.read(0, 1)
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
