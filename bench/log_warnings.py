"""How often a clean log gets a warning of how it was kept: python bench/log_warnings.py [LOGS].

The logs come from the kinds of model in `tests/logged_models.py`. One in which some state does not occur is not clean,
and is passed over.
"""

import itertools
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import mfrl
from mfrl.support.notes import collecting_warnings

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from logged_models import KINDS, visits

SIZES = ((30, 15), (100, 30), (500, 24), (3000, 10), (10, 300))


def warnings_for(seed, keeping):
    """The warnings of `fit` on one log, or None if it is not clean."""
    rng = np.random.default_rng(seed)
    moves, cost = KINDS[seed % len(KINDS)](rng)
    (size, actions), (agents, steps) = cost.shape, SIZES[seed // len(KINDS) % len(SIZES)]
    habit = rng.dirichlet(np.full(actions, 3), size)
    longest_waits = rng.integers(2, 5, size) if keeping == "uneven" else None
    log = pd.DataFrame(visits(moves, habit, np.full(size, 1 / size), agents, steps, rng, longest_waits))
    if keeping == "staggered":
        log = log[log.time < rng.integers(3, steps + 1, agents)[log.agent]]
        log = log.assign(time=log.time + rng.integers(steps, size=agents)[log.agent])
    if log.state.nunique() < size:
        return None
    with collecting_warnings(UserWarning) as notes:
        model = mfrl.FiniteModel(size, actions, None, 0, discount=0.9)
        mfrl.fit(model, mfrl.read_log(log, idle=0) if keeping == "uneven" else log)
    return notes


def main(count=300):
    for keeping in ("regular", "staggered", "uneven"):
        all_notes = (warnings_for(seed, keeping) for seed in itertools.count())
        notes = list(itertools.islice((each for each in all_notes if each is not None), count))
        beginnings = Counter(" ".join(note.split()[:4]) for each in notes for note in each)
        print(f"{keeping}: {sum(map(bool, notes))} of {count} logs got a warning.", dict(beginnings))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
