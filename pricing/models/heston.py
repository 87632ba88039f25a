"""dS / S = (r - q) dt + √v dW and dv = κ (θ - v) dt + ξ √v dZ, with dW dZ = ρ dt. Jumps make it Bates's model."""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy import special

from pricing.arrays import Array, Cube, Matrix, Vector
from pricing.models.base import Diffused, Diffusion, Scheme, SingleAssetModel, Start, Stepping
from pricing.models.grid import Grid
from pricing.models.heston_schemes import full_truncation, quadratic_exponential
from pricing.models.jumps import JumpSource, JumpSources
from pricing.paths import Paths
from pricing.schema import Correlation, Numeric

Variance = Annotated[float, Field(ge=0, le=10_000), Numeric]
# Formulas divide by ξ, but all have a limit at 0 that is reached to within rounding here.
_SMALLEST_XI = 1e-9
_NODES = 49


class Heston(SingleAssetModel):
    """Stochastic variance, with optional jumps."""

    type: Literal["heston"]
    """The kind of model."""
    v0: Variance
    """Today's variance, a year (0.04 is a volatility of 20%)."""
    kappa: Annotated[float, Field(ge=0, le=1_000), Numeric]
    """Speed of mean reversion, a year."""
    theta: Variance
    """Long-run variance, a year."""
    xi: Annotated[float, Field(ge=0, le=100), Numeric]
    """Volatility of the variance, a year."""
    rho: Correlation
    """Correlation of the spot with its variance."""
    jumps: JumpSources = ()
    """Independent sources of jumps in the spot."""

    schemes: ClassVar[tuple[Scheme, ...]] = ("qe", "euler")
    has_state: ClassVar[bool] = True
    has_skew: ClassVar[bool] = True
    step_nanoseconds: ClassVar[float] = 8.0

    @property
    def jump_sources(self) -> tuple[JumpSource, ...]:
        return tuple(source for source in self.jumps if source.variance_rate)

    @property
    def loadings(self) -> Matrix:
        return np.array([[self.rho, math.sqrt(1 - self.rho**2)]])

    @property
    def rough_greeks(self) -> frozenset[str]:
        return frozenset(["vega", "theta"])

    def first_steps(self, horizon: float) -> int:
        return math.ceil(min(max(8.0, 2 * horizon * max(self.kappa, self.xi, 1.0)), 2_048))

    def total_variance(self, times: Vector) -> Matrix:
        memory = times * special.exprel(-self.kappa * times)
        return np.asarray((self.theta * times + (self.v0 - self.theta) * memory)[:, None])

    def shifted_volatility(self, amount: float) -> dict[str, Any]:
        return {"v0": max(math.sqrt(self.v0) + amount, 0.0) ** 2}

    def volatility_inputs(self) -> tuple[float, ...]:
        return math.sqrt(self.v0), math.sqrt(self.theta)

    def diffusion(self, stepping: Stepping) -> Diffusion:
        steps, lengths, carry = stepping.grid.steps, stepping.grid.lengths, stepping.carry.ravel()
        step = quadratic_exponential if stepping.scheme == "qe" else full_truncation
        parameters = (self.kappa, self.theta, max(self.xi, _SMALLEST_XI), self.rho)

        skews = np.full((1, 1), self.rho * self.xi) if stepping.skewed else None

        def diffuse(normals: Cube, _extras: Matrix, start: Start) -> Diffused:
            count, own_drawn = normals.shape[2], normals.shape[1] == 2
            logs, variances = np.empty((steps + 1, count)), np.empty((steps, count))
            free = np.empty((steps if own_drawn and stepping.wants_noise else 1, count))
            logs[0] = start.logs
            states = np.full((1, count), self.v0) if start.states is None else start.states.copy()
            step(logs, variances, free, states[0], normals, lengths, carry, *parameters)
            if not own_drawn:  # it is all to be integrated out, so it is left at 0 and reported as one step
                free = np.sqrt((1 - self.rho**2) * variances.sum(axis=0, keepdims=True))
                return Diffused(logs[:, None], variances[:, None], free[:, None], np.zeros((1, 1, count)), states)
            deviations = free[:, None] if stepping.wants_noise else None
            return Diffused(logs[:, None], variances[:, None], deviations, normals[:, 1:], states, skews)

        return diffuse

    def characteristic(self, u: Array, start: float, end: float, states: Vector | None = None) -> Array:
        """The form of Albrecher et al. (2007), which stays on one branch, rearranged to hold as ξ → 0."""
        time, xi = end - start, max(self.xi, _SMALLEST_XI)
        drag, b = u * (u + 1j), self.kappa - 1j * self.rho * xi * u
        root = np.sqrt(b * b + xi * xi * drag) + 1e-100
        decayed = -special.expm1(-root * time) / root
        limit = -drag / (b + root)
        excess = 0.5 * xi * xi * limit * decayed
        by_state = -0.5 * drag * decayed / (1 + excess)
        constant = self.kappa * self.theta * (limit * time - 2 * special.log1p(excess) / xi**2)
        constant = constant + time * sum(source.exponent(u) for source in self.jump_sources)
        variances = np.array([self.v0]) if states is None else np.maximum(states, 0.0)
        return np.asarray(np.exp(constant + variances[:, None] * by_state))

    def known_moments(self, grid: Grid, scheme: Scheme) -> dict[str, float]:
        """QE keeps the variance's mean on every date."""
        if scheme != "qe":
            return {}
        means = self.theta + (self.v0 - self.theta) * np.exp(-self.kappa * (grid.times - grid.times[0]))
        return {"final_variance": float(means[-1]), "total_variance": float(np.trapezoid(means, grid.times))}

    def moment_samples(self, paths: Paths) -> Matrix:
        assert paths.states is not None
        return np.array([paths.states[0], paths.variances[:, 0].sum(axis=0)])

    def starting_state(self) -> float:
        return self.v0

    def _highest_volatility(self, time: float) -> float:
        memory = time * float(special.exprel(-self.kappa * time))
        return math.sqrt(max(self.v0, self.theta)) + 3.5 * self.xi * math.sqrt(memory) + 1e-6

    def state_nodes(self, time: float) -> Vector:
        return np.linspace(0.0, self._highest_volatility(time), _NODES) ** 2

    def state_position(self, states: Vector, time: float) -> Vector:
        return np.asarray(np.sqrt(np.maximum(states, 0.0)) * (_NODES - 1) / self._highest_volatility(time))
