"""From rows that have the slopes in a leverage, to rows that have the slopes in the knots of its surface."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, SingleMatrix
from pricing.estimation.run import Run, Task
from pricing.market.leverage.slopes import LeverageSlopes
from pricing.market.table_slopes import knot_slopes
from pricing.models.surface_model import SurfaceModel
from pricing.risk.adjoint import Rows
from pricing.risk.soundness import is_levered
from pricing.valuation.problem import Problem


def _knot_slopes_by_period(asset: SurfaceModel) -> list[Matrix]:
    return list(knot_slopes(asset.fit if asset.is_on_quotes else asset.surface, asset.table.values.shape[1]))


@dataclass(frozen=True, eq=False)
class _PeriodSlopes(Task):
    asset: SurfaceModel
    horizon: float

    @cached_property
    def _slopes(self) -> LeverageSlopes:
        return LeverageSlopes(self.asset.dynamics, self.asset.table_until(self.horizon))

    def __call__(self, period: int) -> list[SingleMatrix]:
        with np.errstate(all="ignore"):
            return [self._slopes.in_period(period, _knot_slopes_by_period(self.asset)[period])]


@dataclass(frozen=True)
class ThroughLeverages:
    """The linear map from the slopes in each leverage to those in its surface's knots. Other rows stay as they are."""

    jacobians: Sequence[tuple[int, SingleMatrix]] = ()
    """For each leverage: the first row of its knots, and its slopes [knot, slice × column]."""

    @classmethod
    def of(cls, rows: Rows, problem: Problem, run: Run) -> "ThroughLeverages":
        jacobians = []
        for place in rows.surfaces:
            if is_levered(asset := problem.model.asset_models[place]):
                periods = list(range(len(_knot_slopes_by_period(asset))))
                by_period = run.gather(_PeriodSlopes(asset, problem.horizon), periods, whole=True)
                jacobians.append((rows.first_knot(problem.model, place), np.vstack(by_period)))
        return cls(jacobians)

    def __call__(self, rows: Matrix) -> Matrix:
        for first, jacobian in self.jacobians:
            before, cells, after = np.split(rows, [first, first + jacobian.shape[1]])
            rows = np.vstack([before, jacobian @ cells, after])
        return rows
