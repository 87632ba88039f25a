"""Term structures. Both kinds are a piecewise linear integral from today, of the forward rate or variance."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, Tag, model_validator

from pricing.arrays import Array, Vector
from pricing.errors import Notice, refuse
from pricing.limits import MAX_RATE, MAX_STEPS
from pricing.market.dates import Tenor
from pricing.schema import Frozen, Positive, Rate, Volatility, by_shape, require_increasing, require_length, shape_of

# A rate this large was probably meant as a percentage.
_SUSPECT_RATE = 1
# Discount factors start near 1, and pass it only a little, where rates are negative.
_LEAST_FIRST_FACTOR, _LARGEST_FACTOR = 0.7, 1.2


class _Points(Frozen):
    times: Annotated[tuple[Tenor, ...], Field(min_length=1, max_length=MAX_STEPS)]
    """Increasing years from now, or dates."""

    def _check(self, values: tuple[float, ...], pointer: str) -> Self:
        require_increasing(self.times, "/times")
        require_length(values, len(self.times), pointer, "time")
        if self.times[0] < 0 or self.times[-1] == 0:
            raise refuse("/times/0", "A curve starts today or later, and ends after today. Drop the points past.")
        return self


class _Curve(_Points):
    values: tuple[float, ...]

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        return self._check(self.values, "/values")


class ZeroRates(_Curve):
    """Zero rates, with flat forwards between the points and beyond."""

    values: tuple[Rate, ...]
    """Continuously compounded, a year, as decimals."""


class DiscountFactors(_Points):
    """A curve as the value today of 1 paid at each time, with flat forwards between the points and beyond."""

    discount_factors: tuple[Positive, ...]
    """One for each time: 0.97, say, for one year at 3%."""

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        self._check(self.discount_factors, "/discount_factors")
        if self.times[0] == 0 and self.discount_factors[0] != 1:
            raise refuse("/discount_factors/0", "Today's discount factor is 1. Correct it, or drop this point.")
        for index in (index for index, rate in enumerate(self.values) if abs(rate) > MAX_RATE):
            raise refuse(f"/discount_factors/{index}", "Implies a rate beyond ±10,000%. Check it, and its time.")
        return self

    @cached_property
    def values(self) -> tuple[float, ...]:
        """The zero rates."""
        points = zip(self.times, self.discount_factors, strict=True)
        return tuple(-math.log(factor) / time if time else 0.0 for time, factor in points)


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


def _rate_shape(value: Any) -> str:
    has_factors = "discount_factors" in value if isinstance(value, Mapping) else isinstance(value, DiscountFactors)
    return "<factors>" if has_factors else shape_of(value)


_EXPECTED = 'a number or {"times": [...], "values": [...]}'
RateCurve = Annotated[
    Annotated[Rate, Tag("<scalar>")]
    | Annotated[ZeroRates, Tag("<object>")]
    | Annotated[DiscountFactors, Tag("<factors>")],
    by_shape(_EXPECTED, _rate_shape),
]
VolatilityCurve = Annotated[
    Annotated[Volatility, Tag("<scalar>")] | Annotated[ImpliedVolatilities, Tag("<object>")], by_shape(_EXPECTED)
]
Curve = float | ZeroRates | DiscountFactors | ImpliedVolatilities


def integral(curve: Curve, times: Vector, power: int = 1) -> Vector:
    """value(t)^power × t: the integrated rate, or with power 2 the total variance."""
    if not isinstance(curve, _Points):
        return curve**power * times
    knots, first = np.unique([0.0, *curve.times], return_index=True)
    return piecewise_linear(knots, np.array([0.0, *curve.values])[first] ** power * knots, times)


def piecewise_linear(knots: Vector, totals: Vector, times: Vector) -> Vector:
    """The end pieces go on beyond the knots."""
    segment = np.clip(np.searchsorted(knots, times) - 1, 0, knots.size - 2)
    return np.asarray(totals[segment] + (np.diff(totals) / np.diff(knots))[segment] * (times - knots[segment]))


def interpolation(points: Array, nodes: Vector) -> Array:
    """[..., node]: what each node's value adds to `np.interp` at these points."""
    places = np.interp(points, nodes, np.arange(nodes.size))
    return np.asarray(np.maximum(1 - abs(places[..., None] - np.arange(nodes.size)), 0.0))


def knots(curve: Curve) -> tuple[float, ...]:
    """Where the forward value changes."""
    return curve.times[:-1] if isinstance(curve, _Points) else ()


def values(curve: Curve) -> tuple[float, ...]:
    return curve.values if isinstance(curve, _Points) else (curve,)


def shifted(curve: Curve, amount: float, floor: float = -np.inf) -> Curve:
    if not isinstance(curve, _Points):
        return max(curve + amount, floor)
    kind = ZeroRates if isinstance(curve, DiscountFactors) else type(curve)
    moved = tuple(max(value + amount, floor) for value in curve.values)
    return kind.model_construct(times=curve.times, values=moved) if amount else curve


def percentage_notice(name: str, size: float) -> Notice:
    return Notice(
        "percentage", f"A {name} of {size:g} is {100 * size:g}% a year. If you meant {size:g}%, send {size / 100:g}."
    )


def _looks_like_factors(curve: Curve) -> bool:
    own = values(curve)
    return (
        isinstance(curve, ZeroRates) and own[0] >= _LEAST_FIRST_FACTOR and 0 < min(own) <= max(own) <= _LARGEST_FACTOR
    )


def rate_notices(rates: Sequence[Curve]) -> Iterator[Notice]:
    if suspect := next(filter(_looks_like_factors, rates), None):
        first = values(suspect)[0]
        found = (
            f"A curve's values look like discount factors, but are read as zero rates: {first:g} is {100 * first:g}%."
        )
        yield Notice("discount_factors", f"{found} If they are factors, rename `values` to `discount_factors`.")
    sizes = [value for curve in rates if not _looks_like_factors(curve) for value in values(curve)]
    if abs(largest := max(sizes, key=abs, default=0.0)) >= _SUSPECT_RATE:
        yield percentage_notice("rate or yield", largest)
