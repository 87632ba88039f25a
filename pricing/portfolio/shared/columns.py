"""Several figures from the same paths, each in a column of its own on every level."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pricing.estimation.levels import Levels
from pricing.estimation.simulation import Simulation, power_of_two
from pricing.measures.integrands import CORRECTION_STREAMS
from pricing.portfolio.shared.bundle import bundle_in
from pricing.portfolio.shared.grouping import FEW_NUMBERS
from pricing.reduction.importance import widening
from pricing.reduction.integrand import PlannedIntegrand, Tuning
from pricing.reduction.walking import WalkingIntegrand
from pricing.request import Method
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

# With one or two normals, the outermost strata hold nearly all the error, and a wider law tames them.
_STRETCH = 2.0
# On a book of notes, a tile is quickest if its arrays have about this many numbers.
_TILE_NUMBERS, _WIDEST_TILE = 1 << 18, 16_384


@dataclass(frozen=True, eq=False)
class Columns(WalkingIntegrand):
    @property
    def value_columns(self) -> int:
        return 0

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, len(bundle_in(self.plan).programs))

    @property
    def tile(self) -> int:
        return power_of_two(_TILE_NUMBERS / self.numbers_a_path, REPLICATES, _WIDEST_TILE)

    @property
    def least_block(self) -> int:
        return min(self.tile, 1_024)


def tuning_for(plan: Plan) -> Tuning:
    """Return a tuning that widens the normals' law if the paths are exact and have few normals, or else a plain one."""
    is_small = plan.grid.steps * plan.factors <= FEW_NUMBERS and not plan.problem.bias_order
    return Tuning(widening(plan, _STRETCH) if is_small else None)


def levels_of(base: Callable[[], PlannedIntegrand], indices: range, method: Method, for_greeks: bool = False) -> Levels:
    """Return levels on this `base`.

    Each correction runs on finer grids whatever `base` returns at the time that it is added.
    """

    def correction(k: int) -> Simulation | None:
        finer = on_level(base(), k)
        fits = k <= 1 or (finer.plan.fits and finer.is_affordable(method.max_seconds))
        return Simulation(finer, method.confidence) if fits else None

    first = base()
    order, trusted_from = first.plan.problem.bias_order, first.plan.problem.trusted_from(for_greeks)
    return Levels(Simulation(first, method.confidence), order, correction, indices, trusted_from=trusted_from)


def on_level(base: PlannedIntegrand, k: int) -> PlannedIntegrand:
    """Return the integrand of level `k`: the `base` itself for 0, and else its correction on finer grids."""
    plan = base.plan.refined(k)
    return replace(base, source=plan.source(CORRECTION_STREAMS + k), plan=plan, is_correction=True) if k else base
