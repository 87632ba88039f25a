"""The chance that a path stays between two barriers, and what a unit paid when it does not is worth."""

import math

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.contracts.underlying import TOUCH
from pricing.jit import inline, kernel
from pricing.sampling.vector_math import exp, log, normal_cdf, normal_quantile, skewed_variance

# A step whose deviation is the first number of corridor widths is survived with a chance of e^-50. With the second
# number, a barrier is hit within about 1/3600 of the step.
_SURVIVABLE_WIDTHS, _TIMED_WIDTHS = 3.2, 60.0
# In the method of images, an image more than this many deviations away weighs less than rounding.
_IMAGE_DEVIATIONS = 4.3


@inline
def _hit_discount(before: float, after: float, variance: float, z: float, first: float, last: float) -> float:
    """Return the discount at the first passage of a bridge whose ends lie `before` and `after` from the barrier.

    Time used over time left is inverse Gaussian. This is Michael, Schucany and Haas's (1976) draw of that ratio from
    the normal z, averaged over its two roots. `first` and `last` are the log-discounts at the step's ends.
    """
    after += 1e-60
    c = 0.5 * z * z * variance / (before * after + 1e-120)
    k = 1.0 + c + math.sqrt(c * (c + 2.0))
    early, late = before / (before + after * k), before * k / (before * k + after)
    return (k * exp(first + (last - first) * early) + exp(first + (last - first) * late)) / (k + 1.0)


@kernel
def cross_bridges(
    alive: Vector,
    paid: Vector,
    x: Matrix,
    variances: Matrix,
    slopes: Matrix,
    lower: Vector,
    upper: Vector,
    normals: Matrix,
    log_discounts: Matrix,
) -> None:
    """Monitor x[row, path] continuously against each step's levels.

    `alive` is multiplied by the chance of no touch. `paid` gains the value of 1 paid at the first touch, unless
    `normals` is empty.

    The density of reaching one barrier first is a signed sum of one-barrier densities from mirrored starts (Anderson,
    1960), so one loop serves single and double barriers, chances and times. Where the variance moves with the spot,
    what counts is its value half way to the barrier: the first term of Lamperti's transform.
    """
    count = alive.size
    hits, worth, terms, variance = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for step in range(variances.shape[0]):
        low, high, start, end, plain, slope = (
            lower[step],
            upper[step],
            x[step],
            x[step + 1],
            variances[step],
            slopes[step],
        )
        width = high - low if high - low < np.inf else 0.0
        # With more variance than this no path survives the step, and a barrier is hit all but at once.
        variance_cap = ((_TIMED_WIDTHS if normals.size else _SURVIVABLE_WIDTHS) * width) ** 2 if width > 0.0 else np.inf
        images = int(_IMAGE_DEVIATIONS * math.sqrt(min(plain.max(), variance_cap)) / width) + 1 if width > 0.0 else 0
        for p in range(count):
            hits[p], worth[p] = 0.0, 0.0
        for side, level in ((1.0, high), (-1.0, low)):
            if abs(level) == np.inf:
                continue
            for p in range(count):
                variance[p] = min(
                    skewed_variance(plain[p], slope[p], 0.5 * level - 0.25 * (start[p] + end[p])), variance_cap
                )
            for image in range(-images, images + 1):
                mirror = 2.0 * image * width
                for p in range(count):
                    before, move = side * (level - start[p]) + mirror, abs(end[p] - start[p])
                    detour = abs(before) + abs(level - end[p]) - move
                    detour = detour if detour > TOUCH else 0.0
                    terms[p] = math.copysign(
                        exp(-0.5 * detour * (detour + 2.0 * move) / (variance[p] + 1e-200)), before
                    )
                    hits[p] += terms[p]
                if normals.size:
                    z, first, last = normals[step], log_discounts[step], log_discounts[step + 1]
                    for p in range(count):
                        before, after = abs(side * (level - start[p]) + mirror), abs(level - end[p])
                        worth[p] += terms[p] * _hit_discount(before, after, variance[p], z[p], first[p], last[p])
        if normals.size:
            for p in range(count):
                inside = (start[p] < high - TOUCH) & (start[p] > low + TOUCH)
                paid[p] += alive[p] * (worth[p] if inside else exp(log_discounts[step, p]))
        for p in range(count):
            inside = (max(start[p], end[p]) < high - TOUCH) & (min(start[p], end[p]) > low + TOUCH)
            alive[p] *= max(1.0 - hits[p], 0.0) if inside else 0.0


