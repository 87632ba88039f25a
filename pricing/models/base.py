"""A model is a market of correlated assets. Each asset is itself a model, with a kernel that steps it."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice, RequestError, refuse
from pricing.limits import MAX_STEPS
from pricing.market import curves
from pricing.market.carry import Carry
from pricing.market.curves import Curve, RateCurve
from pricing.market.dates import ROUNDED_TIME, moved_back, rolled_time
from pricing.market.dividends import LAST_MINUTE, Dividend, log_share_kept, proportional_times
from pricing.market.fixings import Fixings
from pricing.market.forwards import ForwardCurve, Forwards, implied_yield_notices
from pricing.market.hull_white import HullWhite
from pricing.market.volatility_shift import ShapedShift, VolatilityShift
from pricing.models.inputs import Place, moved
from pricing.models.jumps import JumpSource
from pricing.models.quanto import Quanto
from pricing.models.shift import Shift, Sticky
from pricing.models.stepping import Diffusion, Scheme, Start, Stepping
from pricing.schema import Frozen, Positive, require_length

Adjoint = Literal["scale_free", "cev", "table", "levered"]
ONE = np.ones((1, 1))
_NO_GROWTH = np.zeros((0, 0))
# A volatility this large was probably meant as a percentage.
_SUSPECT_VOLATILITY = 3


@dataclass(frozen=True)
class Traits:
    """What holds for a model's paths. Estimators choose by these, and never by the model's type."""

    orders: Mapping[Scheme, float | None]
    """Each scheme, the default first, with the least power of the step by which its bias shrinks. None is no bias."""
    step_nanoseconds: float
    """The rough cost of an asset's step, which sizes blocks and weighs one estimator against another."""
    schemes_in_spot: tuple[Scheme, ...] = ()
    """The schemes that step the spot itself, and so keep neither the forward nor normal log-returns."""
    is_lognormal: bool = False
    """Log-spots are jointly normal under the exact scheme, cash dividends aside."""
    is_scale_free: bool = True
    """Returns do not depend on the spot's level. Given the state they are then normal, and reported as free noise."""
    has_skew: bool = False
    """The variance moves with the spot."""
    adjoint: Adjoint | None = None
    """Which of reverse.py's kernels takes its steps backwards. Without one, all its sensitivities are bumped."""
    takes_finer_normals: bool = False
    """Whether the exact kernel follows a finer level from that level's own normals, better than from their sums."""
    takes_single_normals: bool = False
    """Whether the kernel can work out a step's random move in float32, from normals of that type."""
    has_exact_bridges: bool = False
    """Under the exact scheme, the path within a step is a Brownian bridge."""
    variance_can_vanish: bool = False
    """The variance is random and comes close to 0, where no noise is left to smooth a step."""
    has_random_drift: bool = False
    """A quanto drift under a random volatility. The forward is then unknown, and `log_growth` leaves that part out."""
    has_random_rates: bool = False
    """The short rate is random.

    Discounts then differ from path to path, and `log_growth` follows only today's curve.
    """
    reports_free_noise: bool = True
    """Whether the kernel reports `FreeNoise`.

    Without it no factor can be integrated out, and there is no likelihood.
    """
    extra_normals: int = 0
    """How many normals a path takes besides its Brownian increments and the normals of its jumps."""
    first_grid_factor: int = 1
    """Levels start on this many times the `coarsest_steps`, where the first corrections would be too noisy to pay."""
    rough_greeks: frozenset[str] = frozenset()
    """Greeks whose input can make a path jump, its random numbers held. They have no pathwise estimate."""

    @property
    def schemes(self) -> tuple[Scheme, ...]:
        return tuple(self.orders)

    @property
    def knows_forwards(self) -> bool:
        """Whether `log_growth` gives the mean of the spot on the paths."""
        return not (self.has_random_drift or self.has_random_rates)

    def with_random_rates(self) -> "Traits":
        """The traits under a random rate, whose move within a step leaves a first-order bias and nothing lognormal."""
        unavailable = ("is_lognormal", "takes_finer_normals", "has_exact_bridges", "reports_free_noise")
        without: dict[str, Any] = dict.fromkeys(unavailable, False)
        return replace(self, orders=dict.fromkeys(self.orders, 1.0), has_random_rates=True, **without)

    def scheme_for(self, scheme: Scheme) -> Scheme:
        """The scheme to use. An asset of a basket that lacks the requested `scheme` takes its default."""
        return scheme if scheme in self.orders else self.schemes[0]

    @property
    def is_exact(self) -> bool:
        """Whether the default scheme has no bias."""
        return self.orders[self.schemes[0]] is None


