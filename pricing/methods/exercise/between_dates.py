"""A bound on what an American holder gains by exercising between our dates.

Let the holder exercise at u, and let t be the next date. The spots at u are the mean of those at t, moved back along
the forwards. A convex payoff of that mean is at most the mean payoff (Jensen's inequality). So pay, at t, the best
that any u in the step would have paid on the spots so moved back: a Bermudan option with this payoff is worth at
least the American one, under any model. The excess is one step's carry, and falls in step with the dates.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from pricing.arrays import Array, Vector
from pricing.market import curves
from pricing.methods.exercise.stages import Stages, State

# Volatilities are capped here, since no step means anything beyond it. A CEV spot that is all but 0 can exceed it.
_HIGHEST_VOLATILITY = 10.0


def _is_concave(stages: Stages) -> bool:
    """Whether noise harms the holder: it lowers the mean of the worst asset, and raises that of the best."""
    return stages.problem.assets > 1 and stages.contract.written_on.type == (
        "min" if stages.contract.sign > 0 else "max"
    )


def _concavity(spread_variance: Array, assets: int) -> Array:
    """Return the log of the factor by which one step's noise can move the mean of the worst or the best asset.

    `spread_variance` is the largest variance of the difference between two assets' log-returns. The log is at most the
    mean of the largest of n normals (by Blom's formula) times that pair's deviation over √2 (Sudakov and Fernique).
    This falls only with the root of the step, as the true loss does.
    """
    return special.ndtri((assets - 0.375) / (assets + 0.25)) * np.sqrt(np.maximum(spread_variance, 0.0) / 2)


def _lognormal_concavity(stages: Stages) -> Vector:
    deviations = np.sqrt(np.diff(stages.model.total_variance(stages.times), axis=0).clip(0))
    correlation = stages.model.correlation_matrix
    spread_variances = [
        np.max(np.add.outer(by_asset**2, by_asset**2) - 2 * correlation * np.outer(by_asset, by_asset))
        for by_asset in deviations
    ]
    return _concavity(np.array(spread_variances), stages.problem.assets)


def raised_payoff(stages: Stages) -> Callable[[int, State, Vector], Vector]:
    """Return `BetweenDates.payoff` for an American, and otherwise a function that leaves the payoff unchanged."""
    return BetweenDates(stages).payoff if stages.is_american else lambda _stage, _state, payoff: payoff


class BetweenDates:
    def __init__(self, stages: Stages) -> None:
        self._stages, model, times = stages, stages.model, stages.times
        # Between these times the logs of discounts and forwards are straight, so the best u is nearly one of them.
        knots = model.carry_knots().union(curves.knots(stages.shifted_problem.contract.funding))
        moments = np.unique([*times, *(knot for knot in knots if times[0] < knot < times[-1])])
        self._rows = np.searchsorted(moments, times).tolist()
        log_discounts, growth = stages.log_discount(moments), model.log_growth(moments)
        self._discounts, self._growth = np.exp(log_discounts - log_discounts[0]), growth - growth[0]
        # `_bows` allows for the rest: an exponential lies within an eighth of its exponent's square of its chord.
        exponents = np.column_stack([np.diff(log_discounts), np.diff(growth + log_discounts[:, None], axis=0)])
        self._bows = (exponents**2).max(axis=1) / 8
        self._is_concave, assets = _is_concave(stages), model.asset_models
        self._concavity = _lognormal_concavity(stages) if self._is_concave and model.traits.is_lognormal else None
        self._jump_variance = sum(source.variance_rate for asset in assets for source in asset.jump_sources)
        self._drags = np.array([[asset.quanto_drag * asset.traits.has_random_drift] for asset in assets])
        self._moments, self._earn_rate = moments, np.array([[float(asset.earns_random_rate)] for asset in assets])

    def _concavity_and_drifts(self, stage: int, state: State) -> tuple[Array | float, Array | float]:
        """Return the log of the factor for concavity, and the random quanto drifts a year [asset, path].

        A random volatility is taken as it is at the step's end, which errs by a higher power of the step.
        """
        stages, drags, quantos = self._stages, self._drags, self._stages.model.path_quantos
        needs_concavity = self._is_concave and self._concavity is None
        concavity = 0.0 if self._concavity is None else self._concavity[stage - 1]
        if not (needs_concavity or drags.any() or quantos):
            return concavity, 0.0
        volatilities = np.minimum(stages.volatilities(stage, state), _HIGHEST_VOLATILITY)
        if needs_concavity:
            highest, decorrelation = volatilities.max(axis=0), 1 - stages.model.correlation_matrix.min()
            spread_variance = np.ptp(volatilities, axis=0) ** 2 + 2 * decorrelation * highest**2 + self._jump_variance
            concavity = _concavity(spread_variance * (stages.times[stage] - stages.times[stage - 1]), len(drags))
        drifts = -drags * volatilities
        for place, other in quantos.items():
            drifts[place] = -stages.model.correlation_matrix[place, other] * volatilities[place] * volatilities[other]
        return concavity, drifts

    def payoff(self, stage: int, state: State, payoff: Vector) -> Vector:
        """Return a bound on what exercise during the step into `stage` pays. It is at least the date's `payoff`."""
        if not self._stages.is_open_before(self._stages.all[stage].time):
            return payoff
        contract, (first, last) = self._stages.contract, self._rows[stage - 1 : stage + 1]
        concavity, drifts = self._concavity_and_drifts(stage, state)
        # A random rate is taken as it is at the step's end, like a random volatility.
        rates, deflators = self._stages.excess_rates(stage, state), self._stages.deflators(state)
        drifts = drifts + self._earn_rate * rates
        for moment in range(first, last):
            growth, length = self._growth[last] - self._growth[moment], self._moments[last] - self._moments[moment]
            back = np.exp(contract.sign * concavity - growth[:, None] - drifts * length)
            level = contract.written_on.of(state.spots * back)
            bow = math.copysign(self._bows[moment], contract.sign) * (abs(level) + abs(contract.strike))
            discounts = self._discounts[moment] * deflators * np.exp(rates * length)
            payoff = np.maximum(payoff, discounts * contract.intrinsic(level + bow, contract.strike))
        return payoff
