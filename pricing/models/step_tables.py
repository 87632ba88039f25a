"""What a step of a local volatility reads: for each node, a volatility and its slope, both averaged over the step.

A step moves the log-spot by a z + b z², less what keeps the forward. With a = σ √h and b = σ σ' h / 2 that is
Milstein's step, whose variance is wrong at order h². The step's true variance, and its covariance with other assets,
are met to that order by

    a = √h × (σ + σ² σ'' h / 4) × (1 - 3 σ σ' h / 4),

read half a step's drift further on. This is the simplified weak Taylor scheme of order 2 (Kloeden and Platen, 1992,
section 14.2) for a drift of -σ² / 2. A fitted surface has kinks, so σ'' and σ' are not taken at a point. The first
bracket is the mean of σ half a step later, by Gauss and Hermite's rule of three points, and σ' is the chord between
the outer two.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Array, IndexMatrix, Indices, Matrix, SingleCube, Vector
from pricing.jit import inline, kernel
from pricing.market.volatility_table import Lookup, VolatilityTable
from pricing.sampling.vector_math import borrowed, clamp

POINTS = 3
"""A node reads the surface at three points: at itself, above and below."""
COLUMN, OF_VOLATILITY, OF_SLOPE, POINT_FIELDS = 0, 1, 3, 5
"""The fields of each point that a node reads.

A point lies between two columns of a reverse pass. Its fields are the first of those columns, then the derivatives of
the node's volatility in the values at both, and then the derivatives of the node's slope in those values.
"""
# The expansion fails on a long step over a steep surface, so the second bracket may differ from 1 by this much at most.
_MOST_TILT = 0.5
# If steps of many lengths would need tables with more nodes in all, lengths are rounded to so many in each doubling.
_MOST_NODES, _LENGTHS_A_DOUBLING = 1_000_000, 8


@inline
def _read(row: Vector, position: float) -> tuple[float, float]:
    """The `row` at a fractional `position`, and its rise from node to node there."""
    node = min(int(position), row.size - 2)
    rise = row[node + 1] - row[node]
    return row[node] + (position - node) * rise, rise


@inline
def _set_point(fields: Array, point: int, place: float, volatility_weight: float, slope_weight: float) -> None:
    """Write one point's fields, sharing its two derivatives between the columns on either side of its `place`."""
    first, past = point * POINT_FIELDS, place - int(place)
    fields[first + COLUMN] = int(place)
    fields[first + OF_VOLATILITY], fields[first + OF_VOLATILITY + 1] = (
        volatility_weight * (1.0 - past),
        volatility_weight * past,
    )
    fields[first + OF_SLOPE], fields[first + OF_SLOPE + 1] = slope_weight * (1.0 - past), slope_weight * past


@kernel
def _average(
    pairs: Matrix,
    points: SingleCube,
    values: Matrix,
    slices: Indices,
    lengths: Vector,
    spacings: Vector,
    places: Vector,
) -> None:
    """Fill a table of `pairs` for each of the `slices`.

    Unless `points` is empty it is filled too, for nodes that have these `places` among a reverse pass's columns.
    """
    last, points, values = values.shape[1] - 1, borrowed(points), borrowed(values)
    for table in range(slices.size):
        row, span = values[slices[table]], math.sqrt(1.5 * lengths[table])
        for node in range(last + 1):
            centre = row[node]
            reach = max(centre, 0.0) * span / spacings[table]
            # The points close in on either end, so that a step beyond it reads the flat surface that is there.
            within = min(reach, node, last - node)
            (above, rise_above), (below, rise_below) = _read(row, node + within), _read(row, node - within)
            per_chord = 0.5 / (centre * span) if reach > 1e-9 else 0.0
            mean, slope = (above + below + 4.0 * centre) / 6.0, (above - below) * per_chord
            tilt = clamp(-0.25 * span * (above - below), -_MOST_TILT, _MOST_TILT)
            pairs[table, 2 * node], pairs[table, 2 * node + 1] = mean * (1.0 + tilt), slope
            if not points.size:
                continue
            tilt_weight = -0.25 * span * mean if abs(tilt) < _MOST_TILT else 0.0
            weight_above, weight_below = (1.0 + tilt) / 6.0 + tilt_weight, (1.0 + tilt) / 6.0 - tilt_weight
            # A higher volatility at the node also moves the outer points apart.
            spreading = span / spacings[table] if 0.0 < within == reach else 0.0
            centre_weight = (1.0 + tilt) * 2.0 / 3.0 + spreading * (
                weight_above * rise_above - weight_below * rise_below
            )
            centre_slope_weight = per_chord * (spreading * (rise_above + rise_below) - 2.0 * span * slope)
            _set_point(points[table, node], 0, places[node], centre_weight, centre_slope_weight)
            _set_point(points[table, node], 1, _read(places, node + within)[0], weight_above, per_chord)
            _set_point(points[table, node], 2, _read(places, node - within)[0], weight_below, -per_chord)


