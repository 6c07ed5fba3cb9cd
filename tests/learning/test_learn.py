import pickle
import re
import tracemalloc

import numpy as np
import pytest

import mfrl
from mfrl.learning.learn import round_ends
from reference import rebuilt

pytestmark = pytest.mark.usefixtures("quick")

WEAR = np.stack([0.7 * np.eye(4) + 0.3 * np.eye(4)[[1, 2, 3, 3]], np.eye(4)[[0] * 4]], axis=1)
COST = np.array([[0, 1], [0.2, 1], [1, 1.2], [2, 1.5]])


def machines(transition=None, **options):
    return mfrl.FiniteModel(4, ["keep", "replace"], transition, COST, **{"discount": 0.8} | options)


class Workshop:
    """Plain NumPy. It keeps all that it was told, and hands out the array that it goes on writing to."""

    def __init__(self, size=200, fault=None):
        self.size, self.fault, self.episodes = size, fault, []

    def reset(self, rng):
        self.episodes.append([])
        self.states = np.zeros(self.size, int)
        return self.states

    def step(self, actions, rng):
        self.episodes[-1].append((self.states.copy(), actions.copy()))
        self.states[:] = (rng.random((self.size, 1)) > WEAR[self.states, actions].cumsum(axis=1)).sum(axis=1)
        actions[:] = 0
        return self.fault(self.states) if self.fault and len(self.episodes) == 3 else self.states


def test_it_finds_the_optimum_and_reports_what_the_world_really_cost():
    found = mfrl.learn(machines(), world := Workshop(), episodes=8, horizon=15, seed=0)
    values = np.zeros(4)
    for _ in range(200):
        values = (q := COST + 0.8 * WEAR @ values).min(axis=1)
    assert found.policy([0.25] * 4).argmax(axis=1).tolist() == q.argmin(axis=1).tolist()
    history = found.history
    real = [sum(0.8**t * COST[step].mean() for t, step in enumerate(each)) for each in world.episodes]
    np.testing.assert_allclose(history["cost"], real)
    assert np.isnan(history["predicted_cost"]).tolist() == [True] * 3 + [False] * 5
    assert (np.abs(history["cost"] - history["predicted_cost"]) < 5 * history["predicted_std"])[3:].all()
    assert history["exploring"].tolist() == [1] * 7 + [0]
    assert found.agent_steps == history["agent_steps"][-1] == found.model.counts.sum() == 8 * 15 * 200
    np.testing.assert_array_equal(found.model.starts, [[1, 0, 0, 0]])
    assert found.notes == ()
    with pytest.raises(ValueError, match="no agent's rows"):
        mfrl.cross_validate(found.model)


def test_the_models_own_moves_are_never_used():
    def transition(mu, z):
        calls.append(1)
        return WEAR[::-1]

    calls = []
    misled = machines(transition)
    calls.clear()
    one, other = (
        mfrl.learn(each, Workshop(), episodes=3, horizon=9, seed=1) for each in (misled, machines())
    )
    np.testing.assert_equal(one.history, other.history)
    assert not calls


def test_it_keeps_every_rule_while_it_explores():
    budgets = [
        mfrl.Budget([0, 1], [0.2, 0.2, 0, 0.2, 0.2, 0.2]),
        mfrl.Budget([0, 1], 0.5, over="horizon"),
    ]
    allowed = [[1, 0], [1, 1], [1, 1], [1, 1]]
    model = machines(horizon=6, budgets=budgets, allowed=allowed, observed=[0, 1, 1, 2])
    mfrl.learn(model, world := Workshop(4000), episodes=5, seed=0)
    states, actions = np.array(world.episodes).transpose(2, 0, 1, 3)
    assert not actions[states == 0].any()
    assert (actions.sum(axis=2) <= [800, 800, 0, 800, 800, 800]).all()
    assert 1900 < actions.sum(axis=(1, 2)).max() <= 2000
    shares = [
        (actions * (states == each))[:, 3].sum(axis=1) / (states == each)[:, 3].sum(axis=1) for each in (1, 2)
    ]
    np.testing.assert_allclose(*shares, atol=0.01)


