"""From the prices of one expiry to one Black volatility for each strike."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.market import black
from pricing.market.chain.options import Options, Reason
from pricing.market.chain.stale import are_dearer_further_out, are_stale

# An option in the money stands in for a missing one only if its time value is this many half-spreads or more.
_LEAST_TIME_VALUE = 2.0
# A price above this share of its upper bound would need a deviation of over 5, which no fit takes.
_DEAREST = 0.98


class ListedSmile(NamedTuple):
    rows: Indices
    """Each quote's index among the rows of the chain as it was sent."""
    strikes: Vector
    volatilities: Matrix
    """[bid | middle | ask, quote]: the Black volatilities."""
    has_spread: Vector
    dropped: Counter[Reason]
    """How many rows of this expiry each reason has left out."""


def _volatilities(moneyness: Vector, time_values: Vector, half_spreads: Vector, time: float) -> Matrix:
    sides = (np.maximum(time_values + side * half_spreads, 0.0) for side in (-1, 0, 1))
    return np.array([black.implied_deviations(moneyness, values) * (values > 0) for values in sides]) / math.sqrt(time)


def _merged(strikes: Vector, volatilities: Matrix) -> tuple[Indices, Matrix]:
    """Return the index of each strike's tightest row, which is its first, and that row's volatilities.

    If the rows of a strike contradict one another, the spread is widened to hold them all.
    """
    firsts = np.flatnonzero(np.diff(strikes, prepend=0.0))
    bids, _, asks = volatilities
    do_agree = np.maximum.reduceat(bids, firsts) <= np.minimum.reduceat(asks, firsts)
    lowest, highest = np.minimum.reduceat(bids, firsts), np.maximum.reduceat(asks, firsts)
    return firsts, np.where(do_agree, volatilities[:, firsts], [lowest, (lowest + highest) / 2, highest])


def listed_smile(options: Options, forward: float, money: float, discount: float) -> ListedSmile:
    """Return the smile that one expiry's European prices imply, from puts below the strike `money` and calls above."""
    time, moneyness = float(options.expiries[0]), np.log(options.strikes / forward)
    intrinsic = np.maximum(options.signs * (1 - options.strikes / forward), 0.0)
    time_values = options.prices / (discount * forward) - intrinsic
    half_spreads = options.half_spreads / (discount * forward)
    is_out = options.signs * (options.strikes - money) >= 0
    # Options in the money serve only on a side of the forward that has no others, as in a chain of calls alone.
    is_alone = ~np.isin(-options.signs, options.signs[is_out])
    is_chosen = is_out | (is_alone & (time_values > _LEAST_TIME_VALUE * half_spreads))
    is_possible = (time_values > 0) & (time_values < _DEAREST * np.minimum(options.strikes / forward, 1.0))
    dropped = Counter[Reason]()
    dropped.update({"in_the_money": int((~is_chosen).sum()), "impossible_price": int((is_chosen & ~is_possible).sum())})
    kept = np.flatnonzero(is_chosen & is_possible)
    is_dear = are_dearer_further_out(
        moneyness[kept], (time_values - half_spreads)[kept], (time_values + half_spreads)[kept]
    )
    kept = kept[~is_dear]
    volatilities = _volatilities(moneyness[kept], time_values[kept], half_spreads[kept], time)
    is_fresh = ~are_stale(moneyness[kept], volatilities[1], (volatilities[2] - volatilities[0]) / 2, time)
    firsts, volatilities = _merged(options.strikes[kept[is_fresh]], volatilities[:, is_fresh])
    dropped.update({"stale": int(is_dear.sum() + (~is_fresh).sum()), "duplicate": int(is_fresh.sum()) - firsts.size})
    used = options.take(kept[is_fresh][firsts])
    return ListedSmile(used.rows, used.strikes, volatilities, used.has_spread, dropped)
