"""Filling in a Brownian path between the times at which it is known, by Brownian bridges.

The normals for the bridges are made as they are needed, and only for the paths that are still running. They come
from a stream that is named by one of the path's own normals, its key, so a path is the same whatever runs beside it.
The key's sign is the sign of the whole stream, which keeps an antithetic twin a mirror image.
"""

import math

import numpy as np

from pricing.arrays import Cube, Indices, RealCube, RealMatrix, Vector
from pricing.jit import inline, kernel
from pricing.sampling import lanes
from pricing.sampling.philox import philox
from pricing.sampling.vector_math import bits_of, borrowed

# This many paths are filled at a time, so that their random words stay in the first cache.
_LANES = 256
_HALF = np.uint64(32)
_NORMALS_A_COUNTER = 4
# Philox passes BigCrush from this many rounds on (Salmon et al., 2011), and here its counters are random already.
_ROUNDS = 7


@inline
def _draw_words(words: RealMatrix, keys: Vector, counter: int) -> None:
    first, second, third, fourth = words[0], words[1], words[2], words[3]
    for p in range(keys.size):
        name = bits_of(abs(keys[p]))
        first[p], second[p], third[p], fourth[p] = philox(
            name, name >> _HALF, np.uint64(counter), np.uint64(0), np.uint64(0), _ROUNDS
        )


@inline
def _box_muller(normals: RealMatrix, words: RealMatrix, signs: Vector) -> None:
    """Two words give two normals. The radius has 31 bits, which reach 6.6 deviations, and one more for its sign."""
    real = normals.dtype.type
    for pair in range(0, _NORMALS_A_COUNTER, 2):
        radial, angular, sines, cosines = words[pair], words[pair + 1], normals[pair], normals[pair + 1]
        for p in range(signs.size):
            uniform = (real(np.int32(radial[p] >> 1)) + real(0.5)) * real(2.0**-31)
            radius = math.sqrt(abs(real(2.0) * lanes.log(uniform))) * signs[p]
            sines[p] = -radius if np.int32(radial[p] << 31) < 0 else radius
        for p in range(signs.size):
            sine, cosine = lanes.sin_cos((real(np.int32(angular[p])) + real(0.5)) * real(math.pi * 2.0**-32))
            sines[p], cosines[p] = sines[p] * sine, sines[p] * cosine


@kernel
def fill_steps(
    out: RealCube, known: Cube, keys: Vector, paths: Indices, spans: Indices, shares: Vector, first_normal: int
) -> None:
    """Fill standard increments `out` [step, factor, path] of these `paths`, from those `known` [span, factor, path].

    Each step lies in one of the `spans`, and takes a share of the time that is left of it; the last takes all. A plane
    rotation with a fresh normal splits the step's increment off the rest (Glasserman, 2004, section 3.1.1).
    `known` has all the tile's paths. If the last span is left unfinished, it gets the increment over the remainder.
    `first_normal` counts the fresh normals that earlier steps have used.
    """
    out, known, real, factors = borrowed(out), borrowed(known), out.dtype.type, out.shape[1]
    words, fresh = np.empty((_NORMALS_A_COUNTER, _LANES), np.uint32), np.empty((_NORMALS_A_COUNTER, _LANES), real)
    rests, all_keys, all_signs = np.empty((factors, _LANES), real), np.empty(_LANES), np.empty(_LANES, real)
    for first in range(0, paths.size, _LANES):
        lane_paths, number = paths[first : first + _LANES], first_normal
        lane_keys, signs = borrowed(all_keys)[: lane_paths.size], borrowed(all_signs)[: lane_paths.size]
        for p in range(lane_paths.size):
            lane_keys[p] = keys[np.uint64(lane_paths[p])]
            signs[p] = math.copysign(1.0, lane_keys[p])
        for step in range(spans.size):
            cosine, sine = real(math.sqrt(shares[step])), real(math.sqrt(1.0 - shares[step]))
            for factor in range(factors):
                rest, increments = borrowed(rests)[factor], out[step, factor, first : first + _LANES]
                if step == 0 or spans[step] != spans[step - 1]:
                    whole = known[spans[step], factor]
                    for p in range(lane_paths.size):
                        rest[p] = whole[np.uint64(lane_paths[p])]
                if shares[step] == 1.0:
                    for p in range(increments.size):
                        increments[p] = rest[p]
                    continue
                if number == first_normal or number % _NORMALS_A_COUNTER == 0:
                    _draw_words(borrowed(words), lane_keys, number // _NORMALS_A_COUNTER)
                    _box_muller(borrowed(fresh), borrowed(words), signs)
                z, number = borrowed(fresh)[number % _NORMALS_A_COUNTER], number + 1
                for p in range(increments.size):
                    increments[p], rest[p] = cosine * rest[p] + sine * z[p], sine * rest[p] - cosine * z[p]
        for factor in range(factors if shares[-1] < 1.0 else 0):
            whole, rest = known[spans[-1], factor], borrowed(rests)[factor]
            for p in range(lane_paths.size):
                whole[np.uint64(lane_paths[p])] = rest[p]
