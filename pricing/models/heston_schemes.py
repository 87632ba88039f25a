"""Steps of Heston's model.

The spot's residual noise is the part of its noise that the variance's moves do not explain. Given one factor of normals
instead of two, a kernel leaves the residual noise at 0.

Each kernel fills the log-spots, each step's variance, and the share of that variance which is residual. If `ends` has
rows, they get the variance a year at which each step ends.
"""

import math

import numpy as np

from pricing.arrays import Cube, Matrix, RealCube, SingleMatrix, Vector
from pricing.jit import inline, kernel
from pricing.models.chi_squared import COLUMNS, NORMALS, WIDEST_NORMAL
from pricing.sampling.vector_math import log, normal_cdf, polynomial

# Series of 1 / (1 - x) and of -(x + ln(1 - x)) / 2x², exact to rounding within this reach.
SERIES_REACH = 0.04
_GEOMETRIC = (1.0,) * 10
LOG_REST = tuple(0.5 / k for k in range(2, 10))


@inline
def step_terms(
    dt: float, kappa: float, theta: float, xi: float, rho: float
) -> tuple[float, float, float, float, float]:
    """A step's terms: memory, level, end_weight, gain, and the residual share of its variance.

    The memory is the integral of exp(-κt) over the step. The step's variance is level + end_weight × (its first + its
    last variance a year). That is the best linear guess from both ends, and the trapezoid while κ dt is small. The
    log-spot moves by gain × the surprise, which is the last variance less its mean. What the ends leave open of the
    variance's noise joins the residual share.
    """
    memory = -math.expm1(-kappa * dt) / kappa if kappa * dt > 1e-12 else dt
    end_weight = memory / (1.0 + math.exp(-kappa * dt))
    explained = rho * rho * min(2.0 * end_weight / dt, 1.0)
    gain = rho / xi * (1.0 + kappa * end_weight) - 0.5 * explained * end_weight
    return memory, theta * max(dt - 2.0 * end_weight, 0.0), end_weight, gain, 1.0 - explained


@inline
def step_variance(
    first: Vector,
    surprises: Vector,
    shocks: Vector,
    latest: Vector,
    middle: Vector,
    v: Vector,
    normals: RealCube,
    dt: float,
    kappa: float,
    theta: float,
    xi: float,
    table: SingleMatrix,
    middle_root: float,
) -> None:
    """Move the variance `v` on by one step, in place.

    `first` gets where it began, `surprises` how far it ended from its mean, and `shocks` the spot's residual normals.
    Given normals for two steps half as long, it takes both steps, which leaves the variance's law as it is. The
    residual normals are then summed as those steps would weigh them, so that two levels differ in the variance's
    integral alone.
    """
    count, parts, freedom, has_residual = v.size, len(normals), 4.0 * kappa * theta / (xi * xi), normals.shape[1] == 2
    memory, level, end_weight, _, _ = step_terms(dt / parts, kappa, theta, xi, 0.0)
    decay, inflow, unit = math.exp(-kappa * dt / parts), theta * kappa * memory, 0.25 * xi * xi * memory
    for p in range(count):
        first[p], surprises[p] = v[p], 0.0
    for part in range(parts):
        _draw_surprises(latest, v, normals[part, 0], table, decay / unit, freedom, middle_root)
        for p in range(count):
            surprises[p] = surprises[p] * decay + unit * latest[p]
        # Rounding in the table can leave a variance just below 0. Flooring it would raise its mean.
        for p in range(count):
            middle[p], v[p] = v[p], v[p] * decay + inflow + unit * latest[p]
    earlier, later = normals[0, -1], normals[parts - 1, -1]
    for p in range(count if has_residual and parts == 1 else 0):
        shocks[p] = later[p]
    for p in range(count if has_residual and parts == 2 else 0):
        a = max(level + end_weight * (first[p] + middle[p]), 1e-100)
        b = max(level + end_weight * (middle[p] + v[p]), 1e-100)
        shocks[p] = (a * earlier[p] + math.sqrt(a * b) * later[p]) / math.sqrt(a * (a + b))


