"""The times that a simulation steps through."""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Indices, Vector
from pricing.market.dates import NO_TIME, rolled_times
from pricing.models.shift import Shift


@dataclass(frozen=True)
class Grid:
    dates: Vector
    """The start, and every later time that the contract or the model needs."""
    counts: Indices
    """The number of equal steps from each date to the next."""
    elapsed: float = 0.0
    """Time that has passed with nothing else changed, for theta: it shortens the first interval."""

    @classmethod
    def through(cls, dates: Vector, steps: int, weights: Vector | None = None) -> "Grid":
        """A grid of `steps` steps, at least one an interval, in groups of four or two where that works out.

        The steps are shared out by the intervals' lengths, or by their `weights` if those are given.
        """
        if steps == dates.size - 1:
            return cls(dates, np.ones(steps, np.int64))
        lengths = (np.diff(dates) if weights is None else weights).tolist()
        group = next(size for size in (4, 2, 1) if size == 1 or (steps % size == 0 and steps >= size * len(lengths)))
        spare, span = steps // group - len(lengths), sum(lengths)
        counts = [max(1, int(spare * length / span)) for length in lengths]
        longest = [
            (-round(length / count, 11), i) for i, (length, count) in enumerate(zip(lengths, counts, strict=True))
        ]
        heapq.heapify(longest)
        for _ in range(steps // group - sum(counts) if lengths else 0):
            index = longest[0][1]
            counts[index] += 1
            heapq.heapreplace(longest, (-round(lengths[index] / counts[index], 11), index))
        return cls(dates, group * np.array(counts, np.int64))

    @cached_property
    def steps(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def date_rows(self) -> Indices:
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def marks(self) -> Vector:
        return np.asarray(np.interp(np.arange(self.steps + 1), self.date_rows, self.dates))

    @cached_property
    def times(self) -> Vector:
        if not self.elapsed:
            return self.marks
        # Days that are tied with today move with it.
        dates = self.dates + self.elapsed * (self.dates < NO_TIME)
        return np.asarray(np.interp(np.arange(self.steps + 1), self.date_rows, dates))

    @cached_property
    def lengths(self) -> Vector:
        return np.diff(self.times)

    def under(self, shift: Shift) -> "Grid":
        """The same steps once the shift's time has passed. Steps that a roll has left behind have no length."""
        if not (shift.roll or shift.elapsed):
            return self
        return replace(self, dates=rolled_times(self.dates, shift.roll), elapsed=shift.elapsed)

    def refined(self) -> "Grid":
        return replace(self, counts=2 * self.counts)
