"""Times. Dates become years from the valuation date as a request is read."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator
from datetime import date
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, WithJsonSchema

from pricing.arrays import Array, Vector
from pricing.errors import Notice
from pricing.limits import MAX_STEPS, MAX_YEARS
from pricing.market.calendars import BusinessDays, Calendar, Day
from pricing.market.written_dates import is_meant_as_date, read_date
from pricing.schema import AnyCase, Frozen, read_number, validate

# Times are rounded so that 3 × (1/12) and 0.25 are the same date.
TIME_DIGITS = 12
PERIOD = re.compile(r"(\d{1,4}) ?([DBWMY])", re.ASCII)
_DAYS_A_YEAR = {"act/365f": 365, "act/360": 360}


class Dated(Frozen):
    """The top of a request, which says how its dates are read."""

    valuation_date: Day | None = None
    """Today, as YYYY-MM-DD. Needed when any time is a date."""
    day_count: Annotated[Literal["act/365f", "act/360", "act/act", "30/360", "bus/252"], AnyCase] = "act/365f"
    """How dates become years. `act/act` is ISDA's, `30/360` the bond basis, and `bus/252` counts business days."""
    calendar: Calendar | None = None
    """An exchange's code, the holidays, or a list of these that must all be open. By default weekdays are open."""

    @staticmethod
    def of(body: Any) -> "Dated":
        top = body if isinstance(body, dict) else {}
        return validate(Dated, {name: top.get(name) for name in Dated.__pydantic_fields__})

    @cached_property
    def conventions(self) -> "Dated":
        """Without the rest of the request."""
        return Dated.model_construct(**{name: getattr(self, name) for name in Dated.__pydantic_fields__})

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
        return (end - start).days / _DAYS_A_YEAR[self.day_count]

    def times_of(self, days: Array) -> Vector:
        if self.day_count == "bus/252":
            years = (self.business_days.count(np.datetime64(self.today), days) / 252).tolist()
        else:
            years = map(self.years_to, days.tolist())
        return np.array([round(own, TIME_DIGITS) for own in years])

    def day_at(self, time: float) -> date:
        """The first day that is not before this time. Under `bus/252` it is the first such business day."""
        if self.day_count == "bus/252" and time >= 0:
            first = self.business_days.rolled(np.array([self.today], "datetime64[D]"), "following")
            return self.business_days.after(first, np.ceil([252 * time - 1e-6]).astype(int))[0].item()
        reach = int(400 * abs(time)) + 10
        today = self.today.toordinal()
        days = range(max(today - reach, 1), min(today + (reach if time > 0 else 10), date.max.toordinal()))
        place = bisect_left(days, time - 1e-9, key=lambda day: self.years_to(date.fromordinal(day)))
        found = np.array([date.fromordinal(days[min(place, len(days) - 1)])], "datetime64[D]")
        return (self.business_days.rolled(found, "following") if self.day_count == "bus/252" else found)[0].item()

    def calendar_notices(self, has_periods: bool = False) -> Iterator[Notice]:
        if self.calendar is not None and self.day_count != "bus/252" and not has_periods:
            yield Notice("unused_field", "`calendar` plays no part: it rolls periods, and counts days for `bus/252`.")


def _share_of_year(day: date) -> float:
    return (day.timetuple().tm_yday - 1) / date(day.year, 12, 31).timetuple().tm_yday


def _read_time(value: Any, info: ValidationInfo) -> Any:
    if is_meant_as_date(value):
        value = (info.context or Dated()).years_to(read_date(value))
    elif isinstance(value, str) and PERIOD.fullmatch(value.strip().upper()):
        raise ValueError("Expected years, such as 0.25, or a date as YYYY-MM-DD. A period is not a time.")
    value = read_number(value)
    if type(value) in (int, float) and MAX_YEARS < abs(value) < math.inf:
        raise ValueError(f"Must be within {MAX_YEARS:g} years of today. Give years, or a date in quotes as YYYY-MM-DD.")
    return round(value, TIME_DIGITS) if isinstance(value, float) else value


_YEARS = {"type": "number", "minimum": -MAX_YEARS, "maximum": MAX_YEARS}
Time = Annotated[
    float,
    Field(ge=-MAX_YEARS, le=MAX_YEARS),
    BeforeValidator(_read_time),
    WithJsonSchema({"anyOf": [_YEARS, {"type": "string", "format": "date"}]}, mode="validation"),
]
Times = Annotated[tuple[Time, ...], Field(max_length=MAX_STEPS)]
