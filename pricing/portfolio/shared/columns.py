"""Several figures from the same paths, each in a column of its own on every level."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Matrix
from pricing.contracts.script.instructions import STRICT
from pricing.contracts.script.program import Sample
from pricing.errors import RequestError
from pricing.estimation.levels import Levels
from pricing.estimation.simulation import Simulation, power_of_two
from pricing.methods.integrands import CORRECTION_STREAMS
from pricing.models.draws import Draws
from pricing.portfolio.shared.bundle import bundle_in
from pricing.portfolio.shared.grouping import FEW_NUMBERS
from pricing.reduction.importance import widening
from pricing.reduction.integrand import PlannedIntegrand, Tuning
from pricing.reduction.path_pricer import PathPricer
from pricing.request import Method
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

# With one or two normals, the outermost strata hold nearly all the error, and a wider law tames them.
_STRETCH = 2.0
# Each trade takes a few calls from Python on every tile, so tiles are wider than the cache would have them: 8 MB.
_TILE_NUMBERS, _WIDEST_TILE = 1 << 20, 16_384


def wide_tile(numbers_a_path: float, widest: int) -> int:
    return power_of_two(_TILE_NUMBERS / numbers_a_path, REPLICATES, widest)


@dataclass(frozen=True, eq=False)
class Columns(PlannedIntegrand):
    @property
    def own_columns(self) -> int:
        return 0

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, len(bundle_in(self.plan).programs))

    @property
    def tile(self) -> int:
        return wide_tile(self.numbers_a_path, _WIDEST_TILE)

    @property
    def least_block(self) -> int:
        return min(self.tile, 1_024)

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self.on_grids(normals)
        return fine if coarse is None else fine - coarse


class BundlePricer:
    """From draws to each trade's discounted payoffs."""

    def __init__(self, plan: Plan) -> None:
        self._pricer, self._bundle = PathPricer(plan), bundle_in(plan)
        self._samples = list[Sample]()

    def __call__(self, draws: Draws) -> Matrix:
        """[trade, path]. A fault on some path leaves that trade's row not a number."""
        paths, programs = self._bundle.for_programs(self._pricer.paths(draws)), self._bundle.programs
        if not self._samples:  # their rows and discounts serve every tile
            self._samples = [own.sample(paths)._replace(spots=np.zeros((0, 0, 0))) for own in programs]
        out = np.full((len(programs), paths.count), np.nan)
        for row, (program, sample) in enumerate(zip(programs, self._samples, strict=True)):
            with suppress(RequestError):
                out[row] = program.total(sample._replace(spots=paths.made.values), STRICT)
        return out


def tuning_for(plan: Plan) -> Tuning:
    is_small = plan.grid.steps * plan.factors <= FEW_NUMBERS and not plan.problem.bias_order
    return Tuning(widening(plan, _STRETCH) if is_small else None)


def levels_of(base: Callable[[], PlannedIntegrand], indices: range, method: Method, for_greeks: bool = False) -> Levels:
    """Each correction is the `base` as it is by then, on finer grids."""

    def correction(k: int) -> Simulation | None:
        finer = on_level(base(), k)
        fits = k <= 1 or (finer.plan.fits and finer.is_affordable(method.max_seconds))
        return Simulation(finer, method.confidence) if fits else None

    first = base()
    order, trusted_from = first.plan.problem.bias_order, first.plan.problem.trusted_from(for_greeks)
    return Levels(Simulation(first, method.confidence), order, correction, indices, trusted_from=trusted_from)


def on_level(base: PlannedIntegrand, k: int) -> PlannedIntegrand:
    plan = base.plan.refined(k)
    return replace(base, source=plan.source(CORRECTION_STREAMS + k), plan=plan, is_correction=True) if k else base
