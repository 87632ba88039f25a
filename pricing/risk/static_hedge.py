"""A control variate for the slopes in a surface: European payoffs on one asset, whose slopes a PDE gives.

A path's slope in one knot is mostly the noise of its steps there, and a fit makes that many times larger in the quotes.
Europeans with nearly the contract's own slopes in the spots have nearly the same noise, and the same step bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy import integrate

from pricing.arrays import Cube, Matrix, Vector
from pricing.market.dividends import ALIVE
from pricing.paths import Paths

MOST_DATES = 64
_NODES = 512
# A hedge that leaves more than this share of the squares of the payoff's adjoints does not pay for its PDE.
_MOST_LEFT = 0.4
# If its neighbours foretell a path's adjoint to within this share of the squares, there is no noise to average out.
_ALL_EXPLAINED = 0.005


@dataclass(frozen=True)
class StaticHedge:
    asset: int
    dates: Vector
    curves: tuple[tuple[Vector, Vector], ...]
    """For each date: log-spots, and the slopes of that date's payoff in the log-spot there."""

    def slope(self, date: int, logs: Vector) -> Vector:
        """The slope of a date's payoff in the log-spot. Below the nodes it goes as the spot, and so fades towards 0."""
        nodes, slopes = self.curves[date]
        return np.asarray(np.interp(logs, nodes, slopes) * np.exp(np.minimum(logs - nodes[0], 0.0)))

    def payoff(self, date: int, logs: Vector) -> Vector:
        """A date's payoff at these log-spots, up to a constant."""
        points = np.union1d(logs, self.curves[date][0])
        return np.interp(logs, points, integrate.cumulative_trapezoid(self.slope(date, points), points, initial=0.0))

    def take_from(self, payoff_adjoints: Cube, paths: Paths, weights: Vector) -> None:
        for date, row in enumerate(paths.rows(self.dates).tolist()):
            deflators = 1.0 if paths.rates is None else np.exp(paths.rates.log_deflators[row])
            payoff_adjoints[row, self.asset] -= weights * deflators * self.slope(date, paths.logs[row, self.asset])


def _exact_curve(logs: Vector, payoff_adjoints: Vector) -> tuple[Vector, Vector] | None:
    """A curve through some of the points, among them all that lie at a discontinuity.

    It is None unless the payoff's adjoints are a function of these sorted logs.
    """
    residuals = payoff_adjoints[1::2] - np.interp(logs[1::2], logs[::2], payoff_adjoints[::2])
    if residuals @ residuals > _ALL_EXPLAINED * (payoff_adjoints @ payoff_adjoints):
        return None
    steepest = np.argsort(abs(np.diff(payoff_adjoints)))[-_NODES // 4 :]
    kept = np.unique([*np.linspace(0, logs.size - 1, _NODES).astype(int), *steepest, *steepest + 1])
    return logs[kept], payoff_adjoints[kept]


def _mean_curve(logs: Vector, payoff_adjoints: Vector) -> tuple[Vector, Vector]:
    """A curve of the mean adjoint around each of some evenly spaced log-spots."""
    nodes = np.linspace(logs[0], logs[-1], _NODES // 4)
    places = np.interp(logs, nodes, np.arange(nodes.size))
    totals, counts = (
        onto_nodes(places, amounts, nodes.size) for amounts in (payoff_adjoints, np.ones(payoff_adjoints.size))
    )
    return nodes[counts > 0], totals[counts > 0] / counts[counts > 0]


def fitted_hedge(asset: int, dates: Vector, logs: Matrix, payoff_adjoints: Matrix) -> StaticHedge | None:
    """The hedge whose slope is the mean of the payoff's adjoints [date, path] at each log-spot.

    It is None unless that mean explains most of the adjoints.
    """
    curves = []
    for date_logs, adjoints in zip(logs, payoff_adjoints, strict=True):
        date_logs, order = np.unique(date_logs, return_index=True)
        date_logs, adjoints = date_logs[date_logs > ALIVE], adjoints[order][date_logs > ALIVE]
        if date_logs.size < _NODES:
            return None
        curves.append(_exact_curve(date_logs, adjoints) or _mean_curve(date_logs, adjoints))
    hedge = StaticHedge(asset, dates, tuple(curves))
    residuals = payoff_adjoints - [hedge.slope(date, date_logs) for date, date_logs in enumerate(logs)]
    return hedge if np.vdot(residuals, residuals) < _MOST_LEFT * np.vdot(payoff_adjoints, payoff_adjoints) else None


def onto_nodes(places: Vector, amounts: Vector, count: int) -> Vector:
    """The sum at each of `count` nodes, when each amount is shared linearly between the two nodes around its place."""
    below = np.minimum(places.astype(np.int64), count - 2)
    above = amounts * (places - below)
    return np.asarray(np.bincount(below, amounts - above, count) + np.bincount(below + 1, above, count))
