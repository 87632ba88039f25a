"""Tridiagonal operators. Bands are [below, on and above the diagonal; row; node], and values [layer, row, node]."""

import numpy as np
from numba import njit

# Systems solved side by side: enough to hide a division's latency, and few enough to stay in the first cache.
LINES = 8


def derivatives(nodes):
    """Bands of the central first and second derivatives on uneven nodes, with nothing at the ends."""
    before, after = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    first, second = np.zeros((2, 3, 1, nodes.size))
    second[0, 0, 1:-1], second[2, 0, 1:-1] = 2 / (before * (before + after)), 2 / (after * (before + after))
    first[0, 0, 1:-1], first[2, 0, 1:-1] = -after * second[0, 0, 1:-1] / 2, before * second[2, 0, 1:-1] / 2
    first[1], second[1] = -first[0] - first[2], -second[0] - second[2]
    return first, second


@njit(cache=True)
def apply(bands, values):
    result, last = np.empty(values.shape), values.shape[2] - 1
    for layer in range(values.shape[0]):
        for row in range(values.shape[1]):
            own = row % bands.shape[1]
            below, on, above = bands[0, own], bands[1, own], bands[2, own]
            v, out = values[layer, row], result[layer, row]
            out[0] = on[0] * v[0] + above[0] * v[1]
            for i in range(1, last):
                out[i] = below[i] * v[i - 1] + on[i] * v[i] + above[i] * v[i + 1]
            out[last] = below[last] * v[last - 1] + on[last] * v[last]
    return result


@njit(cache=True, error_model="numpy")
def solve(bands, weight, known):
    """(1 - weight × bands) x = known, by Thomas's algorithm."""
    rows, nodes = bands.shape[1:]
    inverses, ratios = np.empty((rows, nodes)), np.empty((rows, nodes))
    # Each node waits for the one before, so the inner loops are over a few independent lines.
    for first in range(0, rows, LINES):
        for i in range(nodes):
            for row in range(first, min(first + LINES, rows)):
                carried = weight * bands[0, row, i] * ratios[row, i - 1] if i else 0.0
                inverses[row, i] = 1 / (1 - weight * bands[1, row, i] - carried)
                ratios[row, i] = weight * bands[2, row, i] * inverses[row, i]
    x = known.copy().reshape(-1, nodes)
    row_of = np.arange(len(x)) % rows
    for first in range(0, len(x), LINES):
        lines = range(first, min(first + LINES, len(x)))
        for line in lines:
            x[line, 0] *= inverses[row_of[line], 0]
        for i in range(1, nodes):
            for line in lines:
                row = row_of[line]
                x[line, i] = (x[line, i] + weight * bands[0, row, i] * x[line, i - 1]) * inverses[row, i]
        for i in range(nodes - 2, -1, -1):
            for line in lines:
                x[line, i] += ratios[row_of[line], i] * x[line, i + 1]
    return x.reshape(known.shape)


@njit(cache=True)
def solve_above(bands, weight, known, floor, guess):
    """The same with x ≥ floor, for one layer, by policy iteration (Reisinger and Witte, 2012)."""
    x, policy, target = guess, bands.copy(), known.copy()
    stopped = np.zeros(known.shape[1:], np.bool_)
    # The boundary moves at least a node a round, so this many always suffice.
    for attempt in range(known.shape[2]):
        change, moved = apply(bands, x), attempt == 0
        for row in range(known.shape[1]):
            for i in range(known.shape[2]):
                residual = x[0, row, i] - weight * change[0, row, i] - known[0, row, i]
                # The margin keeps rounding from flipping a node for ever.
                stop = floor[i] > 0 and x[0, row, i] - floor[i] < residual - 1e-12 * floor[i]
                moved |= stop != stopped[row, i]
                stopped[row, i], target[0, row, i] = stop, floor[i] if stop else known[0, row, i]
                for band in range(3):
                    policy[band, row, i] = 0.0 if stop else bands[band, row, i]
        if not moved:
            break
        x = solve(policy, weight, target)
    return x
