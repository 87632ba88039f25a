"""Steps of a spot whose volatility is a leverage times the root of Heston's variance.

The leverage is read at a step's start. Given that, the step is one of Heston's `exact` scheme with the variance scaled,
so the forward is kept exactly, even where the variance reaches 0.
"""

import math

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, RealCube, SingleMatrix, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.models.heston_schemes import LOG_REST, SERIES_REACH, step_terms, step_variance
from pricing.models.local_steps import pay_dividend
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed, clamp, log, polynomial, skewed_variance


@inline
def _read(leverages: Vector, rises: Vector, logs: Vector, row: Vector, origin: float, per_spacing: float) -> None:
    """Fill `leverages` with the `row` at each of the `logs`, and `rises` with its rise from node to node there."""
    for p in range(logs.size):
        position = clamp((logs[p] - origin) * per_spacing, 0.0, row.size - 1.000001)
        node = np.uint32(position)
        rises[p] = row[node + np.uint32(1)] - row[node]
        leverages[p] = row[node] + (position - node) * rises[p]


@kernel
def levered_steps(
    logs: Matrix,
    variances: Matrix,
    skews: Matrix,
    responses: Matrix,
    v: Vector,
    normals: RealCube,
    excess_growth: Matrix,
    lengths: Vector,
    carry: Vector,
    drops: Vector,
    scales: Vector,
    slices: Indices,
    origins: Vector,
    spacings: Vector,
    leverage: Matrix,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    table: SingleMatrix,
    middle_root: float,
) -> None:
    """Fill `logs` from its first row, as `table_steps` does. `variances`, `skews` and `excess_growth` may be empty.

    A step reads one of the `slices` of the `leverage`, times its scale. The variance `v` is moved on in place.
    If `responses` is not empty, the `logs` are only read, and `responses` gets the derivative of each step in the
    value that it read from the `leverage`.
    """
    logs, normals, count = borrowed(logs), borrowed(normals), v.size
    parts, freedom = len(normals) // max(lengths.size, 1), 4.0 * kappa * theta / (xi * xi)
    scratch = np.empty((12, count))
    first, surprises, shocks, latest = scratch[0], scratch[1], scratch[2], scratch[3]
    middle, paid, leverages, rises = scratch[4], scratch[5], scratch[6], scratch[7]
    gains, tilts, rests, totals = scratch[8], scratch[9], scratch[10], scratch[11]
    for step in range(lengths.size):
        x, after, dt = paid if step and drops[step - 1] else logs[step], logs[step + 1], lengths[step]
        if dt == 0.0:  # A roll of the valuation date has left this step behind.
            after[:], leverages[:], rises[:], totals[:] = x, 0.0, 0.0, 0.0
        else:
            z = normals[parts * step : parts * (step + 1)]
            step_variance(first, surprises, shocks, latest, middle, v, z, dt, kappa, theta, xi, table, middle_root)
            _read(leverages, rises, x, leverage[slices[step]], origins[step], 1.0 / spacings[step])
            memory, level, end_weight, _, residual_share = step_terms(dt, kappa, theta, xi, rho)
            linear, quadratic = rho / xi * (1.0 + kappa * end_weight), 0.5 * (1.0 - residual_share) * end_weight
            scale, growth, is_far = scales[step], carry[step], False
            per_gain, decay = 0.5 * xi * xi * memory, math.exp(-kappa * dt)
            for p in range(count):
                leverages[p] *= scale if x[p] > ALIVE else 0.0
                gains[p] = leverages[p] * (linear - quadratic * leverages[p])
                tilts[p] = min(per_gain * gains[p], 0.99)
                rests[p] = tilts[p] * tilts[p] * polynomial(tilts[p], LOG_REST)
                is_far |= abs(tilts[p]) > SERIES_REACH
            for p in range(count if is_far else 0):
                rests[p] = -0.5 * (tilts[p] + log(1.0 - tilts[p])) if abs(tilts[p]) > SERIES_REACH else rests[p]
            for p in range(count if len(responses) else 0):
                # These are the slopes of the moves below, in the gain and then in the leverage.
                odds, leverage_now = tilts[p] / (1.0 - tilts[p]), leverages[p]
                slope_in_gain = surprises[p] - odds * (decay * first[p] * (2.0 + odds) + 0.5 * freedom * per_gain)
                root = math.sqrt(residual_share * max(level + end_weight * (first[p] + v[p]), 0.0))
                residual_slope = root * (shocks[p] - root * leverage_now)
                responses[step, p] = scale * (
                    (linear - 2.0 * quadratic * leverage_now) * slope_in_gain + residual_slope
                )
            if len(responses):
                continue
            for p in range(count):
                totals[p] = leverages[p] * leverages[p] * max(level + end_weight * (first[p] + v[p]), 0.0)
                # All but the surprise is the log of the mean of exp(gain × surprise), as in `exact_variance`.
                gains[p] = (
                    gains[p] * (surprises[p] - tilts[p] * decay * first[p] / (1.0 - tilts[p])) - freedom * rests[p]
                )
            for p in range(count):
                residual_deviation = math.sqrt(residual_share * totals[p])
                after[p] = max(
                    x[p] + growth + gains[p] + residual_deviation * (shocks[p] - 0.5 * residual_deviation), ABSORBED
                )
        for p in range(count if len(excess_growth) else 0):
            after[p] += excess_growth[step, p]
        for p in range(count if len(variances) else 0):
            variances[step, p] = totals[p]
        for p in range(count if len(skews) else 0):
            variance_slope = 2.0 * totals[p] * scales[step] * rises[p] / (spacings[step] * leverages[p] + 1e-300)
            variances[step, p] = skewed_variance(totals[p], variance_slope, 0.5 * (after[p] - x[p]))
            skews[step, p] = rho * xi * leverages[p] + variance_slope / (dt + 1e-300)
        if drops[step]:
            pay_dividend(paid, after, drops[step])


