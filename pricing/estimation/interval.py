"""From a tally to an estimate and an error bar that holds."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import special

from pricing.arrays import Vector
from pricing.estimation.tally import M2, M3, M4, MEAN, Tally
from pricing.estimation.unseen import FEW_PATHS, rare_chance, unseen_share
from pricing.sampling.nets import REPLICATES

ERRORS_IN_A_BOUND = 2.0
"""A bound on a miss counts as so many standard errors, as the end of a 95% interval does."""
ERRORS_IN_A_SURE_BOUND = 3.0
"""A bound that is certain, such as a side of an exercise bracket, counts as the end of a 99.7% interval does."""
PROOF = 1.5
"""A bias counts as proven only beyond this many half-widths, which is about three standard errors.

A run asks many times whether there is a bias, and a needless refinement is dear.
"""
ROUNDING = 1e-13
"""A relative difference that floating point alone can make in a payoff."""


def total_error(error: float, *bounds: float) -> float:
    """What every `standard_error` is: the noise and the bounds on other misses, added as if they were independent."""
    return math.hypot(error, math.hypot(*bounds) / ERRORS_IN_A_BOUND)


@dataclass(frozen=True)
class SampleMean:
    mean: float
    standard_error: float = 0.0
    half_width: float = 0.0
    """The half-width of the confidence interval."""
    deviations: Vector = field(default_factory=lambda: np.zeros(REPLICATES))
    """The 64 replicates' means less the mean.

    Runs with one seed share their replicates, which gives their covariance.
    """
    allowance: float = 0.0
    """The part of the half-width that the replicates do not show, such as that for paths too rare to have come up."""
    variance: float = 0.0
    """The variance of one sample."""
    effective_size: float = math.inf
    """Samples over kurtosis: how many samples the variance rests on."""

    def __add__(self, other: "SampleMean") -> "SampleMean":
        """The sum with an independent mean. The variance and the effective size stay those of the first term."""
        return replace(
            self,
            mean=self.mean + other.mean,
            standard_error=math.hypot(self.standard_error, other.standard_error),
            half_width=math.hypot(self.half_width, other.half_width),
            deviations=self.deviations + other.deviations,
            allowance=self.allowance + other.allowance,
        )

    def __mul__(self, factor: float) -> "SampleMean":
        size = abs(factor)
        errors = self.standard_error * size, self.half_width * size, self.deviations * factor, self.allowance * size
        return SampleMean(self.mean * factor, *errors, self.variance * size**2, self.effective_size)

    def moved(self, amount: float) -> "SampleMean":
        return replace(self, mean=self.mean + amount)

    def widened(self, allowance: float) -> "SampleMean":
        """The same mean, with its error and its interval widened by a bound on some miss."""
        if not allowance:
            return self
        error = total_error(self.standard_error, allowance)
        return replace(
            self, standard_error=error, half_width=self.half_width + allowance, allowance=self.allowance + allowance
        )

    @property
    def proven_size(self) -> float:
        """What the true mean's size is at least."""
        return max(abs(self.mean) - self.half_width, 0.0)


@lru_cache(maxsize=256)
def student(confidence: float, samples: float = math.inf) -> float:
    return float(special.stdtrit(min(max(samples - 1, 1), 1e12), 0.5 + 0.5 * confidence))


def _errors_in_half_width(confidence: float, samples: int, skew: float) -> float:
    """How many standard errors make a half-width.

    Skew moves both ends of a t interval one way (Johnson, 1978); here both are widened by that much.
    """
    t = student(confidence, samples)
    return t + abs(skew) * (2 * t * t + 1) / (6 * math.sqrt(samples))


def noise_of(deviations: Vector) -> float:
    """The standard error of the replicates' mean."""
    return math.sqrt(float(deviations @ deviations) / (REPLICATES * (REPLICATES - 1)))


def from_replicates(mean: float, deviations: Vector, confidence: float) -> SampleMean:
    error = noise_of(deviations)
    skew = float((deviations * deviations) @ deviations) / error**3 / REPLICATES**2.5 if error > 1e-100 else 0.0
    return SampleMean(mean, error, error * _errors_in_half_width(confidence, REPLICATES, skew), deviations)


def sample_mean(
    tally: Tally,
    column: int,
    confidence: float,
    quasi_random: bool,
    unseen: float = 0.0,
    jumps: bool = False,
    unhit_term_size: float = 0.0,
) -> SampleMean:
    """The mean of one column of the tally, with an interval that allows for paths too rare to have come up.

    `unseen` is what a kind of path that never came might pay. `unhit_term_size` is what such a path might add even
    where the other paths vary, so that the sample gives no sign of it. `jumps` says that the integrand has
    discontinuities.
    """
    moments, count = tally.moments[column].tolist(), tally.count
    mean, extent = moments[MEAN], tally.extent(column)
    if not math.isfinite(moments[M4]):
        raise OverflowError
    chance = rare_chance(confidence, count)
    if extent <= ROUNDING * abs(mean) or moments[M4] == 0:
        size = 0.0 if unseen else math.inf
        return SampleMean(mean, effective_size=size).widened(unseen * chance)

    sizes = count // REPLICATES + ((np.arange(REPLICATES) < rest) if (rest := count % REPLICATES) else 0)
    deviations = (tally.sums[column] - sizes * mean) * (REPLICATES / count)
    variance, effective_size = moments[M2] / (count - 1), moments[M2] ** 2 / moments[M4]
    # If a few paths carry the variance, a few more may be missing; if very few, those may be of any size.
    missing = max(extent * unseen_share(effective_size), unseen * unseen_share(effective_size, FEW_PATHS))
    allowance = max(missing, unhit_term_size - extent) * chance
    if quasi_random:
        replicated = from_replicates(mean, deviations, confidence)
        # All replicates can agree on a jump in the payoff and still miss it by one path's share.
        error = math.hypot(replicated.standard_error, extent / count if jumps else 0.0, 1e-15 * abs(mean))
        noise = replicated.half_width
        hidden_noise = (error - replicated.standard_error) * student(confidence, REPLICATES)
    else:
        error, hidden_noise = math.sqrt(variance / count), 0.0
        noise = error * _errors_in_half_width(confidence, count, moments[M3] / count / variance**1.5)
    estimate = SampleMean(mean, error, noise + hidden_noise, deviations, hidden_noise, variance, effective_size)
    return estimate.widened(allowance)