@kernel
def exact_variance(
    logs: Matrix,
    variances: Matrix,
    residual_shares: Vector,
    ends: Matrix,
    v: Vector,
    normals: Cube,
    lengths: Vector,
    carry: Vector,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    table: SingleMatrix,
    middle_root: float,
    residuals: Matrix,
) -> None:
    """Draw the variance from its exact law, by a table of chi_squared.py. The spot follows as in Zheng (2017).

    `residuals` gets the spot's residual normals as they were used.
    """
    count, parts, freedom = v.size, len(normals) // max(lengths.size, 1), 4.0 * kappa * theta / (xi * xi)
    has_residual = normals.shape[1] == 2
    first, surprises, latest, middle = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for step in range(lengths.size):
        dt, shocks = lengths[step], residuals[step % len(residuals)]
        step_normals = normals[parts * step : parts * (step + 1)]
        step_variance(
            first, surprises, shocks, latest, middle, v, step_normals, dt, kappa, theta, xi, table, middle_root
        )
        memory, level, end_weight, gain, residual_share = step_terms(dt, kappa, theta, xi, rho)
        # The log of the mean of exp(gain × surprise) is slope × the first variance + a constant.
        x = min(0.5 * gain * xi * xi * memory, 0.99)
        slope = gain * x * math.exp(-kappa * dt) / (1.0 - x)
        rest = polynomial(x, LOG_REST) if abs(x) < SERIES_REACH else -(x + math.log1p(-x)) / (2.0 * x * x)
        growth, residual_shares[step] = carry[step] - freedom * x * x * rest, residual_share
        before, after, totals = logs[step], logs[step + 1], variances[step]
        for p in range(count):
            totals[p] = max(level + end_weight * (first[p] + v[p]), 0.0)
        for p in range(count):
            after[p] = before[p] + growth + gain * surprises[p] - slope * first[p] - 0.5 * residual_share * totals[p]
        for p in range(count if has_residual else 0):
            after[p] += math.sqrt(residual_share * totals[p]) * shocks[p]
        for p in range(count if len(ends) else 0):
            ends[step, p] = v[p]


@inline
def _draw_surprises(
    out: Vector, v: Vector, z: Vector, table: SingleMatrix, per_variance: float, freedom: float, middle_root: float
) -> None:
    """Fill `out` with non-central χ² draws less their means.

    Single precision is twice as fast, and still far finer than the table.
    """
    cells, columns = np.empty(out.size, np.uint32), np.empty(out.size, np.float32)
    rows, scales = np.empty_like(columns), np.empty_like(columns)
    middle, last_column, last_row = np.float32(middle_root), np.float32(COLUMNS - 1.001), np.float32(NORMALS - 1.5)
    for p in range(out.size):
        centrality = np.float32(max(v[p], 0.0) * per_variance)
        root, scales[p] = np.sqrt(centrality), np.sqrt(np.float32(4) * centrality + np.float32(2 * freedom + 1))
        columns[p] = min(np.float32(COLUMNS - 1) * root / (root + middle), last_column)
    # Looking up is done apart, so that the arithmetic around it vectorises.
    for p in range(out.size):
        position = np.float32((z[p] + WIDEST_NORMAL) * ((NORMALS - 1) / (2 * WIDEST_NORMAL)))
        row, column = np.int32(min(max(position, np.float32(0)), last_row)), np.int32(columns[p])
        cells[p], rows[p], columns[p] = (
            row * COLUMNS + column,
            position - np.float32(row),
            columns[p] - np.float32(column),
        )
    for p in range(out.size):
        low, high, t = table[cells[p]], table[cells[p] + np.uint32(COLUMNS)], columns[p]
        below = low[0] + t * (low[1] + t * (low[2] + t * low[3]))
        out[p] = scales[p] * (below + rows[p] * (high[0] + t * (high[1] + t * (high[2] + t * high[3])) - below))


