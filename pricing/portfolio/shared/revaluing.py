"""Revalues a group in its scenarios: a few at a time on shared paths, then trade by trade in any that are left."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pricing.contracts.script.program import Program
from pricing.estimation.estimate import Estimate
from pricing.estimation.run import Report, Run, between, unheard
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.portfolio.alone import outcome_if_any, revalued
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.market import AssetMap
from pricing.portfolio.revaluations import MOST_PATHS, Revaluations, share_of_paths, typical_moves
from pricing.portfolio.shared.bundle import Member, program_among, typical_sizes
from pricing.portfolio.shared.changes import Effort, Revaluation
from pricing.portfolio.shared.columns import Columns
from pricing.portfolio.shared.moved import Change, Moved
from pricing.reduction.integrand import Tuning
from pricing.request import Method
from pricing.valuation.fitting import fitted_where_possible
from pricing.valuation.plan import Plan

# This many scenarios share their normals and one valuation of today's market.
_TOGETHER = 16
# The scenarios that decide a value at risk are run again, with full fits and so many times the paths of the rest.
_TAIL_PATHS = 5.0
# Noise can carry a scenario across the edge of the tail, so this many more are counted in.
_BESIDE_TAIL = 3

_SoFar = tuple[Ledger, tuple[int, ...]]
"""The changes, and the scenarios that the group's paths did not suit."""