Name = Annotated[str, Field(min_length=1, max_length=200)]


def expired_notices(fields: Mapping[str, Any]) -> Iterator[Notice]:
    """A notice for each of the `fields` that is a curve or a set of quotes with expired times."""
    for name, value in fields.items():
        if count := getattr(value, "expired", 0):
            yield Notice("expired_points", f"{count} of the `times` of `{name}` have expired, and are dropped.")


class Asset(Frozen):
    """What every asset has, whatever its dynamics."""

    spot: Positive
    """Today's price."""
    dividend_yield: RateCurve = 0.0
    """Continuously compounded, a year, as a decimal; or a curve."""
    dividends: Annotated[tuple[Dividend, ...], Field(max_length=MAX_STEPS)] = ()
    """The yield: continuously compounded, a year, as a decimal; or a curve."""
    forwards: Forwards | None = None
    """Forward prices, in place of a `dividend_yield`. Moves of the spot and of rates hold the yield that they imply."""
    name: Name | None = None
    """The name by which scripts and results refer to the asset. It must be unique in a model."""
    is_future: bool = False
    """Whether `spot` is a futures price. It then has no drift, and rho leaves it where it is."""
    quanto: Quanto | None = None
    """The quanto terms, if the asset is quoted in another currency and paid one for one."""
    fixings: Fixings | None = None
    """The asset's past closes, for every trade on it."""

    @model_validator(mode="after")
    def _check_drift(self) -> Self:
        has_yield = any(curves.values(self.dividend_yield))
        if self.is_future and (has_yield or self.dividends or self.forwards):
            name = "dividends" if self.dividends else "forwards" if self.forwards else "dividend_yield"
            raise refuse(f"/{name}", "A futures price has its dividends in it already. Drop this, or `is_future`.")
        if self.forwards and has_yield:
            raise refuse("/dividend_yield", "The `forwards` imply the yield. Drop one of the two.")
        if self.quanto and self.quanto.rate is None and not (self.is_future or self.quanto.fx):
            raise refuse("/quanto/rate", "This field is required, unless the asset is a future.")
        return self


