"""Machines wear out, and a shared workshop is slow when many are in repair. Change it into your own model."""

import numpy as np

import mfrl


def build(wear: float = 0.1, repair_cost: float = 1.0) -> mfrl.FiniteModel:
    """The config's model.args are this function's arguments."""

    def transition(nu: np.ndarray, z: None) -> np.ndarray:
        # nu[b, s, a] is the share of machines in state s that take action a, in each of B populations.
        fixed = 0.9 / (1 + 10 * nu[:, :, 1].sum(axis=1))
        chances = np.zeros((len(nu), 3, 2, 3))  # [B, state, action, next state]
        chances[:, :, 0] = np.array([[1 - wear, wear, 0], [0, 1 - wear, wear], [0, 0, 1]])
        chances[:, :, 1] = (1 - fixed[:, None, None]) * np.eye(3)
        chances[:, :, 1, 0] += fixed[:, None]
        return chances

    def cost(nu: np.ndarray, z: None) -> np.ndarray:
        return np.add.outer([0, 0.3, 1], [0, repair_cost])  # [state, action], for any B

    return mfrl.FiniteModel(
        ["good", "worn", "broken"], ["run", "repair"], transition, cost, discount=0.95, interaction="joint"
    )


def repair_when_broken(mu: np.ndarray) -> np.ndarray:
    """A rule to beat: from laws [B, S] to kernels [B, S, A], or to one kernel for them all."""
    return np.array([[1, 0], [1, 0], [0, 1]])
