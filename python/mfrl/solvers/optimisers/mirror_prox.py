"""Mirror-prox, which is the extragradient method for probabilities. It finds the equilibrium of a mean field game.

The unknowns are kernels = softmax(logits). An action's *advantage* is its cost to an agent, minus the mean of that
under the kernel. At an equilibrium no action has a negative advantage. In a game the advantages are not the gradient
of any function, so plain mirror descent may circle for ever. Mirror-prox looks ahead first, and then steps from where
it was, by the advantages that it saw ahead:

    ahead   = logits - rate · advantages(logits)
    logits -= rate · advantages(ahead)

See Nemirovski (2004), "Prox-method with rate of convergence O(1/t) for variational inequalities with Lipschitz
continuous monotone operators and smooth convex-concave saddle point problems".

The rate is small enough if the advantages change by less than their own size:

    relative change = |advantages(ahead) - advantages(logits)| / |advantages(logits)| < 1

Each step measures that change and adapts the rate to it, so there is no rate to tune.

`planning/equilibrium.py` calls `start` once, and then repeats `step`. Both work on an `Iterate`, which holds the logits
and their advantages. It stores the advantages divided by `progress.unit`, and `progress.spread` is the root mean square
of those stored. Its `trial(1, clip, range)` evaluates logits - direction, with each entry of the direction clipped to
±clip, and `accept` moves there. `native.distance` returns the relative change from some earlier advantages.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfrl.solvers.optimisers.iterate import Iterate

_TARGET_CHANGE = 0.6  # The relative change at which the rate is aimed, safely under 1.
_MAX_CHANGE = 0.9  # Above this, the look-ahead is done again at half the rate.
_MIN_CHANGE = 1e-30  # Avoids a division by 0.
# From one step to the next, the rate is multiplied by a factor between these two.
_MIN_RATE_FACTOR = 0.7
_MAX_RATE_FACTOR = 2.0
_MIN_RATE = 1e-12  # The halving stops here, even if the change is still too large.
_MAX_RATE = 1e15  # Keeps the direction within the range of single precision.
_MAX_LOGIT_CHANGE = 10.0  # In one step.
# A row's largest logit is 0, and none falls below minus this, the *floor*. The floor of `descent.py` is higher, as its
# tolerance is looser.
_LOGIT_RANGE = 40.0


def start(iterate: Iterate[Any], logits: NDArray[Any] | float) -> None:
    """Begin at these logits, with the rate 1, and with the spread of the advantages there as their unit."""
    iterate.hold(logits)
    progress = iterate.progress
    spread_in_costs = progress.unit * progress.spread
    progress.unit = spread_in_costs if spread_in_costs != 0 else 1.0
    progress.rate = 1.0
    iterate.accept(iterate.point)  # This stores the advantages again, in the new unit.


def step(iterate: Iterate[Any]) -> None:
    """Take one step, which evaluates the iterate's function at least twice, and adapt the rate."""
    progress = iterate.progress
    origin = iterate.logits.copy()
    origin_advantages = iterate.advantages.copy()
    # The norm weighs each action by the agents who take it. It leaves out logits within 1 of the floor: such an action
    # keeps a tiny probability, and a huge cost there would outweigh all other actions.
    is_above_floor = origin > 1 - _LOGIT_RANGE
    norm_weights = iterate.masses * is_above_floor

    # Look ahead, at a rate that is small enough.
    _move_from(iterate, origin, origin_advantages)
    change = iterate.native.distance(origin_advantages, norm_weights)
    while change > _MAX_CHANGE and progress.rate >= _MIN_RATE:
        progress.rate /= 2
        _move_from(iterate, origin, origin_advantages)
        change = iterate.native.distance(origin_advantages, norm_weights)

    # The iterate now holds the advantages ahead. The real step starts at the origin again, and moves by those.
    _move_from(iterate, origin, iterate.advantages)

    factor = float(np.clip(_TARGET_CHANGE / max(change, _MIN_CHANGE), _MIN_RATE_FACTOR, _MAX_RATE_FACTOR))
    progress.rate = min(progress.rate * factor, _MAX_RATE)


def _move_from(iterate: Iterate[Any], origin: NDArray[Any], advantages: NDArray[Any]) -> None:
    """Move the iterate to the logits origin - rate · advantages, and compute its own advantages there."""
    iterate.logits[...] = origin
    np.multiply(advantages, iterate.progress.rate, out=iterate.direction, casting="same_kind")
    iterate.accept(iterate.trial(1, _MAX_LOGIT_CHANGE, _LOGIT_RANGE))
