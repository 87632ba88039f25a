"""From normals to paths, for any model: its diffusion, then jumps, then cash dividends."""

from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.lazy_paths import SpotPaths
from pricing.models import jumps
from pricing.models.base import ABSORBED, Model, Scheme, Start, Stepping
from pricing.models.grid import Grid
from pricing.paths import FreeNoise, Needs, Paths
from pricing.sampling.vector_math import exp_array, log_array

_HALF = np.sqrt(0.5)


@dataclass(frozen=True)
class Draws:
    """The standard normals behind a tile of paths."""

    brownian: Cube
    """[step, factor, path]."""
    extras: Matrix
    """[k, path]: for jumps and regimes. They mean the same on any grid through the same dates."""
    extremes: Matrix | None = None
    """[step, path]."""
    inner: "Draws | None" = None
    """For a nested simulation, whose path axis is [inner path, outer path] flattened."""

    def coarsened(self, inner_steps_too: bool = False) -> "Draws":
        """The same Brownian motion in steps twice as long, with half the inner paths."""
        inner = self.inner
        if inner is not None:
            half = inner.brownian.shape[2] // 2
            inner = Draws(inner.brownian[:, :, :half].copy(), inner.extras[:, :half].copy())
            inner = inner.coarsened() if inner_steps_too else inner
        extremes = None if self.extremes is None else (self.extremes[::2] + self.extremes[1::2]) * _HALF
        return Draws(
            np.ascontiguousarray((self.brownian[::2] + self.brownian[1::2]) * _HALF), self.extras, extremes, inner
        )


def simulation_dates(model: Model, needs: Needs, start: float = 0.0) -> Vector:
    horizon = needs.dates[-1]
    times = {*needs.dates, *model.breakpoints(needs.continuous), *model.cash_dividends(horizon)}
    return np.array([start, *sorted(time for time in times if start < time <= horizon)])


def extra_normals(model: Model, grid: Grid) -> int:
    return model.extra_normals + jumps.normals_needed(model.jump_sources, grid)


def after_dividend(logs: Matrix, amounts: Vector) -> Matrix:
    return np.maximum(log_array(exp_array(logs) - amounts[:, None]), ABSORBED)


class Simulator:
    def __init__(
        self,
        model: Model,
        grid: Grid,
        scheme: Scheme,
        continuous: bool = False,
        wants_noise: bool = False,
        wants_spots: bool = False,
        skewed: bool = False,
        pays_last_dividend: bool = True,
        drift: float | None = None,
    ) -> None:
        """With a `drift`, assets earn that instead of the risk-free rate."""
        self.model, self.grid, self._continuous = model, grid, continuous
        growth = model.log_growth(grid.times)
        self.log_growth = growth - growth[0]
        log_discounts = model.log_discount(grid.times)[:, None]
        self.log_discounts = log_discounts - log_discounts[0]
        self.dividends = model.cash_dividends(grid.dates[-1], grid.dates[0])
        if not pays_last_dividend:
            self.dividends.pop(grid.dates[-1], None)
        drops = np.zeros((grid.steps, model.spots.size))
        for time, amounts in self.dividends.items():
            drops[np.searchsorted(grid.marks, time) - 1] = amounts
        compensation = sum(source.growth_rate for source in model.jump_sources) * grid.lengths[:, None]
        carry = np.diff(growth, axis=0) - compensation
        if drift is not None:
            carry += drift * grid.lengths[:, None] + np.diff(log_discounts, axis=0)
        wants_spots &= not (self.dividends or model.jump_sources)
        self._diffuse = model.diffusion(Stepping(grid, scheme, carry, drops, wants_noise, wants_spots, skewed))
        self._jumps = jumps.Jumps(model.jump_sources, grid) if model.jump_sources else None
        self._today = Start(np.log(model.spots)[:, None])

    def __call__(self, draws: Draws, start: Start | None = None, finer: Draws | None = None) -> Paths:
        """With `finer`, the draws that these were coarsened from, each step also gets its bridge's midpoint."""
        model, grid = self.model, self.grid
        diffused = self._diffuse(draws.brownian, draws.extras[: model.extra_normals], start or self._today)
        free = None
        if diffused.free_deviations is not None and diffused.free_normals is not None:
            free = FreeNoise(diffused.free_deviations, diffused.free_normals)
        times, correlation = grid.times[:, None], model.correlation_matrix
        paths = Paths(
            grid.marks, diffused.logs, diffused.variances, times, self.log_discounts, correlation, diffused.states, free
        )
        if diffused.spots is not None:
            return SpotPaths.of(paths, diffused.spots)
        if finer is not None:
            grid, paths = grid.refined(), self._with_midpoints(paths, finer)
        if (extremes := (finer or draws).extremes) is not None:
            paths = replace(paths, extremes=extremes)
        if self._jumps:
            paths = self._jumps.add_to(paths, grid, draws.extras[model.extra_normals :], self._continuous)
        if diffused.skews is not None:
            paths = replace(paths, skews=diffused.skews)
        return self._with_dividends(paths) if self.dividends else paths

    def _with_midpoints(self, paths: Paths, finer: Draws) -> Paths:
        """Giles' (2008) Brownian interpolation: the coarse path's law is unchanged, but it follows the fine one."""
        grid, before = self.grid.refined(), paths.logs[:-1].copy()
        if not self.model.is_scale_free:
            for time, amounts in self.dividends.items():
                if (row := paths.rows([time])[0]) < len(before):
                    before[row] = after_dividend(before[row], amounts)
        bumps = self.model.loadings @ (finer.brownian[::2] - finer.brownian[1::2])
        logs = np.repeat(paths.logs, 2, axis=0)[:-1]
        logs[1::2] = 0.5 * (before + paths.logs[1:] + np.sqrt(0.5 * paths.variances) * bumps)
        log_discounts = np.interp(grid.times, self.grid.times, self.log_discounts[:, 0])[:, None]
        variances = np.repeat(0.5 * paths.variances, 2, axis=0)
        return Paths(grid.marks, logs, variances, grid.times[:, None], log_discounts, paths.correlation, paths.states)

    def _with_dividends(self, paths: Paths) -> Paths:
        """Add a row after each dividend, a step of no length from the row before it."""
        rows, logs, skews = paths.rows(list(self.dividends)), paths.logs, paths.skews
        source = np.sort(np.concatenate([np.arange(paths.marks.size), rows]))
        added = rows + np.arange(1, rows.size + 1)
        logs, offset = logs[source], 0.0
        for row, end, amounts in zip(added, [*added[1:], source.size], self.dividends.values(), strict=True):
            paid = after_dividend(logs[row - 1], amounts)
            if self.model.is_scale_free:  # other kernels have already gone on from the lower spot
                offset = paid - logs[row]
            logs[row + 1 : end] += offset
            logs[row] = paid
        free, steps_left = paths.free, paths.marks.size - 1 - rows[-1]
        if free is not None:
            free = FreeNoise(free.deviations[-steps_left:], free.normals[-steps_left:]) if steps_left else None
        return replace(
            paths,
            marks=paths.marks[source],
            logs=logs,
            variances=np.insert(paths.variances, rows, 0.0, axis=0),
            times=paths.times[source],
            log_discounts=paths.log_discounts[source],
            free=free,
            skews=skews if skews is None or skews.size == 1 else np.insert(skews, rows, 0.0, axis=0),
            extremes=None if paths.extremes is None else np.insert(paths.extremes, rows, 0.0, axis=0),
        )
