"""Makes a table finer until its policy's true cost stops falling."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mfrl.problems.dynamics.interface import ModelDynamics
from mfrl.problems.noise import IIDNoise
from mfrl.simplex import grid_size
from mfrl.solvers.loop import History
from mfrl.solvers.tabular.solution import TableSolution
from mfrl.solvers.tabular.tables import count_controls
from mfrl.support.errors import TooLargeError

_MOST_WORK, _FIRST_WORK = 5e7, 1e5  # Numbers in the tables, of about 12 bytes and 0.1 µs each.
_WORK_PER_CALL = 300  # Of a function that takes one law.
_COARSEST = (24, 2)  # A table that cannot have this resolution and action resolution is not worth building.
_FINEST = (4096, 64)
_NEGLIGIBLE = 2e-4  # Of the cost, or of the saving over the uniform policy.


class Refined(NamedTuple):
    table: TableSolution
    has_settled: bool  # False if it was still improving at the largest size.


def first_size(model: ModelDynamics) -> tuple[int, int] | None:
    """The resolution and action resolution of a quick table, if the model can have one."""
    is_suited = model.spec.budgets is None and model.spec.caps is None and not model.objective.is_average
    if not is_suited or _work(model, *(size := _COARSEST)) > _MOST_WORK / 4:
        return None
    while _work(model, 2 * size[0], size[1]) <= _FIRST_WORK and size[0] < 200:
        size = (2 * size[0], size[1])
    return size


def refine(
    model: ModelDynamics,
    solve: Callable[[int, int], TableSolution],
    cost_of: Callable[[TableSolution], float],
    uniform_cost: float,
    history: History,
    effort: float,
) -> Refined:
    """Each round doubles the resolution and the action resolution, or else both, and goes on from the cheapest.

    The history has a row for each table, and becomes that of the best.
    """
    size = first_size(model) or _COARSEST
    best, cost, spent, options = None, math.inf, 0.0, [size]
    while True:
        before, has_room = cost, True
        for place, each in enumerate(options):
            if history.stopped or (place == 2 and _has_fallen(before, cost, uniform_cost)):
                break
            work = _work(model, *each)
            if best is not None and (work > effort * _MOST_WORK or spent + work > 3 * effort * _MOST_WORK):
                has_room = has_room and place == 2
            elif each[0] <= _FINEST[0] and each[1] <= _FINEST[1]:
                spent += work
                try:
                    table = solve(*each)
                except TooLargeError:  # A high effort may ask for more than the memory holds.
                    if best is None:
                        raise
                    has_room = False
                    continue
                row = {"cost": (found := cost_of(table)), "resolution": each[0], "action_resolution": each[1]}
                history.add(len(history.columns["iteration"]) + 1, row)
                if found < cost:
                    best, cost, size = table, found, each
        if history.stopped or not _has_fallen(before, cost, uniform_cost):
            assert best is not None
            return Refined(replace(best, history=history.arrays()), has_room)
        options = [(2 * size[0], size[1]), (size[0], 2 * size[1]), (2 * size[0], 2 * size[1])]


def _has_fallen(before: float, after: float, uniform_cost: float) -> bool:
    return before - after > _NEGLIGIBLE * min(abs(after), abs(uniform_cost - after)) + 1e-12 * abs(after)


def _work(model: ModelDynamics, resolution: int, action_resolution: int) -> float:
    functions, controls = model.functions, count_controls(model.spec, action_resolution)
    points = grid_size(model.n_states, resolution) * model.spec.n_regimes
    if points * controls > _MOST_WORK:
        return math.inf
    outcomes = len(model.noise.values) if isinstance(model.noise, IIDNoise) else 1
    times = (model.horizon or 1) if functions.time_dependent else 1
    calls = points * (controls if functions.joint else 1) * outcomes * times
    numbers = points * controls * (model.n_states * outcomes * times + (model.horizon or 0))
    return float(numbers + calls * (functions.entries / 8 if functions.batched else _WORK_PER_CALL))
