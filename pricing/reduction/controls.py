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
from pricing.models.draws import Draws
from pricing.models.lognormal import lognormal_diffusion
from pricing.models.stepping import Diffusion, Start, Stepping, Wants
from pricing.reduction.path_pricer import PathPricer, Valued
from pricing.reference.normal import black
from pricing.sampling.vector_math import exp_array
from pricing.valuation.plan import Plan


@dataclass(frozen=True)
class _LogLinearOption:
    """An option on exp(offset + Σ weights × log-spots), whose log is normal."""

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
    def __init__(self, plan: Plan, pricer: PathPricer, for_correction: bool = False) -> None:
        problem, forward, simulator = plan.problem, pricer.forward, pricer.simulator
        self._plan, self._pricer, self._forward = plan, pricer, forward
        self._growth, self._variance = simulator.log_growth, problem.model.total_variance(plan.grid.times)
        keeps_forwards = problem.is_martingale and not problem.has_dividends
        self._path_is_shadow = keeps_forwards and problem.traits.is_lognormal

        self._options: list[_LogLinearOption] = []
        # A shadow is the same on every level. Next to a conditioned payoff, a shadow costs more than it gains.
        is_useless = for_correction or plan.skips_a_factor or (plan.conditioning and keeps_forwards)
        if self._path_is_shadow or not is_useless:
            if forward.by_row[:-1].any():
                self._add_option("geometric_asian", forward.by_row, forward.constant)
            at_end = np.append(np.zeros(plan.grid.steps), 1.0)
            self._add_option("geometric_basket" if problem.assets > 1 else "european", at_end, 0.0)
        known = {option.name: forward.discount * option.mean for option in self._options}
        # Under parity the underlying has been dealt with, and a β fitted to its heavy tail would undo that.
        self._has_underlying = not plan.parity_units and (problem.is_martingale or not plan.skips_a_factor)
        self._moments = problem.state_moments
        if self._moments:
            known |= {name: forward.discount * m for name, m in self._moments.known_moments(problem.horizon).items()}
        known = {"underlying": forward.mean, **known} if self._has_underlying else known
        self.names, self.means = tuple(known), np.array(list(known.values()))

    def _add_option(self, name: str, by_row: Vector, constant: float) -> None:
        """Add an option on the geometric mean nearest to Σ by_row × by_asset × spots, scaled to the same forward."""
        model, (sign, strike) = self._plan.problem.model, self._plan.problem.contract.nearest_option()
        shares = by_row[:, None] * self._forward.by_asset * self._forward.forwards
        forward = float(shares.sum())
        is_contract = self._path_is_shadow and name == self._plan.problem.contract.matching_control()
        if is_contract or not forward > 0 or shares.min() < 0:
            return
        weights = shares / forward if model.spots.size > 1 else by_row[:, None] / by_row.sum()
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
        model = self._plan.problem.model
        shocks = draws.brownian if model.loadings.size == 1 else model.loadings @ draws.brownian
        return self._diffuse(shocks, draws.extras, Start(np.log(model.spots)[:, None]), slice(None)).logs

    @cached_property
    def _diffuse(self) -> Diffusion:
        carry = np.diff(self._growth, axis=0)
        return lognormal_diffusion(Stepping(self._plan.grid, "exact", Wants(), carry, 0 * carry), self._variance)

    def payoffs(self, valued: Valued, draws: Draws) -> Matrix:
        """[control, path]: the controls' discounted payoffs."""
        forward, is_martingale, rows = self._forward, self._plan.problem.is_martingale, []
        if self._path_is_shadow:
            shadow, loadings = valued.conditioned.logs, valued.loadings
        elif self._options or (self._has_underlying and not is_martingale):
            shadow, loadings = self._shadow(draws), None
        if self._has_underlying and is_martingale:
            rows.append(forward.samples(valued.paths, valued.conditioned, valued.loadings))
        elif self._has_underlying:
            rows.append(forward.weights.ravel() @ exp_array(shadow).reshape(forward.weights.size, -1))
        rows += [forward.discount * option.payoff(shadow, loadings) for option in self._options]
        if self._moments:
            rows.extend(forward.discount * self._moments.moment_samples(valued.paths))
        return np.array(rows).reshape(len(rows), valued.paths.count)
