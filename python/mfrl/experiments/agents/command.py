"""Carries out `mfrl assign`: reads a CSV list of agents, and writes it again with an action for each agent.

A mean field policy only says which share of the agents in each state should take each action. This command applies it
to real individuals, for one time step. It loads a saved policy and reads each agent's state. An `Assignment` then
evaluates the policy at the agents' law, rounds the shares to whole agents within the budgets, and decides which agents
of a state get which action.
"""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfrl.decisions.assign import absent_counts
from mfrl.decisions.assignment import Agents, Assignment
from mfrl.decisions.log_columns import LogColumns
from mfrl.decisions.ranking import rank_agents
from mfrl.decisions.roster import RosterReader
from mfrl.experiments.agents.options import next_spent_options, overspending_warnings, read_absent, read_spent
from mfrl.experiments.agents.policy_choice import (
    assumption_warnings,
    exceeded_cap_warnings,
    find_solution,
    folder_of,
    log_data_of,
)
from mfrl.experiments.agents.run_model import RunModel
from mfrl.experiments.config.source import InputError
from mfrl.records.log_warnings import list_names
from mfrl.support.checks import Ints
from mfrl.support.files import write_file
from mfrl.support.notes import collecting_warnings, warn
from mfrl.support.seeds import stream
from mfrl.support.sheets import Column

# The value of --out that sends the result to standard output.
_STANDARD_OUTPUT = Path("-")


@dataclass(frozen=True)
class AssignOptions:
    """The options of `mfrl assign`.

    Attributes:
        step: The present time step, from 0.
        regime: The present state of the model's Markov common noise, from 0. None is the one in which it starts.
        solver: The label of the solver whose policy to use. None picks the best one.
        column: The title of the column with the agents' states. None looks for it.
        encoding: The CSV file's encoding. None detects it.
        seed: Decides which agents of a state get which action.
        overwrite: Whether the output may replace an existing file.
        spent: The text of each `--spent` option: what earlier steps have used, per agent, of a *stock*, which is a
            budget for the whole horizon.
        absent: The text of each `--absent` option: the numbers of agents who are not in the list, by state.
        explain: Whether to add the columns "benefit" and "rank".
        priority: The title of the column whose numbers break ties within a state, or None.
    """

    step: int
    regime: int | None
    solver: str | None
    column: str | None
    encoding: str | None
    seed: int
    overwrite: bool
    spent: Sequence[str]
    absent: Sequence[str]
    explain: bool
    priority: str | None


def assign_file(
    run: Path, agents_path: Path, out: Path | None, options: AssignOptions
) -> tuple[str, list[str]]:
    """Write the list of agents with a further column "action". Return a message on what was done, and the warnings.

    Args:
        run: A finished run's folder, or the file of a saved solution.
        agents_path: The CSV file, with a row for each agent.
        out: Where to write. "-" is standard output, and None is a new file beside the list.
        options: The command's other options.
    """
    # Which policy is best depends on the number of agents, but reading the agents needs the names of the states. All
    # policies of a run have the same names, so take them from the one that would be chosen for a single agent.
    any_solution, _ = find_solution(run, options.solver, n_agents=1)
    spec = any_solution.policy.spec
    spent = read_spent(options.spent, spec, options.step)
    absent = read_absent(options.absent, spec)
    spent_amounts = [float(amount) for amount in spent.values()] if spent else None

    folder = folder_of(run)
    log_data = log_data_of(folder)
    in_log = LogColumns(log_data)
    run_model = RunModel(folder, spec)
    try:
        with collecting_warnings(UserWarning) as notes:
            reader = RosterReader(spec, in_log, options.column, options.priority)
            roster, sheet = reader.read_file(agents_path, options.encoding)
            agents = Agents(roster.states, absent_counts(absent, spec.states), roster.priority, roster.hidden)
            population_size = agents.population_size
            solution, solution_path = find_solution(run, options.solver, population_size)
            assignment = Assignment(
                solution.policy.spec,
                solution.policy,
                agents,
                lambda: run_model.model,
                t=options.step,
                regime=options.regime,
                seed=stream(options.seed, options.step),  # Each step has random numbers of its own.
                spent=spent_amounts,
            )
            lottery_sizes = assignment.lottery_sizes()
            content = sheet.with_columns(_new_columns(assignment, run_model, options))
    except ValueError as error:
        raise InputError(_with_option_names(str(error))) from None

    actions = assignment.actions
    message = _describe_assignment(spec.actions, actions, population_size, solution_path, options.step)
    if in_log.are_wide_or_binned:
        message += f" Their states are from {' and '.join(map(repr, roster.titles))}."
    message += _describe_lottery(lottery_sizes, spec.states, options.priority, roster.hidden is None)
    if out == _STANDARD_OUTPUT:
        sys.stdout.buffer.write(content)
    else:
        output_path = _choose_output_path(agents_path, out, options.overwrite)
        write_file(output_path, content)
        message += f" Wrote {output_path}"

    warnings = [f"{solution_path.name}: {note}" for note in solution.notes]
    warnings += notes
    warnings += assumption_warnings(
        log_data, solution_path, [spec.actions[action] for action in np.unique(actions)]
    )
    if options.explain and log_data.get("unseen_pairs"):
        warnings.append(
            "the log never tried some actions in some states, and any benefit that rests on those is a guess"
        )
    warnings += exceeded_cap_warnings(run, solution_path, population_size)
    if spent:
        next_options = next_spent_options(spent, spec, assignment.action_counts, population_size)
        message += f"\nSpent after this step, per head: {next_options}"
        warnings += overspending_warnings(spent, spec)
    return message, warnings


