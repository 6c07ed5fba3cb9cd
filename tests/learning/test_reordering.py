import numpy as np
import pytest

import mfrl
from logged_models import MACHINES, machine_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class World:
    def __init__(self, order):
        self.order = order

    def reset(self, rng):
        self.states = np.repeat([0, 1, 2], 60)
        return self.states

    def step(self, actions, rng):
        states = (rng.random((180, 1)) > MACHINES[self.states, actions].cumsum(axis=1)[:, :-1]).sum(axis=1)
        self.states = states[self.order(states, actions, rng)]
        return self.states


@pytest.mark.parametrize(
    ("order", "is_reordered"),
    [
        (lambda states, actions, rng: np.arange(180), False),
        (lambda states, actions, rng: rng.permutation(180), True),
        (lambda states, actions, rng: np.argsort(states), True),
        (lambda states, actions, rng: np.argsort(-states), True),
        (lambda states, actions, rng: np.argsort(states == 2, kind="stable"), True),
        (lambda states, actions, rng: np.argsort(actions, kind="stable"), True),
    ],
)
def test_a_world_that_reorders_its_agents_is_named(quick, order, is_reordered):
    learned = mfrl.learn(machine_model(), World(order), episodes=3, horizon=25, seed=0)
    assert any("reorder its agents" in note for note in learned.notes) == is_reordered
