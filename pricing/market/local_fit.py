"""A local volatility fitted to quotes, expiry by expiry. The model is a diffusion, and so has no arbitrage.

Each expiry minimises the squares of its targets' errors over their noise, plus the roughness of ln σ. So clean quotes
come back almost exactly, and noisy ones are smoothed in proportion to their noise.
"""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from cachetools import LRUCache, cached
from scipy import optimize

from pricing.arrays import Cube, Matrix, Vector
from pricing.errors import Notice, refuse
from pricing.limits import MAX_YEARS
from pricing.market.arbitrage import arbitrage_notices
from pricing.market.expiry_model import KNOT_SPACING, KNOTS, ExpiryModel, Solved, spline_weights
from pricing.market.quotes import QuotedMarket, Quotes
from pricing.market.strike_units import strike_notices
from pricing.market.targets import Targets, targets_of

# The prior: over one deviation of the spot, ln σ bends by about 1 and departs from its expected slope by about 1.4.
# Its level is all but free.
_CURVATURE, _SLOPE, _LEVEL = 1.0, 0.7, 0.1
# Where quotes are silent, ln σ is expected to keep this share of its slope on the expiry before.
_SLOPE_KEPT = 0.5
# The quotes' noise is at least this share of the volatility: 3 basis points at 20%. Less would chase the rounding of
# clean quotes with wiggles.
_LEAST_NOISE = 1.5e-3
# The local volatility is held within these multiples of the highest quote and of the level, by a wall this steep.
_HIGHEST, _LOWEST, _WALL = 4.0, 0.03, 20.0
# A fit is differenced for Greeks, so it must settle far more finely than it fits.
_ROUGH, _FINE, _MOST_EVALUATIONS = 1e-2, 1e-8, 60
# An expiry whose error is this share of its volatility is warned of.
_POOR = 0.03
# A local volatility is rough if ln σ bends by this much from knot to knot, within so many deviations of the forward.
# Fits to three real index surfaces stay below it, and fits to quotes with half a point of noise often do not.
_ROUGH_BEND, _ROUGH_WITHIN = 0.35, 2.6
FAILED = 0.5
"""A fit that errs by this share of the volatility is refused."""
# These give `Fit.doubt`. On made-up surfaces, nearly all slopes in quotes lie within two such shares of the slopes that
# new fits give.
LEAST_DOUBT, _DOUBT_OF_MISS = 0.002, 1.5
# After the last expiry the local variance is its mean over this last share of the time to that expiry. A short last
# period alone would multiply the error of one quote, and the whole time would bring in the steep skew of the shortest
# expiries.
_CONTINUED_SHARE = 0.5
# A fit takes these times for each expiry and for each quote, as timed on one core.
_SECONDS_AN_EXPIRY, _SECONDS_A_QUOTE = 0.016, 3.5e-5
# A process caches fits of up to this many numbers in all, which is about 30 MB.
KEPT_NUMBERS, _NUMBERS_A_ROW = 4_000_000, 150


@dataclass(frozen=True, eq=False)
class Row:
    """The fit from the expiry before to this one. The first four fields are copied from the expiry's ExpiryModel."""

    time: float
    log_forward: float
    unit: float
    growth_rate: float
    logs: Vector
    """ln σ at the knots."""
    close_logs: Vector
    """ln σ at the knots, in a fit that is as close as clean quotes get."""
    noise: float
    """The noise of the quotes, in units of volatility."""
    noise_slopes: Vector
    """The noise's slope in each quote, if the level at the money stays as it is."""
    errors: Vector
    """The model's volatility less each quote."""
    miss: float
    """The root mean square of the errors by the quotes' weights, as a share of the volatility."""
    unexplained_miss: float
    """The `miss` of only those parts of the errors that lie outside the quotes' spreads, if they have any."""


