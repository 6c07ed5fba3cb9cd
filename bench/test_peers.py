"""Each hot path beside its peers, which must give the same answer."""

import functools

import pytest

from workloads import WORKLOADS


@functools.cache
def workload(name):
    return WORKLOADS[name][0]()


@pytest.mark.parametrize(
    ("name", "who"), [(name, who) for name in WORKLOADS for who in ("mfrl", *workload(name).peers)]
)
def test_speed(benchmark, note, name, who):
    work, benchmark.group = workload(name), name
    call = work.ours if who == "mfrl" else work.peers[who]()
    call()  # Compiles the peers that Numba runs.
    answer = benchmark(call)
    if who != "mfrl":
        work.agree(work.ours(), answer)
    note(name, who, benchmark.stats["min"] / work.items, ("ratio", WORKLOADS[name][1]))
