"""Figures with their errors, in a form that can be added up.

Replicate r of every run with one seed has the same random numbers. So the deviations of a sum are the sums of the
deviations, and its noise counts the covariance of its parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Array, Matrix, Vector
from pricing.estimation.interval import ERRORS_IN_A_BOUND, SampleMean, from_replicates
from pricing.estimation.unseen import DOUBTFUL_SIZE, USUAL_CONFIDENCE, rare_chance, unseen_share
from pricing.sampling.nets import REPLICATES

# Controls that leave more than this share of the variance may only have fitted its noise.
_MOST_LEFT = 0.6


@dataclass(frozen=True)
class Estimate:
    means: Vector
    deviations: Matrix
    """[figure, replicate]: each replicate's mean less the figure's mean."""
    bounds: Vector
    """Bounds on errors that the replicates do not show, such as a bias. These need not cancel, so they add up."""
    floors: Vector
    """The least half-widths. Figures that have offset each other on every path so far may part on a rare one."""

    @classmethod
    def zeros(cls, count: int) -> "Estimate":
        return cls(np.zeros(count), np.zeros((count, REPLICATES)), np.zeros(count), np.zeros(count))

    @classmethod
    def of_one(cls, mean: float, deviations: Vector, bound: float, floor: float = 0.0) -> "Estimate":
        return cls(np.array([mean]), deviations[None].copy(), np.array([bound]), np.array([floor]))

    @classmethod
    def of_replicates(cls, replicates: Matrix) -> "Estimate":
        """The estimate from means [figure, replicate].

        If a few replicates carry the variance, a few more like them may be missing. The bounds allow for that, as
        `sample_mean` does for paths.
        """
        squares = (deviations := replicates - replicates.mean(axis=1, keepdims=True)) ** 2
        largest = squares.max(axis=1, initial=0.0)
        shares = squares / (largest[:, None] + 1e-300)
        effective_sizes = shares.sum(axis=1) ** 2 / ((shares**2).sum(axis=1) + 1e-300)
        missing = (
            np.sqrt(largest) * unseen_share(effective_sizes, DOUBTFUL_SIZE) * rare_chance(USUAL_CONFIDENCE, REPLICATES)
        )
        return cls(replicates.mean(axis=1), deviations, missing, np.zeros(missing.size))

    @classmethod
    def stacked(cls, parts: Sequence["Estimate"]) -> "Estimate":
        return cls(*map(np.concatenate, zip(*(part._arrays for part in [cls.zeros(0), *parts]), strict=True)))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.means, self.deviations, self.bounds, self.floors

    def __len__(self) -> int:
        return self.means.size

    def __getitem__(self, rows: slice | Sequence[int]) -> "Estimate":
        return Estimate(*(array[rows] for array in self._arrays))

    def __setitem__(self, rows: Sequence[int], figures: "Estimate") -> None:
        for array, values in zip(self._arrays, figures._arrays, strict=True):
            array[rows] = values

    def __add__(self, other: "Estimate") -> "Estimate":
        sums = self.means + other.means, self.deviations + other.deviations, self.bounds + other.bounds
        return Estimate(*sums, np.hypot(self.floors, other.floors))

    def __mul__(self, factor: float) -> "Estimate":
        return Estimate(factor * self.means, factor * self.deviations, *(abs(factor) * a for a in self._arrays[2:]))

    def widened(self, bound: float) -> "Estimate":
        return replace(self, bounds=self.bounds + bound)

    def total(self) -> "Estimate":
        """The sum of all the figures, as an estimate of one figure."""
        floor = math.hypot(*self.floors)
        return self.of_one(float(self.means.sum()), self.deviations.sum(axis=0), float(self.bounds.sum()), floor)

    @property
    def noises(self) -> Vector:
        return np.asarray(np.linalg.norm(self.deviations, axis=1) / math.sqrt(REPLICATES * (REPLICATES - 1)))

    @property
    def errors(self) -> Vector:
        """The standard errors, which count both the noise and the bounds."""
        return np.hypot(self.noises, self.bounds / ERRORS_IN_A_BOUND)

    @property
    def likely_sizes(self) -> Vector:
        """The likeliest sizes of the true means, without what noise adds to the squares of their estimates."""
        return np.asarray(np.sqrt(np.maximum(self.means**2 - self.errors**2, 0.0)))

    @property
    def proven_sizes(self) -> Vector:
        return np.asarray(np.maximum(abs(self.means) - ERRORS_IN_A_BOUND * self.errors, 0.0))

    def read(self, confidence: float, row: int = 0) -> SampleMean:
        """One figure, with its interval."""
        noise = from_replicates(float(self.means[row]), self.deviations[row], confidence)
        return noise.widened(float(max(self.bounds[row], self.floors[row] - noise.half_width)))


def controlled(terms: Sequence[Matrix], controls: Sequence[Matrix]) -> list[Estimate]:
    """An estimate from each simulation's replicates, less multiples of its control variates.

    The multiples are fitted on the first simulation alone, and a figure that they hardly help is left as it is.
    """
    figures, centred = (rows - rows.mean(axis=1, keepdims=True) for rows in (terms[0], controls[0]))
    betas = figures @ np.linalg.pinv(centred, 1e-9)
    helps = ((figures - betas @ centred) ** 2).sum(axis=1) < _MOST_LEFT * (figures**2).sum(axis=1)
    first, *others = (
        Estimate.of_replicates(rows - helps[:, None] * betas @ control_rows)
        for rows, control_rows in zip(terms, controls, strict=True)
    )
    # Fitting takes up degrees of freedom, and adds the noise of the β (Lavenberg and Welch, 1981).
    loss = (REPLICATES - 1) / (REPLICATES - 1 - len(centred)) * (REPLICATES - 2) / (REPLICATES - 2 - len(centred))
    return [replace(first, deviations=first.deviations * np.where(helps, loss**0.5, 1.0)[:, None]), *others]
