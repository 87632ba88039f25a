"""The steps of lognormal.py and local_steps.py, taken backwards (Giles and Glasserman, 2006).

A pull is the slope of a path's value in its log-spot. Each kernel adds `seeds`, which are the payoff's own slopes, to
the pulls, carries them back over some steps, and sums the slopes in what each step was given over every replicate.
"""

import math

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.models.local_steps import MOST_DEVIATION, WILD, cev_step
from pricing.models.step_tables import OF_SLOPE, OF_VOLATILITY, PLACE, POINT_FIELDS, POINTS
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed, clamp, exp

CARRY, DEVIATION, ORIGIN, SPACING, DRAG, DRIFT, STEP_FIELDS = range(7)
"""What a step is given. From ORIGIN on, these are a local volatility's, and the last is `StepTables.drifts`."""
# Of a CEV step's deviation and normal, whose slopes are differences since the step is read from a table.
_NUDGE = 1e-6
_FINE_NODES = 16


@inline
def _fold(sums: Vector, values: Vector, factor: float) -> None:
    sums, values = borrowed(sums), borrowed(values)
    for start in range(0, values.size - REPLICATES + 1, REPLICATES):
        chunk = values[start:]
        for lane in range(REPLICATES):
            sums[lane] += factor * chunk[lane]
    for lane in range(values.size % REPLICATES):
        sums[lane] += factor * values[values.size - values.size % REPLICATES + lane]


