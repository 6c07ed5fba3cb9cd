"""Reads a log of agents as people keep it, and checks it against a model. `records/log.py` calls the two stages.

The first stage needs no model. Its result is a `SortedLog`, which the user's `Log` wraps:

- `options.py` checks the options. `table.py` finds the columns, which `columns.py` loads, as a `LogTable`.
- `ordering.py` sorts the rows. `times.py` reads their times, with `dates.py`, `periods.py`, `wide_times.py` and
  `clock_changes.py`. `stated_steps.py` or `step_length.py` counts the steps between them.

The second stage is `indexing.py`, whose result is a `Reading`. That holds the `IndexedLog` which the estimators
use and a fitted model keeps, and beside it what only the warnings need:

- `cells.py` and `bins.py` turn cells into a model's states and actions.
- `implied_rows.py` adds what the log leaves unsaid, and `forbidden.py` refuses what the model rules out.

`description.py` and `omissions.py` say what was used and what was left out. `column_roles.py` guesses the columns of
the agent and the time, for the commands.
"""
