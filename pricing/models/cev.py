"""A step of CEV that reaches 0 as the process does, from one normal z.

With p = 1 / (1 - β), the spot to the power 1 / p is a Bessel process, whose noise is additive. So a step multiplies
the spot by max(1 - g² + g z, 0)^p / m. Here m keeps the forward, and g keeps the one other moment that is simple: with
the spot as numeraire the process has the dimension 2 + p, and its square grows by that much in a unit of time.
To first order this is Milstein's step. But that, taken in logs, cannot reach 0, and its bias then shrinks so slowly
that the first levels give no sign of it.
"""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from pricing.arrays import Matrix, Vector

# Above this the volatility does not double until the spot is a thousandth of itself, and steps in logs do as well.
_HIGHEST_BETA = 0.9
NO_STEPS = np.zeros((0, 0))
# Between this many rows, straight lines keep the forward to 1e-5 of a step's variance at worst, and mostly to 1e-7.
_ROWS = 4_096
_WEIGHTS = np.geomspace(1e-3, 1.0, 400)
# Of the quadrature, in widths of the integrand's peak. Its left tail is only exponential.
_SPACING = 0.25
_NODES = np.arange(-40.0, 10.0, _SPACING)[:, None]


def _log_moment(g: Vector, power: float) -> Vector:
    """ln E max(1 - g² + g z, 0)^power, by trapezoids in the log of that maximum, where the integrand is smooth."""
    zero = g - 1 / g
    peak = np.sqrt(0.25 * zero**2 + power + 1) - 0.5 * zero
    width = 1 / np.sqrt(power + 1 + peak**2)
    z = (power + 1) / peak + peak * np.expm1(width * _NODES)
    terms = logsumexp((power + 1) * width * _NODES - 0.5 * z**2, axis=0)
    return np.asarray(terms + power * np.log(g * peak) + np.log(peak * width * _SPACING / np.sqrt(2 * np.pi)))


@lru_cache(maxsize=16)
def step_table(beta: float) -> Matrix:
    """Rows of a, g / a and ln m / a², evenly spaced in a / (1 + a), for a step whose deviation at its start is a.

    At the last row half of all steps are absorbed. Wilder ones, from spots that are all but 0, are taken as that one.
    """
    if beta > _HIGHEST_BETA:
        return NO_STEPS
    power = 1 / (1 - beta)
    log_means = _log_moment(_WEIGHTS, power)
    growth = np.expm1(_log_moment(_WEIGHTS, power + 2) - (1 + 2 / power) * log_means)
    known = power * np.sqrt(growth / (2 + power))
    by_deviation = CubicSpline(known, np.column_stack([_WEIGHTS / known, log_means / known**2]))
    places = np.linspace(0.0, known[-1] / (1 + known[-1]), _ROWS)
    deviations = places / (1 - places)
    return np.column_stack([deviations, by_deviation(np.maximum(deviations, known[0]))])
