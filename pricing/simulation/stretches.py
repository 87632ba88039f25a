"""The stretches in which a walk goes through a grid. Paths that have stopped are dropped between them."""

from collections.abc import Collection, Sequence

import numpy as np

from pricing.arrays import Indices
from pricing.contracts.script.program import Program
from pricing.models.grid import Grid

# These count a stretch's steps times the model's factors. With fewer numbers, dropping a few paths sooner would save
# less than the calls from Python cost. With more, a tile that fits the cache would be too narrow.
_FEWEST_NUMBERS, _MOST_NUMBERS = 32, 96
# Each program takes a call from Python on every stretch, so those of a book are up to this many times longer.
_MOST_LENGTHENING = 8


def stretch_ends(grid: Grid, factors: int, programs: Sequence[Program], dividend_times: Collection[float]) -> Indices:
    """Places among the grid's dates, from 0 to the last. A stretch must end where a dividend is paid."""
    numbers, ends = (grid.date_rows * factors).tolist(), [0]
    stopping_times = programs[0].stopping_times if len(programs) == 1 else ()
    most = _MOST_NUMBERS * min(len(programs), _MOST_LENGTHENING)
    can_stop, must_end = np.isin(grid.dates, stopping_times), np.isin(grid.dates, list(dividend_times))
    for date in range(1, grid.dates.size - 1):
        is_worth_ending = can_stop[date] and numbers[date] - numbers[ends[-1]] >= _FEWEST_NUMBERS
        if must_end[date] or is_worth_ending or numbers[date + 1] - numbers[ends[-1]] > most:
            ends.append(date)
    return np.array([*ends, grid.dates.size - 1])
