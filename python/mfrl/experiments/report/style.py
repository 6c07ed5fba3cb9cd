"""The Matplotlib style of the report's figures, and saving a figure as a PNG file.

Users name their states and solvers in any script, and the default font lacks many characters. So before a figure is
saved, each of its texts that needs them gets fallback fonts, chosen from those that are installed.
"""

import functools
import io
import sys
import warnings
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, ScalarFormatter

from mfrl.support.digits import in_digits
from mfrl.support.files import write_file

_REPORT_SETTINGS = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9}
_FONT_KEYS = ("font.family", "font.sans-serif", "font.serif", "font.monospace")
_DOTS_PER_INCH = 110
_LARGE_TICK = 1e4


def report_style() -> AbstractContextManager[None]:
    """Return a context in which Matplotlib has the report's style.

    Of the user's own settings, only the fonts are kept. Others, such as TeX for all text, would break the figures.
    """
    user_settings: Any = matplotlib.rcParams
    user_fonts = {key: user_settings[key] for key in _FONT_KEYS}
    styles: Any = ["default", _REPORT_SETTINGS, user_fonts]
    return matplotlib.style.context(styles)


def write_png(figure: Figure, path: Path) -> bytes:
    """Save the figure at `path`, and return the file's contents."""
    figure.set_dpi(_DOTS_PER_INCH)
    canvas: Any = FigureCanvasAgg(figure)
    _write_out_large_ticks(figure)
    _add_fallback_fonts(figure)
    # Matplotlib would warn of each missing character. `_fallback_families` has warned once for the whole text.
    warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
    buffer = io.BytesIO()
    canvas.print_png(buffer, metadata={"Software": None})  # `savefig` would draw the figure twice.
    png = buffer.getvalue()
    write_file(path, png)
    return png


def _write_out_large_ticks(figure: Figure) -> None:
    """Label the linear axes that have large numbers as "1,500,000", where Matplotlib would put "1e6" in a corner."""
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            is_large = np.abs(axis.get_view_interval()).max() >= _LARGE_TICK
            if is_large and type(axis.get_major_formatter()) is ScalarFormatter:
                axis.set_major_formatter(FuncFormatter(lambda value, _: in_digits(value, 9)))


def _add_fallback_fonts(figure: Figure) -> None:
    """Extend the font families of each text in the figure, so that they cover all of its characters."""
    for ax in figure.axes:  # The tick labels of a categorical axis have no text until they are asked for.
        ax.get_xticklabels()
        ax.get_yticklabels()
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            families = tuple(text.get_fontfamily())
            text.set_fontfamily([*families, *_fallback_families(families, text.get_text())])


@functools.cache
def _fallback_families(families: tuple[str, ...], text: str) -> tuple[str, ...]:
    """Return installed font families with the characters of `text` that `families` lack. Warn if some remain."""
    missing = {ord(character) for character in text if character.isprintable()}
    for family in families:
        properties = font_manager.FontProperties(family=[family])
        missing -= _code_points_in(font_manager.findfont(properties))
    if not missing:
        return ()

    fallbacks = []
    for family, font_file in _installed_fonts().items():
        if supplied := missing & _code_points_in(font_file):
            fallbacks.append(family)
            missing -= supplied
        if not missing:
            return tuple(fallbacks)
    print(
        f"warning: no installed font can draw {text!r} in the figures; install one for its script, such as Noto",
        file=sys.stderr,
    )
    return tuple(fallbacks)


@functools.cache
def _code_points_in(font_file: str) -> frozenset[int]:
    """Return the Unicode code points that a font can draw. An unreadable font has none."""
    try:
        return frozenset(font_manager.get_font(font_file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@functools.cache
def _installed_fonts() -> dict[str, str]:
    """Return one font file for each installed family, by the family's name, with the sans serif families first."""
    # Matplotlib caches its list of fonts, so the list lacks those that were installed after its first use.
    manager = font_manager.fontManager
    known_files = {font.fname for font in manager.ttflist}
    for font_file in set(font_manager.findSystemFonts()) - known_files:
        with suppress(OSError, RuntimeError):
            manager.addfont(font_file)
    fonts = sorted(manager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
    # The font "Last Resort" claims every character, but draws only placeholders.
    return {font.name: font.fname for font in fonts if "Last Resort" not in font.name}
