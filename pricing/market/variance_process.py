"""Heston's variance: dv = κ (θ - v) dt + ξ √v dZ, where Z has the correlation ρ with the spot's motion."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pricing.arrays import Vector

# A table over the variance has so many nodes. They are spaced as a cube, to be dense where the variance mostly is.
_NODES = 25
# The volatility's standard deviation is ξ/2 × √time, so a table reaches seven of those deviations.
_TABLE_XIS = 3.5
_MOST_COARSEST_STEPS = 512


class VarianceProcess(NamedTuple):
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    @property
    def can_vanish(self) -> bool:
        """Whether Feller's (1951) condition fails."""
        return 2 * self.kappa * self.theta < self.xi**2

    @property
    def loadings(self) -> Vector:
        """The spot's Brownian motion as weights on the variance's motion and on an independent one."""
        return np.array([self.rho, math.sqrt(1 - self.rho**2)])

    def mean(self, times: Vector) -> Vector:
        return np.asarray(self.theta + (self.v0 - self.theta) * np.exp(-self.kappa * times))

    def integral(self, times: Vector) -> Vector:
        """Return the integral of the variance's mean, from today to each time."""
        return np.asarray(self.theta * times + (self.v0 - self.theta) * self._memory(times))

    def deviation(self, times: Vector) -> Vector:
        """Return the standard deviation of the variance at each time (Cox, Ingersoll and Ross, 1985)."""
        memory = self._memory(times)
        return np.asarray(self.xi * np.sqrt(memory * (self.mean(times) - 0.5 * self.theta * self.kappa * memory)))

    def _memory(self, times: Vector) -> Vector:
        return np.asarray(times * special.exprel(-self.kappa * times))

    def calm_share(self, time: float) -> float:
        """Return the harmonic mean of the variance that is realised by `time`, over its mean.

        That variance is nearly inverse Gaussian, with the shape ((v0 + κθt) / ξ)².
        """
        mean, inflow = float(self.integral(np.array([time]))[0]), self.v0 + self.kappa * self.theta * time
        return 1 / (1 + mean * self.xi**2 / (inflow**2 + 1e-300))

    def coarsest_steps(self, horizon: float) -> float:
        """Return a number of steps, each about as long as the variance takes to revert, or to move by its own size."""
        return min(max(4.0, horizon * max(0.5 * self.kappa, 2 * self.xi, 1.0)), _MOST_COARSEST_STEPS)

    def _highest(self, time: float) -> float:
        memory = float(self._memory(np.array([time]))[0])
        return (1.1 * math.sqrt(max(self.v0, self.theta)) + _TABLE_XIS * self.xi * math.sqrt(memory) + 1e-6) ** 2

    def nodes(self, time: float, spare: int = 0) -> Vector:
        return self._highest(time) * (np.arange(_NODES + spare) / (_NODES - 1)) ** 3

    def position(self, variances: Vector, time: float) -> Vector:
        return np.asarray(np.cbrt(np.maximum(variances, 0.0) / self._highest(time)) * (_NODES - 1))
