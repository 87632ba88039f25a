"""Quoted Black volatilities, and the forwards that they are quoted on."""

import hashlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator
from scipy import special

from pricing.arrays import Array, Indices, Matrix, Vector
from pricing.errors import Fault, Notice, RequestError, refuse
from pricing.market import curves
from pricing.market.dates import NO_TIME, LastTime, Tenor, moved_back, require_later_years
from pricing.market.forwards import ForwardCurve
from pricing.market.volatility_shift import VolatilityShift, shift_at
from pricing.schema import Frozen, Numeric, Positive, Volatility, nesting_of, require_increasing, require_length

Levels = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=1_000)]
MOST_EXPIRIES = 1_000
Expiries = Annotated[tuple[Tenor, ...], Field(min_length=1, max_length=MOST_EXPIRIES)]
LevelsByTime = Annotated[
    Annotated[Levels, Tag("<list>")] | Annotated[tuple[Levels, ...], Field(min_length=1), Tag("<nested>")],
    Discriminator(nesting_of),
]
_AXES = {"strikes": "strike", "moneyness": "moneyness", "forward_moneyness": "moneyness", "deltas": "delta"}
# At a wider deviation than this, an option is worth nearly its forward or its strike, and its price tells little of its
# volatility.
_WIDEST_DEVIATION = 5.0
# A scenario lowers no quote below this, so that a quote that is pushed to 0 stays a quote.
_LEAST_SHIFTED = 1e-4
# A fit does not try to come nearer to a quote than this, in units of volatility. So a tighter spread earns no more
# weight.
_LEAST_HALF_SPREAD = 3e-4


def _check_delta(delta: float) -> float:
    if not 0 < delta < 1:
        raise ValueError("Expected a call's delta between 0 and 1. Write 0.25 for a 25 call, and 0.75 for a 25 put.")
    return delta


_Delta = Annotated[float, Numeric, AfterValidator(_check_delta)]
_Deltas = Annotated[tuple[_Delta, ...], Field(min_length=1, max_length=1_000)]
_DeltasByTime = Annotated[
    Annotated[_Deltas, Tag("<list>")] | Annotated[tuple[_Deltas, ...], Field(min_length=1), Tag("<nested>")],
    Discriminator(nesting_of),
]


def _of_row(levels: Any, row: int) -> Any:
    """Return the levels of one row, from one list for all times or from a list for each time."""
    return levels[row] if isinstance(levels[0], tuple) else levels


def _check_forwards(curve: ForwardCurve, times_by_row: Mapping[int, float]) -> None:
    for row, time in times_by_row.items():
        if curve.spots_left(np.array([time]))[0] <= 0:
            detail = "The cash dividends up to this expiry are worth more than the spot, so it has no forward."
            raise refuse(f"/times/{row}", f"{detail} Check their amounts, or drop this row.")


def scaled_levels(levels: Any, factor: float) -> Any:
    """Multiply a list of levels, or a list of such lists, by a factor."""
    return tuple(scaled_levels(level, factor) if isinstance(level, tuple) else factor * level for level in levels)


@dataclass(frozen=True, eq=False)
class QuoteListing:
    """What a chain says of one expiry's quotes, besides their strikes and their volatilities."""

    name: str
    """The expiry's date, or else its years."""
    rows: Indices
    """Each quote's index among the chain's options as they were sent."""
    bid_ask_gaps: Matrix
    """[bid | ask, quote]: how far each quote's volatility may fall and rise within its spread, or its rounding."""
    has_spread: Array
    """Whether each quote has a bid and an ask, and not one price."""

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(self.rows.tobytes() + self.bid_ask_gaps.tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QuoteListing) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def weights(self) -> Vector:
        """One over each quote's spread. The tightest quarter count in full, so that no single quote leads a fit."""
        half_spreads = self.bid_ask_gaps.mean(axis=0)
        return np.asarray(np.minimum(max(np.quantile(half_spreads, 0.25), _LEAST_HALF_SPREAD) / half_spreads, 1.0))

    def beyond_spreads(self, errors: Vector) -> Vector:
        """Return the part of each error of volatility that its quote's spread does not explain."""
        return np.asarray(errors - errors.clip(-self.bid_ask_gaps[0], self.bid_ask_gaps[1]))


