"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): a random number is a function of its address."""

import math
from typing import Any

import numpy as np

from pricing.arrays import Indices, Matrix, WordCube
from pricing.jit import inline, kernel
from pricing.sampling.vector_math import bits_of, float_of, log, sin_cos

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


@inline
def philox(c0: Any, c1: Any, c2: Any, c3: Any, key: Any) -> tuple[Any, Any, Any, Any]:
    """Four 32-bit words from four counter words. They sit in 64-bit lanes, where a product is one instruction."""
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        first = np.uint64(0xD2511F53) * (c0 & _LOW)
        second = np.uint64(0xCD9E8D57) * (c2 & _LOW)
        c0, c1, c2, c3 = (second >> _HALF) ^ c1 ^ k0, second, (first >> _HALF) ^ c3 ^ k1, first
        k0, k1 = k0 + np.uint64(0x9E3779B9), k1 + np.uint64(0xBB67AE85)
    return c0 & _LOW, c1 & _LOW, c2 & _LOW, c3 & _LOW


@inline
def uniform_of(high: Any, low: Any) -> float:
    """The middle of one of 2^52 equal cells of (0, 1), picked by two 32-bit words."""
    mantissa = (high << np.uint64(20)) | (low >> np.uint64(12))
    return float(float_of(mantissa | np.uint64(0x3FF0000000000000)) - (1.0 - 2.0**-53))


@inline
def keyed_uniforms(key: float, counter: int) -> tuple[float, float]:
    """Two uniforms of an endless stream named by one of a path's own normals, for events of unknown number."""
    a, b, c, d = philox(np.uint64(counter), np.uint64(0), np.uint64(0), np.uint64(0), bits_of(key))
    return uniform_of(a, b), uniform_of(c, d)


@kernel
def fill_normals(out: Matrix, rows: Indices, seed: int, stream: int, first_path: int) -> None:
    """Independent normals in the given rows of out[dimension, path], by Box and Muller's transform."""
    count = out.shape[1]
    key = np.uint64(seed)
    radii, angles, spare = np.empty(count), np.empty(count), np.empty(count)
    for pair in range((rows.size + 1) // 2):
        sines = out[rows[2 * pair]]
        cosines = out[rows[2 * pair + 1]] if 2 * pair + 1 < rows.size else spare
        # Three short loops keep their constants in registers, and overlap better than one long loop.
        for p in range(count):
            path = np.uint64(first_path + p)
            a, b, c, d = philox(path, path >> _HALF, np.uint64(pair), np.uint64(stream), key)
            radii[p] = float_of(bits_of(uniform_of(a, b)) | (d << np.uint64(63)))
            angles[p] = math.pi * (uniform_of(c, d) - 0.5)
        for p in range(count):
            radii[p] = math.copysign(math.sqrt(-2.0 * log(abs(radii[p]))), radii[p])
        for p in range(count):
            sine, cosine = sin_cos(angles[p])
            sines[p] = radii[p] * sine
            cosines[p] = radii[p] * cosine


@kernel
def fill_words(out: WordCube, seed: int, stream: int) -> None:
    """Random words in out[dimension, 4, lane], from addresses that no path uses."""
    for dimension in range(out.shape[0]):
        for lane in range(out.shape[2]):
            a, b, c, d = philox(np.uint64(lane), _LOW, np.uint64(dimension), np.uint64(stream), np.uint64(seed))
            out[dimension, 0, lane], out[dimension, 1, lane] = a, b
            out[dimension, 2, lane], out[dimension, 3, lane] = c, d
