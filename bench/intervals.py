"""How often the 90% intervals that a report leads with hold the true cost and the true saving.

python bench/intervals.py [LOGS [FIRST [KEEPING ...]]] tries so many logs, from the seed FIRST, for each way of keeping
them: "regular", "fixed rule", "uneven", "exits", "seasons" and "large and thin".
"""

import sys
from pathlib import Path

import numpy as np

from mfrl.support.notes import collecting_warnings

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from logged_models import KEEPINGS, LARGE_AND_THIN, trial


def line(name, trials):
    low, mean, high = (
        np.array([getattr(each.found, part) for each in trials]) for part in ("low", "mean", "high")
    )
    truth = np.array([each.truth for each in trials])
    logged = [
        abs(each.found.logged.mean - each.logged) <= 1.645 * each.found.logged.stderr for each in trials
    ]
    lowest, highest = (
        np.array([getattr(each.found.saving, end) for each in trials]) for end in ("low", "high")
    )
    saving = np.array([each.logged for each in trials]) - truth
    rounding = 1e-9 * truth  # Where the policies are the logged one, the saving and its interval are all 0.
    shares = {
        "held": np.mean((low <= truth) & (truth <= high)),
        "truth above": np.mean(truth > high),
        "median width": np.median((high - low) / truth),
        "median error": np.median(mean / truth - 1),
        "the fit's own": np.median([each.promise / each.chosen - 1 for each in trials]),
        "cautious": np.mean([each.is_cautious for each in trials]),
        "logged held": np.mean(logged),
        "saving held": np.mean((lowest - rounding <= saving) & (saving <= highest + rounding)),
        "saving overstated": np.mean(saving < lowest - rounding),
        "its median width": np.median((highest - lowest) / truth),
        "of no width": np.mean(highest - lowest <= rounding),
    }
    print(
        f"{name:>10} {len(trials):4} logs:", ", ".join(f"{key} {value:6.1%}" for key, value in shares.items())
    )


def main(count=300, first=0, *keepings):
    for keeping in keepings or (*KEEPINGS, LARGE_AND_THIN):
        print(f"{keeping}:", flush=True)
        with collecting_warnings(UserWarning):
            trials = [trial(seed, keeping=keeping) for seed in range(int(first), int(first) + int(count))]
        for key in ("kind", "rows"):
            for value in sorted({getattr(each, key) for each in trials}):
                line(value, [each for each in trials if getattr(each, key) == value])
        line("all", trials)


if __name__ == "__main__":
    main(*sys.argv[1:])
