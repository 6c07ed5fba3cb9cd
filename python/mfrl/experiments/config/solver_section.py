"""Turns a [[solver]] table of a config into calls of a solver that are checked and ready to run.

A config is the TOML file that describes an experiment. In each [[solver]] table, `method` names a function of
`METHODS`, `label` names the solver in the results, and every other key is an argument of the function:

    [[solver]]
    method = "value_iteration"
    resolution = 200

Most tables become one call, with these exceptions:

- A *planner* (`pontryagin` or `equilibrium`) computes a plan from one initial law `mu0`. Unless the table gives that
  law, the planner is called once for each of the initial laws in `evaluate.starts`.
- A policy gradient that is estimated from samples is called `repeats` times, each with another seed.
- `solve` is for the smallest of `evaluate.n_agents`, unless the table gives its own number.
- `stationary_equilibrium` takes the first of `evaluate.starts` as its first guess, unless the table gives one.
- The method `rule` has no call, since it only names a policy that the user has written.
"""

import inspect
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from mfrl.experiments.config.evaluate_section import horizon_or_whole_future
from mfrl.experiments.config.methods import METHODS, Rule, arguments_of
from mfrl.experiments.config.schema import Config, convert_argument
from mfrl.problems.statement.base import FiniteProblem, with_changes
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.population import Population
from mfrl.solvers.dry_run import dry_run
from mfrl.solvers.lq.policy_gradient import SAMPLED_GRADIENTS
from mfrl.support.checks import as_count
from mfrl.support.notes import silencing_warnings

# The methods that return an open-loop plan from one initial law.
PLANNERS = ("pontryagin", "equilibrium")
STATIONARY = "stationary_equilibrium"
GAMES = ("equilibrium", STATIONARY)  # The methods whose agents act for themselves.

# A label is cut to this many characters in the names of files.
_MAX_STEM_LENGTH = 60


@dataclass(frozen=True)
class Solver:
    """One [[solver]] table, ready to run.

    Attributes:
        label: Its name in the results, which no other solver of the experiment has.
        method: Its key in `METHODS`.
        stem: The name of its files in the run's folder, without their suffixes.
        calls: The solver's function with its arguments bound, once for each solution that is to be computed.
        plans_each_start: Whether `calls[i]` plans from the i-th initial law of the evaluation.
        ignores_noise: Whether it plans for the model without its common noise.
        rule: The user's own policy if the method is "rule", and otherwise None.
        cautious_of: If a run has added it, the label of the solver that it repeats with only the actions that the
            model's log has tried. Otherwise None.
    """

    label: str
    method: str
    stem: str
    calls: list[partial[Any]]
    plans_each_start: bool
    ignores_noise: bool
    rule: Rule | None = None
    cautious_of: str | None = None

    @property
    def stems(self) -> list[str]:
        """The file stem of each call: STEM, STEM.2, STEM.3 and so on."""
        numbers = range(1, len(self.calls) + 1)
        return [self.stem if number == 1 else f"{self.stem}.{number}" for number in numbers]


def read_solver(
    section: dict[str, Any],
    config: Config,
    problem: object,
    build_model: partial[Any],
    earlier_solvers: Sequence[Solver],
    rule_or_world: Any,
) -> Solver:
    """Return the solver for one [[solver]] table, after checking its arguments without doing its work.

    Args:
        section: The table. Its label and its default arguments are written into it, so that a run saves them.
        config: The whole config, with the defaults of [evaluate] filled in.
        problem: The model to solve.
        build_model: The function that built the model, in case a planner needs it again without common noise.
        earlier_solvers: The solvers of the tables above this one, whose labels and file stems are taken.
        rule_or_world: The user's policy for the method "rule", the environment for "learn", and otherwise None.
    """
    method = section["method"]
    label = _choose_label(section, config, earlier_solvers)
    section["label"] = label
    arguments = _read_arguments(section)  # Those that all calls share.
    arguments_per_call = _seed_of_each_call(method, arguments, config)
    training_problem = problem
    plans_each_start = False

    if method == "solve" and _leaves_the_agents_open(problem, arguments) and config.evaluate.n_agents:
        # The mean field's best policy may serve few agents badly, so solve for the fewest that will be reported.
        arguments["n_agents"] = min(config.evaluate.n_agents)
    if method in ("solve", "backprop") and isinstance(problem, FiniteModel | ContinuousModel):
        training_problem = _covering_starts(problem, config.evaluate.starts or ())
    elif method in PLANNERS:
        training_problem = _problem_for_planner(method, problem, build_model)
        arguments["horizon"] = _planning_horizon(arguments, problem, config.evaluate.horizon)
        if "mu0" not in arguments:
            plans_each_start = True
            arguments_per_call = [{"mu0": start} for start in config.evaluate.starts or ()]
    elif method == STATIONARY and config.evaluate.starts:
        arguments.setdefault("mu0", config.evaluate.starts[0])
    elif method == "learn":
        arguments["world"] = rule_or_world
    elif method == "riccati" and arguments.get("horizon") not in (None, config.evaluate.horizon):
        raise ValueError("horizon must be evaluate.horizon, as the gains are for each of its steps")
    elif method == "rule":
        arguments_per_call = []

    calls = [
        partial(METHODS[method], training_problem, **(arguments | extra)) for extra in arguments_per_call
    ]
    if calls:
        # A dry run stops as soon as the solver has checked its arguments. The real run will repeat any warning.
        with silencing_warnings():
            dry_run(calls[0])
    return Solver(
        label=label,
        method=method,
        stem=_choose_file_stem(label, earlier_solvers),
        calls=calls,
        plans_each_start=plans_each_start,
        ignores_noise=method == "pontryagin" and training_problem is not problem,
        rule=rule_or_world if method == "rule" else None,
    )


