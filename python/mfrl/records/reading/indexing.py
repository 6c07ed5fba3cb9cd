"""Puts a log that has been read into the terms of a model, as an `IndexedLog`.

`index_log` goes through these stages:

1. Turn the cells into indices of the model's states and actions (`cells.py`).
2. Add the rows that the log implies, and leave out those with an empty cell (`implied_rows.py`).
3. Decide which *waits* are used. A wait is the number of steps between two consecutive rows of an agent. One step is
   always used. A longer wait is used if the *idle* action is known, which agents take in the steps without a row.
4. Refuse what the model forbids (`forbidden.py`).

An *episode* is one independent run of the whole population, and a *regime* is the state of a Markov common noise.
"""

from typing import NamedTuple

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.reading import implied_rows
from mfrl.records.reading.cells import (
    EMPTY,
    StateColumn,
    find_state_columns,
    index_names,
    look_up,
    look_up_option,
    look_up_states,
    states_named,
)
from mfrl.records.reading.columns import empty_cells
from mfrl.records.reading.forbidden import require_allowed_actions, require_staying
from mfrl.records.reading.implied_rows import Rows
from mfrl.records.reading.indexed_log import IndexedLog, ListColumn
from mfrl.records.reading.numbering import numbered
from mfrl.records.reading.options import LogOptions, require_known_axes
from mfrl.records.reading.ordering import NO_NEXT_ROW, SortedRows, Timing
from mfrl.records.reading.origin import Origin
from mfrl.records.reading.stated_steps import UNCOUNTED
from mfrl.records.reading.table import LogTable
from mfrl.support.checks import Bools, Ints
from mfrl.support.notes import warn
from mfrl.support.spellings import Names


class SortedLog(NamedTuple):
    """A log whose rows are sorted by agent and time, before its cells are matched with a model's states and actions."""

    table: LogTable
    options: LogOptions
    rows: SortedRows
    timing: Timing


class Reading(NamedTuple):
    """A log that has been matched with a model's states and actions, with a record of what was left out.

    Attributes:
        rows: the same rows as the log's, with their waits.
        is_dropped: for each of them, whether the wait after it is left out because of its length.
        n_incomplete: how many of the user's rows lack a cell that is needed.
        first_incomplete: a sentence on the first of those.
        obstacle: why longer waits cannot be used although the idle action is known, or "".
    """

    source: SortedLog
    log: IndexedLog
    rows: Rows
    is_dropped: Bools
    n_incomplete: int
    first_incomplete: str
    obstacle: str


class _IndexedOptions(NamedTuple):
    """The options `idle`, `exits` and `exact` in the terms of a model. The arrays have an item for each state."""

    idle: int | None
    exit_of_state: Ints | None
    is_exact: Bools


def index_log(source: SortedLog, spec: Spec, obstacle: str = "") -> Reading:
    """Return the log in the terms of the model that `spec` describes, or raise an error that names the row at fault.

    `obstacle` is the reason, if there is one, why the caller cannot use waits of more than one step.
    """
    table, options = source.table, source.options
    axes = [axis for axis, _ in spec.axes or ()]
    require_known_axes(options, axes)
    stated = _look_up_options(options, spec)
    state_columns = find_state_columns(table, options, axes)
    rows = _look_up_cells(source, spec, state_columns, stated.idle)
    if (rows.states == EMPTY).all():
        raise ValueError("the log has no row with all of: agent, time, state")

    # A model's only action is the idle one. But only an idle action that the user has stated fills empty cells.
    idle = 0 if len(spec.actions) == 1 else stated.idle
    uses_longer_waits = idle is not None and not obstacle
    if options.wide:  # An empty cell of a wide table is a row that is not there.
        rows = implied_rows.without_rows(rows, rows.states == EMPTY, idle)
    if "next_state" in table.roles:
        rows = _with_next_states(rows, source, spec, state_columns, idle if uses_longer_waits else None)
    if stated.exit_of_state is not None:
        rows = implied_rows.with_exits(rows, stated.exit_of_state, stated.is_exact)
    if options.holds_between_rows:
        rows = implied_rows.with_unchanged_steps(rows, idle)

    has_usable_length = rows.waits >= 1 if uses_longer_waits else rows.waits == 1
    lacking = {
        "state": rows.states == EMPTY,
        "regime": (rows.regimes == EMPTY) & ~rows.is_added,
        "action": (rows.actions == EMPTY) & has_usable_length & ~stated.is_exact[rows.states],
    }
    n_incomplete, first_incomplete = _count_incomplete_rows(source, rows, lacking)
    is_removed = lacking["state"] | lacking["regime"]
    if is_removed.all():
        raise ValueError(f"the log has no row with all that it needs. {first_incomplete}")
    rows = implied_rows.without_rows(rows, is_removed, idle)

    stays_for_good = stated.is_exact[rows.states] & (rows.waits != NO_NEXT_ROW)
    rows.waits[stays_for_good] = 1  # However long such a wait is, it says only that the agent stayed.
    is_dropped = (rows.waits == UNCOUNTED) | ((rows.waits > 1) & (not uses_longer_waits))
    is_used = (rows.waits >= 1) & ~is_dropped & (rows.actions != EMPTY)
    _require_transitions(rows, is_used, first_incomplete, obstacle)

    log = _assemble_log(source, rows, is_used, spec, stated._replace(idle=idle), state_columns)
    require_allowed_actions(log, spec)
    require_staying(log, spec, np.flatnonzero(stays_for_good))
    return Reading(
        source, log, rows, is_dropped, n_incomplete, first_incomplete, "" if idle is None else obstacle
    )


