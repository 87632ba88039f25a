"""Rotations of normals that put most of a Brownian path's variance in its first coordinates.

Each takes normals [rank, column] to normals [step, column]. See Glasserman (2004), section 3.1.
"""

from collections import deque
from collections.abc import Callable
from functools import lru_cache
from typing import Literal

import numpy as np

from pricing.arrays import IndexMatrix, Matrix, Vector
from pricing.jit import kernel

Construction = Literal["sequential", "bridge", "pca"]
Rotation = Callable[[Matrix], Matrix]

MAX_PCA_STEPS = 512


def rotation(construction: Construction, lengths: Vector) -> Rotation:
    if construction == "sequential" or lengths.size <= 1:
        return lambda normals: normals
    return (_bridge if construction == "bridge" else _principal_components)(lengths.tobytes())


@lru_cache(maxsize=16)
def _principal_components(packed_lengths: bytes) -> Rotation:
    lengths = np.frombuffer(packed_lengths)
    summation = np.tril(np.ones((lengths.size, lengths.size))) * np.sqrt(lengths)
    axes = np.linalg.eigh(summation.T @ summation)[1][:, ::-1]
    matrix = np.ascontiguousarray(axes * np.where(axes[0] < 0, -1.0, 1.0))
    return lambda normals: matrix @ normals


@lru_cache(maxsize=16)
def _bridge(packed_lengths: bytes) -> Rotation:
    times = np.concatenate([[0.0], np.cumsum(np.frombuffer(packed_lengths))])
    splits, shares = [], []
    spans = deque([(0, times.size - 1)])
    while spans:
        left, right = spans.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            splits.append((left, middle))
            shares.append((times[middle] - times[left]) / (times[right] - times[left]))
            spans += [(left, middle), (middle, right)]
    rows, fractions = np.array(splits, np.int64), np.array(shares)

    def rotate(normals: Matrix) -> Matrix:
        out = np.empty_like(normals)
        _split_increments(out, normals, rows, fractions)
        return out

    return rotate


@kernel
def _split_increments(out: Matrix, normals: Matrix, splits: IndexMatrix, fractions: Vector) -> None:
    """A span's standardised increment sits in the row of its first step; a plane rotation splits it in two."""
    for p in range(out.shape[1]):
        out[0, p] = normals[0, p]
    for k in range(fractions.size):
        first, second, fresh = out[splits[k, 0]], out[splits[k, 1]], normals[k + 1]
        cosine, sine = np.sqrt(fractions[k]), np.sqrt(1.0 - fractions[k])
        for p in range(first.size):
            whole = first[p]
            first[p] = cosine * whole + sine * fresh[p]
            second[p] = sine * whole - cosine * fresh[p]
