"""The library's own exceptions."""

from typing import Any


class TooLargeError(ValueError):
    """A job does not fit in memory. Nothing was allocated for it."""


class LongRunWarning(UserWarning):
    """A call will take over a minute."""


class WorldError(ValueError, RuntimeError):
    """The world of `learn` raised an error, or returned something that it must not."""


class DivergenceError(RuntimeError):
    """Training diverged. `result` is the last sound result."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
