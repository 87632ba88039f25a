"""Lognormal jumps, laid over any diffusion whose returns do not depend on the spot."""

import math
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import special

from pricing.arrays import Array, Cube, Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.models.grid import Grid
from pricing.paths import Paths, Spots
from pricing.sampling.philox import keyed_uniforms
from pricing.sampling.vector_math import normal_quantile
from pricing.schema import Frozen, Numeric


class JumpSource(Frozen):
    """Jumps that arrive as a Poisson process, each multiplying the spot by a lognormal factor."""

    intensity: Annotated[float, Field(ge=0, le=10_000), Numeric]
    """Expected jumps a year."""
    log_mean: Annotated[float, Field(ge=-100, le=5), Numeric]
    """Mean of ln(factor)."""
    log_std: Annotated[float, Field(ge=0, le=5), Numeric]
    """Standard deviation of ln(factor)."""

    @property
    def growth_rate(self) -> float:
        return self.intensity * math.expm1(self.log_mean + 0.5 * self.log_std**2)

    @property
    def variance_rate(self) -> float:
        return self.intensity * (self.log_mean**2 + self.log_std**2)

    @property
    def reach(self) -> float:
        """The relative move of a large jump."""
        return math.expm1(abs(self.log_mean) + 2 * self.log_std)

    def exponent(self, u: Array) -> Array:
        """The characteristic exponent a year, compensated."""
        one_jump = np.exp(1j * u * self.log_mean - 0.5 * (u * self.log_std) ** 2)
        return np.asarray(self.intensity * (one_jump - 1) - 1j * u * self.growth_rate)


JumpSources = Annotated[tuple[JumpSource, ...], Field(max_length=100)]


@lru_cache(maxsize=1024)
def _count_thresholds(mean: float) -> tuple[int, Vector]:
    """The least Poisson count of this `mean`, and thresholds. A count is that plus how many a normal exceeds."""
    reach = 9 * math.sqrt(mean) + 14
    counts = np.arange(max(0, int(mean - reach)), int(mean + reach))
    above = special.pdtrc(counts, mean)
    return int(counts[0]), np.where(above < 0.5, -special.ndtri(above), special.ndtri(special.pdtr(counts, mean)))


class Jumps:
    """One asset's jumps. Each source takes two normals between two dates, a count and a total, whatever the steps."""

    def __init__(self, sources: tuple[JumpSource, ...], grid: Grid) -> None:
        self._means = np.array([[source.log_mean] for source in sources])
        self._deviations = np.array([source.log_std for source in sources])
        spans = np.diff(grid.times[grid.date_rows]).round(13).tolist()
        self._thresholds = [[_count_thresholds(source.intensity * span) for source in sources] for span in spans]

    def draw(self, normals: Array, intervals: slice) -> tuple[Cube, Cube]:
        """Counts and total log-sizes [interval, source, path], from normals [interval, source, 2, path]."""
        counts = np.empty_like(normals[:, :, 0], order="C")
        for interval, by_source in enumerate(self._thresholds[intervals]):
            for source, (first, thresholds) in enumerate(by_source):
                _count_jumps(counts[interval, source], normals[interval, source, 0], thresholds, first)
        return counts, counts * self._means + np.sqrt(counts) * self._deviations[:, None] * normals[:, :, 1]

    def by_step(self, grid: Grid, normals: Array, intervals: slice) -> Matrix:
        """Total log-sizes [step, path]. A jump has the same time and size on every grid through the same dates."""
        rows = grid.date_rows[intervals.start : intervals.stop + 1] - grid.date_rows[intervals.start]
        out, keys = np.zeros((rows[-1], normals.shape[-1])), np.ascontiguousarray(normals[:, 0, 0])
        _scatter(out, rows, *self.draw(normals, intervals), self._deviations, keys)
        return out

    def interleaved(self, paths: Paths, grid: Grid, normals: Array) -> Paths:
        """The paths of a model of this asset alone, with a row before and after each jump, at the jump's time."""
        (counts, totals), keys = self.draw(normals, slice(None)), np.ascontiguousarray(normals[:, 0, 0])
        slots = grid.counts + 2 * counts.sum(axis=1).max(axis=1).astype(np.int64)
        ends = np.concatenate([[0], np.cumsum(slots)])
        out = np.zeros((4, ends[-1] + 1, paths.count))
        extremes = np.zeros((0, 0)) if paths.extremes is None else np.ascontiguousarray(paths.extremes)
        variances = paths.for_each_path(paths.variances[:, 0])
        diffusion = (paths.logs[:, 0], variances, extremes, grid.times, grid.date_rows)
        _interleave(out, ends, *diffusion, counts, totals, self._deviations, keys)
        logs, times, variances, extremes = out
        return Paths(
            marks=np.repeat(grid.dates, [1, *slots]),
            made=Spots(logs[:, None]),
            variances=variances[1:, None],
            times=times,
            log_discounts=np.interp(times, grid.times, paths.log_discounts[:, 0]),
            correlation=paths.correlation,
            log_discount_curve=paths.log_discount_curve,
            states=paths.states,
            skews=paths.skews,
            extremes=None if paths.extremes is None else extremes[1:],
        )


