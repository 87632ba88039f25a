"""The steps of lognormal.py and local_steps.py, taken backwards (Giles and Glasserman, 2006).

A pull is the slope of a path's value in its log-spot. Each kernel adds `payoff_adjoints`, which are the payoff's own slopes, to
the pulls, carries them back over some steps, and sums the slopes in what each step was given over every replicate.
Its lanes are the `paths` of a tile that are still running, and a path's number gives its replicate.
"""

import math

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, RealCube, RealMatrix, SingleCube, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.models.local_steps import MOST_DEVIATION, WILD, cev_step
from pricing.models.step_tables import COLUMN, OF_SLOPE, OF_VOLATILITY, POINT_FIELDS, POINTS
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed, clamp, exp

CARRY, DEVIATION, ORIGIN, SPACING, DRAG, DRIFT, STEP_FIELDS = range(7)
"""What a step is given. From ORIGIN on, these are a local volatility's, and the last is `StepTables.drifts`."""
# Of a CEV step's deviation and normal, whose slopes are differences since the step is read from a table.
_NUDGE = 1e-6
# A look at this many paths vectorises, and seldom finds a new one.
_SCANNED_AT_ONCE = 64


@inline
def _fold(sums: Vector, values: Vector, paths: Indices, factor: float) -> None:
    """While no path has been dropped, neighbouring lanes have neighbouring replicates, and the loop vectorises."""
    sums, values, is_whole = borrowed(sums), borrowed(values), paths[-1] == paths.size - 1
    for start in range(0, values.size if is_whole else 0, REPLICATES):
        chunk = values[start : start + REPLICATES]
        for lane in range(chunk.size):
            sums[lane] += factor * chunk[lane]
    for lane in range(0 if is_whole else values.size):
        sums[np.uint64(paths[lane] & (REPLICATES - 1))] += factor * values[lane]


@kernel
def add_by_replicate(sums: Matrix, values: Matrix, paths: Indices) -> None:
    """From `values` [row, lane] to `sums` [row, replicate]."""
    for row in range(len(values)):
        _fold(sums[row], values[row], paths, 1.0)


@kernel
def lognormal_steps_back(
    pulls: Vector,
    by_shocks: Matrix,
    paths: Indices,
    payoff_adjoints: Cube,
    asset: int,
    shocks: RealMatrix,
    carry: Vector,
    deviations: Vector,
    curvature: float,
    sums: Cube,
) -> None:
    """`sums` is [step, given, replicate]. A `curvature` below 0 means exact steps."""
    payoff_adjoints, shocks, by_shocks, sums = (
        borrowed(payoff_adjoints),
        borrowed(shocks),
        borrowed(by_shocks),
        borrowed(sums),
    )
    by_carry, by_deviation = np.empty(pulls.size), np.empty(pulls.size)
    for step in range(carry.size - 1, -1, -1):
        seed, z, by_z, deviation = payoff_adjoints[step, asset], shocks[step], by_shocks[step], deviations[step]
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
        _fold(sums[step, CARRY], pulls if curvature < 0.0 else by_carry, paths, 1.0)
        _fold(sums[step, DEVIATION], by_deviation, paths, 1.0)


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
def _list_paths(listed: Indices, count: int, unlisted: Vector, amounts: Vector) -> int:
    """Add the paths that have an amount and are still `unlisted` to the `count` listed. Return the new count."""
    for first in range(0, amounts.size, _SCANNED_AT_ONCE):
        some, flags, has_new = amounts[first : first + _SCANNED_AT_ONCE], borrowed(unlisted)[first:], False
        for p in range(some.size):
            has_new |= some[p] * flags[p] != 0.0
        for p in range(some.size if has_new else 0):
            if some[p] * flags[p] != 0.0:
                listed[count], flags[p], count = first + p, 0.0, count + 1
    return count


