"""A bound on what an American holder gains by exercising between our dates.

Let the holder exercise at u, and let t be the next date. The spots at u are the mean of those at t, moved back along
the forwards. A convex payoff of that mean is at most the mean payoff (Jensen's inequality). So pay, at t, the best
that any u in the step would have paid on the spots so moved back: a Bermudan option with this payoff is worth at
least the American one, under any model. The excess is one step's carry, and falls in step with the dates.
"""

import math

import numpy as np
from scipy import special

from pricing.arrays import Vector
from pricing.methods.exercise.stages import Stages, State


def _concavity(stages: Stages) -> Vector:
    """[step]: by what share noise can move the mean of the best or the worst asset, where that harms the holder.

    It is at most the mean of the largest of n normals (by Blom's formula) times the deviation of the most unlike
    pair over √2 (Sudakov and Fernique). This falls only with the root of the step, as the true loss does.
    """
    problem, steps = stages.problem, stages.last
    if problem.assets == 1 or stages.contract.written_on.type != ("min" if stages.contract.sign > 0 else "max"):
        return np.zeros(steps)
    deviations = np.sqrt(np.diff(stages.model.total_variance(stages.times), axis=0).clip(0))
    correlation = stages.model.correlation_matrix
    unlike = [np.max(np.add.outer(own**2, own**2) - 2 * correlation * np.outer(own, own)) for own in deviations]
    largest = special.ndtri((problem.assets - 0.375) / (problem.assets + 0.25))
    return np.expm1(largest * np.sqrt(np.maximum(unlike, 0.0) / 2))


class BetweenDates:
    def __init__(self, stages: Stages) -> None:
        self._stages, model, times = stages, stages.model, stages.times
        # Between these times the logs of discounts and forwards are straight, so the best u is nearly one of them.
        moments = np.unique([*times, *(knot for knot in model.carry_knots() if times[0] < knot < times[-1])])
        self._rows = np.searchsorted(moments, times).tolist()
        log_discounts, growth = model.log_discount(moments), model.log_growth(moments)
        self._discounts, self._growth = np.exp(log_discounts - log_discounts[0]), growth - growth[0]
        # Nearly: an exponential lies within an eighth of its exponent's square of its chord.
        exponents = np.column_stack([np.diff(log_discounts), np.diff(growth + log_discounts[:, None], axis=0)])
        self._bows = (exponents**2).max(axis=1) / 8
        self._concavity = (1 + _concavity(stages)) ** stages.contract.sign

    def payoff(self, stage: int, state: State, payoff: Vector) -> Vector:
        """At least `payoff`, the one on the date itself."""
        contract, (first, last) = self._stages.contract, self._rows[stage - 1 : stage + 1]
        if not self._stages.is_american:
            return payoff
        for moment in range(first, last):
            back = np.exp(self._growth[moment] - self._growth[last]) * self._concavity[stage - 1]
            level = contract.written_on.of(state.spots * back[:, None])
            bow = math.copysign(self._bows[moment], contract.sign) * (abs(level) + abs(contract.strike))
            payoff = np.maximum(payoff, self._discounts[moment] * contract.intrinsic(level + bow, contract.strike))
        return payoff
