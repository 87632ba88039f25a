"""Barriers and lookbacks under Black-Scholes with constant parameters and continuous monitoring."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pricing.arrays import Array
from pricing.reference.normal import black, cdf


@dataclass(frozen=True)
class Market:
    spot: float
    log_discount: float
    log_growth: float
    variance: float

    @property
    def drift(self) -> float:
        return self.log_growth - 0.5 * self.variance


def _mass(log_weights: Array, low: Array, high: Array) -> Array:
    """Return exp(log_weights) × (Φ(high) - Φ(low)), worked out in whichever tail keeps its digits."""
    flip = low > 0
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    return np.asarray(np.exp(log_weights + special.log_ndtr(high)) - np.exp(log_weights + special.log_ndtr(low)))


def _mirrors(market: Market, lower: float, upper: float) -> Array:
    """Return the multiples of twice the distance between the barriers, out to where their images stop mattering."""
    width = upper - lower
    reach = int(min(5 * math.sqrt(market.variance) / width, 1e5)) + 2
    return 2 * width * np.arange(-reach, reach + 1) if math.isfinite(width) else np.zeros(1)


def surviving_legs(market: Market, lower: float, upper: float, low: float, high: float) -> tuple[float, float]:
    """Return E[S; A] and P(A), where A is that the spot S stays in (lower, upper) and ends in (low, high).

    All four bounds are ln(level / spot). This is the method of images: Reiner and Rubinstein (1991) for one barrier,
    and Ikeda and Kunitomo (1992) for two.
    """
    low, high = max(low, lower), min(high, upper)
    if low >= high:
        return 0.0, 0.0
    mirrors, deviation = _mirrors(market, lower, upper), math.sqrt(market.variance)
    starts = np.concatenate([mirrors, mirrors + 2 * (upper if math.isfinite(upper) else lower)])
    signs, centres = np.repeat([1.0, -1.0], mirrors.size), starts + market.drift
    tilts = market.drift * starts / market.variance
    a, b = (low - centres) / deviation, (high - centres) / deviation
    asset = signs @ _mass(tilts + centres + 0.5 * market.variance, a - deviation, b - deviation)
    return market.spot * float(asset), float(signs @ _mass(tilts, a, b))


def paid_at_hit(market: Market, lower: float, upper: float) -> float:
    """Return the value of 1 paid at the first touch: the Laplace transform of the passage time, cut off at expiry."""
    # The root is complex, because a negative rate can make it imaginary. The sum stays real.
    root = np.sqrt(complex(market.drift**2 - 2 * market.log_discount * market.variance))
    deviation, total = math.sqrt(market.variance), 0.0
    for level in filter(math.isfinite, (lower, upper)):
        distances = abs(level) + _mirrors(market, lower, upper)
        for turn in (root, -root):
            exponent = (market.drift * level - turn * abs(distances)) / market.variance
            total += np.sign(distances) @ np.exp(exponent + special.log_ndtr((turn - abs(distances)) / deviation)).real
    return float(total)


def beyond_extreme(market: Market, level: float, direction: float) -> float:
    """Return E max(direction × (extreme - level), 0), for a level not yet passed (Conze and Viswanathan, 1991)."""
    if level <= 0:
        return 0.0
    deviation, distance = math.sqrt(market.variance), math.log(market.spot / level)

    def reflected(growth: float) -> float:
        d = (distance + growth) / deviation + 0.5 * deviation
        mirrored = special.log_ndtr(direction * (d - 2 * growth / deviation)) - 2 * growth * distance / market.variance
        return direction * market.variance / (2 * growth) * (math.exp(growth) * cdf(direction * d) - math.exp(mirrored))

    growth, least = market.log_growth, 1e-5 * deviation
    # The formula is 0 / 0 when the rate equals the yield, so a line is drawn across that point.
    premium = (
        reflected(growth)
        if abs(growth) > least
        else np.interp(growth, [-least, least], [reflected(-least), reflected(least)])
    )
    return black(market.spot * math.exp(growth), level, market.variance, direction) + market.spot * float(premium)
