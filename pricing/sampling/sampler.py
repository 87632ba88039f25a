"""Standard normals [dimension, path] by any of the samplings."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from pricing.arrays import Matrix, aligned_empty
from pricing.sampling import nets, philox

Sampling = Literal["pseudo", "stratified", "latin_hypercube", "sobol"]

_QUASI_RANDOM_DIMENSIONS = {
    "pseudo": 0,
    "stratified": 1,
    "latin_hypercube": nets.MAX_DIMENSION,
    "sobol": nets.MAX_DIMENSION,
}


class Sampler:
    """Spreads the most important dimensions evenly, and pads the rest with pseudo-random numbers.

    Different streams of one seed are independent. Except with `pseudo`, paths come in multiples of 64.
    """

    def __init__(self, sampling: Sampling, seed: int, stream: int, dimension: int, ranking: Sequence[int] = ()) -> None:
        self._sampling, self._seed, self._stream, self._dimension = sampling, seed, stream, dimension
        self._quasi_random = np.array((ranking or range(dimension))[: _QUASI_RANDOM_DIMENSIONS[sampling]], np.int64)
        self._padded = np.delete(np.arange(dimension, dtype=np.int64), self._quasi_random)
        self._keys = np.empty((self._quasi_random.size, 4, nets.REPLICATES), np.uint32)
        philox.fill_words(self._keys, seed, stream)

    def normals(self, first_path: int, count: int) -> Matrix:
        out = aligned_empty((self._dimension, count))
        if self._padded.size:
            philox.fill_normals(out, self._padded, self._seed, self._stream, first_path)
        if self._sampling == "latin_hypercube":
            nets.fill_hypercube(out, self._quasi_random, self._keys, first_path // nets.REPLICATES)
        elif self._quasi_random.size:
            nets.fill_sobol(out, self._quasi_random, nets.sobol_directions(), self._keys, first_path // nets.REPLICATES)
        return out
