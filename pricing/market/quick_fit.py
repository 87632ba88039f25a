"""A fit to quotes that have moved a little, by a few Gauss-Newton steps from the fit before the move.

A full fit first measures the quotes' noise, and then settles to eight digits. A quick fit keeps the noise that was
measured before, and stops once a step is so short that the slopes foretell its effect. It serves many scenarios, whose
full fits would take longer than their paths. It is not smooth enough in the market for Greeks.
"""

import threading
from dataclasses import replace

import numpy as np
from cachetools import LRUCache, cached

from pricing.arrays import Vector
from pricing.market.expiry_model import KNOTS, ExpiryModel
from pricing.market.local_fit import KEPT_NUMBERS, Fit, LeastSquares, PartFit, Row, numbers_in
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import Targets, targets_of

# The last step may move the model's volatilities by this share of their level. Its error goes as the square of that.
_LAST_STEP = 0.006
# The last step may move no knot's log by more than this. Knots that the quotes say little of still matter to long
# trades.
_LAST_KNOT_STEP = 0.1
_MOST_STEPS = 6


def _with_next(fit: PartFit, market: QuotedMarket, targets: Targets, near: Row, guess: Vector) -> PartFit | None:
    """Return the fit with one more expiry, by Gauss-Newton steps from the `guess`, or None if they do not settle."""
    model = ExpiryModel(market, targets, fit.solved)
    problem = LeastSquares(model, targets, fit.solved, fit.rows[-1].logs if fit.rows else np.zeros(KNOTS.size))
    logs, precisions = guess, targets.precisions(near.noise)
    for _ in range(_MOST_STEPS):
        step = problem.gauss_newton_step(precisions, logs)
        if not np.isfinite(step).all():
            return None
        moves = problem.volatility_slopes(logs) @ step
        if targets.rms(moves) < _LAST_STEP * targets.level and abs(step).max() < _LAST_KNOT_STEP:
            errors = problem.errors(logs) + moves
            frame = model.time, model.log_forward, model.unit, model.growth_rate
            close_logs = near.close_logs + logs + step - near.logs
            row = Row(*frame, logs + step, close_logs, near.noise, near.noise_slopes, *targets.misses(errors))
            return replace(fit, rows=(*fit.rows, row), solved=model.solved(logs, step))
        logs = logs + step
    return None


@cached(LRUCache(KEPT_NUMBERS, numbers_in), lambda market, near: (market.key, near.key), threading.Lock())
def quick_fit_to(market: QuotedMarket, near: Fit) -> Fit:
    """Fit the market, starting from the fit `near`. An expiry whose steps do not settle is fitted in full."""
    market.check()
    fit, move, all_targets = PartFit(), np.zeros(KNOTS.size), targets_of(market)
    # Expiries are counted from the last, since the first may have passed.
    for targets, row in zip(all_targets, near.rows[-len(all_targets) :], strict=False):
        with np.errstate(all="ignore"):
            # The first guess is that this expiry's knots move as those of the expiry before did.
            quick = _with_next(fit, market, targets, row, row.logs + move)
            fit = quick or fit.with_next(market, targets, near)
        move = fit.rows[-1].logs - row.logs
    return fit.finished(market)
