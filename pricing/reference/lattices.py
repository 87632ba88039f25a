"""Finite differences and a binomial tree, for one asset with European or early exercise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pricing.arrays import Matrix, Vector
from pricing.contracts.early_exercise import American, EarlyExercise
from pricing.contracts.european import FinalValueOption
from pricing.market import curves
from pricing.market.dividends import log_share_kept
from pricing.models.base import Model
from pricing.models.grid import Grid
from pricing.models.protocols import HasLocalVariance
from pricing.models.simulator import simulation_dates
from pricing.paths import Needs

_PENALTY = 1e9
_RANNACHER_STEPS = 2


@dataclass(frozen=True)
class Lattice:
    contract: FinalValueOption
    model: Model
    unshifted: Model
    """The model before any bump. It sets the nodes' spacing, which must stay put when a Greek moves the model."""

    @property
    def _rights(self) -> tuple[float, ...]:
        """The option's exercise dates, if it has early exercise. For an American, only the first is listed."""
        contract = self.contract
        return contract.rights() or (contract.first_right,) if isinstance(contract, EarlyExercise) else ()

    def _is_open_before(self, time: float) -> bool:
        """Return whether the option may be exercised at any moment just before this time."""
        return isinstance(self.contract, American) and time > self.contract.first_right

    def _log_discount(self, times: Vector) -> Vector:
        return self.model.log_discount(times) + self.contract.log_funding(times)

    def _log_growth(self, times: Vector) -> Vector:
        """Return the log of the forward's growth without the dividends on dates, since `_on_date` pays those."""
        asset = self.model.asset_models[0]
        return asset.asset_log_growth(times) - log_share_kept(asset.dividends, times)

    def dates(self) -> Vector:
        needs = Needs((*self._rights, self.contract.expiry), continuous=True)
        return simulation_dates(self.model, needs, more_knots=curves.knots(self.contract.funding))

    def _paid(self, logs: Vector) -> Vector:
        (units, cash), spots = self.contract.leg_sizes(), np.exp(logs)
        return np.where(self.contract.sign * (spots - self.contract.strike) > 0, units * spots + cash, 0.0)

    def _smoothed_payoff(self, logs: Vector, spacing: float) -> Vector:
        """Return the payoff at each node.

        The cell that holds the strike gets its mean payoff, so that the error falls smoothly with the spacing.
        """
        values = self._paid(logs)
        strike = math.log(max(self.contract.strike, 1e-300))
        for node in np.flatnonzero(abs(logs - strike) <= 0.5 * spacing):
            edge, (units, cash) = logs[node] + 0.5 * self.contract.sign * spacing, self.contract.leg_sizes()
            values[node] = (
                self.contract.sign * (units * (math.exp(edge) - math.exp(strike)) + cash * (edge - strike)) / spacing
            )
        return values

    def _on_date(self, time: float, logs: Vector, values: Vector) -> Vector:
        """Take the values from just after a date to just before it, through any exercise and any dividends."""
        if time < self.contract.expiry and (self._is_open_before(time) or time in self._rights):
            values = np.maximum(values, self._paid(logs))
        if dividends := [paid for paid in self.model.asset_models[0].dividends if paid.time == time > 0]:
            spots, kept = np.exp(logs), math.prod(1 - paid.proportion for paid in dividends)
            lower = np.maximum(kept * spots - sum(paid.amount for paid in dividends), 0.0)
            slope = (values[1] - values[0]) / (spots[1] - spots[0])
            values = np.interp(lower, spots, values) + slope * np.minimum(lower - spots[0], 0.0)
            if self._is_open_before(time):
                values = np.maximum(values, self._paid(logs))
        return values

    def _today(self, logs: Vector, values: Vector, node: int) -> tuple[float, float]:
        """Return the price, and how far it could rise if the exercise boundary lies between the nodes.

        The second number is 0 unless the price is that of exercising today.
        """
        time_values = (values - self._paid(logs))[node - 1 : node + 2]
        is_open = isinstance(self.contract, American) and not self.contract.first_right
        exercised = is_open and time_values[1] <= 1e-9 * values[node]
        return float(values[node]), float(time_values.max()) * exercised

    def _reach(self) -> tuple[float, float]:
        """Return how far below and above today's log-spot the nodes must go."""
        expiry, model = self.contract.expiry, self.unshifted
        deviation = float(model.deviation(expiry)[0])
        above = 7 * deviation + 0.5 * deviation**2 + abs(float(model.log_growth(np.array([expiry]))[0, 0])) + 1e-3
        if above > 300:
            raise OverflowError
        paid = sum(amounts[0] for amounts in model.cash_dividends(expiry).values()) / model.spots[0]
        return -math.log(max(math.exp(-above) - paid, math.exp(-above - 3))) + 3 * deviation * (
            not model.traits.is_scale_free
        ), above

    def finite_difference(self, grid: Grid) -> tuple[float, float]:
        """Price by Crank-Nicolson in the log-spot, restarted by implicit half steps (Rannacher, 1984) after each date.

        American exercise is by Forsyth and Vetzal's (2002) penalty iteration. The result is the pair of `_today`.
        """
        model, (below, above) = self.model.asset_models[0], self._reach()
        assert isinstance(model, HasLocalVariance)
        if not grid.steps:
            return float(self._paid(np.log(model.spots))[0]), 0.0
        spacing = (below + above) / (4 * grid.steps)
        today = math.ceil(below / spacing)
        logs = math.log(model.spots[0]) + spacing * (np.arange(4 * grid.steps + 2) - today)
        values = self._smoothed_payoff(logs, spacing)
        rates, carry = -np.diff(self._log_discount(grid.times)), np.diff(self._log_growth(grid.times))
        drag = model.quanto_drag if model.traits.has_random_drift else 0.0
        for interval in reversed(range(grid.counts.size)):
            values = self._on_date(grid.dates[interval + 1], logs, values)
            first, last = grid.date_rows[interval : interval + 2]
            floor = self._paid(logs) if self._is_open_before(grid.dates[interval + 1]) else None
            for step in reversed(range(first, last)):
                variance = model.step_variance(grid.times[step], grid.times[step + 1], logs)
                drifts = carry[step] - drag * np.sqrt(variance * grid.lengths[step])
                half = 0.5 * _operator(variance, drifts, rates[step], spacing)
                if last - step <= min(_RANNACHER_STEPS, max(1, (last - first) // 4)):
                    values = _solve(half, values, floor)
                else:
                    values = values + _applied(half, values)
                values = _solve(half, values, floor)
        return self._today(logs, self._on_date(0.0, logs, values), today)

    def binomial(self, grid: Grid) -> tuple[float, float]:
        """Price on a tree that drifts with the forward, with equal steps in variance.

        A later date takes the nearest layer but today's, and the tree starts wide so that dividends land inside it. The
        result is the pair of `_today`.
        """
        model, steps, expiry = self.model, grid.steps, self.contract.expiry
        if not steps:
            return float(self._paid(np.log(model.spots))[0]), 0.0
        variances = model.total_variance(grid.times)[:, 0] + 1e-12 * grid.times
        times = np.interp(np.linspace(variances[0], variances[-1], steps + 1), variances, grid.times)
        jump = math.sqrt((variances[-1] - variances[0]) / steps)
        growth, discounts = self._log_growth(times), np.exp(np.diff(self._log_discount(times)))
        growth -= growth[0]
        has_dividends = model.cash_dividends(expiry) or model.proportional_times
        extra = min(math.ceil(self._reach()[0] / (2 * jump)), 50 * steps) if has_dividends else 1

        def logs_at(layer: int) -> Vector:
            drift = math.log(model.spots[0]) + growth[layer] - layer * math.log(math.cosh(jump))
            return np.asarray(drift + jump * np.arange(-layer - 2 * extra, layer + 3, 2))

        nearest: dict[int, list[float]] = {}
        for date in grid.dates[::-1]:
            nearest.setdefault(max(int(abs(times - date).argmin()), 1) if date else 0, []).append(date)
        first_open = steps
        if isinstance(self.contract, American):
            first_open = next(layer for layer, dates in nearest.items() if self.contract.first_right in dates)
        values = self._smoothed_payoff(logs_at(steps), 2 * jump)
        for layer in range(steps, -1, -1):
            if layer < steps:
                values = 0.5 * discounts[layer] * (values[:-1] + values[1:])
                if layer >= first_open:
                    values = np.maximum(values, self._paid(logs_at(layer)))
            for date in nearest.get(layer, ()):
                values = self._on_date(date, logs_at(layer), values)
        return self._today(logs_at(0), values, values.size - 2)

    def solver(self, name: str) -> Callable[[Grid], tuple[float, float]]:
        return self.binomial if name == "binomial" else self.finite_difference


def _operator(variance: Vector, carry: Vector, rate: float, spacing: float) -> Matrix:
    """Return one step of the Black-Scholes operator, fitted so that it is exact for cash and forwards.

    Its rows are each node's weights on the node below, on itself, and on the node above.
    """
    rise, fall = math.expm1(spacing), -math.expm1(-spacing)
    # Where drift outruns diffusion, the least extra diffusion keeps both neighbours' weights positive.
    both = np.maximum(variance / spacing**2, np.maximum(carry / rise, -carry / fall))
    up = (carry + both * fall) / (rise + fall)
    down = both - up
    up[0], down[0], up[-1], down[-1] = carry[0] / rise, 0.0, 0.0, -carry[-1] / fall
    return np.array([down, -up - down - rate, up])


def _applied(operator: Matrix, values: Vector) -> Vector:
    product = operator[1] * values
    product[1:] += operator[0, 1:] * values[:-1]
    product[:-1] += operator[2, :-1] * values[1:]
    return np.asarray(product)


def _solve(operator: Matrix, known: Vector, floor: Vector | None) -> Vector:
    """Solve (1 - operator) v = known, with v held above the floor."""
    below, diagonal, above = -operator[0, 1:], 1 - operator[1], -operator[2, :-1]
    if floor is None:
        return _tridiagonal(below, diagonal, above, known)
    held = known < floor
    for _ in range(50):
        values = _tridiagonal(below, diagonal + _PENALTY * held, above, known + _PENALTY * held * floor)
        if np.array_equal(held, held := values < floor):
            break
    return values


def _tridiagonal(below: Vector, diagonal: Vector, above: Vector, known: Vector) -> Vector:
    *_, values, is_singular = lapack.dgtsv(below, diagonal, above, known)
    if is_singular:
        raise OverflowError
    return np.asarray(values)
