"""The Black volatilities that a local volatility gives at one expiry, with their slopes in its knots.

From the expiry before to this one, ln σ is a cubic spline in the log of the spot over its forward.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from pricing.arrays import Array, Matrix, Vector
from pricing.market import black
from pricing.market.curves import interpolation
from pricing.market.dividends import proportional_times
from pricing.market.forward_equation import Mesh, Steps, log_prices, march
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import Targets

KNOT_SPACING = 0.28
"""The knots' spacing at the money, in deviations.

Knots lie wider apart out to 12 deviations, where an index's put wing ends.
"""
KNOTS = 1.5 * np.sinh(KNOT_SPACING / 1.5 * np.arange(-15, 16))
# The knots' unit is the expiry's deviation, up to this. With a wider unit they would lie where no spot matters.
_WIDEST_UNIT = 1.0
# These set the coarser of two meshes: its spacing in the arcsinh of the moneyness, and its reach in deviations and in
# logs. Extrapolated from both meshes, a flat volatility comes back to a fraction of a basis point.
_SPACING, _REACH, _FARTHEST = 0.07, 40.0, 30.0
_FEWEST_STEPS, _STEPS_FROM_TODAY = 3, 14
# Beyond this many deviations no mesh keeps the digits of a price.
_RESOLVED = 4.5
# The skew is a central difference over this many deviations. That is wide enough to stand clear of the mesh, and too
# narrow for a smile to bend.
_SKEW_STEP = 0.05
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@cache
def _cardinal_splines() -> Any:
    """Return the cubic splines through 1 at one knot and 0 at the others, flat at both ends."""
    return CubicSpline(KNOTS, np.eye(KNOTS.size), bc_type="clamped")


def spline_weights(places: Array) -> Array:
    """Return [..., knot]: the weight of each knot's value in the spline at these places."""
    return np.asarray(_cardinal_splines()(places.clip(KNOTS[0], KNOTS[-1])))


@dataclass(frozen=True)
class Solved:
    """The forward equation's solution at one expiry, from which the next expiry starts."""

    time: float = 0.0
    deviation: float = 0.0
    meshes: tuple[Mesh, ...] = ()
    values: tuple[Vector, ...] = ()
    far_variances: Vector | float = 0.0
    """The local variance so far, integrated over time at each node of the coarser mesh."""


