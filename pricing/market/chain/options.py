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
    """The largest step that all these are whole multiples of."""
    prices = prices[prices > 0]
    return next((tick for tick in _TICKS if np.allclose(prices / tick, np.rint(prices / tick), 0, 1e-4)), _TICKS[-1])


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
    # An exchange settles every worthless option at one tick, which says no more than a bid of 0.
    is_nominal = ~has_spread & (settled < 1.5 * tick)
    faults: dict[Reason, Array] = {
        "expired": expiries < NO_TIME,
        "no_bid": (has_spread & (bids <= 0)) | (is_nominal & (is_nominal.sum() > 1)),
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
