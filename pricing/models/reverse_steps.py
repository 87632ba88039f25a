"""The steps of lognormal.py and local_steps.py, taken backwards (Giles and Glasserman, 2006).

A pull is the slope of a path's value in its log-spot. Each kernel adds `seeds`, which are the payoff's own slopes, to
the pulls, carries them back over some steps, and sums the slopes in what each step was given over every replicate.
"""

import math

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ABSORBED, ALIVE
from pricing.models.local_steps import WILD, cev_step, nodes_in_reach
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed, clamp, exp

CARRY, DEVIATION, ORIGIN, SPACING, DRAG = range(5)
"""What a step is given. The last three are those of a local volatility."""
# Of a CEV step's deviation and normal, whose slopes are differences since the step is read from a table.
_NUDGE = 1e-6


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
    a = clamp(volatility * root, 0.0, 50.0)
    free = milstein * a / root * slope
    b = clamp(free, -0.25, 0.25)
    inverse = 1.0 / (1.0 - 2.0 * b)
    by_b = pull * milstein * (z * z - a * a * inverse * inverse - inverse) * (b == free)
    by_volatility = (pull * (z - a * inverse) * root + by_b * slope) * (a < 50.0)
    return by_volatility, by_b * a / root, pull * (a + 2.0 * b * z)


@inline
def _read(earlier: Vector, later: Vector, share: float, node: int, past: float) -> tuple[float, float]:
    """The volatility so far past a node, and its rise to the next."""
    own, following = np.uint64(node), np.uint64(node + 1)
    value = earlier[own] + share * (later[own] - earlier[own])
    rise = earlier[following] + share * (later[following] - earlier[following]) - value
    return value + past * rise, rise


@inline
def _spread(sums: Vector, share: float, node: int, past: float, places: Vector, lane: int, amount: float) -> None:
    """What `_read` does, backwards, into sums [replicate × column × the earlier and the later slice], flattened."""
    place = places[np.uint64(node)] + past * (places[np.uint64(node + 1)] - places[np.uint64(node)])
    cell, above = lane + 2 * int(place), amount * (place - int(place))
    sums[np.uint64(cell)] += (1.0 - share) * (amount - above)
    sums[np.uint64(cell + 1)] += share * (amount - above)
    sums[np.uint64(cell + 2)] += (1.0 - share) * above
    sums[np.uint64(cell + 3)] += share * above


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
    slices: Indices,
    shares: Vector,
    origins: Vector,
    spacings: Vector,
    drag: float,
    is_milstein: bool,
    sums: Cube,
    table: Matrix,
    places: Vector,
    by_values: Matrix,
) -> None:
    """`logs` has a row more than there are steps. `by_values` has a row for each slice, in the form of `_spread`.

    It goes a path at a time, since looking up does not vectorise, and most paths of a note have no pull at all.
    """
    seeds, shocks, by_shocks, sums = borrowed(seeds), borrowed(shocks), borrowed(by_shocks), borrowed(sums)
    logs, table, places, by_values = borrowed(logs), borrowed(table), borrowed(places), borrowed(by_values)
    last, pulled = table.shape[1] - 1.000001, np.empty(pulls.size + 1, np.uint32)
    positions, own_shocks = np.empty(pulls.size), np.empty(pulls.size)
    top, width, has_bridges = table.shape[1] - 1, by_values.shape[1] // REPLICATES, by_variances.size > 0
    for step in range(lengths.size - 1, -1, -1):
        origin, per_spacing, own, share = origins[step], 1.0 / spacings[step], slices[step], shares[step]
        reach, root = nodes_in_reach(lengths[step], spacings[step], table.shape[1]), math.sqrt(lengths[step])
        seed, z, by_z, by_step = seeds[step, asset], shocks[step], by_shocks[step], sums[step]
        x, after, milstein = logs[step, asset], logs[step + 1, asset], 0.5 * lengths[step] * is_milstein
        earlier, later, own_sums = table[own], table[own + 1], by_values[own]
        for p in range(pulls.size):
            pulls[p] = (pulls[p] + seed[p]) * ((after[p] > ABSORBED) & (x[p] > ALIVE))
        for p in range(pulls.size):  # reading whole rows is quicker than missing the cache for each path
            positions[p] = clamp((x[p] - origin) * per_spacing, 0.0, last)
            own_shocks[p] = z[p] - drag * root
            by_z[p] = 0.0
        _fold(by_step[CARRY], pulls, 1.0)
        count, per_reach, per_width = np.uint64(0), 1.0 / reach, 0.5 * per_spacing / reach
        for p in range(pulls.size):
            pulled[count] = p
            count += np.uint64((pulls[p] != 0.0) | has_bridges)
        for k in range(count):
            p, lane = pulled[k], np.uint64(pulled[k] % REPLICATES)
            pull, position = pulls[p], positions[p]
            node, past = int(position), position - int(position)
            above, below, fade, next_fade = node + reach, node - reach, 1.0, 1.0
            if below < 0 or above > last:  # as in `blend`, the slope fades out at the ends
                fade, next_fade = min(node, top - node) * per_reach, min(node + 1, top - node - 1) * per_reach
            fading, fade = next_fade - fade, fade + past * (next_fade - fade)
            weighted = past * next_fade / (fade + 1e-300) if fading else past
            above, past_above = (top - 1, 1.0) if above > last else (above, weighted)
            below, past_below = (0, 0.0) if below < 0 else (below, weighted)
            volatility, rise = _read(earlier, later, share, node, past)
            high, high_rise = _read(earlier, later, share, above, past_above)
            low, low_rise = _read(earlier, later, share, below, past_below)
            slope, shock = (high - low) * fade * per_width, own_shocks[p]
            by_volatility, by_slope, by_z[p] = _log_step_back(pull, volatility, slope, shock, root, milstein)
            if has_bridges and x[p] > ALIVE:
                by_volatility += 2.0 * volatility * lengths[step] * by_variances[step, p]
            rises = high_rise * (fading >= 0.0) - low_rise * (fading <= 0.0)
            bend = rises * (next_fade - weighted * fading) + (high - low) * fading
            through = (
                (by_volatility * rise + by_slope * per_width * bend) * per_spacing if 0.0 < position < last else 0.0
            )
            pulls[p], first, by_ends = pull + through, int(lane) * width, by_slope * fade * per_width
            by_step[ORIGIN, lane] -= through
            _spread(own_sums, share, node, past, places, first, by_volatility)
            _spread(own_sums, share, above, past_above, places, first, by_ends)
            _spread(own_sums, share, below, past_below, places, first, -by_ends)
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
            if by_variances.size and x[p] > ALIVE and volatility * root < 50.0:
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