class ExpiryModel:
    """The forward equation from the expiry before to this one, as a function of `logs`, which is ln σ at the knots."""

    def __init__(self, market: QuotedMarket, targets: Targets, before: Solved) -> None:
        self._market, self._before, self.time = market, before, targets.time
        self.deviation = targets.level * math.sqrt(self.time)
        self.unit = min(self.deviation, _WIDEST_UNIT)
        """The unit of the knots, which lie at log_forward + unit × KNOTS at the expiry."""
        ends = np.array([before.time, self.time])
        self.log_forward = float(market.log_forwards(ends)[1])
        self.growth_rate = float(np.diff(market.log_growth(ends))[0] / np.diff(ends)[0])
        """The rate at which the knots move until the expiry."""
        width = 0.7 * min(math.hypot(before.deviation, 0.35 * self.deviation), 1.0)
        reach = min(_REACH * max(self.deviation, before.deviation), _FARTHEST)
        coarse = Mesh(width, _SPACING, math.ceil(math.asinh(reach / width) / _SPACING))
        self._meshes, self._steps = (coarse, coarse.refined()), list(self._two_sets_of_steps())
        self._starts = [np.zeros((mesh.moneyness.size, 1 + KNOTS.size)) for mesh in self._meshes]
        self._carried = [old.resampling(new.moneyness) for old, new in zip(before.meshes, self._meshes, strict=False)]
        for start, carried, values in zip(self._starts, self._carried, before.values, strict=False):
            start[:, 0] = np.maximum(carried @ values, 0.0)
        self._basis = _cardinal_splines().c.transpose(1, 0, 2) / self.unit ** np.arange(3, -1, -1)[:, None]
        lowest, highest = _resolved_range(targets, reach)
        self._moneyness, self._resolved = targets.moneyness, targets.moneyness.clip(lowest, highest)
        self._far = np.flatnonzero(self._resolved != self._moneyness)
        inner, outer = self._resolved[self._far, None], self._moneyness[self._far, None]
        self._far_places = inner + (outer - inner) * (1 + _NODES) / 2
        self._far_weights = spline_weights(self._far_places / self.unit)
        self._far_before = self._variances_before(self._far_places)
        self._last: tuple[bytes, Matrix, list[Matrix]] | None = None

    def _variances_before(self, moneyness: Array) -> Array:
        before = self._before
        return np.interp(moneyness, before.meshes[0].moneyness, before.far_variances) if before.time else 0 * moneyness

    def _two_sets_of_steps(self) -> Iterator[Steps]:
        """Yield the coarse steps, even in the root of time and through each dividend, and then those steps halved."""
        market, begin, end = self._market, self._before.time, self.time
        count = _FEWEST_STEPS + math.ceil((_STEPS_FROM_TODAY - _FEWEST_STEPS) * (1 - math.sqrt(begin / end)))
        dates, amounts = market.payments
        within = (dates > begin) & (dates <= end)
        inner = np.linspace(math.sqrt(begin), math.sqrt(end), count + 1)[1:-1] ** 2
        falls = [time for time in proportional_times(market.dividends) if begin < time < end]
        coarse = np.unique([begin, *inner.clip(begin, end), *dates[within], *falls, end])
        fine = np.interp(np.arange(2 * coarse.size - 1) / 2, np.arange(coarse.size), coarse)
        # The curves are read once, at the ends and the middles of the fine steps. The coarse middles are among those.
        points = np.interp(np.arange(2 * fine.size - 1) / 2, np.arange(fine.size), fine)
        spots_left, log_growth = market.spots_left(points), market.log_growth(points)
        for times, stride in ((coarse, 4), (fine, 2)):
            starts, middles, drops = slice(0, -1, stride), slice(stride // 2, None, stride), np.zeros(times.size - 1)
            drops[np.searchsorted(times, dates[within]) - 1] = amounts[within]
            log_forwards = np.log(spots_left[starts]) + log_growth[middles]
            offsets = log_forwards - self.log_forward + self.growth_rate * (end - points[middles])
            yield Steps(np.diff(times), offsets.round(12), drops / spots_left[starts])

    def _deviations(self, rows: Matrix, mesh: Mesh) -> Matrix:
        """Return [target, column]: the Black deviation that the time values on a mesh imply, and then its slopes."""
        columns = log_prices(rows, mesh, self._resolved)
        deviations = black.implied_deviations(self._resolved, np.exp(columns[:, 0]))
        prices, slopes = black.time_values(self._resolved, deviations)
        columns *= (prices / (slopes + 1e-300))[:, None]
        columns[:, 0] = deviations
        return columns

    def _extend(self, deviations: Matrix, logs: Vector, far_interpolation: Array | None) -> None:
        """Overwrite the `deviations` and slopes of the targets that lie too far out for a mesh.

        Far out, moneyness over deviation grows by ∫ dx / (σ(x) √t) (Berestycki, Busca and Florent, 2002). The last
        columns may be slopes in the `far_variances` of the expiry before, which are read with the weights
        `far_interpolation` [quote, place, node].
        """
        inner, outer, near = abs(self._resolved[self._far]), abs(self._moneyness[self._far]), deviations[self._far]
        added = np.exp(2 * self._far_weights @ logs) * (self.time - self._before.time)
        terms = (outer - inner)[:, None] * _WEIGHTS / 2 / np.sqrt(self._far_before + added)
        distances = inner / near[:, 0] + terms.sum(axis=1)
        falls, over_variance = (inner / near[:, 0] ** 2)[:, None] * near[:, 1:], terms / (self._far_before + added)
        falls[:, : KNOTS.size] += np.einsum("qn,qnk->qk", over_variance * added, self._far_weights)
        if far_interpolation is not None:
            falls[:, -far_interpolation.shape[2] :] += np.einsum("qn,qnk->qk", over_variance / 2, far_interpolation)
        deviations[self._far] = np.column_stack([outer / distances, (outer / distances**2)[:, None] * falls])

    def _marched(
        self, logs: Vector, starts: list[Matrix], far_interpolation: Array | None = None
    ) -> tuple[Matrix, list[Matrix]]:
        """Return the targets' volatilities, and the time values on each mesh, with as many columns as the `starts`."""
        spline = np.zeros((*self._basis.shape[:2], starts[0].shape[1]))
        spline[:, :, 0], spline[:, :, 1 : 1 + KNOTS.size] = self._basis @ logs, self._basis
        problems = zip(starts, self._meshes, self._steps, strict=True)
        ends = [march(*problem, self.unit * KNOTS, spline) for problem in problems]
        coarse, fine = map(self._deviations, ends, self._meshes)
        deviations = (4 * fine - coarse) / 3  # Richardson's extrapolation
        deviations[:, 0] = np.maximum(deviations[:, 0], 0.5 * fine[:, 0])
        self._extend(deviations, logs, far_interpolation)
        return deviations / math.sqrt(self.time), ends

    def _solve(self, logs: Vector) -> tuple[bytes, Matrix, list[Matrix]]:
        if self._last is None or self._last[0] != logs.tobytes():
            self._last = logs.tobytes(), *self._marched(logs, self._starts)
        return self._last

    def volatilities(self, logs: Vector) -> Matrix:
        """Return [target, column]: the Black volatility and then its slope in each knot, for ln σ at the knots."""
        return self._solve(logs)[1]

    def skews(self, logs: Vector) -> Vector:
        """Return [target]: the slope of the model's volatility in the log of the strike."""
        rows, step = self._solve(logs)[2][1], _SKEW_STEP * self.unit
        above, below = (
            black.implied_deviations(moneyness, np.exp(log_prices(rows, self._meshes[1], moneyness)[:, 0]))
            for moneyness in (self._resolved + step, self._resolved - step)
        )
        return (above - below) / (2 * step * math.sqrt(self.time))

    def solved(self, logs: Vector, step: Vector | None = None) -> Solved:
        """Return the solution at this expiry for the knots' `logs`, or to first order for `logs + step`."""
        nodes, step = self._meshes[0].moneyness, 0 * logs if step is None else step
        values = tuple(rows[:, 0] + rows[:, 1:] @ step for rows in self._solve(logs)[2])
        added = np.exp(2 * spline_weights(nodes / self.unit) @ (logs + step)) * (self.time - self._before.time)
        variances = self._variances_before(nodes) + added
        return Solved(self.time, self.deviation, self._meshes, values, variances)

    def slopes(self, logs: Vector) -> tuple[Matrix, Matrix]:
        """Return the Jacobians of the targets' volatilities and of this expiry's solution.

        Their columns are the knots, and then the solution at the expiry before. A solution is laid out as the values on
        each mesh and then the far variances, end to end.
        """
        nodes, starts, far_interpolation = self._meshes[0].moneyness, self._starts, None
        weights = spline_weights(nodes / self.unit)
        far = 2 * (np.exp(2 * weights @ logs) * (self.time - self._before.time))[:, None] * weights
        if self._carried:
            old = self._before.meshes[0].moneyness
            carried = linalg.block_diag(*self._carried, interpolation(nodes, old))
            *by_mesh, far_before = np.split(carried, np.cumsum([len(start) for start in starts]))
            starts = [np.hstack(pair) for pair in zip(starts, by_mesh, strict=True)]
            far, far_interpolation = np.hstack([far, far_before]), interpolation(self._far_places, old)
        volatilities, ends = self._marched(logs, starts, far_interpolation)
        return volatilities[:, 1:], np.vstack([*(rows[:, 1:] for rows in ends), far])


def _resolved_range(targets: Targets, reach: float) -> Iterator[float]:
    """Yield the moneyness on each side at which the targets come to be _RESOLVED deviations out.

    Where they never do, or only near the mesh's end, yield a point well inside its `reach`.
    """
    for side in (-1.0, 1.0):
        outward = [k for k in np.argsort(side * targets.moneyness) if side * targets.moneyness[k] > 0]
        distances = np.maximum.accumulate([0.0, *targets.distances[outward]])
        edge = np.interp(_RESOLVED, distances, [0.0, *abs(targets.moneyness[outward])], right=np.inf)
        yield side * min(float(edge), 0.8 * reach)
