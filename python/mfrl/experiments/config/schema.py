"""The keys that a config may have, with their types and defaults, as pydantic classes.

A config is the TOML file that describes an experiment. `Config` is the whole file, and each `...Section` class is one
of its tables. Types are strict, with two conveniences: a count may be written as a float such as 1e6, and a list with
one item may be written as that item alone. `validation.py` builds a `Config` from the parsed file.

A solver's or a model's own arguments are not listed here, since they are read from its function's signature.
`convert_argument` gives them the same convenience for counts.
"""

import inspect
import re
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints

from mfrl.support.checks import MOST_AGENTS

# The names that `report.figures` may list.
FIGURES = (
    "costs",
    "flows",
    "training",
    "simplex",
    "slices",
    "panels",
    "schedule",
    "map",
    "budgets",
    "budget_curve",
    "tolls",
    "stationary",
    "decisions",
    "learning",
)

# As an initial law, this word stands for the states with which the model's log ends.
TODAY = "today"


def int_if_whole(value: object) -> object:
    """Return a whole float such as 1e6 as an int, up to a size of 2**63. Return any other value unchanged."""
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**63:
        return int(value)
    return value


def convert_argument(parameter: inspect.Parameter, value: object) -> object:
    """Return a config's value for a function's parameter, with 1e6 turned into an int if the parameter takes ints.

    A parameter takes ints if its annotation or its default says so, and its annotation does not also allow floats.
    """
    annotation_words = re.findall(r"\w+", str(parameter.annotation))
    takes_ints = "int" in annotation_words or type(parameter.default) is int
    if takes_ints and "float" not in annotation_words:
        return int_if_whole(value)
    return value


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _as_list_of_laws(value: object) -> object:
    """Wrap a single law in a list. A law is a list of numbers, a table from state names to numbers, or `TODAY`."""
    is_flat_list = isinstance(value, list) and len(value) > 0 and not isinstance(value[0], list | dict)
    is_single_law = is_flat_list or isinstance(value, dict) or value == TODAY
    return [value] if is_single_law else value


_WholeNumber = Annotated[int, BeforeValidator(int_if_whole)]
_Count = Annotated[_WholeNumber, Field(ge=1, le=MOST_AGENTS)]
_ListOfText = Annotated[list[str], BeforeValidator(_as_list)]
_Word = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
# A noun's singular, and its plural if that is irregular.
_Noun = Annotated[list[_Word], BeforeValidator(_as_list), Field(min_length=1, max_length=2)]


class _Section(BaseModel):
    """A table that refuses unknown keys, and does not convert between types (so "3" is not a number)."""

    model_config = ConfigDict(strict=True, extra="forbid")


class ModelSection(_Section):
    """The [model] table, which says which model to solve.

    Attributes:
        name: A ready-made model such as "epidemic", or a function in the user's file, as "my_model.py:build".
        args: The keyword arguments of that function.
        files: Data files that the user's model reads, relative to its file. They are sent to a cluster's workers.
    """

    name: str
    args: dict[str, Any] = {}
    files: _ListOfText = []


class LogSection(_Section):
    """The [log] table, which says how to read the log that the model is fitted to.

    Attributes:
        file: A CSV file, relative to the model's file.
        columns, step, rows, idle, exits, exact, wide, bins, date_format: As in `mfrl.read_log`, which checks them.
    """

    file: str
    columns: Any = None
    step: Any = None
    rows: Any = None
    idle: Any = None
    exits: Any = None
    exact: Any = None
    wide: Any = None
    bins: Any = None
    date_format: Any = None


class NoiseSection(_Section):
    """The table `evaluate.noise`: a recorded series that replaces the model's common noise in the evaluation.

    Attributes:
        file: A CSV file with one row per step, relative to the config.
        column: The title of its column for each component of the noise.
    """

    file: str
    column: _ListOfText


class EvaluateSection(_Section):
    """The [evaluate] table, which says how the solvers' policies are evaluated. None selects the default.

    Attributes:
        starts: The initial laws. By default they are the model's own.
        n_agents: The sizes of finite populations to evaluate, besides the mean field.
        horizon, episodes, assignment: As in `mfrl.evaluate`.
        bound: False skips the proven lower bound on the optimal cost.
        noise: A recorded series to replay as the common noise.
    """

    starts: Annotated[list[Any], BeforeValidator(_as_list_of_laws), Field(min_length=1)] | None = None
    n_agents: Annotated[list[_Count], BeforeValidator(_as_list)] = []
    horizon: _Count | None = None
    episodes: Annotated[_Count, Field(ge=2)] | None = None
    assignment: str | None = None
    bound: bool | None = None
    noise: NoiseSection | None = None


class ReportSection(_Section):
    """The [report] table.

    Attributes:
        title: The report's title. By default it is the config file's name.
        figures: Names from `FIGURES`. By default they are chosen to suit the model's size.
        target: A law to draw, for comparison, in the figure "panels".
        currency: The unit of the cost, such as "$" or "euros".
        agent, step: What to call an agent and a step, such as "bridge" and "year".
    """

    title: str | None = None
    figures: _ListOfText | None = None
    target: Any = None
    currency: _Word | None = None
    agent: _Noun | None = None
    step: _Noun | None = None


class Config(_Section):
    """A whole config.

    Attributes:
        seed: The seed of the evaluation, and of each solver that has none of its own.
        repeats: For linear-quadratic problems, the number of seeds with which each sampled policy gradient is run.
        solver: The [[solver]] tables. Each has a `method`, perhaps a `label`, and that method's arguments.
        what_if: A low and a high value for some of the model's arguments; see `what_if_section.py`.
        model, log, evaluate, report: The tables of those names.
    """

    seed: Annotated[_WholeNumber, Field(ge=0, le=2**52)] = 0
    repeats: Annotated[_Count, Field(le=1000)] = 1
    model: ModelSection
    log: LogSection | None = None
    solver: Annotated[list[dict[str, Any]], Field(min_length=1)]
    evaluate: EvaluateSection = EvaluateSection()
    report: ReportSection = ReportSection()
    what_if: dict[str, Any] | None = None
