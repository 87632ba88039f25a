"""Values that can be added up with their errors. Replicate r of every trade uses the same random numbers.

An amount is a vector: a mean, an allowance, and the replicates' deviations, whose sums carry the noise's covariance.
The allowance is for bias, a bracket's gap and rare events. Nothing says that these cancel between trades.
"""

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import SampleMean, from_replicates, rare_chance
from pricing.estimation.levels import Extrapolation
from pricing.methods.outcome import Outcome
from pricing.sampling.nets import REPLICATES

_MEAN, _ALLOWANCE, _DEVIATIONS = 0, 1, slice(2, None)
NOTHING = np.zeros(2 + REPLICATES)


def of_price(outcome: Outcome) -> Vector:
    return np.concatenate([[outcome.price.mean, _allowance(outcome)], outcome.price.deviations])


def of_extrapolation(found: Extrapolation) -> Vector:
    value = found.value
    return np.concatenate(
        [[value.mean, max(found.half_width - value.half_width, 0.0) + value.allowance], value.deviations]
    )


def of_change(before: Outcome, after: Outcome) -> Vector:
    """Of one trade in a scenario."""
    allowance = _allowance(before) + _allowance(after)
    if before.sizes and before.sizes == after.sizes:
        # On the same grids and paths, the bias of the change is measured by the change in the bias.
        bias = (
            after.step_error.mean - before.step_error.mean,
            after.step_error.deviations - before.step_error.deviations,
        )
        change = from_replicates(*bias, before.method.confidence)
        allowance = before.price.allowance + after.price.allowance + abs(change.mean) + change.half_width
    mean, deviations = after.price.mean - before.price.mean, after.price.deviations - before.price.deviations
    if after.jump:
        # A small move may take no path across the payoff's jump, and then the noise gives no sign of those that would.
        confidence = after.method.confidence
        noise = from_replicates(mean, deviations, confidence).half_width
        allowance += max(after.jump * rare_chance(confidence, after.sizes[0]) - noise, 0.0)
    return np.concatenate([[mean, allowance], deviations])


def _allowance(outcome: Outcome) -> float:
    price = outcome.price
    return max(max(outcome.upper - price.mean, price.mean - outcome.lower) - price.half_width, 0.0) + price.allowance


def held(amounts: Matrix, quantity: float) -> Matrix:
    scaled = quantity * amounts
    scaled[:, _ALLOWANCE] = abs(scaled[:, _ALLOWANCE])
    return scaled


def read(amount: Vector, confidence: float) -> SampleMean:
    return from_replicates(float(amount[_MEAN]), amount[_DEVIATIONS], confidence).widened(float(amount[_ALLOWANCE]))
