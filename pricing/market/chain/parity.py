"""The forward of an expiry, from put-call parity: call - put = discount × (forward - strike)."""

from typing import NamedTuple

import numpy as np

from pricing.arrays import Vector
from pricing.market.chain.options import Options

# The rate that was sent may differ from the options' rate by about this much, which matters far from the money.
_RATE_DOUBT = 0.003
# A call and put struck this share of the forward away from it count half, whatever their spreads. The one that is in
# the money is seldom requoted.
_HALF_WEIGHT = 0.1
# A pair is left out if its forward is further from the median than the pair's spreads plus so many median misses.
_MOST_MISSES = 3.0


class ImpliedForward(NamedTuple):
    value: float
    doubt: float
    """How far the forward could move before the spreads of the tighter pairs would rule it out."""


def _weighted_median(values: Vector, weights: Vector) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def implied_forward(options: Options, discount: float) -> ImpliedForward | None:
    """Return the forward that the European options of one expiry imply.

    Return None if no strike has both a call and a put, or if the forward is not positive.
    """
    calls, puts = options.take(options.signs > 0), options.take(options.signs < 0)
    # Where an option has several rows, the first is the tightest.
    strikes, call_rows, put_rows = np.intersect1d(calls.strikes, puts.strikes, return_indices=True)
    if not strikes.size:
        return None
    forwards = strikes + (calls.prices[call_rows] - puts.prices[put_rows]) / discount
    spreads = (calls.half_spreads[call_rows] + puts.half_spreads[put_rows]) / discount
    distances = abs(strikes - (rough := np.median(forwards)))
    doubts = np.hypot(spreads, _RATE_DOUBT * options.expiries[0] * distances)
    # A stale pair may be the tightest of all, so none counts for more than the tightest quarter do.
    weights = 1 / np.maximum(doubts, np.quantile(doubts, 0.25)) / (1 + (distances / (_HALF_WEIGHT * rough)) ** 2)
    misses = abs(forwards - _weighted_median(forwards, weights))
    typical_miss = _weighted_median(misses, weights)
    value = float(np.average(forwards, weights=weights**2 * (misses <= doubts + _MOST_MISSES * typical_miss)))
    return ImpliedForward(value, max(float(np.quantile(doubts, 0.25)), typical_miss)) if value > 0 else None
