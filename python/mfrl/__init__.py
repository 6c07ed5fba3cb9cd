"""Mean field control and reinforcement learning."""

import importlib
import importlib.metadata
from types import ModuleType
from typing import TYPE_CHECKING

from mfrl import linalg, models
from mfrl.decisions.assign import assign
from mfrl.decisions.explain import explain
from mfrl.evaluation.estimate import Estimate
from mfrl.evaluation.evaluate import evaluate
from mfrl.evaluation.paths import Paths
from mfrl.evaluation.simulate import simulate
from mfrl.learning.learn import learn
from mfrl.policies.base import Policy
from mfrl.problems.constraints.box import Box
from mfrl.problems.constraints.budgets import Budget
from mfrl.problems.constraints.caps import Cap
from mfrl.problems.lq.model import LQModel, LQSimulator
from mfrl.problems.noise import GaussianNoise, IIDNoise, MarkovNoise
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.particles import ParticleModel
from mfrl.problems.statement.rates import euler_step
from mfrl.problems.statement.simulator import Simulator
from mfrl.records.calibrate import calibrate
from mfrl.records.cross_validate import cross_validate
from mfrl.records.fit import fit
from mfrl.records.fitted import FittedModel
from mfrl.records.log import Log, read_log
from mfrl.records.simulate_agents import simulate_agents
from mfrl.saving import load, save
from mfrl.simplex import SimplexGrid
from mfrl.solvers.lq.policy_gradient import policy_gradient
from mfrl.solvers.neural.backprop import backprop
from mfrl.solvers.neural.ddpg import ddpg
from mfrl.solvers.planning.bound import Bound, bound
from mfrl.solvers.planning.building_blocks import best_response, gradient
from mfrl.solvers.planning.equilibrium import equilibrium
from mfrl.solvers.planning.exploitability import exploitability
from mfrl.solvers.planning.pontryagin import pontryagin
from mfrl.solvers.solution import Solution
from mfrl.solvers.solve import solve
from mfrl.solvers.stationary.equilibrium import stationary_equilibrium
from mfrl.solvers.tabular.q_learning import q_learning
from mfrl.solvers.tabular.value_iteration import value_iteration
from mfrl.support.errors import DivergenceError, TooLargeError
from mfrl.support.runtime import build_info, set_num_threads

__all__ = [
    "Bound",
    "Box",
    "Budget",
    "Cap",
    "ContinuousModel",
    "DivergenceError",
    "Estimate",
    "FiniteModel",
    "FittedModel",
    "GaussianNoise",
    "IIDNoise",
    "LQModel",
    "LQSimulator",
    "Log",
    "MarkovNoise",
    "ParticleModel",
    "Paths",
    "Policy",
    "SimplexGrid",
    "Simulator",
    "Solution",
    "TooLargeError",
    "assign",
    "backprop",
    "best_response",
    "bound",
    "build_info",
    "calibrate",
    "cross_validate",
    "ddpg",
    "equilibrium",
    "euler_step",
    "evaluate",
    "explain",
    "exploitability",
    "fit",
    "gradient",
    "learn",
    "linalg",
    "load",
    "models",
    "policy_gradient",
    "pontryagin",
    "q_learning",
    "read_log",
    "save",
    "set_num_threads",
    "simulate",
    "simulate_agents",
    "solve",
    "stationary_equilibrium",
    "value_iteration",
]

__version__: str = importlib.metadata.version("mfrl")

if TYPE_CHECKING:
    from mfrl import gym as gym
    from mfrl import plots as plots
else:

    def __getattr__(name: str) -> ModuleType:
        # These two import large libraries, so they load on first use.
        if name in ("gym", "plots"):
            return importlib.import_module(f"mfrl.{name}")
        raise AttributeError(f"module 'mfrl' has no attribute {name!r}")
