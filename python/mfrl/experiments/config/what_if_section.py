"""Checks the [what_if] table of a config, which gives a low and a high value for some of the model's arguments.

    [what_if]
    wear = [0.05, 0.2]

`what_if/arguments.py` then runs the experiment again at each of those values.
"""

import inspect
import math
from functools import partial
from typing import Any

from mfrl.experiments.config.schema import Config, convert_argument
from mfrl.experiments.config.source import ConfigSource
from mfrl.experiments.config.validation import with_canonical_keys

_KEY = ("what_if",)


def check_ranges(source: ConfigSource, config: Config, build: partial[Any]) -> None:
    """Check the ranges against the model's function `build`, and rewrite their names in its own spelling."""
    if not config.what_if:
        return
    if any(solver["method"] == "learn" for solver in config.solver):
        raise source.error(
            _KEY, "it cannot go with the method learn, which would act in its world again for each value"
        )
    parameters = inspect.signature(build.func).parameters
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    names = [*parameters, *build.keywords] if takes_any_keyword else list(parameters)
    ranges = with_canonical_keys(source, _KEY, config.what_if, list(dict.fromkeys(names)))
    for name, values in ranges.items():
        if not isinstance(values, list) or len(values) != 2 or not all(map(_is_finite_number, values)):
            raise source.error(
                (*_KEY, name), f"it must be two numbers, as in {name} = [0.5, 2], not {values!r}"
            )
        if values[0] >= values[1]:
            raise source.error(
                (*_KEY, name), f"the low value must come first and be under the high one, not {values!r}"
            )
        if name in parameters:
            ranges[name] = [convert_argument(parameters[name], value) for value in values]
    config.what_if = ranges


def present_value(build: partial[Any], name: str) -> float | None:
    """Return the number that the model's function gets for an argument, or None if that is no number."""
    parameter = inspect.signature(build.func).parameters.get(name)
    value = build.keywords.get(name, None if parameter is None else parameter.default)
    return value if _is_finite_number(value) else None


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
