"""Hands runs to a Dask cluster's workers, but only to those that have this very mfrl."""

import queue
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from importlib.metadata import version
from typing import Any

from mfrl.experiments.config.source import InputError
from mfrl.experiments.sweep.jobs import Job, Outcome, run_remotely
from mfrl.support.runtime import source_digest

_CONNECT_SECONDS, _POLL_SECONDS, _MOST_LOSSES = 10, 0.1, 4
# Text, since a worker that cannot unpickle a task shuts down.
_WHICH_MFRL = """(
    __import__('mfrl').build_info()['version'],
    getattr(__import__('sys').modules.get('mfrl.support.runtime'), 'source_digest', str)(),
)"""


def run_on_cluster(jobs: Sequence[Job], address: str) -> Iterator[tuple[int, Outcome]]:
    """Each job's index and outcome, as they finish."""
    with _connect(address) as client:
        try:
            yield from _Dispatcher(client, jobs, address).outcomes()
        except OSError as error:
            raise InputError(f"--scheduler {address} was lost ({error}); the same command goes on") from None


def _connect(address: str) -> Any:
    try:
        import distributed
    except ModuleNotFoundError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    dask: Any = distributed
    answers: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def attempt() -> None:
        try:
            answers.put(dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            answers.put(error)

    # Dask's timeout ends with the connection, and a server of another kind never answers the handshake.
    threading.Thread(target=attempt, daemon=True).start()
    try:
        client = answers.get(timeout=_CONNECT_SECONDS + 2)
    except queue.Empty:
        client = TimeoutError("something listens, but not a scheduler; is that the dashboard's port?")
    if isinstance(client, Exception):
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({client})")
    try:
        answer = client.run_on_scheduler(eval, _WHICH_MFRL, {})
    except Exception as error:
        answer = error
    if fault := _fault(answer):
        client.close()
        raise InputError(f"--scheduler {address} {fault}")
    return client


def _fault(answer: object) -> str:
    needed = version("mfrl")
    if not isinstance(answer, tuple | list):
        return f"cannot import mfrl ({answer}), and the sweep needs {needed}"
    if answer[0] != needed:
        return f"has mfrl {answer[0]}, and the sweep needs {needed}"
    return "" if answer[1] == source_digest() else f"has mfrl {needed} from another commit than the sweep's"


class _Dispatcher:
    """Keeps one run on each thread of each fit worker. Left to itself, Dask would feed the unfit ones too."""

    def __init__(self, client: Any, jobs: Sequence[Job], address: str) -> None:
        self._client, self._jobs, self._address = client, jobs, address
        self._waiting = deque(range(len(jobs)))
        self._running: dict[int, tuple[str, Any]] = {}  # The worker, and the future.
        self._is_fit: dict[str, bool] = {}
        self._files: dict[tuple[str, Any], Any] = {}  # What each worker has got already.
        self._losses: Counter[int] = Counter()
        self._had_workers = True

    def outcomes(self) -> Iterator[tuple[int, Outcome]]:
        while self._waiting or self._running:
            threads = self._fit_workers()
            for index, (worker, future) in list(self._running.items()):
                if (outcome := self._collect(index, worker, future, worker in threads)) is not None:
                    yield index, outcome
            busy = Counter(worker for worker, _ in self._running.values())
            for worker, count in threads.items():
                for _ in range(min(count - busy[worker], len(self._waiting))):
                    if self._is_fit.get(worker):
                        self._start(worker)
            time.sleep(_POLL_SECONDS)

    def _fit_workers(self) -> dict[str, int]:
        threads: dict[str, int] = self._client.nthreads()
        self._is_fit = {worker: is_fit for worker, is_fit in self._is_fit.items() if worker in threads}
        if new := [worker for worker in threads if worker not in self._is_fit]:
            for worker, answer in self._client.run(
                eval, _WHICH_MFRL, {}, workers=new, on_error="return"
            ).items():
                if isinstance(answer, OSError):  # It is coming or going; ask again.
                    continue
                self._is_fit[worker] = not (fault := _fault(answer))
                if fault:
                    print(f"warning: worker {worker} is left out: it {fault}", file=sys.stderr, flush=True)
        fit = {worker: count for worker, count in threads.items() if self._is_fit.get(worker)}
        if self._had_workers and not fit:
            advice = f"start one with `dask worker {self._address}`"
            print(f"Waiting, as no worker has mfrl {version('mfrl')}: {advice}", file=sys.stderr, flush=True)
        self._had_workers = bool(fit)
        return fit

    def _start(self, worker: str) -> None:
        job = self._jobs[self._waiting[0]]
        key = worker, tuple(job.files.items())
        if key not in self._files or self._files[key].status != "finished":
            try:
                (self._files[key],) = self._client.scatter(
                    [job.files], workers=[worker], hash=False, timeout=5
                )
            except OSError:  # It has just left.
                del self._is_fit[worker]
                return
        future = self._client.submit(run_remotely, job.config, self._files[key], workers=[worker], pure=False)
        self._running[self._waiting.popleft()] = worker, future

    def _collect(self, index: int, worker: str, future: Any, is_there: bool) -> Outcome | None:
        """None while the run goes on, here or on another worker."""
        outcome: Outcome | None = None
        if is_there:
            if not future.done():
                return None
            try:
                outcome = future.result(timeout=60)
            except TimeoutError:
                return None
            except CancelledError:  # Its files went with the worker.
                pass
            except Exception as error:
                outcome = f"{type(error).__name__}: {error}"
        del self._running[index]
        future.release()
        if outcome is None:
            self._is_fit.pop(worker, None)  # Another may start at its address.
            self._losses[index] += 1
            if self._losses[index] == _MOST_LOSSES:
                return f"{_MOST_LOSSES} workers were lost while they ran it"
            self._waiting.appendleft(index)
        return outcome
