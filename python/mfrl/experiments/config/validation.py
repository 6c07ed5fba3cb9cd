"""Checks a parsed config against the schema, and returns it as a `Config`.

A config is the TOML file that describes an experiment. It is checked in two passes:

1. `canonicalise` replaces each name that the user typed by its canonical spelling, so that "N-Agents" becomes
   "n_agents". An unknown name is refused, with the nearest valid one as a suggestion.
2. pydantic checks the values' types and ranges against the classes in `schema.py`.

Throughout, `key_path` says where in the config a value lies, as in ("solver", 1, "resolution"), and `source` is the
config's text. `source.error` makes of them an error message with the file and line.
"""

import re
from collections.abc import Collection
from typing import Any

from pydantic import BaseModel, ValidationError

from mfrl.experiments.config.methods import METHODS, arguments_of
from mfrl.experiments.config.schema import (
    FIGURES,
    Config,
    EvaluateSection,
    LogSection,
    ModelSection,
    NoiseSection,
    ReportSection,
)
from mfrl.experiments.config.source import COMMA_HINT, ConfigSource, InputError, KeyPath, normalised_name
from mfrl.problems.dynamics.rounding import ASSIGNMENTS
from mfrl.support.checks import suggest

# The tables whose keys are fixed. Those of a [[solver]] table depend on its method.
_FIXED_TABLES: dict[str, type[BaseModel]] = {
    "model": ModelSection,
    "log": LogSection,
    "evaluate": EvaluateSection,
    "report": ReportSection,
}

# The keys that belong to no table. In TOML, a key that is added at the end of a file falls into the last table.
_TOP_LEVEL_KEYS = ("seed", "repeats")

# The keys of a [[solver]] table whose text is the user's own. All other text there is one of a fixed set of choices.
_FREE_TEXT_SOLVER_KEYS = ("label", "name", "world")


def validate_config(source: ConfigSource, parsed: dict[str, Any]) -> Config:
    """Return the parsed TOML as a `Config`, or raise an InputError for its first fault."""
    try:
        config = Config.model_validate(canonicalise(source, parsed))
    except ValidationError as error:
        raise _as_input_error(source, error) from None

    report = config.report
    if report.figures is not None:
        report.figures = [
            match_name(source, ("report", "figures"), "figure", name, FIGURES) for name in report.figures
        ]
    evaluate = config.evaluate
    if evaluate.assignment is not None:
        evaluate.assignment = match_name(
            source, ("evaluate", "assignment"), "assignment", evaluate.assignment, ASSIGNMENTS
        )
    evaluate.n_agents = list(dict.fromkeys(evaluate.n_agents))  # Drop duplicates, and keep the order.
    return config


def _as_input_error(source: ConfigSource, error: ValidationError) -> InputError:
    """Return the first fault that pydantic found, in the wording of mfrl's other messages."""
    fault = error.errors()[0]
    key_path = fault["loc"]
    if fault["type"] == "missing":
        return source.error(key_path[:-1], f"{key_path[-1]} is missing")
    requirement = fault["msg"].replace("Input should", "it must").replace("a valid ", "of type ")
    return source.error(key_path, f"{requirement}, not {fault['input']!r}")


