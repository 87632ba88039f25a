"""dS / S = (r - q) dt + √v dW and dv = κ (θ - v) dt + ξ √v dZ, with dW dZ = ρ dt. Jumps make it Bates's model."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy import special

from pricing.arrays import Array, Cube, Matrix, Vector
from pricing.market.variance_process import VarianceProcess
from pricing.market.volatility_shift import VolatilityShift, at_the_money
from pricing.models.base import Asset, AssetModel, Traits
from pricing.models.chi_squared import middle_root, quantile_table
from pricing.models.heston_schemes import exact_variance, full_truncation, quadratic_exponential
from pricing.models.jumps import JumpSource, JumpSources
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping
from pricing.paths import FreeNoise, Paths
from pricing.schema import Correlation, Numeric

Variance = Annotated[float, Field(ge=0, le=10_000), Numeric]
Speed = Annotated[float, Field(ge=0, le=1_000), Numeric]
VolatilityOfVariance = Annotated[float, Field(ge=0, le=100), Numeric]
SMALLEST_XI = 1e-9
"""Formulas divide by ξ, but all have a limit at 0 that is reached to within rounding here."""


def riccati(u: Array, time: float, kappa: Any, theta: Any, xi: Any, rho: Any, end: Any = 0.0) -> tuple[Array, Array]:
    """A and B in E exp(iuX + end × v) = exp(A + B v0), where X is the log of the spot over its forward.

    This is the form of Albrecher et al. (2007), which stays on one branch, rearranged to hold as ξ → 0.
    """
    drag, b = u * (u + 1j), kappa - 1j * rho * xi * u
    root = np.sqrt(b * b + xi * xi * drag) + 1e-100
    decayed = -special.expm1(-root * time) / root
    limit = -drag / (b + root)
    excess = 0.5 * xi * xi * (limit - end) * decayed
    state_coefficient = (end * (1 - root * decayed) - 0.5 * decayed * (drag + xi * xi * limit * end)) / (1 + excess)
    return kappa * theta * (limit * time - 2 * special.log1p(excess) / xi**2), state_coefficient


class HestonAsset(Asset):
    """A `heston` model without a rate."""

    type: Literal["heston"]
    """The kind of model."""
    v0: Variance
    """Today's variance, a year (0.04 is a volatility of 20%)."""
    kappa: Speed
    """Speed of mean reversion, a year."""
    theta: Variance
    """Long-run variance, a year."""
    xi: VolatilityOfVariance
    """Volatility of the variance, a year."""
    rho: Correlation
    """Correlation of the spot with its variance."""
    jumps: JumpSources = ()
    """Independent sources of jumps in the spot."""


def _mean_volatilities(ends: Matrix) -> Matrix:
    """Each step's mean volatility by the trapezoid rule, from the variances a year at its `ends`.

    The root of a step's mean variance is too high, and near 0 finer steps hardly mend that.
    """
    roots = np.sqrt(np.maximum(ends, 0.0))
    return np.asarray(0.5 * (roots[:-1] + roots[1:]))


class RandomVariance(AssetModel):
    """The methods that follow from Heston's variance, whatever that drives. They make a model a `HasState`."""

    @property
    @abstractmethod
    def process(self) -> VarianceProcess: ...

    @property
    def driver_loadings(self) -> Vector:
        return self.process.loadings

    def coarsest_steps(self, horizon: float) -> float:
        return self.process.coarsest_steps(horizon)

    def calm_variance(self, time: float) -> float:
        return super().calm_variance(time) * self.process.calm_share(time)

    def starting_state(self) -> float:
        return self.process.v0

    def state_nodes(self, time: float, spare: int = 0) -> Vector:
        return self.process.nodes(time, spare)

    def state_position(self, states: Vector, time: float) -> Vector:
        return self.process.position(states, time)


