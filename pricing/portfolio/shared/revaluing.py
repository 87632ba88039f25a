"""A group through its scenarios: a few at a time on shared paths, then trade by trade in any that are left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pricing.estimation.run import Report, Run
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.portfolio.alone import outcome_if_any, revalued
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.market import Seat
from pricing.portfolio.scenarios import Moves
from pricing.portfolio.shared.bundle import Member
from pricing.portfolio.shared.changes import Moved, changes
from pricing.request import Method
from pricing.valuation.fitting import fitted_where_possible
from pricing.valuation.plan import Plan

# Scenarios that share one valuation of today's market.
_TOGETHER = 8

_SoFar = tuple[Ledger, tuple[int, ...]]
"""The changes, and the scenarios that the group's paths did not suit."""


@dataclass(frozen=True)
class Revaluing:
    plan: Plan
    seat: Seat
    outcomes: Mapping[Member, Outcome]
    corrections: int
    """How many the prices had."""
    moves: Moves
    scenarios: Sequence[int]
    """Those that the group feels."""
    method: Method
    run: Run
    report: Report

    def ledger(self) -> Ledger:
        """It has only the changes."""
        start: _SoFar = Ledger.empty(len(self.moves)), ()
        found, unsuited = self.run.fold(-(-len(self.scenarios) // _TOGETHER), self._with_batch, start)
        return self.run.fold(len(self.outcomes), partial(self._with_trade, unsuited), found) if unsuited else found

    def _moved(self, scenario: int, model: Model) -> Moved:
        moves, holdings = self.moves, {own.places: own.holding for own in self.outcomes}
        are_felt = {places: moves.is_felt(scenario, own.request.model, own.seat) for places, own in holdings.items()}
        quantities = np.array([own.holding.quantity * are_felt[own.places] for own in self.outcomes])
        if not (roll := moves.shared[scenario].roll):
            return Moved(model, quantities)
        return Moved(model, quantities, roll, tuple(member.rolled_program(roll, model) for member in self.outcomes))

    def _with_batch(self, so_far: _SoFar, batch: int) -> _SoFar:
        (ledger, unsuited), scenarios = so_far, self.scenarios[batch * _TOGETHER : (batch + 1) * _TOGETHER]

        def report(share: float) -> None:
            self.report((batch * _TOGETHER - len(unsuited) + share * len(scenarios)) / len(self.scenarios))

        self.run.allow(self.method.max_seconds * len(self.outcomes))
        today, horizon = self.plan.problem.model, self.plan.problem.horizon
        models = fitted_where_possible([self.moves.moved(number, today, self.seat) for number in scenarios], self.run)
        markets, found = list(map(self._moved, scenarios, models)), Ledger.empty(len(self.moves))
        with self.run.sharing((len(self.scenarios) - batch * _TOGETHER) / len(scenarios)):
            moved = changes(self.plan, self.outcomes, markets, self.corrections, self.method, self.run, report)
        for place, change in moved.items():
            found.sums[[1 + scenarios[place]]] = change
            if notices := self.moves.market_notices(scenarios[place], today, models[place], self.seat, horizon):
                found.warnings[scenarios[place]] = notices
        missing = (scenario for place, scenario in enumerate(scenarios) if place not in moved)
        return Ledger.total([ledger, found]), (*unsuited, *missing)

    def _with_trade(self, scenarios: Sequence[int], ledger: Ledger, number: int) -> Ledger:
        holding, moves = list(self.outcomes)[number].holding, self.moves

        def report(share: float) -> None:
            left = 1 - (number + share) / len(self.outcomes)
            self.report(1 - left * len(scenarios) / len(self.scenarios))

        if not (felt := [own for own in scenarios if moves.is_felt(own, holding.request.model, holding.seat)]):
            return ledger
        if base := outcome_if_any(holding.request, self.run):
            return Ledger.total([ledger, revalued(holding, base, moves, felt, self.run, report)])
        return Ledger.total([ledger, replace(Ledger.empty(len(moves)), not_revalued={holding.index: tuple(felt)})])
