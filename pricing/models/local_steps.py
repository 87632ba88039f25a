"""Steps of a local volatility, in the log of the spot so that forwards are exact."""

import math
from typing import Any

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, RealCube, RealMatrix, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.models.lamperti import lean_toward_barriers
from pricing.sampling import lanes
from pricing.sampling.vector_math import borrowed, clamp, exp, log, skewed_variance

WILD = 0.5
"""Under CEV a step whose deviation is this large is never lognormal, which would hide the whole forward in its tail."""
# A table is read for this many paths at a time, so that what is read stays in the first cache until it is used.
_LANES = 256
# A step with this deviation takes every path to 0, and a larger one could overflow.
MOST_DEVIATION = 50.0


@inline
def cev_step(deviation: float, z: float, power: float, table: Matrix) -> float:
    """The log of the factor by which one CEV step multiplies the spot. See cev.py."""
    last = table.shape[0] - 1
    a = min(deviation, table[last, 0])
    position = min(a / (1.0 + a) * (1.0 + 1.0 / table[last, 0]) * last, last - 1e-9)
    row = np.uint32(position)
    following, share = row + np.uint32(1), position - row
    b = table[row, 1] + share * (table[following, 1] - table[row, 1])
    g = table[row, 2] + share * (table[following, 2] - table[row, 2])
    c = table[row, 3] + share * (table[following, 3] - table[row, 3])
    root = 1.0 + a * (a * b + g * z)
    square = root * root - a * a * c
    return 0.5 * power * log(square) if (root > 0.0) & (square > 0.0) else 2.0 * ABSORBED


@inline
def _milstein_move(deviation: Any, curvature: Any, z: Any) -> Any:
    """The move a z + b z² of a log-spot, less what keeps its exponential's mean at 1.

    That exponential has the mean exp(a² / 2(1 - 2b)) / √(1 - 2b). It is finite only for b below ½, so b is bounded.
    """
    half, quarter = lanes.like(z, 0.5), lanes.like(z, 0.25)
    b = clamp(curvature, -quarter, quarter)
    one_minus_2b = lanes.like(z, 1.0) - (b + b)
    return (deviation + b * z) * z + half * (lanes.log(one_minus_2b) - deviation * deviation / one_minus_2b)


@inline
def pay_dividend(paid: Vector, logs: Vector, amount: float) -> None:
    for p in range(logs.size):
        paid[p] = max(log(exp(logs[p]) - amount), ABSORBED)


@kernel
def table_steps(
    logs: Matrix,
    readings: Cube,
    normals: RealCube,
    excess_growth: Matrix,
    lengths: Vector,
    carry: Vector,
    drops: Vector,
    numbers: IndexMatrix,
    shares: Vector,
    origins: Vector,
    spacings: Vector,
    pairs: RealMatrix,
    first_euler: int,
) -> None:
    """Fill `logs` from its first row, by the tables of step_tables.py. Each row stands before any dividend on it.

    Each step is Milstein's in the log-spot, with a drift that keeps the forward exact. Steps from `first_euler` on are
    Euler's, so that their noise stays normal. `pairs` [table] holds the volatility and its slope, side by side for each
    node. `numbers` [step] names two tables, which are blended in time by `shares`, and their nodes lie at `origins`
    plus multiples of `spacings`. `drops` are the cash dividends. A log-spot at or below `ALIVE` has been absorbed at 0.

    `readings` [step, volatility | slope, path] gets what the last steps read, for as many as it has rows. A step's
    random move is worked out in the precision of the normals, but the log-spot that it is added to is a float64.
    `excess_growth` is as in `Start`, or empty.
    """
    logs, readings, normals, pairs = borrowed(logs), borrowed(readings), borrowed(normals), borrowed(pairs)
    real, count, last_node = pairs.dtype.type, logs.shape[1], pairs.shape[1] // 2 - 2
    # A table is read for eight paths at a time, so any node must be safe to read, even one that no path has set.
    below, fractions, moves = np.zeros(_LANES, np.uint32), np.zeros(_LANES, real), np.empty(_LANES, real)
    reading, blended, paid = np.zeros((2, _LANES), real), np.empty(pairs.shape[1], real), np.empty(count)
    volatilities, slopes = reading[0], reading[1]
    for step in range(lengths.size):
        origin, per_spacing, growth, share = origins[step], 1.0 / spacings[step], carry[step], real(shares[step])
        earlier, later = pairs[numbers[step, 0]], pairs[numbers[step, 1]]
        for k in range(blended.size if share else 0):
            blended[k] = earlier[k] + share * (later[k] - earlier[k])
        table = borrowed(blended) if share else earlier
        starts = borrowed(paid) if step and drops[step - 1] else logs[step]
        root, kept = real(math.sqrt(lengths[step])), step - lengths.size + len(readings)
        half_root = real(0.5 * root * (step < first_euler))
        for first in range(0, count, _LANES):
            x, after, z = starts[first : first + _LANES], logs[step + 1, first:], normals[step, 0, first:]
            for p in range(x.size):
                position = clamp(real((x[p] - origin) * per_spacing), real(0.0), real(last_node))
                below[p] = node = np.int32(position)
                fractions[p] = position - real(node)
            for p in range(0, x.size, 8):
                lanes.interpolate_pairs(reading, table, below, fractions, p)
            if kept >= 0:
                kept_volatilities, kept_slopes = readings[kept, 0, first:], readings[kept, 1, first:]
                for p in range(x.size):
                    kept_volatilities[p], kept_slopes[p] = max(volatilities[p], real(0.0)), slopes[p]
            for p in range(x.size):
                deviation = clamp(volatilities[p] * root, real(0.0), real(MOST_DEVIATION))
                moves[p] = _milstein_move(deviation, half_root * deviation * slopes[p], z[p])
            for p in range(x.size):
                after[p] = max(x[p] + growth + moves[p] * (1.0 if x[p] > ALIVE else 0.0), ABSORBED)
        for p in range(count if len(excess_growth) else 0):
            logs[step + 1, p] += excess_growth[step, p]
        if drops[step]:
            pay_dividend(paid, logs[step + 1], drops[step])


