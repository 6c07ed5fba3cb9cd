"""Lets the problems that earlier releases pickled still be opened, with their budgets, boxes and transitions.

A pickle names the module and the class of each object, and holds its attributes by name. It does not run `__init__`.
So three kinds of change would break an old pickle. Importing this file registers the remedy for each, with the helpers
in `unpickling.py`:

    a module or a class has moved      `moved_module` and `moved` make the old path lead to the present one
    a class has gained an attribute    `added_attributes` gives the value under which an old object behaves as before
    an attribute has changed its form  a function under `@upgrades` edits the object's dict of attributes, its `state`

An upgrade runs on every pickle of its class, also on a new one, which it must leave as it is.
"""

from dataclasses import replace

import numpy as np

from mfrl.compatibility.unpickling import State, added_attributes, moved, moved_module, upgrades
from mfrl.problems.constraints.box import BinnedBox
from mfrl.problems.constraints.budgets import Budget, Budgets
from mfrl.problems.dynamics.functions import ModelFunctions
from mfrl.problems.dynamics.transitions import Transitions
from mfrl.problems.objective import Objective
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.particles import ParticleModel
from mfrl.problems.statement.population import SHARED_ATTRIBUTES, Population
from mfrl.problems.statement.simulator import Simulator

for name in ("base", "finite", "particles", "population", "rates", "simulator"):
    moved_module(f"mfrl.problems.{name}", f"mfrl.problems.statement.{name}")
moved_module("mfrl.problems.box", "mfrl.problems.constraints.box")
moved_module("mfrl.problems.budgets", "mfrl.problems.constraints.budgets")

moved("mfrl.problems.constraints.box.Field", BinnedBox)
moved("mfrl.problems.functions.Functions", ModelFunctions)
moved("mfrl.problems.dynamics.functions.Functions", ModelFunctions)
moved("mfrl.problems.moves.Moves", Transitions)
moved("mfrl.problems.dynamics.moves.Moves", Transitions)

added_attributes(Budget, over="step")
added_attributes(FiniteModel, batched=True, convex=False, successors=None, outcomes=None)
added_attributes(ParticleModel, batched=True, time_dependent=False)
added_attributes(Simulator, batched=True)


@upgrades(FiniteModel, ParticleModel, Simulator)
def _update_the_discount_of_the_spec(state: State) -> None:
    """Copy a problem's discount into its spec, which is where solvers read it.

    Early releases did not do so when a user set the discount after building the problem, so the two may differ.
    """
    objective = Objective.read(state["discount"], state["horizon"])
    state["_spec"] = replace(state["_spec"], discount=objective.discount)


@upgrades(Population)
def _drop_copies_of_the_models_attributes(state: State) -> None:
    """Remove an old population's copies of its model's attributes, which would hide those of the model itself."""
    for name in SHARED_ATTRIBUTES:
        state.pop(name, None)


@upgrades(Budgets)
def _add_the_axis_of_steps(state: State) -> None:
    """Upgrade budgets from before a limit could vary by step, or be a *stock* for all steps together.

    `limits` now has a row for each step, and `safe` a stack of kernels that keep them, into which `safe_of` points for
    each row. Old budgets had a single row and a single kernel, without the leading axis.
    """
    if "safe_of" not in state:
        state["limits"] = state["limits"][None]
        state["safe"] = state["safe"][None]
        state["safe_of"] = np.zeros(1, np.int64)
    state.setdefault("is_stock", np.zeros(len(state["names"]), bool))