def canonicalise(source: ConfigSource, parsed: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of the parsed TOML with its keys in their canonical spelling, and with "solver" as a list.

    A config without a solver gets the method "solve". The keys in `model.args` are left as they were typed, since the
    valid ones are known only once the model's function has been found.
    """
    config = with_canonical_keys(source, (), parsed, Config.model_fields)
    for name, schema in _FIXED_TABLES.items():
        if name in config:
            config[name] = with_canonical_keys(source, (name,), config[name], schema.model_fields)

    evaluate = config.get("evaluate", {})
    if "noise" in evaluate:
        key_path = ("evaluate", "noise")
        if not isinstance(evaluate["noise"], dict):
            raise source.error(key_path, 'write noise = { file = "wind.csv", column = "speed" }')
        evaluate["noise"] = with_canonical_keys(
            source, key_path, evaluate["noise"], NoiseSection.model_fields
        )

    solvers = config.get("solver", [{"method": "solve"}])
    if not isinstance(solvers, list):  # The user wrote [solver] for [[solver]].
        solvers = [solvers]
    config["solver"] = [
        _canonicalise_solver(source, ("solver", index), table) for index, table in enumerate(solvers)
    ]
    return config


def _canonicalise_solver(source: ConfigSource, key_path: KeyPath, table: object) -> dict[str, Any]:
    """Return a [[solver]] table with its keys and its choices, such as the method, in their canonical spelling."""
    typed_method = _typed_method(table)
    if typed_method is None:
        # The key may be misspelt. So first refuse any key that no method takes, which suggests the right one.
        keys_of_any_method = {"method", "label"}.union(*map(arguments_of, METHODS))
        with_canonical_keys(source, key_path, table, keys_of_any_method)
        raise source.error(key_path, f"method is missing. The choices are: {', '.join(METHODS)}.")

    method = match_name(source, (*key_path, "method"), "method", typed_method, METHODS)
    canonical = with_canonical_keys(source, key_path, table, ["method", "label", *arguments_of(method)])
    for key, value in canonical.items():
        if isinstance(value, str) and key not in _FREE_TEXT_SOLVER_KEYS:
            canonical[key] = normalised_name(value)
    return canonical


def _typed_method(table: object) -> object | None:
    """Return the value of a [[solver]] table's key "method", in any spelling, or None if it has no such key."""
    if isinstance(table, dict):
        for key in table:
            if normalised_name(key) == "method":
                method: object = table[key]
                return method
    return None


def with_canonical_keys(
    source: ConfigSource, key_path: KeyPath, table: object, valid_keys: Collection[str]
) -> dict[str, Any]:
    """Return a copy of a table in which each key is spelt as in `valid_keys`.

    Raise an InputError for a key that is unknown or given twice, and for a number with a decimal comma.
    """
    if not isinstance(table, dict):
        raise source.error(key_path, f"it must be a table of keys and values, not {table!r}")
    is_nested = len(key_path) > 0
    canonical: dict[str, Any] = {}
    for typed_key, value in table.items():
        typed_path = (*key_path, typed_key)
        normalised_key = normalised_name(typed_key)
        if is_nested and normalised_key in _TOP_LEVEL_KEYS and normalised_key not in valid_keys:
            raise source.error(
                typed_path, f"{typed_key} belongs at the top of the file, above the first [table]"
            )
        key = match_name(source, typed_path, "key", typed_key, valid_keys)
        if key in canonical:
            raise source.error(typed_path, f"{key} is given twice")
        if key not in ("label", "title") and _is_number_with_comma(value):
            raise source.error(
                (*key_path, key), f"{value!r} is not a number. {COMMA_HINT} A list needs [brackets]."
            )
        canonical[key] = value
    return canonical


def _is_number_with_comma(value: object) -> bool:
    """Return whether the value is text such as "0,08"."""
    return isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d+,\d+\s*", value) is not None


def match_name(
    source: ConfigSource, key_path: KeyPath, kind: str, typed: object, valid_names: Collection[str]
) -> str:
    """Return the valid name that the user meant, or raise an InputError unless there is exactly one.

    An exact match wins. Otherwise case is ignored, and dashes and spaces count as underscores. `kind` is the word for
    such a name in the error message, such as "key" or "figure".
    """
    matches = [name for name in valid_names if name == typed]
    if not matches:
        matches = [name for name in valid_names if normalised_name(name) == normalised_name(typed)]
    if len(matches) != 1:
        suggestion = suggest(normalised_name(typed), valid_names)
        raise source.error(key_path, f"there is no {kind} {typed!r}. {suggestion}")
    return matches[0]
