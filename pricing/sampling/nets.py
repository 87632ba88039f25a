"""Scrambled Sobol points and Latin hypercubes, in independent replicates.

Path g is point g // 64 of replicate g % 64. The replicates of a point differ only in their scramble, so they
fill a vector register, and a run can grow without starting again. Digits are held in reverse, the first in the
lowest bit, where a multiplication lets each digit depend on all earlier ones: Owen's nested scramble in the
hashed form of Laine and Karras (2011) and Burley (2020).
"""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numba import types

from pricing.arrays import Array, Indices, Matrix, WordCube, WordMatrix
from pricing.jit import inline, kernel
from pricing.sampling.philox import uniform_of
from pricing.sampling.vector_math import intrinsic, to_normal_quantiles

REPLICATES = 64
MAX_DIMENSION = 128
_DIGITS = 32


@cache
def sobol_directions() -> WordMatrix:
    """Joe and Kuo's direction numbers [dimension, bit of the index], digits reversed."""
    # Read from SciPy's table, because importing scipy.stats would add half a second to every start.
    with (files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file, np.load(file) as table:
        polynomials, initial = table["poly"][:MAX_DIMENSION].tolist(), table["vinit"][:MAX_DIMENSION].tolist()
    rows = [[1] * _DIGITS]
    for primitive, start in zip(polynomials[1:], initial[1:], strict=True):
        degree = primitive.bit_length() - 1
        row = start[:degree]
        while len(row) < _DIGITS:  # Bratley and Fox (1988), section 2
            value = row[-degree]
            for back in range(1, degree + 1):
                value ^= (primitive >> (degree - back) & 1) * (row[-back] << back)
            row.append(value)
        rows.append(row)
    return np.array([[int(f"{m:0{bit + 1}b}"[::-1], 2) for bit, m in enumerate(row)] for row in rows], np.uint32)


@intrinsic
def _reverse(_context: Any, _word: Any) -> Any:
    def emit(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitreverse(arguments[0])

    return types.uint32(types.uint32), emit


@inline
def _scramble(word: Any, offset: Any, factor: Any) -> Any:
    x = np.uint32(word + offset)
    x = np.uint32(x ^ x * np.uint32(0x3D20ADEA))
    x = np.uint32(x * (factor | np.uint32(1)))
    x = np.uint32(x ^ x * np.uint32(0x05526C56))
    x = np.uint32(x + (factor >> np.uint32(7)))
    return np.uint32(x ^ x * np.uint32(0x53A22864))


@inline
def _uniform(word: Any, keys: WordCube, dimension: int, lane: int) -> float:
    digits = _scramble(word, keys[dimension, 0, lane], keys[dimension, 1, lane])
    # Digits past the 32nd are plain noise, which carries the tails beyond six standard deviations.
    noise = np.uint32(np.uint32(digits * np.uint32(0x9E3779B1)) + keys[dimension, 2, lane])
    return uniform_of(np.uint64(_reverse(digits)), np.uint64(noise))


@kernel
def fill_sobol(out: Matrix, rows: Indices, directions: WordMatrix, keys: WordCube, first_point: int) -> None:
    """Fill these `rows` of out[dimension, path] with the normal quantiles of scrambled Sobol points."""
    for dimension in range(rows.size):
        row = out[rows[dimension]]
        for point in range(row.size // REPLICATES):
            word, index, bit = np.uint32(0), first_point + point, 0
            while index:
                word = np.uint32(word ^ directions[dimension, bit] * (index & 1))
                index, bit = index >> 1, bit + 1
            lanes = row[point * REPLICATES :]
            for lane in range(keys.shape[2]):
                lanes[lane] = _uniform(word, keys, dimension, lane)
            to_normal_quantiles(lanes[: keys.shape[2]])


@kernel
def fill_hypercube(out: Matrix, rows: Indices, keys: WordCube, first_point: int) -> None:
    """Fill these `rows` with normals from van der Corput's sequence, shuffled apart in each dimension.

    Any first 2^k points are a Latin hypercube.
    """
    for dimension in range(rows.size):
        row = out[rows[dimension]]
        for point in range(row.size // REPLICATES):
            index = _reverse(np.uint32(first_point + point))
            lanes = row[point * REPLICATES :]
            for lane in range(keys.shape[2]):
                shuffled = _reverse(_scramble(index, keys[dimension, 3, lane], keys[dimension, 2, lane]))
                lanes[lane] = _uniform(shuffled, keys, dimension, lane)
            to_normal_quantiles(lanes[: keys.shape[2]])


def by_replicate(values: Array) -> Array:
    """Sum `values` [..., path] into [..., replicate]."""
    if rest := -values.shape[-1] % REPLICATES:
        values = np.concatenate([values, np.zeros((*values.shape[:-1], rest))], axis=-1)
    return np.asarray(values.reshape(*values.shape[:-1], values.shape[-1] // REPLICATES, REPLICATES).sum(axis=-2))
