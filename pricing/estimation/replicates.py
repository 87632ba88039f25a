"""Hundreds of figures at once, each known only by its mean on every replicate."""

from dataclasses import dataclass

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import DOUBTFUL_SIZE
from pricing.sampling.nets import REPLICATES

# Standard errors that an interval reaches to each side, and the count of the "rule of three" at that level.
_ERRORS, _UNSEEN = 2.0, 3.0


@dataclass(frozen=True)
class Figures:
    means: Vector
    errors: Vector
    """Standard errors."""

    @classmethod
    def of(cls, replicates: Matrix) -> "Figures":
        """If a few replicates carry the variance, a few more like them may be missing, as in `sample_mean`."""
        squares = (replicates - replicates.mean(axis=1, keepdims=True)) ** 2
        largest = squares.max(axis=1, initial=0.0)
        shares = squares / (largest[:, None] + 1e-300)
        effective_sizes = shares.sum(axis=1) ** 2 / ((shares**2).sum(axis=1) + 1e-300)
        missing = np.sqrt(largest) * np.maximum(1 - effective_sizes / DOUBTFUL_SIZE, 0.0) * _UNSEEN / REPLICATES
        noise = np.sqrt(squares.sum(axis=1) / (REPLICATES * (REPLICATES - 1)))
        return cls(replicates.mean(axis=1), noise + missing / _ERRORS)

    @property
    def likely_sizes(self) -> Vector:
        """Of the true means, without what noise adds to the squares of their estimates."""
        return np.asarray(np.sqrt(np.maximum(self.means**2 - self.errors**2, 0.0)))

    @property
    def proven_sizes(self) -> Vector:
        return np.asarray(np.maximum(abs(self.means) - _ERRORS * self.errors, 0.0))
