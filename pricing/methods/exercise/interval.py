"""From the readings of both bounds to an interval for the true price."""

import math
from dataclasses import dataclass, replace

from pricing.estimation.interval import SampleMean
from pricing.methods.bias import Bias
from pricing.methods.exercise.lower import LIKELY_DECAY, MOST_DECAY
from pricing.methods.exercise.stages import Stages
from pricing.result import Bounds, Estimate


def value_today(stages: Stages) -> float:
    """Of exercising now, or 0 if that is not allowed."""
    return float(stages.contract.exercise_value(stages.model.spots[:, None])[0]) if stages.rights[0] == 0 else 0.0


@dataclass(frozen=True)
class Bracket:
    """`lower` and `upper` are for holding on today."""

    today: float
    lower: SampleMean
    upper: SampleMean | None
    middle: SampleMean
    decay: SampleMean
    bias: Bias
    slack: float

    @property
    def remainder(self) -> float:
        """The most that exercise between the dates can add."""
        return MOST_DECAY * max(self.decay.mean + self.decay.half_width, 0.0)

    @property
    def _highest(self) -> float:
        upper = self.upper or self.lower
        return (
            upper.mean + self.bias.bound + self.slack + math.hypot(upper.half_width, self.bias.noise) + self.remainder
        )

    @property
    def exercises_today(self) -> bool:
        return self.today > max(self.middle.mean + LIKELY_DECAY * self.decay.mean, 0.0)

    @property
    def price(self) -> SampleMean:
        if self.exercises_today:
            return SampleMean(self.today, max(self._highest - self.today, 0.0) / 3)
        decay = max(self.decay.mean, 0.0)
        price = self.middle.moved(max(LIKELY_DECAY * decay, -self.middle.mean))
        # Where the price lies between the bounds, and what the dates miss, are as uncertain as any noise.
        doubts = self.middle.standard_error, 0.5 * (self.middle.mean - self.lower.mean), 0.5 * LIKELY_DECAY * decay
        return replace(price, standard_error=math.hypot(*doubts))

    @property
    def ends(self) -> tuple[float, float]:
        low = self.lower.mean - self.bias.bound - self.slack - math.hypot(self.lower.half_width, self.bias.noise)
        return min(max(low, self.today), self.price.mean), max(self._highest, self.price.mean)

    @property
    def half_width(self) -> float:
        return (self.ends[1] - self.ends[0]) / 2

    @property
    def floor(self) -> float:
        """The half-width that no number of paths would go below."""
        gap = max((self.upper or self.lower).mean - self.lower.mean, 0.0)
        calm = replace(
            self,
            lower=SampleMean(self.lower.mean),
            upper=SampleMean(self.lower.mean + gap),
            decay=SampleMean(self.decay.mean),
        )
        return calm.half_width

    def bounds(self) -> Bounds:
        def bound(reading: SampleMean) -> Estimate:
            chosen = reading if reading.mean >= self.today or not self.today else SampleMean(self.today)
            return Estimate(estimate=chosen.mean, standard_error=chosen.standard_error)

        between_dates = self.decay * MOST_DECAY if self.decay.mean > 0 else SampleMean(0.0)
        return Bounds(lower=bound(self.lower), upper=bound(self.upper + between_dates) if self.upper else None)
