"""Writes files whole or not at all."""

import codecs
import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".mfrl-*.part"  # What a killed writer leaves behind.

_MARKS = {codecs.BOM_UTF32_LE: "utf-32-le", codecs.BOM_UTF32_BE: "utf-32-be"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def unicode_encoding(data: bytes) -> str:
    """The one that a text's first bytes show. It leaves a byte-order mark in the text."""
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    return "utf-8" if 0 not in data[:2] else "utf-16-le" if data[0] else "utf-16-be"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    target = Path(os.path.realpath(path))  # A link stays a link.
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file's name")
    if path.exists() and not path.is_file():
        raise io.UnsupportedOperation(
            f"cannot write {path}: it is a pipe, a socket or a device, which a finished file would replace. "
            "Give the name of a plain file"
        )
    unfinished = target.with_name(UNFINISHED.replace("*", secrets.token_hex(8)))
    try:
        with unfinished.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, unfinished)
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def write_file(path: Path, content: str | bytes) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def as_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([as_cell(value) for value in row] for row in (header, *rows))
    write_file(path, text.getvalue())
