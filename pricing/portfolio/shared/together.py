"""A group from its prices to its ledger. A trade that has no result in that is still to be priced, alone."""

import math
import statistics
from collections.abc import Iterable, Sequence, Sized
from dataclasses import replace
from functools import partial
from itertools import compress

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
from pricing.measures.choice import Reach
from pricing.measures.group import Group, Measure, evaluate
from pricing.measures.integrands import Prices
from pricing.measures.outcome import Outcome
from pricing.measures.reverse_passes import Adjoints
from pricing.measures.sensitivities import Sensitivities, work_of_slopes
from pricing.portfolio import amounts
from pricing.portfolio.alone import OWN_MODEL, outcome_if_any
from pricing.portfolio.holding import Asked
from pricing.portfolio.ledger import MOST_LISTED_DATES, Ledger, written
from pricing.portfolio.shared.bundle import Member, members_of, plan_for, typical_sizes, weights_of, with_members
from pricing.portfolio.shared.columns import levels_of, tuning_for
from pricing.portfolio.shared.grouping import Grouped
from pricing.portfolio.shared.prices import SharedPrices
from pricing.portfolio.shared.revaluing import Revaluing
from pricing.portfolio.shared.slopes import bundle_adjoints, smoothings_of
from pricing.portfolio.slopes import Slopes
from pricing.request import Method
from pricing.risk.greeks import simulated_axes
from pricing.risk.soundness import with_room, with_tokens
from pricing.risk.stencils import Axes, Stencils
from pricing.valuation.fitting import fitted
from pricing.valuation.plan import Plan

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


class _NoTradeLeftError(Exception):
    """Every trade of a group is to be priced alone."""


def _thinning(members: Iterable[Member]) -> float:
    return min(1 / math.hypot(*weights_of(members).tolist()), _MOST_THINNING)


