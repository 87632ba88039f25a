"""The reverse pass through a fit: from the adjoints of its knots to the adjoints of its quotes.

At each expiry the gradient of the sum of squares is 0, whatever the quotes. That fixes how the knots move with the
quotes, and with the expiries before (the implicit function theorem, as in Henrard, 2011).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.market.expiry_model import KNOTS, ExpiryModel, Solved
from pricing.market.local_fit import Fit, LeastSquares, Row, fit_to, gradient_slopes_in_knots_before
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import Targets, targets_of

# Second derivatives are differences over this step of ln σ at a knot.
_STEP = 1e-5
# All quotes are raised by this share of the lowest, which moves their noise by far more than a fit's tolerance does.
_RAISE = 5e-3


@dataclass(frozen=True)
class _Expiry:
    model: ExpiryModel
    row: Row
    precisions: Vector
    weighted_error_slopes: Vector
    """The slope of the `weighted_errors` in the noise."""
    weighted_errors: Vector
    """Each target's error over its variance."""
    hessian: Matrix

    def cross_term(self, moves: Matrix, volatility_slopes: Matrix) -> Matrix:
        """Return how the gradient's slopes in the solution of the expiry before bend with these `moves` of the knots.

        The term is exact for the first column of moves. The others take their share of the first's term, which is close
        enough for an error bar.
        """
        if not (size := abs(direction := moves[:, 0]).max()):
            return np.zeros((volatility_slopes.shape[1] - KNOTS.size, moves.shape[1]))
        change = (
            self.weighted_errors
            @ (self.model.slopes(self.row.logs + _STEP / size * direction)[0] - volatility_slopes)
            * size
            / _STEP
        )
        return np.outer(change[KNOTS.size :], direction @ self.hessian @ moves / (direction @ self.hessian @ direction))


def _expiries(market: QuotedMarket, fit: Fit, targets: list[Targets]) -> Iterator[_Expiry]:
    """Yield each expiry's model at its fitted knots, with the full Hessian of its sum of squares."""
    before, logs = Solved(), np.zeros(KNOTS.size)
    for row, expiry_targets in zip(fit.rows, targets, strict=False):
        model, precisions = ExpiryModel(market, expiry_targets, before), expiry_targets.precisions(row.noise)
        problem = LeastSquares(model, expiry_targets, before, logs)
        weighted_error_slopes = problem.errors(row.logs) * expiry_targets.weight_slopes(row.noise)
        jacobian = problem.jacobian(precisions, row.logs)
        weighted_errors, steps = problem.errors(row.logs) * precisions**2, row.logs + _STEP * np.eye(KNOTS.size)
        gradient, *moved = (weighted_errors @ model.volatilities(knot_logs)[:, 1:] for knot_logs in (row.logs, *steps))
        bends = (np.array(moved) - gradient) / _STEP
        yield _Expiry(
            model,
            row,
            precisions,
            weighted_error_slopes,
            weighted_errors,
            jacobian.T @ jacobian + (bends + bends.T) / 2,
        )
        before, logs = model.solved(row.logs), row.logs


def _noise_slopes(market: QuotedMarket, fit: Fit, targets: list[Targets]) -> Iterator[Vector]:
    """Yield the slopes of each expiry's noise in its quotes.

    The level at the money sets the least noise, the weights and the knots' spacing. So the quotes are all raised and
    fitted again, and any change of noise beyond a row's `noise_slopes` is put down to that level.
    """
    step = _RAISE * min(expiry_targets.volatilities.min() for expiry_targets in targets)
    raised = fit_to(replace(market, quotes=market.quotes.shifted(step, market.spot)), fit)
    for row, raised_row, expiry_targets in zip(fit.rows, raised.rows, targets, strict=True):
        slope_in_level = (raised_row.noise - row.noise) / step - row.noise_slopes.sum()
        yield row.noise_slopes + slope_in_level * expiry_targets.level_slopes / expiry_targets.level_slopes.sum()


def _rises_at_strikes(expiry: _Expiry, targets: Targets) -> Vector:
    """Return how far the smile rises with each quote by delta. The quote's strike moves too, and so along the skew."""
    moneyness, volatilities = targets.moneyness[targets.quoted], targets.volatilities[targets.quoted]
    # At a given delta the moneyness is σ²T/2 - d₁σ√T, and `slides` is its slope in σ.
    slides = moneyness / volatilities + volatilities * targets.time / 2
    return np.asarray(1 - expiry.model.skews(expiry.row.logs)[targets.quoted] * slides)


def slopes_in_quotes(market: QuotedMarket, fit: Fit, knot_adjoints: Cube) -> list[Matrix]:
    """Turn the adjoints [period, knot, k] of ln σ at a fit's knots into adjoints [quote, k] for each smile.

    Column k = 0 should be the estimate, since only that column's cross term is exact.
    """
    if len(knot_adjoints) > len(fit.rows):
        knot_adjoints = knot_adjoints[:-1] + np.einsum("rjn,jk->rnk", fit.continuation_slopes, knot_adjoints[-1])
    targets, used = targets_of(market), np.flatnonzero(knot_adjoints.any(axis=(1, 2))).max(initial=-1) + 1
    target_adjoints = [
        np.zeros((expiry_targets.volatilities.size, knot_adjoints.shape[2])) for expiry_targets in targets
    ]
    noise_slopes = list(_noise_slopes(market, fit, targets)) if used else []
    solution_adjoints, prior_adjoints = None, np.zeros(knot_adjoints.shape[1:])
    expiries = list(_expiries(market, fit, targets[:used]))
    for place, expiry in reversed(list(enumerate(expiries))):
        volatility_slopes, solution_slopes = expiry.model.slopes(expiry.row.logs)
        from_later = (
            np.zeros((solution_slopes.shape[1], knot_adjoints.shape[2]))
            if solution_adjoints is None
            else solution_slopes.T @ solution_adjoints
        )
        moves = np.linalg.solve(expiry.hessian, knot_adjoints[place] + from_later[: KNOTS.size] + prior_adjoints)
        target_adjoints[place] = expiry.precisions[:, None] ** 2 * (moved := volatility_slopes[:, : KNOTS.size] @ moves)
        target_adjoints[place][targets[place].quoted] -= np.outer(
            noise_slopes[place], expiry.weighted_error_slopes @ moved
        )
        solution_adjoints = from_later[KNOTS.size :] - volatility_slopes[:, KNOTS.size :].T @ target_adjoints[place]
        solution_adjoints -= expiry.cross_term(moves, volatility_slopes) if place else 0.0
        prior_adjoints = -gradient_slopes_in_knots_before() @ moves
    for place, (expiry_targets, later) in enumerate(pairwise(targets)):
        in_quotes, in_later = expiry_targets.borrowed_slopes(later)
        target_adjoints[place][expiry_targets.quoted] += (
            in_quotes.T @ target_adjoints[place][expiry_targets.quoted.stop :]
        )
        target_adjoints[place + 1] += in_later.T @ target_adjoints[place][expiry_targets.quoted.stop :]
    quote_adjoints = [
        adjoints[expiry_targets.quoted] for adjoints, expiry_targets in zip(target_adjoints, targets, strict=True)
    ]
    for adjoints, expiry, expiry_targets in (
        zip(quote_adjoints, expiries, targets, strict=False) if market.quotes.deltas else ()
    ):
        adjoints *= _rises_at_strikes(expiry, expiry_targets)[:, None]
    return quote_adjoints
