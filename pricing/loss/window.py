"""Exact order statistics in little memory: only the values near a quantile are kept, and the rest are counted."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pricing.arrays import Vector

# A later sample's quantile falls outside this many of an earlier sample's standard errors about once in 10^15.
_MARGIN = 8.0


@dataclass(frozen=True)
class Window:
    below: int
    values: Vector
    counts: Vector
    above: Vector
    """The number, sum and sum of squares of the values above the window."""

    @classmethod
    def of(cls, samples: Vector, low: float, high: float) -> "Window":
        upward = samples[samples >= low]
        beyond = upward > high
        values, counts = np.unique(upward[~beyond], return_counts=True)
        return cls(
            samples.size - upward.size, values, counts.astype(float), _powers(upward[beyond], np.ones(beyond.sum()))
        )

    def __add__(self, other: "Window") -> "Window":
        values, places = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([self.counts, other.counts]), values.size)
        return Window(self.below + other.below, values, counts, self.above + other.above)

    @property
    def size(self) -> int:
        return int(self.below + self.counts.sum() + self.above[0])

    def ranked(self, rank: float) -> float:
        """Return the sample's value of this rank, counted from 1. It is infinite past either end."""
        if not 1 <= rank <= self.size:
            return math.copysign(math.inf, rank - 1)
        return float(
            self.values[min(int(np.searchsorted(self.below + np.cumsum(self.counts), rank)), self.values.size - 1)]
        )

    def quantile(self, probability: float) -> float:
        """Return the smoothed quantile of Klugman, Panjer and Willmot's Loss Models: rank (n + 1) p, interpolated."""
        rank = min(max((self.size + 1) * probability, 1), self.size)
        return self.ranked(math.floor(rank)) + rank % 1 * (self.ranked(math.ceil(rank)) - self.ranked(math.floor(rank)))

    def interval(self, probability: float, confidence: float) -> tuple[float, float]:
        """Return the quantile's interval, which lies between the ranks at which a binomial count's two tails begin."""
        tails = 0.5 - 0.5 * confidence, 0.5 + 0.5 * confidence
        spread = math.sqrt(self.size * probability * (1 - probability))
        # Cornish and Fisher's term for skew matters where few values lie beyond the quantile.
        low, high = (
            self.size * probability + 0.5 + z * spread + (z * z - 1) * (1 - 2 * probability) / 6
            for z in special.ndtri(tails)
        )
        return self.ranked(math.floor(low)), self.ranked(math.ceil(high))

    def tail_mean(self, probability: float) -> tuple[float, float]:
        """Return the mean beyond the quantile, and its standard error.

        That mean is quantile + E max(X - quantile, 0) / (1 - p) (Rockafellar and Uryasev, 2002).
        """
        quantile = self.quantile(probability)
        count, total, squares = self.above + _powers(self.values, self.counts * (self.values > quantile))
        mean = (total - count * quantile) / self.size
        variance = max((squares - 2 * quantile * total + count * quantile**2) / self.size - mean**2, 0.0)
        return quantile + mean / (1 - probability), math.sqrt(variance / self.size) / (1 - probability)

    def limits(self, probability: float) -> tuple[float, float]:
        """Return the values between which a later, larger sample's quantile will all but surely lie."""
        reach = _MARGIN * math.sqrt(self.size * probability * (1 - probability)) + 40
        return self.ranked(math.floor(self.size * probability - reach)), self.ranked(
            math.ceil(self.size * probability + reach)
        )

    def narrowed(self, low: float, high: float) -> "Window":
        kept, below = (self.values >= low) & (self.values <= high), int(self.counts[self.values < low].sum())
        above = self.above + _powers(self.values, self.counts * (self.values > high))
        return Window(self.below + below, self.values[kept], self.counts[kept], above)


def _powers(values: Vector, counts: Vector) -> Vector:
    return np.array([counts.sum(), counts @ values, counts @ (values * values)])
