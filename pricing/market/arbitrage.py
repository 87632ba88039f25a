"""Static arbitrage among the quotes' own prices, with nothing interpolated.

The spot, discounted by its growth and with its dividends put back, is a martingale. So calls on it are convex and
falling in the strike, and rise with the expiry. A quote has arbitrage if a mix of others at its expiry or later
covers it for less: if it lies above their lower convex hull (Davis and Hobson, 2007).
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice
from pricing.market import black
from pricing.market.quotes import QuotedMarket, Smile

# An excess is only rounding if it is below a basis point of volatility, or this share of the spot.
_ROUNDED_VOLATILITY, _ROUNDED_PRICE = 1e-4, 1e-9
_MOST_LISTED = 10


def _lower_hull(points: Matrix) -> Matrix:
    """The corners [strike | price, corner] of the highest convex and falling function under the points."""
    points = points[:, np.lexsort(points[::-1])]
    strikes, prices = points[:, np.append(True, np.diff(points[0]) > 0)]
    gaps = np.diff(strikes)
    corners = optimize.isotonic_regression(np.diff(prices) / gaps, weights=gaps).blocks
    return np.array([strikes[corners], np.minimum.accumulate(prices[corners])])


def _calls(market: QuotedMarket, smile: Smile) -> tuple[Matrix, Vector]:
    """[strike | price, quote] on the martingale, for a spot of 1; and how far each price may be off by rounding."""
    left, moneyness = market.spots_left(np.array([smile.time])) / market.spot, market.moneyness(smile).clip(-50, 50)
    values, slopes = black.time_values(moneyness, smile.deviations)
    points = np.array([1 + left * np.expm1(moneyness), left * (values + np.maximum(-np.expm1(moneyness), 0.0))])
    return points, left * slopes * smile.time**0.5 * _ROUNDED_VOLATILITY + _ROUNDED_PRICE


def _listed(strikes: Vector) -> str:
    return ", ".join(f"{strike:g}" for strike in strikes[:_MOST_LISTED]) + " and more" * (strikes.size > _MOST_LISTED)


def arbitrage_notices(market: QuotedMarket) -> Iterator[Notice]:
    the_spot = later = np.array([[0.0, 1e30], [1.0, 1.0]])
    messages = []
    for smile in reversed(market.quotes.smiles):
        points, slack = _calls(market, smile)
        own, later = _lower_hull(np.hstack([the_spot, points])), _lower_hull(np.hstack([later, points]))
        is_butterfly, is_dear = (points[1] - np.interp(points[0], *hull) > slack for hull in (own, later))
        kinds = {
            "butterfly arbitrage near": is_butterfly,
            "calendar arbitrage with later ones at": is_dear & ~is_butterfly,
        }
        if found := [f"{kind} strike {_listed(smile.strikes[where])}" for kind, where in kinds.items() if where.any()]:
            messages.append(f"The quotes at {smile.time:g} years have {', and '.join(found)}.")
    more = f" So do {len(messages) - _MOST_LISTED} later expiries." * (len(messages) > _MOST_LISTED)
    for place, message in enumerate(messages[::-1][:_MOST_LISTED], 1):
        advice = "No model can meet them all."
        yield Notice("arbitrage_repaired", f"{message} {advice}{more * (place == _MOST_LISTED)}")
