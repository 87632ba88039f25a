"""The dates of a contract: listed, equally spaced, or a period apart and rolled to business days."""

from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, Tag, ValidationInfo

from pricing.arrays import Array
from pricing.errors import RequestError, refuse
from pricing.limits import MAX_STEPS, MAX_YEARS
from pricing.market.calendars import Day, Direction
from pricing.market.dates import PERIOD, TIME_DIGITS, Dated, Time, Times
from pricing.schema import AnyCase, Frozen, Numeric, by_shape, require_increasing, shape_of

Roll = Literal["following", "preceding", "modified_following", "none"]
_DIRECTIONS: dict[Roll, Direction] = {
    "following": "following",
    "preceding": "preceding",
    "modified_following": "modifiedfollowing",
}
_LEAST_DAYS = {"D": 1, "B": 1, "W": 7, "M": 28, "Y": 365}


def read_period(text: str) -> str:
    match = PERIOD.fullmatch(text.strip().upper())
    if not match or not int(match[1]):
        raise ValueError(
            'Expected a period such as "3M": a count from 1 to 9999, then D, B (business days), W, M or Y.'
        )
    return f"{int(match[1])}{match[2]}"


Period = Annotated[str, Field(max_length=20), AfterValidator(read_period)]


def days_after(days: Array, period: str, multiples: Array, dated: Dated) -> Array:
    """Not yet rolled. A month that is too short for the day ends on its last."""
    counts, unit = int(period[:-1]) * multiples, period[-1]
    if unit == "B":
        return dated.business_days.after(days, counts)
    if unit in "DW":
        return days + counts * _LEAST_DAYS[unit]
    own_months = days.astype("datetime64[M]")
    months = own_months + counts * (12 if unit == "Y" else 1)
    return np.minimum(months + (days - own_months), (months + 1).astype("datetime64[D]") - 1)


class EqualSteps(Frozen):
    """`count` equally spaced times, `start` left out and `end` included."""

    count: Annotated[int, Field(ge=1, le=MAX_STEPS), Numeric]
    """How many times."""
    start: Time = 0.0
    """Years from now, or a date."""
    end: Time | None = None
    """Years from now, or a date. The expiry by default."""


class Periods(Frozen):
    """The k-th date is `start` plus k periods, then rolled. `start` is left out, and `end` is included as it is."""

    every: Period
    """A count and a unit, such as `3M`: D, B (business days), W, M or Y."""
    start: Day | None = None
    """A date. The valuation date by default."""
    end: Time | None = None
    """Years from now, or a date. The expiry by default."""
    roll: Annotated[Roll, AnyCase] = "modified_following"
    """Where a date goes if the calendar is closed on it."""


class DatedPeriods(Periods):
    """With the conventions of the request that it came in."""

    dated: Dated


def _with_conventions(periods: Periods, info: ValidationInfo) -> Periods:
    dated = info.context or Dated()
    if dated.valuation_date is None:
        raise ValueError('Periods need `valuation_date` at the top of the request. Add it, or use {"count": n}.')
    return DatedPeriods.model_construct(**dict(periods), dated=dated.conventions)


def _kind(value: Any) -> str:
    has_period = isinstance(value, Mapping) and "count" not in value and value.keys() & {"every", "roll"}
    return "<periods>" if has_period or isinstance(value, Periods) else shape_of(value)


_Listed = Annotated[Times, Tag("<list>")]
_Equal = Annotated[EqualSteps, Tag("<object>")]
_Periodic = Annotated[Periods, AfterValidator(_with_conventions), Tag("<periods>")]
_EXPECTED = 'a list of times, {"count": n} or {"every": "3M"}'
Schedule = Annotated[_Listed | _Equal | _Periodic, by_shape(_EXPECTED, _kind)]
ScheduleOrContinuous = Annotated[
    _Listed | _Equal | _Periodic | Annotated[Literal["continuous"], AnyCase, Tag("<scalar>")],
    by_shape(f'"continuous", {_EXPECTED}', _kind),
]


