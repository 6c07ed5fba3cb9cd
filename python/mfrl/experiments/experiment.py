"""A config, checked in full and ready to run."""

import copy
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfrl import models
from mfrl.experiments.methods import METHODS, arguments_of
from mfrl.experiments.model_file import ModelFile
from mfrl.experiments.overrides import override
from mfrl.experiments.schema import choose, validated, whole, with_valid_keys
from mfrl.experiments.source import InputError, Place, Source, spelling
from mfrl.problems.base import FiniteProblem
from mfrl.problems.lq import LQModel, LQSimulator
from mfrl.solvers.dry_run import dry_run
from mfrl.solvers.policy_gradient import SAMPLED_GRADIENTS
from mfrl.support.checks import as_count, as_law, suggest
from mfrl.support.memory import require_memory

PRESETS = {
    path.stem: path
    for path in sorted(Path(__file__).with_name("presets").glob("*.toml"), key=lambda path: path.stem)
}

# A key, its new value, and the option that the user typed.
Change = tuple[str, Any, str]


@dataclass(frozen=True)
class Solver:
    """A [[solver]] table. It has several `calls` if it plans from each start, or is repeated."""

    label: str
    method: str
    stem: str  # Of its files' names.
    calls: list[partial[Any]]
    plans_each_start: bool = False
    ignores_noise: bool = False

    @property
    def stems(self) -> list[str]:
        return [self.stem + (f".{i + 1}" if i else "") for i in range(len(self.calls))]


def find_config(name: str) -> Path:
    if Path(name).is_file():
        if name.endswith(".py"):
            raise InputError(
                f'{name} is Python, and this needs a TOML config with name = "{Path(name).name}:build"; see mfrl init'
            )
        return Path(name)
    for preset, path in PRESETS.items():
        if spelling(preset) == spelling(name):
            return path
    nearby = [str(path) for path in Path(name).parent.glob("*.toml")]
    raise InputError(f"there is no file or preset {name!r}. {suggest(name, [*nearby, *PRESETS])}")


