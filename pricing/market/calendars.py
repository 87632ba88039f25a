"""Business days: those of exchanges, from the `holidays` package, or all weekdays but those that a caller lists."""

import difflib
from dataclasses import dataclass
from datetime import date
from functools import cache, cached_property, lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, Tag

from pricing.arrays import Array
from pricing.limits import MAX_STEPS
from pricing.market.written_dates import read_date
from pricing.schema import Frozen, by_shape

Day = Annotated[date, BeforeValidator(read_date)]
Direction = Literal["following", "preceding", "modifiedfollowing"]
# The `holidays` package claims later years for these exchanges, but its table of Hindu festivals ends here.
_LAST_YEARS = dict.fromkeys(("XBOM", "BSE", "XNSE", "NSE"), 2035)
# These names are in common use, but the package lacks them. Each has the same days as the code that it is under.
_OTHER_NAMES = {
    "XJPX": ("XTKS", "XOSE"),
    "XECB": ("TARGET", "TARGET2", "EUTA"),
    "XETR": ("XEUR", "EUREX", "XETRA"),
    "XNAS": ("NASDAQ",),
    "XNYS": ("XCBO", "CBOE"),
    "XCME": ("XCBT", "XNYM", "XCEC"),
    "XSWX": ("XVTX",),
    "XLON": ("GBLO",),
}
_CODES_OF_NAMES = {name: code for code, names in _OTHER_NAMES.items() for name in names}
# On New York's holidays CME trades for half a day, but settles no price and books the trades to the next day.
_ALSO_CLOSED_WITH = {"XCME": "XNYS", "CME": "XNYS"}
# The package opens Taiwan's exchange on the Saturdays that offices work in lieu. That was true only up to this year.
_LAST_YEAR_OF_MAKE_UP_DAYS = 2018
# Even a union of many exchanges is open on this many days of a year.
_FEWEST_DAYS_A_YEAR = 120


def _exchange(code: str, years: int | None = None) -> Any:
    import holidays  # slow to import, and few requests need it

    return holidays.financial_holidays(code, years=years)


@cache
def _codes() -> list[str]:
    import holidays

    return sorted(holidays.list_supported_financial())


def _hint(code: str) -> str:
    """Return a question that suggests the known name nearest to an unknown code, or "" if none is near.

    Exchanges whose codes differ by a letter may be a world apart, so a short code's match must have the same letters.
    """
    names = [*_codes(), *_CODES_OF_NAMES]
    if len(code) <= 4:
        names = [name for name in names if sorted(name) == sorted(code)]
    return "".join(f"Did you mean '{name}'? " for name in difflib.get_close_matches(code, names, n=1))


def _read_code(text: str) -> str:
    name = text.strip().upper()
    if (code := _CODES_OF_NAMES.get(name, name)) not in _codes():
        known = ", ".join(sorted(other for other in (*_codes(), *_CODES_OF_NAMES) if len(other) == 4))
        raise ValueError(f'Unknown calendar. {_hint(code)}Use {{"holidays": [dates]}}, or one of: {known}.')
    return code


class Holidays(Frozen):
    """A calendar that the request gives as a list of closed days."""

    holidays: Annotated[tuple[Day, ...], Field(max_length=MAX_STEPS)]
    """Closed days, besides Saturdays and Sundays."""


_Code = Annotated[str, Field(max_length=80), AfterValidator(_read_code)]
_Exchange = Annotated[_Code, Tag("<scalar>")]
_ListedHolidays = Annotated[Holidays, Tag("<object>")]
_Part = Annotated[_Exchange | _ListedHolidays, by_shape('a code such as "XNYS", or {"holidays": [dates]}')]
Calendar = Annotated[
    _Exchange | Annotated[tuple[_Part, ...], Field(min_length=1, max_length=20), Tag("<list>")] | _ListedHolidays,
    by_shape('a code such as "XNYS", {"holidays": [dates]}, or a list of them'),
]


