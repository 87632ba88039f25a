"""A request for one price. Its scenarios are those of a group of one."""

from dataclasses import replace
from functools import partial

from pricing.engine import find_outcome, with_fits, write_up
from pricing.errors import Notice, overflow_refused
from pricing.estimation.run import Report, Run, between
from pricing.jit import compile_kernels
from pricing.measures.outcome import Outcome
from pricing.methods.least_time import of_scenarios
from pricing.models.base import Model
from pricing.portfolio import amounts
from pricing.portfolio.alone import revalued
from pricing.portfolio.holding import Holding
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.market import AssetMap, names_of
from pricing.portfolio.scenarios import Moves, check_scenarios
from pricing.portfolio.shared.bundle import members_of, plan_for
from pricing.portfolio.shared.grouping import group_of_one
from pricing.portfolio.shared.revaluing import Revaluing
from pricing.request import Method, PriceRequest
from pricing.result import ProfitAndLoss, Result, TradeScenario
from pricing.solving.solve import solved

# If time is short, each scenario gets as much time as the price with its Greeks, but all scenarios together get no more
# than this share.
_MOST_TIME_FOR_SCENARIOS = 0.7
_PROGRESS_BEFORE_SLOPES = 0.3
_NOT_REVALUED = Notice(
    "not_revalued", "The trade has no price in this market: its quotes cannot be fitted, or its payoff is not a number."
)
_OUT_OF_TIME = Notice("max_seconds", "`max_seconds` ran out, so the scenarios' errors may be wider than usual.")


def read_price(body: object) -> PriceRequest:
    request = PriceRequest.read(body)
    names = names_of(request.model)
    check_scenarios(request.scenarios, [name for name in names if name], has_pairs=len(names) > 1)
    return request


def _without_greeks(request: PriceRequest) -> PriceRequest:
    return request.with_fields(method=request.method.without_greeks(), greeks=())


def _changes(holding: Holding, base: Outcome, moves: Moves, run: Run, report: Report) -> Ledger:
    """Return the trade's changes in the scenarios.

    Several scenarios share one walk, unless the trade gains more from its own variance reduction.
    """
    request, reductions = holding.request, base.method.variance_reduction
    felt, group = moves.felt_by(request.model, holding.asset_map), group_of_one(holding)
    is_plain = base.sizes and not {"conditioning", "importance_sampling"} & set(reductions)
    if group and is_plain and (members := members_of(group, group.model, wants_slopes=False)[0]):
        method = Method(
            seed=request.method.seed, confidence=base.method.confidence, max_seconds=base.method.max_seconds
        )
        plan, outcomes = plan_for(members, group.model, method), {members[0]: base}
        return Revaluing(
            plan, holding.asset_map, outcomes, len(base.sizes) - 1, moves, felt, method, run, report
        ).ledger()
    return revalued(holding, base, moves, felt, run, report)


def _scenarios(request: PriceRequest, base: Outcome, run: Run, report: Report) -> list[TradeScenario]:
    model = request.model
    assert isinstance(model, Model)
    moves, asset_map = Moves.of(request, [model]), AssetMap(0, tuple(range(model.spots.size)), model.correlation_matrix)
    holding, method = Holding(0, _without_greeks(request).with_fields(scenarios=()), asset_map, 1.0), request.method
    with overflow_refused():
        ledger = _changes(holding, base, moves, run, report)
    results, missing = [], ledger.not_revalued.get(holding.index, ())
    for place, scenario in enumerate(request.scenarios):
        pnl = ProfitAndLoss(**amounts.with_errors(ledger.sums, 1 + place, method.confidence))
        warnings = [*moves.notices(place), *ledger.warnings.get(place, ()), *[_NOT_REVALUED] * (place in missing)]
        name = place if scenario.id is None else scenario.id
        results.append(TradeScenario(id=name, pnl=None if place in missing else pnl, warnings=warnings))
    return results


def price_request(request: PriceRequest, run: Run) -> Result:
    """Answer a request for one price, with any solution, Greeks, sensitivities and scenarios that it asks for."""
    if request.solve:
        return solved(request, run, price_request)
    inputs, count = request.inputs(), len(request.scenarios)
    if not count or not isinstance(request.model, Model):
        return write_up(find_outcome(request, run, inputs=inputs), run.seconds, request)
    (least := of_scenarios(request.contract, request.model, count)).check(request.method, is_part=True)
    share, seconds = min(count / (1 + count), _MOST_TIME_FOR_SCENARIOS), request.method.max_seconds
    compile_kernels()
    with run.at_most(seconds), run.in_parts() as report:
        # Greeks and sensitivities can use any time that is left, so they come last, with a price of their own.
        has_slopes = bool(request.greeks or inputs)
        with run.at_most(share * seconds if has_slopes else seconds):
            with (
                run.at_most(min((1 - share) * seconds, seconds - least.scenarios) / (1 + has_slopes)),
                overflow_refused(),
            ):
                fitted = with_fits(request, run)
                base = run.step(partial(find_outcome, _without_greeks(fitted) if has_slopes else fitted, run))
            done = _PROGRESS_BEFORE_SLOPES if has_slopes else 1.0
            report(done * (1 - share), base.price.mean, base.price.standard_error)
            scenarios = _scenarios(fitted, base, run, between(report, done * (1 - share), done))
            notices = [_OUT_OF_TIME] * run.expired
    if has_slopes:
        with run.at_most(max(seconds - run.elapsed, (1 - share) * seconds)):
            base = find_outcome(fitted, run, inputs=inputs)
    base = replace(base, notices=[*base.notices, *notices])
    return write_up(base, run.seconds, request).model_copy(update={"scenarios": scenarios})
