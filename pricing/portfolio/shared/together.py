"""A group from its prices to its ledger. A trade that has no result in that is still to be priced, alone."""

import math
import statistics
from collections.abc import Iterable, Sized
from dataclasses import replace
from functools import partial

from pricing.arrays import Vector
from pricing.engine import annotated
from pricing.errors import RequestError, overflow_refused
from pricing.estimation.run import Report, Run, between
from pricing.methods.cash_flows import Payer, cash_flows, planned_flows
from pricing.methods.outcome import Outcome
from pricing.methods.sensitivities.running import Budget
from pricing.portfolio import amounts
from pricing.portfolio.alone import OWN_MODEL, outcome_if_any
from pricing.portfolio.holding import Asked
from pricing.portfolio.ledger import MOST_LISTED_DATES, Ledger, written
from pricing.portfolio.shared.bundle import Member, members_of, plan_for, typical_sizes, weights_of, with_members
from pricing.portfolio.shared.columns import tuning_for
from pricing.portfolio.shared.grouping import Group
from pricing.portfolio.shared.prices import SharedPrices
from pricing.portfolio.shared.revaluing import Revaluing
from pricing.portfolio.shared.slopes import Wanted, sensitivities, smoothings_of
from pricing.portfolio.slopes import Slopes
from pricing.request import Method
from pricing.risk.soundness import with_room, with_tokens
from pricing.valuation.fitting import fitted

_PRICES, _SLOPES, _SCENARIOS = range(3)
# For progress: the work of one scenario as a multiple of the prices', and the pilots' share of the slopes'.
_SCENARIO_WORK, _PILOTS_SHARE = 0.1, 0.1
# A slope's noise lies in the paths near each trade's own conditions, and so mostly averages out over the trades. The
# reverse pass of n equal ones gets a typical one's paths over √n, and at most this many times fewer.
_MOST_THINNING = 8.0
# A trade that took over this many times the usual paths would hold up the group's risk, or get too few paths in it.
_MOST_STRAGGLING = 4
# A book's groups share the free work of up to so many trades alone, which is a second.
_MOST_FREE_TRADES = 16


def _thinning(members: Iterable[Member]) -> float:
    return min(1 / math.hypot(*weights_of(members).tolist()), _MOST_THINNING)


