"""The ways to give a local volatility."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, GetPydanticSchema, InstanceOf, model_validator

from pricing.arrays import Vector
from pricing.errors import Fault, Notice, refuse
from pricing.market.chain.options import Reason
from pricing.market.chain.schema import Chain
from pricing.market.dates import moved_back
from pricing.market.expiry_model import KNOTS
from pricing.market.forwards import Forwards
from pricing.market.local_fit import Fit
from pricing.market.quotes import Expiries, Levels, QuoteListing, Quotes, scaled_levels
from pricing.market.volatility_shift import VolatilityShift, at_the_money, shift_at
from pricing.schema import (
    AnyCaseTag,
    ByType,
    Frozen,
    NonNegative,
    Numeric,
    Volatility,
    require_increasing,
    require_length,
)

# A spline of logs cannot reach 0.
_LEAST_VOLATILITY = 1e-6


class Cev(Frozen):
    """Constant elasticity of variance: σ(S) = sigma × S^(beta - 1), absorbed at 0."""

    type: Literal["cev"]
    """The kind of surface."""
    sigma: NonNegative
    """The local volatility at a spot of 1, a year."""
    beta: Annotated[float, Field(ge=-5, le=1), Numeric]
    """The elasticity; 1 is Black-Scholes. Above 1 the spot is no martingale, so that is refused."""

    def shifted(self, shift: VolatilityShift, spot: float) -> Self:
        return self.with_fields(sigma=max(self.sigma + at_the_money(shift) * spot ** (1 - self.beta), 0.0))

    def scaled(self, factor: float) -> Self:
        return self.with_fields(sigma=self.sigma * factor ** (1 - self.beta))

    def rolled(self, years: float) -> Self:
        return self


class LocalGrid(Frozen):
    """Local volatilities, linear in time and spot between the points and flat beyond."""

    type: Literal["grid"]
    """The kind of surface."""
    times: Expiries
    """The times of the grid's rows: increasing years from now, or dates."""
    spots: Levels
    """Increasing levels of the spot."""
    values: tuple[tuple[Volatility, ...], ...]
    """Volatilities [time][spot]: a year, as decimals."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        require_increasing(self.times, "/times")
        require_increasing(self.spots, "/spots")
        require_length(self.values, len(self.times), "/values", "time")
        for index, row in enumerate(self.values):
            require_length(row, len(self.spots), f"/values/{index}", "spot")
        return self

    def shifted(self, shift: VolatilityShift, spot: float) -> Self:
        rows = zip(self.times, self.values, strict=True)
        moved = (_shifted(values, shift_at(shift, time, np.array(self.spots) / spot), 0.0) for time, values in rows)
        return self.with_fields(values=tuple(moved))

    def scaled(self, factor: float) -> Self:
        return self.with_fields(spots=scaled_levels(self.spots, factor))

    def rolled(self, years: float) -> Self:
        return self.with_fields(times=tuple(moved_back(time, years) for time in self.times))


class LocalSpline(Frozen):
    """Local volatilities as a fit gives them. In each period ln σ is a cubic spline in ln S, flat beyond its knots."""

    type: Literal["spline"]
    """The kind of surface."""
    times: Expiries
    """Where each period ends: increasing years from now, or dates. The last one's spline goes on after it."""
    spots: tuple[Annotated[Levels, Field(min_length=2)], ...]
    """Increasing knots [time][knot], as they lie at the period's end."""
    values: tuple[tuple[Annotated[Volatility, Field(gt=0)], ...], ...]
    """Volatilities [time][knot]: a year, as decimals."""
    growth_rates: tuple[Annotated[float, Field(ge=-1e4, le=1e4), Numeric], ...] | None = None
    """The rate at which each period's knots grow, continuously compounded. By default the knots stand still."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.times[0] <= 0:
            raise refuse("/times/0", "A period must end after today. Drop this row.")
        require_increasing(self.times, "/times")
        for name in ("spots", "values", "growth_rates"):
            if (rows := getattr(self, name)) is not None:
                require_length(rows, len(self.times), f"/{name}", "time")
        for index, (spots, values) in enumerate(zip(self.spots, self.values, strict=True)):
            require_increasing(np.log(spots), f"/spots/{index}")
            require_length(values, len(spots), f"/values/{index}", "spot")
        return self

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls.model_construct(
            type="spline",
            times=tuple(row.time for row in fit.periods),
            spots=tuple(tuple(np.exp(row.log_forward + row.unit * KNOTS).tolist()) for row in fit.periods),
            values=tuple(tuple(np.exp(row.logs).tolist()) for row in fit.periods),
            growth_rates=tuple(row.growth_rate for row in fit.periods),
        )

    def shifted(self, shift: VolatilityShift, spot: float) -> Self:
        moved = (
            _shifted(values, shift_at(shift, time, np.array(knots) / spot), _LEAST_VOLATILITY)
            for time, knots, values in zip(self.times, self.spots, self.values, strict=True)
        )
        return self.with_fields(values=tuple(moved))

    def scaled(self, factor: float) -> Self:
        return self.with_fields(spots=scaled_levels(self.spots, factor))

    def rolled(self, years: float) -> Self:
        """Return the surface so many years later. Periods that end in between are dropped, but the last one goes on."""
        times = tuple(moved_back(time, years) for time in self.times)
        first = min(bisect_right(times, 0.0), len(times) - 1)
        rates = self.growth_rates and self.growth_rates[first:]
        return self.with_fields(
            times=times[first:], spots=self.spots[first:], values=self.values[first:], growth_rates=rates
        )._ending_after_today()

    def _ending_after_today(self) -> Self:
        """Return the surface as it is or, if its one period has ended, with that period carried on for a year."""
        if (end := self.times[-1]) > 0:
            return self
        growth = math.exp((self.growth_rates or (0.0,))[-1] * (1 - end))
        return self.with_fields(times=(1.0,), spots=scaled_levels(self.spots, growth))


def _shifted(values: tuple[float, ...], amounts: Vector, floor: float) -> tuple[float, ...]:
    return tuple(np.maximum(amounts + values, floor).tolist())


class ImpliedGrid(Quotes):
    """Quoted Black volatilities, to which a local volatility is fitted."""

    type: Literal["implied"]
    """The kind of surface."""


class ChainReport(NamedTuple):
    """How a chain was read."""

    dropped: tuple[tuple[Reason, int], ...]
    forwards: Forwards | None
    """The forwards that put-call parity gave, if they are used."""
    notices: tuple[Notice, ...]
    faults: tuple[Fault, ...] = ()


class ListedGrid(ImpliedGrid):
    """Quotes that may have come from a chain, and then keep the chain's spreads and its report."""

    listings: tuple[InstanceOf[QuoteListing], ...] = ()
    report: InstanceOf[ChainReport] | None = None

    def listing_of(self, row: int) -> QuoteListing | None:
        return self.listings[row] if self.listings else None

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.report.faults if self.report else ()

    def of_rows(self, rows: Sequence[int]) -> Self:
        return super().of_rows(rows).with_fields(listings=tuple(self.listings[row] for row in rows if self.listings))

    def share_inside_spreads(self, errors: Vector) -> float | None:
        """Return the share of the quotes with a spread whose error lies inside it, or None if no quote has a spread.

        `errors` has an entry for every quote.
        """
        below, above = np.hstack([listing.bid_ask_gaps for listing in self.listings])
        has_spread = np.concatenate([listing.has_spread for listing in self.listings])
        return float(np.mean(((-below <= errors) & (errors <= above))[has_spread])) if has_spread.any() else None

    def notices(self) -> Iterator[Notice]:
        yield from super().notices()
        yield from self.report.notices if self.report else ()


class FittedGrid(ListedGrid):
    """Quotes with their fit, or with the fit of the market that these quotes or their forwards were moved from."""

    fit: InstanceOf[Fit]
    quoted_at: float | None = None
    """The spot at which the quotes were made, if the spot has moved since and the local volatility is held."""


_SentSurface = Annotated[Cev | LocalGrid | LocalSpline | ImpliedGrid | Chain, ByType, AnyCaseTag]
Surface = Annotated[
    Cev | LocalGrid | LocalSpline | ImpliedGrid, GetPydanticSchema(lambda _, handler: handler(_SentSurface))
]
"""A request may also have a chain, which becomes an implied grid as its model is `completed`."""
