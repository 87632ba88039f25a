"""Control variates whose means are exact on the grid in use.

The options among them are written on a lognormal shadow: paths with the model's typical volatility, driven by
the same normals. Under Black-Scholes the shadow is the path itself.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.lognormal_sum import legs
from pricing.models.base import Diffusion, Start, Stepping
from pricing.models.lognormal import lognormal_diffusion
from pricing.models.simulator import Draws
from pricing.paths import Paths
from pricing.reduction.path_pricer import PathPricer, Valued
from pricing.reference.normal import black
from pricing.sampling.vector_math import exp_array
from pricing.valuation.plan import Plan


@dataclass(frozen=True)
class _LogLinearOption:
    """On exp(offset + Σ weights × log-spots), whose log is normal."""

    name: str
    weights: Matrix
    offset: float
    strike: float
    sign: float
    mean: float

    def payoff(self, logs: Cube, loadings: Cube | None) -> Vector:
        weights = self.weights[[0, -1]] if len(logs) < len(self.weights) else self.weights
        if not weights[:-1].any():
            weights, logs, loadings = weights[-1:], logs[-1:], None if loadings is None else loadings[-1:]
        log = weights.reshape(1, -1) @ logs.reshape(weights.size, -1) + self.offset
        if loadings is None:
            return np.maximum(self.sign * (exp_array(log[0]) - self.strike), 0.0)
        loading = abs(weights.reshape(1, -1) @ loadings.reshape(weights.size, -1))
        asset, chance = legs(log, loading, np.ones(1), self.strike, self.sign)
        return self.sign * (asset - self.strike * chance)


class Controls:
    def __init__(self, plan: Plan, pricer: PathPricer) -> None:
        problem, grid, model = plan.problem, plan.grid, plan.problem.model
        contract, simulator = problem.contract, pricer.simulator
        self._plan, self._discount = plan, math.exp(simulator.log_discounts[-1, 0])
        self._growth, self._variance = simulator.log_growth, model.total_variance(grid.times)
        self._forwards = model.spots * np.exp(self._growth)
        self._true_forwards = model.is_martingale(problem.scheme) and not problem.has_dividends
        self._own_shadow = self._true_forwards and model.is_lognormal

        outline = Paths(
            grid.marks, self._growth[:, :, None], np.zeros(0), grid.times[:, None], np.zeros(0), np.zeros(0)
        )
        by_row, self._constant = contract.averaging(outline)
        linear = contract.written_on.linear_weights(problem.assets)
        self._by_asset = contract.written_on.scales(problem.assets) / problem.assets if linear is None else linear
        if self._true_forwards and not self._own_shadow:  # of the model's own rows, only the dates are sure to exist
            self._by_row = np.bincount(grid.date_rows[np.searchsorted(grid.dates, grid.marks)], by_row, by_row.size)
        else:
            self._by_row = by_row
        self._rows = np.flatnonzero(self._by_row)

        self._options: list[_LogLinearOption] = []
        # Next to a conditioned payoff, an unconditioned shadow costs more than it gains.
        if self._own_shadow or not (plan.conditioning and self._true_forwards):
            at_end = np.zeros(by_row.size)
            at_end[-1] = 1.0
            if by_row[:-1].any():
                self._add_option("geometric_asian", by_row, self._constant)
            if problem.assets > 1:
                self._add_option("geometric_basket", at_end, 0.0)
            else:
                self._add_option("european", at_end, 0.0)
        self._known = model.known_moments(grid, problem.scheme)
        self.names = ("underlying", *(option.name for option in self._options), *self._known)
        underlying = self._by_row @ self._forwards @ self._by_asset
        self.means = self._discount * np.array(
            [underlying, *(option.mean for option in self._options), *self._known.values()]
        )

    def _add_option(self, name: str, by_row: Vector, constant: float) -> None:
        """On the geometric mean that is nearest to Σ by_row × by_asset × spots, scaled to the same forward."""
        model, (sign, strike) = self._plan.problem.model, self._plan.problem.contract.nearest_option()
        shares = by_row[:, None] * self._by_asset * self._forwards
        forward = float(shares.sum())
        is_contract = self._own_shadow and name == self._plan.problem.contract.own_control()
        if is_contract or not forward > 0 or shares.min() < 0:
            return
        weights = shares / forward if self._by_asset.size > 1 else by_row[:, None] / by_row.sum()
        exposures = np.cumsum(weights[::-1], axis=0)[::-1][1:] * np.sqrt(
            np.maximum(np.diff(self._variance, axis=0), 0.0)
        )
        variance = float(np.sum((exposures @ model.correlation_matrix) * exposures))
        mean_log = float(np.sum(weights * (np.log(model.spots) + self._growth - 0.5 * self._variance)))
        strike = forward if strike is None else strike - constant
        offset = math.log(forward) - mean_log - 0.5 * variance
        self._options.append(
            _LogLinearOption(name, weights, offset, strike, sign, black(forward, strike, variance, sign))
        )

    def _shadow(self, draws: Draws) -> Cube:
        start = Start(np.log(self._plan.problem.model.spots)[:, None])
        return self._diffuse(draws.brownian, draws.extras, start).logs

    @cached_property
    def _diffuse(self) -> Diffusion:
        carry = np.diff(self._growth, axis=0)
        stepping = Stepping(self._plan.grid, "exact", carry, 0 * carry, wants_noise=False)
        return lognormal_diffusion(stepping, self._variance, self._plan.problem.model.loadings)

    def payoffs(self, valued: Valued, draws: Draws) -> Matrix:
        """[control, path], discounted."""
        paths, loadings = valued.paths, valued.loadings
        shadow = paths.logs if self._own_shadow or (self._true_forwards and not self._options) else self._shadow(draws)
        out = np.empty((len(self.names), paths.count))
        if self._true_forwards and loadings is None and "spots" in paths.__dict__ and self._own_shadow:
            out[0] = paths.sum_of_spots(np.outer(self._by_row, self._by_asset))
        else:
            rows = paths.rows(self._plan.grid.marks[self._rows]) if self._true_forwards else self._rows
            logs = (paths.logs if self._true_forwards else shadow)[rows]
            if loadings is not None and self._true_forwards:
                logs += 0.5 * loadings[rows] ** 2
            weights = np.outer(self._by_row[self._rows], self._by_asset).ravel()
            out[0] = weights @ exp_array(logs).reshape(weights.size, paths.count)
        for index, option in enumerate(self._options, 1):
            out[index] = option.payoff(shadow, loadings if self._own_shadow else None)
        if self._known:
            out[-len(self._known) :] = self._plan.problem.model.moment_samples(paths)
        out *= self._discount
        return out
