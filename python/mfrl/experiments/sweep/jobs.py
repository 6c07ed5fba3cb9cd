"""One run of a sweep, in a process of its own, so that no crash of it reaches another."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mfrl.experiments.config.source import InputError
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.runner import run_experiment
from mfrl.support.runtime import BLAS_THREAD_VARIABLES

# Why a run failed, or its files.
Outcome = str | dict[str, bytes]


@dataclass(frozen=True)
class Job:
    """All that a worker needs: the resolved config, and the files of the folder `model` beside it."""

    config: str
    files: dict[str, bytes]


def run_here(
    config: Path,
    folder: Path,
    cwd: Path | None = None,
    lifeline: int = subprocess.PIPE,
    is_wanted: Callable[[], bool] | None = None,
) -> str | None:
    """Goes on with the run in `folder`, on one thread. Returns why it failed, or None.

    The run ends early if the pipe that `lifeline` reads is closed, as it is when this process dies, or once it is
    no longer wanted.
    """
    command = [sys.executable, "-P", "-m", __name__, str(config), str(folder)]
    environment = os.environ | dict.fromkeys(("MFRL_NUM_THREADS", *BLAS_THREAD_VARIABLES), "1")
    with tempfile.TemporaryFile() as log:
        # A Ctrl-C meant for a worker must not reach its run, whose death would count as the run's own fault.
        with subprocess.Popen(
            command,
            cwd=cwd,
            env=environment,
            stdin=lifeline,
            stdout=log,
            stderr=log,
            start_new_session=bool(is_wanted),
        ) as process:
            while is_wanted and process.poll() is None:
                time.sleep(0.05)
                if not is_wanted():
                    process.kill()
            if (status := process.wait()) == 0:
                return None
        log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
        said = log.read().decode(errors="replace").strip()
    return said if status == 2 else f"the run's process ended with status {status}. {said}".strip()


def run_remotely(config: str, files: dict[str, bytes]) -> Outcome:
    """A task for a Dask worker."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    with tempfile.TemporaryDirectory(prefix="mfrl-") as scratch:
        home, folder = Path(scratch, "model"), Path(scratch, "run")
        home.mkdir()
        Path(scratch, "config.toml").write_bytes(config.encode())
        for name, data in files.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_bytes(data)
        # Dask cannot stop a task that has started. When the sweep leaves, it only marks it.
        failure = run_here(
            Path(scratch, "config.toml"), folder, home, is_wanted=lambda: task.state != "cancelled"
        )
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