class _Together(Group):
    hedges_slopes = True

    def __init__(self, trades: Grouped, asked: Asked, run: Run, report: Report) -> None:
        self._trades, self._asked, self.run, self._report = trades, asked, run, report
        first = trades.holdings[0].request.method
        self.method = Method(seed=first.seed, confidence=first.confidence, max_seconds=first.max_seconds)
        self._inputs = list(trades.seat.own_inputs(asked.inputs))
        self._scenarios = asked.moves.felt_by(trades.model, trades.seat)

    def _report_on(self, stage: int, members: Sized) -> Report:
        """The work of trades that have left is still to come."""
        scale = len(members) / len(self._trades.holdings) / sum(self._works)
        return between(self._report, scale * sum(self._works[:stage]), scale * sum(self._works[: stage + 1]))

    def _allow_time(self) -> None:
        self.run.allow(self.method.max_seconds * len(self._trades.holdings))

    def ledger(self) -> Ledger:
        run, started, empty = self.run, self.run.seconds, Ledger.empty(len(self._asked.moves))
        self._allow_time()
        if with_room(self._trades.model, self._inputs)[1]:  # correlations that cannot move here may in each trade
            return empty
        model = fitted(with_tokens(self._trades.model, self._inputs), run)
        self._members = list(members_of(self._trades, model, bool(self._inputs)))
        if not self._members:
            return empty
        self._keep_plan(plan_for(self._members, model, self.method))
        work = work_of_slopes(*self.reach().split(self._inputs))
        self._works = 1.0, work / _thinning(self._members), _SCENARIO_WORK * len(self._scenarios)
        slopes, flows = Sensitivities(self._inputs), CashFlows()
        try:
            evaluate(self, [slopes, flows])
        except _NoTradeLeftError:
            return empty
        outcomes = self._outcomes | {
            member: replace(self._outcomes[member], cash_flows=listed)
            for member, listed in zip(self._listing, flows.found, strict=True)
        }
        seconds = (run.seconds - started) / len(outcomes)
        results = {
            member.holding.index: self._written(member, outcome, seconds) for member, outcome in outcomes.items()
        }
        found = self._changes() if self._scenarios else empty
        sums = Estimate.stacked([self._total(), found.sums[1:]])
        sensitivities = Slopes.of_sensitivities(slopes.found, self._trades.seat, 1.0)
        return replace(found, sums=sums, results=dict(results), sensitivities=sensitivities)

    def _keep_plan(self, plan: Plan) -> None:
        self._plan, self.problem = plan, plan.problem

    def value(self, measures: Sequence[Measure]) -> None:
        prices = SharedPrices(self._members, self._plan, self.method, self.run)
        prices.run(self._report_on(_PRICES, self._members))
        self._alone = self._stragglers(prices) if self._inputs or self._scenarios else {}
        priced, self.levels = prices.outcomes | self._alone, prices.levels
        self._outcomes = {member: priced[member] for member in self._members if member in priced}
        if self._inputs and self._outcomes:
            self._keep_reversible()
        if not self._outcomes:
            raise _NoTradeLeftError
        self._keep_plan(with_members(self._plan, list(self._outcomes)))

    def _stragglers(self, prices: SharedPrices) -> dict[Member, Outcome]:
        """They are priced alone here, so that they can have their part in the group's risk."""
        found = dict[Member, Outcome | None]()
        for member in prices.stragglers:
            found[member] = outcome_if_any(member.holding.request, self.run)
            self._report_on(_PRICES, prices.outcomes | found)(1.0)
        self._allow_time()
        priced = {member: outcome for member, outcome in found.items() if outcome and outcome.sizes}
        bases = [own.sizes[0] for own in (prices.outcomes | priced).values()]
        most = _MOST_STRAGGLING * statistics.median(bases or [0])
        return {member: outcome for member, outcome in priced.items() if outcome.sizes[0] <= most}

    def _keep_reversible(self) -> None:
        """Trades that have no sound reverse pass lose their outcomes."""
        members, run = list(self._outcomes), self.run
        self._slope_paths = int(typical_sizes(self._outcomes)[0] / _thinning(members))
        smoothings = run.step(partial(smoothings_of, members, self._plan, self._slope_paths, run))
        self._outcomes = {member: self._outcomes[member] for member in compress(members, smoothings)}
        self._smoothings = list(filter(None, smoothings))

    def _total(self) -> Estimate:
        held = [amounts.of_price(outcome) * member.holding.quantity for member, outcome in self._outcomes.items()]
        return Estimate.stacked(held).total()

    def price(self) -> SampleMean:
        return self._total().read(self.method.confidence)

    def size(self) -> float:
        return sum(abs(member.holding.quantity * own.price.mean) for member, own in self._outcomes.items()) + 1e-300

    def reach(self) -> Reach:
        return Reach(self._plan)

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
        free = max(len(self._outcomes) * min(_MOST_FREE_TRADES / self._asked.trades, 1.0), 1.0)
        return Budget(self.levels, len(self.levels.corrections), self.method, self.run, self._slope_paths, free)

    def report_slopes(self, share: float) -> None:
        between(self._report_on(_SLOPES, self._outcomes), _PILOTS_SHARE, 1)(share)

    @property
    def _listing(self) -> list[Member]:
        """Those whose cash flows are to come from the group's paths."""

        def is_listed(program: Program | None) -> bool:
            return program is not None and len({*program.paying_times, *program.stopping_times}) <= MOST_LISTED_DATES

        return [member for member in self._outcomes if member not in self._alone and is_listed(member.problem.program)]

    def payers(self) -> tuple[list[Payer], Flows] | None:
        if not (members := self._listing):
            return None
        plan = with_members(self._plan, members)
        payers = [Payer(member.program, self._outcomes[member].price, member.unseen) for member in members]
        return payers, planned_flows(plan, tuning_for(plan), [member.program for member in members])

    def _changes(self) -> Ledger:
        group = self._plan, self._trades.seat, self._outcomes, len(self.levels.corrections)
        asked, report = (self._asked.moves, self._scenarios), self._report_on(_SCENARIOS, self._outcomes)
        return Revaluing(*group, *asked, self.method, self.run, report).ledger()

    def _written(self, member: Member, outcome: Outcome, seconds: float) -> str:
        seat = member.holding.seat
        outcome = outcome if member in self._alone else annotated(outcome, member.holding.request)
        notices = [*outcome.notices, *[OWN_MODEL] * bool(self._asked.inputs and seat.market)]
        return written(replace(outcome, notices=notices), seat, seconds)


def price_together(group: Grouped, asked: Asked, run: Run, report: Report) -> Ledger:
    """If the group is refused, as for a limit that it passes as a whole, its trades may still be priced alone."""
    try:
        with overflow_refused():
            return _Together(group, asked, run, report).ledger()
    except RequestError:
        return Ledger.empty(len(asked.moves))
