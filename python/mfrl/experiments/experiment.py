"""Loads a config, the TOML file that describes an experiment, and checks all of it before any solver runs.

A config names a model ([model]), one or more solvers ([[solver]]), how to evaluate their policies ([evaluate]) and what
to draw ([report]). It may name a log to which the model is fitted ([log]), and give ranges for the model's arguments
([what_if]).

`Experiment` builds the model and prepares the solvers' calls, using the modules in `config/`, so that a mistake is
reported at once and with its line. `runner.py` then makes the calls.

Besides a solver of the library, a [[solver]] table can have one of two special methods:

- "rule" names a *rule*, a policy that the user has written. It is only evaluated.
- "learn" estimates the model's transitions by acting in a *world*, which is an environment with `reset` and `step`.
"""

import copy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mfrl.evaluation.evaluate import evaluate
from mfrl.experiments.config.error_location import ErrorLocator
from mfrl.experiments.config.evaluate_section import (
    check_episodes_fit_memory,
    check_lq_evaluation,
    horizon_or_whole_future,
    prepare_finite_evaluation,
)
from mfrl.experiments.config.log_section import read_configured_log, with_log
from mfrl.experiments.config.methods import Rule
from mfrl.experiments.config.model_file import ModelFile
from mfrl.experiments.config.model_section import find_model_file, read_file_contents, read_model_builder
from mfrl.experiments.config.overrides import Override, apply_override
from mfrl.experiments.config.recorded_noise import RecordedNoise, read_recorded_noise
from mfrl.experiments.config.rules_and_worlds import read_rule, read_world
from mfrl.experiments.config.schema import Config
from mfrl.experiments.config.solver_section import STATIONARY, Solver, read_solver
from mfrl.experiments.config.source import ConfigSource, InputError, normalised_name
from mfrl.experiments.config.validation import validate_config
from mfrl.experiments.config.what_if_section import check_ranges, present_value
from mfrl.problems.lq.model import LQModel, LQSimulator
from mfrl.problems.statement.base import FiniteProblem
from mfrl.problems.statement.finite import FiniteModel, with_identity_transition
from mfrl.support.checks import Floats, suggest
from mfrl.support.notes import collecting_warnings, silencing_warnings

_PRESET_FOLDER = Path(__file__).with_name("presets")

