"""The dates of a contract: listed, equally spaced, or a period apart and rolled to business days."""

from collections.abc import Iterator, Mapping
from datetime import date
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, Tag, ValidationInfo

from pricing.arrays import Array, Vector
from pricing.errors import Notice, RequestError, refuse
from pricing.limits import MAX_STEPS, MAX_YEARS
from pricing.market.calendars import Day, Direction
from pricing.market.dates import PERIOD, SAME_DATE, TIME_DIGITS, Dated, Time, Times
from pricing.schema import AnyCase, Frozen, Numeric, by_shape, require_increasing, shape_of

Roll = Literal["following", "preceding", "modified_following", "none"]
_DIRECTIONS: dict[Roll, Direction] = {
    "following": "following",
    "preceding": "preceding",
    "modified_following": "modifiedfollowing",
}
_LEAST_DAYS = {"D": 1, "B": 1, "W": 7, "M": 28, "Y": 365}
# A last period of up to so many days, in a schedule of months, is more likely a slip than a term.
_FEW_DAYS = 7
# However near two times are, one is not moved on to the other by more than this share of the way to its neighbour.
_SHARE_OF_GAP = 0.01


def read_period(text: str) -> str:
    match = PERIOD.fullmatch(text.strip().upper())
    if not match or not int(match[1]):
        raise ValueError(
            'Expected a period such as "3M": a count from 1 to 9999, then D, B (business days), W, M or Y.'
        )
    return f"{int(match[1])}{match[2]}"


Period = Annotated[str, Field(max_length=20), AfterValidator(read_period)]


def days_after(days: Array, period: str, multiples: Array, dated: Dated) -> Array:
    """Return the days so many `multiples` of a period later, not yet rolled to business days.

    In a month that is too short for the day, the period ends on the month's last day.
    """
    counts, unit = int(period[:-1]) * multiples, period[-1]
    if unit == "B":
        return dated.business_days.after(days, counts)
    if unit in "DW":
        return days + counts * _LEAST_DAYS[unit]
    start_months = days.astype("datetime64[M]")
    months = start_months + counts * (12 if unit == "Y" else 1)
    return np.minimum(months + (days - start_months), (months + 1).astype("datetime64[D]") - 1)


class EqualSteps(Frozen):
    """`count` equally spaced times, `start` left out and `end` included."""

    count: Annotated[int, Field(ge=1, le=MAX_STEPS), Numeric]
    """The number of times."""
    start: Time = 0.0
    """The time from which the steps are counted: years from now, or a date."""
    end: Time | None = None
    """The last time: years from now, or a date. It is the expiry by default."""


class StepsFromA31st(EqualSteps):
    """Equal steps that start on a 31st under `30/360`. A time that a 31st shares with another day means the 31st."""

    dated: Dated

    def on_a_31st(self, time: float) -> float | None:
        return next((self.dated.time_of(day) for day in self.dated.tied_days(time) if day.day == 31), None)


def _with_month_ends(steps: EqualSteps, info: ValidationInfo) -> EqualSteps:
    dated = info.context or Dated()
    if dated.day_count == "30/360" and dated.is_day(steps.start) and dated.day_at(steps.start).day == 31:
        return StepsFromA31st.model_construct(**dict(steps), dated=dated.conventions)
    return steps


class Periods(Frozen):
    """The k-th date is `start` plus k periods, then rolled. `start` is left out, and `end` is included as it is."""

    every: Period
    """A count and a unit, such as `3M`: D, B (business days), W, M or Y."""
    start: Day | None = None
    """The date from which the periods are counted. It is the valuation date by default."""
    end: Time | None = None
    """The last time: years from now, or a date. It is the expiry by default."""
    roll: Annotated[Roll, AnyCase] = "modified_following"
    """Where a date goes if the calendar is closed on it."""
    end_of_month: bool = False
    """Whether every date is its month's last business day if `start` is. It applies to periods of months or years."""


class DatedPeriods(Periods):
    """Periods with the conventions of the request that they came in."""

    dated: Dated

    @property
    def origin(self) -> Array:
        return np.array([self.start or self.dated.today], "datetime64[D]")

    def month_ends(self, days: Array) -> Array:
        """Return the last business day of each day's month."""
        return self.dated.business_days.rolled(
            (days.astype("datetime64[M]") + 1).astype("datetime64[D]") - 1, "preceding"
        )

    @property
    def starts_at_month_end(self) -> bool:
        return self.every[-1] in "MY" and bool(self.origin >= self.month_ends(self.origin))

    def notices(self, expiry: float, pointer: str) -> Iterator[Notice]:
        if self.end_of_month and not self.starts_at_month_end:
            cause = "a period in months or years, and a `start` on its month's last business day"
            yield Notice("unused_field", f"`end_of_month` plays no part in `{pointer}`, as it needs {cause}.")
        *_, before, last = None, *dates_of(self, expiry).values()
        if self.every[-1] in "MY" and before and (days := (last - before).days) <= _FEW_DAYS:
            finding = f"`{pointer}` has both {before} and {last}, so its last period is only {days} day(s)."
            mend = "set `end_of_month`" if not self.end_of_month and self.starts_at_month_end else "list the dates"
            yield Notice("short_period", f"{finding} If one date is meant, {mend}, or move the `start` or the end.")