@dataclass(frozen=True, eq=False)
class Smile:
    """The quotes of one expiry, without its holes and in the order of their strikes."""

    row: int
    time: float
    columns: Indices
    strikes: Vector
    volatilities: Vector
    listing: QuoteListing | None = None

    @property
    def deviations(self) -> Vector:
        return self.volatilities * self.time**0.5

    @property
    def weights(self) -> Vector:
        """The quotes' weights by their spreads, or else 1, for a fit that does not choose weights itself."""
        return self.listing.weights if self.listing else np.ones(self.strikes.size)

    def beyond_spreads(self, errors: Vector) -> Vector:
        return self.listing.beyond_spreads(errors) if self.listing else errors


class Quotes(Frozen):
    """Black volatilities on the forward, with cash dividends taken off it.

    The quotes lie at `strikes`, or else at `moneyness`, `forward_moneyness` or `deltas`.
    """

    times: Annotated[tuple[LastTime, ...], Field(min_length=1, max_length=MOST_EXPIRIES)]
    """Increasing expiries: years from now, or dates. Expiries of today or before are dropped, with a warning."""
    strikes: LevelsByTime | None = None
    """Increasing strikes: one list, or a list for each time."""
    moneyness: LevelsByTime | None = None
    """Increasing strikes as shares of the spot, where 0.9 is 10% below it: one list, or a list for each time."""
    forward_moneyness: LevelsByTime | None = None
    """Increasing strikes as shares of each expiry's forward: one list, or a list for each time."""
    deltas: _DeltasByTime | None = None
    """The undiscounted Black deltas of calls, between 0 and 1, in rising or in falling order."""
    values: tuple[tuple[Volatility | None, ...], ...]
    """Volatilities [time][strike]: a year, as decimals. `null` is no quote, and so is a 0 among positive ones."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        require_increasing(self.times, "/times")
        require_later_years(self.times, "quote")
        require_length(self.values, len(self.times), "/values", "time")
        if not (given := [name for name in _AXES if getattr(self, name) is not None]):
            raise refuse("/strikes", "This field is required, or else `moneyness`, `forward_moneyness` or `deltas`.")
        name, *others = given
        if others:
            raise refuse(f"/{others[0]}", f"`{name}` says where the quotes lie already. Drop one of the two.")
        if is_nested := isinstance((levels := getattr(self, name))[0], tuple):
            require_length(levels, len(self.times), f"/{name}", "time")
        for row, row_levels in enumerate(levels if is_nested else [levels]):
            pointer = f"/{name}/{row}" if is_nested else f"/{name}"
            require_increasing(row_levels, pointer, is_reversed=name == "deltas" and row_levels[0] > row_levels[-1])
        for row, values in enumerate(self.values):
            require_length(values, len(_of_row(levels, row)), f"/values/{row}", _AXES[name])
        if all(value is None for values in self.values[self.expired :] for value in values):
            raise refuse("/values", "Too few quotes: every one is null. Give at least one volatility.")
        return self

    def at_strikes(self, curve: ForwardCurve) -> Self:
        """Return the quotes with `strikes`, which later moves of the market hold still.

        An error's pointer is into the quotes.
        """
        if self.strikes is not None:
            return self
        if self.moneyness is not None:
            return self.with_derived(strikes=scaled_levels(self.moneyness, curve.spot))
        strikes, times = [], np.maximum(self.times, 0.0)
        _check_forwards(curve, dict(enumerate(times.tolist())))
        for row, forward in enumerate(np.exp(curve.log_forwards(times)).tolist()):
            shares = self._shares_at_deltas(row) if self.deltas else np.array(_of_row(self.forward_moneyness, row))
            strikes.append(tuple((forward * shares).tolist()))
        quotes = self.with_derived(strikes=tuple(strikes))
        for smile in quotes.smiles if self.deltas else ():
            if np.any(np.diff(np.array(_of_row(self.deltas, smile.row))[smile.columns]) > 0):
                detail = "At these volatilities a higher delta has a higher strike. Check that they are decimals."
                raise refuse(f"/values/{smile.row}", detail)
        return quotes

    def _shares_at_deltas(self, row: int) -> Vector:
        """Return strike over forward at each delta of a row.

        A call's delta is N(d₁), where d₁ = ln(forward / strike) / deviation + deviation / 2.
        """
        deviations = np.nan_to_num(np.array(self.values[row], float)) * max(self.times[row], 0.0) ** 0.5
        deviations = np.minimum(deviations, 2 * _WIDEST_DEVIATION)  # A wider one is refused, and must not overflow.
        return np.asarray(np.exp(deviations * (deviations / 2 - special.ndtri(_of_row(self.deltas, row)))))

    def with_values(self, values: tuple[tuple[float | None, ...], ...]) -> Self:
        """Return the quotes with new volatilities. A quote by delta keeps that delta, and so its strike moves too."""
        quotes = self.with_fields(values=values)
        if self.deltas is None:
            return quotes
        rows = range(len(values))
        strikes = (self.strikes_of(row) * (quotes._shares_at_deltas(row) / self._shares_at_deltas(row)) for row in rows)
        return quotes.with_fields(strikes=tuple(tuple(row_strikes.tolist()) for row_strikes in strikes))

    def of_rows(self, rows: Sequence[int]) -> Self:
        """Return the quotes of only these expiries, given at their strikes."""
        times, values = (tuple(by_row[row] for row in rows) for by_row in (self.times, self.values))
        return self.with_fields(times=times, strikes=tuple(map(self.strikes_of, rows)), deltas=None, values=values)

    @property
    def expired(self) -> int:
        """How many rows expire today or before. They keep their places, so that pointers are those of the request."""
        return bisect_left(self.times, NO_TIME)

    @property
    def sent_levels(self) -> tuple[str, Any]:
        """The name of the field that said where the quotes lie, and its last list."""
        name = next(name for name in reversed(_AXES) if getattr(self, name) is not None)
        return name, _of_row(getattr(self, name), -1)

    def strikes_of(self, row: int) -> Any:
        return _of_row(self.strikes, row)

    def listing_of(self, row: int) -> QuoteListing | None:
        """Return what a chain said of this row's quotes, or None if they do not come from a chain."""
        return None

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The reasons why the chain that these quotes should have come from cannot be used. A usable chain has none."""
        return ()

    def pointer_to(self, row: int | None = None) -> str:
        """Return the pointer to where one expiry's quotes were sent, or without a `row` to all the quotes."""
        name, place = ("options", listing.rows[0]) if (listing := self.listing_of(row or 0)) else ("values", row)
        return f"/{name}" if row is None else f"/{name}/{place}"

    @cached_property
    def smiles(self) -> tuple[Smile, ...]:
        """The smiles of the expiries that have a positive quote. With no smile at all, the spot has no volatility."""
        smiles = []
        for row, (time, values) in enumerate(zip(self.times, self.values, strict=True)):
            volatilities, strikes = np.array(values, float), np.array(self.strikes_of(row))
            if time >= NO_TIME and (columns := np.flatnonzero(volatilities > 0)).size:
                columns = columns[np.argsort(strikes[columns])]
                smiles.append(Smile(row, time, columns, strikes[columns], volatilities[columns], self.listing_of(row)))
        return tuple(smiles)

    def smiles_until(self, horizon: float) -> tuple[Smile, ...]:
        """Return the smiles whose fit a path reads before the horizon."""
        return self.smiles[: 1 + bisect_left(self.smiles, horizon, key=lambda smile: smile.time)]

    def shifted(self, shift: VolatilityShift, spot: float) -> Self:
        """Return the quotes moved by a shift. A 0 among positive quotes is a hole, and stays one."""
        is_still = not self.smiles

        def moved(value: float | None, amount: float) -> float | None:
            if value is None or not (value or is_still):
                return value
            return max(value + amount, 0.0 if is_still else _LEAST_SHIFTED)

        amounts = (shift_at(shift, time, np.array(self.strikes_of(row)) / spot) for row, time in enumerate(self.times))
        pairs = zip(self.values, amounts, strict=True)
        return self.with_values(tuple(tuple(map(moved, row, by_strike.tolist())) for row, by_strike in pairs))

    def scaled(self, factor: float) -> Self:
        """Return the quotes for a spot that is so many times as high, with the same smile by moneyness."""
        return self.with_fields(strikes=scaled_levels(self.strikes, factor))

    def rolled(self, years: float) -> Self:
        """Return the quotes as they are so many years later.

        Quotes that expire in between are dropped. If all do, the last smile stays as it is.
        """
        last = self.smiles[-1].row if self.smiles else len(self.times) - 1
        times = [moved_back(time, years) for time in self.times]
        first = min(bisect_left(times, NO_TIME), last)
        times = times if times[last] >= NO_TIME else list(self.times)
        return self.with_fields(times=tuple(times)).of_rows(range(first, len(times)))

    def notices(self) -> Iterator[Notice]:
        if self.smiles and (zeros := sum(row.count(0.0) for row in self.values)):
            yield Notice("zero_quotes", f"{zeros} quote(s) of 0 are taken as missing. Write null for no quote.")

    def horizon_notices(self, horizon: float) -> Iterator[Notice]:
        if self.smiles and curves.is_well_past(horizon, last := self.smiles[-1].time):
            finding = f"The quotes end at {last:g} years, and the volatility from there to {horizon:g} is a guess."
            yield Notice("past_the_quotes", f"{finding} The error does not allow for that. Add a later expiry.")


