"""Steps of Heston's model. Given one factor of normals instead of two, the spot's own noise is left at 0."""

import math

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.sampling.vector_math import log, normal_cdf, polynomial

# Series of 1 / (1 - x) and of -(x + ln(1 - x)) / 2x², exact to rounding within this reach.
_SERIES_REACH = 0.04
_GEOMETRIC = (1.0,) * 10
_LOG_REST = tuple(0.5 / k for k in range(2, 10))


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
def quadratic_exponential(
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
def full_truncation(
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
