"""The stretches in which a walk goes through a grid. Paths that have stopped are dropped between them."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from pricing.arrays import Indices
from pricing.contracts.script.program import Program
from pricing.models.grid import Grid

# The bounds on a stretch's steps times the model's factors. With fewer numbers, dropping a few paths sooner would save
# less than the calls from Python cost. With more, a tile that fits the cache would be too narrow.
_FEWEST_NUMBERS, _MOST_NUMBERS = 32, 96
# A book's programs keep more state from one stretch to the next, so its stretches are up to this many times longer.
_MOST_LENGTHENING = 2


def stretch_ends(grid: Grid, factors: int, programs: Sequence[Program], dividend_times: Collection[float]) -> Indices:
    """The stretches' ends, as places among the grid's dates from 0 to the last. Every dividend ends a stretch."""
    if grid.dates.size <= 2:
        return np.arange(grid.dates.size)
    numbers, last, ends = grid.date_rows * factors, grid.dates.size - 1, [0]
    stopping_times = programs[0].stopping_times if len(programs) == 1 else ()
    must_end = np.isin(grid.dates, [*dividend_times, grid.dates[last]])
    for date in np.flatnonzero(must_end | np.isin(grid.dates, stopping_times)).tolist():
        if date and (must_end[date] or numbers[date] - numbers[ends[-1]] >= _FEWEST_NUMBERS):
            ends.append(date)
    most, cuts = _MOST_NUMBERS * min(len(programs), _MOST_LENGTHENING), []
    for start, end in pairwise(numbers[ends].tolist()):
        cuts += np.linspace(start, end, math.ceil((end - start) / most) + 1)[1:-1].tolist()
    return np.unique([*ends, *np.searchsorted(numbers, cuts).tolist()])
