"""The parts of a script as they are sent."""

import keyword
import unicodedata
from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from typing import Annotated, Any, Self, cast

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from pricing.contracts.script import lists
from pricing.contracts.script.lists import Value
from pricing.contracts.script.syntax import MARKET_NAMES, parse
from pricing.errors import refuse
from pricing.limits import MAX_ASSETS, MAX_EVENT_CHARACTERS, MAX_LIST_DEPTH, MAX_NUMBER, MAX_SCRIPT_NAMES, MAX_YEARS
from pricing.market.dates import SAME_DATE, TIME_DIGITS, Dated, Time, Times
from pricing.market.fixings import Row, place_of, written_date
from pricing.market.schedules import DatedPeriods, EqualSteps, Period, Schedule, dates_of, days_after, resolve
from pricing.schema import (
    QUOTED_NUMBER,
    Frozen,
    NonNegative,
    Numeric,
    by_shape,
    pointer_to,
    read_number,
    require_increasing,
    require_length,
    shape_of,
)


def _read_value(value: Any, depth: int = 0) -> Value:
    if shape_of(value) == "<list>":
        lists.require_room((len(value), *(1,) * depth))
        return lists.listed([_read_value(entry, depth + 1) for entry in value])
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return float(value.strip().lower() == "true")
    number: Any = float(value) if isinstance(value, bool | np.bool_) else read_number(value)
    if not isinstance(number, Real) or not -MAX_NUMBER < cast(float, number) < MAX_NUMBER:
        raise ValueError(f"Expected a number below {MAX_NUMBER:g} in size, true, false, or a list of them.")
    return float(number)


def _read_values(given: Any) -> tuple[tuple[str, Value], ...]:
    if not isinstance(given, dict) or len(given) > MAX_SCRIPT_NAMES:
        raise ValueError(f"Expected a JSON object of at most {MAX_SCRIPT_NAMES} names and their values.")
    named_values = []
    for name, value in given.items():
        is_word = isinstance(name, str) and name.isidentifier() and name == unicodedata.normalize("NFKC", name)
        if not is_word or len(name) > 80 or keyword.iskeyword(name) or name in MARKET_NAMES:
            detail = f"Use up to 80 letters, digits and _, and no word of Python's or {', '.join(MARKET_NAMES)}."
            raise refuse(pointer_to(name), f"A script cannot use this name. {detail}")
        try:
            named_values.append((name, _read_value(value)))
        except ValueError as error:
            raise refuse(pointer_to(name), str(error)) from None
    return tuple(named_values)


def _value_schema(depth: int) -> dict[str, Any]:
    nested = [{"type": "array", "items": _value_schema(depth - 1)}] if depth else []
    return {"anyOf": [{"type": "number"}, {"type": "boolean"}, *nested]}


STATE_SCHEMA = {"type": "object", "additionalProperties": _value_schema(MAX_LIST_DEPTH)}
Values = Annotated[tuple[tuple[str, Any], ...], PlainValidator(_read_values), WithJsonSchema(STATE_SCHEMA)]


def _joined(lines: Any) -> Any:
    is_lines = isinstance(lines, list | tuple) and all(isinstance(line, str) for line in lines)
    if not is_lines and not isinstance(lines, str):
        raise ValueError("Expected text, or a list of its lines.")
    return "\n".join(lines) if is_lines else lines


def _parsed(text: str) -> str:
    if len(text) > MAX_EVENT_CHARACTERS:
        raise ValueError(f"An event may have {MAX_EVENT_CHARACTERS:,} characters. Put its numbers in `parameters`.")
    if not parse(text).tree.body:
        raise ValueError("Line 1, column 1: There is no statement. Write one, or drop this event.")
    return text


def _lag_shape(value: Any) -> str:
    # A number with a comma is still meant as years, and gets that advice.
    is_years = not isinstance(value, str) or QUOTED_NUMBER.fullmatch(value.replace(",", ""))
    return "<years>" if is_years else "<period>"


_Text = Annotated[
    str,
    BeforeValidator(_joined),
    AfterValidator(_parsed),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]}),
]
_Lag = Annotated[
    Annotated[float, Field(ge=0, le=MAX_YEARS), Numeric, Tag("<years>")] | Annotated[Period, Tag("<period>")],
    by_shape('years, or a period such as "2B"', _lag_shape),
]


