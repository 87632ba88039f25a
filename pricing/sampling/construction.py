"""Rotations of normals that put most of a Brownian path's variance in its first coordinates.

Each takes normals [rank, column] to normals [step, column]. See Glasserman (2004), section 3.1.
"""

from collections import deque
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Literal

import numpy as np

from pricing.arrays import IndexMatrix, Matrix, Vector
from pricing.jit import kernel

Construction = Literal["sequential", "bridge", "pca"]
Rotation = Callable[[Matrix], Matrix]

MAX_PCA_STEPS = 512


def rotation(construction: Construction, lengths: Vector, key_rows: tuple[int, ...] = ()) -> Rotation:
    """The construction's rotation.

    A bridge begins with the path's end, or its principal components at the `key_rows`.
    """
    if construction == "sequential" or lengths.size <= 1:
        return lambda normals: normals
    return (
        _bridge(lengths.tobytes(), key_rows) if construction == "bridge" else _principal_components(lengths.tobytes())
    )


def _principal_axes(lengths: Vector, weights: Vector) -> Matrix:
    """[step, rank]: the principal axes of the Brownian motion at the steps' ends, each end times its weight."""
    summation = np.tril(np.ones((lengths.size, lengths.size))) * np.sqrt(lengths) * weights[:, None]
    axes = np.linalg.eigh(summation.T @ summation)[1][:, ::-1]
    return np.ascontiguousarray(axes * np.where(axes[0] < 0, -1.0, 1.0))


@lru_cache(maxsize=16)
def _principal_components(packed_lengths: bytes) -> Rotation:
    lengths = np.frombuffer(packed_lengths)
    matrix = _principal_axes(lengths, np.ones(lengths.size))
    return lambda normals: matrix @ normals


@lru_cache(maxsize=16)
def _bridge(packed_lengths: bytes, key_rows: tuple[int, ...]) -> Rotation:
    times = np.concatenate([[0.0], np.cumsum(np.frombuffer(packed_lengths))])
    splits, shares = [], []
    keys = np.unique([0, *key_rows, times.size - 1])
    # Each key row counts alike, in units of its deviation. An early call date matters as much as a late one, if not
    # more.
    axes = _principal_axes(np.diff(times[keys]), 1 / np.sqrt(times[keys[1:]] + 1e-300))
    spans = deque(pairwise(keys.tolist()))
    while spans:
        left, right = spans.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            splits.append((left, middle))
            shares.append((times[middle] - times[left]) / (times[right] - times[left]))
            spans += [(left, middle), (middle, right)]
    rows, fractions = np.array(splits, np.int64).reshape(-1, 2), np.array(shares)

    def rotate(normals: Matrix) -> Matrix:
        if not splits:
            return axes @ normals
        out = np.empty_like(normals)
        out[keys[:-1]] = axes @ normals[: len(axes)] if len(axes) > 1 else normals[0]
        _split_increments(out, normals[len(axes) :], rows, fractions)
        return out

    return rotate


@kernel
def _split_increments(out: Matrix, normals: Matrix, splits: IndexMatrix, fractions: Vector) -> None:
    """A span's standardised increment sits in the row of its first step; a plane rotation splits it in two."""
    for k in range(fractions.size):
        first, second, fresh = out[splits[k, 0]], out[splits[k, 1]], normals[k]
        cosine, sine = np.sqrt(fractions[k]), np.sqrt(1.0 - fractions[k])
        for p in range(first.size):
            whole = first[p]
            first[p] = cosine * whole + sine * fresh[p]
            second[p] = sine * whole - cosine * fresh[p]
