"""Lets an experiment check every solver's arguments before the first one starts its work."""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar

_dry: ContextVar[bool] = ContextVar("dry", default=False)


class _Checked(Exception):
    pass


def arguments_checked() -> None:
    """A solver calls this after its checks, and before any long work."""
    if _dry.get():
        raise _Checked


def dry_run(solve: Callable[[], object]) -> None:
    token = _dry.set(True)
    try:
        with suppress(_Checked):
            solve()
    finally:
        _dry.reset(token)
