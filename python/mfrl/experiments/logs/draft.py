"""`mfrl init --log`: drafts a model file and a config from a log.

A *log* is a CSV file that gives the states of agents over time, and usually their actions. The drafted model file lists
the states and actions that the log shows, reads the log with the user's options, and calls `mfrl.fit` to estimate the
transitions from it. It runs as it is, but its cost is 0 until the user fills that in.
"""

import json
import re
import textwrap
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from mfrl.experiments.config.source import InputError
from mfrl.experiments.logs.flags import LogFlags, with_flag_names
from mfrl.problems.spec import Spec
from mfrl.records.log import sort_log
from mfrl.records.reading.bins import describe_bins
from mfrl.records.reading.column_roles import complete_roles
from mfrl.records.reading.columns import by_folded_title
from mfrl.records.reading.description import describe_reading
from mfrl.records.reading.indexed_log import IndexedLog
from mfrl.records.reading.indexing import SortedLog, index_log
from mfrl.records.reading.names import spec_shown_by
from mfrl.records.reading.options import ROLES, LogOptions, read_options, require_known_axes
from mfrl.support.checks import Ints
from mfrl.support.errors import MissingColumnError
from mfrl.support.notes import collecting_warnings, silencing_warnings
from mfrl.support.sheets import Sheet
from mfrl.support.spellings import folded

_MISSING_COLUMN_ADVICE = (
    "if it has another title, give that, as in --column state=condition; if each row is an agent, name the columns of "
    "its states with --wide"
)
_ONE_LINE_LIMIT = 90  # Characters. A list that is at least this long is wrapped in the model file.
_WRAPPED_LINE_LIMIT = 100  # Characters in each line of a wrapped list, without its indent.

_MODEL_FILE = Template('''\
"""A model whose moves come from a log. Fill in the cost, and check the rest."""

from pathlib import Path

import numpy as np

import mfrl

LOG = Path(__file__).with_name($log)
COLUMNS = $columns

# A state that was seen rarely borrows from its neighbours, so keep them in their natural order.$bins
STATES = $states
ACTIONS = $actions

# How many agents began in each state, and how many were in each when they were last seen.
FIRST = $first
LAST = $last


def build(discount: float | str = 0.95, log: mfrl.Log | None = None) -> mfrl.FittedModel:
    """With discount="average" it is the cost per step in the long run. A config's table [log] can give the log."""
    cost = np.zeros((len(STATES), len(ACTIONS)))  # Fill in: what an agent costs in one step, by [state, action].
    budgets = []  # Such as mfrl.Budget(usage of each action, limit per head).
    effects = {}  # For each action that you add to ACTIONS: its name, and a function of the idle action's matrix.
    start = {state: count / sum(FIRST.values()) for state, count in FIRST.items()}  # Or take LAST, for today.
    model = mfrl.FiniteModel(STATES, ACTIONS, None, cost, discount=discount, budgets=budgets, starts=[start]$axes)
    if log is None:
        log = mfrl.read_log$options
    return mfrl.fit(model, log, effects=effects, seed=0)
''')

_CONFIG_FILE = Template("""\
seed = 0

[model]
name = "my_model.py:build"
files = [$log]
""")


def draft(path: Path, flags: LogFlags, folder: Path) -> tuple[dict[str, bytes], str]:
    """Return the contents of the files to write, by name, and a description of what was found in the log.

    Args:
        path: the log.
        flags: the options that say how to read it.
        folder: where the caller will write the files. They include a copy of the log, unless the folder already has
            one, since a run's files must stay together.

    Raises:
        InputError: if an option or the log cannot be read.
    """
    arguments = flags.arguments()
    try:
        files, description = _draft_files(path, arguments)
    except ValueError as error:
        raise InputError(with_flag_names(str(error))) from None

    log_content = path.read_bytes()
    copy = folder / path.name
    if not copy.is_file() or copy.read_bytes() != log_content:
        files[path.name] = log_content
    return files, description