def _look_up_options(options: LogOptions, spec: Spec) -> _IndexedOptions:
    is_exact = np.zeros(len(spec.states), bool)
    for name in options.exact:
        is_exact[states_named("exact", name, spec)] = True
    return _IndexedOptions(
        idle=None if options.idle is None else look_up_option("idle", options.idle, spec.actions, "action"),
        exit_of_state=None if options.exits is None else states_named("exits", options.exits, spec),
        is_exact=is_exact,
    )


def _look_up_cells(
    source: SortedLog, spec: Spec, state_columns: dict[str, StateColumn], idle: int | None
) -> Rows:
    """Return the sorted rows with the indices of their states, actions and regimes."""
    table, options, sorted_rows = source.table, source.options, source.rows
    n_rows = len(table.origin.lines)
    states = look_up_states(state_columns, spec, table.origin)

    if "action" in table.roles:
        actions = look_up(table.roles["action"], Names(spec.actions), "action", table.origin)
        if idle is not None:
            actions[actions == EMPTY] = idle
    elif idle is not None or len(spec.actions) == 1:
        actions = np.full(n_rows, idle or 0)
    else:
        advice = f"; if nothing was done in any step, give read_log the action for that, as in idle={spec.actions[0]!r}"
        raise table.missing_column_error("action", advice)

    if spec.has_regimes:
        if "regime" not in table.roles:
            raise table.missing_column_error("regime")
        regimes = look_up(table.roles["regime"], index_names(spec.n_regimes), "regime", table.origin)
    elif "regime" in options.columns or "regime" in options.wide:
        raise ValueError("columns names a regime, but the model has none; give it a MarkovNoise")
    else:
        regimes = np.zeros(n_rows, np.int64)

    order = sorted_rows.rows
    return Rows(
        sources=order,
        trajectories=sorted_rows.trajectories,
        episodes=sorted_rows.episodes,
        steps=sorted_rows.steps,
        steps_left=sorted_rows.steps_left,
        waits=sorted_rows.waits.copy(),
        states=states[order],
        actions=actions[order],
        regimes=regimes[order],
        is_added=np.zeros(len(order), bool),
    )


def _with_next_states(
    rows: Rows, source: SortedLog, spec: Spec, state_columns: dict[str, StateColumn], idle: int | None
) -> Rows:
    if source.options.holds_between_rows:
        warn(
            'the column next_state is not used, as under rows="changes" it does not show when the change came'
        )
        return rows
    inner_edges = state_columns["state"].inner_edges if "state" in state_columns else None
    table = source.table
    try:
        next_states = look_up(
            table.roles["next_state"], Names(spec.states), "state", table.origin, inner_edges
        )
    except ValueError as error:
        if "next_state" in source.options.columns or table.has_no_agents:
            raise ValueError(f"in the column of next states, {error}") from None
        warn(f"the column next_state is not used, as it does not hold the model's states: {error}")
        return rows
    return implied_rows.with_next_states(rows, next_states[rows.sources], idle)


