"""Which of a request's times are the same date.

Schedules that are worked out apart, and times that are typed to a few digits, put one day at slightly different times.
Its events would then run in the order of their rounding errors. So each such time is moved on to one that is known.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pricing.arrays import Array, Vector
from pricing.errors import Notice
from pricing.market.dates import Dated
from pricing.market.schedules import EqualSteps, Periods, reaches, resolve

AnySchedule = tuple[float, ...] | EqualSteps | Periods
# Times within about an hour, and far nearer than either is to its own neighbours, may well be one date typed short.
_SUSPECT_GAP, _SUSPECT_SHARE = 1e-4, 0.01


def _are_days(schedule: AnySchedule, times: Vector, dated: Dated) -> Array:
    """Those that stand for days of the calendar. They stay put, however near to each other a day count has them."""
    if isinstance(schedule, tuple):
        return np.array([dated.nearest_day(time) is not None for time in schedule], bool)
    return np.full(times.size, isinstance(schedule, Periods))


def _moved(times: Vector, known: Vector) -> Vector:
    """Each is moved to the latest known time in its reach, and so comes after all dividends of its date."""
    reach = reaches(times)
    latest = np.append(known, -np.inf)[np.searchsorted(known, times + reach, side="right") - 1]
    return np.where(latest >= times - reach, latest, times)


def settled(
    expiry: float, schedules: Sequence[AnySchedule], market_times: Iterable[float], dated: Dated
) -> tuple[float, list[AnySchedule]]:
    """The expiry and the schedules, with one time for each date. A schedule in which a time has moved becomes a list.

    The market's times and the calendar's days stay as they are. Then the expiry leads, and the longest schedules.
    """
    known, new_expiry = np.unique(list(market_times)), expiry
    if known.size and dated.nearest_day(expiry) is None:
        new_expiry = float(_moved(np.array([expiry]), known)[0])
    all_times = [np.array(given if isinstance(given, tuple) else resolve(given, expiry, "")) for given in schedules]
    are_days = [_are_days(*pair, dated) for pair in zip(schedules, all_times, strict=True)]
    known = np.unique(np.concatenate([known, [new_expiry], *map(np.compress, are_days, all_times)]))
    results = list(schedules)
    for place in sorted(range(len(schedules)), key=lambda place: -all_times[place].size):
        if are_days[place].all():
            continue
        times = all_times[place]
        moved = np.where(are_days[place], times, _moved(times, known))
        moved = np.where(times <= expiry, np.where(times == expiry, new_expiry, np.minimum(moved, new_expiry)), moved)
        if (moved != times).any():
            results[place] = tuple(moved.tolist())
        known = np.union1d(known, moved)
    return new_expiry, results


def near_dates_notices(times_of_events: Sequence[tuple[float, ...]], dated: Dated) -> Iterator[Notice]:
    """For events that would run in the other order if two of their times were meant as one date."""
    by_event = [np.array(times) for times in times_of_events]
    gaps = [np.diff(times, prepend=-np.inf, append=np.inf) for times in by_event]
    rooms = np.concatenate([np.minimum(between[:-1], between[1:]) for between in gaps])
    times, events = np.concatenate(by_event), np.repeat(np.arange(len(by_event)), list(map(len, by_event)))
    order = np.lexsort((events, times))
    times, events, rooms = times[order], events[order], np.minimum(rooms, abs(times))[order]
    is_near = np.diff(times) < np.minimum(_SUSPECT_GAP, _SUSPECT_SHARE * np.minimum(rooms[:-1], rooms[1:]))
    for first in np.flatnonzero(is_near & (np.diff(events) < 0)).tolist():
        early, late = times[first : first + 2].tolist()
        if dated.nearest_day(early) is None or dated.nearest_day(late) is None:
            found = f"`events[{events[first]}]` at {early:.9g} runs before `events[{events[first + 1]}]` at {late:.9g}."
            yield Notice("near_dates", f"{found} If they are on one date, give it as a date, or to seven decimals.")
            return
