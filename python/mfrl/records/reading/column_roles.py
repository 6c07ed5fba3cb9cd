"""Guesses which columns of a log hold the time and the agent, for `mfrl init --log` and for `assign`.

A *log* is a CSV file with a row for each agent at each time. Each column that mfrl reads has a *role*: "state",
"action", "time", "agent", or "episode" if the log covers several runs. A user may name a role's column with
`--column ROLE=TITLE`. Otherwise the time is recognised by its title, and the agent by its values. Where there is more
than one plausible guess, the user is asked to choose.

Titles are compared after `folded`, which removes case, stray spaces and quotes. A `Column` stores each distinct text
once: row i holds `column.values[column.codes[i]]`.
"""

import re
from pathlib import Path

import numpy as np

from mfrl.records.reading.numbering import numbered
from mfrl.support.errors import MissingColumnError
from mfrl.support.sheets import Column
from mfrl.support.spellings import folded, readings

# Titles that suggest the time. The first of them that the log has is taken.
TIME_TITLES = ("time", "date", "day", "week", "month", "quarter", "period", "step", "t", "timestamp", "year")
# Failing those, a title is taken if it is the only one with such a word, as "visit date" and "years" have.
_TIME_WORD = re.compile(
    r"(?<![a-z])(?:time|timestamp|date|hour|day|week|month|quarter|period|year)s?(?![a-z])"
)
# Units within which a smaller one may start again, as months do in each year. They go from small to large.
_CALENDAR_UNITS = ("week", "month", "quarter", "year")
_MIN_ROWS_PER_AGENT = 2  # On average. It takes two rows to show a transition.
# Agent and time must tell over this share of the rows apart. A few may be duplicates.
_MIN_DISTINCT_SHARE = 0.99


def complete_roles(known_titles: dict[str, str], columns: dict[str, Column], path: Path) -> dict[str, str]:
    """Return the title of each role's column, with guesses for the roles that `known_titles` lacks.

    `columns` has all of the log's columns, by their folded titles. `path` is only for messages.

    Raises:
        ValueError: if the time or the agent cannot be found, or is ambiguous.
    """
    used_titles = {folded(title) for title in known_titles.values()}
    used_titles |= {"state", "action", "next_state"}
    unused_titles = [title for title in columns if title not in used_titles]
    titles: dict[str, str] = {role: role for role in ("agent", "episode") if role in unused_titles}
    titles.update(known_titles)

    if "time" not in titles:
        time_title = _guess_time(unused_titles, columns, path)
        if time_title is None:
            raise _missing_column_error("time", unused_titles, path)
        titles["time"] = time_title
    if "agent" not in titles:
        when = [columns[folded(titles[role])] for role in ("time", "episode") if role in titles]
        unused_titles = [title for title in unused_titles if title != titles["time"]]
        agent_title = _guess_agent(unused_titles, columns, when, path)
        if agent_title is None:
            raise _missing_column_error("agent", unused_titles, path)
        titles["agent"] = agent_title
    return titles


def _guess_time(unused_titles: list[str], columns: dict[str, Column], path: Path) -> str | None:
    """Return the title that suggests the time, or None. Raise an error if the time is spread over two columns."""
    candidates = [title for title in TIME_TITLES if title in unused_titles]
    if not candidates:
        with_a_word = [title for title in unused_titles if _TIME_WORD.search(title)]
        return with_a_word[0] if len(with_a_word) == 1 else None
    time_title, *other_candidates = candidates
    larger_units = [
        unit
        for unit in _CALENDAR_UNITS
        if unit in other_candidates and _starts_again(columns[time_title], columns[unit])
    ]
    if larger_units:
        raise ValueError(
            f"{path} has the time in two columns, {time_title!r} and {larger_units[-1]!r}. Join them in one, as "
            f"2024-01 or 2024-01-05; or if one alone is the time, name it, as in --column time={time_title}"
        )
    return time_title


def _starts_again(small_unit: Column, large_unit: Column) -> bool:
    """Return whether the numbers of `small_unit` start again within `large_unit`, as months do in each year.

    They do if sorting the rows by (small, large) gives another order than sorting them by (large, small).
    """
    # One row for each distinct pair of values.
    _, distinct_rows = numbered(small_unit.codes, large_unit.codes)
    times = []
    for row in distinct_rows:
        # Each is the cell's number, read with a decimal point, or None if it is no number.
        small = readings(small_unit.values[small_unit.codes[row]]).get(".")
        large = readings(large_unit.values[large_unit.codes[row]]).get(".")
        if small is not None and large is not None:
            times.append((small, large))
    return sorted(times) != sorted(times, key=lambda time: (time[1], time[0]))


def _guess_agent(
    unused_titles: list[str], columns: dict[str, Column], when: list[Column], path: Path
) -> str | None:
    """Return the title of the column that identifies the agents, or None. Raise an error if two columns could.

    `when` has the column of the time, and that of the episode if there is one.
    """
    candidates = [
        title
        for title in unused_titles
        if title not in (*TIME_TITLES, "episode") and _could_be_agent(columns[title], when)
    ]
    if not candidates:
        return None
    agent_title, *other_candidates = candidates
    for title in other_candidates:
        # Two columns that group the rows alike, such as an agent's number and its name, are equally good.
        if not np.array_equal(columns[agent_title].codes, columns[title].codes):
            raise ValueError(
                f"in {path}, either {agent_title!r} or {title!r} could be the agent; "
                f"name it, as in --column agent={title}"
            )
    return agent_title


def _could_be_agent(column: Column, when: list[Column]) -> bool:
    """Return whether the column's values recur over the log, but hardly ever twice at the same time."""
    n_rows = len(column.codes)
    if len(column.values) > n_rows / _MIN_ROWS_PER_AGENT:
        return False
    _, distinct_rows = numbered(column.codes, *(time_column.codes for time_column in when))
    return len(distinct_rows) > _MIN_DISTINCT_SHARE * n_rows


def _missing_column_error(role: str, unused_titles: list[str], path: Path) -> ValueError:
    return MissingColumnError(
        f"{path} has no column {role!r}; name it, as in --column {role}=TITLE. "
        f"Its other columns are: {', '.join(unused_titles) or 'none'}"
    )
