"""Aiyagari's economy: households save against the risk of a low income, and their savings set the interest rate.

A household has assets a and a labour supply l, which is low or high and switches at random. It chooses its next assets
a'. Firms use the households' mean assets K as capital, and pay the marginal products of a Cobb-Douglas technology:

    wage = (1 - α) K^α                    interest = α K^(α - 1) - depreciation
    consumption = wage · l + (1 + interest) a - a'
    cost = -log(consumption), or a large penalty if the consumption is next to nothing or negative

The usual question is for the stationary equilibrium, which `mfrl.stationary_equilibrium` finds.

Source: S. R. Aiyagari (1994), "Uninsured idiosyncratic risk and aggregate saving", Quarterly Journal of Economics
109(3). The default numbers are those of QuantEcon's lecture on the model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from mfrl.problems.statement.finite import FiniteModel
from mfrl.support.checks import Floats, as_count, as_finite, as_number
from mfrl.support.memory import require_memory

_LEAST_ASSETS = 1e-10  # The lowest level. It keeps the interest finite if nobody has anything.
_BYTES_PER_PAIR_OF_LEVELS = 200


def aiyagari(
    levels: int = 200,
    *,
    most_assets: float = 20.0,
    labour: Sequence[float] = (0.1, 1.0),
    switching: float = 0.1,
    capital_share: float = 0.33,
    depreciation: float = 0.05,
    discount: float = 0.96,
    least_consumption: float = 1e-3,
    penalty: float = 1000.0,
) -> FiniteModel:
    """Households who save against the risk of a low income, at an interest rate that their mean savings set.

    Args:
        levels: the number of evenly spaced levels of assets. Each is also an action: the assets for the next step.
        most_assets: the highest level.
        labour: the low and the high labour supply.
        switching: the probability that a household's labour supply changes in a step.
        capital_share: the exponent α of capital in production.
        depreciation: the share of the capital that wears out in a step.
        discount: the discount factor.
        least_consumption, penalty: a household that consumes less than the first pays the second.

    Returns:
        A `FiniteModel` whose states have the axes "assets" and "labour", in that order. Its outcome "assets" is each
        state's level of assets.

    Example:
        >>> import mfrl
        >>> economy = mfrl.models.aiyagari()
        >>> law = mfrl.stationary_equilibrium(economy).law
        >>> round(float(law @ economy.outcomes["assets"]), 1)  # The capital.
        8.1
    """
    n_levels = as_count("levels", levels, 2, 50_000)
    require_memory(
        f"{n_levels:,} levels of assets", _BYTES_PER_PAIR_OF_LEVELS * n_levels**2, "Take fewer levels."
    )
    grid = np.linspace(
        _LEAST_ASSETS, as_number("most_assets", most_assets, _LEAST_ASSETS, above=True), n_levels
    )
    supplies = as_finite("labour", labour)
    if supplies.shape != (2,):
        raise ValueError(f"labour must be two numbers, the low and the high supply, not {labour!r}")
    switch = as_number("switching", switching, 0, 1)

    # The state 2 i + j has the assets `grid[i]` and the labour supply `supplies[j]`.
    assets = grid.repeat(2)
    labour_chain = np.array([[1 - switch, switch], [switch, 1 - switch]])
    next_states = 2 * np.arange(n_levels)[:, None] + np.arange(2)  # [action, next labour supply]
    decimals = max(0, 1 - math.floor(math.log10(grid[1] - grid[0])))  # Enough to tell the levels apart.
    names = [f"{level:.{decimals}f}" for level in grid]
    cost = partial(
        _cost,
        assets=assets,
        labour=np.tile(supplies, n_levels),
        next_assets=grid,
        capital_share=as_number("capital_share", capital_share, 0, 1),
        depreciation=as_number("depreciation", depreciation, 0, 1),
        least_consumption=as_number("least_consumption", least_consumption, 0, above=True),
        penalty=as_number("penalty", penalty),
    )
    return FiniteModel(
        2 * n_levels,
        names,
        np.tile(labour_chain, (n_levels, 1))[:, None],
        cost,
        discount=discount,
        successors=np.broadcast_to(next_states, (2 * n_levels, n_levels, 2)),
        axes={"assets": names, "labour": ["low", "high"]},
        outcomes={"assets": assets},
    )


def _cost(
    mu: Floats,
    z: None,
    *,
    assets: Floats,
    labour: Floats,
    next_assets: Floats,
    capital_share: float,
    depreciation: float,
    least_consumption: float,
    penalty: float,
) -> Floats:
    """Return the cost [B, S, A] of each choice of next assets. `assets` and `labour` are by state."""
    capital = (mu @ assets)[:, None]
    wage = (1 - capital_share) * capital**capital_share
    interest = capital_share * capital ** (capital_share - 1) - depreciation
    wealth = wage * labour + (1 + interest) * assets
    consumption = wealth[:, :, None] - next_assets
    utility = np.log(np.maximum(consumption, least_consumption))
    return np.where(consumption < least_consumption, penalty, -utility)
