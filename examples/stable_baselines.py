"""Trains Stable-Baselines3 on the botnet model, and finds its policy's true cost. The argument is the steps."""

import sys

import numpy as np
from stable_baselines3 import PPO

import mfrl

model = mfrl.models.cybersecurity(dt=0.5, discount=0.8)
agent = PPO("MlpPolicy", mfrl.gym.MeanFieldEnv(model, horizon=20), gamma=model.discount, n_steps=512, seed=0)
agent.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 30_000)


def policy(mu: np.ndarray) -> np.ndarray:
    """A state's chances are proportional to 1 + action, as in the environment."""
    actions, _ = agent.predict(mu.astype(np.float32), deterministic=True)
    weights = 1e-12 + (1 + actions.astype(float)).reshape(len(mu), model.n_states, model.n_actions)
    return weights / weights.sum(axis=2, keepdims=True)


for name, each in (
    ("untrained", np.full((4, 2), 0.5)),
    ("PPO", policy),
    ("optimal", mfrl.value_iteration(model, 30).policy),
):
    print(f"{name}: {mfrl.evaluate(model, each, model.starts[0]).mean:.4f}")
