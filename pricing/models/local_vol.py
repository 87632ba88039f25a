"""dS = (r - q) S dt + σ(t, S) S dW."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, Literal, Self

import numpy as np

from pricing.arrays import Matrix, RealCube, Vector, aligned_empty
from pricing.errors import Notice, RequestError
from pricing.market import curves
from pricing.market.chain.reading import read_chain
from pricing.market.chain.schema import Chain
from pricing.market.expiry_model import KNOT_SPACING
from pricing.market.local_fit import Fit, continued, fit_to, has_continuation
from pricing.market.quotes import QuotedMarket
from pricing.market.surfaces import Cev, FittedGrid, ImpliedGrid, LocalGrid, LocalSpline, Surface
from pricing.market.volatility_shift import ShapedShift, VolatilityShift
from pricing.market.volatility_table import VolatilityTable
from pricing.models import cev
from pricing.models.base import Asset, AssetModel, Traits
from pricing.models.local_steps import WILD, cev_steps, step_variances, table_steps
from pricing.models.shift import Shift, Sticky
from pricing.models.step_tables import StepTables
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping, unknown_variances
from pricing.paths import FreeNoise


class LocalVolAsset(Asset):
    """A `local_vol` model without a rate."""

    type: Literal["local_vol"]
    """The kind of model."""
    surface: Surface
    """The local volatility, or the quotes to fit it to."""


class LocalVol(LocalVolAsset, AssetModel):
    """A volatility that depends on time and on the spot."""

    @property
    def traits(self) -> Traits:
        return Traits(
            # Milstein's step is of second order on a smooth table, but a kink or the table's end leaves a first.
            orders={"milstein": 1.0, "euler": 1.0},
            adjoint="cev" if isinstance(self.surface, Cev) else "table",
            step_nanoseconds=6.0,
            takes_single_normals=not isinstance(self.surface, Cev),
            is_scale_free=False,
            has_skew=True,
            has_random_drift=self.has_drag,
            rough_greeks=frozenset(["delta", "gamma", "vega", "rho", "theta"]),
        )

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
        has_dividends = any(paid.time > 0 for paid in self.dividends)
        has_forwards = self.is_future or self.forwards or has_dividends or "dividend_yield" in self.model_fields_set
        quotes = read_chain(chain, self.forward_curve, self.own_rate, implies_forwards=not has_forwards)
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
        """Its own, or that of the market before it was moved."""
        return self.surface.fit if isinstance(self.surface, FittedGrid) else None

    @cached_property
    def fit(self) -> Fit:
        return self.held_fit if self.held_fit and self.holds_its_fit else fit_to(self.market, self.held_fit)

    def holding(self, fit: Fit) -> Self:
        fields: dict[str, Any] = self.surface.fields() | {"fit": fit}
        return self.with_fields(surface=FittedGrid.model_construct(**fields))

    def shifted(self, shift: Shift) -> Self:
        """Quotes that have moved against their forwards are fitted again, starting from this fit."""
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
        """A spot that moves under a fit that is held passes its knots, and gamma follows each wiggle between them."""
        if isinstance(self.surface, LocalSpline) and sticky != "moneyness":
            return float(np.diff(np.log(self.surface.spots[0])).min())
        is_held = self.is_on_quotes and sticky == "local_vol" and self.fit.rows
        return KNOT_SPACING * self.fit.rows[0].unit if is_held else math.inf

    def coarsest_steps(self, horizon: float) -> float:
        return 4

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
        """Times, and the total variance by each."""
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

    def volatility_at(self, time: float, logs: Vector, states: Vector | None) -> Vector:
        return self.table.at(time, logs)

    def own_notices(self, horizon: float) -> Iterator[Notice]:
        if isinstance(self.surface, ImpliedGrid):
            yield from (*self.surface.notices(), *self.surface.horizon_notices(horizon), *self.fit.notices())

    def step_variance(self, start: float, end: float, logs: Vector) -> Vector:
        return self.table.at(0.5 * (start + end), logs) ** 2 * (end - start)

    def diffusion(self, stepping: Stepping) -> Diffusion:
        grid, wants, is_milstein = stepping.grid, stepping.wants, stepping.scheme == "milstein"
        barriers = np.zeros((grid.steps, 0)) if wants.barriers is None else wants.barriers.T.copy()
        tables, all_carry = StepTables(self.table, grid.times, is_milstein), stepping.carry.ravel()
        lookup, table = tables.lookup, tables.values
        by_step = grid.lengths, all_carry, stepping.drops.ravel()
        in_tables = (tables.numbers, lookup.shares, lookup.origins - tables.drifts(all_carry), lookup.spacings)
        cev_table = cev.step_table(self.surface.beta) if isinstance(self.surface, Cev) else cev.NO_STEPS

        def diffuse(normals: RealCube, _extras: Matrix, start: Start, steps: slice) -> Diffused:
            length, _, count = normals.shape
            lengths, carry, drops = (values[steps] for values in by_step)
            logs = aligned_empty((length + 1, count))
            logs[0], readings = start.logs, np.empty((length if wants.bridges else int(wants.free_noise), 2, count))
            given = logs, readings, normals, lengths, carry, drops
            first_euler = length - int(wants.free_noise) if is_milstein else 0
            if table.size:
                pairs = tables.single_pairs if normals.dtype == np.float32 else tables.pairs
                numbers, shares, origins, spacings = (values[steps] for values in in_tables)
                table_steps(*given, numbers, shares, origins, spacings, pairs, first_euler)
            else:
                cev_steps(*given, self.table.origins[0], self.table.spacings[0], cev_table, first_euler)
            if not readings.size:
                return Diffused(logs[:, None], unknown_variances(length, 1))
            variances, skews = np.empty((len(readings), count)), np.empty((length, count) if wants.skews else (0, 0))
            surface: Any = *(values[steps] for values in lookup), table, cev_table.size > 0
            step_variances(variances, skews, logs, readings, lengths, drops, barriers[steps], *surface)
            free = None
            if wants.free_noise and not wants.skews and wants.barriers is None:
                last = np.sqrt(variances[-1:, None])
                free = FreeNoise(last * (last < WILD), normals[-1:])
            known = variances[:, None] if wants.bridges else unknown_variances(length, 1)
            return Diffused(logs[:, None], known, free, None, skews if wants.skews else None)

        return diffuse


# Enough for a surface and the shifts of its vega.
@lru_cache(maxsize=24)
def _table_of(surface: Cev | LocalGrid | LocalSpline) -> VolatilityTable:
    if isinstance(surface, Cev):
        return VolatilityTable.of_cev(surface)
    return VolatilityTable.of_grid(surface) if isinstance(surface, LocalGrid) else VolatilityTable.of_spline(surface)
