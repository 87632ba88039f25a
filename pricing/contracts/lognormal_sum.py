"""Options on a sum of lognormal terms that all ride on one normal Z: Σ exp(logs + loadings × Z) × weights.

If the sum rises with Z it crosses the strike once, and each term then gives half of Black's formula
(Curran, 1994; Choi, 2018).
"""

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.jit import kernel
from pricing.paths import Paths
from pricing.sampling.vector_math import clamp, exp, log, normal_cdf

_FAR = 60.0


def legs(
    logs: Matrix, loadings: Matrix, weights: Vector, strike: float, sign: float, continuous: bool = True
) -> tuple[Vector, Vector]:
    """Return E[sum × 1(A)] and P(A), where A is the event that the sum ends beyond the strike on the side of `sign`."""
    out = np.empty((2, logs.shape[1]))
    if loadings.shape[1] < logs.shape[1]:
        loadings = np.repeat(loadings, logs.shape[1], axis=1)
    _legs(out[0], out[1], np.ascontiguousarray(logs), np.ascontiguousarray(loadings), weights, strike, sign, continuous)
    return out[0], out[1]


def legs_of_average(
    paths: Paths, loadings: Cube, by_row: Vector, by_asset: Vector, strike: float, sign: float, continuous: bool = True
) -> tuple[Vector, Vector]:
    """Return the `legs` of a sum of the paths' spots, with a weight for each row and a weight for each asset."""
    rows = np.flatnonzero(by_row)
    weights = np.outer(by_row[rows], by_asset).ravel()
    return legs(
        paths.logs[rows].reshape(weights.size, -1),
        loadings[rows].reshape(weights.size, -1),
        weights,
        strike,
        sign,
        continuous,
    )


@kernel
def _legs(
    assets: Vector,
    chances: Vector,
    logs: Matrix,
    loadings: Matrix,
    weights: Vector,
    strike: float,
    sign: float,
    continuous: bool,
) -> None:
    """Find the Z at which each path's sum crosses the strike, and fill `assets` and `chances` with the two `legs`."""
    count = assets.size
    # Newton's error is the square of its last step, and a continuous payoff squares that error again.
    tolerance = 1e-2 if continuous else 1e-7
    root = np.zeros(count)
    if weights.size == 1 and weights[0] > 0.0 and strike > 0.0:
        target = log(strike / weights[0])
        for p in range(count):
            root[p] = clamp((target - logs[0, p]) / (loadings[0, p] + 1e-300), -_FAR, _FAR)
    else:
        # Newton's method on ln(long side / short side), which is nearly straight, inside a shrinking bracket.
        low, high, sides = np.full(count, -_FAR), np.full(count, _FAR), np.empty((4, count))
        for _ in range(100):
            sides[0], sides[1], sides[2], sides[3] = max(-strike, 1e-300), 0.0, max(strike, 1e-300), 0.0
            for term in range(weights.size):
                side = 0 if weights[term] > 0.0 else 2
                totals, slopes, size, x, b = (
                    sides[side],
                    sides[side + 1],
                    abs(weights[term]),
                    logs[term],
                    loadings[term],
                )
                for p in range(count):
                    value = size * exp(min(x[p] + b[p] * root[p], 600.0))
                    totals[p] += value
                    slopes[p] += value * b[p]
            moving = 0
            for p in range(count):
                miss = log(sides[0, p]) - log(sides[2, p])
                low[p], high[p] = (root[p] if miss < 0.0 else low[p]), (high[p] if miss < 0.0 else root[p])
                slope = sides[1, p] / sides[0, p] - sides[3, p] / sides[2, p]
                guess = clamp(root[p] - miss / max(slope, 1e-300), -_FAR, _FAR)
                inside = (guess >= low[p]) & (guess <= high[p])
                guess = guess if inside else 0.5 * (low[p] + high[p])
                moving += abs(guess - root[p]) > (tolerance if inside else 1e-9)
                root[p] = guess
            if not moving:
                break
    for p in range(count):
        assets[p], chances[p] = 0.0, normal_cdf(-sign * root[p])
    for term in range(weights.size):
        weight, x, b = weights[term], logs[term], loadings[term]
        for p in range(count):
            assets[p] += weight * exp(x[p] + 0.5 * b[p] * b[p]) * normal_cdf(sign * (b[p] - root[p]))
