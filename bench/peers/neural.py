"""Stable-Baselines3's DDPG."""

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.logger import Logger

import mfrl


def trainer(hidden, batch, updates):
    torch.set_num_threads(1)
    env = mfrl.gym.MeanFieldEnv(mfrl.models.planning(), horizon=50)
    agent = stable_baselines3.DDPG(
        "MlpPolicy",
        env,
        buffer_size=10_000,
        learning_starts=1000,
        policy_kwargs={"net_arch": list(hidden)},
        device="cpu",
        seed=0,
    )
    agent.learn(1000)
    agent.set_logger(Logger(None, []))

    def train():
        agent.train(updates, batch)
        return agent

    return train


def same_networks(actor, critic, agent):
    """With our weights, their networks give our outputs."""
    for ours, theirs in ((actor, agent.actor.mu[:-1]), (critic, agent.critic.q_networks[0])):
        torch.nn.utils.vector_to_parameters(torch.tensor(ours.parameters), theirs.parameters())
        inputs = np.random.default_rng(0).random((20, ours.sizes[0]), np.float32)
        np.testing.assert_allclose(ours(inputs), theirs(torch.tensor(inputs)).detach(), atol=1e-6)
