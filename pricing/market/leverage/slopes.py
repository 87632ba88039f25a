"""How a leverage moves with the knots of its surface.

A higher local volatility raises the leverage where it stands. It also changes which variances come to each spot, and so
the leverage at all later times. Both effects are found by solving the forward equation again for each knot, on the
coarse mesh and from the start of the knot's period.
"""

import numpy as np

from pricing.arrays import Indices, Matrix, SingleMatrix, Vector
from pricing.market.leverage import mesh
from pricing.market.leverage.solver import TABLE_NODES, Dynamics, Equation, March
from pricing.market.volatility_table import VolatilityTable

_STRIDE = 2
_NODES = mesh.spot_nodes(_STRIDE)[0]
_IS_COLUMN = (TABLE_NODES[0] <= _NODES) & (TABLE_NODES[-1] >= _NODES)
COLUMN_NODES = np.interp(_NODES[_IS_COLUMN], TABLE_NODES, np.arange(TABLE_NODES.size))
"""Slopes in a leverage are gathered in columns, at these places among the nodes of its table."""
# Slopes are differences over this move of a knot. The equation is solved in float64, and is smooth over far wider
# moves.
_NUDGE = 1e-6


class LeverageSlopes:
    def __init__(self, dynamics: Dynamics, leverage: VolatilityTable) -> None:
        """Solve the unmoved equation, with one step for each slice of the `leverage`, or two if it would swing."""
        self._surface, ends = dynamics.surface, np.append(0.0, leverage.times)
        for self._steps_a_slice in (1, 2):
            places = np.arange(self._steps_a_slice * leverage.times.size + 1) / self._steps_a_slice
            self._equation = equation = Equation(dynamics, np.interp(places, np.arange(ends.size), ends), _STRIDE)
            self._march = March(equation, dynamics.process, dynamics.rates).completed()
            if not self._march.swings:
                break
        self._variances = equation.local_variances(equation.nodes)
        self._unmoved = self._march.leverages.volatilities(self._variances)
        self._lookup = self._surface.lookup(equation.middles, equation.middles)
        self._in_columns = np.array([np.interp(COLUMN_NODES, np.arange(row.size), row) for row in leverage.values[:-1]])

    def _moved(self, steps: Indices, slopes: Vector) -> Matrix:
        """Return the local variances once a knot with these `slopes` [node of the surface] is nudged on these steps."""
        equation, lookup, moved = self._equation, self._lookup, self._variances.copy()
        logs = equation.middle_centres[steps, None] + np.outer(equation.middle_deviations[steps], equation.nodes)
        places = (logs - lookup.origins[steps, None]) / lookup.spacings[steps, None]
        moved[steps] = (np.sqrt(moved[steps]) + _NUDGE * np.interp(places, np.arange(slopes.size), slopes)) ** 2
        return moved

    def in_period(self, period: int, knot_slopes: Matrix) -> SingleMatrix:
        """Return [knot, slice × column]: the slopes of the leverage's table in the knots of one period of the surface.

        `knot_slopes` [knot, node] are the slopes of the surface's table in those knots.
        """
        march, count = self._march, self._equation.lengths.size
        leverage_slopes = np.zeros((len(knot_slopes), *self._in_columns.shape), np.float32)
        if (steps := np.flatnonzero(self._lookup.slices == period)).size:
            first = int(steps[0])
            mass = march.through(march.first_mass, 0, first, self._variances)
            for knot_row, slopes in zip(leverage_slopes, knot_slopes, strict=True):
                march.through(mass, first, count, variances := self._moved(steps, slopes))
                moves = march.leverages.volatilities(variances) - self._unmoved
                shares = (moves / (_NUDGE * self._unmoved + 1e-300))[:, _IS_COLUMN]
                knot_row[:] = self._in_columns * shares.reshape(len(knot_row), self._steps_a_slice, -1).mean(axis=1)
        return leverage_slopes.reshape(len(leverage_slopes), -1)
