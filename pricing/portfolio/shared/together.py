"""Takes a group from its prices to its ledger.

A trade that has no result in the ledger is still to be priced, alone.
"""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence, Sized
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import cast

from pricing.contracts.script.program import Program
from pricing.engine import annotated
from pricing.errors import RequestError, overflow_refused
from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Report, Run, between
from pricing.measures.adjoint_run import without_needless_last
from pricing.measures.budget import Budget
from pricing.measures.cash_flows import CashFlows, Flows, Payer, planned_flows
from pricing.measures.choice import AdjointChoice
from pricing.measures.group import Group, Measure, evaluate
from pricing.measures.integrands import Prices
from pricing.measures.outcome import Outcome
from pricing.measures.reverse_passes import Adjoints
from pricing.measures.sensitivities import Sensitivities, work_of_slopes
from pricing.portfolio.alone import OWN_MODEL, outcome_if_any
from pricing.portfolio.holding import BookRisk
from pricing.portfolio.ledger import MOST_LISTED_DATES, Ledger, written
from pricing.portfolio.revaluations import work_of_scenarios
from pricing.portfolio.shared import reasons
from pricing.portfolio.shared.bundle import (
    Member,
    members_of,
    plan_for,
    total_of,
    typical_sizes,
    weights_of,
    with_members,
)
from pricing.portfolio.shared.columns import levels_of, tuning_for
from pricing.portfolio.shared.greeks import SharedGreeks, shared_greeks
from pricing.portfolio.shared.grouping import Grouped
from pricing.portfolio.shared.prices import SharedPrices
from pricing.portfolio.shared.revaluing import Revaluing
from pricing.portfolio.shared.slopes import bundle_adjoints, smoothings_of
from pricing.portfolio.slopes import Slopes
from pricing.request import Method
from pricing.risk.greeks import simulated_axes
from pricing.risk.soundness import with_zero_inputs_nudged, without_singular_correlations
from pricing.risk.stencils import Axes, Stencils
from pricing.valuation.fitting import fitted
from pricing.valuation.plan import Plan

_PRICES, _SLOPES, _SCENARIOS, _GREEKS = range(4)
# For progress and for sharing out time: the work of each Greek as a multiple of the prices' work, and the pilots' share
# of the work of the sensitivities.
_GREEK_WORK, _PILOTS_SHARE = 1.0, 0.1
# A group's Greeks aim to end the first share of `max_seconds` after the group's start, which leaves time to write them
# up. However long the rest has taken, they get at least the second share.
_GREEKS_END, _LEAST_GREEKS_TIME = 0.92, 0.25
# A slope's noise lies in the paths near each trade's own conditions, and so mostly averages out over the trades. The
# reverse pass of n equal trades gets a typical trade's paths over √n, and at most this many times fewer.
_MOST_THINNING = 8.0
# A trade that took over this many times the usual paths would hold up the group's risk, or get too few paths in it.
_MOST_STRAGGLING = 4
# A book's groups share the free work that up to this many trades would have alone, which comes to a second.
_MOST_FREE_TRADES = 16


class _NoTradeLeftError(Exception):
    """Every trade of a group is to be priced alone."""


def _thinning(members: Iterable[Member]) -> float:
    """Return how many times fewer paths than a typical price the reverse pass of these members gets."""
    return min(1 / math.hypot(*weights_of(members).tolist()), _MOST_THINNING)


