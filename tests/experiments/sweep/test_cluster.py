import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from commands import CONFIG, contents, heed_ctrl_c, mfrl_command, start_command, wait_until, write_experiment

pytestmark = pytest.mark.heavy


class Cluster:
    """A scheduler and a model whose runs sign in with their worker's process id, and then wait at a gate."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self.home = folder, stack, folder / "home"
        self.signs, self.gate = folder / "signs", folder / "gate"
        self.home.mkdir()
        self.signs.mkdir()
        (self.home / "cluster_helper.py").write_text("FACTOR = 2")
        (self.home / "data.txt").write_text("3")
        action = f"""Path({str(self.signs)!r}, f"{{os.getppid()}}-{{os.getpid()}}").touch()
            while not os.path.exists({str(self.gate)!r}): time.sleep(0.02)
            nu = nu * cluster_helper.FACTOR / int(Path(__file__).with_name('data.txt').read_text())"""
        config = CONFIG.replace("args =", 'files = ["data.txt"]\nargs =')
        self.config = write_experiment(self.home, action, config=config)
        (self.home / "own.py").write_text("import cluster_helper\n" + (self.home / "own.py").read_text())
        self._contact = folder / "scheduler.json"
        self._dask("scheduler", "--port", "0")

    def _running(self, process):
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def _dask(self, kind, *options, env=None):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{kind}",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", self._contact, *options]
        return self._running(
            subprocess.Popen(
                command,
                cwd=self.folder,
                stderr=subprocess.DEVNULL,
                env=env,
                start_new_session=True,
                preexec_fn=heed_ctrl_c,
            )
        )

    def worker(self, other_mfrl=None):
        """`other_mfrl` is the code of a module that it finds in place of ours."""
        env = None
        if other_mfrl is not None:
            (site := self.folder / f"site-{len(other_mfrl)}").mkdir()
            (site / "other_mfrl.py").write_text(other_mfrl)
            (site / "sitecustomize.py").write_text(
                "import sys, other_mfrl\nsys.modules['mfrl'] = other_mfrl.module"
            )
            env = os.environ | {"PYTHONPATH": str(site)}
        return self._dask("worker", "--nthreads", "1", "--no-nanny", env=env)

    def sweep(self, seeds):
        address = json.loads(wait_until(lambda: self._contact.exists() and self._contact.read_text()))[
            "address"
        ]
        options = ("--out", self.folder / "out", "--seeds", seeds, "--scheduler", address)
        with (self.folder / "said").open("w") as said:
            return self._running(start_command("sweep", self.config, *options, stderr=said))

    def has_said(self, text):
        return wait_until(lambda: (self.folder / "said").read_text().count(text))

    def run_on(self, worker):
        """The process id of its first run."""
        return int(wait_until(lambda: list(self.signs.glob(f"{worker.pid}-*")))[0].name.split("-")[1])


@pytest.fixture
def cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path, stack)


def test_it_needs_no_shared_disk_and_survives_killed_and_interrupted_workers(cluster, tmp_path):
    killed, interrupted, sweep = cluster.worker(), cluster.worker(), cluster.sweep(seeds=3)
    cluster.run_on(killed)
    assert os.getpgid(cluster.run_on(interrupted)) != interrupted.pid
    cluster.home.rename(tmp_path / "away")
    killed.kill()
    os.killpg(interrupted.pid, signal.SIGINT)
    assert cluster.has_said("Waiting")
    cluster.run_on(cluster.worker())
    cluster.gate.touch()
    assert sweep.wait(timeout=120) == 0
    (tmp_path / "away").rename(cluster.home)
    for seed in (3, 4, 5):
        options = ("--out", tmp_path / "serial", "--overwrite", "--set", f"seed={seed}")
        assert mfrl_command("run", cluster.config, *options).exit_code == 0
        remote, serial = contents(tmp_path / f"out/seed={seed}"), contents(tmp_path / "serial")
        assert all(remote[name] == serial[name] for name in ("summary.json", "q_learning.npz"))


def test_unfit_workers_are_named_and_left_out_and_ctrl_c_ends_the_runs(cluster):
    old = "import types\nmodule = types.SimpleNamespace(build_info=lambda: {'version': '0.0.7'})"
    edited = "import mfrl as module, mfrl.support.runtime as runtime\nruntime.source_digest = lambda: 'other'"
    unfit, sweep = [cluster.worker(code) for code in (old, edited, "module = None")], cluster.sweep(seeds=2)
    for text in (
        "has mfrl 0.0.7",
        "from another commit",
        "cannot import mfrl",
        "Waiting, as no worker has mfrl",
    ):
        assert cluster.has_said(text)
    run = cluster.run_on(fit := cluster.worker())
    sweep.send_signal(signal.SIGINT)
    assert sweep.wait(timeout=120) == 130
    wait_until(lambda: not Path(f"/proc/{run}").exists())
    assert [worker.poll() for worker in (fit, *unfit)] == [None] * 4


def test_a_server_that_never_answers_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr("mfrl.experiments.sweep.cluster._CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        result = mfrl_command(
            "sweep", write_experiment(tmp_path), "--out", tmp_path / "out", "--scheduler", address
        )
    assert result.exit_code == 2
    assert "no Dask scheduler answers" in result.output
