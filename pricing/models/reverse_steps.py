"""The steps of lognormal.py and local_steps.py, taken backwards (Giles and Glasserman, 2006).

A pull is the slope of a path's value in its log-spot. Each kernel adds `seeds`, which are the payoff's own slopes, to
the pulls, carries them back over some steps, and sums the slopes in what each step was given over every replicate.
"""

import math

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.models.local_steps import WILD, blend, cev_step, nodes_in_reach
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed, clamp, exp

CARRY, DEVIATION, ORIGIN, SPACING, DRAG = range(5)
"""What a step is given. The last three are those of a local volatility."""
# Of a CEV step's deviation and normal, whose slopes are differences since the step is read from a table.
_NUDGE = 1e-6


@inline
def _fold(sums: Vector, values: Vector, factor: float) -> None:
    for start in range(0, values.size, REPLICATES):
        chunk = values[start : start + REPLICATES]
        for lane in range(chunk.size):
            sums[lane] += factor * chunk[lane]


@kernel
def lognormal_steps_back(
    pulls: Vector,
    seeds: Cube,
    shocks: Cube,
    by_shocks: Cube,
    asset: int,
    carry: Vector,
    deviations: Vector,
    curvature: float,
    sums: Cube,
) -> None:
    """`sums` is [step, given, replicate]. A `curvature` below 0 means exact steps."""
    seeds, shocks, by_shocks, sums = borrowed(seeds), borrowed(shocks), borrowed(by_shocks), borrowed(sums)
    by_carry, by_deviation = np.empty(pulls.size), np.empty(pulls.size)
    for step in range(carry.size - 1, -1, -1):
        seed, z, by_z, deviation = seeds[step, asset], shocks[step, asset], by_shocks[step, asset], deviations[step]
        for p in range(pulls.size):
            pulls[p] += seed[p]
        for p in range(pulls.size if curvature < 0.0 else 0):
            by_carry[p], by_deviation[p], by_z[p] = pulls[p], pulls[p] * (z[p] - deviation), pulls[p] * deviation
        for p in range(0 if curvature < 0.0 else pulls.size):
            bend = curvature * deviation * (z[p] * z[p] - 1.0)
            factor = 1.0 + carry[step] + deviation * (z[p] + bend)
            by_carry[p] = pull = pulls[p] / factor if factor > 0.0 else 0.0
            by_deviation[p], by_z[p] = (
                pull * (z[p] + 2.0 * bend),
                pull * deviation * (1.0 + 2.0 * curvature * deviation * z[p]),
            )
        _fold(sums[step, CARRY], by_carry, 1.0)
        _fold(sums[step, DEVIATION], by_deviation, 1.0)


@inline
def _log_step_back(
    pull: float, volatility: float, slope: float, z: float, root: float, milstein: float
) -> tuple[float, float, float]:
    """The slopes in the volatility, in its slope and in z."""
    a = min(volatility * root, 50.0)
    free = milstein * a / root * slope
    b = clamp(free, -0.25, 0.25)
    inverse = 1.0 / (1.0 - 2.0 * b)
    by_b = pull * milstein * (z * z - a * a * inverse * inverse - inverse) if b == free else 0.0
    by_volatility = pull * (z - a * inverse) * root + by_b * slope if a < 50.0 else 0.0
    return by_volatility, by_b * a / root, pull * (a + 2.0 * b * z)


@inline
def _scatter(sums: Matrix, places: Vector, position: float, lane: int, amount: float) -> None:
    node = np.uint32(position)
    place = places[node] + (position - node) * (places[node + np.uint32(1)] - places[node])
    column = np.uint32(place)
    above = amount * (place - column)
    sums[column, lane] += amount - above
    sums[column + np.uint32(1), lane] += above


@inline
def _flush(by_values: Cube, between: Matrix, earlier: int, share: float) -> None:
    for column in range(len(between) if share else 0):
        for lane in range(REPLICATES):
            by_values[earlier, column, lane] += (1.0 - share) * between[column, lane]
            by_values[earlier + 1, column, lane] += share * between[column, lane]
            between[column, lane] = 0.0


