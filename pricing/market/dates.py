"""Times. Dates become years from the valuation date as a request is read."""

import calendar
import math
import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, WithJsonSchema

from pricing.arrays import Array, Vector
from pricing.errors import Notice, refuse
from pricing.limits import MAX_STEPS, MAX_YEARS
from pricing.market.calendars import BusinessDays, Calendar, Day
from pricing.market.written_dates import is_meant_as_date, read_date
from pricing.schema import AnyCase, Frozen, read_number, validate

# Times are rounded so that 3 × (1/12) and 0.25 are the same date.
TIME_DIGITS = 12
ROUNDED_TIME = 1.5 * 10.0**-TIME_DIGITS
"""A time that is counted from another day, and rounded again, is off by less than this."""
SAME_DATE = 9e-7
"""Times this near each other, which is half a minute, mean one date.

That covers times typed to seven digits, and leaves 0.499999 before 0.5.
"""
# Tied days are days that a day count puts at one time. They are set this far apart, which keeps their order and moves
# no price.
_TIED_DAY, _MOST_TIED_DAYS = 1e-11, 1_000
NO_TIME = _TIED_DAY * _MOST_TIED_DAYS
"""Nothing accrues or diffuses in less than this many years. Only tied days lie so near each other."""
# Years that a request gives as a number could mean any of some tied days. This offset is added to mark the time as none
# of those days, until timeline.py has seen which one the request names.
_AS_YEARS = 3e-12
PERIOD = re.compile(r"(\d{1,4}) ?([DBWMY])", re.ASCII)
DAYS_A_YEAR = 365
"""The calendar days in a year, where a request has no dates, and in a theta over days."""
_DAYS_BY_COUNT = {"act/365f": 365, "act/360": 360, "30/360": 360, "bus/252": 252}