def _new_columns(assignment: Assignment, run_model: RunModel, options: AssignOptions) -> dict[str, Column]:
    """Return the columns to add to the list, by their titles."""
    columns = {"action": Column(assignment.spec.actions, assignment.actions)}
    rows = np.arange(len(assignment.actions))
    if not options.explain:
        if options.priority is not None and run_model.obstacle:
            warn(
                "a higher priority gets the action that uses more of the budgets, or else the later one. Their "
                f"benefits are unknown without the model: {run_model.obstacle}"
            )
        return columns
    if len(rows) == 0:
        return columns | {"benefit": Column([], rows), "rank": Column([], rows)}
    if assignment.explanation is None:
        raise InputError(f"--explain needs the run's model: {run_model.obstacle}")
    ranking = rank_agents(assignment, assignment.explanation)
    benefits, benefit_codes = np.unique(ranking.benefits, return_inverse=True)
    return columns | {
        "benefit": Column(benefits.tolist(), benefit_codes),
        "rank": Column(ranking.ranks.tolist(), rows),
    }


def _describe_lottery(sizes: Ints, states: Sequence[str], priority: str | None, names_states: bool) -> str:
    """Say among how many agents chance has decided, given their number in each state. It is empty if there are none."""
    if not sizes.any():
        return ""
    sentence = f" A lottery decided among {sizes.sum():,} agents"
    if names_states:
        sentence += f" in {list_names([repr(states[state]) for state in np.flatnonzero(sizes).tolist()])}"
    if priority is None:
        return f"{sentence}; --priority COLUMN can decide instead."
    return f"{sentence}, whom {priority!r} does not settle."


def _with_option_names(message: str) -> str:
    """Return an error message that starts with the library's argument `t` or `regime`, with the option in its place."""
    message = re.sub(r"^regime ", "--regime ", message)
    return re.sub(r"^t ", "--step ", message)


def _describe_assignment(
    action_names: Sequence[str], actions: Ints, population_size: int, solution_path: Path, step: int
) -> str:
    """Return a sentence that says how many agents get each action, and by which policy."""
    agents = f"{len(actions):,} agents"
    if population_size > len(actions):
        agents += f" of {population_size:,}"
    # The counts end at the last action that some agent takes, so there may be fewer of them than names.
    counts = zip(action_names, np.bincount(actions), strict=False)
    counts_text = ", ".join(
        f"{count:,} get{'s' if count == 1 else ''} {name!r}" for name, count in counts if count > 0
    )
    return f"Assigned actions to {agents}, by {solution_path.name} at step {step}: {counts_text or 'none'}."


def _choose_output_path(agents_path: Path, out: Path | None, overwrite: bool) -> Path:
    """Return `out` if it may be written. For None, return the first free one of LIST-actions, LIST-actions-2, ..."""
    if out is None:
        path = agents_path.with_name(f"{agents_path.stem}-actions{agents_path.suffix}")
        number = 1
        while path.exists():
            number += 1
            path = agents_path.with_name(f"{agents_path.stem}-actions-{number}{agents_path.suffix}")
        return path
    if out.exists() and out.samefile(agents_path):
        raise InputError(f"--out {out} is the list of agents itself, which is never overwritten")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already; pass --overwrite to replace it")
    return out
