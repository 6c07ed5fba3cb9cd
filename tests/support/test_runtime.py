import hashlib
import inspect
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mfrl
from mfrl.models import cybersecurity, epidemic, scalar_lq, thermostats
from reference import uniform_kernel

RNG = np.random.default_rng(0)
LAWS, MATRIX = RNG.dirichlet(np.ones(4), 30_000), RNG.normal(size=(150, 150)) / 14
SHARED = cybersecurity(discount=0.9, common_noise=True)
# Each is large enough to be split between threads.
JOBS = [
    lambda: mfrl.SimplexGrid(4, 30).barycentric(LAWS)[1],
    lambda: mfrl.value_iteration(SHARED, 16).q,
    lambda: mfrl.q_learning(SHARED, 14, scheme="sync_greedy", iterations=5, seed=0).q,
    lambda: mfrl.q_learning(epidemic(common_noise=True), 80, scheme="sync_sampled", iterations=3, seed=0).q,
    lambda: (
        mfrl.simulate(
            SHARED, np.full((4, 2), 0.5), LAWS[0], horizon=2, n_agents=50, episodes=900, seed=0
        ).laws
    ),
    lambda: (
        mfrl.simulate(
            thermostats(), np.full((10, 2), 0.5), np.full(10, 0.1), horizon=2, episodes=90, seed=0
        ).costs
    ),
    lambda: scalar_lq().sample_costs(0.2, 0.5, horizon=20, episodes=300, n_agents=100, seed=0),
    lambda: mfrl.linalg.solve_discrete_are(MATRIX, MATRIX[:, :40], np.eye(150), np.eye(40)),
    lambda: mfrl.ddpg(epidemic(0.5), updates=8, hidden=[140], batch_size=16, seed=0).policy(
        LAWS[:500, :3] / LAWS[:500, :3].sum(1)[:, None]
    ),
]


def digest(index):
    return hashlib.sha256(JOBS[index]().tobytes()).hexdigest()


@pytest.fixture(scope="module")
def on_one_thread():
    mfrl.set_num_threads(1)
    return [digest(i) for i in range(len(JOBS))]


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_never_change_a_bit(on_one_thread, threads):
    mfrl.set_num_threads(threads)
    assert mfrl.build_info()["threads"] == threads
    assert [digest(i) for i in range(len(JOBS))] == on_one_thread


def test_calls_from_several_python_threads_at_once(on_one_thread):
    mfrl.set_num_threads(2)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(digest, np.repeat(range(len(JOBS)), 2))) == np.repeat(on_one_thread, 2).tolist()


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_same_bits_after_fork(on_one_thread):
    mfrl.set_num_threads(2)
    digest(0)  # Starts the pool's threads, which a child does not inherit.
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map_async(digest, range(len(JOBS))).get(timeout=120) == on_one_thread


@pytest.mark.filterwarnings("ignore:the policy broke a budget")
@pytest.mark.parametrize("name", mfrl.models.__all__)
def test_ready_made_models_can_be_pickled(name):
    def cost(model):
        if name == "scalar_lq":
            return model.sample_costs(0, 0, horizon=3, episodes=1, seed=0)[0]
        kernel = (
            np.zeros(model.n_states) if name in ("truncated_lq", "swarm", "trader") else uniform_kernel(model)
        )
        return mfrl.evaluate(model, kernel, model.starts[0], horizon=3, episodes=2, n_agents=9, seed=0).mean

    build = getattr(mfrl.models, name)
    model = build(common_noise=True) if "common_noise" in inspect.signature(build).parameters else build()
    assert cost(pickle.loads(pickle.dumps(model))) == cost(model)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "endless",
    [
        lambda: mfrl.q_learning(epidemic(), 20, iterations=1, episode_length=1e12),
        lambda: mfrl.q_learning(epidemic(), 20, scheme="sync_full", iterations=1e12),
        lambda: mfrl.evaluate(epidemic(), lambda mu, t: np.full((3, 2), 0.5), [1, 0, 0], horizon=1e12),
        lambda: scalar_lq().sample_costs(0, 0, horizon=1e12, episodes=8, n_agents=100),
        lambda: mfrl.ddpg(epidemic(), updates=1e12),
    ],
)
def test_ctrl_c_stops_a_call_that_would_take_days(endless):
    before = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # A background job starts with it ignored.
    mfrl.set_num_threads(2)
    began = time.monotonic()
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        endless()
    signal.signal(signal.SIGINT, before)
    assert time.monotonic() - began >= 0.3
    assert mfrl.SimplexGrid(4, 1).project(LAWS).max() == 3


def python(code, **variables):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )


@pytest.mark.heavy
def test_import_loads_only_numpy_and_reads_the_environment():
    code = """
import sys, numpy
before = set(sys.modules)
import mfrl
loaded = {name.split(".")[0] for name in set(sys.modules) - before if name[0] != "_"}
print(*loaded - set(sys.stdlib_module_names) - {"numpy", "cython_runtime"})
print(mfrl.build_info()["isa"], mfrl.build_info()["threads"])
"""
    assert python(code, MFRL_ISA="baseline", MFRL_NUM_THREADS="3").stdout.split() == ["mfrl", "baseline", "3"]
    assert "MFRL_ISA is 'avx9'" in python("import mfrl", MFRL_ISA="avx9").stderr


@pytest.mark.heavy
def test_under_a_cap_on_memory_the_advised_resolution_fits():
    code = """
import re, resource, mfrl
used = int(open("/proc/self/status").read().split("VmSize:")[1].split()[0]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (used + 150_000_000, resource.RLIM_INFINITY))
model = mfrl.models.cybersecurity()
try:
    mfrl.value_iteration(model, 300)
except mfrl.TooLargeError as error:
    print(mfrl.value_iteration(model, int(re.search("resolution=([0-9]+)", str(error))[1])).grid.resolution)
"""
    result = python(code)
    assert result.returncode == 0, result.stderr
    assert 50 < int(result.stdout) < 100
