"""A local volatility fitted to quotes, expiry by expiry. It is a diffusion, and so has no arbitrage.

Each expiry minimises the squares of its targets' errors over their noise, plus the roughness of ln σ. So clean quotes
come back almost exactly, and noisy ones are smoothed in proportion to their noise.
"""

import math
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from cachetools import LRUCache, cached
from scipy import optimize

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice, refuse
from pricing.market.arbitrage import arbitrage_notices
from pricing.market.expiry_model import KNOT_SPACING, KNOTS, ExpiryModel, Solved
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import Targets, targets_of

# The prior: over one deviation of the spot, ln σ bends by about 1 and departs from its expected slope by about 1.4.
# Its level is all but free.
_CURVATURE, _SLOPE, _LEVEL = 1.0, 0.7, 0.1
# Of the slope on the expiry before, which is what is expected where quotes are silent.
_SLOPE_KEPT = 0.5
# As a share of the volatility: 3 basis points at 20%. Less would chase the rounding of clean quotes with wiggles.
_LEAST_NOISE = 1.5e-3
# The local volatility is held within these multiples of the highest quote and of the level, by a wall this steep.
_HIGHEST, _LOWEST, _WALL = 4.0, 0.03, 20.0
# A fit is differenced for Greeks, so it must settle far more finely than it fits.
_ROUGH, _FINE, _MOST_EVALUATIONS = 1e-2, 1e-8, 60
# An expiry whose error is this share of its volatility is warned of.
_POOR = 0.03
FAILED = 0.5
"""One that errs by this share is no fit at all."""
# Of all the fits that a process keeps: about 30 MB.
_KEPT_NUMBERS, _NUMBERS_A_ROW = 4_000_000, 150


@dataclass(frozen=True, eq=False)
class Row:
    """The fit from the expiry before to this one. The first fields are those of its ExpiryModel."""

    time: float
    log_forward: float
    unit: float
    growth_rate: float
    logs: Vector
    """ln σ at the knots."""
    quotes: Vector
    noise: float
    """Of those, in volatility."""
    noise_slopes: Vector
    """Of that in each quote."""
    errors: Vector
    """The model's volatility less each quote."""
    miss: float
    """Their root mean square by the quotes' weights, as a share of the volatility."""

    def noise_of(self, quotes: Vector) -> float:
        """As a new fit would find it, to first order. A move that they all share is no noise, however large."""
        moves = quotes - self.quotes
        return max(self.noise + float(self.noise_slopes @ (moves - np.median(moves))), self.noise / 2)


@dataclass(frozen=True, eq=False)
class Fit:
    key: str
    """Of its market."""
    rows: tuple[Row, ...]
    about_quotes: tuple[Notice, ...] = ()

    @property
    def errors(self) -> Vector:
        return np.concatenate([[], *(row.errors for row in self.rows)])

    def check(self, market: QuotedMarket) -> None:
        """Pointers are into the quotes."""
        for row, smile in zip(self.rows, market.quotes.smiles, strict=True):
            if not row.miss < FAILED:
                found = f"The fit fails at {row.time:g} years: it misses by {row.miss:.0%} of the volatility"
                cause = "as these quotes contradict one another or those before"
                raise refuse(
                    f"/values/{smile.row}", f"{found}, {cause}. Check their units, or replace bad ones by null."
                )

    def notices(self) -> Iterator[Notice]:
        yield from self.about_quotes
        yield from poor_fit_notices({row.time: row.miss for row in self.rows})


def poor_fit_notices(misses: Mapping[float, float]) -> Iterator[Notice]:
    """From the error at each expiry, as a share of its volatility."""
    time, miss = max(misses.items(), key=lambda own: own[1], default=(0.0, 0.0))
    if miss > _POOR:
        found = f"At {time:g} years the fit misses the quotes by {miss:.0%} of their volatility."
        yield Notice("poor_fit", f"{found} The price and its error are for the fitted model.")


@cache
def _roughness() -> tuple[Matrix, Matrix]:
    """Differences whose squares add up to the integrals of the squared curvature and slope."""
    identity = np.eye(KNOTS.size)
    return np.diff(identity, 2, axis=0) / KNOT_SPACING**1.5, np.diff(identity, axis=0) / KNOT_SPACING**0.5


def pull_of_expiry_before() -> Matrix:
    """How its knots, through the prior, move the gradient of the sum of squares."""
    slopes = _roughness()[1]
    return -(_SLOPE**2) * _SLOPE_KEPT * slopes.T @ slopes


