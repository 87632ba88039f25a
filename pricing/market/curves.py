"""Term structures of rates and volatilities. The forward rate or variance has a piecewise linear integral."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, Tag, model_validator

from pricing.arrays import Array, Indices, Matrix, Vector
from pricing.errors import Notice, refuse
from pricing.limits import MAX_RATE, MAX_STEPS
from pricing.market.dates import NO_TIME, Tenor, moved_back
from pricing.schema import Frozen, Positive, Rate, Volatility, by_shape, require_increasing, require_length, shape_of

# A rate this large was probably meant as a percentage.
_SUSPECT_RATE = 1
# A funding spread is mostly below 1%, so one that was meant as a percentage can be far smaller than such a rate.
_SUSPECT_SPREAD = 0.2
# Discount factors start near 1, and pass it only a little, where rates are negative.
_LEAST_FIRST_FACTOR, _LARGEST_FACTOR = 0.7, 1.2
# A time is well past a curve or a surface if it lies beyond the last point by both this share and so many years.
_FAR_SHARE, _FAR_YEARS = 0.25, 1 / 12
# A curve's last forward is wild if it lies this far from the last point's value: an absolute gap for a rate, and a
# share of that value for a volatility.
_WILD_RATE, _WILD_VOLATILITY = 0.02, 0.25


class _Points(Frozen):
    times: Annotated[tuple[Tenor, ...], Field(min_length=1, max_length=MAX_STEPS)]
    """Increasing years from now, or dates. Points that have expired are dropped, with a warning."""

    def _check(self, values: tuple[float, ...], pointer: str) -> Self:
        require_increasing(self.times, "/times")
        require_length(values, len(self.times), pointer, "time")
        if self.times[-1] <= 0:
            raise refuse(f"/times/{len(self.times) - 1}", "A curve must end after today. Add a later point.")
        return self

    @property
    def expired(self) -> int:
        """How many points lie before today. They keep their places, so that pointers are those of the request."""
        return bisect_left(self.times, 0.0)

    @cached_property
    def points(self) -> Matrix:
        """[time | value, point], where a value is a rate or a volatility.

        Point 0 is today, and its value plays no part.
        """
        later = slice(bisect_right(self.times, 0.0), None)
        return np.array([(0.0, *self.times[later]), (0.0, *self.values[later])])  # type: ignore[attr-defined]

    def _value_of(self, number: float, time: float) -> float:
        return number

    def with_point_moved(self, field: str, index: int, amount: float) -> Self:
        """Return the curve with one number of a `field` moved by an `amount`.

        The cached `points` are copied and not built anew, since sensitivities move each of thousands in turn.
        """
        numbers, points = list(getattr(self, field)), self.points.copy()
        numbers[index] += amount
        points[1, index - len(numbers)] = self._value_of(numbers[index], self.times[index])
        curve = self.with_fields(**{field: tuple(numbers)})
        curve.__dict__["points"] = points
        return curve


class _Curve(_Points):
    values: tuple[float, ...]

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        return self._check(self.values, "/values")


class ZeroRates(_Curve):
    """Zero rates, with flat forwards between the points and beyond."""

    values: tuple[Rate, ...]
    """The zero rate to each time: continuously compounded, a year, as a decimal."""


class DiscountFactors(_Points):
    """A curve as the value today of 1 paid at each time, with flat forwards between the points and beyond."""

    discount_factors: tuple[Positive, ...]
    """The discount factor to each time: 0.97, say, for one year at 3%."""

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        self._check(self.discount_factors, "/discount_factors")
        if self.times[today := self.expired] == 0 and self.discount_factors[today] != 1:
            raise refuse(f"/discount_factors/{today}", "Today's discount factor is 1. Correct it, or drop this point.")
        for index in (index for index, rate in enumerate(self.values) if abs(rate) > MAX_RATE):
            raise refuse(f"/discount_factors/{index}", "Implies a rate beyond ±10,000%. Check it, and its time.")
        return self

    @cached_property
    def values(self) -> tuple[float, ...]:
        """The zero rates."""
        return tuple(map(self._value_of, self.discount_factors, self.times))

    def _value_of(self, number: float, time: float) -> float:
        return -math.log(number) / time if time else 0.0


class ImpliedVolatilities(_Curve):
    """Implied volatilities, linear in total variance between the points and beyond."""

    values: tuple[Volatility, ...]
    """The implied volatility to each time: a year, as a decimal."""

    @property
    def falls(self) -> Indices:
        """The indices of the points that have less total variance than the point before."""
        return 1 + np.flatnonzero(np.diff(np.square(self.values) * np.maximum(self.times, 0.0)) < -1e-14)

    @model_validator(mode="after")
    def _check_forward_variance(self) -> Self:
        if self.falls.size:
            detail = "Total variance (volatility² × time) falls here, which is an arbitrage. Raise this volatility."
            raise refuse(f"/values/{self.falls[0]}", detail)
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
    """Return value(t)^power × t at each time: the integrated rate, or with power 2 the total variance."""
    if not isinstance(curve, _Points):
        return curve**power * times
    knots, at_knots = curve.points
    totals = at_knots**power * knots
    # A move of the market can make total variance fall, which no path could follow.
    return piecewise_linear(knots, np.maximum.accumulate(totals) if power == 2 else totals, times)


def piecewise_linear(knots: Vector, totals: Vector, times: Vector) -> Vector:
    """Interpolate the `totals` linearly at these times. The end pieces go on beyond the knots."""
    segment = np.clip(np.searchsorted(knots, times) - 1, 0, knots.size - 2)
    slopes = (totals[segment + 1] - totals[segment]) / (knots[segment + 1] - knots[segment])
    return np.asarray(totals[segment] + slopes * (times - knots[segment]))


def interpolation(points: Array, nodes: Vector) -> Array:
    """Return [..., node]: the weight of each node's value in `np.interp` at these points."""
    places = np.interp(points, nodes, np.arange(nodes.size))
    return np.asarray(np.maximum(1 - abs(places[..., None] - np.arange(nodes.size)), 0.0))


