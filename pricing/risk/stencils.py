"""Greeks as weighted sums of revaluations on the same random numbers. Nothing here knows a contract."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import SampleMean
from pricing.models.base import Shift
from pricing.request import GreekName
from pricing.result import Greek

# As shares of the distance over which the price bends.
_TINY = 1e-6
_SMALL = 2e-3
NEAR_ZERO = 0.02
"""A Greek below this share of its natural size is held to the tolerance of one that large."""


@dataclass(frozen=True)
class Axis:
    """One input of the price."""

    bend: float
    """The move over which the price's slope changes markedly."""
    unit: float = 1.0
    """The input's change for a shift of 1."""
    room_below: float = math.inf
    room_above: float = math.inf
    """How far it can move before the price has a kink."""


@dataclass(frozen=True)
class Axes:
    spots: tuple[Axis, ...]
    volatilities: tuple[Axis, ...]
    rate: Axis
    time: Axis
    bump: float
    """The step of a finite difference, as a share of `bend`."""


@dataclass(frozen=True)
class Point:
    shift: Shift
    reweighted: bool = False
    """Whether the paths stay put and only their likelihood changes."""


BASE = Point(Shift())
Weights = dict[Point, float]


@dataclass(frozen=True)
class Component:
    """One number of a Greek."""

    name: GreekName
    index: tuple[int, ...]
    method: str
    per_price: float
    """Its natural size, for a price of 1."""
    weights: Weights
    rougher: Weights | None = None
    """A difference of lower order. How far it strays from `weights` tells how large the truncation is."""


@lru_cache(maxsize=32)
def _coefficients(offsets: tuple[int, ...], order: int) -> tuple[float, ...]:
    powers = np.vander(np.array(offsets, float), increasing=True).T
    return tuple(np.linalg.solve(powers, math.factorial(order) * np.eye(len(offsets))[order]).round(12).tolist())


def _difference(
    axis: Axis, order: int, method: str, bump: float, shift_by: Callable[[float], Shift]
) -> tuple[Weights, Weights | None]:
    """Central where there is room; else one-sided, away from the nearer edge."""
    central: tuple[int, ...]
    sided: tuple[int, ...]
    if method == "bump":
        share, central, sided = bump, (0, -1, 1, -2, 2), (0, 1, 2, 3, 4)
    elif order == 2:
        share, central, sided = _SMALL, (0, -1, 1), (0, 1, 2, 3)
    else:
        share, central, sided = _TINY, (0, 1), (0, 1)
    step = share * axis.bend
    offsets: tuple[int, ...] = central
    if min(axis.room_below, axis.room_above) <= max(central) * step:
        room, offsets = max(axis.room_below, axis.room_above), sided
        step = math.copysign(max(min(step / 2, room / 5), 1e-12), 1 if room == axis.room_above else -1)

    def weights(used: tuple[int, ...]) -> Weights:
        points = (Point(shift_by(k * step), method == "likelihood_ratio") if k else BASE for k in used)
        return {
            p: c / (step * axis.unit) ** order for p, c in zip(points, _coefficients(used, order), strict=True) if c
        }

    return weights(offsets), weights(offsets[: 3 + (order == 2 and offsets is sided)]) if method == "bump" else None


def _mixture(*terms: tuple[float, Weights | None]) -> Weights | None:
    total: Weights = {}
    for factor, weights in terms:
        if weights is None:
            return None
        for point, weight in weights.items():
            total[point] = total.get(point, 0.0) + factor * weight
    return total


