"""What every model provides."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from pricing.arrays import Array, Cube, Matrix, Vector
from pricing.errors import Notice
from pricing.limits import MAX_STEPS
from pricing.market import curves
from pricing.market.curves import RateCurve
from pricing.market.dates import Time
from pricing.models.grid import Grid
from pricing.paths import Paths
from pricing.schema import Frozen, NonNegative, Positive

if TYPE_CHECKING:
    from pricing.models.jumps import JumpSource

Scheme = Literal["exact", "euler", "milstein", "qe"]
ABSORBED = -700.0
"""The log-spot of an asset that has reached 0."""
ONE = np.ones((1, 1))


@dataclass(frozen=True)
class Shift:
    """A move of the market, for a Greek or a scenario. A tuple has an entry for each asset."""

    spot: float | tuple[float, ...] = 0.0
    """Relative."""
    volatility: float | tuple[float, ...] = 0.0
    rate: float = 0.0
    elapsed: float = 0.0

    def of_asset(self, asset: int) -> "Shift":
        spot, volatility = (v[asset] if isinstance(v, tuple) else v for v in (self.spot, self.volatility))
        return Shift(spot, volatility, self.rate, self.elapsed)


@dataclass(frozen=True)
class Stepping:
    """What a model's kernel is set up for."""

    grid: Grid
    scheme: Scheme
    carry: Matrix
    """[step, asset]: the log-growth of the forward, less what jumps will add on average."""
    drops: Matrix
    """[step, asset]: cash dividends at the end of each step."""
    wants_noise: bool
    """Whether free noise will be integrated out. The last step must then be lognormal, whatever the scheme."""
    wants_spots: bool = False
    """Whether spots would serve as well as their logs."""
    skewed: bool = False
    """Whether skews are wanted. Variances are then those at the middle of each step's move."""


@dataclass(frozen=True)
class Start:
    logs: Matrix
    """[asset, path]."""
    states: Matrix | None = None
    """[1, path], or None for the model's own starting state."""


@dataclass(frozen=True)
class Diffused:
    """A kernel's output, before jumps. The fields are those of Paths and FreeNoise."""

    logs: Cube
    variances: Cube
    free_deviations: Cube | None = None
    free_normals: Cube | None = None
    states: Matrix | None = None
    skews: Matrix | None = None
    spots: Cube | None = None
    """If these were wanted and made, `logs` is empty."""


Diffusion = Callable[[Cube, Matrix, Start], Diffused]
"""Takes normals [step, factor, path], the model's extra normals [k, path], and where to start."""


class Dividend(Frozen):
    """A cash dividend."""

    time: Time
    """The ex-dividend time: years from now, or a date."""
    amount: NonNegative
    """By which the spot drops, in its currency. The spot is floored at 0."""


class Asset(Frozen):
    spot: Positive
    """Today's price."""
    dividend_yield: RateCurve = 0.0
    """Continuously compounded, a year, as a decimal; or a curve of zero rates."""
    dividends: Annotated[tuple[Dividend, ...], Field(max_length=MAX_STEPS)] = ()
    """Cash dividends."""


