"""Runs the models in which every triple of option values occurs, and then those with stored costs.

It prints each fault with its model's number, and then the counts.
"""

import argparse
import re
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

from combinations import stored
from combinations.cases import Case
from combinations.checks import CHECKS, Trial, run_check
from combinations.options import covering_array, describe

OUTCOMES = ("answered", "refused", "wrong", "crashed")


def judge(label, function, *arguments):
    """Call a check, print a fault if there is one, and return the outcome."""
    try:
        return function(*arguments)
    except Exception as error:
        outcome = "wrong" if isinstance(error, AssertionError) else "crashed"
        frame = traceback.extract_tb(error.__traceback__)[-1]
        message = " ".join(str(error).split())[:300]
        print(
            f"{label} {outcome} at {Path(frame.filename).name}:{frame.lineno}: {error.__class__.__name__}: {message}"
        )
        return outcome


def run_mixes(strength, numbers, check_names):
    """Run checks on mixes of a covering array, print the counts, and return the number of models with a fault."""
    mixes = covering_array(strength)
    counts, seconds, faulty = Counter(), Counter(), 0
    numbers = numbers or range(len(mixes))
    for number in numbers:
        trial, outcomes = Trial(Case(mixes[number], number)), []
        for name in check_names:
            began = time.process_time()
            outcomes.append(judge(f"model {number}, {name}:", run_check, name, trial))
            counts[name, outcomes[-1]] += 1
            seconds[name] += time.process_time() - began
        if {"wrong", "crashed"} & set(outcomes):
            print(f"    model {number} has {describe(trial.mix)}", flush=True)
            faulty += 1
    print(f"\n{'':16}", *(f"{outcome:>9}" for outcome in OUTCOMES), "    CPU s")
    for name in check_names:
        print(f"{name:16}", *(f"{counts[name, outcome]:9}" for outcome in OUTCOMES), f"{seconds[name]:9.0f}")
    print(f"{faulty} of {len(numbers)} models have a fault\n", flush=True)
    return faulty


def run_stored(numbers):
    """Compare `solve` at full effort with the stored costs, and return the number of models where it is worse."""
    entries, worse = stored.read_entries(), 0
    numbers = numbers or range(len(entries))

    def compare(number):
        print(f"stored model {number}: {stored.compare(entries[number])}", flush=True)
        return "answered"

    for number in numbers:
        worse += judge(f"stored model {number}:", compare, number) != "answered"
    print(f"{worse} of {len(numbers)} models do worse than their stored cost")
    return worse


def main():
    parser = argparse.ArgumentParser("python -m combinations", description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=["pairs", "triples", "stored"], help="runs this part alone"
    )
    parser.add_argument("numbers", nargs="*", type=int, help="the models to repeat; by default all")
    parser.add_argument("--checks", default="", help="a regular expression for their names")
    parser.add_argument("--record", metavar="COMMIT", help="adds the present costs to the stored ones")
    options = parser.parse_args()
    if options.record:
        stored.record(options.record)
        return 0
    check_names = [name for name in CHECKS if re.search(options.checks, name)]
    faults = 0
    if options.part != "stored":
        faults += run_mixes(2 if options.part == "pairs" else 3, options.numbers, check_names)
    if options.part in (None, "stored"):
        faults += run_stored(options.numbers)
    return int(faults > 0)


sys.exit(main())
