"""Mergeable moments of several columns of samples."""

from dataclasses import dataclass

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.sampling.nets import REPLICATES

COUNT, MEAN, M2, M3, M4, LOWEST, HIGHEST = range(7)


@dataclass
class Tally:
    moments: Matrix
    """[column, statistic]: count, mean, sums of the 2nd to 4th powers of deviations, lowest, highest."""
    sums: Matrix
    """[column, replicate]: the sum of samples g with g % 64 equal to the replicate.

    Further rows may follow, for figures that are only ever summed.
    """

    @classmethod
    def empty(cls, columns: int) -> "Tally":
        moments = np.zeros((columns, 7))
        moments[:, LOWEST], moments[:, HIGHEST] = np.inf, -np.inf
        return cls(moments, np.zeros((columns, REPLICATES)))

    @property
    def count(self) -> int:
        return int(self.moments[0, COUNT])

    def extent(self, column: int) -> float:
        """How far the farthest sample is from the mean."""
        moments = self.moments[column].tolist()
        return float(max(moments[HIGHEST] - moments[MEAN], moments[MEAN] - moments[LOWEST]))

    def add(self, samples: Matrix) -> None:
        """Take in samples [column, path] whose first path belongs to replicate 0."""
        _add_samples(self.moments, self.sums, samples)

    def first(self, columns: int) -> "Tally":
        return Tally(self.moments[:columns], self.sums[:columns])

    def only(self, columns: Indices) -> "Tally":
        return Tally(self.moments[columns], self.sums[columns])

    def __add__(self, other: "Tally") -> "Tally":
        moments = self.moments.copy()
        _merge_columns(moments, other.moments)
        return Tally(moments, self.sums + other.sums)


@inline
def _merge(a: Vector, b: Vector) -> None:
    """Merge `b` into `a` by Chan, Golub and LeVeque's update, with Pébay's (2008) third and fourth moments."""
    count = a[COUNT] + b[COUNT]
    x, y, d = a[COUNT] / count, b[COUNT] / count, b[MEAN] - a[MEAN]
    cross = d * d * count * x * y
    a[M4] += b[M4] + cross * d * d * (x * x - x * y + y * y)
    a[M4] += 6 * d * d * (x * x * b[M2] + y * y * a[M2]) + 4 * d * (x * b[M3] - y * a[M3])
    a[M3] += b[M3] + cross * d * (x - y) + 3 * d * (x * b[M2] - y * a[M2])
    a[M2] += b[M2] + cross
    a[COUNT], a[MEAN] = count, a[MEAN] + d * y
    a[LOWEST], a[HIGHEST] = min(a[LOWEST], b[LOWEST]), max(a[HIGHEST], b[HIGHEST])


@kernel
def _merge_columns(moments: Matrix, others: Matrix) -> None:
    for column in range(moments.shape[0]):
        _merge(moments[column], others[column])


@kernel
def _add_samples(moments: Matrix, sums: Matrix, samples: Matrix) -> None:
    # One accumulator a lane fixes the order of additions and still vectorises.
    count = samples.shape[1]
    total, second, third = np.empty(REPLICATES), np.empty(REPLICATES), np.empty(REPLICATES)
    fourth, lowest, highest = np.empty(REPLICATES), np.empty(REPLICATES), np.empty(REPLICATES)
    tile = np.empty(7)
    for column in range(samples.shape[0]):
        for lane in range(REPLICATES):
            total[lane] = second[lane] = third[lane] = fourth[lane] = 0.0
            lowest[lane] = highest[lane] = samples[column, 0]
        for start in range(0, count, REPLICATES):
            chunk = samples[column, start : start + REPLICATES]
            for lane in range(chunk.size):
                x = chunk[lane]
                total[lane] += x
                lowest[lane] = x if x < lowest[lane] else lowest[lane]
                highest[lane] = x if x > highest[lane] else highest[lane]
        mean = total.sum() / count
        for start in range(0, count, REPLICATES):
            chunk = samples[column, start : start + REPLICATES]
            for lane in range(chunk.size):
                d = chunk[lane] - mean
                second[lane] += d * d
                third[lane] += d * d * d
                fourth[lane] += (d * d) * (d * d)
        tile[COUNT], tile[MEAN], tile[M2], tile[M3], tile[M4] = count, mean, second.sum(), third.sum(), fourth.sum()
        tile[LOWEST] = tile[HIGHEST] = lowest[0]
        for lane in range(REPLICATES):
            sums[column, lane] += total[lane]
            tile[LOWEST], tile[HIGHEST] = min(tile[LOWEST], lowest[lane]), max(tile[HIGHEST], highest[lane])
        _merge(moments[column], tile)