class LeastSquares:
    def __init__(self, model: ExpiryModel, targets: Targets, before: Solved, logs_before: Vector) -> None:
        self._model, self._targets, (curvatures, slopes) = model, targets, _roughness()
        forward_variance = (model.deviation**2 - before.deviation**2) / (model.time - before.time)
        level = math.sqrt(max(forward_variance, 0.1 * targets.level**2))
        self.guess = np.full(KNOTS.size, math.log(level))
        self._bounds = math.log(_LOWEST * targets.level), math.log(_HIGHEST * max(targets.volatilities.max(), level))
        self._penalty = np.vstack([_CURVATURE * curvatures, _SLOPE * slopes, np.full(KNOTS.size, _LEVEL / KNOTS.size)])
        expected_slopes = _SLOPE * _SLOPE_KEPT * slopes @ logs_before
        self._prior = np.concatenate([np.zeros(len(curvatures)), expected_slopes, [_LEVEL * math.log(level)]])

    def _volatilities(self, logs: Vector) -> Matrix:
        """A trial step far through the wall must not overflow."""
        return self._model.volatilities(logs.clip(self._bounds[0] - 3, self._bounds[1] + 3))

    def errors(self, logs: Vector) -> Vector:
        return np.asarray(self._volatilities(logs)[:, 0] - self._targets.volatilities)

    def rms_error(self, logs: Vector) -> float:
        own = self._targets.own
        return math.sqrt(np.average(self.errors(logs)[own] ** 2, weights=self._targets.weights[own] ** 2))

    def jacobian(self, precisions: Vector, logs: Vector) -> Matrix:
        """Of the residuals: those of the targets, of the prior and of the walls."""
        walls = np.diag(_WALL * (logs != logs.clip(*self._bounds)))
        return np.vstack([precisions[:, None] * self._volatilities(logs)[:, 1:], self._penalty, walls])

    def minimised(self, logs: Vector, noise: float, tolerance: float) -> Vector:
        precisions = self._targets.precisions(noise)

        def residuals(logs: Vector) -> Vector:
            beyond = logs - logs.clip(*self._bounds)
            return np.concatenate([precisions * self.errors(logs), self._penalty @ logs - self._prior, _WALL * beyond])

        if not np.isfinite(residuals(logs)).all():
            raise OverflowError
        jacobian = partial(self.jacobian, precisions)
        stops = {"xtol": tolerance, "ftol": tolerance, "max_nfev": _MOST_EVALUATIONS}
        return np.asarray(optimize.least_squares(residuals, logs, jacobian, method="lm", x_scale=1.0, **stops).x)

    def first_look(self) -> tuple[Vector, float, Vector]:
        """A fit as close as clean quotes get. What it cannot meet is their noise, which comes with its slopes."""
        least = _LEAST_NOISE * self._targets.level
        logs = self.minimised(self.minimised(self.guess, 10 * least, _ROUGH), least, _ROUGH)
        noise = math.hypot(least, self.rms_error(logs))
        own = self._targets.own
        precisions = self._targets.precisions(least)
        weights, jacobian = self._targets.weights[own] ** 2, self.jacobian(precisions, logs)
        by_errors, moves = weights * self.errors(logs)[own] / (weights.sum() * noise), self._volatilities(logs)[own, 1:]
        # The fit follows part of a quote's move, and only the rest becomes an error.
        followed = precisions[own] ** 2 * (moves @ np.linalg.solve(jacobian.T @ jacobian, by_errors @ moves))
        return logs, noise, followed - by_errors


def _rows(market: QuotedMarket, near: Fit | None) -> Iterator[Row]:
    before, logs = Solved(), np.zeros(KNOTS.size)
    for place, targets in enumerate(targets_of(market)):
        model = ExpiryModel(market, targets, before)
        problem = LeastSquares(model, targets, before, logs)
        row, quotes = near and near.rows[place], targets.volatilities[targets.own]
        logs, noise, slopes = (row.logs, row.noise_of(quotes), row.noise_slopes) if row else problem.first_look()
        logs = problem.minimised(logs, noise, _FINE)
        errors, miss = problem.errors(logs)[targets.own], problem.rms_error(logs) / targets.level
        frame = model.time, model.log_forward, model.unit, model.growth_rate
        yield Row(*frame, logs, quotes, noise, slopes, errors, miss)
        before = model.solved(logs)


def _numbers(fit: Fit) -> int:
    return sum(3 * row.errors.size + _NUMBERS_A_ROW for row in fit.rows) + _NUMBERS_A_ROW


@cached(LRUCache(_KEPT_NUMBERS, _numbers), lambda market, near: (market.key, near and near.key), threading.Lock())
def fit_to(market: QuotedMarket, near: Fit | None) -> Fit:
    """`near` is the fit before the market was moved. It is the start, and gives the noise."""
    market.check()
    with np.errstate(all="ignore"):
        if near and near.rows:
            return Fit(market.key, tuple(_rows(market, near)))
        return Fit(market.key, tuple(_rows(market, None)), (*market.notices(), *arbitrage_notices(market)))
