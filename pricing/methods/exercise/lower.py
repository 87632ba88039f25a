"""The lower bound: follow the policy on fresh paths, with the stopped martingale as a control variate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.estimation.simulation import Integrand, power_of_two
from pricing.methods.exercise.guide import Guide
from pricing.methods.exercise.solution import Solution
from pricing.methods.exercise.stages import Stages, State
from pricing.models.base import Shift
from pricing.risk.stencils import Point, Stencils

# An American holder who had to wait for the next date would lose at most one step's decay, and half on average.
# Exercising early on the dates wins some back: finite differences put the loss near 0.3 steps.
LIKELY_DECAY = 0.3
MOST_DECAY = 0.75


def follow(
    stages: Stages,
    guide: Guide,
    births: Mapping[int, State],
    normals_for: Callable[[int, Indices], Matrix],
    controlled: bool = True,
    with_decay: bool = False,
) -> tuple[Vector, Vector]:
    """The cash of paths that set out from `births[stage]`, where they hold on, numbered in the order of birth.

    The second result is what each would have lost by exercising one step later.
    """
    total, born = sum(state.count for state in births.values()), 0
    cash, decay = np.zeros(total), np.zeros(total)
    state: State | None = None
    numbers, hedges, memo, lingering = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool)
    for stage in range(min(births), stages.last + 1):
        if state is not None:
            normals = normals_for(stage, numbers)
            state = stages.step(stage, state, normals)
            if controlled:
                hedges = hedges + guide.increment(stage, memo, state, normals)
            payoff = stages.payoff(stage, state)
            if lingering.any():
                decay[numbers[lingering]] = cash[numbers[lingering]] - (payoff - hedges)[lingering]
            if stage == stages.last:
                cash[numbers[~lingering]] = (payoff - hedges)[~lingering]
                if with_decay:
                    decay[numbers[~lingering]] = _last_step_decay(stages, state, payoff)[~lingering]
                break
            holding, memo = guide.look(stage, state, payoff)
            stopping = (payoff > 0) & (payoff >= holding) & ~lingering
            cash[numbers[stopping]] = (payoff - hedges)[stopping]
            stays = with_decay and stages.widths[stage + 1] > 0
            leaving, lingering = (lingering, stopping) if stays else (lingering | stopping, np.zeros_like(stopping))
            if leaving.any():
                kept = np.flatnonzero(~leaving)
                numbers, hedges, lingering, memo = numbers[kept], hedges[kept], lingering[kept], memo.take(kept, axis=1)
                state = state.take(kept) if kept.size else None
        if (new := births.get(stage)) is not None:
            new_memo = guide.look(stage, new, stages.payoff(stage, new))[1]
            state, memo = (new, new_memo) if state is None else (state + new, np.hstack([memo, new_memo]))
            numbers, born = np.concatenate([numbers, born + np.arange(new.count)]), born + new.count
            hedges, lingering = np.append(hedges, np.zeros(new.count)), np.append(lingering, np.zeros(new.count, bool))
    return cash, decay


def _last_step_decay(stages: Stages, state: State, payoff: Vector) -> Vector:
    """Exercise within the last step shows on no date, so its worth is taken from the carry."""
    before, growth = stages.last - 1, np.diff(stages.log_growth[-2:], axis=0).T
    later = (
        stages.contract.exercise_value(state.spots * np.exp(growth))
        * stages.discounts[-1] ** 2
        / stages.discounts[before]
    )
    return np.maximum(payoff - later, 0.0)


@dataclass(frozen=True, eq=False)
class SolvedIntegrand(Integrand):
    solution: Solution

    @cached_property
    def guide(self) -> Guide:
        return self.solution.guide()

    @property
    def dimension(self) -> int:
        return self.solution.stages.offsets[-1]

    @property
    def tile(self) -> int:
        # Paths advance a stage at a time, so only one stage has to fit the cache.
        return power_of_two(min(2e6 / self.dimension, 16_384 / self.solution.stages.problem.assets), 64, 4_096)

    @property
    def least_block(self) -> int:
        return min(self.tile, 1_024)


@dataclass(frozen=True, eq=False)
class LowerBound(SolvedIntegrand):
    """Columns: the cash, the decay, then the stencils'."""

    controlled: bool
    stencils: Stencils | None = None

    @property
    def path_nanoseconds(self) -> float:
        return self.solution.path_nanoseconds * (1 + (len(self.stencils.points) if self.stencils else 0))

    @cached_property
    def _shifted(self) -> dict[Shift, tuple[Stages, Guide]]:
        found = {}
        for point in self.stencils.points if self.stencils else ():
            stages = self.solution.stages.shifted(point.shift)
            same_dynamics = replace(point.shift, spot=0.0) == Shift() and stages.model.is_scale_free
            found[point.shift] = stages, self.guide if same_dynamics else self.solution.guide(stages)
        return found

    def evaluate(self, normals: Matrix) -> Matrix:
        def run(stages: Stages, guide: Guide) -> tuple[Vector, Vector]:
            def normals_for(stage: int, numbers: Indices) -> Matrix:
                own = stages.normals_of(stage, normals)
                return own if numbers.size == own.shape[1] else own.take(numbers, axis=1)

            births = {0: stages.today(normals.shape[1])}
            return follow(stages, guide, births, normals_for, self.controlled, stages.is_american)

        def value_at(point: Point) -> Vector:
            cash, decay = run(*self._shifted[point.shift])
            return cash + LIKELY_DECAY * decay

        cash, decay = run(self.solution.stages, self.guide)
        greeks = self.stencils.samples(cash + LIKELY_DECAY * decay, value_at) if self.stencils else ()
        return np.array([cash, decay, *greeks])
