"""An integrand that takes its samples from walks where its plan allows, and what such samples cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Program
from pricing.estimation.simulation import power_of_two
from pricing.reduction.integrand import PlannedIntegrand
from pricing.sampling.nets import REPLICATES
from pricing.simulation.noise import Noise
from pricing.simulation.walker import Walker, can_drop_paths, walked_totals

# Steps in float32 take this share of the time of steps in float64.
_FLOAT32_COST_SHARE = 0.5
# A path that can stop is taken to run for this share of its steps, as a typical note's paths do.
_TYPICAL_LIFE = 0.6
# A stretch's arrays may fill the last cache, as each is streamed through only once or twice.
_TILE_NUMBERS, _WIDEST_TILE = 1 << 19, 8_192
_MOST_WIDENING = 4
# A call from Python takes this long once a stretch has emptied the caches.
_CALL_NANOSECONDS = 3e4
# A block should do this many times the work of its calls, but must not keep a cancelled run waiting for longer.
_WORK_A_CALL, _LONGEST_BLOCK_NANOSECONDS = 10, 1e8


@dataclass(frozen=True, eq=False)
class WalkingIntegrand(PlannedIntegrand):
    @property
    def walks(self) -> bool:
        """Whether the samples come from walks. If not, they come from whole paths."""
        return self.plan.can_walk

    @property
    def numbers_a_path(self) -> float:
        if not self.walks:
            return super().numbers_a_path
        plan = self.plan
        longest_stretch = int(np.diff(plan.grid.date_rows[plan.stretch_ends]).max())
        return max(plan.dimension, longest_stretch * max(plan.factors, self.stepped_assets / self._widening))

    @property
    def stepped_assets(self) -> int:
        """The number of assets that are stepped, over all the markets that are walked."""
        return self.plan.problem.assets

    @property
    def program_runs(self) -> float:
        return self.valuations

    @property
    def _widening(self) -> float:
        """The factor by which a tile of several markets is widened again.

        Each market takes separate calls from Python, so the tile is not narrowed in proportion to their number.
        """
        return min(self.stepped_assets / self.plan.problem.assets, _MOST_WIDENING)

    @cached_property
    def path_nanoseconds(self) -> float:
        cost, problem = super().path_nanoseconds, self.plan.problem
        if not self.walks:
            return cost
        script = self._walker_count * problem.contract.nanoseconds(problem.assets)
        steps = (cost - self.valuations * script) * (_FLOAT32_COST_SHARE if self.plan.is_single else 1.0)
        return (self.program_runs * script + steps) * (
            _TYPICAL_LIFE if can_drop_paths(problem.walked_programs) else 1.0
        )

    @property
    def _walker_count(self) -> int:
        return len(self.plans) + self.has_antithetic_twins

    @property
    def tile(self) -> int:
        """The paths in a tile. A walk of several stretches makes many calls from Python, and so has wider tiles."""
        if not self.walks or self.plan.stretch_ends.size == 2:
            return super().tile
        return power_of_two(_TILE_NUMBERS / self.numbers_a_path, REPLICATES, _WIDEST_TILE)

    @property
    def tile_nanoseconds(self) -> float:
        """The cost of a tile's Python calls.

        Each stretch of a walker makes a call for each asset, and two more. One stretch is like a whole path.
        """
        stretches = self.plan.stretch_ends.size - 2 if self.walks else 0
        return _CALL_NANOSECONDS * stretches * self._walker_count * (self.stepped_assets + 2)

    @property
    def least_block(self) -> int:
        longest = _LONGEST_BLOCK_NANOSECONDS * math.sqrt(self._widening)
        enough = min(_WORK_A_CALL * self.tile_nanoseconds, longest) / self.path_nanoseconds
        return power_of_two(enough, REPLICATES, self.tile)

    @property
    def widths(self) -> Vector | None:
        """[occurrence]: the widths over which a correction's comparisons are blurred."""
        return self.tuning.widths if self.is_correction else None

    def walkers(
        self, programs: Sequence[Program] = (), itemises: bool = False, marks_faults: bool = False
    ) -> list[Walker]:
        """Return a walker for each of the `terms`, by default with the plan's programs. See Walker for the flags."""
        problem, widths = self.plan.problem, () if self.widths is None else [self.widths]
        simulators = (problem.simulator(plan.grid) for plan in self.plans)
        programs, ends = programs or problem.walked_programs, self.plan.stretch_ends
        fine, *coarse = (Walker(simulator, programs, ends, itemises, widths, marks_faults) for simulator in simulators)
        return [fine] * (1 + self.has_antithetic_twins) + coarse

    def tilted_noise(self, normals: Matrix) -> tuple[Noise, Vector | None]:
        """Return a walk's noise from the tilted normals, and the likelihood ratios if there is a tilt."""
        ratios = self.apply_tilt(normals)
        return self.layout.noise(normals), ratios

    def walked(self, walkers: Sequence[Walker], noise: Noise, ratios: Vector | None) -> tuple[Matrix, Matrix | None]:
        """Return the totals of these `walkers` on the fine grid and, for a correction, on the coarse grid."""
        totals = walked_totals(walkers, noise, self.draws_of_terms, self.plan.is_single)
        return self.fine_and_coarse(totals if ratios is None else [rows * ratios for rows in totals])

    def walked_change(self, walkers: Sequence[Walker], noise: Noise, ratios: Vector | None) -> Matrix:
        """Return the fine grid's totals, less the coarse grid's if this is a correction."""
        fine, coarse = self.walked(walkers, noise, ratios)
        return fine if coarse is None else fine - coarse
