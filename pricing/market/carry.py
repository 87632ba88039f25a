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
    """The logs are straight between the `times`, which begin with today, and go on straight after the last."""

    times: tuple[float, ...]
    log_discounts: tuple[float, ...]
    log_growths: tuple[tuple[float, ...], ...] | None
    """[asset][time]: the log of forward over spot, cash dividends aside. None if the forwards are not known."""
    dividends: tuple[tuple[tuple[float, float], ...], ...] = ()
    """[asset]: the time and the amount of each cash dividend."""
    rates: HullWhite | None = None
    """If they are random. The factors here are then those of today's curve."""
    earn_rate: tuple[bool, ...] = ()
    """[asset]: whether it grows at that random rate."""
    elapsed: float = 0.0
    """For theta: the years that have passed with the forward rates held."""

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
        """A bond's log is `bond_convexity` less this times the rate's excess above that of today's curve."""
        assert self.rates is not None
        return float(self.rates.duration(end - start))

    def bond_convexity(self, start: float, end: float) -> float:
        """Hull and White (1990)."""
        assert self.rates is not None
        return (
            -0.5
            * self.duration(start, end) ** 2
            * float(self.rates.variance(max(start - self.elapsed, 0.0) if start else 0.0))
        )

    def growth(self, asset: float, start: float, end: float) -> float:
        """The forward for the `end` is the spot at the `start` times this, less `grown_dividends`."""
        return self._factor(2 + int(asset), start, end)

    def grown_dividends(self, asset: float, start: float, end: float) -> float:
        between = ((time, amount) for time, amount in self.dividends[int(asset)] if start < time <= end)
        return sum(amount * self.growth(asset, time, end) for time, amount in between)
