"""Reads the log that the [log] table of a config describes, and builds the model from it.

    [log]
    file = "visits.csv"            # Relative to the model's file.
    columns = { agent = "patient" }
    step = 0.25                    # Every other key is an option of `mfrl.read_log`.

If the model's function has a parameter `log`, it gets the log there, and calls `fit` or `calibrate` itself. Otherwise
it must return a model without a transition, which is then fitted to the log.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from mfrl.experiments.config.model_file import ModelFile
from mfrl.experiments.config.model_section import data_file_path
from mfrl.experiments.config.schema import LogSection
from mfrl.experiments.config.source import ConfigSource
from mfrl.problems.statement.finite import FiniteModel
from mfrl.records.fit import fit
from mfrl.records.log import Log, read_log


def read_configured_log(source: ConfigSource, section: LogSection, file: ModelFile | None) -> Log:
    """Read the log that a config's [log] table names, from the folder of the model's `file`.

    A ready-made model has no file, which is an error.
    """
    if file is None:
        raise source.error(
            ("log",), 'a log needs a model of your own, as in model.name = "my_model.py:build"'
        )
    path = data_file_path(source, ("log", "file"), file.path.parent, section.file)
    return read_log(path, **section.model_dump(exclude_none=True, exclude={"file"}))


def with_log(source: ConfigSource, build: partial[Any], log: Log) -> partial[Any]:
    """Return the function that builds the model from the log."""
    if "log" in build.keywords:
        raise source.error(("model", "args", "log"), "the table [log] gives this argument already")
    if "log" in inspect.signature(build).parameters:
        return partial(build, log=log)
    return partial(_fitted_model, source, build, log)


def _fitted_model(source: ConfigSource, build: Callable[[], Any], log: Log) -> FiniteModel:
    model = build()
    if not isinstance(model, FiniteModel) or model.transition is not None:
        raise source.error(
            ("log",),
            "the model does not use this log. Give its function a parameter log, or let it return a FiniteModel whose "
            "transition is None",
        )
    return fit(model, log)
