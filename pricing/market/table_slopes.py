"""From slopes in the values of a volatility table to slopes in the surface that it was made from."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from pricing.arrays import Cube, Matrix, Vector
from pricing.market.leverage.fit import Leverage
from pricing.market.leverage.slopes import COLUMN_NODES
from pricing.market.local_fit import Fit
from pricing.market.surfaces import LocalGrid, LocalSpline
from pricing.market.volatility_table import VolatilityTable, on_nodes, weights_of_fits, without_chord_error


def _of_spline(weights: Matrix, logs: Vector) -> Matrix:
    """[knot, node]: of the table's values in ln σ at the knots."""
    return without_chord_error(weights.T * np.exp(np.minimum(weights @ logs, 20.0)))


def knot_slopes(source: object, nodes: int) -> Iterator[Matrix]:
    """[knot, node] for each period of a fit or a spline, whose table has so many nodes."""
    if isinstance(source, Fit):
        yield from (_of_spline(weights_of_fits(), row.logs) for row in source.periods)
    elif isinstance(source, LocalSpline):
        for spots, values in zip(source.spots, source.values, strict=True):
            weights = on_nodes(np.log(spots), np.eye(len(spots)), nodes)
            yield _of_spline(weights, np.log(values)) / np.array(values)[:, None]


class TableSlopes:
    """On one grid of times. Slopes are gathered in columns: a grid's knots, a leverage's mesh, or the nodes."""

    def __init__(self, table: VolatilityTable, source: LocalGrid | LocalSpline | Fit | Leverage, times: Vector) -> None:
        self._table, self._source, self._times, nodes = table, source, times, np.arange(table.values.shape[1])
        self.places, self._column_nodes = nodes.astype(float), nodes.astype(float)
        """Of each node among the columns."""
        if table.knots is not None:
            spots = np.exp(table.origins[0] + table.spacings[0] * nodes)
            self.places = np.interp(spots, table.knots, np.arange(table.knots.size))
            self._column_nodes = np.interp(table.knots, spots, nodes)
        elif isinstance(source, Leverage):
            self.places, self._column_nodes = np.interp(nodes, COLUMN_NODES, np.arange(COLUMN_NODES.size)), COLUMN_NODES
        self.columns = max(self._column_nodes.size, 2)
        self._lookup, values = table.for_steps(times)
        self.slices = len(values)
        self._by_slice, self._straddled = list(knot_slopes(source, self.columns)), self._from_straddling_steps()

    def in_columns(self, table: VolatilityTable) -> tuple[Vector, Matrix]:
        """Of a table that has moved a little: each step's origin, and its values [slice, column].

        A new fit has moved its nodes far more than its volatility. So a slice is read where our own columns lie in its
        middle step, and only the rest of its motion is left to the origins.
        """
        (lookup, values), places = table.for_steps(self._times), np.resize(self._column_nodes, self.columns)
        nodes, origins = np.arange(values.shape[1]), lookup.origins.copy()
        found = np.array([np.interp(places, nodes, row) for row in values])
        for own in np.unique(lookup.slices).tolist() if table.knots is None else ():
            middle = (steps := np.flatnonzero(lookup.slices == own))[steps.size // 2]
            shift = lookup.origins[middle] - self._lookup.origins[middle]
            moved = (places * self._lookup.spacings[middle] - shift) / lookup.spacings[middle]
            found[own] = CubicSpline(nodes, values[own])(moved.clip(0, nodes[-1]))
            origins[steps] = origins[steps] - shift
        return origins, found

    def _from_straddling_steps(self) -> sparse.csr_array:
        """Of the columns of those steps' own slices, in the columns of the table's."""
        table, count, own = self._table, self.columns, np.arange(self._column_nodes.size)
        nodes = np.arange(self.places.size)
        entries: list[tuple[Vector, Vector, Vector]] = [(np.zeros(0), own[:0], own[:0])]
        for added, (_, pieces, shares, values) in enumerate(table.straddles(self._times)):
            values = np.array([np.interp(self._column_nodes, np.arange(row.size), row) for row in values])
            by_piece = shares[:, None] * (values + 1e-100) / (np.sqrt(shares @ values**2) + 1e-100)
            logs = pieces.origins[-1] + pieces.spacings[-1] * self._column_nodes
            for slopes, (earlier, later_share, origin, spacing) in zip(
                by_piece, zip(*pieces, strict=True), strict=True
            ):
                places = own if table.knots is not None else np.interp((logs - origin) / spacing, nodes, self.places)
                below = np.minimum(places.astype(int), count - 2)
                for slice_, in_time in ((earlier, 1 - later_share), (earlier + 1, later_share)):
                    for column, in_spot in ((below, 1 - (places - below)), (below + 1, places - below)):
                        entries.append((slopes * in_time * in_spot, slice_ * count + column, added * count + own))
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = len(table.values) * count, (self.slices - len(table.values)) * count
        return sparse.csr_array((weights, (rows, columns)), shape)

    def by_knots(self, sums: Cube) -> Matrix:
        """From [slice, column, k] to [knot, k], expiry after expiry. A fit's knots are those of ln σ.

        A leverage's stay in its own slices and columns.
        """
        own, added = np.split(sums, [len(self._table.values)])
        if added.size:
            own = own + (self._straddled @ added.reshape(-1, sums.shape[2])).reshape(own.shape)
        if isinstance(self._source, Leverage):
            return own[:-1].reshape(-1, sums.shape[2])
        if self._table.knots is None:
            return np.vstack([sums[0, :0], *(slopes @ row for slopes, row in zip(self._by_slice, own, strict=False))])
        # The first slice stands for all times before the grid's first.
        return np.vstack([row[: self._table.knots.size] for row in (own[0] + own[1], *own[2:])])
