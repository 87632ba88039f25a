"""The steps of lognormal.py and local_steps.py, taken backwards (Giles and Glasserman, 2006).

`log_adjoints` are the derivatives of each path's value in its log-spot. Each kernel adds to them the `payoff_adjoints`,
which are the payoff's direct derivatives, and carries them back over some steps. It also sums, for each replicate, the
adjoints of what each step was given. A kernel's lanes are the `paths` of a tile that are still running, and a path's
number gives its replicate.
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
"""The fields of what a step is given. From ORIGIN on they are a local volatility's; DRIFT is `StepTables.drifts`."""
# A CEV step is read from a table, so its slopes in its deviation and its normal are differences over this nudge.
_NUDGE = 1e-6
# A scan of this many paths vectorises, and seldom finds a new path to list.
_SCANNED_AT_ONCE = 64


@inline
def _fold(sums: Vector, values: Vector, paths: Indices, factor: float) -> None:
    """Add `factor` × `values` [lane] to `sums` [replicate].

    While no path has been dropped, neighbouring lanes have neighbouring replicates, and the loop vectorises.
    """
    sums, values, is_whole = borrowed(sums), borrowed(values), paths[-1] == paths.size - 1
    for start in range(0, values.size if is_whole else 0, REPLICATES):
        chunk = values[start : start + REPLICATES]
        for lane in range(chunk.size):
            sums[lane] += factor * chunk[lane]
    for lane in range(0 if is_whole else values.size):
        sums[np.uint64(paths[lane] & (REPLICATES - 1))] += factor * values[lane]


@kernel
def add_by_replicate(sums: Matrix, values: Matrix, paths: Indices) -> None:
    """Add `values` [row, lane] to `sums` [row, replicate]."""
    for row in range(len(values)):
        _fold(sums[row], values[row], paths, 1.0)


@kernel
def lognormal_steps_back(
    log_adjoints: Vector,
    shock_adjoints: Matrix,
    paths: Indices,
    payoff_adjoints: Cube,
    asset: int,
    shocks: RealMatrix,
    carry: Vector,
    deviations: Vector,
    curvature: float,
    sums: Cube,
) -> None:
    """Take lognormal steps back. `sums` is [step, given, replicate], and a `curvature` below 0 means exact steps."""
    payoff_adjoints, shocks, shock_adjoints, sums = (
        borrowed(payoff_adjoints),
        borrowed(shocks),
        borrowed(shock_adjoints),
        borrowed(sums),
    )
    carry_adjoints, deviation_adjoints = np.empty(log_adjoints.size), np.empty(log_adjoints.size)
    for step in range(carry.size - 1, -1, -1):
        from_payoff, z, z_adjoints, deviation = (
            payoff_adjoints[step, asset],
            shocks[step],
            shock_adjoints[step],
            deviations[step],
        )
        for p in range(log_adjoints.size):
            log_adjoints[p] += from_payoff[p]
        if curvature < 0.0:
            for p in range(log_adjoints.size):
                deviation_adjoints[p], z_adjoints[p] = log_adjoints[p] * (z[p] - deviation), log_adjoints[p] * deviation
        else:
            for p in range(log_adjoints.size):
                bend = curvature * deviation * (z[p] * z[p] - 1.0)
                factor = 1.0 + carry[step] + deviation * (z[p] + bend)
                carry_adjoints[p] = adjoint = log_adjoints[p] / factor if factor > 0.0 else 0.0
                deviation_adjoints[p] = adjoint * (z[p] + 2.0 * bend)
                z_adjoints[p] = adjoint * deviation * (1.0 + 2.0 * curvature * deviation * z[p])
        _fold(sums[step, CARRY], log_adjoints if curvature < 0.0 else carry_adjoints, paths, 1.0)
        _fold(sums[step, DEVIATION], deviation_adjoints, paths, 1.0)


@inline
def _log_step_back(
    adjoint: float, volatility: float, slope: float, z: float, root: float, milstein: float
) -> tuple[float, float, float]:
    """The adjoints of the volatility, of its slope and of z, for one step in logs whose end has this `adjoint`."""
    a = clamp(volatility * root, 0.0, MOST_DEVIATION)
    unclamped = milstein * a / root * slope
    b = clamp(unclamped, -0.25, 0.25)
    inverse = 1.0 / (1.0 - 2.0 * b)
    b_adjoint = adjoint * milstein * (z * z - a * a * inverse * inverse - inverse) * (b == unclamped)
    volatility_adjoint = (adjoint * (z - a * inverse) * root + b_adjoint * slope) * (a < MOST_DEVIATION)
    return volatility_adjoint, b_adjoint * a / root, adjoint * (a + 2.0 * b * z)


@inline
def _list_paths(listed: Indices, count: int, unlisted: Vector, amounts: Vector) -> int:
    """Add the paths that have an amount and are still `unlisted` to the `count` listed. Return the new count."""
    for first in range(0, amounts.size, _SCANNED_AT_ONCE):
        chunk, flags, has_new = amounts[first : first + _SCANNED_AT_ONCE], borrowed(unlisted)[first:], False
        for p in range(chunk.size):
            has_new |= chunk[p] * flags[p] != 0.0
        for p in range(chunk.size if has_new else 0):
            if chunk[p] * flags[p] != 0.0:
                listed[count], flags[p], count = first + p, 0.0, count + 1
    return count