def _count_incomplete_rows(source: SortedLog, rows: Rows, lacking: dict[str, Bools]) -> tuple[int, str]:
    """Return how many of the user's rows lack a cell that is needed, and a sentence on the first of them.

    `lacking` says for some roles which of the `rows` lack that cell. Rows without an agent or a time are gone already.
    """
    table = source.table
    sources_by_role = {role: rows.sources[is_lacking] for role, is_lacking in lacking.items()}
    if len(source.rows.rows) < len(table.origin.lines):
        for role in table.roles.keys() & {"agent", "time", "episode"}:
            sources_by_role[role] = np.flatnonzero(empty_cells(table.roles[role]))
    incomplete = np.unique(np.concatenate(list(sources_by_role.values())))
    if not len(incomplete):
        return 0, ""
    first = table.origin.earliest(incomplete)
    role = min(role for role, sources in sources_by_role.items() if first in sources)
    sentence = f"The first is {table.origin.name(first)}, which has no {role}"
    if role == "action":
        sentence += ". If an empty action means that nothing was done, give read_log that action as idle="
    return len(incomplete), sentence


def _require_transitions(rows: Rows, is_used: Bools, first_incomplete: str, obstacle: str) -> None:
    if is_used.any():
        return
    if first_incomplete:
        raise ValueError(f"the log shows no move, for each needs a cell that is empty. {first_incomplete}")
    if (rows.waits == NO_NEXT_ROW).all():
        raise ValueError("the log has no agent with two rows, so it shows no move")
    advice = obstacle or "Give read_log the action of the steps without a row as idle=, or a longer step="
    raise ValueError(f"the log shows no move of one step, and its longer waits cannot be used. {advice}")


def _assemble_log(
    source: SortedLog,
    rows: Rows,
    is_used: Bools,
    spec: Spec,
    options: _IndexedOptions,
    state_columns: dict[str, StateColumn],
) -> IndexedLog:
    origin = source.table.origin.select(rows.sources)
    moments, first_rows = numbered(rows.episodes, rows.steps)
    following = np.roll(rows.states, -1)
    # The distinct pairs of a state and the agent's next one. A last row counts as staying.
    following = np.where(rows.waits == NO_NEXT_ROW, rows.states, following)
    _, examples = numbered(rows.states, following)
    examples = examples[rows.states[examples] != following[examples]]
    seen_changes = rows.states[examples], following[examples]

    exit_states = np.unique([] if options.exit_of_state is None else options.exit_of_state).astype(np.int64)
    is_final = options.is_exact.copy()
    is_final[np.setdiff1d(exit_states, seen_changes[0])] = (
        True  # An exit is final unless some agent came back from it.
    )
    has_longer_waits = (rows.waits[is_used] > 1).any()
    return IndexedLog(
        shape=spec.kernel_shape,
        origin=origin,
        trajectories=rows.trajectories,
        moments=moments,
        states=rows.states,
        actions=rows.actions,
        transition_rows=np.flatnonzero(is_used),
        episodes=rows.episodes[first_rows],
        steps=rows.steps[first_rows],
        regimes=_regimes_of_moments(rows.regimes, moments, origin),
        allowed=spec.mask,
        waits=rows.waits if has_longer_waits else None,
        idle=options.idle,
        exact_states=tuple(np.flatnonzero(options.is_exact).tolist()),
        final_states=tuple(np.flatnonzero(is_final).tolist()),
        seen_changes=seen_changes,
        list_columns={key: ListColumn(each.titles, each.inner_edges) for key, each in state_columns.items()},
        is_wide=bool(source.options.wide),
        agent_title=source.options.title_of("agent"),
        exit_state=int(exit_states[0]) if len(exit_states) == 1 else None,
    )


def _regimes_of_moments(row_regimes: Ints, moments: Ints, origin: Origin) -> Ints:
    """Return the regime at each moment, on which its rows must agree. Where none shows it, the latest one holds."""
    n_moments = int(moments.max()) + 1
    if not (row_regimes > 0).any():
        return np.zeros(n_moments, np.int64)
    known_rows = np.flatnonzero(row_regimes != EMPTY)
    first_rows = np.full(n_moments, len(moments))
    np.minimum.at(first_rows, moments[known_rows], known_rows)
    disagrees = row_regimes[known_rows] != row_regimes[first_rows[moments[known_rows]]]
    if disagrees.any():
        row = int(known_rows[disagrees.argmax()])
        fault = f"its regime is not that of {origin.name(first_rows[moments[row]])}, at the same time"
        raise origin.error(row, f"{fault}. Agents under different noise belong in different episodes")
    is_shown = first_rows < len(moments)
    latest_shown = np.maximum.accumulate(np.where(is_shown, np.arange(n_moments), is_shown.argmax()))
    return np.asarray(row_regimes[first_rows[latest_shown]])
