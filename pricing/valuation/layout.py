"""Which of a path's normals drive what."""

import numpy as np
from scipy import special

from pricing.arrays import Cube, Matrix, Vector
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.sampling.construction import Construction, rotation
from pricing.sampling.nets import MAX_DIMENSION
from pricing.sampling.vector_math import normal_cdf_array
from pricing.simulation.noise import Noise
from pricing.valuation.plan import Plan

# Among the normals that are not Brownian, this many rank right after the paths' ends.
_EARLY_OTHERS = 32
# A lesser factor's ranks are put off by at most this multiple. However little the factor moves the spots, it may decide
# which is the worst, or drive a variance.
_MOST_DELAY = 4.0


def _principal_axes(model: Model) -> tuple[Vector, Matrix]:
    """The variances along a rotation of the factors that puts the most first, and that rotation."""
    exposures = model.loadings * model.deviation(1.0)[:, None]
    variances, axes = np.linalg.eigh(exposures.T @ exposures)
    return variances[::-1], np.ascontiguousarray(axes[:, ::-1])


class _Brownian:
    """Turns normals [rank × factor, path] into increments [span, factor, path], over spans of these `lengths`."""

    def __init__(self, plan: Plan, lengths: Vector, construction: Construction, keys: tuple[int, ...] = ()) -> None:
        self.size, self._shape = lengths.size * plan.factors, (lengths.size, plan.factors)
        self._rotate = rotation(construction, lengths, keys)
        rotates = construction != "sequential" and plan.problem.assets > 1
        variances, axes = _principal_axes(plan.problem.model) if rotates else (np.ones(plan.factors), None)
        self._axes: Matrix | None = axes
        # A rank's deviation falls in inverse proportion to it, so a lesser factor's ranks count as so many times later.
        delays = np.sqrt(variances[0] / np.maximum(variances, 1e-300)).clip(1, _MOST_DELAY if keys[2:] else 1)
        self.ranking: list[int] = np.argsort(np.outer(np.arange(1, lengths.size + 1), delays), None, "stable").tolist()

    def __call__(self, normals: Matrix) -> Cube:
        (steps, factors), count = self._shape, normals.shape[1]
        increments = self._rotate(normals[: self.size].reshape(steps, factors * count)).reshape(steps, factors, count)
        return increments if self._axes is None else self._axes @ increments


class Layout:
    """The meaning of each row of a path's normals.

    First come the Brownian coordinates, the model's extras, the contract's normal for each step, and a program's
    bridges. Any inner paths follow. If the steps within the skeleton are filled in, a last row is their normals' key.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._brownian = plan, _Brownian(plan, plan.skeleton.lengths, plan.construction, plan.skeleton.keys)
        self._extras_end = self._brownian.size + plan.extras
        self._extremes_end = self._extras_end + plan.grid.steps * plan.problem.needs.draws_extremes
        self._bridges = range(self._extremes_end, self._extremes_end + plan.bridge_normals)
        self._keys_row = plan.dimension - plan.skeleton.needs_filling
        self._inner = None if plan.inner_grid is None else _Brownian(plan, plan.inner_grid.lengths, "bridge")

    def ranking(self) -> list[int]:
        """The rows of the normals, most important first."""
        brownian, others = self._brownian.ranking, range(self._brownian.size, self._keys_row)
        lead, others = self._plan.factors, others[: len(others) - len(self._bridges)]
        bridges = () if self._plan.bridge_skeleton.needs_filling else self._bridges
        spans = (brownian[:lead], others[:_EARLY_OTHERS], brownian[lead:], others[_EARLY_OTHERS:], bridges)
        return [row for span in spans for row in span[:MAX_DIMENSION]]

    def noise(self, normals: Matrix) -> Noise:
        """The noise for a walk, which overwrites it."""
        skeleton, extras = self._plan.skeleton, normals[self._brownian.size : self._extras_end]
        keys = normals[-1] if skeleton.needs_filling else np.zeros(normals.shape[1])
        bridges = self._bridge_noise(normals[self._bridges.start : self._bridges.stop])
        return Noise(skeleton, self._brownian(normals), keys, extras, bridges)

    def _bridge_noise(self, normals: Matrix) -> Noise | None:
        if not (series := self._plan.problem.bridge_series):
            return None
        skeleton, count = self._plan.bridge_skeleton, normals.shape[1]
        keys = normals[-1] if skeleton.needs_filling else np.zeros(count)
        return Noise(skeleton, normals[: skeleton.spans * series].reshape(-1, series, count).copy(), keys, normals[:0])

    def draws(self, normals: Matrix, single: bool = False) -> Draws:
        """The draws for whole paths. If `single`, steps that are filled in are float32."""
        noise, whole = self.noise(normals), slice(0, self._plan.grid.steps)
        brownian = (
            noise.take_steps(whole, np.arange(noise.count), single)
            if noise.skeleton.needs_filling
            else noise.increments
        )
        extremes = normals[self._extras_end : self._extremes_end] if self._plan.problem.needs.draws_extremes else None
        inner = self._inner_draws(normals[self._bridges.stop : self._keys_row])
        return Draws(brownian, noise.extras, extremes, inner, bridges=noise.take_bridges(whole, np.arange(noise.count)))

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