@cache
def _years_of(code: str) -> range:
    exchange = _exchange(code)
    return range(exchange.start_year, _LAST_YEARS.get(code, exchange.end_year) + 1)


@lru_cache(maxsize=4_096)
def _closed_days(code: str, year: int) -> Array:
    """Return an exchange's closed days in a year, including its weekends, which differ by exchange and by year."""
    exchange, days = _exchange(code, year), np.arange(f"{year}-01-01", f"{year + 1}-01-01", dtype="datetime64[D]")
    if year > _LAST_YEAR_OF_MAKE_UP_DAYS:
        exchange.weekend_workdays.clear()
    closed = days[[not exchange.is_working_day(day) for day in days.tolist()]]
    return np.union1d(closed, _closed_days(_ALSO_CLOSED_WITH[code], year)) if code in _ALSO_CLOSED_WITH else closed


def _year(day: np.datetime64) -> int:
    return int(day.astype("datetime64[Y]").astype(int)) + 1970


@dataclass(frozen=True, eq=False)
class BusinessDays:
    """Counts and rolls NumPy's days. A day in a year that an exchange's calendar does not cover is a ValueError."""

    codes: tuple[str, ...]
    holidays: tuple[date, ...]
    """The closed days that the request lists itself."""

    @classmethod
    def of(cls, calendar: str | Holidays | tuple[str | Holidays, ...] | None) -> "BusinessDays":
        parts = calendar if isinstance(calendar, tuple) else (calendar,)
        holidays = (day for part in parts if isinstance(part, Holidays) for day in part.holidays)
        return cls(tuple(part for part in parts if isinstance(part, str)), tuple(holidays))

    @cached_property
    def _weekdays(self) -> np.busdaycalendar:
        return np.busdaycalendar(holidays=self.holidays)

    def _covered(self, days: Array) -> Array:
        """Return the `days` unchanged, or raise a ValueError if an exchange's calendar does not cover their years."""
        for code in self.codes if days.size else ():
            years = _years_of(code)
            for year in (year for year in (_year(days.min()), _year(days.max())) if year not in years):
                detail = f"The calendar {code} covers {years[0]} to {years[-1]}, and not {year}."
                raise ValueError(f'{detail} Check the date, or give `calendar` as {{"holidays": [dates]}}.')
        return days

    def _around(self, days: Array, business_days: int = 0) -> np.busdaycalendar:
        """Return a NumPy calendar that is valid around these days, and for so many business days after them."""
        if not self.codes or not self._covered(days).size:
            return self._weekdays
        last = _year(days.max()) + 1 + business_days // _FEWEST_DAYS_A_YEAR
        return _joined(self.codes, range(_year(days.min()) - 1, last + 1), self.holidays)

    def count(self, start: np.datetime64, days: Array) -> Array:
        """Count the business days from `start` to each day, with the earlier end and without the later one.

        The count is negative for a day before the start.
        """
        earlier, later = np.minimum(start, days), np.maximum(start, days)
        counts = np.busday_count(earlier, later, busdaycal=self._around(np.append(days, start)))
        return np.where(days < start, -counts, counts)

    def rolled(self, days: Array, direction: Direction) -> Array:
        return self._covered(np.busday_offset(days, 0, direction, busdaycal=self._around(days)))

    def after(self, days: Array, counts: Array) -> Array:
        """Move each day on by its count of business days. From a closed day, the next business day counts as one."""
        calendar = self._around(days, int(counts.max(initial=0)))
        return self._covered(np.busday_offset(days, counts, "preceding", busdaycal=calendar))


@lru_cache(maxsize=64)
def _joined(codes: tuple[str, ...], years: range, holidays: tuple[date, ...]) -> np.busdaycalendar:
    closed = [_closed_days(code, year) for code in codes for year in years if year in _years_of(code)]
    return np.busdaycalendar("1111111", np.concatenate([*closed, np.array(holidays, "datetime64[D]")]))