class Heston(HestonAsset, RandomVariance):
    """Stochastic variance, with optional jumps."""

    @cached_property
    def process(self) -> VarianceProcess:
        return VarianceProcess(self.v0, self.kappa, self.theta, self.xi, self.rho)

    @property
    def traits_under_known_rates(self) -> Traits:
        return Traits(
            # The `exact` scheme is exact only for the variance.
            orders={"exact": 1.0 if self.has_drag else 2.0, "qe": 1.0, "euler": 1.0},
            adjoint="scale_free",
            step_nanoseconds=8.0,
            has_skew=True,
            has_random_drift=self.has_drag,
            takes_finer_normals=True,
            variance_can_vanish=self.process.can_vanish,
            rough_greeks=frozenset(["vega", "theta"]),
        )

    @property
    def jump_sources(self) -> tuple[JumpSource, ...]:
        return tuple(source for source in self.jumps if source.variance_rate)

    def variance(self, times: Vector) -> Vector:
        return self.process.integral(times)

    def log_third_moment(self, horizon: float) -> float:
        """The log of the third moment, or infinity once it has exploded.

        The time of that is in Andersen and Piterbarg (2007), proposition 3.1.
        """
        drift = 3 * self.rho * self.xi - self.kappa
        discriminant = drift**2 - 6 * self.xi**2
        root, explosion = math.sqrt(abs(discriminant)), math.inf
        if discriminant < 0:
            explosion = 2 * math.atan2(root, drift) / root
        elif drift > 0:
            explosion = math.log((drift + root) / (drift - root)) / root if root else 2 / drift
        if horizon >= explosion:
            return math.inf
        with np.errstate(all="ignore"):
            return float(np.log(abs(self.characteristic(np.array([-3j]), 0.0, horizon))).item())

    def shifted_volatility(self, shift: VolatilityShift) -> dict[str, Any]:
        return {"v0": max(math.sqrt(self.v0) + at_the_money(shift), 0.0) ** 2}

    def volatility_at(self, time: float, logs: Vector, states: Vector | None) -> Vector:
        return np.full(logs.size, math.sqrt(self.v0)) if states is None else np.sqrt(np.maximum(states, 0.0))

    @property
    def lowest_moved_volatility(self) -> float:
        return math.sqrt(self.v0)

    def volatility_inputs(self) -> tuple[float, ...]:
        return math.sqrt(self.v0), math.sqrt(self.theta)

    def diffusion(self, stepping: Stepping) -> Diffusion:
        lengths, carry, wants = stepping.grid.lengths, stepping.carry.ravel(), stepping.wants
        xi, scheme = max(self.xi, SMALLEST_XI), stepping.scheme
        parameters, freedom = (self.kappa, self.theta, xi, self.rho), 4 * self.kappa * self.theta / xi**2
        skews = np.full((1, 1), self.rho * self.xi) if wants.skews else None

        def diffuse(normals: Cube, _extras: Matrix, start: Start, steps: slice) -> Diffused:
            length, (_, drivers, count) = lengths[steps].size, normals.shape
            logs, variances, shares = np.empty((length + 1, count)), np.empty((length, count)), np.empty(length)
            states = np.full((1, count), self.v0) if start.states is None else start.states.copy()
            ends = np.empty((length + 1 if self.quanto_drag else 1, count))
            # The kernels divide by a step's length, so they skip any first steps that a roll has left with no length.
            still = int(np.count_nonzero(lengths[steps] == 0))
            logs[: still + 1], ends[: still + 1], variances[:still], shares[:still] = start.logs, states[0], 0.0, 0.0
            moving = normals[still * len(normals) // max(length, 1) :], lengths[steps][still:], carry[steps][still:]
            outputs = logs[still:], variances[still:], shares[still:], ends[still + 1 :], states[0]
            residuals = (
                np.zeros((length if wants.free_noise and drivers == 2 else 1, count))
                if scheme == "exact"
                else normals[:, -1]
            )
            if still < length and scheme == "exact":
                tables = quantile_table(freedom), middle_root(freedom)
                exact_variance(*outputs, *moving, *parameters, *tables, residuals[min(still, len(residuals) - 1) :])
            elif still < length:
                (quadratic_exponential if scheme == "qe" else full_truncation)(*outputs, *moving, *parameters)
            free = None
            if drivers == 1:  # all the spot's residual noise is to be integrated out, and is reported as one step
                free = FreeNoise(np.sqrt(shares @ variances)[None, None], np.zeros((1, 1, count)))
            elif wants.free_noise:
                free = FreeNoise(np.sqrt(shares[:, None] * variances)[:, None], residuals[:, None])
            volatilities = _mean_volatilities(ends)[:, None] if self.quanto_drag else None
            return Diffused(logs[:, None], variances[:, None], free, states, skews, volatilities=volatilities)

        return diffuse

    def characteristic(self, u: Array, start: float, end: float, states: Vector | None = None) -> Array:
        time = end - start
        constant, state_coefficient = riccati(u, time, self.kappa, self.theta, max(self.xi, SMALLEST_XI), self.rho)
        constant = constant + time * sum(source.exponent(u) for source in self.jump_sources)
        variances = np.array([self.v0]) if states is None else np.maximum(states, 0.0)
        return np.asarray(np.exp(constant + variances[:, None] * state_coefficient))

    def expected_state(self, states: Vector, length: float) -> Vector:
        return self.theta + (states - self.theta) * math.exp(-self.kappa * length)

    def known_moments(self, horizon: float) -> dict[str, float]:
        final, total = self.expected_state(np.array([self.v0]), horizon), self.variance(np.array([horizon]))
        return {"final_variance": float(final[0]), "total_variance": float(total[0])}

    def moment_samples(self, paths: Paths) -> Matrix:
        assert paths.states is not None
        return np.array([paths.states[0], paths.variances[:, 0].sum(axis=0)])
