"""The lower bound: follow the policy on fresh paths, with the stopped martingale as a control variate.

Bounds are named as the side that chooses sees them. An issuer's lower bound is an upper bound on the price.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.estimation.simulation import Integrand, power_of_two
from pricing.methods.exercise.approximation import Approximation
from pricing.methods.exercise.between_dates import BetweenDates
from pricing.methods.exercise.solution import Solution
from pricing.methods.exercise.stages import Stages, State
from pricing.models.shift import Shift
from pricing.risk.stencils import Stencils

CASH, CARRY, PAID = range(3)
"""The lower bound's columns: all that is paid less the hedge, what exercise between dates could have added where the
policy stopped, and what is paid alone."""
# A path that is watched only on dates overshoots the best boundary, and the variance of that overshoot is a quarter of
# a step's (Siegmund, 1985, chapter 10). So the holder loses this share of a step's carry. The share places the estimate
# where no table can measure the loss, and never moves the bounds.
LIKELY_CARRY = 0.25


def follow(
    stages: Stages,
    approximation: Approximation,
    births: Mapping[int, State],
    normals_for: Callable[[int, Indices], Matrix],
    controlled: bool = True,
    between_dates: BetweenDates | None = None,
) -> Matrix:
    """Follow the policy until every path has stopped, and return [CASH | CARRY | PAID, path].

    `births[stage]` has the paths that start by holding on at that stage. Paths are numbered in the order of birth.
    """
    columns, born = np.zeros((3, sum(state.count for state in births.values()))), 0
    state: State | None = None
    numbers, memo = np.zeros(0, np.int64), np.zeros((0, 0))
    paid, hedges = np.zeros((2, 0))
    for stage in range(min(births), stages.last + 1):
        if state is not None:
            normals = normals_for(stage, numbers)
            state = stages.step(stage, state, normals)
            if controlled:
                hedges = hedges + approximation.increment(stage, memo, state, normals)
            paid, payoff = paid + stages.paid(state), stages.payoff(stage, state)
            holding, memo = approximation.continuation(stage, state, payoff) if stage < stages.last else (payoff, memo)
            stops = stages.stops(stage, state, payoff, holding)
            if (stopping := np.flatnonzero(stops)).size:
                last, kept = payoff[stopping], np.flatnonzero(~stops)
                columns[PAID, numbers[stopping]] = total = paid[stopping] + last
                columns[CASH, numbers[stopping]] = total - hedges[stopping]
                if between_dates:
                    columns[CARRY, numbers[stopping]] = between_dates.payoff(stage, state.take(stopping), last) - last
                numbers, paid, hedges, memo = numbers[kept], paid[kept], hedges[kept], memo.take(kept, axis=1)
                state = state.take(kept) if kept.size else None
        if (new := births.get(stage)) is not None:
            new_memo = approximation.continuation(stage, new, stages.payoff(stage, new))[1]
            state, memo = (new, new_memo) if state is None else (state + new, np.hstack([memo, new_memo]))
            numbers, born = np.concatenate([numbers, born + np.arange(new.count)]), born + new.count
            paid, hedges = (np.append(totals, np.zeros(new.count)) for totals in (paid, hedges))
    return columns


@dataclass(frozen=True, eq=False)
class SolvedIntegrand(Integrand):
    solution: Solution

    @cached_property
    def approximation(self) -> Approximation:
        return self.solution.approximation()

    @property
    def dimension(self) -> int:
        return self.solution.stages.offsets[-1]

    @property
    def tile(self) -> int:
        # Paths advance a stage at a time, so only one stage has to fit the cache. All its normals must fit 16 MB.
        numbers = max(self.dimension, 4 * self.longest_stage)
        return power_of_two(min(2e6 / numbers, 16_384 / self.solution.stages.problem.assets), 64, 4_096)

    @property
    def longest_stage(self) -> int:
        """The most Brownian normals in one stage. Each is held about four times over while the stage is stepped."""
        return max(self.solution.stages.brownian_counts)

    @property
    def least_block(self) -> int:
        """Enough paths for a stage's work to outweigh the calls that it takes."""
        enough = self.solution.tile_nanoseconds / self.solution.path_nanoseconds
        return power_of_two(min(enough, self.tile), 64, 1_024)

    @property
    def tile_nanoseconds(self) -> float:
        return self.solution.tile_nanoseconds * self.path_nanoseconds / self.solution.path_nanoseconds


