"""What the integrands of a plan share: its draws, tilted as a pilot found best, on one grid or on two coupled ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from pricing.arrays import Matrix, Vector
from pricing.estimation.simulation import Integrand
from pricing.models.draws import Draws
from pricing.reduction.importance import Tilt
from pricing.reduction.path_pricer import PathPricer
from pricing.valuation.layout import Layout
from pricing.valuation.plan import Plan

# The control variates add this share to a valuation's cost.
_CONTROLS_COST = 0.4
# If a path has more than `_CACHED_NUMBERS`, even the narrowest tile overflows the cache, and is about `_OUT_OF_CACHE`
# times slower.
_CACHED_NUMBERS, _OUT_OF_CACHE = 8_192, 3.0


@dataclass(frozen=True)
class Tuning:
    """What a pilot run fitted. The pilot uses other random numbers than the price, and so gives the price no bias."""

    tilt: Tilt | None = None
    controls: tuple[tuple[str, float, float], ...] = ()
    """The name, β and correlation of each control variate."""
    plain_variance: float | None = None
    widths: Vector | None = None
    """[occurrence]: the widths over which a walked correction blurs its comparisons. See smoothing.py."""

    def valuations(self) -> float:
        return 1 + _CONTROLS_COST if self.controls else 1.0


@dataclass(frozen=True, eq=False)
class PlannedIntegrand(Integrand):
    plan: Plan
    tuning: Tuning
    is_correction: bool = False
    """Whether the integrand is the change from steps twice as long."""

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.plan)

    @cached_property
    def plans(self) -> list[Plan]:
        return [self.plan, self.plan.refined(-1)] if self.is_correction else [self.plan]

    @cached_property
    def pricers(self) -> list[PathPricer]:
        return [PathPricer(plan) for plan in self.plans]

    @property
    def has_antithetic_twins(self) -> bool:
        return self.is_correction and self.plan.problem.wants_antithetic_levels

    @property
    def dimension(self) -> int:
        return self.plan.dimension

    @property
    def ranking(self) -> Sequence[int]:
        return self.layout.ranking()

    @property
    def numbers_a_path(self) -> float:
        return self.numbers_a_whole_path

    @property
    def numbers_a_whole_path(self) -> float:
        plan = self.plan
        return max(plan.normals_a_path, plan.grid.steps * plan.problem.assets) + plan.problem.jump_rows

    @property
    def valuations(self) -> float:
        return self.tuning.valuations()

    @cached_property
    def path_nanoseconds(self) -> float:
        valued = [*self.plans, self.plan] if self.has_antithetic_twins else self.plans
        cost = self.plan.drawing_nanoseconds + self.valuations * sum(plan.valuing_nanoseconds for plan in valued)
        return cost * _OUT_OF_CACHE if self.numbers_a_path > _CACHED_NUMBERS else cost

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        """Return the samples on the grid of `plans[grid]`."""
        raise NotImplementedError

    def apply_tilt(self, normals: Matrix) -> Vector | None:
        """Move the normals, and give the likelihood ratios. The tilt may have been fitted on a finer grid than this."""
        return self.tuning.tilt.first(self.plan.brownian_normals).apply(normals) if self.tuning.tilt else None

    def tilted(self, normals: Matrix, single: bool = False) -> tuple[Draws, Vector | None]:
        """Return the draws from the tilted normals, and the likelihood ratios if there is a tilt."""
        ratios = self.apply_tilt(normals)
        return self.layout.draws(normals, single), ratios

    @property
    def term_weights(self) -> list[tuple[int, float]]:
        """Each valuation in a sample: its grid and its weight."""
        fine = [(0, 0.5)] * 2 if self.has_antithetic_twins else [(0, 1.0)]
        return [*fine, (1, -1.0)] if self.is_correction else fine

    def draws_of_terms(self, draws: Draws) -> list[Draws]:
        fine = [draws, draws.swapped()] if self.has_antithetic_twins else [draws]
        return [*fine, draws.coarsened(self.plan.refines_inner_steps)] if self.is_correction else fine

    def terms(self, draws: Draws) -> list[tuple[int, float, Draws]]:
        return [(*term, of_term) for term, of_term in zip(self.term_weights, self.draws_of_terms(draws), strict=True)]

    def on_grids(self, normals: Matrix) -> tuple[Matrix, Matrix | None]:
        """Return the fine grid's samples and, for a correction, the coarse grid's."""
        draws, ratios = self.tilted(normals)
        return self.fine_and_coarse(
            [self.on_grid(grid, term_draws, ratios) for grid, _, term_draws in self.terms(draws)]
        )

    def fine_and_coarse(self, by_term: Sequence[Matrix]) -> tuple[Matrix, Matrix | None]:
        fine = 0.5 * (by_term[0] + by_term[1]) if self.has_antithetic_twins else by_term[0]
        return fine, by_term[-1] if self.is_correction else None
