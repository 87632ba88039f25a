"""Times and schedules. Dates become years from the valuation date as a request is read."""

import calendar
from datetime import date
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, Tag, ValidationInfo, WithJsonSchema

from pricing.errors import refuse
from pricing.limits import MAX_STEPS, MAX_YEARS
from pricing.market.written_dates import is_meant_as_date, read_date
from pricing.schema import AnyCase, Frozen, Numeric, by_shape, read_number, require_increasing, validate

# Times are rounded so that 3 × (1/12) and 0.25 are the same date.
TIME_DIGITS = 12


class Dated(Frozen):
    """The top of a request, which says how its dates are read."""

    valuation_date: Annotated[date, BeforeValidator(read_date)] | None = None
    """Today, as YYYY-MM-DD. Needed when any time is a date."""
    day_count: Annotated[Literal["act/365f", "act/360", "act/act", "30/360"], AnyCase] = "act/365f"
    """How dates become years. `act/act` is ISDA's, and `30/360` the bond basis."""

    @staticmethod
    def of(body: Any) -> "Dated":
        top = body if isinstance(body, dict) else {}
        return validate(Dated, {name: top.get(name) for name in Dated.__pydantic_fields__})

    def years_to(self, end: date) -> float:
        start = self.valuation_date
        if start is None:
            raise ValueError("A date needs `valuation_date` at the top of the request. Add it, or give years.")
        if self.day_count == "act/act":
            return end.year - start.year + _share_of_year(end) - _share_of_year(start)
        if self.day_count == "30/360":  # 2006 ISDA Definitions, 4.16(f)
            first = min(start.day, 30)
            last = min(end.day, 30) if first == 30 else end.day
            return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360
        return (end - start).days / (360 if self.day_count == "act/360" else 365)


def _share_of_year(day: date) -> float:
    return (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


def _read_time(value: Any, info: ValidationInfo) -> Any:
    if is_meant_as_date(value):
        value = (info.context or Dated()).years_to(read_date(value))
    value = read_number(value)
    return round(value, TIME_DIGITS) if isinstance(value, float) else value


_YEARS = {"type": "number", "minimum": -MAX_YEARS, "maximum": MAX_YEARS}
Time = Annotated[
    float,
    Field(ge=-MAX_YEARS, le=MAX_YEARS),
    BeforeValidator(_read_time),
    WithJsonSchema({"anyOf": [_YEARS, {"type": "string", "format": "date"}]}, mode="validation"),
]
Times = Annotated[tuple[Time, ...], Field(max_length=MAX_STEPS)]


class EqualSteps(Frozen):
    """`count` equally spaced times, `start` left out and `end` included."""

    count: Annotated[int, Field(ge=1, le=MAX_STEPS), Numeric]
    """How many times."""
    start: Time = 0.0
    """Years from now, or a date."""
    end: Time | None = None
    """Years from now, or a date. The expiry by default."""


Schedule = Annotated[
    Annotated[Times, Tag("<list>")] | Annotated[EqualSteps, Tag("<object>")],
    by_shape('a list of times or {"count": n}'),
]
ScheduleOrContinuous = Annotated[
    Annotated[Times, Tag("<list>")]
    | Annotated[EqualSteps, Tag("<object>")]
    | Annotated[Literal["continuous"], AnyCase, Tag("<scalar>")],
    by_shape('"continuous", a list of times or {"count": n}'),
]


def resolve(schedule: tuple[float, ...] | EqualSteps, expiry: float, pointer: str) -> tuple[float, ...]:
    """A schedule's times, checked against the expiry."""
    if isinstance(schedule, EqualSteps):
        end = expiry if schedule.end is None else schedule.end
        if end > expiry:
            raise refuse(f"{pointer}/end", f"Is after the expiry ({expiry:g} years). Move it, or the expiry.")
        if schedule.start > end:
            raise refuse(f"{pointer}/start", f"Is after the schedule's end ({end:g} years). Move it earlier.")
        return (*np.linspace(schedule.start, end, schedule.count + 1)[1:-1].round(TIME_DIGITS).tolist(), end)
    for index, time in enumerate(schedule):
        if time > expiry:
            raise refuse(f"{pointer}/{index}", f"Is after the expiry ({expiry:g} years). Drop it, or move the expiry.")
    require_increasing(schedule, pointer)
    return schedule
