"""Threads, and facts about the build."""

import functools
import hashlib
import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mfrl._core import ISA, native
from mfrl.support.checks import as_count
from mfrl.support.containers import cpu_quotas

_MOST_THREADS = 1024
BLAS_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


def set_num_threads(n: int) -> None:
    """Sets how many threads the C++ core uses. No result depends on it."""
    native.set_thread_count(as_count("n", n, high=_MOST_THREADS))


def build_info() -> dict[str, str | int]:
    """The extension in use (`isa`), the number of `threads`, and versions."""
    from importlib.metadata import version

    return {
        "version": version("mfrl"),
        "isa": ISA,
        "threads": native.thread_count(),
        "compiler": native.compiler,
        "python": platform.python_version(),
        "numpy": np.__version__,
    }


@functools.cache
def source_digest() -> str:
    """Tells apart installs from two commits that have one version."""
    files = sorted(Path(__file__).parents[1].rglob("[!.]*.py"))
    return hashlib.sha256("".join(file.read_text(encoding="utf-8") for file in files).encode()).hexdigest()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run NumPy's and SciPy's linear algebra on one thread, since its last bits depend on the number of threads.

    This changes the whole process, so it is for the commands and not for the library's functions.
    """
    from threadpoolctl import threadpool_limits

    before = {name: os.environ[name] for name in BLAS_THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, "1"))  # For the libraries that are not loaded yet.
    try:
        with threadpool_limits(1):
            yield
    finally:
        for name in BLAS_THREAD_VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(before)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, cpu_quotas())])


def _default_threads() -> int:
    text = os.environ.get("MFRL_NUM_THREADS", "").strip()
    if not text:
        return min(usable_cores(), _MOST_THREADS)
    if not text.isdecimal():
        raise ValueError(f"MFRL_NUM_THREADS must be a whole number, not {text!r}")
    return as_count("MFRL_NUM_THREADS", int(text), high=_MOST_THREADS)


set_num_threads(_default_threads())
