"""Black's (1976) formula out of the money, and its inverse, for a forward of 1 and without discounting.

A deviation is a volatility times the root of the time, and moneyness is ln(strike / forward).
"""

import math

import numpy as np

from pricing.arrays import Vector
from pricing.jit import inline, kernel

# This time value lies about 33 deviations out. Not far below it, the formula underflows.
LEAST_TIME_VALUE = 1e-240
_WIDEST_DEVIATION = 12.0


@inline
def _time_value(distance: float, deviation: float) -> float:
    """Return the time value in units of √(forward × strike).

    In those units a put and a call at the same `distance`, or absolute moneyness, are worth the same.
    """
    middle, half = distance / deviation, 0.5 * deviation
    near, far = math.erfc((middle - half) / math.sqrt(2.0)), math.erfc((middle + half) / math.sqrt(2.0))
    return 0.5 * (math.exp(-0.5 * distance) * near - math.exp(0.5 * distance) * far)


@inline
def _slope(distance: float, deviation: float) -> float:
    return math.exp(-0.5 * (distance / deviation) ** 2 - 0.125 * deviation**2) / math.sqrt(2.0 * math.pi)


@kernel
def _price(values: Vector, slopes: Vector, moneyness: Vector, deviations: Vector) -> None:
    for i in range(values.size):
        unit, distance = math.exp(0.5 * moneyness[i]), abs(moneyness[i])
        values[i], slopes[i] = unit * _time_value(distance, deviations[i]), unit * _slope(distance, deviations[i])


@kernel
def _invert(deviations: Vector, moneyness: Vector, values: Vector) -> None:
    """Fill in the `deviations` at which options have these time `values`.

    The log of the value is concave in the deviation, so Newton's method from below never overshoots.
    """
    for i in range(values.size):
        distance = abs(moneyness[i])
        value = min(max(values[i] * math.exp(-0.5 * moneyness[i]), LEAST_TIME_VALUE), 0.999999)
        deviation = max(distance / math.sqrt(-2.0 * math.log(value)), value * math.sqrt(2.0 * math.pi))
        for _ in range(100):
            trial_value = _time_value(distance, deviation)
            step = (
                math.log(value / trial_value) * trial_value / _slope(distance, deviation) if trial_value > 0.0 else 0.0
            )
            deviation += step
            if step < 1e-8 * deviation or deviation > _WIDEST_DEVIATION:
                break
        deviations[i] = min(deviation, _WIDEST_DEVIATION)


def time_values(moneyness: Vector, deviations: Vector) -> tuple[Vector, Vector]:
    """Return the options' time values, and the slopes of those values in the deviation."""
    values, slopes = np.empty((2, moneyness.size))
    _price(values, slopes, moneyness, deviations)
    return values, slopes


def implied_deviations(moneyness: Vector, values: Vector) -> Vector:
    deviations = np.empty(moneyness.size)
    _invert(deviations, moneyness, values)
    return deviations
