"""A model is a market of correlated assets. Each asset is a model of its own, with a kernel that steps it."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice
from pricing.limits import MAX_STEPS
from pricing.market import curves
from pricing.market.curves import RateCurve
from pricing.market.dividends import Dividend
from pricing.models.jumps import JumpSource
from pricing.models.stepping import Diffusion, Scheme, Stepping
from pricing.schema import Frozen, Positive

ONE = np.ones((1, 1))
# Inputs this large were probably meant as percentages.
_SUSPECT_VOLATILITY, _SUSPECT_RATE = 3, 1


@dataclass(frozen=True)
class Shift:
    """A move of the market, for a Greek or a scenario. A tuple has an entry for each asset."""

    spot: float | tuple[float, ...] = 0.0
    """Relative."""
    volatility: float | tuple[float, ...] = 0.0
    rate: float = 0.0
    elapsed: float = 0.0

    def of_asset(self, asset: int) -> tuple[float, float]:
        """Its spot's and its volatility's."""
        spot, volatility = (v[asset] if isinstance(v, tuple) else v for v in (self.spot, self.volatility))
        return spot, volatility


@dataclass(frozen=True)
class Traits:
    """What holds for a model's paths. Estimators choose by these, and never by the model's type."""

    schemes: tuple[Scheme, ...]
    """The first is the default."""
    step_nanoseconds: float
    """The rough cost of an asset's step, which sizes blocks and weighs one estimator against another."""
    schemes_in_spot: tuple[Scheme, ...] = ()
    """Those that step the spot itself, and so keep neither the forward nor normal log-returns."""
    is_lognormal: bool = False
    """Log-spots are jointly normal under the exact scheme, cash dividends aside."""
    is_scale_free: bool = True
    """Returns do not depend on the spot's level. Given the state they are then normal, and reported as free noise."""
    has_skew: bool = False
    """The variance moves with the spot."""
    exact_scheme_order: float | None = None
    """Of the spot's bias, if `exact` is so only for the state."""
    takes_finer_normals: bool = False
    """Whether the exact kernel follows a finer level from that level's own normals, better than from their sums."""
    has_exact_bridges: bool = False
    """Under the exact scheme, the path within a step is a Brownian bridge."""
    variance_can_vanish: bool = False
    """The variance is random and comes close to 0, where no noise is left to smooth a step."""
    extra_normals: int = 0
    """Normals a path that are not Brownian increments, those of jumps aside."""
    rough_greeks: frozenset[str] = frozenset()
    """Greeks whose input can make a path jump, its random numbers held. They have no pathwise estimate."""


class Asset(Frozen):
    spot: Positive
    """Today's price."""
    dividend_yield: RateCurve = 0.0
    """Continuously compounded, a year, as a decimal; or a curve of zero rates."""
    dividends: Annotated[tuple[Dividend, ...], Field(max_length=MAX_STEPS)] = ()
    """Cash dividends."""


