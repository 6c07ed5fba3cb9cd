"""A user's own model file."""

import sys
import traceback
import types
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from mfrl.experiments.config.source import InputError
from mfrl.support.errors import WorldError

_PACKAGE = Path(__file__).parents[2]


class ModelFile:
    """Runs the file as Python would, with its folder on the import path."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._module = types.ModuleType("_mfrl_user_model")
        self._module.__file__ = str(self.path)

    @cached_property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """And its worlds."""
        if str(self.path.parent) not in sys.path:
            sys.path.insert(0, str(self.path.parent))
        for name in self._modules():  # An earlier load must not decide what this one imports.
            del sys.modules[name]
        sys.modules[self._module.__name__] = self._module
        data = self.path.read_bytes()
        if b"\0" in data:
            raise InputError(f"{self.path} is not UTF-8 text, which Python needs; save it as UTF-8")
        exec(compile(data, self.path, "exec"), vars(self._module))
        found = vars(self._module).items()
        return {name: value for name, value in found if callable(value) or hasattr(type(value), "reset")}

    @cached_property
    def sources(self) -> list[Path]:
        """The file, and the modules beside it that it has imported by now."""
        return sorted({self.path, *self._modules().values()})

    def _modules(self) -> dict[str, Path]:
        files = {
            name: getattr(module, "__dict__", {}).get("__file__")
            for name, module in sys.modules.copy().items()
        }
        return {
            name: Path(file) for name, file in files.items() if isinstance(file, str) and self._owns(file)
        }

    def blame(self, error: BaseException) -> InputError | None:
        """The error at the user's own line, if their code is on its way."""
        if isinstance(error, WorldError) and error.__cause__ is not None:
            error = error.__cause__
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if self._owns(frame.filename)]
        if isinstance(error, SyntaxError) and self._owns(error.filename or ""):
            file, number, line, message = error.filename, error.lineno, error.text, error.msg
        elif frames:
            file, number, line, message = frames[-1].filename, frames[-1].lineno, frames[-1].line, str(error)
        else:
            return None
        return InputError(
            f"{file}, line {number}: {type(error).__name__}: {message}\n    {(line or '').strip()}"
        )

    def _owns(self, file: str) -> bool:
        path = Path(file)
        if not path.is_relative_to(self.path.parent) or path.is_relative_to(_PACKAGE):
            return False
        # A virtual environment may lie beside the model, and no import name reaches into it.
        folders = path.relative_to(self.path.parent).parts[:-1]
        return path == self.path or (
            path.suffix == ".py" and all(folder.isidentifier() for folder in folders)
        )
