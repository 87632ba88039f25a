"""Which of a path's normals drive what."""

import numpy as np
from scipy import special

from pricing.arrays import Cube, Matrix
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.sampling.construction import Construction, rotation
from pricing.sampling.nets import MAX_DIMENSION
from pricing.sampling.vector_math import normal_cdf_array
from pricing.valuation.plan import Plan

# Of the normals that are not Brownian, this many rank right after the paths' ends.
_EARLY_OTHERS = 32


def _principal_axes(model: Model) -> Matrix:
    """A rotation of the factors that puts the most variance first."""
    exposures = model.loadings * model.deviation(1.0)[:, None]
    return np.ascontiguousarray(np.linalg.eigh(exposures.T @ exposures)[1][:, ::-1])


class _Brownian:
    """Normals [rank × factor, path] to increments [step, factor, path]."""

    def __init__(self, plan: Plan, grid: Grid, construction: Construction) -> None:
        self.size, self._shape = grid.steps * plan.factors, (grid.steps, plan.factors)
        self._rotate = rotation(construction, grid.lengths)
        rotates = construction != "sequential" and plan.problem.assets > 1
        self._axes = _principal_axes(plan.problem.model) if rotates else None

    def __call__(self, normals: Matrix) -> Cube:
        (steps, factors), count = self._shape, normals.shape[1]
        increments = self._rotate(normals[: self.size].reshape(steps, factors * count)).reshape(steps, factors, count)
        return increments if self._axes is None else self._axes @ increments


class Layout:
    """Rows are Brownian coordinates, the model's extras, the contract's normal for each step, then inner paths."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._brownian = plan, _Brownian(plan, plan.grid, plan.construction)
        self._extras_end = self._brownian.size + plan.extras
        self._extremes_end = self._extras_end + plan.grid.steps * plan.problem.needs.draws_extremes
        self._inner = None if plan.inner_grid is None else _Brownian(plan, plan.inner_grid, "bridge")

    def ranking(self) -> list[int]:
        brownian, others = range(self._brownian.size), range(self._brownian.size, self._plan.dimension)
        lead = self._plan.factors
        spans = (brownian[:lead], others[:_EARLY_OTHERS], brownian[lead:], others[_EARLY_OTHERS:])
        return [row for span in spans for row in span[:MAX_DIMENSION]]

    def draws(self, normals: Matrix) -> Draws:
        extras = normals[self._brownian.size : self._extras_end]
        extremes = normals[self._extras_end : self._extremes_end] if self._plan.problem.needs.draws_extremes else None
        return Draws(self._brownian(normals), extras, extremes, self._inner_draws(normals[self._extremes_end :]))

    def _inner_draws(self, normals: Matrix) -> Draws | None:
        if self._inner is None:
            return None
        paths = self._plan.inner_paths
        inner = (
            normals.reshape(-1, paths * normals.shape[1]).copy()
            if normals.size
            else np.zeros((0, paths * normals.shape[1]))
        )
        if self._inner.size:
            # The first coordinate is a randomly shifted van der Corput sequence, so each half is stratified too.
            offsets = np.array([int(f"{index:032b}"[::-1], 2) / 2**32 for index in range(paths)])
            inner[0] = special.ndtri(np.clip((offsets[:, None] + normal_cdf_array(normals[0])) % 1, 1e-16, 1)).ravel()
        return Draws(self._inner(inner), inner[self._inner.size :])