def knots(curve: Curve) -> tuple[float, ...]:
    """Return the times at which the curve's forward value changes."""
    return curve.times[curve.expired : -1] if isinstance(curve, _Points) else ()


def values(curve: Curve) -> tuple[float, ...]:
    return curve.values[curve.expired :] if isinstance(curve, _Points) else (curve,)


def _with_points(
    curve: ZeroRates | DiscountFactors | ImpliedVolatilities, points: Iterable[tuple[float, float]]
) -> Curve:
    times, numbers = zip(*points, strict=True)
    kind = ZeroRates if isinstance(curve, DiscountFactors) else type(curve)
    return kind.model_construct(times=times, values=numbers)


def shifted(curve: Curve, amount: float, floor: float = -np.inf) -> Curve:
    if not isinstance(curve, _Points):
        return max(curve + amount, floor)
    moved = (max(value + amount, floor) for value in curve.values)
    return _with_points(curve, zip(curve.times, moved, strict=True)) if amount else curve


def scaled(curve: Curve, factor: float) -> Curve:
    if not isinstance(curve, _Points):
        return factor * curve
    return _with_points(curve, zip(curve.times, (factor * value for value in curve.values), strict=True))


def rolled(curve: Curve, years: float) -> Curve:
    """Return the curve as it is so many years later, with each value held at its date.

    If all its dates have passed, the last value holds for ever.
    """
    if not isinstance(curve, _Points):
        return curve
    points = ((moved_back(time, years), value) for time, value in zip(curve.times, curve.values, strict=True))
    later = [point for point in points if point[0] >= NO_TIME]
    return _with_points(curve, later) if later else curve.values[-1]


def percentage_notice(name: str, size: float) -> Notice:
    return Notice(
        "percentage", f"A {name} of {size:g} is {100 * size:g}% a year. If you meant {size:g}%, send {size / 100:g}."
    )


def _looks_like_factors(curve: Curve) -> bool:
    rates = values(curve)
    return (
        isinstance(curve, ZeroRates)
        and rates[0] >= _LEAST_FIRST_FACTOR
        and 0 < min(rates) <= max(rates) <= _LARGEST_FACTOR
    )


def is_well_past(horizon: float, last: float) -> bool:
    return horizon - last > max(_FAR_SHARE * last, _FAR_YEARS)


def horizon_notices(curve: Curve, horizon: float, name: str) -> Iterator[Notice]:
    """Warn if the horizon lies past the curve's end, and the last forward is far from the last point's value.

    A short last period turns a small error in its points into a large one in all that follows.
    """
    if not isinstance(curve, _Points) or horizon <= (last := curve.times[-1]):
        return
    power, value = 2 if isinstance(curve, ImpliedVolatilities) else 1, curve.values[-1]
    forward = float(np.diff(integral(curve, np.array([last, last + 1]), power))[0])
    forward, most = (max(forward, 0.0) ** 0.5, _WILD_VOLATILITY * value) if power == 2 else (forward, _WILD_RATE)
    # A trade that runs only a little past the curve is warned of only if the forward is so much the wilder.
    share = 1.0 if is_well_past(horizon, last) else min(horizon - last, 1.0)
    if abs(forward - value) * share > most:
        finding = (
            f"The curve of the {name} ends at {last:g} years on {value:.2%}, with a last forward of {forward:.2%}."
        )
        yield Notice("wild_forward", f"{finding} That goes on to {horizon:g} years. Add a later point.")


def rate_notices(rates: Sequence[Curve]) -> Iterator[Notice]:
    if suspect := next(filter(_looks_like_factors, rates), None):
        first = values(suspect)[0]
        finding = (
            f"A curve's values look like discount factors, but are read as zero rates: {first:g} is {100 * first:g}%."
        )
        yield Notice("discount_factors", f"{finding} If they are factors, rename `values` to `discount_factors`.")
    sizes = [value for curve in rates if not _looks_like_factors(curve) for value in values(curve)]
    if abs(largest := max(sizes, key=abs, default=0.0)) >= _SUSPECT_RATE:
        yield percentage_notice("rate or yield", largest)


def spread_notices(spread: Curve, horizon: float) -> Iterator[Notice]:
    yield from horizon_notices(spread, horizon, "funding spread")
    if abs(largest := max(values(spread), key=abs)) >= _SUSPECT_SPREAD:
        yield percentage_notice("funding spread", largest)
