"""The variance of a bridge toward a barrier, under a volatility that depends on the spot.

Measured in its own volatility, as ∫ dx / σ(x), the log-spot has noise of unit size (Lamperti's transform). So a step
whose ends are d₀ and d₁ from a barrier in that measure crosses it with the chance exp(-2 d₀ d₁ / Δt). A plain bridge
in logs has that chance if its variance is Δt times the harmonic means of σ from the barrier to each end. Being plain,
it can share midpoints between levels.
"""

import math

import numpy as np

from pricing.arrays import Vector
from pricing.jit import inline
from pricing.market.dividends import ALIVE
from pricing.sampling.vector_math import clamp, exp, log

# Nearer to a barrier than this, in logs, rounding would swamp a mean, and the volatility at the barrier serves.
_AT_BARRIER = 1e-7
_LEAST_VOLATILITY, _MOST_VARIANCE = 1e-4, 2_500.0


@inline
def _integral(integrals: Vector, position: float) -> float:
    """The `integrals` at a fractional `position`, on straight lines between the nodes and beyond the ends."""
    node = int(clamp(position, 0.0, integrals.size - 2.0))
    return float(integrals[node] + (position - node) * (integrals[node + 1] - integrals[node]))


@inline
def _means_by_table(
    means: Vector, logs: Vector, level: float, integrals: Vector, origin: float, spacing: float
) -> None:
    """Fill `means` with the harmonic mean of σ from `level` to each of `logs`, given the `integrals` of 1 / σ."""
    at_level = _integral(integrals, (level - origin) / spacing)
    for p in range(logs.size):
        distance = math.copysign(max(abs(logs[p] - level), _AT_BARRIER), logs[p] - level)
        means[p] = distance / (_integral(integrals, (level + distance - origin) / spacing) - at_level)


@inline
def _means_by_power(means: Vector, logs: Vector, level: float, origin: float, power: float) -> None:
    """Fill `means` with the harmonic mean of σ from `level` to each of `logs`, where ln σ = origin + power × ln S."""
    at_level = exp(min(origin + power * level, 20.0))
    for p in range(logs.size):
        rise = power * (logs[p] - level)
        means[p] = at_level * rise / (1.0 - exp(min(-rise, 200.0))) if abs(rise) > _AT_BARRIER else at_level


@inline
def _allow_for_zero(variances: Vector, starts: Vector, ends: Vector, level: float, power: float) -> None:
    """Adjust a CEV step's `variances` for a lower barrier, given that the step has already allowed for reaching 0.

    The chance to miss the barrier is divided by the chance to miss 0. That is exact for β = 0, a Brownian motion.
    For other β it joins two limits. A long step misses the barrier from each end with a martingale's chance,
    1 - barrier / spot. A short one whose ends are level has the asymptote of a Bessel bridge of index ν, which a
    barrier close to 0 stops in proportion to the power 2ν of its height.
    """
    index = -0.5 / power
    asymptote = math.log(math.pi / 4**index) - math.lgamma(index) - math.lgamma(index + 1)
    onset = exp(asymptote / (2 * index - 1)) if abs(2 * index - 1) > _AT_BARRIER else 1.0
    for p in range(variances.size):
        start, end = max(starts[p] - level, _AT_BARRIER), max(ends[p] - level, _AT_BARRIER)
        to_barrier = 2.0 * start * end / (variances[p] + 1e-300)
        to_zero = to_barrier / ((1.0 - exp(power * start)) * (1.0 - exp(power * end)))
        beyond = to_barrier / ((1.0 - exp(-start)) * (1.0 - exp(-end))) - to_barrier
        beyond *= exp(min((2 * index - 1) * log(1.0 + onset * to_zero), 50.0))
        spared = (1.0 - exp(-beyond)) / (1.0 - exp(-to_barrier - beyond) + 1e-300)
        variances[p] *= to_barrier / (to_barrier - log(clamp(spared, 1e-300, 1.0)))


@inline
def lean_toward_barriers(
    variances: Vector,
    starts: Vector,
    ends: Vector,
    levels: tuple[float, float],
    length: float,
    row: Vector,
    origin: float,
    spacing: float,
    reaches_zero: bool,
) -> None:
    """Replace one step's `variances` by those of plain bridges toward the level that each path is likelier to cross.

    The `levels` are the lower and the upper barrier. An empty `row` of volatilities means CEV, with
    ln σ = origin + spacing × ln S.
    """
    count, integrals = variances.size, np.zeros(row.size)
    from_start, from_end, leaning, least = np.empty(count), np.empty(count), np.empty(count), np.full(count, np.inf)
    for k in range(1, integrals.size):
        integrals[k] = integrals[k - 1] + spacing / max(0.5 * (row[k - 1] + row[k]), _LEAST_VOLATILITY)
    for side, level in enumerate(levels):
        if not ALIVE < level < np.inf:  # the steps themselves reach 0
            continue
        for means, logs in ((from_start, starts), (from_end, ends)):
            if integrals.size:
                _means_by_table(means, logs, level, integrals, origin, spacing)
            else:
                _means_by_power(means, logs, level, origin, spacing)
        for p in range(count):
            leaning[p] = min(length * from_start[p] * from_end[p], _MOST_VARIANCE)
        if reaches_zero and side == 0:
            _allow_for_zero(leaning, starts, ends, level, spacing)
        for p in range(count):
            exponent = (starts[p] - level) * (ends[p] - level) / (leaning[p] + 1e-300)
            is_likelier = (exponent < least[p]) & (variances[p] > 0.0)
            least[p], variances[p] = min(exponent, least[p]), leaning[p] if is_likelier else variances[p]
