"""The stencils' columns from walks. Each point is one more run of the programs, on the assets as it has moved them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.contracts.script.merging import joined, merged
from pricing.contracts.script.program import Program
from pricing.models.base import Model
from pricing.models.inputs import MATRICES
from pricing.models.shift import Shift
from pricing.models.versions import Version, Versions, scales_with_spot
from pricing.risk.greeks import widths_of_blurs
from pricing.risk.stencils import BASE, Point, Stencils
from pricing.simulation.walker import Walker, can_drop_paths
from pricing.valuation.fitting import holding
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem


class _Pass(NamedTuple):
    """What the points have in common that one merged program serves."""

    blur: float
    contract_shift: Shift
    """The move of one of the contract's terms, if any."""


@dataclass(frozen=True)
class WalkedRevaluation:
    """Points that move only assets or the contract's terms share today's walker. Any other shift has a walker apart."""

    problem: Problem
    stencils: Stencils

    def _shares_todays_walker(self, shift: Shift) -> bool:
        """Whether the shift keeps today's discounts, grid and correlations, and any curves that a script reads."""
        if self.problem.model.moves_an_exchange_rate(shift):
            return False
        if self.problem.contract.reads_curves:
            return shift.moves_only_spots or shift.moves_contract
        moves_the_market = shift.place and shift.place[0] in ("rate", "rate_model", *MATRICES)
        return not (shift.rate or shift.elapsed or shift.roll or moves_the_market)

    @cached_property
    def _points(self) -> dict[Shift, dict[_Pass, list[Point]]]:
        """The stencils' points, by their walker's shift and then by their pass."""
        by_walker = {Shift(): {_Pass(0.0, Shift()): [BASE]}}
        for point in self.stencils.points:
            by_pass = by_walker.setdefault(Shift() if self._shares_todays_walker(point.shift) else point.shift, {})
            contract_shift = point.shift if point.shift.moves_contract else Shift()
            by_pass.setdefault(_Pass(point.blur, contract_shift), []).append(point)
        return by_walker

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
        """How many assets today's walker has, counting the moved versions."""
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

    @cached_property
    def _markets(self) -> list[list[tuple[list[tuple[int, ...]], list[int]]]]:
        """[pass of a walker, program]: the program's distinct markets, and each point's number among them."""

        def distinct(program: Program, points: Sequence[Point]) -> tuple[list[tuple[int, ...]], list[int]]:
            places = np.array([self._places(point.shift) for point in points])
            _, firsts, numbers = np.unique(places[:, program.assets_read], True, True, axis=0)
            return list(map(tuple, places[firsts].tolist())), numbers.ravel().tolist()

        by_pass = (points for of_walker in self._points.values() for points in of_walker.values())
        return [[distinct(program, points) for program in self.problem.walked_programs] for points in by_pass]

    def _walkers(self, plan: Plan, ends: Indices, least_widths: Vector | None) -> Iterator[Walker]:
        problem, markets = self.problem, iter(self._markets)
        for shift, passes in self._points.items():
            model = self._moved(problem.model, shift)
            shifted, simulator = problem.under(shift, model), problem.simulator(plan.grid.under(shift), model)
            widths_by_blur = widths_of_blurs(shifted, {blur for blur, _ in passes})
            market = Versions(simulator, self._versions, problem.scheme) if self._columns and not shift else simulator
            programs, widths = list[Program](), list[Vector | None]()
            for blur, contract_shift in passes:
                moved = problem.under(contract_shift, model) if contract_shift else shifted
                pairs = zip(moved.walked_programs, next(markets), strict=True)
                merged_programs = [
                    merged(program, places, market.spots) if places[1:] else program.among(places[0], market.spots)
                    for program, (places, _) in pairs
                ]
                programs.append(joined(merged_programs))
                by_occurrence = widths_by_blur.get(blur, least_widths)
                widths.append(None if by_occurrence is None else programs[-1].in_merged_order(by_occurrence))
            drops_paths, is_book = can_drop_paths(programs[:1]), len(problem.walked_programs) > 1
            yield Walker(market, programs, ends, widths=widths, marks_faults=is_book, drops_paths=drops_paths)

    def _places(self, shift: Shift) -> list[int]:
        assets = range(self.problem.assets)
        if not self._shares_todays_walker(shift):
            return list(assets)
        return [self._columns.get((place, shift.on_asset(place)), place) for place in assets]

    def walkers(self, plan: Plan, ends: Indices, widths: Vector | None) -> list[Walker]:
        """The walkers on the plan's grid.

        Points without a blur take the `widths`, unless the occurrences may differ.
        """
        may_differ = self.problem.contract.reads_curves or any(shift.roll for shift in self._points)
        return list(self._walkers(plan, ends, None if may_differ else widths))

    @cached_property
    def _rows(self) -> dict[Point, Indices]:
        """For each point, its rows [program] among the totals of all the walkers."""
        rows, first = dict[Point, list[int]](), 0
        by_pass = (points for of_walker in self._points.values() for points in of_walker.values())
        for points, by_program in zip(by_pass, self._markets, strict=True):
            for places, numbers in by_program:
                for point, number in zip(points, numbers, strict=True):
                    rows.setdefault(point, []).append(first + number)
                first += len(places)
        return {point: np.array(by_program) for point, by_program in rows.items()}

    def samples(self, totals: Sequence[Matrix]) -> Cube:
        """[the price and then the stencils' columns, program, path], from the totals of the `walkers`."""
        values = np.vstack(totals)
        base = values[self._rows[BASE]]
        columns = self.stencils.samples(base.ravel(), lambda point: values[self._rows[point]].ravel())
        return np.concatenate([base[None], columns.reshape(-1, *base.shape)])
