"""Hundreds of figures at once, each known only by its mean on every replicate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import DOUBTFUL_SIZE
from pricing.sampling.nets import REPLICATES

# Standard errors that an interval reaches to each side, and the count of the "rule of three" at that level.
_ERRORS, _UNSEEN = 2.0, 3.0
# Controls that leave more than this share of the variance may only have fitted its noise.
_MOST_LEFT = 0.6


@dataclass(frozen=True)
class Figures:
    means: Vector
    errors: Vector
    """Standard errors."""
    deviations: Matrix | float = 0.0
    """[figure, replicate]: from the means."""

    @classmethod
    def of(cls, replicates: Matrix) -> "Figures":
        """If a few replicates carry the variance, a few more like them may be missing, as in `sample_mean`."""
        squares = (deviations := replicates - replicates.mean(axis=1, keepdims=True)) ** 2
        largest = squares.max(axis=1, initial=0.0)
        shares = squares / (largest[:, None] + 1e-300)
        effective_sizes = shares.sum(axis=1) ** 2 / ((shares**2).sum(axis=1) + 1e-300)
        missing = np.sqrt(largest) * np.maximum(1 - effective_sizes / DOUBTFUL_SIZE, 0.0) * _UNSEEN / REPLICATES
        noise = np.sqrt(squares.sum(axis=1) / (REPLICATES * (REPLICATES - 1)))
        return cls(replicates.mean(axis=1), noise + missing / _ERRORS, deviations)

    @property
    def likely_sizes(self) -> Vector:
        """Of the true means, without what noise adds to the squares of their estimates."""
        return np.asarray(np.sqrt(np.maximum(self.means**2 - self.errors**2, 0.0)))

    @property
    def proven_sizes(self) -> Vector:
        return np.asarray(np.maximum(abs(self.means) - _ERRORS * self.errors, 0.0))


def controlled(terms: Sequence[Matrix], controls: Sequence[Matrix]) -> list[Figures]:
    """The replicates of several simulations, less the multiples of their controls that suit the first."""
    own, known = (rows - rows.mean(axis=1, keepdims=True) for rows in (terms[0], controls[0]))
    betas = own @ np.linalg.pinv(known, 1e-9)
    helps = ((own - betas @ known) ** 2).sum(axis=1) < _MOST_LEFT * (own**2).sum(axis=1)
    first, *others = (
        Figures.of(rows - helps[:, None] * betas @ more) for rows, more in zip(terms, controls, strict=True)
    )
    # Fitting takes up degrees of freedom, and adds the noise of the β (Lavenberg and Welch, 1981).
    loss = (REPLICATES - 1) / (REPLICATES - 1 - len(known)) * (REPLICATES - 2) / (REPLICATES - 2 - len(known))
    return [replace(first, errors=first.errors * np.where(helps, loss**0.5, 1.0)), *others]
