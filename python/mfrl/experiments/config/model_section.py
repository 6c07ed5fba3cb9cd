"""Turns the [model] table of a config into the function that builds the model.

    [model]
    name = "my_model.py:build"   # A function in the user's file, or a model of `mfrl.models`, such as "epidemic".
    args = { wear = 0.1 }        # The function's keyword arguments.
    files = ["data.csv"]         # Data that the user's file reads.

Throughout, `section` is that table, and `source` is the config's text, which adds the file and line to an error.
"""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mfrl import models
from mfrl.experiments.config.model_file import ModelFile, find_python_file
from mfrl.experiments.config.schema import ModelSection, convert_argument
from mfrl.experiments.config.source import ConfigSource
from mfrl.experiments.config.validation import match_name, with_canonical_keys

# Where the table's keys lie in the config, for error messages.
_NAME_KEY = ("model", "name")
_ARGS_KEY = ("model", "args")
_FILES_KEY = ("model", "files")


def find_model_file(source: ConfigSource, section: ModelSection) -> ModelFile | None:
    """Return the user's file that `model.name` refers to, without running it, or None for a ready-made model."""
    if ".py" not in section.name and ":" not in section.name:
        return None
    return ModelFile(find_python_file(source, _NAME_KEY, section.name))


def read_model_builder(source: ConfigSource, section: ModelSection, file: ModelFile | None) -> partial[Any]:
    """Return the function that builds the model, with `model.args` bound to it.

    `file` is the result of `find_model_file`, and is run here. `section.name` and `section.args` are rewritten in
    their canonical form, which is what a run saves. The name then has the file without its folder.
    """
    if file is None:
        section.name = match_name(source, _NAME_KEY, "model", section.name, models.__all__)
        build = getattr(models, section.name)
    else:
        typed_name = section.name.rsplit(":", 1)[1] if ":" in section.name else "build"
        function_name = match_name(source, _NAME_KEY, "model-building function", typed_name, file.definitions)
        section.name = f"{file.path.name}:{function_name}"
        build = file.definitions[function_name]
    section.args = _checked_arguments(source, section.args, build)
    return partial(build, **section.args)


def _checked_arguments(
    source: ConfigSource, typed_arguments: dict[str, Any], build: Callable[..., Any]
) -> dict[str, Any]:
    """Return `model.args` with the keys spelt as in the signature of `build`, and with counts as ints."""
    parameters = inspect.signature(build).parameters
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    valid_keys = typed_arguments if takes_any_keyword else parameters
    arguments = with_canonical_keys(source, _ARGS_KEY, typed_arguments, valid_keys)
    for key, value in arguments.items():
        if key in parameters:
            _refuse_text_for_number(source, parameters[key], value)
            arguments[key] = convert_argument(parameters[key], value)
    return arguments


def _refuse_text_for_number(source: ConfigSource, parameter: inspect.Parameter, value: object) -> None:
    """Raise an InputError if text is given for a parameter whose default is a number or a boolean."""
    if parameter.name == "discount" and value == "average":  # This selects the long-run average cost.
        return
    if isinstance(parameter.default, int | float) and isinstance(value, str):
        expected = "true or false" if isinstance(parameter.default, bool) else "a number"
        raise source.error((*_ARGS_KEY, parameter.name), f"it must be {expected}, not the text {value!r}")


def data_file_path(source: ConfigSource, key: tuple[str, ...], folder: Path, name: str) -> Path:
    """Return the path of a data file that the config names at `key`. Raise an error unless it lies in the folder."""
    if not (folder / name).is_file() or Path(name).is_absolute() or ".." in Path(name).parts:
        raise source.error(key, f"{name!r} must be the relative path of a file in {folder}")
    return folder / name


def read_file_contents(
    source: ConfigSource, section: ModelSection, user_files: list[ModelFile]
) -> dict[str, bytes]:
    """Return the bytes of the user's Python files, of the modules beside them that they import, and of `model.files`.

    The keys are paths relative to the folder of the first of `user_files`.
    """
    if not user_files:
        return {}
    folder = user_files[0].path.parent
    code_paths = [path for file in user_files for path in file.source_paths]
    data_paths = [data_file_path(source, _FILES_KEY, folder, name) for name in section.files]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in code_paths + data_paths}
