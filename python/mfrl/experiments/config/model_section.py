"""Turns the [model] section into the function that builds the model."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

from mfrl import models
from mfrl.experiments.config.model_file import ModelFile
from mfrl.experiments.config.schema import ModelSection, as_wanted, choose, with_valid_keys
from mfrl.experiments.config.source import Place, Source
from mfrl.support.checks import suggest

_NAME, _ARGS = ("model", "name"), ("model", "args")


def find_model_file(source: Source, section: ModelSection) -> ModelFile | None:
    """None for a ready-made model."""
    if ".py" not in section.name and ":" not in section.name:
        return None
    return ModelFile(_find_file(source, _NAME, section.name))


def _find_file(source: Source, place: Place, name: str) -> Path:
    path = source.path.parent / name.rsplit(":", 1)[0].strip().replace("\\", "/")
    if not path.is_file():
        hint = suggest(path.name, [each.name for each in path.parent.glob("*.py")])
        raise source.error(place, f"there is no file {path}; paths start at the config. {hint}")
    return path


def read_own(
    source: Source, place: Place, section: dict[str, Any], files: list[ModelFile], example: str
) -> Any:
    """The rule or world that the key at `place` names. Its file joins `files`, and its name becomes a path from the
    first of them."""
    key, what = str(place[-1]), "world" if place[-1] == "world" else "rule"
    if not isinstance(name := section.get(key), str) or ":" not in name:
        raise source.error(place, f'a {what} needs a function of yours, as in {key} = "{example}"')
    path = _find_file(source, place, name).resolve()
    if (file := next((each for each in files if each.path == path), None)) is None:
        files.append(file := ModelFile(path))
    if not path.is_relative_to(home := files[0].path.parent):
        raise source.error(
            place, f"a {what}'s file must lie in the folder of {files[0].path}, so that they travel together"
        )
    chosen = choose(source, place, "function", name.rsplit(":", 1)[1], file.functions)
    section[key] = f"{path.relative_to(home).as_posix()}:{chosen}"
    return file.functions[chosen]


def read_builder(source: Source, section: ModelSection, file: ModelFile | None) -> partial[Any]:
    """Also puts the section's name and arguments into their valid spelling."""
    if file is None:
        section.name = choose(source, _NAME, "model", section.name, models.__all__)
        build = getattr(models, section.name)
    else:
        functions, typed = (
            file.functions,
            section.name.rsplit(":", 1)[1] if ":" in section.name else "build",
        )
        name = choose(source, _NAME, "model-building function", typed, functions)
        section.name, build = f"{file.path.name}:{name}", functions[name]
    parameters = inspect.signature(build).parameters
    is_open = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    section.args = with_valid_keys(source, _ARGS, section.args, section.args if is_open else parameters)
    for key in section.args.keys() & parameters:
        default, value = parameters[key].default, section.args[key]
        if (
            isinstance(default, int | float)
            and isinstance(value, str)
            and (key, value) != ("discount", "average")
        ):
            wanted = "true or false" if isinstance(default, bool) else "a number"
            raise source.error((*_ARGS, key), f"it must be {wanted}, not the text {value!r}")
        section.args[key] = as_wanted(parameters[key], value)
    return partial(build, **section.args)


def read_files(source: Source, section: ModelSection, files: list[ModelFile]) -> dict[str, bytes]:
    """The model's code and data, by their paths from the model file's folder."""
    if not files:
        return {}
    folder = files[0].path.parent
    for name in section.files:
        if not (folder / name).is_file() or Path(name).is_absolute() or ".." in Path(name).parts:
            raise source.error(
                ("model", "files"), f"{name!r} must be the relative path of a file in {folder}"
            )
    paths = [*(path for file in files for path in file.sources), *(folder / name for name in section.files)]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
