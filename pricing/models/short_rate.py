"""Steps of a Hull-White short rate, with one normal a step, and the volatility that keeps Black's prices beside it.

The rate is today's forward rate, plus a convexity, plus a Gaussian x that starts at 0. A step's normal moves both x and
its integral by their regressions on the Brownian increment. The convexity is that of these very steps, so that every
bond is repriced exactly on any grid.
"""

import math
from dataclasses import dataclass

import numpy as np

from pricing.arrays import Matrix, RealMatrix, Vector
from pricing.jit import kernel
from pricing.market.hull_white import HullWhite
from pricing.paths import RatePaths

STATE_ROWS = 2
"""The last rows of a path's states under random rates are x, and then `RatePaths.log_deflators`."""
_DECAY, _DURATION, _KICK, _SPREAD = range(4)
"""A step's terms. It takes x to decay × x + kick × z, and adds duration × x + spread × z to the integral of x."""
# Below this mean reversion over a step, the spread comes from its series, which does not cancel.
_SLOW = 1e-4


def _step_terms(model: HullWhite, lengths: Vector) -> Matrix:
    """[step, term]: each step's decay, duration, kick and spread."""
    speeds, durations = model.mean_reversion * lengths, model.duration(lengths)
    shares = durations / (lengths + 1e-300)
    integrals = np.where(speeds < _SLOW, 0.5 - speeds / 6, (1 - shares) / np.maximum(speeds, _SLOW))
    deviations = model.volatility * np.sqrt(lengths)
    return np.column_stack([np.exp(-speeds), durations, deviations * shares, deviations * lengths * integrals])


@kernel
def _moments(out: Matrix, deviations: Vector, terms: Matrix, variances: Vector, correlation: float) -> None:
    """Fill each row of `out` with the variance of x, its covariance with a log-spot, and the log-spot's variance.

    The log-spot earns x. `deviations` gets the deviation of its diffusion in each step, which is chosen to bring its
    variance to `variances`, or as near as can be.
    """
    out[0] = 0.0
    for step in range(len(terms)):
        decay, duration = terms[step, _DECAY], terms[step, _DURATION]
        kick, spread = terms[step, _KICK], terms[step, _SPREAD]
        rate_variance, covariance, spot_variance = out[step, 0], out[step, 1], out[step, 2]
        spot_variance += duration * (2.0 * covariance + duration * rate_variance) + spread * spread
        along = correlation * spread
        deviation = max(math.sqrt(max(along * along + variances[step + 1] - spot_variance, 0.0)) - along, 0.0)
        deviations[step] = deviation = deviation if duration else 0.0
        out[step + 1, 0] = decay * decay * rate_variance + kick * kick
        out[step + 1, 1] = decay * (covariance + duration * rate_variance) + kick * (spread + correlation * deviation)
        out[step + 1, 2] = spot_variance + deviation * (2.0 * along + deviation)


def variances_beside(model: HullWhite, times: Vector, implied: Vector) -> tuple[Vector, Vector]:
    """The total variances of a lognormal spot's diffusion and of its log, if it is to keep the `implied` ones.

    The log-spot gets more than the implied variance where the rate alone has too much.
    """
    moments, deviations = np.empty((times.size, 3)), np.empty(times.size - 1)
    _moments(moments, deviations, _step_terms(model, np.diff(times)), implied - implied[0], model.correlation_with(0))
    return implied[0] + np.cumsum(np.append(0.0, deviations**2)), implied[0] + moments[:, 2]


@kernel
def _step(factors: Matrix, log_deflators: Matrix, normals: RealMatrix, terms: Matrix, convexities: Vector) -> None:
    for step in range(len(terms)):
        decay, duration = terms[step, _DECAY], terms[step, _DURATION]
        kick, spread = terms[step, _KICK], terms[step, _SPREAD]
        x, after, z = factors[step], factors[step + 1], normals[step]
        deflators, deflated, convexity = log_deflators[step], log_deflators[step + 1], convexities[step]
        for p in range(z.size):
            after[p] = decay * x[p] + kick * z[p]
        for p in range(z.size):
            deflated[p] = deflators[p] - duration * x[p] - spread * z[p] - convexity


@dataclass(frozen=True)
class SteppedRates:
    paths: RatePaths
    states: Matrix
    """[x | log-deflator, path]: the rate's states at the last row."""

    @property
    def excess_growth(self) -> Matrix:
        """[step, path]: what a spot that earns the rate gains in its log, beyond today's curve."""
        return np.asarray(self.paths.log_deflators[:-1] - self.paths.log_deflators[1:])


class ShortRate:
    """The short rate on one grid, at whose first time it is the rate of today's curve."""

    def __init__(self, model: HullWhite, times: Vector) -> None:
        self._model, self._times, self._terms = model, times, _step_terms(model, np.diff(times))
        self._moments = np.empty((times.size, 3))
        # The integral of x is a log-spot that has no variance of its own.
        _moments(self._moments, np.empty(times.size - 1), self._terms, np.zeros(times.size), 0.0)
        self._convexities = 0.5 * np.diff(self._moments[:, 2])

    def stepped(self, normals: RealMatrix, states: Matrix | None, steps: slice) -> SteppedRates:
        """Take these `steps`, from `normals` [step, path] and the whole market's `states`, which are None today."""
        factors, log_deflators = np.empty((2, len(normals) + 1, normals.shape[1]))
        factors[0], log_deflators[0] = (0.0, 0.0) if states is None else states[-STATE_ROWS:]
        _step(factors, log_deflators, np.ascontiguousarray(normals), self._terms[steps], self._convexities[steps])
        rows = slice(steps.start, steps.stop + 1)
        variances, means = self._moments[rows, :2].T
        paths = RatePaths(self._times[rows], factors, log_deflators, means, variances, self._model.duration)
        return SteppedRates(paths, np.array([factors[-1], log_deflators[-1]]))
