"""From slopes in a fit's knots to slopes in its quotes.

At each expiry the gradient of the sum of squares is 0, whatever the quotes. That fixes how the knots move with them,
and with the expiries before (the implicit function theorem, as in Henrard, 2011).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.market.expiry_model import KNOTS, ExpiryModel, Solved
from pricing.market.local_fit import Fit, LeastSquares, Row, fit_to, pull_of_expiry_before
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import Targets, targets_of

# Of ln σ at a knot, for second derivatives.
_STEP = 1e-5
# All quotes are raised by this share of the lowest, which moves their noise by far more than a fit's tolerance does.
_RAISE = 5e-3


@dataclass(frozen=True)
class _Expiry:
    model: ExpiryModel
    row: Row
    precisions: Vector
    by_noise: Vector
    """The slope of the `pulls` in the noise."""
    pulls: Vector
    """Each target's error over its variance."""
    hessian: Matrix

    def cross_term(self, moves: Matrix, of_volatilities: Matrix) -> Matrix:
        """How the gradient's slopes in what was solved before bend with these moves of the knots.

        It is exact for the first column. The others have their share of that, which is close enough for an error bar.
        """
        if not (size := abs(way := moves[:, 0]).max()):
            return np.zeros((of_volatilities.shape[1] - KNOTS.size, moves.shape[1]))
        change = (
            self.pulls @ (self.model.slopes(self.row.logs + _STEP / size * way)[0] - of_volatilities) * size / _STEP
        )
        return np.outer(change[KNOTS.size :], way @ self.hessian @ moves / (way @ self.hessian @ way))


def _expiries(market: QuotedMarket, fit: Fit, targets: list[Targets]) -> Iterator[_Expiry]:
    before, logs = Solved(), np.zeros(KNOTS.size)
    for row, own in zip(fit.rows, targets, strict=False):
        model, precisions = ExpiryModel(market, own, before), own.precisions(row.noise)
        problem = LeastSquares(model, own, before, logs)
        by_noise = problem.errors(row.logs) * own.weight_slopes(row.noise)
        jacobian = problem.jacobian(precisions, row.logs)
        pulls, steps = problem.errors(row.logs) * precisions**2, row.logs + _STEP * np.eye(KNOTS.size)
        gradient, *moved = (pulls @ model.volatilities(own)[:, 1:] for own in (row.logs, *steps))
        bends = (np.array(moved) - gradient) / _STEP
        yield _Expiry(model, row, precisions, by_noise, pulls, jacobian.T @ jacobian + (bends + bends.T) / 2)
        before, logs = model.solved(row.logs), row.logs


def _noise_slopes(market: QuotedMarket, fit: Fit, targets: list[Targets]) -> Iterator[Vector]:
    """Of each expiry's noise in its quotes.

    The level at the money sets the least noise, the weights and the knots' spacing. What a new fit of quotes that are
    all raised shows beyond a row's own slopes is put down to that level.
    """
    step = _RAISE * min(of_expiry.volatilities.min() for of_expiry in targets)
    raised = fit_to(replace(market, quotes=market.quotes.shifted(step, market.spot)), fit)
    for row, raised_row, of_expiry in zip(fit.rows, raised.rows, targets, strict=True):
        by_level = (raised_row.noise - row.noise) / step - row.noise_slopes.sum()
        yield row.noise_slopes + by_level * of_expiry.level_slopes / of_expiry.level_slopes.sum()


def _rises_at_strikes(expiry: _Expiry, targets: Targets) -> Vector:
    """By how much the smile rises with each quote by delta. The quote's strike moves too, and so along the skew."""
    moneyness, volatilities = targets.moneyness[targets.own], targets.volatilities[targets.own]
    # At a given delta the moneyness is σ²T/2 - d₁σ√T, and this is its slope in σ.
    slides = moneyness / volatilities + volatilities * targets.time / 2
    return np.asarray(1 - expiry.model.skews(expiry.row.logs)[targets.own] * slides)


def by_quotes(market: QuotedMarket, fit: Fit, by_logs: Cube) -> list[Matrix]:
    """From [period, knot, k] to [quote, k] for each of the market's smiles. The first column should be the estimate."""
    if len(by_logs) > len(fit.rows):
        by_logs = by_logs[:-1] + np.einsum("rjn,jk->rnk", fit.continuation_slopes, by_logs[-1])
    targets, used = targets_of(market), np.flatnonzero(by_logs.any(axis=(1, 2))).max(initial=-1) + 1
    by_targets = [np.zeros((own.volatilities.size, by_logs.shape[2])) for own in targets]
    noise_slopes = list(_noise_slopes(market, fit, targets)) if used else []
    by_solved, by_prior = None, np.zeros(by_logs.shape[1:])
    expiries = list(_expiries(market, fit, targets[:used]))
    for place, expiry in reversed(list(enumerate(expiries))):
        of_volatilities, of_solved = expiry.model.slopes(expiry.row.logs)
        pulls = np.zeros((of_solved.shape[1], by_logs.shape[2])) if by_solved is None else of_solved.T @ by_solved
        moves = np.linalg.solve(expiry.hessian, by_logs[place] + pulls[: KNOTS.size] + by_prior)
        by_targets[place] = expiry.precisions[:, None] ** 2 * (moved := of_volatilities[:, : KNOTS.size] @ moves)
        by_targets[place][targets[place].own] -= np.outer(noise_slopes[place], expiry.by_noise @ moved)
        by_solved = pulls[KNOTS.size :] - of_volatilities[:, KNOTS.size :].T @ by_targets[place]
        by_solved -= expiry.cross_term(moves, of_volatilities) if place else 0.0
        by_prior = -pull_of_expiry_before() @ moves
    for place, (own, later) in enumerate(pairwise(targets)):
        by_own, by_later = own.borrowed_slopes(later)
        by_targets[place][own.own] += by_own.T @ by_targets[place][own.own.stop :]
        by_targets[place + 1] += by_later.T @ by_targets[place][own.own.stop :]
    slopes = [of_expiry[own.own] for of_expiry, own in zip(by_targets, targets, strict=True)]
    for of_expiry, expiry, quoted in zip(slopes, expiries, targets, strict=False) if market.quotes.deltas else ():
        of_expiry *= _rises_at_strikes(expiry, quoted)[:, None]
    return slopes
