"""dS = (r - q) S dt + σ(t) S dW."""

from typing import Any, ClassVar, Literal

import numpy as np

from pricing.arrays import Array, Matrix, Vector
from pricing.market import curves
from pricing.market.curves import VolatilityCurve
from pricing.models.base import Diffusion, Scheme, SingleAssetModel, Stepping
from pricing.models.lognormal import lognormal_diffusion


class LognormalDiffusion(SingleAssetModel):
    volatility: VolatilityCurve
    """Of the diffusion: a year, as a decimal (0.2 is 20%); or a curve of implied volatilities."""

    schemes: ClassVar[tuple[Scheme, ...]] = ("exact", "euler", "milstein")

    def diffusion(self, stepping: Stepping) -> Diffusion:
        return lognormal_diffusion(stepping, self.total_variance(stepping.grid.times), self.loadings)

    def total_variance(self, times: Vector) -> Matrix:
        return curves.integral(self.volatility, times, power=2)[:, None]

    def shifted_volatility(self, amount: float) -> dict[str, Any]:
        return {"volatility": curves.shifted(self.volatility, amount, floor=0.0)}

    def volatility_inputs(self) -> tuple[float, ...]:
        return curves.values(self.volatility)

    @property
    def is_lognormal(self) -> bool:
        return not self.jump_sources

    def is_martingale(self, scheme: Scheme) -> bool:
        return scheme == "exact"

    def has_normal_steps(self, scheme: Scheme) -> bool:
        return scheme == "exact"

    def breakpoints(self, continuous: bool) -> tuple[float, ...]:
        return super().breakpoints(continuous) + (curves.knots(self.volatility) if continuous else ())

    def characteristic(self, u: Array, start: float, end: float, states: Vector | None = None) -> Array:
        variance = np.diff(self.total_variance(np.array([start, end]))[:, 0])
        jumps = sum(source.exponent(u) for source in self.jump_sources) * (end - start)
        return np.asarray(np.exp(jumps - 0.5 * variance * u * (u + 1j))[None])


class BlackScholes(LognormalDiffusion):
    """A lognormal asset."""

    type: Literal["black_scholes"]
    """The kind of model."""