@dataclass(frozen=True)
class Revaluing:
    plan: Plan
    asset_map: AssetMap
    outcomes: Mapping[Member, Outcome]
    corrections: int
    """The number of corrections that the prices had."""
    moves: Revaluations
    scenarios: Sequence[int]
    """The scenarios that the group feels."""
    method: Method
    run: Run
    report: Report
    is_most_of_book: bool = True
    """Whether the group has most of the book's trades. If it does not, its gains may be the book's losses."""

    def ledger(self) -> Ledger:
        """Return a ledger that has only the group's changes.

        The scenarios that decide a value at risk may be run twice.
        """
        path_nanoseconds = Columns(self.plan.source(0), self.plan, Tuning()).path_nanoseconds
        share = share_of_paths(len(self.scenarios), typical_sizes(self.outcomes)[0] * path_nanoseconds)
        effort = Effort(share, self.moves.fits_quickly(self.plan.problem.model))
        tail_effort = Effort(min(_TAIL_PATHS * share, MOST_PATHS), has_quick_fits=False)
        # A tail that holds many of the scenarios averages their noise out, and would take long to run again.
        is_sharpened = effort != tail_effort and 0 < self.moves.tail <= len(self.scenarios) / _TAIL_PATHS / 2
        in_tail = self.moves.tail + _BESIDE_TAIL if is_sharpened else 0
        before_tail = 1 / (1 + in_tail * (_TAIL_PATHS + 1) / len(self.scenarios))
        with self.run.sharing(1 / before_tail):
            ledger, unsuited = self._on_shared_paths(self.scenarios, effort, between(self.report, 0, before_tail))
        if in_tail and not self.run.is_over:
            tail = self._tail(ledger, [number for number in self.scenarios if number not in unsuited], in_tail)
            sharper, failed = self._on_shared_paths(tail, tail_effort, between(self.report, before_tail, 1))
            rows = [1 + number for number in tail if number not in failed]
            rows = [row for row in rows if sharper.sums.errors[row] < ledger.sums.errors[row]]
            # The sums are copied before they are changed, since a checkpoint holds the first ledger.
            ledger = replace(ledger, sums=ledger.sums * 1.0)
            ledger.sums[rows] = sharper.sums[rows]
        return self.run.fold(len(self.outcomes), partial(self._with_trade, unsuited), ledger) if unsuited else ledger

    def _tail(self, ledger: Ledger, scenarios: Sequence[int], count: int) -> list[int]:
        """Return the `count` worst scenarios, and the `count` best too unless the group is most of the book."""
        ranked = sorted(scenarios, key=lambda number: ledger.sums.means[1 + number])
        return sorted({*ranked[:count], *(() if self.is_most_of_book else ranked[-count:])})

    def _on_shared_paths(self, scenarios: Sequence[int], effort: Effort, report: Report) -> _SoFar:
        def with_batch(so_far: _SoFar, batch: int) -> _SoFar:
            (ledger, unsuited), first = so_far, batch * _TOGETHER
            numbers = scenarios[first : first + _TOGETHER]
            if self.run.is_over:
                return ledger, (*unsuited, *numbers)
            self.run.allow(self.method.max_seconds * len(self.outcomes))
            with self.run.sharing((len(scenarios) - first) / len(numbers)):
                shares = first / len(scenarios), (first + len(numbers)) / len(scenarios)
                batch_ledger, missing = self._batch(numbers, effort, between(report, *shares))
            return Ledger.total([ledger, batch_ledger]), (*unsuited, *missing)

        start: _SoFar = Ledger.empty(len(self.moves)), ()
        return self.run.fold(-(-len(scenarios) // _TOGETHER), with_batch, start)

    def _programs_in(self, number: int, model: Model) -> Iterator[Program]:
        for member in self.outcomes:
            contract = self.moves.contract_in(number, member.holding, model.spots[list(member.places)])
            yield program_among(contract, member.places, model.spots) if contract else member.program.only(slice(0))

    def _change(self, number: int, markets: Mapping[int | None, Moved]) -> Change:
        moves, holdings = self.moves, {member.places: member.holding for member in self.outcomes}
        are_felt = {
            places: moves.is_felt(number, holding.request.model, holding.asset_map)
            for places, holding in holdings.items()
        }
        quantities = np.array([member.holding.quantity * are_felt[member.places] for member in self.outcomes])
        before, after, problem = markets.get(moves.against(number)), markets[number], self.plan.problem
        start = before or Moved(problem.model)
        distance = typical_moves(start.model, after.model, problem.horizon, after.roll - start.roll)
        return Change(before, after, quantities, distance)

    def _batch(self, scenarios: Sequence[int], effort: Effort, report: Report) -> _SoFar:
        """Fit and simulate a few scenarios together. Return their changes, and the scenarios that got none."""
        moves, today, horizon = self.moves, self.plan.problem.model, self.plan.problem.horizon
        numbers = sorted({*scenarios, *(before for n in scenarios if (before := moves.against(n)) is not None)})
        models = [moves.moved(number, today, self.asset_map) for number in numbers]
        markets = dict[int | None, Moved]()
        for number, model in zip(
            numbers, fitted_where_possible(models, horizon, self.run, None, effort.has_quick_fits), strict=True
        ):
            programs = tuple(self._programs_in(number, model)) if moves.changes_terms(number) else ()
            markets[number] = Moved.of(today, model, moves.roll(number), programs, horizon)
        suited = {None, *(number for number, market in markets.items() if market.suits(self.plan, self.outcomes))}
        usable = {n: self._change(n, markets) for n in scenarios if {n, moves.against(n)} <= suited}
        ledger, changes = Ledger.empty(len(moves)), dict[int, Estimate]()
        if usable:
            revaluation = Revaluation(self.plan, self.outcomes, usable, self.corrections, effort, self.method)
            changes = revaluation.run(self.run, report)
        for number, change in changes.items():
            ledger.sums[[1 + number]] = change
            if notices := moves.market_notices(number, today, markets[number].model, self.asset_map, horizon):
                ledger.warnings[number] = notices
        return ledger, tuple(number for number in scenarios if number not in changes)

    def _with_trade(self, scenarios: Sequence[int], ledger: Ledger, number: int) -> Ledger:
        """Return the ledger with the changes of trade `number` added, from revaluing it alone in these scenarios."""
        holding, moves = list(self.outcomes)[number].holding, self.moves
        felt = [scenario for scenario in scenarios if moves.is_felt(scenario, holding.request.model, holding.asset_map)]
        if not felt:
            return ledger
        with self.run.sharing(len(self.outcomes) - number):
            if not self.run.is_over and (base := outcome_if_any(holding.request, self.run)):
                return Ledger.total([ledger, revalued(holding, base, moves, felt, self.run, unheard)])
        return Ledger.total([ledger, replace(Ledger.empty(len(moves)), not_revalued={holding.index: tuple(felt)})])
