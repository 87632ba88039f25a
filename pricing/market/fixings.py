"""An asset's past closes, and looking them up for a trade's dates."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from pydantic import model_validator

from pricing.errors import refuse
from pricing.market.dates import NO_TIME, ROUNDED_TIME, Dated, Times, moved_back
from pricing.schema import Frozen, NonNegative, require_length

# A past date matches a known one that is this near, in years. That is about an hour, which typed decimals meet.
NEAR_ENOUGH = 1e-4

Row = tuple[float | None, ...]
"""Each asset's close on one date, or None where that is not known."""


def place_of(time: float, known: Sequence[float], dated: Dated) -> int | None:
    """Return the index of the same date among the increasing times that are `known`, or None if it is not there."""
    after = bisect_left(known, time)
    near = [place for place in (after - 1, after) if 0 <= place < len(known)]
    if (place := min(near, key=lambda place: abs(known[place] - time), default=None)) is None:
        return None
    gap = abs(known[place] - time)
    # A day count can put two days all but at one time, and one day's close is not the other's.
    is_other_day = ROUNDED_TIME < gap < NO_TIME and dated.is_day(time) and dated.is_day(known[place])
    return None if gap > NEAR_ENOUGH or is_other_day else place


def written_date(time: float, dated: Dated) -> str:
    """Return the time as text for a message, with its date if the request has dates."""
    return f"{time:.6g} years" + (f", on {dated.day_at(time)}" if dated.valuation_date else "")


class Fixings(Frozen):
    """An asset's closes, in any order. A close dated today has been taken, and no Greek or scenario moves it."""

    times: Times
    """The dates of the closes, or years up to 0. Closes that no trade needs are ignored."""
    values: tuple[NonNegative | None, ...]
    """The close at each time. `null` means that there is no close."""

    @model_validator(mode="after")
    def _check_one_close_a_day(self) -> Self:
        require_length(self.values, len(self.times), "/values", "time")
        firsts = dict[float, int]()
        for place, (time, value) in enumerate(zip(self.times, self.values, strict=True)):
            if value is not None and self.values[first := firsts.setdefault(time, place)] != value:
                raise refuse(f"/values/{place}", f"Entry {first} has the same date and another close. Keep one.")
        return self

    @cached_property
    def _closes(self) -> dict[float, float]:
        """The closes up to today by their times, in the order of time."""
        pairs = zip(self.times, self.values, strict=True)
        return dict(sorted((time, value) for time, value in pairs if value is not None and time <= 0))

    @cached_property
    def _times(self) -> list[float]:
        return list(self._closes)

    def on(self, time: float, dated: Dated) -> float | None:
        if time in self._closes:
            return self._closes[time]
        place = place_of(time, self._times, dated)
        return None if place is None else self._closes[self._times[place]]


@dataclass(frozen=True)
class Closes:
    """The past closes of a trade's assets."""

    fixings: tuple[Fixings | None, ...]
    names: tuple[str | None, ...]
    dated: Dated
    is_basket: bool = True
    """Whether the model lists its assets, as the pointers in an error then do."""
    years_ago: float = 0.0
    """If the trade is valued on an earlier day, its times count from so many years before today."""
    needed: int | None = None
    """How many of the assets, from the first on, must have a close for the trade. None means all of them."""

    def __bool__(self) -> bool:
        return any(self.fixings)

    def first(self, count: int | None) -> "Closes":
        return replace(self, fixings=self.fixings[:count], names=self.names[:count])

    @property
    def times(self) -> set[float]:
        """The times at which any asset has a close."""
        return {moved_back(time, -self.years_ago) for fixings in self.fixings if fixings for time in fixings._times}

    def known_on(self, time: float) -> Row:
        time = moved_back(time, self.years_ago) if self.years_ago else time
        return tuple(fixings.on(time, self.dated) if fixings else None for fixings in self.fixings)

    def on(self, time: float) -> tuple[float, ...]:
        """Return each asset's close at this time, or refuse the request if a needed close is missing."""
        row = self.known_on(time)
        for place in (place for place, close in enumerate(row[: self.needed]) if close is None):
            pointer = f"/model/assets/{place}/fixings" if self.is_basket else "/model/fixings"
            asset = self.names[place] or (f"Asset {place}" if self.is_basket else "The asset")
            day = written_date(moved_back(time, self.years_ago), self.dated)
            raise refuse(pointer, f"{asset} has no fixing at {day}, and the trade needs one. Add it.")
        return tuple(close or 0.0 for close in row)
