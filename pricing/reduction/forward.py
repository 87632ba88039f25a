"""The underlying itself, whose mean is known: a control variate, the other leg of parity, and a gauge of the tail."""

import math

import numpy as np

from pricing.arrays import Cube, Vector
from pricing.models.simulator import Simulator
from pricing.paths import Paths, Spots
from pricing.sampling.vector_math import exp_array
from pricing.valuation.problem import Problem


class Forward:
    """The sum of spots that the payoff is most nearly a function of, with the cash dividends put back, discounted."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        contract, grid, growth = problem.contract, simulator.grid, simulator.log_growth
        nothing, made = np.zeros(0), Spots(growth[:, :, None])
        outline = Paths(grid.marks, made, nothing, grid.times[:, None], nothing, nothing, simulator.log_discount_curve)
        self.by_row, self.constant = contract.averaging(outline)
        linear = contract.written_on.linear_weights(problem.assets)
        self.by_asset = contract.written_on.scales(problem.assets) / problem.assets if linear is None else linear
        self.discount = math.exp(simulator.log_discounts[-1, 0])
        self.forwards = simulator.model.spots * np.exp(growth)

        by_row = self.by_row
        if problem.jump_sources:  # only on the dates have the jumps so far all been added
            by_row = np.bincount(grid.date_rows[np.searchsorted(grid.dates, grid.marks)], by_row, by_row.size)
        self.weights = by_row[:, None] * (self.discount * self.by_asset)
        self.mean = float(np.vdot(self.weights, self.forwards))
        rows = np.flatnonzero(by_row)
        self._marks, self._used_weights = grid.marks[rows], self.weights[rows].ravel()
        # What a unit of each dividend would have grown into, on the rows from its payment on.
        paid_at = {time: np.searchsorted(grid.marks, time) for time in simulator.dividends}
        self._dividends = {
            t: np.sum(self.weights[k:] * np.exp(growth[k:] - growth[k]), axis=0) for t, k in paid_at.items()
        }

    def samples(self, paths: Paths, conditioned: Paths, loadings: Cube | None) -> Vector:
        """[path]: the discounted sum, with the factor that has `loadings` on the `conditioned` paths integrated out."""
        if loadings is None and len(self._marks) > 1 and paths.marks.size == len(self.weights):
            return paths.sum_of_spots(self.weights)
        rows = conditioned.rows(self._marks)
        logs = conditioned.logs[rows] if loadings is None else conditioned.logs[rows] + 0.5 * loadings[rows] ** 2
        total = self._used_weights @ exp_array(logs).reshape(-1, paths.count)
        for time, weights in self._dividends.items():
            [row] = paths.rows([time])
            total += weights @ (exp_array(paths.logs[row - 1]) - exp_array(paths.logs[row]))
        return np.asarray(total)