@kernel
def _count_jumps(counts: Vector, normals: Vector, thresholds: Vector, first: int) -> None:
    for p in range(counts.size):
        counts[p] = first
    lowest, highest = normals.min(), normals.max()
    passed = 0
    for threshold in thresholds:
        if threshold < lowest:
            passed += 1
        elif threshold < highest:
            for p in range(counts.size):
                counts[p] += 1.0 if normals[p] > threshold else 0.0
    for p in range(counts.size):
        counts[p] += passed


@inline
def _next_size(total: float, remaining: float, deviation: float, uniform: float) -> float:
    """The log-size of one jump, given the total of the jumps that remain, by a normal bridge."""
    return total / remaining + deviation * math.sqrt(1.0 - 1.0 / remaining) * normal_quantile(uniform)


@kernel
def _scatter(out: Matrix, date_rows: Indices, counts: Cube, totals: Cube, deviations: Vector, keys: Matrix) -> None:
    """Add each jump's log-size to `out` [step, path], in a step drawn uniformly from the jump's interval."""
    for interval in range(counts.shape[0]):
        first, steps = date_rows[interval], date_rows[interval + 1] - date_rows[interval]
        for p in range(out.shape[1]):
            draw = 0
            for source in range(deviations.size):
                total = totals[interval, source, p]
                for remaining in range(int(counts[interval, source, p]), 0, -1):
                    when, size_uniform = keyed_uniforms(keys[interval, p], draw)
                    size = _next_size(total, remaining, deviations[source], size_uniform)
                    out[first + min(int(when * steps), steps - 1), p] += size
                    total, draw = total - size, draw + 1


@kernel
def _interleave(
    out: Cube,
    ends: Indices,
    logs: Matrix,
    variances: Matrix,
    extremes: Matrix,
    times: Vector,
    date_rows: Indices,
    counts: Cube,
    totals: Cube,
    deviations: Vector,
    keys: Matrix,
) -> None:
    """Fill out[log | time | variance | extreme, row, path], a row before and after each jump.

    Given their number, jump times are uniform order statistics, and the diffusion at a jump is a Brownian
    bridge. Paths with fewer jumps idle at the interval's end.
    """
    for p in range(logs.shape[1]):
        jumped = 0.0
        out[0, 0, p], out[1, 0, p] = logs[0, p], times[0]
        for interval in range(counts.shape[0]):
            key, draw, row = keys[interval, p], 0, ends[interval]
            step, last_step = date_rows[interval], date_rows[interval + 1]
            now, level, fresh_step = times[step], logs[step, p], True
            left = 0
            for source in range(deviations.size):
                left += int(counts[interval, source, p])
            while step < last_step:
                arrival, pick = np.inf, 0.0
                if left:
                    wait, pick = keyed_uniforms(key, 3 * draw)
                    arrival = times[last_step] - (times[last_step] - now) * wait ** (1.0 / left)
                while step < last_step:
                    rate = variances[step, p] / (times[step + 1] - times[step])
                    row += 1
                    out[2, row, p] = rate * (min(arrival, times[step + 1]) - now)
                    if extremes.size:
                        spare = normal_quantile(keyed_uniforms(key, 3 * draw - 1)[0])
                        out[3, row, p] = extremes[step, p] if fresh_step else spare
                    if arrival < times[step + 1] or (left and step + 1 == last_step):
                        break
                    step, fresh_step = step + 1, True
                    now, level = times[step], logs[step, p]
                    out[0, row, p], out[1, row, p] = level + jumped, now
                if not left:
                    break
                bridge_uniform, size_uniform = keyed_uniforms(key, 3 * draw + 1)
                share = (arrival - now) / max(times[step + 1] - now, 1e-300)
                noise = math.sqrt(max(out[2, row, p] * (1.0 - share), 0.0)) * normal_quantile(bridge_uniform)
                level += share * (logs[step + 1, p] - level) + noise
                out[0, row, p], out[1, row, p] = level + jumped, arrival
                source, rank = 0, int(pick * left)
                while rank >= counts[interval, source, p]:
                    source, rank = source + 1, rank - int(counts[interval, source, p])
                size = _next_size(
                    totals[interval, source, p], counts[interval, source, p], deviations[source], size_uniform
                )
                counts[interval, source, p] -= 1.0
                totals[interval, source, p] -= size
                jumped, left, draw, row, now, fresh_step = jumped + size, left - 1, draw + 1, row + 1, arrival, False
                out[0, row, p], out[1, row, p] = level + jumped, arrival
            for idle in range(row + 1, ends[interval + 1] + 1):
                out[0, idle, p], out[1, idle, p] = out[0, row, p], out[1, row, p]
