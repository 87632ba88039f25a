"""Greeks as weighted sums of revaluations on the same random numbers. Nothing here knows a contract."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Literal

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.run import Run
from pricing.market.dates import DAYS_A_YEAR
from pricing.market.fits import Fits
from pricing.models.inputs import Place
from pricing.models.shift import Shift
from pricing.request import GreekMoves
from pricing.valuation.fitting import refits
from pricing.valuation.problem import Problem

# Steps as shares of an axis's scale. Over the first a path's payoff is a straight line, and over the second a parabola.
_SLOPE_STEP, _CURVATURE_STEP = 1e-6, 2e-3
# A blur this much wider has five times a bias of fourth order, so the change shows that bias with room to spare.
_WIDER_BLUR = 1.5
# A widened step takes at most this share of the axis's room to move, so that two steps fit.
_SHARE_OF_ROOM = 0.4
# From this share of an axis's scale on, blurring a worst-of note's conditions cuts less noise than it adds work.
_WIDEST_BLURRED_STEP = 0.45
_CENTRAL, _ONE_SIDED = (0, -1, 1, -2, 2), (0, 1, 2, 3, 4)


@dataclass(frozen=True)
class Axis:
    """One input of the price."""

    scale: float
    """A first guess at the move over which the price's slope changes markedly."""
    typical_move: float
    """The input's usual move over the contract's life.

    A Greek's error matters to a hedge by what it comes to over this.
    """
    unit: float = 1.0
    """The input's change for a shift of 1."""
    room_below: float = math.inf
    room_above: float = math.inf
    """How far the input can fall, and rise, before the price has a kink."""
    crossings: float = 0.0
    """The chance, per unit of the input, that a move takes one of a path's jumps across a level."""
    longest_step: float = math.inf
    is_smooth: bool = False
    """Whether a move of the input is known to carry no path across a discontinuity of the payoff."""


@dataclass(frozen=True)
class Axes:
    spots: tuple[Axis, ...]
    volatilities: tuple[Axis, ...]
    rate: Axis
    time: Axis
    bump: float
    """The step of a finite difference, as a share of the scale."""
    widening: float = 1.0
    """How many times wider a Greek's steps start, because its noise would outweigh their truncation."""
    blur: float = 0.0
    """The share of the deviation between dates over which a discontinuity is blurred to each side, or 0."""
    blurred_scale: float = 0.0
    """The deviation of a log-spot between the dates that pay or stop. It may be far above that of the first date."""
    blur_order: int = 4
    """The least power of the blur's width with which the blur's bias shrinks."""
    jump: float = 0.0
    """About the most by which a bump can make one path's payoff jump."""
    arrivals: tuple[tuple[float, float], ...] = ()
    """For each source of the spot's jumps: how many come in a year, and what one can do to a payoff."""
    seeks_kinks: bool = False
    """Whether there is no noise, so that a slope can be checked against that on one side alone."""
    inputs: Mapping[str, tuple[Place, Axis]] = field(default_factory=dict)
    """The place and the axis of each input of the sensitivities, by its pointer."""
    moves: GreekMoves = GreekMoves()  # noqa: RUF009
    unread: frozenset[int] = frozenset()
    """The assets that play no part in the payoff."""

    def along(self, name: str, moved: Mapping[int, float], size: float) -> Shift:
        """The shift of this size in a Greek's input. `moved` has each asset's share of the move."""
        moves = tuple(size * moved.get(asset, 0.0) + 0.0 for asset in range(len(self.spots)))
        shifts = {"vega": Shift(volatility=moves), "rho": Shift(rate=size), "theta": Shift(elapsed=size)}
        return shifts.get(name, Shift(spot=moves, sticky=self.moves.sticky))

    def of_input(self, place: Place, amount: float) -> Shift:
        return Shift(place=place, amount=amount, sticky=self.moves.sticky)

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
    """The Greek's name, or the input's pointer."""
    index: tuple[int, ...]
    method: str
    per_price: float
    """The component's size if a typical move changed the price by 1."""
    weights: Weights
    rougher: tuple[Weights, ...] = ()
    """Differences of lower order. How far they stray from `weights` bounds the truncation error."""


