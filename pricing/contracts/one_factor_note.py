"""An autocallable's parts with one normal factor integrated out.

Each condition holds above a threshold of the factor.
"""

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.jit import kernel
from pricing.sampling.vector_math import exp_array, normal_cdf_array


@kernel
def expect_coupons(
    cash: Vector,
    alive: Vector,
    not_called: Matrix,
    unpaid: Matrix,
    discounts: Vector,
    coupon: float,
    memory: bool,
    missed_before: int,
) -> None:
    """Add the expected coupons and early repayments to `cash`, and leave in `alive` the chance of never being called.

    `not_called` and `unpaid` [date, path] are each date's unconditional chances of no call and of no coupon. All are
    events of one factor, so the chance of several together is the least of their chances.
    """
    # Row k is the chance that the note is alive, and has missed every coupon from date k on.
    owing = np.empty_like(unpaid)
    for date in range(discounts.size):
        discount, misses, stays = discounts[date], unpaid[date], not_called[date]
        for p in range(cash.size):
            owing[date, p] = alive[p]
        for earlier in range(0 if memory else date, date + 1):
            chance, amount = owing[earlier], discount * coupon * (1 + missed_before if earlier == 0 else 1)
            for p in range(cash.size):
                cash[p] += amount * max(chance[p] - misses[p], 0.0)
                chance[p] = min(chance[p], min(misses[p], stays[p]))
        for p in range(cash.size):
            cash[p] += discount * max(alive[p] - stays[p], 0.0)
            alive[p] = min(alive[p], stays[p])


def mean_below(logs: Matrix, slopes: Matrix, ceiling: Vector, is_best: bool) -> Vector:
    """Return E[X × 1(Z < `ceiling`)], where X is the least, or the largest, of exp(logs + slopes × Z) [asset, path]."""
    total, side = np.zeros(ceiling.size), 1.0 if is_best else -1.0
    for asset, (log, slope) in enumerate(zip(logs, slopes, strict=True)):
        low, high = np.full(ceiling.size, -np.inf), ceiling
        for other in set(range(len(logs))) - {asset}:
            # The asset leads the other on one side of where their lines cross. Of two equal lines, the first leads.
            gain = side * (slope - slopes[other]) + np.copysign(1e-12, other - asset)
            crossing = side * (logs[other] - log) / gain
            low, high = (
                np.where(gain > 0, np.maximum(low, crossing), low),
                np.where(gain > 0, high, np.minimum(high, crossing)),
            )
        chance = np.maximum(normal_cdf_array(high - slope) - normal_cdf_array(low - slope), 0.0)
        total += exp_array(log + 0.5 * slope**2) * chance
    return total
