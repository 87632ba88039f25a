"""From the extremes of a model's steps to the lows and highs that a program reads, and the way back for adjoints.

A program's spots have a column for each asset, then one for each asset's low, and then one for each asset's high. On a
row where a low or a high is observed, its column has the extreme since the last such row. A script that reads a random
rate finds the rate in a fourth set of columns.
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
"""By direction: the column of an asset's extreme is the asset's column, plus the number of assets times this."""
RATE_PLANE = 3
"""Every column of this plane holds exp(the short rate's excess over today's curve), which is positive like a spot."""
# A log-return is cut off here, so that any extreme is finite.
_LARGEST_RETURN = 600.0


def column_count(assets: int, directions: tuple[int, ...], reads_rate: bool) -> int:
    return assets * (1 + max([RATE_PLANE * reads_rate, *(PLANES[direction] for direction in directions)]))


def observe_rates(spots: Cube, rates: RatePaths | None, is_observed: FlagMatrix, assets: int) -> None:
    """Fill in the short rate's columns of the `spots`, if there are any."""
    if is_observed.shape[1] > RATE_PLANE * assets:
        rows, columns = np.nonzero(is_observed[:, RATE_PLANE * assets :])
        spots[rows, RATE_PLANE * assets + columns] = np.exp(rates.excess(rows)) if rates else 1.0


def moved_columns(columns: Array, places: Array, assets: int) -> Indices:
    """Return where these columns lie in a market of this many `assets`, in which their assets have these `places`."""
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
    """Fill in the extremes' columns of the `spots`. `by_step` is laid out as `Paths.step_extremes`."""
    for direction, logs in by_step.items():
        if (first := PLANES[direction] * anchors.size) < is_observed.shape[1]:
            _observe(spots, np.ascontiguousarray(logs), first, is_observed, anchors, float(direction))


@kernel
def _extreme_adjoints(
    log_adjoints: Matrix,
    variance_adjoints: Matrix,
    adjoints: Matrix,
    rows: Indices,
    logs: Matrix,
    extremes: Matrix,
    exponentials: Matrix,
    direction: float,
) -> None:
    """Pass each window's adjoint to the step that has its extreme, and on to that step's ends and variance."""
    first = 1
    for last in rows:
        for p in range(logs.shape[1]):
            if adjoints[last, p] == 0.0:
                continue
            if last < first:
                log_adjoints[last, p] += adjoints[last, p]
                continue
            row = first
            for later in range(first + 1, last + 1):
                row = later if direction * (extremes[later, p] - extremes[row, p]) > 0.0 else row
            start, end = logs[row - 1, p], logs[row, p]
            root = direction * (2.0 * extremes[row, p] - start - end)
            share_of_end = 0.5 + 0.5 * direction * (end - start) / root if root > 0.0 else 1.0
            log_adjoints[row, p] += adjoints[last, p] * share_of_end
            log_adjoints[row - 1, p] += adjoints[last, p] * (1.0 - share_of_end)
            if root > 0.0:
                variance_adjoints[row - 1, p] += adjoints[last, p] * direction * exponentials[row - 1, p] / (4.0 * root)
        first = last + 1


def adjoints_through_extremes(
    adjoints: Cube, rows: Indices, logs: Cube, by_step: Cube, exponentials: Cube, direction: int
) -> tuple[Cube, Cube]:
    """Return the adjoints of the log-spots and of the variances, from those of the log-extremes on these `rows`.

    The `adjoints` are [row, asset, path].
    """
    log_adjoints, variance_adjoints = np.zeros((2, logs.shape[1], len(logs), logs.shape[2]))
    for asset in range(logs.shape[1]):
        asset_adjoints, asset_logs, extremes, reaches = (
            np.ascontiguousarray(values[:, asset]) for values in (adjoints, logs, by_step, exponentials)
        )
        _extreme_adjoints(
            log_adjoints[asset],
            variance_adjoints[asset],
            asset_adjoints,
            rows,
            asset_logs,
            extremes,
            reaches,
            float(direction),
        )
    return log_adjoints.transpose(1, 0, 2), variance_adjoints.transpose(1, 0, 2)[:-1]
