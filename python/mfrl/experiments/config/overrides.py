"""Values from the command line, such as solver.0.resolution=50."""

import re
import tomllib
from typing import Any

from mfrl.experiments.config.methods import arguments_of
from mfrl.experiments.config.schema import Config, respelled
from mfrl.experiments.config.source import InputError, Place, Source, spelling
from mfrl.support.checks import suggest


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself: a shell takes quotes away."""
    try:
        return tomllib.loads(f"value = {text.lower() if text.lower() in ('true', 'false') else text}")[
            "value"
        ]
    except tomllib.TOMLDecodeError:
        if re.fullmatch(r"\[[\w ,-]*[A-Za-z][\w ,-]*\]", text):
            return [parse_value(part.strip()) for part in text[1:-1].split(",")]
        try:
            return float(text)  # Such as .5
        except ValueError:
            return text


def split_assignment(option: str, assignment: str) -> tuple[str, str]:
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{option} {assignment}: write key=value, as in {option} model.args.discount=0.9")
    return key.strip(), text.strip()


def override(source: Source, raw: dict[str, Any], key: str, value: Any, option: str) -> dict[str, Any]:
    """The config with one value changed. Errors about that value then name the `option`."""
    raw = respelled(source, raw)
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    parts = [*map(spelling, parts[:2]), *parts[2:]]
    places = (
        _solver_places(raw.get("solver", []), parts[1:], option) if parts[0] == "solver" else [tuple(parts)]
    )
    for place in places:
        section: Any = raw
        for part in place[:-1]:
            section = section[part] if isinstance(part, int) else section.setdefault(part, {})
            if not isinstance(section, dict) and part != "solver":
                raise InputError(f"{option}: {part} is a value, and has no keys")
        last = place[-1]
        same = [name for name in section if spelling(name) == spelling(last)]
        # In model.args, A and a may both be valid.
        section[same[0] if same and last not in section and len(str(last)) > 1 else last] = value
        source.overrides[place] = source.overrides[(*place[:-1], spelling(last))] = option
        if place[0] not in Config.model_fields:
            raise InputError(f"{option}: {_whole_key_hint(raw, str(place[0]))}")
    return raw


def _whole_key_hint(raw: dict[str, Any], typed: str) -> str:
    keys = Config.model_fields
    solver_keys = {name for solver in raw.get("solver", []) for name in arguments_of(solver["method"])}
    if typed in solver_keys:
        return f"there is no key {typed!r} at the top. Did you mean 'solver.{typed}'?"
    return (
        f"there is no key {typed!r} at the top. {suggest(typed, keys)} A model's argument is model.args.NAME."
    )


def _solver_places(solvers: list[dict[str, Any]], parts: list[str], option: str) -> list[Place]:
    """solver.KEY is for all that take KEY, and solver.WHICH.KEY for an index from 0, a label or a method."""
    if not parts:
        raise InputError(f"{option}: name a key, as in solver.resolution or solver.0.resolution")
    which, key = spelling(".".join(parts[:-1])), parts[-1]
    if not which:
        takers = [
            i
            for i, solver in enumerate(solvers)
            if spelling(key) in map(spelling, arguments_of(solver["method"]))
        ]
        return [("solver", i, key) for i in takers or range(len(solvers))]
    names = [[str(i), spelling(solver.get("label", i)), solver["method"]] for i, solver in enumerate(solvers)]
    if not any(which in own for own in names):
        known = list(dict.fromkeys(name for own in names for name in own))
        raise InputError(f"{option}: there is no solver {which!r}. {suggest(which, known)}")
    return [("solver", i, key) for i, own in enumerate(names) if which in own]
