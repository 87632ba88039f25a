"""Steps of a local volatility, in the log of the spot so that forwards are exact."""

import math

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.models.lamperti import lean_toward_barriers
from pricing.sampling.vector_math import clamp, exp, log, skewed_variance

WILD = 0.5
"""Under CEV a step whose deviation is this large is never lognormal, which would hide the whole forward in its tail."""
# A volatility, typical enough to tell how far a step reaches. It shapes only a term that vanishes with the step.
_SLOPE_REACH = 0.15


@inline
def cev_step(deviation: float, z: float, power: float, table: Matrix) -> float:
    """The log of the spot's factor, as in cev.py."""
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
def nodes_in_reach(length: float, spacing: float, nodes: int) -> int:
    return min(max(int(_SLOPE_REACH * math.sqrt(length) / spacing), 1), nodes // 2)


@inline
def blend(row: Vector, rises: Vector, earlier: Vector, later: Vector, share: float, reach: int, spacing: float) -> None:
    """The slope is the mean over a step's reach. At a kink the slope itself would make paths jump."""
    for k in range(row.size):
        row[k] = max(earlier[k] + share * (later[k] - earlier[k]), 0.0)
    inner, above, per_width = rises[reach : row.size - reach], row[2 * reach :], 1.0 / (2 * reach * spacing)
    for k in range(inner.size):
        inner[k] = (above[k] - row[k]) * per_width
    for k in range(reach):  # it fades out at the ends, beyond which the surface is flat
        rises[k] = (row[k + reach] - row[0]) * per_width * k / reach
        rises[-1 - k] = (row[-1] - row[-1 - k - reach]) * per_width * k / reach


@kernel
def take_steps(
    logs: Matrix,
    variances: Matrix,
    skews: Matrix,
    normals: Cube,
    lengths: Vector,
    carry: Vector,
    drops: Vector,
    barriers: Matrix,
    slices: Indices,
    shares: Vector,
    origins: Vector,
    spacings: Vector,
    table: Matrix,
    cev_steps: Matrix,
    first_plain: int,
) -> None:
    """Logs are left as they stand before each dividend. `skews` and `barriers` [step, side] may be empty."""
    count = logs.shape[1]
    x, volatilities, slopes, deviations = logs[0].copy(), np.empty(count), np.empty(count), np.empty(count)
    row, rises, nodes = np.empty(table.shape[1]), np.empty(table.shape[1]), np.empty(count, np.uint32)
    blended = (-1, 0.0, 0)
    for step in range(lengths.size):
        origin, spacing, own = origins[step], spacings[step], slices[step]
        if table.size:
            reach = nodes_in_reach(lengths[step], spacing, row.size)
            if blended != (own, shares[step], reach):
                blend(row, rises, table[own], table[own + 1], shares[step], reach, spacing)
                blended = (own, shares[step], reach)
            # Looking up is done apart, so that the arithmetic around it vectorises.
            for p in range(count):
                volatilities[p] = position = clamp((x[p] - origin) / spacing, 0.0, row.size - 1.000001)
                nodes[p] = np.uint32(position)
            for p in range(count):
                node, following, share = nodes[p], nodes[p] + np.uint32(1), volatilities[p] - nodes[p]
                volatilities[p] = row[node] + share * (row[following] - row[node])
                slopes[p] = rises[node] + share * (rises[following] - rises[node])
        else:
            for p in range(count):
                volatilities[p] = exp(min(origin + spacing * x[p], 20.0))
                slopes[p] = spacing * volatilities[p]
        after, variance, z, dt, growth = logs[step + 1], variances[step], normals[step, 0], lengths[step], carry[step]
        root, milstein = math.sqrt(dt), 0.5 * dt * (step < first_plain)
        for p in range(count):
            deviations[p] = min(volatilities[p] * root, 50.0) if x[p] > ALIVE else 0.0
            variance[p] = deviations[p] ** 2
        for p in range(0 if cev_steps.size and milstein else count):
            a = deviations[p]
            b = clamp(milstein * a / root * slopes[p], -0.25, 0.25)
            # exp(a z + b z²) has the mean exp(a² / 2(1 - 2b)) / √(1 - 2b).
            centred = (a + b * z[p]) * z[p] - 0.5 * a * a / (1.0 - 2.0 * b) + 0.5 * log(1.0 - 2.0 * b)
            after[p] = max(x[p] + growth + centred, ABSORBED)
        if cev_steps.size:
            # Half of the step's growth has moved the volatility, on average.
            drifted, least = exp(0.5 * spacing * growth), 0.0 if milstein else WILD
            for p in range(count):
                if deviations[p] >= least:
                    move = cev_step(drifted * deviations[p], z[p], -1.0 / spacing, cev_steps)
                    after[p] = max(x[p] + growth + move, ABSORBED)
        if skews.size:
            for p in range(count):
                skews[step, p] = 2.0 * volatilities[p] * slopes[p]
                variance[p] = skewed_variance(variance[p], skews[step, p] * dt, 0.5 * (after[p] - x[p]))
        if barriers.size:
            levels = barriers[step, 0], barriers[step, 1]
            lean_toward_barriers(variance, x, after, levels, dt, row, origin, spacing, cev_steps.size > 0)
        for p in range(count):
            x[p] = after[p]
        if drops[step]:
            for p in range(count):
                x[p] = max(log(exp(x[p]) - drops[step]), ABSORBED)
