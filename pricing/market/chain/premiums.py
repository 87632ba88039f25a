"""What early exercise adds to listed options, under a local volatility that has been fitted to them.

A tree with each option's own flat volatility would overstate a put's premium: under a skew the volatility is higher
where it would be exercised, which makes waiting worth more. Each option is solved by finite differences as an American
and as a European on the same mesh, so that most of the mesh's error cancels in their difference.
"""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from pricing.arrays import Matrix, Vector
from pricing.jit import kernel
from pricing.market import curves
from pricing.market.chain.options import Options
from pricing.market.curves import Curve
from pricing.market.dividends import LAST_MINUTE, proportional_times
from pricing.market.forwards import ForwardCurve
from pricing.market.volatility_table import VolatilityTable

# With these steps and nodes a premium is good to about 1% of itself. The mesh reaches _REACH deviations, and is finest
# within _CENTRE deviations of the middle.
_STEPS, _NODES_A_SIDE, _REACH, _CENTRE = 32, 60, 9.0, 0.8
# The premium is smooth in the strike, so it is solved at this many strikes and interpolated.
_STRIKES = 24
# So many steps back from the expiry are implicit, since Crank and Nicolson's steps would ring on the payoff's kink
# (Rannacher, 1984).
_IMPLICIT_STEPS = 2


def _times(curve: ForwardCurve, expiry: float, steps: int) -> Vector:
    """Return the times of the steps up to the expiry, which include the dates of dividends.

    Steps are shortest at both ends, where the exercise boundary and the local volatility change fastest.
    """
    falls = np.array(proportional_times(curve.dividends))
    ends = expiry * (1 - np.cos(np.linspace(0, math.pi, steps + 1))) / 2
    return np.unique(np.concatenate([ends, curve.payments[0], falls, falls - LAST_MINUTE]).clip(0, expiry))


@kernel
def _diffuse(values: Matrix, sources: Matrix, spots: Vector, variances: Vector, implicit_share: float) -> None:
    """Take `values` [node, option] one step back in place, by Thomas's algorithm. Both end nodes stay as they are."""
    known, ups = values + sources, np.zeros(spots.size)
    for node in range(1, spots.size - 1):
        below, above = 1.0 - spots[node - 1] / spots[node], spots[node + 1] / spots[node] - 1.0
        down, up = variances[node] / ((below + above) * below), variances[node] / ((below + above) * above)
        pivot = 1.0 / (1.0 + implicit_share * (down + up - down * ups[node - 1]))
        ups[node] = implicit_share * up * pivot
        for k in range(values.shape[1]):
            change = down * (values[node - 1, k] - values[node, k]) + up * (values[node + 1, k] - values[node, k])
            known[node, k] += (1.0 - implicit_share) * change + implicit_share * down * known[node - 1, k]
            known[node, k] *= pivot
    for node in range(spots.size - 2, 0, -1):
        for k in range(values.shape[1]):
            values[node, k] = known[node, k] + ups[node] * values[node + 1, k]


def _premiums_on_grid(
    strikes: Vector,
    signs: Vector,
    times: Vector,
    deviation: float,
    curve: ForwardCurve,
    rate: Curve,
    table: VolatilityTable,
) -> Vector:
    """Return each option's American price less its European price, by finite differences on these times.

    Exercise is by Ikonen and Toivanen's (2004) splitting, which lets all the options share one matrix.
    """
    dates, amounts = curve.payments
    fall = -math.log(curve.spots_left(times[-1:])[0] / curve.spot)
    places = np.linspace(-1, 1, 2 * _NODES_A_SIDE + 1) * math.asinh(_REACH / _CENTRE)
    nodes = max(deviation, fall / 2) * _CENTRE * np.sinh(places)
    # A node is a spot with its growth taken out, and values are discounted, so the equation has no drift.
    spots, growths, discounts = (
        curve.spot * np.exp(nodes),
        curve.log_growth(times),
        np.exp(-curves.integral(rate, times)),
    )

    def exercise_values(row: int) -> Matrix:
        return np.asarray(discounts[row] * np.maximum(signs * (spots[:, None] * math.exp(growths[row]) - strikes), 0.0))

    values = np.tile(exercise_values(-1), 2)
    americans, gains = slice(strikes.size), np.zeros(values.shape)
    for step in reversed(range(times.size - 1)):
        for amount in amounts[dates == times[step + 1]].tolist():
            values[:], gains = make_interp_spline(spots, values, 2)(np.maximum(spots - amount, spots[0])), 0 * gains
            values[:, americans] = np.maximum(values[:, americans], exercise_values(step + 1))
        length, logs = times[step + 1] - times[step], np.log(spots) + growths[step : step + 2].mean()
        variances, is_first = (
            table.at(times[step] + length / 2, logs) ** 2 * length,
            step >= times.size - 1 - _IMPLICIT_STEPS,
        )
        _diffuse(values, gains * length, spots, variances, 1.0 if is_first else 0.5)
        held = values[:, americans] - gains[:, americans] * length
        values[:, americans] = np.maximum(held, exercise_values(step))
        # What exercise gains in the last minute before a dividend is no guide to the step before that minute.
        gains[:, americans] = (values[:, americans] - held) / length * (length > 2 * LAST_MINUTE)
    american, european = np.split(values[_NODES_A_SIDE], 2)
    return np.maximum(american - european, 0.0)


def exercise_premiums(options: Options, curve: ForwardCurve, rate: Curve, table: VolatilityTable) -> Vector:
    """Return what early exercise adds to each option of one expiry. The options are discounted at the `rate`."""
    times, fewer_times = (_times(curve, float(options.expiries[0]), steps) for steps in (_STEPS, _STEPS // 2))
    log_forwards = curve.log_forwards(times)
    at_the_money = [table.at(time, log_forwards[row, None])[0] for row, time in enumerate(times.tolist())]
    deviation = min(math.sqrt(np.trapezoid(np.square(at_the_money), times)), 1.0)
    places = np.arcsinh((np.log(options.strikes) - log_forwards[-1]) / deviation)
    solved_at = np.linspace(places.min() - 0.01, places.max() + 0.01, _STRIKES)
    strikes, signs = np.tile(np.exp(log_forwards[-1] + deviation * np.sinh(solved_at)), 2), np.repeat([1, -1], _STRIKES)
    fine, coarse = (
        _premiums_on_grid(strikes, signs, grid, deviation, curve, rate, table) for grid in (times, fewer_times)
    )
    by_side = np.maximum(2 * fine - coarse, 0.0).reshape(2, _STRIKES)  # Richardson's extrapolation, of first order
    calls, puts = PchipInterpolator(solved_at, by_side, axis=1)(places)
    return np.where(options.signs > 0, calls, puts)
