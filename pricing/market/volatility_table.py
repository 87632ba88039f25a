"""A local volatility in the form that kernels read. It is made once for a surface, whatever the grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pricing.arrays import Array, Indices, Matrix, Vector
from pricing.market.expiry_model import KNOTS, spline_weights
from pricing.market.local_fit import Fit
from pricing.market.surfaces import Cev, LocalGrid, LocalSpline

_MOST_NODES = 2_048
# So many nodes lie between a spline's nearest knots. A fitted volatility is then followed to about 1e-5 of itself, on
# average.
_NODES_A_KNOT = 6


class Lookup(NamedTuple):
    """Where in a table each of some steps reads."""

    slices: Indices
    shares: Vector
    """Each step's share of the way from its slice to the next."""
    origins: Vector
    spacings: Vector


class Straddle(NamedTuple):
    """A step within which the volatility changes from one slice to another."""

    step: int
    pieces: Lookup
    shares: Vector
    """Each piece's share of the step's length."""
    values: Matrix
    """[piece, node]: each piece's volatilities, on the nodes of the last piece."""


def _nodes_for(knots: Vector) -> int:
    return int(min(_NODES_A_KNOT * np.ptp(knots) / np.diff(knots).min(initial=np.inf) + 2, _MOST_NODES))


def on_nodes(knots: Vector, values: Array, count: int) -> Array:
    """Return the spline through values [knot, ...], at `count` equally spaced nodes."""
    return np.asarray(CubicSpline(knots, values, bc_type="clamped")(np.linspace(knots[0], knots[-1], count)))


def without_chord_error(values: Matrix) -> Matrix:
    """Return the values [..., node] moved so that the error of the chords between them averages 0.

    Unmoved, the chords would all lie on one side of a curve.
    """
    return np.asarray(values - np.pad(np.diff(values, 2, axis=1), ((0, 0), (1, 1))) / 12)


@cache
def weights_of_fits() -> Matrix:
    """Return [node, knot]: the weights that take ln σ at a fit's knots to the nodes of its table."""
    return spline_weights(np.linspace(KNOTS[0], KNOTS[-1], _nodes_for(KNOTS)))