@inline
def _add_readings(readings: Matrix, pairs: Vector, positions: Vector, weight: float) -> None:
    """A table's volatility and slope at these positions among its nodes, and the rise of each from node to node."""
    volatilities, slopes, rises, bends = readings[0], readings[1], readings[2], readings[3]
    for k in range(positions.size):
        node = np.uint64(np.int32(positions[k]))
        cell, past = np.uint64(2) * node, positions[k] - np.int32(positions[k])
        volatility, slope = pairs[cell], pairs[cell + np.uint64(1)]
        rise, bend = pairs[cell + np.uint64(2)] - volatility, pairs[cell + np.uint64(3)] - slope
        volatilities[k] += weight * (volatility + past * rise)
        slopes[k] += weight * (slope + past * bend)
        rises[k] += weight * rise
        bends[k] += weight * bend


@inline
def _spread(
    sums: Matrix, points: Matrix, replicates: Indices, nodes: Indices, by_node: Matrix, weights: Vector
) -> None:
    """From the slopes in a node's two numbers, to `sums` [replicate, column] at the three points that it reads."""
    for k in range(replicates.size):
        lane, node = np.uint64(replicates[k]), np.uint64(nodes[k])
        by_volatility, by_slope = weights[k] * by_node[0, k], weights[k] * by_node[1, k]
        for first in range(0, POINTS * POINT_FIELDS, POINT_FIELDS):
            column = np.uint64(np.int32(points[node, first + COLUMN]))
            for side in range(2):
                amount = by_volatility * points[node, first + OF_VOLATILITY + side]
                sums[lane, column + np.uint64(side)] += amount + by_slope * points[node, first + OF_SLOPE + side]


@kernel
def table_steps_back(
    pulls: Vector,
    by_shocks: Matrix,
    paths: Indices,
    payoff_adjoints: Cube,
    asset: int,
    shocks: RealMatrix,
    logs: Cube,
    column: int,
    by_variances: Matrix,
    lengths: Vector,
    numbers: IndexMatrix,
    shares: Vector,
    origins: Vector,
    spacings: Vector,
    drag: float,
    is_milstein: bool,
    sums: Cube,
    pairs: RealMatrix,
    points: SingleCube,
    stride: int,
    slices: Indices,
    by_values: Cube,
) -> None:
    """`logs` has a row more than there are steps, and `by_values` is [slice, replicate, column].

    With a `stride` above 1, `points` has only every so many nodes, and a path takes the nearest of those.

    Most paths of a note never have a pull. So a path is listed from its first seed on, and each step gathers the listed
    ones and works on them alone.
    """
    payoff_adjoints, shocks, by_shocks, sums = (
        borrowed(payoff_adjoints),
        borrowed(shocks),
        borrowed(by_shocks),
        borrowed(sums),
    )
    logs, pairs, points, by_values = borrowed(logs), borrowed(pairs), borrowed(points), borrowed(by_values)
    last, has_bridges, size = pairs.shape[1] // 2 - 2.000001, by_variances.size > 0, pulls.size
    listed, nodes, readings = np.empty(size, np.int64), np.empty(size, np.int64), np.empty((4, size))
    all_positions, gathered, moves, weights = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    volatilities, slopes, rises, bends = readings[0], readings[1], readings[2], readings[3]
    unlisted, all_replicates = np.ones(size), np.empty(size, np.int64)
    count = _list_paths(listed, 0, unlisted, np.ones(size) if has_bridges else pulls)
    for step in range(lengths.size - 1, -1, -1):
        origin, per_spacing, share, root = origins[step], 1.0 / spacings[step], shares[step], math.sqrt(lengths[step])
        seed, z, by_z, by_step = payoff_adjoints[step, asset], shocks[step], by_shocks[step], sums[step]
        x, after, milstein = logs[step, column], logs[step + 1, column], 0.5 * lengths[step] * is_milstein
        for p in range(size):
            by_z[p] = 0.0
        count = _list_paths(listed, count, unlisted, seed)
        pulled, positions = borrowed(listed)[:count], borrowed(all_positions)[:count]
        replicates = borrowed(all_replicates)[:count]
        for k in range(count):
            path = np.uint64(pulled[k])
            replicates[k] = paths[path] & (REPLICATES - 1)
            gathered[k] = pulls[path] + seed[path] if after[path] > ABSORBED and x[path] > ALIVE else 0.0
            positions[k], moves[k] = clamp((x[path] - origin) * per_spacing, 0.0, last), z[path] - drag * root
        for k in range(count):
            volatilities[k] = slopes[k] = rises[k] = bends[k] = 0.0
        for side in range(2 if share else 1):
            _add_readings(borrowed(readings), pairs[numbers[step, side]], positions, share if side else 1.0 - share)
        for k in range(count if has_bridges else 0):
            weights[k] = 2.0 * volatilities[k] * lengths[step] * by_variances[step, k] * (x[k] > ALIVE)
        # The readings and the normals are replaced by the slopes in them.
        for k in range(count):
            volatilities[k], slopes[k], moves[k] = _log_step_back(
                gathered[k], volatilities[k], slopes[k], moves[k], root, milstein
            )
        for k in range(count if has_bridges else 0):
            volatilities[k] += weights[k]
        for k in range(count):
            path, lane = np.uint64(pulled[k]), np.uint64(replicates[k])
            is_inside = 0.0 < positions[k] < last
            through = (volatilities[k] * rises[k] + slopes[k] * bends[k]) * per_spacing if is_inside else 0.0
            pulls[path], by_z[path] = gathered[k] + through, moves[k]
            by_step[CARRY, lane] += gathered[k]
            by_step[ORIGIN, lane] -= through
            by_step[DRIFT, lane] += through
            by_step[DRAG, lane] -= root * moves[k]
        for side in range(2 if share else 1):
            table, in_time = numbers[step, side], share if side else 1.0 - share
            for following in range(1 if stride > 1 else 2):
                for k in range(count):
                    node = np.int32(positions[k] / stride + 0.5 * (stride > 1))
                    past = 0.0 if stride > 1 else positions[k] - node
                    nodes[k], weights[k] = node + following, in_time * (past if following else 1.0 - past)
                _spread(by_values[slices[table]], points[table], replicates, nodes, borrowed(readings), weights)


