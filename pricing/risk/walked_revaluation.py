"""The stencils' columns from walks. Each point is one more run of the program, on the assets as it has moved them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.contracts.script.merging import merged
from pricing.contracts.script.program import Program
from pricing.models.base import Model
from pricing.models.shift import Shift
from pricing.models.simulator import Simulator
from pricing.models.versions import Version, Versions, scales_with_spot
from pricing.risk.greeks import widths_of_blurs
from pricing.risk.stencils import BASE, Point, Stencils
from pricing.simulation.walker import Walker, can_drop_paths
from pricing.valuation.fitting import holding
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem


def _moves_assets_alone(shift: Shift) -> bool:
    """If so, the discounts, the grid and the correlations are today's."""
    return not (shift.rate or shift.elapsed or shift.roll or shift.place[:1] in (("rate",), ("correlation",)))


@dataclass(frozen=True)
class WalkedRevaluation:
    """The points that move assets alone share today's walker. Each other shift has a walker of its own."""

    problem: Problem
    stencils: Stencils

    @cached_property
    def _points(self) -> dict[Shift, dict[float, list[Point]]]:
        """By their walker's shift, and then by their blur."""
        found = {Shift(): {0.0: [BASE]}}
        for point in self.stencils.points:
            by_blur = found.setdefault(Shift() if _moves_assets_alone(point.shift) else point.shift, {})
            by_blur.setdefault(point.blur, []).append(point)
        return found

    @cached_property
    def _columns(self) -> dict[tuple[int, Shift], int]:
        """The place of each moved asset in today's walker, by its place in the market and its move."""
        assets, points = range(self.problem.assets), chain(*self._points[Shift()].values())
        moves = {(place, move): None for point in points for place in assets if (move := point.shift.on_asset(place))}
        return {move: len(assets) + column for column, move in enumerate(moves)}

    @property
    def walker_count(self) -> int:
        return len(self._points)

    @property
    def asset_count(self) -> int:
        """In today's walker."""
        return self.problem.assets + len(self._columns)

    @cached_property
    def stepped_markets(self) -> float:
        """The steps that a path takes, as a multiple of the price's."""
        assets, horizon = self.problem.model.asset_models, self.problem.horizon
        is_scalable = [scales_with_spot(asset, horizon) for asset in assets]
        stepped = sum(not (is_scalable[place] and move.moves_only_spots) for place, move in self._columns)
        return self.walker_count + stepped / len(assets)

    def _moved(self, model: Model, shift: Shift) -> Model:
        return holding(model.shifted(shift), self.stencils.fits) if shift else model

    @cached_property
    def _versions(self) -> list[Version]:
        assets = self.problem.model.asset_models
        return [Version(place, self._moved(assets[place], move).asset_models[0]) for place, move in self._columns]

    def _walker(self, plan: Plan, shift: Shift, ends: Indices, least_widths: Vector | None) -> Walker:
        problem, model = self.problem, self._moved(self.problem.model, shift)
        rolled, simulator = problem.rolled(shift.roll, model), Simulator(model, plan.grid.under(shift), problem.scheme)
        [program], by_blur = rolled.walked_programs, widths_of_blurs(rolled, self._points[shift].keys())
        market = Versions(simulator, self._versions, problem.scheme) if self._columns and not shift else simulator
        programs, widths = list[Program](), list[Vector | None]()
        for blur, points in self._points[shift].items():
            by_call = by_blur.get(blur, least_widths)
            if points[1:] or market is not simulator:
                programs.append(merged(program, [self._places(point.shift) for point in points], market.spots))
                calls = programs[-1].markets.origins if programs[-1].markets else slice(None)
            else:
                programs.append(program)
                calls = slice(None)
            widths.append(None if by_call is None else by_call[calls])
        return Walker(market, programs, ends, widths=widths, drops_paths=can_drop_paths(problem.walked_programs))

    def _places(self, shift: Shift) -> list[int]:
        return [self._columns.get((place, shift.on_asset(place)), place) for place in range(self.problem.assets)]

    def walkers(self, plan: Plan, ends: Indices, widths: Vector | None) -> list[Walker]:
        """On the plan's grid. Points that have no blur of their own take the `widths`, unless dates are to pass."""
        rolls = any(shift.roll for shift in self._points)
        return [self._walker(plan, shift, ends, None if rolls else widths) for shift in self._points]

    @cached_property
    def _rows(self) -> dict[Point, int]:
        points = (point for by_blur in self._points.values() for point in chain(*by_blur.values()))
        return {point: row for row, point in enumerate(points)}

    def samples(self, totals: Sequence[Matrix]) -> Matrix:
        """The price and then the stencils' columns, from the totals of the `walkers`."""
        values = np.vstack(totals)
        return np.vstack([values[:1], self.stencils.samples(values[0], lambda point: values[self._rows[point]])])
