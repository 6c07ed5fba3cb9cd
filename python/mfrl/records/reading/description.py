"""Says in words what was read from a log, and what was left out. This is what printing a `Log` shows.

No model is known at that point. So the log is put into the terms of the states and actions that it shows itself.

A *wait* is the time between two consecutive rows of an agent, and the *idle* action is the one that agents take in the
steps without a row.
"""

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.records.reading.bins import describe_bins
from mfrl.records.reading.indexing import Reading, SortedLog, index_log
from mfrl.records.reading.names import spec_shown_by
from mfrl.records.reading.omissions import describe_dropped_waits, describe_incomplete_rows
from mfrl.records.reading.ordering import NO_NEXT_ROW
from mfrl.support.checks import Ints
from mfrl.support.notes import silencing_warnings


def describe_log(source: SortedLog) -> str:
    """Return a few lines on the log. If it cannot be used as it is, the last line says why."""
    try:
        spec = spec_shown_by(source)
        with silencing_warnings() as notes:
            reading = index_log(source, spec)
    except ValueError as error:
        n_agents = np.count_nonzero(source.rows.waits == NO_NEXT_ROW)
        has_no_state = "state" not in source.table.roles
        reason = (
            "it has no column 'state', so the model's axes must be among its columns."
            if has_no_state
            else error
        )
        return (
            f"{_size(source)} They are of {_counted(n_agents, 'agent')}, and a step is {source.timing.step}.\n"
            f"Its transitions cannot be counted without a model: {reason}"
        )
    return describe_reading(reading, spec, notes)


def describe_reading(reading: Reading, spec: Spec, notes: list[str]) -> str:
    """Return a few lines on what is used of a log and what is left out. `notes` are the warnings from reading it."""
    omissions = [
        _describe_unpaired_rows(reading),
        describe_incomplete_rows(reading),
        describe_dropped_waits(reading, spec),
        *notes,
    ]
    sentences = [f"{text[0].upper()}{text[1:].rstrip('.')}." for text in omissions if text]
    return "\n".join([*_what_is_used(reading, spec), *(sentences or ["Nothing is left out."])])


def _size(source: SortedLog) -> str:
    origin = source.table.origin
    subject = "The log" if origin.path is None else origin.path.name
    if not source.options.wide:
        return f"{subject} has {_counted(len(origin.lines), 'row')}."
    n_times = len(source.table.roles["time"].values)
    return (
        f"{subject} has {_counted(len(origin.lines) // n_times, 'line')} with {_counted(n_times, 'time')} each, "
        f"which make {_counted(len(origin.lines), 'row')}."
    )


def _what_is_used(reading: Reading, spec: Spec) -> list[str]:
    source, log, rows = reading.source, reading.log, reading.rows
    options = source.options
    ends = _rows_in_transitions(reading)
    n_rows = len(np.unique(rows.sources[ends]))
    n_agents = len(np.unique(log.trajectories[ends]))
    lines = [
        f"{_size(source)} Of them, {_counted(n_rows, 'row')} of {_counted(n_agents, 'agent')} are used, and give "
        f"{_counted(len(log.transition_rows), 'transition')}.",
        f"A step is {source.timing.step}.",
    ]
    if source.timing.clock_changes:
        lines.append(f"The clock is taken to have changed on {', '.join(source.timing.clock_changes)}.")
    if source.table.has_no_agents:
        lines.append("It lacks a column of agents or of times, so each row counts as an agent of its own.")
    if log.waits is not None:
        waits = log.waits[log.transition_rows]
        lines.append(
            f"Of the transitions, {np.count_nonzero(waits > 1):,} took more than one step, and the longest took "
            f"{waits.max():,}."
        )
        if options.idle is None and "action" in source.table.roles:
            lines.append(
                "Those are used only if the model has no other action than the log's, or with idle=."
            )
    if options.holds_between_rows:
        lines.append(f"In {np.count_nonzero(rows.is_added):,} of them nothing changed, as there is no row.")
    elif "next_state" in source.table.roles and not rows.is_added.any():
        lines.append("The column next_state adds nothing to what each agent's next row says.")
    elif options.exits is not None or "next_state" in source.table.roles:
        causes = ["the column next_state"] if "next_state" in source.table.roles else []
        causes += [] if options.exits is None else [f"an exit to {options.exits!r}"]
        lines.append(
            f"{np.count_nonzero(rows.is_added):,} of them end without a row, by {' or '.join(causes)}."
        )
    if "action" not in source.table.roles:
        idle = "idle" if options.idle is None else repr(options.idle)
        lines.append(f"It has no column of actions, so every step counts as {idle}.")
    for key, edges in options.bins.items():
        ranges = ", ".join(f"{words} is {str(index)!r}" for index, words in enumerate(describe_bins(edges)))
        lines.append(f"The {key} is binned: {ranges}.")
    return lines + _describe_unseen_names(reading, spec)


def _describe_unpaired_rows(reading: Reading) -> str:
    is_real = ~reading.rows.is_added
    n_unpaired = np.count_nonzero(is_real) - np.count_nonzero(is_real[_rows_in_transitions(reading)])
    return f"left out {_counted(n_unpaired, 'row')} that no transition joins to another" if n_unpaired else ""


def _describe_unseen_names(reading: Reading, spec: Spec) -> list[str]:
    """Return a line for each name in the options that the log lacks, since it may be misspelt."""
    log = reading.log
    visits = log.visits()
    lines = [
        f"No row has the exact state {spec.states[state]!r}."
        for state in log.exact_states
        if not visits[state]
    ]
    if log.idle is not None and not (log.actions == log.idle).any():
        lines.append(f"No row has the idle action {spec.actions[log.idle]!r}.")
    return lines


def _rows_in_transitions(reading: Reading) -> Ints:
    return np.union1d(reading.log.transition_rows, reading.log.transition_rows + 1)


def _counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
