"""What the manual lets each entry point refuse. `solve` and all that are not listed here must refuse nothing."""

from typing import NamedTuple


class Refusal(NamedTuple):
    """The `words` by which an error names an option, the values that may be refused, and one that must not be."""

    words: str
    option: str
    refused: tuple
    accepted: object


_AVERAGE = Refusal("average", "objective", ("average",), "discounted")
_NOISE = Refusal("common noise", "noise", ("iid", "gaussian", "regimes", "random first regime"), "none")
_CAPS = Refusal("caps", "cap", (True,), False)
_LASTING_BUDGETS = Refusal("stock or limit that varies by step", "budget", ("by step", "stock"), "each step")
_NOT_IN_GAMES = [
    _NOISE._replace(words="common_noise"),
    Refusal("budgets", "budget", ("each step", "exact", "by step", "stock"), "none"),
    _CAPS,
    Refusal("observed", "observed", (True,), False),
]

REFUSALS = {
    "pontryagin": [_AVERAGE, _NOISE],
    "value_iteration": [_AVERAGE, _LASTING_BUDGETS, _CAPS],
    "q_learning": [_AVERAGE, _LASTING_BUDGETS, _CAPS],
    "ddpg": [_AVERAGE, _LASTING_BUDGETS, _CAPS],
    "equilibrium": [_AVERAGE, *_NOT_IN_GAMES],
    "building_blocks": [_AVERAGE, *_NOT_IN_GAMES],
    "stationary_equilibrium": [Refusal("horizon", "objective", ("horizon",), "discounted"), *_NOT_IN_GAMES],
    "bound": [
        Refusal("GaussianNoise", "noise", ("gaussian",), "iid"),
        Refusal("without convex=True", "convex", (False,), True),
    ],
}


def _refusals_for(entry_point, mix):
    return [each for each in REFUSALS.get(entry_point, ()) if mix[each.option] in each.refused]


def is_proper_refusal(entry_point, mix, error):
    """Return whether `error` names an option that the mix has and that this entry point need not take."""
    is_named = any(each.words in str(error) for each in _refusals_for(entry_point, mix))
    return isinstance(error, ValueError | TypeError) and is_named


def nearest_accepted(entry_point, mix):
    """Return the mix without what this entry point may refuse."""
    return mix | {each.option: each.accepted for each in _refusals_for(entry_point, mix)}
