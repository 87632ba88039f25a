"""The slopes of a static hedge, by finite differences and their adjoint."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from pricing.arrays import Matrix, Vector
from pricing.market.dividends import ALIVE, after_dividend
from pricing.models import reverse_steps
from pricing.models.grid import Grid
from pricing.models.reverse import Given, TableReverse
from pricing.risk.static_hedge import StaticHedge, onto_nodes

# The mesh's nodes begin to spread, and the mesh ends, at these many deviations of the log-spot by the last date.
_CENTRE, _REACH = 0.4, 14.0
# So many steps are fully implicit after today or a dividend and before a payoff, where Crank and Nicolson's steps would
# ring (Rannacher, 1984).
_IMPLICIT_STEPS = 2
# The coarser of two solutions has these steps in all, these at least between two dates, and these nodes to each side.
_STEPS, _FEWEST_STEPS, _NODES_A_SIDE = 60, 4, 200


def grid_for(hedge: StaticHedge, dates: Vector, doublings: int) -> Grid:
    """A grid through the model's dates.

    Steps are short after today and before each payoff, where solutions are sharp.
    """
    gaps, shares = np.diff(hedge.dates, prepend=0.0), np.array([[1 / 4], [1 / 16], [1 / 64]])
    dates = np.unique([*dates, *(shares * dates[1]).flat, *(hedge.dates - shares * gaps).round(12).flat])
    counts = np.ceil(_STEPS * np.diff(np.sqrt(dates / dates[-1]))).clip(_FEWEST_STEPS).astype(np.int64)
    return Grid(dates, counts << doublings)


def _applied(bands: Matrix, values: Vector) -> Vector:
    """A tridiagonal matrix, given by its `bands` [below | at | above, node], times the values."""
    product = bands[1] * values
    product[1:] += bands[0, 1:] * values[:-1]
    product[:-1] += bands[2, :-1] * values[1:]
    return np.asarray(product)


def _transposed(bands: Matrix) -> Matrix:
    return np.array([np.roll(bands[2], 1), bands[1], np.roll(bands[0], -1)])


def _solved(bands: Matrix, values: Vector) -> Vector:
    return np.asarray(solve_banded((1, 1), _transposed(bands), values, check_finite=False))


class HedgeEquation:
    """The backward equation in the log of the spot over its growth, and its adjoint, which gives the density."""

    def __init__(self, hedge: StaticHedge, reverse: TableReverse, grid: Grid, doublings: int) -> None:
        self._hedge, self._reverse, self._grid, asset = hedge, reverse, grid, reverse.asset
        deviation = min(math.sqrt(asset.variance(hedge.dates[-1:])[0]), 1.5)
        places = np.linspace(-1, 1, (2 * _NODES_A_SIDE << doublings) + 1) * math.asinh(_REACH / _CENTRE)
        self._paid = asset.cash_dividends(grid.dates[-1])
        # The mesh must also hold the fall that dividends make.
        fall = -math.log(max(1 - sum(dividend[0] for dividend in self._paid.values()) / asset.spot, 0.05))
        self._nodes = max(deviation, fall / 4) * _CENTRE * np.sinh(places)
        self._forwards = math.log(asset.spot) + asset.asset_log_growth(grid.times)
        before, after = np.diff(self._nodes)[:-1], np.diff(self._nodes)[1:]
        first = np.array([-after / before, after / before - before / after, before / after]) / (before + after)
        second = 2 * np.array([1 / before, -1 / before - 1 / after, 1 / after]) / (before + after)
        self._first, self._bend = (np.pad(bands, ((0, 0), (1, 1))) for bands in (first, second - first))

    def _step(self, step: int) -> tuple[Vector, Vector, Matrix, Matrix]:
        """The nodes' places in the table, the volatilities there, and the step's implicit and explicit bands."""
        grid, (places, volatilities) = self._grid, self._reverse.read(step, self._nodes + self._forwards[step])
        change = (
            grid.lengths[step]
            * volatilities
            * (0.5 * volatilities * self._bend - self._reverse.asset.quanto_drag * self._first)
        )
        identity = np.array([[0.0], [1.0], [0.0]])
        return (
            places,
            volatilities,
            identity - self._implicit(step) * change,
            identity + (1 - self._implicit(step)) * change,
        )

    def _implicit(self, step: int) -> float:
        """The step's implicit share: 1 just after today or a dividend and just before a payoff, and else a half."""
        start, end = self._grid.marks[
            [max(step - _IMPLICIT_STEPS + 1, 0), min(step + _IMPLICIT_STEPS, self._grid.steps)]
        ]
        follows_today_or_dividend = any(start <= time <= self._grid.marks[step] for time in (0.0, *self._paid))
        return (
            1.0
            if follows_today_or_dividend
            or np.any((self._hedge.dates > self._grid.marks[step]) & (self._hedge.dates <= end))
            else 0.5
        )

    def _dividend(self, row: int) -> tuple[sparse.csr_array, Vector] | None:
        """How a dividend at this row of the grid acts, or None if there is none.

        The matrix interpolates the values after the dividend at the spots that the nodes fall to. The vector is the
        slope of each of those log-spots in the dividend's amount.
        """
        if (amount := self._paid.get(float(self._grid.marks[row]))) is None:
            return None
        logs, count = after_dividend((self._nodes + self._forwards[row])[None], amount)[0], self._nodes.size
        places = np.interp(logs - self._forwards[row], self._nodes, np.arange(count))
        below, rows = np.minimum(places.astype(np.int64), count - 2), np.tile(np.arange(count), 2)
        weights = np.concatenate([1 - (places - below), places - below])
        reading = sparse.csr_array((weights, (rows, np.concatenate([below, below + 1]))), (count, count))
        return reading, np.where(places > 0, -np.exp(-logs.clip(ALIVE)), 0.0)

    def _densities(self, steps: list[tuple[Vector, Vector, Matrix, Matrix]]) -> list[tuple[Vector, Vector]]:
        """For each step, the density within it, and the density at its end before any dividend."""
        densities, density = [], (np.arange(self._nodes.size) == self._nodes.size // 2) * 1.0
        for step, (_, _, implicit, explicit) in enumerate(steps):
            within = _solved(_transposed(implicit), density)
            densities.append((within, density := _applied(_transposed(explicit), within)))
            density = dividend[0].T @ density if (dividend := self._dividend(step + 1)) else density
        return densities

    def add_slopes(self, slopes: Given, drop_times: list[float]) -> None:
        """Add the hedge's slopes to the first replicate of `slopes`, which must be `settled`."""
        grid, hedge, values = self._grid, self._hedge, np.zeros(self._nodes.size)
        steps = [self._step(step) for step in range(int(np.searchsorted(grid.marks, hedge.dates[-1])))]
        dates = dict(zip(np.searchsorted(grid.marks, hedge.dates).tolist(), range(hedge.dates.size), strict=True))
        for step, (within, at_end) in reversed(list(enumerate(self._densities(steps)))):
            (places, volatilities, implicit, explicit), step_slopes = steps[step], slopes["steps"][step, :, 0]
            if (date := dates.get(step + 1)) is not None:
                values = values + hedge.payoff(date, self._nodes + self._forwards[step + 1])
            if dividend := self._dividend(step + 1):
                amount_slope = at_end @ (dividend[1] * (dividend[0] @ _applied(self._first, values)))
                slopes["drops"][drop_times.index(grid.marks[step + 1]), 0] += amount_slope
                values = dividend[0] @ values
            later, values = values, _solved(implicit, _applied(explicit, values))
            middle, weights = later + self._implicit(step) * (values - later), grid.lengths[step] * within
            rises = weights * _applied(self._first, middle)
            volatility_slopes = (
                weights * volatilities * _applied(self._bend, middle) - self._reverse.asset.quanto_drag * rises
            )
            step_slopes[reverse_steps.CARRY] += at_end @ _applied(self._first, later)
            step_slopes[reverse_steps.DRAG] -= rises @ volatilities
            step_slopes[reverse_steps.ORIGIN] -= volatility_slopes @ _applied(self._first, volatilities)
            for slice_, share in self._reverse.slices_of(step):
                slopes["values"][slice_, :, 0] += share * onto_nodes(
                    places, volatility_slopes, slopes["values"].shape[1]
                )
        slopes["log_spot"][0, 0] += _applied(self._first, values)[self._nodes.size // 2]
