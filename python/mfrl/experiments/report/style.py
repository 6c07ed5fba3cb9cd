"""How figures look, and fonts for any script."""

import functools
import io
import sys
import warnings
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from mfrl.support.files import write_file

_OURS = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9}
_FONT_KEYS = ("font.family", "font.sans-serif", "font.serif", "font.monospace")


def report_style() -> AbstractContextManager[None]:
    """Of the user's own settings only the fonts reach a report. Others, such as TeX for all text, would break it."""
    settings: Any = matplotlib.rcParams
    styles: Any = ["default", _OURS, {key: settings[key] for key in _FONT_KEYS}]
    return matplotlib.style.context(styles)


def write_png(figure: Figure, path: Path) -> bytes:
    picture = io.BytesIO()
    figure.set_dpi(110)
    canvas: Any = FigureCanvasAgg(figure)
    for ax in figure.axes:  # Categories' labels have no text until they are asked for.
        ax.get_xticklabels()
        ax.get_yticklabels()
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            own = tuple(text.get_fontfamily())
            text.set_fontfamily([*own, *_fallbacks(own, text.get_text())])
    warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # Said once, below.
    canvas.print_png(picture, metadata={"Software": None})  # savefig would draw it twice.
    write_file(path, picture.getvalue())
    return picture.getvalue()


@functools.cache
def _fallbacks(families: tuple[str, ...], text: str) -> tuple[str, ...]:
    """Installed families with the letters that these lack."""
    missing, found = {ord(letter) for letter in text if letter.isprintable()}, []
    for family in families:
        missing -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
    for family, file in _installed().items() if missing else ():
        if missing and (has := missing & _letters(file)):
            missing -= has
            found.append(family)
    if missing:
        print(
            f"warning: no installed font can draw {text!r} in the figures; install one for its script, such as Noto",
            file=sys.stderr,
        )
    return tuple(found)


@functools.cache
def _letters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@functools.cache
def _installed() -> dict[str, str]:
    """A file of each family, sans serif first. Matplotlib's own list lacks what was installed after its first use."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError):
            manager.addfont(file)
    fonts = sorted(manager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
    return {font.name: font.fname for font in fonts if "Last Resort" not in font.name}
