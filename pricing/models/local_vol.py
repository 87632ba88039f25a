"""dS = (r - q) S dt + σ(t, S) S dW, stepped in the log of the spot so that forwards are exact."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.errors import Notice
from pricing.jit import inline, kernel
from pricing.market import curves
from pricing.market.dupire import Dupire
from pricing.market.surfaces import Cev, ImpliedGrid, Surface
from pricing.models.base import ABSORBED, Diffused, Diffusion, Scheme, SingleAssetModel, Start, Stepping
from pricing.sampling.vector_math import clamp, exp, log, normal_cdf, skewed_variance

_NODES = 2_048
_MOST_SLICES = 1_024
_WILD = 0.5


class LocalVol(SingleAssetModel):
    """A volatility that depends on time and on the spot."""

    type: Literal["local_vol"]
    """The kind of model."""
    surface: Surface
    """The local volatility, or the quotes that imply it."""

    schemes: ClassVar[tuple[Scheme, ...]] = ("milstein", "euler")
    has_skew: ClassVar[bool] = True
    step_nanoseconds: ClassVar[float] = 6.0

    @property
    def is_scale_free(self) -> bool:
        return False

    @property
    def rough_greeks(self) -> frozenset[str]:
        return frozenset(["delta", "gamma", "vega", "rho", "theta"])

    def has_normal_steps(self, scheme: Scheme) -> bool:
        return False

    def first_steps(self, horizon: float) -> int:
        return 16

    def breakpoints(self, continuous: bool) -> tuple[float, ...]:
        # A short burst of volatility, such as an earnings day, would otherwise fall between the steps of every grid.
        return super().breakpoints(True) + (() if isinstance(self.surface, Cev) else self.surface.times)

    def shifted_volatility(self, amount: float) -> dict[str, Any]:
        return {"surface": self.surface.shifted(amount, self.spot)}

    def volatility_inputs(self) -> tuple[float, ...]:
        if isinstance(self.surface, Cev):
            return (self.surface.sigma * self.spot ** (self.surface.beta - 1),)
        return tuple(value for row in self.surface.values for value in row)

    def total_variance(self, times: Vector) -> Matrix:
        surface = self.surface
        if isinstance(surface, Cev):
            return times[:, None] * self.volatility_inputs()[0] ** 2
        levels = surface.strikes if isinstance(surface, ImpliedGrid) else surface.spots
        at_spot = np.array([np.interp(self.spot, levels, row) for row in surface.values])
        if isinstance(surface, ImpliedGrid):
            knots, totals = np.array([0.0, *surface.times]), np.maximum.accumulate([0.0, *at_spot**2 * surface.times])
        else:
            knots = np.unique([0.0, *np.maximum(surface.times, 0.0), max(surface.times[-1], 0.0) + 1])
            ends = np.interp(knots, surface.times, at_spot)
            totals = np.cumsum([0.0, *np.diff(knots) * (ends[:-1] ** 2 + ends[:-1] * ends[1:] + ends[1:] ** 2) / 3])
        floor = (0.01 * max(self.volatility_inputs())) ** 2
        return np.asarray(curves.piecewise_linear(knots, totals, times) + floor * times)[:, None]

    def notices(self, horizon: float) -> Iterator[Notice]:
        yield from super().notices(horizon)
        if isinstance(self.surface, ImpliedGrid):
            yield from self._dupire.repairs
            if self.cash_dividends(horizon):
                message = "Dupire's formula reads the quotes without the cash dividends, so they will not reprice."
                yield Notice("dividends_with_quotes", message)

    @cached_property
    def _dupire(self) -> Dupire:
        assert isinstance(self.surface, ImpliedGrid)
        return Dupire(self.surface, math.log(self.spot) + self.log_growth(np.array(self.surface.times))[:, 0])

    def _table(self, times: Vector) -> tuple[Matrix, float, float]:
        """Local volatility [time, node] on equally spaced log-spots, with the first node and the spacing."""
        surface = self.surface
        if isinstance(surface, Cev):
            return np.zeros((1, 0)), math.log(surface.sigma or 1e-300), surface.beta - 1
        if isinstance(surface, ImpliedGrid):
            reach = 6 * float(self.spread(surface.times[-1])[0]) + 0.1
            ends = np.log([surface.strikes[0], surface.strikes[-1]]) + np.array([-reach, reach])
            nodes = np.linspace(ends[0], ends[1], _NODES)
            y = nodes - math.log(self.spot) - self.log_growth(times)
            return np.sqrt(self._dupire.local_variance(times, y)), nodes[0], nodes[1] - nodes[0]
        nodes = np.linspace(math.log(surface.spots[0]), math.log(surface.spots[-1]) + 1e-9, _NODES)
        by_time = np.array([np.interp(np.exp(nodes), surface.spots, row) for row in surface.values])
        position = np.interp(times, surface.times, np.arange(len(by_time)))
        earlier, share = position.astype(int), (position % 1)[:, None]
        later = np.minimum(earlier + 1, len(by_time) - 1)
        return (1 - share) * by_time[earlier] + share * by_time[later], nodes[0], nodes[1] - nodes[0]

    def step_variance(self, start: float, end: float, logs: Vector) -> Vector:
        table, origin, spacing = self._table(np.array([0.5 * (start + end)]))
        if not table.size:
            return np.asarray(np.exp(2 * np.minimum(origin + spacing * logs, 20.0)) * (end - start))
        return np.asarray(np.interp(logs, origin + spacing * np.arange(_NODES), table[0]) ** 2 * (end - start))

    def diffusion(self, stepping: Stepping) -> Diffusion:
        grid, carry, drops = stepping.grid, stepping.carry.ravel(), stepping.drops.ravel()
        # On very fine grids neighbouring steps share a slice of the table, to bound its size.
        sharing = math.ceil(grid.steps / _MOST_SLICES) or 1
        middles = (grid.times[:-1] + 0.5 * grid.lengths)[np.arange(0, grid.steps, sharing)]
        table, origin, spacing = self._table(middles + 0.5 * (sharing - 1) * grid.lengths[::sharing])
        first_plain = grid.steps - stepping.wants_noise if stepping.scheme == "milstein" else 0

        def diffuse(normals: Cube, _extras: Matrix, start: Start) -> Diffused:
            logs, variances = np.empty((grid.steps + 1, normals.shape[2])), np.empty_like(normals[:, 0])
            logs[0] = start.logs
            surface = (table, origin, spacing, sharing)
            skews = np.empty(variances.shape if stepping.skewed else (0, 0))
            _step(logs, variances, skews, normals, grid.lengths, carry, drops, *surface, first_plain)
            last = np.sqrt(variances[-1:, None])
            free = last * (last < _WILD) if first_plain < grid.steps and not skews.size else None
            return Diffused(logs[:, None], variances[:, None], free, normals[-1:], None, skews if skews.size else None)

        return diffuse


@inline
def _normal_step(deviation: float, z: float) -> float:
    """The log of 1 + deviation × z, absorbed at 0 and scaled to a mean of 1.

    CEV's volatility explodes near 0, where a lognormal step would hide the whole forward in its tail.
    """
    mean = normal_cdf(1.0 / deviation) + deviation * exp(-0.5 / deviation**2) * 0.3989422804014327
    return log((1.0 + deviation * z) / mean) if deviation * z > -1.0 else 2.0 * ABSORBED


@kernel
def _step(
    logs: Matrix,
    variances: Matrix,
    skews: Matrix,
    normals: Cube,
    lengths: Vector,
    carry: Vector,
    drops: Vector,
    table: Matrix,
    origin: float,
    spacing: float,
    sharing: int,
    first_plain: int,
) -> None:
    """With an empty table, ln σ = origin + spacing × ln S. Logs are left as they stand before each dividend."""
    count = logs.shape[1]
    x, volatilities, slopes = logs[0].copy(), np.empty(count), np.empty(count)
    for step in range(lengths.size):
        if table.size:
            row = table[step // sharing]
            for p in range(count):
                raw = (x[p] - origin) / spacing
                position = clamp(raw, 0.0, row.size - 1.000001)
                node = np.uint32(position)
                rise = row[node + np.uint32(1)] - row[node]
                volatilities[p] = row[node] + (position - node) * rise
                slopes[p] = rise / spacing if raw == position else 0.0
        else:
            for p in range(count):
                volatilities[p] = exp(min(origin + spacing * x[p], 20.0))
                slopes[p] = spacing * volatilities[p]
        after, variance, z, dt, growth = logs[step + 1], variances[step], normals[step, 0], lengths[step], carry[step]
        root, milstein = math.sqrt(dt), 0.5 * dt * (step < first_plain)
        for p in range(count):
            a = min(volatilities[p] * root, 50.0) if x[p] > ABSORBED + 10.0 else 0.0
            b = clamp(milstein * a / root * slopes[p], -0.25, 0.25)
            # exp(a z + b z²) has the mean exp(a² / 2(1 - 2b)) / √(1 - 2b).
            centred = (a + b * z[p]) * z[p] - 0.5 * a * a / (1.0 - 2.0 * b) + 0.5 * log(1.0 - 2.0 * b)
            after[p], variance[p] = max(x[p] + growth + centred, ABSORBED), a * a
        if spacing < 0.0:
            for p in range(count):
                if variance[p] >= _WILD * _WILD:
                    after[p] = max(x[p] + growth + _normal_step(math.sqrt(variance[p]), z[p]), ABSORBED)
        if skews.size:
            for p in range(count):
                skews[step, p] = 2.0 * volatilities[p] * slopes[p]
                variance[p] = skewed_variance(variance[p], skews[step, p] * dt, 0.5 * (after[p] - x[p]))
        for p in range(count):
            x[p] = after[p]
        if drops[step]:
            for p in range(count):
                x[p] = max(log(exp(x[p]) - drops[step]), ABSORBED)