@dataclass(frozen=True)
class VolatilityTable:
    """Slices of volatility that are linear between equally spaced log-spots, and flat beyond."""

    times: Vector
    values: Matrix
    """[slice, node]: the volatilities. A table without nodes has ln σ = origin + spacing × ln S."""
    origins: Vector
    """The log-spot of each slice's first node, today."""
    spacings: Vector
    growth_rates: Vector | None = None
    """The rate at which each slice's nodes move, while the slice holds up to its time.

    Without these rates, each slice blends into the next.
    """
    knots: Vector | None = None
    """The spots between which the values are straight, if the table was made from a grid."""

    @classmethod
    def of_cev(cls, surface: Cev) -> "VolatilityTable":
        origins, spacings = np.full(2, math.log(surface.sigma or 1e-300)), np.full(2, surface.beta - 1)
        return cls(np.array([0.0, 1.0]), np.zeros((2, 0)), origins, spacings)

    @classmethod
    def of_grid(cls, surface: LocalGrid) -> "VolatilityTable":
        nodes = np.linspace(math.log(surface.spots[0]), math.log(surface.spots[-1]) + 1e-9, _MOST_NODES)
        values = np.array([np.interp(np.exp(nodes), surface.spots, row) for row in surface.values])
        times = np.array([min(surface.times[0], 0.0) - 1, *surface.times])
        # A surface that starts today keeps its slope before today, so that theta can be a central difference.
        slope = (values[1] - values[0]) / surface.times[1] if times[1] == 0 and len(values) > 1 else 0.0
        origins, spacings = np.full(times.size, nodes[0]), np.full(times.size, nodes[1] - nodes[0])
        return cls(times, np.vstack([values[0] - slope, values]), origins, spacings, knots=np.array(surface.spots))

    @classmethod
    def of_spline(cls, surface: LocalSpline) -> "VolatilityTable":
        knots, rates = [np.log(row) for row in surface.spots], surface.growth_rates or (0.0,) * len(surface.times)
        count = max(map(_nodes_for, knots))
        logs = [
            on_nodes(row_knots, np.log(values), count) for row_knots, values in zip(knots, surface.values, strict=True)
        ]
        ends = np.array([row_knots[[0, -1]] for row_knots in knots])
        return cls._in_steps(np.array(surface.times), np.array(logs), ends, np.array(rates))

    @classmethod
    def of_fit(cls, fit: Fit) -> "VolatilityTable":
        if not fit.rows:
            return cls(np.array([0.0, 1.0]), np.zeros((2, 2)), np.zeros(2), np.ones(2))
        times, rates = np.array([(row.time, row.growth_rate) for row in fit.periods]).T
        ends = np.array([row.log_forward + row.unit * KNOTS[[0, -1]] for row in fit.periods])
        return cls._in_steps(times, np.array([row.logs for row in fit.periods]) @ weights_of_fits().T, ends, rates)

    @classmethod
    def _in_steps(cls, times: Vector, logs: Matrix, ends: Matrix, rates: Vector) -> "VolatilityTable":
        values = without_chord_error(np.exp(np.minimum(logs, 20.0)))
        spacings = (ends[:, 1] - ends[:, 0]) / (logs.shape[1] - 1)
        return cls(times, np.vstack([values, values[-1]]), ends[:, 0] - rates * times, spacings, rates)

    def lookup(self, middles: Vector, starts: Vector) -> Lookup:
        """Return where steps with these `middles` read the table, if their log-spots are known at the `starts`."""
        if self.growth_rates is None:
            positions = np.interp(middles, self.times, np.arange(self.times.size))
            slices = np.minimum(positions.astype(np.int64), self.times.size - 2)
            return Lookup(slices, positions - slices, self.origins[slices], self.spacings[slices])
        slices = np.minimum(np.searchsorted(self.times, middles), self.times.size - 1)
        origins = self.origins[slices] + self.growth_rates[slices] * starts
        return Lookup(slices, np.zeros(slices.size), origins, self.spacings[slices])

    def straddles(self, times: Vector) -> Iterator[Straddle]:
        """Yield the steps between these times that have a slice's time strictly inside them."""
        changes = self.times[: -1 if self.growth_rates is not None else None] if self.values.size else np.zeros(0)
        changes = changes[(changes > max(times[0], 0.0)) & (changes < times[-1]) & ~np.isin(changes, times)]
        for step in np.unique(np.searchsorted(times, changes) - 1).tolist():
            edges = np.unique([times[step], *changes.clip(times[step], times[step + 1]), times[step + 1]])
            pieces = self.lookup(0.5 * (edges[:-1] + edges[1:]), np.full(edges.size - 1, times[step]))
            logs = pieces.origins[-1] + pieces.spacings[-1] * np.arange(self.values.shape[1])
            values = np.array([self._along(*piece, logs) for piece in zip(*pieces, strict=True)])
            yield Straddle(step, pieces, np.diff(edges) / np.ptp(edges), values)

    def for_steps(self, times: Vector) -> tuple[Lookup, Matrix]:
        """Return the lookup of the steps between these times, and the values that it points into.

        A step that straddles a slice's time gets an added slice, which holds the step's mean variance.
        """
        lookup, added = self.lookup(0.5 * (times[:-1] + times[1:]), times[:-1]), list[Vector]()
        for step, pieces, shares, values in self.straddles(times):
            lookup.origins[step], lookup.spacings[step] = pieces.origins[-1], pieces.spacings[-1]
            lookup.slices[step], lookup.shares[step] = len(self.values) + len(added), 0.0
            added.append(np.sqrt(shares @ values**2))
        return lookup, np.vstack([self.values, *added, added[-1]]) if added else self.values

    def at(self, time: float, logs: Vector) -> Vector:
        [earlier], [share], [origin], [spacing] = self.lookup(times := np.array([time]), times)
        return self._along(earlier, share, origin, spacing, logs)

    def _along(self, earlier: int, share: float, origin: float, spacing: float, logs: Vector) -> Vector:
        if not self.values.size:
            return np.exp(np.minimum(origin + spacing * logs, 20.0))
        row = np.maximum((1 - share) * self.values[earlier] + share * self.values[earlier + 1], 0.0)
        return np.asarray(np.interp(logs, origin + spacing * np.arange(row.size), row))