@inline
def _change(up: float, down: float) -> float:
    return up - down if min(up, down) > ABSORBED else 0.0


@kernel
def cev_steps_back(
    pulls: Vector,
    by_shocks: Matrix,
    paths: Indices,
    payoff_adjoints: Cube,
    asset: int,
    shocks: Matrix,
    logs: Cube,
    column: int,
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
        x = logs[step, column]
        after = logs[step + 1, column]
        by_z = by_shocks[step]
        milstein, drifted = 0.5 * lengths[step] * is_milstein, exp(0.5 * spacing * carry[step])
        for p in range(pulls.size):
            pull = pulls[p] + payoff_adjoints[step, asset, p] if after[p] > ABSORBED and x[p] > ALIVE else 0.0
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
        _fold(sums[step, CARRY], by_carry, paths, 1.0)
        _fold(sums[step, ORIGIN], through, paths, 1.0)
        _fold(sums[step, SPACING], by_spacing, paths, 1.0)
        _fold(sums[step, DRAG], by_z, paths, -root)


@kernel
def add_products(sums: Cube, by_shocks: Cube, normals: RealCube, paths: Indices) -> None:
    """To the slopes in the loadings [asset, factor, replicate]."""
    sums, by_shocks, normals, products = borrowed(sums), borrowed(by_shocks), borrowed(normals), np.empty(paths.size)
    for asset in range(sums.shape[0]):
        for factor in range(sums.shape[1]):
            products[:] = 0.0
            for step in range(len(normals)):
                a, b = by_shocks[asset, step], normals[step, factor]
                for lane in range(products.size):
                    products[lane] += a[lane] * b[lane]
            _fold(sums[asset, factor], products, paths, 1.0)