def _leaves_the_agents_open(problem: object, arguments: dict[str, Any]) -> bool:
    """Return whether neither a finite problem nor a solver's arguments say how many agents a policy is for."""
    return (
        isinstance(problem, FiniteProblem)
        and not isinstance(problem, Population)
        and "n_agents" not in arguments
    )


def _read_arguments(section: dict[str, Any]) -> dict[str, Any]:
    """Return the method's arguments from the table, after writing into it each default other than None."""
    method = section["method"]
    parameters = arguments_of(method)
    for name, parameter in parameters.items():
        default = parameter.default
        if name in section:
            section[name] = convert_argument(parameter, section[name])
        elif default is parameter.empty:
            if name != "mu0":  # A planner can take its initial laws from [evaluate].
                raise ValueError(f"{method} needs {name}")
        elif default is not None:  # TOML has no None and no tuples.
            section[name] = list(default) if isinstance(default, tuple) else default
    return {name: section[name] for name in parameters if name in section}


def _seed_of_each_call(method: str, arguments: dict[str, Any], config: Config) -> list[dict[str, Any]]:
    """Return {"seed": ...} for each repeat of a solver, or one empty dictionary if the method takes no seed."""
    if "seed" not in arguments_of(method):
        return [{}]
    seed = as_count("seed", arguments.get("seed", config.seed), 0)
    # Each seed gets a block of `repeats` seeds of its own, so that the runs of a sweep over seeds share none.
    first_seed = config.repeats * seed
    # An exact policy gradient would give the same result in every repeat.
    is_sampled = arguments.get("gradient") in (None, *SAMPLED_GRADIENTS)
    n_calls = config.repeats if is_sampled else 1
    return [{"seed": first_seed + repeat} for repeat in range(n_calls)]


def _covering_starts(model: FiniteProblem, evaluation_starts: Any) -> FiniteProblem:
    """Return the model if it has all of the evaluation's initial laws, and otherwise a copy that starts from those.

    A policy is trained for the model's initial laws, so they must include the laws from which it is evaluated.
    """
    model_starts = model.starts.tolist()
    if all(law in model_starts for law in evaluation_starts):
        return model
    return with_changes(model, starts=evaluation_starts)


def _problem_for_planner(method: str, problem: object, build_model: partial[Any]) -> object:
    """Return the problem that a planner solves.

    A plan cannot react to common noise. So `pontryagin` gets the model without it, if the model's function offers that.
    """
    if not isinstance(problem, FiniteProblem):
        raise TypeError(f"{method} needs a FiniteModel, not {type(problem).__name__}")
    needs_noiseless_model = method == "pontryagin" and problem.common_noise is not None
    if needs_noiseless_model and "common_noise" in inspect.signature(build_model).parameters:
        return build_model(common_noise=False)
    return problem


def _planning_horizon(arguments: dict[str, Any], problem: object, evaluation_horizon: int | None) -> Any:
    """Return the number of steps to plan, or None for the whole future. It must cover the evaluated steps."""
    horizon = arguments.get("horizon", horizon_or_whole_future(problem, evaluation_horizon))
    if horizon is not None:
        n_steps = as_count("horizon", horizon)
        if evaluation_horizon is not None and n_steps < evaluation_horizon:
            raise ValueError(f"horizon is shorter than the {evaluation_horizon} steps of evaluate.horizon")
    return horizon


def _choose_label(section: dict[str, Any], config: Config, earlier_solvers: Sequence[Solver]) -> str:
    """Return the table's own label, or else the name of its method or rule, with a number if that is taken."""
    if "label" not in section:
        is_rule = section["method"] == "rule"
        name = section["name"].rsplit(":", 1)[1] if is_rule else section["method"]
        return _first_free_name(name, " ", taken=[table.get("label") for table in config.solver])
    label = section["label"]
    earlier_labels = [solver.label for solver in earlier_solvers]
    if not isinstance(label, str) or not label.strip() or label in earlier_labels:
        raise ValueError(f"label must be text that no other solver has, not {label!r}")
    return label


def _choose_file_stem(label: str, earlier_solvers: Sequence[Solver]) -> str:
    """Return a form of the label that is safe as a file name, and clashes with no other file of the run."""
    safe_label = re.sub(r"[^a-z0-9_]+", "-", label.lower())
    stem = safe_label[:_MAX_STEM_LENGTH].strip("-") or "solver"
    # A solver's history is saved as STEM.csv, and the run has these two CSV files of its own.
    taken = ["results", "todays-rule", *(solver.stem for solver in earlier_solvers)]
    return _first_free_name(stem, "-", taken)


def _first_free_name(name: str, separator: str, taken: Container[object]) -> str:
    """Return `name`, or if that is taken, `name` with the separator and the first free number from 2."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name}{separator}{number}"
    return candidate
