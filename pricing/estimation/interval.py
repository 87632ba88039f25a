"""From a tally to an estimate and an error bar that holds."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import special

from pricing.arrays import Vector
from pricing.estimation.tally import HIGHEST, LOWEST, M2, M3, M4, MEAN, Tally
from pricing.sampling.nets import REPLICATES

TRUSTED_SIZE = 30.0


@dataclass(frozen=True)
class SampleMean:
    mean: float
    standard_error: float = 0.0
    half_width: float = 0.0
    """The half-width of the confidence interval."""
    deviations: Vector = field(default_factory=lambda: np.zeros(REPLICATES))
    """Of the 64 replicates from the mean. Runs with one seed share them, which gives their covariance."""
    variance: float = 0.0
    """Of one sample."""
    effective_size: float = math.inf
    """Samples over kurtosis: in effect, how many samples the variance rests on."""
    stretch: float = 1.0
    """The factor by which skew and few replicates widen the interval beyond the normal law's."""

    def __add__(self, other: "SampleMean") -> "SampleMean":
        """With an independent reading."""
        errors = math.hypot(self.standard_error, other.standard_error), math.hypot(self.half_width, other.half_width)
        return SampleMean(
            self.mean + other.mean, *errors, self.deviations + other.deviations, self.variance, self.effective_size
        )

    def __mul__(self, factor: float) -> "SampleMean":
        size = abs(factor)
        errors = self.standard_error * size, self.half_width * size
        return SampleMean(
            self.mean * factor, *errors, self.deviations * factor, self.variance * size**2, self.effective_size
        )

    def moved(self, amount: float) -> "SampleMean":
        return replace(self, mean=self.mean + amount)


@lru_cache(maxsize=256)
def student(confidence: float, samples: int) -> float:
    return float(special.stdtrit(max(samples - 1, 1), 0.5 + 0.5 * confidence))


def replicate_error(deviations: Vector) -> float:
    return math.sqrt(float(deviations @ deviations) / (REPLICATES * (REPLICATES - 1)))


def read(
    tally: Tally, column: int, confidence: float, even: bool, unseen: float = 0.0, jumps: bool = False
) -> SampleMean:
    """`even` sampling takes its error from the replicates. `unseen` is what a path that never came might pay."""
    moments, count = tally.moments[column].tolist(), tally.count
    mean, extent = moments[MEAN], max(moments[HIGHEST] - moments[MEAN], moments[MEAN] - moments[LOWEST])
    if not math.isfinite(moments[M4]):
        raise OverflowError
    # An event that did not occur in n samples has a chance below this many in n: the "rule of three".
    rare = -math.log(1 - confidence) / count
    if extent <= 1e-13 * abs(mean) or moments[M4] == 0:
        return SampleMean(mean, unseen / count, unseen * rare, effective_size=0.0 if unseen else math.inf)

    sizes = count // REPLICATES + ((np.arange(REPLICATES) < rest) if (rest := count % REPLICATES) else 0)
    deviations = (tally.sums[column] - sizes * mean) * (REPLICATES / count)
    variance, effective_size = moments[M2] / (count - 1), moments[M2] ** 2 / moments[M4]
    if even:
        units, error = REPLICATES, replicate_error(deviations)
        skew = float((deviations * deviations) @ deviations) / error**3 / REPLICATES**2.5 if error > 1e-100 else 0.0
        # All replicates can agree on a jump in the payoff and still miss it by one path's share.
        error = math.hypot(error, extent / count * jumps + 1e-15 * abs(mean))
    else:
        units, error = count, math.sqrt(variance / count)
        skew = moments[M3] / count / variance**1.5
    # Skew moves both ends of a t interval one way (Johnson, 1978); here both are widened by that much.
    t = student(confidence, units)
    errors = t + abs(skew) * (2 * t * t + 1) / (6 * math.sqrt(units))
    half_width, stretch = error * errors, errors / student(confidence, 10**9)
    if effective_size < TRUSTED_SIZE:
        half_width += extent * rare * (1 - effective_size / TRUSTED_SIZE)
    return SampleMean(mean, error, half_width, deviations, variance, effective_size, stretch)