class _Together(Group):
    hedges_slopes = True

    def __init__(self, trades: Grouped, book_risk: BookRisk, run: Run, report: Report) -> None:
        self._trades, self._book_risk, self.run, self._report = trades, book_risk, run, report
        first = trades.holdings[0].request.method
        self.method = Method(seed=first.seed, confidence=first.confidence, max_seconds=first.max_seconds)
        self.why_alone = {holding.index: reasons.GROUP_REFUSED for holding in trades.holdings}
        """For each trade, the reason to give if it leaves the group."""
        self._prices: SharedPrices | None = None
        self._alone = dict[Member, Outcome]()
        self._inputs = list(trades.asset_map.inputs_in_model(book_risk.inputs))
        self._scenarios = book_risk.moves.felt_by(trades.model, trades.asset_map)

    def _report_on(self, stage: int, members: Sized) -> Report:
        """Return the reporter of one stage's progress for these members.

        The work of trades that have left is still to come.
        """
        scale = len(members) / len(self._trades.holdings) / sum(self._works)
        return between(self._report, scale * sum(self._works[:stage]), scale * sum(self._works[: stage + 1]))

    def _allow_time(self) -> None:
        self.run.allow(self.method.max_seconds * len(self._trades.holdings))

    def ledger(self) -> Ledger:
        """Price the group and take its measures. The ledger is empty if every trade is to be priced alone."""
        run, started, empty = self.run, self.run.elapsed, Ledger.empty(len(self._book_risk.moves))
        self._allow_time()
        # Correlations that cannot move in the group's matrix may be able to move in each trade's.
        if without_singular_correlations(self._trades.model, self._inputs)[1]:
            return empty
        horizon = max(holding.request.contract.last_expiry for holding in self._trades.holdings)
        model = fitted(
            with_zero_inputs_nudged(self._trades.model, self._inputs, self._trades.has_bridges), horizon, run
        )
        self._members, why_alone = members_of(self._trades, model, bool(self._inputs), self._book_risk.terms_of)
        self.why_alone |= why_alone
        if not self._members:
            return empty
        self._inputs += dict.fromkeys(
            number for member in self._members for number in self._book_risk.terms_of(member.holding)
        )
        self._keep_plan(plan_for(self._members, model, self.method))
        work = work_of_slopes(*self.adjoint_choice().split(self._inputs))
        greeks = {name for member in self._members for name in member.holding.request.greeks}
        scenario_work = work_of_scenarios(len(self._scenarios))
        self._works = 1.0, work / _thinning(self._members), scenario_work, _GREEK_WORK * len(greeks)
        slopes, flows = _Sensitivities(self._inputs), CashFlows()
        scenarios, greek_measure = _Scenarios(), _Greeks(started)
        try:
            with run.salvaging(partial(self._priced_so_far, started)):
                evaluate(self, [slopes, flows, scenarios, greek_measure])
        except _NoTradeLeftError:
            return empty
        outcomes = self._outcomes | greek_measure.greeks.outcomes
        for member, listed in zip(self._listing, flows.listings, strict=True):
            outcomes[member] = replace(outcomes[member], listing=listed.with_dates(member.holding.request))
        priced = self._priced(outcomes, started)
        changes = scenarios.changes or empty
        sums = Estimate.stacked([priced.sums[:1], changes.sums[1:]])
        sensitivities = Slopes.of_sensitivities(slopes.figures, self._trades.asset_map, 1.0)
        return replace(
            changes, sums=sums, results=priced.results, greeks=greek_measure.greeks.total, sensitivities=sensitivities
        )

    def _priced(self, outcomes: Mapping[Member, Outcome], started: float) -> Ledger:
        """Return a ledger that has only the value and the results."""
        ledger = Ledger.empty(len(self._book_risk.moves))
        seconds = (self.run.elapsed - started) / max(len(outcomes), 1)
        ledger.sums[[0]] = total_of(outcomes)
        ledger.results.update(
            {member.holding.index: self._written(member, outcome, seconds) for member, outcome in outcomes.items()}
        )
        return ledger

    def _priced_so_far(self, started: float) -> Ledger:
        return self._priced((self._prices.outcomes if self._prices else {}) | self._alone, started)

    def time_for(self, stage: int) -> AbstractContextManager[None]:
        """Limit the time of a stage to its share of any limit on the whole book."""
        self._allow_time()
        return self.run.sharing(sum(self._works[stage:]) / self._works[stage] if self._works[stage] else 1.0)

    def _keep_plan(self, plan: Plan) -> None:
        self._plan, self.problem = plan, plan.problem

    def value(self, measures: Sequence[Measure]) -> None:
        with self.time_for(_PRICES):
            self._prices = prices = SharedPrices(self._members, self._plan, self.method, self.run)
            prices.run(self._report_on(_PRICES, self._members))
            self._alone = self._stragglers(prices) if any(self._works[_SLOPES:]) else {}
        priced, self.levels = prices.outcomes | self._alone, prices.levels
        self._outcomes = {member: priced[member] for member in self._members if member in priced}
        self.why_alone |= {member.holding.index: reasons.QUICKER for member in self._members if member not in priced}
        if self._inputs and self._outcomes:
            self._keep_reversible()
        if not self._outcomes:
            raise _NoTradeLeftError
        self._keep_plan(with_members(self._plan, list(self._outcomes)))

    def _stragglers(self, prices: SharedPrices) -> dict[Member, Outcome]:
        """Price the stragglers and the slight trades alone, so that they can have their part in the group's risk."""
        outcomes = dict[Member, Outcome | None]()
        slight = [member for member in prices.slight if member not in prices.outcomes]
        for member in dict.fromkeys([*prices.stragglers, *slight] if prices.outcomes else prices.stragglers):
            method = member.holding.request.method.but(greeks_tolerance=None)
            outcomes[member] = outcome_if_any(member.holding.request.with_fields(greeks=(), method=method), self.run)
            self._report_on(_PRICES, prices.outcomes | outcomes)(1.0)
        self._allow_time()
        priced = {member: outcome for member, outcome in outcomes.items() if outcome and outcome.sizes}
        bases = [outcome.sizes[0] for outcome in (prices.outcomes | priced).values()]
        most = _MOST_STRAGGLING * statistics.median(bases or [0])
        # The sample sizes of a slight trade must not raise the paths of the group's risk.
        return {
            member: outcome if outcome.sizes[0] <= most else replace(outcome, sizes=prices.levels.sizes)
            for member, outcome in priced.items()
            if outcome.sizes[0] <= most or member in slight
        }

    def _keep_reversible(self) -> None:
        """Find each trade's smoothing, and drop the outcomes of trades that have no sound reverse pass."""
        members, run = list(self._outcomes), self.run
        self._slope_paths = int(typical_sizes(self._outcomes)[0] / _thinning(members))
        if self.adjoint_choice().obstacle:  # All inputs are then bumped.
            return
        smoothings = run.step(partial(smoothings_of, members, self._plan, self._slope_paths, run))
        self._outcomes = {member: self._outcomes[member] for member in compress(members, smoothings)}
        left = (member for member in members if member not in self._outcomes)
        self.why_alone |= {member.holding.index: reasons.NO_REVERSE_PASS for member in left}
        self._smoothings = list(filter(None, smoothings))

    def price(self) -> SampleMean:
        return total_of(self._outcomes).read(self.method.confidence)

    def size(self) -> float:
        return (
            sum(abs(member.holding.quantity * outcome.price.mean) for member, outcome in self._outcomes.items())
            + 1e-300
        )

    def whole_step_bias(self) -> float:
        return sum(abs(member.holding.quantity) * outcome.whole_step_bias for member, outcome in self._outcomes.items())

    def adjoint_choice(self) -> AdjointChoice:
        return AdjointChoice(self._plan)

    def axes(self) -> Axes:
        return simulated_axes(self._plan)

    def levels_for(self, stencils: Stencils) -> Levels:
        base = Prices(self._plan.source(0), self._plan, tuning_for(self._plan), stencils=stencils)
        return levels_of(lambda: base, range(1, min(len(self.levels.corrections), 2) + 1), self.method, for_greeks=True)

    def adjoints(self, paths: float) -> Adjoints:
        return bundle_adjoints(self._plan, self._smoothings)

    def corrections_for_slopes(self) -> range:
        return without_needless_last(range(1, len(self.levels.corrections) + 1), self._plan)

    def budget(self) -> Budget:
        free = max(len(self._outcomes) * min(_MOST_FREE_TRADES / self._book_risk.trades, 1.0), 1.0)
        return Budget(self.levels, len(self.levels.corrections), self.method, self.run, self._slope_paths, free)

    def report_slopes(self, share: float) -> None:
        between(self._report_on(_SLOPES, self._outcomes), _PILOTS_SHARE, 1)(share)

    @property
    def _listing(self) -> list[Member]:
        """The members whose cash flows are to come from the group's paths."""

        def is_listed(program: Program | None) -> bool:
            return program is not None and len({*program.paying_times, *program.stopping_times}) <= MOST_LISTED_DATES

        shared = self._outcomes if self._book_risk.lists_cash_flows else ()
        return [member for member in shared if member not in self._alone and is_listed(member.problem.program)]

    def payers(self) -> tuple[list[Payer], Flows] | None:
        if not (members := self._listing):
            return None
        plan = with_members(self._plan, members)
        programs = [member.reporting_program(plan.problem.model) for member in members]
        prices, sizes = (self._outcomes[member].price for member in members), (member.unseen for member in members)
        return list(map(Payer, programs, prices, sizes)), planned_flows(plan, tuning_for(plan), programs)

    def changes(self) -> Ledger | None:
        if not self._scenarios:
            return None
        group = self._plan, self._trades.asset_map, self._outcomes, len(self.levels.corrections)
        scenarios, report = (self._book_risk.moves, self._scenarios), self._report_on(_SCENARIOS, self._outcomes)
        is_most_of_book = 2 * len(self._outcomes) > self._book_risk.trades
        with self.time_for(_SCENARIOS):
            return Revaluing(*group, *scenarios, self.method, self.run, report, is_most_of_book).ledger()

    def greeks(self, started: float) -> SharedGreeks:
        """Return the group's Greeks.

        Their paths serve all the trades at once, so they have one trade's time, counted from the group's start.
        """
        if not any(member.holding.request.greeks for member in self._outcomes):
            return SharedGreeks({}, Slopes())
        run, seconds, report = self.run, self.method.max_seconds, self._report_on(_GREEKS, self._outcomes)
        run.allow(max(started + _GREEKS_END * seconds - run.elapsed, _LEAST_GREEKS_TIME * seconds))
        return run.step(
            partial(shared_greeks, self._outcomes, self._plan, self._trades.asset_map, self.method, run, report)
        )

    def _written(self, member: Member, outcome: Outcome, seconds: float) -> str:
        asset_map = member.holding.asset_map
        outcome = outcome if member in self._alone else annotated(outcome, member.holding.request)
        notices = [*outcome.notices, *[OWN_MODEL] * self._book_risk.leaves_out(member.holding)]
        return written(
            replace(outcome, notices=notices), asset_map, seconds, reasons.ONLY_PRICE if member in self._alone else None
        )


class _Sensitivities(Sensitivities):
    def finish(self, group: Group) -> None:
        with cast(_Together, group).time_for(_SLOPES):
            super().finish(group)


class _Scenarios(Measure):
    def finish(self, group: Group) -> None:
        self.changes = cast(_Together, group).changes()


@dataclass
class _Greeks(Measure):
    """The group's Greeks, which come last because a note's gamma takes whatever time is left."""

    started: float

    def finish(self, group: Group) -> None:
        self.greeks = cast(_Together, group).greeks(self.started)


def price_together(group: Grouped, book_risk: BookRisk, run: Run, report: Report) -> Ledger:
    """Return the group's ledger, with the reason for each trade that is still to be priced alone.

    If the group is refused, as for a limit that it passes as a whole, its trades may still be priced alone.
    """
    together, ledger = _Together(group, book_risk, run, report), Ledger.empty(len(book_risk.moves))
    with suppress(RequestError), overflow_refused():
        ledger = together.ledger()
    left = {index: reason for index, reason in together.why_alone.items() if index not in ledger.results}
    return replace(ledger, why_alone=left)
