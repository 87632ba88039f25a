"""Heston's Black volatilities at one expiry, for several sets of parameters at once. The forward is 1."""

import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator, CubicSpline

from pricing.arrays import Array, Matrix, Vector
from pricing.market import black
from pricing.market.quotes import QuotedMarket, Smile
from pricing.models.heston import riccati
from pricing.reference.fourier import panels

# The integral is cut where what is left of it is below this, or else at so many panels.
_LEFT_OUT, _MOST_PANELS = 1e-13, 256
# A price is trusted if it is this many times what may have been left out.
_RESOLVED = 100
# Moneyness, in deviations, that is priced besides the quotes', so that each wing has some that is resolved.
_ANCHORS = np.array([-2.0, -1.0, -0.25, 0.25, 1.0, 2.0])
# A smile with more quotes is priced at this many strikes, and a spline gives the rest to well within a basis point.
_MOST_PRICED = 128
# Shares of the time to expiry at which a dividend's effect is found. It is smooth between them.
_SHARES = np.linspace(0.0, 1.0, 5)


class HestonSmile:
    """Black volatilities at the strikes of one smile, for parameters that are an array [v0 | κ | θ | ξ | ρ, set, 1].

    A cash dividend is split between the spot and the strike by its time (Bos and Vandermark, 2002). Under a skew that
    errs at first order, and `correct_dividends` finds by how much.
    """

    def __init__(self, market: QuotedMarket, smile: Smile) -> None:
        self._time, deviation = smile.time, float(np.median(smile.deviations))
        self._quoted = self._priced = market.moneyness(smile).clip(-30, 30)
        if np.unique(self._quoted).size > _MOST_PRICED:
            # The priced strikes lie closest together at the money, where a smile bends most.
            lowest, highest = np.arcsinh(self._quoted[[0, -1]] / deviation)
            self._priced = deviation * np.sinh(np.linspace(lowest, highest, _MOST_PRICED))
        self._moneyness = np.append(self._priced, min(deviation, 1.0) * _ANCHORS)
        dates, amounts = (column[market.payments[0] <= smile.time] for column in market.payments)
        self._shares, self._amounts = dates / smile.time, amounts / market.spots_left(np.array([smile.time]))
        self._scale = 1 + self._shares @ self._amounts
        self._shifted = np.log((np.exp(self._moneyness) + self._scale - 1) / self._scale)
        self._width = 8 / (abs(self._shifted).max() + 4 * deviation)
        self._probes = self._width * 2.0 ** np.arange(0, math.log2(_MOST_PANELS) + 0.1, 0.5)
        self._corrections = np.zeros(self._shifted.size)
        self._last_waves: tuple[float, Vector, Array] | None = None

    def _characteristic(self, parameters: Array, u: Array) -> Array:
        constant, v0_factor = riccati(u, self._time, *parameters[1:])
        return np.asarray(np.exp(constant + v0_factor * parameters[0]))

    def _waves(self, top: float) -> tuple[Vector, Array]:
        if self._last_waves is None or self._last_waves[0] != top:
            u, weights = panels(top, self._width)
            self._last_waves = top, u, (weights / math.pi)[:, None] * np.exp(-1j * np.outer(u, self._shifted))
        return self._last_waves[1:]

    def _nodes(self, parameters: Array) -> tuple[Vector, Array, float]:
        """The integral's nodes, their weighted waves [node, strike], and about how much lies beyond the last node."""
        tails = abs(self._characteristic(parameters[:, :1], self._probes - 0.5j))[0] / self._probes
        last = min(np.count_nonzero(tails > _LEFT_OUT), tails.size - 1)
        return *self._waves(float(self._probes[last])), max(float(tails[last]), _LEFT_OUT)

    def volatilities(self, parameters: Array) -> Matrix:
        """[set, quote]: the Black volatilities, by Lewis's (2001) integral."""
        u, waves, left_out = self._nodes(parameters)
        integrals = (self._characteristic(parameters, u - 0.5j) / (u * u + 0.25) @ waves).real
        units = self._scale * np.exp(0.5 * self._shifted)
        values = self._scale * np.exp(np.minimum(self._shifted, 0.0)) - units * integrals + self._corrections
        is_resolved = (values > _RESOLVED * left_out * units).all(axis=0)
        variances = [self._extended(black.implied_deviations(self._moneyness, row) ** 2, is_resolved) for row in values]
        priced = np.sqrt(np.array(variances)[:, : self._priced.size] / self._time)
        if not np.isfinite(priced).all():
            raise OverflowError
        if self._priced is self._quoted:
            return np.asarray(priced)
        return np.asarray(CubicSpline(self._priced, priced, axis=1)(self._quoted))

    def _extended(self, variances: Vector, is_resolved: Array) -> Vector:
        """The total variances, with unresolved ones filled in.

        Far out they are straight in the moneyness (Lee, 2004).
        """
        moneyness, places = np.unique(self._moneyness[is_resolved], return_index=True)
        if is_resolved.all() or moneyness.size < 2:
            return variances
        known = variances[is_resolved][places]
        left, right = (np.diff(known) / np.diff(moneyness))[[0, -1]]
        beyond = self._moneyness - self._moneyness.clip(moneyness[0], moneyness[-1])
        return np.interp(self._moneyness, moneyness, known) + np.maximum(
            np.where(beyond < 0, left, right) * beyond, 0.0
        )

    def correct_dividends(self, parameters: Array) -> None:
        """Set the corrections to the prices for cash dividends.

        A dividend at t costs a call its chance of exercise, weighted by S(T) / S(t). That is not straight in t, as the
        split between the spot and the strike assumes.
        """
        (u, waves, _), (v0, kappa, theta, xi, rho) = self._nodes(parameters), parameters[:, 0, 0]
        weighted = []
        for share in _SHARES:
            later, at_dividend = riccati(u - 1j, (1 - share) * self._time, kappa, theta, xi, rho)
            earlier, v0_factor = riccati(u, share * self._time, kappa, theta, xi, rho, at_dividend)
            weighted.append(np.exp(earlier + later + v0_factor * v0))
        bends = np.array(weighted) - np.outer(1 - _SHARES, weighted[0]) - np.outer(_SHARES, weighted[-1])
        share_weights = self._amounts @ BarycentricInterpolator(_SHARES, np.eye(_SHARES.size))(self._shares)
        self._corrections = -(share_weights @ bends / (1j * u) @ waves).real
