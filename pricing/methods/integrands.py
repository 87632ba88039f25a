"""The samples of a planned simulation: its price with all reductions applied, and its Greeks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.simulation import Integrand
from pricing.models.simulator import Draws
from pricing.paths import Paths
from pricing.reduction.controls import Controls
from pricing.reduction.importance import Tilt
from pricing.reduction.path_pricer import PathPricer
from pricing.risk import likelihood
from pricing.risk.stencils import Point, Stencils
from pricing.valuation.layout import Layout
from pricing.valuation.plan import Plan


@dataclass(frozen=True)
class Tuning:
    """What a pilot run fitted. It uses other random numbers than the price, which therefore has no bias from it."""

    tilt: Tilt | None = None
    controls: tuple[tuple[str, float, float], ...] = ()
    """Name, β and correlation."""
    plain_variance: float | None = None


class Estimator:
    def __init__(self, plan: Plan, tuning: Tuning, stencils: Stencils | None) -> None:
        self._plan, self._stencils, self._pricer = plan, stencils, PathPricer(plan)
        self._controls = Controls(plan, self._pricer) if tuning.controls else None
        betas = {name: beta for name, beta, _ in tuning.controls}
        self._betas = np.array([betas.get(name, 0.0) for name in self._controls.names] if self._controls else [])
        self._shifted = {point.shift: PathPricer(plan, point.shift) for point in (stencils.points if stencils else ())}

    def samples(self, draws: Draws, ratios: Vector | None, finer: Draws | None = None) -> Matrix:
        paths = self._pricer.paths(draws, finer)
        valued = self._pricer.value(paths)
        price = valued.payoffs
        if self._controls:
            price = price - self._betas @ self._controls.payoffs(valued, draws)
        out = (
            price[None]
            if self._stencils is None
            else np.vstack([price, self._greeks(paths, valued.payoffs, draws, finer)])
        )
        if ratios is not None:
            out *= ratios
        if self._controls:
            out[0] += self._betas @ self._controls.means
        return out

    def _greeks(self, paths: Paths, payoffs: Vector, draws: Draws, finer: Draws | None) -> Matrix:
        assert self._stencils is not None

        def value_at(point: Point) -> Vector:
            pricer = self._shifted[point.shift]
            if pricer.only_moves_forwards and paths.marks is self._plan.grid.marks:
                shifted = pricer.rescaled(paths, self._pricer)
            else:
                shifted = pricer.paths(draws, finer)
            if not point.reweighted:
                return pricer.value(shifted).payoffs
            held, ratios = likelihood.reweighted(paths, shifted)
            return pricer.value(held).payoffs * ratios

        samples, parts = self._stencils.samples(payoffs, value_at), self._stencils.parts
        if mixed := [row for row, part in enumerate(parts) if part.method == "mixed"]:
            # The likelihood ratio of the pathwise delta (Glasserman 2004, section 7.3.3), made symmetric.
            spots, problem = self._pricer.model.spots[:, None], self._plan.problem
            deltas = samples[[row for row, part in enumerate(parts) if part.name == "delta"]]
            scores = (
                likelihood.spot_scores(paths, paths.rows(problem.needs.dates[:1])[0] if problem.assets == 1 else 1)
                / spots
            )
            i, j = np.triu_indices(problem.assets)
            samples[mixed] = (
                0.5 * (deltas[i] * scores[j] + deltas[j] * scores[i]) - (i == j)[:, None] * (deltas / spots)[i]
            )
        return samples


@dataclass(frozen=True, eq=False)
class PlannedIntegrand(Integrand):
    plan: Plan
    tuning: Tuning
    stencils: Stencils | None = None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.plan)

    @property
    def dimension(self) -> int:
        return self.plan.dimension

    @property
    def ranking(self) -> Sequence[int]:
        return self.layout.ranking()

    @cached_property
    def numbers_a_path(self) -> float:
        plan, columns = self.plan, self.stencils.columns if self.stencils else 0
        return max(plan.dimension, plan.grid.steps * plan.problem.assets, columns) + plan.problem.jump_rows

    @property
    def path_nanoseconds(self) -> float:
        valuations = 1 + 0.4 * bool(self.tuning.controls) + (len(self.stencils.points) if self.stencils else 0)
        columns = self.stencils.columns if self.stencils else 0
        return self.plan.drawing_nanoseconds + self.plan.valuing_nanoseconds * valuations + 10 * columns

    def tilted_draws(self, normals: Matrix) -> tuple[Draws, Vector | None]:
        ratios = self.tuning.tilt.apply(normals) if self.tuning.tilt else None
        return self.layout.draws(normals), ratios


class Prices(PlannedIntegrand):
    """Columns: the price, then the stencils'."""

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self.plan, self.tuning, self.stencils)

    def evaluate(self, normals: Matrix) -> Matrix:
        return self._estimator.samples(*self.tilted_draws(normals))


@dataclass(frozen=True, eq=False)
class Differences(PlannedIntegrand):
    """Columns: those of Prices, less the same on steps twice as long; then the price on each grid.

    With three grids, two last columns have the price on the middle and on the finest one, less that on the coarsest.
    """

    grids: int = 2

    @cached_property
    def _estimators(self) -> list[Estimator]:
        plans = [self.plan]
        while len(plans) < self.grids:
            plans.append(plans[-1].coarsened())
        return [Estimator(plan, self.tuning, self.stencils if k < 2 else None) for k, plan in enumerate(plans)]

    @property
    def path_nanoseconds(self) -> float:
        return 1.4 * super().path_nanoseconds

    def evaluate(self, normals: Matrix) -> Matrix:
        (draws, ratios), finer, found = self.tilted_draws(normals), None, list[Matrix]()
        for estimator in self._estimators:
            if found:
                finer, draws = draws, draws.coarsened(self.plan.refines_inner_steps)
            found.append(estimator.samples(draws, ratios, finer))
        rows = [found[0] - found[1], found[0][:1], found[1][:1]]
        return np.vstack(rows if self.grids == 2 else [*rows, found[1][:1] - found[2], found[0][:1] - found[2]])
