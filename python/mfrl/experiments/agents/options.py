"""Reads the options `--spent` and `--absent` of `mfrl assign`, and computes the next step's `--spent`.

`mfrl assign` gives an action to each agent in a list, for one time step. The policy may need two facts that the list
does not show:

- `--spent [STOCK=]AMOUNT` is what earlier steps have used of a *stock*. A stock is a budget for the whole horizon, such
  as a supply of vaccine. Amounts are *per head*: divided by the number of all agents, present or absent.
- `--absent STATE=COUNT` counts agents who are not in the list. They are part of the population's law, but get no action
  and use no budget.

Throughout, `spec` describes the problem: the names of its states and actions, and its budgets.
"""

import re
import shlex
from collections.abc import Sequence
from decimal import ROUND_CEILING, Context, Decimal, localcontext

import numpy as np

from mfrl.experiments.config.source import COMMA_HINT, InputError
from mfrl.problems.spec import Spec
from mfrl.support.checks import MOST_AGENTS, Ints
from mfrl.support.spellings import Names, readings

# An amount must be below this, so that it converts to a finite float.
_MAX_AMOUNT = 1e300

# The significant digits with which a stock's use is summed, and with which the total is printed.
_SUM_DIGITS = 40
_PRINTED_DIGITS = 16

# An amount counts as more than a stock's limit only if it exceeds it by this fraction, since totals are rounded up.
_OVERSPENT_TOLERANCE = 1e-9

# Matches and captures one entry of "away=45,broken=2". A state's name may contain a comma, so only a comma after a
# count separates entries. The second alternative captures text without "=", which is then refused.
_ABSENT_ENTRY = r"([^=]*=[^,]*|[^=]+)(?:,\s*|$)"


def read_spent(options: Sequence[str], spec: Spec, step: int) -> dict[str, Decimal]:
    """Return the amount that is spent of each stock, by name and in the model's order, from the `--spent` options.

    At step 0 a stock without an option has 0. At any later step, every stock needs one.
    """
    budgets = spec.budgets
    # `budgets.stocks` has the indices of those budgets that are stocks.
    stocks = Names([] if budgets is None else [budgets.names[index] for index in budgets.stocks])
    example = _format_spent_options(dict.fromkeys(stocks.names, "AMOUNT"))

    spent: dict[str, Decimal] = {}
    for option in options:
        typed_name, _, typed_amount = option.rpartition("=")
        name = _find_stock(option, typed_name, stocks, example)
        if name in spent:
            raise InputError(f"--spent {option}: {name!r} is given twice; give its total once")
        spent[name] = _parse_amount(option, typed_amount)

    missing = [name for name in stocks.names if name not in spent]
    if step > 0 and missing:
        raise InputError(
            f"--spent is needed after step 0: give what all earlier steps have used of {missing[0]!r}, per head, as "
            f"in {example}. The last step's closing line has it"
        )
    return {name: spent.get(name, Decimal(0)) for name in stocks.names}


def _find_stock(option: str, typed_name: str, stocks: Names, example: str) -> str:
    """Return the name of the stock that a `--spent` option means. The only stock of a model need not be named."""
    if not stocks.names:
        raise InputError(f"--spent {option}: the model has no stock; leave it out")
    if not typed_name:
        if len(stocks.names) > 1:
            raise InputError(f"--spent {option}: the model has several stocks, so write {example}")
        return stocks.names[0]
    position = stocks.find(typed_name)
    if position is None:
        raise InputError(f"--spent {option}: {stocks.complaint(typed_name, 'stock')}")
    return stocks.names[position]


def _parse_amount(option: str, text: str) -> Decimal:
    """Return the amount in a `--spent` option. A comma is refused, since 1,000 could mean one or a thousand."""
    requirement = f"--spent {option}: it must be a number of at least 0, per head."
    if "," in text:
        raise InputError(f"{requirement} {COMMA_HINT}")
    amount = readings(text).get(".")  # The number that the text is if "." is its decimal mark.
    if amount is None or not 0 <= amount < _MAX_AMOUNT:
        raise InputError(requirement)
    return amount


