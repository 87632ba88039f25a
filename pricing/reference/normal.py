"""Black's formula and the bivariate normal distribution."""

import math

import numpy as np
from scipy import special

from pricing.arrays import Array


def cdf(x: float) -> float:
    return float(special.ndtr(x))


def black_legs(forward: Array | float, strike: float, variance: Array | float, sign: float) -> tuple[Array, Array]:
    """Return E[X; A] and P(A), where X is lognormal and A is that X ends beyond the strike (Black, 1976)."""
    deviation = np.sqrt(np.maximum(variance, 1e-300))
    moneyness = np.log(np.maximum(forward, 1e-300) / strike) if strike > 0 else np.inf + 0 * np.asarray(forward)
    # With no variance and the forward at the strike, the option ends out of the money.
    d = np.where((deviation < 1e-100) & (moneyness == 0), -sign * np.inf, moneyness / deviation)
    return forward * special.ndtr(sign * (d + 0.5 * deviation)), special.ndtr(sign * (d - 0.5 * deviation))


def black(forward: float, strike: float, variance: float, sign: float) -> float:
    asset, chance = black_legs(forward, strike, variance, sign)
    return float(sign * (asset - strike * chance))


def exchange(received: float, given: float, variance: float) -> float:
    """Return E max(X - Y, 0) from the forwards and the variance of ln(X / Y) (Margrabe, 1978)."""
    return black(received, given, variance, 1.0)


def bivariate_cdf(h: float, k: float, rho: float) -> float:
    """Return P(X < h, Y < k) for standard normals with the correlation `rho`, by Owen's (1956) T function."""
    h, k = (min(max(x, -40.0), 40.0) or 1e-300 for x in (h, k))
    if abs(rho) > 1 - 1e-15:
        return cdf(min(h, k)) if rho > 0 else max(cdf(h) - cdf(-k), 0.0)
    apart = math.sqrt(1 - rho * rho)
    wedges = special.owens_t(h, (k / h - rho) / apart) + special.owens_t(k, (h / k - rho) / apart)
    return float(0.5 * (cdf(h) + cdf(k)) - wedges - 0.5 * ((h < 0) != (k < 0)))
