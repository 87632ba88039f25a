"""Static arbitrage among the quotes' own prices, with nothing interpolated.

The spot, discounted by its growth and with its dividends put back, is a martingale. So calls on it are convex and
falling in the strike, and rise with the expiry. A quote has arbitrage if a mix of others at its expiry or later
covers it for less: if it lies above their lower convex hull (Davis and Hobson, 2007). Where quotes have
spreads, it is sold at its bid and the others are bought at their asks.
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
    """Return the corners [strike | price, corner] of the highest convex and falling function under the points."""
    points = points[:, np.lexsort(points[::-1])]
    strikes, prices = points[:, np.append(True, np.diff(points[0]) > 0)]
    gaps = np.diff(strikes)
    corners = optimize.isotonic_regression(np.diff(prices) / gaps, weights=gaps).blocks
    return np.array([strikes[corners], np.minimum.accumulate(prices[corners])])


def _calls(market: QuotedMarket, smile: Smile) -> tuple[Vector, Vector, Vector]:
    """Return the strikes of a smile's calls, and the prices at which each call can be sold and bought.

    All three are in terms of the module's martingale, for a spot of 1.
    """
    left, moneyness = market.spots_left(np.array([smile.time])) / market.spot, market.moneyness(smile).clip(-50, 50)
    below, above = smile.listing.bid_ask_gaps if smile.listing else (0.0, 0.0)
    (bids, slopes), (asks, _) = (
        black.time_values(moneyness, np.maximum(volatilities, _ROUNDED_PRICE) * smile.time**0.5)
        for volatilities in (smile.volatilities - below, smile.volatilities + above)
    )
    intrinsic, rounding = np.maximum(-np.expm1(moneyness), 0.0), slopes * smile.time**0.5 * _ROUNDED_VOLATILITY
    return (
        1 + left * np.expm1(moneyness),
        left * (bids + intrinsic - rounding) - _ROUNDED_PRICE,
        left * (asks + intrinsic),
    )


def _listed(strikes: Vector) -> str:
    return ", ".join(f"{strike:g}" for strike in strikes[:_MOST_LISTED]) + " and more" * (strikes.size > _MOST_LISTED)


def arbitrage_notices(market: QuotedMarket) -> Iterator[Notice]:
    """Warn of butterfly arbitrage within each expiry, and of calendar arbitrage with later expiries."""
    the_spot = later_hull = np.array([[0.0, 1e30], [1.0, 1.0]])
    messages = []
    for smile in reversed(market.quotes.smiles):
        strikes, bids, asks = _calls(market, smile)
        points = np.array([strikes, asks])
        expiry_hull, later_hull = (
            _lower_hull(np.hstack([the_spot, points])),
            _lower_hull(np.hstack([later_hull, points])),
        )
        is_butterfly, is_dear = (bids > np.interp(strikes, *hull) for hull in (expiry_hull, later_hull))
        kinds = {
            "butterfly arbitrage near": is_butterfly,
            "calendar arbitrage with later ones at": is_dear & ~is_butterfly,
        }
        if violations := [
            f"{kind} strike {_listed(smile.strikes[where])}" for kind, where in kinds.items() if where.any()
        ]:
            messages.append(f"The quotes at {smile.time:g} years have {', and '.join(violations)}.")
    more = f" So do {len(messages) - _MOST_LISTED} later expiries." * (len(messages) > _MOST_LISTED)
    for place, message in enumerate(messages[::-1][:_MOST_LISTED], 1):
        advice = "No model can meet them all."
        yield Notice("arbitrage_repaired", f"{message} {advice}{more * (place == _MOST_LISTED)}")
