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
def philox(c0: Any, c1: Any, c2: Any, c3: Any, key: Any, rounds: int = 10) -> tuple[Any, Any, Any, Any]:
    """Four 32-bit words from four counter words. They sit in 64-bit lanes, where a product is one instruction."""
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(rounds):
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


@inline
def _cell(bits: Any, size: int) -> float:
    """The middle of the cell of (0, 1) that the top `size` of 64 bits pick."""
    mantissa = (bits >> np.uint64(64 - size)) << np.uint64(52 - size)
    return float(float_of(mantissa | np.uint64(0x3FF0000000000000)) - (1.0 - 1.0 / (2 << size)))


@kernel
def fill_normals(out: Matrix, rows: Indices, seed: int, stream: int, first_path: int) -> None:
    """Independent normals in the given rows of out[dimension, path], by Box and Muller's transform.

    A pair takes 64 bits: 40 for the radius, which reaches 7.5 standard deviations, and 24 for the angle.
    """
    count, key = out.shape[1], np.uint64(seed)
    bits, radii, spare = np.empty((2, count), np.uint64), np.empty(count), np.empty(count)
    for pair in range((rows.size + 1) // 2):
        # Short loops keep their constants in registers, and overlap better than one long loop.
        if pair % 2 == 0:
            first, second = bits[0], bits[1]
            for p in range(count):
                path = np.uint64(first_path + p)
                a, b, c, d = philox(path, path >> _HALF, np.uint64(pair), np.uint64(stream), key)
                first[p], second[p] = (a << _HALF) | b, (c << _HALF) | d
        pair_bits, sines = bits[pair % 2], out[rows[2 * pair]]
        cosines = out[rows[2 * pair + 1]] if 2 * pair + 1 < rows.size else spare
        for p in range(count):
            radii[p] = -2.0 * log(_cell(pair_bits[p], 40))
        for p in range(count):
            radius = float_of(bits_of(math.sqrt(radii[p])) | (pair_bits[p] << np.uint64(63)))
            sine, cosine = sin_cos(math.pi * (_cell(pair_bits[p] << np.uint64(40), 23) - 0.5))
            sines[p], cosines[p] = radius * sine, radius * cosine


@kernel
def fill_words(out: WordCube, seed: int, stream: int) -> None:
    """Random words in out[dimension, 4, lane], from addresses that no path uses."""
    for dimension in range(out.shape[0]):
        for lane in range(out.shape[2]):
            a, b, c, d = philox(np.uint64(lane), _LOW, np.uint64(dimension), np.uint64(stream), np.uint64(seed))
            out[dimension, 0, lane], out[dimension, 1, lane] = a, b
            out[dimension, 2, lane], out[dimension, 3, lane] = c, d
