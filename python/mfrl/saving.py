"""`save` and `load`, which write a solver's result to a file and read it back, and the pickling of such results.

A file holds *contents*: metadata that JSON can express, and named arrays. Each class of policy or solution makes its
own part of those in its method `_contents`, and is rebuilt from them by `_from_contents`. This module adds the part
that all solutions share, such as their history and notes. It also adds the `kind`, which names the class that reads
the file. `upgrade` converts the contents of a file from an earlier release to the present format.

Importing this module also makes `pickle` store policies and solutions as those same contents. So a pickle does not
depend on the attributes of their classes, which are free to change between releases.
"""

from __future__ import annotations

import copyreg
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from mfrl.compatibility.files import upgrade
from mfrl.evaluation.estimate import Estimate
from mfrl.policies.base import Policy
from mfrl.policies.continuous import MeanFeedbackPolicy, MixedPolicy
from mfrl.policies.feedback import FeedbackPolicy
from mfrl.policies.lookup import LookupPolicy
from mfrl.policies.neural import NeuralPolicy
from mfrl.policies.open_loop import ConstantPolicy, OpenLoopPolicy
from mfrl.policies.table import TablePolicy
from mfrl.problems.lq.results import LQSolution
from mfrl.records.learned import LearnedSolution
from mfrl.solvers.loop import Arrays
from mfrl.solvers.lq.policy_gradient import GainSolution
from mfrl.solvers.neural.solution import NeuralSolution
from mfrl.solvers.planning.solution import Equilibrium, OpenLoopSolution
from mfrl.solvers.solution import PolicySolution, Solution
from mfrl.solvers.stationary.solution import StationaryEquilibrium
from mfrl.solvers.tabular.solution import TableSolution
from mfrl.storage.archive import FORMAT_VERSION, read_archive, write_archive
from mfrl.storage.contents import Contents
from mfrl.support.checks import MOST_AGENTS, as_choice, as_count, as_number
from mfrl.support.status import STATUSES, Status

# These are the results that can be saved. The last two are those of linear-quadratic problems.
Result = Solution | GainSolution | LQSolution

# This table gives the class that reads each kind of file. A `PolicySolution` holds nothing of its own but a policy, so
# it is saved under the kind of that policy.
_CLASSES: dict[str, type[Solution] | type[Policy]] = {
    "table": TableSolution,
    "neural": NeuralSolution,
    "open_loop": OpenLoopSolution,
    "equilibrium": Equilibrium,
    "stationary_equilibrium": StationaryEquilibrium,
    "feedback": FeedbackPolicy,
    "lookup": LookupPolicy,
    "mean_feedback": MeanFeedbackPolicy,
    "mixed": MixedPolicy,
    "constant": ConstantPolicy,
    "table_policy": TablePolicy,
    "neural_policy": NeuralPolicy,
    "open_loop_policy": OpenLoopPolicy,
}

# This is the inverse of `_CLASSES`. It gives the kind that an object of each class is saved under.
_KINDS = {reader: kind for kind, reader in _CLASSES.items()}

# These are the kinds of a `GainSolution` and of an `LQSolution`. They hold only a few matrices, so this module writes
# and reads them itself.
_LINEAR_QUADRATIC_KINDS = ("gains", "lq")

# Each column of a solution's history is saved as an array whose name begins with this prefix, which sets it apart from
# the policy's arrays.
_HISTORY_PREFIX = "history."

# A file may state at most this many agent steps for a learned solution. They are summed over all agents and episodes,
# so the limit is above the usual one for a count.
_MOST_AGENT_STEPS = 2**80


