"""A step of CEV that reaches 0 as the process does, from one normal z.

With p = 1 / (1 - β), the spot to the power 1 / p is a Bessel process, whose noise is additive. So a step multiplies
the spot by ((z - centre)² - h²)^(p / 2) × a constant, or by 0 if z is below centre + h. The three numbers keep:
- the chance of reaching 0, an incomplete gamma function (Cox, 1975);
- the forward;
- the one other moment that is simple: with the spot as numeraire the process has the dimension 2 + p, and its square
  grows by that much in a unit of time.
To first order this is Milstein's step. But that, taken in logs, cannot reach 0, and its bias then shrinks so slowly
that the first levels give no sign of it.
"""

from functools import lru_cache

import numpy as np
from scipy import optimize, special
from scipy.interpolate import CubicSpline

from pricing.arrays import Matrix, Vector

# Above this β the volatility does not double until the spot is a thousandth of itself, and steps in logs do as well.
_HIGHEST_BETA = 0.9
NO_STEPS = np.zeros((0, 0))
# Between this many rows, straight lines keep the forward to 1e-5 of a step's variance at worst, and mostly to 1e-7.
_ROWS, _SOLVED_ROWS = 4_096, 160
# The table ends at the step that leaves this share of paths alive, or at this deviation.
_FEWEST_ALIVE, _WILDEST = 0.1, 20.0
# The quadrature's spacing and nodes, in widths of the integrand's peak. The integrand's left tail is only exponential.
_SPACING = 0.25
_NODES = np.arange(-40.0, 10.0, _SPACING)[:, None]


def _log_moment(centre: Vector, h: Vector, power: float) -> Vector:
    """ln E ((z - centre)² - h²)^(power / 2), by trapezoids in ln(z - centre - h), where the integrand is smooth."""
    zero = centre + h
    peak = np.sqrt(0.25 * zero**2 + power + 1) - 0.5 * zero
    width = 1 / np.sqrt(power + 1 + peak**2)
    above = peak * np.exp(width * _NODES)
    terms = np.log(above) + 0.5 * power * np.log(above * (above + 2 * h)) - 0.5 * (zero + above) ** 2
    return np.asarray(special.logsumexp(terms, axis=0) + np.log(width * _SPACING / np.sqrt(2 * np.pi)))


def _solved(deviations: Vector, power: float) -> Matrix:
    """[deviation, b | g | c]: the numbers of `step_table` that keep the chance of reaching 0 and both moments."""
    distances = power / deviations  # from 0, in deviations of the Bessel process
    zeros = special.ndtri(special.gammaincc(power / 2, distances**2 / 2))

    def excess(centres: Vector) -> Vector:
        h = np.maximum(zeros - centres, 0.0)
        growth = _log_moment(centres, h, power + 2) - (1 + 2 / power) * _log_moment(centres, h, power)
        return np.asarray(np.sqrt((2 + power) / np.expm1(growth)) - distances)

    centres = optimize.newton(excess, -distances, tol=1e-6)
    h = np.maximum(zeros - centres, 0.0)
    scales = np.exp(-_log_moment(centres, h, power) / power)
    squares = deviations**2
    return np.column_stack([(-centres * scales - 1) / squares, scales / deviations, (h * scales) ** 2 / squares])


@lru_cache(maxsize=16)
def step_table(beta: float) -> Matrix:
    """Rows of a, b, g and c, evenly spaced in a / (1 + a), for a step whose deviation at its start is a.

    The step's factor is ((1 + a²b + a g z)² - a²c)^(p / 2). Wilder steps than the last, from spots that are all but 0,
    are taken as that one.
    """
    if beta > _HIGHEST_BETA:
        return NO_STEPS
    power = 1 / (1 - beta)
    wildest = min(power / np.sqrt(2 * special.gammaincinv(power / 2, _FEWEST_ALIVE)), _WILDEST)
    solved_deviations = np.geomspace(2e-3 * power, wildest, _SOLVED_ROWS)
    spline = CubicSpline(np.log(solved_deviations), _solved(solved_deviations, power))
    places = np.linspace(0.0, wildest / (1 + wildest), _ROWS)
    deviations = places / (1 - places)
    return np.column_stack([deviations, spline(np.log(np.maximum(deviations, solved_deviations[0])))])
