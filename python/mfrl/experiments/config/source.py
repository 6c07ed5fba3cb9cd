"""A config as text: decoding it, parsing it, and finding the line of a key."""

import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mfrl.support.files import unicode_encoding

# The keys and list indices that lead to a value, such as ("solver", 1, "resolution").
Place = tuple[str | int, ...]

COMMA_HINT = "Write a number with a decimal point and no comma, as in 0.97 or 10000."
_HINTS = (
    (r"^```", "Remove the fence lines that came with the pasted text."),
    (r"=\s*[-+]?\d+,\d|[\[\s]\d+,0\d", COMMA_HINT),
    (r"[“”‘’„]", 'Use straight quotes: "text".'),
    (r"[−–]", "Use a plain minus sign: -."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(None|null)\b", "Leave the key out to get its default."),
    (r'"[^"]*\\', "Write a path with / between its folders."),
    (r"[=\[,]\s*-?\.\d|\d\.(\D|$)", "A decimal point needs a digit on both sides, as in 0.5 or 1.0."),
    (r"=\s*(?!true|false)[A-Za-z_]", 'Text needs quotes: "text".'),
    (r"^\s*[\w.-]+\s*:", "Write key = value."),
)


class InputError(Exception):
    """The user's mistake. Its message is all that they need to see."""

    def __init__(self, message: str, place: Place = ()) -> None:
        super().__init__(message)
        self.place = place


def spelling(name: object) -> str:
    """Names are equal whatever their case, and with dashes or spaces for underscores."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


@dataclass
class Source:
    path: Path
    text: str
    notice: str = ""
    overrides: dict[Place, str] = field(default_factory=dict)  # The options that replaced values of the file.

    @classmethod
    def read(cls, path: Path) -> "Source":
        data, notice = path.read_bytes(), ""
        encoding = unicode_encoding(data)
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            # Keys and numbers are ASCII in every code page, so a wrong guess can only change a label or a path.
            text = data.decode("cp1252", errors="replace")
            notice = f"{path} is not UTF-8, and was read as Windows-1252. If a label looks wrong, save it as UTF-8."
        if "\0" in text:
            raise InputError(f"{path} is not a text file; a config is TOML text")
        text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
        return cls(path, text, notice)

    def parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text)
        except tomllib.TOMLDecodeError:
            pass
        try:  # Text from a web page or a word processor has other kinds of space.
            return tomllib.loads(re.sub("[\u00a0\u202f\u200b]", " ", self.text))
        except tomllib.TOMLDecodeError as error:
            lines = self.text.rstrip().split("\n")
            found = re.search(r"at line (\d+)", str(error))
            number = min(int(found[1]) if found else len(lines), len(lines))
            line, fault = lines[number - 1].strip(), str(error).split(" (at ")[0]
            code = line.split("#")[0]
            hint = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
            if self.notice and not code.isascii() and not re.search(r"=\s*\[?[“‘„–]", code):
                hint = "The file is not UTF-8, so its text was misread; save it as UTF-8."
            raise InputError(
                f"{self.path}, line {number}: {fault}. {hint}".rstrip() + f"\n    {line[:200]}"
            ) from None

    def error(self, place: Place, message: object) -> InputError:
        for changed, option in self.overrides.items():
            if place[: len(changed)] == changed:
                return InputError(f"{option}: {message}", place)
        name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
        number = self._line(place)
        where = ", ".join(filter(None, [str(self.path), f"line {number}" if number else "", name]))
        line = self.text.split("\n")[number - 1] if number else ""
        # In a list, "0,5" is valid TOML for two numbers.
        hint = (
            f". {COMMA_HINT}"
            if re.search(r"\d,\d+(, |\s*;)", line) and COMMA_HINT not in str(message)
            else ""
        )
        return InputError(f"{where}: {message}{hint}", place)

    def _line(self, place: Place) -> int:
        """The first line that shows the most of `place`, or 0."""
        wanted = [part if isinstance(part, int) else spelling(part) for part in place]
        section: list[str | int] = []
        seen: dict[str, int] = {}
        best, best_depth = 0, 0
        for number, line in enumerate(self.text.split("\n"), 1):
            keys: list[str | int] = []
            if header := re.match(r"\s*\[\[?\s*([^\W\d][\w. -]*?)\s*\]", line):
                section = [spelling(part) for part in header[1].split(".")]
                if section == ["solver"]:
                    seen["solver"] = seen.get("solver", -1) + 1
                    section.append(seen["solver"])
            else:
                keys = [spelling(key) for key in re.findall(r"([\w-]+)[\"']?\s*[=.]", line.split("#")[0])]
            if section == wanted[: len(section)]:
                depth = len(section)
                while depth < len(wanted) and wanted[depth] in keys:
                    depth += 1
                if depth > best_depth:
                    best, best_depth = number, depth
        return best
