"""What the models on a surface have in common: its quotes and their fit, its moves, and the leverage on top of it."""

import hashlib
import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, InstanceOf
from pydantic.json_schema import SkipJsonSchema

from pricing.arrays import Vector
from pricing.errors import Notice, RequestError
from pricing.market import curves
from pricing.market.chain.reading import read_chain
from pricing.market.chain.schema import Chain
from pricing.market.dates import ROUNDED_TIME
from pricing.market.expiry_model import KNOT_SPACING
from pricing.market.leverage.fit import Leverage, leverage_for
from pricing.market.leverage.solver import Dynamics
from pricing.market.local_fit import Fit, continued, fit_to, has_continuation
from pricing.market.quotes import QuotedMarket
from pricing.market.surfaces import Cev, FittedGrid, ImpliedGrid, LocalGrid, LocalSpline, Surface
from pricing.market.variance_process import VarianceProcess
from pricing.market.volatility_shift import ShapedShift, VolatilityShift
from pricing.market.volatility_table import VolatilityTable
from pricing.models.base import Asset, AssetModel
from pricing.models.shift import Shift, Sticky

ROUGH_GREEKS = frozenset(["delta", "gamma", "vega", "rho", "theta"])
"""The `Traits.rough_greeks` of a surface. A path that moves over a kink in it takes another course from there."""


class OnSurface(Asset):
    surface: Surface
    """The local volatility, or the quotes to fit it to."""
    leverage: Annotated[SkipJsonSchema[InstanceOf[Leverage] | None], Field(exclude=True)] = None
    """The leverage of this asset, or of the market before it was moved. It is fitted, and never sent."""