@kernel
def table_steps_back(
    pulls: Vector,
    seeds: Cube,
    shocks: Cube,
    by_shocks: Cube,
    asset: int,
    logs: Cube,
    lengths: Vector,
    slices: Indices,
    shares: Vector,
    origins: Vector,
    spacings: Vector,
    drag: float,
    is_milstein: bool,
    sums: Cube,
    table: Matrix,
    places: Vector,
    by_values: Cube,
) -> None:
    """`logs` has a row more than there are steps. `by_values` is [slice, column, replicate], as in table_slopes.py."""
    seeds, shocks, by_shocks, sums = borrowed(seeds), borrowed(shocks), borrowed(by_shocks), borrowed(sums)
    count, nodes, logs, last = pulls.size, table.shape[1], borrowed(logs), table.shape[1] - 1.000001
    row, rises, between, blended = np.empty(nodes), np.empty(nodes), np.zeros(by_values.shape[1:]), (0, 0.0, -1)
    positions, volatilities, slopes = np.empty(count), np.empty(count), np.empty(count)
    volatility_rises, slope_rises, through = np.empty(count), np.empty(count), np.empty(count)
    for step in range(lengths.size - 1, -1, -1):
        origin, per_spacing, own, share = origins[step], 1.0 / spacings[step], slices[step], shares[step]
        reach, root = nodes_in_reach(lengths[step], spacings[step], nodes), math.sqrt(lengths[step])
        if blended != (own, share, reach):
            _flush(by_values, between, blended[0], blended[1])
            blend(row, rises, table[own], table[own + 1], share, reach, spacings[step])
            blended = (own, share, reach)
        seed, z, by_z = seeds[step, asset], shocks[step, asset], by_shocks[step, asset]
        x, after, milstein = logs[step, asset], logs[step + 1, asset], 0.5 * lengths[step] * is_milstein
        for p in range(count):
            pulls[p] = pulls[p] + seed[p] if (after[p] > ABSORBED) & (x[p] > ALIVE) else 0.0
            positions[p] = clamp((x[p] - origin) * per_spacing, 0.0, last)
        _fold(sums[step, CARRY], pulls, 1.0)
        for p in range(count):
            node = np.uint32(positions[p])
            volatility_rises[p], slope_rises[p] = (
                row[node + np.uint32(1)] - row[node],
                rises[node + np.uint32(1)] - rises[node],
            )
            volatilities[p] = row[node] + (positions[p] - node) * volatility_rises[p]
            slopes[p] = rises[node] + (positions[p] - node) * slope_rises[p]
        for p in range(count):  # from here on those two hold the slopes in them
            volatilities[p], slopes[p], by_z[p] = _log_step_back(
                pulls[p], volatilities[p], slopes[p], z[p] - drag * root, root, milstein
            )
        for p in range(count):
            by_position = volatilities[p] * volatility_rises[p] + slopes[p] * slope_rises[p]
            through[p] = by_position * per_spacing if (positions[p] > 0.0) & (positions[p] < last) else 0.0
            slopes[p] *= min(positions[p], last - positions[p], reach) / reach * per_spacing / (2 * reach)
        target = between if share else by_values[own]
        for p in range(count if by_values.shape[1] else 0):
            if pulls[p] != 0.0:
                position, lane = positions[p], p & (REPLICATES - 1)
                _scatter(target, places, position, lane, volatilities[p])
                _scatter(target, places, min(position + reach, last), lane, slopes[p])
                _scatter(target, places, max(position - reach, 0.0), lane, -slopes[p])
        for p in range(count):
            pulls[p] += through[p]
        _fold(sums[step, ORIGIN], through, -1.0)
        _fold(sums[step, DRAG], by_z, -root)
    _flush(by_values, between, blended[0], blended[1])


@inline
def _change(up: float, down: float) -> float:
    return up - down if min(up, down) > ABSORBED else 0.0


@kernel
def cev_steps_back(
    pulls: Vector,
    seeds: Cube,
    shocks: Cube,
    by_shocks: Cube,
    asset: int,
    logs: Cube,
    lengths: Vector,
    carry: Vector,
    origin: float,
    spacing: float,
    drag: float,
    is_milstein: bool,
    sums: Cube,
    table: Matrix,
    nearby_table: Matrix,
    nearby_spacing: float,
) -> None:
    """ln σ is origin + spacing × x. The table of a `nearby_spacing` shows how a step's shape moves with that."""
    by_carry, through, by_spacing = np.empty(pulls.size), np.empty(pulls.size), np.empty(pulls.size)
    for step in range(lengths.size - 1, -1, -1):
        root, x, after, by_z = (
            math.sqrt(lengths[step]),
            logs[step, asset],
            logs[step + 1, asset],
            by_shocks[step, asset],
        )
        milstein, drifted = 0.5 * lengths[step] * is_milstein, exp(0.5 * spacing * carry[step])
        for p in range(pulls.size):
            pull = pulls[p] + seeds[step, asset, p] if after[p] > ABSORBED and x[p] > ALIVE else 0.0
            volatility, z = exp(min(origin + spacing * x[p], 20.0)), shocks[step, asset, p] - drag * root
            if table.size and (is_milstein or volatility * root >= WILD):
                a, power = drifted * min(volatility * root, 50.0), -1.0 / spacing
                move, nearby = cev_step(a, z, power, table), cev_step(a, z, -1.0 / nearby_spacing, nearby_table)
                through[p] = pull * _change(cev_step(a * (1.0 + _NUDGE), z, power, table), move) / _NUDGE
                by_z[p] = pull * _change(cev_step(a, z + _NUDGE, power, table), move) / _NUDGE
                by_carry[p] = pull + 0.5 * spacing * through[p]
                by_spacing[p] = 0.5 * carry[step] * through[p] + pull * _change(nearby, move) / (
                    nearby_spacing - spacing
                )
            else:
                by_volatility, by_slope, by_z[p] = _log_step_back(
                    pull, volatility, spacing * volatility, z, root, milstein
                )
                through[p] = (by_volatility + spacing * by_slope) * volatility
                by_carry[p], by_spacing[p] = pull, by_slope * volatility
            pulls[p], by_spacing[p] = pull + spacing * through[p], by_spacing[p] + x[p] * through[p]
        _fold(sums[step, CARRY], by_carry, 1.0)
        _fold(sums[step, ORIGIN], through, 1.0)
        _fold(sums[step, SPACING], by_spacing, 1.0)
        _fold(sums[step, DRAG], by_z, -root)


@kernel
def add_products(sums: Cube, by_shocks: Cube, normals: Cube) -> None:
    """To the slopes in the loadings [asset, factor, replicate]."""
    sums, by_shocks, normals = borrowed(sums), borrowed(by_shocks), borrowed(normals)
    for step in range(len(normals)):
        for asset in range(sums.shape[0]):
            for factor in range(sums.shape[1]):
                own = sums[asset, factor]
                for start in range(0, normals.shape[2], REPLICATES):
                    a, b = by_shocks[step, asset, start : start + REPLICATES], normals[step, factor, start:]
                    for lane in range(a.size):
                        own[lane] += a[lane] * b[lane]
