"""Several figures from the same paths, each in a column of its own on every level."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.errors import RequestError
from pricing.estimation.levels import Levels
from pricing.estimation.simulation import Simulation, power_of_two
from pricing.methods.integrands import CORRECTION_STREAMS
from pricing.portfolio.shared.grouping import FEW_NUMBERS
from pricing.reduction.importance import widening
from pricing.reduction.integrand import PlannedIntegrand, Tuning
from pricing.request import Method
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

# With one or two normals, the outermost strata hold nearly all the error, and a wider law tames them.
_STRETCH = 2.0
# Each trade takes a few calls from Python on every tile, so tiles are wider than the cache would have them: 8 MB.
_TILE_NUMBERS, _WIDEST_TILE = 1 << 20, 16_384


@dataclass(frozen=True, eq=False)
class Columns(PlannedIntegrand):
    @property
    def own_columns(self) -> int:
        return 0

    @property
    def tile(self) -> int:
        return power_of_two(_TILE_NUMBERS / self.numbers_a_path, REPLICATES, _WIDEST_TILE)

    @property
    def least_block(self) -> int:
        return min(self.tile, 1_024)

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self.on_grids(normals)
        return fine if coarse is None else fine - coarse


def or_nan(value: Callable[[], Vector], count: int) -> Vector:
    """A fault on some path spoils its own column alone."""
    try:
        return value()
    except RequestError:
        return np.full(count, np.nan)


def tuning_for(plan: Plan) -> Tuning:
    is_small = plan.grid.steps * plan.factors <= FEW_NUMBERS and not plan.problem.bias_order
    return Tuning(widening(plan, _STRETCH) if is_small else None)


def levels_of(base: Callable[[], PlannedIntegrand], indices: range, method: Method) -> Levels:
    """Each correction is the `base` as it is by then, on finer grids."""

    def correction(k: int) -> Simulation | None:
        finer = on_level(base(), k)
        fits = k <= 1 or (finer.plan.fits and finer.is_affordable(method.max_seconds))
        return Simulation(finer, method.confidence) if fits else None

    first = base()
    return Levels(Simulation(first, method.confidence), first.plan.problem.bias_order, correction, indices)


def on_level(base: PlannedIntegrand, k: int) -> PlannedIntegrand:
    plan = base.plan.refined(k)
    return replace(base, source=plan.source(CORRECTION_STREAMS + k), plan=plan, is_correction=True) if k else base
