"""Greeks as weighted sums of revaluations on the same random numbers. Nothing here knows a contract."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.models.base import Shift
from pricing.models.inputs import Place

# Shares of an axis's scale. Over the first a path's payoff is a straight line, and over the second a parabola.
_SLOPE_STEP, _CURVATURE_STEP = 1e-6, 2e-3
# A blur this much wider has five times a bias of fourth order, so the change shows that bias with room to spare.
_WIDER_BLUR = 1.5
_CENTRAL, _ONE_SIDED = (0, -1, 1, -2, 2), (0, 1, 2, 3, 4)


@dataclass(frozen=True)
class Axis:
    """One input of the price."""

    scale: float
    """A first guess at the move over which the price's slope changes markedly."""
    typical_move: float
    """Over the contract's life. A Greek's error matters to a hedge by what it amounts to over this."""
    unit: float = 1.0
    """The input's change for a shift of 1."""
    room_below: float = math.inf
    room_above: float = math.inf
    """How far it can move before the price has a kink."""
    crossings: float = 0.0
    """The chance, per unit of the input, that it takes one of a path's jumps across a level."""


@dataclass(frozen=True)
class Axes:
    spots: tuple[Axis, ...]
    volatilities: tuple[Axis, ...]
    rate: Axis
    time: Axis
    bump: float
    """The step of a finite difference, as a share of the scale."""
    blur: float = 0.0
    """If the payoff's jumps are blurred: over what share of the deviation between its dates, to each side."""
    blur_order: int = 4
    """The least power of that width with which its bias shrinks."""
    jump: float = 0.0
    """About the most by which a bump can make one path's payoff jump."""
    arrivals: tuple[tuple[float, float], ...] = ()
    """For each source of the spot's jumps: how many come in a year, and what one can do to a payoff."""
    seeks_kinks: bool = False
    """Whether there is no noise, so that a slope can be checked against that on one side alone."""
    inputs: Mapping[str, tuple[Place, Axis]] = field(default_factory=dict)
    """Those of the sensitivities, by their pointers."""

    def of_greek(self, name: str) -> tuple[Axis, ...]:
        return {"delta": self.spots, "vega": self.volatilities, "rho": (self.rate,), "theta": (self.time,)}[name]

    def component_of(self, pointer: str, method: str) -> "Component":
        axis = self.inputs[pointer][1]
        return Component(pointer, (), method, 1 / (axis.typical_move * axis.unit), {})


@dataclass(frozen=True)
class Point:
    shift: Shift
    reweighted: bool = False
    """Whether the paths stay put and only their likelihood changes."""
    blur: float = 0.0


BASE = Point(Shift())
Weights = dict[Point, float]


@dataclass(frozen=True)
class Component:
    """One number of a Greek, or a sensitivity."""

    name: str
    """The Greek's, or the input's pointer."""
    index: tuple[int, ...]
    method: str
    per_price: float
    """Its size if a typical move changed the price by 1."""
    weights: Weights
    rougher: tuple[Weights, ...] = ()
    """Differences of lower order. How far they stray from `weights` bounds its truncation error."""


@lru_cache(maxsize=32)
def _coefficients(offsets: tuple[int, ...], order: int) -> tuple[float, ...]:
    powers = np.vander(np.array(offsets, float), increasing=True).T
    return tuple(np.linalg.solve(powers, math.factorial(order) * np.eye(len(offsets))[order]).round(12).tolist())


def along(name: str, moved: Mapping[int, float], assets: int, size: float) -> Shift:
    """For a Greek. `moved` has each asset's share of the move."""
    moves = tuple(size * moved[asset] if asset in moved else 0.0 for asset in range(assets))
    shifts = {"vega": Shift(volatility=moves), "rho": Shift(rate=size), "theta": Shift(elapsed=size)}
    return shifts.get(name, Shift(spot=moves))


def _mixture(*terms: tuple[float, Weights]) -> Weights:
    total: Weights = {}
    for factor, weights in terms:
        for point, weight in weights.items():
            total[point] = total.get(point, 0.0) + factor * weight
    return total