def overspending_warnings(spent: dict[str, Decimal], spec: Spec) -> list[str]:
    """Return a warning for each amount above its stock's limit. It is most likely a total, and not per head."""
    assert spec.budgets is not None
    warnings = []
    for (name, amount), index in zip(spent.items(), spec.budgets.stocks, strict=True):
        limit = float(spec.budgets.given[index].limit)
        if float(amount) > (1 + _OVERSPENT_TOLERANCE) * limit:
            warnings.append(
                f"--spent {float(amount):g} is more than all {limit:g} of {name!r}, so none is given out. It is "
                "per head: divide a total by the number of agents"
            )
    return warnings


def next_spent_options(
    spent: dict[str, Decimal], spec: Spec, action_counts: Ints, population_size: int
) -> str:
    """Return the `--spent` options to pass at the next step, once the listed agents have taken these actions.

    `action_counts` [S, A] counts those agents by state and action, and `population_size` counts the absent agents too.
    The arithmetic is decimal and rounds up, so that a user who copies the totals from step to step never overspends.
    """
    assert spec.budgets is not None
    totals = {}
    is_taken = action_counts > 0
    for (name, spent_before), index in zip(spent.items(), spec.budgets.stocks, strict=True):
        usages = np.broadcast_to(spec.budgets.given[index].usage, spec.kernel_shape)[is_taken]
        with localcontext(Context(_SUM_DIGITS, ROUND_CEILING)):
            used = Decimal(0)
            for usage, count in zip(usages.tolist(), action_counts[is_taken].tolist(), strict=True):
                used += Decimal(str(usage)) * count  # Through str, 0.1 is exactly one tenth.
            total = spent_before + used / max(population_size, 1)
            rounded_total = Context(_PRINTED_DIGITS, ROUND_CEILING).normalize(total)
            totals[name] = f"{rounded_total:f}"
    return _format_spent_options(totals)


def _format_spent_options(amounts: dict[str, str]) -> str:
    """Return a `--spent` option for each stock, ready to paste into a shell. A single stock is not named."""
    options = []
    for name, amount in amounts.items():
        argument = shlex.quote(f"{name}={amount}") if len(amounts) > 1 else amount
        options.append(f"--spent {argument}")
    return " ".join(options)


def read_absent(options: Sequence[str], spec: Spec) -> dict[str, int]:
    """Return the number of absent agents by the name of their state, from the `--absent` options."""
    states = Names(spec.states)
    counts: dict[str, int] = {}
    for option in options:
        for entry in _split_absent_option(option, states):
            typed_name, equals_sign, count = entry.rpartition("=")
            is_plain_count = re.fullmatch(r"\s*[0-9]{1,18}\s*", count)
            if not equals_sign or not is_plain_count or int(count) > MOST_AGENTS:
                example = shlex.quote(f"{spec.states[0]}=45")
                raise InputError(
                    f"--absent {option}: write STATE=COUNT with a whole number in plain digits, as in "
                    f"--absent {example}"
                )
            position = states.find(typed_name)
            if position is None:
                raise InputError(f"--absent {option}: {states.complaint(typed_name, 'state')}")
            name = spec.states[position]
            if name in counts:
                raise InputError(f"--absent {option}: {name!r} is given twice; give its total once")
            counts[name] = int(count)
    return counts


def _split_absent_option(option: str, states: Names) -> list[str]:
    """Return the STATE=COUNT entries of one `--absent` option."""
    before_last_equals_sign = option.rpartition("=")[0]
    if states.find(before_last_equals_sign) is not None:  # It is one entry, whatever characters the name has.
        return [option]
    entries: list[str] = re.findall(_ABSENT_ENTRY, option)
    return entries if entries else [""]  # The caller refuses an empty entry.