class _Together:
    def __init__(self, group: Group, asked: Asked, run: Run, report: Report) -> None:
        self._group, self._asked, self._run, self._report = group, asked, run, report
        first = group.holdings[0].request.method
        self._method = Method(seed=first.seed, confidence=first.confidence, max_seconds=first.max_seconds)
        self._inputs = list(group.seat.own_inputs(asked.inputs))
        self._scenarios = asked.moves.felt_by(group.model, group.seat)

    def _report_on(self, stage: int, members: Sized) -> Report:
        """The work of trades that have left is still to come."""
        scale = len(members) / len(self._group.holdings) / sum(self._works)
        return between(self._report, scale * sum(self._works[:stage]), scale * sum(self._works[: stage + 1]))

    def _allow_time(self) -> None:
        self._run.allow(self._method.max_seconds * len(self._group.holdings))

    def ledger(self) -> Ledger:
        run, started, empty = self._run, self._run.seconds, Ledger.empty(len(self._asked.moves))
        self._allow_time()
        if with_room(self._group.model, self._inputs)[1]:  # correlations that cannot move here may in each trade
            return empty
        model = fitted(with_tokens(self._group.model, self._inputs), run)
        self._wanted = Wanted.of(model, self._inputs)
        if not (members := list(members_of(self._group, model, bool(self._inputs)))):
            return empty
        self._works = 1.0, self._wanted.work / _thinning(members), _SCENARIO_WORK * len(self._scenarios)
        self._plan = plan_for(members, model, self._method)
        self._prices = SharedPrices(members, self._plan, self._method, run)
        self._prices.run(self._report_on(_PRICES, members))
        self._alone = self._stragglers() if self._inputs or self._scenarios else {}
        priced = self._prices.outcomes | self._alone
        self._outcomes = {own: priced[own] for own in members if own in priced}
        slopes = self._sensitivities() if self._inputs and self._outcomes else Slopes()
        if not self._outcomes:
            return empty
        self._add_cash_flows()
        seconds = (run.seconds - started) / len(self._outcomes)
        results = {own.holding.index: self._written(own, outcome, seconds) for own, outcome in self._outcomes.items()}
        found = self._changes() if self._scenarios else empty
        sums = found.sums.copy()
        sums[0] = self._total()
        return replace(found, sums=sums, results=dict(results), sensitivities=slopes)

    def _stragglers(self) -> dict[Member, Outcome]:
        """They are priced alone here, so that they can have their part in the group's risk."""
        found = dict[Member, Outcome | None]()
        for member in self._prices.stragglers:
            found[member] = outcome_if_any(member.holding.request, self._run)
            self._report_on(_PRICES, self._prices.outcomes | found)(1.0)
        self._allow_time()
        priced = {member: outcome for member, outcome in found.items() if outcome and outcome.sizes}
        bases = [own.sizes[0] for own in (self._prices.outcomes | priced).values()]
        most = _MOST_STRAGGLING * statistics.median(bases or [0])
        return {member: outcome for member, outcome in priced.items() if outcome.sizes[0] <= most}

    def _changes(self) -> Ledger:
        plan, corrections = with_members(self._plan, list(self._outcomes)), len(self._prices.levels.corrections)
        group, asked = (plan, self._group.seat, self._outcomes, corrections), (self._asked.moves, self._scenarios)
        return Revaluing(*group, *asked, self._method, self._run, self._report_on(_SCENARIOS, self._outcomes)).ledger()

    def _total(self) -> Vector:
        held = (amounts.held(amounts.of_price(own)[None], at.holding.quantity)[0] for at, own in self._outcomes.items())
        return sum(held, amounts.NOTHING)

    def _written(self, member: Member, outcome: Outcome, seconds: float) -> str:
        seat = member.holding.seat
        outcome = outcome if member in self._alone else annotated(outcome, member.holding.request)
        notices = [*outcome.notices, *[OWN_MODEL] * bool(self._asked.inputs and seat.market)]
        return written(replace(outcome, notices=notices), seat, seconds)

    def _sensitivities(self) -> Slopes:
        """Trades that have no sound reverse pass lose their outcomes."""
        run, paths = self._run, int(typical_sizes(self._outcomes)[0] / _thinning(self._outcomes))
        smoothings = run.step(partial(smoothings_of, list(self._outcomes), self._plan, paths, run))
        self._outcomes = {
            own: outcome for (own, outcome), found in zip(self._outcomes.items(), smoothings, strict=True) if found
        }
        if not self._outcomes:
            return Slopes()
        report = between(self._report_on(_SLOPES, self._outcomes), _PILOTS_SHARE, 1)
        size = sum(abs(at.holding.quantity * own.price.mean) for at, own in self._outcomes.items()) + 1e-300
        plan, levels = with_members(self._plan, list(self._outcomes)), self._prices.levels
        free = max(len(self._outcomes) * min(_MOST_FREE_TRADES / self._asked.trades, 1.0), 1.0)
        budget = Budget(levels, corrections := len(levels.corrections), self._method, run, paths, free)
        value = amounts.read(self._total(), self._method.confidence)
        given = plan, [own for own in smoothings if own], self._wanted, budget, corrections, value, size
        found = run.step(partial(sensitivities, *given, self._method, run, report))
        return Slopes.of_sensitivities(found, self._group.seat, 1.0)

    def _add_cash_flows(self) -> None:
        def is_listed(member: Member) -> bool:
            program = member.problem.program
            return program is not None and len({*program.paying_times, *program.stopping_times}) <= MOST_LISTED_DATES

        if not (members := [own for own in self._outcomes if own not in self._alone and is_listed(own)]):
            return
        plan = with_members(self._plan, members)
        payers = [Payer(own.program, self._outcomes[own].price, own.unseen) for own in members]
        flows = planned_flows(plan, tuning_for(plan), [own.program for own in members])
        found = self._run.step(
            partial(cash_flows, payers, flows, self._prices.levels, self._method.confidence, self._run)
        )
        self._outcomes |= {
            at: replace(self._outcomes[at], cash_flows=own) for at, own in zip(members, found, strict=True)
        }


def price_together(group: Group, asked: Asked, run: Run, report: Report) -> Ledger:
    """If the group is refused, as for a limit that it passes as a whole, its trades may still be priced alone."""
    try:
        with overflow_refused():
            return _Together(group, asked, run, report).ledger()
    except RequestError:
        return Ledger.empty(len(asked.moves))
