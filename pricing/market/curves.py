"""Term structures. Both kinds are a piecewise linear integral from today, of the forward rate or variance."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, Tag, model_validator

from pricing.arrays import Vector
from pricing.errors import refuse
from pricing.market.dates import Times
from pricing.schema import Frozen, Rate, Volatility, by_shape, require_increasing, require_length


class _Curve(Frozen):
    times: Annotated[Times, Field(min_length=1)]
    """Increasing years from now, or dates."""
    values: tuple[float, ...]

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        require_increasing(self.times, "/times")
        require_length(self.values, len(self.times), "/values", "time")
        if self.times[0] < 0 or self.times[-1] == 0:
            raise refuse("/times/0", "A curve starts today or later, and ends after today. Drop the points past.")
        return self


class ZeroRates(_Curve):
    """Zero rates, with flat forwards between the points and beyond."""

    values: tuple[Rate, ...]
    """Continuously compounded, a year, as decimals."""


class ImpliedVolatilities(_Curve):
    """Implied volatilities, linear in total variance between the points and beyond."""

    values: tuple[Volatility, ...]
    """A year, as decimals."""

    @model_validator(mode="after")
    def _check_forward_variance(self) -> Self:
        falls = np.flatnonzero(np.diff(np.square(self.values) * self.times) < -1e-14)
        if falls.size:
            detail = "Total variance (volatility² × time) falls here, which is an arbitrage. Raise this volatility."
            raise refuse(f"/values/{falls[0] + 1}", detail)
        return self


_SHAPE = by_shape('a number or {"times": [...], "values": [...]}')
RateCurve = Annotated[Annotated[Rate, Tag("<scalar>")] | Annotated[ZeroRates, Tag("<object>")], _SHAPE]
VolatilityCurve = Annotated[
    Annotated[Volatility, Tag("<scalar>")] | Annotated[ImpliedVolatilities, Tag("<object>")], _SHAPE
]
Curve = float | ZeroRates | ImpliedVolatilities


def integral(curve: Curve, times: Vector, power: int = 1) -> Vector:
    """value(t)^power × t: the integrated rate, or with power 2 the total variance."""
    if not isinstance(curve, _Curve):
        return curve**power * times
    knots, first = np.unique([0.0, *curve.times], return_index=True)
    return piecewise_linear(knots, np.array([0.0, *curve.values])[first] ** power * knots, times)


def piecewise_linear(knots: Vector, totals: Vector, times: Vector) -> Vector:
    """The end pieces go on beyond the knots."""
    segment = np.clip(np.searchsorted(knots, times) - 1, 0, knots.size - 2)
    return np.asarray(totals[segment] + (np.diff(totals) / np.diff(knots))[segment] * (times - knots[segment]))


def knots(curve: Curve) -> tuple[float, ...]:
    """Where the forward value changes."""
    return curve.times[:-1] if isinstance(curve, _Curve) else ()


def values(curve: Curve) -> tuple[float, ...]:
    return curve.values if isinstance(curve, _Curve) else (curve,)


def shifted(curve: Curve, amount: float, floor: float = -np.inf) -> Curve:
    if isinstance(curve, _Curve):
        return curve.model_copy(update={"values": tuple(max(value + amount, floor) for value in curve.values)})
    return max(curve + amount, floor)
