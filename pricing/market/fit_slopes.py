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


@dataclass(frozen=True)
class _Expiry:
    model: ExpiryModel
    row: Row
    precisions: Vector
    by_noise: Vector
    """The slope in the noise of each target's pull on the fit, which is its error over its variance."""
    hessian: Matrix
    """Gauss and Newton's."""


def _expiries(market: QuotedMarket, fit: Fit, targets: list[Targets]) -> Iterator[_Expiry]:
    before, logs = Solved(), np.zeros(KNOTS.size)
    for row, own in zip(fit.rows, targets, strict=False):
        model, precisions = ExpiryModel(market, own, before), own.precisions(row.noise)
        problem, step = LeastSquares(model, own, before, logs), 1e-6 * row.noise
        by_noise = problem.errors(row.logs) * (own.precisions(row.noise + step) ** 2 - precisions**2) / step
        jacobian = problem.jacobian(precisions, row.logs)
        yield _Expiry(model, row, precisions, by_noise, jacobian.T @ jacobian)
        before, logs = model.solved(row.logs), row.logs


def by_quotes(market: QuotedMarket, fit: Fit, by_logs: Cube) -> list[Matrix]:
    """From [expiry, knot, k] to [quote, k] for each of the market's smiles."""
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
        by_prior = -pull_of_expiry_before() @ moves
    for place, (own, later) in enumerate(pairwise(targets)):
        by_own, by_later = own.borrowed_slopes(later)
        by_targets[place][own.own] += by_own.T @ by_targets[place][own.own.stop :]
        by_targets[place + 1] += by_later.T @ by_targets[place][own.own.stop :]
    return [found[own.own] for found, own in zip(by_targets, targets, strict=True)]