class Model(Frozen):
    """Risk-neutral dynamics. Arrays have an axis for the assets, even if there is one."""

    rate: RateCurve
    """The risk-free rate: continuously compounded, a year, as a decimal; or a curve of zero rates."""

    @property
    @abstractmethod
    def asset_models(self) -> tuple["AssetModel", ...]: ...

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @property
    @abstractmethod
    def loadings(self) -> Matrix:
        """[asset, factor]: each spot's Brownian motion in terms of independent ones."""

    @abstractmethod
    def shifted(self, shift: Shift) -> Self: ...

    @property
    def correlation_matrix(self) -> Matrix:
        return ONE

    @cached_property
    def spots(self) -> Vector:
        return np.array([asset.spot for asset in self.asset_models])

    def log_discount(self, times: Vector) -> Vector:
        return -curves.integral(self.rate, times)

    def log_growth(self, times: Vector) -> Matrix:
        """[time, asset]: the log of forward over spot, cash dividends aside."""
        yields = np.array([curves.integral(asset.dividend_yield, times) for asset in self.asset_models])
        return np.ascontiguousarray((curves.integral(self.rate, times) - yields).T)

    def total_variance(self, times: Vector) -> Matrix:
        """[time, asset]."""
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

    def carry_knots(self) -> set[float]:
        """Times at which a forward rate or yield changes."""
        rates = (self.rate, *(asset.dividend_yield for asset in self.asset_models))
        return {time for curve in rates for time in curves.knots(curve)}

    def breakpoints(self, continuous: bool) -> set[float]:
        """Times that no step may straddle; with `continuous` monitoring, every time at which a parameter changes."""
        # A step of a lognormal or Heston asset needs only the integrals of its parameters. But a step's covariance
        # is ρ σᵢ σⱼ dt only while both volatilities stay put, and a short burst of local volatility, such as an
        # earnings day, would fall between the steps of every grid.
        by_level = continuous or not self.traits.is_scale_free
        volatility = {time for asset in self.asset_models for time in asset.volatility_knots()}
        return self.carry_knots() | volatility if by_level else volatility if self.spots.size > 1 else set()

    def notices(self, horizon: float) -> Iterator[Notice]:
        assets = self.asset_models
        rates = [*curves.values(self.rate), *(v for asset in assets for v in curves.values(asset.dividend_yield))]
        volatilities = [value for asset in assets for value in asset.volatility_inputs()]
        for name, sizes, limit in (
            ("volatility", volatilities, _SUSPECT_VOLATILITY),
            ("rate or yield", rates, _SUSPECT_RATE),
        ):
            if abs(largest := max(sizes, key=abs)) >= limit:
                hint = f"If you meant {largest:g}%, send {largest / 100:g}."
                yield Notice("percentage", f"A {name} of {largest:g} is {100 * largest:g}% a year. {hint}")
        if past := sum(dividend.time <= 0 for asset in assets for dividend in asset.dividends):
            yield Notice(
                "past_dividend", f"{past} dividend(s) dated today or earlier are taken as already in the spot."
            )


class AssetModel(Asset, Model):
    """One asset's dynamics: the smallest basket. What is optional is in protocols.py."""

    @abstractmethod
    def diffusion(self, stepping: Stepping) -> Diffusion:
        """The kernel. The simulator lays jumps and cash dividends over it."""

    @abstractmethod
    def variance(self, times: Vector) -> Vector:
        """Of the diffusion in the log-spot, from today. Exact for a lognormal asset, else a typical size."""

    @abstractmethod
    def volatility_inputs(self) -> tuple[float, ...]:
        """Every volatility that the caller gave."""

    @abstractmethod
    def shifted_volatility(self, amount: float) -> dict[str, Any]:
        """The fields that change when volatility moves by `amount`."""

    @property
    def asset_models(self) -> tuple["AssetModel", ...]:
        return (self,)

    @property
    def loadings(self) -> Matrix:
        return ONE

    @property
    def jump_sources(self) -> tuple[JumpSource, ...]:
        return ()

    def volatility_knots(self) -> tuple[float, ...]:
        return ()

    def calm_variance(self, time: float) -> float:
        """The harmonic mean of the variance realised by `time`. The calm paths set how sharply a price bends."""
        return float(self.variance(np.array([time]))[0])

    def coarsest_steps(self, horizon: float) -> float:
        """Of an inexact scheme: from about this many on, each doubling can be trusted to shrink the bias."""
        return 2

    def log_third_moment(self, horizon: float) -> float:
        """Of the spot over its forward; roughly, but infinite if it is. It tells how heavy the right tail is."""
        jumps = sum(source.exponent(np.array(-3j)).real for source in self.jump_sources)
        return float(3 * self.variance(np.array([horizon]))[0] + horizon * jumps)

    def rare_events(self, horizon: float) -> list[tuple[float, float]]:
        """Things that a small sample may miss altogether: the chance of each, and the relative move it can bring."""
        return [(-math.expm1(-source.intensity * horizon), source.reach) for source in self.jump_sources]

    def shifted(self, shift: Shift) -> Self:
        spot, volatility = shift.of_asset(0)
        changes = self.shifted_volatility(volatility) if volatility else {}
        return self.with_fields(spot=self.spot * (1 + spot), rate=curves.shifted(self.rate, shift.rate), **changes)