class Dated(Frozen):
    """The top of a request, which says how its dates are read."""

    valuation_date: Day | None = None
    """Today, as YYYY-MM-DD. Needed when any time is a date."""
    day_count: Annotated[Literal["act/365f", "act/360", "act/act", "30/360", "bus/252"], AnyCase] = "act/365f"
    """How dates become years. `act/act` is ISDA's, `30/360` the bond basis, and `bus/252` counts business days."""
    calendar: Calendar | None = None
    """An exchange's code, the holidays, or a list of such calendars that must all be open.

    By default weekdays are open.
    """

    @staticmethod
    def of(body: Any) -> "Dated":
        top = body if isinstance(body, dict) else {}
        return validate(Dated, {name: top.get(name) for name in Dated.__pydantic_fields__})

    @cached_property
    def conventions(self) -> "Dated":
        """The valuation date, the day count and the calendar, without the rest of the request."""
        return Dated.model_construct(**{name: getattr(self, name) for name in Dated.__pydantic_fields__})

    @property
    def earliest_expiry(self) -> float:
        """The earliest expiry that a contract may have when it is read with these conventions."""
        return 0.0

    @property
    def latest_close(self) -> float:
        """The latest time that a script's history may have when it is read with these conventions."""
        return 0.0

    @cached_property
    def business_days(self) -> BusinessDays:
        return BusinessDays.of(self.calendar)

    @property
    def today(self) -> date:
        if self.valuation_date is None:
            raise ValueError("A date needs `valuation_date` at the top of the request. Add it, or give years.")
        return self.valuation_date

    def years_to(self, end: date) -> float:
        start = self.today
        if self.day_count == "act/act":
            return end.year - start.year + _share_of_year(end) - _share_of_year(start)
        if self.day_count == "30/360":  # 2006 ISDA Definitions, 4.16(f)
            first = min(start.day, 30)
            last = min(end.day, 30) if first == 30 else end.day
            return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360
        if self.day_count == "bus/252":
            return int(self.business_days.count(np.datetime64(start), np.array([end], "datetime64[D]"))[0]) / 252
        return (end - start).days / _DAYS_BY_COUNT[self.day_count]

    @property
    def has_ties(self) -> bool:
        """Whether the day count can give two days the same years."""
        return self.valuation_date is not None and not self.day_count.startswith("act")

    def _days_from_tie(self, days: Array) -> Array:
        """Return how many days each day lies from the tied day that keeps its exact time.

        The day that keeps its time is today, or else one that the day count counts.
        """
        today = np.datetime64(self.today)
        if self.day_count == "bus/252":
            open_days = self.business_days.rolled(np.append(days, today), "following")
            return np.asarray((days - np.where(open_days[:-1] == open_days[-1], today, open_days[:-1])).astype(int))
        if self.day_count != "30/360":
            return np.zeros(days.size, int)
        # A 31st counts as the 30th if today is a 30th or a 31st, and else as the 1st that follows.
        is_31st = (days - days.astype("datetime64[M]")).astype(int) == 30
        offsets = np.where(days == today, 0, is_31st * (1 if self.today.day >= 30 else -1))
        return np.where((days == today - 1) & (self.today.day == 31), -1, offsets)

    def times_of(self, days: Array) -> Vector:
        """Return each day's time in years.

        A later day always has a later time, so a day is past, today or to come by its date alone.
        """
        if self.day_count == "bus/252":
            years = (self.business_days.count(np.datetime64(self.today), days) / 252).tolist()
        else:
            years = list(map(self.years_to, days.tolist()))
        pairs = zip(years, self._days_from_tie(days).tolist(), strict=True)
        return np.array([round(round(exact, TIME_DIGITS) + _TIED_DAY * offset, TIME_DIGITS) for exact, offset in pairs])

    def time_of(self, day: date) -> float:
        if not self.has_ties:  # This way is quicker, and a book may have a million dates.
            return round(self.years_to(day), TIME_DIGITS)
        return float(self.times_of(np.array([day], "datetime64[D]"))[0])

    def years_in(self, days: int) -> float:
        """Return the years from today to so many calendar days later."""
        if self.valuation_date is None or not days:
            return round(days / DAYS_A_YEAR, TIME_DIGITS)
        return self.time_of(self.today + timedelta(min(days, (date.max - self.today).days)))

    def nearest_day(self, time: float) -> float | None:
        """Return the exact years to the day that this time means, or None if no day is within `SAME_DATE` of it."""
        if self.valuation_date is None:
            return None
        start = _share_of_year(self.today) if self.day_count == "act/act" else 0.0
        years = math.floor(start + time)
        days_a_year = _DAYS_BY_COUNT.get(self.day_count) or 365 + calendar.isleap(self.today.year + years)
        exact = round(years + round((start + time - years) * days_a_year) / days_a_year - start, TIME_DIGITS)
        return exact if abs(exact - time) <= SAME_DATE else None

    def is_day(self, time: float) -> bool:
        """Return whether this is the time of one date, and not plain years that tied days may share."""
        exact = self.nearest_day(time)
        return exact is not None and abs(math.remainder(time - exact, _TIED_DAY)) < _AS_YEARS / 2

    def tied_days(self, time: float) -> list[date]:
        """Return all the days to which the day count gives these years, in order."""
        if (exact := self.nearest_day(time)) is None:
            return []
        days = [self._first_day_from(exact)]
        while self.has_ties and abs(self.years_to(earlier := days[0] - timedelta(1)) - exact) < NO_TIME:
            days.insert(0, earlier)
        while self.has_ties and abs(self.years_to(later := days[-1] + timedelta(1)) - exact) < NO_TIME:
            days.append(later)
        return days

    def _first_day_from(self, years: float) -> date:
        """Return the first day that lies at least so many years from today. Under `bus/252` it is a business day."""
        if self.day_count == "bus/252" and years > -SAME_DATE:
            first = self.business_days.rolled(np.array([self.today], "datetime64[D]"), "following")
            return self.business_days.after(first, np.ceil([252 * (years - SAME_DATE)]).astype(int))[0].item()
        reach = int(400 * abs(years)) + 10
        today = self.today.toordinal()
        days = range(max(today - reach, 1), min(today + (reach if years > 0 else 10), date.max.toordinal()))
        place = bisect_left(days, years - SAME_DATE, key=lambda day: self.years_to(date.fromordinal(day)))
        first_day = np.array([date.fromordinal(days[min(place, len(days) - 1)])], "datetime64[D]")
        return (self.business_days.rolled(first_day, "following") if self.day_count == "bus/252" else first_day)[
            0
        ].item()

    def day_at(self, time: float) -> date:
        """Return the day of this time, or else the first day after it.

        Under `bus/252` that is the first business day.
        """
        day = self._first_day_from(time)
        offset = round((time - self.time_of(day)) / _TIED_DAY)
        if 0 < abs(offset) < _MOST_TIED_DAYS and self.time_of(tied := day + timedelta(offset)) == time:
            return tied
        return day

    def calendar_notices(self, has_periods: bool = False) -> Iterator[Notice]:
        if self.calendar is not None and self.day_count != "bus/252" and not has_periods:
            yield Notice("unused_field", "`calendar` plays no part: it rolls periods, and counts days for `bus/252`.")


