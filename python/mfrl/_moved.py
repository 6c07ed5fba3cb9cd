"""Pickles name the module of each class and function, so the modules of earlier releases keep their names."""

import sys

from mfrl.problems.lq import half, model
from mfrl.solvers.lq import policy_gradient
from mfrl.solvers.neural import ddpg
from mfrl.solvers.neural import solution as neural_solution
from mfrl.solvers.planning import pontryagin
from mfrl.solvers.tabular import q_learning, value_iteration
from mfrl.solvers.tabular import solution as table_solution

_MOVED = {
    "problems.lq_half": half,
    "solvers.ddpg": ddpg,
    "solvers.neural_solution": neural_solution,
    "solvers.policy_gradient": policy_gradient,
    "solvers.pontryagin": pontryagin,
    "solvers.q_learning": q_learning,
    "solvers.table_solution": table_solution,
    "solvers.value_iteration": value_iteration,
}


def keep_old_names() -> None:
    sys.modules.update({f"mfrl.{name}": module for name, module in _MOVED.items()})
    for name in ("LQModel", "LQPaths", "LQSimulator", "LQSolution"):  # Their module is now a package.
        setattr(sys.modules["mfrl.problems.lq"], name, getattr(model, name))
