"""Values that can be added up with their errors. Replicate r of every trade uses the same random numbers.

An amount is a vector: a mean, an allowance, the square of a floor, and the replicates' deviations, whose sums carry the
noise's covariance. The allowance is for bias, a bracket's gap and rare events. Nothing says that these cancel between
trades. The floor is under the half-width: trades that offset each other on every path so far may part on a rare one.
"""

import math
from typing import Any

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import SampleMean, from_replicates, rare_chance
from pricing.estimation.levels import Extrapolation
from pricing.methods.outcome import Outcome
from pricing.result import Interval
from pricing.sampling.nets import REPLICATES

_MEAN, _ALLOWANCE, _FLOOR, _DEVIATIONS = 0, 1, 2, slice(3, None)
NOTHING = np.zeros(3 + REPLICATES)
# One path's change is taken to be up to so many times the mean. A tilt sees to it that about a tenth of all paths pay.
_PATH_OVER_MEAN = 10.0


def _amount(value: SampleMean, allowance: float, floor: float = 0.0) -> Vector:
    return np.concatenate([[value.mean, allowance, floor**2], value.deviations])


def unseen_crossings(jumps: Vector | float, noises: Vector | float, samples: int, confidence: float) -> float:
    """The allowance on trades' changes in a scenario, from what each may jump by and its change's half-width.

    A small move may take no path across a trade's level, and then its noise gives no sign of those that would. They are
    bounded by the rule of three. Trades with the same level all jump on the same path, so their bounds add up.
    """
    return float(np.maximum(jumps * rare_chance(confidence, samples) - noises, 0.0).sum())


def of_price(outcome: Outcome) -> Vector:
    return _amount(outcome.price, _allowance(outcome))


def of_extrapolation(found: Extrapolation) -> Vector:
    value = found.value
    return _amount(value, max(found.half_width - value.half_width, 0.0) + value.allowance)


def of_change(before: Outcome, after: Outcome) -> Vector:
    """Of one trade in a scenario."""
    allowance, confidence = _allowance(before) + _allowance(after), before.method.confidence
    if before.sizes and before.sizes == after.sizes:
        # On the same grids and paths, the bias of the change is measured by the change in the bias.
        bias = _difference(before.step_error, after.step_error, confidence)
        allowance = before.price.allowance + after.price.allowance + abs(bias.mean) + bias.half_width
    change = _difference(before.price, after.price, confidence)
    if after.jump:
        allowance += unseen_crossings(after.jump, change.half_width, after.sizes[0], confidence)
    parting = _PATH_OVER_MEAN * abs(change.mean) * rare_chance(confidence, after.sizes[0]) if after.sizes else 0.0
    return _amount(change, allowance, min(parting, change.half_width))


def _difference(before: SampleMean, after: SampleMean, confidence: float) -> SampleMean:
    return from_replicates(after.mean - before.mean, after.deviations - before.deviations, confidence)


def _allowance(outcome: Outcome) -> float:
    price = outcome.price
    return max(max(outcome.upper - price.mean, price.mean - outcome.lower) - price.half_width, 0.0) + price.allowance


def held(amounts: Matrix, quantity: float) -> Matrix:
    scaled = quantity * amounts
    scaled[:, _ALLOWANCE], scaled[:, _FLOOR] = abs(scaled[:, _ALLOWANCE]), quantity * scaled[:, _FLOOR]
    return scaled


def with_errors(amount: Vector, level: float) -> dict[str, Any]:
    """As the fields of a reply."""
    value = read(amount, level)
    interval = Interval(level=level, lower=value.mean - value.half_width, upper=value.mean + value.half_width)
    return {"estimate": value.mean, "standard_error": value.standard_error, "confidence_interval": interval}


def read(amount: Vector, confidence: float) -> SampleMean:
    noise = from_replicates(float(amount[_MEAN]), amount[_DEVIATIONS], confidence)
    return noise.widened(max(float(amount[_ALLOWANCE]), math.sqrt(amount[_FLOOR]) - noise.half_width))