class Model(Frozen):
    """Risk-neutral dynamics. Arrays have an axis for the assets, even if there is one."""

    rate: RateCurve
    """The risk-free rate: continuously compounded, a year, as a decimal; or a curve."""
    rate_model: HullWhite | None = None
    """A model that makes the short rate random, and is fitted to `rate`."""

    @model_validator(mode="after")
    def _check_rate_correlations(self) -> Self:
        if self.rate_model and isinstance(listed := self.rate_model.correlation, tuple):
            require_length(listed, len(self.fields().get("assets", [self])), "/rate_model/correlation", "asset")
        return self

    @property
    def random_rates(self) -> HullWhite | None:
        return self.rate_model if self.rate_model and self.rate_model.volatility else None

    @abstractmethod
    def completed(self) -> Self:
        """The model with what its quotes imply, such as a yield or strikes. Call it once, as a request is read."""

    @property
    @abstractmethod
    def asset_models(self) -> tuple["AssetModel", ...]: ...

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @property
    @abstractmethod
    def loadings(self) -> Matrix:
        """[asset, factor]: each spot's Brownian motion in terms of independent ones.

        A random rate adds a last factor.
        """

    @cached_property
    def rate_loadings(self) -> Vector:
        """[factor]: the random rate's Brownian motion in terms of the factors of `loadings`.

        The rate's correlations are scaled down if the correlations among the spots do not allow them.
        """
        along_spots = self._rate_along_spots / max(np.linalg.norm(self._rate_along_spots), 1.0)
        return np.append(along_spots[:-1], math.sqrt(max(1 - along_spots @ along_spots, 0.0)))

    @cached_property
    def _rate_along_spots(self) -> Vector:
        assert self.rate_model is not None
        correlations = [self.rate_model.correlation_with(place) for place in range(self.spots.size)]
        return np.asarray(np.linalg.lstsq(self.loadings, correlations)[0])

    @property
    def meets_rate_correlations(self) -> bool:
        if (rates := self.random_rates) is None:
            return True
        correlations = [rates.correlation_with(place) for place in range(self.spots.size)]
        return np.allclose(self.loadings @ self.rate_loadings, correlations, rtol=0, atol=1e-6)

    @abstractmethod
    def with_assets(self, assets: tuple["AssetModel", ...]) -> "Model":
        """The model with these assets, which must be of the same kinds as its present ones and share one rate."""

    @abstractmethod
    def shifted(self, shift: Shift) -> Self: ...

    @property
    def correlation_matrix(self) -> Matrix:
        return ONE

    @property
    def variance_matrix(self) -> Matrix:
        """The `variance_correlation` among the assets that have a random variance."""
        return ONE

    @property
    def variance_loadings(self) -> Matrix:
        """[variance, factor]: the part of each variance's noise that is independent of its asset's spot."""
        return np.eye(self.loadings.shape[1])[1 : self.asset_models[0].driver_loadings.size]

    @property
    def exchange_rates(self) -> dict[int, int]:
        """The places of the assets that are exchange rates, by the places of their quantos."""
        return {}

    @cached_property
    def path_quantos(self) -> dict[int, int]:
        """The entries of `exchange_rates` for the quantos whose drift depends on the exchange rate's path."""
        quantos = ((place, self.asset_models[place].quanto) for place in self.exchange_rates)
        return {place: self.exchange_rates[place] for place, quanto in quantos if quanto and quanto.follows_path}

    def moves_an_exchange_rate(self, shift: Shift) -> bool:
        """Whether the shift moves an exchange rate, and so may move the quantos on that exchange rate too."""
        return any(shift.on_asset(place) for place in self.exchange_rates.values())

    def moved_assets(self, shift: Shift) -> dict[int, "AssetModel"]:
        """The assets that this shift changes, after the change, by their places."""
        moves_a_link = self.moves_an_exchange_rate(shift) or shift.place[:1] == ("correlation",)
        if (self.exchange_rates and moves_a_link) or shift.moves_rate_model:
            pairs = enumerate(zip(self.shifted(shift).asset_models, self.asset_models, strict=True))
            return {place: after for place, (after, before) in pairs if after is not before}
        moves = ((place, asset, shift.on_asset(place)) for place, asset in enumerate(self.asset_models))
        return {place: asset.shifted(move) for place, asset, move in moves if move and shift.moves_assets}

    @cached_property
    def spots(self) -> Vector:
        return np.array([asset.spot for asset in self.asset_models])

    @cached_property
    def event_times(self) -> tuple[float, ...]:
        """The dividends' times, at which it matters whether a contract's date comes just before or just after."""
        return tuple({dividend.time for asset in self.asset_models for dividend in asset.dividends})

    def log_discount(self, times: Vector) -> Vector:
        return -curves.integral(self.rate, times)

    def log_growth(self, times: Vector) -> Matrix:
        """[time, asset]: the log of forward over spot, cash dividends aside."""
        return np.ascontiguousarray(np.array([asset.asset_log_growth(times) for asset in self.asset_models]).T)

    @cached_property
    def carry(self) -> Carry:
        # A day that is tied with a dividend's day, and comes before it, must not see any of the dividend's fall.
        just_before = (time - 3 * ROUNDED_TIME for time in self.proportional_times)
        knots = [0.0, *sorted(knot for knot in self.carry_knots().union(just_before) if knot > 0)]
        times = np.array([*knots, knots[-1] + 1])
        rates = self.random_rates
        is_unknown = self.traits.has_random_drift or (rates and any(asset.quanto for asset in self.asset_models))
        growths = None if is_unknown else tuple(map(tuple, self.log_growth(times).T.tolist()))
        dividends = tuple(
            tuple((paid.time, paid.amount) for paid in asset.dividends if paid.amount) for asset in self.asset_models
        )
        log_discounts, earn_rate = (
            self.log_discount(times).tolist(),
            (asset.earns_random_rate for asset in self.asset_models),
        )
        return Carry(tuple(times.tolist()), tuple(log_discounts), growths, dividends, rates, tuple(earn_rate))

    def total_variance(self, times: Vector) -> Matrix:
        """[time, asset]: the variance of the diffusion in each log-spot, from today."""
        return np.ascontiguousarray(np.array([asset.variance(times) for asset in self.asset_models]).T)

    def deviation(self, time: float) -> Vector:
        """[asset]: the typical standard deviation of a log-return to `time`, jumps included."""
        jumps = np.array([sum(source.variance_rate for source in asset.jump_sources) for asset in self.asset_models])
        return np.asarray(np.sqrt(np.maximum(self.total_variance(np.array([time]))[0], 0.0) + jumps * time))

    def cash_dividends(self, horizon: float, start: float = 0.0) -> dict[float, Vector]:
        """The amounts [asset] paid at each time after `start`, up to the horizon."""
        paid: dict[float, Vector] = {}
        for index, asset in enumerate(self.asset_models):
            for dividend in asset.dividends:
                if start < dividend.time <= horizon and dividend.amount:
                    paid.setdefault(dividend.time, np.zeros(self.spots.size))[index] += dividend.amount
        return dict(sorted(paid.items()))

    @cached_property
    def proportional_times(self) -> frozenset[float]:
        """The times of the proportional dividends to come, whose falls are part of `log_growth`."""
        return frozenset(time for asset in self.asset_models for time in proportional_times(asset.dividends))

    @property
    def last_minutes(self) -> set[float]:
        """Both ends of each step in which a proportional dividend is paid."""
        return {*self.proportional_times, *(moved_back(time, LAST_MINUTE) for time in self.proportional_times)}

    def carry_knots(self) -> set[float]:
        """Times at which a forward rate, a yield or a quanto drift changes, or a forward falls."""
        dragged = {time for asset in self.asset_models if asset.has_drag for time in asset.drag_knots()}
        rates = (curve for asset in self.asset_models for curve in (asset.growth_rate, asset.dividend_yield))
        return dragged.union(self.last_minutes, *map(curves.knots, (self.rate, *rates)))

    def breakpoints(self, continuous: bool, fewest: bool = False) -> set[float]:
        """Times that no step may straddle; with `continuous` monitoring, every time at which a parameter changes.

        With `fewest`, the times that only lessen a bias that is measured anyway are left out.
        """
        # A step of a lognormal or Heston asset needs only the integrals of its parameters. But a step's covariance
        # is ρ σᵢ σⱼ dt only while both volatilities stay put, and under a local volatility it matters where a path is
        # when that changes.
        needs_all_knots = continuous or not (self.traits.is_scale_free or fewest)
        assets = (asset for asset in self.asset_models if needs_all_knots or asset.traits.is_scale_free)
        volatility = {time for asset in assets for time in asset.volatility_knots()}
        is_joined = self.spots.size > 1 or self.random_rates
        return self.carry_knots() | volatility if needs_all_knots else volatility if is_joined else set()

    def notices(self, horizon: float) -> Iterator[Notice]:
        assets = self.asset_models
        exchange_rates = [asset.quanto.fx_volatility or 0.0 for asset in assets if asset.quanto]
        largest = max([*exchange_rates, *(value for asset in assets for value in asset.volatility_inputs())])
        if largest >= _SUSPECT_VOLATILITY:
            yield curves.percentage_notice("volatility", largest)
        sent_yields = (asset.dividend_yield for asset in assets if not asset.forwards)
        sent_rates = (asset.growth_rate for place, asset in enumerate(assets) if place not in self.exchange_rates)
        yield from curves.rate_notices([self.rate, *sent_rates, *sent_yields])
        yield from curves.horizon_notices(self.rate, horizon, "rate")
        yield from expired_notices({"rate": self.rate})
        if not self.meets_rate_correlations:
            repair = "The spots' correlations leave no room for those with the rate, so those were scaled down."
            yield Notice("correlation_repaired", repair)
        for place, asset in enumerate(assets):
            prefix = f"Asset {asset.name or place}: " if len(assets) > 1 else ""
            notices = [
                *asset.specific_notices(horizon),
                *curves.horizon_notices(asset.dividend_yield, horizon, "yield"),
            ]
            notices += implied_yield_notices(asset.spot, asset.dividend_yield, horizon) if asset.forwards else ()
            foreign_rate = asset.quanto.rate if asset.quanto and not asset.quanto.fx else None
            if foreign_rate is not None:
                notices += curves.horizon_notices(foreign_rate, horizon, "quanto's rate")
            notices += expired_notices(asset.fields() | {"quanto.rate": foreign_rate, "rate": None})
            yield from (Notice(notice.code, prefix + notice.message) for notice in notices)
            if asset.fixings and (later := sum(time > 0 for time in asset.fixings.times)):
                yield Notice("unused_field", f"{prefix}{later} of the `fixings` are after today, and play no part.")
            if asset.fixings and (zeros := asset.fixings.values.count(0.0)):
                message = f"{prefix}{zeros} of the `fixings` are 0, and count as closes. Write null for no close."
                yield Notice("zero_fixings", message)
            if asset.is_future and foreign_rate is not None:
                yield Notice("unused_field", f"{prefix}`quanto.rate` plays no part, as a future earns no rate.")
        if past := sum(dividend.time <= 0 for asset in assets for dividend in asset.dividends):
            yield Notice(
                "past_dividend", f"{past} dividend(s) dated today or earlier are taken as already in the spot."
            )


