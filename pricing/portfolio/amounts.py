"""Values that can be added up with their errors. Replicate r of every trade uses the same random numbers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pricing.arrays import Vector
from pricing.estimation.interval import SampleMean, from_replicates
from pricing.methods.outcome import Outcome
from pricing.sampling.nets import REPLICATES


@dataclass(frozen=True)
class Amount:
    mean: float = 0.0
    deviations: Vector = field(default_factory=lambda: np.zeros(REPLICATES))
    """Of the replicates, whose sums carry the covariance of the noise."""
    allowance: float = 0.0
    """For bias, a bracket's gap and rare events. Nothing says that these cancel between trades, so they add up."""

    @classmethod
    def of(cls, outcome: Outcome) -> "Amount":
        return cls(outcome.price.mean, outcome.price.deviations, _allowance(outcome))

    @classmethod
    def of_change(cls, before: Outcome, after: Outcome) -> "Amount":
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
        return cls(after.price.mean - before.price.mean, after.price.deviations - before.price.deviations, allowance)


def _allowance(outcome: Outcome) -> float:
    price = outcome.price
    return max(max(outcome.upper - price.mean, price.mean - outcome.lower) - price.half_width, 0.0) + price.allowance


def total(holdings: Iterable[tuple[float, Amount]], confidence: float) -> SampleMean:
    means, deviations, allowance = [], np.zeros(REPLICATES), 0.0
    for quantity, amount in holdings:
        means.append(quantity * amount.mean)
        deviations += quantity * amount.deviations
        allowance += abs(quantity) * amount.allowance
    return from_replicates(math.fsum(means), deviations, confidence).widened(allowance)