@dataclass(frozen=True, eq=False)
class OnGrids(SolvedIntegrand):
    """An integrand on one grid or, with `doublings`, the change in its columns from steps twice as long."""

    doublings: int

    @cached_property
    def grids(self) -> list[Stages]:
        fine = replace(self.solution.stages, doublings=self.doublings)
        return [fine, replace(fine, doublings=self.doublings - 1, takes_finer=True)] if self.doublings else [fine]

    @property
    def dimension(self) -> int:
        return self.grids[0].offsets[-1]

    @property
    def longest_stage(self) -> int:
        return max(self.grids[0].brownian_counts)

    @property
    def valuations(self) -> float:
        return 1.0

    @cached_property
    def path_nanoseconds(self) -> float:
        deciding = self.solution.path_nanoseconds - self.solution.stages.step_nanoseconds
        return self.valuations * sum(stages.step_nanoseconds + deciding for stages in self.grids)

    def on_grid(self, grid: int, normals: Matrix) -> Matrix:
        raise NotImplementedError

    def evaluate(self, normals: Matrix) -> Matrix:
        fine = self.on_grid(0, normals)
        return fine - self.on_grid(1, normals) if self.doublings else fine


@dataclass(frozen=True, eq=False)
class LowerBound(OnGrids):
    """The policy's value. The columns are the holder's: CASH, CARRY, PAID, and then the stencils' columns."""

    controlled: bool
    unhedged: tuple[float, ...]
    """The shares of each rare event's chance that the martingale leaves to the sample; see `SolutionSummary`."""
    stencils: Stencils | None = None

    def rare_event_allowance(self, samples: int) -> float:
        return self.solution.stages.problem.rare_event_allowance(samples, self.unhedged)

    @property
    def value_columns(self) -> int:
        return 3

    @property
    def valuations(self) -> float:
        return 1 + (len(self.stencils.points) if self.stencils else 0)

    @cached_property
    def _followed(self) -> dict[tuple[int, Shift], tuple[Stages, Approximation, BetweenDates | None]]:
        shifts = [Shift(), *(point.shift for point in (self.stencils.points if self.stencils else ()))]
        by_grid_and_shift = {}
        for grid, unshifted in enumerate(self.grids):
            for shift in shifts:
                stages = unshifted.shifted(shift, self.stencils.fits if self.stencils else None)
                between_dates = BetweenDates(stages) if stages.is_american else None
                by_grid_and_shift[grid, shift] = stages, self.solution.approximation(stages), between_dates
        return by_grid_and_shift

    def on_grid(self, grid: int, normals: Matrix) -> Matrix:
        def run(shift: Shift) -> Matrix:
            stages, approximation, between_dates = self._followed[grid, shift]

            def normals_for(stage: int, numbers: Indices) -> Matrix:
                step_normals = stages.normals_of(stage, normals)
                return step_normals if numbers.size == step_normals.shape[1] else step_normals.take(numbers, axis=1)

            today = stages.today(normals.shape[1])
            columns = follow(stages, approximation, {0: today}, normals_for, self.controlled, between_dates)
            columns[[CASH, PAID]] += stages.paid(today)
            return stages.side * columns

        def likely(columns: Matrix) -> Vector:
            return np.asarray(columns[CASH] + (0.0 if self.solution.has_date_limit else LIKELY_CARRY) * columns[CARRY])

        unshifted = run(Shift())
        if self.stencils is None:
            return unshifted
        return np.vstack([unshifted, self.stencils.samples(likely(unshifted), lambda point: likely(run(point.shift)))])
