"""From slopes in a fit's knots to slopes in its quotes.

At each expiry the gradient of the sum of squares is 0, whatever the quotes. That fixes how the knots move with them,
and with the expiries before (the implicit function theorem, as in Henrard, 2011).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.market.expiry_model import KNOTS, ExpiryModel, Solved
from pricing.market.local_fit import Fit, LeastSquares, Row, pull_of_expiry_before
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import Targets, targets_of

# Of ln σ at a knot, for second derivatives.
_STEP = 1e-5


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
        problem, step = LeastSquares(model, own, before, logs), 1e-6 * row.noise
        by_noise = problem.errors(row.logs) * (own.precisions(row.noise + step) ** 2 - precisions**2) / step
        jacobian = problem.jacobian(precisions, row.logs)
        pulls, steps = problem.errors(row.logs) * precisions**2, row.logs + _STEP * np.eye(KNOTS.size)
        gradient, *moved = (pulls @ model.volatilities(own)[:, 1:] for own in (row.logs, *steps))
        bends = (np.array(moved) - gradient) / _STEP
        yield _Expiry(model, row, precisions, by_noise, pulls, jacobian.T @ jacobian + (bends + bends.T) / 2)
        before, logs = model.solved(row.logs), row.logs


def by_quotes(market: QuotedMarket, fit: Fit, by_logs: Cube) -> list[Matrix]:
    """From [expiry, knot, k] to [quote, k] for each of the market's smiles. The first column should be the estimate."""
    targets, used = targets_of(market), np.flatnonzero(by_logs.any(axis=(1, 2))).max(initial=-1) + 1
    by_targets = [np.zeros((own.volatilities.size, by_logs.shape[2])) for own in targets]
    by_solved, by_prior = None, np.zeros(by_logs.shape[1:])
    for place, expiry in reversed(list(enumerate(_expiries(market, fit, targets[:used])))):
        of_volatilities, of_solved = expiry.model.slopes(expiry.row.logs)
        pulls = np.zeros((of_solved.shape[1], by_logs.shape[2])) if by_solved is None else of_solved.T @ by_solved
        moves = np.linalg.solve(expiry.hessian, by_logs[place] + pulls[: KNOTS.size] + by_prior)
        by_targets[place] = expiry.precisions[:, None] ** 2 * (moved := of_volatilities[:, : KNOTS.size] @ moves)
        by_targets[place][targets[place].own] -= np.outer(expiry.row.noise_slopes, expiry.by_noise @ moved)
        by_solved = pulls[KNOTS.size :] - of_volatilities[:, KNOTS.size :].T @ by_targets[place]
        by_solved -= expiry.cross_term(moves, of_volatilities) if place else 0.0
        by_prior = -pull_of_expiry_before() @ moves
    for place, (own, later) in enumerate(pairwise(targets)):
        by_own, by_later = own.borrowed_slopes(later)
        by_targets[place][own.own] += by_own.T @ by_targets[place][own.own.stop :]
        by_targets[place + 1] += by_later.T @ by_targets[place][own.own.stop :]
    return [found[own.own] for found, own in zip(by_targets, targets, strict=True)]