@kernel
def cev_steps(
    logs: Matrix,
    readings: Cube,
    normals: Cube,
    excess_growth: Matrix,
    lengths: Vector,
    carry: Vector,
    drops: Vector,
    origin: float,
    power: float,
    table: Matrix,
    first_euler: int,
) -> None:
    """Fill `logs` as `table_steps` does, where ln σ = origin + power × ln S. The `table` of cev.py may be empty."""
    count = logs.shape[1]
    volatilities, deviations, paid = np.empty(count), np.empty(count), np.empty(count)
    for step in range(lengths.size):
        x, after, z = paid if step and drops[step - 1] else logs[step], logs[step + 1], normals[step, 0]
        root, growth, is_milstein = math.sqrt(lengths[step]), carry[step], step < first_euler
        for p in range(count):
            volatilities[p] = exp(min(origin + power * x[p], 20.0))
            deviations[p] = min(volatilities[p] * root, MOST_DEVIATION) if x[p] > ALIVE else 0.0
        kept = step - lengths.size + len(readings)
        if kept >= 0:
            for p in range(count):
                readings[kept, 0, p], readings[kept, 1, p] = volatilities[p], power * volatilities[p]
        for p in range(0 if table.size and is_milstein else count):
            curvature = 0.5 * root * is_milstein * deviations[p] * power * volatilities[p]
            after[p] = max(x[p] + growth + _milstein_move(deviations[p], curvature, z[p]), ABSORBED)
        if table.size:
            # Half of the step's growth has moved the volatility, on average.
            drifted, least = exp(0.5 * power * growth), 0.0 if is_milstein else WILD
            for p in range(count):
                if deviations[p] >= least:
                    move = cev_step(drifted * deviations[p], z[p], -1.0 / power, table)
                    after[p] = max(x[p] + growth + move, ABSORBED)
        for p in range(count if len(excess_growth) else 0):
            after[p] += excess_growth[step, p]
        if drops[step]:
            pay_dividend(paid, after, drops[step])


@kernel
def step_variances(
    variances: Matrix,
    skews: Matrix,
    logs: Matrix,
    readings: Cube,
    lengths: Vector,
    drops: Vector,
    barriers: Matrix,
    slices: Indices,
    shares: Vector,
    origins: Vector,
    spacings: Vector,
    table: Matrix,
    reaches_zero: bool,
) -> None:
    """Fill the `variances` of the last steps from their `readings`.

    `skews` and `barriers` [step, side] may be empty.
    """
    count = logs.shape[1]
    row, paid = np.empty(table.shape[1]), np.empty(count)
    for kept in range(len(readings)):
        step = lengths.size - len(readings) + kept
        x, after, variance, dt = logs[step], logs[step + 1], variances[kept], lengths[step]
        volatilities, slopes = readings[kept, 0], readings[kept, 1]
        if step and drops[step - 1]:
            pay_dividend(paid, x, drops[step - 1])
            x = paid
        for p in range(count):
            variance[p] = min(volatilities[p] ** 2 * dt, MOST_DEVIATION**2) if x[p] > ALIVE else 0.0
        if skews.size:
            for p in range(count):
                skews[kept, p] = 2.0 * volatilities[p] * slopes[p]
                variance[p] = skewed_variance(variance[p], skews[kept, p] * dt, 0.5 * (after[p] - x[p]))
        if barriers.size:
            earlier, later = table[slices[step]], table[slices[step] + 1]
            for k in range(row.size):
                row[k] = max(earlier[k] + shares[step] * (later[k] - earlier[k]), 0.0)
            levels = barriers[step, 0], barriers[step, 1]
            lean_toward_barriers(variance, x, after, levels, dt, row, origins[step], spacings[step], reaches_zero)