class Model(Frozen):
    """Risk-neutral dynamics. A subclass declares what holds for it, and gives a kernel in `diffusion`."""

    rate: RateCurve
    """The risk-free rate: continuously compounded, a year, as a decimal; or a curve of zero rates."""

    schemes: ClassVar[tuple[Scheme, ...]]
    """The first is the default."""
    extra_normals: ClassVar[int] = 0
    """Normals a path that are not Brownian increments."""
    has_state: ClassVar[bool] = False
    """Whether the future depends on more than the spots."""
    has_skew: ClassVar[bool] = False
    """Whether the variance moves with the spot."""
    step_nanoseconds: ClassVar[float] = 1.0
    """The rough cost of a step, which sizes blocks and weighs one estimator against another."""

    @property
    @abstractmethod
    def asset_list(self) -> tuple[Asset, ...]: ...

    @abstractmethod
    def diffusion(self, stepping: Stepping) -> Diffusion: ...

    @abstractmethod
    def total_variance(self, times: Vector) -> Matrix:
        """[time, asset]: of the diffusion in the log-spot. Exact if `is_lognormal`, else a typical size."""

    @abstractmethod
    def shifted(self, shift: Shift) -> Self: ...

    @abstractmethod
    def volatility_inputs(self) -> tuple[float, ...]:
        """Every volatility that the caller gave."""

    @property
    def jump_sources(self) -> tuple["JumpSource", ...]:
        return ()

    @property
    def loadings(self) -> Matrix:
        """[asset, factor]: each asset's Brownian motion in terms of independent ones."""
        return ONE

    @property
    def principal_axes(self) -> Matrix | None:
        """A rotation of the factors that puts the most variance first."""
        return None

    @property
    def is_lognormal(self) -> bool:
        """Whether log-spots are jointly normal under the exact scheme, cash dividends aside."""
        return False

    @property
    def is_scale_free(self) -> bool:
        """Whether returns are independent of the level of the spot."""
        return True

    @property
    def rough_greeks(self) -> frozenset[str]:
        """Greeks whose input can make a path jump, its random numbers held. They have no pathwise estimate."""
        return frozenset(["theta"] if self.jump_sources else [])

    def is_exact(self, scheme: Scheme, continuous: bool) -> bool:
        """Whether steps of any length carry no bias; if `continuous`, also as Brownian bridges."""
        return scheme == "exact"

    def is_martingale(self, scheme: Scheme) -> bool:
        """Whether the scheme keeps the forward exactly."""
        return True

    def has_normal_steps(self, scheme: Scheme) -> bool:
        """Whether the kernel reports free noise for every step."""
        return True

    def first_steps(self, horizon: float) -> int:
        """The fewest steps at which the bias of an inexact scheme can be trusted to shrink with them."""
        return 8

    def breakpoints(self, continuous: bool) -> tuple[float, ...]:
        """Times that no step may straddle."""
        rates = [self.rate, *(asset.dividend_yield for asset in self.asset_list)] if continuous else []
        return tuple(time for curve in rates for time in curves.knots(curve))

    def characteristic(self, u: Array, start: float, end: float, states: Vector | None = None) -> Array | None:
        """[state, u]: E exp(iuX), where X is the log of the spot over its forward; None if there is no formula."""
        return None

    def transition(self, u: Vector, start: float, end: float) -> Array | None:
        """[from, to, u]: the same for each pair of states, for one asset with finitely many."""
        values = None if self.has_state else self.characteristic(u, start, end)
        return None if values is None else values[None]

    def step_variance(self, start: float, end: float, logs: Vector) -> Vector:
        """Of the log-spot over a short step from each of `logs`, for one asset without jumps or state."""
        return np.full(logs.size, np.diff(self.total_variance(np.array([start, end]))[:, 0])[0])

    def known_moments(self, grid: Grid, scheme: Scheme) -> dict[str, float]:
        """Statistics of the model's own state whose means the scheme keeps exactly. They make control variates."""
        return {}

    def moment_samples(self, paths: Paths) -> Matrix:
        """[moment, path]."""
        raise NotImplementedError

    def rare_events(self, horizon: float) -> list[tuple[float, float]]:
        """Things that a small sample may miss altogether: the chance of each, and the relative move it can bring."""
        return [
            (-math.expm1(-source.intensity * horizon), math.expm1(abs(source.log_mean) + 2 * source.log_std))
            for source in self.jump_sources
        ]

    def starting_state(self) -> float | None:
        """Today's, or the likeliest."""
        return None

    def start_probabilities(self) -> Vector:
        """Of the states in `transition`."""
        return np.ones(1)

    def state_nodes(self, time: float) -> Vector:
        """States that span what can be reached by `time`, at which to tabulate a value."""
        return np.zeros(1)

    def state_position(self, states: Vector, time: float) -> Vector:
        """Where states lie among `state_nodes`, as fractional indices."""
        return states

    def notices(self, horizon: float) -> Iterator[Notice]:
        rates = [*curves.values(self.rate), *(v for a in self.asset_list for v in curves.values(a.dividend_yield))]
        for name, size, limit in (("volatility", self.volatility_inputs(), 3), ("rate or yield", rates, 1)):
            if (largest := max(size, key=abs, default=0.0)) >= limit or largest <= -limit:
                hint = f"If you meant {largest:g}%, send {largest / 100:g}."
                yield Notice("percentage", f"A {name} of {largest:g} is {100 * largest:g}% a year. {hint}")
        if past := sum(dividend.time <= 0 for asset in self.asset_list for dividend in asset.dividends):
            yield Notice(
                "past_dividend", f"{past} dividend(s) dated today or earlier are taken as already in the spot."
            )

    @cached_property
    def spots(self) -> Vector:
        return np.array([asset.spot for asset in self.asset_list])

    @property
    def correlation_matrix(self) -> Matrix:
        return ONE

    def log_discount(self, times: Vector) -> Vector:
        return -curves.integral(self.rate, times)

    def log_growth(self, times: Vector) -> Matrix:
        """[time, asset]: the log of forward over spot, cash dividends aside."""
        yields = np.array([curves.integral(asset.dividend_yield, times) for asset in self.asset_list])
        return np.ascontiguousarray((curves.integral(self.rate, times) - yields).T)

    def cash_dividends(self, horizon: float, start: float = 0.0) -> dict[float, Vector]:
        """The amounts [asset] paid at each time after `start`, up to the horizon."""
        paid: dict[float, Vector] = {}
        for index, asset in enumerate(self.asset_list):
            for dividend in asset.dividends:
                if start < dividend.time <= horizon and dividend.amount:
                    paid.setdefault(dividend.time, np.zeros(self.spots.size))[index] += dividend.amount
        return dict(sorted(paid.items()))

    def spread(self, time: float) -> Vector:
        """[asset]: the typical standard deviation of a log-return to `time`, jumps included."""
        jumps = sum(source.variance_rate for source in self.jump_sources) * time
        return np.asarray(np.sqrt(np.maximum(self.total_variance(np.array([time]))[0], 0.0) + jumps))

    def with_fields(self, **fields: Any) -> Self:
        """A copy that is not validated again, and shares no cached value."""
        return self.model_construct(**({name: getattr(self, name) for name in self.__pydantic_fields__} | fields))


class SingleAssetModel(Asset, Model):
    @property
    def asset_list(self) -> tuple[Asset, ...]:
        return (self,)

    @abstractmethod
    def shifted_volatility(self, amount: float) -> dict[str, Any]:
        """The fields that change when volatility moves by `amount`."""

    def shifted(self, shift: Shift) -> Self:
        own = shift.of_asset(0)
        assert isinstance(own.spot, float) and isinstance(own.volatility, float)
        changes = self.shifted_volatility(own.volatility) if own.volatility else {}
        return self.with_fields(spot=self.spot * (1 + own.spot), rate=curves.shifted(self.rate, own.rate), **changes)
