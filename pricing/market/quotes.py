"""Quoted Black volatilities, and the forwards that they are quoted on."""

import hashlib
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from pricing.arrays import Indices, Vector
from pricing.errors import Notice, refuse
from pricing.market import curves
from pricing.market.curves import Curve
from pricing.market.dates import NO_TIME, LastTime, Tenor, moved_back
from pricing.market.dividends import Dividend
from pricing.market.volatility_shift import VolatilityShift, shift_at
from pricing.schema import Frozen, Positive, Volatility, nesting_of, require_increasing, require_length

Levels = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=1_000)]
_MOST_EXPIRIES = 1_000
Expiries = Annotated[tuple[Tenor, ...], Field(min_length=1, max_length=_MOST_EXPIRIES)]
# Wider than this, an option is worth nearly its forward or its strike, and its price tells little of its volatility.
_WIDEST_DEVIATION = 5.0
# In deviations. A market always quotes nearer to the forward than this.
_FAR = 3.0
# A quote that a scenario has pushed to 0 stays a quote.
_LEAST_SHIFTED = 1e-4


def scaled_levels(levels: Any, factor: float) -> Any:
    """Of a list of levels, or of a list of such lists."""
    return tuple(scaled_levels(level, factor) if isinstance(level, tuple) else factor * level for level in levels)


@dataclass(frozen=True, eq=False)
class Smile:
    """The quotes of one expiry, without its holes."""

    row: int
    time: float
    columns: Indices
    strikes: Vector
    volatilities: Vector

    @property
    def deviations(self) -> Vector:
        return self.volatilities * self.time**0.5


