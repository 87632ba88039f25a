"""The extreme of a Brownian bridge, by inverting its law (Glasserman 2004, section 6.4)."""

import math

import numpy as np

from pricing.arrays import Cube, Vector
from pricing.jit import kernel
from pricing.sampling.vector_math import borrowed, elementwise, log, normal_cdf


@kernel
def _exponentials_into(out: Vector, normals: Vector) -> None:
    for p in range(out.size):
        out[p] = -2.0 * log(normal_cdf(-normals[p]))


exponentials_of = elementwise(_exponentials_into)
"""Turns normals into exponential variables of mean 2 that rise with them. A larger one's bridge reaches further."""


@kernel
def _extremes_into(out: Cube, starts: Cube, ends: Cube, variances: Cube, exponentials: Cube, direction: float) -> None:
    out, starts, ends = borrowed(out), borrowed(starts), borrowed(ends)
    variances, exponentials = borrowed(variances), borrowed(exponentials)
    for step in range(len(out)):
        for asset in range(out.shape[1]):
            extreme, start, end = out[step, asset], starts[step, asset], ends[step, asset]
            variance, exponential = variances[step, asset], exponentials[step, asset]
            for p in range(extreme.size if variance.size == 1 else 0):
                extreme[p] = variance[0] * exponential[p]
            for p in range(extreme.size if variance.size > 1 else 0):
                extreme[p] = variance[p] * exponential[p]
            for p in range(extreme.size):
                reach = math.sqrt((end[p] - start[p]) ** 2 + max(extreme[p], 0.0))
                extreme[p] = 0.5 * (start[p] + end[p] + direction * reach)


def step_extremes(logs: Cube, variances: Cube, exponentials: Cube, direction: int, jumps: Cube | None = None) -> Cube:
    """[row, asset, path]: the extreme on the way into each row of the `logs`. The first row's extreme is its log.

    The other arrays are [step, asset, path]. A step's `jumps` come at its end.
    """
    logs, extremes = np.ascontiguousarray(logs), np.empty(logs.shape)
    extremes[0], ends = logs[0], logs[1:] if jumps is None else logs[1:] - jumps
    given = np.ascontiguousarray(variances, float), np.ascontiguousarray(exponentials)
    _extremes_into(extremes[1:], logs[:-1], ends, *given, float(direction))
    return extremes if jumps is None else furthest(extremes, logs, direction)


def furthest(first: Cube, second: Cube, direction: int) -> Cube:
    return np.asarray((np.maximum if direction > 0 else np.minimum)(first, second))