# The configs that come with mfrl, by name, in alphabetical order.
PRESETS = {path.stem: path for path in sorted(_PRESET_FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def find_config(name: str) -> Path:
    """Return the path of the config that the user named: a file if there is one, and otherwise a preset."""
    path = Path(name)
    if path.is_file():
        if name.endswith(".py"):
            raise InputError(
                f'{name} is Python, and this needs a TOML config with name = "{path.name}:build"; see mfrl init'
            )
        return path
    for preset_name, preset_path in PRESETS.items():
        if normalised_name(preset_name) == normalised_name(name):
            return preset_path
    nearby_configs = [str(nearby) for nearby in path.parent.glob("*.toml")]
    raise InputError(f"there is no file or preset {name!r}. {suggest(name, [*nearby_configs, *PRESETS])}")


class Experiment:
    """A config that has been checked in full, with its model built and its solvers ready to run.

    The constructor takes the config's path, and the values that the command line changes. It raises an InputError
    for any mistake in them. With `model_only` it stops once `problem` and `files` are set, and so opens no world.

    Attributes:
        overrides: The values that the command line changes.
        source: The config's text.
        config: Its checked values, with the defaults filled in.
        problem: The model on which the policies are evaluated.
        awaits_fit: Whether the model has no transitions, so that a "learn" solver must estimate them. `problem` is
            then a placeholder in which no agent changes state, until the runner calls `use_fitted_model`.
        starts: The initial laws of the evaluation, [number of starts, number of states]. A linear-quadratic (LQ)
            problem does not have this attribute.
        record: The recorded series that replaces the model's common noise in the evaluation, or None.
        solvers: One for each [[solver]] table.
        varied_arguments: The present value of each of the model's arguments that [what_if] varies, if it is a number.
        has_own_model: Whether the model comes from a file of the user's, and not from `mfrl.models`.
        user_files: The user's Python files that the config names, with the model's first.
        files: The bytes of the user's code and data files, by their paths from the first user file's folder.
        notes: Warnings that arose in preparing the run. They go into its summary.
        locator: Attributes an error to a line of the config or of the user's code.
    """

    problem: Any
    starts: Floats

    def __init__(self, path: Path, overrides: Iterable[Override] = (), *, model_only: bool = False) -> None:
        self.overrides = tuple(overrides)
        self.source = ConfigSource.read(path)
        self.config = _read_config(self.source, self.overrides)
        self.record: RecordedNoise | None = None
        self.user_files: list[ModelFile] = []
        self.notes: list[str] = []
        self.locator = ErrorLocator(self.source, self.user_files)

        # The solvers get the problem as the user stated it, even where `self.problem` is a placeholder or a fit.
        self._stated_problem = self._load_model()
        self.files = read_file_contents(self.source, self.config.model, self.user_files)
        if self.config.log is not None:
            log_name = Path(self.config.log.file).as_posix()
            self.files[log_name] = (self.user_files[0].path.parent / log_name).read_bytes()
        methods = [section["method"] for section in self.config.solver]
        self.problem = self._stated_problem
        if model_only:
            return
        lacks_transitions = hasattr(self.problem, "transition") and self.problem.transition is None
        self.awaits_fit = lacks_transitions and "learn" in methods
        if self.awaits_fit and isinstance(self.problem, FiniteModel):
            self.problem = with_identity_transition(self.problem)

        self._prepare_evaluation()
        self.record = self._read_recorded_noise()

        self._rules_and_worlds = self._load_rules_and_worlds()
        # A rule or a world may have come from a further file.
        self.files |= read_file_contents(self.source, self.config.model, self.user_files)
        if "equilibrium" in methods and "pontryagin" not in methods:
            # The report compares an equilibrium with the optimal plan.
            self.config.solver.append({"method": "pontryagin"})
        self.prepare_solvers()

    @property
    def horizon(self) -> int | None:
        """The number of steps that are evaluated, or None for the whole future."""
        return horizon_or_whole_future(self.problem, self.config.evaluate.horizon)

    @property
    def _is_stationary(self) -> bool:
        """Whether the experiment asks only for stationary equilibria, and perhaps compares them with rules."""
        return {section["method"] for section in self.config.solver} - {"rule"} == {STATIONARY}

    def use_stationary_law(self, solutions: Mapping[str, list[Any]]) -> None:
        """Evaluate from the first equilibrium's law, if the experiment has no other kind of solver and no starts."""
        if self._is_stationary and self.config.evaluate.starts is None:
            label = next(solver.label for solver in self.solvers if solver.method == STATIONARY)
            self.starts = solutions[label][0].law[None]

    def use_fitted_model(self, fitted: FiniteModel) -> None:
        """Evaluate on the model that "learn" has fitted, and from its initial laws unless the config gives some."""
        self.problem = fitted
        if self.config.evaluate.starts is None:
            self.starts = fitted.starts

    def with_seed(self, seed: int) -> "Experiment":
        """Return a copy with another seed, which shares this experiment's model."""
        reseeded = copy.copy(self)
        reseeded.config = self.config.model_copy(update={"seed": seed})
        reseeded.prepare_solvers()
        return reseeded

    def prepare_solvers(self) -> None:
        """Set `solvers` from the config's [[solver]] tables and its seed."""
        self.solvers: list[Solver] = []
        for index, section in enumerate(self.config.solver):
            with self.locator.errors_at(("solver", index), keys=section):
                solver = read_solver(
                    section,
                    self.config,
                    self._stated_problem,
                    self._build_model,
                    earlier_solvers=self.solvers,
                    rule_or_world=self._rules_and_worlds.get(index),
                )
            self.solvers.append(solver)

    def _load_model(self) -> FiniteProblem | LQModel | LQSimulator:
        """Find the function that the [model] table names, keep it as `_build_model`, and return what it builds."""
        section = self.config.model
        model_file = find_model_file(self.source, section)
        self.has_own_model = model_file is not None
        if model_file is not None:
            self.user_files.append(model_file)
        with (
            self.locator.errors_at(("model", "args"), keys=section.args),
            collecting_warnings(UserWarning) as notes,
        ):
            self._build_model = read_model_builder(self.source, section, model_file)
            check_ranges(self.source, self.config, self._build_model)
            self.varied_arguments = {
                name: present_value(self._build_model, name) for name in self.config.what_if or ()
            }
            if (log_section := self.config.log) is not None:
                with self.locator.errors_at(("log",), keys=log_section.model_fields_set - {"file"}):
                    log = read_configured_log(self.source, log_section, model_file)
                self._build_model = with_log(self.source, self._build_model, log)
            problem = self._build_model()
        self.notes += notes
        if not isinstance(problem, FiniteProblem | LQModel | LQSimulator):
            raise self.source.error(
                ("model", "name"),
                f"it must return a model, such as a FiniteModel, not {type(problem).__name__}",
            )
        return problem

    def _prepare_evaluation(self) -> None:
        """Check the [evaluate] table against the problem, fill in its defaults, and set `starts`."""
        check_episodes_fit_memory(self.config.evaluate, self.locator)
        if isinstance(self.problem, FiniteProblem):
            self.starts = prepare_finite_evaluation(
                self.config, self.problem, self.locator, awaits_starts=self.awaits_fit or self._is_stationary
            )
        else:
            check_lq_evaluation(self.config.evaluate, self.problem, self.locator)

    def _read_recorded_noise(self) -> RecordedNoise | None:
        """Return the series that `evaluate.noise` names, if any, and set the horizon to the length of its episodes."""
        section = self.config.evaluate
        if section.noise is None:
            return None
        with self.locator.errors_at(("evaluate", "noise")), collecting_warnings(UserWarning) as notes:
            if not isinstance(self.problem, FiniteProblem):
                raise TypeError("an LQ problem replays no record; leave it out")
            record = read_recorded_noise(
                self.source, section.noise, self.problem.common_noise, section.horizon
            )
        self.notes += notes
        section.horizon = record.episodes.shape[1]
        return record

    def _load_rules_and_worlds(self) -> dict[int, object]:
        """Return the rule or world of each [[solver]] table that has one, by the table's index."""
        loaded: dict[int, object] = {}
        for index, section in enumerate(self.config.solver):
            with self.locator.errors_at(("solver", index), keys=section), silencing_warnings():
                if section["method"] == "learn":
                    loaded[index] = read_world(
                        self.source, index, section, self._stated_problem, self.user_files
                    )
                elif section["method"] == "rule":
                    rule = read_rule(self.source, index, section, self.user_files)
                    self._check_rule(rule)
                    loaded[index] = rule
        return loaded

    def _check_rule(self, rule: Rule) -> None:
        """Evaluate a rule for one step, so that a fault in it shows before the solvers have spent their time."""
        if not isinstance(self.problem, FiniteProblem):
            raise TypeError("a rule maps laws to kernels, so it needs a finite problem")
        evaluate(self.problem, rule.policy, self.starts[0], horizon=1, episodes=2, seed=0)


def _read_config(source: ConfigSource, overrides: Iterable[Override]) -> Config:
    """Parse the config's text, apply the overrides in order, and check the names and types of the result."""
    parsed = source.parse()
    for override in overrides:
        parsed = apply_override(source, parsed, override)
    config = validate_config(source, parsed)
    if not config.report.title:
        config.report.title = source.path.stem
    return config