class Quotes(Frozen):
    """Black volatilities on the forward, with cash dividends taken off it."""

    times: Annotated[tuple[LastTime, ...], Field(min_length=1, max_length=_MOST_EXPIRIES)]
    """Increasing expiries: years from now, or dates. Those of today or before are dropped, with a warning."""
    strikes: Annotated[
        Annotated[Levels, Tag("<list>")] | Annotated[tuple[Levels, ...], Field(min_length=1), Tag("<nested>")],
        Discriminator(nesting_of),
    ]
    """Increasing strikes: one list, or a list for each time."""
    values: tuple[tuple[Volatility | None, ...], ...]
    """Volatilities [time][strike]: a year, as decimals. `null` is no quote, and so is a 0 among positive ones."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        require_increasing(self.times, "/times")
        if self.expired == len(self.times):
            raise refuse(f"/times/{self.expired - 1}", "A quote must expire after today. Add a later expiry.")
        for row in (np.flatnonzero(np.diff(self.times[self.expired :]) < NO_TIME) + self.expired + 1).tolist():
            raise refuse(f"/times/{row}", "The day count gives this the same years as the expiry before. Drop one.")
        require_length(self.values, len(self.times), "/values", "time")
        if isinstance(self.strikes[0], tuple):
            require_length(self.strikes, len(self.times), "/strikes", "time")
            for row in range(len(self.times)):
                require_increasing(self.strikes_of(row), f"/strikes/{row}")
        else:
            require_increasing(self.strikes_of(0), "/strikes")
        for row, values in enumerate(self.values):
            require_length(values, len(self.strikes_of(row)), f"/values/{row}", "strike")
        if all(value is None for values in self.values[self.expired :] for value in values):
            raise refuse("/values", "Too few quotes: every one is null. Give at least one volatility.")
        return self

    @property
    def expired(self) -> int:
        """How many rows expire today or before. They keep their places, so that pointers are those of the request."""
        return bisect_left(self.times, NO_TIME)

    def strikes_of(self, row: int) -> Any:
        return self.strikes[row] if isinstance(self.strikes[0], tuple) else self.strikes

    @cached_property
    def smiles(self) -> tuple[Smile, ...]:
        """Of the expiries that have a positive quote. With none at all, the spot has no volatility."""
        smiles = []
        for row, (time, values) in enumerate(zip(self.times, self.values, strict=True)):
            volatilities = np.array(values, float)
            if time >= NO_TIME and (columns := np.flatnonzero(volatilities > 0)).size:
                smiles.append(Smile(row, time, columns, np.array(self.strikes_of(row))[columns], volatilities[columns]))
        return tuple(smiles)

    def smiles_until(self, horizon: float) -> tuple[Smile, ...]:
        """Those whose fit a path reads before this time."""
        return self.smiles[: 1 + bisect_left(self.smiles, horizon, key=lambda smile: smile.time)]

    def shifted(self, shift: VolatilityShift, spot: float) -> Self:
        is_still = not self.smiles

        def moved(value: float | None, amount: float) -> float | None:
            if value is None or not (value or is_still):
                return value
            return max(value + amount, 0.0 if is_still else _LEAST_SHIFTED)

        amounts = (shift_at(shift, time, np.array(self.strikes_of(row)) / spot) for row, time in enumerate(self.times))
        pairs = zip(self.values, amounts, strict=True)
        return self.with_fields(values=tuple(tuple(map(moved, row, by_strike.tolist())) for row, by_strike in pairs))

    def scaled(self, factor: float) -> Self:
        """For a spot that is so many times as high, with the same smile by moneyness."""
        return self.with_fields(strikes=scaled_levels(self.strikes, factor))

    def rolled(self, years: float) -> Self:
        """Quotes that expire in between are dropped. If all do, the last smile stays as it is."""
        last = self.smiles[-1].row if self.smiles else len(self.times) - 1
        times = [moved_back(time, years) for time in self.times]
        first = min(bisect_left(times, NO_TIME), last)
        times = times if times[last] >= NO_TIME else list(self.times)
        strikes = self.strikes[first:] if isinstance(self.strikes[0], tuple) else self.strikes
        return self.with_fields(times=tuple(times[first:]), strikes=strikes, values=self.values[first:])

    def notices(self) -> Iterator[Notice]:
        if self.smiles and (zeros := sum(row.count(0.0) for row in self.values)):
            yield Notice("zero_quotes", f"{zeros} quote(s) of 0 are taken as missing. Write null for no quote.")

    def horizon_notices(self, horizon: float) -> Iterator[Notice]:
        if self.smiles and curves.is_well_past(horizon, last := self.smiles[-1].time):
            found = f"The quotes end at {last:g} years, and the volatility from there to {horizon:g} is a guess."
            yield Notice("past_the_quotes", f"{found} The error does not allow for that. Add a later expiry.")


@dataclass(frozen=True, eq=False)
class QuotedMarket:
    """All that a fit depends on."""

    quotes: Quotes
    spot: float
    rate: Curve
    """At which the forward grows."""
    dividend_yield: Curve
    dividends: tuple[Dividend, ...]

    @cached_property
    def key(self) -> str:
        """The same for markets with the same numbers, so that each is fitted once."""
        quotes = self.quotes.times, self.quotes.strikes, self.quotes.values
        numbers = self.spot, self.rate, self.dividend_yield, self.dividends, quotes
        return hashlib.sha256(repr(numbers).encode()).hexdigest()

    def log_growth(self, times: Vector) -> Vector:
        return curves.integral(self.rate, times) - curves.integral(self.dividend_yield, times)

    @cached_property
    def payments(self) -> tuple[Vector, Vector]:
        """The times of the cash dividends to come, and what each takes off today's spot."""
        paid = np.array([(own.time, own.amount) for own in self.dividends if own.time > 0 and own.amount]).reshape(
            -1, 2
        )
        times, places = np.unique(paid[:, 0], return_inverse=True)
        return times, np.bincount(places, paid[:, 1], times.size) * np.exp(-self.log_growth(times))

    def spots_left(self, times: Vector) -> Vector:
        """Today's spot, less the dividends up to and on each time."""
        dates, amounts = self.payments
        return np.asarray(self.spot - np.cumsum([0.0, *amounts])[np.searchsorted(dates, times, side="right")])

    def log_forwards(self, times: Vector) -> Vector:
        return np.log(self.spots_left(times)) + self.log_growth(times)

    def moneyness(self, smile: Smile) -> Vector:
        return np.asarray(np.log(smile.strikes) - self.log_forwards(np.array([smile.time])))

    @property
    def distances(self) -> Vector:
        """Of all quotes from their forwards, each in its own deviations."""
        return np.concatenate([[], *(abs(self.moneyness(smile)) / smile.deviations for smile in self.quotes.smiles)])

    def notices(self) -> Iterator[Notice]:
        if (nearest := min(self.distances, default=0.0)) > _FAR:
            found = f"Every strike is {nearest:.0f} or more deviations from its forward, so the fit is a guess there."
            yield Notice("far_strikes", f"{found} Give strikes in the units of the spot, and not as shares of it.")

    def check(self) -> None:
        """Pointers are into the quotes."""
        for smile in self.quotes.smiles:
            if self.spots_left(np.array([smile.time]))[0] <= 0:
                detail = "The cash dividends up to this expiry are worth more than the spot, so it has no forward."
                raise refuse(f"/times/{smile.row}", f"{detail} Check their amounts, or drop this row.")
            if (least := smile.volatilities.min()) * smile.time**0.5 > _WIDEST_DEVIATION:
                detail = f"A volatility of {100 * least:g}% over {smile.time:g} years is too wide to fit."
                raise refuse(f"/values/{smile.row}", f"{detail} If you meant {least:g}%, send {least / 100:g}.")