class Event(Frozen):
    """What happens on some dates."""

    dates: Schedule
    """When the event runs. Events that share a date run in the order listed."""
    do: _Text
    """Statements in a small part of Python, as text or as a list of its lines."""
    paid_after: _Lag = 0.0
    """How long after the event's date `pay` pays: years, or a period such as `2B`, rolled to the next day open."""
    paid_on: Times | None = None
    """In place of `paid_after`: a payment date for each of the event's `dates`, as a term sheet lists them."""
    watched_from: Time | None = None
    """When the first `lows` and `highs` begin: by default at the schedule's `start`, or today for a list of dates."""

    @model_validator(mode="after")
    def _check_one_lag(self) -> Self:
        if self.paid_on is not None and self.paid_after:
            raise refuse("/paid_on", "`paid_after` gives the payment dates too. Drop one of the two.")
        return self

    def window_start(self, first_time: float) -> float:
        """Return the time from which the extremes of the event's first date are watched."""
        if self.watched_from is not None:
            return min(self.watched_from, first_time)
        if isinstance(self.dates, DatedPeriods):
            return min(self.dates.dated.time_of(self.dates.origin[0].item()), first_time)
        return min(self.dates.start if isinstance(self.dates, EqualSteps) else 0.0, first_time)

    def _listed_payment_times(self, times: tuple[float, ...], paid_on: tuple[float, ...]) -> tuple[float, ...]:
        require_length(paid_on, len(times), "/paid_on", "of the event's dates, past ones included")
        for place, (time, paid) in enumerate(zip(times, paid_on, strict=True)):
            if paid < time - SAME_DATE:
                raise refuse(f"/paid_on/{place}", "Is before the date that it pays for. Check both, and their order.")
        return tuple(map(max, times, paid_on))

    def payment_times(self, expiry: float, dated: Dated) -> tuple[float, ...]:
        times = resolve(self.dates, expiry, "/dates")
        if self.paid_on is not None:
            return self._listed_payment_times(times, self.paid_on)
        if not isinstance(self.paid_after, str):
            paid_at = (round(time + self.paid_after, TIME_DIGITS) for time in times)
            # A lag that is typed short must not put today's payment in the past.
            least = -SAME_DATE if self.paid_after > SAME_DATE else 0.0
            return tuple(0.0 if least <= time < 0 else time for time in paid_at) if self.paid_after else times
        if dated.valuation_date is None:
            raise refuse(
                "/paid_after", "A period needs `valuation_date` at the top of the request. Add it, or give years."
            )
        try:
            periods = self.dates if isinstance(self.dates, DatedPeriods) else None
            days = dates_of(periods, expiry).values() if periods else map(dated.day_at, times)
            later = days_after(np.array(list(days), "datetime64[D]"), self.paid_after, np.ones(1, int), dated)
            paid = dated.times_of(dated.business_days.rolled(later, "following"))
        except (ValueError, TypeError) as error:
            detail = str(error) if isinstance(error, ValueError) else "Ends after the year 9999. Shorten it."
            raise refuse("/paid_after", detail) from None
        return tuple(np.maximum(paid, times).tolist())


_PastSpots = Annotated[
    Annotated[NonNegative, Tag("<scalar>")]
    | Annotated[tuple[NonNegative, ...], Field(max_length=MAX_ASSETS), Tag("<list>")],
    by_shape("a number, or a list with one for each asset"),
]


class History(Frozen):
    """The spots on past dates, and today's close if that is known. It may hold more dates than the events need."""

    times: Times
    """The times of the spots, increasing: years up to 0, or dates."""
    values: tuple[_PastSpots, ...]
    """The spots, as [time] or as [time][asset]."""

    @model_validator(mode="after")
    def _check_shape(self, info: ValidationInfo) -> Self:
        require_increasing(self.times, "/times")
        require_length(self.values, len(self.times), "/values", "time")
        for index in (index for index, time in enumerate(self.times) if time > (info.context or Dated()).latest_close):
            raise refuse(f"/times/{index}", "Is after today, so its spots are not known yet. Drop it.")
        return self

    @cached_property
    def rows(self) -> list[tuple[float, ...]]:
        return [row if isinstance(row, tuple) else (row,) for row in self.values]

    @property
    def has_today(self) -> bool:
        return 0 in self.times[-1:]

    def spots_at(self, times: list[float], dated: Dated) -> Iterator[tuple[float, Row]]:
        for time in times:
            if (place := place_of(time, self.times, dated)) is None:
                detail = f"An event needs the spots at {written_date(time, dated)}. Add them."
                raise refuse("/contract/history/times", detail)
            yield time, self.rows[place]