@inline
def _add_readings(readings: Matrix, pairs: Vector, positions: Vector, weight: float) -> None:
    """Add `weight` × a table's volatility and slope at these `positions`, and the rise of each from node to node."""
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
    sums: Matrix, points: Matrix, replicates: Indices, nodes: Indices, node_adjoints: Matrix, weights: Vector
) -> None:
    """Add the adjoints of a node's volatility and slope to `sums` [replicate, column] at the three points it reads."""
    for k in range(replicates.size):
        lane, node = np.uint64(replicates[k]), np.uint64(nodes[k])
        volatility_adjoint, slope_adjoint = weights[k] * node_adjoints[0, k], weights[k] * node_adjoints[1, k]
        for first in range(0, POINTS * POINT_FIELDS, POINT_FIELDS):
            column = np.uint64(np.int32(points[node, first + COLUMN]))
            for side in range(2):
                amount = volatility_adjoint * points[node, first + OF_VOLATILITY + side]
                sums[lane, column + np.uint64(side)] += amount + slope_adjoint * points[node, first + OF_SLOPE + side]


@kernel
def table_steps_back(
    log_adjoints: Vector,
    shock_adjoints: Matrix,
    paths: Indices,
    payoff_adjoints: Cube,
    asset: int,
    shocks: RealMatrix,
    logs: Cube,
    column: int,
    variance_adjoints: Matrix,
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
    value_adjoints: Cube,
) -> None:
    """Take `table_steps` back. `logs` has a row more than there are steps.

    `value_adjoints` is [slice, replicate, column]. With a `stride` above 1, `points` has only every so many nodes, and
    a path takes the nearest of those.

    Most paths of a note never have an adjoint other than 0. So a path is listed from its first such payoff adjoint on,
    and each step gathers the listed paths and works on them alone.
    """
    payoff_adjoints, shocks, shock_adjoints, sums = (
        borrowed(payoff_adjoints),
        borrowed(shocks),
        borrowed(shock_adjoints),
        borrowed(sums),
    )
    logs, pairs, points, value_adjoints = borrowed(logs), borrowed(pairs), borrowed(points), borrowed(value_adjoints)
    last, has_bridges, size = pairs.shape[1] // 2 - 2.000001, variance_adjoints.size > 0, log_adjoints.size
    listed, nodes, readings = np.empty(size, np.int64), np.empty(size, np.int64), np.empty((4, size))
    all_positions, end_adjoints, moves, weights = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    volatilities, slopes, rises, bends = readings[0], readings[1], readings[2], readings[3]
    unlisted, all_replicates = np.ones(size), np.empty(size, np.int64)
    count = _list_paths(listed, 0, unlisted, np.ones(size) if has_bridges else log_adjoints)
    for step in range(lengths.size - 1, -1, -1):
        origin, per_spacing, share, root = origins[step], 1.0 / spacings[step], shares[step], math.sqrt(lengths[step])
        from_payoff, z, z_adjoints, step_sums = (
            payoff_adjoints[step, asset],
            shocks[step],
            shock_adjoints[step],
            sums[step],
        )
        x, after, milstein = logs[step, column], logs[step + 1, column], 0.5 * lengths[step] * is_milstein
        for p in range(size):
            z_adjoints[p] = 0.0
        count = _list_paths(listed, count, unlisted, from_payoff)
        active, positions = borrowed(listed)[:count], borrowed(all_positions)[:count]
        replicates = borrowed(all_replicates)[:count]
        for k in range(count):
            path = np.uint64(active[k])
            replicates[k] = paths[path] & (REPLICATES - 1)
            end_adjoints[k] = (
                log_adjoints[path] + from_payoff[path] if after[path] > ABSORBED and x[path] > ALIVE else 0.0
            )
            positions[k], moves[k] = clamp((x[path] - origin) * per_spacing, 0.0, last), z[path] - drag * root
        for k in range(count):
            volatilities[k] = slopes[k] = rises[k] = bends[k] = 0.0
        for side in range(2 if share else 1):
            _add_readings(borrowed(readings), pairs[numbers[step, side]], positions, share if side else 1.0 - share)
        for k in range(count if has_bridges else 0):
            weights[k] = 2.0 * volatilities[k] * lengths[step] * variance_adjoints[step, k] * (x[k] > ALIVE)
        # The readings and the normals are replaced by their adjoints.
        for k in range(count):
            volatilities[k], slopes[k], moves[k] = _log_step_back(
                end_adjoints[k], volatilities[k], slopes[k], moves[k], root, milstein
            )
        for k in range(count if has_bridges else 0):
            volatilities[k] += weights[k]
        for k in range(count):
            path, lane = np.uint64(active[k]), np.uint64(replicates[k])
            is_inside = 0.0 < positions[k] < last
            lookup_adjoint = (volatilities[k] * rises[k] + slopes[k] * bends[k]) * per_spacing if is_inside else 0.0
            log_adjoints[path], z_adjoints[path] = end_adjoints[k] + lookup_adjoint, moves[k]
            step_sums[CARRY, lane] += end_adjoints[k]
            step_sums[ORIGIN, lane] -= lookup_adjoint
            step_sums[DRIFT, lane] += lookup_adjoint
            step_sums[DRAG, lane] -= root * moves[k]
        for side in range(2 if share else 1):
            table, in_time = numbers[step, side], share if side else 1.0 - share
            for following in range(1 if stride > 1 else 2):
                for k in range(count):
                    node = np.int32(positions[k] / stride + 0.5 * (stride > 1))
                    past = 0.0 if stride > 1 else positions[k] - node
                    nodes[k], weights[k] = node + following, in_time * (past if following else 1.0 - past)
                _spread(value_adjoints[slices[table]], points[table], replicates, nodes, borrowed(readings), weights)