@dataclass(frozen=True, eq=False)
class Fit:
    key: str
    """The key of the market that was fitted."""
    rows: tuple[Row, ...]
    about_quotes: tuple[Notice, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """Leave out the cached properties, which are several times the size of the fields."""
        return {"key": self.key, "rows": self.rows, "about_quotes": self.about_quotes}

    @property
    def errors(self) -> Vector:
        return np.concatenate([[], *(row.errors for row in self.rows)])

    @property
    def doubt(self) -> float:
        """The share by which the fit's slopes in the market may be off, with its knots, weights or noise held still."""
        return LEAST_DOUBT + _DOUBT_OF_MISS * max((row.miss for row in self.rows), default=0.0)

    @cached_property
    def _continuation(self) -> tuple[Matrix, Cube]:
        """Each row's part of the mean variance [row, knot] at the last row's knots, and its spline's weights there."""
        times, units = np.array([(row.time, row.unit) for row in self.rows]).T
        shares = np.diff(np.maximum([0.0, *times / times[-1]], 1 - _CONTINUED_SHARE)) / _CONTINUED_SHARE
        weights = spline_weights(units[-1] / units[:, None] * KNOTS)
        logs = np.einsum("rjn,rn->rj", weights, np.array([row.logs for row in self.rows]))
        return shares[:, None] * np.exp(2 * logs), weights

    @property
    def continuation_slopes(self) -> Cube:
        """[row, later knot, row's knot]: the slopes of ln σ after the last expiry in each row's ln σ."""
        variances, weights = self._continuation
        return np.asarray((variances / variances.sum(axis=0))[:, :, None] * weights)

    @cached_property
    def periods(self) -> tuple[Row, ...]:
        """The rows and, unless the last row is long enough to go on by itself, one more for all time after it."""
        if not has_continuation([row.time for row in self.rows]):
            return self.rows
        last, logs = self.rows[-1], 0.5 * np.log(self._continuation[0].sum(axis=0))
        end = min(2 * last.time, (last.time + MAX_YEARS) / 2)
        log_forward = last.log_forward + last.growth_rate * (end - last.time)
        return *self.rows, replace(last, time=end, log_forward=log_forward, logs=logs)

    def check(self, market: QuotedMarket) -> None:
        """Refuse the request if the fit has failed at some expiry. The error's pointer is into the quotes."""
        for row, smile in zip(self.rows, market.quotes.smiles, strict=True):
            if not (miss := row.unexplained_miss) < FAILED:
                fault = f"The fit fails at {row.time:g} years: it misses by {miss:.0%} of the volatility"
                cause = "as these quotes contradict one another or those before"
                mend = "Check their units, or leave out the bad ones."
                raise refuse(market.quotes.pointer_to(smile.row), f"{fault}, {cause}. {mend}")

    def notices(self) -> Iterator[Notice]:
        yield from self.about_quotes
        yield from poor_fit_notices({row.time: row.unexplained_miss for row in self.rows})

    def roughness_notices(self, horizon: float) -> Iterator[Notice]:
        """Warn if the local volatility wiggles before the horizon.

        This matters to the slopes of a payoff with a discontinuity, whose smoothing and steps cannot follow such
        wiggles.
        """
        is_near = abs(KNOTS[1:-1]) < _ROUGH_WITHIN
        rows_read = self.rows[: 1 + sum(row.time < horizon for row in self.rows)]
        if rough := [row.time for row in rows_read if abs(np.diff(row.logs, 2))[is_near].max() > _ROUGH_BEND]:
            finding = f"The quotes at {rough[0]:g} years are so noisy that the fitted local volatility wiggles."
            effect = "Slopes of digitals and barriers can then be up to 3% further off than their errors say."
            yield Notice("rough_surface", f"{finding} {effect} Send smoother quotes.")


def has_continuation(expiries: Sequence[float]) -> bool:
    """Return whether the local volatility changes once more at the last of these expiries."""
    return len(expiries) > 1 and (1 - _CONTINUED_SHARE) * expiries[-1] < expiries[-2] and expiries[-1] < MAX_YEARS


def continued(times: Vector, variances: Vector) -> tuple[Vector, Vector]:
    """Return the times and total variances from today on, with one more point that continues them as a fit would."""
    growth = variances[-1] - np.interp((1 - _CONTINUED_SHARE) * times[-1], times, variances)
    return np.append(times, (1 + _CONTINUED_SHARE) * times[-1]), np.append(variances, variances[-1] + growth)


def poor_fit_notices(misses: Mapping[float, float]) -> Iterator[Notice]:
    """Warn of the worst expiry if it is poorly fitted.

    `misses` has each expiry's error as a share of its volatility.
    """
    time, miss = max(misses.items(), key=lambda time_and_miss: time_and_miss[1], default=(0.0, 0.0))
    if miss > _POOR:
        finding = f"At {time:g} years the fit misses the quotes by {miss:.0%} of their volatility."
        yield Notice("poor_fit", f"{finding} The price and its error are for the fitted model.")


@cache
def _roughness() -> tuple[Matrix, Matrix]:
    """Return the difference matrices whose squares add up to the integrals of the squared curvature and slope."""
    identity = np.eye(KNOTS.size)
    return np.diff(identity, 2, axis=0) / KNOT_SPACING**1.5, np.diff(identity, axis=0) / KNOT_SPACING**0.5


def gradient_slopes_in_knots_before() -> Matrix:
    """Return how the knots of the expiry before, through the prior, move the gradient of an expiry's sum of squares."""
    slopes = _roughness()[1]
    return -(_SLOPE**2) * _SLOPE_KEPT * slopes.T @ slopes


class LeastSquares:
    """One expiry's sum of squares, as a function of `logs`, which is ln σ at the knots."""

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
        """Return the model's volatilities, with the logs clipped so that a step far past a wall cannot overflow."""
        return self._model.volatilities(logs.clip(self._bounds[0] - 3, self._bounds[1] + 3))

    def errors(self, logs: Vector) -> Vector:
        return np.asarray(self._volatilities(logs)[:, 0] - self._targets.volatilities)

    def rms_error(self, logs: Vector) -> float:
        return self._targets.rms(self.errors(logs))

    def volatility_slopes(self, logs: Vector) -> Matrix:
        """Return [target, knot]: the slopes of the model's volatilities in ln σ at the knots."""
        return self._volatilities(logs)[:, 1:]

    def jacobian(self, precisions: Vector, logs: Vector) -> Matrix:
        """Return the Jacobian of the residuals, with rows for the targets, the prior and the walls."""
        walls = np.diag(_WALL * (logs != logs.clip(*self._bounds)))
        return np.vstack([precisions[:, None] * self.volatility_slopes(logs), self._penalty, walls])

    def residuals(self, precisions: Vector, logs: Vector) -> Vector:
        beyond = logs - logs.clip(*self._bounds)
        return np.concatenate([precisions * self.errors(logs), self._penalty @ logs - self._prior, _WALL * beyond])

    def gauss_newton_step(self, precisions: Vector, logs: Vector) -> Vector:
        """Return one Gauss-Newton step from these logs.

        A knot that rests on a wall is on neither side for certain, so the walls that count are those that the step ends
        in.
        """
        jacobian = self.jacobian(precisions, logs)[: -KNOTS.size]
        hessian, gradient = jacobian.T @ jacobian, jacobian.T @ self.residuals(precisions, logs)[: -KNOTS.size]
        ends = logs
        for _ in range(KNOTS.size):
            stiffness = _WALL**2 * (ends != (walls := ends.clip(*self._bounds)))
            ends = logs - np.linalg.solve(hessian + np.diag(stiffness), gradient + stiffness * (logs - walls))
            if np.array_equal(ends != ends.clip(*self._bounds), stiffness > 0):
                break
        return np.asarray(ends - logs)

    def minimised(self, logs: Vector, noise: float, tolerance: float) -> Vector:
        precisions = self._targets.precisions(noise)
        residuals, jacobian = partial(self.residuals, precisions), partial(self.jacobian, precisions)
        if not np.isfinite(residuals(logs)).all():
            raise OverflowError
        stops = {"xtol": tolerance, "ftol": tolerance, "max_nfev": _MOST_EVALUATIONS}
        return np.asarray(optimize.least_squares(residuals, logs, jacobian, method="lm", x_scale=1.0, **stops).x)

    @property
    def _least_noise(self) -> float:
        return _LEAST_NOISE * self._targets.level

    def close_fit(self, start: Vector | None) -> Vector:
        """Return the logs of a fit that is as close as clean quotes get.

        It is converged in full, so that the noise does not depend on the `start`.
        """
        start = self.minimised(self.guess, 10 * self._least_noise, _ROUGH) if start is None else start
        return self.minimised(start, self._least_noise, _FINE)

    def noise(self, close_logs: Vector) -> tuple[float, Vector]:
        """Return the quotes' noise, which is what the close fit cannot meet, and the noise's slope in each quote."""
        quoted, precisions = self._targets.quoted, self._targets.precisions(self._least_noise)
        noise, weights = math.hypot(self._least_noise, self.rms_error(close_logs)), self._targets.weights[quoted] ** 2
        jacobian, moves = self.jacobian(precisions, close_logs), self._volatilities(close_logs)[quoted, 1:]
        slopes_in_errors = weights * self.errors(close_logs)[quoted] / (weights.sum() * noise)
        # The fit follows part of a quote's move, and only the rest becomes an error.
        followed = precisions[quoted] ** 2 * (moves @ np.linalg.solve(jacobian.T @ jacobian, slopes_in_errors @ moves))
        return noise, followed - slopes_in_errors


@dataclass(frozen=True, eq=False)
class PartFit:
    """A fit of the first expiries, with the solution that the next expiry starts from."""

    rows: tuple[Row, ...] = ()
    solved: Solved = Solved()  # noqa: RUF009

    def with_next(self, market: QuotedMarket, targets: Targets, near: Fit | None) -> "PartFit":
        """Return this fit with one more expiry. A close fit measures the noise, and a second fit smooths by it."""
        model = ExpiryModel(market, targets, self.solved)
        problem = LeastSquares(model, targets, self.solved, self.rows[-1].logs if self.rows else np.zeros(KNOTS.size))
        # Expiries are counted from the last, since the first may have passed.
        start = near.rows[len(self.rows) - len(market.quotes.smiles)] if near and near.rows else None
        close_logs = problem.close_fit(start.close_logs if start else None)
        noise, slopes = problem.noise(close_logs)
        logs = problem.minimised(close_logs + (start.logs - start.close_logs if start else 0.0), noise, _FINE)
        misses = targets.misses(problem.errors(logs))
        frame = model.time, model.log_forward, model.unit, model.growth_rate
        return PartFit((*self.rows, Row(*frame, logs, close_logs, noise, slopes, *misses)), model.solved(logs))

    def continued_by(self, near: Fit, market: QuotedMarket) -> Fit:
        """Return a whole fit for paths that end within the fitted expiries.

        The later rows, which those paths never read, are taken from `near`.
        """
        smiles = market.quotes.smiles[len(self.rows) :]
        later = (replace(row, time=smile.time) for row, smile in zip(near.rows[-len(smiles) :], smiles, strict=True))
        return Fit(market.key, (*self.rows, *later))

    def finished(self, market: QuotedMarket) -> Fit:
        return Fit(market.key, self.rows, (*strike_notices(market), *arbitrage_notices(market)))


def seconds_to_fit(quotes: Quotes, horizon: float = math.inf) -> float:
    return sum(_SECONDS_AN_EXPIRY + _SECONDS_A_QUOTE * smile.strikes.size for smile in quotes.smiles_until(horizon))


def numbers_in(fit: Fit) -> int:
    return sum(2 * row.errors.size + _NUMBERS_A_ROW for row in fit.rows) + _NUMBERS_A_ROW


@cached(LRUCache(KEPT_NUMBERS, numbers_in), lambda market, near: (market.key, near and near.key), threading.Lock())
def fit_to(market: QuotedMarket, near: Fit | None) -> Fit:
    """Fit a local volatility to the market's quotes.

    `near` is the fit before the market was moved. It is only the start, so the result is what a new request would get.
    """
    market.check()
    with np.errstate(all="ignore"):
        fit = PartFit()
        for targets in targets_of(market):
            fit = fit.with_next(market, targets, near)
        return fit.finished(market)
