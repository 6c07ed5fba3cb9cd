"""Runs any MFGLib environment in mfrl: `python examples/mfglib_games.py beach_bar`. It needs `mfglib`."""

import sys

import torch
from mfglib.env import Environment

import mfrl

torch.set_default_dtype(torch.float64)


def as_model(env: Environment) -> mfrl.FiniteModel:
    """MFGLib maximises rewards, puts the next state first, passes the joint law, and acts at T + 1 times."""
    S, A = env.n_states, env.n_actions

    def transition(nu, z, t):
        return env.prob(int(t), torch.from_numpy(nu).reshape(env.S + env.A)).reshape(S, S, A).permute(1, 2, 0)

    def cost(nu, z, t):
        return -env.reward(int(t), torch.from_numpy(nu).reshape(env.S + env.A)).reshape(S, A)

    options = {"interaction": "joint", "time_dependent": True, "batched": False}
    return mfrl.FiniteModel(
        S, A, transition, cost, discount=1, horizon=env.T + 1, starts=env.mu0.flatten(), **options
    )


if __name__ == "__main__":
    model = as_model(getattr(Environment, sys.argv[1] if sys.argv[1:] else "beach_bar")())
    print(mfrl.equilibrium(model, model.starts[0]), mfrl.pontryagin(model, model.starts[0]), sep="\n")
