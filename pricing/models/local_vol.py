"""dS = (r - q) S dt + σ(t, S) S dW, stepped in the log of the spot so that forwards are exact."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.errors import Notice
from pricing.jit import inline, kernel
from pricing.market import curves
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.market.surfaces import Cev, ImpliedGrid, Surface
from pricing.market.volatility_table import VolatilityTable
from pricing.models import cev
from pricing.models.base import AssetModel, Traits
from pricing.models.lamperti import lean_toward_barriers
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping
from pricing.paths import FreeNoise
from pricing.sampling.vector_math import clamp, exp, log, skewed_variance

# Under CEV a step whose deviation is this large is never lognormal, which would hide the whole forward in its tail.
_WILD = 0.5
# A volatility, typical enough to tell how far a step reaches. It shapes only a term that vanishes with the step.
_SLOPE_REACH = 0.15


class LocalVol(AssetModel):
    """A volatility that depends on time and on the spot."""

    type: Literal["local_vol"]
    """The kind of model."""
    surface: Surface
    """The local volatility, or the quotes that imply it."""

    @property
    def traits(self) -> Traits:
        return Traits(
            schemes=("milstein", "euler"),
            step_nanoseconds=6.0,
            is_scale_free=False,
            has_skew=True,
            rough_greeks=frozenset(["delta", "gamma", "vega", "rho", "theta"]),
        )

    def coarsest_steps(self, horizon: float) -> float:
        return 4

    def volatility_knots(self) -> tuple[float, ...]:
        return () if isinstance(self.surface, Cev) else self.surface.times

    def shifted_volatility(self, amount: float) -> dict[str, Any]:
        return {"surface": self.surface.shifted(amount, self.spot)}

    def volatility_inputs(self) -> tuple[float, ...]:
        if isinstance(self.surface, Cev):
            return (self.surface.sigma * self.spot ** (self.surface.beta - 1),)
        return tuple(value for row in self.surface.values for value in row)

    def variance(self, times: Vector) -> Vector:
        surface = self.surface
        if isinstance(surface, Cev):
            return times * self.volatility_inputs()[0] ** 2
        levels = surface.strikes if isinstance(surface, ImpliedGrid) else surface.spots
        at_spot = np.array([np.interp(self.spot, levels, row) for row in surface.values])
        if isinstance(surface, ImpliedGrid):
            knots, totals = np.array([0.0, *surface.times]), np.maximum.accumulate([0.0, *at_spot**2 * surface.times])
        else:
            knots = np.unique([0.0, *np.maximum(surface.times, 0.0), max(surface.times[-1], 0.0) + 1])
            ends = np.interp(knots, surface.times, at_spot)
            totals = np.cumsum([0.0, *np.diff(knots) * (ends[:-1] ** 2 + ends[:-1] * ends[1:] + ends[1:] ** 2) / 3])
        floor = (0.01 * max(self.volatility_inputs())) ** 2
        return np.asarray(curves.piecewise_linear(knots, totals, times) + floor * times)

    def notices(self, horizon: float) -> Iterator[Notice]:
        yield from super().notices(horizon)
        if isinstance(self.surface, ImpliedGrid):
            yield from _table_of(self).repairs
            if self.cash_dividends(horizon):
                message = "Dupire's formula reads the quotes without the cash dividends, so they will not reprice."
                yield Notice("dividends_with_quotes", message)

    def step_variance(self, start: float, end: float, logs: Vector) -> Vector:
        return _table_of(self).at(0.5 * (start + end), logs) ** 2 * (end - start)

    def diffusion(self, stepping: Stepping) -> Diffusion:
        grid, carry, drops, table = stepping.grid, stepping.carry.ravel(), stepping.drops.ravel(), _table_of(self)
        slices, shares = table.locate(grid.times[:-1] + 0.5 * grid.lengths)
        lengths, wants, is_milstein = grid.lengths, stepping.wants, stepping.scheme == "milstein"
        surface = table.values, table.origin, table.spacing
        cev_steps = cev.step_table(self.surface.beta) if isinstance(self.surface, Cev) else cev.NO_STEPS

        def diffuse(normals: Cube, _extras: Matrix, start: Start, steps: slice) -> Diffused:
            length, _, count = normals.shape
            logs, variances = np.empty((length + 1, count)), np.empty((length, count))
            logs[0], skews = start.logs, np.empty(variances.shape if wants.skews else (0, 0))
            spans, growth, by_step = lengths[steps], carry[steps], (drops[steps], slices[steps], shares[steps])
            first_plain = length - int(wants.free_noise) if is_milstein else 0
            _step(logs, variances, skews, normals, spans, growth, *by_step, *surface, cev_steps, first_plain)
            if wants.barriers is not None:
                barriers, reaches_zero = wants.barriers[:, steps].copy(), bool(cev_steps.size)
                lean_toward_barriers(variances, logs, barriers, spans, *by_step, *surface, reaches_zero)
            free = None
            if wants.free_noise and not wants.skews and wants.barriers is None:
                last = np.sqrt(variances[-1:, None])
                free = FreeNoise(last * (last < _WILD), normals[-1:])
            return Diffused(logs[:, None], variances[:, None], free, None, skews if wants.skews else None)

        return diffuse


# Enough for a model and the shifts of its five Greeks.
@lru_cache(maxsize=24)
def _table_of(model: LocalVol) -> VolatilityTable:
    surface = model.surface
    if isinstance(surface, ImpliedGrid):
        deviation = float(model.deviation(surface.times[-1])[0])
        return VolatilityTable.of_quotes(surface, lambda t: math.log(model.spot) + model.log_growth(t)[:, 0], deviation)
    return VolatilityTable.of_cev(surface) if isinstance(surface, Cev) else VolatilityTable.of_grid(surface)


@inline
def _cev_step(deviation: float, z: float, power: float, table: Matrix) -> float:
    """The log of the spot's factor, as in cev.py."""
    last = table.shape[0] - 1
    a = min(deviation, table[last, 0])
    position = min(a / (1.0 + a) * (1.0 + 1.0 / table[last, 0]) * last, last - 1e-9)
    row = np.uint32(position)
    following, share = row + np.uint32(1), position - row
    b = table[row, 1] + share * (table[following, 1] - table[row, 1])
    g = table[row, 2] + share * (table[following, 2] - table[row, 2])
    c = table[row, 3] + share * (table[following, 3] - table[row, 3])
    root = 1.0 + a * (a * b + g * z)
    square = root * root - a * a * c
    return 0.5 * power * log(square) if (root > 0.0) & (square > 0.0) else 2.0 * ABSORBED


