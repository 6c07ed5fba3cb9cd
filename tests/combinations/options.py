"""The options of a model, and short lists of mixes in which every pair or triple of their values occurs."""

import functools
import itertools
import random

# The first value of each option is its plainest.
OPTIONS = {
    "noise": ("none", "iid", "gaussian", "regimes", "random first regime"),
    "objective": ("horizon", "discounted", "average"),
    "transition": ("array", "of the noise", "of the law"),
    "layout": ("dense", "successors", "sparse"),
    "cost": ("array", "smooth", "kinked"),
    "terminal_cost": ("none", "array", "function"),
    "budget": ("none", "each step", "exact", "by step", "stock"),
    "cap": (False, True),
    "interaction": ("states", "joint"),
    "observed": (False, True),
    "allowed": (False, True),
    "time_dependent": (False, True),
    "batched": (True, False),
    "convex": (False, True),
    "starts": (1, 3, 20),
    "n_agents": (None, 6, 300),
    "fitted": (False, True),
    "states": (3, 2, 13),
}
PLAINEST = {name: values[0] for name, values in OPTIONS.items()}
# These make every call slow, so a mix takes them only where they add clearly more than another value.
SLOW = {("batched", False), ("objective", "average"), ("layout", "sparse"), ("starts", 20), ("states", 13)}


def is_valid(mix):
    """Return whether the manual allows this mix, which has a value for every option."""
    is_random = mix["noise"] != "none" or mix["n_agents"] is not None
    needs_horizon = (
        mix["terminal_cost"] != "none"
        or mix["time_dependent"]
        or mix["budget"] in ("by step", "stock")
        or (mix["cap"] and is_random)
    )
    if needs_horizon and mix["objective"] != "horizon":
        return False
    if mix["convex"] and mix["transition"] == "of the law":
        return False
    # A function returns a sparse matrix for one law at a time.
    return not (mix["layout"] == "sparse" and mix["transition"] != "array" and mix["batched"])


def can_be_completed(chosen):
    """Return whether some valid mix has the `chosen` values. The most permissive values fill in the others."""
    return is_valid(PLAINEST | {"batched": False} | chosen)


def tuples_in(mix, strength):
    """Return all sets of `strength` (option, value) pairs in a mix."""
    return map(frozenset, itertools.combinations(mix.items(), strength))


def valid_tuples(strength):
    """Return all sets of `strength` (option, value) pairs that some valid mix has."""
    found = []
    for names in itertools.combinations(OPTIONS, strength):
        for values in itertools.product(*(OPTIONS[name] for name in names)):
            chosen = dict(zip(names, values, strict=True))
            if can_be_completed(chosen):
                found.append(frozenset(chosen.items()))
    return found


@functools.cache
def covering_array(strength):
    """Return valid mixes that together have every valid pair of values (`strength` 2), or every triple (3).

    The construction is greedy. Each mix begins with a tuple that is still missing, and gives each other option the
    value that adds the most missing tuples.
    """
    rng = random.Random(strength)
    missing = dict.fromkeys(valid_tuples(strength))  # A dict keeps its order, so the result is repeatable.
    mixes = []
    while missing:
        mix = dict(next(iter(missing)))
        for name in sorted(OPTIONS, key=lambda _: rng.random()):
            if name not in mix:
                mix[name] = _most_useful_value(name, mix, missing, strength, rng)
        for covered in tuples_in(mix, strength):
            missing.pop(covered, None)
        mixes.append({name: mix[name] for name in OPTIONS})
    return mixes


def _most_useful_value(name, chosen, missing, strength, rng):
    partners = list(tuples_in(chosen, strength - 1))

    def tuples_added(value):
        count = sum(partner | {(name, value)} in missing for partner in partners)
        return count * (0.6 if (name, value) in SLOW else 1) + rng.random() - ((name, value) in SLOW)

    possible = [value for value in OPTIONS[name] if can_be_completed(chosen | {name: value})]
    return max(possible, key=tuples_added)


def describe(mix):
    """Return the options that differ from the plainest mix, as text."""
    return ", ".join(f"{name}={value}" for name, value in mix.items() if value != PLAINEST[name])
