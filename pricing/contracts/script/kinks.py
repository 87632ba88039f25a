"""How far the spots can move before a script's first events take another course, and so have a kink or a jump.

Little noise comes before such events to smooth the price, and none before today's. The Greeks' bumps must fit them.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program
from pricing.market.dates import NO_TIME

# Relative moves, from within rounding to beyond any bump. A room comes out at most a sixth too small.
_DISTANCES = np.append(0.0, np.geomspace(1e-9, 0.5, ops.LANES // 2 - 1))


@lru_cache(maxsize=32)
def room_until(program: Program, time: float) -> tuple[float, float]:
    """The least fall and rise, of any one asset or of all together, that change the course of the events up to `time`.

    They are shares of the spots. With a `time` after today, the move comes just after today's events.
    """
    early, assets = program.only(program.times <= max(time, NO_TIME)), program.anchors.size
    rows = (early.times > NO_TIME if time else early.times <= NO_TIME).astype(np.int64)
    is_same = np.ones((2, _DISTANCES.size), bool)
    for moved in np.unique([*np.eye(assets), np.ones(assets)], axis=0) if rows.size else ():
        moves = np.outer(moved, np.concatenate([-_DISTANCES, _DISTANCES]))
        spots = program.anchors[:, None] * (1 + np.array([0 * moves, moves]))
        pieces = early.pieces(spots, rows).reshape(-1, *is_same.shape)
        is_same &= (pieces == pieces[:, :, :1]).all(axis=0)
    below, above = (np.inf if side.all() else float(_DISTANCES[side.argmin() - 1]) for side in is_same)
    return below, above


def rooms_by_date(program: Program, horizon: float) -> Iterator[tuple[float, float]]:
    """Dates before the horizon, each more than twice the last, and the room until twice each."""
    dates = program.times[(program.times > NO_TIME) & (program.times < horizon)]
    while dates.size:
        date = float(dates[0])
        yield date, min(room_until(program, min(2 * date, float(dates[-1]))))
        dates = dates[dates > 2 * date]