def test_it_learns_a_contagion_under_regimes():
    def transition(nu, z):
        moves = np.empty((len(nu), 2, 2, 2))
        moves[:, 0, :, 1] = 0.01 + (z * (nu[:, 1] @ [0.6, 0.2]))[:, None] * [1, 0.5]
        moves[:, 1, :, 1] = 0.7
        moves[..., 0] = 1 - moves[..., 1]
        return moves

    noise = mfrl.MarkovNoise([0.7, 1.3], [[0.9, 0.1], [0.1, 0.9]])
    options = {"interaction": "joint", "common_noise": noise, "starts": [0.9, 0.1], "horizon": 25}
    model = mfrl.FiniteModel(2, 2, transition, [[0, 0.3], [1, 1.8]], discount=1, **options)
    found = mfrl.learn(rebuilt(model, transition=None), model.population(10**5), episodes=5, seed=0)
    best, ours, idle = (
        mfrl.evaluate(model, policy, [0.9, 0.1], seed=0).mean
        for policy in (mfrl.value_iteration(model, 100).policy, found.policy, [[1, 0]] * 2)
    )
    assert ours - best < 0.03 * (idle - best)
    assert not found.model.convex


def test_it_warns_where_the_world_is_not_what_a_fit_can_be():
    class Ageing(Workshop):
        """Its machines break at once in the last episode."""

        def step(self, actions, rng):
            return np.minimum(super().step(actions, rng) + 3 * (len(self.episodes) == 5), 3)

    with pytest.warns(UserWarning) as heard:
        found = mfrl.learn(machines(), Ageing(), episodes=5, horizon=12, seed=0)
    assert any("still disagree" in note for note in found.notes)
    assert set(found.notes) == {str(each.message) for each in heard}
    with pytest.warns(UserWarning, match="no episode has tried this policy"):
        mfrl.learn(machines(), Workshop(), episodes=1, seed=0)


def test_it_warns_of_a_future_that_no_episode_has_seen():
    """A line of states, with the cheapest at its far end."""
    onward = 0.9 * np.eye(9) + 0.1 * np.eye(9)[[*range(1, 9), 8]]
    model = mfrl.FiniteModel(9, 1, onward[:, None], 1 - np.eye(9)[:, 8:], discount=0.99, starts=np.eye(9)[0])
    with pytest.warns(UserWarning) as heard:
        mfrl.learn(model, model.population(100), episodes=3, horizon=5, seed=0)
    for words in ("rests on a guess", "no episode reached the state '8'"):
        assert any(words in str(each.message) for each in heard)


@pytest.mark.filterwarnings("ignore:on the fit")
def test_the_trials_of_another_policy_say_nothing_of_this_one(tmp_path):
    options = {"episodes": 5, "horizon": 12, "seed": 0, "checkpoint": tmp_path / "pilot.npz"}
    for _ in range(2):
        assert mfrl.learn(machines(), Workshop(), **options).history["exploring"][-1] == 0
    with pytest.warns(UserWarning, match="no episode has tried"):
        later = mfrl.learn(machines(budgets=[mfrl.Budget([0, 1], 0.02)]), Workshop(), **options)
    assert later.history["exploring"].all()


def test_a_cap_that_the_world_breaks_is_named():
    model = machines(
        horizon=5, caps=[mfrl.Cap([0, 1, 1, 1], 0.05, name="worn")], allowed=[[1, 0]] + [[1, 1]] * 3
    )
    with pytest.warns(UserWarning) as heard:
        mfrl.learn(model, Workshop(), episodes=2, seed=0)
    assert any("exceeded the cap 'worn' in 1 of the 1" in str(each.message) for each in heard)
    with pytest.raises(ValueError, match="needs a horizon"):
        mfrl.learn(machines(caps=model.caps), world := Workshop())
    assert not world.episodes


def crash(states):
    raise KeyError("no licence")