@inline
def _change(up: float, down: float) -> float:
    """The difference of two log-moves, or 0 if either takes the spot to 0."""
    return up - down if min(up, down) > ABSORBED else 0.0


@kernel
def cev_steps_back(
    log_adjoints: Vector,
    shock_adjoints: Matrix,
    paths: Indices,
    payoff_adjoints: Cube,
    asset: int,
    shocks: Matrix,
    logs: Cube,
    column: int,
    variance_adjoints: Matrix,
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
    """Take `cev_steps` back, where ln σ = origin + spacing × x.

    The table of a `nearby_spacing` shows how a step's shape moves with the spacing.
    """
    carry_adjoints, log_sigma_adjoints, spacing_adjoints = (
        np.empty(log_adjoints.size),
        np.empty(log_adjoints.size),
        np.empty(log_adjoints.size),
    )
    for step in range(lengths.size - 1, -1, -1):
        root = math.sqrt(lengths[step])
        x = logs[step, column]
        after = logs[step + 1, column]
        z_adjoints = shock_adjoints[step]
        milstein, drifted = 0.5 * lengths[step] * is_milstein, exp(0.5 * spacing * carry[step])
        for p in range(log_adjoints.size):
            adjoint = log_adjoints[p] + payoff_adjoints[step, asset, p] if after[p] > ABSORBED and x[p] > ALIVE else 0.0
            volatility, z = exp(min(origin + spacing * x[p], 20.0)), shocks[step, p] - drag * root
            if table.size and (is_milstein or volatility * root >= WILD):
                a, power = drifted * min(volatility * root, MOST_DEVIATION), -1.0 / spacing
                move, nearby = cev_step(a, z, power, table), cev_step(a, z, -1.0 / nearby_spacing, nearby_table)
                log_sigma_adjoints[p] = adjoint * _change(cev_step(a * (1.0 + _NUDGE), z, power, table), move) / _NUDGE
                z_adjoints[p] = adjoint * _change(cev_step(a, z + _NUDGE, power, table), move) / _NUDGE
                carry_adjoints[p] = adjoint + 0.5 * spacing * log_sigma_adjoints[p]
                spacing_adjoints[p] = 0.5 * carry[step] * log_sigma_adjoints[p] + adjoint * _change(nearby, move) / (
                    nearby_spacing - spacing
                )
            else:
                volatility_adjoint, slope_adjoint, z_adjoints[p] = _log_step_back(
                    adjoint, volatility, spacing * volatility, z, root, milstein
                )
                log_sigma_adjoints[p] = (volatility_adjoint + spacing * slope_adjoint) * volatility
                carry_adjoints[p], spacing_adjoints[p] = adjoint, slope_adjoint * volatility
            if variance_adjoints.size and x[p] > ALIVE and volatility * root < MOST_DEVIATION:
                log_sigma_adjoints[p] += 2.0 * (volatility * root) ** 2 * variance_adjoints[step, p]
            log_adjoints[p], spacing_adjoints[p] = (
                adjoint + spacing * log_sigma_adjoints[p],
                spacing_adjoints[p] + x[p] * log_sigma_adjoints[p],
            )
        _fold(sums[step, CARRY], carry_adjoints, paths, 1.0)
        _fold(sums[step, ORIGIN], log_sigma_adjoints, paths, 1.0)
        _fold(sums[step, SPACING], spacing_adjoints, paths, 1.0)
        _fold(sums[step, DRAG], z_adjoints, paths, -root)


@kernel
def add_products(sums: Cube, shock_adjoints: Cube, normals: RealCube, paths: Indices) -> None:
    """Add the shocks' adjoints times the factors' normals to the loadings' `sums` [asset, factor, replicate]."""
    sums, shock_adjoints, normals, products = (
        borrowed(sums),
        borrowed(shock_adjoints),
        borrowed(normals),
        np.empty(paths.size),
    )
    for asset in range(sums.shape[0]):
        for factor in range(sums.shape[1]):
            products[:] = 0.0
            for step in range(len(normals)):
                adjoints, z = shock_adjoints[asset, step], normals[step, factor]
                for lane in range(products.size):
                    products[lane] += adjoints[lane] * z[lane]
            _fold(sums[asset, factor], products, paths, 1.0)