class SurfaceModel(OnSurface, AssetModel):
    @property
    def levered_process(self) -> VarianceProcess | None:
        """The variance that the leverage multiplies, if that is random."""
        return None

    @property
    def lacks_parameters(self) -> bool:
        """Whether the parameters of `levered_process` are still to be fitted to the quotes."""
        return False

    def completed(self) -> Self:
        asset = super().completed()
        sent: object = self.surface
        try:
            if isinstance(sent, Chain):
                return asset._on_chain(sent)
            if isinstance(sent, ImpliedGrid) and sent.strikes is None:
                return asset.with_derived(surface=sent.at_strikes(asset.forward_curve))
        except RequestError as error:
            raise error.under("/surface") from None
        return asset

    def _on_chain(self, chain: Chain) -> Self:
        """The asset with the chain read into quotes.

        Unless its forwards are known otherwise, the chain implies them.
        """
        has_dividends = any(paid.time > 0 for paid in self.dividends)
        has_forwards = self.is_future or self.forwards or has_dividends or "dividend_yield" in self.model_fields_set
        quotes = read_chain(chain, self.forward_curve, self.quoted_currency_rate, implies_forwards=not has_forwards)
        forwards = quotes.report.forwards if quotes.report else None
        implied = {"forwards": forwards, "dividend_yield": self.forward_curve.yield_for(forwards)} if forwards else {}
        return self.with_derived(surface=quotes, **implied)

    @property
    def is_on_quotes(self) -> bool:
        return isinstance(self.surface, ImpliedGrid)

    @cached_property
    def market(self) -> QuotedMarket:
        assert isinstance(self.surface, ImpliedGrid)
        spot = self.surface.quoted_at if isinstance(self.surface, FittedGrid) else None
        return QuotedMarket(spot or self.spot, self.growth_rate, self.dividend_yield, self.dividends, self.surface)

    @property
    def holds_its_fit(self) -> bool:
        return isinstance(self.surface, FittedGrid) and self.surface.fit.key == self.market.key

    @property
    def held_fit(self) -> Fit | None:
        """The fit that the surface carries: this market's, or that of the market before it was moved."""
        return self.surface.fit if isinstance(self.surface, FittedGrid) else None

    @cached_property
    def fit(self) -> Fit:
        return self.held_fit if self.held_fit and self.holds_its_fit else fit_to(self.market, self.held_fit)

    def holding(self, fit: Fit) -> Self:
        fields: dict[str, Any] = self.surface.fields() | {"fit": fit}
        return self.with_derived(surface=FittedGrid.model_construct(**fields))

    def shifted(self, shift: Shift) -> Self:
        """The asset after the shift. Quotes that have moved against their forwards are fitted again, from this fit."""
        if self.is_on_quotes and not self.holds_its_fit:
            return self.holding(self.fit).shifted(shift)
        moved = super().shifted(shift)
        if moved.spot != self.spot and shift.sticky == "moneyness":
            return moved.with_fields(surface=moved.surface.scaled(moved.spot / self.spot))
        if moved.spot != self.spot and shift.sticky == "local_vol" and self.is_on_quotes:
            return moved.with_fields(surface=moved.surface.with_fields(quoted_at=self.market.spot))
        return moved

    @cached_property
    def table(self) -> VolatilityTable:
        return VolatilityTable.of_fit(self.fit) if isinstance(self.surface, ImpliedGrid) else _table_of(self.surface)

    def finest_spot_move(self, sticky: Sticky) -> float:
        """The spacing of any knots that stay put as the spot passes them.

        Gamma follows each wiggle between the knots.
        """
        if isinstance(self.surface, LocalSpline) and sticky != "moneyness":
            return float(np.diff(np.log(self.surface.spots[0])).min())
        is_held = self.is_on_quotes and sticky == "local_vol" and self.fit.rows
        return KNOT_SPACING * self.fit.rows[0].unit if is_held else math.inf

    def volatility_knots(self) -> tuple[float, ...]:
        if isinstance(self.surface, ImpliedGrid):
            expiries = tuple(smile.time for smile in self.surface.smiles)
            return expiries if has_continuation(expiries) else expiries[:-1]
        return () if isinstance(self.surface, Cev) else self.surface.times

    def shifted_volatility(self, shift: VolatilityShift) -> dict[str, Any]:
        return {"surface": self.surface.shifted(shift, self.spot)}

    def rolled_volatility(self, years: float) -> dict[str, Any]:
        return {"surface": self.surface.rolled(years)}

    def follows(self, shift: ShapedShift) -> bool:
        return not isinstance(self.surface, Cev) or super().follows(shift)

    def volatility_inputs(self) -> tuple[float, ...]:
        if isinstance(self.surface, Cev):
            return (self.surface.sigma * self.spot ** (self.surface.beta - 1),)
        if isinstance(self.surface, ImpliedGrid):
            return tuple(value for smile in self.surface.smiles for value in smile.volatilities.tolist()) or (0.0,)
        return tuple(value for row in self.surface.values for value in row)

    @cached_property
    def _variance_at_spot(self) -> tuple[Vector, Vector]:
        """Times, and the total variance at today's spot up to each."""
        surface, floor = self.surface, (0.01 * max(self.volatility_inputs())) ** 2
        if isinstance(surface, Cev) or not floor:
            return np.arange(2.0), np.array([0.0, self.volatility_inputs()[0] ** 2])
        if isinstance(surface, ImpliedGrid):
            times = np.array([0.0, *(smile.time for smile in surface.smiles)])
            deviations = [np.interp(self.spot, smile.strikes, smile.deviations) for smile in surface.smiles]
            times, totals = continued(times, np.maximum.accumulate(np.square([0.0, *deviations])))
        elif isinstance(surface, LocalSpline):
            times = np.array([0.0, *surface.times])
            at_spot = [np.interp(self.spot, *row) for row in zip(surface.spots, surface.values, strict=True)]
            totals = np.cumsum([0.0, *np.diff(times) * np.square(at_spot)])
        else:
            times = np.unique([0.0, *np.maximum(surface.times, 0.0), max(surface.times[-1], 0.0) + 1])
            ends = np.interp(times, surface.times, [np.interp(self.spot, surface.spots, row) for row in surface.values])
            totals = np.cumsum([0.0, *np.diff(times) * (ends[:-1] ** 2 + ends[:-1] * ends[1:] + ends[1:] ** 2) / 3])
        return times, totals + floor * times

    def variance(self, times: Vector) -> Vector:
        return curves.piecewise_linear(*self._variance_at_spot, times)

    def specific_notices(self, horizon: float) -> Iterator[Notice]:
        if isinstance(self.surface, ImpliedGrid):
            yield from (*self.surface.notices(), *self.surface.horizon_notices(horizon), *self.fit.notices())
            yield from self.future_notices()
        if self.needs_leverage:
            yield from self.leverage_until(horizon).notices(horizon)

    @property
    def needs_leverage(self) -> bool:
        """Whether paths read a leverage: under a random variance, or to meet quotes under random rates.

        Under random rates, a local volatility that was sent is used as it is.
        """
        return self.levered_process is not None or (self.is_on_quotes and self.earns_random_rate)

    @cached_property
    def leverage_key(self) -> str:
        """A digest that is the same for markets that have the same leverage. Working it out needs no fit."""
        surface = self.market.key if self.is_on_quotes else self.surface
        rates = self.earns_random_rate and self.rate_model
        numbers = surface, self.spot, self.growth_rate, self.dividend_yield, self.dividends, self.levered_process, rates
        return hashlib.sha256(repr(numbers).encode()).hexdigest()

    @property
    def dynamics(self) -> Dynamics:
        """The dynamics in the asset's currency, in which its options are quoted. They have no quanto drift."""
        paid = {time: float(amounts[0]) for time, amounts in self.cash_dividends(math.inf).items()}
        breaks = (*self.volatility_knots(), *paid, *self.last_minutes)
        rates = self.random_rates if self.earns_random_rate else None
        market = self.spot, self.table, breaks, self.forward_curve.log_growth, self.variance, paid
        return Dynamics(self.leverage_key, *market, self.levered_process, rates, self.is_on_quotes)

    @property
    def is_ready_to_lever(self) -> bool:
        return not self.lacks_parameters and (self.holds_its_fit or not self.is_on_quotes)

    def lacks_leverage(self, horizon: float = 0.0) -> bool:
        held = self.leverage
        return self.needs_leverage and (
            held is None or held.key != self.leverage_key or held.end < horizon - ROUNDED_TIME
        )

    def leverage_until(self, horizon: float) -> Leverage:
        return (
            leverage_for(self.dynamics, horizon)
            if self.leverage is None or self.lacks_leverage(horizon)
            else self.leverage
        )

    def table_until(self, horizon: float) -> VolatilityTable:
        """The table that the asset's paths read up to the horizon: its leverage, or else its local volatility."""
        return self.leverage_until(horizon).table if self.needs_leverage else self.table


# Enough for a surface and the shifts of its vega.
@lru_cache(maxsize=24)
def _table_of(surface: Cev | LocalGrid | LocalSpline) -> VolatilityTable:
    if isinstance(surface, Cev):
        return VolatilityTable.of_cev(surface)
    return VolatilityTable.of_grid(surface) if isinstance(surface, LocalGrid) else VolatilityTable.of_spline(surface)