def interrupt(states):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        (crash, ValueError, "step 0 of episode 3: world.step raised KeyError: 'no licence'"),
        (lambda states: states[1:], ValueError, r"shape \(199,\).*of shape \(200,\)"),
        (lambda states: (states, 0.0), ValueError, "returned tuple"),
        (lambda states: None, ValueError, "returned NoneType"),
        (lambda states: states + 4, ValueError, "from 0 to 3, not 4"),
        (lambda states: states - 0.5, ValueError, "whole number"),
        (lambda states: states.astype(str).astype(object) + "x", ValueError, "index from world.step"),
        (interrupt, KeyboardInterrupt, "are kept"),
    ],
)
def test_a_world_that_fails_loses_no_episode(fault, kind, words, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    options = {"episodes": 5, "horizon": 6, "seed": 0}
    with pytest.raises(kind, match=words) as raised:
        mfrl.learn(machines(), Workshop(fault=fault), **options)
    said = " ".join([str(raised.value), *getattr(raised.value, "__notes__", ())])
    (path,) = re.findall(r"2 finished episode.*checkpoint='(.*)'", said)
    resumed = mfrl.learn(machines(), world := Workshop(), checkpoint=path, **options)
    assert len(world.episodes) == 3
    np.testing.assert_equal(resumed.history, mfrl.learn(machines(), Workshop(), **options).history)
    assert [str(each) for each in tmp_path.iterdir()] == [path]


def test_a_checkpoint_serves_more_episodes_and_another_cost_and_no_other_model(tmp_path):
    options = {"horizon": 6, "seed": 0, "checkpoint": tmp_path / "pilot.npz"}
    first = mfrl.learn(machines(), Workshop(), episodes=4, **options)
    dearer = rebuilt(machines(), cost=2 * COST)
    later = mfrl.learn(dearer, world := Workshop(), episodes=6, **options)
    assert len(world.episodes) == 2
    np.testing.assert_allclose(later.history["cost"][:4], 2 * first.history["cost"])
    assert np.isnan(later.history["predicted_cost"][:4]).all()
    with pytest.warns(UserWarning, match="this world was not run"):
        mfrl.learn(dearer, world, episodes=6, **options)
    kept = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match="other actions"):
        mfrl.learn(mfrl.FiniteModel(4, 2, None, COST, discount=0.8), world, **options)
    assert options["checkpoint"].read_bytes() == kept
    mfrl.save(first, tmp_path / "policy.npz")
    with pytest.raises(ValueError, match="holds no episodes"):
        mfrl.learn(machines(), world, checkpoint=tmp_path / "policy.npz")
    with pytest.raises(FileNotFoundError):
        mfrl.learn(machines(), world, checkpoint=tmp_path / "no/pilot.npz")
    assert len(world.episodes) == 2


@pytest.mark.filterwarnings("ignore:no episode has tried")
def test_it_is_saved_pickled_and_stopped_like_any_solution(tmp_path):
    found = mfrl.learn(machines(), Workshop(), horizon=6, seed=0, callback=lambda row: row["iteration"] == 4)
    mfrl.save(found, tmp_path / "policy.npz")
    for copy in (mfrl.load(tmp_path / "policy.npz"), pickle.loads(pickle.dumps(found))):
        assert (copy.agent_steps, copy.notes, repr(copy)) == (4 * 6 * 200, found.notes, repr(found))
        np.testing.assert_equal(copy.history, found.history)
        np.testing.assert_array_equal(copy.policy([0.25] * 4), found.policy([0.25] * 4))
    np.testing.assert_array_equal(copy.model.counts, found.model.counts)


@pytest.mark.parametrize(
    ("model", "world", "kind", "words"),
    [
        (machines(), Workshop, TypeError, "call it"),
        (machines(), machines(WEAR), TypeError, r"population\(n\)"),
        (machines(), mfrl.models.epidemic().population(9), ValueError, "the model's states"),
        (machines(common_noise=mfrl.MarkovNoise([0, 1], np.eye(2))), Workshop(), ValueError, "world.regime"),
        (machines(successors=np.zeros((4, 2, 1))), Workshop(), ValueError, "from '0' to '1' under 'keep'"),
    ],
)
def test_what_is_no_world_for_the_model(model, world, kind, words, tmp_path):
    with pytest.raises(kind, match=words):
        mfrl.learn(model, world, seed=0, checkpoint=tmp_path / "pilot.npz")


def test_memory_does_not_grow_with_the_agents():
    def peak(world):
        tracemalloc.start()
        mfrl.learn(machines(), world, episodes=2, horizon=100, seed=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    class Forgetful(Workshop):
        def step(self, actions, rng):
            self.episodes[-1].clear()
            return super().step(actions, rng)

    few = peak(Forgetful(100))
    assert peak(machines(WEAR).population(10**11)) < 1.5 * few
    assert peak(Forgetful(20_000)) < few + 20_000 * 8 * 30  # A byte for each move would be as much again.


def test_several_starts_stay_apart():
    starts = [[1, 0, 0, 0], [0.1, 0.2, 0.3, 0.4]]
    found = mfrl.learn(machines(), machines(WEAR, starts=starts).population(10**4), episodes=6, seed=0)
    np.testing.assert_allclose(found.model.starts, starts, atol=0.02)


def test_the_last_episodes_try_the_final_policy():
    assert round_ends(20) == [3, 6, 12, 18]
    assert all(0 < round_ends(total)[-1] < total for total in range(2, 200))