class Experiment:
    def __init__(self, path: Path, changes: Iterable[Change] = ()) -> None:
        self.source = Source.read(path)
        raw = self.source.parse()
        for change in changes:
            raw = override(self.source, raw, *change)
        self.config = config = validated(self.source, raw)
        config.report.title = config.report.title or path.stem
        self.model_file: ModelFile | None = None
        with self.blaming(("model", "args"), config.model.args):
            self._build = self._builder()
            self.problem = self._build()
        if not isinstance(self.problem, FiniteProblem | LQModel | LQSimulator):
            found = type(self.problem).__name__
            raise self.source.error(
                ("model", "name"), f"it must return a model, such as a FiniteModel, not {found}"
            )
        self.files = self._files()
        self._check_evaluation()
        self._prepare_solvers()

    def with_seed(self, seed: int) -> "Experiment":
        reseeded = copy.copy(self)
        reseeded.config = self.config.model_copy(update={"seed": seed})
        reseeded._prepare_solvers()
        return reseeded

    @contextmanager
    def blaming(self, place: Place, keys: Iterable[str] = ()) -> Iterator[None]:
        """Points an error to the user's own line, or to the first of `keys` that its message names."""
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            if self.model_file is not None and (blamed := self.model_file.blame(error)):
                raise blamed from error
            if not isinstance(error, ValueError | TypeError):
                raise
            named = [word for word in re.findall(r"\w+", str(error)) if word in keys]
            raise self.source.error((*place, *named[:1]), error) from error

    def _builder(self) -> partial[Any]:
        section, place = self.config.model, ("model", "name")
        if ".py" in section.name or ":" in section.name:
            file, _, name = (
                section.name.rpartition(":") if ":" in section.name else (section.name, "", "build")
            )
            path = self.source.path.parent / file.strip().replace("\\", "/")
            if not path.is_file():
                nearby = [each.name for each in path.parent.glob("*.py")]
                raise self.source.error(
                    place, f"there is no file {path}; paths start at the config. {suggest(path.name, nearby)}"
                )
            self.model_file = ModelFile(path)
            functions = self.model_file.functions()
        else:
            name, functions = section.name, {name: getattr(models, name) for name in models.__all__}
        name = choose(
            self.source,
            place,
            "function that builds a model, named" if self.model_file else "model",
            name,
            functions,
        )
        section.name = f"{self.model_file.path.name}:{name}" if self.model_file else name
        parameters = inspect.signature(functions[name]).parameters
        is_open = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        section.args = with_valid_keys(
            self.source, ("model", "args"), section.args, section.args if is_open else parameters
        )
        for key in section.args.keys() & parameters:
            default, value = parameters[key].default, section.args[key]
            if isinstance(default, int | float) and isinstance(value, str):
                wanted = "true or false" if isinstance(default, bool) else "a number"
                raise self.source.error(
                    ("model", "args", key), f"it must be {wanted}, not the text {value!r}"
                )
            if _takes_counts(parameters[key]):
                section.args[key] = whole(value)
        return partial(functions[name], **section.args)

    def _files(self) -> dict[str, bytes]:
        """The model's code and data, by their paths from the model file's folder."""
        if self.model_file is None:
            return {}
        folder = self.model_file.path.parent
        for name in self.config.model.files:
            if not (folder / name).is_file() or Path(name).is_absolute() or ".." in Path(name).parts:
                raise self.source.error(
                    ("model", "files"), f"{name!r} must be the relative path of a file in {folder}"
                )
        paths = [*self.model_file.sources(), *(folder / name for name in self.config.model.files)]
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}

    def _check_evaluation(self) -> None:
        config, section, problem = self.config, self.config.evaluate, self.problem
        with self.blaming(("evaluate", "episodes")):
            require_memory("the episodes' costs", 24 * (section.episodes or 0), "Take fewer episodes.")
        if not isinstance(problem, FiniteProblem):
            if section.starts is not None:
                raise self.source.error(
                    ("evaluate", "starts"), "an LQ problem has its own initial law; leave starts out"
                )
            if isinstance(problem, LQSimulator) and (section.n_agents or section.horizon):
                raise self.source.error(
                    ("evaluate",), "an LQSimulator has its own agents and horizon; leave them out"
                )
            return
        if config.repeats > 1:
            raise self.source.error(
                ("repeats",), "repeats is for LQ problems; use mfrl sweep --seeds for this one"
            )
        section.starts = section.starts or problem.starts.tolist()
        with self.blaming(("evaluate", "starts")):
            self.starts = np.array(
                [as_law(f"starts[{i}]", law, problem.n_states) for i, law in enumerate(section.starts or ())]
            )
        with self.blaming(("evaluate", "horizon")):
            plans = [table["horizon"] for table in config.solver if "horizon" in table]
            section.horizon = problem._run_length(section.horizon or next(iter(plans), None))
        with self.blaming(("evaluate", "n_agents")):
            for n_agents in section.n_agents:
                problem._with_agents(n_agents)
        if config.report.target is not None:
            with self.blaming(("report", "target")):
                as_law("target", config.report.target, problem.n_states)

    def _prepare_solvers(self) -> None:
        self.solvers: list[Solver] = []
        for index, table in enumerate(self.config.solver):
            with self.blaming(("solver", index), table):
                self.solvers.append(self._solver(index, table))

    def _solver(self, index: int, table: dict[str, Any]) -> Solver:
        method, problem = table["method"], self.problem
        label = table["label"] = self._label(index, table)
        arguments = arguments_of(method)
        for name, parameter in arguments.items():
            if parameter.default is parameter.empty and name not in table and name != "mu0":
                raise ValueError(f"{method} needs {name}")
            if name in table and _takes_counts(parameter):
                table[name] = whole(table[name])
            elif name not in table and parameter.default not in (None, parameter.empty):
                table[name] = (
                    list(parameter.default) if isinstance(parameter.default, tuple) else parameter.default
                )
        given = {name: table[name] for name in arguments if name in table}
        variations: list[dict[str, Any]] = [{}]
        if "seed" in arguments:
            seed = as_count("seed", given.get("seed", self.config.seed), 0)
            is_sampled = given.get("gradient") in (None, *SAMPLED_GRADIENTS)
            repeats = self.config.repeats  # Neighbouring seeds must not share runs.
            variations = [{"seed": seed * repeats + i} for i in range(repeats if is_sampled else 1)]
        plans_each_start = ignores_noise = False
        if method == "pontryagin" and isinstance(problem, FiniteProblem):
            problem, ignores_noise = self._without_noise(problem)
            given.setdefault("horizon", self.config.evaluate.horizon)
            if plans_each_start := "mu0" not in given:
                variations = [{"mu0": start} for start in self.starts]
        calls = [partial(METHODS[method], problem, **(given | each)) for each in variations]
        with warnings.catch_warnings(action="ignore"):  # The real run gives them.
            dry_run(calls[0])
        if method == "pontryagin" and given["horizon"] < self.config.evaluate.horizon:
            raise ValueError(
                f"horizon is shorter than the {self.config.evaluate.horizon} steps of evaluate.horizon"
            )
        return Solver(label, method, _free_stem(label, self.solvers), calls, plans_each_start, ignores_noise)

    def _label(self, index: int, table: dict[str, Any]) -> str:
        taken = [solver.label for solver in self.solvers]
        if "label" not in table:
            taken += [other.get("label", "") for other in self.config.solver]
            return _first_free(table["method"], " ", taken)
        label = table["label"]
        if not isinstance(label, str) or not label.strip() or label in taken:
            raise ValueError(f"label must be text that no other solver has, not {label!r}")
        return label

    def _without_noise(self, problem: FiniteProblem) -> tuple[FiniteProblem, bool]:
        if (
            problem.common_noise is None
            or "common_noise" not in inspect.signature(self._build.func).parameters
        ):
            return problem, False
        return self._build(common_noise=False), True


def _takes_counts(parameter: inspect.Parameter) -> bool:
    words = re.findall(r"\w+", str(parameter.annotation))
    return "float" not in words and ("int" in words or type(parameter.default) is int)


def _first_free(name: str, separator: str, taken: Sequence[object]) -> str:
    return next(
        free
        for free in (name, *(f"{name}{separator}{i}" for i in range(2, len(taken) + 3)))
        if free not in taken
    )


def _free_stem(label: str, solvers: list[Solver]) -> str:
    stem = re.sub(r"[^a-z0-9_]+", "-", label.lower())[:60].strip("-") or "solver"
    return _first_free(stem, "-", ["results", *(solver.stem for solver in solvers)])
