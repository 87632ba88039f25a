"""From the means of both bounds to an interval for the true price."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pricing.estimation.interval import ERRORS_IN_A_SURE_BOUND, ROUNDING, SampleMean, total_error
from pricing.estimation.rule import Target
from pricing.estimation.simulation import Simulation
from pricing.market.dates import NO_TIME
from pricing.methods.exercise.date_limit import Addition
from pricing.methods.exercise.lower import LIKELY_CARRY
from pricing.methods.exercise.stages import Stages
from pricing.result import Bounds, Estimate


@dataclass(frozen=True)
class Bracket:
    """What holding on today is worth to the side that chooses. Only `price`, `ends` and `bounds` are the holder's."""

    stages: Stages
    lower: SampleMean
    upper: SampleMean
    """The upper bound, with exercise between dates. Without a dual, it is the policy's value plus that exercise."""
    policy_gap: float
    """The part of the gap that is the policy's and the martingale's, on the dates alone."""
    carry: float
    bias: float = 0.0
    """What both bounds may be off by: the bias of the time steps, and that of a table's interpolation."""
    life_doubt: float | None = None
    """The relative doubt about a script's mean life; see `Doubts.life`."""
    between_dates: Addition | None = None
    """What exercise at any moment adds, where that has been measured."""

    @property
    def today(self) -> float:
        """The value of exercising now."""
        return -math.inf if self.stages.value_today is None else self.stages.value_today

    @property
    def holding(self) -> float:
        """The likeliest value of holding on."""
        gap = max(self.upper.mean - self.lower.mean, 0.0)
        likely = min(0.5 * max(self.policy_gap, 0.0) + LIKELY_CARRY * self.carry, 0.5 * gap)
        if self.between_dates:
            likely = min(0.5 * max(self.policy_gap, 0.0) + max(self.between_dates.amount, 0.0), gap)
        return max(self.lower.mean + likely, self.stages.least_value)

    @property
    def exercises_today(self) -> bool:
        return self.today > self.holding

    @property
    def is_tied(self) -> bool:
        """Whether all is certain, and a choice today is worth just what holding on is, as for a put at the money."""
        problem, has_choice = self.stages.problem, self.stages.is_american or self.stages.rights[0] <= NO_TIME
        difference = abs((self.stages.value_today or 0.0) - self.holding)
        return problem.is_certain and has_choice and difference <= ROUNDING * problem.scale

    @property
    def is_undecided(self) -> bool:
        """Whether holding on may be better, or worse, than exercising today.

        An American's value meets its payoff smoothly, so there a tie within the noise leaves nothing in doubt.
        """
        highest = self.upper.mean - self.upper.half_width if self.stages.is_american else self._ends[1]
        return self._ends[0] <= self.today < highest

    @property
    def _ends(self) -> tuple[float, float]:
        price = max(self.holding, self.today)
        low = max(self.lower.mean - self.lower.half_width - self.bias, self.today, self.stages.least_value)
        return min(low, price), max(self.upper.mean + self.upper.half_width + self.bias, price)

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self._ends
        return (low, high) if self.stages.side > 0 else (0.0 - high, 0.0 - low)

    @property
    def half_width(self) -> float:
        return (self._ends[1] - self._ends[0]) / 2

    @property
    def gap(self) -> float:
        return max(self.upper.mean - max(self.lower.mean, self.today, self.stages.least_value), 0.0)

    @property
    def _error_of_holding(self) -> float:
        """The standard error of `holding`, which includes the doubt about the value's place in the bracket."""
        doubt = max(self.upper.mean - self.holding, self.holding - self.lower.mean, 0.0) / ERRORS_IN_A_SURE_BOUND
        if self.between_dates:
            doubt = min(doubt, total_error(self.policy_gap / 2 / ERRORS_IN_A_SURE_BOUND, self.between_dates.bound))
        noise = max(self.lower.standard_error, self.upper.standard_error / 2)
        return total_error(math.hypot(noise, doubt), self.bias)

    @property
    def price(self) -> SampleMean:
        if not self.exercises_today:
            return replace(self.lower, mean=self.holding, standard_error=self._error_of_holding) * self.stages.side
        error = (self._ends[1] - self.today) / ERRORS_IN_A_SURE_BOUND
        return (
            SampleMean(self.today, min(error, self._error_of_holding) if self.between_dates else error)
            * self.stages.side
        )

    def target(self, tolerance: float, noises: Mapping[Simulation, float], proven_bias: float) -> Target:
        """Return the bracket as a target, in which all of the half-width that is not these `noises` counts as bias.

        Exercise today may cut off a part of the noises.
        """
        noise = math.hypot(*noises.values())
        share = min(self.half_width / (noise + 1e-300), 1.0)
        scaled_noises = {simulation: share * half_width for simulation, half_width in noises.items()}
        bias, has_variation = max(self.half_width - noise, 0.0), self.lower.effective_size > 0
        return Target(tolerance, scaled_noises, bias, proven_bias, has_variation=has_variation)

    def bounds(self, has_upper: bool) -> Bounds:
        def bound(mean: SampleMean) -> Estimate:
            chosen = mean if mean.mean >= self.today else SampleMean(self.today)
            return Estimate(estimate=self.stages.side * chosen.mean, standard_error=chosen.standard_error)

        if self.stages.side < 0:
            return Bounds(lower=bound(self.upper), upper=bound(self.lower))
        return Bounds(lower=bound(self.lower), upper=bound(self.upper) if has_upper else None)
