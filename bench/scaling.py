"""Prints, for each hot path: AVX2 against baseline, two threads, ten times the size, and the hardware's limit."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from workloads import WORKLOADS

_PRELUDE = "import mfrl, scaling, workloads\n"


def _ask(code: str, **variables: str) -> list[float]:
    """The numbers that the code prints in a fresh process."""
    environment = os.environ | {"MFRL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    printed = subprocess.check_output(
        [sys.executable, "-c", _PRELUDE + code], cwd=Path(__file__).parent, env=environment
    )
    return [float(word) for word in printed.split()]


def resident(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def peak_memory(code: str) -> int:
    """Bytes above what the imports take."""
    return int(
        _ask(f"before = scaling.resident('VmRSS')\n{code}\nprint(scaling.resident('VmHWM') - before)")[0]
    )


def least_time(call: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < 0.5 or (len(times) < 3 and sum(times) < 2):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def measure(name: str, scale: int) -> None:
    before, work = resident("VmRSS"), WORKLOADS[name][0](scale)
    print(least_time(work.ours), resident("VmHWM") - before, work.flops, work.traffic)


def limits() -> None:
    square, source = np.ones((1500, 1500)), np.ones(2**25)
    target = source.copy()
    print(
        2 * 1500**3 / least_time(lambda: square @ square),
        2 * source.nbytes / least_time(lambda: np.copyto(target, source)),
    )


def main() -> None:
    peak_flops, bandwidth = _ask("scaling.limits()", OPENBLAS_CORETYPE="Haswell")  # Its AVX2 kernels.
    print(
        f"One core: {peak_flops / 1e9:.0f} GFLOP/s in a product, and {bandwidth / 1e9:.0f} GB/s in a copy.\n"
    )
    print("| Work | AVX2 | Two threads | Time at 10× | Memory, 1× and 10× | Share of the limit |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in WORKLOADS:
        small, large = (f"scaling.measure({name!r}, {scale})" for scale in (1, 10))
        (seconds, memory, flops, traffic), (long, more, *_) = _ask(small), _ask(large)
        baseline, threaded = _ask(small, MFRL_ISA="baseline")[0], _ask(small, MFRL_NUM_THREADS="2")[0]
        share = (
            f"{flops / seconds / peak_flops:.0%} of FLOP/s"
            if flops
            else f"{traffic / seconds / bandwidth:.0%} of GB/s"
        )
        print(
            f"| {name} | {baseline / seconds:.1f}× | {seconds / threaded:.1f}× | {long / seconds:.1f}× | "
            f"{memory / 1e6:.0f}, {more / 1e6:.0f} MB | {share if flops or traffic else ''} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
