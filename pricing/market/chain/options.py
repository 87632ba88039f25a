"""The rows of a chain that have a usable price, as arrays."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from pricing.arrays import Array, Indices, Vector
from pricing.market.chain.schema import Chain
from pricing.market.dates import NO_TIME

Reason = Literal["expired", "no_bid", "no_ask", "crossed", "impossible_price", "in_the_money", "stale", "duplicate"]
"""Why a row of a chain is not fitted."""
# The steps in which exchanges quote, from the largest down.
_TICKS = [digit * 10.0**-power for power in range(1, 10) for digit in (5, 1)]
# A step is the tick if this share of the prices are multiples of it. Fewer prices than the second number may be round
# by chance, so their tick is a cent at most.
_ON_THE_TICK, _FEWEST_PRICES, _CENT = 0.9, 10, 0.01


@dataclass(frozen=True, eq=False)
class Options:
    """Listed options as columns, in the order of their expiries and then of their strikes."""

    rows: Indices
    """Each option's index among the rows of the chain as it was sent."""
    expiries: Vector
    strikes: Vector
    signs: Vector
    """1 for a call, and -1 for a put."""
    prices: Vector
    """The middle of the bid and the ask, or else the settlement price."""
    half_spreads: Vector
    """Half the ask less the bid, but at least half a tick. A settlement price has just that half tick."""
    has_spread: Array

    def take(self, chosen: Array | slice) -> Self:
        return replace(self, **{name: column[chosen] for name, column in vars(self).items()})

    def by_expiry(self) -> Iterator[tuple[float, slice]]:
        times, firsts = np.unique(self.expiries, return_index=True)
        return zip(times.tolist(), map(slice, firsts.tolist(), [*firsts[1:].tolist(), self.rows.size]), strict=True)


def _tick_of(prices: Vector) -> float:
    """Return the largest step of which nearly all these prices are whole multiples."""
    prices = np.unique(prices[prices > 0])
    for tick in (tick for tick in _TICKS if prices.size >= _FEWEST_PRICES or tick <= _CENT):
        if np.sum(abs(prices / tick - np.rint(prices / tick)) < 1e-4) >= _ON_THE_TICK * prices.size:
            return tick
    return _TICKS[-1]


def _are_nominal(settled: Vector, expiries: Vector, strikes: Vector, is_call: Vector) -> Array:
    """Flag the settlement prices that are only nominal, and so say no more than a bid of 0.

    An exchange settles every worthless option at one lowest price. That shows where one side of one expiry has the
    lowest price at several strikes.
    """
    is_lowest = settled == settled[settled > 0].min(initial=np.inf)
    distinct = np.unique(np.column_stack([expiries, is_call, strikes])[is_lowest], axis=0)
    return np.asarray(is_lowest & (len(np.unique(distinct[:, :2], axis=0)) < len(distinct)))


def _with_tied_days_joined(expiries: Vector) -> Vector:
    """Return the expiries, with the later time for both of two days to which the day count gives the same years."""
    times, places = np.unique(expiries, return_inverse=True)
    lasts = np.flatnonzero(np.diff(times, append=np.inf) >= NO_TIME)
    return np.asarray(times[lasts[np.searchsorted(lasts, places)]])


def usable_options(chain: Chain) -> tuple[Options, Counter[Reason]]:
    """Return the options that have a usable price, and how many of the other rows each reason has dropped."""
    cells = [(row.expiry, row.strike, row.option == "call", row.bid, row.ask, row.price) for row in chain.options]
    expiries, strikes, is_call, bids, asks, settled = np.nan_to_num(np.array(cells, float).T)
    has_spread, tick = settled <= 0, _tick_of(np.concatenate([bids, asks, settled]))
    faults: dict[Reason, Array] = {
        "expired": expiries < NO_TIME,
        "no_bid": (has_spread & (bids <= 0)) | _are_nominal(settled, expiries, strikes, is_call),
        "no_ask": has_spread & (asks <= 0),
        "crossed": has_spread & (bids > asks),
    }
    dropped, is_left = Counter[Reason](), np.ones(expiries.size, bool)
    for reason, has_fault in faults.items():
        dropped[reason] = int((is_left & has_fault).sum())
        is_left &= ~has_fault
    options = Options(
        rows=np.arange(expiries.size),
        expiries=_with_tied_days_joined(expiries),
        strikes=strikes,
        signs=2 * is_call - 1,
        prices=np.where(has_spread, (bids + asks) / 2, settled),
        half_spreads=np.maximum(has_spread * (asks - bids), tick) / 2,
        has_spread=has_spread,
    ).take(is_left)
    return options.take(np.lexsort((options.half_spreads, options.strikes, options.expiries))), dropped