def components(name: GreekName, method: str, axes: Axes) -> Iterator[Component]:
    assets = range(len(axes.spots))

    def along(*moved: int) -> Callable[[float], tuple[float, ...]]:
        return lambda size: tuple(size * (asset in moved) for asset in assets)

    def first_order(index: tuple[int, ...], axis: Axis, shift_by: Callable[[float], Shift]) -> Component:
        return Component(
            name, index, method, 1 / (axis.bend * axis.unit), *_difference(axis, 1, method, axes.bump, shift_by)
        )

    def curvature(*moved: int) -> tuple[Weights, Weights | None]:
        """In relative moves of these spots together."""
        axis = replace(min((axes.spots[asset] for asset in moved), key=lambda a: a.bend), unit=1.0)
        return _difference(axis, 2, method, axes.bump, lambda size: Shift(spot=along(*moved)(size)))

    if name == "rho":
        yield first_order((), axes.rate, lambda size: Shift(rate=size))
    elif name == "theta":
        yield first_order((), axes.time, lambda size: Shift(elapsed=size))
    elif name == "delta":
        for i in assets:
            yield first_order((i,), axes.spots[i], lambda size, i=i: Shift(spot=along(i)(size)))  # type: ignore[misc]
    elif name == "vega":
        for i in assets:
            yield first_order((i,), axes.volatilities[i], lambda size, i=i: Shift(volatility=along(i)(size)))  # type: ignore[misc]
    else:
        for i, j in combinations_with_replacement(assets, 2):
            first, second = axes.spots[i], axes.spots[j]
            per_price, units = 1 / (first.bend * first.unit * second.bend * second.unit), first.unit * second.unit
            if method == "mixed":
                yield Component(name, (i, j), method, per_price, {})
                continue
            parts = (
                [(1.0, curvature(i))]
                if i == j
                else [(0.5, curvature(i, j)), (-0.5, curvature(i)), (-0.5, curvature(j))]
            )
            fine, rough = (_mixture(*((factor / units, pair[k]) for factor, pair in parts)) for k in (0, 1))
            yield Component(name, (i, j), method, per_price, fine or {}, rough)


@dataclass(frozen=True)
class Stencils:
    """The columns that a run adds for its Greeks: one a component, then one for each truncation."""

    parts: tuple[Component, ...]
    assets: int
    tolerance: float | None

    @cached_property
    def _rows(self) -> list[Weights]:
        truncations = [_mixture((1.0, part.weights), (-1.0, part.rougher)) for part in self.parts]
        return [part.weights for part in self.parts] + [weights for weights in truncations if weights is not None]

    @cached_property
    def points(self) -> tuple[Point, ...]:
        return tuple(dict.fromkeys(point for weights in self._rows for point in weights if point != BASE))

    @property
    def columns(self) -> int:
        return len(self._rows)

    @cached_property
    def _matrix(self) -> Matrix:
        place, matrix = {point: k for k, point in enumerate(self.points)}, np.zeros((self.columns, len(self.points)))
        for row, weights in enumerate(self._rows):
            for point in weights.keys() - {BASE}:
                matrix[row, place[point]] = weights[point]
        return matrix

    def samples(self, base: Vector, value_at: Callable[[Point], Vector]) -> Matrix:
        """Each row's weights add up to 0, so the base can be taken off first, which keeps the digits."""
        return np.asarray(self._matrix @ np.array([value_at(point) - base for point in self.points]))

    def readings(
        self, read: Callable[[int], SampleMean], price: float, slack: Sequence[float] = ()
    ) -> list[SampleMean]:
        """One a component, with its error widened by the truncation and by any `slack` of its own."""
        found, truncation = [], len(self.parts)
        for column, part in enumerate(self.parts):
            reading, natural = read(column), abs(price) * part.per_price
            bias = 2e-6 * max(natural, abs(reading.mean)) * (reading.mean != 0)
            if part.rougher is not None:
                # Successive orders of a difference shrink about geometrically.
                strayed, truncation = abs(read(truncation).mean), truncation + 1
                bias += strayed * min(max(strayed / (max(natural, abs(reading.mean)) + 1e-300), 0.1), 1.0)
            error = math.hypot(reading.standard_error * reading.stretch, bias, slack[column] if slack else 0.0)
            found.append(replace(reading, standard_error=error, half_width=reading.standard_error))
        return found

    def shortfall_of(self, column: int, reading: SampleMean, price: float) -> float:
        """How many times too large a Greek's noise still is."""
        size = max(abs(reading.mean), NEAR_ZERO * abs(price) * self.parts[column].per_price)
        return reading.half_width / (self.tolerance * size + 1e-300) if self.tolerance else 0.0

    def shortfall(self, readings: Sequence[SampleMean], price: float) -> float:
        return max(self.shortfall_of(column, reading, price) for column, reading in enumerate(readings))

    def report(self, readings: Sequence[SampleMean], names: Sequence[GreekName]) -> dict[str, Greek]:
        greeks = {}
        for name in names:
            own = [(part, r) for part, r in zip(self.parts, readings, strict=True) if part.name == name]
            values = np.zeros((2, *(self.assets for _ in own[0][0].index)))
            for part, reading in own:
                for index in (part.index, part.index[::-1]):
                    values[(0, *index)], values[(1, *index)] = reading.mean + 0.0, reading.standard_error
            estimate, error = (values.ravel() if self.assets == 1 else values).tolist()
            greeks[str(name)] = Greek(estimate=estimate, standard_error=error, method=own[0][0].method)
        return greeks