@lru_cache(maxsize=32)
def _coefficients(offsets: tuple[int, ...], order: int) -> tuple[float, ...]:
    """The weights of the finite difference on these offsets for the derivative of this order, with a step of 1."""
    powers = np.vander(np.array(offsets, float), increasing=True).T
    return tuple(np.linalg.solve(powers, math.factorial(order) * np.eye(len(offsets))[order]).round(12).tolist())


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
    fits: Fits = field(default_factory=dict)
    """The fits that the points' markets need. A worker makes any that are not here."""
    share: Literal["whole", "inner", "rest"] = "whole"
    """Which share of each difference is taken.

    The `inner` is the three-point one, and the `rest` has all the checks.
    """

    @property
    def only_bumps(self) -> bool:
        return set(self.methods.values()) == {"bump"}

    @property
    def can_be_split(self) -> bool:
        """Whether there can be an `inner` share and a `rest`.

        That takes five central points, which theta mostly lacks.
        """
        is_central = self.only_bumps and "theta" not in self.methods
        return is_central and not any(map(self.axes.moves.bump_of, self.methods))

    def with_fits(self, problem: Problem, run: Run) -> "Stencils":
        horizon = problem.contract.last_expiry
        return replace(self, fits=refits(problem.model, self.shifts, horizon, run, self.fits))

    def _offsets(self, name: str, axis: Axis, order: int) -> tuple[float, tuple[int, ...]]:
        """A step and its multiples. They are central where there is room, and else go away from the nearer edge."""
        if given := self.axes.moves.bump_of(name):
            return given, _CENTRAL[:3]
        is_bump, narrowing = self.methods[name] == "bump", self.narrowing.get(name, 1.0)
        step = (self.axes.bump if is_bump else _CURVATURE_STEP if order == 2 else _SLOPE_STEP) * axis.scale
        room = min(axis.room_below, axis.room_above)
        widest = min(self.axes.widening * step, axis.longest_step) if is_bump and name not in self.axes.inputs else step
        step = max(step, min(widest, _SHARE_OF_ROOM * room))
        if room > max(_CENTRAL) * step / narrowing:
            return step / narrowing, _CENTRAL
        # Time may run back as far as it likes, however soon the next date comes.
        step = (max(step, widest) if name == "theta" else step) / narrowing
        room = max(axis.room_below, axis.room_above)
        step = max(min(step / 2, room / len(_ONE_SIDED)), 1e-12)
        return step if room == axis.room_above else -step, _ONE_SIDED

    def _blur(self, name: str, axis: Axis, step: float) -> float:
        """The blur for a step of this size. A wide step smooths by itself, and a blur would only double its cost."""
        scale = max(axis.scale, self.axes.blurred_scale) if name in ("delta", "gamma") else axis.scale
        is_wide = name != "theta" and abs(step) > _WIDEST_BLURRED_STEP * scale
        return 0.0 if is_wide else self.axes.blur / self.narrowing.get(name, 1.0)

    def _difference(
        self, name: str, axis: Axis, order: int, shift_by: Callable[[float], Shift]
    ) -> tuple[Weights, tuple[Weights, ...]]:
        """The weights of a finite difference, and those of the rougher differences that it is checked against."""
        method, moves, unit = self.methods[name], self.axes.moves, axis.unit
        step, offsets = self._offsets(name, axis, order)
        if name == "theta" and moves.bumps.days:
            step, offsets = moves.bumps.days / DAYS_A_YEAR, (0, 1)
            shift_by = lambda _: Shift(roll=moves.years)  # noqa: E731
        usual_blur = self._blur(name, axis, step)

        def weights(used: tuple[int, ...], blur: float = usual_blur) -> Weights:
            reweighted = method == "likelihood_ratio"
            points = (Point(shift_by(k * step), reweighted, blur) if k else Point(Shift(), blur=blur) for k in used)
            coefficients = zip(points, _coefficients(used, order), strict=True)
            return _mixture(*((c / (step * unit) ** order, {point: 1.0}) for point, c in coefficients if c))

        if method != "bump" and order == 1:
            return weights((0, 1)), ()
        fine, rougher = weights(offsets), [weights(offsets[:3])] if offsets[3:] else []
        if offsets is _ONE_SIDED:  # a one-sided check's errors are large enough for one to cancel by chance
            rougher.append(weights(offsets[:4]))
        elif self.axes.seeks_kinks and order == 1 and rougher:
            rougher.append(weights(_ONE_SIDED[:3]))
        elif self.axes.widening > 1 and order == 1 and rougher:
            # Over a wide step the first check can be 0 by chance, so the next order is checked too.
            rougher.append(weights(offsets[:4]))
        if usual_blur:
            wider, doubt = weights(offsets[:3], _WIDER_BLUR * usual_blur), 1 / (_WIDER_BLUR**self.axes.blur_order - 1)
            change = _mixture((1.0, wider), (-1.0, weights(offsets[:3])))
            rougher.insert(0, _mixture((1.0, fine), (max(doubt, 1.0), change)))
        if self.share == "inner":
            return weights(offsets[:3]), ()
        if self.share == "rest":
            fine, *rougher = (_mixture((1.0, whole), (-1.0, weights(offsets[:3]))) for whole in (fine, *rougher))
        return fine, tuple(rougher)

    def _slopes(self, name: str) -> Iterator[Component]:
        for asset, axis in enumerate(self.axes.of_greek(name)):
            index = () if name in ("rho", "theta") else (asset,)
            difference = self._difference(name, axis, 1, partial(self.axes.along, name, {asset: 1.0}))
            yield Component(name, index, self.methods[name], 1 / (axis.typical_move * axis.unit), *difference)

    def _gammas(self) -> Iterator[Component]:
        spots, method = self.axes.spots, self.methods["gamma"]

        def curvature(moved: Mapping[int, float]) -> tuple[Weights, tuple[Weights, ...]]:
            """The second difference in a relative move of these spots together."""
            axis = replace(max((spots[asset] for asset in moved), key=lambda a: a.scale), unit=1.0)
            return self._difference("gamma", axis, 2, partial(self.axes.along, "gamma", moved))

        for i, j in combinations_with_replacement(range(len(spots)), 2):
            units = spots[i].unit * spots[j].unit
            per_price = 2 / (spots[i].typical_move * spots[j].typical_move * units)
            if method == "mixed":
                yield Component("gamma", (i, j), method, per_price, {})
                continue
            a, b = (1.0, 1.0) if self.axes.moves.bumps.spot else (spots[k].scale for k in (i, j))
            a, b = a / max(a, b), b / max(a, b)
            # Each spot moves as far in the pair as alone, so that the paths which cross a kink in one do in the other.
            crossed = [(0.5 / (a * b), {i: a, j: b}), (-0.5 * a / b, {i: 1.0}), (-0.5 * b / a, {j: 1.0})]
            if self.axes.moves.bumps.spot or self.axes.jump:
                # The four corners take more revaluations, but a path that jumps in one spot alone cancels among them.
                crossed = [(0.25 / (a * b), {i: a, j: b}), (-0.25 / (a * b), {i: a, j: -b})]
            terms = [(1.0, {i: 1.0})] if i == j else crossed
            pairs = [(factor / units, curvature(moved)) for factor, moved in terms]
            fine = _mixture(*((factor, weights) for factor, (weights, _) in pairs))
            checks = range(min(len(rougher) for _, (_, rougher) in pairs))
            rough = tuple(_mixture(*((factor, rougher[k]) for factor, (_, rougher) in pairs)) for k in checks)
            yield Component("gamma", (i, j), method, per_price, fine, rough)

    def _sensitivity(self, pointer: str) -> Component:
        place, axis = self.axes.inputs[pointer]
        weights, rougher = self._difference(pointer, axis, 1, lambda size: self.axes.of_input(place, size * axis.unit))
        return replace(self.axes.component_of(pointer, self.methods[pointer]), weights=weights, rougher=rougher)

    def _parts_of(self, name: str) -> Iterable[Component]:
        if name in self.axes.inputs:
            return [self._sensitivity(name)]
        parts = self._gammas() if name == "gamma" else self._slopes(name)
        # Without weights a figure is exactly 0, and takes no revaluations.
        return (
            replace(part, per_price=0.0, weights={}, rougher=())
            if part.method != "mixed" and self.axes.unread.intersection(part.index)
            else part
            for part in parts
        )

    @cached_property
    def parts(self) -> list[Component]:
        return [part for name in self.methods for part in self._parts_of(name)]

    @cached_property
    def truncation_columns(self) -> list[range]:
        """For each component, the columns that measure its truncation error."""
        ends = accumulate((len(part.rougher) for part in self.parts), initial=len(self.parts))
        return [range(*pair) for pair in pairwise(ends)]

    @cached_property
    def _rows(self) -> list[Weights]:
        truncations = [_mixture((1.0, part.weights), (-1.0, rough)) for part in self.parts for rough in part.rougher]
        return [part.weights for part in self.parts] + truncations

    @cached_property
    def points(self) -> tuple[Point, ...]:
        """The points to revalue at. Those with the same shift, which share their paths, come together."""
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
        """[column, path]: the weighted sums of the values at the points.

        Each column's weights add up to 0, so the base can be taken off first, which keeps the digits.
        """
        return np.asarray(self._matrix @ np.array([value_at(point) - base for point in self.points]))