@dataclass(frozen=True)
class StepTables:
    """The tables of one surface on one grid. Steps that read the same slice over the same length share a table."""

    surface: VolatilityTable
    times: Vector
    is_averaged: bool
    """Whether values are averaged over each step.

    Euler's steps instead read the volatility at a point, with no slope.
    """

    @cached_property
    def _on_grid(self) -> tuple[Lookup, Matrix]:
        return self.surface.for_steps(self.times)

    @property
    def lookup(self) -> Lookup:
        return self._on_grid[0]

    @property
    def values(self) -> Matrix:
        """[slice, node]: the surface itself."""
        return self._on_grid[1]

    def _distinct(self, lengths: Vector) -> tuple[Matrix, IndexMatrix]:
        slices, shares, _, spacings = self.lookup
        by_side = [np.column_stack([slices + later * (shares > 0), lengths, spacings]) for later in (0, 1)]
        terms, numbers = np.unique(np.vstack(by_side), axis=0, return_inverse=True)
        return terms, np.ascontiguousarray(numbers.reshape(2, -1).T)

    @cached_property
    def _tables(self) -> tuple[Matrix, IndexMatrix]:
        """Each table's slice, length and spacing; and the array that `numbers` returns."""
        lengths = np.diff(self.times) * self.is_averaged
        tables = self._distinct(lengths.round(12))
        if len(tables[0]) * self.values.shape[1] <= _MOST_NODES:
            return tables
        rungs = np.round(np.log2(lengths + 1e-300) * _LENGTHS_A_DOUBLING)
        return self._distinct(2 ** (rungs / _LENGTHS_A_DOUBLING))

    @property
    def numbers(self) -> IndexMatrix:
        """[step, earlier | later]: the two tables that a step blends, by its share in the `lookup`."""
        return self._tables[1]

    @cached_property
    def slices(self) -> Indices:
        """[table]: the slice that each table is made from."""
        return self._tables[0][:, 0].astype(np.int64)

    def _filled(self, points: SingleCube, places: Vector) -> Matrix:
        # A last pair is spare, since reading a node also fetches the next.
        pairs, (_, lengths, spacings) = np.zeros((self.slices.size, 2 * self.values.shape[1] + 2)), self._tables[0].T
        _average(pairs, points, self.values, self.slices, lengths.copy(), spacings.copy(), places)
        return pairs

    @cached_property
    def pairs(self) -> Matrix:
        """[table, node × volatility | slope]: what a step reads at each node."""
        return self._filled(np.zeros((0, 0, 0), np.float32), np.zeros(0))

    @cached_property
    def single_pairs(self) -> Array:
        return self.pairs.astype(np.float32)

    def points(self, places: Vector) -> SingleCube:
        """[table, node, point × field]: what each node reads, for a reverse pass with nodes at these `places`."""
        points = np.empty((self.slices.size, self.values.shape[1], POINTS * POINT_FIELDS), np.float32)
        self._filled(points, places)
        return points

    def drifts(self, carry: Vector) -> Vector:
        """[step]: how far a log-spot's `carry` takes it among the nodes, which may move too, in half a step."""
        rates, middles = self.surface.growth_rates, 0.5 * (self.times[:-1] + self.times[1:])
        moves = 0.0 if rates is None else rates[self.surface.lookup(middles, middles).slices] * np.diff(self.times)
        return np.asarray(0.5 * self.is_averaged * (carry - moves))