@kernel
def lognormal_steps_back(
    pulls: Vector,
    seeds: Cube,
    shocks: Matrix,
    by_shocks: Matrix,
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
        seed, z, by_z, deviation = seeds[step, asset], shocks[step], by_shocks[step], deviations[step]
        for p in range(pulls.size):
            pulls[p] += seed[p]
        if curvature < 0.0:
            for p in range(pulls.size):
                by_deviation[p], by_z[p] = pulls[p] * (z[p] - deviation), pulls[p] * deviation
        else:
            for p in range(pulls.size):
                bend = curvature * deviation * (z[p] * z[p] - 1.0)
                factor = 1.0 + carry[step] + deviation * (z[p] + bend)
                by_carry[p] = pull = pulls[p] / factor if factor > 0.0 else 0.0
                by_deviation[p] = pull * (z[p] + 2.0 * bend)
                by_z[p] = pull * deviation * (1.0 + 2.0 * curvature * deviation * z[p])
        _fold(sums[step, CARRY], pulls if curvature < 0.0 else by_carry, 1.0)
        _fold(sums[step, DEVIATION], by_deviation, 1.0)


@inline
def _log_step_back(
    pull: float, volatility: float, slope: float, z: float, root: float, milstein: float
) -> tuple[float, float, float]:
    """The slopes in the volatility, in its slope and in z."""
    a = clamp(volatility * root, 0.0, MOST_DEVIATION)
    free = milstein * a / root * slope
    b = clamp(free, -0.25, 0.25)
    inverse = 1.0 / (1.0 - 2.0 * b)
    by_b = pull * milstein * (z * z - a * a * inverse * inverse - inverse) * (b == free)
    by_volatility = (pull * (z - a * inverse) * root + by_b * slope) * (a < MOST_DEVIATION)
    return by_volatility, by_b * a / root, pull * (a + 2.0 * b * z)


@inline
def _read(pairs: Vector, node: int, past: float) -> tuple[float, float, float, float]:
    """The volatility and the slope so far past a node, and the rise of each to the next node."""
    cell = np.uint64(2 * node)
    volatility, slope = pairs[cell], pairs[cell + np.uint64(1)]
    rise, bend = pairs[cell + np.uint64(2)] - volatility, pairs[cell + np.uint64(3)] - slope
    return volatility + past * rise, slope + past * bend, rise, bend


@inline
def _spread(sums: Vector, fields: Vector, by_volatility: float, by_slope: float) -> None:
    """Add to the slopes in a slice's columns, at the three points that one node reads."""
    for first in range(0, POINTS * POINT_FIELDS, POINT_FIELDS):
        place = fields[first + PLACE]
        amount = by_volatility * fields[first + OF_VOLATILITY] + by_slope * fields[first + OF_SLOPE]
        column, above = np.uint64(int(place)), amount * (place - int(place))
        sums[column] += amount - above
        sums[column + np.uint64(1)] += above


@kernel
def table_steps_back(
    pulls: Vector,
    seeds: Cube,
    shocks: Matrix,
    by_shocks: Matrix,
    asset: int,
    logs: Cube,
    by_variances: Matrix,
    lengths: Vector,
    numbers: IndexMatrix,
    shares: Vector,
    origins: Vector,
    spacings: Vector,
    drag: float,
    is_milstein: bool,
    sums: Cube,
    pairs: Matrix,
    points: Cube,
    slices: Indices,
    by_values: Cube,
) -> None:
    """`logs` has a row more than there are steps, and `by_values` is [slice, replicate, column].

    It goes a path at a time, since looking up does not vectorise, and most paths of a note have no pull at all.
    """
    seeds, shocks, by_shocks, sums = borrowed(seeds), borrowed(shocks), borrowed(by_shocks), borrowed(sums)
    logs, pairs, points, by_values = borrowed(logs), borrowed(pairs), borrowed(points), borrowed(by_values)
    last, pulled, has_bridges = points.shape[1] - 1.000001, np.empty(pulls.size + 1, np.uint32), by_variances.size > 0
    # Where many nodes lie between two columns, as a grid's do, the nearest node is as good as both neighbours.
    has_fine_nodes = points.shape[1] > _FINE_NODES * by_values.shape[2]
    for step in range(lengths.size - 1, -1, -1):
        origin, per_spacing, share, root = origins[step], 1.0 / spacings[step], shares[step], math.sqrt(lengths[step])
        seed, z, by_z, by_step = seeds[step, asset], shocks[step], by_shocks[step], sums[step]
        x, after, milstein = logs[step, asset], logs[step + 1, asset], 0.5 * lengths[step] * is_milstein
        earlier, later = numbers[step, 0], numbers[step, 1]
        for p in range(pulls.size):
            pulls[p], by_z[p] = (pulls[p] + seed[p]) * ((after[p] > ABSORBED) & (x[p] > ALIVE)), 0.0
        _fold(by_step[CARRY], pulls, 1.0)
        count = np.uint64(0)
        for p in range(pulls.size):
            pulled[count] = p
            count += np.uint64((pulls[p] != 0.0) | has_bridges)
        for k in range(count):
            p, lane = pulled[k], np.uint64(pulled[k] % REPLICATES)
            position = clamp((x[p] - origin) * per_spacing, 0.0, last)
            node, past = int(position), position - int(position)
            volatility, slope, rise, bend = _read(pairs[earlier], node, past)
            if share:
                others = _read(pairs[later], node, past)
                volatility, slope = volatility + share * (others[0] - volatility), slope + share * (others[1] - slope)
                rise, bend = rise + share * (others[2] - rise), bend + share * (others[3] - bend)
            by_volatility, by_slope, by_z[p] = _log_step_back(
                pulls[p], volatility, slope, z[p] - drag * root, root, milstein
            )
            if has_bridges and x[p] > ALIVE:
                by_volatility += 2.0 * volatility * lengths[step] * by_variances[step, p]
            through = (by_volatility * rise + by_slope * bend) * per_spacing if 0.0 < position < last else 0.0
            pulls[p] += through
            by_step[ORIGIN, lane] -= through
            by_step[DRIFT, lane] += through
            if has_fine_nodes:
                node, past = int(position + 0.5), 0.0
            for side in range(2 if share else 1):
                table, in_time = numbers[step, side], share if side else 1.0 - share
                for following in range(2 if past else 1):
                    weight, fields = in_time * (past if following else 1.0 - past), points[table, node + following]
                    _spread(by_values[slices[table], lane], fields, weight * by_volatility, weight * by_slope)
        _fold(by_step[DRAG], by_z, -root)


@inline
def _change(up: float, down: float) -> float:
    return up - down if min(up, down) > ABSORBED else 0.0


@kernel
def cev_steps_back(
    pulls: Vector,
    seeds: Cube,
    shocks: Matrix,
    by_shocks: Matrix,
    asset: int,
    logs: Cube,
    by_variances: Matrix,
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
        root = math.sqrt(lengths[step])
        x = logs[step, asset]
        after = logs[step + 1, asset]
        by_z = by_shocks[step]
        milstein, drifted = 0.5 * lengths[step] * is_milstein, exp(0.5 * spacing * carry[step])
        for p in range(pulls.size):
            pull = pulls[p] + seeds[step, asset, p] if after[p] > ABSORBED and x[p] > ALIVE else 0.0
            volatility, z = exp(min(origin + spacing * x[p], 20.0)), shocks[step, p] - drag * root
            if table.size and (is_milstein or volatility * root >= WILD):
                a, power = drifted * min(volatility * root, MOST_DEVIATION), -1.0 / spacing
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
            if by_variances.size and x[p] > ALIVE and volatility * root < MOST_DEVIATION:
                through[p] += 2.0 * (volatility * root) ** 2 * by_variances[step, p]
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
                    a, b = by_shocks[asset, step, start : start + REPLICATES], normals[step, factor, start:]
                    for lane in range(a.size):
                        own[lane] += a[lane] * b[lane]
