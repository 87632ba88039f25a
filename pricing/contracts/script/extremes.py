"""From the extremes of a model's steps to the lows and highs that a program reads, and the way back for their slopes.

A program's spots have a column for each asset, then one for each asset's low, and then one for each asset's high. On a
row where such a column is observed, it has the extreme since the last row where it was. A script that
reads a random rate has it in a fourth set of columns.
"""

import math
from collections.abc import Mapping

import numpy as np

from pricing.arrays import Array, Cube, FlagMatrix, Indices, Matrix, Vector
from pricing.jit import kernel
from pricing.market.dividends import ALIVE
from pricing.paths import RatePaths
from pricing.sampling.vector_math import borrowed, exp

PLANES = {-1: 1, 1: 2}
"""By direction: the column of an asset's extreme is its own, plus the number of assets times this."""
RATE_PLANE = 3
"""All its columns have the exponential of the short rate's excess over today's curve, which is positive like a spot."""
# A log-return is cut off here, so that any extreme is finite.
_LARGEST_RETURN = 600.0


def column_count(assets: int, directions: tuple[int, ...], reads_rate: bool) -> int:
    return assets * (1 + max([RATE_PLANE * reads_rate, *(PLANES[direction] for direction in directions)]))


def observe_rates(spots: Cube, rates: RatePaths | None, is_observed: FlagMatrix, assets: int) -> None:
    """Fill in their columns of the `spots`, if there are any."""
    if is_observed.shape[1] > RATE_PLANE * assets:
        rows, columns = np.nonzero(is_observed[:, RATE_PLANE * assets :])
        spots[rows, RATE_PLANE * assets + columns] = np.exp(rates.excess(rows)) if rates else 1.0


def moved_columns(columns: Array, places: Array, assets: int) -> Indices:
    """In a market of so many `assets`, in which those of the columns have these `places`."""
    return np.asarray(columns // places.size * assets + places[columns % places.size])


@kernel
def _observe(
    spots: Cube, by_step: Cube, first_column: int, is_observed: FlagMatrix, anchors: Vector, direction: float
) -> None:
    spots, by_step, furthest = borrowed(spots), borrowed(by_step), np.empty(spots.shape[2])
    for asset in range(by_step.shape[1]):
        anchor, log_anchor = anchors[asset], math.log(anchors[asset])
        furthest[:] = -np.inf
        for row in range(len(by_step)):
            logs = by_step[row, asset]
            for p in range(furthest.size):
                furthest[p] = max(furthest[p], direction * logs[p])
            if not is_observed[row, first_column + asset]:
                continue
            out = spots[row, first_column + asset]
            for p in range(furthest.size):
                log = direction * furthest[p]
                out[p] = anchor * exp(min(log - log_anchor, _LARGEST_RETURN)) if log > ALIVE else 0.0
                furthest[p] = -np.inf


def observe_extremes(spots: Cube, by_step: Mapping[int, Cube], is_observed: FlagMatrix, anchors: Vector) -> None:
    """Fill in their columns of the `spots`. `by_step` is as `Paths.step_extremes`."""
    for direction, logs in by_step.items():
        if (first := PLANES[direction] * anchors.size) < is_observed.shape[1]:
            _observe(spots, np.ascontiguousarray(logs), first, is_observed, anchors, float(direction))


@kernel
def _pull_back(
    by_logs: Matrix,
    by_variances: Matrix,
    pulls: Matrix,
    rows: Indices,
    logs: Matrix,
    extremes: Matrix,
    exponentials: Matrix,
    direction: float,
) -> None:
    """Each window's slope goes to the step that has its extreme, and from there to that step's ends and variance."""
    first = 1
    for last in rows:
        for p in range(logs.shape[1]):
            if pulls[last, p] == 0.0:
                continue
            if last < first:
                by_logs[last, p] += pulls[last, p]
                continue
            row = first
            for later in range(first + 1, last + 1):
                row = later if direction * (extremes[later, p] - extremes[row, p]) > 0.0 else row
            start, end = logs[row - 1, p], logs[row, p]
            root = direction * (2.0 * extremes[row, p] - start - end)
            share_of_end = 0.5 + 0.5 * direction * (end - start) / root if root > 0.0 else 1.0
            by_logs[row, p] += pulls[last, p] * share_of_end
            by_logs[row - 1, p] += pulls[last, p] * (1.0 - share_of_end)
            if root > 0.0:
                by_variances[row - 1, p] += pulls[last, p] * direction * exponentials[row - 1, p] / (4.0 * root)
        first = last + 1


def pull_back(
    pulls: Cube, rows: Indices, logs: Cube, by_step: Cube, exponentials: Cube, direction: int
) -> tuple[Cube, Cube]:
    """From slopes [row, asset, path] in the log-extremes on these `rows`, to those in the logs and the variances."""
    by_logs, by_variances = np.zeros((2, logs.shape[1], len(logs), logs.shape[2]))
    for asset in range(logs.shape[1]):
        pulled, spots, extremes, reaches = (
            np.ascontiguousarray(values[:, asset]) for values in (pulls, logs, by_step, exponentials)
        )
        _pull_back(by_logs[asset], by_variances[asset], pulled, rows, spots, extremes, reaches, float(direction))
    return by_logs.transpose(1, 0, 2), by_variances.transpose(1, 0, 2)[:-1]