@dataclass(frozen=True, eq=False)
class QuotedMarket(ForwardCurve):
    """All that a fit depends on."""

    quotes: Quotes

    @cached_property
    def key(self) -> str:
        """A hash that is the same for markets with the same numbers, so that each is fitted once."""
        quotes = self.quotes
        listings = [listing.key for listing in map(quotes.listing_of, range(len(quotes.times))) if listing]
        numbers = self.spot, self.rate, self.dividend_yield, self.dividends, quotes.times, quotes.strikes, quotes.values
        return hashlib.sha256(repr((numbers, listings, quotes.faults)).encode()).hexdigest()

    def moneyness(self, smile: Smile) -> Vector:
        return np.asarray(np.log(smile.strikes) - self.log_forwards(np.array([smile.time])))

    @property
    def distances(self) -> Vector:
        """The distance of every quote from its forward, in deviations at that quote's volatility."""
        return np.concatenate([[], *(abs(self.moneyness(smile)) / smile.deviations for smile in self.quotes.smiles)])

    def check(self) -> None:
        """Refuse quotes that cannot be fitted. An error's pointer is into the quotes."""
        if self.quotes.faults:
            raise RequestError(*self.quotes.faults)
        _check_forwards(self, {smile.row: smile.time for smile in self.quotes.smiles})
        for smile in self.quotes.smiles:
            if (least := smile.volatilities.min()) * smile.time**0.5 > _WIDEST_DEVIATION:
                detail = f"A volatility of {100 * least:g}% over {smile.time:g} years is too wide to fit."
                mend = "Check its price." if smile.listing else f"If you meant {least:g}%, send {least / 100:g}."
                raise refuse(self.quotes.pointer_to(smile.row), f"{detail} {mend}")
