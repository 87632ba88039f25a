"""The reverse pass through a volatility table: from the adjoints of its values to those of its surface's knots."""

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


def _slopes_in_log_knots(weights: Matrix, logs: Vector) -> Matrix:
    """Return [knot, node]: the slopes of a table's values in ln σ at a spline's knots."""
    return without_chord_error(weights.T * np.exp(np.minimum(weights @ logs, 20.0)))


def knot_slopes(source: object, nodes: int) -> Iterator[Matrix]:
    """Yield for each period of a fit or a spline the slopes [knot, node] of its table, which has so many nodes."""
    if isinstance(source, Fit):
        yield from (_slopes_in_log_knots(weights_of_fits(), row.logs) for row in source.periods)
    elif isinstance(source, LocalSpline):
        for spots, values in zip(source.spots, source.values, strict=True):
            weights = on_nodes(np.log(spots), np.eye(len(spots)), nodes)
            yield _slopes_in_log_knots(weights, np.log(values)) / np.array(values)[:, None]


class TableSlopes:
    """A table's slopes in its source, on one grid of times.

    Adjoints are gathered in columns, which are a grid's knots, a leverage's mesh, or else the table's nodes.
    """

    def __init__(self, table: VolatilityTable, source: LocalGrid | LocalSpline | Fit | Leverage, times: Vector) -> None:
        self._table, self._source, self._times, nodes = table, source, times, np.arange(table.values.shape[1])
        self.places, self._column_nodes = nodes.astype(float), nodes.astype(float)
        """`places` has each node's place among the columns, and `_column_nodes` each column's place among the nodes."""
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
        """Return each step's origin, and the values [slice, column], of a table that has moved a little.

        A new fit has moved its nodes far more than its volatility. So a slice is read where the unmoved columns lie in
        the slice's middle step, and only the rest of its motion is left to the origins.
        """
        (lookup, values), places = table.for_steps(self._times), np.resize(self._column_nodes, self.columns)
        nodes, origins = np.arange(values.shape[1]), lookup.origins.copy()
        column_values = np.array([np.interp(places, nodes, row) for row in values])
        for slice_ in np.unique(lookup.slices).tolist() if table.knots is None else ():
            middle = (steps := np.flatnonzero(lookup.slices == slice_))[steps.size // 2]
            shift = lookup.origins[middle] - self._lookup.origins[middle]
            moved = (places * self._lookup.spacings[middle] - shift) / lookup.spacings[middle]
            column_values[slice_] = CubicSpline(nodes, values[slice_])(moved.clip(0, nodes[-1]))
            origins[steps] = origins[steps] - shift
        return origins, column_values

    def _from_straddling_steps(self) -> sparse.csr_array:
        """Return the matrix that takes adjoints from the slices of straddling steps back to the table's slices.

        Its rows are the columns of the table's slices, and its columns are those of the slices that were added.
        """
        table, count, column_indices = self._table, self.columns, np.arange(self._column_nodes.size)
        nodes = np.arange(self.places.size)
        entries: list[tuple[Vector, Vector, Vector]] = [(np.zeros(0), column_indices[:0], column_indices[:0])]
        for added, (_, pieces, shares, values) in enumerate(table.straddles(self._times)):
            values = np.array([np.interp(self._column_nodes, np.arange(row.size), row) for row in values])
            piece_slopes = shares[:, None] * (values + 1e-100) / (np.sqrt(shares @ values**2) + 1e-100)
            logs = pieces.origins[-1] + pieces.spacings[-1] * self._column_nodes
            for slopes, (earlier, later_share, origin, spacing) in zip(
                piece_slopes, zip(*pieces, strict=True), strict=True
            ):
                places = (
                    column_indices
                    if table.knots is not None
                    else np.interp((logs - origin) / spacing, nodes, self.places)
                )
                below = np.minimum(places.astype(int), count - 2)
                for slice_, in_time in ((earlier, 1 - later_share), (earlier + 1, later_share)):
                    for column, in_spot in ((below, 1 - (places - below)), (below + 1, places - below)):
                        entries.append(
                            (slopes * in_time * in_spot, slice_ * count + column, added * count + column_indices)
                        )
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = len(table.values) * count, (self.slices - len(table.values)) * count
        return sparse.csr_array((weights, (rows, columns)), shape)

    def slopes_in_knots(self, sums: Cube) -> Matrix:
        """Turn the table's adjoints [slice, column, k] into its knots' adjoints [knot, k], expiry after expiry.

        A fit's knots hold ln σ. A leverage's adjoints stay in its slices and columns.
        """
        adjoints, added = np.split(sums, [len(self._table.values)])
        if added.size:
            adjoints = adjoints + (self._straddled @ added.reshape(-1, sums.shape[2])).reshape(adjoints.shape)
        if isinstance(self._source, Leverage):
            return adjoints[:-1].reshape(-1, sums.shape[2])
        if self._table.knots is None:
            return np.vstack(
                [sums[0, :0], *(slopes @ row for slopes, row in zip(self._by_slice, adjoints, strict=False))]
            )
        # The first slice stands for all times before the grid's first.
        return np.vstack([row[: self._table.knots.size] for row in (adjoints[0] + adjoints[1], *adjoints[2:])])