class AssetModel(Asset, Model):
    """One asset's dynamics: the smallest basket. The optional methods are in protocols.py."""

    @property
    @abstractmethod
    def traits_under_known_rates(self) -> Traits:
        """The traits that the asset has if rates are not random."""

    @cached_property
    def traits(self) -> Traits:
        return self.traits_under_known_rates.with_random_rates() if self.random_rates else self.traits_under_known_rates

    @abstractmethod
    def diffusion(self, stepping: Stepping) -> Diffusion:
        """The kernel. The simulator lays jumps and cash dividends over it."""

    @abstractmethod
    def variance(self, times: Vector) -> Vector:
        """The diffusion's variance in the log-spot from today: exact for a lognormal asset, else a typical size."""

    @abstractmethod
    def volatility_at(self, time: float, logs: Vector, states: Vector | None) -> Vector:
        """The volatility of the diffusion, on paths that have these log-spots and states."""

    @abstractmethod
    def volatility_inputs(self) -> tuple[float, ...]:
        """Every volatility that the caller gave."""

    @abstractmethod
    def shifted_volatility(self, shift: VolatilityShift) -> dict[str, Any]:
        """The fields that change when the volatility moves by `shift`."""

    def rolled_volatility(self, years: float) -> dict[str, Any]:
        """The fields that change when the valuation date moves on."""
        return {}

    def follows(self, shift: ShapedShift) -> bool:
        """Whether the asset has volatilities to move wherever the shift varies. If not, it takes less of the shape."""
        return bool(np.ptp(shift.table) == 0)

    def completed(self) -> Self:
        if self.quanto and self.quanto.rate is None and self.quanto.fx:
            fault = "Names another asset, and so needs a multi_asset model that has it."
            raise refuse("/quanto/fx", f"{fault} Use one, or give `rate`, `fx_volatility` and `correlation`.")
        if self.forwards is None:
            return self
        try:
            return self.with_derived(dividend_yield=self.forward_curve.yield_for(self.forwards))
        except RequestError as error:
            raise error.under("/forwards") from None

    @property
    def forward_curve(self) -> ForwardCurve:
        return ForwardCurve(self.spot, self.growth_rate, self.dividend_yield, self.dividends)

    @property
    def asset_models(self) -> tuple["AssetModel", ...]:
        return (self,)

    def with_assets(self, assets: tuple["AssetModel", ...]) -> Model:
        return assets[0]

    @property
    def driver_loadings(self) -> Vector:
        """[driver]: the spot's Brownian motion in terms of the normals that the asset's kernel takes."""
        return np.ones(1)

    @cached_property
    def loadings(self) -> Matrix:
        return np.append(self.driver_loadings, [0.0] * bool(self.random_rates))[None]

    @property
    def earns_random_rate(self) -> bool:
        """Whether the spot grows at a random rate.

        A future earns no rate, and a quanto earns its currency's known one.
        """
        return bool(self.random_rates) and not self.is_future and self.quanto is None

    def excess_growth_from(self, start: Start) -> Matrix:
        """`Start.excess_growth` for a kernel whose returns depend on the spot's level, or else an empty array."""
        return start.excess_growth if start.excess_growth is not None and self.earns_random_rate else _NO_GROWTH

    @property
    def lowest_moved_volatility(self) -> float:
        """The lowest of the volatilities that vega moves."""
        return min(self.volatility_inputs())

    @property
    def growth_rate(self) -> Curve:
        """The rate that the asset earns in the currency that it is quoted in, dividends included."""
        return 0.0 if self.is_future else self.quoted_currency_rate

    @property
    def quoted_currency_rate(self) -> Curve:
        """The risk-free rate of the currency that the asset is quoted in."""
        return self.rate if self.quanto is None or self.quanto.rate is None else self.quanto.rate

    @property
    def quanto_drag(self) -> float:
        """What each unit of a quanto's volatility takes off its drift, if that is a constant."""
        return self.quanto.drag if self.quanto else 0.0

    @property
    def has_drag(self) -> bool:
        """Whether a quanto's drift depends on its volatility."""
        return self.quanto is not None and self.quanto.has_drag

    @property
    def drag_loadings(self) -> Vector:
        """[driver]: how the drivers share a drift of the spot's Brownian motion.

        The last driver moves only the spot.
        """
        return np.asarray(np.eye(self.driver_loadings.size)[-1] / self.driver_loadings[-1])

    def drag_knots(self) -> tuple[float, ...]:
        """The times at which either of the two volatilities in a quanto's drag changes."""
        return (*self.volatility_knots(), *curves.knots(self.quanto.fx_volatilities)) if self.quanto else ()

    def asset_log_growth(self, times: Vector) -> Vector:
        """[time]: this asset's column of `log_growth`."""
        return self.forward_curve.log_growth(times)

    def scheme_growth(self, times: Vector, scheme: Scheme) -> Vector:
        """[step]: what is added to the log-growth for a scheme that steps the spot, and so takes simple returns.

        The error in other growth vanishes as steps get shorter, but a proportional dividend's fall never gets smaller.
        """
        if self.traits.scheme_for(scheme) not in self.traits.schemes_in_spot:
            return np.zeros(times.size - 1)
        return np.asarray(np.expm1(falls := np.diff(log_share_kept(self.dividends, times))) - falls)

    def specific_notices(self, horizon: float) -> Iterator[Notice]:
        """The notices that only this kind of model gives."""
        yield from ()

    def future_notices(self) -> Iterator[Notice]:
        """Warns, for a model on implied volatilities, that a future which is correlated with the rate misses them."""
        if self.is_future and self.random_rates and self.random_rates.correlation_with(0):
            fault = "A future that is correlated with the rate differs from its forward, so its calls and puts"
            mend = "Set its correlation with the rate to 0, or send the asset's spot and forwards."
            yield Notice("poor_fit", f"{fault} miss their implied volatilities. {mend}")

    @property
    def jump_sources(self) -> tuple[JumpSource, ...]:
        return ()

    def volatility_knots(self) -> tuple[float, ...]:
        return ()

    def calm_variance(self, time: float) -> float:
        """The harmonic mean of the variance realised by `time`. The calm paths set how sharply a price bends."""
        return float(self.variance(np.array([time]))[0])

    def finest_spot_move(self, sticky: Sticky) -> float:
        """The least move of the spot, as a share of it, over which the volatility can change its shape."""
        return math.inf

    def coarsest_steps(self, horizon: float) -> float:
        """The number of steps from about which each doubling can be trusted to shrink an inexact scheme's bias."""
        return 2

    def log_third_moment(self, horizon: float) -> float:
        """The log of the third moment of the spot over its forward, which tells how heavy the right tail is.

        It may be rough, but is infinite if the moment is.
        """
        jumps = sum(source.exponent(np.array(-3j)).real for source in self.jump_sources)
        return float(3 * self.variance(np.array([horizon]))[0] + horizon * jumps)

    def rare_events(self, horizon: float) -> list[tuple[float, float]]:
        """Things that a small sample may miss altogether: the chance of each, and the relative move it can bring."""
        return [(-math.expm1(-source.intensity * horizon), source.reach) for source in self.jump_sources]

    def shifted(self, shift: Shift) -> Self:
        if shift.place:
            return self if shift.moves_contract else self._with_input_moved(shift.place, shift.amount)
        spot, volatility, dividend = shift.of_asset(0)
        changes = self.shifted_volatility(volatility) if volatility else {}
        if dividend:
            factor = 1 + dividend
            dividends = tuple(paid.scaled(factor) for paid in self.dividends)
            changes |= {"dividends": dividends, "dividend_yield": curves.scaled(self.dividend_yield, factor)}
        # In decimals, as by hand: 100 less 80% must be on a level of 20, and not a rounding error below it.
        new_spot = float(Decimal(str(self.spot)) * (1 + Decimal(str(spot))))
        asset = self.with_fields(spot=new_spot, rate=curves.shifted(self.rate, shift.rate), **changes)
        return asset._rolled(shift.roll) if shift.roll else asset

    def _with_input_moved(self, place: Place, amount: float) -> Self:
        asset = cast(Self, moved(self, place, amount))
        if place[0] != "forwards" or asset.forwards is None:
            return asset
        return asset.with_fields(dividend_yield=asset.forward_curve.yield_for(asset.forwards))

    def _rolled(self, years: float) -> Self:
        """The asset after `years` have passed.

        The spot is held, so a dividend that goes ex in between is simply gone.
        """
        later = (paid.with_fields(time=rolled_time(paid.time, years)) for paid in self.dividends)
        quanto = self.quanto
        if quanto and quanto.rate is not None:
            quanto = quanto.with_fields(rate=curves.rolled(quanto.rate, years))
        return self.with_fields(
            rate=curves.rolled(self.rate, years),
            dividend_yield=curves.rolled(self.dividend_yield, years),
            dividends=tuple(paid for paid in later if paid.time > 0),
            quanto=quanto,
            **self.rolled_volatility(years),
        )
