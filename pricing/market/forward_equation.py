"""Dupire's (1994) forward equation, from one expiry to the next, with slopes in the local volatility's knots.

What is solved for is the time value v of a call struck at k times the forward, as a share of the forward:
dv/dt = ½ σ² k² d²(v + max(1 - k, 0))/dk². So both wings keep their relative accuracy, and there is no drift.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.market.black import LEAST_TIME_VALUE

# The first stage of the TR-BDF2 scheme (Bank et al., 1985) is this share of a step, so that both stages share a matrix.
# The scheme damps the payoff's kink.
_STAGE = 2 - math.sqrt(2)


@dataclass(frozen=True)
class Mesh:
    """Nodes at a moneyness of width × sinh(j × spacing), for j from -side to side."""

    width: float
    spacing: float
    side: int

    @cached_property
    def moneyness(self) -> Vector:
        return self.width * np.sinh(self.spacing * np.arange(-self.side, self.side + 1))

    def refined(self) -> "Mesh":
        return Mesh(self.width, self.spacing / 2, 2 * self.side)

    def stencils(self, moneyness: Vector) -> tuple[Indices, Matrix]:
        """Return for each point the first of four nodes on its side of the forward, and the weights of the four."""
        first, weights = np.empty(moneyness.size, np.int64), np.empty((moneyness.size, 4))
        _find_stencils(first, weights, moneyness, self.width, self.spacing, self.side)
        return first, weights

    def resampling(self, moneyness: Vector) -> Matrix:
        """Return the matrix [point, node] that interpolates values on this mesh at these points."""
        (first, weights), matrix = self.stencils(moneyness), np.zeros((moneyness.size, self.moneyness.size))
        np.put_along_axis(matrix, first[:, None] + np.arange(4), weights, axis=1)
        return matrix


@inline
def _stencil(weights: Vector, moneyness: float, width: float, spacing: float, side: int) -> int:
    """Fill in the `weights` of Lagrange's cubic at one point, and return the first of its four nodes.

    The time value has a kink at the forward, which no stencil may straddle.
    """
    position = min(max(side + math.asinh(moneyness / width) / spacing, 0.0), 2.0 * side)
    lowest = 0 if moneyness < 0.0 else side
    first = min(max(int(position) - 1, lowest), lowest + side - 3)
    t = position - first
    a, b, c = t - 1.0, t - 2.0, t - 3.0
    weights[0], weights[1], weights[2], weights[3] = -a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6
    return first


@kernel
def _find_stencils(first: Indices, weights: Matrix, moneyness: Vector, width: float, spacing: float, side: int) -> None:
    for i in range(moneyness.size):
        first[i] = _stencil(weights[i], moneyness[i], width, spacing, side)


@dataclass(frozen=True)
class Steps:
    """The time steps from one expiry to the next."""

    lengths: Vector
    offsets: Vector
    """What is added to a moneyness to give its place among the knots, in the middle of each step."""
    drops: Vector
    """Cash dividends at the end of each step, as shares of the forward before them."""


@inline
def _evaluate(logs: Matrix, moneyness: Vector, offset: float, knots: Vector, spline: Cube) -> None:
    """Fill `logs` [node, column] with the spline's ln σ and its slopes, at each node's moneyness plus the offset."""
    piece = 0
    for node in range(moneyness.size):
        place = min(max(moneyness[node] + offset, knots[0]), knots[-1])
        while piece < knots.size - 2 and place > knots[piece + 1]:
            piece += 1
        t, row, (a, b, c, d) = place - knots[piece], logs[node], spline[piece]
        for j in range(row.size):
            row[j] = ((a[j] * t + b[j]) * t + c[j]) * t + d[j]


@inline
def _solve(rows: Matrix, below: Vector, above: Vector, pivots: Vector) -> None:
    """Solve in place by Thomas's algorithm, for every column but the first. Both end nodes stay as they are."""
    for node in range(1, len(rows) - 1):
        slopes, before, factor, pivot = rows[node, 1:], rows[node - 1, 1:], below[node], pivots[node]
        for j in range(slopes.size):
            slopes[j] = (slopes[j] + factor * before[j]) * pivot
    for node in range(len(rows) - 2, 0, -1):
        slopes, after, factor = rows[node, 1:], rows[node + 1, 1:], above[node] * pivots[node]
        for j in range(slopes.size):
            slopes[j] += factor * after[j]


