"""The times at which a Brownian path is drawn first, from the evenly spread numbers. Bridges fill in the rest."""

import heapq
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pricing.arrays import Indices, Vector
from pricing.models.grid import Grid

# There are at most this many key dates. Their principal components cost the square of it for each path, and the last of
# so many have next to no variance.
_MOST_KEYS = 64


@dataclass(frozen=True)
class Skeleton:
    """The rows of a grid at which the Brownian path is drawn first. A span runs from one of these rows to the next."""

    grid: Grid
    rows: Indices
    """The grid's rows that the skeleton has, from the grid's first row to its last."""
    keys: tuple[int, ...] = ()
    """The places among the `rows` of the dates that decide the payoff."""

    @classmethod
    def through(cls, grid: Grid, key_dates: Vector, fewest_spans: int) -> "Skeleton":
        """A skeleton through these dates of the grid, or an even choice of them if they are many.

        The longest spans are then halved until there are `fewest_spans`.
        """
        keys = np.unique([0, *grid.date_rows[np.searchsorted(grid.dates, key_dates, side="right") - 1], grid.steps])
        keys = keys[np.unique(np.linspace(0, keys.size - 1, _MOST_KEYS + 1).round().astype(int))]
        if fewest_spans >= grid.steps:
            return cls(grid, np.arange(grid.steps + 1), tuple(keys.tolist()))
        rows = keys.tolist()
        longest = [(grid.times[first] - grid.times[last], first, last) for first, last in pairwise(rows)]
        heapq.heapify(longest)
        while longest and len(rows) <= fewest_spans:
            _, first, last = heapq.heappop(longest)
            if last - first > 1:
                rows.append(middle := (first + last) // 2)
                heapq.heappush(longest, (grid.times[first] - grid.times[middle], first, middle))
                heapq.heappush(longest, (grid.times[middle] - grid.times[last], middle, last))
        return cls(grid, np.sort(rows), tuple(np.searchsorted(np.sort(rows), keys).tolist()))

    @property
    def spans(self) -> int:
        return self.rows.size - 1

    @property
    def needs_filling(self) -> bool:
        return self.spans < self.grid.steps

    @property
    def lengths(self) -> Vector:
        """[span]: the lengths in years."""
        return np.diff(self.grid.times[self.rows])

    @cached_property
    def spans_of_steps(self) -> Indices:
        return np.repeat(np.arange(self.spans), np.diff(self.rows))

    @cached_property
    def shares(self) -> Vector:
        """[step]: the step's length over the time from its start to the end of its span. A span's last step has 1."""
        times, ends = self.grid.times, self.rows[1:][self.spans_of_steps]
        left = times[ends] - times[:-1]
        shares = np.divide(self.grid.lengths, left, out=np.zeros(left.size), where=left > 0)
        # Dates can lie within rounding of each other, and yet each step before the last needs a normal of its own.
        return np.where(ends == np.arange(1, times.size), 1.0, np.minimum(shares, np.nextafter(1.0, 0.0)))