def save(solution: Result, path: str | os.PathLike[str]) -> None:
    """Write any solver's result to a file, in NumPy's .npz format and without pickles.

    If the program crashes while writing, an older file of that name is left intact.

    Args:
        solution: the whole result, and not only its policy.
        path: the file's exact name. No suffix is added.

    Example:
        >>> import mfrl
        >>> mfrl.save(mfrl.value_iteration(mfrl.models.epidemic(), 20), "policy.npz")
    """
    saved = _contents_of_result(solution)
    write_archive(Path(path), saved.metadata, saved.arrays)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a result that `save` has written, in this or any earlier release.

    Args:
        path: the file.

    Returns:
        The solution, whose policy acts without the model's code. That of a linear-quadratic problem has the gain
        matrices `K` and `L` instead of a policy.

    Example:
        >>> import mfrl
        >>> mfrl.save(mfrl.value_iteration(mfrl.models.epidemic(), 20), "policy.npz")
        >>> mfrl.load("policy.npz")
        TableSolution(231 points, 8 controls, barycentric)
    """
    metadata, arrays = read_archive(Path(path))
    kind = metadata.get("kind")
    if kind == "episodes":
        raise ValueError(f"{path} holds episodes, and no solution; pass it to learn as checkpoint=")
    if kind not in (*_CLASSES, *_LINEAR_QUADRATIC_KINDS):
        raise ValueError(f"{path} holds no solution that this mfrl knows: its kind is {kind!r}")
    try:
        saved = upgrade(Contents(metadata, arrays))
        return cast(Solution, _result_of(saved))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        why = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {why}") from error


def _class_contents(source: Solution | Policy) -> Contents:
    """Return the contents that an object's own class saves, together with the kind that names that class."""
    saved = source._contents()  # noqa: SLF001
    saved.metadata["kind"] = _KINDS[type(source)]
    return saved


def _from_class_contents(saved: Contents) -> Solution | Policy:
    """Rebuild an object with the class that its kind names. This is the inverse of `_class_contents`."""
    reader = _CLASSES[saved.metadata["kind"]]
    return reader._from_contents(saved)  # noqa: SLF001


def _contents_of_result(result: Result) -> Contents:
    """Return all that is saved of a solver's result, including the name of its method and its history."""
    if isinstance(result, Solution):
        saved = _contents_of_solution(result)
    elif isinstance(result, GainSolution):
        saved = Contents({"kind": "gains"}, {"K": result.K, "L": result.L})
    elif isinstance(result, LQSolution):
        arrays = {"K": result.K, "L": result.L, "P_deviation": result.P_deviation, "P_mean": result.P_mean}
        saved = Contents({"kind": "lq", "cost": result.cost}, arrays)
        if result.K.ndim == 3:  # With a horizon, there is a gain matrix for each step.
            saved.metadata["horizon"] = len(result.K)
    else:
        raise TypeError(
            f"save takes a solver's whole result and then a path, not {type(result).__name__} first"
        )
    if result.method is not None:
        saved.metadata["method"] = result.method
    if result.status is not None:
        saved.metadata |= {"status": result.status, "lower": result.lower}
    if not isinstance(result, LQSolution):
        saved.arrays |= {_HISTORY_PREFIX + name: column for name, column in result.history.items()}
    return saved


def _contents_of_solution(solution: Solution) -> Contents:
    """Return the contents of a solution of a finite problem, with its notes and the costs of `solve`'s candidates."""
    # Find the object whose class writes the arrays. A `LearnedSolution` wraps the solution of a fitted model, and a
    # `PolicySolution` wraps a policy.
    inner = solution._solved if isinstance(solution, LearnedSolution) else solution  # noqa: SLF001
    writer = inner.policy if isinstance(inner, PolicySolution) else inner
    if type(writer) not in _KINDS:
        raise TypeError(
            f"this solution cannot be saved, as its policy is Python code of your own ({solution.method or writer!r}), "
            "and a file holds only arrays. Keep that code; or solve without it in extra=, and save that result"
        )
    saved = _class_contents(writer)
    if isinstance(solution, LearnedSolution):
        saved.metadata["agent_steps"] = solution.agent_steps
    if solution.status is not None:
        saved.metadata["n_agents"] = solution._n_agents  # noqa: SLF001
    saved.metadata["notes"] = solution.notes
    # The numbers are saved as text, since JSON has no infinite standard error.
    saved.metadata["candidates"] = {
        name: [repr(cost.mean), repr(cost.stderr), cost.episodes, dict(cost.breaches)]
        for name, cost in solution.candidates.items()
    }
    return saved