@inline
def _survival(before: float, after: float, sharpness: float) -> float:
    """Return the chance that a bridge misses a level `before` and `after` from its ends.

    `sharpness` is 2 / variance.
    """
    return 1.0 - exp(-sharpness * before * after) if min(before, after) > TOUCH else 0.0


@kernel
def cross_each_bridge(
    alive: Vector,
    paid: Vector,
    x: Cube,
    rows: Indices,
    variances: Cube,
    levels: Matrix,
    side: float,
    joint: float,
    discounts: Matrix,
) -> None:
    """Monitor every asset of x[row, asset, path] continuously against levels on one side, in steps between `rows`.

    Each asset's chance of survival is exact. The chances are joined by Cuadras and Augé's (1981) copula: their product
    to the power 1 - `joint`, times the least of them to the power `joint`. The copula errs only if two assets are near
    their levels at once.

    A row that is left out of `rows` is a midpoint. The change that a midpoint makes to one asset's chance has a mean of
    0, so adding the changes keeps the step's mean, and follows the finer level exactly while only one asset is near.
    """
    product, least, change, sharpness = np.empty((4, alive.size))
    for step in range(rows.size - 1):
        first, last = rows[step], rows[step + 1]
        if abs(levels[first, 0]) == np.inf:
            continue
        for p in range(alive.size):
            product[p], least[p], change[p] = 1.0, 1.0, 0.0
        for asset in range(levels.shape[1]):
            start, middle, end, level = x[first, asset], x[first + 1, asset], x[last, asset], levels[first, asset]
            variance, factor = variances[first, asset], 2.0 / (last - first)  # two halves have the same variance
            for p in range(alive.size):
                sharpness[p] = factor / (variance[p if variance.size > 1 else 0] + 1e-200)
            for p in range(alive.size):
                chance = _survival(side * (level - start[p]), side * (level - end[p]), sharpness[p])
                product[p], least[p] = product[p] * chance, min(least[p], chance)
            for p in range(alive.size if last > first + 1 else 0):
                before, between, after = side * (level - start[p]), side * (level - middle[p]), side * (level - end[p])
                halves = _survival(before, between, 2.0 * sharpness[p]) * _survival(between, after, 2.0 * sharpness[p])
                change[p] += halves / (_survival(before, after, sharpness[p]) + 1e-200) - 1.0
        for p in range(alive.size):
            chance = exp((1.0 - joint) * log(product[p]) + joint * log(least[p])) if least[p] > 0.0 else 0.0
            chance *= 1.0 + change[p]
            paid[p] += alive[p] * (1.0 - chance) * discounts[step, p if discounts.shape[1] > 1 else 0]
            alive[p] *= chance


@kernel
def walk_surviving(
    alive: Vector,
    paid: Vector,
    x: Vector,
    means: Matrix,
    deviations: Matrix,
    shocks: Matrix,
    lower: Vector,
    upper: Vector,
    discounts: Vector,
) -> None:
    """Move x from date to date, each step conditioned on staying between the barriers (Glasserman and Staum, 2001)."""
    below, above = np.empty(x.size), np.empty(x.size)
    for date in range(lower.size):
        low, high, mean, deviation, shock = lower[date], upper[date], means[date], deviations[date], shocks[date]
        discount = discounts[date]
        below[:], above[:] = 0.0, 1.0
        if low > -np.inf:
            for p in range(x.size):
                below[p] = normal_cdf((low + TOUCH - x[p] - mean[p]) / (deviation[p] + 1e-200))
        if high < np.inf:
            for p in range(x.size):
                above[p] = normal_cdf((high - TOUCH - x[p] - mean[p]) / (deviation[p] + 1e-200))
        for p in range(x.size):
            chance = max(above[p] - below[p], 0.0)
            paid[p] += alive[p] * (1.0 - chance) * discount
            alive[p] *= chance
            below[p] += chance * normal_cdf(shock[p] / (deviation[p] + 1e-200))
        for p in range(x.size):
            x[p] += mean[p] + deviation[p] * normal_quantile(below[p])
