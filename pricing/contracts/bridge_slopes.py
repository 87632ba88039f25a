"""The slopes of payoffs that look at one asset between dates, where each step is a plain Brownian bridge."""

import math

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.underlying import TOUCH
from pricing.sampling.vector_math import exp_array, log_array, normal_cdf_array

# As in crossing.py: images further off than this weigh less than rounding, and no path survives a wider step.
_IMAGE_DEVIATIONS, _SURVIVABLE_WIDTHS = 4.3, 3.2


def _survival(start: Vector, end: Vector, variance: Vector, low: float, high: float) -> Matrix:
    """[the chance of no touch in a step | its slopes in the start, the end and the variance, path]."""
    found, width = np.zeros((4, start.size)), high - low if high - low < np.inf else 0.0
    can_survive = (np.maximum(start, end) < high - TOUCH) & (np.minimum(start, end) > low + TOUCH)
    can_survive &= variance < ((_SURVIVABLE_WIDTHS * width) ** 2 or np.inf)
    start, end, variance = start[can_survive], end[can_survive], variance[can_survive] + 1e-100
    images = int(_IMAGE_DEVIATIONS * math.sqrt(variance.max(initial=0)) / width) + 1 if width else 0
    own = np.zeros((4, start.size))
    for side, level in ((side, level) for side, level in ((1.0, high), (-1.0, low)) if abs(level) < np.inf):
        for image in range(-images, images + 1):
            before = side * (level - start) + 2 * image * width
            way, move = abs(before) + side * (level - end), end - start
            exponent = -0.5 * (way**2 - move**2) / variance
            term = np.sign(before) * exp_array(exponent)
            own[0] += term
            own[1:] += term / variance * [side * np.sign(before) * way - move, side * way + move, -exponent]
    found[:, can_survive] = np.array([[1.0], [0.0], [0.0], [0.0]]) - own
    return found


def crossing_slopes(
    x: Matrix, variances: Matrix, levels: Matrix, if_hit: Matrix, if_alive: Vector
) -> tuple[Matrix, Matrix, Matrix]:
    """For a value of `if_hit` [step] or else `if_alive`: the chance to be alive at each row, and the slopes in x and
    in the variances. `levels` is [lower | upper, step].
    """
    steps = np.array([_survival(x[k], x[k + 1], variances[k], *levels[:, k]) for k in range(len(variances))])
    alive, value = np.cumprod([np.ones(x.shape[1]), *steps[:, 0]], axis=0), if_alive
    by_x, by_variances = np.zeros(x.shape), np.empty(variances.shape)
    for k in reversed(range(len(steps))):
        by_start, by_end, by_variances[k] = steps[k, 1:] * (alive[k] * (value - if_hit[k]))
        by_x[k : k + 2] += by_start, by_end
        value = if_hit[k] + steps[k, 0] * (value - if_hit[k])
    return alive, by_x, by_variances


def extreme_slopes(x: Matrix, variances: Matrix, normals: Matrix, direction: float) -> tuple[Vector, Matrix, Matrix]:
    """The extreme of x as lookback.py draws it, and its slopes in x and in the variances."""
    moves, surprises = np.diff(x, axis=0), -2.0 * log_array(normal_cdf_array(normals))
    reaches = np.sqrt(moves**2 + variances * surprises) + 1e-100
    extremes = 0.5 * (direction * (x[:-1] + x[1:]) + reaches)
    is_furthest = np.arange(len(moves))[:, None] == extremes.argmax(axis=0)
    tilts, by_x = 0.5 * direction * moves / reaches, np.zeros(x.shape)
    by_x[:-1] += is_furthest * (0.5 - tilts)
    by_x[1:] += is_furthest * (0.5 + tilts)
    return direction * extremes.max(axis=0), by_x, is_furthest * (0.25 * direction * surprises / reaches)
