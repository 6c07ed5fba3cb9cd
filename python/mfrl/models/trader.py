"""Traders who manage their holdings, while their trades together move the price.

A trader holds x shares, and trades at the rate a. Its holding also changes by a Brownian motion. In a unit of time it
pays

    cost = trading_cost · a² / 2 + risk_aversion · x² - price_impact · x · (the mean of all traders' rates)

and at the horizon it pays `final_cost` · x². A planner counts what each sale costs all other holders, and what each
purchase earns them. With the default numbers it therefore buys, while selfish traders sell.

Source: A. Angiuli, J.-P. Fouque and M. Laurière, "Reinforcement learning for mean field games, with applications to
economics" (arXiv 2106.13755).
"""

from __future__ import annotations

from functools import partial
from typing import Any

from mfrl.problems.constraints.box import Box
from mfrl.problems.statement.continuous import ContinuousModel
from mfrl.support.checks import Floats, as_number


def trader(
    *,
    trading_cost: float = 1.0,
    risk_aversion: float = 1.0,
    price_impact: float = 1.75,
    final_cost: float = 0.15,
    volatility: float = 0.5,
    first_mean: float = 0.5,
    first_deviation: float = 0.3,
    most_shares: float = 4.0,
    fastest_rate: float = 5.0,
    dt: float = 1 / 16,
    horizon: int = 16,
    points: int | None = None,
) -> ContinuousModel:
    """Traders who pay for holding shares and for trading them, at a price that moves with their mean rate of trading.

    Args:
        trading_cost, risk_aversion, price_impact, final_cost: the weights in the costs.
        volatility: that of a trader's own holding.
        first_mean, first_deviation: the mean and the standard deviation of the first holdings, which are normal.
        most_shares: the grid covers the holdings from minus to plus this. Traders may go beyond it.
        fastest_rate: the largest absolute value of an action.
        dt, horizon, points: as in `ContinuousModel`.

    Returns:
        A `ContinuousModel`.

    Example:
        >>> import mfrl
        >>> round(mfrl.pontryagin(mfrl.models.trader()).cost, 2)
        0.18
    """
    from scipy import stats

    cost = partial(
        _cost,
        trading_cost=as_number("trading_cost", trading_cost),
        risk_aversion=as_number("risk_aversion", risk_aversion),
        price_impact=as_number("price_impact", price_impact),
    )
    return ContinuousModel(
        Box(-most_shares, most_shares),
        Box(-fastest_rate, fastest_rate),
        _drift,
        volatility,
        cost,
        start=stats.norm(first_mean, as_number("first_deviation", first_deviation, 0, above=True)),
        discount=1,
        dt=dt,
        horizon=horizon,
        terminal_cost=partial(_terminal_cost, weight=as_number("final_cost", final_cost)),
        points=points,
    )


def _drift(x: Floats, a: Floats, law: Any, z: None, t: Floats) -> Floats:
    return a


def _cost(
    x: Floats,
    a: Floats,
    law: Any,
    z: None,
    t: Floats,
    *,
    trading_cost: float,
    risk_aversion: float,
    price_impact: float,
) -> Floats:
    cost: Floats = trading_cost * a**2 / 2 + risk_aversion * x**2 - price_impact * x * law.action_mean
    return cost


def _terminal_cost(x: Floats, law: Any, *, weight: float) -> Floats:
    return weight * x**2