@lru_cache(maxsize=64)
def _timed_days(periods: DatedPeriods, expiry: float) -> tuple[tuple[float, date], ...]:
    """Dates that roll on to one another, or on to either end, count once."""
    dated, end = periods.dated, expiry if periods.end is None else periods.end
    start, last = periods.start or dated.today, dated.day_at(end)
    if not -MAX_YEARS <= round(dated.years_to(start), TIME_DIGITS) <= end:
        raise refuse("/start", f"Must lie between {MAX_YEARS:g} years ago and the schedule's end ({last}). Move it.")
    origin, bound, unit = np.array([start], "datetime64[D]"), np.array([last], "datetime64[D]"), periods.every[-1]
    span = int(dated.business_days.count(origin[0], bound)[0]) if unit == "B" else (last - start).days
    multiples = np.arange(1, span // (int(periods.every[:-1]) * _LEAST_DAYS[unit]) + 1)
    days = days_after(origin, periods.every, multiples, dated)
    if (days := days[days < bound]).size >= MAX_STEPS:
        raise refuse("/every", f"Gives {days.size + 1} dates, and at most {MAX_STEPS} are taken. Lengthen it.")
    if periods.roll != "none":
        days = dated.business_days.rolled(days, _DIRECTIONS[periods.roll])
    days = np.unique(days[days > origin])
    inside = zip(dated.times_of(days).tolist(), days.tolist(), strict=True)
    return (*((time, day) for time, day in inside if (time, day) < (end, last)), (end, last))


@lru_cache(maxsize=64)
def dates_of(periods: DatedPeriods, expiry: float) -> dict[float, date]:
    """By their times. Of dates that the day count puts at one time, the last."""
    return dict(_timed_days(periods, expiry))


def _require_apart(periods: DatedPeriods, expiry: float) -> None:
    for (time, day), (next_time, next_day) in pairwise(_timed_days(periods, expiry)):
        if time == next_time:
            found = f"{periods.dated.day_count} puts {day} and {next_day} at one time, so one of them would be lost."
            raise refuse("", f"{found} Use another `day_count`, such as act/365f.")


def resolve(
    schedule: tuple[float, ...] | EqualSteps | Periods, expiry: float, pointer: str, each_counts: bool = False
) -> tuple[float, ...]:
    """A schedule's times, checked against the expiry. If `each_counts`, two dates may not share one."""
    if isinstance(schedule, tuple):
        for index, time in enumerate(schedule):
            if time > expiry:
                detail = f"Is after the expiry ({expiry:g} years). Drop it, or move the expiry."
                raise refuse(f"{pointer}/{index}", detail)
            if index and time == schedule[index - 1]:
                cause = "Under 30/360 and bus/252 two dates can be one time."
                raise refuse(f"{pointer}/{index}", f"Must be above the one before it. Drop repeats. {cause}")
        require_increasing(schedule, pointer)
        return schedule
    if (end := expiry if schedule.end is None else schedule.end) > expiry:
        raise refuse(f"{pointer}/end", f"Is after the expiry ({expiry:g} years). Move it, or the expiry.")
    if isinstance(schedule, EqualSteps):
        if schedule.start > end:
            raise refuse(f"{pointer}/start", f"Is after the schedule's end ({end:g} years). Move it earlier.")
        return (*np.linspace(schedule.start, end, schedule.count + 1)[1:-1].round(TIME_DIGITS).tolist(), end)
    assert isinstance(schedule, DatedPeriods)
    try:
        if each_counts:
            _require_apart(schedule, expiry)
        return tuple(dates_of(schedule, expiry))
    except RequestError as error:
        raise error.under(pointer) from None
    except ValueError as error:  # a year that the calendar does not cover
        raise refuse(pointer, str(error)) from None
