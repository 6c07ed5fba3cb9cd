"""Builds a finished run's model again, for the options of `mfrl assign` that need more than the saved policy.

A saved policy acts without the model. But what an action is worth depends on today's agents, so it cannot be saved in
advance. The model is therefore built from the run's config.toml, which runs the user's Python file.
"""

from functools import cached_property
from pathlib import Path

from mfrl.experiments.config.source import InputError
from mfrl.experiments.experiment import Experiment
from mfrl.experiments.folder import CONFIG, changed_files
from mfrl.problems.spec import Spec
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.population import model_of
from mfrl.support.notes import warn


class RunModel:
    """The model of a run's `folder`, whose policies have this `spec`. It is built when it is first asked for.

    Attributes:
        obstacle: why there is no model, once one has been asked for in vain. Until then it is empty.
    """

    def __init__(self, folder: Path | None, spec: Spec) -> None:
        self._folder = folder
        self._spec = spec
        self.obstacle = ""

    @cached_property
    def model(self) -> FiniteModel | None:
        try:
            return self._build()
        except (InputError, OSError) as error:
            self.obstacle = str(error)
            return None

    def _build(self) -> FiniteModel:
        if self._folder is None:
            raise InputError("a saved solution does not hold it; give the folder of its run")
        experiment = Experiment(self._folder / CONFIG, model_only=True)
        model = model_of(experiment.problem)
        if not isinstance(model, FiniteModel):
            raise InputError(f"it must be a FiniteModel, not a {type(model).__name__}")
        if model.transition is None:
            raise InputError(
                "the run does not save the one that learn has fitted; use mfrl.explain in Python"
            )
        if (model.states, model.actions) != (self._spec.states, self._spec.actions):
            raise InputError("its states or actions have changed since the run; run it again")
        for name in changed_files(self._folder, experiment):
            warn(
                f"{name} has changed since the run, so the benefits are for the model as it is now; run it again"
            )
        return model
