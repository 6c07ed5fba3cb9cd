"""Mean field control and reinforcement learning."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from mfrl import _moved, linalg, models
from mfrl.evaluation.assign import assign
from mfrl.evaluation.evaluate import evaluate
from mfrl.evaluation.simulate import simulate
from mfrl.problems.box import Box
from mfrl.problems.budgets import Budget
from mfrl.problems.finite import FiniteModel
from mfrl.problems.lq.model import LQModel, LQSimulator
from mfrl.problems.noise import GaussianNoise, IIDNoise, MarkovNoise
from mfrl.problems.particles import ParticleModel
from mfrl.problems.rates import euler_step
from mfrl.problems.simulator import Simulator
from mfrl.simplex import SimplexGrid
from mfrl.solvers.lq.policy_gradient import policy_gradient
from mfrl.solvers.neural.backprop import backprop
from mfrl.solvers.neural.ddpg import ddpg
from mfrl.solvers.planning.bound import bound
from mfrl.solvers.planning.equilibrium import equilibrium
from mfrl.solvers.planning.pontryagin import pontryagin
from mfrl.solvers.planning.selfish import exploitability
from mfrl.solvers.solve import solve
from mfrl.solvers.tabular.q_learning import q_learning
from mfrl.solvers.tabular.value_iteration import value_iteration
from mfrl.storage.solutions import load, save
from mfrl.support.errors import DivergenceError, TooLargeError
from mfrl.support.runtime import build_info, set_num_threads

__all__ = [
    "Box",
    "Budget",
    "DivergenceError",
    "FiniteModel",
    "GaussianNoise",
    "IIDNoise",
    "LQModel",
    "LQSimulator",
    "MarkovNoise",
    "ParticleModel",
    "SimplexGrid",
    "Simulator",
    "TooLargeError",
    "assign",
    "backprop",
    "bound",
    "build_info",
    "ddpg",
    "equilibrium",
    "euler_step",
    "evaluate",
    "exploitability",
    "linalg",
    "load",
    "models",
    "policy_gradient",
    "pontryagin",
    "q_learning",
    "save",
    "set_num_threads",
    "simulate",
    "solve",
    "value_iteration",
]

_moved.keep_old_names()

if TYPE_CHECKING:
    from mfrl import gym as gym
    from mfrl import plots as plots
else:

    def __getattr__(name: str) -> ModuleType:
        # These two import large libraries, so they load on first use.
        if name in ("gym", "plots"):
            return importlib.import_module(f"mfrl.{name}")
        raise AttributeError(f"module 'mfrl' has no attribute {name!r}")