def require_later_years(times: Sequence[float], what: str) -> None:
    """Refuse the increasing `times` of quotes if none is after today, or if two later ones have the same years."""
    if (expired := bisect_left(times, NO_TIME)) == len(times):
        raise refuse(f"/times/{expired - 1}", f"A {what} must expire after today. Add a later expiry.")
    for row in (np.flatnonzero(np.diff(times[expired:]) < NO_TIME) + expired + 1).tolist():
        raise refuse(f"/times/{row}", "The day count gives this the same years as the expiry before. Drop one.")


def moved_back(time: float, years: float) -> float:
    """Return the time of the same moment, counted from so many years later."""
    return round(time - years, TIME_DIGITS)


def rolled_time(time: float, years: float) -> float:
    """Return the time counted from so many years later. What falls in between happens at once, and the past stays."""
    return max(moved_back(time, years), 0.0) if time >= 0 else time


def rolled_times(times: Vector, years: float) -> Vector:
    return np.array([rolled_time(time, years) for time in times.tolist()]) if years else times


def _share_of_year(day: date) -> float:
    return (day.timetuple().tm_yday - 1) / date(day.year, 12, 31).timetuple().tm_yday


def _read_years(value: Any, dated: Dated) -> Any:
    """Read a number of years, rounded or moved on to the day that it means. Other values are left for pydantic."""
    if isinstance(value, str) and PERIOD.fullmatch(value.strip().upper()):
        raise ValueError("Expected years, such as 0.25, or a date as YYYY-MM-DD. A period is not a time.")
    value = read_number(value)
    if type(value) in (int, float) and MAX_YEARS < abs(value) < math.inf:
        raise ValueError(f"Must be within {MAX_YEARS:g} years of today. Give years, or a date in quotes as YYYY-MM-DD.")
    if not isinstance(value, float) or not math.isfinite(value):
        return value
    # However short a time is, it is not today.
    return dated.nearest_day(value) or round(value, TIME_DIGITS)


def _read_time(value: Any, info: ValidationInfo, tied_day: int | None = None) -> Any:
    """Read a date or a number as years from today.

    Years that several days share mean the day at the index `tied_day` among them. Without that index they are marked by
    `_AS_YEARS`, and the day is left open.
    """
    dated = info.context or Dated()
    if is_meant_as_date(value):
        return _read_years(dated.time_of(read_date(value)), Dated())
    given, years = _read_years(value, Dated()), _read_years(value, dated)
    if (
        not dated.has_ties
        or type(years) not in (int, float)
        or not math.isfinite(years)
        or not dated.nearest_day(years)
    ):
        return years
    if given != years and abs(given - years) < NO_TIME and dated.time_of(dated.day_at(given)) == given:
        return given  # This time comes from one of the service's answers, and so names its day.
    return (
        round(years + _AS_YEARS, TIME_DIGITS) if tied_day is None else dated.time_of(dated.tied_days(years)[tied_day])
    )


def _read_tenor(value: Any, info: ValidationInfo) -> Any:
    dated = info.context or Dated()
    return _read_years(dated.years_to(read_date(value)) if is_meant_as_date(value) else value, dated)


_YEARS = {"type": "number", "minimum": -MAX_YEARS, "maximum": MAX_YEARS}
_WITHIN_LIMITS = Field(ge=-MAX_YEARS, le=MAX_YEARS)
_YEARS_OR_DATE = WithJsonSchema({"anyOf": [_YEARS, {"type": "string", "format": "date"}]}, mode="validation")
Time = Annotated[float, _WITHIN_LIMITS, BeforeValidator(_read_time), _YEARS_OR_DATE]
"""The time at which something happens."""
FirstTime = Annotated[
    float, _WITHIN_LIMITS, BeforeValidator(lambda value, info: _read_time(value, info, 0)), _YEARS_OR_DATE
]
"""A time whose years mean the first of any tied days. A dividend so comes before all else that has its years."""
LastTime = Annotated[
    float, _WITHIN_LIMITS, BeforeValidator(lambda value, info: _read_time(value, info, -1)), _YEARS_OR_DATE
]
"""A time whose years mean the last of any tied days. An expiry so comes after every dividend that has its years."""
Times = Annotated[tuple[Time, ...], Field(max_length=MAX_STEPS)]
Tenor = Annotated[float, _WITHIN_LIMITS, BeforeValidator(_read_tenor), _YEARS_OR_DATE]
"""The time of a curve's point. Only its years count, so two days that have the same years are one point."""
