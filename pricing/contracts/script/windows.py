"""The windows over which an event's `lows` and `highs` are watched, and what the closes say of their past parts."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from pricing.contracts.script.source import DatedEvent, Source
from pricing.market.dates import ROUNDED_TIME

# An asset that has no close in a window gets these extremes, which any spot passes.
_NO_CLOSE = {-1: 1e300, 1: 0.0}


class Phase(IntEnum):
    """What is run on one date, in order."""

    WATCH = 0
    """Every window takes in the extremes since the last such occurrence."""
    OPEN = 1
    """An event's first window starts from the spots."""
    EVENT = 2
    REOPEN = 3


class Step(NamedTuple):
    time: float
    phase: Phase
    event: int = 0
    place: int = 0
    """The date's place among the event's dates."""


def first_open_place(event: DatedEvent, state_as_of: float) -> int:
    """Return the place of the event's first date that is still to be run on the paths."""
    return max(bisect_left(event.times, 0.0), bisect_right(event.times, state_as_of))


def steps_of(source: Source) -> list[Step]:
    """Return the steps in the order in which they are run. Dates that the state already includes are left out."""
    steps = set[Step]()
    for number, event in enumerate(source.events):
        dates = enumerate(event.times)
        steps.update(Step(time, Phase.EVENT, number, place) for place, time in dates if time > source.state_as_of)
        first = first_open_place(event, source.state_as_of)
        if not event.watches or first == len(event.times):
            continue
        start = max(event.window_start(first), 0.0)
        steps.add(Step(start, Phase.OPEN, number))
        steps.update(Step(time, Phase.REOPEN, number) for time in event.times[first:-1])
        steps.update(Step(time, Phase.WATCH) for time in (start, *event.times[first:]) if time > 0)
    return sorted(steps)


class PastExtremes:
    def __init__(self, source: Source) -> None:
        self._times, self._rows = [time for time, _ in source.history], [row for _, row in source.history]
        self._assets = len(source.names)

    def of_window(self, event: DatedEvent, place: int, has_closed: bool) -> Iterator[tuple[int, int, float]]:
        """Yield each direction and asset, with the extreme of the asset's closes in a date's window.

        Nothing is yielded unless the window began in the past, or the date `has_closed`.
        """
        start, end = event.window_start(place), event.times[place]
        if not event.watches or not (start < 0 or has_closed):
            return
        rows = self._rows[
            bisect_left(self._times, start - ROUNDED_TIME) : bisect_right(self._times, end + ROUNDED_TIME)
        ]
        for direction in event.watches if rows else ():
            for asset in range(self._assets):
                closes = (close for row in rows if (close := row[asset]) is not None)
                yield direction, asset, (max if direction > 0 else min)(closes, default=_NO_CLOSE[direction])