def _draft_files(path: Path, arguments: dict[str, Any]) -> tuple[dict[str, bytes], str]:
    """Read the log, and return the model file and the config by name, with the description of the log.

    `arguments` are those of `read_log` that the user has given.
    """
    titles = _find_titles(path, read_options(**arguments))
    columns = {role: title for role, title in titles.items() if role != title or role not in ROLES}
    options = read_options(**arguments | {"columns": columns})
    with collecting_warnings(UserWarning) as notes:
        source = sort_log(path, options)
    spec = spec_shown_by(source)
    with silencing_warnings() as index_notes:  # The description has them.
        reading = index_log(source, spec)
    log = reading.log

    model_file = _model_file(path, source, spec, log, arguments)
    config_file = _CONFIG_FILE.substitute(log=json.dumps(path.name, ensure_ascii=False))

    description = (
        f"{path} has {len(log.transition_rows):,} moves of {len(log.first_rows()):,} agents, with "
        f"{len(spec.states):,} states and {len(spec.actions):,} action(s)."
    )
    if "time" in titles:
        description += f" The agent is in the column {titles['agent']!r}, and the time in {titles['time']!r}."
    lines = [describe_reading(reading, spec, index_notes), *(f"Warning: {note}." for note in notes)]
    files = {"my_model.py": model_file.encode(), "experiment.toml": config_file.encode()}
    return files, "\n".join([description, *map(with_flag_names, lines)])


def _model_file(path: Path, source: SortedLog, spec: Spec, log: IndexedLog, arguments: dict[str, Any]) -> str:
    """Return the text of the model's file, which reads the log with the user's `arguments`."""
    if "action" not in source.table.roles:
        # With an idle action, the log can still be read once the user has added another.
        arguments = arguments | {"idle": spec.actions[0]}
    written_arguments = ["LOG", "columns=COLUMNS"]
    for name, value in arguments.items():
        if name != "columns":
            written_arguments.append(_bins_argument(value) if name == "bins" else f"{name}={value!r}")
    call = _python_literal("(", written_arguments, ")")

    bin_comments = [
        f"\n# The bins of the {key!r}: {'; '.join(describe_bins(edges))}."
        for key, edges in source.options.bins.items()
    ]
    return _MODEL_FILE.substitute(
        log=repr(path.name),
        columns=repr(source.options.columns),
        bins="".join(bin_comments),
        states=_python_literal("[", [repr(name) for name in spec.states], "]"),
        actions=_python_literal("[", [repr(name) for name in spec.actions], "]"),
        first=_counts_literal(log, log.first_rows(), spec.states),
        last=_counts_literal(log, log.last_rows(), spec.states),
        axes="" if spec.axes is None else f", axes={dict(spec.axes)!r}",
        options=textwrap.indent(call, 8 * " ").lstrip(),
    )


def _find_titles(path: Path, options: LogOptions) -> dict[str, str]:
    """Return the titles that the user has given, by role, with guesses for those of the agent and the time."""
    titles = dict(options.columns)
    if options.wide:  # Each row is an agent, and each of the wide columns is a time.
        return titles
    required = [options.title_of(key) for key in (*titles, *(options.named_axes or ["state"]))]
    sheet = Sheet(path, [dict.fromkeys(required)], _MISSING_COLUMN_ADVICE, optional=None)
    columns = by_folded_title(sheet.columns)
    if "state" in columns:
        require_known_axes(options, list(options.bins))
    try:
        return complete_roles(
            titles | {axis: options.title_of(axis) for axis in options.named_axes}, columns, path
        )
    except MissingColumnError:
        if folded(options.title_of("next_state")) not in columns:
            raise
        return titles  # Each row is a whole transition.


def _bins_argument(bins: Any) -> str:
    """Return `bins=[...]` as Python code for the drafted model file, with an infinite edge written as `np.inf`."""
    return "bins=" + re.sub(r"(?<=[-\[ ])inf(?=[,\]])", "np.inf", repr(bins))


def _counts_literal(log: IndexedLog, rows: Ints, states: tuple[str, ...]) -> str:
    counts = np.bincount(log.states[rows]).tolist()
    return _python_literal(
        "{", [f"{states[state]!r}: {count}" for state, count in enumerate(counts) if count], "}"
    )


def _python_literal(opening: str, items: list[str], closing: str) -> str:
    """Return the source code of a list, a dictionary or a call's arguments, wrapped if it is long."""
    one_line = ", ".join(items)
    if len(one_line) < _ONE_LINE_LIMIT:
        return opening + one_line + closing

    lines = [""]
    for item in items:
        if len(lines[-1]) + len(item) > _WRAPPED_LINE_LIMIT:
            lines.append("")
        lines[-1] += f"{item}, "
    indented_lines = [f"    {line}".rstrip() for line in lines]
    return "\n".join([opening, *indented_lines, closing])
