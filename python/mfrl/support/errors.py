"""The library's own exceptions and warnings. Other bad input raises a plain `ValueError` or `TypeError`."""

from typing import Any


class TooLargeError(ValueError):
    """A job does not fit in memory. Nothing was allocated for it, and the message says what to reduce.

    Args:
        args: the message, as for any exception.

    Example:
        >>> import mfrl
        >>> try:
        ...     mfrl.SimplexGrid(10, 200).points
        ... except mfrl.TooLargeError as error:
        ...     print(error)
        the ... points of SimplexGrid(10, 200) would need ... of memory, and ... is free. Lower the resolution.
    """


class MissingColumnError(ValueError):
    """A user's table lacks a column that is needed."""


class LongRunWarning(UserWarning):
    """A call will take over a minute. The message says how to shorten it."""


class WorldError(ValueError, RuntimeError):
    """The `world` of `learn`, which carries out the actions, raised an error or returned something invalid."""


class DivergenceError(RuntimeError):
    """Training diverged.

    Args:
        message: what went wrong, and what to change.
        result: the last sound result from before the divergence, or None. It is kept as the attribute `result`.

    Example:
        >>> import mfrl
        >>> model = mfrl.models.scalar_lq()
        >>> try:
        ...     mfrl.policy_gradient(model, gradient="exact", optimizer="sgd", learning_rate=5, seed=0)
        ... except mfrl.DivergenceError as error:
        ...     last_sound = error.result
        >>> last_sound.K.shape
        (1, 1)
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
