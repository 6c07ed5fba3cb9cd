"""How time and memory grow with size, and fall with threads."""

import pytest

import mfrl
import workloads
from scaling import peak_memory


@pytest.mark.parametrize(("who", "agents"), [("a thousand", 10**3), ("mfrl", 10**9)])
def test_agents(benchmark, note, who, agents):
    model, kernel = mfrl.models.epidemic(), [[0.7, 0.3], [0.2, 0.8], [1, 0]]
    cost = benchmark(mfrl.evaluate, model, kernel, [0.8, 0.2, 0], horizon=50, n_agents=agents, seed=0)
    assert cost.mean == pytest.approx(mfrl.evaluate(model, kernel, [0.8, 0.2, 0], horizon=50).mean, rel=0.05)
    note("A billion agents", who, benchmark.stats["min"], ("growth", 2))


@pytest.mark.parametrize("name", ["cybersecurity", "epidemic"])
@pytest.mark.parametrize(("who", "scale"), [("the grid above", 1), ("mfrl", 10)])
def test_grid_time(benchmark, note, name, who, scale):
    values = benchmark.pedantic(getattr(workloads, f"solve_{name}")(scale).ours, rounds=5)
    assert len(values) / scale == pytest.approx({"cybersecurity": 23_426, "epidemic": 80_601}[name], rel=0.01)
    note(f"Ten times the points, {name}", who, benchmark.stats["min"], ("growth", 15))


def test_grid_memory(note):
    peak = peak_memory("mfrl.value_iteration(mfrl.models.epidemic(), 1268)")
    # Per point and control: a cost, three vertices, two fractions and Q.
    tables = len(mfrl.SimplexGrid(3, 1268)) * 8 * (8 + 12 + 16 + 8)
    assert peak > tables
    note("Peak memory, epidemic at ten times the points", "mfrl", peak, ("growth", 1.5))
    note("Peak memory, epidemic at ten times the points", "its tables", tables, None)


@pytest.mark.parametrize(("who", "threads"), [("one thread", 1), ("mfrl", 2)])
def test_threads(benchmark, note, who, threads):
    sample = workloads.particles(dim=8).ours
    alone = sample()
    mfrl.set_num_threads(threads)
    try:
        assert (benchmark(sample) == alone).all()
    finally:
        mfrl.set_num_threads(1)
    note("Particles on two threads", who, benchmark.stats["min"], ("ratio", 1.7))


@pytest.mark.parametrize(
    ("work", "code", "few"),
    [
        (
            "rollouts",
            "mfrl.models.scalar_lq().sample_costs(0, 0, horizon=5, episodes={}, n_agents=4_000_000)",
            4,
        ),
        (
            "ddpg updates",
            "mfrl.ddpg(mfrl.models.epidemic(), updates={}, hidden=[16], buffer_size=20_000)",
            2000,
        ),
    ],
)
def test_memory_over_a_run(note, work, code, few):
    for who, count in (("a tenth of them", few), ("mfrl", 10 * few)):
        note(f"Peak memory, {10 * few:,} {work}", who, peak_memory(code.format(count)), ("growth", 1.1))
