"""What the integrands of a plan share: its draws, tilted as a pilot found best, on one grid or on two coupled ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Program
from pricing.estimation.simulation import Integrand, power_of_two
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.models.simulator import Simulator
from pricing.reduction.importance import Tilt
from pricing.reduction.path_pricer import PathPricer
from pricing.sampling.nets import REPLICATES
from pricing.simulation.noise import Noise
from pricing.simulation.walker import Walker, walk
from pricing.valuation.layout import Layout
from pricing.valuation.plan import Plan

# Of a valuation's cost.
_CONTROLS_COST = 0.4
# The narrowest tile of paths this long overflows the cache, and is about that many times slower.
_CACHED_NUMBERS, _OUT_OF_CACHE = 8_192, 3.0
# Steps in float32 take this share of the time of those in float64.
# A path that can stop is taken to live for the second.
_SINGLE_COST, _LIFE = 0.5, 0.6
# A stretch's arrays may fill the last cache, as each is streamed through once or twice.
_WALK_NUMBERS, _WIDEST_WALK = 1 << 19, 8_192
# A call from Python takes this long once a stretch has emptied the caches. A block should do so many times that work,
# but must not keep a cancelled run waiting for longer than the last.
_KERNEL_CALL_NANOSECONDS, _WORK_A_CALL, _LONGEST_BLOCK_NANOSECONDS = 3e4, 10, 1e8


@dataclass(frozen=True)
class Tuning:
    """What a pilot run fitted. It uses other random numbers than the price, which therefore has no bias from it."""

    tilt: Tilt | None = None
    controls: tuple[tuple[str, float, float], ...] = ()
    """Name, β and correlation."""
    plain_variance: float | None = None
    widths: Vector | None = None
    """[call]: a correction that is walked blurs its comparisons over these. See smoothing.py."""

    def valuations(self) -> float:
        return 1 + _CONTROLS_COST if self.controls else 1.0


@dataclass(frozen=True, eq=False)
class PlannedIntegrand(Integrand):
    plan: Plan
    tuning: Tuning
    is_correction: bool = False
    """Whether it is the change from steps twice as long."""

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
    def has_twins(self) -> bool:
        return self.is_correction and self.plan.problem.wants_twins

    @property
    def walks(self) -> bool:
        """Whether its samples come from a walk, which never holds whole paths."""
        return False

    @property
    def dimension(self) -> int:
        return self.plan.dimension

    @property
    def ranking(self) -> Sequence[int]:
        return self.layout.ranking()

    @property
    def numbers_a_path(self) -> float:
        plan = self.plan
        if self.walks:
            longest = int(np.diff(plan.grid.date_rows[plan.stretch_ends]).max())
            return max(plan.dimension, longest * max(plan.factors, plan.problem.assets))
        return max(plan.normals_a_path, plan.grid.steps * plan.problem.assets) + plan.problem.jump_rows

    @property
    def valuations(self) -> float:
        return self.tuning.valuations()

    @cached_property
    def path_nanoseconds(self) -> float:
        valued = [*self.plans, self.plan] if self.has_twins else self.plans
        cost = self.plan.drawing_nanoseconds + self.valuations * sum(plan.valuing_nanoseconds for plan in valued)
        if self.walks:
            programs = self.plan.problem.walked_programs
            drops = len(programs) == 1 and programs[0].alive >= 0
            scripts = self.valuations * len(valued) * self.plan.problem.contract.nanoseconds(self.plan.problem.assets)
            cost = (scripts + (cost - scripts) * (_SINGLE_COST if self.plan.is_single else 1.0)) * (
                _LIFE if drops else 1.0
            )
        return cost * _OUT_OF_CACHE if self.numbers_a_path > _CACHED_NUMBERS else cost

    @property
    def tile(self) -> int:
        return (
            power_of_two(_WALK_NUMBERS / self.numbers_a_path, REPLICATES, _WIDEST_WALK) if self.walks else super().tile
        )

    @property
    def tile_nanoseconds(self) -> float:
        if not self.walks:
            return 0.0
        kernels = (
            (self.plan.stretch_ends.size - 1) * (len(self.plans) + self.has_twins) * (2 + self.plan.problem.assets)
        )
        return _KERNEL_CALL_NANOSECONDS * kernels

    @property
    def least_block(self) -> int:
        """A walk's block has enough paths for their work to outweigh the calls from Python, if that is soon done."""
        enough = min(_WORK_A_CALL * self.tile_nanoseconds, _LONGEST_BLOCK_NANOSECONDS) / self.path_nanoseconds
        return power_of_two(enough, REPLICATES, self.tile)

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        """The samples on one of `plans`."""
        raise NotImplementedError

    def _ratios(self, normals: Matrix) -> Vector | None:
        """Tilt the normals, if there is a tilt. It may have been fitted on a finer grid than this."""
        return self.tuning.tilt.first(self.plan.brownian_normals).apply(normals) if self.tuning.tilt else None

    def tilted(self, normals: Matrix, single: bool = False) -> tuple[Draws, Vector | None]:
        """With the likelihood ratios, if there is a tilt."""
        ratios = self._ratios(normals)
        return self.layout.draws(normals, single), ratios

    def terms(self, draws: Draws) -> list[tuple[int, float, Draws]]:
        """Each valuation in a sample: its grid, its weight and its draws."""
        fine = [(0, 0.5, draws), (0, 0.5, draws.swapped())] if self.has_twins else [(0, 1.0, draws)]
        return [*fine, (1, -1.0, draws.coarsened(self.plan.refines_inner_steps))] if self.is_correction else fine

    def on_grids(self, normals: Matrix) -> tuple[Matrix, Matrix | None]:
        """The fine grid's samples and, for a correction, the coarse one's."""
        draws, ratios = self.tilted(normals)
        return self._fine_and_coarse([self.on_grid(grid, own, ratios) for grid, _, own in self.terms(draws)])

    def walkers(self, model: Model | None = None, programs: Sequence[Program] = (), **options: bool) -> list[Walker]:
        """One for each of the `terms`, by default with the plan's model and programs. See Walker for the `options`."""
        problem, widths = self.plan.problem, self.tuning.widths if self.is_correction else None
        simulators = (Simulator(model or problem.model, plan.grid, problem.scheme) for plan in self.plans)
        programs, ends = programs or problem.walked_programs, self.plan.stretch_ends
        fine, *coarse = (Walker(simulator, programs, ends, widths=widths, **options) for simulator in simulators)
        return [fine] * (1 + self.has_twins) + coarse

    def tilted_noise(self, normals: Matrix) -> tuple[Noise, Vector | None]:
        """As `tilted`, for walks."""
        ratios = self._ratios(normals)
        return self.layout.noise(normals), ratios

    def walked(self, walkers: Sequence[Walker], noise: Noise, ratios: Vector | None) -> tuple[Matrix, Matrix | None]:
        """As `on_grids`, for the totals of these `walkers`."""
        totals = walk(walkers, noise, lambda draws: [term[-1] for term in self.terms(draws)], self.plan.is_single)
        return self._fine_and_coarse(totals if ratios is None else [rows * ratios for rows in totals])

    def walked_change(self, walkers: Sequence[Walker], noise: Noise, ratios: Vector | None) -> Matrix:
        """The fine grid's totals, less the coarse one's if this is a correction."""
        fine, coarse = self.walked(walkers, noise, ratios)
        return fine if coarse is None else fine - coarse

    def _fine_and_coarse(self, by_term: Sequence[Matrix]) -> tuple[Matrix, Matrix | None]:
        fine = 0.5 * (by_term[0] + by_term[1]) if self.has_twins else by_term[0]
        return fine, by_term[-1] if self.is_correction else None
