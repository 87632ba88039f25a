"""The stencils' columns on one grid: the same draws, valued under each shifted model."""

from functools import cached_property, lru_cache

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.models.draws import Draws
from pricing.models.shift import Shift
from pricing.paths import Paths
from pricing.reduction.path_pricer import PathPricer, Valued
from pricing.risk import likelihood
from pricing.risk.greeks import widths_of_blurs
from pricing.risk.stencils import Point, Stencils
from pricing.valuation.plan import Plan


class Revaluation:
    def __init__(self, plan: Plan, pricer: PathPricer, stencils: Stencils) -> None:
        self._problem, self._pricer, self._stencils = plan.problem, pricer, stencils
        self._shifted = {shift: PathPricer(plan, shift, stencils.fits) for shift in stencils.shifts}

    @cached_property
    def _widths(self) -> dict[Shift, dict[float, Vector]]:
        """The widths of the blurs, by shift and then by blur. Shifts that leave the contract as it is share theirs."""
        blurs, problems = (
            {point.blur for point in self._stencils.points},
            (p.shifted_problem for p in self._shifted.values()),
        )
        widths_by_problem = {
            key: widths_of_blurs(problem, blurs) for key, problem in {id(p): p for p in problems}.items()
        }
        return {shift: widths_by_problem[id(pricer.shifted_problem)] for shift, pricer in self._shifted.items()}

    def samples(self, valued: Valued, draws: Draws) -> Matrix:
        paths, parts = valued.paths, self._stencils.parts

        @lru_cache(maxsize=1)
        def paths_under(shift: Shift) -> Paths:
            pricer = self._shifted[shift]
            if not shift or (shift.moves_contract and pricer.shifted_problem.funds_itself):
                return paths
            return pricer.rescaled(paths, self._pricer) if pricer.only_moves_forwards else pricer.paths(draws)

        def value_at(point: Point) -> Vector:
            pricer, shifted = self._shifted[point.shift], paths_under(point.shift)
            if point.blur:
                return pricer.blurred_value(shifted, self._widths[point.shift][point.blur])
            if not point.reweighted:
                return pricer.value(shifted).payoffs
            held, ratios = likelihood.reweighted(paths, shifted)
            return pricer.value(held).payoffs * ratios

        samples = self._stencils.samples(valued.payoffs, value_at)
        if mixed := [row for row, part in enumerate(parts) if part.method == "mixed"]:
            deltas = samples[[row for row, part in enumerate(parts) if part.name == "delta"]]
            samples[mixed] = self._mixed_gammas(valued, deltas)
        return samples

    def _mixed_gammas(self, valued: Valued, deltas: Matrix) -> Matrix:
        """The likelihood ratio of the pathwise delta (Glasserman 2004, section 7.3.3), made symmetric."""
        problem, spots = self._problem, self._problem.model.spots[:, None]
        first_row = valued.paths.rows(problem.needs.dates[:1])[0] if problem.assets == 1 else 1
        scores = likelihood.spot_scores(valued.paths, first_row) / spots
        i, j = np.triu_indices(problem.assets)
        return 0.5 * (deltas[i] * scores[j] + deltas[j] * scores[i]) - (i == j)[:, None] * (deltas / spots)[i]
