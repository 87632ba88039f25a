"""dS = (r - q) S dt + σ(t) S dW."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pricing.arrays import Array, Vector
from pricing.errors import Notice
from pricing.market import curves
from pricing.market.curves import ImpliedVolatilities, VolatilityCurve
from pricing.market.volatility_shift import ShapedShift, VolatilityShift, shifted_curve
from pricing.models.base import Asset, AssetModel, Traits
from pricing.models.lognormal import lognormal_diffusion
from pricing.models.short_rate import variances_beside
from pricing.models.stepping import Diffusion, Stepping

# The variance that a spot gets under random rates is checked at this many times, and may exceed the implied variance by
# this share.
_CHECKED_TIMES, _VARIANCE_TOLERANCE = 256, 1e-3


class Lognormal(Asset):
    volatility: VolatilityCurve
    """The diffusion's volatility: a year, as a decimal (0.2 is 20%); or a curve of implied volatilities."""


class LognormalDiffusion(Lognormal, AssetModel):
    @property
    def traits_under_known_rates(self) -> Traits:
        return Traits(
            orders={"exact": None, "euler": 1.0, "milstein": 1.0},
            adjoint="scale_free",
            step_nanoseconds=1.0,
            schemes_in_spot=("euler", "milstein"),
            is_lognormal=not self.jump_sources,
            takes_single_normals=True,
            has_exact_bridges=True,
            has_random_drift=bool(self.quanto and self.quanto.follows_path),
            rough_greeks=frozenset(["theta"] if self.jump_sources else []),
        )

    def diffusion(self, stepping: Stepping) -> Diffusion:
        return lognormal_diffusion(stepping, self.diffused_variance(stepping.grid.times)[:, None])

    def diffused_variance(self, times: Vector) -> Vector:
        """The total variance of the asset's diffusion, without any random rate's, on a grid with these times."""
        return self.variance(times)

    def variance(self, times: Vector) -> Vector:
        return curves.integral(self.volatility, times, power=2)

    @cached_property
    def _forward_volatilities(self) -> tuple[Vector, Vector]:
        """Times from today, and the volatility between each two. The last volatility holds for all later times."""
        knots = [0.0, *(knot for knot in self.volatility_knots() if knot > 0)]
        times = np.array([*knots, knots[-1] + 1])
        return times, np.sqrt(np.diff(self.variance(times)).clip(0) / np.diff(times))

    def volatility_at(self, time: float, logs: Vector, states: Vector | None) -> Vector:
        times, volatilities = self._forward_volatilities
        return np.full(logs.size, volatilities[np.searchsorted(times[1:-1], time)])

    def asset_log_growth(self, times: Vector) -> Vector:
        if self.quanto is None or not self.has_drag:
            return super().asset_log_growth(times)
        knots = [0.0, *sorted({knot for knot in self.drag_knots() if knot > 0})]
        ends, volatilities = np.array([*knots, knots[-1] + 1]), (self.volatility, self.quanto.fx_volatilities)
        asset_deviations, fx_deviations = (
            np.sqrt(np.diff(curves.integral(curve, ends, power=2)).clip(0)) for curve in volatilities
        )
        covariances = np.cumsum([0.0, *(self.quanto.correlation or 0.0) * asset_deviations * fx_deviations])
        return super().asset_log_growth(times) - curves.piecewise_linear(ends, covariances, times)

    def shifted_volatility(self, shift: VolatilityShift) -> dict[str, Any]:
        return {"volatility": shifted_curve(self.volatility, shift)}

    def rolled_volatility(self, years: float) -> dict[str, Any]:
        return {"volatility": curves.rolled(self.volatility, years)}

    def follows(self, shift: ShapedShift) -> bool:
        return not np.ptp(shift.table, axis=1).any()

    def volatility_inputs(self) -> tuple[float, ...]:
        return curves.values(self.volatility)

    def specific_notices(self, horizon: float) -> Iterator[Notice]:
        yield from curves.horizon_notices(self.volatility, horizon, "volatility")
        # A curve that is sent like this is refused, but a scenario can make one.
        if isinstance(curve := self.volatility, ImpliedVolatilities) and curve.falls.size:
            fault = f"Total variance falls on the way to {curve.times[curve.falls[0]]:g} years, which is an arbitrage."
            yield Notice("arbitrage_repaired", f"{fault} It is held level until it rises again.")

    def volatility_knots(self) -> tuple[float, ...]:
        return curves.knots(self.volatility)

    def characteristic(self, u: Array, start: float, end: float, states: Vector | None = None) -> Array:
        variance = np.diff(self.variance(np.array([start, end])))
        jumps = sum(source.exponent(u) for source in self.jump_sources) * (end - start)
        return np.asarray(np.exp(jumps - 0.5 * variance * u * (u + 1j))[None])

    def transition(self, u: Array, start: float, end: float) -> Array:
        return self.characteristic(u, start, end)[None]

    def start_probabilities(self) -> Vector:
        return np.ones(1)

    def step_variance(self, start: float, end: float, logs: Vector) -> Vector:
        return np.full(logs.size, np.diff(self.variance(np.array([start, end])))[0])


class LognormalAsset(Lognormal):
    """A `black_scholes` model without a rate."""

    type: Literal["black_scholes"] = "black_scholes"
    """The kind of model."""


class BlackScholes(LognormalDiffusion):
    """A lognormal asset."""

    type: Literal["black_scholes"]
    """The kind of model."""

    def _beside_rates(self, times: Vector) -> tuple[Vector, Vector]:
        """The total variances of the diffusion alone, and of the log-spot.

        The volatility is an implied one, so the diffusion gives up the variance that a random rate adds.
        """
        rates, implied = self.random_rates, self.variance(times)
        return variances_beside(rates, times, implied) if rates and self.earns_random_rate else (implied, implied)

    def diffused_variance(self, times: Vector) -> Vector:
        return self._beside_rates(times)[0]

    def specific_notices(self, horizon: float) -> Iterator[Notice]:
        yield from super().specific_notices(horizon)
        yield from self.future_notices()
        if not self.earns_random_rate:
            return
        times = np.unique([*np.linspace(0.0, horizon, _CHECKED_TIMES), *np.clip(self.volatility_knots(), 0.0, horizon)])
        if (too_high := times[self._beside_rates(times)[1] > (1 + _VARIANCE_TOLERANCE) * self.variance(times)]).size:
            fault = (
                f"From {too_high[0]:.3g} years on, the rate alone has more variance than `volatility` leaves room for"
            )
            yield Notice("poor_fit", f"{fault}, so European options are worth more. Lower the volatility of rates.")
