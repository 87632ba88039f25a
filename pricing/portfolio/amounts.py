"""Values that can be added up with their errors. Replicate r of every trade uses the same random numbers.

An amount is a vector: a mean, an allowance, the square of a floor, and the replicates' deviations, whose sums carry the
noise's covariance. The allowance is for bias, a bracket's gap and rare events. Nothing says that these cancel between
trades. The floor is under the half-width: trades that offset each other on every path so far may part on a rare one.
"""

import math

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import SampleMean, from_replicates, rare_chance
from pricing.estimation.levels import Extrapolation
from pricing.methods.outcome import Outcome
from pricing.sampling.nets import REPLICATES

_MEAN, _ALLOWANCE, _FLOOR, _DEVIATIONS = 0, 1, 2, slice(3, None)
NOTHING = np.zeros(3 + REPLICATES)


def _amount(value: SampleMean, allowance: float, floor: float) -> Vector:
    return np.concatenate([[value.mean, allowance, floor**2], value.deviations])


def _unseen_jump(outcome: Outcome) -> float:
    """The most that paths which cross a level can add to its mean, if none has come up."""
    return outcome.jump * rare_chance(outcome.method.confidence, outcome.sizes[0]) if outcome.jump else 0.0


def unseen_crossings(unseen_jumps: Vector, noises: Vector) -> float:
    """The allowance on trades' changes in a scenario, given the half-width of each.

    A small move may take no path across a trade's level, and then its noise gives no sign of those that would. Trades
    with the same level all jump on the same path, so the shortfalls add up.
    """
    return float(np.maximum(unseen_jumps - noises, 0.0).sum())


def of_price(outcome: Outcome) -> Vector:
    return _amount(outcome.price, _allowance(outcome), _unseen_jump(outcome))


def of_extrapolation(found: Extrapolation, floor: float) -> Vector:
    value = found.value
    return _amount(value, max(found.half_width - value.half_width, 0.0) + value.allowance, floor)


def of_change(before: Outcome, after: Outcome) -> Vector:
    """Of one trade in a scenario."""
    allowance, confidence = _allowance(before) + _allowance(after), before.method.confidence
    if before.sizes and before.sizes == after.sizes:
        # On the same grids and paths, the bias of the change is measured by the change in the bias.
        bias = _difference(before.step_error, after.step_error, confidence)
        allowance = before.price.allowance + after.price.allowance + abs(bias.mean) + bias.half_width
    change, jump = _difference(before.price, after.price, confidence), _unseen_jump(after)
    return _amount(change, allowance + unseen_crossings(np.array([jump]), np.array([change.half_width])), jump)


def _difference(before: SampleMean, after: SampleMean, confidence: float) -> SampleMean:
    return from_replicates(after.mean - before.mean, after.deviations - before.deviations, confidence)


def _allowance(outcome: Outcome) -> float:
    price = outcome.price
    return max(max(outcome.upper - price.mean, price.mean - outcome.lower) - price.half_width, 0.0) + price.allowance


def held(amounts: Matrix, quantity: float) -> Matrix:
    scaled = quantity * amounts
    scaled[:, _ALLOWANCE], scaled[:, _FLOOR] = abs(scaled[:, _ALLOWANCE]), quantity * scaled[:, _FLOOR]
    return scaled


def read(amount: Vector, confidence: float) -> SampleMean:
    noise = from_replicates(float(amount[_MEAN]), amount[_DEVIATIONS], confidence)
    return noise.widened(max(float(amount[_ALLOWANCE]), math.sqrt(amount[_FLOOR]) - noise.half_width))
