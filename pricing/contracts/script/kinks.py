"""How far the spots can move before a script's first events take another course, at a kink or a discontinuity.

Little noise comes before such events to smooth the price, and none before today's. The Greeks' bumps must fit within
that distance, which is called the room.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from pricing.arrays import Cube, Matrix
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.extremes import PLANES
from pricing.contracts.script.program import Program, Sample
from pricing.market.dates import NO_TIME

# The relative moves that are tried, from within rounding to beyond any bump. Their spacing makes a room come out at
# most a sixth too small.
_DISTANCES = np.append(0.0, np.geomspace(1e-9, 0.5, ops.LANES // 2 - 1))
_ABOVE_ANY_LOW = 1e300


def _distances_to_kinks(program: Program, sample_of: Callable[[Matrix], Sample], nearest: int) -> tuple[float, float]:
    """Return the least fall and rise, of one asset or of all, that change the program's course.

    The course is compared with that at the place `nearest` in `_DISTANCES`. `sample_of` makes the paths from the moved
    spots [asset, lane].
    """
    assets, is_same = program.anchors.size, np.ones((2, _DISTANCES.size), bool)
    for moved in np.unique([*np.eye(assets), np.ones(assets)], axis=0) if program.times.size else ():
        spots = program.anchors[:, None] * (1 + np.outer(moved, np.concatenate([-_DISTANCES, _DISTANCES])))
        pieces = program.pieces(sample_of(spots)).reshape(-1, *is_same.shape)
        is_same[:, nearest:] &= (pieces[:, :, nearest:] == pieces[:, :, nearest, None]).all(axis=0)
    below, above = (np.inf if side.all() else float(_DISTANCES[side.argmin() - 1]) for side in is_same)
    return below, above


def _today_and(program: Program, spots: Matrix) -> Cube:
    return np.array([np.broadcast_to(program.anchors[:, None], spots.shape), spots])


@lru_cache(maxsize=32)
def kink_distances_until(program: Program, time: float) -> tuple[float, float]:
    """Return the least fall and rise that change the course of the events up to `time`, as shares of the spots.

    With a `time` after today, the move comes just after today's events.
    """
    early = program.only(program.times <= max(time, NO_TIME))
    rows = (early.times > NO_TIME if time else early.times <= NO_TIME).astype(np.int64)
    return _distances_to_kinks(early, lambda spots: early.made_up(_today_and(program, spots), rows), nearest=0)


@lru_cache(maxsize=32)
def barrier_distances(program: Program) -> tuple[float, float]:
    """Return the least fall and rise of today's spots that change the program's course through its lows and highs.

    The move acts on the extremes at once, and the later spots stay where they are. A tie among the later spots, as on
    the day of the strike, is no barrier.
    """
    if not program.directions:
        return np.inf, np.inf

    def sample_of(spots: Matrix) -> Sample:
        sample = program.made_up(_today_and(program, spots), (program.times <= NO_TIME).astype(np.int64))
        for direction in program.directions:
            first = PLANES[direction] * len(spots)
            sample.spots[:, first : first + len(spots)] = 0.0 if direction > 0 else _ABOVE_ANY_LOW
        return sample

    return _distances_to_kinks(program, sample_of, nearest=1)


def has_passed_todays_spots(before: Program, after: Program) -> bool:
    """Whether a level has crossed today's spots between the programs `before` and `after`.

    The levels that count are those of today's events, and those that are watched continuously.
    """
    rooms = np.array([(kink_distances_until(program, 0.0), barrier_distances(program)) for program in (before, after)])
    has_grown, has_shrunk = rooms[1] > rooms[0], rooms[1] < rooms[0]
    return bool(np.any(has_grown & has_shrunk[:, ::-1]))


def kink_distances_by_date(program: Program, horizon: float) -> Iterator[tuple[float, float]]:
    """Yield dates before the horizon, each more than twice the last, with the least room up to twice that date."""
    dates = program.times[(program.times > NO_TIME) & (program.times < horizon)]
    while dates.size:
        date = float(dates[0])
        yield date, min(kink_distances_until(program, min(2 * date, float(dates[-1]))))
        dates = dates[dates > 2 * date]
