"""What a market's curves and dividends say of discount factors and forwards, without its volatilities."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix
from pricing.market.curves import piecewise_linear
from pricing.market.hull_white import HullWhite


@dataclass(frozen=True)
class Carry:
    """Logs of discounts and growths, linear between the `times` and after the last. The first time is today."""

    times: tuple[float, ...]
    log_discounts: tuple[float, ...]
    log_growths: tuple[tuple[float, ...], ...] | None
    """[asset][time]: the log of forward over spot, cash dividends aside. None if the forwards are not known."""
    dividends: tuple[tuple[tuple[float, float], ...], ...] = ()
    """[asset]: the time and the amount of each cash dividend."""
    rates: HullWhite | None = None
    """The model of the short rate, if that is random. The factors here are then those of today's curve."""
    earn_rate: tuple[bool, ...] = ()
    """[asset]: whether the asset grows at the random short rate."""
    elapsed: float = 0.0
    """The years that have passed with the forward rates held, which theta uses."""

    @cached_property
    def _table(self) -> Matrix:
        return np.array([self.times, self.log_discounts, *(self.log_growths or ())])

    def _factor(self, row: int, start: float, end: float) -> float:
        ends = np.maximum([start, end], self.elapsed)
        at_start, at_end = piecewise_linear(self._table[0], self._table[row], ends)
        return math.exp(at_end - at_start)

    def discount(self, start: float, end: float) -> float:
        return self._factor(1, start, end)

    def duration(self, start: float, end: float) -> float:
        """Return Hull and White's B for a bond from `start` to `end`.

        The log of the bond's price over its forward price on today's curve is `bond_convexity`, less B times the short
        rate's excess above that of today's curve.
        """
        assert self.rates is not None
        return float(self.rates.duration(end - start))

    def bond_convexity(self, start: float, end: float) -> float:
        """Return the convexity term, -½ B² × the short rate's variance, of a bond's log (Hull and White, 1990)."""
        assert self.rates is not None
        return (
            -0.5
            * self.duration(start, end) ** 2
            * float(self.rates.variance(max(start - self.elapsed, 0.0) if start else 0.0))
        )

    def growth(self, asset: float, start: float, end: float) -> float:
        """Return the factor g in: forward for the `end` = g × spot at the `start` - `grown_dividends`."""
        return self._factor(2 + int(asset), start, end)

    def grown_dividends(self, asset: float, start: float, end: float) -> float:
        between = ((time, amount) for time, amount in self.dividends[int(asset)] if start < time <= end)
        return sum(amount * self.growth(asset, time, end) for time, amount in between)
