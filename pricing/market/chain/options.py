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
"""Why a row is not fitted."""
# The steps in which exchanges quote, from the largest down.
_TICKS = [digit * 10.0**-power for power in range(1, 10) for digit in (5, 1)]
# A step is the tick if this share of the prices lie on it. A few may be round by chance, and get a cent at most.
_ON_THE_TICK, _FEWEST_PRICES, _CENT = 0.9, 10, 0.01


@dataclass(frozen=True, eq=False)
class Options:
    """They are in the order of their expiries, and then of their strikes."""

    rows: Indices
    """Where each was sent."""
    expiries: Vector
    strikes: Vector
    signs: Vector
    """1 for a call, and -1 for a put."""
    prices: Vector
    """Halfway between the bid and the ask."""
    half_spreads: Vector
    """Half a tick at least, which is all that a settlement price has."""
    has_spread: Array

    def take(self, chosen: Array | slice) -> Self:
        return replace(self, **{name: column[chosen] for name, column in vars(self).items()})

    def by_expiry(self) -> Iterator[tuple[float, slice]]:
        times, firsts = np.unique(self.expiries, return_index=True)
        return zip(times.tolist(), map(slice, firsts.tolist(), [*firsts[1:].tolist(), self.rows.size]), strict=True)


def _tick_of(prices: Vector) -> float:
    """The largest step that nearly all these are whole multiples of."""
    prices = np.unique(prices[prices > 0])
    for tick in (tick for tick in _TICKS if prices.size >= _FEWEST_PRICES or tick <= _CENT):
        if np.sum(abs(prices / tick - np.rint(prices / tick)) < 1e-4) >= _ON_THE_TICK * prices.size:
            return tick
    return _TICKS[-1]


def _are_nominal(settled: Vector, expiries: Vector, strikes: Vector, is_call: Vector) -> Array:
    """An exchange settles every worthless option at one lowest price, which says no more than a bid of 0.

    It shows where one side of one expiry has that price at several strikes.
    """
    is_lowest = settled == settled[settled > 0].min(initial=np.inf)
    distinct = np.unique(np.column_stack([expiries, is_call, strikes])[is_lowest], axis=0)
    return np.asarray(is_lowest & (len(np.unique(distinct[:, :2], axis=0)) < len(distinct)))


def _with_tied_days_joined(expiries: Vector) -> Vector:
    """A day count can give two days the same years. Their options then share the later one."""
    times, places = np.unique(expiries, return_inverse=True)
    lasts = np.flatnonzero(np.diff(times, append=np.inf) >= NO_TIME)
    return np.asarray(times[lasts[np.searchsorted(lasts, places)]])


def usable_options(chain: Chain) -> tuple[Options, Counter[Reason]]:
    """And how many of the other rows each reason has dropped."""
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
