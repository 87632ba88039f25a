"""What a fit aims at on each expiry: its quotes and, where it has none, the shape of later smiles.

Expiries are fitted in order. Left to itself, an early expiry could put more variance into a hole than later quotes
allow. All weights move smoothly with the spot, or else gamma would feel their kinks.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.market.curves import interpolation
from pricing.market.quotes import QuotedMarket, QuoteListing

# A quote this many deviations from the forward has half the weight. Markets quote far wings loosely.
_HALF_WEIGHT = 3.0
# A hole begins this many deviations from the nearest quote.
_HOLE = 0.5
_MOST_BORROWED = 64
# A borrowed volatility is in doubt by a share of itself: the first, plus the second for each e-fold of time.
_LEAST_DOUBT, _DOUBT_WITH_TIME = 0.005, 0.2


@dataclass(frozen=True, eq=False)
class Targets:
    """The volatilities that one expiry is fitted to: first its quotes, and then those borrowed from later smiles."""

    time: float
    moneyness: Vector
    volatilities: Vector
    origins: Vector
    """The expiry that each target was quoted for."""
    depths: Vector
    """How deep each borrowed target lies in its hole, from 0 to 1."""
    sources: Indices
    """Each borrowed target's index among the next expiry's targets."""
    listing: QuoteListing | None = None

    @property
    def quoted(self) -> slice:
        """The slice of the targets that are this expiry's quotes, and not borrowed."""
        return slice(self.moneyness.size - self.depths.size)

    @cached_property
    def distances(self) -> Vector:
        """Each target's distance from the forward, in deviations at that target's volatility."""
        return np.asarray(abs(self.moneyness) / (self.volatilities * self.time**0.5))

    @property
    def _nearness(self) -> Vector:
        return np.asarray(1 / (0.25 + self.distances[self.quoted] ** 2))

    @cached_property
    def level(self) -> float:
        """The volatility at the money, as a mean of the nearest quotes."""
        return float(np.average(self.volatilities[self.quoted], weights=self._nearness**3))

    @property
    def level_slopes(self) -> Vector:
        """The slope of the `level` in each quote.

        A higher quote is also fewer deviations away, and so has more weight.
        """
        quotes, weights = self.volatilities[self.quoted], self._nearness**3
        gains = 6 * self.distances[self.quoted] ** 2 * self._nearness / quotes
        return np.asarray(weights * (1 + gains * (quotes - self.level)) / weights.sum())

    @cached_property
    def weights(self) -> Vector:
        """Each target's weight, which falls with its distance. If all quotes are far out, the nearest count in full."""
        weights = 1 / (1 + (self.distances / _HALF_WEIGHT) ** 4)
        weights = np.minimum(weights / np.tanh(weights[self.quoted].sum()), 1.0)
        if self.listing:
            # A spread in volatility widens toward the wings by itself, so the distance counts for less.
            weights[self.quoted] = np.minimum(np.sqrt(weights[self.quoted]), self.listing.weights)
        return weights

    def rms(self, values: Vector) -> float:
        """Return the weighted root mean square of the `values` at the expiry's quotes, without the borrowed targets."""
        return math.sqrt(np.average(values[self.quoted] ** 2, weights=self.weights[self.quoted] ** 2))

    def misses(self, errors: Vector) -> tuple[Vector, float, float]:
        """Return the quotes' errors, their `rms` over the level, and the same for what their spreads do not explain."""
        unexplained = self.listing.beyond_spreads(errors[self.quoted]) if self.listing else errors
        return errors[self.quoted], self.rms(errors) / self.level, self.rms(unexplained) / self.level

    def precisions(self, noise: float) -> Vector:
        """Return one over each target's standard error, if a quote at the money has the standard error `noise`."""
        borrowed = slice(self.quoted.stop, None)
        doubts = _LEAST_DOUBT + _DOUBT_WITH_TIME * np.log(self.origins[borrowed] / self.time)
        errors = np.hypot(noise, doubts * self.volatilities[borrowed])
        return self.weights * np.concatenate([np.full(self.quoted.stop, 1 / noise), self.depths / errors])

    def weight_slopes(self, noise: float) -> Vector:
        """Return the slope of each target's squared precision in the noise."""
        step = 1e-6 * noise
        return (self.precisions(noise + step) ** 2 - self.precisions(noise) ** 2) / step

    def borrowing_from(self, later: "Targets") -> "Targets":
        """Return these targets with their holes filled from the `later` expiry's targets.

        The later volatilities are scaled to meet this expiry's quotes, so they add no calendar arbitrage.
        """
        order = np.argsort(later.moneyness)
        moneyness, volatilities = later.moneyness[order], later.volatilities[order]
        places = np.interp(moneyness, self.moneyness, np.arange(self.moneyness.size))
        nearest = places.round().astype(int)
        gaps = abs(moneyness - self.moneyness[nearest]) / (self.volatilities[nearest] * self.time**0.5)
        taken = np.flatnonzero(gaps > _HOLE)
        taken = taken[:: 1 + taken.size // _MOST_BORROWED]
        ratios = self.volatilities / np.interp(self.moneyness, moneyness, volatilities)
        scaled = volatilities * np.interp(moneyness, self.moneyness, ratios)
        return Targets(
            self.time,
            np.append(self.moneyness, moneyness[taken]),
            np.append(self.volatilities, scaled[taken]),
            np.append(self.origins, later.origins[order][taken]),
            np.minimum(gaps[taken] / _HOLE - 1, 1.0),
            order[taken],
            self.listing,
        )

    def borrowed_slopes(self, later: "Targets") -> tuple[Matrix, Matrix]:
        """Return the slopes of the borrowed volatilities in this expiry's quotes, and in all the `later` targets."""
        moneyness, order = self.moneyness[self.quoted], np.argsort(later.moneyness)
        reading = np.empty((moneyness.size, order.size))
        reading[:, order] = interpolation(moneyness, later.moneyness[order])
        read, lent = reading @ later.volatilities, later.volatilities[self.sources]
        in_quotes = lent[:, None] * interpolation(later.moneyness[self.sources], moneyness) / read
        in_later = -(in_quotes * self.volatilities[self.quoted] / read) @ reading
        in_later[np.arange(lent.size), self.sources] += self.volatilities[self.quoted.stop :] / lent
        return in_quotes, in_later


def targets_of(market: QuotedMarket) -> list[Targets]:
    """Return the targets of each smile, in order.

    They are built from the last back, since each borrows from the next.
    """
    latest_first: list[Targets] = []
    for smile in reversed(market.quotes.smiles):
        origins = np.full(smile.strikes.size, smile.time)
        none_borrowed = np.zeros(0), np.zeros(0, np.int64)
        quoted = Targets(
            smile.time, market.moneyness(smile), smile.volatilities, origins, *none_borrowed, smile.listing
        )
        latest_first.append(quoted.borrowing_from(latest_first[-1]) if latest_first else quoted)
    return latest_first[::-1]