@kernel
def _step(
    logs: Matrix,
    variances: Matrix,
    skews: Matrix,
    normals: Cube,
    lengths: Vector,
    carry: Vector,
    drops: Vector,
    slices: Indices,
    shares: Vector,
    table: Matrix,
    origin: float,
    spacing: float,
    cev_steps: Matrix,
    first_plain: int,
) -> None:
    """Logs are left as they stand before each dividend."""
    count = logs.shape[1]
    x, volatilities, slopes, deviations = logs[0].copy(), np.empty(count), np.empty(count), np.empty(count)
    row, rises, nodes = np.empty(table.shape[1]), np.empty(table.shape[1]), np.empty(count, np.uint32)
    for step in range(lengths.size):
        if table.size:
            earlier, later, share = table[slices[step]], table[slices[step] + 1], shares[step]
            for k in range(row.size):
                row[k] = max(earlier[k] + share * (later[k] - earlier[k]), 0.0)
            # The slope is the mean over a step's reach. At a kink the slope itself would make paths jump.
            reach = min(max(int(_SLOPE_REACH * math.sqrt(lengths[step]) / spacing), 1), row.size // 2)
            for k in range(row.size):
                rises[k] = (row[min(k + reach, row.size - 1)] - row[max(k - reach, 0)]) / (2 * reach * spacing)
            for k in range(reach):  # it fades out at the ends, beyond which the surface is flat
                rises[k], rises[-1 - k] = rises[k] * k / reach, rises[-1 - k] * k / reach
            # Looking up is done apart, so that the arithmetic around it vectorises.
            for p in range(count):
                volatilities[p] = position = clamp((x[p] - origin) / spacing, 0.0, row.size - 1.000001)
                nodes[p] = np.uint32(position)
            for p in range(count):
                node, following, share = nodes[p], nodes[p] + np.uint32(1), volatilities[p] - nodes[p]
                volatilities[p] = row[node] + share * (row[following] - row[node])
                slopes[p] = rises[node] + share * (rises[following] - rises[node])
        else:
            for p in range(count):
                volatilities[p] = exp(min(origin + spacing * x[p], 20.0))
                slopes[p] = spacing * volatilities[p]
        after, variance, z, dt, growth = logs[step + 1], variances[step], normals[step, 0], lengths[step], carry[step]
        root, milstein = math.sqrt(dt), 0.5 * dt * (step < first_plain)
        for p in range(count):
            deviations[p] = min(volatilities[p] * root, 50.0) if x[p] > ALIVE else 0.0
            variance[p] = deviations[p] ** 2
        for p in range(0 if cev_steps.size and milstein else count):
            a = deviations[p]
            b = clamp(milstein * a / root * slopes[p], -0.25, 0.25)
            # exp(a z + b z²) has the mean exp(a² / 2(1 - 2b)) / √(1 - 2b).
            centred = (a + b * z[p]) * z[p] - 0.5 * a * a / (1.0 - 2.0 * b) + 0.5 * log(1.0 - 2.0 * b)
            after[p] = max(x[p] + growth + centred, ABSORBED)
        if cev_steps.size:
            # Half of the step's growth has moved the volatility, on average.
            drifted, least = exp(0.5 * spacing * growth), 0.0 if milstein else _WILD
            for p in range(count):
                if deviations[p] >= least:
                    move = _cev_step(drifted * deviations[p], z[p], -1.0 / spacing, cev_steps)
                    after[p] = max(x[p] + growth + move, ABSORBED)
        if skews.size:
            for p in range(count):
                skews[step, p] = 2.0 * volatilities[p] * slopes[p]
                variance[p] = skewed_variance(variance[p], skews[step, p] * dt, 0.5 * (after[p] - x[p]))
        for p in range(count):
            x[p] = after[p]
        if drops[step]:
            for p in range(count):
                x[p] = max(log(exp(x[p]) - drops[step]), ABSORBED)
