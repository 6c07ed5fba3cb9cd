"""Executes one run of a sweep in a child process, so that a crash in it cannot affect any other run.

A sweep repeats one experiment, which a TOML config describes, with several seeds and parameter values. This module has
both sides of a run's process:

- The parent calls `run_in_subprocess`. It is the sweep itself, or a Dask worker that executes `run_on_worker`.
- The child is this very module, started as `python -m mfrl.experiments.sweep.jobs CONFIG FOLDER`.

A child must not outlive its parent. So its standard input is a pipe to which nothing is ever written, and it exits when
that pipe is closed. The operating system closes the pipe when the parent dies, even if the parent is killed.
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mfrl.experiments.config.source import InputError
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.runner import run_experiment
from mfrl.support.runtime import BLAS_THREAD_VARIABLES

# What a worker returns: the contents of the finished run's files by name, or a message on why the run failed.
JobResult = dict[str, bytes] | str

# On a worker, the user's files lie in a folder of this name beside the config.
MODEL_FOLDER = "model"

# The child's exit status for a mistake in the user's input. Its output is then a message for the user.
_INPUT_ERROR_STATUS = 2

# A failure's message has at most this many bytes from the end of the child's output.
_OUTPUT_TAIL_BYTES = 2000

# The time between two checks of whether a run has been cancelled.
_CANCELLATION_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Job:
    """Everything that a cluster's worker needs for one run.

    Attributes:
        config: The text of the config.
        files: The contents of the user's code and data files, by their paths inside `MODEL_FOLDER`.
    """

    config: str
    files: dict[str, bytes]


def run_in_subprocess(
    config_path: Path,
    folder: Path,
    *,
    working_directory: Path | None = None,
    stdin: int = subprocess.PIPE,
    is_cancelled: Callable[[], bool] | None = None,
) -> str | None:
    """Run a config in a child process with one thread, and wait for it. Return why it failed, or None on success.

    Args:
        config_path: The config file.
        folder: The run's folder. An unfinished run in it is resumed.
        working_directory: The child's working directory, or None for this process's.
        stdin: The read end of the pipe whose closing ends the child. By default the child gets a new pipe.
        is_cancelled: If given, it is polled, and the child is killed once it returns True.
    """
    # -P keeps the working directory off the import path, where a user's file could hide a module.
    command = [sys.executable, "-P", "-m", __name__, str(config_path), str(folder)]
    environment = os.environ | dict.fromkeys(("MFRL_NUM_THREADS", *BLAS_THREAD_VARIABLES), "1")
    # A Ctrl-C that is meant for a Dask worker must not reach its run, whose death would count as the run's own fault.
    # So a run that can be cancelled, as on a worker, gets a session of its own.
    needs_own_session = is_cancelled is not None
    with tempfile.TemporaryFile() as output:
        with subprocess.Popen(
            command,
            cwd=working_directory,
            env=environment,
            stdin=stdin,
            stdout=output,
            stderr=output,
            start_new_session=needs_own_session,
        ) as process:
            if is_cancelled is not None:
                _wait_or_kill(process, is_cancelled)
            status = process.wait()
        if status == 0:
            return None
        last_output = _read_tail(output)
    if status == _INPUT_ERROR_STATUS and last_output:
        return last_output
    return f"the run's process ended with status {status}. {last_output}".strip()


def _wait_or_kill(process: subprocess.Popen[bytes], is_cancelled: Callable[[], bool]) -> None:
    """Wait until the process has ended, and kill it if it is cancelled in the meantime."""
    while process.poll() is None:
        time.sleep(_CANCELLATION_POLL_SECONDS)
        if is_cancelled():
            process.kill()


def _read_tail(file: IO[bytes]) -> str:
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _OUTPUT_TAIL_BYTES))
    return file.read().decode(errors="replace").strip()


def run_on_worker(config: str, files: dict[str, bytes]) -> JobResult:
    """Unpack the two parts of a `Job` into a temporary folder, and run it there. This is the task of a Dask worker."""
    from distributed import get_worker  # Dask is an optional dependency.

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def is_cancelled() -> bool:
        # Dask cannot stop a task that has started. When the sweep ends early, it only marks the task.
        return task.state == "cancelled"

    with tempfile.TemporaryDirectory(prefix="mfrl-") as scratch:
        config_path = Path(scratch, "config.toml")
        model_folder = Path(scratch, MODEL_FOLDER)
        run_folder = Path(scratch, "run")
        config_path.write_bytes(config.encode())
        model_folder.mkdir()
        for name, content in files.items():
            path = model_folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)

        failure = run_in_subprocess(
            config_path, run_folder, working_directory=model_folder, is_cancelled=is_cancelled
        )
        if failure is not None:
            return failure
        return {path.name: path.read_bytes() for path in run_folder.iterdir()}


def _child_main(config_path: Path, folder: Path) -> None:
    """Run the experiment, without a report. This is the child process's program."""
    threading.Thread(target=_exit_when_stdin_closes, daemon=True).start()
    try:
        run_experiment(Experiment(config_path), folder, resume=True, progress=False)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(_INPUT_ERROR_STATUS)


def _exit_when_stdin_closes() -> None:
    os.read(0, 1)  # Nothing is ever written to standard input, so this blocks until the pipe is closed.
    os._exit(1)  # Unlike sys.exit, this ends the whole process and not just this thread.


if __name__ == "__main__":
    _child_main(Path(sys.argv[1]), Path(sys.argv[2]))
