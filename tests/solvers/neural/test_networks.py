import itertools

import numpy as np
import pytest

from mfrl._core import native
from mfrl.policies.networks import Network

FUNCTIONS = {"relu": lambda x: np.maximum(x, 0), "tanh": np.tanh, "sigmoid": lambda x: 1 / (1 + np.exp(-x))}
S, A, OBSERVED, GAIN, PENALTY, CONTRAST = 3, 2, 4, 2.0, 0.03, 3.0


def forward(network, parameters, x):
    for i, (ins, outs) in enumerate(itertools.pairwise(network.sizes)):
        x = FUNCTIONS[network.activation](x) if i else x
        weights, biases, parameters = np.split(parameters.astype(float), [ins * outs, (ins + 1) * outs])
        x = x @ weights.reshape(outs, ins).T + biases
    return x


def slopes(loss, parameters):
    steps = 1e-6 * np.eye(len(parameters))
    return np.array([loss(parameters + step) - loss(parameters - step) for step in steps]) / 2e-6


class Setup:
    def __init__(
        self, activation="tanh", hidden=(5, 9), batch=6, joint=True, critics=1, actor_every=1, bound=0
    ):
        rng, self.bound = np.random.default_rng(1), bound
        self.actor = Network.drawn((OBSERVED, *hidden, S * A), activation, rng)
        self.critic = Network.drawn((OBSERVED + S * A, *hidden, 1), activation, rng)
        self.rows = [
            np.zeros((5, len(net.parameters)), np.float32) for net in [self.actor] + [self.critic] * critics
        ]
        for rows in self.rows:
            rows[:2] = 0.6 * rng.normal(size=rows[:2].shape)
        self.buffer, self.joint = rng.random((batch, 2 * (OBSERVED + S) + S * A + 2), np.float32), joint
        self.learner = native.ActorCritic(
            self.actor.architecture, self.critic.architecture,
            native.Head.for_kernels(A, batch, joint, GAIN, bound, [True] * (S * A), [*range(S)]),
            self.rows[0], self.rows[1:], PENALTY, CONTRAST, actor_every, False,
        )  # fmt: skip

    def update(self, first, rate):
        self.learner.update(self.buffer, np.arange(len(self.buffer))[None], first, rate, rate, 0.25)

    def act(self, parameters, observed):
        logits = forward(self.actor, parameters, observed)
        odds = np.exp(self.bound * np.tanh(logits) if self.bound else logits).reshape(-1, S, A)
        return (odds / odds.sum(axis=2, keepdims=True)).reshape(-1, S * A), logits

    def q(self, parameters, observed, law, kernel):
        seen = kernel * np.repeat(law, A, axis=1) if self.joint else kernel
        return forward(self.critic, parameters, np.hstack([observed, GAIN * seen]))[:, 0]


@pytest.mark.parametrize("activation", FUNCTIONS)
@pytest.mark.parametrize(
    ("hidden", "batch", "joint", "critics", "bound"),
    [((5, 9), 6, True, 1, 0), ((7,), 19, False, 2, 3), ((), 1, True, 2, 0), ((3, 3, 3), 16, True, 1, 2)],
)
def test_every_gradient_matches_finite_differences(activation, hidden, batch, joint, critics, bound):
    setup = Setup(activation, hidden, batch, joint, critics, bound=bound)
    actor, *twins = (rows.astype(float) for rows in setup.rows)
    fields = np.split(setup.buffer.astype(float), np.cumsum([OBSERVED, S, S * A, 1, 1, OBSERVED]), axis=1)
    observed, law, kernel, cost, discount, next_observed, next_law = fields
    next_kernel, _ = setup.act(actor[1], next_observed)
    future = np.max([setup.q(twin[1], next_observed, next_law, next_kernel) for twin in twins], axis=0)

    def critic_loss(parameters):
        errors = setup.q(parameters, observed, law, kernel) - (cost[:, 0] + discount[:, 0] * future)
        differences = errors[1::2] - errors[: batch - 1 : 2]
        return ((errors**2).sum() + CONTRAST / 2 * (differences**2).sum()) / batch

    def actor_loss(parameters):
        chosen, logits = setup.act(parameters, observed)
        return (setup.q(twins[0][0], observed, law, chosen) + PENALTY * (logits**2).sum(axis=1)).mean()

    setup.update(0, rate=0)
    for rows, before, loss in zip(
        setup.rows, [actor, *twins], [actor_loss] + [critic_loss] * critics, strict=True
    ):
        expected = slopes(loss, before[0])
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(rows[4], expected, atol=2e-5 * np.abs(expected).max())


def test_adam_targets_and_the_actors_delay():
    setup = Setup(actor_every=2)
    expected = [rows.astype(float) for rows in setup.rows]
    for step in range(1, 7):
        setup.update(step - 1, rate=0.01)
        for rows, (live, target, mean, square, _), count in zip(
            setup.rows, expected, (step / 2, step), strict=True
        ):
            if count == int(count):
                mean += 0.1 * (rows[4] - mean)
                square += 0.001 * (rows[4].astype(float) ** 2 - square)
                live -= 0.01 * mean / (1 - 0.9**count) / (np.sqrt(square / (1 - 0.999**count)) + 1e-8)
            target += 0.25 * (live - target) * (step % 2 == 0)
            np.testing.assert_allclose(rows[:2], [live, target], atol=1e-5)


@pytest.mark.parametrize("activation", FUNCTIONS)
def test_an_output_depends_on_neither_the_batch_nor_the_address(activation):
    rng = np.random.default_rng(0)
    network, inputs = Network.drawn((5, 13, 140, 3), activation, rng), rng.random((300, 5), np.float32)
    outputs = network(inputs)
    np.testing.assert_allclose(outputs, forward(network, network.parameters, inputs), atol=1e-6)
    for size in (1, 2, 7, 9, 33):
        assert (network(inputs[size : 2 * size]) == outputs[size : 2 * size]).all()
