"""Progress bars, and a word about long calls."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mfrl.support.errors import LongRunWarning

_FIRST_LOOK, _LONG = 3.0, 60.0  # Seconds.


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Forecast:
    """Warns once, when a call turns out to be long."""

    def __init__(self, name: str, left: int | None, shorter: str) -> None:
        self._name, self._left, self._shorter = name, left, shorter
        self._began, self._done = time.monotonic(), 0

    def add(self, count: int) -> None:
        self._done += count
        if not self._shorter or (elapsed := time.monotonic() - self._began) < _FIRST_LOOK:
            return
        seconds = 2 * elapsed if self._left is None else elapsed * self._left / max(self._done, 1)
        if seconds > _LONG:
            length = f"{seconds / 60:,.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
            length = "minutes or more" if self._left is None else f"about {length}"
            warnings.warn(f"{self._name} may take {length}. {self._shorter}", LongRunWarning, stacklevel=2)
            self._shorter = ""


def warn_if_long(name: str, total: int, shorter: str) -> Callable[[int], object]:
    """A function to call with each bit of work, of about `total` in all."""
    return _Forecast(name, total, shorter).add


@contextmanager
def progress_bar(
    progress: bool | None, name: str, total: int | None, initial: int = 0, shorter: str = ""
) -> Iterator[Callable[[int], object]]:
    """Yields a function that moves the bar on. By default only a watched call that lasts shows one.

    With `shorter`, which says how to shorten it, a call that will take over a minute warns, watched or not.
    """
    forecast = _Forecast(name, None if total is None else total - initial, shorter)
    if not (is_watched() if progress is None else progress):
        yield forecast.add
        return
    from tqdm.auto import tqdm

    def tick(count: int) -> None:
        forecast.add(count)
        bar.update(count)

    with tqdm(desc=name, total=total, initial=initial, delay=0 if progress else 0.3) as bar:
        yield tick