@inline
def _implicit(rows: Matrix, logs: Matrix, below: Vector, above: Vector, pivots: Vector, source: float) -> None:
    """Take an implicit step in place. What the step adds to a value goes as σ², which gives the slopes their source."""
    known = rows[:, 0].copy()
    rows[len(rows) // 2, 0] += source
    for node in range(1, len(rows) - 1):
        rows[node, 0] = (rows[node, 0] + below[node] * rows[node - 1, 0]) * pivots[node]
    for node in range(len(rows) - 2, 0, -1):
        rows[node, 0] += above[node] * pivots[node] * rows[node + 1, 0]
    for node in range(1, len(rows) - 1):
        slopes, basis, added = rows[node, 1:], logs[node, 1:], 2.0 * (rows[node, 0] - known[node])
        for j in range(slopes.size):
            slopes[j] += added * basis[j]
    _solve(rows, below, above, pivots)


@inline
def _pay_dividend(rows: Matrix, moneyness: Vector, drop: float, width: float, spacing: float) -> None:
    """Take the time values across a cash dividend, in place.

    A call after the dividend is the call before it, struck that much higher. This holds for a spot floored at 0 too.
    """
    before, weights = rows.copy(), np.empty(4)
    for node in range(len(rows)):
        higher = math.log1p(math.expm1(moneyness[node]) * (1.0 - drop))
        first = _stencil(weights, higher, width, spacing, len(rows) // 2)
        a, b, c, d = before[first : first + 4]
        for j in range(rows.shape[1]):
            rows[node, j] = (weights[0] * a[j] + weights[1] * b[j] + weights[2] * c[j] + weights[3] * d[j]) / (1 - drop)
        for j in range(rows.shape[1] if rows[node, 0] < 0.0 else 0):
            rows[node, j] = 0.0


@kernel
def _march(
    rows: Matrix,
    moneyness: Vector,
    rises: Vector,
    falls: Vector,
    width: float,
    spacing: float,
    lengths: Vector,
    offsets: Vector,
    drops: Vector,
    knots: Vector,
    spline: Cube,
) -> None:
    count, middle = len(rows), len(rows) // 2
    logs, below, above, pivots = np.empty_like(rows), np.zeros(count), np.zeros(count), np.ones(count)
    variances, stage = np.empty(count), np.empty_like(rows)
    flat_rows, flat_stage = rows.ravel(), stage.ravel()
    for step in range(lengths.size):
        if step == 0 or offsets[step] != offsets[step - 1]:
            _evaluate(logs, moneyness, offsets[step], knots, spline)
            for node in range(count):
                variances[node] = math.exp(2.0 * logs[node, 0])
        for node in range(1, count - 1):
            diffusion = 0.5 * _STAGE * lengths[step] * variances[node] / (rises[node] + falls[node - 1])
            below[node], above[node] = diffusion / falls[node - 1], diffusion / rises[node]
            pivots[node] = 1.0 / (1.0 + below[node] * (1.0 - above[node - 1] * pivots[node - 1]) + above[node])
        source = above[middle] * rises[middle]
        for i in range(flat_rows.size):
            flat_stage[i] = flat_rows[i]
        _implicit(stage, logs, below, above, pivots, source)
        for i in range(flat_rows.size):
            flat_rows[i] += 2.0 * (flat_stage[i] - flat_rows[i]) / (_STAGE * (2.0 - _STAGE))
        _implicit(rows, logs, below, above, pivots, source)
        if drops[step]:
            _pay_dividend(rows, moneyness, drops[step], width, spacing)


def march(start: Matrix, mesh: Mesh, steps: Steps, knots: Vector, spline: Cube) -> Matrix:
    """Return the time values [node, column] at the end of the steps.

    `spline` is [piece, power from 3 down, column]. Its first column is ln σ, and the others are the slopes of ln σ in
    some parameters. The columns of the start and the result are likewise the values and their slopes.
    """
    rows = start.copy()
    rises = np.expm1(np.diff(mesh.moneyness))
    nodes = mesh.moneyness, rises, rises / (1 + rises), mesh.width, mesh.spacing
    _march(rows, *nodes, steps.lengths, steps.offsets, steps.drops, knots, spline)
    return rows


def log_prices(rows: Matrix, mesh: Mesh, moneyness: Vector) -> Matrix:
    """Return [option, column]: the log-prices of puts below the forward and calls above it, and then their slopes."""
    first, weights = mesh.stencils(moneyness)
    # A dividend that the spot could not pay in full raises every call, but no put. The lowest node holds just that
    # rise.
    near = rows[first[:, None] + np.arange(4)] - (moneyness < 0)[:, None, None] * rows[0]
    prices = np.maximum(near[:, :, :1], LEAST_TIME_VALUE)
    near *= (prices > LEAST_TIME_VALUE) / prices
    near[:, :, :1] = np.log(prices)
    return np.asarray((weights[:, None] @ near)[:, 0])
