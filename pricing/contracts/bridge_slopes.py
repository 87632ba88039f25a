"""The slopes of payoffs that look at one asset between dates, where each step is a plain Brownian bridge."""

import math

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.underlying import TOUCH
from pricing.sampling.vector_math import exp_array, log_array, normal_cdf_array

# As in crossing.py, images more than the first number of deviations away weigh less than rounding, and no path survives
# a step whose deviation is more than the second number of corridor widths.
_IMAGE_DEVIATIONS, _SURVIVABLE_WIDTHS = 4.3, 3.2


def _survival(start: Vector, end: Vector, variance: Vector, low: float, high: float) -> Matrix:
    """Return the chance of no touch in a step and its slopes in the start, the end and the variance, as [4, path]."""
    survival, width = np.zeros((4, start.size)), high - low if high - low < np.inf else 0.0
    can_survive = (np.maximum(start, end) < high - TOUCH) & (np.minimum(start, end) > low + TOUCH)
    can_survive &= variance < ((_SURVIVABLE_WIDTHS * width) ** 2 or np.inf)
    start, end, variance = start[can_survive], end[can_survive], variance[can_survive] + 1e-100
    images = int(_IMAGE_DEVIATIONS * math.sqrt(variance.max(initial=0)) / width) + 1 if width else 0
    hit = np.zeros((4, start.size))
    for side, level in ((side, level) for side, level in ((1.0, high), (-1.0, low)) if abs(level) < np.inf):
        for image in range(-images, images + 1):
            before = side * (level - start) + 2 * image * width
            way, move = abs(before) + side * (level - end), end - start
            exponent = -0.5 * (way**2 - move**2) / variance
            term = np.sign(before) * exp_array(exponent)
            hit[0] += term
            hit[1:] += term / variance * [side * np.sign(before) * way - move, side * way + move, -exponent]
    survival[:, can_survive] = np.array([[1.0], [0.0], [0.0], [0.0]]) - hit
    return survival


def crossing_slopes(
    x: Matrix, variances: Matrix, levels: Matrix, if_hit: Matrix, if_alive: Vector
) -> tuple[Matrix, Matrix, Matrix]:
    """Return the chance of no touch up to each row, and the slopes of the payoff's mean in x and in the variances.

    The payoff is `if_hit` [step] for a first touch in that step, and else `if_alive`. `levels` is [lower | upper,
    step].
    """
    steps = np.array([_survival(x[k], x[k + 1], variances[k], *levels[:, k]) for k in range(len(variances))])
    alive, value = np.cumprod([np.ones(x.shape[1]), *steps[:, 0]], axis=0), if_alive
    x_slopes, variance_slopes = np.zeros(x.shape), np.empty(variances.shape)
    for k in reversed(range(len(steps))):
        start_slope, end_slope, variance_slopes[k] = steps[k, 1:] * (alive[k] * (value - if_hit[k]))
        x_slopes[k : k + 2] += start_slope, end_slope
        value = if_hit[k] + steps[k, 0] * (value - if_hit[k])
    return alive, x_slopes, variance_slopes


def extreme_slopes(x: Matrix, variances: Matrix, normals: Matrix, direction: float) -> tuple[Vector, Matrix, Matrix]:
    """Return the extreme of x as lookback.py draws it, and the extreme's slopes in x and in the variances."""
    moves, exponentials = np.diff(x, axis=0), -2.0 * log_array(normal_cdf_array(normals))
    reaches = np.sqrt(moves**2 + variances * exponentials) + 1e-100
    extremes = 0.5 * (direction * (x[:-1] + x[1:]) + reaches)
    is_furthest = np.arange(len(moves))[:, None] == extremes.argmax(axis=0)
    tilts, x_slopes = 0.5 * direction * moves / reaches, np.zeros(x.shape)
    x_slopes[:-1] += is_furthest * (0.5 - tilts)
    x_slopes[1:] += is_furthest * (0.5 + tilts)
    return direction * extremes.max(axis=0), x_slopes, is_furthest * (0.25 * direction * exponentials / reaches)