def _with_conventions(periods: Periods, info: ValidationInfo) -> Periods:
    dated = info.context or Dated()
    if dated.valuation_date is None:
        raise ValueError('Periods need `valuation_date` at the top of the request. Add it, or use {"count": n}.')
    return DatedPeriods.model_construct(**dict(periods), dated=dated.conventions)


def _kind(value: Any) -> str:
    has_period = (
        isinstance(value, Mapping) and "count" not in value and value.keys() & {"every", "roll", "end_of_month"}
    )
    return "<periods>" if has_period or isinstance(value, Periods) else shape_of(value)


_Listed = Annotated[Times, Tag("<list>")]
_Equal = Annotated[EqualSteps, AfterValidator(_with_month_ends), Tag("<object>")]
_Periodic = Annotated[Periods, AfterValidator(_with_conventions), Tag("<periods>")]
_EXPECTED = 'a list of times, {"count": n} or {"every": "3M"}'
Schedule = Annotated[_Listed | _Equal | _Periodic, by_shape(_EXPECTED, _kind)]
ScheduleOrContinuous = Annotated[
    _Listed | _Equal | _Periodic | Annotated[Literal["continuous"], AnyCase, Tag("<scalar>")],
    by_shape(f'"continuous", {_EXPECTED}', _kind),
]


@lru_cache(maxsize=64)
def dates_of(periods: DatedPeriods, expiry: float) -> dict[float, date]:
    """Return the schedule's dates by their times.

    Dates that roll on to one another, or on to either end, count once.
    """
    dated, end, origin = periods.dated, expiry if periods.end is None else min(periods.end, expiry), periods.origin
    start, last = origin.item(), dated.day_at(end)
    if not -MAX_YEARS <= round(dated.years_to(start), TIME_DIGITS) <= end + SAME_DATE:
        raise refuse("/start", f"Must lie between {MAX_YEARS:g} years ago and the schedule's end ({last}). Move it.")
    bound, unit = np.array([last], "datetime64[D]"), periods.every[-1]
    span = int(dated.business_days.count(origin[0], bound)[0]) if unit == "B" else (last - start).days
    multiples = np.arange(1, span // (int(periods.every[:-1]) * _LEAST_DAYS[unit]) + 1)
    days = days_after(origin, periods.every, multiples, dated)
    if periods.end_of_month and periods.starts_at_month_end:
        days = periods.month_ends(days[days.astype("datetime64[M]") < bound.astype("datetime64[M]")])
    if (days := days[days < bound]).size >= MAX_STEPS:
        raise refuse("/every", f"Gives {days.size + 1} dates, and at most {MAX_STEPS} are taken. Lengthen it.")
    if periods.roll != "none":
        days = dated.business_days.rolled(days, _DIRECTIONS[periods.roll])
    days = np.unique(days[(days > origin) & (days < bound)])
    inside = zip(dated.times_of(days).tolist(), days.tolist(), strict=True)
    return {time: day for time, day in inside if time < end} | {end: last}


def reaches(times: Vector) -> Vector:
    """Return how far each of a schedule's times may move to become the same date as another. None can reach today."""
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    return np.asarray(np.minimum(SAME_DATE, _SHARE_OF_GAP * np.min([gaps[:-1], gaps[1:], abs(times)], axis=0)))


def _up_to(expiry: float, time: float, pointer: str, mend: str) -> float:
    if time > expiry + min(SAME_DATE, _SHARE_OF_GAP * expiry):
        raise refuse(pointer, f"Is after the expiry ({expiry:.12g} years). {mend}")
    return min(time, expiry)


def _equal_steps(schedule: EqualSteps, end: float) -> tuple[float, ...]:
    times, step = np.linspace(schedule.start, end, schedule.count + 1, retstep=True)
    # A start in the past that was typed short must not put today's date a moment before or after today.
    times[abs(times) <= min(SAME_DATE, _SHARE_OF_GAP * step)] = 0.0
    inner = times[1:-1].round(TIME_DIGITS).tolist()
    if isinstance(schedule, StepsFromA31st) and step > SAME_DATE / _SHARE_OF_GAP:
        inner = [schedule.on_a_31st(time) or time for time in inner]
    return *inner, end


def resolve(schedule: tuple[float, ...] | EqualSteps | Periods, expiry: float, pointer: str) -> tuple[float, ...]:
    """Return a schedule's times, checked against the expiry."""
    if isinstance(schedule, tuple):
        if max(schedule, default=0.0) > expiry:
            mend = "Drop it, or move the expiry."
            schedule = tuple(_up_to(expiry, time, f"{pointer}/{index}", mend) for index, time in enumerate(schedule))
        require_increasing(schedule, pointer)
        return schedule
    end = expiry if schedule.end is None else _up_to(expiry, schedule.end, f"{pointer}/end", "Move it, or the expiry.")
    if isinstance(schedule, EqualSteps):
        if schedule.start > end:
            raise refuse(f"{pointer}/start", f"Is after the schedule's end ({end:g} years). Move it earlier.")
        return _equal_steps(schedule, end)
    assert isinstance(schedule, DatedPeriods)
    try:
        return tuple(dates_of(schedule, expiry))
    except RequestError as error:
        raise error.under(pointer) from None
    except ValueError as error:  # a year that the calendar does not cover
        raise refuse(pointer, str(error)) from None