@kernel
def levered_steps_back(
    log_adjoints: Vector,
    paths: Indices,
    payoff_adjoints: Cube,
    asset: int,
    logs: Matrix,
    responses: Matrix,
    slices: Indices,
    origins: Vector,
    spacings: Vector,
    leverage: Matrix,
    places: Vector,
    value_adjoints: Cube,
) -> None:
    """Take levered steps back as `table_steps_back` does, but sum only the adjoints of the leverage's values.

    The leverage's nodes have these `places` among the columns of `value_adjoints`.
    """
    payoff_adjoints, logs, leverage, value_adjoints = (
        borrowed(payoff_adjoints),
        borrowed(logs),
        borrowed(leverage),
        borrowed(value_adjoints),
    )
    last = leverage.shape[1] - 1.000001
    for step in range(slices.size - 1, -1, -1):
        row, sums, per_spacing = leverage[slices[step]], value_adjoints[slices[step]], 1.0 / spacings[step]
        for p in range(log_adjoints.size):
            is_alive = logs[step + 1, p] > ABSORBED and logs[step, p] > ALIVE
            log_adjoints[p] = log_adjoints[p] + payoff_adjoints[step, asset, p] if is_alive else 0.0
            if not log_adjoints[p]:
                continue
            position = clamp((logs[step, p] - origins[step]) * per_spacing, 0.0, last)
            node, value_adjoint = int(position), log_adjoints[p] * responses[step, p]
            place = places[node] + (position - node) * (places[node + 1] - places[node])
            replicate, column = paths[p] & (REPLICATES - 1), int(place)
            sums[replicate, column] += value_adjoint * (column + 1 - place)
            sums[replicate, column + 1] += value_adjoint * (place - column)
            log_adjoints[p] += (
                value_adjoint * (row[node + 1] - row[node]) * per_spacing if 0.0 < position < last else 0.0
            )
