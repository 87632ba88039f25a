"""Which of a request's times are the same date.

Schedules that are worked out apart, and times that are typed to a few digits, put one day at slightly different times.
That day's events would then run in the order of their rounding errors. So each such time is moved on to a known time.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pricing.arrays import Array, Vector
from pricing.errors import Notice, refuse
from pricing.market.dates import NO_TIME, Dated
from pricing.market.schedules import EqualSteps, Periods, StepsFromA31st, reaches, resolve

AnySchedule = tuple[float, ...] | EqualSteps | Periods
# Times within about an hour, and far nearer than either is to its own neighbours, may well be one date typed short.
_SUSPECT_GAP, _SUSPECT_SHARE = 1e-4, 0.01


def _are_days(schedule: AnySchedule, times: Vector, dated: Dated) -> Array:
    """Flag the times that stand for days of the calendar.

    They stay put, however near each other a day count has them.
    """
    if isinstance(schedule, tuple):
        return np.array([dated.is_day(time) for time in schedule], bool)
    inner = np.full(times.size - 1, isinstance(schedule, Periods))
    if isinstance(schedule, StepsFromA31st):
        inner = np.array([schedule.on_a_31st(time) == time for time in times[:-1].tolist()], bool)
    return np.append(inner, dated.is_day(float(times[-1])))


def _is_tied_with(times: Vector, others: Vector) -> Array:
    """Flag the times that lie within `NO_TIME` of any of the `others`, which must be in order."""
    return np.asarray(np.searchsorted(others, times - NO_TIME) < np.searchsorted(others, times + NO_TIME))


def _with_plain_years(times: Vector, dated: Dated) -> Vector:
    """Replace years that tied days share by the time of the day that keeps those years exactly."""
    if not dated.has_ties:
        return times
    plain = np.array([dated.nearest_day(time) or time for time in times.tolist()])
    return np.where(abs(plain - times) <= reaches(times), plain, times)


def _moved(times: Vector, known: Vector) -> Vector:
    """Move each time to the latest known time in its reach, so that it comes after all dividends of its date."""
    reach = reaches(times)
    latest = np.append(known, -np.inf)[np.searchsorted(known, times + reach, side="right") - 1]
    return np.where(latest >= times - reach, latest, times)


def settled(
    expiry: float, schedules: Sequence[AnySchedule], market_times: Iterable[float], dated: Dated
) -> tuple[float, list[AnySchedule]]:
    """Return the expiry and the schedules, with one time for each date.

    The market's times and the calendar's days stay as they are. The expiry is settled next, and then the schedules,
    longest first. A schedule in which a time has moved becomes a list.
    """
    market, new_expiry = np.unique(list(market_times)), expiry
    all_times = [
        np.array(given if isinstance(given, tuple) else resolve(given, expiry, ""), float) for given in schedules
    ]
    are_days = [_are_days(*pair, dated) for pair in zip(schedules, all_times, strict=True)]
    # Where a history or given paths have years in place of a date, the date is moved on to those years.
    years = np.array([time for time in market.tolist() if dated.has_ties and not dated.is_day(time)])
    are_days = [flags & ~_is_tied_with(times, years) for flags, times in zip(are_days, all_times, strict=True)]
    known = np.unique(np.concatenate([market, *map(np.compress, are_days, all_times)]))
    if dated.is_day(expiry) and not _is_tied_with(np.array([expiry]), years)[0]:
        # A day that is tied with the expiry is taken as the expiry, which changes nothing unless a dividend lies
        # between.
        last = max((times.max(initial=expiry) for times in all_times), default=expiry)
        if last < expiry + NO_TIME and np.any((market > expiry) & (market <= last)):
            raise refuse("/expiry", "A later day of the contract has the same years, and a dividend. Move the expiry.")
    elif known.size or dated.has_ties:
        new_expiry = float(_moved(_with_plain_years(np.array([expiry]), dated), known)[0])
    known, new_schedules = np.union1d(known, [new_expiry]), list(schedules)
    for place in sorted(range(len(schedules)), key=lambda place: -all_times[place].size):
        if are_days[place].all():
            continue
        times = all_times[place]
        moved = np.where(are_days[place], times, _moved(_with_plain_years(times, dated), known))
        moved = np.where(times <= expiry, np.where(times == expiry, new_expiry, np.minimum(moved, new_expiry)), moved)
        if (moved != times).any():
            new_schedules[place] = tuple(moved.tolist())
        known = np.union1d(known, moved)
    return new_expiry, new_schedules


def near_dates_notices(times_of_events: Sequence[tuple[float, ...]], dated: Dated) -> Iterator[Notice]:
    """Warn of events that would run in the other order if two of their times were meant as one date."""
    by_event = [np.array(times) for times in times_of_events]
    gaps = [np.diff(times, prepend=-np.inf, append=np.inf) for times in by_event]
    clearances = np.concatenate([np.minimum(between[:-1], between[1:]) for between in gaps])
    times, events = np.concatenate(by_event), np.repeat(np.arange(len(by_event)), list(map(len, by_event)))
    order = np.lexsort((events, times))
    times, events, clearances = times[order], events[order], np.minimum(clearances, abs(times))[order]
    is_near = np.diff(times) < np.minimum(_SUSPECT_GAP, _SUSPECT_SHARE * np.minimum(clearances[:-1], clearances[1:]))
    for first in np.flatnonzero(is_near & (np.diff(events) < 0)).tolist():
        early, late = times[first : first + 2].tolist()
        if dated.nearest_day(early) is None or dated.nearest_day(late) is None:
            finding = (
                f"`events[{events[first]}]` at {early:.9g} runs before `events[{events[first + 1]}]` at {late:.9g}."
            )
            yield Notice("near_dates", f"{finding} If they are on one date, give it as a date, or to seven decimals.")
            return
