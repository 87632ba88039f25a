"""Blurring a program's comparisons in the corrections that measure its step bias.

A fine path and its coarse twin now and then lie on opposite sides of a level, and those few pairs make most of a
correction's variance. A blurred comparison spreads that difference over all the pairs near the level. The price itself
is never blurred. The step bias is an error in the paths' density (Bally and Talay, 1996), so that of the blurred payoff
differs from the true payoff's only by the small share that blurring changes the payoff.
"""

import numpy as np

from pricing.arrays import Vector
from pricing.valuation.problem import Problem

# A width is at most this share of the log-spot's deviation from today, so the density is nearly straight across it.
_SHARE_OF_DEVIATION = 0.1
# It is also at most so many deviations of the move since the comparison before, so that few dates blur one crossing.
_DEVIATIONS_BETWEEN_DATES = 2.0


def correction_widths(problem: Problem) -> Vector | None:
    """[call], in logs and by the calmest asset. None if the payoff cannot be blurred."""
    if (program := problem.program) is None or not program.can_blur:
        return None
    variances = problem.model.total_variance(program.times.clip(0))
    since_before = variances - np.vstack([variances, 0 * variances[:1]])[program.predecessors]
    squares = np.minimum(_SHARE_OF_DEVIATION**2 * variances, _DEVIATIONS_BETWEEN_DATES**2 * since_before)
    return np.asarray(np.sqrt(squares.min(axis=1).clip(0)))