@inline
def _quadratic_branch(mean: float, inflow: float, dispersion: float, z: float) -> tuple[float, float, float, float]:
    """Andersen's a b² and a, the next variance a (b + z)², and how far that is from its mean."""
    spread = dispersion * (mean - 0.5 * inflow)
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
    residual_shares: Vector,
    ends: Matrix,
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

    All paths take the quadratic branch. The paths that need the exponential one are then packed and done again.
    """
    count = v.size
    following, moves = np.empty(count), np.empty(count)
    low, levels, shocks = np.empty(count + 1, np.uint32), np.empty(count), np.empty(count)
    for step in range(lengths.size):
        dt, z, residuals = lengths[step], normals[step, 0], normals[step, -1]
        decay = math.exp(-kappa * dt)
        memory, level, end_weight, gain, residual_share = step_terms(dt, kappa, theta, xi, rho)
        # The next variance has the mean v × decay + inflow, and the variance dispersion × (mean - inflow / 2).
        inflow, dispersion = theta * kappa * memory + 1e-60, xi * xi * memory
        if abs(gain) * dispersion < SERIES_REACH:  # the usual case
            for p in range(count):
                centre, a, following[p], surprise = _quadratic_branch(v[p] * decay + inflow, inflow, dispersion, z[p])
                x = 2.0 * gain * a
                moves[p] = gain * (surprise - centre * x * polynomial(x, _GEOMETRIC)) - x * x * polynomial(x, LOG_REST)
        else:
            for p in range(count):
                centre, a, following[p], surprise = _quadratic_branch(v[p] * decay + inflow, inflow, dispersion, z[p])
                denominator = max(1.0 - 2.0 * gain * a, 0.01)
                moves[p] = gain * (surprise + a - 2.0 * gain * a * centre / denominator) + 0.5 * log(denominator)
        # Below this variance, spread / mean² is above Andersen's switching level of 1.5.
        switch = ((dispersion + math.sqrt(max(dispersion * (dispersion - 3.0 * inflow), 0.0))) / 3.0 - inflow) / (
            decay + 1e-300
        )
        lows = np.uint64(0)
        if dispersion > 3.0 * inflow:
            for p in range(count):
                low[lows] = p
                lows += np.uint64(v[p] < switch)
        for k in range(lows):
            levels[k], shocks[k] = v[low[k]], z[low[k]]
        for k in range(lows):
            shocks[k] = normal_cdf(-shocks[k])
        for k in range(lows):
            mean = levels[k] * decay + inflow
            levels[k], shocks[k] = _exponential_branch(mean, dispersion * (mean - 0.5 * inflow), shocks[k], gain)
        for k in range(lows):
            following[low[k]], moves[low[k]] = levels[k], shocks[k]
        before, after, totals, growth = logs[step], logs[step + 1], variances[step], carry[step]
        residual_shares[step] = residual_share
        for p in range(count):
            total = level + end_weight * (v[p] + following[p])
            totals[p], v[p] = total, following[p]
            after[p] = before[p] + growth + moves[p] - 0.5 * residual_share * total
        for p in range(count if normals.shape[1] == 2 else 0):
            after[p] += math.sqrt(residual_share * totals[p]) * residuals[p]
        for p in range(count if len(ends) else 0):
            ends[step, p] = v[p]


@kernel
def full_truncation(
    logs: Matrix,
    variances: Matrix,
    residual_shares: Vector,
    ends: Matrix,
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
    residual_loading = math.sqrt(1.0 - rho * rho) if normals.shape[1] == 2 else 0.0
    residual_shares[:], deviations = 1.0 - rho * rho, np.empty(v.size)
    for step in range(lengths.size):
        dt, growth, z, residuals = lengths[step], carry[step], normals[step, 0], normals[step, -1]
        before, after, totals = logs[step], logs[step + 1], variances[step]
        for p in range(v.size):
            totals[p] = max(v[p], 0.0) * dt
            deviations[p] = math.sqrt(totals[p])
            v[p] += kappa * (theta * dt - totals[p]) + xi * deviations[p] * z[p]
        for p in range(v.size):
            after[p] = (
                before[p] + growth - 0.5 * totals[p] + deviations[p] * (rho * z[p] + residual_loading * residuals[p])
            )
        for p in range(v.size if len(ends) else 0):
            ends[step, p] = v[p]
