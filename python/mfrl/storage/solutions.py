"""Solutions as archives, and back. Shapes are checked on the way in, because the C++ core trusts them."""

import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfrl.policies.neural import ACTIVATIONS, Network, network_sizes, parameter_count
from mfrl.problems.lq.model import LQSolution
from mfrl.simplex import PROJECTIONS, SimplexGrid
from mfrl.solvers.loop import Arrays
from mfrl.solvers.lq.policy_gradient import GainSolution
from mfrl.solvers.neural.solution import CriticUnits, NeuralSolution
from mfrl.solvers.planning.solution import OpenLoopSolution
from mfrl.solvers.tabular.solution import TableSolution
from mfrl.storage.archive import read_archive, write_archive
from mfrl.storage.specs import spec_from_json, spec_to_json
from mfrl.support.checks import as_choice, as_count, as_flag, as_number

Solution = TableSolution | NeuralSolution | OpenLoopSolution | GainSolution | LQSolution


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Writes any solver's result to exactly `path`, as an .npz without pickle. A crash leaves the old file whole."""
    metadata, arrays = _taken_apart(solution)
    match solution:
        case TableSolution(_spec=spec) | NeuralSolution(_spec=spec) | OpenLoopSolution(_spec=spec):
            metadata["problem"] = spec_to_json(spec)
    if not isinstance(solution, LQSolution):
        arrays |= {f"history.{name}": column for name, column in solution.history.items()}
    write_archive(Path(path), metadata, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """The solution that `save` wrote. Its policy acts without the model's code."""
    metadata, arrays = read_archive(Path(path))
    kind = metadata.get("kind")
    if not isinstance(kind, str) or kind not in _READERS:
        raise ValueError(f"{path} holds no solution that this mfrl knows: its kind is {kind!r}")
    try:
        return _READERS[kind](_Contents(metadata, arrays))
    except (KeyError, TypeError, ValueError) as error:
        why = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {why}") from error


def _taken_apart(solution: Solution) -> tuple[dict[str, Any], Arrays]:
    def arrays(*names: str) -> Arrays:
        return {name.lstrip("_"): array for name in names if (array := getattr(solution, name)) is not None}

    match solution:
        case TableSolution():
            metadata = {"resolution": solution.grid.resolution, "projection": solution.projection}
            return {"kind": "table", **metadata}, arrays("q", "_values", "controls")
        case NeuralSolution(_actor=actor, _critic=critic, _units=units):
            metadata = {
                "discount": solution.discount,
                "hidden": actor.sizes[1:-1],
                "activation": actor.activation,
            }
            networks = {"actor": actor.parameters, "critic": critic.parameters}
            return {"kind": "neural", **metadata, "units": asdict(units)}, networks
        case OpenLoopSolution():
            metadata = {"cost": solution.cost, "converged": solution.converged}
            return {"kind": "open_loop", **metadata}, arrays("kernels", "laws", "adjoint", "tolls")
        case GainSolution():
            return {"kind": "gains"}, arrays("K", "L")
        case LQSolution():
            return {"kind": "lq", "cost": solution.cost}, arrays("K", "L", "P_deviation", "P_mean")
    raise TypeError(
        f"save takes a solver's whole result and then a path, not {type(solution).__name__} first"
    )


class _Contents:
    def __init__(self, metadata: dict[str, Any], arrays: Arrays) -> None:
        self.metadata, self._arrays = metadata, arrays

    def array(
        self, name: str, *shape: int | None, dtype: type[np.floating[Any]] = np.float64
    ) -> NDArray[Any]:
        """None in `shape` is any length but 0."""
        array = self._arrays[name]
        fitting = array.ndim == len(shape) and all(
            want in (None, has) for want, has in zip(shape, array.shape, strict=True)
        )
        if not fitting or array.size == 0 or array.dtype.kind != "f":
            raise ValueError(f"{name} is {array.dtype} of shape {array.shape}, which does not fit the rest")
        if not np.isfinite([array.min(), array.max()]).all():
            raise ValueError(f"{name} is not finite")
        return np.ascontiguousarray(array, dtype)

    def optional(self, name: str, *shape: int | None) -> NDArray[Any] | None:
        return self.array(name, *shape) if name in self._arrays else None

    def history(self) -> Arrays:
        prefix = "history."
        return {
            name.removeprefix(prefix): array
            for name, array in self._arrays.items()
            if name.startswith(prefix)
        }


def _read_table(saved: _Contents) -> TableSolution:
    spec = spec_from_json(saved.metadata["problem"])
    grid = SimplexGrid(len(spec.states), saved.metadata["resolution"])
    controls = saved.array("controls", None, *spec.kernel_shape)
    layers = [size for size in (spec.horizon, spec.has_regimes * spec.n_regimes) if size]
    q = saved.array("q", *layers, len(grid), len(controls))
    values = saved.array("values", 1 + (spec.horizon or 0), spec.n_regimes, len(grid))
    projection = as_choice("projection", saved.metadata["projection"], PROJECTIONS)
    return TableSolution(q, grid, controls, projection, saved.history(), values, spec)


def _read_neural(saved: _Contents) -> NeuralSolution:
    spec, units = spec_from_json(saved.metadata["problem"]), saved.metadata["units"]
    hidden = [as_count("hidden", size) for size in saved.metadata["hidden"]]
    activation = as_choice("activation", saved.metadata["activation"], ACTIVATIONS)
    actor, critic = (
        Network(sizes, activation, saved.array(name, parameter_count(sizes), dtype=np.float32))
        for name, sizes in zip(("actor", "critic"), network_sizes(spec, hidden), strict=True)
    )
    numbers = (as_number(name, units[name]) for name in ("gain", "shift", "scale"))
    discount = as_number("discount", saved.metadata["discount"], 0, 1)
    return NeuralSolution(
        discount,
        saved.history(),
        actor,
        critic,
        CriticUnits(as_flag("joint", units["joint"]), *numbers),
        spec,
    )


def _read_open_loop(saved: _Contents) -> OpenLoopSolution:
    spec = spec_from_json(saved.metadata["problem"])
    kernels = saved.array("kernels", None, *spec.kernel_shape)
    laws, adjoint = (saved.array(name, len(kernels) + 1, len(spec.states)) for name in ("laws", "adjoint"))
    cost, converged = (
        as_number("cost", saved.metadata["cost"]),
        as_flag("converged", saved.metadata["converged"]),
    )
    tolls = saved.optional("tolls", *kernels.shape)
    return OpenLoopSolution(cost, kernels, laws, adjoint, converged, saved.history(), spec, tolls)


def _read_gains(saved: _Contents) -> GainSolution:
    K = saved.array("K", None, None)
    return GainSolution(K, saved.array("L", *K.shape), saved.history())


def _read_lq(saved: _Contents) -> LQSolution:
    gains = _read_gains(saved)
    values = (saved.array(name, gains.K.shape[1], gains.K.shape[1]) for name in ("P_deviation", "P_mean"))
    return LQSolution(gains.K, gains.L, as_number("cost", saved.metadata["cost"]), *values)


_READERS: dict[str, Callable[[_Contents], Solution]] = {
    "table": _read_table,
    "neural": _read_neural,
    "open_loop": _read_open_loop,
    "gains": _read_gains,
    "lq": _read_lq,
}
