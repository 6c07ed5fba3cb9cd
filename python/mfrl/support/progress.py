"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    progress: bool | None, name: str, total: int | None, initial: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yields a function that moves the bar on. By default only a watched call that lasts shows one."""
    if not (is_watched() if progress is None else progress):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=name, total=total, initial=initial, delay=0 if progress else 0.3) as bar:
        yield bar.update
