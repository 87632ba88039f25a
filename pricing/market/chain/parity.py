"""The forward of an expiry, from put-call parity: call - put = discount × (forward - strike)."""

from typing import NamedTuple

import numpy as np

from pricing.arrays import Vector
from pricing.market.chain.options import Options

# The rate that was sent may differ from that of the options by about this much, which matters far from the money.
_RATE_DOUBT = 0.003
# A pair this share of the forward away counts half, whatever its spreads. Its option in the money is seldom requoted.
_HALF_WEIGHT = 0.1
# A pair is left out if it is further from the median than its own spreads and so many median misses.
_MOST_MISSES = 3.0


class ImpliedForward(NamedTuple):
    value: float
    doubt: float
    """How far it could move before the tighter pairs' spreads would rule it out."""


def _weighted_median(values: Vector, weights: Vector) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def implied_forward(options: Options, discount: float) -> ImpliedForward | None:
    """For European options of one expiry. None if no strike has both a call and a put."""
    calls, puts = options.take(options.signs > 0), options.take(options.signs < 0)
    # Where an option has several rows, the first is the tightest.
    strikes, of_calls, of_puts = np.intersect1d(calls.strikes, puts.strikes, return_indices=True)
    if not strikes.size:
        return None
    forwards = strikes + (calls.prices[of_calls] - puts.prices[of_puts]) / discount
    spreads = (calls.half_spreads[of_calls] + puts.half_spreads[of_puts]) / discount
    distances = abs(strikes - (rough := np.median(forwards)))
    doubts = np.hypot(spreads, _RATE_DOUBT * options.expiries[0] * distances)
    # A stale pair may be the tightest of all, so none counts for more than the tightest quarter do.
    weights = 1 / np.maximum(doubts, np.quantile(doubts, 0.25)) / (1 + (distances / (_HALF_WEIGHT * rough)) ** 2)
    misses = abs(forwards - _weighted_median(forwards, weights))
    typical_miss = _weighted_median(misses, weights)
    value = float(np.average(forwards, weights=weights**2 * (misses <= doubts + _MOST_MISSES * typical_miss)))
    return ImpliedForward(value, max(float(np.quantile(doubts, 0.25)), typical_miss)) if value > 0 else None
