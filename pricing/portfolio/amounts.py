"""Prices and their changes as estimates that a book can add up."""

from typing import Any

import numpy as np

from pricing.arrays import Vector
from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import SampleMean, from_replicates
from pricing.estimation.levels import Extrapolation
from pricing.estimation.unseen import rare_chance
from pricing.measures.outcome import Outcome
from pricing.result import Interval

# One path's change is taken to be up to this many times the mean change. Importance sampling sees to it that about a
# tenth of all paths pay.
_PATH_OVER_MEAN = 10.0


def unseen_crossings(jumps: Vector | float, noises: Vector | float, samples: int, confidence: float) -> float:
    """Return the allowance on trades' changes in a scenario for paths that have not been seen to cross a level.

    `jumps` has the most that each trade may jump by, and `noises` the half-width of its change. A small move may take
    no path across a trade's level, and then the noise gives no sign of the paths that would cross. Their chance is
    bounded by the rule of three. Trades with the same level all jump on the same path, so their bounds add up.
    """
    return float(np.maximum(jumps * rare_chance(confidence, samples) - noises, 0.0).sum())


def of_price(outcome: Outcome) -> Estimate:
    return Estimate.of_one(outcome.price.mean, outcome.price.deviations, _allowance(outcome))


def of_extrapolation(extrapolation: Extrapolation) -> Estimate:
    value = extrapolation.value
    return Estimate.of_one(
        value.mean, value.deviations, max(extrapolation.half_width - value.half_width, 0.0) + value.allowance
    )


def of_change(before: Outcome, after: Outcome) -> Estimate:
    """Return the change in one trade's price in a scenario."""
    allowance, confidence = _allowance(before) + _allowance(after), before.method.confidence
    if before.sizes and before.sizes == after.sizes:
        # On the same grids and paths, the bias of the change is measured by the change in the bias.
        bias = _difference(before.step_error, after.step_error, confidence)
        allowance = before.price.allowance + after.price.allowance + abs(bias.mean) + bias.half_width
    change = _difference(before.price, after.price, confidence)
    if after.jump:
        allowance += unseen_crossings(after.jump, change.half_width, after.sizes[0], confidence)
    floor = _PATH_OVER_MEAN * abs(change.mean) * rare_chance(confidence, after.sizes[0]) if after.sizes else 0.0
    return Estimate.of_one(change.mean, change.deviations, allowance, min(floor, change.half_width))


def _difference(before: SampleMean, after: SampleMean, confidence: float) -> SampleMean:
    return from_replicates(after.mean - before.mean, after.deviations - before.deviations, confidence)


def _allowance(outcome: Outcome) -> float:
    """Return the part of the outcome's half-width that its replicates do not show, such as a bias."""
    price = outcome.price
    return max(outcome.reach - price.half_width, 0.0) + price.allowance


def with_errors(figures: Estimate, row: int, level: float) -> dict[str, Any]:
    """Return one row's estimate, standard error and interval, as the fields of a reply."""
    value = figures.read(level, row)
    interval = Interval(level=level, lower=value.mean - value.half_width, upper=value.mean + value.half_width)
    return {"estimate": value.mean, "standard_error": value.standard_error, "confidence_interval": interval}