@dataclass(frozen=True)
class Stencils:
    """The columns that a run adds for its Greeks: one a component, then one for each truncation."""

    methods: Mapping[str, str]
    axes: Axes
    narrowing: Mapping[str, float] = field(default_factory=dict)
    """By how much a Greek's steps have been shrunk."""

    def _difference(
        self, name: str, axis: Axis, order: int, shift_by: Callable[[float], Shift]
    ) -> tuple[Weights, tuple[Weights, ...]]:
        """Central where there is room; else one-sided, away from the nearer edge."""
        method, narrowing = self.methods[name], self.narrowing.get(name, 1.0)
        share = self.axes.bump if method == "bump" else _CURVATURE_STEP if order == 2 else _SLOPE_STEP
        step, offsets = share * axis.scale / narrowing, _CENTRAL
        if min(axis.room_below, axis.room_above) <= max(_CENTRAL) * step:
            room, offsets = max(axis.room_below, axis.room_above), _ONE_SIDED
            step = math.copysign(max(min(step / 2, room / len(offsets)), 1e-12), 1 if room == axis.room_above else -1)

        def weights(used: tuple[int, ...], blur: float = self.axes.blur / narrowing) -> Weights:
            reweighted = method == "likelihood_ratio"
            points = (Point(shift_by(k * step), reweighted, blur) if k else Point(Shift(), blur=blur) for k in used)
            coefficients = zip(points, _coefficients(used, order), strict=True)
            return {point: c / (step * axis.unit) ** order for point, c in coefficients if c}

        if method != "bump" and order == 1:
            return weights((0, 1)), ()
        fine, rougher = weights(offsets), [weights(offsets[:3])]
        if offsets is _ONE_SIDED:  # its errors are large enough for one of them to cancel by chance
            rougher.append(weights(offsets[:4]))
        elif self.axes.seeks_kinks and order == 1:
            rougher.append(weights(_ONE_SIDED[:3]))
        if self.axes.blur:
            wider = weights(offsets[:3], _WIDER_BLUR * self.axes.blur / narrowing)
            doubt = max(1 / (_WIDER_BLUR**self.axes.blur_order - 1), 1.0)
            rougher.insert(0, _mixture((1.0, fine), (doubt, wider), (-doubt, rougher[0])))
        return fine, tuple(rougher)

    def _slopes(self, name: str) -> Iterator[Component]:
        for asset, axis in enumerate(self.axes.of_greek(name)):
            index = () if name in ("rho", "theta") else (asset,)
            difference = self._difference(name, axis, 1, partial(along, name, {asset: 1.0}, len(self.axes.spots)))
            yield Component(name, index, self.methods[name], 1 / (axis.typical_move * axis.unit), *difference)

    def _gammas(self) -> Iterator[Component]:
        spots, method = self.axes.spots, self.methods["gamma"]

        def curvature(moved: Mapping[int, float]) -> tuple[Weights, tuple[Weights, ...]]:
            """In relative moves of these spots together."""
            axis = replace(max((spots[asset] for asset in moved), key=lambda a: a.scale), unit=1.0)
            return self._difference("gamma", axis, 2, partial(along, "gamma", moved, len(spots)))

        for i, j in combinations_with_replacement(range(len(spots)), 2):
            units = spots[i].unit * spots[j].unit
            per_price = 2 / (spots[i].typical_move * spots[j].typical_move * units)
            if method == "mixed":
                yield Component("gamma", (i, j), method, per_price, {})
                continue
            # Each spot moves as far in the pair as alone, so that the paths which cross a kink in one do in the other.
            a, b = (spots[asset].scale / max(spots[i].scale, spots[j].scale) for asset in (i, j))
            crossed = [(0.5 / (a * b), {i: a, j: b}), (-0.5 * a / b, {i: 1.0}), (-0.5 * b / a, {j: 1.0})]
            terms = [(1.0, {i: 1.0})] if i == j else crossed
            pairs = [(factor / units, curvature(moved)) for factor, moved in terms]
            fine = _mixture(*((factor, weights) for factor, (weights, _) in pairs))
            checks = range(min(len(rougher) for _, (_, rougher) in pairs))
            rough = tuple(_mixture(*((factor, rougher[k]) for factor, (_, rougher) in pairs)) for k in checks)
            yield Component("gamma", (i, j), method, per_price, fine, rough)

    def _sensitivity(self, pointer: str) -> Component:
        place, axis = self.axes.inputs[pointer]
        weights, rougher = self._difference(pointer, axis, 1, lambda size: Shift(place=place, amount=size * axis.unit))
        return replace(self.axes.component_of(pointer, self.methods[pointer]), weights=weights, rougher=rougher)

    def _parts_of(self, name: str) -> Iterable[Component]:
        if name in self.axes.inputs:
            return [self._sensitivity(name)]
        return self._gammas() if name == "gamma" else self._slopes(name)

    @cached_property
    def parts(self) -> list[Component]:
        return [part for name in self.methods for part in self._parts_of(name)]

    @cached_property
    def truncation_columns(self) -> list[range]:
        """For each component."""
        ends = accumulate((len(part.rougher) for part in self.parts), initial=len(self.parts))
        return [range(*pair) for pair in pairwise(ends)]

    @cached_property
    def _rows(self) -> list[Weights]:
        truncations = [_mixture((1.0, part.weights), (-1.0, rough)) for part in self.parts for rough in part.rougher]
        return [part.weights for part in self.parts] + truncations

    @cached_property
    def points(self) -> tuple[Point, ...]:
        """Those with the same shift, which share their paths, come together."""
        by_shift: dict[Shift, dict[Point, None]] = {}
        for point in (point for weights in self._rows for point in weights if point != BASE):
            by_shift.setdefault(point.shift, {})[point] = None
        return tuple(point for points in by_shift.values() for point in points)

    @cached_property
    def shifts(self) -> list[Shift]:
        return list(dict.fromkeys(point.shift for point in self.points))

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
