"""dS / S = (r - q) dt + √v dW and dv = κ (θ - v) dt + ξ √v dZ, with dW dZ = ρ dt. Jumps make it Bates's model."""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy import special

from pricing.arrays import Array, Cube, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.models.base import Diffused, Diffusion, Scheme, SingleAssetModel, Start, Stepping
from pricing.models.grid import Grid
from pricing.models.jumps import JumpSource, JumpSources
from pricing.paths import Paths
from pricing.sampling.vector_math import log, normal_cdf, polynomial
from pricing.schema import Correlation, Numeric

Variance = Annotated[float, Field(ge=0, le=10_000), Numeric]
# Formulas divide by ξ, but all have a limit at 0 that is reached to within rounding here.
_SMALLEST_XI = 1e-9
_NODES = 49
# Series of 1 / (1 - x) and of -(x + ln(1 - x)) / 2x², exact to rounding within this reach.
_SERIES_REACH = 0.04
_GEOMETRIC = (1.0,) * 10
_LOG_REST = tuple(0.5 / k for k in range(2, 10))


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
        step = _quadratic_exponential if stepping.scheme == "qe" else _full_truncation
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


@inline
def _quadratic_branch(mean: float, inflow: float, wobble: float, z: float) -> tuple[float, float, float, float]:
    """Andersen's a b² and a, the next variance a (b + z)², and how far that is from its mean."""
    spread = wobble * (mean - 0.5 * inflow)
    centre = math.sqrt(max(mean * mean - 0.5 * spread, 0.0))
    a = 0.5 * spread / (mean + centre)
    surprise = 2.0 * math.sqrt(a * centre) * z + a * (z * z - 1.0)
    return centre, a, max(mean + surprise, 0.0), surprise


@inline
def _exponential_branch(mean: float, spread: float, tail: float, gain: float) -> tuple[float, float]:
    """The next variance, 0 or exponential, and the log-spot's move with it."""
    inverse = 1.0 / (mean * (spread + mean * mean))
    scale, positive = 0.5 * (spread + mean * mean) ** 2 * inverse, 2.0 * mean**3 * inverse
    drawn = scale * max(log(positive / tail), 0.0)
    return drawn, gain * drawn - log(1.0 - positive + positive / max(1.0 - gain * scale, 0.01))


@kernel
def _quadratic_exponential(
    logs: Matrix,
    variances: Matrix,
    free: Matrix,
    v: Vector,
    normals: Cube,
    lengths: Vector,
    carry: Vector,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
) -> None:
    """Andersen's (2008) QE scheme with his martingale correction, centred on the variance's mean to hold as ξ → 0.

    All paths take the quadratic branch. Those that need the exponential one are then packed and done again.
    """
    count = v.size
    following, moves = np.empty(count), np.empty(count)
    low, levels, shocks = np.empty(count + 1, np.uint32), np.empty(count), np.empty(count)
    for step in range(lengths.size):
        dt, z, own = lengths[step], normals[step, 0], normals[step, -1]
        decay = math.exp(-kappa * dt)
        memory = -math.expm1(-kappa * dt) / kappa if kappa * dt > 1e-12 else dt
        gain = rho / xi * (1.0 + 0.5 * kappa * dt) - 0.25 * rho * rho * dt
        # The next variance has the mean v × decay + inflow, and the variance wobble × (mean - inflow / 2).
        inflow, wobble = theta * kappa * memory + 1e-60, xi * xi * memory
        if abs(gain) * wobble < _SERIES_REACH:  # the usual case
            for p in range(count):
                centre, a, following[p], surprise = _quadratic_branch(v[p] * decay + inflow, inflow, wobble, z[p])
                x = 2.0 * gain * a
                moves[p] = gain * (surprise - centre * x * polynomial(x, _GEOMETRIC)) - x * x * polynomial(x, _LOG_REST)
        else:
            for p in range(count):
                centre, a, following[p], surprise = _quadratic_branch(v[p] * decay + inflow, inflow, wobble, z[p])
                room = max(1.0 - 2.0 * gain * a, 0.01)
                moves[p] = gain * (surprise + a - 2.0 * gain * a * centre / room) + 0.5 * log(room)
        # Below this variance, spread / mean² is above Andersen's switching level of 1.5.
        switch = ((wobble + math.sqrt(max(wobble * (wobble - 3.0 * inflow), 0.0))) / 3.0 - inflow) / (decay + 1e-300)
        lows = np.uint64(0)
        if wobble > 3.0 * inflow:
            for p in range(count):
                low[lows] = p
                lows += np.uint64(v[p] < switch)
        for k in range(lows):
            levels[k], shocks[k] = v[low[k]], z[low[k]]
        for k in range(lows):
            shocks[k] = normal_cdf(-shocks[k])
        for k in range(lows):
            mean = levels[k] * decay + inflow
            levels[k], shocks[k] = _exponential_branch(mean, wobble * (mean - 0.5 * inflow), shocks[k], gain)
        for k in range(lows):
            following[low[k]], moves[low[k]] = levels[k], shocks[k]
        before, after, totals, deviations = logs[step], logs[step + 1], variances[step], free[step % free.shape[0]]
        growth = carry[step]
        for p in range(count):
            total = 0.5 * dt * (v[p] + following[p])
            totals[p], v[p], unexplained = total, following[p], (1.0 - rho * rho) * total
            after[p] = before[p] + growth + moves[p] - 0.5 * unexplained
        for p in range(count if normals.shape[1] == 2 else 0):
            deviation = math.sqrt((1.0 - rho * rho) * totals[p])
            deviations[p] = deviation
            after[p] += deviation * own[p]


@kernel
def _full_truncation(
    logs: Matrix,
    variances: Matrix,
    free: Matrix,
    v: Vector,
    normals: Cube,
    lengths: Vector,
    carry: Vector,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
) -> None:
    """Euler's scheme with the variance floored only where it is used (Lord, Koekkoek and van Dijk, 2010)."""
    apart = math.sqrt(1.0 - rho * rho) if normals.shape[1] == 2 else 0.0
    for step in range(lengths.size):
        dt, growth, z, own = lengths[step], carry[step], normals[step, 0], normals[step, -1]
        before, after, totals, deviations = logs[step], logs[step + 1], variances[step], free[step % free.shape[0]]
        for p in range(v.size):
            totals[p] = max(v[p], 0.0) * dt
            deviations[p] = math.sqrt(totals[p])
            v[p] += kappa * (theta * dt - totals[p]) + xi * deviations[p] * z[p]
        for p in range(v.size):
            after[p] = before[p] + growth - 0.5 * totals[p] + deviations[p] * (rho * z[p] + apart * own[p])
            deviations[p] *= apart
