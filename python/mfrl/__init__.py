"""Mean field control and reinforcement learning."""

from mfrl import linalg, models
from mfrl.evaluation.evaluate import evaluate
from mfrl.evaluation.simulate import simulate
from mfrl.problems.finite import FiniteModel
from mfrl.problems.lq import LQModel, LQSimulator
from mfrl.problems.noise import IIDNoise, MarkovNoise
from mfrl.problems.rates import euler_step
from mfrl.problems.simulator import Simulator
from mfrl.simplex import SimplexGrid
from mfrl.solvers.policy_gradient import policy_gradient
from mfrl.solvers.q_learning import q_learning
from mfrl.solvers.value_iteration import value_iteration
from mfrl.support.errors import DivergenceError, TooLargeError
from mfrl.support.runtime import build_info, set_num_threads

__all__ = [
    "DivergenceError",
    "FiniteModel",
    "IIDNoise",
    "LQModel",
    "LQSimulator",
    "MarkovNoise",
    "SimplexGrid",
    "Simulator",
    "TooLargeError",
    "build_info",
    "euler_step",
    "evaluate",
    "linalg",
    "models",
    "policy_gradient",
    "q_learning",
    "set_num_threads",
    "simulate",
    "value_iteration",
]
