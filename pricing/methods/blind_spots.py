"""What the model says that a sample of this size has probably missed. No statistic of the sample can tell."""

import math
from dataclasses import replace
from functools import cached_property

from scipy import special

from pricing.estimation.interval import TRUSTED_SIZE, SampleMean
from pricing.valuation.problem import Problem

WIDE_SPREAD = 1.5
"""Beyond this deviation of the log-spot, much of a call's value lies in paths that seldom come up."""


class BlindSpots:
    def __init__(self, problem: Problem, tilted: bool = False) -> None:
        self._problem, self._tilted = problem, tilted

    @cached_property
    def _events(self) -> list[tuple[float, float]]:
        problem = self._problem
        continuous = problem.contract.is_continuous() and not problem.uses_bridges
        events = problem.model.rare_events(problem.horizon)
        return [(chance, problem.unseen * (min(move, 1.0) if continuous else 1.0)) for chance, move in events]

    def _allowance(self, samples: int) -> float:
        problem = self._problem
        missed = sum(chance * size * max(1 - samples * chance / TRUSTED_SIZE, 0.0) for chance, size in self._events)
        if problem.spread > WIDE_SPREAD and not self._tilted and problem.contract.nearest_option()[0] > 0:
            # The share of the forward that lies beyond the largest of this many normals.
            share = float(special.ndtr(problem.spread + special.ndtri(1 / samples)))
            missed += problem.unseen * share * (share > 0.02)
        return missed

    def widened(self, price: SampleMean, samples: int) -> SampleMean:
        missed = self._allowance(samples)
        if not missed:
            return price
        return replace(
            price, standard_error=math.hypot(price.standard_error, missed / 2), half_width=price.half_width + missed
        )
