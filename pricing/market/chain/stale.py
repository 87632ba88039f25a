"""Which quotes of an expiry are stale: those far outside a smooth curve that the others agree on.

The curve is a penalised spline (Eilers and Marx, 1996) of the log of the volatility. It is fitted to the least absolute
misses and then to Tukey's biweight, so one quote cannot draw the curve to itself.
"""

import numpy as np
from scipy.interpolate import BSpline

from pricing.arrays import Array, Vector

# With fewer strikes a stale quote cannot be told from the shape of the smile.
_FEWEST_STRIKES = 8
_STRIKES_A_PIECE, _MOST_PIECES = 4, 12
# The curve itself may miss a true smile by about this share of the volatility.
_CURVE_ERROR = 0.002
# The third differences of the spline's coefficients are expected to be about this large.
_USUAL_WIGGLE = 0.03
# A quote is stale if it misses by this many half-spreads, and by this many times the median miss as well.
_STALE_SPREADS, _STALE_MISSES = 2.0, 7.0
_ABSOLUTE_ROUNDS, _BIWEIGHT_ROUNDS = 12, 3


def are_stale(moneyness: Vector, volatilities: Vector, half_spreads: Vector, time: float) -> Array:
    """Flag the quotes that lie far from the smooth curve. The `half_spreads` are in units of volatility."""
    if (strikes := np.unique(moneyness).size) < _FEWEST_STRIKES:
        return np.zeros(moneyness.size, bool)
    # A smile bends most at the money, so the pieces are shortest there.
    places = np.arcsinh(moneyness / (np.median(volatilities[np.argsort(abs(moneyness))[:5]]) * time**0.5))
    pieces = min(strikes // _STRIKES_A_PIECE, _MOST_PIECES)
    knots = places.min() + np.ptp(places) * np.arange(-3, pieces + 4) / pieces
    basis = BSpline.design_matrix(places, knots, 3, extrapolate=True).toarray()
    wiggles = np.diff(np.eye(pieces + 3), 3, axis=0) / _USUAL_WIGGLE
    logs, errors = np.log(volatilities), np.hypot(half_spreads / volatilities, _CURVE_ERROR)
    # A stale quote may be the tightest of all, so none counts for more than the tightest quarter do.
    precisions, weights = 1 / np.maximum(errors, np.quantile(errors, 0.25)), np.ones(logs.size)
    for done in range(_ABSOLUTE_ROUNDS + _BIWEIGHT_ROUNDS):
        weighted = basis.T * (weights * precisions**2)
        smoother = np.linalg.lstsq(weighted @ basis + wiggles.T @ wiggles, weighted)[0]
        # A lone quote in a wing has the curve to itself, and would always seem to fit. So misses are studentised.
        leverages = np.einsum("qk,kq->q", basis, smoother)
        misses = abs(basis @ (smoother @ logs) - logs) / errors / np.sqrt(np.maximum(1 - leverages, 1e-9))
        limit = max(_STALE_SPREADS, _STALE_MISSES * np.median(misses))
        is_absolute = done < _ABSOLUTE_ROUNDS
        weights = 1 / np.hypot(misses, 1.0) if is_absolute else np.maximum(1 - (misses / (2 * limit)) ** 2, 0.0) ** 2
    return np.asarray(misses > limit)


def are_dearer_further_out(moneyness: Vector, bids: Vector, asks: Vector) -> Array:
    """Flag the quotes whose time value is bid above the asks of two options nearer the forward, which no smile allows.

    The quotes are in the order of their strikes. It takes two asks, since one alone may be the stale quote.
    """
    are_dearer = np.zeros(moneyness.size, bool)
    for outward in (np.flatnonzero(moneyness < 0)[::-1], np.flatnonzero(moneyness >= 0)):
        cheapest = [np.inf, np.inf]
        for quote in outward.tolist():
            are_dearer[quote] = bids[quote] > cheapest[1]
            cheapest = sorted([*cheapest, asks[quote]])[:2]
    return are_dearer
