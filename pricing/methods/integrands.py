"""The samples of a planned simulation: its price with all reductions applied, and its Greeks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import SampleMean
from pricing.estimation.simulation import Simulation
from pricing.models.draws import Draws
from pricing.reduction.controls import Controls
from pricing.reduction.path_pricer import Valued
from pricing.reduction.walking import WalkingIntegrand
from pricing.risk.revaluation import Revaluation
from pricing.risk.stencils import Stencils
from pricing.simulation.walker import Walker

CORRECTION_STREAMS = 32
"""Correction k has this stream plus k."""
DIFFERENCE, FINE, COARSE = range(3)
"""A correction's first columns. The lowest level has nothing coarser, and its difference is its fine term."""
FORWARD = 1
"""On the lowest level of a problem that `gauges_tail`, the column of the underlying less its mean."""
# Of adding one column's sample to a tally.
_COLUMN_NANOSECONDS = 10


@dataclass(frozen=True, eq=False)
class Prices(WalkingIntegrand):
    """Columns: the price, or for a correction its change and its two terms; perhaps FORWARD; then the stencils'."""

    stencils: Stencils | None = None

    @cached_property
    def _controls(self) -> list[Controls]:
        return [Controls(*pair, self.is_correction) for pair in zip(self.plans, self.pricers, strict=True)]

    @cached_property
    def _betas(self) -> list[Vector]:
        betas = {name: beta for name, beta, _ in self.tuning.controls}
        return [np.array([betas.get(name, 0.0) for name in controls.names]) for controls in self._controls]

    @cached_property
    def _revaluations(self) -> list[Revaluation]:
        assert self.stencils is not None
        return [Revaluation(*pair, self.stencils) for pair in zip(self.plans, self.pricers, strict=True)]

    @property
    def walks(self) -> bool:
        return super().walks and not self.stencils

    @cached_property
    def _walkers(self) -> list[Walker]:
        return self.walkers()

    @property
    def _greek_columns(self) -> int:
        return self.stencils.columns if self.stencils else 0

    @property
    def own_columns(self) -> int:
        return 3 if self.is_correction else 1 + self.plan.gauges_tail

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, self._greek_columns)

    @property
    def valuations(self) -> float:
        return super().valuations + (len(self.stencils.shifts) if self.stencils else 0)

    @cached_property
    def path_nanoseconds(self) -> float:
        return super().path_nanoseconds + _COLUMN_NANOSECONDS * self._greek_columns

    def rare_event_allowance(self, samples: int) -> float:
        return self.plan.problem.rare_event_allowance(samples)

    def price_of(self, base: Simulation) -> SampleMean:
        """From a simulation of this, with all that its sample may lack."""
        plan, problem = self.plan, self.plan.problem
        price = base.read(0, problem.unseen, plan.has_jumps, plan.hidden)
        # What the sample is proven to lack of the forward lies in a tail that it lacks of the payoff too.
        lacking = base.read(FORWARD) if plan.gauges_tail else SampleMean(0.0)
        in_tail = lacking.proven_size * problem.unseen / problem.scale if lacking.mean < 0 else 0.0
        return price.widened(self.rare_event_allowance(base.samples) + in_tail)

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        pricer = self.pricers[grid]
        return self.reduced(grid, pricer.value(pricer.paths(draws)), draws, ratios)

    def reduced(self, grid: int, valued: Valued, draws: Draws, ratios: Vector | None) -> Matrix:
        pricer, rows, known = self.pricers[grid], [valued.payoffs], 0.0
        if self.tuning.controls:
            controls, betas = self._controls[grid], self._betas[grid]
            rows, known = [valued.payoffs - betas @ controls.payoffs(valued, draws)], betas @ controls.means
        if self.plan.gauges_tail and not self.is_correction:
            rows.append(pricer.forward_surprise(valued))
        if self.stencils:
            rows.extend(self._revaluations[grid].samples(valued, draws))
        out = np.array(rows) if ratios is None else np.array(rows) * ratios
        if known:
            out[0] += known
        return out

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self.walked(self._walkers, *self.tilted_noise(normals)) if self.walks else self.on_grids(normals)
        if coarse is None:
            return fine
        change = fine - coarse
        return np.vstack([change[0], fine[0], coarse[0], change[1:]])