def _result_of(saved: Contents) -> Result:
    """Rebuild a solver's result from its contents. This is the inverse of `_contents_of_result`."""
    metadata = saved.metadata
    method = str(metadata["method"]) if "method" in metadata else None
    status = (
        None
        if metadata["status"] is None
        else cast(Status, as_choice("status", metadata["status"], STATUSES))
    )
    lower = None if metadata["lower"] is None else as_number("lower", metadata["lower"])
    history = {
        name.removeprefix(_HISTORY_PREFIX): column
        for name, column in saved.arrays.items()
        if name.startswith(_HISTORY_PREFIX)
    }
    if metadata["kind"] in _LINEAR_QUADRATIC_KINDS:
        return replace(_linear_quadratic_result(saved, history), method=method, lower=lower, status=status)

    solution = _from_class_contents(saved)
    if isinstance(solution, Policy):
        solution = PolicySolution(solution)
    if "agent_steps" in metadata:
        agent_steps = as_count("agent_steps", metadata["agent_steps"], high=_MOST_AGENT_STEPS)
        # The fitted model is not saved, so the loaded solution has None in its place.
        solution = LearnedSolution(solution, None, agent_steps, history={})
    candidates = {
        name: Estimate(float(mean), float(stderr), as_count("episodes", episodes), breaches=dict(breaches))
        for name, (mean, stderr, episodes, breaches) in metadata["candidates"].items()
    }
    notes = tuple(map(str, metadata["notes"]))
    n_agents = (
        None if metadata["n_agents"] is None else as_count("n_agents", metadata["n_agents"], high=MOST_AGENTS)
    )
    return replace(
        solution,
        history=history,
        notes=notes,
        method=method,
        candidates=candidates,
        lower=lower,
        status=status,
        _n_agents=n_agents,
    )


def _linear_quadratic_result(saved: Contents, history: Arrays) -> GainSolution | LQSolution:
    """Rebuild the result for a linear-quadratic problem.

    It has the gain matrices K and L. An `LQSolution` also has the cost, and the matrices P of the value function. With
    a horizon, each array has a first axis for the steps, and P has one more entry on it for the terminal cost.
    """
    has_horizon = "horizon" in saved.metadata
    # `saved.array` checks an array's shape, in which None stands for any length.
    K = saved.array("K", None, None, None) if has_horizon else saved.array("K", None, None)
    L = saved.array("L", *K.shape)
    if saved.metadata["kind"] == "gains":
        return GainSolution(K, L, history)
    state_dim = K.shape[-1]
    shape = (len(K) + 1, state_dim, state_dim) if has_horizon else (state_dim, state_dim)
    cost = as_number("cost", saved.metadata["cost"])
    return LQSolution(K, L, cost, saved.array("P_deviation", *shape), saved.array("P_mean", *shape))


def unpickle_policy(metadata: dict[str, Any], arrays: Arrays) -> Solution | Policy:
    """Rebuild a pickled policy. Pickles name this function, so its name, module and arguments must not change."""
    saved = upgrade(Contents(metadata, arrays, requires_finite=False))
    return _from_class_contents(saved)


def unpickle_solution(metadata: dict[str, Any], arrays: Arrays) -> Result:
    """Rebuild a pickled solution. Pickles name this function, so its name, module and arguments must not change."""
    saved = upgrade(Contents(metadata, arrays, requires_finite=False))
    return _result_of(saved)


def _reduce(source: Any) -> Any:
    """Tell `pickle` how to rebuild a policy or a solution, in the form that a `__reduce__` method would.

    That form is a function and the arguments to call it with. For a policy, a third item holds the attributes that the
    user has added to it, which `pickle` sets on the rebuilt object.
    """
    if isinstance(source, PolicySolution) and type(source.policy) not in _KINDS:
        # The policy is the user's own code, which has no contents. Python's default way of pickling must serve.
        return source.__reduce_ex__(2)
    is_policy = isinstance(source, Policy)
    saved = _class_contents(source) if is_policy else _contents_of_result(source)
    arguments = ({"format_version": FORMAT_VERSION, **saved.metadata}, saved.arrays)
    if not is_policy:
        return unpickle_solution, arguments
    added_by_the_user = {
        name: value
        for name, value in vars(source).items()
        if not (hasattr(Policy, name) or name.startswith("_"))
    }
    return unpickle_policy, arguments, added_by_the_user


# Make `pickle` use `_reduce` for every class that can be saved.
for _class in (*_KINDS, PolicySolution):
    copyreg.pickle(_class, _reduce)
